"""Validation of a fitted regression.

A family supplies ``_risks(newdata, times, cause)``, which returns `Predicted`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survform import arguments
from survform._typing import Array
from survform.errors import ArgumentError, DataError
from survform.formula import syntax
from survform.formula.design import Design, Inputs
from survform.formula.factors import Factor
from survform.formula.frames import Source
from survform.formula.newdata import NewRows
from survform.formula.outcomes import read_outcomes
from survform.formula.table import Table
from survform.models.validation import sample as samples
from survform.models.validation.results import Validation
from survform.models.validation.risks import assembled, read_times
from survform.prediction import frames

_APPARENT = (
    "These rows fitted the model, so the figures flatter it. Use cross_validate or optimism, or "
    "other data."
)


class Predicted(NamedTuple):
    """The (rows, times) risks of some rows, and the label of their cause if there are causes."""

    rows: NewRows
    risk: Array
    cause: Any = None


def refuse_cause(cause: Any, own: Any = None) -> None:
    """For a model that predicts one kind of event: its `own` cause, if the outcome has causes."""
    if cause is not None and cause != own:
        what = "one kind of event" if own is None else f"the cause {own!r}"
        raise ArgumentError(f"This model predicts {what}, so it cannot use cause={cause!r}.")


def require_known(found: Predicted, used: Array, times: Array) -> Array:
    """(times, used). A complete row with no prediction cannot just be left out: that would bias."""
    risk = found.risk[used].T
    lacking = np.isnan(risk) & ~np.isnan(found.rows.offset[used])
    if lacking.any():
        j = lacking.any(axis=1).argmax()
        raise DataError(
            f"The model has no prediction at time {times[j]:g} for rows "
            f"{arguments.listing(found.rows.index[used[lacking[j]]])}. The time is past the "
            "follow-up that it was fitted to, or their risks are not estimable. Ask for an earlier "
            "time, or leave these rows out."
        )
    return risk


def unit_columns(results: Any) -> list[str]:
    """The expressions whose values mark dependent rows: those of ``id=`` and of frailties."""
    text = syntax.split(results._description.formula)[1]
    terms = syntax.right_side(text, ("x",) * syntax.has_dot(text)).random
    held = results._held
    ids = [] if held is None or held.ids is None else list(held.ids.names)
    return [*(group.strip("`") for term in terms for group in term.groups), *ids]


def fitted_units(design: Design) -> Array | None:
    """The independent units of a fit: its clusters, the coarsest of its frailties, or subjects."""
    grouped = [term for term in design.inputs.frailties if term.frailty.groups]
    if design.cluster is None and grouped:
        return min(grouped, key=lambda term: term.size).codes
    return design.subject if design.cluster is None else design.cluster


def _labels(source: Source, places: Array, cluster: Any) -> Array:
    table = Table(source, {})
    expression = table.argument("cluster", cluster, "label")
    wanted = np.bincount(places, minlength=source.size) > 0
    table = table.select(wanted)
    table.refuse(~table.complete([expression]), "The cluster is missing", "Fill it in.")
    return table.identifiers(expression).values.astype(np.intp)[(np.cumsum(wanted) - 1)[places]]


def _new_units(results: Any, source: Source, design: Design, places: Array) -> Array | None:
    if design.cluster is not None:
        return design.cluster
    found = [_labels(source, places, name) for name in unit_columns(results) if name in source]
    codes = min((one for one in found if one.max() > 0), key=np.max, default=None)
    return None if codes is None or codes.max() + 1 == len(codes) else codes


def outcomes_of(results: Any, data: Any, weights: Any, **options: Any) -> tuple[Design, Array]:
    """Those of new data, and the place in the data of each."""
    specials, causes = results._layout.encoding.specials, getattr(results, "_causes", False)
    signed = getattr(results, "_signed", False)
    return read_outcomes(results._description, specials, data, causes, weights, signed, **options)


def one_endpoint(design: Design, endpoint: Any) -> Array:
    """The rows to validate."""
    if not design.endpoint.variables:
        if endpoint is not None:
            raise ArgumentError("This model has one outcome, so it cannot use endpoint=.")
        return np.arange(len(design))
    names = design.endpoint.index().tolist()
    arguments.one_of("endpoint", endpoint, names)
    return np.flatnonzero(design.endpoint.codes == names.index(endpoint))


def bare(design: Design) -> Design:
    """The outcomes alone."""
    constant = Factor.constant(len(design))
    design = samples.from_origin(design)
    return replace(
        design, matrix=None, offset=None, strata=constant, endpoint=constant, inputs=Inputs()
    )


def predicted_for(
    results: Any, data: Any, endpoint: Factor, places: Array, times: Array, cause: Any
) -> tuple[Array, Any]:
    """The (times, places) risks of some rows of the data, and the label of their cause."""
    found = results._risks(data, times, cause)
    used = frames.places_of(found.rows.index, endpoint, places)
    return require_known(found, used, times), found.cause


def validate(
    self: Any,
    newdata: Any = None,
    times: Any = None,
    *,
    cause: Any = None,
    endpoint: Any = None,
    censoring: str | None = None,
    cluster: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    survey: Any = None,
    subset: Any = None,
    alpha: float = 0.05,
) -> Validation:
    """Judge the predicted risks at some times: AUC, Brier score, calibration and net benefit.

    The outcomes need one row for each subject, followed from time 0. A frailty model predicts for
    the population. For a fit to the same rows, see :func:`survform.cross_validate`.

    Parameters
    ----------
    newdata : data frame, optional
        Other subjects, with their outcomes. By default the rows of the fit, which flatter it.
    times : float or sequence of floats
        Each must be before the end of follow-up.
    cause, endpoint : optional
        The one to judge, where the model has several.
    censoring : str, optional
        The right side of a model of the censoring, as in :func:`survform.validate`. It reads
        `newdata`. By default the weights are Kaplan-Meier's.
    cluster : str, array or False, optional
        The independent units of `newdata`, for the errors. By default those of ``cluster()``, the
        coarsest frailty or ``id=``, if the data have the column. False takes rows as independent.
    weights, freq_weights : str or array, optional
        Sampling weights and counts for `newdata`. The rows of the fit have their own.
    survey : Survey or False, optional
        How `newdata` were drawn. If the fit had a design this must be given, as False if they are
        no survey. The rows of the fit follow their own.
    subset : str or array, optional
        The rows of `newdata` to judge. In a survey they are a domain.
    alpha : float

    Returns
    -------
    Validation

    Examples
    --------
    >>> lung = sf.datasets.load("lung")
    >>> fit = sf.aft("Surv(time, status == 2) ~ age + sex", lung[:150]).fit()
    >>> fit.validate(lung[150:], times=[180, 365]).table["auc"].round(2).tolist()
    [0.64, 0.68]
    """
    if times is None:
        raise ArgumentError("validate needs times=, the horizons at which to judge the risks.")
    times, model = read_times(times)[0], None
    if newdata is None:
        given = {"censoring": censoring, "weights": weights, "freq_weights": freq_weights}
        given |= {"survey": survey, "subset": subset}
        for name, value in (given | {"cluster": None if cluster is False else cluster}).items():
            if value is not None:
                raise ArgumentError(f"{name} reads the data: pass them as newdata.")
        design, n_dropped = self._design, self.n_dropped
        if design.observed is not None:
            raise DataError("Some rows of the fit have no outcome. Pass newdata, with weights.")
        found = self._risks(None, times, cause)
        units, rows = fitted_units(design), one_endpoint(design, endpoint)
        outcomes = bare(design.take(rows))
        samples.Sample(outcomes, 1).check_end(times[-1])
        risk, cause = require_known(found, rows, times), found.cause
    else:
        source = samples.source_of(newdata)
        if survey is None and self._description.survey is not None:
            raise ArgumentError(
                "The fit follows a survey's design, which new data do not inherit. Pass theirs as "
                "survey=, or survey=False if they are no survey."
            )
        options = {"freq_weights": freq_weights, "survey": survey or None, "subset": subset}
        design, places = outcomes_of(self, newdata, weights, **options)
        units = None
        if cluster is None and not survey:
            units = _new_units(self, source, design, places)
        elif cluster is not None and cluster is not False:
            units = _labels(source, places, cluster)
        rows, n_dropped = one_endpoint(design, endpoint), design.description.n_dropped
        if censoring is not None:
            model = samples.read_censoring(censoring, newdata, places[rows])
            n_dropped += model[0].description.n_dropped
        outcomes, kept = samples.with_censoring(bare(design.take(rows)), places[rows], model)
        rows = rows[kept]
        samples.Sample(outcomes, 1).check_end(times[-1])
        risk, cause = predicted_for(
            self, newdata, design.endpoint.take(rows), places[rows], times, cause
        )
    if cluster is not None and outcomes.scheme is not None:
        raise ArgumentError("cluster cannot be used with a survey, whose design gives the units.")
    outcomes = with_units(outcomes, None if units is None or cluster is False else units[rows])
    facts = {"Model": self._description.formula}
    facts |= {} if endpoint is None else {"Endpoint": str(endpoint)}
    notes = (_APPARENT,) if newdata is None else ()
    return assembled(outcomes, risk, times, cause, alpha, n_dropped, facts, notes)


def with_units(design: Design, units: Array | None) -> Design:
    """Units that each hold one row are no clusters, unless the formula has made them so."""
    if units is not None and design.cluster is None and len(pd.unique(units)) == len(units):
        units = None
    return replace(design, cluster=units, subject=None, ids=None)
