"""Running sums and products that restart in every curve or stratum."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import CACHE_CELLS, blocks

_FEW = 16
_LONG = 1024


@dataclass(frozen=True)
class Segments:
    """Consecutive runs of an array: segment j is ``bounds[j]:bounds[j + 1]``."""

    bounds: Array

    @classmethod
    def of_sizes(cls, sizes: Array) -> "Segments":
        bounds = np.zeros(len(sizes) + 1, dtype=np.intp)
        np.cumsum(sizes, out=bounds[1:])
        return cls(bounds)

    @classmethod
    def of_codes(cls, ordered: Array, count: int) -> "Segments":
        """The runs of sorted codes 0, ..., count - 1."""
        return cls(np.searchsorted(ordered, np.arange(count + 1)))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, j: int) -> slice:
        return slice(int(self.bounds[j]), int(self.bounds[j + 1]))

    def __reduce__(self) -> tuple:
        return Segments, (self.bounds,)

    @property
    def first(self) -> Array:
        return self.bounds[:-1]

    @property
    def last(self) -> Array:
        return self.bounds[1:] - 1

    @property
    def sizes(self) -> Array:
        return self.bounds[1:] - self.bounds[:-1]

    @cached_property
    def codes(self) -> Array:
        """The segment of each element."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def window(self, part: slice) -> "Segments":
        """The segments that remain in a slice of the array."""
        inner = self.bounds[
            np.searchsorted(self.bounds, part.start, "right") : np.searchsorted(
                self.bounds, part.stop
            )
        ]
        return Segments(np.concatenate(([part.start], inner, [part.stop])) - part.start)

    def select(self, elements: Array) -> "Segments":
        """The segments of some elements, given by their increasing positions."""
        return Segments(np.searchsorted(elements, self.bounds))

    def sum(self, values: Array) -> Array:
        """Total of each segment along the first axis."""
        filled = self.sizes > 0
        out = np.zeros((len(self), *values.shape[1:]))
        out[filled] = np.add.reduceat(values, self.first[filled], axis=0, dtype=float)
        return out

    def cumsum(self, values: Array) -> Array:
        return self.accumulate(np.add, values)

    def tailsum(self, values: Array) -> Array:
        """Sum from each element to the end of its segment."""
        return self.accumulate(np.add, values, backward=True)

    def cumprod(self, values: Array) -> Array:
        return self.accumulate(np.multiply, values)

    def previous(self, values: Array, initial: float) -> Array:
        """The value one place earlier, and `initial` at the start of a segment."""
        out = np.empty(values.shape)
        out[1:] = values[:-1]
        out[self.first[self.sizes > 0]] = initial
        return out

    def first_true(self, flags: Array) -> Array:
        """Position of the first flagged element of each segment, or -1."""
        flagged = np.append(np.flatnonzero(flags), len(flags))
        found = flagged[np.searchsorted(flagged, self.first)]
        return np.where(found < self.bounds[1:], found, -1)

    def accumulate(
        self, operation: np.ufunc, values: Array, backward: bool = False, reuse: bool = False
    ) -> Array:
        """Accumulate along the first axis within each segment; with `reuse`, over the values.

        One running total with the earlier segments subtracted would lose a small stratum in the
        rounding error of a large one. So long segments are taken as blocks, and short ones are
        stacked by length: the Python-level work does not grow with the number of strata.
        """
        if (
            values.ndim == 2
            and operation is np.add
            and values.dtype == float
            and values.flags.c_contiguous
            and values.shape[1] % 2 == 0
            and values.size
        ):
            # A running sum waits on each addition, so two columns at once take no longer than one.
            return self.accumulate(operation, values.view(complex), backward).view(float)
        step = -1 if backward else 1
        long, stacks = self._plan
        kind = np.result_type(values, float)
        # A segment of one element is its own total.
        if reuse:
            out = values
        else:
            out = values.astype(kind) if len(self) > _FEW else np.empty(values.shape, kind)
        for part in long:
            _accumulate(operation, values[part][::step], out[part][::step])
        for stack in stacks:
            places = stack[::step]
            block = values.take(places, axis=0).astype(out.dtype, copy=False)
            if len(block) > _FEW:
                operation.accumulate(block, axis=0, out=block)
            else:  # NumPy would restart its inner loop for each of the many short segments.
                for before, this in zip(block, block[1:], strict=False):
                    operation(before, this, out=this)
            out[places] = block
        return out

    @cached_property
    def _plan(self) -> tuple[list[slice], list[Array]]:
        if len(self) <= _FEW:
            edges = self.bounds.tolist()
            return list(map(slice, edges, edges[1:])), []
        sizes = self.sizes
        lengths = np.flatnonzero(np.bincount(np.minimum(sizes, _LONG))[2:_LONG]) + 2
        stacks = [np.arange(length)[:, None] + self.first[sizes == length] for length in lengths]
        return [self[int(j)] for j in np.flatnonzero(sizes >= _LONG)], stacks


def _accumulate(operation: np.ufunc, values: Array, out: Array) -> None:
    """NumPy goes down one column at a time, so a long matrix is taken in cached blocks."""
    if values.ndim == 1 or values.size <= CACHE_CELLS or values.flags.f_contiguous:
        operation.accumulate(values, axis=0, out=out)
        return
    for rows in blocks(len(values), values[0].size, max(CACHE_CELLS // 4, 256 * values[0].size)):
        block = values[rows].astype(out.dtype)
        if rows.start:
            operation(out[rows.start - 1], block[0], out=block[0])
        out[rows] = operation.accumulate(block, axis=0)


def tree_cover(low: Array, high: Array, size: int) -> Iterator[tuple[Array, Array]]:
    """Cover the ranges low <= k < high by nodes of a binary tree, at most two from each level.

    Element k is node size + k, and node j holds nodes 2j and 2j + 1. Each item is the positions of
    some ranges, and one node of each.
    """
    place = np.flatnonzero(low < high)
    low, high = low[place] + size, high[place] + size
    while len(place):
        for odd, node in (low % 2 == 1, low), (high % 2 == 1, high - 1):
            yield place[odd], node[odd]
        low, high = (low + 1) // 2, high // 2
        place, low, high = (values[low < high] for values in (place, low, high))
