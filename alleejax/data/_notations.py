"""Times whose meaning shows only in a whole column: seasons, packed dates and two-digit years.

By itself, 2001-02 is a month or a season, 199812 a month or a number, and 05 any year.
"""

import datetime as dt
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._output.text import shortened
from ._cells import any_reading, is_missing, plain

# A number in this range may be a calendar year.
FIRST_YEAR, LAST_YEAR = 1500, 2200
_YEAR = r"(1[5-9]\d\d|2[01]\d\d)"
_SEASON = re.compile(rf"(?:winter |season )?{_YEAR} ?([-–—/._]?) ?(\d{{4}}|\d\d|\d)")
_SHORT_SEASON = re.compile(r"(\d\d)[-–—/._]?(\d\d)")
_MONTH, _DAY = r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_PACKED_YEAR = r"(1[89]\d\d|20\d\d)"
# After how many of each unit a calendar begins again: a day is one of a month or of a year.
_CYCLES = {"month": (12,), "week": (53,), "day": (31, 366), "hour": (24,)}
# Years run on over the turn of a century if any other reading has a gap this many times as long.
_CLEARLY_LONGER = 3
# The most years in a season. 2006-05 would end 99 years on, and so is a month.
_LONGEST_SEASON = 20
_SEASONS_NOTE = "each season is the year in which it began"


class Rewritten(NamedTuple):
    """The cells that stand for other times, which are dates as 2020-01-31 or calendar years."""

    times: dict[Any, Any]
    note: str = ""


class _Season(NamedTuple):
    start: int
    years: int
    may_be_a_month: bool


def _season(text: str) -> _Season | None:
    if not (match := _SEASON.fullmatch(text)):
        return None
    start, mark, end = int(match[1]), match[2], match[3]
    if mark in ("", ".") and len(end) == 1:
        return None
    years = int(end) - start if len(end) == 4 else (int(end) - start) % 10 ** len(end)
    is_number = mark in ("", ".")
    return _Season(start, years, is_number or (len(end) < 4 and 1 <= int(end) <= 12))


def is_season(cell: Any) -> bool:
    """Whether it may be one, as 1998/99 and 1998-1999 are."""
    season = _season(plain(cell))
    return season is not None and season.years > 0 and (season.years == 1 or "." not in plain(cell))


def _with_two_decimals(texts: dict[Any, str]) -> dict[Any, str]:
    """R writes 2009-10 as X2009.10, and a program that takes it for a number drops the 0."""
    are_decimals = all(re.fullmatch(r"\d{4}(\.\d\d?)?", x) for x in texts.values())
    if are_decimals and any(re.search(r"\.\d\d", x) for x in texts.values()):
        return {cell: f"{float(x):.2f}" for cell, x in texts.items()}
    return texts


def _seasons(texts: dict[Any, str], unit: str) -> Rewritten | None:
    """Each season is the year in which it began. Plain years may stand among them."""
    seasons = {cell: x for cell, text in texts.items() if (x := _season(text))}
    others = [text for cell, text in texts.items() if cell not in seasons]
    if not seasons or unit == "month":
        return None
    spans = sorted({(x.start, x.start + x.years) for x in seasons.values()})
    follow_on = all(a[1] <= b[0] for a, b in itertools.pairwise(spans))
    follow_on &= all(0 < end - start <= _LONGEST_SEASON for start, end in spans)
    single = sum(end == start + 1 for start, end in spans)
    if all(x.may_be_a_month for x in seasons.values()) and not (unit == "season" and follow_on):
        if 2 * single <= len(spans) or not all(re.fullmatch(_YEAR, x) for x in others):
            return None
        # A few months may look like seasons by chance, and under 'Year' or 'Season' they do not.
        if single < (1 if unit in ("year", "season") else 2 if follow_on else 3):
            return None
        if not follow_on and unit == "date":
            return None
        if not follow_on:
            raise ValueError(
                "most times look like seasons, as 2001-02, but some overlap or have no length. "
                "Write the year when each began; or, if they are months, write 2001-02-01."
            )
    elif not single and not follow_on:
        return None
    note = _SEASONS_NOTE
    if longer := [repr(cell) for cell, x in seasons.items() if x.years != 1]:
        note += f", also where it is not one year long: {shortened(sorted(longer), 5)}"
    return Rewritten({cell: x.start for cell, x in seasons.items()}, note)


