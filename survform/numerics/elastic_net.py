"""The minimum of a quadratic with an L1 penalty: the step of a proximal Newton method."""

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from survform._typing import Array

_SWEEPS = 200_000
_RIDGE = 0.02
_LARGE = 150
_ITERATIONS = 6


class BlockSolver:
    """Solves systems in a block of a positive definite matrix that changes little between calls.

    The last Cholesky factor then preconditions a few conjugate gradients, which cost far less than
    a new one.
    """

    def __init__(self) -> None:
        self._active, self._upper = np.zeros(0, dtype=bool), np.zeros((0, 0))

    def __call__(self, matrix: Array, active: Array, right: Array) -> Array:
        if not len(right):
            return right
        reusable = len(right) >= _LARGE and np.array_equal(active, self._active)
        if reusable and (found := self._iterate(matrix, right)) is not None:
            return found
        block = matrix.copy() if active.all() else matrix[active].compress(active, axis=1)
        self._upper = linalg.cho_factor(block.T, overwrite_a=True, check_finite=False)[0]
        self._active = active
        return self._by_factor(right)

    def _by_factor(self, right: Array) -> Array:
        return blas.dtrsv(self._upper, blas.dtrsv(self._upper, right, trans=1))

    def _iterate(self, matrix: Array, residual: Array) -> Array | None:
        found, whole = np.zeros(len(residual)), np.zeros(len(matrix))
        direction = self._by_factor(residual)
        first = size = residual @ direction
        for _ in range(_ITERATIONS if first > 0 else 0):
            whole[self._active] = direction
            product = (matrix @ whole)[self._active]
            if not (bend := direction @ product) > 0:
                break
            found, residual = found + size / bend * direction, residual - size / bend * product
            solved = self._by_factor(residual)
            size, before = residual @ solved, size
            if size <= 1e-14 * first:
                return found
            direction = solved + size / before * direction
        return None


def penalised_minimum(
    hessian: Array, gradient: Array, start: Array, l1: Array, solve: BlockSolver | None = None
) -> Array:
    """The b that minimises g'(b - start) + (b - start)'H(b - start) / 2 + sum of l1 |b|.

    Coordinate descent finds which coefficients leave 0, and with what signs. It would crawl on
    correlated columns, so linear systems finish the work. H is positive definite, and `l1` may have
    zeros.
    """
    b, new = start.copy(), np.flatnonzero((start == 0) & (l1 > 0) & (np.abs(gradient) > l1))
    if len(new):
        b[new] = _descend(hessian[np.ix_(new, new)], gradient[new], l1[new])
    return _finish(hessian, gradient + b[new] @ hessian[new], b, l1, solve or BlockSolver())


def _finish(hessian: Array, gradient: Array, b: Array, l1: Array, solve: BlockSolver) -> Array:
    """An active-set method, which usually needs one turn.

    Go to the minimum for the present signs, or as far as the first coefficient that reaches 0.
    At that minimum, let in the coefficients that break the Karush-Kuhn-Tucker conditions.
    """
    signs, settled = np.sign(b), np.zeros(0)
    for _ in range(100 + 10 * len(b)):
        active, step = (signs != 0) | (l1 == 0), np.zeros(len(b))
        step[active] = -solve(hessian, active, (gradient + l1 * signs)[active])
        crossing = np.flatnonzero((l1 > 0) & (signs * (b + step) < 0))
        shares = -b[crossing] / step[crossing]
        step *= (share := shares.min(initial=1.0))
        b, gradient = b + step, gradient + hessian @ step
        if len(crossing):
            b[crossing[shares == share]] = signs[crossing[shares == share]] = 0.0
            continue
        entering = ~active & (np.abs(gradient) > l1 * (1 + 1e-9))
        # If those let in last time have all left again, they were off only by rounding.
        if not entering.any() or np.array_equal(signs, settled):
            return b
        settled, signs = signs, np.where(entering, -np.sign(gradient), signs)
    raise np.linalg.LinAlgError("The active set does not settle.")


def _descend(hessian: Array, gradient: Array, l1: Array) -> Array:
    """Nearly minimise g'b + b'Hb / 2 + sum of l1 |b|, by scikit-learn's coordinate descent.

    That has one penalty for all, so the coefficients are rescaled. A small ridge keeps it quick.
    """
    from sklearn import config_context
    from sklearn.linear_model import enet_path

    gram, target = hessian / np.outer(l1, l1), -gradient / l1
    np.fill_diagonal(gram, gram.diagonal() * (1 + _RIDGE))
    # Given X'X and X'y, it reads only the shape of X, and the length of y for its duality gap.
    length = np.sqrt((target**2 / gram.diagonal()).sum() / _RIDGE)
    with config_context(skip_parameter_validation=True):
        scaled = enet_path(
            np.zeros((1, len(l1)), order="F"),
            np.array([length]),
            l1_ratio=1.0,
            alphas=[1.0],
            precompute=gram,
            Xy=target,
            check_input=False,
            tol=1e-6,
            max_iter=_SWEEPS,
            selection="random",
            random_state=0,
        )[1][:, 0]
    return scaled / l1
