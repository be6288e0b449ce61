"""The discrete ("exact") partial likelihood.

The denominator for d tied events sums the product of the risks over every subset of size d. Give
each row an independent chance pi = c r / (1 + c r): the sum is then a known factor times the
probability that exactly d rows are chosen. With c set so that d is the expected number, that
probability and its derivatives come from a few Fourier terms, to rounding error, at any d.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from survform import limits
from survform._typing import Array
from survform.numerics.arrays import rowwise, weighted_gram
from survform.numerics.cox import PartialLikelihood
from survform.numerics.newton import ascent
from survform.numerics.risk_sets import RiskSets
from survform.numerics.segments import Segments

_BATCH = 1 << 15


@dataclass(frozen=True)
class ExactPoint:
    value: float
    score: Array
    information: Array

    def direction(self) -> tuple[Array, float]:
        return ascent(self.information, self.score)


class ExactLikelihood:
    """Single events keep the ordinary likelihood; each tied risk set is listed row by row."""

    def __init__(
        self, sets: RiskSets, z: Array, event: Array, offset: Array | None, freq: Array | None
    ) -> None:
        index = sets.index
        self.freq = np.ones(len(z)) if freq is None else freq
        events = index.leaving(self.freq * event)
        single = events[index.exit] == 1
        self.single = PartialLikelihood(sets, z, event & single, offset, freq)
        # A risk set in which everyone has the event contributes a factor of 1.
        tied = (events > 1) & (events < index.at_risk(self.freq))
        self.counted = self.freq * (event & tied[index.exit])
        self.events = events[tied]
        number = np.concatenate(([0], np.cumsum(tied)))
        first = number[index.first if index.entry is None else index.entry]
        lengths = number[index.exit + 1] - first
        remedy = "Use ties='efron', which is close when risk sets are large."
        limits.check(lengths.sum(), limits.OUTPUT_ROWS, "rows in tied risk sets", remedy)
        by_row = Segments.of_sizes(lengths)
        member = (first - by_row.first)[by_row.codes] + np.arange(lengths.sum())
        self.rows = by_row.codes[np.argsort(member, kind="stable")]
        self.sets = Segments.of_sizes(np.bincount(member, minlength=len(self.events)))

    def __call__(self, beta: Array) -> ExactPoint:
        single, z = self.single(beta), self.single.z
        eta = self.single.predictor(beta)
        value, score = single.value + self.counted @ eta, single.score + self.counted @ z
        information = single.information.copy()
        bounds = self.sets.bounds
        cuts = np.unique(np.searchsorted(bounds, [*range(0, bounds[-1], _BATCH), bounds[-1]]))
        for low, high in zip(cuts, cuts[1:], strict=False):
            rows = self.rows[bounds[low] : bounds[high]]
            sets = Segments(bounds[low : high + 1] - bounds[low])
            log_sum, mean, cov = _subset_sums(
                sets, self.events[low:high], eta[rows], z[rows], self.freq[rows]
            )
            value, score, information = value - log_sum, score - mean, information + cov
        return ExactPoint(float(value), score, information)


def _tilt(sets: Segments, events: Array, eta: Array, freq: Array) -> Array:
    """log c for each set, by bisection. It only has to put the expected number near d."""
    odds = special.logit(events / sets.sum(freq))
    low = odds - np.maximum.reduceat(eta, sets.first)
    high = odds - np.minimum.reduceat(eta, sets.first)
    for _ in range(60):
        middle = (low + high) / 2
        excess = sets.sum(freq * special.expit(eta + middle[sets.codes])) - events
        near = np.abs(excess) < 0.25
        if near.all():
            break
        low = np.where(near | (excess < 0), middle, low)
        high = np.where(near | (excess > 0), middle, high)
    return middle


def _subset_sums(
    sets: Segments, events: Array, eta: Array, z: Array, freq: Array
) -> tuple[float, Array, Array]:
    """Totals over sets of the log denominator, its gradient and its Hessian."""
    shift = _tilt(sets, events, eta, freq)
    tilted = eta + shift[sets.codes]
    chance, miss = special.expit(tilted), special.expit(-tilted)
    spread = sets.sum(freq * chance * miss)
    z_mean = sets.sum(rowwise(freq * chance, z))
    # Bernstein's inequality puts counts this far from d below 1e-16. An odd period avoids -1.
    period = int(min(9 * np.sqrt(spread.max()) + 26, sets.sum(freq).max() + 1)) | 1
    angles = 2 * np.pi * np.arange(period // 2 + 1) / period
    angles = angles[spread.min() * (1 - np.cos(angles)) < 40]

    probability, first = np.zeros(len(sets)), np.zeros(z_mean.shape)
    diagonal, terms = np.zeros(len(eta)), []
    for angle in angles:
        factor = miss + chance * np.exp(1j * angle)
        log_term = np.add.reduceat(freq * np.log(factor), sets.first) - 1j * angle * events
        term = np.exp(log_term) * (2 if angle else 1) / period
        chosen = chance * np.exp(1j * angle) / factor
        deviation = np.add.reduceat(rowwise(freq * chosen, z), sets.first) - z_mean
        probability += term.real
        first += rowwise(term, deviation).real
        diagonal += (term[sets.codes] * chosen * miss / factor).real
        terms.append((term, deviation))
    first /= probability[:, None]
    cov = weighted_gram(z, freq * diagonal / probability[sets.codes]) - first.T @ first
    for term, deviation in terms:
        cov += (rowwise(term / probability, deviation).T @ deviation).real
    log_sum = np.log(probability).sum() - events @ shift + freq @ np.logaddexp(0, tilted)
    return float(log_sum), (z_mean + first).sum(axis=0), cov
