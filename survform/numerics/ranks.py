"""The one sort of the times, and the rule by which times are tied."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import compress


@dataclass(frozen=True)
class Ranks:
    """Times as places in the sorted grid of distinct times.

    Attributes
    ----------
    grid : (t,)
        The distinct times. Tied times are represented by the smallest.
    listed : (n,)
        The places, in increasing order when `order` is given and by row otherwise.
    order : (n,) or None
        The rows by time, when a sort was needed.
    """

    grid: Array
    listed: Array
    order: Array | None = None

    @cached_property
    def by_row(self) -> Array:
        if self.order is None:
            return self.listed
        ranks = np.empty_like(self.listed)
        ranks[self.order] = self.listed
        return ranks


def rank_times(times: Array, tolerance: float) -> Ranks:
    """Rank finite, non-negative times. Neighbours within a relative `tolerance` are tied."""
    largest = times.max(initial=0.0)
    if largest <= 4 * len(times) + 1024 and largest * tolerance < 1 and not (times[:32] % 1).any():
        whole = times.astype(np.intp)
        if (whole == times).all():
            grid, ranks = compress(whole, int(largest) + 1)
            return Ranks(grid.astype(float), ranks)
    order, ordered = _sort(times)
    new = np.ones(len(times), dtype=bool)
    np.less(ordered[:-1], ordered[1:] * (1 - tolerance), out=new[1:])
    if new.all():
        return Ranks(ordered, np.arange(len(times)), order)
    ranks = np.cumsum(new)
    ranks -= 1
    return Ranks(ordered[new], ranks, order)


def _sort(times: Array) -> tuple[Array, Array]:
    """Argsort through a sort of integers, which NumPy does several times faster.

    Non-negative doubles order as their bits do. The low bits make way for the row number, and the
    few neighbours that this leaves out of order are put right afterwards.
    """
    n = len(times)
    if n < 2048:
        order = np.argsort(times)
        return order, times[order]
    low = np.uint64((1 << n.bit_length()) - 1)
    packed = times.view(np.uint64) << np.uint64(1)
    packed &= ~low
    packed |= np.arange(n, dtype=np.uint64)
    packed.sort()
    order = (packed & low).view(np.intp)
    ordered = times.take(order)
    wrong = np.flatnonzero(ordered[1:] < ordered[:-1])
    if len(wrong):
        heads = np.unique(packed[wrong] & ~low)
        first, end = np.searchsorted(packed, heads), np.searchsorted(packed, heads | low, "right")
        sizes = end - first
        places = np.repeat(first - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
        mended = places[np.argsort(ordered[places])]
        order[places], ordered[places] = order[mended], ordered[mended]
    return order, ordered
