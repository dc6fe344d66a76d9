"""Which column of a table of counts is the time.

Headings rank the columns, and values overrule them: 'Time (min)' beside 'Year' is the effort, since
it does not advance as the years do.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from . import _cells, _times
from ._clock import Clock, clock_of
from ._columns import Columns
from ._date_forms import MONTHS
from ._headings import beside_counts, is_of_a_census, key, time_unit
from ._notations import FIRST_YEAR, LAST_YEAR, day_of_year, is_in_order
from ._table import LOWEST_VALUE, Table
from ._times import DAYS_IN

Times = Float[np.ndarray, " rows"]
# The places of the rows of each series.
Series = Sequence[list[int]]
# The days in each unit that a heading may name. A numbered season is a quarter at least.
_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "season": 365.25 / 4}
_DAYS |= {unit.removesuffix("s"): days for unit, days in DAYS_IN.items()}
# Two columns of times may differ by this share of a series' length, beside their rounding.
_SLACK = 0.1
_MARKS_AMONG_YEARS = (-99, -999, -9999)
# 'Days' and 'Survey days' are an effort.
_DAYS_OF_MONTHS = ("day", "dayofmonth", "surveyday", "sampleday")
_IF_PARTS = " A year with a month, or with a day of the year, may be named together."


def _clock(table: Table, column: int, series: Series) -> Clock:
    cells = table.cells(column)
    in_series = [[cells[place] for place in places] for places in series]
    return clock_of(table, cells, time_unit(table.header[column]), in_series)


class _Candidate:
    """What a column's values say of it as the time.

    Attributes:
        times: the times of each series, with NaN where a cell is no time.
        is_calendar: whether they are dates, seasons or calendar years.
        days: the length of their unit in days, or None if that is not known.
    """

    def __init__(self, table: Table, column: int, series: Series):
        self.column, cells, unit = column, table.cells(column), time_unit(table.header[column])
        known: dict[Any, float] = {}
        clock = Clock(lambda _: math.nan, [])
        with contextlib.suppress(ValueError):  # the message comes if this column is chosen
            clock = _clock(table, column, series)
        for cell in set(cells):
            with contextlib.suppress(ValueError):
                known[cell] = clock.read(cell)
        values = np.array([known.get(cell, math.nan) for cell in cells])
        is_year = (values >= FIRST_YEAR) & (values <= LAST_YEAR)
        are_years = unit in ("", "year", "season", "date") and 2 * is_year.sum() > len(values)
        self.are_dates, self.is_calendar = clock.are_dates, clock.are_dates or are_years
        self.times = [values[places] for places in series]
        self.days = _DAYS["year"] if are_years else _DAYS.get(unit)
        if clock.are_dates or any(map(_times.is_duration, known)):
            self.days = DAYS_IN[table.options.unit]
        self.is_complete = 2 * np.isfinite(values).sum() > len(values)

    @functools.cached_property
    def _distinct(self) -> list[int]:
        return [len(np.unique(x[np.isfinite(x)])) for x in self.times]

    @property
    def varies(self) -> bool:
        return self.is_complete and max(self._distinct) > 1

    @property
    def tells_rows_apart(self) -> bool:
        return self.varies and self._distinct == [np.isfinite(x).sum() for x in self.times]

    @property
    def is_in_order(self) -> bool:
        return self.varies and all(map(is_in_order, self.times))

    def keeps_pace_with(self, other: "_Candidate") -> bool:
        """Whether this may be the same time as the other, in another unit or from another start."""
        # Years that repeat are rounded by up to a year. Those that do not are about a year apart.
        rounding = 0.5 if other.tells_rows_apart else 1.0
        for own, others in zip(self.times, other.times, strict=True):
            is_known = np.isfinite(own + others)
            order = np.lexsort((others[is_known], own[is_known]))
            own, others = own[is_known][order], others[is_known][order]
            if len(own) < 2 or not (span := np.ptp(others)):
                continue
            allowed = max(rounding, _SLACK * span)
            if np.any(np.diff(others) < 0) or not np.ptp(own):
                return False
            if self.days and other.days:
                if np.ptp(own) * self.days / other.days < span - allowed:
                    return False
            elif other.days and other.tells_rows_apart:
                # Without a unit of its own, it has to fit one of the usual ones.
                offsets = [others - own * days / other.days for days in _DAYS.values()]
                if min(map(np.ptp, offsets)) > allowed:
                    return False
        return self.varies


def _month_number(cell: Any) -> float:
    return MONTHS.get(_cells.label(cell), _cells.any_reading(cell))


def _is_month(cell: Any) -> bool:
    return _month_number(cell) in range(1, 13)


def _month(cell: Any) -> float:
    if not _is_month(cell):
        raise ValueError("is no month. Write 1 to 12, or its English name")
    return _month_number(cell)


def _are_months(cells: list[Any]) -> bool:
    """Whether they are the months of years, and not months since a start."""
    values = [*map(_month_number, set(cells))]
    return any(1 <= x <= 12 for x in values) and not any(x > 12 for x in values)


def _parts_of_dates(table: Table, candidates: list[_Candidate]) -> list[int]:
    """The columns of the year and the month, and perhaps of the day; or none."""
    by_unit = {time_unit(table.header[x.column]): x for x in reversed(candidates)}
    year, month, day = (by_unit.get(unit) for unit in ("year", "month", "day"))
    if not (year and month and year.is_calendar and _are_months(table.cells(month.column))):
        return []
    if year.tells_rows_apart and not all(map(_is_month, table.cells(month.column))):
        return []
    has_days = (
        day is not None and day.is_complete and key(table.header[day.column]) in _DAYS_OF_MONTHS
    )
    if day and has_days and np.nanmax(np.concatenate(day.times)) <= 31:
        return [year.column, month.column, day.column]
    return [year.column, month.column]


def _rivals(best: _Candidate, others: list[_Candidate]) -> list[_Candidate]:
    """The columns that show the time in a way that the best-headed one does not."""
    calendars = [x for x in others if x.is_calendar and x.varies]
    if best.is_calendar:
        return [] if best.tells_rows_apart else [x for x in calendars if x.tells_rows_apart]
    calendars = [x for x in calendars if x.is_in_order or not best.is_in_order]
    clocks = calendars or [x for x in others if x.is_in_order and (x.days or 1) >= 1]
    return [x for x in clocks if not best.keeps_pace_with(x)]


def _is_filled(table: Table, column: int) -> bool:
    return not all(map(_cells.is_missing, set(table.cells(column))))


def _chosen(columns: Columns, series: Series) -> tuple[list[int], list[int]]:
    """The columns of the time, and all that were considered."""
    table = columns.table
    groups = columns.ranked("time", lambda i: _is_filled(table, i)) or columns.ranked("time")
    usual = [i for group in groups for i in group]
    loose = [i for i in columns.unused() if i not in usual and is_of_a_census(table.header[i])]
    judged = {i: _Candidate(table, i, series) for i in usual + loose}
    parts = _parts_of_dates(table, list(judged.values()))
    groups += filter(None, [[i for i in loose if judged[i].is_calendar]])
    if not groups:
        raise columns.lack("time")
    considered = [judged[i] for group in groups for i in group]
    return _decided(columns, groups, considered, parts, series), [x.column for x in considered]


def _decided(
    columns: Columns,
    groups: list[list[int]],
    considered: list[_Candidate],
    parts: list[int],
    series: Series,
) -> list[int]:
    table, best = columns.table, [x for x in considered if x.column in groups[0]]
    rivals = [x for x in considered if x not in best]
    calendars = [x for x in considered if x.is_calendar and x.tells_rows_apart]
    if len(best) == 1:
        [first] = best
        if first.is_calendar and (first.tells_rows_apart or table.options.repeat_visits):
            return [first.column]
        dates = [x for x in rivals if x.are_dates or columns.keys([x.column]) == ["date"]]
        if columns.keys([first.column]) == ["time"] and dates and not dates[0].varies:
            # Beside a date that never changes, 'Time' may be the time of day.
            raise columns.question("time", [first.column, dates[0].column])
        is_part = first.column in parts
        if not is_part and not (rivals := _rivals(first, rivals)):
            _refuse_beside_unknown(columns, first, considered, series)
            return [first.column]
    if parts:
        return next(([x.column] for x in calendars if x.are_dates), parts)
    for group in groups:
        in_group = [x for x in calendars if x.column in group]
        if in_group and all(x.keeps_pace_with(in_group[0]) for x in in_group):
            return [min(in_group, key=lambda x: x.are_dates).column]
    running = [x for x in best if x.is_in_order or (x.is_calendar and x.varies)]
    if len(best) > 1 and len(running) == 1 and running[0].tells_rows_apart:
        return [running[0].column]
    asked = best if len(best) > 1 else best + rivals
    raise columns.question("time", [x.column for x in asked], _IF_PARTS)


def _refuse_beside_unknown(
    columns: Columns, first: _Candidate, considered: list[_Candidate], series: Series
) -> None:
    """Ask which is the time, if a column without a usual heading has successive years.

    Any years or dates in order are enough under a heading such as 'Hunting season', or if the
    chosen times may be an effort or are out of order.
    """
    if first.is_calendar:
        return
    table, known = columns.table, [x.column for x in considered]
    known += [i for group in columns.ranked("count") for i in group]
    heading = table.header[first.column]
    may_be_effort = beside_counts(heading) == "effort" or time_unit(heading) in ("minute", "hour")
    for other in (_Candidate(table, i, series) for i in columns.unused() if i not in known):
        if other.is_calendar and other.is_in_order and not first.keeps_pace_with(other):
            steps = np.concatenate([abs(np.diff(x)) for x in other.times])
            is_yearly = not other.are_dates and other.tells_rows_apart and np.nanmedian(steps) == 1
            is_yearly |= time_unit(table.header[other.column]) in ("year", "season")
            if is_yearly or may_be_effort or not first.is_in_order:
                raise columns.question("time", [first.column, other.column])


def find_time(columns: Columns, series: Series) -> list[int]:
    """Take the columns of the time, and return all that were considered for it."""
    named = columns.named_for("time")
    chosen, considered = (named, named) if named else _chosen(columns, series)
    columns.take("time", chosen)
    # A mark such as −1 may be a time as well as a missing count. −9999 may not.
    marks = columns.table.options.missing_marks
    for column in chosen:
        columns.table.blank(column, [x for x in marks if not _cells.any_reading(x) > LOWEST_VALUE])
    return considered


def _whole(least: int, most: int, what: str, cell: Any) -> float:
    if (value := _cells.any_reading(cell)) not in range(least, most + 1):
        raise ValueError(f"is no {what}, which is a whole number from {least} to {most}")
    return value


def _joined_dates(table: Table, parts: list[int]) -> list[str]:
    """From the columns of a year and a month, a year and a day of it, or all three."""
    by_unit = {time_unit(table.header[i]): i for i in parts}
    if by_unit.keys() not in ({"year", "month"}, {"year", "day"}, {"year", "month", "day"}):
        by_unit = dict(zip(["year", "month", "day"], parts, strict=False))
        if len(parts) > 3 or any(
            time_unit(table.header[i]) not in ("", x) for x, i in by_unit.items()
        ):
            raise ValueError("time must name one column; or a year with a month, a day, or both.")
    last_day = 31 if "month" in by_unit else 366
    readers: dict[str, Callable[[Any], float]] = {
        "year": functools.partial(_whole, FIRST_YEAR, LAST_YEAR, "year"),
        "month": _month,
        "day": functools.partial(_whole, 1, last_day, "day"),
    }
    values = {
        unit: table.parse(i, readers[unit]).astype(int).tolist() for unit, i in by_unit.items()
    }
    years, days = values["year"], values.get("day", [1] * len(table.rows))
    if "month" not in values:
        return list(itertools.starmap(day_of_year, zip(years, days, strict=True)))
    return [f"{y}-{m:02}-{d:02}" for y, m, d in zip(years, values["month"], days, strict=True)]


def since_first(table: Table, times: Times, clock: Clock) -> Times:
    """Count dates from the first of them. Other times stay as they are."""
    if not clock.are_dates:
        return times
    first = np.min(times, where=~np.isnan(times), initial=np.inf)
    table.first_day = float(first * DAYS_IN[table.options.unit])
    return times - first


def read_times(columns: Columns, series: Series) -> Times:
    table, chosen = columns.table, columns.taken["time"]
    if len(chosen) > 1:
        dates = _joined_dates(table, chosen)
        clock = clock_of(table, dates)
        times = table.parse_cells(dates, columns.table.used["time"], clock.read)
    else:
        clock = _clock(table, chosen[0], series)
        times = table.parse(chosen[0], clock.read)
    table.notes += clock.notes
    is_mark = np.isin(times, _MARKS_AMONG_YEARS)
    others = times[~is_mark]
    are_years = len(others) and np.all((others >= FIRST_YEAR) & (others <= LAST_YEAR))
    if is_mark.any() and are_years and not clock.are_dates:
        i = int(np.argmax(is_mark))
        raise ValueError(
            f"row {table.rows[i][0]}: the time {times[i]:g} is no year. If it marks a missing "
            f"one, empty the cell or give missing={times[i]:g}, and ask for drop_missing."
        )
    return since_first(table, times, clock)
