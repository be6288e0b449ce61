"""One way to read a column from pandas, polars, Arrow, a dict or a lazy frame."""

import difflib
from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from survform._typing import Array
from survform.errors import DataError, FormulaError
from survform.formula.dialect import R_NAMES

_COUNT = "_sf_count_"


class Source:
    """The user's data, which is only ever read.

    Attributes
    ----------
    index
        The row labels. None for a lazy frame, whose rows have no order.
    counts
        How many rows of a lazy frame each collected row stands for.
    """

    def __init__(self, data: Any) -> None:
        self.counts: Array | None = None
        self.index: pd.Index | None = None
        self.lazy = self.collected = False
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        if isinstance(data, pd.Series):
            data = data.to_frame().T.infer_objects()
        if isinstance(data, pd.DataFrame):
            self.names, self.index = list(data.columns), data.index
        elif isinstance(data, Mapping):
            data = _columns_of(data)
            self.names = list(data)
            self.index = pd.RangeIndex(len(next(iter(data.values()), ())))
        else:
            try:
                data = nw.from_native(data)
            except TypeError:
                data = None
            if not isinstance(data, nw.DataFrame | nw.LazyFrame):
                raise DataError("data must be a data frame, or a dict of columns.")
            self.names, self.lazy = data.collect_schema().names(), isinstance(data, nw.LazyFrame)
            self.index = None if self.lazy else pd.RangeIndex(len(data))  # type: ignore[arg-type]
        self._data = data
        self._known = set(self.names)
        self.size = 0 if self.index is None else len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._known

    def collect(self, names: list[str], counted: bool) -> None:
        """Bring these columns of a lazy frame into memory; with `counted`, only distinct rows."""
        frame = self._data.select(*(names or self.names[:1]))
        if counted:
            frame = frame.group_by(*names).agg(nw.len().alias(_COUNT))
        options = {"engine": "streaming"} if frame.implementation.is_polars() else {}
        self._data = frame.collect(**options)
        self.size, self.collected = len(self._data), True
        if counted:
            self.counts = self._data.get_column(_COUNT).to_numpy().astype(float)

    def column(self, name: str) -> Any:
        """A pandas Series or a NumPy array."""
        if name not in self:
            raise self.unknown(name)
        if isinstance(self._data, nw.DataFrame):
            return _from_narwhals(self._data.get_column(name))
        column = self._data[name]
        if column.ndim != 1:
            raise DataError(f"The data have more than one column named {name!r}. Rename one.")
        return column

    def copy(self, rows: Array) -> pd.DataFrame:
        if isinstance(self._data, pd.DataFrame):
            return self._data.iloc[rows].copy()
        columns = {name: pd.Series(self.column(name)).array[rows] for name in self.names}
        return pd.DataFrame(columns, index=rows)

    def unknown(self, name: str) -> FormulaError:
        names = [str(one) for one in self.names]
        joined = [one for one in names if name in one and set(one) & set(";\t,|")]
        close = difflib.get_close_matches(name.lower(), [one.lower() for one in names], 1)
        hint = f"The columns are {', '.join(map(repr, names[:12]))}{', ...' * (len(names) > 12)}."
        if joined:
            hint = f"There is a column {joined[0]!r}: read the file with the right sep=."
        elif close:
            match = next(one for one in names if one.lower() == close[0])
            hint = f"Did you mean {match!r}?"
            if match != match.strip():
                hint += " Remove the stray spaces with data.columns.str.strip()."
        if name in R_NAMES:
            hint += f" For R's {name}, write {R_NAMES[name]}."
        return FormulaError(f"{name!r} is not a column of the data. {hint}")


def as_array(values: Any) -> Any:
    """A pandas Series or a NumPy array, from any one-dimensional container."""
    if isinstance(values, np.ma.MaskedArray):
        return pd.Series(values.data).mask(np.ma.getmaskarray(values))
    if isinstance(values, pd.Series | np.ndarray):
        return values
    series = nw.from_native(values, series_only=True, pass_through=True)
    return _from_narwhals(series) if isinstance(series, nw.Series) else pd.Series(values)


def _columns_of(data: Mapping) -> dict[str, Any]:
    single = {name for name, value in data.items() if pd.api.types.is_scalar(value)}
    try:
        columns = {name: as_array(value) for name, value in data.items() if name not in single}
    except (TypeError, ValueError) as error:
        raise DataError(f"Each entry of the data must be one column: {error}") from None
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns differ in length: {lengths}.")
    indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise DataError("The Series in the data have different indexes. Put them in a DataFrame.")
    size = next(iter(lengths.values()), 1)
    return {k: pd.Series([v] * size) if k in single else columns[k] for k, v in data.items()}


def _from_narwhals(series: Any) -> Any:
    if series.implementation.is_pandas():
        return series.to_native()
    dtype = series.dtype
    if dtype.is_float() or (
        (dtype.is_integer() or dtype == nw.Boolean) and not series.null_count()
    ):
        return series.to_numpy()
    if dtype == nw.Enum or (dtype == nw.Categorical and series.implementation.is_pyarrow()):
        levels = dtype.categories if dtype == nw.Enum else series.cat.get_categories().to_list()
        return pd.Series(pd.Categorical(series.to_list(), categories=list(levels)))
    if dtype in (nw.String, nw.Categorical):
        text = series.cast(nw.String)
        levels = text.drop_nulls().unique().to_list()
        places = text.fill_null("").replace_strict(
            list(dict.fromkeys([*levels, ""])),
            list(range(len({*levels, ""}))),
            return_dtype=nw.Int64,
        )
        return np.array([*levels, ""], dtype=object)[places.to_numpy()]
    if dtype in (nw.Datetime, nw.Duration, nw.Date):
        return pd.Series(series.to_numpy())
    return pd.Series(series.to_list(), dtype=object)
