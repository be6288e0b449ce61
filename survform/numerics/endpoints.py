"""Score statistics of several endpoints and their joint covariance (Pinçon, 2004).

A covariate z replaces the group indicator, so the same sums give the log-rank statistics of
sections 2 to 4 and the score test of Theorem 5.2.

For an endpoint with weight W, hazard h and risk-set mean E of z, and dM_i = dN_i - Y_i h::

    score = sum_i sum_s W(s) (z_i - E(s)) dN_i(s)

The robust covariance sums over subjects the products of the same sums against dM_i. The pooled one
replaces dM_i(s) dM'_i(u), of two endpoints, by its mean over the subjects at risk for both::

    cov = sum_s sum_u W(s) W'(u) mean(dM(s) dM'(u)) sum_i Y_i(s) Y'_i(u) (z_i - E(s)) (z_i - E'(u))
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import blocks, ratio, rowwise, sum_by, take_rows, weighted_gram
from survform.numerics.curves.logrank import GroupTable


@dataclass(frozen=True)
class Endpoint:
    """One endpoint's rows. `weights` is W in each slot, and `subject` links the endpoints."""

    table: GroupTable
    weights: Array
    z: Array
    subject: Array

    @cached_property
    def freq(self) -> Array:
        return np.ones(len(self.z)) if self.table.weight is None else self.table.weight

    @cached_property
    def mean(self) -> Array:
        """(m, q): E, the mean of z in each risk set."""
        return ratio(
            self.table.index.at_risk(rowwise(self.freq, self.z)), self.table.at_risk[:, None]
        )

    def score(self) -> Array:
        return self.freq @ self._jumps

    @cached_property
    def _jumps(self) -> Array:
        """(n, q): W (z - E) at each row's event."""
        exit = self.table.index.exit
        return rowwise(
            self.table.event * self.weights.take(exit), self.z - take_rows(self.mean, exit)
        )

    def residuals(self, separate: bool = False) -> Array:
        """(n, q): each row's integral of W (z - E) dM, with each group's hazard if `separate`."""
        table, index = self.table, self.table.index
        out = self._jumps.copy()
        for g in range(table.by_group.shape[1]) if separate else [-1]:
            rows, hazard = slice(None), table.hazard
            if separate:
                rows = table.group == g
                hazard = ratio(index.leaving(self.freq * table.event * rows), table.by_group[:, g])
            rate = self.weights * hazard
            out[rows] -= (
                rowwise(index.exposure(rate), self.z) - index.exposure(rowwise(rate, self.mean))
            )[rows]
        return out

    def variance(self) -> Array:
        """The pooled formula for an endpoint with itself, in which only the terms s = u remain."""
        table = self.table
        rate = self.weights**2 * table.hazard * (1 - table.hazard)
        return weighted_gram(self.z, self.freq * table.index.exposure(rate)) - weighted_gram(
            self.mean, rate * table.at_risk
        )


def pooled_covariance(endpoints: list[Endpoint]) -> Array:
    """Proposition 2.3 and Theorem 5.1. A subject has one row an endpoint, in one stratum."""
    size = len(endpoints)
    parts = [[one.variance() if one is other else None for other in endpoints] for one in endpoints]
    for k, j in combinations(range(size), 2):
        first, second = endpoints[k], endpoints[j]
        _, mine, theirs = np.intersect1d(first.subject, second.subject, return_indices=True)
        order = np.argsort(first.table.index.exit[mine], kind="stable")
        mine, theirs = mine[order], theirs[order]
        stratum = first.table.index.cells.codes[first.table.index.exit[mine]]
        total = np.zeros((first.z.shape[1],) * 2)
        for rows in np.split(np.arange(len(mine)), np.flatnonzero(np.diff(stratum)) + 1):
            if len(rows):
                total += _sweep(first, mine[rows], second, theirs[rows], int(stratum[rows[0]]))
        parts[k][j], parts[j][k] = total, total.T
    return np.block(parts)  # type: ignore[arg-type]


def _sweep(first: Endpoint, mine: Array, second: Endpoint, theirs: Array, stratum: int) -> Array:
    """The double sum over the times s and u, a block of s at a time. Rows come ordered by s."""
    s_slots, u_slots = first.table.index.cells[stratum], second.table.index.cells[stratum]
    a, b = (
        first.table.index.exit[mine] - s_slots.start,
        second.table.index.exit[theirs] - u_slots.start,
    )
    freq, z1, z2 = first.freq[mine], first.z[mine], second.z[theirs]
    event1, event2 = first.table.event[mine], second.table.event[theirs]
    hazard1, weights1, mean1 = (v[s_slots] for v in (first.table.hazard, first.weights, first.mean))
    hazard2, weights2, mean2 = (
        v[u_slots] for v in (second.table.hazard, second.weights, second.mean)
    )
    m, q = len(hazard2), z1.shape[1]

    def at_risk(counts: Array) -> Array:
        return np.cumsum(counts[..., ::-1], axis=-1)[..., ::-1]

    # By u: those still at risk for the first endpoint, and those of them who fail at u.
    staying, failing = np.bincount(b, freq, m), np.bincount(b, freq * event2, m)
    # By u: the sums over earlier s of the kernel, and of the kernel times E(s).
    passed, total = np.zeros((m, 1 + q)), np.zeros((q, q))
    padded1, padded2 = (np.column_stack((np.ones(len(mean)), mean)) for mean in (mean1, mean2))
    for part in blocks(a[-1] + 1, m, 1 << 18):
        rows = slice(*np.searchsorted(a, (part.start, part.stop)))
        height, s, u = part.stop - part.start, a[rows] - part.start, b[rows]
        leave, both, fail1, fail2 = (
            sum_by(s * m + u, freq[rows] * flag, height * m).reshape(height, m)
            for flag in (1.0, event1[rows] & event2[rows], event1[rows], event2[rows])
        )
        r = at_risk(staying - np.cumsum(leave, axis=0) + leave)
        martingale2 = failing - np.cumsum(fail2, axis=0) + fail2 - hazard2 * r
        products = both - hazard2 * at_risk(fail1) - hazard1[part, None] * martingale2
        products *= weights1[part, None] * weights2
        kernel = products / np.maximum(r, 1)
        total += mean1[part].T @ products @ mean2
        for few in blocks(len(s), m, 1 << 18):
            # For each subject who leaves here: the kernel summed over its rectangle of times.
            within_s, within_u = np.arange(height) <= s[few, None], np.arange(m) <= u[few, None]
            with_first = ((within_u @ kernel.T) * within_s) @ padded1[part] + within_u @ passed
            with_second = ((within_s @ kernel + passed[:, 0]) * within_u) @ padded2
            one, two, count = z1[rows][few], z2[rows][few], freq[rows][few]
            total += rowwise(count, rowwise(with_first[:, 0], one) - with_first[:, 1:]).T @ two
            total -= rowwise(count, one).T @ with_second[:, 1:]
        passed += kernel.T @ padded1[part]
        staying, failing = staying - leave.sum(axis=0), failing - fail2.sum(axis=0)
    return total
