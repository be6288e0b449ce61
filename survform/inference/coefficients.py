"""The coefficients of a fitted regression: their tables, and Wald tests of what is estimable."""

from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

from survform import arguments
from survform._typing import Array
from survform.errors import ArgumentError, DataError, InferenceWarning, warn
from survform.formula.design import Design
from survform.formula.labels import index_of
from survform.formula.matrix import Term
from survform.inference import nonlinearity, varying
from survform.inference.base import make_summary
from survform.inference.estimates import Estimates
from survform.inference.export import MODEL_INFOS, MakeTablesColumn, Ratios
from survform.inference.fit import Fit
from survform.inference.fitting import Estimation, FitOptions, estimate
from survform.inference.hypothesis import TestResult, tests_frame
from survform.inference.layout import Layout
from survform.inference.result import ModelResults
from survform.inference.terms import references
from survform.inference.variance import ModelBased, Variance
from survform.inference.wald import WaldResults, combined, pairs_of
from survform.numerics.influence import Units
from survform.numerics.linalg import chi_square

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CoefficientResults(ModelResults, WaldResults):
    """What a regression can say without predicting.

    Attributes
    ----------
    params, bse, tvalues, pvalues : pandas.Series
    llf, aic, bic : float
    converged : bool
    cov_type : str
    """

    _title = ""
    _kept_without_data: tuple[str, ...] = ("_tests",)
    default_model_infos = MODEL_INFOS

    def __init__(self, model: Any, estimation: Estimation) -> None:
        ModelResults.__init__(self, model)
        self._estimation = estimation
        self._derive()

    def _derive(self) -> None:
        """Put the estimates on the reported scale."""
        layout, fit = self._layout, self._fit
        with np.errstate(all="ignore"):
            params, cov = combined(layout.unscale, fit.params, self._estimation.covariance.matrix)
        unknown = np.where(fit.kept, 1.0, np.nan)
        cov = (cov / 2 + cov.T / 2) * unknown * unknown[:, None]
        self._set_estimates(layout.names, params * unknown, cov)

    @property
    def _layout(self) -> Layout:
        return self._estimation.layout

    @property
    def _fit(self) -> Fit:
        return self._estimation.fit

    @property
    def _ratio(self) -> str | None:
        """The name of exp(coefficient), if that is a ratio."""
        return "hazard_ratio"

    @property
    def _with_ratios(self) -> Array:
        """The effects that are ratios of that kind."""
        return self._layout.effects

    def _refit(self, design: Design, cov_type: str | None = None) -> Self:
        """The same estimation on other rows. A bootstrap is not nested in another."""
        found = self._estimation
        cov_type = cov_type or ("robust" if self._survey else self.cov_type)
        if cov_type == "bootstrap":
            cov_type = "robust" if self._sandwich_applies else "nonrobust"
        options = FitOptions(cov_type, self._layout.unscale @ self._fit.params)
        again = estimate(found.method, found.layout, design, options, self._own_variance(design))
        return type(self)(self.model._on(design), again)

    def _own_variance(self, design: Design) -> Variance | None:
        return ModelBased()

    @property
    def _has_influence(self) -> bool:
        """Whether the rows' influences account for all of the error, as they do in a sandwich."""
        if self._held is None or self._design.penalized or self._design.inputs.frailties:
            return False
        return self.converged and (self.cov_type in ("nonrobust", "robust") or bool(self._survey))

    def _influences(self) -> tuple[Array, Units]:
        return self._evaluation.influence(), self._design.units()

    @property
    def _sandwich_applies(self) -> bool:
        """Whether a sandwich stands in for a resampled covariance."""
        return bool(self._description.n_clusters or self._description.weighted)

    @property
    def converged(self) -> bool:
        """Whether the score is 0, to rounding, in the metric of a sound information matrix."""
        return self._fit.converged

    @property
    def iterations(self) -> int:
        """The steps that the solver took."""
        return self._fit.iterations

    @property
    def cov_type(self) -> str:
        """How the covariance was found."""
        return self._estimation.covariance.name

    @property
    def df_model(self) -> int:
        """The number of estimated parameters, or with penalties their effective number."""
        return self._fit.size

    @property
    def df_resid(self) -> float:  # type: ignore[override]
        """Infinite; a survey's; or with ``cov_type="jackknife"`` the clusters less 1."""
        return self._estimation.covariance.df

    @property
    def llf(self) -> float:
        """The maximised log-likelihood, partial for the Cox family."""
        return self._fit.llf

    @property
    def _deviance(self) -> float:
        return np.nan if self._survey else -2 * self.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. A survey's weighted likelihood has neither this nor `bic`."""
        return self._deviance + 2 * self.df_model

    @property
    def bic(self) -> float:
        """Schwarz's criterion. The sample size is that of events, or if parametric of rows."""
        return float(self._deviance + np.log(self.n_events) * self.df_model)

    @property
    def _results(self) -> Any:
        """statsmodels' MICE reads plain arrays here."""
        return SimpleNamespace(params=self._params, cov_params=self._cov.copy)

    def _tested(self) -> Array:
        """Flag the estimated effects, of which there must be some."""
        flags = self._fit.kept & self._layout.effects
        if not flags.any():
            raise DataError("The model has no coefficient to test.")
        return flags

    def _overall(self) -> Array:
        return self._estimable_part(
            np.eye(len(self._names))[self._tested() | self._aliased_effects]
        )

    @property
    def _aliased_effects(self) -> Array:
        return ~self._fit.kept & self._layout.effects

    def _term(self, name: str) -> Term:
        arguments.one_of("The term", name, self._layout.terms)
        return self._layout.terms[name]

    def _standardized(self, rows: Array) -> Array:
        """Contrasts on the solver's scale.

        A covariate that merely repeats another, perhaps in other units, leaves its whole effect to
        that one. So a contrast of the one that is kept stands for both.
        """
        layout, aliasing, rows = self._layout, self._fit.aliasing, rows @ self._layout.unscale
        plain = np.concatenate([block.stands_alone for block in layout.blocks])
        for j, null, levels in zip(
            np.flatnonzero(~aliasing.kept), aliasing.null.T, aliasing.levels.T, strict=False
        ):
            involved = (null != 0) & layout.effects
            # An endpoint's columns are 0 in the strata of the others.
            levels = levels[levels != 0] if len(layout.blocks) > 1 else levels
            if involved.sum() == 2 and plain[involved].all() and np.allclose(levels, levels[:1]):
                alone = (rows[:, j] == 0) & (rows[:, ~layout.effects] == 0).all(axis=1)
                rows[alone, j] = -rows[alone] @ null / null[j]
        return rows

    def _estimable_part(self, rows: Array) -> Array:
        """Contrasts that span what the data can test of these."""
        if not len(self._fit.aliasing.slack):
            return rows[~rows[:, ~self._fit.kept].any(axis=1)]
        part = self._fit.aliasing.estimable_part(self._standardized(rows))
        return np.linalg.solve(self._layout.unscale.T, part.T).T

    def _combine(self, rows: Array, cov_p: Any = None) -> tuple[Array, Array]:
        kept = self._fit.kept
        cov = self._cov if cov_p is None else np.asarray(cov_p)
        effect, cov = combined(rows[:, kept], self._params[kept], cov[np.ix_(kept, kept)])
        if kept.all():
            return effect, cov
        known = self._fit.aliasing.identifies(self._standardized(rows))
        # A fit that was saved without its null space knows only which parameters it left out.
        known &= bool(len(self._fit.aliasing.slack)) | ~rows[:, ~kept].any(axis=1)
        if not known.all():
            warn(
                "Some contrasts are not estimable, and are missing: they involve "
                f"{self._layout.described(~kept)}, which the data do not identify.",
                InferenceWarning,
            )
        unknown = np.where(known, 1.0, np.nan)
        return effect * unknown, cov * unknown * unknown[:, None]

    def _require_testable(self, effect: Array, cov: Array) -> None:
        """A test that cannot be made is missing, and has been warned of."""

    def _joint_test(self, method: str, rows: Array) -> TestResult:
        """The Wald test of the estimable part of some contrasts."""
        effect, cov = self._combine(self._estimable_part(rows))
        test = TestResult(
            method, *chi_square(effect, cov), self.nobs, effect, cov, None, pd.DataFrame()
        )
        return self._referred(test)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A Wald test of each term's coefficients together, as far as they are estimable.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one coefficient.
        extra_constraints : list of (name, hypothesis), optional
        combine_terms : list of str, optional
            For each of these, also test every term whose name contains it.
        scalar : bool
            Accepted as in statsmodels. The table always holds scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has `statistic`, `pvalue` and `df_constraint` for each term.

        Examples
        --------
        >>> veteran = sf.datasets.load("veteran")
        >>> cox = sf.coxph("Surv(time, status) ~ celltype + karno", veteran).fit()
        >>> cox.wald_test_terms().table["df_constraint"].to_dict()
        {'celltype': 3, 'karno': 1}
        """
        terms, unit = self._layout.terms.values(), np.eye(len(self._names))
        columns = {t.name: t.columns for t in terms if len(t.columns) > 1 or not skip_single}
        for part in combine_terms or ():
            columns[part] = tuple(c for term in terms if part in term.name for c in term.columns)
            if not columns[part]:
                raise ArgumentError(f"No term contains {part!r}.")
        rows = {}
        for name, places in columns.items():
            test = self._joint_test(name, unit[[*places]])
            rows[name] = test.statistic if test.df else np.nan, test.pvalue, test.df
        for name, hypothesis in extra_constraints or ():
            extra = self.wald_test(hypothesis)
            rows[name] = extra.statistic, float(extra.pvalue), extra.df
        table = pd.DataFrame(rows.values(), list(rows), ["statistic", "pvalue", "df_constraint"])
        return WaldTestResults(None, "chi2", None, table=table)

    def nonlinearity_test(self, name: str) -> TestResult:
        """A Wald test of what a spline or a polynomial adds to a straight line.

        The line is in the term's first argument: ``ns(log(x), 3)`` is tested against ``log(x)``.
        The term's interactions take no part.

        Parameters
        ----------
        name : str
            A term such as ``"ns(age, df=3)"``, or its column. A column's smooth terms, in every
            part of the model, are tested together.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> lung = sf.datasets.load("lung")
        >>> cox = sf.coxph("Surv(time, status == 2) ~ ns(age, df=3) + sex", lung).fit()
        >>> cox.nonlinearity_test("age").df
        2
        """
        rows = nonlinearity.contrasts(self._layout, name)
        return self._joint_test(f"Wald test of nonlinearity in {name}", rows)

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

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has the differences, their limits and the p-values.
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
        """`coef`, `se`, `z`, `pvalue`, `lower` and `upper`, then the ratio and its limits.

        Parameters
        ----------
        alpha : float
            The limits have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter.
        """
        lower, upper = self.conf_int(alpha).to_numpy().T
        columns = {"coef": self.params, "se": self.bse, "z": self.tvalues, "pvalue": self.pvalues}
        names, values = (
            [*columns, "lower", "upper"],
            [*(c.to_numpy() for c in columns.values()), lower, upper],
        )
        if self._ratio:
            with np.errstate(over="ignore"):
                ratios = np.exp([self._params, lower, upper])
            ratios[:, ~self._with_ratios] = np.nan
            names += [self._ratio, "ratio_lower", "ratio_upper"]
            values += list(ratios)
        return pd.DataFrame(np.array(values).T, columns["coef"].index, index_of(names))

    def ratios(self) -> Estimates:
        """The effects as hazard, odds or time ratios, with tests and limits on the log scale.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> cox = sf.coxph("Surv(time, status == 2) ~ age + sex", sf.datasets.load("lung")).fit()
        >>> cox.ratios().conf_int().round(3).loc["sex"].tolist()
        [0.431, 0.831]
        """
        self._tested()
        if not self._ratio:
            raise DataError("The effects of this model are not ratios. Use params.")
        return Ratios(self, self._ratio.replace("_", " ").capitalize() + "s")

    def for_maketables(self) -> MakeTablesColumn:
        """This fit as a column of ``maketables.ETable``, with its events and its ratios.

        Beside maketables' usual tokens, ``coef_fmt`` may use ``hr``, ``hr_ci95l`` and ``hr_ci95u``
        for the ratio, whatever its kind.

        Returns
        -------
        object
            An item for the list of models that ``ETable`` takes.
        """
        return MakeTablesColumn(self)

    def _global_tests(self) -> dict[str, TestResult]:
        flags = self._tested()
        effect, cov = self._params[flags], self._cov[np.ix_(flags, flags)]
        labels = np.array(self._names)[flags]
        test = TestResult(
            "Wald test", *chi_square(effect, cov), self.nobs, effect, cov, labels, pd.DataFrame()
        )
        return self._ratio_test() | {"Wald": self._referred(test)}

    def _ratio_test(self) -> dict[str, TestResult]:
        """Against no covariates, where the model has such a test and the rows are independent."""
        if self._description.n_clusters or self._description.weighted:
            return {}
        try:
            return {"Likelihood ratio": self.lr_test()} if hasattr(self, "lr_test") else {}
        except DataError:
            return {}

    @cached_property
    def _tests(self) -> dict[str, TestResult]:
        return self._global_tests() if (self._fit.kept & self._layout.effects).any() else {}

    def _own_facts(self) -> dict[str, Any]:
        return {}

    def _own_frames(self, alpha: float) -> list[pd.DataFrame]:
        return []

    def _own_notes(self) -> list[str]:
        return []

    def summary(
        self,
        alpha: float = 0.05,
        *,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        digits: int | None = None,
    ) -> Any:
        """The coefficients, their ratios with limits, and the tests of the whole model.

        Parameters
        ----------
        alpha : float
        yname : str, optional
            A name for the outcome.
        xname : list of str, optional
            Other names for the rows, in the order of `params`.
        title : str, optional
        digits : int, optional
            Decimals. By default 4, or more in a column of small numbers.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        facts, strata = self._facts(), self._layout.encoding.strata
        if strata.names:
            facts["Strata"] = f"{len(strata)} ({', '.join(strata.names)})"
        facts |= references(self) | self._own_facts()
        if np.isfinite(self.aic):
            facts |= {"Log-likelihood": self.llf, "AIC": self.aic}
        student = np.isfinite(self.df_resid)
        facts["Covariance"] = self.cov_type + f", t and F on {self.df_resid:g} df" * bool(student)
        facts["Converged"] = f"{'yes' if self.converged else 'NO'}, {self.iterations} iterations"
        frame, level = self.summary_frame(alpha), f"{100 * (1 - alpha):g}%"
        if self._ratio:
            frame = frame.drop(columns=["lower", "upper"])
        names = [
            "coef",
            "se",
            "t" if student else "z",
            "pvalue",
            *[(self._ratio or "").replace("_", " ")] * bool(self._ratio),
        ]
        frame.columns = [*names, f"lower {level}", f"upper {level}"]
        notes = [
            *self._description.notes,
            *self._fit.aliasing_note(self._layout),
            *self._fit.convergence_notes(self._layout),
            *self._estimation.covariance.cautions,
            *self._own_notes(),
            *varying.notes(self._layout),
        ]
        tables = [frame, *self._own_frames(alpha), tests_frame(self._tests)]
        made = make_summary(self._title, facts, tables, notes, digits=digits)
        return made._relabelled(yname, xname, title)

    def plot_forest(
        self,
        *,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        labels: Any = None,
        terms: Any = None,
        subgroups: pd.DataFrame | None = None,
        counts: bool = True,
        pvalues: bool = False,
        width: float | None = None,
    ) -> "Axes":
        """Draw each effect with its limits, as a ratio where the model has one.

        Beside other terms a spline has only a row, since its coefficients are no effects.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        alpha : float
            The limits have level 1 - alpha.
        labels : dict, optional
            Such as ``{"age": "Age", "sex": ("Sex", {1: "Men", 2: "Women"})}``.
        terms : list of str, optional
            The terms or columns to show, in order.
        subgroups : pandas.DataFrame, optional
            Draw this frame from ``subgroups()`` instead, with its tests of interaction.
        counts, pvalues : bool
            Show each row's events and subjects, and its p-value.
        width : float, optional
            Of a new figure, in inches.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from survform.inference.forest import draw

        return draw(self, alpha, labels, terms, subgroups, counts, pvalues, ax=ax, width=width)
