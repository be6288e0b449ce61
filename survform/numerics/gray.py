"""Gray's (1988) k-sample test of a cumulative incidence, with his variance for tied times."""

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import ratio, sum_by
from survform.numerics.logrank import at_risk_by_group
from survform.numerics.risk import RiskIndex


def gray(
    index: RiskIndex, kind: Array, group: Array, k: int, weight: Array | None, rho: float
) -> tuple[Array, Array, Array, Array]:
    """Observed and expected events, the score and its covariance.

    `kind` is 0 for censored, 1 for the cause and 2 for the others. Arrays here are (k, m).
    """
    cells, m = index.cells, len(index)
    at_risk = at_risk_by_group(index, group, k, weight).T
    keys = (kind.astype(np.intp) * k + group) * m + index.exit
    _, own, other = sum_by(keys, weight, 3 * k * m).reshape(3, k, m)
    inverse = ratio(1.0, at_risk)
    survival = np.array([cells.cumprod(factor) for factor in 1 - (own + other) * inverse])
    before = np.array([cells.previous(curve, 1.0) for curve in survival])
    steps = before * own * inverse
    free = 1 - np.array([cells.cumsum(step) for step in steps]) + steps

    # Under the hypothesis: one incidence, from each group's size had nobody been censored.
    sizes = ratio(at_risk, before)
    total, events = sizes.sum(axis=0), own.sum(axis=0)
    step = ratio(events, total)
    left = 1 - cells.cumsum(step)
    weights = np.maximum(left + step, 0) ** rho if rho else 1.0
    exposed = sizes * free
    expected = exposed * ratio(events, exposed.sum(axis=0))
    score = ((own - expected) * weights).sum(axis=1)

    hazard, shares = ratio(step, left + step), ratio(sizes[:-1], total)
    cov = np.zeros((k - 1, k - 1))
    for g in range(k):
        direct = ((np.arange(k - 1) == g)[:, None] - shares) * (weights * sizes[g])
        later = np.array([cells.tailsum(row) - row for row in direct * hazard])
        odds = ratio(left, survival[g])
        own_variance = before[g] * step * inverse[g] * _untied(events, total * before[g])
        other_variance = (
            (before[g] * inverse[g] * odds) ** 2 * other[g] * _untied(other[g], at_risk[g])
        )
        direct += (1 - odds) * later
        cov += (direct * own_variance) @ direct.T + (later * other_variance) @ later.T
    complete = np.vstack((np.eye(k - 1), -np.ones(k - 1)))
    return own.sum(axis=1), expected.sum(axis=1), score, complete @ cov @ complete.T


def _untied(events: Array, at_risk: Array) -> Array | float:
    """The hypergeometric correction."""
    if events.max() <= 1:
        return 1.0
    return np.where(events > 1, 1 - ratio(events - 1, at_risk - 1), 1.0)
