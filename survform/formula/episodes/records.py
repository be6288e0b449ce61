"""A long table of dated records, read against the subjects whom it is about."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform._typing import Array
from survform.arguments import listing
from survform.errors import ArgumentError, DataError, DataWarning, warn
from survform.formula.columns import Column, as_labels, clean
from survform.formula.episodes.rows import DAY, column_of, numbers_of
from survform.formula.lookalikes import warn_of_stray_space
from survform.formula.table import Table
from survform.numerics.arrays import stable_order
from survform.numerics.ranks import distinct_places


class Subjects:
    """The subjects of the episodes, and the date from which the time of each counts."""

    def __init__(self, table: Table, id: str, origin: str | None) -> None:
        self.id, self.origin = id, origin
        ids = as_labels(column_of(table, id, "label"))
        table.refuse(ids.values < 0, f"{id!r} has no value", "Correct or remove these rows.")
        self.codes, self.levels = ids.values.astype(np.intp), ids.levels
        self.some_row = np.zeros(len(self.levels), dtype=np.intp)
        self.some_row[self.codes] = np.arange(len(table))
        self._zero: Column | None = None
        if origin is not None:
            zero = column_of(table, origin, "number")
            if zero.kind != "date":
                raise DataError(f"origin={origin!r} must be a column of dates.")
            table.refuse(np.isnat(zero.values), f"{origin!r} has no value", "Correct these rows.")
            fault = f"{origin!r} differs between the rows of one {id!r}"
            table.refuse(self.varies(zero.values), fault, "A subject has one origin.")
            self._zero = zero.take(self.some_row)

    def varies(self, values: Any) -> Array:
        """The rows whose value is not that of another row of their subject."""
        codes = pd.factorize(values)[0]
        return codes != codes[self.some_row][self.codes]

    def find(self, records: Table) -> Array:
        """The subject of each record, or -1."""
        ids = as_labels(column_of(records, self.id, "label"))
        warn_of_stray_space(self.id, self.levels, ids.levels)
        found = pd.Index(self.levels).get_indexer(pd.Index(ids.levels))
        if len(found) and (found < 0).all():
            fault = (
                f"No record belongs to a subject: {self.id!r} holds {listing(self.levels, 3)} in "
                f"the data and {listing(ids.levels, 3)} in the records."
            )
            if isinstance(self.levels[0], str) != isinstance(ids.levels[0], str):
                raise DataError(f"{fault} Give both one type.")
            warn(fault, DataWarning)
        return np.append(found, -1)[ids.values]

    def times(self, table: Table, name: str, subject: Array) -> Array:
        """A column as numbers. Dates become days since each row's origin."""
        column = column_of(table, name, "number")
        if column.kind != "date":
            return numbers_of(table, name)
        if self._zero is None:
            raise ArgumentError(
                f"{name!r} holds dates. Name the column of each subject's day 0 by origin=."
            )
        if (column.zone is None) != (self._zero.zone is None) and not np.isnat(column.values).all():
            raise DataError(
                f"Only one of {name!r} and {self.origin!r} has a time zone. Give the other one "
                "too, with .dt.tz_localize."
            )
        return (column.values - self._zero.values[subject]) / DAY


@dataclass(frozen=True)
class Records:
    """The records that one new column can use, by subject and time, and then in their own order.

    Attributes
    ----------
    rows
        Their positions in the table.
    left_out
        How many others there are, by the reason.
    """

    rows: Array
    subject: Array
    time: Array
    left_out: dict[str, int]

    @classmethod
    def of(cls, table: Table, subjects: Subjects, at: str) -> "Records":
        subject = subjects.find(table)
        time = subjects.times(table, at, subject)
        rows = np.flatnonzero((subject >= 0) & np.isfinite(time))
        grid, place = distinct_places(time[rows])
        keys = subject[rows].astype(np.int64) * len(grid) + place
        rows = rows[stable_order(keys, len(subjects.levels) * len(grid))]
        unknown = int(np.count_nonzero(subject < 0))
        left_out = {"unknown_id": unknown, "missing": len(table) - unknown - len(rows)}
        return cls(rows, subject[rows], time[rows], left_out)

    def having(self, table: Table, column: str | None) -> "Records":
        """Those with a value in this column."""
        absent = None if column is None else clean(column, table.source.column(column)).missing()
        if absent is None:
            return self
        keep = ~absent[self.rows]
        left_out = self.left_out | {"missing": self.left_out["missing"] + int((~keep).sum())}
        return Records(self.rows[keep], self.subject[keep], self.time[keep], left_out)
