"""Summary tables. Labels stay text in every format."""

import html
import os
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib.table import SimpleTable

from survform import arguments
from survform._typing import Array
from survform.errors import ArgumentError

_WIDTH = 78
_MOST_ROWS = 120
_DIGITS, _MOST_DECIMALS = 4, 7
_UNITLESS = ("z", "t", "chi2", "statistic", "penalised chi2", "df", "survival", "incidence")
_NEGATIVE = re.compile(r"-((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)?")
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}


def escape_latex(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def _is_float(value: Any) -> bool:
    return isinstance(value, float | np.floating)


def _format(values: Array, digits: int | None, scaled: bool = True) -> str:
    """One for all these values. By default it shows two figures of the least, if it is `scaled`."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    decimals = _DIGITS if digits is None else digits
    if digits is None and scaled:
        decimals = max(decimals, 1 - int(np.floor(np.log10(sizes.min(initial=1.0)))))
    if sizes.max(initial=0.0) >= 1e7 or (digits is None and decimals > _MOST_DECIMALS):
        return f".{3 if digits is None else digits}e"
    return f"z.{decimals}f"


def _shown(value: Any, form: str) -> str:
    return str(value) if not _is_float(value) else "-" if np.isnan(value) else format(value, form)


def number(value: Any, digits: int | None = None) -> str:
    """One number. A large log-likelihood keeps its decimals, since it is read for differences."""
    if not _is_float(value):
        return str(value)
    size = 1.0 if 1 <= abs(value) < 1e15 else value
    return _shown(value, _format(np.array([size]), digits))


def _cells(name: str, values: list[Any], digits: int | None) -> list[str]:
    """A column in one format. Words may stand among its numbers."""
    if name.startswith(("pvalue", "P>")):
        places = _DIGITS if digits is None else max(digits, 2)
        least, form = 10.0**-places, f".{places}f"
        return [f"<{least:{form}}" if p < least else _shown(p, form) for p in values]
    floats = np.array([value for value in values if _is_float(value)], dtype=float)
    known = floats[np.isfinite(floats)]
    whole = (known == known.round()).all() and (np.abs(known) < 1e15).all()
    form = "z.0f" if whole else _format(floats, digits, name not in _UNITLESS)
    return [_shown(value, form) for value in values]


class Summary(statsmodels_summary.Summary):
    """A title, facts, tables and notes, as text, HTML, LaTeX or CSV."""

    def __init__(
        self,
        title: str,
        facts: Mapping[str, Any],
        frames: Sequence[pd.DataFrame] = (),
        notes: Iterable[str] = (),
        digits: int | None = None,
    ) -> None:
        super().__init__()
        self._digits = None if digits is None else arguments.count("digits", digits, 0)
        self._facts, self._frames, self._given_notes = facts, frames, tuple(notes)
        self.title, self._notes = title, list(self._given_notes)
        self._grids = [[[f"{name}:", number(value, digits)] for name, value in facts.items()]]
        for frame in frames:
            if len(frame) > _MOST_ROWS:
                self._notes.append(f"Only the first {_MOST_ROWS} of {len(frame):,} rows are shown.")
                frame = frame.head(_MOST_ROWS)
            if len(frame):
                self._grids.append(_grid(frame, digits))
        self.tables = [
            SimpleTable(grid, title=None if i else title) for i, grid in enumerate(self._grids)
        ]
        self.extra_txt = "\n".join(self._notes) or None

    def _relabelled(self, yname: str | None, xname: Any, title: str | None) -> "Summary":
        """With statsmodels' choices: the outcome's name, the first table's rows, and the title."""
        if yname is None and xname is None and title is None:
            return self
        estimates, *others = self._frames
        if xname is not None:
            names = list(xname) if np.iterable(xname) and not isinstance(xname, str) else [xname]
            if isinstance(xname, Mapping | Set) or len(names) != len(estimates):
                raise ArgumentError(
                    f"xname must list {len(estimates)} names, in the order of params: "
                    f"{arguments.listing(estimates.index, 20)}."
                )
            estimates = estimates.set_axis(list(map(str, names)))
        facts = ({} if yname is None else {"Dep. Variable": str(yname)}) | dict(self._facts)
        title = self.title if title is None else str(title)
        return Summary(title, facts, [estimates, *others], self._given_notes, self._digits)

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        facts, *grids = self._grids
        tables = [_aligned(grid) for grid in grids]
        width = max([_WIDTH, *(len(table[0]) for table in tables)])
        margin = max((len(name) for name, _ in facts), default=0) + 2
        lines = [self.title.center(width).rstrip(), "=" * width]
        for name, value in facts:
            first, rest = name.ljust(margin), " " * margin
            lines += textwrap.wrap(value, width, initial_indent=first, subsequent_indent=rest)
        for header, *rows in tables:
            lines += ["=" * width, header, "-" * width, *rows]
        lines.append("=" * width)
        for note in (self.extra_txt or "").splitlines():
            lines += textwrap.wrap(note, width)
        return "\n".join(lines)

    def as_html(self) -> str:
        parts = []
        for i, grid in enumerate(self._grids):
            parts.append('<table class="simpletable">')
            parts += [] if i else [f"<caption>{html.escape(self.title)}</caption>"]
            for r, row in enumerate(grid):
                tags = ["th" if c == 0 or (i and r == 0) else "td" for c in range(len(row))]
                cells = (f"<{t}>{_html(text)}</{t}>" for t, text in zip(tags, row, strict=True))
                parts.append(f"<tr>{''.join(cells)}</tr>")
            parts.append("</table>")
        notes = (self.extra_txt or "").splitlines()
        return "\n".join(parts + [f"<p>{_html(note)}</p>" for note in notes])

    def as_latex(self) -> str:
        parts = [r"\begin{center}", rf"\textbf{{{escape_latex(self.title)}}}", ""]
        for i, grid in enumerate(self._grids):
            rows = [" & ".join(map(escape_latex, row)) + r" \\" for row in grid]
            layout = "l" + "r" * (len(grid[0]) - 1) if i else "ll"
            rows[1:1] = [r"\midrule"] if i else []
            parts += [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", *rows, r"\bottomrule"]
            parts += [r"\end{tabular}", ""]
        notes = (self.extra_txt or "").splitlines()
        return "\n".join([*parts, r"\end{center}", *(escape_latex(note) + "\n" for note in notes)])

    def as_csv(self) -> str:
        """The tables as CSV. An apostrophe marks as text what a spreadsheet would run."""
        tables = (
            "".join(",".join(map(_csv, row)) + os.linesep for row in grid) for grid in self._grids
        )
        return "\n".join(tables)


def _csv(text: str) -> str:
    runs = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    if runs and not _NEGATIVE.fullmatch(text):
        text = "'" + text
    # Some versions of the csv module leave a carriage return bare, and it would start a new row.
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',"\r\n') else text


def _html(text: str) -> str:
    # A notebook would read what stands between two dollar signs as mathematics.
    return html.escape(text).replace("$", "<span>$</span>")


def _grid(frame: pd.DataFrame, digits: int | None) -> list[list[str]]:
    labels = [
        ", ".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in frame.index.tolist()
    ]
    names = [str(name) for name in frame.columns.tolist()]
    columns = [
        _cells(name, list(one), digits) for name, (_, one) in zip(names, frame.items(), strict=True)
    ]
    corner = ", ".join(str(name) for name in frame.index.names if name is not None)
    return [[corner, *names], *map(list, zip(labels, *columns, strict=True))]


def _aligned(grid: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    gap = min(max(2, (_WIDTH - sum(widths)) // max(len(widths) - 1, 1)), 6)
    widths[0] += max(0, _WIDTH - sum(widths) - gap * (len(widths) - 1))
    return [
        label.ljust(widths[0])
        + "".join(c.rjust(w + gap) for c, w in zip(row, widths[1:], strict=True))
        for label, *row in grid
    ]
