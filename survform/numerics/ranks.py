"""The one sort of the times, and the rule by which times are tied."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import compress, places, run_starts, stable_order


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
    return Ranks(ordered[new], places(new), order)


def distinct_places(times: Array) -> tuple[Array, Array]:
    """The distinct values among finite times of either sign, and each time's place in them."""
    if times.dtype != float or not 0 <= times.min(initial=0.0) <= times.max(initial=0.0) < np.inf:
        return np.unique(times, return_inverse=True)
    ranks = rank_times(np.ascontiguousarray(times), 0.0)
    return ranks.grid, ranks.by_row


def _sort(times: Array) -> tuple[Array, Array]:
    """Argsort by as many leading bits as leave room for a row's number.

    Non-negative doubles order as their bits do. The few neighbours that those bits cannot tell
    apart are put right afterwards.
    """
    if len(times) < 2048 or not times.any():
        order = np.argsort(times)
        return order, times[order]
    bits = times.view(np.int64)
    least = (
        int(bits.min(where=bits > 0, initial=bits.max())) if bits.min() <= 0 else int(bits.min())
    )
    keys = np.maximum(bits, least)
    keys -= least
    room = 63 - len(times).bit_length()
    shift = max((int(bits.max()) - least).bit_length() - room, 0)
    keys >>= shift
    order = stable_order(keys, 1 << room)
    ordered = times.take(order)
    wrong = np.flatnonzero(ordered[1:] < ordered[:-1])
    if len(wrong):
        heads = keys[order[wrong]]
        heads = heads[run_starts(heads)]
        # The times are in order but for those that share a key, so a key's edges can be searched.
        edges = least + ((heads + np.array([[0], [1]])) << shift)
        first, end = np.searchsorted(ordered.view(np.int64), edges)
        first[heads == 0] = 0
        sizes = end - first
        spots = np.repeat(first - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
        mended = spots[np.argsort(ordered[spots])]
        order[spots], ordered[spots] = order[mended], ordered[mended]
    return order, ordered
