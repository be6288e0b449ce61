"""The rows of a partial likelihood, with Efron's or Breslow's treatment of ties.

Efron (1977) gives the k-th of d tied events the denominator ``total - (k/d) * tied_total``.
Breslow's (1974) is the same with every fraction 0, so there is one set of formulas.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from survform import limits
from survform._typing import Array
from survform.numerics.arrays import pattern_of, take_rows
from survform.numerics.cox.risk_sets import RiskSets
from survform.numerics.segments import Segments

WORTH_SORTING = range(1 << 18, 1 << 25)
"""Sizes of z that outgrow the processor's cache, and of which a copy takes at most 256 MB."""


@dataclass(frozen=True)
class Ties:
    """The slots with several events, their event rows, and Efron's terms for them."""

    slots: Array
    rows: Array
    place: Array
    terms: Segments
    fraction: Array

    @classmethod
    def find(cls, exit: Array, event: Array, freq: Array | None, m: int) -> "Ties | None":
        rows = np.flatnonzero(event)
        slot = exit.take(rows)
        counts = np.bincount(slot, None if freq is None else freq[rows], m)
        slots = np.flatnonzero(counts > 1)
        if not len(slots):
            return None
        remedy = "Pass ties='breslow', or the counts as weights."
        limits.check(counts[slots].sum(), limits.OUTPUT_ROWS, "tied events", remedy)
        tied = (counts > 1).take(slot)
        terms = Segments.of_sizes(counts[slots].astype(np.intp))
        before = np.arange(terms.bounds[-1]) - np.repeat(terms.first, terms.sizes)
        place = np.cumsum(counts > 1).take(slot[tied]) - 1
        return cls(slots, rows[tied], place, terms, before / np.repeat(terms.sizes, terms.sizes))

    def spread(self, values: Array) -> Array:
        """Repeat a value of each tied slot for each of its terms."""
        return np.repeat(values, self.terms.sizes)


class CoxData:
    """The data of a Cox model. `z` is (n, p); `weight` includes `freq`."""

    def __init__(
        self,
        sets: RiskSets,
        z: Array,
        event: Array,
        offset: Array | None = None,
        weight: Array | None = None,
        freq: Array | None = None,
        efron: bool = False,
    ) -> None:
        self.sets, self.index = sets, sets.index
        self.z = np.ascontiguousarray(z)  # Rows are gathered from it.
        self.event, self.offset, self.weight = event, offset, weight
        counted = self.weighted(event.astype(float))
        self.events = self.index.leaving(counted)
        self.event_total = counted @ z
        self.event_offset = 0.0 if offset is None else float(counted @ offset)
        self.ties = Ties.find(self.index.exit, event, freq, len(self.index)) if efron else None

    def with_columns(self, columns: Array) -> "CoxData":
        data = copy.copy(self)
        data.z, data.event_total = (
            np.ascontiguousarray(self.z[:, columns]),
            self.event_total[columns],
        )
        return data

    def with_offset(self, more: Array) -> "CoxData":
        data = copy.copy(self)
        data.offset = more if self.offset is None else self.offset + more
        data.event_offset = self.event_offset + float(self.weighted(more) @ self.event)
        return data

    def in_order(self) -> "tuple[Array, CoxData] | None":
        """The rows by exit and a copy in that order, which running sums read without jumps."""
        if self.z.size not in WORTH_SORTING or self.sets.are_few(self.z):
            return None
        if (found := self.sets.in_order()) is None:
            return None
        (rows, sets), data = found, copy.copy(self)
        for by_row in "idle", "exits":
            vars(data).pop(by_row, None)
        data.sets, data.index = sets, sets.index
        data.z, data.event = take_rows(self.z, rows), self.event.take(rows)
        data.offset, data.weight = (v if v is None else v[rows] for v in (self.offset, self.weight))
        if (ties := self.ties) is not None:
            place = np.full(len(self.index), -1)
            place[ties.slots] = np.arange(len(ties.slots))
            place = place.take(data.index.exit)
            tied = np.flatnonzero((place >= 0) & (data.event != 0))
            data.ties = replace(ties, rows=tied, place=place.take(tied))
        return rows, data

    def weighted(self, values: Array) -> Array:
        return values if self.weight is None else values * self.weight

    def predictor(self, beta: Array) -> Array:
        eta = self.z @ beta if beta.any() else np.zeros(len(self.z))
        return eta if self.offset is None else eta + self.offset

    @cached_property
    def exits(self) -> sparse.csc_array:
        """(2m, n): each row's last slot, among those of the censored and then of the events."""
        m = len(self.index)
        return pattern_of(self.index.exit + m * (self.event != 0), 2 * m)

    @cached_property
    def idle(self) -> Array:
        """The rows that are in no risk set, whose values cannot matter."""
        return np.flatnonzero(self.sets.chains(self.events > 0) < 0)
