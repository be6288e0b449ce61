"""Linear transformation models, h(T) = -b'z + error, with missing outcomes."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np

from survform import arguments
from survform._typing import Array, Rng
from survform.errors import ArgumentError, DataError, DataWarning, InferenceWarning, warn
from survform.formula import matrix
from survform.formula.build import Builder, Extra, Needs, censoring_groups
from survform.formula.design import Design
from survform.formula.factors import Factor
from survform.formula.sides import bind_side, flat
from survform.formula.table import Table
from survform.inference.fitting import Fit, RegressionModel
from survform.inference.resampling import refuse_unused
from survform.inference.selection import Selection
from survform.models import transformation_fits as fits
from survform.models._options import Shared, builder, documented
from survform.models.transformation_results import TransformationResults
from survform.numerics.arrays import ratio, sum_by
from survform.numerics.laws import NAMED_LAWS, Law, odds_rate
from survform.numerics.linalg import independent_columns
from survform.numerics.product_limit import Block
from survform.numerics.risk import RiskTable

_NEEDS = Needs("transformation", ("strata", "cluster", "offset"), matrix=True, intervals=True)
_LARGE_WEIGHT = 20
_SHORT_FOLLOW_UP = 0.15


@dataclass(frozen=True)
class Inputs:
    """The censoring groups, and the predictors or the known probabilities of selection."""

    censoring: Factor
    predictors: matrix.Matrix | None = None
    known: Array | None = None

    @property
    def selects(self) -> bool:
        return self.predictors is not None or self.known is not None

    def take(self, rows: Array) -> "Inputs":
        predictors = self.predictors and self.predictors.take(rows)
        return Inputs(
            self.censoring.take(rows), predictors, None if self.known is None else self.known[rows]
        )


def _inputs(made: Builder, selection: Any, censoring: str | None) -> Extra:
    groups, modelled = censoring_groups(made.table, censoring), isinstance(selection, str)
    terms = bind_side(made.table, "selection", selection) if modelled else []
    given = (
        []
        if modelled or selection is None
        else [made.table.argument("selection", selection, "number")]
    )

    def read(table: Table) -> Inputs:
        known = table.numbers(given[0]) if given else None
        if known is not None:
            table.refuse(
                (known <= 0) | (known > 1),
                "The selection probability is not in (0, 1]",
                "Correct them.",
            )
        predictors = matrix.build(table, terms, made.options.engine, True) if modelled else None
        if modelled and selection in table.source:
            column = table.evaluate(terms[0][0])
            if column.kind == "number" and ((column.values > 0) & (column.values <= 1)).all():
                warn(
                    f"selection={selection!r} fits a logistic model on that column. If it holds "
                    f"the probabilities, pass data[{selection!r}]; if not, write '~ {selection}'.",
                    DataWarning,
                )
        return Inputs(groups.read(table), predictors, known)

    return Extra(groups.expressions + flat(terms) + given, read, selection is not None)


class TransformationModel(RegressionModel):
    """A linear transformation model. Make one with :func:`survform.transformation`.

    Examples
    --------
    >>> data = {"t": [1, 2, 3, 4], "g": [1, 2, 2, 1]}
    >>> sf.TransformationModel.from_formula("Surv(t) ~ g", data).fit().nobs
    4
    """

    _maxiter = 200
    method = "mle"
    _truncate: float | bool | None = None

    def __init__(self, design: Design, dist: str | float = "ph") -> None:
        response = design.response
        if (
            response.left is not None
            and not (np.isfinite(response.time) & (response.left < response.time)).any()
        ):
            design = replace(design, response=replace(response, time=response.left, left=None))
        elif response.left is not None and response.start is not None:
            raise ArgumentError(
                "transformation cannot use delayed entry with censored intervals. aft can."
            )
        super().__init__(design)
        if isinstance(dist, str):
            arguments.one_of("dist", dist, NAMED_LAWS)
        else:
            arguments.number("dist", dist, 0, 1000, closed=True)
        self.dist = dist
        self._r = NAMED_LAWS[dist] if isinstance(dist, str) else float(dist)

    @classmethod
    @documented
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        dist: str | float = "ph",
        selection: Any = None,
        censoring: str | None = None,
        **options: Unpack[Shared],
    ) -> Self:
        """The model h(T) = -b'z + error, with h unknown. A positive coefficient means higher risk.

        Parameters
        ----------
        formula : str
            Right-censored, with delayed entry if needed, or interval-censored.
        {data}
        dist : "ph", "po", "normal" or a number r
            Proportional hazards, proportional odds, normal errors, or errors with the survival
            function ``(1 + r * exp(u)) ** (-1 / r)``, which is "ph" at r = 0 and "po" at 1.
        selection : str or array, optional
            Keep the rows that have no outcome, and weight the others by the inverse of their chance
            of having one. Give a right-side formula for a logistic model, which may name variables
            outside the model, or an array of known probabilities.
        censoring : str, optional
            For ``method="cheng"``: estimate the censoring distribution within these groups.
        {options}

        Examples
        --------
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.transformation("Surv(time, status) ~ karno", veteran, dist="po").fit()
        >>> list(fit.summary_frame())[-3:]
        ['odds_ratio', 'ratio_lower', 'ratio_upper']
        """
        made = builder(formula, data, _NEEDS, options)
        return cls(made.build(_inputs(made, selection, censoring)), dist)

    @property
    def _law(self) -> Law:
        return odds_rate(self._r)

    def _estimator(self, design: Design, kept: Array) -> fits.Estimator:
        assert design.matrix is not None
        z = design.matrix.z if kept.all() else design.matrix.z[:, kept]
        offset = 0.0 if design.offset is None else design.offset - self._encoding.mean_offset
        parts = design, self._law, z, offset, Selection.of(design)
        if self.method == "cheng":
            return fits.Cheng(*parts, truncate=self._truncate)
        return (
            fits.RightCensoredLikelihood
            if design.response.left is None
            else fits.IntervalLikelihood
        )(*parts)

    def _solve(
        self, design: Design, start: Array | None, maxiter: int, cov_type: str | None
    ) -> Fit:
        assert design.matrix is not None
        rows: Any = slice(None) if design.observed is None else design.observed
        z, stratum, strata = design.matrix.z[rows], design.strata.codes[rows], len(design.strata)
        gram, totals = z.T @ z, sum_by(stratum, z, strata)
        between = ratio(totals.T, np.bincount(stratum, minlength=strata)) @ totals
        kept = independent_columns(gram - between, np.maximum(gram.diagonal(), 1e-3 * len(z)))
        estimator = self._estimator(design, kept)
        solution, state = estimator.solve(
            np.zeros(kept.sum()) if start is None else start[kept], maxiter
        )
        cov = np.full((kept.sum(),) * 2, np.nan)
        with np.errstate(all="ignore"):
            try:
                if cov_type and np.isfinite(solution.point.value):
                    cov = (
                        estimator.naive()
                        if cov_type == "nonrobust"
                        else design.units().covariance(estimator.influence())
                    )
            except np.linalg.LinAlgError:
                solution = replace(solution, converged=False)
        if (cov.diagonal() < 0).any():
            raise DataError(
                "The published variance is negative for these data. Use cov_type='robust'."
            )
        fit = Fit.of(solution, kept, cov)
        return replace(fit, llf=np.nan if self.method == "cheng" else fit.llf, detail=state)

    def fit(
        self,
        cov_type: str | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        *,
        method: str = "mle",
        truncate: float | bool | None = None,
        n_resamples: int | None = None,
        rng: Rng = None,
        n_jobs: int | None = None,
    ) -> TransformationResults:
        """Estimate the coefficients and h.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust", "bootstrap"}, optional
            ``"nonrobust"`` is the inverse information, or Cheng's own variance. ``"robust"`` is the
            default with selection, clusters, sampling weights, truncation or censoring groups, and
            allows for all that was estimated. The bootstrap refits everything.
        start_params, maxiter
            As in :meth:`CoxPH.fit`.
        method : {"mle", "cheng"}
            Nonparametric maximum likelihood, or the pairwise equation of Cheng, Wei and Ying, which
            is biased when follow-up ends early unless it is truncated.
        truncate : float or True, optional
            For ``"cheng"``: count only failures up to this time (Fine, Ying and Wei). True takes
            the last time that more than 5%, and more than 10, are followed past.
        n_resamples, rng, n_jobs : optional
        """
        arguments.one_of("method", method, ("mle", "cheng"))
        design, model = self._rows, copy.copy(self)
        truncate = truncate or None if isinstance(truncate, bool) else truncate
        if truncate is not None and truncate is not True:
            truncate = arguments.number("truncate", arguments.time("truncate", truncate), 0, np.inf)
        grouped = bool(design.extra.censoring.names)
        if method == "mle":
            refuse_unused("method='cheng'", truncate=truncate, censoring=grouped or None)
        elif (
            design.strata.names
            or design.response.start is not None
            or design.response.left is not None
        ):
            raise ArgumentError(
                "method='cheng' cannot use strata, delayed entry or censored intervals. 'mle' can."
            )
        model.method, model._truncate = method, truncate
        selected = design.extra.known is not None or design.observed is not None
        model._always_robust = selected or (
            method == "cheng" and (grouped or design.robust or truncate is not None)
        )
        fit, cov_type = model._fit(cov_type, start_params, maxiter, n_resamples, rng, n_jobs)
        facts, cautions = model._conditions(design)
        for caution in cautions:
            warn(caution, InferenceWarning)
        return TransformationResults(model, fit, cov_type, facts, cautions)

    def _conditions(self, design: Design) -> tuple[dict[str, Any], list[str]]:
        """What the summary says of the weights and of the follow-up."""
        facts, cautions, selection = {}, [], Selection.of(design)
        copies = np.ones(len(design)) if design.freq is None else design.freq
        if design.extra.selects:
            weights, lacking = selection.inflation[selection.observed], copies @ ~selection.observed
            facts["Missing outcomes"] = f"{lacking:.0f} ({lacking / copies.sum():.1%})"
            origin = (
                "known"
                if design.extra.known is not None
                else "logistic"
                if lacking
                else "none needed"
            )
            facts["Selection weights"] = f"{weights.min():.3g} to {weights.max():.3g} ({origin})"
            if weights.max() > _LARGE_WEIGHT:
                cautions.append(
                    f"The largest selection weight is {weights.max():.3g}, so a few rows carry the "
                    "estimate and its errors may be too small. Check the selection model."
                )
            if selection.separated:
                cautions.append(
                    "The selection model is separated: a subgroup always has an outcome, and "
                    "gets weight 1."
                )
        if self.method == "cheng" and self._truncate is None:
            index = design.risk_index(Factor.constant(len(design)))
            table = RiskTable.count(
                index, design.response.status, 2, selection.weight * selection.inflation
            )
            if (left := Block(table).survival[-1]) > _SHORT_FOLLOW_UP:
                cautions.append(
                    f"Follow-up ends with {left:.0%} surviving, which biases Cheng's equation "
                    "towards 0. "
                    "Pass truncate=True, or use method='mle'."
                )
        return facts, cautions
