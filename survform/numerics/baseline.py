"""The baseline cumulative hazard of a relative-risk model, and predictions from it."""

from dataclasses import dataclass, replace

import numpy as np

from survform._typing import Array
from survform.numerics.cox import CoxPoint
from survform.numerics.risk import Slots


@dataclass(frozen=True)
class Baseline(Slots):
    """Running totals by stratum, for standardised covariates of 0.

    Attributes
    ----------
    hazard, variance : (m,)
        The cumulative hazard, and its variance if the coefficients were known.
    slope : (m, p)
        Minus its derivative in the coefficients.
    events : (m,)
    last : (strata,)
        The end of follow-up.
    """

    hazard: Array
    variance: Array
    slope: Array
    events: Array
    last: Array

    @classmethod
    def of(cls, point: CoxPoint, last: Array) -> "Baseline":
        index = point.data.index
        totals = map(index.cells.cumsum, (point.hazard, point.hazard_variance, point.hazard_slope))
        hazard, variance, slope = totals
        return cls(index.time, index.cells, hazard, variance, slope, point.data.events, last)

    def without_errors(self) -> "Baseline":
        """The slopes would reveal the covariates of the last few at risk."""
        return replace(self, variance=np.full(len(self), np.nan), slope=np.zeros(self.slope.shape))

    def totals(self, stratum: Array, end: Array) -> tuple[Array, Array, Array]:
        """The hazard, variance and slope before the slots `end`. The arguments broadcast."""
        hazard, variance, slope = (
            self.step(values, stratum, end, 0.0)
            for values in (self.hazard, self.variance, self.slope)
        )
        return hazard, variance, slope


def predicted(
    risk: Array, z: Array, totals: tuple[Array, Array, Array]
) -> tuple[Array, Array, Array]:
    """For (rows, times) totals: the cumulative hazard, its baseline variance, and its gradient."""
    hazard, variance, slope = totals
    risk = risk[:, None]
    gradient = risk[..., None] * (z[:, None] * hazard[..., None] - slope)
    return risk * hazard, risk**2 * variance, gradient


def quadratic(gradient: Array, cov: Array) -> Array:
    """gradient' cov gradient along the last axis."""
    return ((gradient @ cov) * gradient).sum(axis=-1)
