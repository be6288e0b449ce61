"""Harrell's concordance and its infinitesimal jackknife, in O(n log n)."""

from dataclasses import dataclass

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import CACHE_CELLS, blocks, stable_order
from survform.numerics.risk import RiskIndex


@dataclass(frozen=True)
class Concordance:
    """Weighted counts of comparable pairs, and each row's influence on the statistic."""

    concordant: float
    discordant: float
    tied: float
    estimate: float
    influence: Array


def concordance(index: RiskIndex, event: Array, rank: Array, weight: Array) -> Concordance:
    """Compare each event with the rows that outlast it in its stratum. `rank` orders the risks."""
    return from_pairs(outlasting(index, event, rank, weight), weight)


def from_pairs(pairs: Array, weight: Array) -> Concordance:
    """`pairs` is (3, n): the weight of each row's concordant, tied and discordant partners."""
    concordant, tied, discordant = pairs @ weight / 2
    total = concordant + tied + discordant
    if total <= 0:
        return Concordance(0.0, 0.0, 0.0, np.nan, np.full(len(weight), np.nan))
    estimate = (concordant + tied / 2) / total
    influence = (pairs[0] + pairs[1] / 2 - estimate * pairs.sum(axis=0)) / total
    return Concordance(concordant, discordant, tied, estimate, influence)


def outlasting(
    index: RiskIndex,
    event: Array,
    rank: Array,
    weight: Array,
    first: Array | float = 1.0,
    second: Array | float = 1.0,
) -> Array:
    """(3, n): the partners in pairs of an event i and a row j that outlasts it.

    Beside the rows' weights, such a pair counts first[i] * second[j].
    """
    if not event.any():
        return np.zeros((3, len(event)))
    # On this scale a censoring comes after the events tied with it, and tied events are not pairs.
    leave = 2 * index.exit + ~event
    enter = 2 * (index.first if index.entry is None else index.entry)
    span, events = 2 * len(index) + 1, np.flatnonzero(event)
    cell_end = 2 * index.cells.bounds[1:][index.cells.codes[index.exit[events]]]

    later = rank, weight * second, span, leave[events] + 1, cell_end, rank[events]
    as_event = _counts(leave, *later)
    if index.entry is not None:
        as_event -= _counts(enter, *later)
    earlier = leave[events], rank[events], (weight * first)[events]
    pairs = _counts(*earlier, span, enter, leave, rank)[::-1] * second
    pairs[:, events] += as_event * np.broadcast_to(first, len(event))[events]
    return pairs


def after_competing(
    index: RiskIndex, event: Array, competing: Array, rank: Array, weight: Array, factor: Array
) -> Array:
    """(3, n): the partners in pairs of an event i and a competing event j that is earlier.

    Beside the rows' weights, such a pair counts factor[i] * factor[j].
    """
    pairs, span = np.zeros((3, len(event))), len(index) + 1
    if event.any() and competing.any():
        slot, weight = index.exit, weight * factor
        own, other = ((slot[rows], rank[rows], weight[rows], span) for rows in (event, competing))
        cell_end = index.cells.bounds[1:][index.cells.codes[slot[competing]]]
        pairs[:, event] = _counts(*other, index.first[event], slot[event], rank[event])
        pairs[:, competing] = _counts(*own, slot[competing] + 1, cell_end, rank[competing])[::-1]
    return pairs * factor


def _counts(
    place: Array, rank: Array, weight: Array, span: int, low: Array, high: Array, asked: Array
) -> Array:
    """(3, queries): the weight placed in [low, high) with a rank below, at and above `asked`.

    This is a wavelet matrix: one stable partition of the items for each bit of the rank.
    """
    order = stable_order(place, span)
    rank, weight = rank.astype(np.int32)[order], weight[order]
    bounds = np.concatenate(([0], np.cumsum(np.bincount(place, minlength=span))))
    # Queries in order of position keep their look-ups close together in memory.
    queries = stable_order(np.where(low > low.min(), low, high), span + 1)
    low, high, asked = bounds[low[queries]], bounds[np.maximum(high, low)[queries]], asked[queries]
    running = np.concatenate(([0.0], np.cumsum(weight)))
    everything = running.take(high) - running.take(low)
    bits = int(max(rank.max(), asked.max())).bit_length()
    below, equal = _descend(rank, weight, low, high, asked, bits)
    out = np.empty((3, len(asked)))
    out[:, queries] = below, equal, everything - below - equal
    return out


def _descend(rank: Array, weight: Array, low: Array, high: Array, asked: Array, bits: int) -> Array:
    """(2, queries): the weight of the items low:high whose last `bits` are below and at `asked`.

    Many items are split by their leading bit into two problems, until each fits in the cache.
    """
    running, zeros = np.zeros(len(rank) + 1), np.zeros(len(rank) + 1, np.int32)
    found = np.zeros((2, len(asked)))
    for bit in reversed(range(bits if len(asked) else 0)):
        zero = (rank & (1 << bit)) == 0
        np.cumsum(weight * zero, out=running[1:])
        np.cumsum(zero, out=zeros[1:])
        for part in blocks(len(asked), 4):
            upper = (asked[part] >> bit) & 1
            found[0, part] += upper * (running.take(high[part]) - running.take(low[part]))
            for end in low[part], high[part]:
                before = zeros.take(end)
                end[:] = before + upper * (end + zeros[-1] - before - before)
        order = np.concatenate((np.flatnonzero(zero), np.flatnonzero(~zero)))
        rank, weight = rank.take(order), weight.take(order)
        if len(rank) > CACHE_CELLS // 2:
            for side, items in enumerate((slice(0, zeros[-1]), slice(zeros[-1], None))):
                own = np.flatnonzero((asked >> bit) & 1 == side)
                ends = low.take(own) - items.start, high.take(own) - items.start
                more = _descend(rank[items], weight[items], *ends, asked.take(own), bit)
                found[0, own], found[1, own] = found[0].take(own) + more[0], more[1]
            return found
    np.cumsum(weight, out=running[1:])
    found[1] = running.take(high) - running.take(low)
    return found
