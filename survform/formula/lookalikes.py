"""Text that would pass for levels of its own: dates, numbers, and labels with stray space."""

import re
from collections import Counter
from typing import Any

from survform._typing import Array
from survform.arguments import listing
from survform.errors import DataWarning, warn

FEW_LEVELS = 10
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)"
    rf"|\d\d?[-/. ]*{_MONTH}[-/, ]*\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([ T:]+\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_DRESSED = re.compile(
    r"[<>\u2264\u2265~=\s]*[-+\u2212(]?[$\u20ac\u00a3\u00a5]?\s*[-+\u2212]?"
    r"\d(?:[\d.,'\u2019_\s]*\d)?\)?\s*(?P<unit>[^\d\s-][^\d]{0,11}[23]?)?"
)


def date_advice(name: str, levels: Array) -> str | None:
    """What to say of text that is mostly dates, and of the cells that are not."""
    dates = [level for level in levels[:5000] if _DATE.fullmatch(str(level).strip())]
    if 2 * len(dates) < min(len(levels), 5000) or not dates:
        return None
    others = [level for level in levels if not _DATE.fullmatch(str(level).strip())]
    convert = f"pd.to_datetime(data[{name!r}], format=...)"
    if others:
        return (
            f"{name!r} holds dates, and also {listing(others)}. Put a date or a missing value in "
            f"those cells, then convert the column with {convert}."
        )
    return f"{name!r} holds dates as text, such as {dates[0]!r}. Convert it with {convert}."


def warn_if_measured(name: str, levels: Array, rows: int, declared: Array, ordered: bool) -> None:
    """Warn of a factor whose many levels look like values of one measurement.

    `declared` includes the levels that no row has. A Stata column with a label for one value is
    read as an ordered factor, even if no row has that value.
    """
    if levels.dtype != object or len(levels) <= min(FEW_LEVELS, max(rows / 2, 3)):
        return
    remedy = f"If it is a factor, write C({name})."
    if advice := date_advice(name, levels):
        return warn(f"{advice} {remedy}", DataWarning)
    matches = [(level, _DRESSED.fullmatch(str(level).strip())) for level in levels[:5000]]
    units = Counter(match["unit"] for _, match in matches if match)
    numbers = units.pop(None, 0) + max(units.values(), default=0)
    odd = [level for level in declared if not _is_number(level)]
    if 2 * numbers <= len(matches) or numbers <= min(FEW_LEVELS, max(rows / 2, 3)):
        return
    if odd or (ordered and numbers > FEW_LEVELS):
        cause = "holds" if odd else "is a Categorical, as value labels make it, of"
        warn(
            f"{name!r} looks like numbers, but is read as a factor of {len(levels):,} levels "
            f"because it {cause} {listing(odd or levels, 3)}. Convert it to numbers first. "
            f"{remedy}",
            DataWarning,
        )


def warn_of_stray_space(name: str, *sets: Array) -> None:
    """Labels that differ only in their white space. Case and stops can tell identifiers apart."""
    texts = [v for levels in sets if levels.dtype == object for v in levels if isinstance(v, str)]
    untidy = [(tidy, text) for text in texts if (tidy := " ".join(text.split())) != text]
    seen = {text: text for text in texts} if untidy else {}
    for tidy, text in untidy:
        if seen.setdefault(tidy, text) != text:
            return warn(
                f"{name!r} has the labels {seen[tidy]!r} and {text!r}, which are kept apart. If "
                "they are the same, clean the column, as with .str.split().str.join(' ').",
                DataWarning,
            )


def _is_number(level: Any) -> bool:
    try:
        float(level)
    except (TypeError, ValueError):
        return False
    return "_" not in str(level)
