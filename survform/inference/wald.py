"""Labelled estimates with a covariance, on statsmodels' ``LikelihoodModelResults``."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, t_test_multi

from survform import arguments, limits
from survform._typing import Array
from survform.errors import ArgumentError, DataError, InferenceWarning, silenced, warn
from survform.formula.labels import index_of
from survform.inference.hypothesis import TestResult
from survform.numerics.arrays import ratio, root
from survform.numerics.confidence import critical_value
from survform.numerics.linalg import chi_square


def adjusted_pvalues(pvalues: Array, method: str) -> Array:
    """statsmodels' multiplicity corrections, over the tests that could be made."""
    from statsmodels.stats.multitest import multipletests

    known, adjusted = ~np.isnan(pvalues), np.full(len(pvalues), np.nan)
    if method == "holm":
        # The default, written out because statsmodels' own runs the garbage collector each time.
        order = np.argsort(pvalues)[: known.sum()]
        scaled = pvalues[order] * np.arange(len(order), 0, -1)
        adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
        return adjusted
    try:
        with np.errstate(all="ignore"):
            adjusted[known] = multipletests(
                pvalues[known] if known.any() else [1.0], method=method
            )[1]
    except (ValueError, AttributeError):
        raise ArgumentError(
            f"{method!r} is not a correction that statsmodels knows, such as 'holm', "
            "'bonferroni', 'sidak', 'hs' or 'fdr_bh'."
        ) from None
    return adjusted


