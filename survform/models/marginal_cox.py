"""Marginal Cox models for several endpoints (Wei, Lin and Weissfeld, 1989)."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd

from survform import arguments, limits
from survform._typing import Array, Rng
from survform.errors import ArgumentError, DataError
from survform.formula.build import Needs
from survform.formula.design import Design
from survform.formula.factors import Factor
from survform.formula.newdata import NewRows
from survform.inference.cox_diagnostics import CoxDiagnostics
from survform.inference.endpoint_scores import EndpointScores
from survform.inference.estimates import Estimates
from survform.inference.hypothesis import TestResult
from survform.inference.rank_tests import Weighting
from survform.inference.relative_risk import RelativeRiskModel
from survform.models._options import Shared, builder, documented
from survform.numerics.linalg import generalized_inverse

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEEDS = Needs("marginal_cox", ("strata", "cluster", "endpoint"), matrix=True, endpoints=True)


class MarginalCox(RelativeRiskModel):
    """A Cox model for each endpoint. Make one with :func:`survform.marginal_cox`.

    Examples
    --------
    >>> data = {"t": [1, 2, 3, 4], "g": [1, 2, 2, 1]}
    >>> sf.MarginalCox.from_formula("Surv(t) + Surv(2 * t) ~ g", data).fit().nobs
    4
    """

    _always_robust = True

    def __init__(self, design: Design, ties: str = "efron", common: bool = False) -> None:
        super().__init__(design)
        arguments.one_of("ties", ties, ("efron", "breslow"))
        self.ties, self.common, endpoint = ties, bool(common), design.endpoint
        self.endpoints = endpoint.index().tolist()
        _, self._endpoint_of, self._stratum_of = endpoint.cross(design.strata)
        if not common:
            k, p, name = len(endpoint), len(self.exog_names), endpoint.names[0]
            limits.check(
                k * p * len(design), limits.DESIGN_CELLS, "cells in the design", "Use common=True."
            )
            heads = [e if isinstance(e, str) else f"{name}[{e}]" for e in self.endpoints]
            terms = [
                replace(
                    term, name=f"{head}:{term.name}", columns=tuple(c + j * p for c in term.columns)
                )
                for j, head in enumerate(heads)
                for term in self._terms
            ]
            names = [f"{head}:{column}" for head in heads for column in self.exog_names]
            self._describe(names, terms, np.kron(np.eye(k), self._unscale))

    @classmethod
    @documented
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        ties: str = "efron",
        common: bool = False,
        **options: Unpack[Shared],
    ) -> Self:
        """A Cox model for each of several endpoints, with a joint robust covariance.

        Parameters
        ----------
        formula : str
            Wide or long, as for :func:`survform.multivariate`.
        {data}
        ties : {"efron", "breslow"}
        common : bool
            One set of coefficients for all endpoints. Otherwise they are ordered by endpoint and
            then term, with names such as ``"t1:age"`` or ``"etype[1]:age"``.
        {options}

        Examples
        --------
        >>> formula = "Surv(time, status) ~ nodes + endpoint(etype) + cluster(id)"
        >>> sf.marginal_cox(formula, sf.datasets.load("colon")).fit().params.index.tolist()
        ['etype[1]:nodes', 'etype[2]:nodes']
        """
        return cls(builder(formula, data, _NEEDS, options).build(), ties, common)

    def _strata(self, design: Design) -> Factor:
        return design.endpoint.cross(design.strata)[0]

    def _placed(self, z: Array, endpoint: Array) -> Array:
        """Each row's covariates in its endpoint's columns."""
        if self.common:
            return z
        out = np.zeros((len(z), len(self.endpoints), z.shape[1]))
        out[np.arange(len(z)), endpoint] = z
        return out.reshape(len(z), -1)

    def _covariates(self, design: Design) -> Array:
        return self._placed(super()._covariates(design), design.endpoint.codes)

    def fit(
        self,
        cov_type: str | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        *,
        n_resamples: int | None = None,
        rng: Rng = None,
        n_jobs: int | None = None,
    ) -> "MarginalCoxResults":
        """Fit. See :meth:`CoxPH.fit`; the covariance is ``"robust"`` or ``"bootstrap"``."""
        return MarginalCoxResults(
            self, *self._fit(cov_type, start_params, maxiter, n_resamples, rng, n_jobs)
        )


class MarginalCoxResults(CoxDiagnostics):
    """Fitted marginal Cox models.

    `nobs` counts subjects, and `llf` treats endpoints as independent.

    Examples
    --------
    >>> formula = "Surv(time, status) ~ nodes + endpoint(etype) + cluster(id)"
    >>> fit = sf.marginal_cox(formula, sf.datasets.load("colon")).fit()
    >>> fit.wald_test_endpoints().df, fit.common_effect().params.index.tolist()
    (2, ['nodes'])
    """

    _title = "Marginal Cox models"
    _robust_curves = True

    def _own_facts(self) -> dict[str, Any]:
        return {"Endpoints": ", ".join(map(str, self.model.endpoints)), "Ties": self.model.ties}

    def _global_tests(self) -> dict[str, TestResult]:
        score = self.score_test()
        return super()._global_tests() | {f"Score ({score._facts['Covariance']})": score}

    def score_test(self, *, cov: str = "auto") -> TestResult:
        """The score test that every coefficient is 0 (Pinçon, Theorem 5.2), with Breslow's ties.

        `cov` is ``"pooled"``, ``"robust"`` or ``"auto"``, as in
        :meth:`MultivariateSurvivalResults.logrank`.
        """
        arguments.one_of("cov", cov, ("auto", "pooled", "robust"))
        self._overall()
        model, scores, kept = self.model, EndpointScores(self._design, cov), self._fitted.kept
        k, z = len(model.endpoints), self._design.matrix.z  # type: ignore[union-attr]
        score, covariance = scores.moments(scores.endpoints(z, [Weighting.of()] * k))
        rows = np.linalg.inv(model._unscale)[kept]
        rows = np.tile(rows, k) if model.common else rows
        labels = np.array(self._names, dtype=object)[kept]
        result = TestResult._of_score(
            "Score test",
            self.nobs,
            rows @ score,
            rows @ covariance @ rows.T,
            labels,
            pd.DataFrame(),
        )
        result._facts["Covariance"] = scores.cov
        return result

    def _by_endpoint(self) -> Array:
        """(columns, endpoints): the places of the coefficients."""
        self._overall()
        if self.model.common:
            raise DataError(
                "This compares the endpoints' own coefficients. Refit with common=False."
            )
        return np.arange(len(self._names)).reshape(len(self.model.endpoints), -1).T

    def wald_test_endpoints(
        self, term_name: str | None = None, *, equal: bool = False
    ) -> TestResult:
        """Test that a term has no effect on any endpoint, or with `equal` the same effect on all.

        With no `term_name`, the test is of all terms together, and its ``table`` has each of them.
        """
        places, unit, kept = self._by_endpoint(), np.eye(len(self._names)), self._fitted.kept
        terms = {one.name: one for one in self.model._encoding.encoder.terms}
        if term_name is not None:
            arguments.one_of("term_name", term_name, terms)
            terms = {term_name: terms[term_name]}
        blocks = {}
        for name, one in terms.items():
            sets = [unit[row[kept[row]]] for row in places[[*one.columns]]]
            blocks[name] = np.vstack([np.diff(rows, axis=0) if equal else rows for rows in sets])
        title = f"Wald test of {'equal effects' if equal else 'no effect'} across endpoints"
        tests = [self._joint_test(title, rows, None) for rows in blocks.values()]
        result = self._joint_test(title, np.vstack([unit[:0], *blocks.values()]), None)
        rows = [(test.statistic, test.df, test.pvalue) for test in tests]
        result.table = pd.DataFrame(rows, list(blocks), ["statistic", "df", "pvalue"])
        return result

    def common_effect(self) -> Estimates:
        """Each column's coefficients averaged over endpoints, weighted for the least variance."""
        places, names = self._by_endpoint(), list(self.model._encoding.encoder.names)
        rows, notes = np.zeros((len(names), len(self._names))), []
        for j, row in enumerate(places):
            used = row[self._fitted.kept[row]]
            weights = generalized_inverse(self._cov[np.ix_(used, used)])[0].sum(axis=1)
            rows[j, used if len(used) else row] = weights / weights.sum() if len(used) else 1
            notes.append(f"Weights for {names[j]}: {', '.join(f'{w:.3f}' for w in rows[j, row])}.")
        keys = pd.DataFrame(index=range(len(names)))
        options: dict[str, Any] = {"names": names, "interval": "difference", "notes": tuple(notes)}
        return Estimates(
            "Common log hazard ratios", keys, *self._combine(rows), self.nobs, **options
        )

    def _new_rows(self, newdata: Any, **options: Any) -> NewRows:
        """Each new row once for each endpoint."""
        model, k = self.model, len(self.model.endpoints)
        if newdata is None:
            design = self._design
            rows = model._encoding.fitted(design)
            return replace(rows, z=model._covariates(design), stratum=model._strata(design).codes)
        if options.get("times"):
            raise ArgumentError("Expected events are given only for the rows of the fit.")
        rows = model._encoding.read(newdata, **options)
        index = pd.MultiIndex.from_product(
            [rows.index.to_flat_index(), model.endpoints], names=["row", "endpoint"]
        )
        endpoint, rows = np.tile(np.arange(k), len(rows)), rows.take(np.arange(len(rows)).repeat(k))
        cell = np.full((k, len(model._encoding.strata)), -1)
        cell[model._endpoint_of, model._stratum_of] = np.arange(len(model._endpoint_of))
        stratum = cell[endpoint, rows.stratum]
        unseen = (stratum < 0) & options.get("strata", True)
        stratum = np.where(stratum < 0, cell.max(axis=1)[endpoint], stratum)
        return NewRows(
            model._placed(rows.z, endpoint), stratum, np.where(unseen, np.nan, rows.offset), index
        )

    def _in_strata(self, z: Array, stratum: Array) -> Array:
        model = self.model
        return model._placed(z[:, : len(model._encoding.center)], model._endpoint_of[stratum])

    def predict_survival(
        self, newdata: Any, times: Any = None, *, alpha: float = 0.05, conf_type: str = "log-log"
    ) -> pd.DataFrame:
        """Each new row's curve for each `endpoint`, with robust errors.

        See :meth:`CoxPHResults.predict_survival`.
        """
        return self._curves(self._new_rows(newdata), times, alpha, conf_type, None)

    def plot_survival(
        self,
        newdata: Any,
        *,
        labels: Any = None,
        ax: "Axes | None" = None,
        ci: bool = True,
        colors: Any = None,
    ) -> "Axes":
        """Draw the predicted curves. `labels` has an entry for each row and endpoint."""
        return self._plot(
            self.predict_survival, "survival", newdata, labels, ax=ax, ci=ci, colors=colors
        )
