"""What every fitted regression shares: tables, tests by term and the form of predictions."""

from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

from survform import arguments, limits
from survform._typing import Array
from survform.errors import ArgumentError, DataError
from survform.formula.design import Design
from survform.formula.matrix import Term
from survform.formula.newdata import NewRows
from survform.inference.estimates import Estimates
from survform.inference.export import MODEL_INFOS, MakeTablesColumn, Ratios
from survform.inference.fitting import Fit, RegressionModel
from survform.inference.hypothesis import TestResult, tests_frame
from survform.inference.result import ModelResults, make_summary
from survform.inference.wald import WaldResults, pairs_of
from survform.numerics.confidence import CONF_TYPES, normal_quantile, survival_limits
from survform.numerics.linalg import chi_square

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _row_columns(labels: pd.Index, times: int) -> dict[str, Any]:
    """The columns that say which new row, and perhaps which endpoint, a prediction is for."""
    if list(labels.names) == ["row", "endpoint"]:
        return {name: labels.get_level_values(name).repeat(times) for name in labels.names}
    return {"row": labels.to_flat_index().repeat(times)}


class RegressionResults(ModelResults, WaldResults):
    """Base class of fitted regressions.

    Attributes
    ----------
    params, bse, tvalues, pvalues : pandas.Series
    llf, aic, bic : float
    converged : bool
    cov_type : str
    """

    _title = ""
    _ratio: str | None = "hazard_ratio"
    _kept_without_data: tuple[str, ...] = ("_tests",)
    default_model_infos = MODEL_INFOS

    def __init__(self, model: RegressionModel, fit: Fit, cov_type: str) -> None:
        ModelResults.__init__(self, model)
        self._fitted, self.cov_type = fit, cov_type
        self.converged, self.iterations = fit.converged, fit.iterations
        self.df_model = int(fit.kept.sum())
        unknown = np.where(fit.kept, 1.0, np.nan)
        cov = model._unscale @ fit.cov @ model._unscale.T * unknown * unknown[:, None]
        self._set_estimates(
            model.exog_names, model._unscale @ fit.params * unknown, (cov + cov.T) / 2
        )

    def _refit(self, design: Design) -> Any:
        return self.model._on(design).fit(start_params=self._params)

    @property
    def llf(self) -> float:
        """The maximised log-likelihood, partial for the Cox family."""
        return self._fitted.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return -2 * self.llf + 2 * self.df_model

    @property
    def bic(self) -> float:
        """Schwarz's criterion. The sample size is the number of events, or for `aft` of rows."""
        return float(-2 * self.llf + np.log(self.n_events) * self.df_model)

    @property
    def _results(self) -> Any:
        """statsmodels' MICE reads plain arrays here."""
        return SimpleNamespace(params=self._params, cov_params=self._cov.copy)

    def _overall(self) -> Array:
        rows = np.eye(len(self._names))[self._fitted.kept & self.model._effects]
        if not len(rows):
            raise DataError("The model has no coefficient to test.")
        return rows

    def _term(self, name: str) -> Term:
        terms = {term.name: term for term in self.model._terms}
        arguments.one_of("The term", name, terms)
        return terms[name]

    def _joint_test(self, method: str, rows: Array, labels: Any) -> TestResult:
        effect, cov = self._combine(rows)
        return TestResult(
            method, *chi_square(effect, cov), self.nobs, effect, cov, labels, pd.DataFrame()
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A Wald test of each term's coefficients together.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one coefficient.
        extra_constraints : list of (name, hypothesis), optional
        combine_terms : list of str, optional
            For each of these, also test every term whose name contains it.
        scalar : bool
            Accepted as in statsmodels. The table always holds scalars.

        Examples
        --------
        >>> veteran = sf.datasets.load("veteran")
        >>> cox = sf.coxph("Surv(time, status) ~ celltype + karno", veteran).fit()
        >>> cox.wald_test_terms().table["df_constraint"].to_dict()
        {'celltype': 3, 'karno': 1}
        """
        terms, kept = self.model._terms, self._fitted.kept
        columns = {t.name: t.columns for t in terms if len(t.columns) > 1 or not skip_single}
        for part in combine_terms or ():
            columns[part] = tuple(c for term in terms if part in term.name for c in term.columns)
            if not columns[part]:
                raise ArgumentError(f"No term contains {part!r}.")
        rows = {}
        for name, places in columns.items():
            test = self._joint_test(name, np.eye(len(kept))[[c for c in places if kept[c]]], None)
            rows[name] = test.statistic if test.df else np.nan, test.pvalue, test.df
        for name, hypothesis in extra_constraints or ():
            extra = self.wald_test(hypothesis)
            rows[name] = extra.statistic, float(extra.pvalue), extra.df_denom
        table = pd.DataFrame(rows.values(), list(rows), ["statistic", "pvalue", "df_constraint"])
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels. See ``result_frame`` of what it returns.

        Parameters
        ----------
        term_name : str
            A categorical term, such as ``"C(stage)"``.
        method : str or list of str
            A multiplicity correction of statsmodels.
        alpha : float
        factor_labels : list of str, optional
            Other names for the levels.
        """
        term = self._term(term_name)
        if term.coding is None:
            raise ArgumentError(f"{term_name!r} is not the main effect of a categorical column.")
        levels = term.levels if factor_labels is None else list(factor_labels)
        if len(levels) != len(term.levels):
            raise ArgumentError(f"factor_labels needs {len(term.levels)} labels.")
        coded, pairs = (
            term.coding @ np.eye(len(self._names))[[*term.columns]],
            pairs_of(len(levels)),
        )
        contrasts = np.array([coded[j] - coded[i] for i, j in pairs])
        labels = [f"{levels[j]}-{levels[i]}" for i, j in pairs]
        return self._pairwise(contrasts, labels, method, alpha, term_name, term.coding)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`coef`, `se`, `z`, `pvalue`, `lower` and `upper`, then the ratio and its limits."""
        lower, upper = self.conf_int(alpha).to_numpy().T
        columns = {"coef": self.params, "se": self.bse, "z": self.tvalues, "pvalue": self.pvalues}
        frame = pd.DataFrame(columns).assign(lower=lower, upper=upper)
        if self._ratio:
            with np.errstate(over="ignore"):
                ratios = np.exp([self._params, lower, upper])
            ratios[:, ~self.model._effects] = np.nan
            frame[[self._ratio, "ratio_lower", "ratio_upper"]] = ratios.T
        return frame

    def ratios(self) -> Estimates:
        """The effects as hazard, odds or time ratios, with tests and limits on the log scale.

        Examples
        --------
        >>> cox = sf.coxph("Surv(time, status == 2) ~ age + sex", sf.datasets.load("lung")).fit()
        >>> cox.ratios().conf_int().round(3).loc["sex"].tolist()
        [0.431, 0.831]
        """
        self._overall()
        if not self._ratio:
            raise DataError("The effects of this model are not ratios. Use params.")
        return Ratios(self, self._ratio.replace("_", " ").capitalize() + "s")

    def for_maketables(self) -> MakeTablesColumn:
        """This fit as a column of ``maketables.ETable``, with its events and its ratios.

        Beside maketables' usual tokens, ``coef_fmt`` may use ``hr``, ``hr_ci95l`` and ``hr_ci95u``
        for the ratio, whatever its kind.
        """
        return MakeTablesColumn(self)

    def _global_tests(self) -> dict[str, TestResult]:
        rows = self._overall()
        return {
            "Wald": self._joint_test("Wald test", rows, np.array(self._names)[rows.any(axis=0)])
        }

    @cached_property
    def _tests(self) -> dict[str, TestResult]:
        return self._global_tests() if (self._fitted.kept & self.model._effects).any() else {}

    def _own_facts(self) -> dict[str, Any]:
        return {}

    def _own_notes(self) -> list[str]:
        return []

    def summary(self, alpha: float = 0.05) -> Any:
        """The coefficients, their ratios with limits, and the tests of the whole model."""
        facts, strata = self._facts(), self.model._encoding.strata
        if strata.names:
            facts["Strata"] = f"{len(strata)} ({', '.join(strata.names)})"
        facts |= self._own_facts()
        if np.isfinite(self.llf):
            facts |= {"Log-likelihood": self.llf, "AIC": self.aic}
        facts["Covariance"] = self.cov_type
        facts["Converged"] = f"{'yes' if self.converged else 'NO'}, {self.iterations} iterations"
        frame, level = self.summary_frame(alpha), f"{100 * (1 - alpha):g}%"
        if self._ratio:
            frame = frame.drop(columns=["lower", "upper"])
        names = [
            "coef",
            "se",
            "z",
            "pvalue",
            *[(self._ratio or "").replace("_", " ")] * bool(self._ratio),
        ]
        frame.columns = [*names, f"lower {level}", f"upper {level}"]
        notes = [
            *self.model._description.notes,
            *self.model._troubles(self._fitted),
            *self._own_notes(),
        ]
        return make_summary(self._title, facts, [frame, tests_frame(self._tests)], notes)

    def plot_forest(self, *, ax: "Axes | None" = None, alpha: float = 0.05) -> "Axes":
        """Draw each effect with its limits, as a ratio where the model has one."""
        from survform.plotting.regression import forest

        frame = self.summary_frame(alpha)[self.model._effects]
        limits.check(len(frame), 200, "rows in a forest plot", "Draw a part of summary_frame().")
        if frame.empty:
            raise DataError("The model has no effect to draw.")
        frame = frame.iloc[:, -3:] if self._ratio else frame[["coef", "lower", "upper"]]
        name = (self._ratio or "coefficient").replace("_", " ").capitalize()
        return forest(frame, f"{name} ({100 * (1 - alpha):g}% limits)", bool(self._ratio), ax)

    def _new_rows(self, newdata: Any, **options: Any) -> NewRows:
        encoding = self.model._encoding
        return (
            encoding.fitted(self._design) if newdata is None else encoding.read(newdata, **options)
        )

    @staticmethod
    def _check_output(rows: int, times: int) -> None:
        limits.check(
            rows * times, limits.OUTPUT_ROWS, "predictions", "Ask for fewer rows or times."
        )

    @staticmethod
    def _survival_frame(
        labels: Any, times: Array, survival: Array, se: Array, alpha: float, conf_type: str
    ) -> pd.DataFrame:
        """The tidy form of (rows, times) predictions."""
        arguments.one_of("conf_type", conf_type, CONF_TYPES)
        margin = normal_quantile(arguments.probability("alpha", alpha)) * se.ravel()
        lower, upper = survival_limits(survival.ravel(), margin, conf_type)
        columns = _row_columns(labels, len(times)) | {"time": np.tile(times, len(labels))}
        return pd.DataFrame(
            columns
            | {"survival": survival.ravel(), "se": se.ravel(), "lower": lower, "upper": upper}
        )

    @staticmethod
    def _quantile_frame(
        labels: Any, q: Array, time: Array, lower: Array, upper: Array
    ) -> pd.DataFrame:
        """The tidy form of (rows, q) quantiles."""
        columns = _row_columns(labels, len(q)) | {"q": np.tile(q, len(labels))}
        return pd.DataFrame(
            columns | {"time": time.ravel(), "lower": lower.ravel(), "upper": upper.ravel()}
        )

    def _draw(
        self, frame: pd.DataFrame, name: str, labels: Any, step: bool, **options: Any
    ) -> "Axes":
        """Draw a frame that holds as many times for each label."""
        from survform.plotting import curves

        count = len(labels)
        cell, origins = np.repeat(np.arange(count), len(frame) // count), np.zeros(count)
        limits.check(count, limits.PLOTTED_CURVES, "curves in one plot", "Draw fewer.")
        starts = None if name == "transformation" else origins
        made = curves.lines(frame, name, cell, list(map(str, labels)), origins=starts, step=step)
        return curves.draw(made, name, xlabel=self.model._description.time_name, **options)

    def _curve_labels(self, newdata: Any, labels: Any) -> list[str]:
        index = self._new_rows(newdata).index
        limits.check(len(index), limits.PLOTTED_CURVES, "curves in one plot", "Pass fewer rows.")
        if labels is not None and len(labels) != len(index):
            raise ArgumentError(f"labels needs {len(index)} entries, one for each row.")
        numbered = index.dtype.kind in "iu" or index.nlevels > 1
        index = [", ".join(map(str, i)) for i in index] if index.nlevels > 1 else index
        return (
            list(labels) if labels is not None else [f"row {i}" if numbered else i for i in index]
        )
