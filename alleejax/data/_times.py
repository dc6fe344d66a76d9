"""From cells to dates and durations, in days. What could be read in two ways is refused."""

import datetime as dt
import math
import re
from collections.abc import Iterable
from typing import Any

from dateutil import parser

from ._cells import is_missing, plain
from ._date_forms import YEAR_LAST, has_named_month, is_one_date, range_ends

# A duration as pandas, Python and R print it: 3 days 12:00:00, or 1 day, 0:30:00, or 3.5 days.
_DURATION = re.compile(r"(-?\d+(?:\.\d+)?) days?(?:,? \+?(\d+):(\d\d):(\d\d(?:\.\d+)?))?")
# What follows the time of day: a zone's name, its distance from UTC, or both, and then a remark.
_ZONE = re.compile(
    r"(?P<clock>\d:\d\d(:\d\d([.,]\d+)?)?( ?[ap]\.?m\b\.?)?+) ?[(\[]?(?P<name>[a-z][a-z_/]*)? ?"
    r"((?P<sign>[-+−])(?P<hours>\d\d?)(:?(?P<minutes>\d\d))?)?[)\]]?"
    r"( ?[(\[].*[)\]])?(?P<year> \d{4})?$",
    re.IGNORECASE,
)
# Hours ahead of UTC, for zones that change their names with the season.
_HOURS_AHEAD = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1}
_HOURS_AHEAD |= {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3}
_HOURS_AHEAD |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
_HOURS_AHEAD |= {"PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_DAY = dt.timedelta(days=1)


def is_duration(cell: Any) -> bool:
    return isinstance(cell, dt.timedelta) or bool(_DURATION.fullmatch(plain(cell)))


def duration_in_days(cell: Any) -> float:
    if is_missing(cell) or plain(cell) in ("0", "inf"):
        return math.nan if is_missing(cell) else float(plain(cell))
    if isinstance(cell, dt.timedelta):
        return cell / _DAY
    if isinstance(cell, dt.time):  # so a spreadsheet holds less than a day
        return (dt.datetime.combine(dt.date.min, cell) - dt.datetime.min) / _DAY
    # Python prints less than a day without its days.
    if not (match := _DURATION.fullmatch(plain(cell)) or _DURATION.fullmatch(f"0 days {cell}")):
        raise ValueError("is not a duration such as '3 days', as the other times are")
    whole, hours, minutes, seconds = (float(x or 0) for x in match.groups())
    return whole + (hours + (minutes + seconds / 60) / 60) / 24


def is_date(cell: Any) -> bool:
    """Whether it is meant as a date, or as a range of dates. It may not be a valid one."""
    if not isinstance(cell, str):
        return isinstance(cell, dt.date) and not is_missing(cell)
    return is_one_date(cell) or has_named_month(cell) or range_ends(cell) is not None


def day_comes_first(cells: Iterable[Any]) -> bool | None:
    """What dates such as 31/01/2020 prove, if they prove anything."""
    matches = [x for cell in cells if isinstance(cell, str) and (x := YEAR_LAST.fullmatch(cell))]
    day, month = (any(int(match[part]) > 12 for match in matches) for part in ("first", "second"))
    return day if day != month else None


def _zone(cell: Any) -> tuple[Any, str | float | None]:
    """The cell without its time zone; and that zone's hours ahead of UTC, or else its name."""
    if isinstance(cell, dt.datetime) and (offset := cell.utcoffset()) is not None:
        return cell.replace(tzinfo=None), offset / dt.timedelta(hours=1)
    if not isinstance(cell, str) or not (match := _ZONE.search(cell)):
        return cell, None
    local, name = cell[: match.end("clock")] + (match["year"] or ""), (match["name"] or "").upper()
    if not match["sign"]:
        return local, 0.0 if name == "Z" else name or None
    hours = int(match["hours"]) + int(match["minutes"] or 0) / 60
    return local, hours if match["sign"] == "+" else -hours


def has_several_zones(cells: Iterable[Any]) -> bool:
    return len({_zone(cell)[1] for cell in cells if is_date(cell)} - {None}) > 1


def days(cell: Any, day_first: bool | None, several_zones: bool) -> float:
    """A date, as days since the start of 1970. The name of a zone matters only among several."""
    if is_missing(cell) or plain(cell) == "inf":
        return math.nan if is_missing(cell) else math.inf
    if not is_date(cell):
        raise ValueError("is not a date, as the other times are")
    local, zone = _zone(cell)
    if isinstance(zone, str):
        if several_zones and zone not in _HOURS_AHEAD:
            raise ValueError("is in an unknown one of several time zones. Write it as +01:00")
        zone = _HOURS_AHEAD[zone] if several_zones else 0
    if isinstance(local, str):
        local = _parsed(local, day_first)
    if not isinstance(local, dt.datetime):
        local = dt.datetime(local.year, local.month, local.day)
    epoch = dt.datetime(1970, 1, 1) + dt.timedelta(hours=zone or 0)
    return (local - epoch) / _DAY


def has_short_year(cell: Any) -> bool:
    return isinstance(cell, str) and is_date(cell) and not re.search(r"\d{4}", _zone(cell)[0])


def _parsed(text: str, day_first: bool | None) -> dt.datetime:
    if not is_one_date(text):  # dateutil would make some date of any numbers beside a month
        raise ValueError(
            "is neither one date nor a range of two with a year. Write it as 2020-01-31, or as "
            "2020-01-31/2020-02-02"
        )
    match = YEAR_LAST.fullmatch(text)
    if match and day_first is None and int(match["first"]) != int(match["second"]):
        raise ValueError(
            "could have its day or its month first. Give day_first, or write dates as 2020-01-31"
        )
    try:
        if match and int(match["second" if day_first else "first"]) > 12:
            raise ValueError
        first = bool(match and day_first)
        return parser.parse(text, default=dt.datetime(1970, 1, 1), dayfirst=first, ignoretz=True)
    except (ValueError, OverflowError):
        raise ValueError("is not a valid date") from None
