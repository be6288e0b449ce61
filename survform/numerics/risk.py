"""The risk table, and the index that says where each row stands in it.

A *cell* is a curve or a stratum. A *slot* is one time in one cell; slots are ordered by cell and
then time. A row is at risk in a consecutive range of its cell's slots.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import compress, counting_sort, places, run_starts, sum_by, take_rows
from survform.numerics.ranks import Ranks
from survform.numerics.segments import Segments


@dataclass(frozen=True)
class Slots:
    """Times by cell. `time` has one entry a slot."""

    time: Array
    cells: Segments

    def __len__(self) -> int:
        return len(self.time)

    def end(self, cell: Array, times: Array, side: str = "right") -> Array:
        """As `searchsorted` within the given cells, in slot numbers. The arguments broadcast."""
        cell, times = np.broadcast_arrays(cell, times)
        if len(self.cells) == 1:
            return np.searchsorted(self.time, times, "right" if side == "right" else "left")
        low, high = self.cells.bounds[cell], self.cells.bounds[cell + 1]
        passed = np.less_equal if side == "right" else np.less
        for _ in range(int(self.cells.sizes.max()).bit_length()):
            middle = (low + high) >> 1
            onward = passed(self.time.take(middle, mode="clip"), times) & (low < high)
            low, high = np.where(onward, middle + 1, low), np.where(onward, high, middle)
        return low

    def step(self, values: Array, cell: Array, end: Array, initial: float) -> Array:
        """The value in the slot before `end`, or `initial` when the cell has none."""
        started = end > self.cells.bounds[cell]
        started = started.reshape(started.shape + (1,) * (values.ndim - 1))
        return np.where(started, values[end - 1], initial)


@dataclass(frozen=True)
class RiskIndex(Slots):
    """Slots, and each row's range of them.

    Attributes
    ----------
    exit : (n,)
        The last slot in which the row is at risk.
    entry : (n,) or None
        The first such slot. None when every row is at risk from the start.
    order : (n,) or None
        The rows by slot, if sorting the times has already found it.
    """

    exit: Array
    entry: Array | None = None
    order: Array | None = None

    @classmethod
    def build(
        cls, stop: Ranks, cell: Array | None, n_cells: int, start: Array | None = None
    ) -> "RiskIndex":
        """Index rows that are at risk on (start, stop]. `start` holds places in the same grid."""
        span = len(stop.grid)
        if cell is None or n_cells == 1:
            if start is None:
                return cls(stop.grid, Segments(np.array([0, span])), stop.by_row, None, stop.order)
            cell = np.zeros(len(start), dtype=np.intp)
        order = None
        if stop.order is None:
            keys, exit = compress(cell * span + stop.listed, n_cells * span)
            cells, place = Segments.of_codes(keys // span, n_cells), keys % span
        else:
            cells, place, exit, order = _slots_in_order(stop.order, stop.listed, cell, n_cells)
        entry = None
        if start is not None:
            entry = np.searchsorted(cells.codes * span + place, cell * span + start, "right")
        return cls(stop.grid.take(place), cells, exit, entry, order)

    @cached_property
    def first(self) -> Array:
        """The first slot of each row's cell."""
        return self.cells.first[self.cells.codes[self.exit]]

    @cached_property
    def late(self) -> tuple[Array, Array]:
        """The rows that miss their cell's first slot, and the last slot that each one misses."""
        if self.entry is None:
            return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)
        rows = np.flatnonzero(self.entry > self.first)
        return rows, self.entry[rows] - 1

    def leaving(self, values: Array | None) -> Array:
        """Sum row values by the slot of exit."""
        return sum_by(self.exit, values, len(self))

    def waiting(self, values: Array | None) -> Array:
        """Sum row values by the last slot before entry."""
        rows, slots = self.late
        return sum_by(slots, None if values is None else values[rows], len(self))

    def at_risk(self, values: Array | None) -> Array:
        """Sum row values over the risk set of each slot."""
        net = self.leaving(values)
        if self.entry is not None:
            net -= self.waiting(values)
        return self.cells.tailsum(net)

    def exposure(self, rates: Array) -> Array:
        """Sum slot values over each row's time at risk: the transpose of `at_risk`."""
        cumulative = self.cells.cumsum(rates)
        total = take_rows(cumulative, self.exit)
        rows, slots = self.late
        total[rows] -= cumulative[slots]
        return total

    def at_events(self, event: Array) -> "RiskIndex":
        """Keep the slots with an event, and each cell's first so that every row has an exit."""
        keep = np.zeros(len(self), dtype=bool)
        keep[self.exit.take(np.flatnonzero(event))] = True
        keep[self.cells.first[self.cells.sizes > 0]] = True
        kept = np.flatnonzero(keep)
        place = places(keep)
        entry = None if self.entry is None else place[self.entry] + ~keep[self.entry]
        return RiskIndex(
            self.time.take(kept), self.cells.select(kept), place.take(self.exit), entry, self.order
        )


def _slots_in_order(
    order: Array, ranks: Array, cell: Array, n_cells: int
) -> tuple[Segments, Array, Array, Array]:
    """Slots from rows that are already listed by time: cells, grid places, exits and order."""
    narrow = cell.astype(np.min_scalar_type(n_cells - 1)).take(order)
    by_cell, order, bounds = counting_sort(narrow, n_cells, order)
    ranks = ranks.take(by_cell)
    rows = Segments(bounds.astype(np.intp))
    new = run_starts(ranks)
    new[rows.first[rows.sizes > 0]] = True
    slot = places(new)
    exit = np.empty_like(slot)
    exit[order] = slot
    repeats = np.flatnonzero(~new)
    cells = Segments(rows.bounds - np.searchsorted(repeats, rows.bounds))
    return cells, np.delete(ranks, repeats) if len(repeats) else ranks, exit, order


@dataclass(frozen=True)
class RiskTable(Slots):
    """Weighted counts by slot.

    Attributes
    ----------
    at_risk : (m,)
    exits : (kinds, m)
        Row 0 counts the censored, and row k the events of cause k.
    """

    at_risk: Array
    exits: Array

    @classmethod
    def count(
        cls, index: RiskIndex, status: Array, kinds: int, weight: Array | None
    ) -> "RiskTable":
        m = len(index)
        keys = status.astype(np.intp)
        keys *= m
        keys += index.exit
        exits = sum_by(keys, weight, kinds * m).reshape(kinds, m)
        leaving = exits.sum(axis=0)
        if index.entry is None:
            return cls(index.time, index.cells, index.cells.tailsum(leaving), exits)
        # Subtracting fractional weights leaves rounding error where exactly nobody remains.
        emptied = index.at_risk(None) == index.leaving(None)
        return cls(
            index.time, index.cells, np.where(emptied, leaving, index.at_risk(weight)), exits
        )

    @cached_property
    def events(self) -> Array:
        """Events of any cause."""
        return self.exits[1] if len(self.exits) == 2 else self.exits[1:].sum(axis=0)

    def from_here(self, end: Array, cell: Array, values: Array | None = None) -> Array:
        """The number at risk (or `values`) in slot `end`, or 0 when that is past the cell."""
        values = self.at_risk if values is None else values
        return np.where(end < self.cells.bounds[cell + 1], values.take(end, mode="clip"), 0.0)
