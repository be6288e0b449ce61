"""The nonparametric maximum likelihood estimate from censored intervals, with competing risks.

The unknowns are the running totals x of the masses. A row's probability is x[high] - x[low], or
with competing risks, for a right-censored row, one such difference for each cause (Hudgens,
Satten and Longini, 2001).

With P_i that probability and w_i the row's weight, the masses p_j maximise ``sum w_i log P_i``. At
the maximum the Kuhn-Tucker conditions hold (Gentleman and Geyer, 1994)::

    g_j = sum_{i: j in row i's range} w_i / P_i / sum w <= 1,   with equality where p_j > 0

Turnbull's (1976) self-consistency step is ``p_j <- p_j g_j``.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import CACHE_CELLS, compress, run_starts, stable_order
from survform.numerics.curvature import Curvature
from survform.numerics.intervals.innermost import Innermost, Keys
from survform.numerics.monotone import fixed_ends, maximize_monotone, pools, without_traces
from survform.numerics.segments import Segments

ALGORITHMS = {"auto": ("icm", "newton"), "icm": ("icm",), "em": ("em",)}
MAXITER = {"auto": 500, "icm": 50_000, "em": 200_000}
_NOTHING = np.zeros(0)


@dataclass(frozen=True)
class Ranges:
    """Rows whose probability is the sum of x[high] - x[low] down a column. Both are (r, rows)."""

    low: Array
    high: Array
    weight: Array

    def probability(self, x: Array) -> Array:
        parts = x.take(self.high) - x.take(self.low)
        return parts[0] if len(parts) == 1 else parts.sum(axis=0)

    def widest(self) -> Array:
        """(2, rows): the ends of each row's widest range."""
        if len(self.low) == 1:
            return np.vstack((self.low, self.high))
        which = (self.high - self.low).argmax(axis=0)[None]
        return np.vstack([np.take_along_axis(end, which, 0) for end in (self.low, self.high)])

    def spread(self, values: Array, size: int) -> Array:
        """The transpose of `probability`."""
        return sum(  # type: ignore[return-value]
            np.bincount(high, values, size) - np.bincount(low, values, size)
            for low, high in zip(self.low, self.high, strict=True)
        )

    def curvature(self, values: Array, size: int) -> tuple[Array, list[tuple[Array, Array, Array]]]:
        if len(self.low) == 1:
            low, high = self.low[0], self.high[0]
            return np.bincount(low, values, size) + np.bincount(high, values, size), [
                (low, high, -values)
            ]
        ends = [
            (end, sign)
            for pair in zip(self.low, self.high, strict=True)
            for end, sign in zip(pair, (-1, 1), strict=True)
        ]
        diagonal, entries = sum(np.bincount(end, values, size) for end, _ in ends), []
        for (i, first), (j, second) in combinations(ends, 2):
            product, same = first * second * values, i == j
            diagonal += 2 * np.bincount(i[same], product[same], size)
            entries.append((i[~same], j[~same], product[~same]))
        return diagonal, entries  # type: ignore[return-value]


class MassPoint:
    """The likelihood at the running totals x."""

    beta = _NOTHING

    def __init__(self, parts: list[Ranges], x: Array) -> None:
        self.parts, self.x = parts, x
        self.probabilities = [part.probability(x) for part in parts]
        self.value = float(sum(part.weight @ np.log(p) for part, p in self._both))

    @property
    def _both(self) -> zip:
        return zip(self.parts, self.probabilities, strict=True)

    @cached_property
    def gradient(self) -> Array:
        return sum(part.spread(part.weight / p, len(self.x)) for part, p in self._both)  # type: ignore[return-value]

    @cached_property
    def curvature(self) -> Curvature:
        pieces = [part.curvature(part.weight / p**2, len(self.x)) for part, p in self._both]
        entries = [entry for _, some in pieces for entry in some]
        i, j, values = (
            entries[0] if len(entries) == 1 else map(np.concatenate, zip(*entries, strict=True))
        )
        return Curvature(sum(diagonal for diagonal, _ in pieces), i, j, values)  # type: ignore[arg-type]

    @cached_property
    def mass_gradient(self) -> Array:
        """The derivative in each mass, over the total weight: 1 on the support, and less off it."""
        return -np.cumsum(self.gradient[:-1]) / sum(part.weight.sum() for part in self.parts)

    @property
    def gap(self) -> float:
        """It bounds the distance to the maximum log-likelihood, for each unit of weight."""
        return max(float(self.mass_gradient.max()) - 1, 0.0)

    def coefficients(self, label: Array, size: int) -> tuple[Array, Array, Array]:
        return _NOTHING, np.zeros((0, 0)), np.zeros((size, 0))


def _totals(mass: Array) -> Array:
    x = np.concatenate(([0.0], np.cumsum(mass)))
    return x / x[-1]


def _self_consistent(point: MassPoint) -> Array:
    return _totals(np.maximum(np.diff(point.x) * point.mass_gradient, 0))


def starting_totals(low: Array, high: Array, size: int) -> Array:
    """Mass on few intervals, yet in every row's range: at its coarsest binary grid point."""
    bits = np.frexp((low ^ high).astype(float))[1] - 1
    return _totals(np.bincount((high >> bits << bits) - 1, minlength=size) ** 0.5)


