"""A fitted transformation model."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform import arguments
from survform._typing import Array
from survform.errors import DataError
from survform.formula.design import Design
from survform.formula.newdata import NewRows
from survform.inference.fitting import Fit
from survform.inference.regression import RegressionResults
from survform.inference.selection import statsmodels_logit
from survform.models.transformation_fits import Estimator, Steps
from survform.numerics.arrays import blocks, root
from survform.numerics.baseline import quadratic
from survform.numerics.confidence import normal_quantile

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TransformationResults(RegressionResults):
    """A fitted transformation model. Cheng's method has no likelihood, so its `llf` is NaN.

    From censored intervals, h steps at the right end of each interval that carries mass.

    Examples
    --------
    >>> data = sf.datasets.load("bcdeter").query("lower != upper")
    >>> fit = sf.transformation("Surv(lower, upper, type='interval') ~ treat", data).fit()
    >>> round(fit.params.item(), 4), round(fit.llf, 4)
    (0.9236, -128.7176)
    """

    _title = "Linear transformation model"
    _kept_without_data = ("_tests", "_steps", "_horizon")

    def __init__(
        self, model: Any, fit: Fit, cov_type: str, facts: dict[str, Any], cautions: list[str]
    ) -> None:
        super().__init__(model, fit, cov_type)
        self._selection_facts, self._cautions = facts, cautions
        self._ratio = {0: "hazard_ratio", 1: "odds_ratio"}.get(model._r)

    def _refit(self, design: Design) -> Any:
        model = self.model
        return model._on(design).fit(
            start_params=self._params, method=model.method, truncate=model._truncate
        )

    def _own_facts(self) -> dict[str, Any]:
        r = self.model._r
        named = {0: "proportional hazards", 1: "proportional odds", None: "normal errors"}
        method = (
            "nonparametric maximum likelihood"
            if self.model.method == "mle"
            else "Cheng, Wei and Ying"
        )
        method += "" if self._horizon is None else f", truncated at {self._horizon:g}"
        return {
            "Model": named.get(r) or f"odds-rate errors, r = {r:g}",
            "Method": method,
        } | self._selection_facts

    def _own_notes(self) -> list[str]:
        meaning = (
            "The odds are those of having had the event."
            if self.model._r == 1
            else "A positive coefficient means a higher risk."
        )
        return self._cautions + [meaning] * (self.model._r != 0)

    @cached_property
    def _estimator(self) -> Estimator:
        estimator = self.model._estimator(self._design, self._fitted.kept)
        with np.errstate(all="ignore"):
            estimator.restore(self._fitted.detail)
        return estimator

    @cached_property
    def _horizon(self) -> float | None:
        return getattr(self._estimator, "horizon", None) if self.model._truncate else None

    @cached_property
    def _steps(self) -> Steps:
        with np.errstate(all="ignore"):
            return self._estimator.steps()

    @cached_property
    def selection_results(self) -> Any:
        """The logistic model of having an outcome, as statsmodels' results, or None."""
        return statsmodels_logit(self._design)

    def compare_complete_case(self) -> pd.DataFrame:
        """The coefficients and errors, beside those from the rows with an outcome alone."""
        design = self._design
        if not design.extra.selects:
            raise DataError(
                "This fit is already the complete-case fit. Pass selection= to weight it."
            )
        complete = (
            design if design.observed is None else design.take(np.flatnonzero(design.observed))
        )
        inputs = replace(complete.extra, predictors=None, known=None)
        other = self._refit(replace(complete, observed=None, extra=inputs))
        columns = {"weighted": self.params, "weighted_se": self.bse}
        return pd.DataFrame(
            columns | {"complete_case": other.params, "complete_case_se": other.bse}
        )

    def predict(self, newdata: Any = None, kind: str = "linear") -> pd.Series:
        """The linear predictor b'z with its offset, for each new row or each row of the fit."""
        arguments.one_of("kind", kind, ("linear",))
        rows, origin = self._new_rows(newdata, strata=False), self._origin(np.zeros(1, np.intp))
        return pd.Series(
            (rows.z - origin.z) @ self._fitted.params + rows.offset - origin.offset,
            rows.index,
            name=kind,
        )

    def _origin(self, stratum: Array) -> NewRows:
        """A subject whose covariates and offset are 0, in each of these strata."""
        encoding, n = self.model._encoding, len(stratum)
        z = np.tile(-encoding.center / encoding.scale, (n, 1))
        return NewRows(z, stratum, np.full(n, -encoding.mean_offset), pd.RangeIndex(n))

    def _index_at(self, rows: NewRows, times: Array) -> tuple[Array, Array]:
        """(rows, times): h(t) + b'z and its error. `times` has one row, or as many as `rows`."""
        steps, fit, stratum = self._steps, self._fitted, rows.stratum[:, None]
        end = steps.end(stratum, times * (1 + self._tolerance))
        h = (
            steps.step(steps.h, stratum, end, -np.inf)
            if len(steps)
            else np.full(end.shape, -np.inf)
        )
        finite, variance = np.isfinite(h), np.zeros(h.shape)
        if self.model._design is None:
            variance[finite] = np.nan
        elif finite.any():
            used = np.unique(end[finite]) - 1
            robust = (
                self.cov_type == "robust"
                or self.model.method == "cheng"
                or self.model._always_robust
            )
            robust = robust or (self.cov_type == "bootstrap" and self._design.robust)
            with np.errstate(all="ignore"):
                own, cross, drift = self._estimator.step_moments(used, robust)
                cov = (
                    self._design.units().covariance(self._estimator.influence())
                    if robust
                    else self._estimator.naive()
                )
            place = np.minimum(np.searchsorted(used, end - 1), len(used) - 1)
            for part in blocks(len(rows), h.shape[1] * (len(cov) + 1)):
                q = rows.z[part][:, None, fit.kept] - drift[place[part]]
                variance[part] = (
                    own[place[part]] + 2 * (q * cross[place[part]]).sum(axis=-1) + quadratic(q, cov)
                )
        unknown = (times * (1 - self._tolerance) > steps.last[stratum]) & (h < np.inf)
        u = np.where(unknown, np.nan, h + (rows.z @ fit.params + rows.offset)[:, None])
        return u, np.where(np.isnan(u), np.nan, root(variance) * finite)

    def transformation(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The estimate of h, for covariates of 0, in each stratum: at its steps, or at `times`."""
        steps, strata = self._steps, self.model._encoding.strata
        stratum, time = steps.cells.codes, steps.time
        if times is not None:
            asked = arguments.times(times)
            self._check_output(len(strata), len(asked))
            stratum, time = np.arange(len(strata)).repeat(len(asked)), np.tile(asked, len(strata))
        h, se = (values.ravel() for values in self._index_at(self._origin(stratum), time[:, None]))
        margin = normal_quantile(arguments.probability("alpha", alpha)) * se
        columns = {"time": time, "h": h, "se": se, "lower": h - margin, "upper": h + margin}
        return pd.DataFrame(
            {f"{k}_" if k in columns else k: v for k, v in strata.columns(stratum).items()}
            | columns
        )

    def predict_survival(
        self, newdata: Any, times: Any = None, *, alpha: float = 0.05, conf_type: str = "log-log"
    ) -> pd.DataFrame:
        """The survival curve of each new row. See :meth:`CoxPHResults.predict_survival`."""
        rows = self._new_rows(newdata)
        asked = np.unique(self._steps.time) if times is None else arguments.times(times)
        self._check_output(len(rows), len(asked))
        u, se = self._index_at(rows, asked[None])
        survival, density = self.model._law.survival(u)
        return self._survival_frame(
            rows.index, asked, np.where(u == np.inf, 0.0, survival), density * se, alpha, conf_type
        )

    def _plot_times(self) -> Array:
        times = np.unique(self._steps.time)
        return np.union1d(times[np.linspace(0, len(times) - 1, 200).astype(int)], self._steps.last)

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
        labels, frame = (
            self._curve_labels(newdata, labels),
            self.predict_survival(newdata, self._plot_times()),
        )
        return self._draw(frame, "survival", labels, True, ax=ax, ci=ci, colors=colors)

    def plot_transformation(
        self, *, ax: "Axes | None" = None, ci: bool = True, colors: Any = None
    ) -> "Axes":
        """Draw h(t) in each stratum."""
        frame = self.transformation(self._plot_times())[["time", "h", "lower", "upper"]]
        frame = frame.where(np.isfinite(frame)).rename(columns={"h": "transformation"})
        return self._draw(
            frame,
            "transformation",
            self.model._encoding.strata.labels(),
            True,
            ax=ax,
            ci=ci,
            colors=colors,
        )
