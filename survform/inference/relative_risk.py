"""What the partial-likelihood models share: the fit, the baseline and predicted curves."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform import arguments, limits
from survform._typing import Array
from survform.errors import ArgumentError, InferenceWarning, warn
from survform.formula.design import Design
from survform.formula.factors import Factor
from survform.formula.newdata import NewRows
from survform.inference.fitting import Fit, RegressionModel
from survform.inference.regression import RegressionResults
from survform.numerics.arrays import blocks, root
from survform.numerics.baseline import Baseline, predicted, quadratic
from survform.numerics.confidence import normal_quantile, positive_limits
from survform.numerics.cox import CoxPoint, PartialLikelihood
from survform.numerics.linalg import generalized_inverse, independent_columns
from survform.numerics.newton import maximize
from survform.numerics.risk_sets import RiskSets

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class RelativeRiskModel(RegressionModel):
    """Base class of the models that maximise a partial likelihood."""

    ties = "breslow"

    def _strata(self, design: Design) -> Factor:
        return design.strata

    def _covariates(self, design: Design) -> Array:
        assert design.matrix is not None
        return design.matrix.z

    def _risk_sets(self, design: Design) -> tuple[RiskSets, Array]:
        """The risk sets, and the rows that have the event."""
        event = design.response.event
        return RiskSets(design.risk_index(self._strata(design)).at_events(event)), event

    def _offset(self, design: Design) -> Array | None:
        return None if design.offset is None else design.offset - self._encoding.mean_offset

    def _likelihood(self, design: Design, z: Array, sets: tuple[RiskSets, Array]) -> Any:
        return self._approximate(design, z, sets)

    def _approximate(
        self, design: Design, z: Array, sets: tuple[RiskSets, Array]
    ) -> PartialLikelihood:
        """Efron's or Breslow's likelihood."""
        efron = self.ties == "efron"
        return PartialLikelihood(
            sets[0], z, sets[1], self._offset(design), design.weight, design.freq, efron
        )

    def _score_residuals(self, point: CoxPoint) -> Array:
        return point.score_residuals()

    def _hazard_influence(self, point: CoxPoint, by_time: Array) -> Array:
        return point.hazard_influence(by_time)

    def _solve(
        self, design: Design, start: Array | None, maxiter: int, cov_type: str | None
    ) -> Fit:
        z, sets = self._covariates(design), self._risk_sets(design)
        likelihood = self._likelihood(design, z, sets)
        null = likelihood(np.zeros(z.shape[1]))
        events = sets[1].sum() if design.weight is None else design.weight @ sets[1]
        kept = independent_columns(
            null.information, np.maximum(null.information.diagonal(), 1e-3 * events)
        )
        if not kept.all():
            likelihood = self._likelihood(design, z[:, kept], sets)
            null = likelihood(np.zeros(kept.sum()))
        llnull, at_null = null.value, (null.score, null.information)
        first = [null if start is None else None]
        del null
        solution = maximize(
            likelihood, np.zeros(kept.sum()) if start is None else start[kept], maxiter, first.pop()
        )
        point = solution.point
        with np.errstate(all="ignore"):
            naive, cov = generalized_inverse(point.information)[0], None
            if cov_type == "robust":
                cov = naive @ design.units().covariance(self._score_residuals(point)) @ naive
        return replace(Fit.of(solution, kept, naive, cov), llnull=llnull, detail=at_null)


class RelativeRiskResults(RegressionResults):
    """Base class of fitted partial-likelihood models."""

    _kept_without_data: tuple[str, ...] = ("_tests", "_baseline", "_strata_levels")
    _robust_curves = False

    @cached_property
    def _strata_levels(self) -> Any:
        return self.model._strata(self._design).levels

    @cached_property
    def _point(self) -> CoxPoint:
        """The likelihood at the estimates, over every column, aliased or not."""
        model, design = self.model, self._design
        likelihood = model._approximate(design, model._covariates(design), model._risk_sets(design))
        with np.errstate(all="ignore"):
            return likelihood(self._fitted.params)

    @cached_property
    def _baseline(self) -> Baseline:
        strata = self.model._strata(self._design)
        last = np.zeros(len(strata))
        np.maximum.at(last, strata.codes, self._design.response.time)
        with np.errstate(all="ignore"):
            return Baseline.of(self._point, last)

    def remove_data(self) -> None:
        """Drop the subjects' rows. The summary, Wald tests and point predictions remain."""
        super().remove_data()
        self._baseline = self._baseline.without_errors()

    @property
    def center(self) -> pd.Series:
        """The weighted means of the columns, at which centred quantities are given."""
        encoding = self.model._encoding
        return pd.Series(encoding.center + encoding.scale * encoding.mean_z, encoding.encoder.names)

    def _risk(self, rows: NewRows) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(np.minimum(rows.z @ self._fitted.params + rows.offset, 300))

    def _end(self, stratum: Array, times: Array) -> Array:
        return self._baseline.end(stratum, times * (1 + self._tolerance))

    def _times(self, times: Any, rows: NewRows) -> Array:
        """Those asked for, or the event times of the rows' strata."""
        baseline = self._baseline
        if times is None:
            used = (baseline.events > 0) & np.isin(baseline.cells.codes, rows.stratum)
            times = np.unique(baseline.time[used]) if used.any() else 0.0
        asked = arguments.times(times)
        self._check_output(len(rows), len(asked))
        return asked

    def _sandwich(self, robust: bool | None) -> bool:
        if robust is None and not self._robust_curves:
            self._warn_of_weights("robust=True gives errors that do not depend on their scale")
        return self._robust_curves and self.model._design is not None if robust is None else robust

    def _warn_of_weights(self, remedy: str) -> None:
        """R's formulas read sampling weights as counts, which is far off unless they are near 1."""
        design = self.model._design
        if design is None or design.weights is None:
            return
        if not 2 / 3 < np.average(design.weights, weights=design.weight) < 3 / 2:
            warn(f"As in R, this reads the sampling weights as counts; {remedy}.", InferenceWarning)

    def _cumulative(self, rows: NewRows, times: Array, robust: bool) -> tuple[Array, Array]:
        """(rows, times): the cumulative hazard and its variance, missing past follow-up."""
        baseline, risk, stratum = self._baseline, self._risk(rows), rows.stratum[:, None]
        hazard, variance = np.empty((2, len(rows), len(times)))
        strata, place = np.unique(rows.stratum, return_inverse=True)
        ends = self._end(strata[:, None], times)
        if robust:
            own, cross, cov = self._robust_moments(strata, ends)
        for part in blocks(len(rows), len(times) * (rows.z.shape[1] + 1)):
            totals = baseline.totals(stratum[part], ends[place[part]])
            hazard[part], variance[part], gradient = predicted(risk[part], rows.z[part], totals)
            if robust:
                scale = risk[part, None]
                variance[part] = scale**2 * own[place[part]] + quadratic(gradient, cov)
                variance[part] += 2 * scale * (gradient * cross[place[part]]).sum(axis=-1)
            else:
                variance[part] += quadratic(gradient, self._fitted.cov)
        past = times * (1 - self._tolerance) > baseline.last[stratum]
        hazard[past] = variance[past] = np.nan
        return hazard, variance

    def _robust_moments(self, strata: Array, ends: Array) -> tuple[Array, Array, Array]:
        """The baseline's sandwich variance, its covariance with the coefficients, and theirs."""
        model, point, units = self.model, self._point, self._design.units()
        firsts = np.broadcast_to(self._baseline.cells.first[strata, None], ends.shape)
        pairs, place = np.unique([firsts.ravel(), ends.ravel()], axis=1, return_inverse=True)
        work = 100 * pairs.shape[1] * len(point.risk)
        limits.check(work, limits.QUADRATIC_WORK, "steps for robust errors", "Ask for fewer times.")
        dfbeta = units.totals(model._score_residuals(point)) @ self._fitted.naive
        own, cross = np.zeros(pairs.shape[1]), np.zeros((pairs.shape[1], dfbeta.shape[1]))
        for j, (first, end) in enumerate(pairs.T):
            by_time = np.zeros(len(self._baseline))
            by_time[first:end] = 1
            influence = units.totals(model._hazard_influence(point, by_time))
            own[j], cross[j] = influence @ influence, influence @ dfbeta
        place = place.reshape(ends.shape)
        return own[place], cross[place], dfbeta.T @ dfbeta

    def _curves(
        self, rows: NewRows, times: Any, alpha: float, conf_type: str, robust: bool | None
    ) -> pd.DataFrame:
        asked = self._times(times, rows)
        hazard, variance = self._cumulative(rows, asked, self._sandwich(robust))
        survival = np.exp(-hazard)
        return self._survival_frame(
            rows.index, asked, survival, survival * root(variance), alpha, conf_type
        )

    def _origin(self, centered: bool) -> tuple[Array, float]:
        """The standardised covariates and offset of the reference subject."""
        encoding = self.model._encoding
        z = encoding.mean_z if centered else -encoding.center / encoding.scale
        return np.resize(z, len(self._names)), 0.0 if centered else -encoding.mean_offset

    def predict(
        self, newdata: Any = None, kind: str = "linear", *, centered: bool = False
    ) -> pd.Series:
        """A value for each new row, or for each row of the fit.

        Parameters
        ----------
        newdata : data frame, optional
        kind : {"linear", "risk", "expected"}
            The linear predictor with its offset; its exponential; or the expected number of events
            during the row's own follow-up, for which new rows need the columns of their times.
        centered : bool
            Measure from the means in :attr:`center`, not from covariates of 0.

        Examples
        --------
        >>> cox = sf.coxph("Surv(time, status == 2) ~ sex", sf.datasets.load("lung")).fit()
        >>> cox.predict({"sex": [1, 2]}).round(3).tolist()
        [-0.531, -1.062]
        """
        arguments.one_of("kind", kind, ("linear", "risk", "expected"))
        rows = self._new_rows(newdata, strata=kind == "expected", times=kind == "expected")
        if kind == "expected":
            if centered:
                raise ArgumentError("Expected events do not depend on centring.")
            values = self._point.expected() if newdata is None else self._expected(rows)
            return pd.Series(values, rows.index, name=kind)
        values = rows.z @ self._fitted.params + rows.offset - self._reference(rows, centered)
        with np.errstate(over="ignore"):
            return pd.Series(values if kind == "linear" else np.exp(values), rows.index, name=kind)

    def _reference(self, rows: NewRows, centered: bool) -> Any:
        z, offset = self._origin(centered)
        return (
            self._in_strata(np.broadcast_to(z, rows.z.shape), rows.stratum) @ self._fitted.params
            + offset
        )

    def _expected(self, rows: NewRows) -> Array:
        baseline = self._baseline

        def until(times: Any) -> Array:
            return baseline.step(baseline.hazard, rows.stratum, self._end(rows.stratum, times), 0.0)

        return self._risk(rows) * (
            until(rows.stop) - (0.0 if rows.start is None else until(rows.start))
        )

    def baseline_cumulative_hazard(
        self, *, centered: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The baseline at each stratum's event times, with its model-based error.

        Parameters
        ----------
        centered : bool
            False gives it for covariates and an offset of 0, and True at the means in
            :attr:`center`. The frame's ``attrs["centered"]`` says which.
        alpha : float

        Examples
        --------
        >>> data = {"start": [0, 0, 2], "stop": [1, 3, 4], "event": [1, 1, 1]}
        >>> cox = sf.coxph("Surv(start, stop, event) ~ 1", data).fit()
        >>> cox.baseline_cumulative_hazard()["cumulative_hazard"].tolist()
        [0.5, 1.0, 2.0]
        """
        self._warn_of_weights("the errors are right only for weights near 1")
        baseline, used = self._baseline, np.flatnonzero(self._baseline.events > 0)
        stratum = baseline.cells.codes[used]
        z, offset = self._origin(centered)
        z = self._in_strata(np.broadcast_to(z, (len(used), len(z))), stratum)
        with np.errstate(all="ignore"):
            risk = np.exp(z @ self._fitted.params + offset)
            hazard, variance, gradient = predicted(
                risk, z, baseline.totals(stratum[:, None], used[:, None] + 1)
            )
            se = root(variance + quadratic(gradient, self._fitted.cov)).ravel()
        lower, upper = positive_limits(
            hazard.ravel(), normal_quantile(arguments.probability("alpha", alpha)) * se
        )
        columns = {"time": baseline.time[used], "cumulative_hazard": hazard.ravel(), "se": se}
        columns |= {"lower": lower, "upper": upper}
        keys = {
            f"{k}_" if k in columns else k: v
            for k, v in self._strata_levels.columns(stratum).items()
        }
        frame = pd.DataFrame(keys | columns)
        frame.attrs["centered"] = centered
        return frame

    def _in_strata(self, z: Array, stratum: Array) -> Array:
        """The covariates that act in these strata."""
        return z

    def _plot_times(self, rows: NewRows, most: int = 300) -> Array:
        times = self._times(None, rows.take(np.unique(rows.stratum, return_index=True)[1]))
        thinned = times[np.unique(np.linspace(0, len(times) - 1, most).astype(int))]
        return np.union1d(thinned, self._baseline.last[rows.stratum])

    def _plot(self, frame_of: Any, name: str, newdata: Any, labels: Any, **options: Any) -> "Axes":
        labels = self._curve_labels(newdata, labels)
        return self._draw(
            frame_of(newdata, self._plot_times(self._new_rows(newdata))),
            name,
            labels,
            True,
            **options,
        )
