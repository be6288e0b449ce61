"""The risk sets of Fine and Gray (1999), on cumulative sums.

A row with a competing event at T stays in them with the weight G(t-) / G(T-), where G is the
Kaplan-Meier estimate of the censoring survival. The weight is a product of a term in t and a term
in T, so each sum over such rows is G(t-) times a running total.
"""

from collections.abc import Iterator

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import ratio, rowwise, stable_order
from survform.numerics.product_limit import Block
from survform.numerics.risk import RiskIndex, RiskTable
from survform.numerics.risk_sets import RiskSets
from survform.numerics.segments import Segments


class _Stayers:
    """One censoring group: its censoring estimate in each stratum, and its competing events."""

    def __init__(self, index: RiskIndex, kind: Array, members: Array, weight: Array) -> None:
        self.cells, self.members = index.cells, np.flatnonzero(members)
        self.censored = kind[self.members] == 0
        own = RiskIndex(index.time, index.cells, index.exit[self.members])
        self.block = Block(RiskTable.count(own, self.censored, 2, weight[self.members]))
        self.uncensored, self.member_exit = self.block.survival_before, own.exit
        rows = np.flatnonzero(members & (kind == 2))
        self.rows = rows[stable_order(index.exit[rows], len(index))]
        self.exit = index.exit[self.rows]
        self.by_cell = self.cells.select(self.exit)
        before = Segments.of_sizes(np.bincount(self.exit, minlength=len(index))).first
        self.before = np.where(before > self.by_cell.first[self.cells.codes], before, 0)
        self.inverse = 1 / self.uncensored[self.exit]

    def running(self, values: Array) -> Array:
        """A zero, then each stratum's running sums of values / G(T-). `before` points into it."""
        sums = self.by_cell.cumsum(rowwise(self.inverse, values))
        return np.concatenate((np.zeros((1, *values.shape[1:])), sums))

    def earlier(self, values: Array) -> Array:
        """By slot: the sum of values / G(T-) over the competing events before it."""
        return self.running(values).take(self.before, axis=0)

    def onward(self, rates: Array) -> Array:
        """By slot: the sum of G(t-) * rates from it on."""
        return self.cells.tailsum(rowwise(self.uncensored, rates))


class SubdistributionSets(RiskSets):
    """`kind` is 0 for censored, 1 for the cause and 2 for the others. Every time has a slot."""

    def __init__(self, index: RiskIndex, kind: Array, group: Array, weight: Array | None) -> None:
        super().__init__(index)
        weight = np.ones(len(kind)) if weight is None else weight
        self._groups = [_Stayers(index, kind, group == g, weight) for g in range(group.max() + 1)]

    def total(self, risk: Array) -> Array:
        total = self.index.at_risk(risk)
        for group in self._groups:
            total += rowwise(group.uncensored, group.earlier(risk[group.rows]))
        return total

    def exposure(self, rates: Array) -> Array:
        total = self.index.exposure(rates)
        for group in self._groups:
            later = group.onward(rates)[group.exit] - rowwise(1 / group.inverse, rates[group.exit])
            total[group.rows] += rowwise(group.inverse, later)
        return total

    def moments(self, risk: Array, z: Array) -> Iterator[tuple[slice, Array]]:
        stayed = [g.running(rowwise(risk[g.rows], z.take(g.rows, axis=0))) for g in self._groups]
        for part, sums in super().moments(risk, z):
            for group, running in zip(self._groups, stayed, strict=True):
                sums += rowwise(group.uncensored[part], running.take(group.before[part], axis=0))
            yield part, sums

    def censoring_influence(self, values: Array, rates: Array) -> Array:
        """Each row's influence, through G, on minus the sum of weight * row value * slot rate.

        This is Fine and Gray's psi. One of the arguments may have several columns.
        """
        values, rates = values.reshape(len(values), -1), rates.reshape(len(rates), -1)
        out = np.zeros((len(values), values.shape[1] * rates.shape[1]))
        for group in self._groups:
            share = ratio(1.0, group.block.table.at_risk)
            q = group.earlier(values.take(group.rows, axis=0)) * rowwise(share, group.onward(rates))
            spent = group.cells.cumsum(rowwise(group.block.hazard, q))
            exit, censored = group.member_exit, group.censored
            out[group.members] = -spent.take(exit, axis=0)
            out[group.members[censored]] += q.take(exit[censored], axis=0)
        return out
