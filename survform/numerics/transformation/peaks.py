"""The search for a higher maximum, where late entry keeps the likelihood from being concave.

A row that enters late adds +H(h(entry) + eta), which is convex. If few are at risk at first, h can
then rise as a whole at little cost, and far up the error's tail other coefficients may fit better.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from survform._typing import Array
from survform.numerics.laws import Law
from survform.numerics.newton import Solution, maximize
from survform.numerics.transformation.likelihood import Profile, RightCensored

THIN = 100
LOOSE = 0.5
DIRECTIONS = 3
TRIAL_STEPS = 30
LEAPS = ((2.0, 2.0), (5.0, 6.0))
"""For each start: the spread of the linear predictor, and how far h is raised."""


def starts_thin(model: RightCensored) -> bool:
    """Whether some enter late, and a stratum's first event has few rows at risk."""
    if not len(model.late):
        return False
    ends = (
        np.bincount(nodes, minlength=model.size + 1)[:-1] for nodes in (model.exit, model.entry)
    )
    at_risk = model.nodes.cells.tailsum(np.subtract(*ends) * 1.0)
    return bool((at_risk[model.first] < THIN).any())


def loose_directions(model: RightCensored, profile: Profile) -> Array | None:
    """(k, p): the least certain changes of the coefficients, each of unit spread over the rows.

    None if these and the level of h all have standard errors below `LOOSE`, for rows of weight 1.
    """
    z, share = model.data.z, model.events / model.events.sum()
    centred = z - z.mean(axis=0)
    precision, directions = np.zeros(0), np.zeros((0, 0))
    if z.shape[1]:
        precision, directions = linalg.eigh(profile.information, centred.T @ centred / len(z))
    variances = np.append(1 / precision, share @ profile.curvature.solve(share))
    variances[-1] += (share @ profile.drift[:-1] @ directions) ** 2 @ variances[:-1]
    settled = (variances > 0) & (variances * model.data.weight.mean() < LOOSE**2)
    return None if settled.all() else directions.T[:DIRECTIONS]


def _starts(model: RightCensored, directions: Array) -> Iterator[Array]:
    p, width = model.data.z.shape[1], np.sqrt(max(model.data.law.reach / Law.reach, 1.0))
    for spread, rise in LEAPS:
        for direction in (*directions, *-directions) if p else (np.zeros(0),):
            start = model.start(spread * width * direction)
            start[p:][model.first] += rise * width
            yield start


def higher_peak(
    model: RightCensored, found: Solution, directions: Array, maxiter: int
) -> Solution | None:
    """The best that other starts reach, if it beats `found`. It may lie at infinity."""
    weight = float(model.events.sum())
    best, value = None, found.point.value + 1e-7 * weight
    for start in _starts(model, directions):
        reached = maximize(model, start, min(maxiter, TRIAL_STEPS), weight).point.value
        if reached > value:
            best, value = start, reached + 1e-7 * weight
    return None if best is None else maximize(model, best, maxiter, weight)
