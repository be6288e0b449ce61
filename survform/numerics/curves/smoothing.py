"""Kernel smoothing of the steps of a cumulative curve (Ramlau-Hansen, 1983).

A step at time s is f d / n, for d events among n exposed. The factor f is 1 for a hazard, and S(s-)
for a density. With the kernel K and the bandwidth b::

    value(t) = sum_s K((s - t) / b) / b * f d / n
    var(t) = sum_s (K((s - t) / b) / b)**2 * f**2 d / n**2
"""

from collections.abc import Callable

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import blocks, ratio, rowwise
from survform.numerics.curves.product_limit import Block, Sample

KERNELS: dict[str, Callable[[Array], Array]] = {
    "epanechnikov": lambda u: 0.75 * (1 - u * u),
    "biweight": lambda u: 15 / 16 * (1 - u * u) ** 2,
    "triweight": lambda u: 35 / 32 * (1 - u * u) ** 3,
    "uniform": lambda u: np.full(u.shape, 0.5),
}
ENOUGH_AT_RISK = 10
_BINS = 256
# The share of the plain margin that each side of bias-corrected limits keeps. In simulations, with
# none a constant hazard was covered 93% of the time, and with all of it most curves 97% or more.
LEAST = 0.75
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def _plain(lags: Array, kernel: str, width: float) -> tuple[Array, Array]:
    """The lags in bandwidths, and the kernel's weights there."""
    u = np.clip(lags, -2 * width, 2 * width) / width
    return u, np.where(np.abs(u) <= 1, KERNELS[kernel](u), 0.0) / width


def _moments(
    asked: Array, kernel: str, width: float, ends: tuple[float, float], count: int
) -> Array:
    """(count, asked): the moments of the part of the kernel that lies between the `ends`."""
    low, high = (np.clip(end - asked[:, None], -width, width) / width for end in ends)
    nodes = (low + high) / 2 + (high - low) / 2 * _NODES
    mass = KERNELS[kernel](nodes) * _WEIGHTS * (high - low) / 2
    return np.array([(mass * nodes**k).sum(axis=1) for k in range(count)])


def kernel_weights(
    asked: Array,
    time: Array,
    kernel: str,
    width: float,
    ends: tuple[float, float] | None,
    quadratic: bool = False,
) -> Array:
    """(asked, time). Near the `ends`, the kernel is tilted to keep its mass 1 and its mean 0.

    That is a local linear fit. A local `quadratic` one has a second moment of 0 too, and so no bias
    from the curvature of what it smooths.
    """
    u, weights = _plain(time - asked[:, None], kernel, width)
    if ends is None:
        return weights
    m0, m1, m2, m3, m4 = _moments(asked, kernel, width, ends, 5)[..., None]
    if not quadratic:
        return weights * ratio(m2 - m1 * u, m0 * m2 - m1**2)
    # The first row of the inverse of the moment matrix, by cofactors.
    c0, c1, c2 = m2 * m4 - m3**2, m2 * m3 - m1 * m4, m1 * m3 - m2**2
    return weights * ratio(c0 + (c1 + c2 * u) * u, m0 * c0 + m1 * c1 + m2 * c2)


def _on_grid(
    centres: Array, mass: Array, kernel: str, width: float, ends: tuple[float, float]
) -> tuple[Array, Array]:
    """The local linear fit at evenly spaced `centres`, and the weight that each gives to itself."""
    if kernel == "uniform":  # It jumps at its rim, where the rounding of each lag counts.
        weights = kernel_weights(centres, centres, kernel, width, ends)
        return weights @ mass, weights.diagonal()
    lags = centres - centres[0]
    u, weights = _plain(np.r_[-lags[:0:-1], lags], kernel, width)
    level, tilt = (np.correlate(one, mass)[::-1] for one in (weights, weights * u))
    m0, m1, m2 = _moments(centres, kernel, width, ends, 3)
    own = m2 * weights[len(lags) - 1]
    return ratio(m2 * level - m1 * tilt, m0 * m2 - m1**2), ratio(own, m0 * m2 - m1**2)