def pairs_of(size: int) -> list[tuple[int, int]]:
    limits.check(size * (size - 1) // 2, limits.PAIRS, "pairs", "Compare fewer levels.")
    return list(combinations(range(size), 2))


def combined(rows: Array, params: Array, cov: Array) -> tuple[Array, Array]:
    """Linear combinations and their covariance. A NaN spoils only the rows that use it."""
    effect = rows @ np.nan_to_num(params)
    effect[(rows != 0) @ np.isnan(params)] = np.nan
    spread = rows @ np.nan_to_num(cov) @ rows.T
    unknown = (rows != 0) @ np.isnan(cov.diagonal())
    spread[unknown] = spread[:, unknown] = np.nan
    return effect, spread


class WaldResults(LikelihoodModelResults):
    """Wald inference that does not depend on statsmodels' choice of formula engine.

    A parameter that could not be estimated is NaN, and spoils only the tests that involve it.
    """

    scale = 1.0
    df_resid = np.inf
    _use_t = False
    _survey: Any = None  # A survey's `SurveyFacts`.

    def _critical(self, alpha: float) -> float:
        """The two-sided critical value."""
        return critical_value(arguments.probability("alpha", alpha), self.df_resid)

    def _referred(self, test: TestResult) -> TestResult:
        """The test, on the degrees of freedom of this covariance."""
        return test._on_design(self._survey) if self._survey else test._referred_to_f(self.df_resid)

    def _set_estimates(self, names: Any, params: Array, cov: Array) -> None:
        self._names, self._params, self._cov = list(names), params, cov

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, index_of(self._names), copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._labelled(self._params)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._labelled(root(self._cov.diagonal()))

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics."""
        return self._labelled(ratio(self._params, root(self._cov.diagonal()), np.nan))

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
        z, df = -np.abs(self.tvalues.to_numpy()), self.df_resid
        return self._labelled(2 * (special.stdtr(df, z) if df < np.inf else special.ndtr(z)))

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as ``cov_params()``."""
        return pd.DataFrame(self._cov, index_of(self._names), index_of(self._names), copy=True)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the estimates, with statsmodels' arguments.

        Parameters
        ----------
        r_matrix, other : array, optional
            Give ``r_matrix @ cov @ other.T``. `other` is `r_matrix` by default.
        column : int or sequence of ints, optional
            Keep the estimates at these positions.
        scale : float, optional
            A factor for the covariance.
        cov_p : array, optional
            Another covariance of the estimates.

        Returns
        -------
        pandas.DataFrame or numpy.ndarray
            The labelled frame, unless another argument than `scale` is given.
        """
        if r_matrix is None and column is None and cov_p is None and other is None:
            return self.normalized_cov_params * (1.0 if scale is None else scale)
        cov = self._cov * (1.0 if scale is None else scale) if cov_p is None else np.asarray(cov_p)
        return super().cov_params(r_matrix, column, cov_p=cov, other=other)

    def _limits(self, alpha: float) -> tuple[Array, Array]:
        margin = self._critical(alpha) * root(self._cov.diagonal())
        return self._params - margin, self._params + margin

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper limits, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            The limits have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            A row for each estimate.
        """
        both = self._limits(arguments.probability("alpha", alpha))
        return pd.DataFrame(np.column_stack(both), index_of(self._names))

    def summary2(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float | None = None,
        float_format: str = "%.4f",
    ) -> Any:
        """The summary in statsmodels' second form, whose ``tables`` are data frames.

        Parameters
        ----------
        yname : str, optional
            A name for the outcome.
        xname : list of str, optional
            Other names for the rows, in the order of `params`.
        title : str, optional
        alpha : float, optional
            By default, that of :meth:`summary`.
        float_format : str

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            ``tables[1]`` has the estimates, errors, tests and limits, unrounded.

        Examples
        --------
        >>> cox = sf.coxph("Surv(time, status == 2) ~ sex", sf.datasets.load("lung")).fit()
        >>> cox.summary2().tables[1].round(3)
             Coef.  Std.Err.      z  P>|z|  [0.025  0.975]
        sex -0.531     0.167 -3.176  0.001  -0.859  -0.203
        """
        from survform.inference.summary2 import of_frames

        alpha = arguments.probability(
            "alpha", getattr(self, "alpha", 0.05) if alpha is None else alpha
        )
        usual = self.summary(alpha, yname=yname, xname=xname, title=title)
        return of_frames(self, usual, alpha, float_format)

    def _contrasts(self, r_matrix: Any, cov_p: Any) -> tuple[Array, Array, Array]:
        """The estimated contrasts, their covariance, and their values under the hypothesis."""
        try:
            if isinstance(r_matrix, pd.DataFrame | pd.Series):
                frame = r_matrix.to_frame().T if r_matrix.ndim == 1 else r_matrix
                by_name = set(frame.columns) <= set(self._names)
                r_matrix = frame.reindex(columns=self._names, fill_value=0) if by_name else frame
            constraint = patsy.DesignInfo(self._names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError, TypeError, AssertionError, IndexError) as error:
            reason = str(error).partition("\n")[0]
            raise ArgumentError(
                f"The hypothesis cannot be read ({reason}). The names are "
                f"{arguments.listing(self._names, 20)}."
            ) from None
        return self._constrained(constraint.coefs, constraint.constants.ravel(), cov_p)

    def _constrained(self, rows: Array, null: Array, cov_p: Any) -> tuple[Array, Array, Array]:
        return *self._combine(rows, cov_p), null

    def _combine(self, rows: Array, cov_p: Any = None) -> tuple[Array, Array]:
        return combined(rows, self._params, self._cov if cov_p is None else np.asarray(cov_p))

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """A z test of each linear hypothesis.

        Parameters
        ----------
        r_matrix : str, array or (R, q)
            Such as ``"age = 0"`` or ``"C(g)[T.b] - C(g)[T.c] = 0"``.
        cov_p : array, optional
            Another covariance of the estimates.
        use_t
            No choice: the law is the normal, or Student's in a survey or a jackknife.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With the `effect`, `sd`, `tvalue` and `pvalue` of each hypothesis.

        Examples
        --------
        >>> cox = sf.coxph("Surv(time, status == 2) ~ age + sex", sf.datasets.load("lung")).fit()
        >>> round(float(cox.t_test("sex = 0").pvalue), 4)
        0.0022
        """
        if use_t and np.isinf(self.df_resid):
            raise ArgumentError("use_t=True has no meaning here: these tests are asymptotic.")
        effect, cov, null = self._contrasts(r_matrix, cov_p)
        sd = root(cov.diagonal())
        z = ratio(effect - null, sd, np.nan)
        if np.isfinite(self.df_resid):
            return ContrastResults(effect=effect, t=z, sd=sd, df_denom=self.df_resid)
        return ContrastResults(effect=effect, statistic=z, sd=sd, distribution="norm")

    def wald_test(
        self,
        r_matrix: Any = None,
        cov_p: Any = None,
        *,
        use_f: bool | None = None,
        scalar: bool = True,
    ) -> "WaldTest":
        """A chi-square test of several linear hypotheses together.

        Parameters
        ----------
        r_matrix : str, array or (R, q), optional
            Such as ``"age = sex = 0"``. By default, that every effect is 0.
        cov_p : array, optional
            Another covariance of the estimates.
        use_f
            The law is the chi-square, or with ``cov_type="jackknife"`` that of F for the statistic
            over its `df`. A survey has the adjusted Wald test. This cannot change it.
        scalar : bool
            As in statsmodels, False gives the statistic as a 1-by-1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> cox = sf.coxph("Surv(time, status == 2) ~ age + sex", sf.datasets.load("lung")).fit()
        >>> round(cox.wald_test("age = sex = 0").statistic, 2)
        13.47
        """
        if use_f and np.isinf(self.df_resid):
            raise ArgumentError("An F test has no meaning here: use wald_test().")
        effect, cov, null = self._contrasts(
            self._overall() if r_matrix is None else r_matrix, cov_p
        )
        self._require_testable(effect, cov)
        statistic, rank = chi_square(effect - null, cov)
        if rank < len(effect):
            message = f"Only {rank} of the {len(effect)} constraints can be tested independently."
            warn(message, InferenceWarning)
        nobs, table = getattr(self, "nobs", 0), pd.DataFrame()
        test = TestResult("Wald test", statistic, rank, nobs, effect - null, cov, None, table)
        return WaldTest(self._referred(test), scalar)

    def _require_testable(self, effect: Array, cov: Array) -> None:
        if np.isnan(effect).any() or np.isnan(cov).any():
            raise DataError("The hypothesis involves an estimate that is missing or has no error.")

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """The F test, which only a survey or a jackknife has. Otherwise use :meth:`wald_test`.

        Parameters
        ----------
        r_matrix, cov_p
            As in :meth:`wald_test`.
        invcov
            Accepted as in statsmodels, and not used.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        wald = self.wald_test(r_matrix, cov_p, use_f=True)
        left = self.df_resid - (wald.df - 1 if self._survey else 0)
        value = wald.statistic / wald.df * left / self.df_resid
        test = ContrastResults(F=value, df_num=wald.df, df_denom=left)
        test.pvalue = wald.pvalue
        return test

    def _overall(self) -> Array:
        return np.eye(len(self._names))[~np.isnan(self._params)]

    def _pairwise(
        self, contrasts: Array, labels: list[str], method: Any, alpha: float, term: Any, coding: Any
    ) -> MultiCompResult:
        alpha = arguments.probability("alpha", alpha)
        with silenced():
            frame = t_test_multi(self, contrasts, method=[], contrast_names=labels)
        tests = self.t_test(contrasts)
        frame.iloc[:, -2:] = tests.conf_int(alpha)
        for one in method if isinstance(method, list) else [method]:
            frame[f"pvalue-{one}"] = adjusted_pvalues(np.atleast_1d(tests.pvalue), one)
            frame[f"reject-{one}"] = frame[f"pvalue-{one}"] <= alpha
        return Pairwise(frame, contrasts, term, labels, coding)


class _SummaryText(str):
    """A summary that is also its own text: statsmodels gives a string for a Wald test's."""

    _summary: Any

    @classmethod
    def of(cls, summary: Any) -> "_SummaryText":
        text = cls(summary.as_text())
        text._summary = summary
        return text

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_summary":
            raise AttributeError(name)
        return getattr(self._summary, name)

    def __repr__(self) -> str:
        return str(self)


class WaldTest(ContrastResults):
    """statsmodels' result, which also has `df` and prints as the other tests do."""

    def __init__(self, test: TestResult, scalar: bool) -> None:
        value: Any = test.statistic if scalar else np.array([[test.statistic]])
        super().__init__(statistic=value, df_denom=test.df, distribution="chi2")
        self.df, self.method, self._test = test.df, test.method, test
        self.pvalue = np.float64(test.pvalue)

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        return _SummaryText.of(self._test.summary(digits=kwargs.get("digits")))

    def __repr__(self) -> str:
        return repr(self._test)

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return self._test._repr_html_()


class Pairwise(MultiCompResult):
    """statsmodels' result, which prints its table."""

    def __repr__(self) -> str:
        return self.result_frame.to_string()

    def _repr_html_(self) -> str:
        return self.result_frame.to_html()
