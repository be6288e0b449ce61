"""What cutting rows into episodes needs: their times, and the outcomes of the pieces."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform import arguments
from survform._typing import Array
from survform.errors import DataError
from survform.formula.columns import Column
from survform.formula.dialect import quote
from survform.formula.frames import Source
from survform.formula.table import Table
from survform.numerics.ranks import distinct_places

ROUNDING = 1e-10
EVENT_COLUMNS = "event_columns"
DAY = np.timedelta64(1, "D")


def table_of(data: Any, doing: str) -> Table:
    source = Source(data)
    if source.lazy:
        raise DataError(f"Collect the lazy frame first: {doing} needs its rows.")
    return Table(source, {})


def column_of(table: Table, name: str, role: str) -> Column:
    if name not in table.source:
        raise table.source.unknown(name)
    return table.evaluate(table.binder.bind(quote(name), role))


def numbers_of(table: Table, name: str) -> Array:
    return table.numbers(table.binder.bind(quote(name), "number"), finite=False).astype(float)


def tied(times: Array) -> tuple[Array, Array]:
    """The distinct finite times, of either sign, and each one's place. Rounding parts none."""
    distinct, place = distinct_places(times)
    new = np.ones(len(distinct), dtype=bool)
    new[1:] = np.diff(distinct) > ROUNDING * np.abs(distinct[1:])
    return distinct[new], (np.cumsum(new) - 1)[place]


def event_names(event: Any) -> list[str]:
    """The status, and then any further columns of events."""
    return [] if event is None else list(event) if isinstance(event, list | tuple) else [event]


def outcome_columns(data: Any, source: Source, event: Any, censored: Any) -> dict[str, Any]:
    """The columns of events, named or made by a merge, each with its value for no event."""
    made = data.attrs.get(EVENT_COLUMNS, {}) if isinstance(data, pd.DataFrame) else {}
    found = {name: none for name, none in made.items() if name in source}
    names = event_names(event)
    status, further = names[0] if names else None, names[1:]
    if status is not None and not (status in found and censored in (0, found[status])):
        found[status] = censored
    for name in further:
        if name not in source:
            raise source.unknown(name)
        found.setdefault(name, 0 if source.column(name).dtype.kind in "biuf" else censored)
    for name, none in found.items():
        _check_status(pd.Series(source.column(name)), name, none, made.get(name) == none)
    return found


def _check_status(values: pd.Series, event: str, censored: Any, known: bool) -> None:
    """A 0 written into a column coded 1/2, or into labels, would be a new and wrong status."""
    levels = values.dropna().unique().tolist()
    declared = isinstance(values.dtype, pd.CategoricalDtype) and censored in values.cat.categories
    if known and all(isinstance(level, str) == isinstance(censored, str) for level in levels):
        return
    if not (declared or censored in levels or (censored == 0 and set(levels) <= {1})):
        raise DataError(
            f"{event!r} holds {arguments.listing(levels)}. Say which means censored, with "
            "censored=. If no row is, make the column categorical, with a category for that."
        )


def censor_pieces(frame: pd.DataFrame, outcomes: Mapping[str, Any], last: Array) -> None:
    """Leave a row's outcomes with the last of its pieces."""
    for name, censored in outcomes.items():
        status = frame[name]
        if isinstance(status.dtype, pd.CategoricalDtype) and censored not in status.cat.categories:
            status = status.cat.add_categories([censored])
        frame[name] = status.where(
            last | status.isna(), bool(censored) if status.dtype.kind == "b" else censored
        )
