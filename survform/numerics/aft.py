"""The likelihood of log T = x'b + offset + scale * error, for every kind of censoring."""

from dataclasses import dataclass

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import CACHE_CELLS, blocks, sum_by
from survform.numerics.laws import Law
from survform.numerics.newton import ascent


@dataclass(frozen=True)
class AftPoint:
    value: float
    score: Array
    information: Array

    def direction(self) -> tuple[Array, float]:
        return ascent(self.information, self.score)


@dataclass(frozen=True)
class AftLikelihood:
    """The parameters are an intercept (if any), the coefficients of z, then the log scales.

    Attributes
    ----------
    left, right, entry : (n,)
        Log times less the offset. `right` is None when no row has a proper interval.
    exact, bounded : (n,) bool
        The rows with an exact time, and those with a proper interval.
    scales
        The number of log scales. With none, the scale is 1.
    """

    law: Law
    z: Array
    intercept: bool
    left: Array
    right: Array | None
    entry: Array | None
    exact: Array
    bounded: Array | None
    stratum: Array
    scales: int
    weight: Array | None

    def split(self, params: Array) -> tuple[float, Array, Array]:
        first, end = int(self.intercept), len(params) - self.scales
        return (
            params[0] if first else 0.0,
            params[first:end],
            params[end:] if self.scales else np.zeros(1),
        )

    def terms(self, params: Array, rows: slice) -> Array:
        """(6, rows): each row's log-likelihood, and its derivatives in e, s, ee, es and ss.

        e is the linear predictor and s the log scale.
        """
        constant, beta, log_scale = self.split(params)
        eta = self.z[rows] @ beta + constant
        log_scale = log_scale[self.stratum[rows]] if self.scales > 1 else log_scale[0]
        inverse, exact = np.exp(-log_scale), self.exact[rows]
        u = (self.left[rows] - eta) * inverse
        out = self._at_point(u, exact)
        if self.right is not None and self.bounded is not None:
            inside = self.bounded[rows]
            a, b = u[inside], ((self.right[rows] - eta) * inverse)[inside]
            value, da, db, daa, dab, dbb = self.law.interval(a, b)
            a = np.where(a > -np.inf, a, 0.0)
            pull_a, pull_b = da + daa * a + dab * b, db + dab * a + dbb * b
            out[:, inside] = (
                value,
                da + db,
                da * a + db * b,
                daa + 2 * dab + dbb,
                pull_a + pull_b,
                pull_a * a + pull_b * b,
            )
        if self.entry is not None:
            out -= self._at_point((self.entry[rows] - eta) * inverse, 0.0)
        out[0] -= exact * log_scale
        out[1] *= -inverse
        out[2] += exact
        out[2] *= -1
        out[3] *= inverse**2
        out[4] *= inverse
        return out

    def _at_point(self, u: Array, exact: Array | float) -> Array:
        out = np.empty((6, len(u)))
        out[0], out[1], out[3] = self.law.point(u, exact)
        np.multiply(out[1], u, out=out[2])
        np.add(out[3] * u, out[1], out=out[4])
        np.multiply(out[4], u, out=out[5])
        if u.min() == -np.inf:
            out[:, u == -np.inf] = 0
        return out

    def __call__(self, params: Array) -> AftPoint:
        p, k = self.z.shape[1], max(self.scales, 1)
        value, totals, across, gram = 0.0, np.zeros((k, 5)), np.zeros((2 + k, p)), np.zeros((p, p))
        for rows in blocks(len(self.z), p + 6, max(2 * CACHE_CELLS, 256 * p)):
            terms, z = self.terms(params, rows), self.z[rows]
            if self.weight is not None:
                terms *= self.weight[rows]
            value += terms[0].sum()
            gram += (z.T * terms[3]) @ z
            across[:2] += terms[1:4:2] @ z
            if k == 1:
                totals[0] += terms[1:].sum(axis=1)
                across[2] += terms[4] @ z
            else:
                totals += sum_by(self.stratum[rows], terms[1:].T, k)
                across[2:] += sum_by(self.stratum[rows], z * terms[4, :, None], k)
        e, s, ee, es, ss = totals.T
        score = np.concatenate(([e.sum()], across[0], s))
        hessian = np.block(
            [
                [ee.sum(keepdims=True)[None], across[1:2], es[None]],
                [across[1:2].T, (gram + gram.T) / 2, across[2:].T],
                [es[:, None], across[2:], np.diag(ss)],
            ]
        )
        used = slice(1 - self.intercept, 1 + p + self.scales)
        return AftPoint(float(value), score[used], -hessian[used, used])

    def scores(self, params: Array) -> Array:
        """(n, parameters): each row's part of the score, before its weight."""
        _, e, s = self.terms(params, slice(None))[:3]
        own = self.stratum[:, None] == np.arange(self.scales)
        return np.column_stack([*[e] * self.intercept, self.z * e[:, None], own * s[:, None]])

    def residuals(self, params: Array, kind: str) -> Array:
        constant, beta, log_scale = self.split(params)
        eta, log_scale = self.z @ beta + constant, log_scale[self.stratum]
        a = (self.left - eta) / np.exp(log_scale)
        bounded = np.zeros(len(a), dtype=bool) if self.bounded is None else self.bounded
        b = (
            a
            if self.right is None
            else np.where(bounded, (self.right - eta) / np.exp(log_scale), a)
        )
        if kind == "standardized":
            return np.where(a > -np.inf, (a + b) / 2, b)
        if kind == "deviance":
            value, slope = self.terms(params, slice(None))[:2]
            best = np.where(self.exact, self.law.point(np.zeros(1), 1.0)[0] - log_scale, 0.0)
            closed = bounded & (a > -np.inf)
            best[closed] = self.law.best_interval((b - a)[closed])
            return np.sign(slope) * np.sqrt(2 * np.maximum(best - value, 0))
        spent = self.law.hazard(a).cumulative
        # Given the interval, the cumulative hazard at the event is a truncated unit exponential.
        width = (self.law.hazard(b).cumulative - spent)[bounded]
        spent[bounded] += 1 - np.nan_to_num(width / np.expm1(width))
        if self.entry is not None:
            spent -= self.law.hazard((self.entry - eta) / np.exp(log_scale)).cumulative
        return spent if kind == "cox_snell" else (self.exact | bounded) - spent
