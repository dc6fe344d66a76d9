"""From cells to numbers, dates and flags. What could be read in two ways is refused."""

import datetime as dt
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from dateutil import parser

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing"}
_MISSING |= {"-", "--", "–", "—", ".", "?", "nd", "n.d.", "\\n"}
_YES = {"1", "true", "t", "yes", "y", "wahr", "ja", "vrai", "oui", "sí", "si", "verdadero"}
_NO = {"0", "false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso"}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_CLOCK = r"([ T,]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}([-/.]\d{1,2})\.?" + _CLOCK + r"|\d{4}-\d\d")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d\d|\d{4})" + _CLOCK)
_COMPACT = re.compile(r"(1[89]\d\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_MONTH = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE)
DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


def plain(cell: Any) -> str:
    """A cell's text without what people vary: case, spacing and the form of characters."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = unicodedata.normalize("NFKC", str(cell)).replace("−", "-")
    return " ".join(text.casefold().split())


def label(cell: Any) -> str:
    """What tells one name from another."""
    return plain(cell).rstrip(".")


def is_missing(cell: Any) -> bool:
    return plain(cell) in _MISSING


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    if isinstance(cell, numbers.Real) or plain(cell) in ("inf", "infinity"):
        return dict.fromkeys(".,", float(cell))
    text = plain(cell).removeprefix("'")
    return {
        mark: float(re.sub(rf"[^\de+{mark}-]", "", text).replace(",", "."))
        for mark, form in _NUMBER.items()
        if form.fullmatch(text)
    }


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The mark that the cells prove, if they prove one."""
    marks = {next(iter(found)) for found in map(readings, cells) if len(found) == 1}
    return marks.pop() if len(marks) == 1 else None


def number(cell: Any, mark: str | None) -> float:
    if is_missing(cell):
        return math.nan
    found = readings(cell)
    if mark in found or len(set(found.values())) == 1:
        return found[mark] if mark in found else found.popitem()[1]
    if found:
        raise ValueError(f"could be {found['.']:g} or {found[',']:g}. Give decimal, as '.' or ','")
    raise ValueError("is not a number")


def flag(cell: Any, words: dict[str, bool]) -> bool:
    """`words` are further ways to say true or false."""
    text = plain(cell)
    if text in words:
        return words[text]
    if text in _YES or 1 in readings(cell).values():
        return True
    if text in _NO or 0 in readings(cell).values():
        return False
    raise ValueError("is neither true nor false. Write 1 or 0, yes or no, or TRUE or FALSE")


def is_date(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, dt.date) and not is_missing(cell)
    named = _MONTH.search(cell) and re.search(r"\d{4}|\d\D+\d\d", re.sub(r"\d+:.*", "", cell))
    return bool(_YEAR_FIRST.fullmatch(cell) or _YEAR_LAST.fullmatch(cell) or named)


def with_plain_dates(cells: set[Any]) -> dict[Any, Any]:
    """Each cell as it is, or as 2020-01-31 where all are like 20200131."""
    texts = {cell: plain(cell) for cell in cells if not is_missing(cell)}
    seasons = [re.fullmatch(r"(\d{4})-(\d\d)", x) for x in texts.values()]
    if len(seasons) > 1 and all(x and (int(x[1]) + 1) % 100 == int(x[2]) for x in seasons):
        raise ValueError("the times are seasons, as 2001-02. Write the year when each began.")
    compact = {cell: _COMPACT.fullmatch(x) for cell, x in texts.items()}
    dates = {cell: "-".join(x.groups()) for cell, x in compact.items() if x}
    return {cell: dates.get(cell, cell) if len(dates) == len(texts) else cell for cell in cells}


def day_comes_first(cells: Iterable[Any]) -> bool | None:
    """What dates such as 31/01/2020 prove, if they prove anything."""
    found = [_YEAR_LAST.fullmatch(x) for x in cells if isinstance(x, str)]
    day, month = (any(int(match[i]) > 12 for match in found if match) for i in (1, 2))
    return day if day != month else None


def days(cell: Any, day_first: bool | None) -> float:
    """A date, as days since the start of 1970."""
    if is_missing(cell):
        return math.nan
    if not is_date(cell):
        raise ValueError("is not a date, as the other times are")
    if isinstance(cell, str):
        cell = _parsed(cell, day_first)
    if not isinstance(cell, dt.datetime):
        cell = dt.datetime(cell.year, cell.month, cell.day)
    return (cell - dt.datetime(1970, 1, 1, tzinfo=cell.tzinfo and dt.UTC)) / dt.timedelta(days=1)


def has_short_year(cell: Any) -> bool:
    return isinstance(cell, str) and is_date(cell) and not re.search(r"\d{4}", cell)


def _parsed(text: str, day_first: bool | None) -> dt.datetime:
    match = _YEAR_LAST.fullmatch(text)
    if match and day_first is None and int(match[1]) != int(match[2]):
        raise ValueError(
            "could have its day or its month first. Give day_first, or write dates as 2020-01-31"
        )
    try:
        if match and int(match[2 if day_first else 1]) > 12:
            raise ValueError
        first = bool(match and day_first)
        named_zone = {"ignoretz": not re.search(r"(Z|[+-]\d\d:?\d\d)$", text)}
        return parser.parse(text, default=dt.datetime(1970, 1, 1), dayfirst=first, **named_zone)
    except (ValueError, OverflowError):
        raise ValueError("is not a valid date") from None
