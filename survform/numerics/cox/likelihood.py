"""Cox's (1972) log partial likelihood, in whichever form keeps its digits.

l(b) = sum over events i of [z_i'b - log(sum over those at risk j of exp(z_j'b))]
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from survform._typing import Array
from survform.numerics.cox.data import CoxData
from survform.numerics.cox.pooled import PooledPoint, Stages
from survform.numerics.cox.running import RunningPoint


class CoxPoint(Protocol):
    """The partial likelihood at some coefficients, for n rows, m slots and p columns.

    `by_time` is (m,), and weights each slot's terms. Values by row are before the row's weight.
    """

    data: CoxData
    beta: Array
    value: float

    @property
    def score(self) -> Array: ...

    @property
    def information(self) -> Array: ...

    @property
    def log_hazard(self) -> Array:
        """(m,): the log of the baseline's step, which is -inf in a slot with no event."""

    @property
    def log_hazard_variance(self) -> Array:
        """(m,): its variance if the coefficients were known."""

    @property
    def drift(self) -> Array:
        """(m, p): minus its derivative in the coefficients, a risk-weighted mean of z."""

    def direction(self) -> tuple[Array, float]: ...

    def derivatives(self, by_time: Array) -> tuple[Array, Array]:
        """The score and the information."""

    def expected(self, by_time: Array | None = None) -> Array:
        """(n,): each row's expected number of events."""

    def curvature(self, v: Array) -> Array:
        """(n, c): the information of the rows' linear predictors, times these columns."""

    def deviations(self, rows: Array) -> Array:
        """Schoenfeld's residuals: these events' z, less the mean of their risk sets."""

    def score_residuals(self, by_time: Array | None = None) -> Array:
        """(n, p): each row's part of the score."""

    def hazard_influence(self, by_time: Array) -> Array:
        """(n,): each row's influence on ``by_time @ log_hazard`` at fixed coefficients."""


class PartialLikelihood:
    """Evaluates by running sums, and by pooling where those would be inexact."""

    def __init__(self, data: CoxData) -> None:
        self.data = data

    @cached_property
    def _stages(self) -> Stages:
        return Stages(self.data)

    def __call__(self, beta: Array) -> CoxPoint:
        with np.errstate(all="ignore"):
            point = RunningPoint(self.data, beta)
            return point if point.accurate else PooledPoint(self.data, self._stages, beta)


def _relative(point: CoxPoint) -> tuple[Array, Array, Array]:
    """Each slot's last event slot, and weighted risks and hazards on the scale of that one.

    Weights are estimated only where risk sets are nested, so neither can overflow.
    """
    data, cells, log_hazard = point.data, point.data.index.cells, point.log_hazard
    used = data.events > 0
    last = np.zeros(len(cells), dtype=np.intp)
    np.maximum.at(last, cells.codes[used], np.flatnonzero(used))
    last = last[cells.codes]
    level = np.where(used[last], log_hazard[last], 0.0)
    log_risk = data.predictor(point.beta) + level[data.index.exit]
    hazard = np.exp(log_hazard - level)
    return last, data.weighted(np.exp(np.minimum(log_risk, 200))), hazard


def score_influence(point: CoxPoint, by_time: Array | None = None) -> Array:
    """(n, p): the score residuals, with what comes from estimating the risk sets' weights."""
    residuals, data = point.score_residuals(by_time), point.data
    if data.sets.estimates_weights:
        (last, risk, hazard), drift = _relative(point), point.drift
        hazard = hazard if by_time is None else hazard * by_time
        # The arrays are as large as z, so they are worked on in place.
        z = drift.take(last[data.index.exit], axis=0)
        np.subtract(data.z, z, out=z)
        z *= risk[:, None]
        moved = drift.take(last, axis=0)
        moved -= drift
        moved *= hazard[:, None]
        residuals += data.sets.weight_influence((z, hazard), (risk, moved))
    return residuals


def log_hazard_influence(point: CoxPoint, by_time: Array) -> Array:
    """(n,): the same for ``by_time @ log_hazard``, at fixed coefficients."""
    influence, data = point.hazard_influence(by_time), point.data
    if data.sets.estimates_weights:
        _, risk, hazard = _relative(point)
        rates = by_time * hazard * point.log_hazard_variance
        influence += data.sets.weight_influence((risk, rates))[:, 0]
    return influence
