"""Groups and strata: the combinations of levels that occur, in their declared or sorted order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survform._typing import Array
from survform.arguments import listing
from survform.errors import DataError
from survform.formula.columns import Column, as_labels
from survform.formula.labels import index_of
from survform.numerics.arrays import compress


def _keys(levels: Array) -> list[Any]:
    """Levels that are equal when they mean the same, whatever their resolution or time zone."""
    values = (pd.Index(levels) if levels.dtype.kind in "mM" else levels).tolist()
    return [v.tz_convert(None) if isinstance(v, pd.Timestamp) and v.tz else v for v in values]


@dataclass(frozen=True)
class Variable:
    """A factor's name and levels."""

    name: str
    levels: Array
    declared: bool = False
    ordered: bool = False

    def values(self, codes: Array) -> Any:
        if self.declared:
            return pd.Categorical.from_codes(codes, self.levels.tolist(), self.ordered)
        if self.levels.dtype == object:
            return index_of(self.levels.tolist()).array.take(codes)
        return self.levels.take(codes)

    def encode(self, column: Column) -> Array:
        """The fitted codes of new values, which must all be known levels."""
        new = as_labels(column)
        known = {level: code for code, level in enumerate(_keys(self.levels))}
        keys = _keys(new.levels)
        unseen = [level for level in keys if level not in known]
        if unseen:
            raise DataError(
                f"{self.name!r} has the level {listing(unseen)}, which the fit did not see. "
                f"Its levels are {listing(self.levels, 10)}."
            )
        return np.array([known[level] for level in keys], np.intp).take(new.values)


@dataclass(frozen=True)
class Levels:
    """Combinations of the levels of some variables. `combinations` is (k, variables)."""

    variables: tuple[Variable, ...]
    combinations: Array

    def __len__(self) -> int:
        return len(self.combinations)

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    def columns(self, codes: Array) -> dict[str, Any]:
        """A column for each variable, to stand in a tidy frame."""
        return {
            v.name: v.values(self.combinations[:, j].take(codes))
            for j, v in enumerate(self.variables)
        }

    def labels(self, named: bool = True) -> list[str]:
        """Such as ``"sex=1, stage=II"``."""
        parts = [
            [f"{v.name}={level}" if named else str(level) for level in v.levels[codes]]
            for v, codes in zip(self.variables, self.combinations.T, strict=True)
        ]
        return [", ".join(row) for row in zip(*parts, strict=True)] or ["all"]

    def index(self) -> pd.Index:
        if not self.variables:
            return pd.Index(["all"])
        values = self.columns(np.arange(len(self)))
        if len(values) > 1:
            return pd.MultiIndex.from_arrays(list(values.values()), names=self.names)
        return pd.Index(values[self.names[0]], name=self.names[0])

    def encode(self, new: list[Column]) -> Array:
        """The fitted codes of new rows."""
        codes = [v.encode(column) for v, column in zip(self.variables, new, strict=True)]
        if len(codes) == 1:
            found = pd.Index(self.combinations[:, 0]).get_indexer(codes[0])
        else:
            known = pd.MultiIndex.from_arrays(list(self.combinations.T))
            found = known.get_indexer(pd.MultiIndex.from_arrays(codes))
        if (found < 0).any():
            label = Levels(self.variables, np.stack(codes, 1)[found < 0][:1]).labels()[0]
            raise DataError(f"The fit did not see the stratum {label}.")
        return found


@dataclass(frozen=True)
class Factor(Levels):
    """Levels, and each row's code. With no variable there is one level."""

    codes: Array

    @classmethod
    def constant(cls, n: int) -> "Factor":
        return cls((), np.zeros((1, 0), dtype=np.intp), np.broadcast_to(np.intp(0), n))

    @classmethod
    def of(cls, name: str, column: Column) -> "Factor":
        variable = Variable(name, column.levels, column.declared, column.ordered)
        codes = column.values.astype(np.intp, copy=False)
        return cls((variable,), np.arange(len(column.levels))[:, None], codes)

    def cross(self, other: "Factor") -> tuple["Factor", Array, Array]:
        """The combinations that occur, and for each of them its code in either factor."""
        if not other.variables:
            return self, np.arange(len(self)), np.zeros(len(self), dtype=np.intp)
        if not self.variables:
            return other, np.zeros(len(other), dtype=np.intp), np.arange(len(other))
        keys, codes = compress(self.codes * len(other) + other.codes, len(self) * len(other))
        mine, theirs = np.divmod(keys, len(other))
        combinations = np.hstack((self.combinations[mine], other.combinations[theirs]))
        return Factor(self.variables + other.variables, combinations, codes), mine, theirs

    def take(self, rows: Array) -> "Factor":
        """Other rows, with the same levels."""
        return replace(self, codes=self.codes[rows])

    def compact(self) -> "Factor":
        """Without the levels that no row has."""
        used, codes = compress(self.codes, len(self))
        return Factor(self.variables, self.combinations[used], codes)

    @property
    def levels(self) -> Levels:
        """The levels alone, with nothing about any row."""
        return Levels(self.variables, self.combinations)
