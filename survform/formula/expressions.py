"""The Python expressions inside a formula, and the columns that they refer to."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from survform.errors import FormulaError
from survform.formula.dialect import (
    R_NAMES,
    by_row,
    called,
    code_of,
    dotted,
    label_of,
    parse,
    quoted,
)

_FACTOR_CALLS = ("C", "factor")
_HANDLE_MISSING = frozenset(
    ("fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "fmin", "fmax")
)
_ELEMENTWISE = frozenset(
    ("I", "C", "factor", "Q", "isin", "between", "abs", "log", "exp", "sqrt", "floor", "ceil")
    + ("round", "where", "minimum", "maximum", "clip", "startswith", "endswith", "contains")
    + ("isna", "isnull", "notna", "notnull", "isnan")
)


@dataclass(frozen=True)
class Reference:
    """One use of a column.

    Attributes
    ----------
    role
        ``"number"``, ``"label"``, ``"text"`` (left as it is) or ``"auto"`` (decided by its values).
    tolerant
        The expression deals with missing values itself, so they do not drop the row.
    texts
        The strings that the column is compared with.
    """

    name: str
    role: str
    tolerant: bool = False
    texts: tuple[str, ...] = ()


@dataclass(frozen=True)
class Expression:
    """An expression whose columns are replaced by aliases, so that any name can be a column.

    Attributes
    ----------
    label
        The expression as it is shown.
    names
        What it takes from the caller or from the engine.
    column
        The reference, when the expression is just a column.
    elementwise
        Each row's value is known to depend on that row alone.
    junctions
        Its outermost ``a & b`` and ``a | b``. They decide when their own columns count as missing.
    """

    label: str
    code: str
    references: tuple[tuple[str, Reference], ...]
    names: tuple[str, ...] = ()
    column: Reference | None = None
    elementwise: bool = True
    junctions: tuple["Junction", ...] = ()


@dataclass(frozen=True)
class Junction:
    """Two conditions. One that has the `decisive` value settles the row, as in R and SQL."""

    decisive: bool
    sides: tuple[Expression, ...]


def _functions(tree: ast.AST) -> set[str]:
    calls = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return {getattr(call, "attr", None) or getattr(call, "id", "") for call in calls}


def _is_elementwise(tree: ast.AST) -> bool:
    indexed = any(isinstance(node, ast.Subscript) for node in ast.walk(tree))
    return not indexed and _functions(tree) <= _ELEMENTWISE


@lru_cache(maxsize=512)
def _plain_name(source: str) -> str | None:
    tree = parse(source)
    return quoted(tree) or dotted(tree)


class Binder:
    """Finds the columns in expressions. Aliases are shared by all that one binder has seen."""

    def __init__(self, is_column: Callable[[str], bool]) -> None:
        self._is_column = is_column
        self._aliases: dict[Reference, str] = {}

    def bind(self, source: str, role: str, tolerant: bool = False) -> Expression:
        name = _plain_name(source)
        if name is not None and self._is_column(name):
            whole = Reference(name, role, tolerant)
            alias = self._alias(whole)
            return Expression(name, alias, ((alias, whole),), (), whole)
        tree = by_row(source)
        elementwise = _is_elementwise(tree)
        self._found: dict[str, Reference] = {}
        self._names: list[str] = []
        self._junctions: list[Junction] = []
        self._in_junction = False
        self._always_tolerant = bool(_functions(tree) & _HANDLE_MISSING)
        bound = self._visit(tree, "auto" if role == "label" else role, tolerant)
        column = None
        if called(bound) in _FACTOR_CALLS and len(bound.args) == 1 and not bound.keywords:
            column = self._found.get(dotted(bound.args[0]) or "")
        references, names = tuple(self._found.items()), tuple(dict.fromkeys(self._names))
        code, junctions = code_of(bound), tuple(self._junctions)
        return Expression(label_of(source), code, references, names, column, elementwise, junctions)

    def _alias(self, reference: Reference) -> str:
        return self._aliases.setdefault(reference, f"_sf{len(self._aliases)}_")

    def _visit(self, node: Any, role: str, tolerant: bool, texts: tuple[str, ...] = ()) -> Any:
        name = quoted(node) or dotted(node)
        if name is not None and (self._is_column(name) or quoted(node)):
            tolerant = tolerant or self._always_tolerant or self._in_junction
            reference = Reference(name, role, tolerant, texts)
            self._found[self._alias(reference)] = reference
            return ast.Name(self._alias(reference))
        if self._starts_junction(node):
            inner, self._in_junction = Binder(self._is_column), True
            sides = tuple(inner.bind(ast.unparse(side), "text") for side in (node.left, node.right))
            self._junctions.append(Junction(isinstance(node.op, ast.BitOr), sides))
            self._visit(node, role, tolerant)
            self._in_junction = False
        elif isinstance(node, ast.Name):
            self._names.append(node.id)
        elif isinstance(node, ast.Attribute):
            node.value = self._visit(node.value, "text", tolerant)
        elif isinstance(node, ast.Call):
            self._visit_call(node, tolerant)
        elif isinstance(node, ast.Compare):
            role, texts = _compared_with([node.left, *node.comparators])
            node.left = self._visit(node.left, role, False, texts)
            node.comparators = [self._visit(side, role, False, texts) for side in node.comparators]
        else:
            role = "number" if isinstance(node, ast.BinOp | ast.UnaryOp) else "auto"
            for field, value in ast.iter_fields(node):
                if isinstance(value, ast.AST):
                    setattr(node, field, self._visit(value, role, tolerant))
                elif isinstance(value, list):
                    setattr(node, field, [v and self._visit(v, role, tolerant) for v in value])
        return node

    def _starts_junction(self, node: ast.AST) -> bool:
        if self._in_junction or not isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr):
            return False
        guarded = self._always_tolerant and not _functions(node) & _HANDLE_MISSING
        return not guarded and _is_elementwise(node)

    def _visit_call(self, node: ast.Call, tolerant: bool) -> None:
        if (name := quoted(node.func)) in R_NAMES:
            raise FormulaError(f"{name}() is R's. Here, write {R_NAMES[name]}.")
        # A name that is called is a function, even if a column has that name.
        if isinstance(node.func, ast.Name):
            self._names.append(node.func.id)
        elif isinstance(node.func, ast.Attribute):
            role, texts = "text", ()
            if node.func.attr == "isin" and node.args:
                role, texts = _compared_with(getattr(node.args[0], "elts", []))  # type: ignore[assignment]
            node.func.value = self._visit(node.func.value, role, tolerant, texts)
        first = "label" if called(node) in _FACTOR_CALLS else "auto"
        node.args = [
            self._visit(arg, "auto" if i else first, tolerant) for i, arg in enumerate(node.args)
        ]
        for keyword in node.keywords:
            keyword.value = self._visit(keyword.value, "auto", tolerant)


def _compared_with(sides: list[ast.expr]) -> tuple[str, tuple[str, ...]]:
    constants = [side.value for side in sides if isinstance(side, ast.Constant)]
    texts = tuple(value for value in constants if isinstance(value, str))
    numbers = any(isinstance(value, int | float) for value in constants)
    return "number" if numbers and not texts else "text", texts
