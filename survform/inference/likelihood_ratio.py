"""Likelihood-ratio tests of nested regressions."""

from typing import Any, Self

import numpy as np
import pandas as pd

from survform._typing import Array
from survform.errors import ArgumentError, DataError, InferenceWarning, warn
from survform.formula.design import Design
from survform.inference.hypothesis import TestResult
from survform.inference.regression import RegressionResults


class LikelihoodRatio(RegressionResults):
    """Base class of the fits that have a likelihood-ratio test."""

    def _null_model(self) -> tuple[float, int]:
        """The log-likelihood with no covariates, and the number of coefficients that this drops."""
        raise NotImplementedError

    def _same_family(self, larger: Any) -> bool:
        """Whether the options of `larger` let it contain this fit."""
        raise NotImplementedError

    def _lr(self, llf: float, df: int, table: pd.DataFrame) -> TestResult:
        empty, statistic = np.empty(0), max(2 * (self.llf - llf), 0.0)
        return TestResult(
            "Likelihood-ratio test", statistic, df, self.nobs, empty, np.empty((0, 0)), [], table
        )

    def lr_test(self, other: Self | None = None) -> TestResult:
        """The likelihood-ratio test against a nested fit, or by default against no covariates.

        Examples
        --------
        >>> lung = sf.datasets.load("lung")
        >>> small = sf.coxph("Surv(time, status == 2) ~ sex", lung).fit()
        >>> large = sf.coxph("Surv(time, status == 2) ~ sex + age", lung).fit()
        >>> large.lr_test(small)
        <Likelihood-ratio test: chi2=3.49, df=1, p=0.06176>
        """
        description = self.model._description
        if description.n_clusters or description.weighted:
            message = "A likelihood-ratio test ignores clusters and sampling weights."
            warn(f"{message} Use a Wald test.", InferenceWarning)
        if other is None:
            self._overall()
            return self._lr(*self._null_model(), pd.DataFrame())
        if type(other) is not type(self):
            raise ArgumentError("lr_test compares two fitted models of the same kind.")
        small, large = sorted((self, other), key=lambda fit: fit.df_model)
        few, many = small._design, large._design
        if len(few) != len(many):
            raise DataError(
                f"The fits differ in their rows ({small.nobs} and {large.nobs}). If one dropped "
                "rows with missing values, fit both to the same subset."
            )
        theirs = _data(many)
        same = {
            name: all(map(np.array_equal, parts, theirs[name]))
            for name, parts in _data(few).items()
        } | {"ties or distribution": small._same_family(large)}
        if different := [name for name in same if not same[name]]:
            raise DataError(f"The fits differ in their {different[0]}, so they cannot be compared.")
        if small.df_model == large.df_model or not _is_within(few, many):
            raise DataError("The models are not nested. Compare them by their aic.")
        rows = [(fit.llf, fit.df_model, fit.aic) for fit in (small, large)]
        table = pd.DataFrame(rows, [small.model.formula, large.model.formula], ["llf", "df", "aic"])
        return large._lr(small.llf, large.df_model - small.df_model, table)


def _data(design: Design) -> dict[str, list[Any]]:
    response = design.response
    return {
        "rows or outcome": [response.time, response.left, response.start, response.status],
        "weights": [design.weight],
        "strata": [pd.factorize(design.strata.codes)[0]],
    }


def _columns(design: Design) -> Array:
    assert design.matrix is not None
    constant = np.ones((len(design), int(design.matrix.encoder.intercept)))
    return np.column_stack((constant, design.matrix.z))


def _is_within(few: Design, many: Design) -> bool:
    """Whether every linear predictor of one design is also one of the other."""
    shift = np.zeros(len(few)) + sum(
        sign * design.offset for sign, design in ((1, few), (-1, many)) if design.offset is not None
    )
    inner, outer = np.column_stack((_columns(few), shift)), _columns(many)
    left = inner - outer @ np.linalg.lstsq(outer, inner)[0]
    return np.abs(left).max() <= 1e-6 * max(np.abs(inner).max(), 1)
