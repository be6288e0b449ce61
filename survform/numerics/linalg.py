"""Symmetric matrices that may be singular: tests, inverses and aliased columns."""

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import ratio, root

RANK_TOLERANCE = 1e-10


def generalized_inverse(matrix: Array) -> tuple[Array, int]:
    """A generalised inverse and the rank, judged on the correlation scale."""
    if not np.isfinite(matrix).all():
        return np.full(matrix.shape, np.nan), len(matrix)
    scale = ratio(1.0, root(matrix.diagonal()))
    scale = scale[:, None] * scale
    values, vectors = np.linalg.eigh(matrix * scale)
    keep = values > RANK_TOLERANCE * max(values.max(initial=0.0), 1.0)
    vectors = vectors[:, keep]
    return (vectors / values[keep]) @ vectors.T * scale, int(keep.sum())


def chi_square(score: Array, cov: Array) -> tuple[float, int]:
    """score' cov^- score and its degrees of freedom."""
    inverse, rank = generalized_inverse(cov)
    return float(score @ inverse @ score), rank


def independent_columns(gram: Array, reference: Array) -> Array:
    """Flag the columns that the earlier ones do not explain, by a Cholesky sweep in order.

    A column is aliased when its pivot is negligible beside its entry in `reference`.
    """
    floor = RANK_TOLERANCE * reference
    try:
        if (np.linalg.cholesky(gram).diagonal() ** 2 > floor).all():
            return np.ones(len(gram), dtype=bool)
    except np.linalg.LinAlgError:
        pass
    factor = np.zeros_like(gram)
    for j in range(len(gram)):
        column = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > floor[j]:
            factor[j:, j] = column / np.sqrt(column[0])
    return factor.diagonal() > 0
