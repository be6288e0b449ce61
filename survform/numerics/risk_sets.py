"""Sums of covariates over risk sets, as the partial likelihoods need them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from survform._typing import Array
from survform.numerics.arrays import CACHE_CELLS, stable_order
from survform.numerics.risk import RiskIndex
from survform.numerics.segments import Segments

CANCELLATION = 1e6


class RiskSets:
    """Risk sets as running sums from the last time back to the first."""

    def __init__(self, index: RiskIndex) -> None:
        self.index = index
        self._cut: dict[int, list[tuple[slice, Segments]]] = {}

    def suited_to(self, risk: Array, used: Array) -> "RiskSets":
        """These risk sets, or slower ones if subtracting late entrants would lose the answer."""
        index = self.index
        if index.entry is None:
            return self
        gross = index.cells.tailsum(index.leaving(risk))
        return self._by_tree if (gross > CANCELLATION * self.total(risk))[used].any() else self

    def total(self, risk: Array) -> Array:
        """(m,): the sum of `risk` over each risk set."""
        return self.index.at_risk(risk)

    def exposure(self, rates: Array) -> Array:
        """(n,) or (n, p): the sum of slot values over the risk sets that hold each row."""
        return self.index.exposure(rates)

    def moments(self, risk: Array, z: Array) -> Iterator[tuple[slice, Array]]:
        """The sums of risk * z, a block of slots at a time so that no copy of z is made."""
        rows, sign, slots = self._changes
        cells, carried = self.index.cells, np.zeros(z.shape[1])
        for part, window in reversed(self._windows(max(CACHE_CELLS // z.shape[1], 256))):
            bounds = slots.bounds[part.start : part.stop + 1]
            listed = slice(bounds[0], bounds[-1])
            values = risk.take(rows[listed])
            if sign is not None:
                values *= sign[listed]
            parts = values, np.arange(len(values)), bounds - bounds[0]
            sums = sparse.csr_array(parts, shape=(len(bounds) - 1, len(values))) @ z.take(
                rows[listed], axis=0
            )
            if cells.bounds[np.searchsorted(cells.bounds, part.stop)] != part.stop:
                sums[-1] += carried
            sums = window.tailsum(sums)
            carried = sums[0].copy()
            yield part, sums

    def _windows(self, size: int) -> list[tuple[slice, Segments]]:
        """Runs of slots with about `size` changes, and the strata in each."""
        if size not in self._cut:
            rows, _, slots = self._changes
            firsts = np.searchsorted(slots.bounds, np.arange(0, len(rows), size))
            cuts = np.unique([0, *firsts, len(slots)]).tolist()
            parts = map(slice, cuts, cuts[1:])
            self._cut[size] = [(part, self.index.cells.window(part)) for part in parts]
        return self._cut[size]

    @cached_property
    def _changes(self) -> tuple[Array, Array | None, Segments]:
        """By slot, the rows that join the running sum, and those that leave it (sign -1)."""
        index, n = self.index, len(self.index.exit)
        late, before = index.late
        slot = np.concatenate((index.exit, before)) if len(late) else index.exit
        order = stable_order(slot, len(index)) if len(late) or index.order is None else index.order
        slots = Segments.of_sizes(np.bincount(slot, minlength=len(index)))
        if not len(late):
            return order, None, slots
        return np.concatenate((np.arange(n), late))[order], np.where(order < n, 1.0, -1.0), slots

    @cached_property
    def _by_tree(self) -> "RiskSets":
        return _TreeRiskSets(self.index)


class _TreeRiskSets(RiskSets):
    """Risk sets with no subtraction: each row's range is a union of nodes of a binary tree."""

    def __init__(self, index: RiskIndex) -> None:
        super().__init__(index)
        assert index.entry is not None
        m, n = len(index), len(index.exit)
        low, high, row = index.entry + m, index.exit + 1 + m, np.arange(n)
        nodes, rows = [], []
        for _ in range((2 * m).bit_length()):
            for odd, node in (
                ((low < high) & (low % 2 == 1), low),
                ((low < high) & (high % 2 == 1), high - 1),
            ):
                nodes.append(node[odd])
                rows.append(row[odd])
            low, high = (low + 1) // 2, high // 2
        self._members = _incidence(np.concatenate(nodes), np.concatenate(rows), (2 * m, n))
        above = (np.arange(m) + m) >> np.arange((2 * m).bit_length())[:, None]
        self._paths = _incidence(np.nonzero(above)[1], above[above > 0], (m, 2 * m))

    def total(self, risk: Array) -> Array:
        return self._paths @ (self._members @ risk)

    def exposure(self, rates: Array) -> Array:
        return self._members.T @ (self._paths.T @ rates)

    def moments(self, risk: Array, z: Array) -> Iterator[tuple[slice, Array]]:
        yield slice(0, len(self.index)), self.total(z * risk[:, None])


def _incidence(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