def _packed_dates(texts: dict[Any, str], unit: str) -> Rewritten | None:
    """As 20200131; the months 202001, 2020/01, 01/2020 and 2020.01; and 2020031, by its day."""

    def matches(form: str) -> dict[Any, tuple[str, ...]]:
        groups = {
            cell: x.groups() for cell, text in texts.items() if (x := re.fullmatch(form, text))
        }
        return groups if len(groups) == len(texts) else {}

    if days := matches(_PACKED_YEAR + _MONTH + _DAY):
        return Rewritten({cell: "-".join(x) for cell, x in days.items()})
    if len(texts) < 2 or unit in ("second", "minute", "hour"):
        return None
    months = matches(_PACKED_YEAR + "[/_]?" + _MONTH) if unit != "week" else {}
    months = months or {cell: x[::-1] for cell, x in matches(r"(\d\d?)[-/]" + _YEAR).items()}
    # Decimal years would hardly go from 1998.12 to 1999.01.
    decimals = matches(_YEAR + r"\." + _MONTH)
    pairs = {(int(year), int(month)) for year, month in decimals.values()}
    if decimals and (
        unit in ("month", "date") or any((x + 1, 1) in pairs for x, m in pairs if m == 12)
    ):
        months = decimals
    if months:
        dates = {cell: f"{year}-{month}-01" for cell, (year, month) in months.items()}
        return Rewritten(dates, "each time is a year and a month")
    if days := matches(_PACKED_YEAR + r"((?!000)[0-2]\d\d|3[0-5]\d|36[0-6])"):
        dates = {k: day_of_year(int(year), int(day)) for k, (year, day) in days.items()}
        return Rewritten(dates, "each time is a year and a day of it")
    by_unit = {"date": r"(\d{6,8})", "month": r"(\d\d)" + _MONTH}
    if matches(_PACKED_YEAR + r"(?!00)([0-4]\d|5[0-3])") or matches(by_unit.get(unit, "(?!)")):
        raise ValueError(
            f"times such as {next(iter(texts))!r} look like parts of a date that are run "
            "together. Write dates as 2020-01-31."
        )
    return None


def day_of_year(year: int, day: int) -> str:
    return (dt.date(year, 1, 1) + dt.timedelta(days=day - 1)).isoformat()


def is_in_order(values: np.ndarray) -> bool:
    """Whether they never fall, or never rise."""
    steps = np.diff(values[np.isfinite(values)])
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


class _Turn(NamedTuple):
    """How whole numbers would read, if those up to `last_low` came after the end of a cycle.

    Attributes:
        runs_on: whether the gap after it is far longer than any that is left when so read.
        is_shown_by_order: whether the rows are in order when so read, and not as they stand.
    """

    last_low: float
    runs_on: bool
    is_shown_by_order: bool

    @staticmethod
    def of(series: list[np.ndarray], cycle: int) -> "_Turn | None":
        values = np.unique(np.concatenate(series))
        if len(values) < 2 or not np.all((values % 1 == 0) & (values >= 0) & (values <= cycle)):
            return None
        gaps, at_the_turn = np.diff(values), values[0] + cycle - values[-1]
        if not gaps.max() > at_the_turn > 0:
            return None
        last_low = values[gaps.argmax()]
        turned = [x + cycle * (x <= last_low) for x in series]
        is_shown = all(map(is_in_order, turned)) and not all(map(is_in_order, series))
        longest_left = np.sort(gaps)[:-1].max(initial=at_the_turn)
        return _Turn(last_low, gaps.max() > _CLEARLY_LONGER * longest_left, is_shown)


