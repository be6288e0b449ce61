"""Cox's partial likelihood, with Efron's or Breslow's treatment of ties.

Efron's method gives the k-th of d tied events the denominator ``total - (k/d) * tied_total``.
Breslow's is the same with every fraction 0, so there is one set of formulas.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from survform import limits
from survform._typing import Array
from survform.numerics.arrays import ratio, rowwise, weighted_gram
from survform.numerics.newton import ascent
from survform.numerics.risk_sets import RiskSets
from survform.numerics.segments import Segments


@dataclass(frozen=True)
class Ties:
    """The slots with several events, their event rows, and Efron's terms for them."""

    slots: Array
    rows: Array
    place: Array
    terms: Segments
    fraction: Array

    @classmethod
    def find(cls, exit: Array, event: Array, freq: Array | None, m: int) -> "Ties | None":
        rows = np.flatnonzero(event)
        slot = exit.take(rows)
        counts = np.bincount(slot, None if freq is None else freq[rows], m)
        slots = np.flatnonzero(counts > 1)
        if not len(slots):
            return None
        remedy = "Pass ties='breslow', or the counts as weights."
        limits.check(counts[slots].sum(), limits.OUTPUT_ROWS, "tied events", remedy)
        tied = (counts > 1).take(slot)
        terms = Segments.of_sizes(counts[slots].astype(np.intp))
        before = np.arange(terms.bounds[-1]) - np.repeat(terms.first, terms.sizes)
        place = np.cumsum(counts > 1).take(slot[tied]) - 1
        return cls(slots, rows[tied], place, terms, before / np.repeat(terms.sizes, terms.sizes))

    def spread(self, values: Array) -> Array:
        """Repeat a value of each tied slot for each of its terms."""
        return np.repeat(values, self.terms.sizes)


class PartialLikelihood:
    """The data of a Cox model. `z` is (n, p); `weight` includes `freq`."""

    def __init__(
        self,
        sets: RiskSets,
        z: Array,
        event: Array,
        offset: Array | None = None,
        weight: Array | None = None,
        freq: Array | None = None,
        efron: bool = False,
    ) -> None:
        self.sets, self.index = sets, sets.index
        self.z = np.ascontiguousarray(z)  # Rows are gathered from it.
        self.event, self.offset, self.weight = event, offset, weight
        counted = self.weighted(event.astype(float))
        self.events = self.index.leaving(counted)
        self.event_total = counted @ z
        self.event_offset = 0.0 if offset is None else float(counted @ offset)
        self.ties = Ties.find(self.index.exit, event, freq, len(self.index)) if efron else None

    def weighted(self, values: Array) -> Array:
        return values if self.weight is None else values * self.weight

    def predictor(self, beta: Array) -> Array:
        eta = self.z @ beta if beta.any() else np.zeros(len(self.z))
        return eta if self.offset is None else eta + self.offset

    def __call__(self, beta: Array) -> "CoxPoint":
        return CoxPoint(self, beta)


