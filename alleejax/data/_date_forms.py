"""The ways to write one date, and a range of two."""

import re
from typing import NamedTuple

_MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
MONTHS = {x: i for i, name in enumerate(_MONTH_NAMES, 1) for x in (name, name[:3])} | {"sept": 9}
_MONTH = rf"(?<![a-z])(?:{'|'.join(MONTHS)})(?![a-z])"
_TOKEN = re.compile(rf"{_MONTH}|\d+", re.IGNORECASE)

# The time of day and its zone. A slash there begins a second date, unless it is in a zone's name.
_CLOCK = r"([ T,]+\d{1,2}:\d\d((?!/\d|\d{4}[-/.]\d|\d[/.]\d+[/.]\d).)*)?"
# One date has one kind of separator: 2001-05/06 and 05-06/2001 are two months.
_YEAR_FIRST = re.compile(r"\d{4}(?P<mark>[-/.])\d{1,2}(?P=mark)\d{1,2}\.?" + _CLOCK)
_YEAR_AND_MONTH = re.compile(r"\d{4}-\d\d")
YEAR_LAST = re.compile(
    r"(?P<first>\d{1,2})(?P<mark>[-/.]) ?(?P<second>\d{1,2})(?P=mark) ?(?P<year>\d\d|\d{4})"
    + _CLOCK
)
# Beside a month's name: 10:30:00 +01:00, 10 am, 10h30, or 1030 after the year.
_TIME_OF_DAY = re.compile(
    r"(?<!\d)\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?( ?[(\[]?[a-z]*[-+−]\d\d?(:?\d\d)?(?![\d ]))?"
    r"( ?[(\[]?[a-z]*[-+−]\d\d:?\d\d)?|(?<!\d)\d{1,2}( ?[ap]m\b|h(\d\d)?)|(?<=\d{4} )\d{4}$|\(.*\)",
    re.IGNORECASE,
)
# What the numbers of a date with a named month are, by its shape: M is the month, Y a number of
# four digits, and D a shorter one.
_FIELDS = {
    "DMY": ("day", "month", "year"),
    "DMD": ("day", "month", "year"),
    "MDY": ("month", "day", "year"),
    "MDD": ("month", "day", "year"),
    "YMD": ("year", "month", "day"),
    "YDM": ("year", "day", "month"),
    "MY": ("month", "year"),
    "YM": ("year", "month"),
    # One end of a range may leave out what the other has.
    "DM": ("day", "month"),
    "MD": ("month", "day"),
    "DY": ("day", "year"),
    "D": ("day",),
    "M": ("month",),
}
# As in 'May 12-14', which is two days without a year.
_DAYS_OF_A_MONTH = re.compile(r"[a-z]\.? +\d{1,2} ?[-–—/&] ?\d{1,2}(?!\d)", re.IGNORECASE)
_BETWEEN = re.compile(r"\s*(?:[-–—/&]+|\b(?:to|and)\b)\s*", re.IGNORECASE)
# No date is longer, and the search for a range's ends takes the square of the length.
_LONGEST_RANGE = 100


class Ends(NamedTuple):
    first: str
    last: str


def has_named_month(text: str) -> bool:
    """With a year beside it."""
    has_year = re.search(r"\d{4}|\d\D+\d\d", re.sub(r"\d+:.*", "", text))
    return bool(has_year and re.search(_MONTH, text, re.IGNORECASE))


def _fields(text: str) -> dict[str, str]:
    """The day, the named month and the year, of those that the text has in a known order."""
    tokens = _TOKEN.findall(_TIME_OF_DAY.sub(" ", text))
    shape = "".join("M" if x.isalpha() else "Y" if len(x) > 2 else "D" for x in tokens)
    if shape not in _FIELDS or _DAYS_OF_A_MONTH.search(text):
        return {}
    return dict(zip(_FIELDS[shape], tokens, strict=True))


def is_one_date(text: str) -> bool:
    if any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_AND_MONTH, YEAR_LAST)):
        return True
    return has_named_month(text) and {"month", "year"} <= _fields(text).keys()


def _with_named_months(left: str, right: str) -> Ends | None:
    """As in '12-14 May 2002', 'May 12-14, 2002' and '30 Dec-2 Jan 2002'."""
    first, last = _fields(left), _fields(right)
    if not (first and last) or ("day" in first) != ("day" in last):
        return None
    start, end = last | first, first | last
    if not {"month", "year"} <= start.keys():
        return None
    if MONTHS[start["month"].lower()] > MONTHS[end["month"].lower()]:  # over a new year
        digits = len(start["year"])
        for own, date, step in ((first, start, -1), (last, end, 1)):
            if "year" not in own:
                date["year"] = f"{(int(date['year']) + step) % 10**digits:0{digits}}"
    return Ends(*(f"{x.get('day', 1)} {x['month']} {x['year']}" for x in (start, end)))


def _completed(left: str, right: str) -> Ends | None:
    if is_one_date(left) and is_one_date(right):
        return Ends(left, right)
    # ISO 8601 leaves out what the end shares with the start: 2002-05-12/14.
    if re.fullmatch(r"\d{4}(-\d\d){1,2}", left) and re.fullmatch(r"\d\d(-\d\d)?", right):
        return Ends(left, left[: -len(right)] + right) if len(left) > len(right) + 4 else None
    # As in 12.-14.05.2002, where the day must come first.
    if re.fullmatch(r"\d{1,2}\.?", left) and (end := YEAR_LAST.fullmatch(right)):
        days = left.rstrip("."), end["first"]
        is_whole = len(end["year"]) == 4
        return Ends(*(f"{end['year']}-{end['second']}-{x}" for x in days)) if is_whole else None
    return _with_named_months(left, right)


def range_ends(text: str) -> Ends | None:
    """The first and the last date of a range, each written in full."""
    if len(text) > _LONGEST_RANGE or is_one_date(text):
        return None
    splits = ((text[: mark.start()], text[mark.end() :]) for mark in _BETWEEN.finditer(text))
    return next(filter(None, (_completed(*split) for split in splits)), None)
