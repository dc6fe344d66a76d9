"""Marks of footnotes on numbers and dates, as in 120¹ and 1991*."""

import re
from typing import Any

from . import _cells, _times
from ._notations import is_season

RAISED_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_SIGN = f"[{RAISED_DIGITS}ᵃᵇᶜᵈᵉᶠᵍʰ*†‡§]"
MARK = rf"(?:{_SIGN}(?:,?{_SIGN}){{0,5}}|⁽{_SIGN}{{1,2}}⁾|\[(?:\d\d?|[a-z])\])"
_MARKED = re.compile(rf"(.{{1,60}}?) ?({MARK})")


def without_mark(cell: Any) -> Any:
    """A marked number, date or missing value without its mark. Any other cell stays as it is."""
    is_plain = not isinstance(cell, str) or (cell[-1:].isascii() and cell[-1:] not in "*]")
    if is_plain or not (match := _MARKED.fullmatch(cell)):
        return cell
    value, mark = match.groups()
    if value == "10" and mark[0] in RAISED_DIGITS:  # 10³ may be a thousand
        return cell
    is_value = _cells.readings(value) or _times.is_date(value) or is_season(value)
    return value if is_value or _cells.is_missing(value) else cell


def is_footnote(cells: list[Any]) -> bool:
    """Whether a row is the text that a mark refers to."""
    is_alone = all(x == "" for x in cells[1:])
    return is_alone and bool(re.match(rf"{MARK}\W*[^\W\d]", str(cells[0])))