class CoxPoint:
    """The partial likelihood at one value of the coefficients.

    Attributes
    ----------
    risk : (n,)
        exp(linear predictor).
    hazard, hazard_variance : (m,)
        The sums of weight / denominator and weight / denominator**2 over a slot's events.
    """

    def __init__(self, data: PartialLikelihood, beta: Array) -> None:
        self.data, self.beta = data, beta
        eta = data.predictor(beta)
        self.risk = np.exp(eta, out=eta)
        risk, used = data.weighted(self.risk), data.events > 0
        self.sets = data.sets.suited_to(risk, used)
        total = self.sets.total(risk)
        total[~used] = 1.0
        self.hazard = data.events / total
        self.hazard_variance = self.hazard / total
        log_total = np.log(total)
        if (ties := data.ties) is not None:
            tied_total = np.bincount(ties.place, risk.take(ties.rows))
            inverse = 1 / (ties.spread(total[ties.slots]) - ties.fraction * ties.spread(tied_total))
            each = data.events[ties.slots] / ties.terms.sizes
            add, part = ties.terms.sum, ties.fraction * inverse
            log_total[ties.slots] = -add(np.log(inverse)) / ties.terms.sizes
            self.hazard[ties.slots] = each * add(inverse)
            self.hazard_variance[ties.slots] = each * add(inverse**2)
            # A tied event is spared the fraction k/d of the k-th term of the hazard.
            self._spared = each * add(part)
            self._cross, self._square = each * add(part * inverse), each * add(part**2)
        self.value = float(data.event_total @ beta + data.event_offset - data.events @ log_total)

    def _exposure(self, rates: Array, spared: Array | None, by_time: Array | None) -> Array:
        """Each row's risk times its sum of `rates`, less what a tied event is spared."""
        total = self.sets.exposure(rates if by_time is None else rowwise(by_time, rates))
        if (ties := self.data.ties) is not None and spared is not None:
            spared = spared if by_time is None else rowwise(by_time[ties.slots], spared)
            total[ties.rows] -= spared.take(ties.place, axis=0)
        total *= self.risk if total.ndim == 1 else self.risk[:, None]
        return total

    def expected(self, by_time: Array | None = None) -> Array:
        """(n,): each row's expected number of events, each time weighted by `by_time`."""
        return self._exposure(self.hazard, self._spared if self.data.ties else None, by_time)

    @cached_property
    def _tied_moments(self) -> Array:
        data, ties = self.data, self.data.ties
        assert ties is not None
        risk = data.weighted(self.risk).take(ties.rows)
        shape = (len(ties.slots), len(data.z))
        return sparse.coo_array((risk, (ties.place, ties.rows)), shape=shape) @ data.z

    def derivatives(self, by_time: Array | None = None) -> tuple[Array, Array]:
        """The score and the information, each time's term weighted by `by_time`."""
        data, z, ties = self.data, self.data.z, self.data.ties
        expected = data.weighted(self.expected(by_time))
        observed = data.event_total
        if by_time is not None:
            observed = data.weighted(data.event * by_time[data.index.exit]) @ z
        if not z.shape[1]:
            return observed, np.zeros((0, 0))
        score, information = observed - expected @ z, weighted_gram(z, expected)
        del expected
        spread = self.hazard_variance if by_time is None else self.hazard_variance * by_time
        tied_sums = np.empty((0 if ties is None else len(ties.slots), z.shape[1]))
        for part, sums in self.sets.moments(data.weighted(self.risk), z):
            information -= weighted_gram(sums, spread[part])
            if ties is not None:
                here = slice(*np.searchsorted(ties.slots, (part.start, part.stop)))
                tied_sums[here] = sums[ties.slots[here] - part.start]
        if ties is not None:
            factor = 1.0 if by_time is None else by_time[ties.slots]
            cross = (tied_sums.T * (factor * self._cross)) @ self._tied_moments
            information += cross + cross.T
            information -= weighted_gram(self._tied_moments, factor * self._square)
        return score, information

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        return self.derivatives()

    @property
    def score(self) -> Array:
        return self._derivatives[0]

    @property
    def information(self) -> Array:
        return self._derivatives[1]

    def direction(self) -> tuple[Array, float]:
        return ascent(self.information, self.score)

    @cached_property
    def _means(self) -> tuple[Array, Array, Array | None]:
        data, ties = self.data, self.data.ties
        sums = np.zeros((len(data.index), data.z.shape[1]))
        if data.z.shape[1]:
            for part, block in self.sets.moments(data.weighted(self.risk), data.z):
                sums[part] = block
        mean, slope = rowwise(self.hazard, sums), rowwise(self.hazard_variance, sums)
        spared = None
        if ties is not None:
            tied = self._tied_moments
            mean[ties.slots] -= rowwise(self._spared, tied)
            slope[ties.slots] -= rowwise(self._cross, tied)
            spared = rowwise(self._cross, sums[ties.slots]) - rowwise(self._square, tied)
        return ratio(mean, data.events[:, None]), slope, spared

    @property
    def mean(self) -> Array:
        """(m, p): the risk-weighted mean of z in each risk set."""
        return self._means[0]

    @property
    def hazard_slope(self) -> Array:
        """(m, p): minus the derivative of `hazard` in the coefficients."""
        return self._means[1]

    def score_residuals(self, by_time: Array | None = None) -> Array:
        """(n, p): each row's part of the score, before its weight."""
        data, exit = self.data, self.data.index.exit
        event = data.event if by_time is None else data.event * by_time[exit]
        out = self._exposure(self.hazard_slope, self._means[2], by_time)
        out += rowwise(event - self.expected(by_time), data.z)
        out -= rowwise(event, self.mean.take(exit, axis=0))
        return out

    def hazard_influence(self, by_time: Array) -> Array:
        """(n,): each row's influence on ``by_time @ hazard`` with the coefficients held fixed."""
        data = self.data
        own = (by_time * ratio(self.hazard, data.events))[data.index.exit] * data.event
        return own - self._exposure(
            self.hazard_variance, self._cross if data.ties else None, by_time
        )
