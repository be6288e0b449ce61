"""Longer Newton steps for a large partial likelihood, whose score is cheaper than its information.

Near the maximum the information I hardly changes, so a step s from b is continued by
I(b)^-1 U(b + s) (Shamanskii, 1967). The solver still judges each point by its own information.
"""

from dataclasses import dataclass

import numpy as np

from survform._typing import Array
from survform.numerics.cox.likelihood import CoxPoint
from survform.numerics.cox.running import RunningPoint
from survform.numerics.linalg import solve_definite
from survform.numerics.newton import STEP_TOLERANCE, Quadratic

LARGE = 1 << 18
"""The fewest cells of z for which this pays."""
_STEPS = 1e-4, 0.05
"""After a shorter step the solver has converged anyway, and a longer one alters the information."""


@dataclass(frozen=True)
class Onward:
    """A point whose step is continued."""

    point: CoxPoint | Quadratic

    @property
    def value(self) -> float:
        return self.point.value

    @property
    def information(self) -> Array:
        return self.point.information

    def direction(self) -> tuple[Array, float]:
        point, (step, gain) = self.point, self.point.direction()
        if not isinstance(point, RunningPoint) or point.data.z.size < LARGE:
            return step, gain
        if not _STEPS[0] < (size := np.abs(step).max()) < _STEPS[1]:
            return step, gain
        for _ in range(3):
            ahead = RunningPoint(point.data, point.beta + step)
            more = solve_definite(point.information, ahead.score_alone())
            previous, size = size, np.abs(more).max()
            if not size < previous / 20:
                break
            step = step + more
            if 2 * size**2 / previous < STEP_TOLERANCE:  # About what is left.
                break
        return step, gain
