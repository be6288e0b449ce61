"""Small array operations that the estimators share."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from survform._typing import Array

CACHE_CELLS = 1 << 16
"""Doubles in a block of work: about what a core's second-level cache holds."""


def blocks(length: int, width: int = 1, cells: int = CACHE_CELLS) -> Iterator[slice]:
    """Cut `length` rows of `width` cells into slices of about `cells` cells."""
    step = max(1, cells // max(width, 1))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Array:
    """Divide, giving `otherwise` where the denominator is 0."""
    with np.errstate(all="ignore"):
        out = np.asarray(np.true_divide(top, bottom))
    empty = np.equal(bottom, 0)
    if empty.any():
        np.copyto(out, otherwise, where=empty)
    return out


def root(variance: Array) -> Array:
    """Square root of a variance that rounding may have made slightly negative."""
    return np.sqrt(np.maximum(variance, 0.0))


def rowwise(factor: Array, values: Array) -> Array:
    """Multiply each row of a vector or matrix by its factor."""
    return values * (factor if values.ndim == 1 else factor[:, None])


def sum_by(codes: Array, values: Array | None, size: int) -> Array:
    """Sum the rows of a vector or matrix by code. `None` counts the rows."""
    if values is None or values.ndim == 1:
        return np.bincount(codes, values, size).astype(float, copy=False)
    return weighted_sum_by(codes, np.ones(len(codes)), values, size)


def weighted_sum_by(codes: Array, weight: Array, values: Array, size: int) -> Array:
    """Sum weighted rows by code, with no copy of them."""
    n = len(codes)
    return sparse.csc_array((weight, codes, np.arange(n + 1)), shape=(size, n)) @ values


def pattern_of(codes: Array, size: int) -> sparse.csc_array:
    """(size, n): 1 where a row has the code. `with_entries` then sums by code, again and again."""
    kind = np.int32 if max(len(codes), size) < 2**31 - 1 else np.int64
    parts = np.ones(len(codes), np.int8), codes.astype(kind), np.arange(len(codes) + 1, dtype=kind)
    return sparse.csc_array(parts, shape=(size, len(codes)))


def with_entries(pattern: Any, entries: Array) -> Any:
    """A sparse array with other entries. A new one would check its indices again."""
    filled = copy.copy(pattern)
    filled.data = entries
    return filled


def run_starts(ordered: Array) -> Array:
    """Flag each element that differs from the one before it."""
    new = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=new[1:])
    return new


def places(flags: Array) -> Array:
    """For each element, the number of the last flagged one so far."""
    out = flags.astype(np.intp)
    out[:1] -= 1
    return np.cumsum(out, out=out)


def compress(keys: Array, span: int) -> tuple[Array, Array]:
    """Return the distinct keys, in order, and each key's place among them.

    Keys are whole numbers below `span`. No sort is needed when they are dense.
    """
    if span > 4 * len(keys) + 1024:
        return np.unique(keys, return_inverse=True)
    present = np.zeros(span, dtype=bool)
    present[keys] = True
    distinct = np.flatnonzero(present)
    if len(distinct) == span:
        return distinct, keys
    return distinct, places(present).take(keys)


def counting_sort(codes: Array, size: int, values: Array) -> tuple[Array, Array, Array]:
    """The stable order of codes below `size`, `values` in that order, and where each code begins.

    Transposing a sparse matrix with one entry a column is this sort, in one compiled pass.
    """
    rows = with_entries(pattern_of(codes, size), values).tocsr()
    return rows.indices, rows.data, rows.indptr


def stable_order(codes: Array, size: int) -> Array:
    """Stable argsort of codes below `size`."""
    if len(codes) < 4096 or size <= 256 or (size <= 1 << 16 and len(codes) <= CACHE_CELLS):
        return np.argsort(codes.astype(np.min_scalar_type(size - 1), copy=False), kind="stable")
    if size <= 1 << 14:
        return counting_sort(codes, size, np.empty(len(codes), np.int8))[0].astype(np.intp)
    # Sorting values is several times as fast as finding their order, so each carries its place.
    width = (len(codes) - 1).bit_length()
    if int(size - 1).bit_length() + width > 63:
        return np.argsort(codes, kind="stable")
    keys = np.left_shift(codes, width, dtype=np.int64, casting="unsafe")
    keys |= np.arange(len(codes))
    keys.sort()
    keys &= (1 << width) - 1
    return keys.astype(np.intp, copy=False)


def take_rows(values: Array, rows: Array) -> Array:
    """``values[rows]``, for a matrix that may have outgrown the processor's cache.

    Copying a row waits on memory, one row at a time. Reads of single cells overlap, so the first
    and last cell of a block's rows are read beforehand.
    """
    width = values.shape[1] if values.ndim == 2 and values.flags.c_contiguous else 0
    if values.size < 1 << 20 or not 2 < width <= 24:
        return values.take(rows, axis=0)
    cells, out = values.ravel(), np.empty((len(rows), width), values.dtype)
    for part in blocks(len(rows), cells=2048):
        first = np.multiply(rows[part], width, dtype=np.intp)
        cells.take(first), cells.take(first + (width - 1))
        values.take(rows[part], axis=0, out=out[part], mode="wrap")
    return out


def weighted_gram(x: Array, weight: Array) -> Array:
    """x' diag(weight) x, with no copy of x."""
    total = np.zeros((x.shape[1], x.shape[1]))
    # A matrix times its own transpose takes half the work.
    rooted = len(x) > 1000 and weight.min() >= 0
    for rows in blocks(len(x), x.shape[1], max(CACHE_CELLS // 2, 256 * x.shape[1])):
        part = x[rows] * (np.sqrt(weight[rows, None]) if rooted else weight[rows, None])
        total += (part if rooted else x[rows]).T @ part
    return (total + total.T) / 2
