"""Columns of any dtype, reduced to numbers, flags, labels, dates and durations."""

import re
import unicodedata
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from survform._typing import Array
from survform.arguments import listing
from survform.errors import DataError, DataWarning, warn
from survform.formula.lookalikes import (
    FEW_LEVELS,
    date_advice,
    warn_if_measured,
    warn_of_stray_space,
)
from survform.numerics.arrays import compress

_NO_VALUE = frozenset((".", "..", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null"))
_LOCAL_NUMBER = re.compile(r"[-+]?\d[\d.' \u00a0\u202f]*,\d+([eE][-+]?\d+)?")
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[A-Za-z]+\s*/?>|&nbsp;|^\*\*(?=.+\*\*$)|(?<=\w)\*\*$")
_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


@dataclass(frozen=True)
class Column:
    """Clean values.

    Attributes
    ----------
    kind
        ``"number"``, ``"flag"``, ``"date"``, ``"duration"`` or ``"label"``.
    values
        NaN or NaT where missing. For labels, places in `levels`, and -1 where missing.
    declared
        The order of the levels was declared, by a categorical dtype.
    zone
        The time zone of dates that have one. Their `values` are in universal time.
    """

    kind: str
    values: Any
    levels: Any = None
    declared: bool = False
    ordered: bool = False
    zone: Any = None

    def missing(self) -> Array | None:
        if self.kind == "label":
            flags = self.values < 0
        elif self.values.dtype.kind in "iub":
            return None
        else:
            flags = self.values != self.values
        return flags if flags.any() else None

    def take(self, rows: Array | None) -> "Column":
        return self if rows is None else replace(self, values=self.values[rows])

    def series(self, categorical: bool = False) -> pd.Series:
        """A copy for an expression, which might change it in place."""
        if self.kind != "label":
            values = self.values
            if self.kind == "flag" and self.missing() is None:
                values = values.astype(bool)
            series = pd.Series(values, copy=True)
            if self.zone is None:
                return series
            return series.dt.tz_localize("UTC").dt.tz_convert(self.zone)
        if categorical or self.declared:
            return pd.Series(pd.Categorical.from_codes(self.values, self.levels, self.ordered))
        return pd.Series(np.append(self.levels.astype(object), [None])[self.values], dtype=object)


def clean(name: str, raw: Any) -> Column:
    """Reduce a pandas Series or a NumPy array. The values may be a view of the user's."""
    if isinstance(raw.dtype, pd.ArrowDtype) and str(raw.dtype).startswith("dictionary"):
        raw = raw.array.__arrow_array__().to_pandas()
    dtype = raw.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = np.asarray(raw.array.codes), np.asarray(dtype.categories.astype(object))
        return _labels(codes, levels, True, bool(dtype.ordered))
    if dtype == np.uint64 and len(raw) and raw.max() >= 2**63:
        return _labels(*_factorized(name, pd.Series(raw)))
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        return _numbers(np.asarray(raw))
    series = raw if isinstance(raw, pd.Series) else pd.Series(raw)
    kind = {"M": "datetime", "m": "timedelta", "b": "boolean"}.get(dtype.kind)
    kind = kind or pd.api.types.infer_dtype(series, skipna=True)
    if kind in _NUMERIC or kind == "boolean":
        absent = series.isna().to_numpy()
        if kind == "integer" and not absent.any() and series.abs().max() < 2**63:
            return Column("number", series.to_numpy(dtype=np.int64))
        single = getattr(dtype, "numpy_dtype", None) == np.float32
        values = np.full(len(series), np.nan, dtype=np.float32 if single else float)
        values[~absent] = series[~absent].to_numpy(dtype=float)
        if kind == "integer" and np.nanmax(np.abs(values), initial=0) >= 2**53:
            return _labels(*_factorized(name, series))
        return Column("flag" if kind == "boolean" else "number", values)
    if kind in ("datetime", "datetime64", "date"):
        return _dates(series)
    if kind in ("timedelta", "timedelta64"):
        spans = series if isinstance(dtype, np.dtype) else series.astype(object)
        return Column("duration", _fine(np.asarray(pd.to_timedelta(spans))))
    if kind == "complex":
        raise DataError(f"{name!r} holds complex numbers. Use real ones.")
    return _labels(*_factorized(name, series))


def _dates(series: pd.Series) -> Column:
    dtype = getattr(series.dtype, "pyarrow_dtype", series.dtype)
    zone = getattr(dtype, "tz", None)
    if series.dtype.kind != "M":
        series = series.astype(object)
        zones = [getattr(value, "tzinfo", None) for value in series.dropna()]
        zone = zones[0] if len(set(map(str, zones))) == 1 else None
    stamps = pd.to_datetime(series, utc=True).dt.tz_convert(None)
    return Column("date", np.asarray(stamps, dtype="datetime64[us]"), zone=zone)


def _fine(spans: Array) -> Array:
    """Durations in ticks so small that halving or averaging them loses nothing."""
    return spans if spans.dtype == "m8[ns]" else spans.astype("m8[us]", copy=False)


def _factorized(name: str, series: pd.Series) -> tuple[Array, Array]:
    if isinstance(series.dtype, pd.StringDtype):  # Without the Index that pd.factorize would build.
        codes, words = series.array.factorize()
        return codes, np.asarray(words, dtype=object)
    try:
        codes, levels = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(f"{name!r} holds lists or other containers, not single values.") from None
    return codes, np.asarray(levels.astype(object))


def _numbers(values: Array) -> Column:
    if values.dtype.kind == "b":
        return Column("flag", values)
    if values.dtype.kind == "f":
        return Column("number", values if values.dtype == np.float32 else np.asarray(values, float))
    return Column("number", values.astype(np.int64, copy=False))


def _level(value: Any) -> Any:
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    if isinstance(value, str):
        return str(value) if value.strip() else None
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _labels(codes: Array, levels: Array, declared: bool = False, ordered: bool = False) -> Column:
    """Decode bytes, make blank text missing, and sort the levels unless they were declared."""
    plain = [_level(value) for value in levels]
    kept = list(dict.fromkeys(value for value in plain if value is not None))
    if not declared:
        try:
            kept.sort()
        except TypeError:
            kept.sort(key=lambda value: (not isinstance(value, Number), str(value)))
    place = {value: i for i, value in enumerate(kept)}
    if kept != plain:
        codes = np.array([*(place.get(value, -1) for value in plain), -1]).take(codes)
    return Column("label", codes, np.fromiter(kept, object, len(kept)), declared, ordered)


def widened(values: Array) -> Array:
    """Doubles. Single precision goes through its decimal form, so that 0.1 stays 0.1."""
    if values.dtype != np.float32:
        return values
    distinct, place = np.unique(values, return_inverse=True)
    return distinct.astype(str).astype(float)[place]


def as_labels(column: Column) -> Column:
    """Treat the values as levels, leaving out those that do not occur."""
    values, absent = column.values, column.missing()
    present = values if absent is None else values[~absent]
    if column.kind == "label":
        used, codes = compress(present, len(column.levels))
        levels = column.levels[used]
    elif column.kind == "flag":
        used, codes = compress(present.astype(np.intp), 2)
        levels = used.astype(bool)
    else:
        present = widened(present)
        if present.dtype.kind == "f" and np.abs(present).max(initial=0) < 2**53:
            whole = present.astype(np.int64)
            present = whole if (whole == present).all() else present
        whole_numbers = present.dtype.kind == "i" and len(present)
        least, most = (present.min(), present.max()) if whole_numbers else (0, 2**61)
        if least > -(2**61) and most < 2**61:
            levels, codes = compress(present - least, int(most - least) + 1)
            levels = levels + least
        else:
            levels, codes = np.unique(present, return_inverse=True)
        if column.zone is not None:
            levels = replace(column, values=levels).series().to_numpy(dtype=object)
    if absent is not None:
        codes, known = np.full(len(values), -1), codes
        codes[~absent] = known
    return Column("label", codes, levels, column.declared, column.ordered)


def read_as(name: str, column: Column, role: str) -> Column:
    """Settle whether text stands for numbers, given how the column is used."""
    if column.kind != "label" or role in ("label", "text"):
        return column
    used = as_labels(column)
    levels = used.levels
    numbers = np.asarray(pd.to_numeric([str(v).strip() for v in levels], errors="coerce"), float)
    words = levels[np.isnan(numbers)]
    numeric = len(levels) - len(words)
    if not len(words):
        measured = numeric > FEW_LEVELS or (numbers % 1 != 0).any()
        measured = measured or any(type(level) is int and abs(level) >= 2**53 for level in levels)
        if role == "number" or (measured and not column.declared):
            return Column("number", np.append(numbers, np.nan).take(used.values))
        return used
    if role == "number" and (advice := date_advice(name, levels)):
        raise DataError(advice)
    local = [w for w in words if isinstance(w, str) and _LOCAL_NUMBER.fullmatch(w.strip())]
    placeholders = [w for w in words if str(w).strip().lower() in _NO_VALUE]
    mostly = numeric + len(local) > max(FEW_LEVELS, len(words) - len(local))
    only = len(local) + len(placeholders) == len(words) and numeric + len(local) > 0
    if role != "number" and not mostly and not (only and not column.declared):
        return used
    remedy = "Convert it first; for a code that means missing, pass na_values= when reading."
    if local:
        remedy = "For decimal commas, pass decimal=',' when reading (or thousands=',')."
    if role != "number":
        remedy += f" If it is a factor, write C({name})."
    raise DataError(
        f"{name!r} is text where numbers are expected: it holds {listing(local or words)}. {remedy}"
    )


def like_fitted(name: str, new: Column, fitted: Column) -> Column:
    """New labels, with the levels and the order that the fit's were declared to have, or none."""
    if not fitted.declared:
        return _labels(new.values, new.levels) if new.declared else new
    new, levels = as_labels(new), fitted.levels.tolist()
    known = set(levels)
    unseen = [level for level in new.levels.tolist() if level not in known]
    if unseen and fitted.ordered:
        raise DataError(
            f"{name!r} has the level {listing(unseen)}, which has no place in the order of the "
            f"fit: {listing(levels, 10)}."
        )
    place = {level: i for i, level in enumerate(levels + unseen)}
    codes = np.array([*(place[level] for level in new.levels.tolist()), -1]).take(new.values)
    return replace(fitted, values=codes, levels=np.fromiter(place, object, len(place)))


def warn_if_not_a_factor(name: str, column: Column) -> None:
    """For a column that stands alone as a term, and so is a factor only because of its type."""
    if column.kind == "label":
        levels = as_labels(column).levels
        warn_if_measured(name, levels, len(column.values), column.levels, column.ordered)


def warn_of_near_duplicates(name: str, levels: Array) -> None:
    """Levels that differ only in case, spacing, a final stop, markup or how accents are encoded."""
    if levels.dtype != object or len(levels) > 10_000:
        return warn_of_stray_space(name, levels)
    seen: dict[str, Any] = {}
    for level in levels:
        key = unicodedata.normalize("NFKC", str(level))
        key = "".join((_MARKUP.sub("", key) or key).casefold().split())
        key = "".join(filter(str.isprintable, key)).rstrip(".,;") or key
        if seen.setdefault(key, level) is not level:
            shown, remedy = f"{seen[key]!r} and {level!r}", ".str.strip().str.lower()"
            if len({unicodedata.normalize("NFC", repr(one)) for one in (seen[key], level)}) == 1:
                shown += f" (written {seen[key]!a} and {level!a})"
                remedy = ".str.normalize('NFC')"
            elif str(seen[key]).split() == str(level).split():
                remedy = ".str.split().str.join(' ')"
            warn(
                f"{name!r} has the levels {shown}, which are kept apart. If they are the same, "
                f"clean the column, as with {remedy}.",
                DataWarning,
            )
            return