@dataclass(frozen=True)
class Estimate:
    """Masses on intervals, by cause and then time. `nodes` bound each cause's in `x`."""

    left: Array
    right: Array
    closed_left: Array
    nodes: Array
    x: Array
    llf: float
    gap: float
    iterations: int
    converged: bool
    horizon: float

    @property
    def open_ended(self) -> bool:
        """Whether some mass lies beyond the last observed time, `horizon`."""
        unbounded = len(self.right) > 0 and self.right[-1] == np.inf and self.x[-2] < 1
        return bool(unbounded or self.x[self.nodes[-1]] < 1)


class Problem:
    """The rows of one curve. `cause` counts from 1, and is None without competing risks."""

    def __init__(
        self, keys: Keys, weight: Array | None, cause: Array | None = None, causes: int = 1
    ) -> None:
        self.keys, self.open_ended = keys, keys.open_ended
        self.weight = np.ones(len(keys.first)) if weight is None else weight
        if cause is None:
            self.sets = [Innermost.of(keys)]
            self.nodes = np.array([0, len(self.sets[0])])
            self.size = int(self.nodes[-1])
            self.rows = [
                (np.arange(len(self.weight)), self.sets[0].low[None], self.sets[0].high[None])
            ]
            return
        censored = self.open_ended
        self.sets = [
            Innermost.of(keys, censored | (cause == k), cause == k) for k in range(1, causes + 1)
        ]
        self.nodes = np.cumsum([0, *map(len, self.sets)])
        # Mass is left over only if someone outlasts every event.
        self.size = int(self.nodes[-1]) + (
            keys.first[censored].max(initial=-1) > keys.last[~censored].max(initial=-1)
        )
        low, high = (
            np.array([getattr(s, end) for s in self.sets]) + self.nodes[:-1, None]
            for end in ("low", "high")
        )
        high[-1, censored] = self.size
        failed, alive = np.flatnonzero(~censored), np.flatnonzero(censored)
        own = cause[failed] - 1, failed
        both = (failed, low[own][None], high[own][None]), (alive, low[:, alive], high[:, alive])
        self.rows = [part for part in both if len(part[0])]

    @cached_property
    def parts(self) -> list[Ranges]:
        parts = []
        for rows, low, high in self.rows:
            weight, span = self.weight[rows], self.size + 1
            if len(low) == 1 and span**2 <= 4 * len(rows):
                pairs, place = compress(low[0] * span + high[0], span**2)
                low, high, weight = (
                    pairs[None] // span,
                    pairs[None] % span,
                    np.bincount(place, weight),
                )
            elif self.size > CACHE_CELLS // 8:  # Rows in order read the totals without jumps.
                order = stable_order(np.where(high[-1] < self.size, high[-1], low[-1]), span)
                low, high, weight = (v.take(order, axis=-1) for v in (low, high, weight))
            parts.append(Ranges(low, high, weight))
        return parts

    @property
    def _chain(self) -> Segments:
        return Segments(np.array([0, self.size + 1]))

    def _point(self, x: Array, _: Array) -> MassPoint:
        return MassPoint(self.parts, x)

    def solve(self, algorithm: str = "auto", maxiter: int | None = None) -> Estimate:
        parts, start = self.parts, np.linspace(0, 1, self.size + 1)
        if algorithm == "auto":
            # Newton's step is quick only while few intervals have mass.
            low, high = np.hstack([part.widest() for part in parts])
            start = starting_totals(low, high, self.size)
        point = MassPoint(parts, start)
        for _ in range(3 * (algorithm == "auto")):
            point = MassPoint(parts, _self_consistent(point))
        maxiter = MAXITER[algorithm] if maxiter is None else maxiter
        solution = maximize_monotone(
            self._point, point, self._chain, maxiter, ALGORITHMS[algorithm], _self_consistent
        )
        point = solution.point
        mass = np.diff(point.x)
        stray = (mass > 0) & ((mass < 1e-10 / self.size) | (point.mass_gradient < 1 - 1e-5))
        if solution.converged and stray.any():
            # Self-consistency never quite reaches 0 where the conditions say that there is no mass.
            with np.errstate(all="ignore"):
                pruned = MassPoint(parts, _totals(mass * ~stray))
            point = pruned if pruned.value >= point.value - 1e-9 * abs(point.value) else point
        if solution.converged:
            point = without_traces(self._point, point, self._chain, self.weight.mean())
        left, right, closed = (
            np.concatenate([getattr(s, k) for s in self.sets])
            for k in ("left", "right", "closed_left")
        )
        return Estimate(
            left,
            right,
            closed,
            self.nodes,
            point.x,
            point.value,
            point.gap,
            solution.iterations,
            solution.converged,
            float(self.keys.grid[-2]),
        )

    def information(self, x: Array) -> tuple[Curvature, Array]:
        """The information on the support, and each node's place in it; fixed ones come last."""
        label, size = pools(run_starts(x), fixed_ends(self._chain))
        return MassPoint(self.parts, x).curvature.pooled(label, size), label

    def influence(self, x: Array, moves: Array) -> Array:
        """(n, c): each row's score along the columns of `moves`, which are changes of x."""
        out = np.empty((len(self.weight), moves.shape[1]))
        for rows, low, high in self.rows:
            out[rows] = (moves[high] - moves[low]).sum(axis=0) / (x[high] - x[low]).sum(axis=0)[
                :, None
            ]
        return out