def cross_validated(
    time: Array, steps: Array, exposed: Array, kernel: str, ends: tuple[float, float], stop: float
) -> float:
    """The bandwidth of least squared error up to `stop`, weighted by the number at risk."""
    span = stop - ends[0]
    if not (steps > 0).any() or span <= 0:
        return (ends[1] - ends[0]) / 2 or 1.0
    size = min(ends[1] - ends[0], 1.5 * span) / _BINS
    centres = ends[0] + (np.arange(_BINS) + 0.5) * size
    place = np.minimum((time - ends[0]) / size * (1 - 1e-12), _BINS).astype(np.intp)
    mass, squares = (np.bincount(place, v, _BINS + 1)[:_BINS] for v in (steps, steps**2))
    weight = exposed.take(np.searchsorted(time, centres), mode="clip") * (centres <= stop)
    gap = np.median(np.diff(time[steps > 0])) if (steps > 0).sum() > 1 else span
    candidates = np.geomspace(min(max(span / 25, 2 * gap), span / 2), span / 2, 15)
    errors = []
    for width in candidates:
        fitted, own = _on_grid(centres, mass, kernel, width, ends)
        errors.append(weight @ (fitted**2 * size - 2 * (fitted * mass - own * squares)))
    return float(candidates[np.argmin(errors)])


def smoothed_limits(
    value: Array, centre: Array, margin: Array, least: Array
) -> tuple[Array, Array]:
    """`centre` +- `margin`, stretched to hold `value` +- `least`, on the log scale at `value`.

    Among few events the centre can fall far to one side, and a limit would close on the estimate.
    """
    with np.errstate(all="ignore"):
        shift = np.where(value > 0, centre - value, np.nan)
        low, high = np.minimum(shift - margin, -least), np.maximum(shift + margin, least)
        return value * np.exp(low / value), value * np.exp(high / value)


class Steps:
    """The steps ``factor * hazard`` of one cause, in every cell."""

    def __init__(
        self, block: Block, cause: int, factor: Array | float, sample: Sample | None
    ) -> None:
        self.block, self.cause, self.sample = block, cause, sample
        self.each = ratio(factor, block.exposed)
        self.steps = self.each * block.table.exits[cause]

    def smooth(
        self,
        cell: int,
        origin: float,
        rows_per_weight: float,
        asked: Array | None,
        kernel: str,
        width: float | None,
        boundary: bool,
    ) -> Array:
        """(6, times): times, bandwidth, values, variances, and the last two again for the limits.

        Cross-validation picks a bandwidth at which the bias is as large as the error. With it, the
        limits come from a local quadratic fit and that fit's own variance: the robust bias
        correction of Calonico, Cattaneo and Farrell.
        """
        table = self.block.table
        slots = table.cells[cell]
        time, steps, at_risk = table.time[slots], self.steps[slots], table.at_risk[slots]
        enough = time[at_risk * rows_per_weight >= ENOUGH_AT_RISK - 1e-9]
        ends = origin, float(time[-1])
        stop = enough[-1] if len(enough) and enough[-1] > origin else ends[1]
        asked = np.linspace(origin, stop, 101) if asked is None else asked
        fits = [(ends if boundary else None, False)] + [(ends, True)] * (width is None)
        width = width or cross_validated(time, steps, at_risk, kernel, ends, stop)
        value, variance = np.zeros((2, len(fits), len(asked)))
        used = slots.start + np.flatnonzero(steps)
        time, order = table.time[used], np.argsort(asked)
        steps, squares = self.steps[used], self.steps[used] * self.each[used]
        for part in blocks(len(asked), len(used)):
            rows = order[part]
            reach = asked[rows[0]] - 1.001 * width, asked[rows[-1]] + 1.001 * width
            near = slice(*np.searchsorted(time, reach))
            for j, fit in enumerate(fits):
                weights = kernel_weights(asked[rows], time[near], kernel, width, *fit)
                value[j, rows] = weights @ steps[near]
                if self.sample is None:
                    variance[j, rows] = weights**2 @ squares[near]
                else:
                    variance[j, rows] = self._robust(self.sample, used[near], weights)
        outside = (asked < origin) | (asked > ends[1]) | (origin == ends[1])
        value[:, outside] = variance[:, outside] = np.nan
        estimate = np.maximum(value[0], 0.0), variance[0]
        return np.array([asked, np.full(len(asked), width), *estimate, value[-1], variance[-1]])

    def _robust(self, sample: Sample, slots: Array, weights: Array) -> Array:
        """The variance for each row of `weights`."""
        variance, hazard = np.empty(len(weights)), self.block.cause_hazard(self.cause)
        event = sample.status == self.cause
        for part in blocks(len(weights), max(len(sample.status), len(self.steps))):
            # A vector is quicker than a matrix of one column.
            some = weights[part if part.stop - part.start > 1 else part.start]
            jump = np.zeros((len(self.steps), *some.shape[:-1]))
            jump[slots] = (some * self.each[slots]).T
            influence = rowwise(event, jump.take(sample.index.exit, axis=0))
            influence -= sample.index.exposure(rowwise(hazard, jump))
            variance[part] = (sample.units.totals(influence) ** 2).sum(axis=0)
        return variance
