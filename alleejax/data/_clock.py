"""How a table's times are read: as numbers, durations, seasons or dates."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from . import _times
from ._date_forms import range_ends
from ._notations import rewritten
from ._table import Table

# Dates with two-digit years may span this many days, before their centuries are in doubt.
_HALF_A_CENTURY = 50 * 365


class Clock(NamedTuple):
    """One way to read a column of times.

    Attributes:
        read: gives a cell's time.
        notes: what was decided.
        are_dates: whether the times count from 1970, in the table's `time_unit`.
        are_years: whether they are years that were written in another way, as seasons are.
    """

    read: Callable[[Any], float]
    notes: list[str]
    are_dates: bool = False
    are_years: bool = False


def _of_dates(table: Table, written: dict[Any, Any]) -> Clock:
    """`written` has each cell as a date or a range of dates. A range is read as its middle."""
    ends = {cell: (isinstance(x, str) and range_ends(x)) or (x,) for cell, x in written.items()}
    dates = [date for each in ends.values() for date in each]
    unit, day_first = table.options.unit, table.options.day_first
    day_first = _times.day_comes_first(dates) if day_first is None else day_first
    several_zones = _times.has_several_zones(dates)
    short_years: list[float] = []

    def read(cell: Any) -> float:
        days = [_times.days(date, day_first, several_zones) for date in ends[cell]]
        if days[-1] < days[0]:
            raise ValueError("ends before it begins. Write both dates in full")
        if _times.has_short_year(ends[cell][0]):
            short_years[:] = min(days + short_years), max(days + short_years)
            if short_years[1] - short_years[0] > _HALF_A_CENTURY:
                raise ValueError("leaves its century open. Write years with four digits")
        return sum(days) / len(days) / _times.DAYS_IN[unit]

    notes = [f"dates are counted in {unit}"]
    if len(dates) > len(ends):
        notes.append("a range of dates is read as its middle")
    return Clock(read, notes, are_dates=True)


def clock_of(
    table: Table, cells: Sequence[Any], unit: str = "", series: Sequence[Sequence[Any]] = ()
) -> Clock:
    """The one way to read all these cells. `unit` and `series` are as for `rewritten`."""
    distinct, options = set(cells), table.options
    if any(map(_times.is_duration, distinct)):
        days = _times.DAYS_IN[options.unit]
        notes = [f"durations are counted in {options.unit}"]
        return Clock(lambda cell: _times.duration_in_days(cell) / days, notes)
    others, note = rewritten(distinct, unit, series)
    written, notes = {cell: others.get(cell, cell) for cell in distinct}, [note] * bool(note)
    if any(map(_times.is_date, written.values())):
        clock = _of_dates(table, written)
        return clock._replace(notes=notes + clock.notes)
    if options.time_unit is not None:
        notes.append("the times are numbers, so time_unit does not change them")
    number = table.number_reader(list(written.values()), whole=False)
    return Clock(lambda cell: number(written[cell]), notes, are_years=bool(others))
