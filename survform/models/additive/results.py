"""The results of an additive model: cumulative effects, constant effects, tests and predictions."""

from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from survform import arguments, limits
from survform._typing import Array, Rng
from survform.errors import ArgumentError, DataError, InferenceWarning, warn
from survform.formula.design import Design
from survform.formula.newdata import NewRows
from survform.inference import nonlinearity, resampling
from survform.inference.base import make_summary
from survform.inference.hypothesis import TestResult
from survform.inference.labels import Labels
from survform.inference.result import ModelResults
from survform.inference.terms import term_rows
from survform.inference.wald import WaldResults
from survform.models.additive.method import AdditiveEvaluation, AdditiveMethod
from survform.models.additive.suprema import supremum_tests
from survform.models.margins import methods as margin_methods
from survform.models.margins.additive import AdditiveReader
from survform.models.margins.readers import ends_of
from survform.models.validation import fitted
from survform.numerics.arrays import root
from survform.numerics.linalg import chi_square
from survform.prediction import frames
from survform.prediction.curves import check_output

_GRID = 50
_BY_TERM = (
    "Only const() effects have coefficients: test them with t_test() or wald_test(). For each "
    "varying term, see effect_test().table."
)


class AalenResults(ModelResults, WaldResults):
    """A fitted additive model. Effects are differences of hazards, in events per unit of time.

    Attributes
    ----------
    params, bse, tvalues, pvalues : pandas.Series
        The ``const()`` effects and their tests. The others are in :meth:`cumulative_effects`.
    nobs, n_events, n_dropped : int

    Examples
    --------
    >>> lung = sf.datasets.load("lung")
    >>> fit = sf.aalen("Surv(time / 365.25, status == 2) ~ sex + const(age)", lung).fit()
    >>> fit.params.round(3).to_dict()
    {'age': 0.013}
    """

    _kept_without_data = ("_effect_test",)

    def __init__(self, model: Any, method: AdditiveMethod) -> None:
        ModelResults.__init__(self, model)
        self._method, self._layout = method, model._layout
        self._fit = self._evaluation.fit(self._layout)
        if self._survey:
            self.df_resid = self._survey.df
        unit = self._layout.unscale.diagonal()[method.constant]
        cov = self._evaluation.gamma_cov() * np.outer(unit, unit)
        self._set_estimates(self._column_names(True), self._fit.process.gamma * unit, cov)

    @cached_property
    def _evaluation(self) -> AdditiveEvaluation:
        return AdditiveEvaluation(self._method, self._design)

    def _column_names(self, constant: bool) -> list[str]:
        return [self._layout.names[j] for j in np.flatnonzero(self._method.constant == constant)]

    @property
    def _varying_rows(self) -> Array:
        """(p, q): the varying effects on the reported scale, from the solver's columns."""
        return self._layout.unscale[np.ix_(~self._method.constant, self._method.order)]

    @property
    def cov_type(self) -> str:
        """How the errors were found."""
        return "robust" if self._method.robust else "nonrobust"

    @property
    def last_time(self) -> float:
        """The end of estimation, after which effects and predictions are missing."""
        return self._fit.last

    def _refit(self, design: Design) -> Self:
        return type(self)(self.model._on(design), self._method)

    def remove_data(self) -> None:
        """Drop the subjects' rows. All remains but residuals, suprema and robust limits."""
        if self._held is not None:
            super().remove_data()
            self.model._layout = self._layout = self._layout.without_rows()

    def _growth(self, times: Array, since: float | None, errors: bool) -> tuple[Array, Array]:
        """(k, q) and (k, q, q): the cumulative effects on the solver's scale, with covariances."""
        process, slack = self._fit.process, 1 + self._tolerance
        begin = np.array([-np.inf if since is None else since * slack])
        end = np.maximum(times * slack, begin)
        value = process.value(end) - process.value(begin)
        value[end > self._fit.last * slack**2] = np.nan
        size = value.shape[1] ** 2
        if errors and not self._method.robust:
            return value, process.covariance(end, begin)
        if errors and self._held is not None:
            work, remedy = float(len(self._held)) * len(times) * size, "Ask for fewer times."
            limits.check(work, limits.QUADRATIC_WORK, "terms of robust errors", remedy)
            return value, self._evaluation.theta.covariance(process, end, begin)
        if errors:
            warn("These errors need the rows, which remove_data dropped.", InferenceWarning)
        return value, np.broadcast_to(np.nan, (*value.shape, value.shape[1]))

    def _combined(
        self, rows: Array, times: Array, since: Array | None = None
    ) -> tuple[Array, Array]:
        """(rows, times): combinations of the cumulative effects, and their errors."""
        check_output(len(rows), len(times))
        value, se = np.empty((2, len(rows), len(times)))
        starts = [None] if since is None else np.unique(since)
        if self._method.robust:
            limits.check(len(starts), 1000, "distinct values of given", "Round them.")
        for start in starts:
            some = slice(None) if since is None or len(since) == 1 else since == start
            (growth, cov), u = self._growth(times, start, True), rows[some]
            squares = (u[:, :, None] * u[:, None]).reshape(len(u), -1)
            value[some], se[some] = u @ growth.T, root(squares @ cov.reshape(len(times), -1).T)
        return value, np.where(np.isnan(value), np.nan, se)

    def _times(self, times: Any) -> Array:
        return self._fit.times if times is None else arguments.times(times)

    def _with_limits(self, value: Array, se: Array, alpha: float) -> dict[str, Array]:
        margin = self._critical(alpha) * se
        return {"se": se, "lower": value - margin, "upper": value + margin}

    def cumulative_effects(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The integral of each varying effect: the extra events expected per unit of its column.

        Parameters
        ----------
        times : sequence of floats, optional
            By default, the event times.
        alpha : float
            The pointwise limits have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            `term`, `time`, `estimate`, `se`, `lower` and `upper`. The intercept is the cumulative
            hazard at covariates of 0.
        """
        asked, terms = self._times(times), pd.Index(self._column_names(False))
        value, se = self._combined(self._varying_rows, asked)
        columns = {"estimate": value} | self._with_limits(value, se, alpha)
        return frames.tidy(terms, "time", asked, **columns).rename(columns={"row": "term"})

    @cached_property
    def _effect_test(self) -> TestResult:
        score, cov = self._evaluation.test_scores()
        unit = 1 / self._varying_rows.diagonal()[1:]
        score, cov = score[1:] * unit, cov[1:, 1:] * np.outer(unit, unit)
        place, rows = np.argsort(self._method.order) - 1, {}
        for name, term in self._layout.terms.items():
            if not self._method.constant[[*term.columns]].any():
                own = place[[*term.columns]]
                one = TestResult._of_score(name, 0, score[own], cov[np.ix_(own, own)], None, None)
                rows[name] = one.statistic, one.df, self._referred(one).pvalue
        table = pd.DataFrame(rows.values(), list(rows), ["statistic", "df", "pvalue"])
        labels, name = self._column_names(False)[1:], "Aalen's test of no effect"
        test = TestResult(name, *chi_square(score, cov), self.nobs, score, cov, labels, table)
        return self._referred(test)

    def effect_test(self) -> TestResult:
        """Aalen's test that the varying effects are 0 at all times.

        It is a weighted sum of each effect's steps, so it may miss one that changes sign.

        Returns
        -------
        TestResult
            The test of all the varying terms, whose ``table`` has each.
        """
        self._require_varying()
        return self._effect_test

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: use :meth:`effect_test` or :meth:`wald_test`."""
        raise ArgumentError(_BY_TERM)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: use :meth:`t_test`."""
        raise ArgumentError(_BY_TERM)

    def nonlinearity_test(self, name: str) -> TestResult:
        """A Wald test of what a spline or a polynomial in ``const()`` adds to a straight line.

        Parameters
        ----------
        name : str
            The term, or its column.

        Returns
        -------
        TestResult
        """
        rows, constant = nonlinearity.contrasts(self._layout, name), self._method.constant
        if rows[:, ~constant].any():
            raise ArgumentError(f"The effect of {name!r} varies with time. Put it in const().")
        rows, title = rows[:, constant], f"Wald test of nonlinearity in {name}"
        effect, cov = rows @ self._params, rows @ self._cov @ rows.T
        statistic, df = chi_square(effect, cov)
        test = TestResult(title, statistic, df, self.nobs, effect, cov, None, pd.DataFrame())
        return self._referred(test)

    def _require_varying(self) -> None:
        if len(self._varying_rows) < 2:
            raise DataError("The model has no varying effect to test.")

    def supremum_tests(
        self, *, until: Any = None, n_resamples: int = 10_000, rng: Rng = None
    ) -> pd.DataFrame:
        """Test each varying effect for being 0, and for being constant, along its whole path.

        Parameters
        ----------
        until : float, optional
            The end of the path. By default, the last time with 5 rows at risk for each effect.
        n_resamples : int
            Draws from the null law.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.DataFrame
            For each column: `zero`, the largest z statistic of its cumulative effect; `constant`,
            that effect's largest distance from a straight line; and `pvalue_zero` and
            `pvalue_constant`. They are taken over up to 50 quantiles of the event times.
        """
        self._require_varying()
        self._description.refuse_survey("A supremum test", "Use effect_test().")
        count, fit = arguments.count("n_resamples", n_resamples), self._fit
        limits.check(count, limits.REPLICATES, "resamples", "Ask for fewer.")
        end = fit.steady if until is None else arguments.time("until", until)
        solved = self._evaluation.solved
        times = solved.index.time[solved.index.exit[solved.events]]
        if self._design.freq is not None:
            times = times.repeat(self._design.freq[solved.events].astype(np.intp))
        times = np.sort(times[times <= end * (1 + self._tolerance)])
        # Before about ten events a z statistic is far from normal.
        places = np.linspace(max(len(times) // _GRID, 9), len(times) - 1, _GRID).astype(int)
        if len(times) < 11 or len(grid := np.unique(times[places])) < 2:
            raise DataError("These tests need more than ten events, at several times.")
        parts = self._evaluation.theta, fit.process, self._varying_rows[1:], grid
        found = supremum_tests(*parts, count, resampling.generator(rng))
        columns = ["zero", "pvalue_zero", "constant", "pvalue_constant"]
        return pd.DataFrame(found, self._column_names(False)[1:], columns)

    def _new_rows(self, newdata: Any) -> tuple[NewRows, Array]:
        layout = self._layout
        rows = layout.fitted(self._design) if newdata is None else layout.read(newdata)
        return rows, self._method.columns(rows.z) + rows.offset[:, None]

    def _warn_of_gaps(self, times: Array, since: Array | None) -> None:
        skipped, first = self._fit.skipped, -np.inf if since is None else since.min()
        if len(skipped := skipped[(skipped > first) & (skipped <= times.max())]):
            warn(
                f"These predictions omit the hazard at {len(skipped)} event times up to "
                f"{skipped[-1]:g}, which could not be estimated. Pass given={skipped[-1]:g}.",
                InferenceWarning,
            )

    def predict_cumulative_hazard(
        self, newdata: Any, times: Any = None, *, given: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The cumulative hazard of each new row. Nothing keeps it from falling, or above 0.

        Parameters
        ----------
        newdata : data frame
        times : sequence of floats, optional
            By default, the event times.
        given : float or array, optional
            Count from this time, or from one for each row.
        alpha : float

        Returns
        -------
        pandas.DataFrame
            `row`, `time`, `cumulative_hazard`, `se`, `lower` and `upper`.
        """
        (rows, u), asked, since = self._new_rows(newdata), self._times(times), None
        if given is not None:
            since = frames.one_for_each(newdata, rows.index, "given", given)[:, 0]
        self._warn_of_gaps(asked, since)
        value, se = self._combined(u, asked, since)
        columns = {"cumulative_hazard": value} | self._with_limits(value, se, alpha)
        return frames.tidy(rows.index, "time", asked, **columns)

    def predict_survival(
        self, newdata: Any, times: Any = None, *, given: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The survival curve of each new row: ``exp(-cumulative hazard)``, but at most 1.

        Parameters
        ----------
        newdata, times, given, alpha
            As in :meth:`predict_cumulative_hazard`, whose limits these follow.

        Returns
        -------
        pandas.DataFrame
            `row`, `time`, `survival`, `se`, `lower` and `upper`.
        """
        frame = self.predict_cumulative_hazard(newdata, times, given=given, alpha=alpha)
        hazards = frame[["cumulative_hazard", "upper", "lower"]].to_numpy().T
        survival, lower, upper = np.exp(-np.maximum(hazards, 0))
        se = survival * frame["se"]
        return frame[["row", "time"]].assign(survival=survival, se=se, lower=lower, upper=upper)

    def predict(
        self, newdata: Any = None, kind: str = "survival", *, time: Any = None
    ) -> pd.Series:
        """A value at one time for each new row, or for each row of the fit.

        Parameters
        ----------
        newdata : data frame, optional
        kind : {"survival", "cumulative_hazard"}
        time : float or array
            One time, or one for each row.

        Returns
        -------
        pandas.Series
            On the data's own index.
        """
        arguments.one_of("kind", kind, ("survival", "cumulative_hazard"))
        if time is None:
            raise ArgumentError("An additive model's effects vary in time, so it needs time=.")
        rows, u = self._new_rows(newdata)
        times = frames.one_for_each(newdata, rows.index, "time", time)[:, 0]
        self._warn_of_gaps(times, None)
        values = (u * self._growth(times, None, False)[0]).sum(axis=1)
        values = np.exp(-np.maximum(values, 0)) if kind == "survival" else values
        return pd.Series(values, rows.index, name=kind)

    validate = fitted.validate

    def _risks(self, newdata: Any, times: Array, cause: Any) -> fitted.Predicted:
        fitted.refuse_cause(cause)
        rows, u = self._new_rows(newdata)
        self._warn_of_gaps(times, None)
        hazard = u @ self._growth(times, None, False)[0].T
        return fitted.Predicted(rows, -np.expm1(-np.maximum(hazard, 0)))

    margins = margin_methods.margins
    get_margeff = margin_methods.get_margeff

    def _reader(self, kind: str, times: Any, fixed: bool) -> AdditiveReader:
        return AdditiveReader(self, kind, ends_of(kind, times, ("survival", "risk")))

    def residuals(self, kind: str = "martingale") -> pd.Series:
        """Each row's event less its expectation, over the times that were used.

        Parameters
        ----------
        kind : {"martingale"}

        Returns
        -------
        pandas.Series
        """
        arguments.one_of("kind", kind, ("martingale",))
        return pd.Series(self._evaluation.solved.residuals(), self._design.index, name=kind)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The constant effects: `coef`, `se`, `z`, `pvalue`, `lower` and `upper`.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        pandas.DataFrame
        """
        columns = {"coef": self.params, "se": self.bse, "z": self.tvalues, "pvalue": self.pvalues}
        return pd.DataFrame(columns | self._with_limits(self._params, self.bse.to_numpy(), alpha))

    def summary(self, alpha: float = 0.05, *, digits: int | None = None) -> Any:  # type: ignore[override]
        """The tests of the varying effects, the constant effects, and the times that were used.

        Parameters
        ----------
        alpha : float
        digits : int, optional
            Decimals. By default 4, or more in a column of small numbers.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        facts = self._facts() | {"Estimated until": f"{self.last_time:g}"}
        test, level = self._effect_test, f"{100 * (1 - alpha):g}%"
        varying = test.table.rename(columns={"statistic": "chi2"})
        if len(varying) > 1:
            overall = [[test.statistic, test.df, test.pvalue]]
            varying = pd.concat([varying, pd.DataFrame(overall, ["(all)"], varying.columns)])
        constant = self.summary_frame(alpha).rename_axis("Constant effect")
        constant = constant.rename(columns={end: f"{end} {level}" for end in ("lower", "upper")})
        return make_summary(
            "Aalen's additive hazards model",
            facts | {"Covariance": self.cov_type},
            [varying.rename_axis("Test of no varying effect"), constant],
            [*self._description.notes, *self._fit.notes],
            digits=digits,
        )

    def _plot_times(self, until: Any) -> Array:
        end = self._fit.steady if until is None else arguments.time("until", until)
        end, times = min(end, self._fit.last), self._fit.times
        shown = np.append(times[times < end], end)
        return shown[np.unique(np.linspace(0, len(shown) - 1, 300).astype(int))]

    def plot(
        self,
        terms: Any = None,
        *,
        until: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
        labels: Any = None,
        width: float | None = None,
    ) -> Any:
        """Draw the cumulative effects with pointwise limits. A slope is an effect on the hazard.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms or columns. By default, all that vary.
        until : float, optional
            By default, the last time with 5 rows at risk for each effect.
        alpha : float
        ax : matplotlib.axes.Axes or a sequence of them, optional
            One for each column.
        labels, width
            As in :meth:`CoxPHResults.plot_forest`.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            An array when there are several panels.
        """
        from survform.plotting.additive import cumulative

        names = self._column_names(False)
        known = {name: [name] for name in names}
        for name in self._effect_test.table.index:
            known[name] = [self._layout.names[j] for j in self._layout.terms[name].columns]
        asked = names if terms is None else [terms] if np.ndim(terms) == 0 else terms
        for name in asked:
            arguments.one_of("Each of terms", name, known)
        shown = [column for name in asked for column in known[name]]
        limits.check(len(shown), limits.PLOTTED_CURVES, "panels", "Name some terms.")
        frame = self.cumulative_effects(self._plot_times(until), alpha=alpha)
        titles = {row.parameter: row.in_full for row in term_rows(self, labels)}
        xlabel = Labels.of(labels, self._description.labels).name(self._description.time_name)
        return cumulative(frame, shown, [titles.get(c, c) for c in shown], xlabel, ax, width)

    def plot_survival(
        self,
        newdata: Any,
        *,
        until: Any = None,
        ci: bool = True,
        ax: Any = None,
        labels: Any = None,
        colors: Any = None,
        linestyles: Any = None,
        percent: bool = False,
        panels: Any = None,
        legend: bool | str = True,
        risk_table: Any = False,
        xticks: Any = None,
        width: float | None = None,
    ) -> Any:
        """Draw each new row's predicted curve.

        Parameters
        ----------
        newdata : data frame
        until : float, optional
            As in :meth:`plot`.
        ci : bool
            Draw the limits.
        ax, labels, colors, linestyles, percent, panels, legend, risk_table, xticks, width
            As in :meth:`KaplanMeierResults.plot`.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            An array when there are panels.
        """
        from survform.models.figures import drawing, predicted

        look = drawing.Look.of(locals())

        keys = predicted.row_keys(self, newdata, self._new_rows(newdata)[0].index, look)
        frame = self.predict_survival(newdata, self._plot_times(until))
        return predicted.draw(self, frame, "survival", keys, look, ci, step=True)
