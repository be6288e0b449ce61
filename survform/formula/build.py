"""From a formula and data to a design: one mask of missing values, then every part."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from survform import arguments, limits
from survform._typing import Array
from survform.errors import ArgumentError, DataError, FormulaError
from survform.formula import matrix, subsets, syntax, time_terms
from survform.formula.captured import Captured
from survform.formula.columns import warn_of_near_duplicates
from survform.formula.design import Description, Design, Inputs, Specials
from survform.formula.engines import ENGINES
from survform.formula.expressions import Expression, codes_of, deciding
from survform.formula.factors import Factor, Variable
from survform.formula.frailty import Frailty, FrailtyRows
from survform.formula.frames import Source
from survform.formula.response import Outcome, Response, stack
from survform.formula.sampling import BoundSurvey
from survform.formula.sides import bind_side, flat
from survform.formula.subjects import with_subjects
from survform.formula.table import Table, any_of, environment, merged
from survform.numerics.arrays import compress, places


@dataclass(frozen=True)
class Needs:
    """What a model can use.

    Attributes
    ----------
    matrix
        The right side holds covariates, not groups.
    own_intercept
        The model has an intercept, so a formula can remove it.
    counts
        Counts of distinct rows are enough, so a lazy frame is not collected.
    episodes
        A curve keeps a subject's episodes apart. Otherwise, with ``id=``, they are joined.
    survey
        Its errors and tests follow a survey's design, or refuse it.
    signed
        The law is on the whole line: times may be negative, and an unknown left end is -inf.
    strata_scale
        Strata have their own scales, and not their own baselines.
    """

    name: str
    specials: tuple[str, ...] = ("strata", "cluster")
    matrix: bool = False
    entry: bool = True
    intervals: bool = False
    causes: bool = False
    endpoints: bool = False
    own_intercept: bool = False
    counts: bool = False
    signed: bool = False
    episodes: bool = False
    survey: bool = False
    penalties: bool = False
    strata_scale: bool = False


@dataclass(frozen=True)
class Extra:
    """A model's own inputs: the expressions that join the mask, and how to read the kept rows.

    The `covariates` among them will be read from new data too.
    """

    expressions: list[Expression]
    read: Callable[[Table], Inputs]
    keeps_missing_outcomes: bool = False
    covariates: tuple[Expression, ...] = ()


@dataclass(frozen=True)
class Options:
    """The arguments that every model shares."""

    id: Any = None
    subset: Any = None
    weights: Any = None
    freq_weights: Any = None
    survey: Any = None
    missing: str = "drop"
    engine: str = "formulaic"
    eval_env: Any = None
    time_tol: float = 1e-10


class Builder:
    """The expressions of one formula, bound to one data set."""

    def __init__(self, formula: str, data: Any, needs: Needs, options: Options) -> None:
        arguments.one_of("missing", options.missing, ("drop", "raise"))
        arguments.one_of("engine", options.engine, ENGINES)
        self.tolerance = arguments.number("time_tol", options.time_tol, 0, 1e-3, closed=True)
        self.formula, self.needs, self.options = formula, needs, options
        survs, right = syntax.split(formula)
        self.table = table = Table(Source(data), environment(options.eval_env))
        self.outcomes = [Outcome(surv, table, needs.causes, needs.signed) for surv in survs]
        others: tuple[str, ...] = ()
        if syntax.has_dot(right):
            used = {r.name for o in self.outcomes for e in o.expressions for _, r in e.references}
            others = tuple(n for n in table.source.names if isinstance(n, str) and n not in used)
        self.right = self._right_side(right, others)
        _check_syntax(survs, self.right, needs)
        bind = table.binder.bind
        unable = None if "tt" in needs.specials else needs.name
        terms, self.timed = time_terms.separated(table, self.right.terms, unable)
        self.terms = [[bind(source, "auto") for source in term] for term in terms]
        self.specials = {
            name: [
                bind(s, "number" if name == "offset" else "label") for s in self.right.special(name)
            ]
            for name in syntax.SPECIALS
        }
        self.frailties = [Frailty.bind(table, term) for term in self.right.random]
        self.ids = [] if options.id is None else [table.argument("id", options.id, "label")]
        if self.ids and needs.endpoints:
            raise FormulaError(f"{needs.name} names its subjects by cluster(), and cannot use id=.")
        self.weights = {
            name: table.argument(name, value, "number")
            for name in ("weights", "freq_weights")
            if (value := getattr(options, name)) is not None
        }
        self.survey = None if options.survey is None else self._bind_survey()
        table.lessons.freq = self.weights.get("freq_weights")

    def _bind_survey(self) -> BoundSurvey:
        if not self.needs.survey:
            raise FormulaError(f"{self.needs.name} cannot use survey=.")
        if self.weights:
            raise ArgumentError(
                f"survey= cannot be used with {min(self.weights)}=. Give the sampling weights as "
                "Survey(weights=), with a row for each respondent."
            )
        clusters, long = self.specials["cluster"], bool(self.specials["endpoint"])
        survey = BoundSurvey(self.options.survey, self.table, clusters, self.ids, long)
        if survey.weights is not None:
            self.weights["weights"] = survey.weights
        return survey

    def with_tt(self, tt: Any) -> "Builder":
        """Take the functions of the terms written as ``tt(x)``."""
        self.timed = time_terms.with_functions(self.timed, tt)
        return self

    def _right_side(self, text: str, others: tuple[str, ...]) -> syntax.RightSide:
        return syntax.right_side(text, others)

    def build(self, extra: Extra | None = None) -> Design:
        shared = [e for part in (*self.terms, *self.specials.values()) for e in part]
        shared += [*self.weights.values(), *self.ids, *(extra.expressions if extra else ())]
        shared += [e for one in self.frailties for e in (*one.groups, *one.slopes)]
        shared += [term.covariate for term in self.timed]
        shared += self.survey.placing if self.survey else ()
        table = self._subset(self.table, shared)
        if not len(table):
            raise DataError(
                "The data have no rows" + " in the subset" * (table.rows is not None) + "."
            )
        absent = table.missing(shared)
        by_outcome = [outcome.missing(table) for outcome in self.outcomes]
        lacking = [any_of(flags, len(table)) for flags in by_outcome]
        dropped = any_of(absent, len(table))
        keeps = extra is not None and extra.keeps_missing_outcomes
        if keeps:
            _refuse_half_outcomes(table, self.outcomes[0], ~dropped)
        else:
            unusable = np.logical_and.reduce(lacking)
            dropped |= unusable
            lost = [(name, rows & unusable) for one in by_outcome for name, rows in one.items()]
            absent = merged([*absent.items(), *lost])
        if self.options.missing == "raise":
            strict = absent if keeps else reduce(lambda a, b: a | b, by_outcome, absent)
            for name, flags in strict.items():
                table.refuse(
                    flags, f"{name!r} is missing", "Pass missing='drop' to leave them out."
                )
        sizes = _counts(table)
        tally = {name: _total(flags, sizes) for name, flags in absent.items() if flags.any()}
        if dropped.all():
            raise DataError(f"Every row has a missing value. Rows missing, by column: {tally}.")
        keep = ~dropped
        if self.weights:
            keep[keep] = self._positive_weights(table.select(keep))
        self.kept = table.select(keep)
        design = self._read(self.kept, [~flags[keep] for flags in lacking], extra)
        description = replace(
            design.description, n_dropped=_total(dropped, sizes), dropped_by=tuple(tally.items())
        )
        used = {description.time_name, *(r.name for e in shared for _, r in e.references)}
        labels = table.source.labels(used)
        design = replace(design, description=replace(description, labels=labels))
        if self.ids:
            design = with_subjects(design, factor_of(self.kept, self.ids), self.kept)
            if not (self.needs.matrix or self.needs.episodes):
                design = design.with_episodes_joined()
        return design

    def without_strata(self) -> Design:
        self.specials = self.specials | {"strata": []}
        return self.build()

    def _subset(self, table: Table, shared: list[Expression]) -> Table:
        subset, source = self.options.subset, table.source
        flags = subsets.condition(table, subset)
        if source.lazy and not source.collected:
            used = (
                shared + [e for o in self.outcomes for e in o.expressions] + [flags] * bool(flags)
            )
            used += table.lessons.expressions() + (self.survey.expressions if self.survey else [])
            names = list(dict.fromkeys(r.name for e in used if e for _, r in e.references))
            for name in names:
                if name not in source:
                    raise source.unknown(name)
            source.collect(
                names,
                self.needs.counts
                and not (self.ids or self.survey)
                and all(e.elementwise for e in used if e),
            )
        return subsets.chosen(table, subset, flags)

    def _positive_weights(self, table: Table) -> Array:
        positive = np.ones(len(table), dtype=bool)
        for name, expression in self.weights.items():
            values = table.numbers(expression)
            table.refuse(
                values < 0, f"The weight {expression.label!r} is negative", "Correct them."
            )
            if name == "freq_weights":
                fault = f"The frequency {expression.label!r} is not a whole number"
                table.refuse(values % 1 != 0, fault, "For sampling weights, use weights=.")
            positive &= values > 0
        if not positive.any():
            raise DataError("Every weight is 0.")
        if not positive.all():
            zero = _total(~positive, _counts(table))
            table.notes[f"{zero:,} rows of weight 0 were left out."] = None
        return positive

    def _captured(self, reread: list[Expression], covariates: list[Expression]) -> Captured:
        """What new rows need of the caller's variables, beside those of the matrix's engine."""
        table = self.table
        needed = [*reread, *(e for outcome in self.outcomes for e in outcome.expressions)]
        needed += deciding(covariates) if self.needs.matrix else ()
        variables = {k: v for e in needed for k, v in table.captured(e).items()}
        return Captured.of(codes_of(needed), variables, table.source.size)

    def _read(self, table: Table, present: list[Array], extra: Extra | None) -> Design:
        needs, specials, n = self.needs, self.specials, len(table)
        weights, freq = (
            table.numbers(self.weights[name]) if name in self.weights else None
            for name in ("weights", "freq_weights")
        )
        table = table.counted(freq)
        responses = [
            outcome.read(table.select(flags), self.tolerance)
            for outcome, flags in zip(self.outcomes, present, strict=True)
            if flags.any() or _no_outcome(outcome)
        ]
        groups, covariates = Factor.constant(n), None
        encoded = [*flat(self.terms), *(extra.covariates if extra else ())]
        encoded += [term.covariate for term in self.timed]
        if needs.matrix:
            intercept = self.right.intercept or not needs.own_intercept
            covariates = matrix.build(
                table, self.terms, self.options.engine, intercept, not needs.strata_scale
            )
            terms = [*encoded, *specials["offset"], *specials["strata"]]
            for outcome, flags, response in zip(self.outcomes, present, responses, strict=True):
                outcome.warn_if_among(terms, table.select(flags), response, self.tolerance)
        else:
            groups = factor_of(table, flat(self.terms))
            remedy = (
                "Each distinct value makes a curve: cut a measurement into classes, or use coxph."
            )
            limits.check(len(groups), limits.GROUPS, f"groups of {', '.join(groups.names)}", remedy)
        strata = factor_of(table, specials["strata"])
        if twice := set(groups.names) & set(strata.names):
            raise FormulaError(f"{twice.pop()!r} cannot be both a group and a stratum.")
        if (counts := _counts(table)) is not None:
            freq = counts if freq is None else freq * counts
        first = self.outcomes[0]
        reread = [*specials["strata"], *specials["offset"]]
        reread += [e for one in self.frailties for e in (*one.groups, *one.slopes)]
        frailties = tuple(
            FrailtyRows.of(one, table, factor_of(table, list(one.groups))) for one in self.frailties
        )
        design = Design(
            Description(
                self.formula.strip(),
                self.formula.partition("~")[0].strip(),
                "time" if first.interval or len(responses) > 1 else first.time.label,
                0,
                0,
            ),
            responses[0],
            groups,
            strata,
            factor_of(table, specials["endpoint"]),
            table.index(),
            self.tolerance,
            Specials(
                tuple(specials["strata"]),
                tuple(specials["offset"]),
                tuple(e for e in (first.start, first.time) if e),
                self._captured(reread, encoded),
                tuple(e for e in reread if needs.matrix and not table.is_rowwise(e)),
                table.readings([*encoded, *reread] if needs.matrix else ()),
            ),
            covariates,
            table.identifiers(specials["cluster"][0]).values.astype(np.intp)
            if specials["cluster"]
            else None,
            sum(map(table.numbers, specials["offset"])) if specials["offset"] else None,  # type: ignore[arg-type]
            weights,
            freq,
            merged=counts is not None,
            inputs=replace(
                extra.read(table) if extra else Inputs(),
                frailties=frailties,
                variables=table.variables([*encoded, *reread]) if needs.matrix else None,
            ),
        )
        if self.survey:
            design = self.survey.attached(design, self.table, table)
        if self.timed:
            own = {**design.inputs.matrices}
            own |= time_terms.matrices(self.timed, table, self.options.engine)
            inputs = replace(design.inputs, matrices=own, timed=tuple(self.timed))
            design = replace(design, inputs=inputs)
        if design.penalized and not needs.penalties:
            raise FormulaError(
                f"{needs.name} cannot use pspline() or ridge(). For a curve, write ns(x, df=4)."
            )
        nobs = _total(np.ones(n, dtype=bool), freq)
        if len(responses) > 1:
            design = _stacked(design, self.outcomes, responses, present)
        elif not present[0].all():
            design = _with_missing_outcomes(design, present[0])
        n_clusters = None
        if design.cluster is not None and specials["cluster"]:
            n_clusters = int(design.cluster.max()) + 1
            if n_clusters < 2:
                raise DataError(f"cluster({specials['cluster'][0].label}) has a single cluster.")
        if specials["endpoint"]:
            design, nobs = _with_endpoint_subjects(design, table)
            n_clusters = None if design.cluster is None else n_clusters
        description = replace(
            design.description,
            nobs=nobs,
            n_events=_total(design.response.event, design.freq),
            n_clusters=n_clusters,
            weighted=design.weights is not None,
            notes=tuple(table.notes),
        )
        return replace(design, description=description)


def _check_syntax(survs: tuple[syntax.Surv, ...], right: syntax.RightSide, needs: Needs) -> None:
    for name in syntax.SPECIALS:
        if right.special(name) and name not in needs.specials:
            raise FormulaError(f"{needs.name} cannot use {name}(). Remove it from the formula.")
        if name in ("cluster", "endpoint") and len(right.special(name)) > 1:
            raise FormulaError(f"A formula can have only one {name}().")
    if not needs.matrix and any(s.startswith("strata(") for term in right.terms for s in term):
        raise FormulaError(f"{needs.name} cannot use strata() in an interaction. Write + for it.")
    if right.random and "frailty" not in needs.specials:
        raise FormulaError(
            f"{needs.name} cannot use a frailty. For errors that allow for dependence, write "
            "cluster() in its place."
        )
    if not needs.intervals and any(surv.type != "right" for surv in survs):
        raise FormulaError(
            f"{needs.name} cannot use left- or interval-censored data. Use npmle for curves, and "
            "aft or transformation for regression."
        )
    if not needs.entry and any(surv.start for surv in survs):
        raise FormulaError(f"{needs.name} cannot use delayed entry, Surv(start, stop, event).")
    long = bool(right.special("endpoint"))
    if len(survs) > 1 and not needs.endpoints:
        raise FormulaError(f"{needs.name} takes one Surv(). Use multivariate or marginal_cox.")
    if needs.endpoints and (long == (len(survs) > 1) or (long and not right.special("cluster"))):
        raise FormulaError(
            f"{needs.name} needs either 'Surv(t1, e1) + Surv(t2, e2) ~ x', or with a row for each "
            "endpoint 'Surv(t, e) ~ x + endpoint(kind) + cluster(id)'."
        )


def _no_outcome(outcome: Outcome) -> bool:
    raise DataError(f"No row has a value for the outcome {outcome.time.label!r}.")


def _counts(table: Table) -> Array | None:
    counts = table.source.counts
    return counts if counts is None or table.rows is None else counts[table.rows]


def _total(flags: Array, sizes: Array | None) -> int:
    return int(np.count_nonzero(flags) if sizes is None else sizes @ flags)


def _refuse_half_outcomes(table: Table, outcome: Outcome, used: Array) -> None:
    if outcome.event is None or outcome.interval:
        return
    time, event = (table.complete([e]) for e in (outcome.time, outcome.event))
    table.refuse(
        (time != event) & used,
        f"Only one of {outcome.time.label!r} and {outcome.event.label!r} is known",
        "An outcome is either whole or missing: fill in the other, or blank both.",
    )


def factor_of(table: Table, expressions: list[Expression]) -> Factor:
    factor = Factor.constant(len(table))
    for expression in expressions:
        name = expression.column.name if expression.column else expression.label
        if name not in factor.names:
            column = table.labels(expression)
            table.check_term(expression)
            warn_of_near_duplicates(name, column.levels)
            factor = factor.cross(Factor.of(name, column))[0]
    return factor


def _stacked(
    design: Design, outcomes: list[Outcome], responses: list[Response], present: list[Array]
) -> Design:
    """Wide endpoints in long form."""
    names = [outcome.time.label for outcome in outcomes]
    if len(set(names)) < len(names):
        names = [f"{name} ({k + 1})" for k, name in enumerate(names)]
    which, rows = np.nonzero(present)
    subject = compress(rows, len(present[0]))[1]
    variable = Variable("endpoint", np.array(names, dtype=object), declared=True)
    endpoint = Factor((variable,), np.arange(len(names))[:, None], which)
    long = replace(design, response=Response(np.zeros(len(present[0])), present[0])).take(rows)
    return replace(long, response=stack(responses), endpoint=endpoint, subject=subject)


def _with_endpoint_subjects(design: Design, table: Table) -> tuple[Design, int]:
    """In long form, a cluster with one row for each endpoint is a subject, as a wide row is."""
    cluster, endpoint = design.cluster, design.endpoint
    assert cluster is not None
    limits.check(
        len(endpoint), 100, "endpoints", "endpoint() takes the column of the kind of event."
    )
    copies = np.ones(cluster.max() + 1)
    if len(
        compress(cluster * len(endpoint) + endpoint.codes, len(copies) * len(endpoint))[0]
    ) < len(design):
        return design, len(copies)
    if design.freq is not None:
        copies[cluster] = design.freq
        fault = "The frequency differs between the endpoints of a subject"
        table.refuse(
            copies[cluster] != design.freq, fault, "It counts copies of the whole subject."
        )
    return replace(design, cluster=None, subject=cluster), int(copies.sum())


def _with_missing_outcomes(design: Design, observed: Array) -> Design:
    """Give the rows that have no outcome a placeholder, censored."""
    response = design.response.take(np.maximum(places(observed), 0))
    return replace(
        design, response=replace(response, status=response.status * observed), observed=observed
    )


def censoring_groups(table: Table, text: str | None) -> Extra:
    """The groups within which a model estimates the censoring distribution."""
    expressions = [] if text is None else flat(bind_side(table, "censoring", text))
    return Extra(expressions, lambda kept: Inputs(factor_of(kept, expressions)))
