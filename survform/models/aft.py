"""Parametric accelerated failure time models."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd
from scipy import linalg

from survform import arguments, limits
from survform._typing import Array, Rng
from survform.errors import DataError, FormulaError
from survform.formula.build import Needs
from survform.formula.design import Design
from survform.formula.newdata import NewRows
from survform.inference.fitting import Fit, RegressionModel
from survform.inference.likelihood_ratio import LikelihoodRatio
from survform.models._options import Shared, builder, documented
from survform.numerics.aft import AftLikelihood
from survform.numerics.arrays import root
from survform.numerics.baseline import quadratic
from survform.numerics.confidence import normal_quantile
from survform.numerics.laws import ExtremeValue, Law, Normal, OddsRate
from survform.numerics.linalg import generalized_inverse, independent_columns
from survform.numerics.newton import maximize

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEEDS = Needs(
    "aft", ("strata", "cluster", "offset"), matrix=True, intervals=True, own_intercept=True
)
_LAWS: dict[str, Law] = {
    "weibull": ExtremeValue(),
    "exponential": ExtremeValue(),
    "lognormal": Normal(),
    "loglogistic": OddsRate(),
}


class AFT(RegressionModel):
    """log T = x'b + scale * error. Make one with :func:`survform.aft`.

    Examples
    --------
    >>> data = {"t": [1, 2, 3, 4], "g": [1, 2, 2, 1]}
    >>> sf.AFT.from_formula("Surv(t) ~ g", data).fit().nobs
    4
    """

    _maxiter = 100

    def __init__(self, design: Design, dist: str = "weibull") -> None:
        super().__init__(design)
        arguments.one_of("dist", dist, _LAWS)
        self.dist, strata, encoding = dist, design.strata, self._encoding
        if dist == "exponential" and strata.names:
            raise FormulaError(
                "strata() gives a scale each, and the exponential has none. Remove it."
            )
        limits.check(
            len(strata), 200, "scales", "In aft each stratum has its own scale: use fewer."
        )
        left, right = design.response.intervals()
        if (right == 0).any():
            where = arguments.listing(design.index[right == 0])
            raise DataError(
                f"These laws give no chance to an event at time 0, as in rows {where}. Give them "
                "an interval."
            )
        self._intercept, p = encoding.encoder.intercept, len(encoding.scale)
        scales = (
            [f"log_scale[{label}]" for label in strata.labels(named=False)]
            if strata.names
            else ["log_scale"]
        )
        scales = [] if dist == "exponential" else scales
        self._scales, first = len(scales), int(self._intercept)
        if not first + p:
            raise FormulaError("The model needs an intercept or a covariate.")
        unscale = linalg.block_diag(np.eye(first), self._unscale, np.eye(len(scales)))
        unscale[:first, first : first + p] = -encoding.center / encoding.scale
        terms = [
            replace(term, columns=tuple(c + first for c in term.columns)) for term in self._terms
        ]
        effects = np.repeat([False, True, False], [first, p, len(scales)])
        self._describe(["Intercept"] * first + self.exog_names + scales, terms, unscale, effects)
        self._longest = float(max(left.max(), right[np.isfinite(right)].max(initial=0)))

    @classmethod
    @documented
    def from_formula(
        cls, formula: str, data: Any, *, dist: str = "weibull", **options: Unpack[Shared]
    ) -> Self:
        """An accelerated failure time model. A positive coefficient means a longer life.

        Parameters
        ----------
        formula : str
            With any kind of censoring, and delayed entry: ``Surv(start, stop, event)``, or
            ``Surv(left, right, type="interval", entry=start)``. ``strata()`` gives a scale each.
        {data}
        dist : {"weibull", "exponential", "lognormal", "loglogistic"}
        {options}

        Examples
        --------
        >>> fit = sf.aft("Surv(time, status == 2) ~ sex", sf.datasets.load("lung")).fit()
        >>> fit.params.round(3).to_dict()
        {'Intercept': 5.489, 'sex': 0.396, 'log_scale': -0.281}
        """
        return cls(builder(formula, data, _NEEDS, options).build(), dist)

    def _likelihood(self, design: Design, z: Array) -> tuple[AftLikelihood, float]:
        """The likelihood of the log times, and what turns it into that of the times."""
        response = design.response
        left, right = response.intervals()
        exact, offset = left == right, 0.0 if design.offset is None else design.offset
        bounded = None if response.left is None else (left < right) & np.isfinite(right)
        with np.errstate(divide="ignore"):
            logs = np.log(left)
            ends = None if bounded is None else np.log(right) - offset
            entry = None if response.start is None else np.log(response.start) - offset
        weight = design.weight
        jacobian = -float(logs[exact].sum() if weight is None else logs[exact] @ weight[exact])
        parts = (
            logs - offset,
            ends,
            entry,
            exact,
            bounded,
            design.strata.codes,
            self._scales,
            weight,
        )
        return AftLikelihood(_LAWS[self.dist], z, self._intercept, *parts), jacobian

    def _guess(self, likelihood: AftLikelihood) -> Array:
        """Least squares on the log times, as if all were exact, on a thinned sample."""
        rows = slice(None, None, max(len(likelihood.z) // 20_000, 1))
        y = likelihood.left[rows]
        if likelihood.right is not None:
            right = likelihood.right[rows]
            y = np.where(np.isfinite(right), np.logaddexp(y, right) - np.log(2), y)
        known = np.isfinite(y)
        x = np.column_stack((np.ones((len(y), int(self._intercept))), likelihood.z[rows]))[known]
        beta = np.linalg.lstsq(x.T @ x, x.T @ y[known])[0]
        left = y[known] - x @ beta
        spread = max(np.std(y[known]), left.max() / 5, 1e-3) if known.any() else 1.0
        return np.append(beta, np.full(self._scales, np.log(spread)))

    def _solve(
        self, design: Design, start: Array | None, maxiter: int, cov_type: str | None
    ) -> Fit:
        assert design.matrix is not None
        z = design.matrix.z
        gram, total = z.T @ z, np.ones(len(z)) @ z * self._intercept
        columns = independent_columns(
            gram - np.outer(total, total) / len(z), np.maximum(gram.diagonal(), 1e-3 * len(z))
        )
        kept = np.ones(len(self._effects), dtype=bool)
        kept[self._effects] = columns
        likelihood, jacobian = self._likelihood(design, z if columns.all() else z[:, columns])
        solution = maximize(
            likelihood, self._guess(likelihood) if start is None else start[kept], maxiter
        )
        with np.errstate(all="ignore"):
            point = likelihood(solution.params) if cov_type == "robust" else solution.point
            naive, cov = generalized_inverse(point.information)[0], None
            if cov_type == "robust":
                cov = naive @ design.units().covariance(likelihood.scores(solution.params)) @ naive
        return replace(Fit.of(solution, kept, naive, cov), llf=solution.point.value + jacobian)

    def fit(
        self,
        cov_type: str | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        *,
        n_resamples: int | None = None,
        rng: Rng = None,
        n_jobs: int | None = None,
    ) -> "AFTResults":
        """Maximise the likelihood. The arguments are those of :meth:`CoxPH.fit`."""
        return AFTResults(
            self, *self._fit(cov_type, start_params, maxiter, n_resamples, rng, n_jobs)
        )


class AFTResults(LikelihoodRatio):
    """A fitted accelerated failure time model. The log scales are the last of `params`.

    Examples
    --------
    >>> fit = sf.aft("Surv(time, status == 2) ~ sex", sf.datasets.load("lung")).fit()
    >>> fit.predict_quantile({"sex": [1, 2]})["time"].round().tolist()
    [272.0, 405.0]
    """

    _title = "Accelerated failure time model"
    _ratio = "time_ratio"

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of rows as the sample size."""
        return float(-2 * self.llf + np.log(self.nobs) * self.df_model)

    def _null_model(self) -> tuple[float, int]:
        design, model = self._design, self.model
        if not model._intercept:
            raise DataError("With no intercept there is no null model. Pass a nested fit.")
        likelihood, jacobian = model._likelihood(design, np.empty((len(design), 0)))
        null = maximize(likelihood, model._guess(likelihood), model._maxiter)
        return null.point.value + jacobian, len(self._overall())

    def _same_family(self, larger: Any) -> bool:
        pair = self.model.dist, larger.model.dist
        return pair[0] == pair[1] or pair == ("exponential", "weibull")

    def _own_facts(self) -> dict[str, Any]:
        return {"Distribution": self.model.dist}

    def _own_notes(self) -> list[str]:
        return ["A time ratio above 1 means a longer life."]

    def _location(self, rows: NewRows) -> tuple[Array, Array, Array, Array]:
        """The linear predictor and the scale, and the gradients of the predictor and log scale."""
        model, params = self.model, self._fitted.params
        own = (rows.stratum[:, None] == np.arange(model._scales)) * 1.0
        x = np.column_stack((np.ones((len(rows), int(model._intercept))), rows.z, 0 * own))
        in_scale = np.column_stack((np.zeros((len(rows), len(params) - model._scales)), own))
        return (
            x @ params + rows.offset + model._encoding.mean_offset,
            np.exp(in_scale @ params),
            x,
            in_scale,
        )

    def _variance(self, x: Array, in_scale: Array, multiple: Array) -> Array:
        """That of (linear predictor + multiple * log scale), for (rows, c) multiples."""
        cov = self._fitted.cov
        both = ((x @ cov) * in_scale).sum(axis=1)[:, None]
        return quadratic(x, cov)[:, None] + multiple * (
            2 * both + multiple * quadratic(in_scale, cov)[:, None]
        )

    def predict(self, newdata: Any = None, kind: str = "linear") -> pd.Series:
        """The ``"linear"`` predictor, on the scale of log time, or the ``"median"`` time."""
        arguments.one_of("kind", kind, ("linear", "median"))
        rows = self._new_rows(newdata, strata=kind == "median")
        eta, scale, *_ = self._location(rows)
        median = _LAWS[self.model.dist].inverse(np.log([2.0]))
        return pd.Series(
            eta if kind == "linear" else np.exp(eta + scale * median), rows.index, name=kind
        )

    def predict_survival(
        self, newdata: Any, times: Any = None, *, alpha: float = 0.05, conf_type: str = "log-log"
    ) -> pd.DataFrame:
        """The survival curve of each new row, by default at 101 times over the follow-up.

        The frame is that of :meth:`CoxPHResults.predict_survival`. A parametric curve also goes on
        past the follow-up.
        """
        rows = self._new_rows(newdata)
        asked = (
            np.linspace(0, self.model._longest, 101) if times is None else arguments.times(times)
        )
        self._check_output(len(rows), len(asked))
        eta, scale, x, in_scale = self._location(rows)
        with np.errstate(divide="ignore"):
            distance = np.clip(
                np.log(asked) - eta[:, None], -1e4 * scale[:, None], 1e4 * scale[:, None]
            )
        survival, density = _LAWS[self.model.dist].survival(distance / scale[:, None])
        se = density * root(self._variance(x, in_scale, distance)) / scale[:, None]
        return self._survival_frame(rows.index, asked, survival, se, alpha, conf_type)

    def predict_quantile(self, newdata: Any, q: Any = 0.5, *, alpha: float = 0.05) -> pd.DataFrame:
        """For each new row, the time by which a share `q` has the event, with log-scale limits."""
        rows, shares = (
            self._new_rows(newdata),
            np.array([arguments.probability("q", v) for v in arguments.shares(q)]),
        )
        self._check_output(len(rows), len(shares))
        eta, scale, x, in_scale = self._location(rows)
        shift = scale[:, None] * _LAWS[self.model.dist].inverse(-np.log1p(-shares))
        margin = normal_quantile(arguments.probability("alpha", alpha)) * root(
            self._variance(x, in_scale, shift)
        )
        with np.errstate(over="ignore"):
            return self._quantile_frame(
                rows.index, shares, *(np.exp(eta[:, None] + shift + s * margin) for s in (0, -1, 1))
            )

    def residuals(self, kind: str = "martingale") -> Any:
        """Residuals, labelled as the rows of the data.

        Parameters
        ----------
        kind : str
            ``"martingale"``: the event less the cumulative hazard, and for an interval its
            expectation. ``"cox_snell"``: that cumulative hazard. ``"standardized"``:
            (log time - predictor) / scale, at the middle of an interval's log ends, or at its one
            known end. ``"deviance"``: as in R, positive for a life longer than predicted.
            ``"score"`` and ``"dfbeta"`` give frames.
        """
        arguments.one_of(
            "kind", kind, ("martingale", "cox_snell", "standardized", "deviance", "score", "dfbeta")
        )
        design, fit, unscale = self._design, self._fitted, self.model._unscale
        likelihood = self.model._likelihood(design, design.matrix.z)[0]  # type: ignore[union-attr]
        with np.errstate(all="ignore"):
            if kind in ("score", "dfbeta"):
                scores = likelihood.scores(fit.params)
                weights = 1.0 if design.weights is None else design.weights[:, None]
                values = (
                    scores @ np.linalg.inv(unscale)
                    if kind == "score"
                    else weights * scores @ fit.naive @ unscale.T
                )
                return pd.DataFrame(
                    values * np.where(fit.kept, 1, np.nan), design.index, self._names
                )
            return pd.Series(likelihood.residuals(fit.params, kind), design.index, name=kind)

    def plot_survival(
        self,
        newdata: Any,
        *,
        labels: Any = None,
        ax: "Axes | None" = None,
        ci: bool = True,
        colors: Any = None,
    ) -> "Axes":
        """Draw each new row's predicted curve."""
        labels = self._curve_labels(newdata, labels)
        return self._draw(
            self.predict_survival(newdata), "survival", labels, False, ax=ax, ci=ci, colors=colors
        )
