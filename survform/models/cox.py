"""Cox's proportional hazards model."""

from functools import cached_property
from typing import Any, NamedTuple, Self, Unpack

import numpy as np
import pandas as pd

from survform import arguments
from survform._typing import Array, Rng
from survform.errors import ArgumentError
from survform.formula.build import Needs
from survform.formula.design import Design
from survform.inference.cox_curves import CoxCurves
from survform.inference.cox_diagnostics import CoxDiagnostics
from survform.inference.hypothesis import TestResult
from survform.inference.likelihood_ratio import LikelihoodRatio
from survform.inference.relative_risk import RelativeRiskModel
from survform.models._options import Shared, builder, documented
from survform.numerics.concordance import concordance
from survform.numerics.cox_exact import ExactLikelihood
from survform.numerics.linalg import chi_square
from survform.numerics.newton import maximize
from survform.numerics.ranks import rank_times
from survform.numerics.risk_sets import RiskSets

_NEEDS = Needs("coxph", ("strata", "cluster", "offset"), matrix=True)


class Concordance(NamedTuple):
    """Harrell's C with its standard error, and the weighted counts of comparable pairs."""

    estimate: float
    se: float
    concordant: float
    discordant: float
    tied: float


class CoxPH(RelativeRiskModel):
    """Cox's model. Make one with :func:`survform.coxph`.

    Examples
    --------
    >>> data = {"t": [1, 2, 3, 4], "g": [1, 2, 2, 1]}
    >>> sf.CoxPH.from_formula("Surv(t) ~ g", data).fit().nobs
    4
    """

    def __init__(self, design: Design, ties: str = "efron") -> None:
        super().__init__(design)
        arguments.one_of("ties", ties, ("efron", "breslow", "exact"))
        if ties == "exact" and design.weights is not None:
            raise ArgumentError("ties='exact' cannot use sampling weights. Use ties='efron'.")
        self.ties = ties

    @classmethod
    @documented
    def from_formula(
        cls, formula: str, data: Any, *, ties: str = "efron", **options: Unpack[Shared]
    ) -> Self:
        """Cox's proportional hazards model. A positive coefficient means a higher hazard.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(time, event) ~ age + C(arm) + strata(centre)"``. It may have
            ``Surv(start, stop, event)``, ``cluster(id)`` and ``offset(x)``.
        {data}
        ties : {"efron", "breslow", "exact"}
            ``"exact"`` is the discrete partial likelihood, as in conditional logistic regression.
        {options}

        Examples
        --------
        >>> lung = sf.datasets.load("lung")
        >>> sf.coxph("Surv(time, status == 2) ~ age + sex", lung).fit().params.round(4).to_dict()
        {'age': 0.017, 'sex': -0.5132}
        """
        return cls(builder(formula, data, _NEEDS, options).build(), ties)

    def _likelihood(self, design: Design, z: Array, sets: tuple[RiskSets, Array]) -> Any:
        if self.ties != "exact":
            return self._approximate(design, z, sets)
        return ExactLikelihood(sets[0], z, sets[1], self._offset(design), design.freq)

    def fit(
        self,
        cov_type: str | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        *,
        n_resamples: int | None = None,
        rng: Rng = None,
        n_jobs: int | None = None,
    ) -> "CoxPHResults":
        """Maximise the partial likelihood.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust", "bootstrap"}, optional
            By default robust with clusters or sampling weights, and otherwise nonrobust.
        start_params : array, optional
        maxiter : int, optional
            50 by default. 0 evaluates the model at `start_params`.
        n_resamples, rng, n_jobs : optional
            For the bootstrap, which takes 500 resamples by default.
        """
        if (
            self.ties == "exact"
            and (cov_type or ("robust" if self._rows.robust else "")) == "robust"
        ):
            raise ArgumentError(
                "ties='exact' has no robust variance. Use cov_type='bootstrap', or ties='efron'."
            )
        return CoxPHResults(
            self, *self._fit(cov_type, start_params, maxiter, n_resamples, rng, n_jobs)
        )


