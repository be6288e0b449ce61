"""The largest absolute value of correlated standard normals."""

from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from survform._typing import Array
from survform.numerics.arrays import blocks


@lru_cache(maxsize=4)
def _directions(dimension: int) -> Array:
    """Evenly spread points on the sphere. They are a fixed quadrature rule, not a random sample."""
    if dimension == 2:
        angle = (np.arange(4096) + 0.5) * np.pi / 4096
        return np.column_stack((np.cos(angle), np.sin(angle)))
    points = special.ndtri(qmc.Sobol(dimension, seed=0).random_base2(15) + 2.0**-32)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def max_tail(z: Array, correlation: Array, size: int = 1) -> Array:
    """P(max |Z| >= |z|) for each z. The correlation may be singular.

    With a `size`, the normals come in independent sets of that many, and |Z| is a set's length.

    Along each direction the radius is chi distributed, so small p-values keep their relative
    accuracy, which is about one part in a thousand.
    """
    values, vectors = np.linalg.eigh(correlation)
    keep = values > 1e-10
    single = special.chdtrc(size, z**2)
    if keep.sum() < 2:
        return single
    loadings, directions = vectors[:, keep] * np.sqrt(values[keep]), _directions(int(keep.sum()))
    total = np.zeros(len(z))
    for rows in blocks(len(directions), len(correlation)):
        squares = (directions[rows] @ loadings.T) ** 2
        reach = np.sqrt(squares.reshape(len(squares), -1, size).sum(axis=2).max(axis=1))
        total += special.chdtrc(keep.sum(), (z[:, None] / reach) ** 2).sum(axis=1)
    return np.clip(total / len(directions), single, np.minimum(len(correlation) / size * single, 1))
