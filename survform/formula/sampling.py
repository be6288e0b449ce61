"""A `Survey` read from the data: the design comes from every row, and the model's are a domain."""

import re
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from survform._typing import Array
from survform.arguments import listing
from survform.errors import ArgumentError, DataError, FormulaError
from survform.formula.design import Design, SurveyFacts
from survform.formula.expressions import Expression
from survform.formula.survey import METHODS, Survey
from survform.formula.table import Table
from survform.numerics.arrays import compress
from survform.numerics.survey import Replicated, Stratified


class BoundSurvey:
    """The expressions of a survey, bound to one data set.

    `clusters` and `ids` are those of ``cluster()`` and ``id=``. With several `endpoints` in long
    form, ``cluster()`` only names the subjects.
    """

    def __init__(
        self,
        survey: Any,
        table: Table,
        clusters: list[Expression],
        ids: list[Expression],
        endpoints: bool,
    ) -> None:
        if not isinstance(survey, Survey):
            raise ArgumentError(
                "survey must be a Survey, such as sf.Survey(psu='psu', weights='w')."
            )
        self.survey, self.inner = survey, [*clusters, *ids]

        def bound(name: str, role: str) -> Expression | None:
            value = getattr(survey, name)
            if name == "fpc" and isinstance(value, Real):
                value = repr(float(value))
            return None if value is None else table.argument(name, value, role)

        self.psu, self.strata = bound("psu", "label"), bound("strata", "label")
        self.weights, self.fpc = bound("weights", "number"), bound("fpc", "number")
        self.replicates = [] if survey.replicates is None else _replicates(table, survey.replicates)
        if self.replicates and clusters and not endpoints:
            raise FormulaError("Replicate weights hold the whole design. Remove cluster().")
        if self.psu is None and self.inner and not self.replicates:
            self.psu = self.inner[0]

    @property
    def placing(self) -> list[Expression]:
        """What puts a row in the design. A row that lacks one of them is dropped."""
        return [e for e in (self.psu, self.strata) if e]

    @property
    def expressions(self) -> list[Expression]:
        return [*self.placing, *self.replicates, *([self.fpc] if self.fpc else [])]

    def attached(self, design: Design, whole: Table, kept: Table) -> Design:
        """`design` has the `kept` rows of the `whole` sample."""
        if self.replicates:
            design, text, df = self._replicated(design, kept)
        else:
            design, text, df = self._stratified(design, whole, kept)
        if df < 1 and self.survey.df is None:
            raise DataError(
                "The rows in use leave the design no degrees of freedom: they lie in one primary "
                "unit of each of their strata. Widen the subset, or state them with Survey(df=)."
            )
        if len(kept) < len(whole):
            text += f"; a domain of {len(kept):,} of its {len(whole):,} rows"
        facts = SurveyFacts(text, float(self.survey.df or df))
        return replace(design, description=replace(design.description, survey=facts))

    def _stratified(self, design: Design, whole: Table, kept: Table) -> tuple[Design, str, int]:
        placed = whole.complete(self.placing)
        sample, n = whole.select(placed), int(placed.sum())
        stratum, labels = np.zeros(n, dtype=np.intp), np.array(["the whole sample"], dtype=object)
        if self.strata:
            column = sample.identifiers(self.strata)
            present, stratum = compress(column.values.astype(np.intp), len(column.levels))
            labels = column.levels[present]
        own = sample.identifiers(self.psu).values.astype(np.intp) if self.psu else np.arange(n)
        span = int(own.max()) + 1
        keys, unit = compress(stratum.astype(np.int64) * span + own, len(labels) * span)
        counts = np.bincount(keys // span)
        share = self._sampled_share(sample, stratum, counts, labels)
        scheme = Stratified(keys // span, self._scale(counts, share, labels))
        rows = (np.cumsum(placed) - 1)[np.arange(len(kept)) if kept.rows is None else kept.rows]
        sampled, weights = unit[rows], design.weights
        if weights is None:
            weights = np.ones(len(kept)) if self.fpc is None else 1 / share[stratum[rows]]
        for inner in self.inner:
            _require_nested(kept, inner, sampled)
        text = f"{len(keys):,} primary units" + f" in {len(labels):,} strata" * (len(labels) > 1)
        text += ", with a finite-population correction" * (self.fpc is not None)
        if alone := np.count_nonzero((counts == 1) & (share < 1)):
            text += f", {alone:,} alone in a stratum (lonely={self.survey.lonely!r})"
        df = len(np.unique(sampled)) - len(np.unique(stratum[rows]))
        return replace(design, weights=weights, sampled=sampled, scheme=scheme), text, df

    def _sampled_share(self, sample: Table, stratum: Array, counts: Array, labels: Array) -> Array:
        """(strata,): the sampling fractions, which are 0 for sampling with replacement."""
        if self.fpc is None:
            return np.zeros(len(counts))
        known, own = sample.complete([self.fpc]), np.full(len(counts), np.nan)
        values = sample.select(known).numbers(self.fpc) if known.any() else np.zeros(0)
        own[stratum[known]] = values
        differs = np.bincount(stratum[known], ~np.isclose(values, own[stratum[known]]), len(own))
        share = own if not (own > 1).any() else counts / np.where(own > 0, own, np.nan)
        for wrong, fault in (
            (np.isnan(own), "is missing"),
            (differs > 0, "differs between the rows"),
            (~((share > 0) & (share <= 1)), "is not positive, or is less than the units sampled,"),
        ):
            if wrong.any():
                raise DataError(
                    f"fpc {fault} in {self._named(labels[wrong])}. It is the number of primary "
                    "units in the stratum's population, or the share of them that was sampled."
                )
        return share

    def _named(self, labels: Array) -> str:
        if self.strata is None:
            return "the sample"
        noun = "stratum" if len(labels) == 1 else "strata"
        return f"the {noun} {listing(labels)} of {self.strata.label!r}"

    def _scale(self, counts: Array, share: Array, labels: Array) -> Array:
        scale = (1 - share) * counts / np.maximum(counts - 1, 1)
        alone, lonely = (counts == 1) & (share < 1), self.survey.lonely
        if counts.sum() == 1:
            raise DataError("The survey has a single primary unit, which can give no variance.")
        if alone.any() and lonely == "raise":
            raise DataError(
                f"There is only one primary unit in {self._named(labels[alone])}, so the variance "
                "there is unknown. If rows were filtered out beforehand, pass them all and use "
                "subset=. Otherwise merge it with a like stratum, or pass Survey(lonely=): "
                "'certainty' if it was sure to be drawn, 'adjust' to measure it from the overall "
                "mean (conservative), or 'average' to give it the other strata's mean variance."
            )
        if lonely != "adjust":
            scale[alone] = 0.0
        if not scale.any():
            raise DataError(
                "No stratum adds any variance: each has one unit, or was sampled whole. Check psu, "
                "strata and fpc."
            )
        return scale / (1 - alone.mean()) if lonely == "average" else scale

    def _replicated(self, design: Design, kept: Table) -> tuple[Design, str, int]:
        survey, weights = self.survey, design.weights
        assert weights is not None
        for name, flags in kept.missing(self.replicates).items():
            kept.refuse(flags, f"The replicate weight {name!r} is missing", "Fill it in, as 0.")
        values = np.array([kept.numbers(e) for e in self.replicates]).T
        kept.refuse(values.min(axis=1) < 0, "A replicate weight is negative", "Correct them.")
        factors, scales = values / weights[:, None], survey._scales(len(self.replicates))
        typical = np.median(factors.mean(axis=1))
        if not 2 / 3 < typical < 3 / 2:
            raise DataError(
                f"The replicate weights are typically {typical:.3g} times the sampling weights. "
                "Each must be a whole weight: if they are multipliers, multiply by the weights."
            )
        scheme = Replicated(factors[:, scales > 0], scales[scales > 0], survey.mse)
        spectrum = np.linalg.eigvalsh(scheme.factors.T @ scheme.factors)
        # The tolerance lets weights that were rounded for publication keep their true rank.
        df = np.count_nonzero(spectrum > 1e-10 * spectrum[-1]) - 1
        name = METHODS[survey.method or "other"] + (f" ({survey.rho:g})" if survey.rho else "")
        text = " ".join(filter(None, (f"{len(scales):,}", name, "replicates")))
        return replace(design, sampled=np.arange(len(kept)), scheme=scheme), text, int(df)


def _replicates(table: Table, given: Any) -> list[Expression]:
    if isinstance(given, str):
        try:
            given = [n for n in table.source.names if isinstance(n, str) and re.fullmatch(given, n)]
        except re.error as error:
            raise ArgumentError(f"replicates is not a regular expression: {error}.") from None
    elif isinstance(given, pd.DataFrame):
        given = [given.iloc[:, j] for j in range(given.shape[1])]
    elif np.ndim(given) == 2:
        given = list(np.asarray(given).T)
    elif np.ndim(given) != 1 or not all(isinstance(name, str) for name in given):
        raise ArgumentError("replicates must be columns' names, or have a row for each row.")
    if len(given) < 2:
        raise ArgumentError(
            f"replicates gives {len(given)} columns, and needs at least 2. A pattern must match "
            r"whole names, as r'rep\d+' does."
        )
    return [table.argument(f"replicate {j + 1}", one, "number") for j, one in enumerate(given)]


def _require_nested(kept: Table, inner: Expression, sampled: Array) -> None:
    codes = kept.labels(inner).values.astype(np.intp)
    home = np.zeros(codes.max() + 1, dtype=np.intp)
    home[codes] = sampled
    kept.refuse(
        home[codes] != sampled,
        f"One {inner.label!r} lies in several of the survey's primary units or strata,",
        "Each subject or cluster must lie in one: give them labels that do not repeat.",
    )