class CoxPHResults(CoxCurves, CoxDiagnostics, LikelihoodRatio):
    """A fitted Cox model.

    Attributes
    ----------
    params, bse, tvalues, pvalues : pandas.Series
        The log hazard ratios and their tests. An aliased coefficient is NaN.
    llf, llnull, aic, bic : float
    converged : bool
    nobs, n_events, n_dropped : int

    Examples
    --------
    >>> cox = sf.coxph("Surv(time, status == 2) ~ age + sex", sf.datasets.load("lung")).fit()
    >>> cox.summary_frame()["hazard_ratio"].round(3).to_dict()
    {'age': 1.017, 'sex': 0.599}
    """

    _title = "Cox proportional hazards model"
    _kept_without_data = (*CoxCurves._kept_without_data, "_score_test")

    @property
    def llnull(self) -> float:
        """The log partial likelihood with every coefficient 0."""
        return self._fitted.llnull

    @cached_property
    def _score_test(self) -> TestResult:
        score, cov = self._fitted.detail
        kept = self._fitted.kept
        robust = self.model._rows.robust or self.cov_type == "robust"
        robust = robust and self.cov_type != "nonrobust" and self.model.ties != "exact"
        if robust:
            residuals = self._point.data(np.zeros(len(kept))).score_residuals()
            cov = self._design.units().covariance(residuals[:, kept])
        units, labels = self.model._encoding.scale[kept], np.array(self._names, dtype=object)[kept]
        score, cov = score * units, cov * np.outer(units, units)
        statistic, df = chi_square(score, cov)
        name = "Robust score test" if robust else "Score test"
        return TestResult(name, statistic, df, self.nobs, score, cov, labels, pd.DataFrame())

    def score_test(self) -> TestResult:
        """The score test that every coefficient is 0. It is robust when the covariance is."""
        self._overall()
        return self._score_test

    def _null_model(self) -> tuple[float, int]:
        return self.llnull, self.df_model

    def _same_family(self, larger: Any) -> bool:
        return self.model.ties == larger.model.ties

    def lr_test_terms(self, *, sequential: bool = False) -> TestResult:
        """A likelihood-ratio test of each term, in the ``table`` of the overall test.

        Each term is dropped from the full model, as by R's ``drop1``. With `sequential`, each is
        added to those before it, as by R's ``anova``.
        """
        overall, fit, model, design = self.lr_test(), self._fitted, self.model, self._design
        z, sets = model._covariates(design), model._risk_sets(design)
        rows, used, llf = {}, fit.kept.copy(), self.llf
        for term in map(self._term, reversed(model._encoding.encoder.written)):
            reduced = used.copy()
            reduced[[*term.columns]] = False
            likelihood = model._likelihood(design, z[:, reduced], sets)
            solution = maximize(likelihood, np.zeros(reduced.sum()), model._maxiter)
            test = self._lr(
                solution.point.value + self.llf - llf, int((used & ~reduced).sum()), pd.DataFrame()
            )
            rows[term.name] = test.statistic, test.df, test.pvalue
            if sequential:
                used, llf = reduced, solution.point.value
        overall.table = pd.DataFrame(rows.values(), list(rows), ["statistic", "df", "pvalue"])[::-1]
        return overall

    def concordance(self) -> Concordance:
        """Harrell's C between the linear predictor and the times, within strata.

        Its error is the infinitesimal jackknife, by cluster when there are clusters.

        Examples
        --------
        >>> cox = sf.coxph("Surv(time, status == 2) ~ age + sex", sf.datasets.load("lung")).fit()
        >>> c = cox.concordance()
        >>> round(c.estimate, 3), round(c.se, 3)
        (0.603, 0.025)
        """
        design, data = self._design, self._point.data
        eta = data.predictor(self._fitted.params)
        # The shift makes the tolerance absolute: equal covariates tie, whatever the rounding.
        rank = rank_times(eta - eta.min() + max(np.ptp(eta), 1e-300), 1e-14).by_row
        weight = np.ones(len(eta)) if design.weight is None else design.weight
        found = concordance(design.risk_index(design.strata), data.event, rank, weight)
        se = np.linalg.norm(design.units().totals(found.influence))
        counts = map(float, (found.concordant, found.discordant, found.tied))
        return Concordance(float(found.estimate), float(se), *counts)

    def _global_tests(self) -> dict[str, TestResult]:
        tests = {"Likelihood ratio": self._lr(self.llnull, self.df_model, pd.DataFrame())}
        score = self._score_test
        return tests | super()._global_tests() | {score.method.removesuffix(" test"): score}

    def _own_facts(self) -> dict[str, Any]:
        return {"Ties": self.model.ties}

    def _own_notes(self) -> list[str]:
        description = self.model._description
        dependent = description.n_clusters or description.weighted
        return (
            ["The likelihood-ratio test ignores clusters and sampling weights."]
            if dependent
            else []
        )
