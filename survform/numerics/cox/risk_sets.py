"""Sums of covariates over risk sets, as the partial likelihoods need them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from survform._typing import Array
from survform.numerics.arrays import CACHE_CELLS, stable_order, take_rows, with_entries
from survform.numerics.influence import Change
from survform.numerics.risk import RiskIndex
from survform.numerics.segments import Segments

CANCELLATION = 1e6
"""A difference may be this much smaller than its terms, and still keep ten digits."""

Window = tuple[slice, Segments, sparse.csr_array]


def _pattern(slots: Segments, part: slice) -> sparse.csr_array:
    """Which of a run's changes fall in each of its slots."""
    bounds = slots.bounds[part.start : part.stop + 1] - slots.bounds[part.start]
    count = int(bounds[-1])
    kind = np.int32 if count < 2**31 else np.int64
    parts = np.ones(count, np.int8), np.arange(count, dtype=kind), bounds.astype(kind)
    return sparse.csr_array(parts, shape=(len(bounds) - 1, count))


@dataclass(frozen=True)
class Spans:
    """Rows that are at risk in the slots first <= s < end, with the weight by_row * by_slot[s]."""

    rows: Array
    first: Array
    end: Array
    by_row: Array
    by_slot: Array


class RiskSets:
    """Risk sets as running sums from the last time back to the first."""

    estimates_weights = False

    def __init__(self, index: RiskIndex) -> None:
        self.index = index
        self._cut: dict[int, list[Window]] = {}

    def total(self, risk: Array) -> Array:
        """(m,): the sum of `risk` over each risk set."""
        return self.index.at_risk(risk)

    def cancels(self, risk: Array, total: Array) -> Array:
        """(m,): where `total` was lost by subtracting the rows that have not yet entered."""
        index = self.index
        if index.entry is None:
            return np.zeros(len(index), dtype=bool)
        return index.cells.tailsum(index.leaving(risk)) > CANCELLATION * total

    def exposure(self, rates: Array) -> Array:
        """(n,) or (n, p): the sum of slot values over the risk sets that hold each row."""
        return self.index.exposure(rates)

    def spans(self) -> list[Spans]:
        """The same risk sets, listed by row. A row's own follow-up comes first."""
        index, n = self.index, len(self.index.exit)
        first = index.first if index.entry is None else index.entry
        return [Spans(np.arange(n), first, index.exit + 1, np.ones(n), np.ones(len(index)))]

    def chains(self, used: Array) -> Array:
        """(n,): a code shared by rows that the `used` risk sets link, and -1 for a row in none."""
        number, count = np.concatenate(([0], np.cumsum(used))), int(used.sum())
        low, high = np.full(len(self.index.exit), count), np.zeros(len(self.index.exit), np.intp)
        for span in self.spans():
            low[span.rows] = np.minimum(low[span.rows], number[span.first])
            high[span.rows] = np.maximum(high[span.rows], number[span.end])
        seen = low < high
        bridges = np.bincount(low[seen] + 1, minlength=count + 1) - np.bincount(
            high[seen], minlength=count + 1
        )
        return np.where(seen, np.cumsum(np.cumsum(bridges) == 0)[low] - 1, -1)

    def weight_influence(self, *terms: tuple[Array, Array]) -> Array:
        """Each row's influence on minus the sum of row value * slot rate, through the weights."""
        return np.zeros((len(self.index.exit), 1))

    def compensator(self, risk: Array, weighted: Array, rates: Array) -> list[Change]:
        """Each row's influence on minus the running total of rate * (the risk set's sum of risk).

        For row i that is -risk_i * (V(t) - V(entry)), frozen at its exit, where V sums the rates.
        """
        index, (own, *_) = self.index, self.spans()
        total, ones = index.cells.cumsum(rates), np.ones(len(index))
        rows = np.flatnonzero(own.first < own.end)
        risk, first, last = risk[rows], own.first[rows], index.exit[rows]
        before = index.cells.previous(total, 0.0)[first]
        rows, slots = np.tile(rows, 2), np.concatenate((first, last))
        return [
            Change(ones, rows, slots, np.concatenate((risk * before, -risk * total[last]))),
            Change(total, rows, slots, np.concatenate((-risk, risk))),
        ]

    def moments(self, risk: Array, z: Array) -> Iterator[tuple[slice, Array]]:
        """The sums of risk * z, a block of slots at a time so that no copy of z is made."""
        rows, sign, slots = self._changes
        cells, carried = self.index.cells, np.zeros(z.shape[1])
        for part, window, pattern in reversed(self._windows(max(CACHE_CELLS // z.shape[1], 256))):
            listed = slice(slots.bounds[part.start], slots.bounds[part.stop])
            if rows is None:
                values, block = risk[listed], z[listed]
            else:
                values, block = risk.take(rows[listed]), take_rows(z, rows[listed])
            if sign is not None:
                values *= sign[listed]
            sums = with_entries(pattern, values) @ block
            if cells.bounds[np.searchsorted(cells.bounds, part.stop)] != part.stop:
                sums[-1] += carried
            sums = window.tailsum(sums)
            carried = sums[0].copy()
            yield part, sums

    def are_few(self, z: Array) -> bool:
        """Whether sums of z by slot are so small that rows can be added to them in any order."""
        cells = len(self.index) * z.shape[1]
        plain = type(self) is RiskSets and not len(self.index.late[0])
        return plain and cells <= min(2 * CACHE_CELLS, z.size // 8) and z.size > CACHE_CELLS

    def _windows(self, size: int) -> list[Window]:
        """Runs of slots with about `size` changes, the strata in each, and its slots by changes."""
        if size not in self._cut:
            slots = self._changes[2]
            firsts = np.searchsorted(slots.bounds, np.arange(0, slots.bounds[-1], size))
            cuts = np.unique([0, *firsts, len(slots)]).tolist()
            parts = map(slice, cuts, cuts[1:])
            self._cut[size] = [
                (part, self.index.cells.window(part), _pattern(slots, part)) for part in parts
            ]
        return self._cut[size]

    def in_order(self) -> "tuple[Array, RiskSets] | None":
        """The rows by exit, and the risk sets of rows so arranged. None if nothing is gained."""
        if len(self.index.late[0]):
            return None
        rows, _, slots = self._changes
        if rows is None:
            return None
        exit = np.repeat(np.arange(len(slots)), slots.sizes)
        sets = self._of_rows(RiskIndex(self.index.time, self.index.cells, exit), rows)
        sets._changes = None, None, slots
        return rows, sets

    def _of_rows(self, index: RiskIndex, rows: Array) -> "RiskSets":
        return RiskSets(index)

    @cached_property
    def _changes(self) -> tuple[Array | None, Array | None, Segments]:
        """By slot, the rows that join the running sum, and those that leave it (sign -1).

        Rows that are already in that order are not listed.
        """
        index, n = self.index, len(self.index.exit)
        late, before = index.late
        if not len(late) and (index.exit[1:] >= index.exit[:-1]).all():
            return None, None, Segments.of_sizes(np.bincount(index.exit, minlength=len(index)))
        slot = np.concatenate((index.exit, before)) if len(late) else index.exit
        order = stable_order(slot, len(index)) if len(late) or index.order is None else index.order
        slots = Segments.of_sizes(np.bincount(slot, minlength=len(index)))
        if not len(late):
            return order, None, slots
        return np.concatenate((np.arange(n), late))[order], np.where(order < n, 1.0, -1.0), slots
