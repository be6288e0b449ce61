"""The partial likelihood by running sums: the fast form, for covariates of an ordinary range.

With r = exp(z'b), S0 and S1 the sums of r and r z over a risk set, and H the cumulative hazard,

    score = sum over events of z - sum over rows of r H z
    information = sum over rows of r H z z' - sum over events of S1 S1' / S0^2

(Therneau and Grambsch, 2000, sections 3.1 to 3.3). `accurate` says whether these differences kept
their digits.
"""

import copy
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from survform._typing import Array
from survform.numerics.arrays import (
    blocks,
    ratio,
    rowwise,
    sum_by,
    take_rows,
    weighted_gram,
    with_entries,
)
from survform.numerics.cox.data import CoxData, Ties
from survform.numerics.cox.risk_sets import CANCELLATION
from survform.numerics.newton import ascent

WIDEST = 200.0
"""The largest log risk, and log total, whose square is safe."""


class RunningPoint:
    """The partial likelihood at one value of the coefficients. See `CoxPoint` for its methods.

    Attributes
    ----------
    risk : (n,)
        exp(linear predictor).
    hazard, hazard_variance : (m,)
        The sums of weight / denominator and weight / denominator**2 over a slot's events.
    """

    def __init__(self, data: CoxData, beta: Array) -> None:
        self.data, self.beta = data, beta
        eta = data.predictor(beta)
        if eta.max() > WIDEST:
            eta[data.idle] = -np.inf
        self.risk = np.exp(eta, out=eta)
        risk, used = data.weighted(self.risk), data.events > 0
        total = data.sets.total(risk)
        lost = data.sets.cancels(risk, total)[used].any()
        total[~used] = 1.0
        self.hazard = data.events / total
        self.hazard_variance = self.hazard / total
        log_total = np.log(total)
        self._in_range = not lost and -WIDEST < log_total.min() <= log_total.max() < WIDEST
        if (ties := data.ties) is not None:
            tied_total = np.bincount(ties.place, risk.take(ties.rows))
            inverse = 1 / (ties.spread(total[ties.slots]) - ties.fraction * ties.spread(tied_total))
            each = data.events[ties.slots] / ties.terms.sizes
            add, part = ties.terms.sum, ties.fraction * inverse
            log_total[ties.slots] = -add(np.log(inverse)) / ties.terms.sizes
            self.hazard[ties.slots] = each * add(inverse)
            self.hazard_variance[ties.slots] = each * add(inverse**2)
            # A tied event is absent from the fraction k/d of the k-th term of the hazard.
            self._absent = each * add(part)
            self._cross, self._square = each * add(part * inverse), each * add(part**2)
        self.value = float(data.event_total @ beta + data.event_offset - data.events @ log_total)

    def unsorted(self, data: CoxData, rows: Array) -> "RunningPoint":
        """The same point for `data`, of which this one's rows are ``data.in_order()``."""
        point = copy.copy(self)
        vars(point).pop("_expected", None)
        point.data, point.risk = data, np.empty(len(rows))
        point.risk[rows] = self.risk
        return point

    @property
    def accurate(self) -> bool:
        if not self._in_range:
            return False
        _, information, gross = self._derivatives
        return bool((gross <= CANCELLATION * information.diagonal()).all())

    def _exposure(self, rates: Array, absent: Array | None, by_time: Array | None) -> Array:
        """Each row's risk times its sum of `rates`, less the part that a tied event misses."""
        total = self.data.sets.exposure(rates if by_time is None else rowwise(by_time, rates))
        if (ties := self.data.ties) is not None and absent is not None:
            absent = absent if by_time is None else rowwise(by_time[ties.slots], absent)
            total[ties.rows] -= absent.take(ties.place, axis=0)
        total *= self.risk if total.ndim == 1 else self.risk[:, None]
        return total

    def expected(self, by_time: Array | None = None) -> Array:
        return self._exposure(self.hazard, self._absent if self.data.ties else None, by_time)

    @cached_property
    def _leaving(self) -> Array:
        """(2, m, p): the sums of risk * z over each slot's censored rows, and over its events."""
        sums = with_entries(self.data.exits, self.data.weighted(self.risk)) @ self.data.z
        return sums.reshape(2, len(self.data.index), -1)

    def _moments(self) -> Iterable[tuple[slice, Array]]:
        """S1, by blocks of slots."""
        data = self.data
        if data.sets.are_few(data.z):
            sums = data.index.cells.tailsum(self._leaving.sum(axis=0))
            return [(slice(0, len(sums)), sums)]
        return data.sets.moments(data.weighted(self.risk), data.z)

    @cached_property
    def _tied_moments(self) -> Array:
        data, ties = self.data, self.data.ties
        assert ties is not None
        if data.sets.are_few(data.z):
            return self._leaving[1][ties.slots]
        risk = data.weighted(self.risk).take(ties.rows)
        shape = (len(ties.slots), len(data.z))
        return sparse.coo_array((risk, (ties.place, ties.rows)), shape=shape) @ data.z

    def derivatives(self, by_time: Array) -> tuple[Array, Array]:
        return self._with_gross(by_time)[:2]

    def _with_gross(self, by_time: Array | None) -> tuple[Array, Array, Array]:
        """The score, the information, and its diagonal before the means are taken off."""
        data, z, ties = self.data, self.data.z, self.data.ties
        if not z.shape[1]:
            return np.zeros(0), np.zeros((0, 0)), np.zeros(0)
        expected = data.weighted(self.expected(by_time))
        observed = data.event_total
        if by_time is not None:
            observed = data.weighted(data.event * by_time[data.index.exit]) @ z
        score, information = observed - expected @ z, weighted_gram(z, expected)
        del expected
        gross = information.diagonal().copy()
        spread = self.hazard_variance if by_time is None else self.hazard_variance * by_time
        tied_sums = np.empty((0 if ties is None else len(ties.slots), z.shape[1]))
        for part, sums in self._moments():
            information -= weighted_gram(sums, spread[part])
            if ties is not None:
                here = slice(*np.searchsorted(ties.slots, (part.start, part.stop)))
                tied_sums[here] = sums[ties.slots[here] - part.start]
        if ties is not None:
            factor = 1.0 if by_time is None else by_time[ties.slots]
            cross = (tied_sums.T * (factor * self._cross)) @ self._tied_moments
            information += cross + cross.T
            information -= weighted_gram(self._tied_moments, factor * self._square)
        return score, information, gross

    @cached_property
    def _derivatives(self) -> tuple[Array, Array, Array]:
        return self._with_gross(None)

    @property
    def score(self) -> Array:
        return self._derivatives[0]

    def score_alone(self) -> Array:
        """The score without the work of the information, which would vouch for its digits."""
        return self.data.event_total - self.data.weighted(self.expected()) @ self.data.z

    @property
    def gross(self) -> Array:
        """The information's diagonal before the risk sets' means are taken off."""
        return self._derivatives[2]

    @property
    def information(self) -> Array:
        return self._derivatives[1]

    def direction(self) -> tuple[Array, float]:
        return ascent(self.information, self.score)

    @cached_property
    def _means(self) -> tuple[Array, Array, Array | None]:
        """The mean; minus the hazard's derivative; and the part of it that a tied event misses."""
        data, ties = self.data, self.data.ties
        sums = np.zeros((len(data.index), data.z.shape[1]))
        if data.z.shape[1]:
            for part, block in self._moments():
                sums[part] = block
        mean, absent = rowwise(ratio(self.hazard, data.events), sums), None
        if ties is not None:
            tied = self._tied_moments
            absent = rowwise(self._cross, sums[ties.slots]) - rowwise(self._square, tied)
        slope = np.multiply(sums, self.hazard_variance[:, None], out=sums)
        if ties is not None:
            mean[ties.slots] -= rowwise(ratio(self._absent, data.events[ties.slots]), tied)
            slope[ties.slots] -= rowwise(self._cross, tied)
        return mean, slope, absent

    @property
    def log_hazard(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.hazard)

    @property
    def log_hazard_variance(self) -> Array:
        return ratio(self.hazard_variance, self.hazard**2)

    @property
    def drift(self) -> Array:
        return ratio(self._means[1], self.hazard[:, None])

    def deviations(self, rows: Array) -> Array:
        return self.data.z[rows] - self._means[0][self.data.index.exit[rows]]

    def score_residuals(self, by_time: Array | None = None) -> Array:
        data, exit = self.data, self.data.index.exit
        event = data.event if by_time is None else data.event * by_time[exit]
        out = self._exposure(self._means[1], self._means[2], by_time)
        martingale, mean = event - self.expected(by_time), self._means[0]
        for rows in blocks(*out.shape):
            out[rows] += rowwise(martingale[rows], data.z[rows])
            out[rows] -= rowwise(event[rows], take_rows(mean, exit[rows]))
        return out

    def hazard_influence(self, by_time: Array) -> Array:
        data = self.data
        own = ratio(by_time, data.events)[data.index.exit] * data.event
        absent = self._cross if data.ties else None
        return own - self._exposure(self.hazard_variance, absent, ratio(by_time, self.hazard))

    @cached_property
    def _expected(self) -> Array:
        return self.data.weighted(self.expected())

    def curvature(self, v: Array) -> Array:
        data, ties, risk = self.data, self.data.ties, self.data.weighted(self.risk)
        if v.shape[1] == 1:  # The sums are quickest for a vector.
            return self._curvature(v[:, 0], risk, ties)[:, None]
        return self._curvature(v, risk, ties) if v.size else np.zeros((len(data.z), 0))

    def _curvature(self, v: Array, risk: Array, ties: Ties | None) -> Array:
        weighted = rowwise(risk, v)
        sums = self.data.sets.total(weighted)
        rates = rowwise(self.hazard_variance, sums)
        if ties is not None:
            tied = sum_by(ties.place, weighted[ties.rows], len(ties.slots))
            rates[ties.slots] -= rowwise(self._cross, tied)
            absent = rowwise(self._cross, sums[ties.slots]) - rowwise(self._square, tied)
        means = self.data.sets.exposure(rates)
        if ties is not None:
            means[ties.rows] -= absent[ties.place]
        return rowwise(self._expected, v) - rowwise(risk, means)

    def skewness(self, metric: Array) -> Array:
        """(p,): the gradient of trace(metric @ information).

        With A the metric, and m and V a term's mean and covariance of z, it is the sum over the
        terms of cov(z, z'A z) - 2 V A m.
        """
        data, z, ties = self.data, self.data.z, self.data.ties
        risk, mean, events = data.weighted(self.risk), self._means[0], data.events.copy()
        rates, absent, of_means = rowwise(self.hazard, mean), None, np.zeros(len(metric))
        if ties is not None:
            sums = [data.sets.total(v)[ties.slots] for v in (risk, rowwise(risk, z))]
            tied = np.bincount(ties.place, risk.take(ties.rows)), self._tied_moments
            total, moment = (
                whole[ties.terms.codes] - rowwise(ties.fraction, part[ties.terms.codes])
                for whole, part in zip(sums, tied, strict=True)
            )
            each, own = ties.spread(events[ties.slots] / ties.terms.sizes), moment / total[:, None]
            rates[ties.slots], absent = (
                sum_by(ties.terms.codes, rowwise(share / total, own), len(ties.slots))
                for share in (each, each * ties.fraction)
            )
            of_means, events[ties.slots] = _cubes(own, metric, each), 0
        of_means += _cubes(mean, metric, events)
        scaled = z @ metric
        of_rows = data.weighted((self._exposure(rates, absent, None) * scaled).sum(axis=1))
        squares = self.curvature((scaled * z).sum(axis=1, keepdims=True))[:, 0]
        return (squares - 2 * of_rows) @ z + 2 * of_means

    def absence(self) -> Array:
        """(n,): the part of its slot's `hazard_variance` that a tied event misses."""
        out = np.zeros(len(self.risk))
        if (ties := self.data.ties) is not None:
            out[ties.rows] = self._cross[ties.place]
        return out

    def jumps(self) -> Array:
        """(n,): what each row's own event adds to its influence on the cumulative hazard."""
        data = self.data
        own = ratio(self.hazard, data.events)[data.index.exit] * data.event
        return own + self.risk * self.absence()


def _cubes(means: Array, metric: Array, weight: Array) -> Array:
    """The weighted sum of m (m'A m)."""
    return (weight * (means @ metric * means).sum(axis=1)) @ means
