"""Evaluation of expressions on the rows in use, with errors that name those rows."""

import builtins
import copy
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform._typing import Array
from survform.arguments import listing
from survform.errors import (
    ArgumentError,
    DataError,
    DataWarning,
    FormulaError,
    SurvformError,
    caller,
    warn,
)
from survform.formula import columns
from survform.formula.captured import Kept
from survform.formula.columns import Column
from survform.formula.dialect import python_source, quote
from survform.formula.expressions import Binder, Choice, Expression, Reference
from survform.formula.frames import Source, as_array
from survform.formula.functions import ELEMENTARY, plain_factor
from survform.formula.lessons import Lessons
from survform.formula.lookalikes import date_advice, warn_of_stray_space
from survform.formula.r_calls import Translator
from survform.formula.rewriting import HELPERS

_BUILT_IN = ELEMENTARY | HELPERS | {"I": lambda x: x, "C": plain_factor, "factor": plain_factor}
_STATEFUL = ("__patsy_stateful_transform__", "__is_stateful_transform__")

Readings = tuple[tuple[Reference, Column], ...]
"""How a fit read the columns inside its expressions. The columns have no rows."""


def environment(eval_env: Any) -> Mapping[str, Any]:
    """The caller's variables: a mapping, or those of a frame so many calls above the caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return eval_env.namespace
    if eval_env is not None and not isinstance(eval_env, int):
        raise ArgumentError("eval_env must be a dict of variables, or a number of frames.")
    if eval_env is not None and eval_env < 0:
        return {}
    frame = caller()[0]
    for _ in range(eval_env or 0):
        frame = frame.f_back or frame
    return ChainMap(frame.f_locals, frame.f_globals)


def merged(found: Iterable[tuple[str, Array]]) -> dict[str, Array]:
    """Flags by name. A name that comes twice has the rows of both."""
    flags: dict[str, Array] = {}
    for name, rows in found:
        flags[name] = flags[name] | rows if name in flags else rows
    return flags


def any_of(flags: dict[str, Array], n: int) -> Array:
    return reduce(np.logical_or, flags.values(), np.zeros(n, dtype=bool))


class Table:
    """Some rows of the data, and the caller's variables.

    Attributes
    ----------
    rows
        The positions in the source. None for all of them.
    copies
        The frequency weights, once they are known. A mean or a knot must count each row so often.
    notes
        What a summary should say of how the values were read.
    fitted
        For new data, how the fit read its columns.
    """

    def __init__(
        self, source: Source, env: Mapping[str, Any], fitted: Readings | None = None
    ) -> None:
        self.source, self.env, self.fitted = source, env, fitted
        self.rows: Array | None = None
        self.copies: Array | None = None
        self.notes: dict[str, None] = {}
        translator = Translator(
            lambda name: name in source or name in env, lambda name: callable(env.get(name))
        )
        self.lessons = Lessons(self, translator.lessons)
        self.binder = Binder(
            lambda name: name in source or self._is_array(name),
            lambda name: any(hasattr(env.get(name), mark) for mark in _STATEFUL),
            translator,
        )
        self._given: dict[str, Any] = {}
        self._clean: dict[str, Column] = {}
        self._read: dict[tuple[str, str], Column] = {}

    def __len__(self) -> int:
        return self.source.size if self.rows is None else len(self.rows)

    def _is_array(self, name: str) -> bool:
        value = self.env.get(name)
        arrays = np.ndarray | pd.Series | pd.Categorical
        return isinstance(value, arrays) and value.shape == (self.source.size,)

    def argument(self, name: str, value: Any, role: str) -> Expression:
        """An argument that is a column's name, an expression, or one value for each row."""
        if isinstance(value, str):
            source = quote(value) if value in self.source else python_source(value)
            return self.binder.bind(source, role)
        if self.source.lazy:
            raise ArgumentError(f"With a lazy frame, {name} must be a column or an expression.")
        if np.shape(value) != (self.source.size,):
            raise ArgumentError(
                f"{name} must be a column's name, or one value for each of the "
                f"{self.source.size} rows."
            )
        self._given[f"{name}="] = value
        column = Reference(f"{name}=", role)
        return Expression(name, "given", (("given", column),), (), column)

    def select(self, keep: Array) -> "Table":
        """The table of the flagged rows."""
        if keep.all():
            return self
        table = self._take(np.flatnonzero(keep))
        table.copies = None if self.copies is None else self.copies[keep]
        return table

    def counted(self, copies: Array | None) -> "Table":
        """The same rows, with frequency weights."""
        table = copy.copy(self)
        table.copies = copies
        return table

    def repeated(self, expressions: Iterable[Expression]) -> tuple["Table", Any]:
        """The rows as often as they count, if the expressions might care, and each first copy."""
        whole = next((e.label for e in expressions if not e.elementwise), None)
        if whole is None or self.copies is None:
            return self, slice(None)
        remedy = "Compute it beforehand, as a column."
        limits.check(
            self.copies.sum(), limits.REPEATED_ROWS, f"weighted rows for {whole!r}", remedy
        )
        copies = self.copies.astype(np.intp)
        return self._take(np.arange(len(self)).repeat(copies)), copies.cumsum() - copies

    def _take(self, rows: Array) -> "Table":
        table = copy.copy(self)
        table.copies = None
        table.rows = rows if self.rows is None else self.rows[rows]
        table._clean = {name: column.take(rows) for name, column in self._clean.items()}
        table._read = {key: column.take(rows) for key, column in self._read.items()}
        return table

    def variables(self, expressions: Iterable[Expression]) -> dict[str, Column]:
        """Copies of the columns that these expressions have read, as they were given."""
        found = {r.name: self._clean[r.name] for e in expressions for _, r in e.references}
        if self.rows is not None:
            return found
        return {name: replace(one, values=one.values.copy()) for name, one in found.items()}

    def forget(self) -> None:
        """Decide again what each column's text stands for, from these rows alone."""
        self._read = {}

    def _raw(self, name: str) -> Any:
        if name in self.source or not (name in self._given or self._is_array(name)):
            return self.source.column(name)
        value = self._given[name] if name in self._given else self.env[name]
        index = self.source.index
        if isinstance(value, pd.Series) and index is not None and not value.index.equals(index):
            if not (value.index.is_unique and index.isin(value.index).all()):
                raise DataError(
                    f"The index of {name!r} differs from the data's. Make it a column, or pass "
                    "its .to_numpy() to match by position."
                )
            value = value.reindex(index)
        return as_array(value)

    def column(self, reference: Reference) -> Column:
        name, role = reference.name, reference.role
        if name not in self._clean:
            self._clean[name] = columns.clean(name, self._raw(name)).take(self.rows)
        if (name, role) not in self._read:
            clean = self._clean[name]
            self._read[name, role] = read = self._read_as(name, clean, role)
            if read.kind != clean.kind and role == "auto":
                self.notes[f"{name} is text that was read as numbers."] = None
        return self._read[name, role]

    def _read_as(self, name: str, column: Column, role: str) -> Column:
        for reference, fitted in self.fitted or ():
            if (reference.name, reference.role) == (name, role):
                if fitted.kind == "label":
                    return columns.like_fitted(name, column, fitted)
                role = "number"
        return columns.read_as(name, column, role)

    def readings(self, expressions: Iterable[Expression]) -> Readings:
        """What new rows need to be read as these were: text as numbers, and declared orders."""
        found: dict[tuple[str, str], tuple[Reference, Column]] = {}
        for reference in (r for e in expressions if not e.column for _, r in e.references):
            column, key = self.column(reference), (reference.name, reference.role)
            if reference.role in ("label", "number") or column.kind not in ("label", "number"):
                continue
            # Levels can be people's names, so they are kept only if their order may be used.
            if column.ordered or (column.declared and not reference.texts):
                found[key] = reference, replace(column, values=np.empty(0, np.intp))
            else:
                found.setdefault(key, (reference, Column(column.kind, np.empty(0))))
        return tuple(found.values())

    def missing(self, expressions: Iterable[Expression]) -> dict[str, Array]:
        """The rows in which each column that the expressions need has no value."""
        found: list[tuple[str, Array | None]] = []
        for expression in expressions:
            needed = [r for _, r in expression.references if not r.tolerant]
            found += [(reference.name, self.column(reference).missing()) for reference in needed]
            found += [pair for one in expression.choices for pair in self._in_use(one).items()]
        return merged((name, rows) for name, rows in found if rows is not None and rows.any())

    def _in_use(self, choice: Choice) -> dict[str, Array]:
        """The missing values that a choice cannot do without."""
        by_part, n = [self.missing([part]) for part in choice.parts], len(self)
        if not choice.excuses:
            known, lost = ~any_of(by_part[0], n), np.zeros(n, dtype=bool)
            if known.any():
                gaps = self.select(known).evaluate(choice.parts[0]).missing()
                lost[known] = False if gaps is None else gaps
            return by_part[0] | {choice.parts[0].label: lost}
        used, truths = np.ones((len(by_part), n), bool), {}
        for i, j, value in choice.excuses:
            if by_part[i] and j not in truths:
                known, truths[j] = ~any_of(by_part[j], n), np.full(n, np.nan)
                if known.any():
                    truths[j][known] = self.select(known).evaluate(choice.parts[j]).values
            if by_part[i]:
                used[i] &= truths[j] != value
        return merged(
            (name, rows & absent)
            for rows, flags in zip(used, by_part, strict=True)
            for name, absent in flags.items()
        )

    def complete(self, expressions: Iterable[Expression]) -> Array:
        """The rows that have every value that the expressions need."""
        return ~any_of(self.missing(expressions), len(self))

    def is_rowwise(self, expression: Expression) -> bool:
        """Whether some rows, each evaluated alone, come out as they did among the others."""
        if expression.elementwise:
            return True
        whole = self.evaluate(expression)
        gaps = [self.column(reference).missing() for _, reference in expression.references]
        probes = [whole.values.argmax(), whole.values.argmin()]
        for row in probes + [gap.argmax() for gap in gaps if gap is not None]:
            try:
                alone = self.select(np.arange(len(self)) == row).evaluate(expression).series()[0]
            except SurvformError:
                return False
            among = whole.take(np.array([row])).series()[0]
            if not (np.isclose(alone, among) if whole.kind == "number" else alone == among):
                return False
        return True

    def series(self, reference: Reference, categorical: bool = False) -> pd.Series:
        column = self.column(reference)
        if column.kind == "number":
            column = Column("number", columns.widened(column.values))
        if reference.texts and column.kind in ("number", "flag"):
            raise DataError(
                f"{reference.name!r} holds numbers, but is compared with the text "
                f"{reference.texts[0]!r}. Leave out the quotes."
            )
        if reference.texts and column.kind == "label" and self.fitted is not None:
            # A few new rows need not have every level, but may misspell one.
            levels = dict.fromkeys([*column.levels, *reference.texts])
            columns.warn_of_near_duplicates(reference.name, np.fromiter(levels, object))
        elif reference.texts and column.kind == "label":
            columns.warn_of_near_duplicates(reference.name, column.levels)
            for text in set(reference.texts) - set(column.levels):
                message = (
                    f"{reference.name!r} is never {text!r}: it holds {listing(column.levels)}."
                )
                warn(date_advice(reference.name, column.levels) or message, DataWarning)
        return column.series(categorical)

    def captured(self, expression: Expression) -> dict[str, Any]:
        """The caller's variables that an expression uses, and what it learnt from the data."""
        found = {name: self.env[name] for name in expression.names if name in self.env}
        found |= self.lessons.of(expression.names, self)
        # A caller's `C = 3` or `log = Logger()` must not hide the functions of that name.
        return {
            name: value
            for name, value in found.items()
            if name not in _BUILT_IN or callable(value) or isinstance(value, ModuleType)
        }

    def evaluate(self, expression: Expression) -> Column:
        if expression.column is not None:
            return self.column(expression.column)
        long, first = self.repeated([expression])
        if long is not self:
            return long.evaluate(expression).take(first)
        shape, result = self.run(expression, self._by_row)
        if shape != (len(self),):
            raise FormulaError(f"{expression.label!r} must give one value for each row.")
        return columns.clean(expression.label, result)

    def _by_row(self, result: Any) -> tuple[tuple[int, ...], Any]:
        if pd.api.types.is_scalar(result):
            result = pd.Series([result]).repeat(len(self))
        return np.shape(result), as_array(result)

    def run(self, expression: Expression, convert: Callable[[Any], Any] = lambda x: x) -> Any:
        """The value of an expression's code, whatever its shape."""
        code, variables, names = expression.code, self.captured(expression), expression.names
        if isinstance(self.env, Kept):
            code, variables, left = Kept(self.env | self.lessons.of(names, self)).bind(code)
            names = tuple(name for name in names if name in left)
        for name in names:
            known = name in self.env or name in variables or name in _BUILT_IN
            if not (known or hasattr(builtins, name)):
                raise self.source.unknown(name)
        values = {alias: self.series(reference) for alias, reference in expression.references}
        try:
            with np.errstate(all="ignore"):
                return convert(eval(code, _BUILT_IN | variables | values))
        except Exception as error:
            self.refuse_text_dates([expression])
            raise FormulaError(f"{expression.label!r} cannot be evaluated: {error}") from error

    def refuse_text_dates(self, expressions: Iterable[Expression]) -> None:
        """After a failure: raise if dates that are still text are its likely cause."""
        for expression in expressions:
            if "to_datetime" in expression.code:
                continue
            for _, reference in expression.references:
                column = self.column(reference)
                text = column.kind == "label" and reference.role != "label"
                if text and (advice := date_advice(reference.name, column.levels)):
                    raise FormulaError(f"{expression.label!r} cannot be evaluated. {advice}")

    def check_term(self, expression: Expression) -> None:
        """Warn if a column that stands alone as a term is a factor by accident."""
        reference = expression.column
        if reference and reference.role == "auto" and self.column(reference).kind == "label":
            columns.warn_if_not_a_factor(reference.name, self._clean[reference.name])

    def numbers(self, expression: Expression, finite: bool = True) -> Array:
        """A new array of doubles. Durations become days."""
        label = expression.label
        column = columns.read_as(label, self.evaluate(expression), "number")
        if column.kind == "date":
            raise DataError(f"{label!r} holds dates. Subtract the origin, as in {label} - start.")
        if column.kind == "duration":
            self.notes[f"{label} is a duration, measured in days."] = None
            values = column.values / np.timedelta64(1, "D")
        else:
            values = columns.widened(column.values) + 0.0
            kinds = [self.column(reference).kind for _, reference in expression.references]
            if ("duration" in kinds or kinds.count("date") > 1) and ".dt." not in label:
                self.notes[f"Durations in {label} are measured in days."] = None
        if finite and not np.isfinite(values).all():
            self.refuse(
                ~np.isfinite(values), f"{label!r} is infinite or undefined", "Correct them."
            )
        return values

    def labels(self, expression: Expression) -> Column:
        """Levels, for values that must all be known."""
        column = columns.as_labels(self.evaluate(expression))
        if (absent := column.missing()) is not None:
            remedy = "Make it a column, so that those rows count as missing."
            self.refuse(absent, f"{expression.label!r} has no value", remedy)
        return column

    def identifiers(self, expression: Expression) -> Column:
        """Those of clusters and the like, which no output lists for the user to check."""
        column = self.labels(expression)
        warn_of_stray_space(expression.label, column.levels)
        return column

    def index(self) -> pd.Index:
        index = pd.RangeIndex(self.source.size) if self.source.index is None else self.source.index
        return index if self.rows is None else index[self.rows]

    def refuse(self, bad: Array, fault: str, remedy: str) -> None:
        """Raise if any row is flagged."""
        if not bad.any():
            return
        index, counts = self.source.index, self.source.counts
        places = np.flatnonzero(bad) if self.rows is None else self.rows[bad]
        if index is None:
            total = len(places) if counts is None else int(counts[places].sum())
            error: Any = DataError(f"{fault} in {total:,} of the lazy frame's rows. {remedy}")
            error.refused = places, fault, remedy  # So that those of several batches can be added.
            raise error
        noun = "row" if index.is_unique else "position"
        shown = listing(index[places[:6]] if index.is_unique else places[:6])
        more = f" ({len(places):,} in all)" if len(places) > 5 else ""
        where = f"{noun}{'s' * (len(places) > 1)} {shown}{more}"
        raise DataError(f"{fault} {'in' if index.is_unique else 'at'} {where}. {remedy}")
