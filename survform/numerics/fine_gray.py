"""The risk sets of Fine and Gray (1999), on cumulative sums.

A row with a competing event at T stays in them with the weight G(t-) / G(T-), where G is the
Kaplan-Meier estimate of the censoring survival. The weight is a product of a term in t and a term
in T, so each sum over such rows is G(t-) times a running total.
"""

from collections.abc import Iterator

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import ratio, rowwise, sum_by
from survform.numerics.product_limit import Block
from survform.numerics.risk import RiskIndex, RiskTable
from survform.numerics.risk_sets import RiskSets


class _Stayers:
    """One censoring group: its censoring estimate in each stratum, and its competing events."""

    def __init__(self, index: RiskIndex, kind: Array, members: Array, weight: Array) -> None:
        self.cells, self.members = index.cells, np.flatnonzero(members)
        self.censored = kind[self.members] == 0
        own = RiskIndex(index.time, index.cells, index.exit[self.members])
        self.block = Block(RiskTable.count(own, self.censored, 2, weight[self.members]))
        self.uncensored, self.member_exit = self.block.survival_before, own.exit
        self.rows = np.flatnonzero(members & (kind == 2))
        self.exit = index.exit[self.rows]
        self.inverse = 1 / self.uncensored[self.exit]

    def earlier(self, values: Array) -> Array:
        """By slot: the sum of values / G(T-) over the competing events before it."""
        sums = sum_by(self.exit, rowwise(self.inverse, values), len(self.uncensored))
        return self.cells.previous(self.cells.cumsum(sums), 0.0)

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
        yield slice(0, len(self.index)), self.total(rowwise(risk, z))

    def censoring_influence(self, values: Array, rates: Array) -> Array:
        """Each row's influence, through G, on minus the sum of weight * row value * slot rate.

        This is Fine and Gray's psi. One of the arguments may have several columns.
        """
        values, rates = values.reshape(len(values), -1), rates.reshape(len(rates), -1)
        out = np.zeros((len(values), values.shape[1] * rates.shape[1]))
        for group in self._groups:
            q = group.earlier(values[group.rows]) * group.onward(rates)
            q = ratio(q, group.block.table.at_risk[:, None])
            spent = group.cells.cumsum(rowwise(group.block.hazard, q))
            exit = group.member_exit
            out[group.members] = rowwise(group.censored, q[exit]) - spent[exit]
        return out