def _short_years(series: Sequence[Sequence[Any]], unit: str) -> Rewritten | None:
    """Years as 98, 99, 00, 01, and seasons as 98/99, 99/00."""
    texts = {cell: plain(cell).lstrip("'’") for cells in series for cell in cells}
    pairs = {cell: _SHORT_SEASON.fullmatch(x) for cell, x in texts.items()}
    are_seasons = all(x and (int(x[1]) + 1) % 100 == int(x[2]) for x in pairs.values())
    are_calendar_years = [bool(re.fullmatch(_YEAR, x)) for x in texts.values()]
    are_seasons &= len(texts) > 1 and not all(are_calendar_years)
    # Under another heading, 1011 and 1112 are plain numbers.
    are_seasons &= unit in ("year", "season") or not all(x.isdigit() for x in texts.values())
    is_short = any(re.fullmatch(r"\d\d?", x) for x in texts.values())
    if unit in ("year", "season") and is_short and 2 * sum(are_calendar_years) >= len(texts) > 2:
        raise ValueError("some years have two digits, and others four. Write them all with four.")
    if are_seasons:
        texts = {cell: x[:2] for cell, x in texts.items()}
    elif not all(re.fullmatch(r"\d\d?", x) for x in texts.values()):
        return None
    years = {cell: int(x) for cell, x in texts.items()}
    turn = _Turn.of([np.array([years[x] for x in cells], float) for cells in series], 100)
    if turn is None:
        return Rewritten(years, _SEASONS_NOTE) if are_seasons else None
    is_padded = any(re.fullmatch(r"0\d", x) for x in texts.values())
    are_years = are_seasons or unit in ("year", "season")
    if (
        are_seasons
        or (are_years and is_padded and turn.runs_on)
        or (turn.is_shown_by_order and (are_years or is_padded))
    ):
        full = {cell: x + (2000 if x <= turn.last_low else 1900) for cell, x in years.items()}
        return Rewritten(full, f"two-digit years are {min(full.values())} to {max(full.values())}")
    high = {x for x in years.values() if x > turn.last_low}
    if (are_years or turn.is_shown_by_order) and turn.runs_on and len(high) > 1:
        raise ValueError(
            f"the times leap from {turn.last_low:g} to {min(high)}, as two-digit years would. "
            "Write years with four digits; or, if they are counted from a start, sort the rows "
            "and head the column 'time'."
        )
    return None


def _refuse_a_new_cycle(series: Sequence[Sequence[Any]], unit: str) -> None:
    """Refuse times such as the months 11, 12, 1, 2, which sorting would put out of order."""
    values = [np.array([*map(any_reading, cells)], float) for cells in series]
    counts_from_1 = unit == "hour" or not any(0 in x for x in values)
    distinct = len(np.unique(np.concatenate(values)))
    for cycle in _CYCLES[unit]:
        turn = _Turn.of(values, cycle)
        if turn and turn.is_shown_by_order and counts_from_1 and distinct > 2:
            raise ValueError(
                f"the {unit}s begin again part of the way down, as a calendar's do. Write dates "
                f"as 2020-01-31; or, if the {unit}s are counted from a start, sort the rows."
            )


def rewritten(cells: set[Any], unit: str, series: Sequence[Sequence[Any]] = ()) -> Rewritten:
    """What a column's notation makes of its cells.

    Args:
        cells: all the times.
        unit: the unit that the heading names, such as 'year' or 'date'; or ''.
        series: the times of each series in the order of its rows, if they have an order.
    """
    texts = _with_two_decimals({cell: plain(cell) for cell in cells if not is_missing(cell)})
    if not texts:
        return Rewritten({})
    notation = _seasons(texts, unit) or _packed_dates(texts, unit)
    series = [[x for x in times if x in texts] for times in series]
    if notation is None and series and unit in _CYCLES:
        _refuse_a_new_cycle(series, unit)
    elif notation is None and series:
        notation = _short_years(series, unit)
    return notation or Rewritten({})
