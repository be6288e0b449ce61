"""The Newton solver behind every regression."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from survform._typing import Array

STEP_TOLERANCE = 1e-8
FLAT = 1e-10
MOVING = 1e-3
LONGEST_STEP = 10.0
HALVINGS = 30


class Point(Protocol):
    """An objective to maximise, evaluated at some parameters."""

    @property
    def value(self) -> float: ...

    def direction(self) -> tuple[Array, float]:
        """The Newton step, and its product with the gradient."""


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class Solution(Generic[P]):
    """Where the solver stopped.

    Attributes
    ----------
    moving : (p,) bool
        The parameters that a further step would still change.
    diverged
        The objective is flat although those parameters keep growing: their estimates are infinite.
    """

    params: Array
    point: P
    iterations: int
    converged: bool
    moving: Array
    diverged: bool = False


def ascent(information: Array, score: Array) -> tuple[Array, float]:
    """Solve for the Newton step. Away from a maximum, curvature of the wrong sign is reversed."""
    if not (np.isfinite(information).all() and np.isfinite(score).all()):
        return np.full(len(score), np.nan), np.nan
    try:
        np.linalg.cholesky(information)
        step = np.linalg.solve(information, score)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(information)
        values = np.maximum(np.abs(values), 1e-14 * np.abs(values).max() + 1e-300)
        step = vectors @ (score @ vectors / values)
    return step, float(step @ score)


def maximize(
    evaluate: Callable[[Array], P], start: Array, maxiter: int, first: P | None = None
) -> Solution[P]:
    """Newton's method with step halving, for parameters on a standardised scale.

    Convergence is judged on the step, not on the objective, which also flattens when a coefficient
    runs to infinity. `first` is ``evaluate(start)``, if the caller has it.
    """
    params, previous = start, np.inf
    with np.errstate(all="ignore"):
        point = evaluate(params) if first is None else first
        del first
        flat = FLAT * abs(point.value)
        for iteration in range(maxiter + 1):
            step, gain = point.direction()
            size = np.abs(step).max(initial=0.0)
            moving = ~(np.abs(step) <= MOVING * min(size, 1.0) + STEP_TOLERANCE)
            if size <= STEP_TOLERANCE:
                return Solution(params + step * (maxiter > 0), point, iteration, True, moving)
            if gain <= flat and size > previous / 2:
                stuck = bool(size > MOVING)
                return Solution(params, point, iteration, not stuck, moving & stuck, stuck)
            if iteration == maxiter or not np.isfinite(size):
                break
            previous, floor = size, point.value - 1e-13 * abs(point.value)
            step = step * min(1.0, LONGEST_STEP * max(1.0, np.abs(params).max()) / size)
            for _ in range(HALVINGS):
                del point  # Only one point's row vectors are alive at a time.
                point = evaluate(params + step)
                if floor <= point.value < np.inf:
                    break
                step = step / 2
            else:
                point = evaluate(params)
                break
            params = params + step
    return Solution(params, point, iteration, False, moving)
