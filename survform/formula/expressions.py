"""The Python expressions inside a formula, and the columns that they refer to."""

import ast
import copy
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import starmap
from keyword import iskeyword
from typing import Any

from survform import limits
from survform.errors import FormulaError

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`|(?<![\w.])([^\W\d]\w*)""")
_DOTTED = re.compile(_QUOTED.pattern[:-1] + r"(?:\.\w+)*)")
_IN_EXPRESSIONS = {"and", "or", "not", "if", "else", "in", "is", "for", "lambda"}
_IN_EXPRESSIONS |= {"None", "True", "False"}
_FACTOR_CALLS = ("C", "factor")
_HANDLE_MISSING = frozenset(
    ("fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "fmin", "fmax")
)
_ELEMENTWISE = frozenset(
    ("I", "C", "factor", "Q", "isin", "between", "abs", "log", "exp", "sqrt", "floor", "ceil")
    + ("round", "where", "minimum", "maximum", "clip")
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
    """

    label: str
    code: str
    references: tuple[tuple[str, Reference], ...]
    names: tuple[str, ...] = ()
    column: Reference | None = None
    elementwise: bool = True


def quote(name: str) -> str:
    """The source text that stands for a column."""
    return f"Q({name!r})"


def with_r_names(text: str) -> str:
    """Quote the names that R can read and Python cannot, such as ``risk.class`` and ``x.1``."""

    def replace(match: re.Match[str]) -> str:
        name = match[2] if match[3] in _IN_EXPRESSIONS else match[3] or match[2]
        awkward = name and any(iskeyword(part) or part[:1].isdigit() for part in name.split("."))
        return quote(name) if awkward else match[0]

    return _DOTTED.sub(replace, text)


@lru_cache(maxsize=512)
def python_source(text: str) -> str:
    """Turn backticks into calls of Q, so that Python can read the text."""

    def replace(match: re.Match[str]) -> str:
        if match[2] is not None:
            return quote(match[2])
        # Python folds some letters together (the micro sign and mu), which would lose the column.
        folded = match[3] and not match[3].isascii() and _identifier(match[3]) != match[3]
        return quote(match[3]) if folded else match[0]

    return _QUOTED.sub(replace, with_r_names(text))


def _identifier(word: str) -> str | None:
    return parse(word).id if word.isidentifier() else None  # type: ignore[attr-defined]


def parse(source: str) -> ast.expr:
    """Parse Python source, within the nesting limit."""
    try:
        tree = ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise FormulaError(f"{source[:80]!r} is not a valid expression: {error}.") from None
    level: list[ast.AST] = [tree]
    depth = 0
    while level := [child for node in level for child in ast.iter_child_nodes(node)]:
        depth += 1
    limits.check(depth, 3 * limits.NESTING, "levels of nesting", "Compute the column beforehand.")
    return tree


def called(node: ast.AST) -> str | None:
    """The name of the function, if the node is a plain call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute) and (stem := _dotted(node.value)):
        return f"{stem}.{node.attr}"
    return None


def _quoted(node: Any) -> str | None:
    if called(node) == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
        return str(node.args[0].value)
    return None


class _Unquote(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = _quoted(node)
        return self.generic_visit(node) if name is None else ast.Name(name)


class _ByRow(ast.NodeTransformer):
    """``and``, ``or``, ``not``, ``in`` and ``a < x < b`` act on each row, as in pandas' query."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        flags = [self._flag(value, ast.NotEq()) for value in node.values]
        join = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, join, b), flags)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        negated = isinstance(node.op, ast.Not)
        return self._flag(node.operand, ast.Eq()) if negated else self.generic_visit(node)

    def visit_Compare(self, node: Any) -> ast.AST:
        self.generic_visit(node)
        pairs = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
        return reduce(lambda a, b: ast.BinOp(a, ast.BitAnd(), b), starmap(_comparison, pairs))

    def _flag(self, node: ast.expr, against_zero: ast.cmpop) -> ast.expr:
        if isinstance(node, ast.Compare | ast.BoolOp) and isinstance(against_zero, ast.NotEq):
            return self.visit(node)
        return ast.Compare(self.visit(node), [against_zero], [ast.Constant(0)])


def _comparison(left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
    left = copy.deepcopy(left)  # The middle of a chain stands twice, and binding changes it.
    if not isinstance(op, ast.In | ast.NotIn) or isinstance(left, ast.Constant):
        return ast.Compare(left, [op], [right])
    among = ast.Call(ast.Attribute(left, "isin"), [right], [])
    return among if isinstance(op, ast.In) else ast.UnaryOp(ast.Invert(), among)


def by_row(source: str) -> ast.expr:
    """Parse an expression over columns."""
    return _ByRow().visit(parse(source))


@lru_cache(maxsize=512)
def label_of(source: str) -> str:
    """The expression without its quoting."""
    return ast.unparse(_Unquote().visit(parse(source)))


@lru_cache(maxsize=512)
def _plain_name(source: str) -> str | None:
    tree = parse(source)
    return _quoted(tree) or _dotted(tree)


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
        functions = {
            getattr(node.func, "attr", None) or getattr(node.func, "id", "")
            for node in ast.walk(tree)
            if isinstance(node, ast.Call)
        }
        self._found: dict[str, Reference] = {}
        self._names: list[str] = []
        self._always_tolerant = bool(functions & _HANDLE_MISSING)
        bound = self._visit(tree, "auto" if role == "label" else role, tolerant)
        column = None
        if called(bound) in _FACTOR_CALLS and len(bound.args) == 1 and not bound.keywords:
            column = self._found.get(_dotted(bound.args[0]) or "")
        elementwise = functions <= _ELEMENTWISE and not any(
            isinstance(node, ast.Subscript) for node in ast.walk(bound)
        )
        references, names = tuple(self._found.items()), tuple(dict.fromkeys(self._names))
        code = ast.unparse(bound)
        return Expression(label_of(source), code, references, names, column, elementwise)

    def _alias(self, reference: Reference) -> str:
        return self._aliases.setdefault(reference, f"_sf{len(self._aliases)}_")

    def _visit(self, node: Any, role: str, tolerant: bool, texts: tuple[str, ...] = ()) -> Any:
        name = _quoted(node) or _dotted(node)
        if name is not None and (self._is_column(name) or _quoted(node)):
            reference = Reference(name, role, tolerant or self._always_tolerant, texts)
            self._found[self._alias(reference)] = reference
            return ast.Name(self._alias(reference))
        if isinstance(node, ast.Name):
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

    def _visit_call(self, node: ast.Call, tolerant: bool) -> None:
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
