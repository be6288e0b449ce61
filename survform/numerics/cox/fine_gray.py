"""The risk sets of Fine and Gray (1999), on cumulative sums.

A row with a competing event at T stays in them with the weight G(t-) / G(T-), where G is the
Kaplan-Meier estimate of the censoring survival. The weight is a product of a term in t and a term
in T, so each sum over such rows is G(t-) times a running total.

With delayed entry, Geskus (2011) multiplies G by the product-limit estimate of having entered. The
product is proportional to Y(t) / S(t-), for Y at risk and the survival S from any event.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survform._typing import Array
from survform.errors import DataError
from survform.numerics.arrays import ratio, rowwise, stable_order
from survform.numerics.cox.risk_sets import RiskSets, Spans
from survform.numerics.influence import Change
from survform.numerics.risk import RiskIndex, RiskTable
from survform.numerics.segments import Segments


@dataclass(frozen=True)
class _Observed:
    """G(t-) by slot, and how the members of a censoring group move it.

    A member's influence on minus the sum of q(u) * (the step of log G at u) is the sum of
    ``amount * q(slot)`` over its `points`, less that of ``drift * q`` over its time at risk.
    """

    chance: Array
    drift: Array
    points: list[tuple[Array, Array, Array]]

    @classmethod
    def of(cls, index: RiskIndex, kind: Array, weight: Array) -> "_Observed":
        table, cells = RiskTable.count(index, kind, 3, weight), index.cells
        censored, (late, missed) = np.flatnonzero(kind == 0), index.late
        exit, share = index.exit[censored], ratio(1.0, table.at_risk)
        net = table.exits[0] - index.waiting(weight) if len(late) else table.exits[0]
        if not len(late) or (net >= -1e-9 * weight.min()).all():
            # Any entry only takes the place of a censoring, as a subject's next episode does.
            hazard = ratio(net, table.at_risk)
            points = [(censored, exit, share[exit]), (late, missed, -share[missed])]
            return cls(cells.previous(cells.cumprod(1 - hazard), 1.0), hazard * share, points)
        survived = table.at_risk - table.events
        emptied = (table.events > 0) & (survived <= 1e-9 * weight.min())
        followed = cells.tailsum(table.at_risk) > table.at_risk
        if (stuck := emptied & followed & (cells.cumsum(table.exits[2]) > 0)).any():
            raise DataError(
                f"Everyone at risk at time {index.time[stuck].max():g} has an event, and others "
                "enter later, so the weights are infinite. Start follow-up after that time."
            )
        survival = cells.cumprod(np.where(emptied, 1.0, 1 - table.events * share))
        stayed = cells.previous(ratio(1.0, survived * ~emptied), 0.0)
        going_on = exit < cells.last[cells.codes[exit]]
        censored, after = censored[going_on], exit[going_on] + 1
        points = [(censored, after, stayed[after]), (late, missed + 1, -stayed[missed + 1])]
        return cls(table.at_risk / cells.previous(survival, 1.0), share - stayed, points)


class _CensoringGroup:
    """One group's censoring estimate in each stratum, and its `rows` with a competing event."""

    def __init__(self, index: RiskIndex, kind: Array, members: Array, weight: Array) -> None:
        self.cells, self.members = index.cells, np.flatnonzero(members)
        entry = None if index.entry is None else index.entry[self.members]
        self.own = RiskIndex(index.time, index.cells, index.exit[self.members], entry)
        self.observed = _Observed.of(self.own, kind[self.members], weight[self.members])
        self.uncensored = self.observed.chance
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

    estimates_weights = True

    def __init__(self, index: RiskIndex, kind: Array, group: Array, weight: Array | None) -> None:
        super().__init__(index)
        self._by_row = kind, group, np.ones(len(kind)) if weight is None else weight

    @cached_property
    def _groups(self) -> list[_CensoringGroup]:
        kind, group, weight = self._by_row
        return [
            _CensoringGroup(self.index, kind, group == g, weight) for g in range(group.max() + 1)
        ]

    def _of_rows(self, index: RiskIndex, rows: Array) -> RiskSets:
        return SubdistributionSets(index, *(values.take(rows) for values in self._by_row))

    def total(self, risk: Array) -> Array:
        total = self.index.at_risk(risk)
        for group in self._groups:
            total += rowwise(group.uncensored, group.earlier(risk[group.rows]))
        return total

    def exposure(self, rates: Array) -> Array:
        total = self.index.exposure(rates)
        for group in self._groups:
            later = group.onward(rates).take(group.exit, axis=0)
            later -= rowwise(1 / group.inverse, rates.take(group.exit, axis=0))
            total[group.rows] += rowwise(group.inverse, later)
        return total

    def moments(self, risk: Array, z: Array) -> Iterator[tuple[slice, Array]]:
        stayed = [g.running(rowwise(risk[g.rows], z.take(g.rows, axis=0))) for g in self._groups]
        for part, sums in super().moments(risk, z):
            for group, running in zip(self._groups, stayed, strict=True):
                sums += rowwise(group.uncensored[part], running.take(group.before[part], axis=0))
            yield part, sums

    def spans(self) -> list[Spans]:
        cells = self.index.cells
        return super().spans() + [
            Spans(
                g.rows, g.exit + 1, cells.bounds[cells.codes[g.exit] + 1], g.inverse, g.uncensored
            )
            for g in self._groups
        ]

    def weight_influence(self, *terms: tuple[Array, Array]) -> Array:
        """Fine and Gray's psi: the integral of q(u) / Y(u) against a row's censoring martingale.

        q(u) sums weight * row value * slot rate over competing events before u and slots from u on.
        Each term is values and rates, one of which may have several columns.
        """
        pairs = [[part.reshape(len(part), -1) for part in term] for term in terms]
        out = np.zeros((len(self.index.exit), pairs[0][0].shape[1] * pairs[0][1].shape[1]))
        for j, group in enumerate(self._groups):
            q, *others = (
                group.earlier(values.take(group.rows, axis=0)) * group.onward(rates)
                for values, rates in pairs
            )
            for other in others:
                q += other
            self.add_censoring_influence(out, j, q)
        return out

    def add_censoring_influence(self, out: Array, number: int, q: Array) -> None:
        """Add psi to the (n, c) rows of one censoring group, given its (m, c) q."""
        group = self._groups[number]
        members = slice(None) if len(self._groups) == 1 else group.members
        out[members] -= group.own.exposure(rowwise(group.observed.drift, q))
        for rows, slots, amount in group.observed.points:
            out[group.members[rows]] += rowwise(amount, q.take(slots, axis=0))

    def compensator(self, risk: Array, weighted: Array, rates: Array) -> list[Change]:
        """With the time after a competing event, and psi.

        Let W(t) sum G * rates. Then q(u) is a(u) (W(t) - W(u-)), and its integral against
        the drift is W(t) A(t) - B(t), for two running sums A and B.
        """
        changes, cells = super().compensator(risk, weighted, rates), self.index.cells
        ones = changes[0].loading
        for group in self._groups:
            w = cells.cumsum(group.uncensored * rates)
            before = cells.previous(w, 0.0)
            a, own, members = group.earlier(weighted[group.rows]), group.own, group.members
            sum_a, sum_b = (cells.cumsum(group.observed.drift * a * v) for v in (1.0, before))
            exit, after = own.exit, risk[group.rows] * group.inverse
            followed, unit = sum_b - w * sum_a, np.ones(len(members))
            entry = own.first if own.entry is None else own.entry
            changes += [
                Change(ones, group.rows, group.exit, after * w[group.exit]),
                Change(w, group.rows, group.exit, -after),
                Change(followed, members, entry, unit),
                Change(ones, members, entry, -cells.previous(sum_b, 0.0)[entry]),
                Change(w, members, entry, cells.previous(sum_a, 0.0)[entry]),
                Change(followed, members, exit, -unit),
                Change(ones, members, exit, sum_b[exit]),
                Change(w, members, exit, -sum_a[exit]),
            ]
            for rows, slots, amount in group.observed.points:
                who, jump = members[rows], amount * a[slots]
                changes += [
                    Change(ones, who, slots, -jump * before[slots]),
                    Change(w, who, slots, jump),
                ]
        return changes
