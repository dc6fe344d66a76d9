"""Which of a table's first rows is its header. A row of data never is."""

import itertools
import math
from collections.abc import Callable
from typing import Any

from . import _cells, _times
from ._headings import MERIT_OF_TIMES, heading_time, is_unit

Cells = list[Any]
# A number in this range may be a calendar year.
_FIRST_YEAR, _LAST_YEAR = 1500, 2200


def _number(cell: Any) -> float:
    return next(iter(_cells.readings(cell).values()), math.nan)


def _is_word(cell: Any) -> bool:
    return cell != "" and not _cells.readings(cell) and not _times.is_date(cell)


def _is_of_a_calendar(cell: Any) -> bool:
    return _times.is_date(cell) or _FIRST_YEAR <= _number(cell) <= _LAST_YEAR


def _extent(cells: Cells) -> int:
    """Up to the last cell that is filled."""
    return max((i + 1 for i, x in enumerate(cells) if x != ""), default=0)


def _filled(cells: Cells) -> int:
    return sum(x != "" for x in cells)


def _rises(values: list[float]) -> bool:
    return all(a < b for a, b in itertools.pairwise(values))


def _continues_below(row: Cells, below: list[Cells], is_calendar: bool) -> bool:
    """Whether some column runs on from this row as a column of data would.

    Under a row that `is_calendar` throughout, counts that look like years prove nothing.
    """
    for i, cell in enumerate(row):
        column = [cell, *(cells[i] for cells in below if i < len(cells) and cells != row)]
        if len(column) < 2:
            continue
        if _is_word(cell) and set(column[1:2]) == {cell}:
            return True
        if all(map(_is_of_a_calendar, column)) and not is_calendar:
            return True
        is_clock = i == 0 and len(column) > max(len(row), 2)
        if is_clock and _rises([*map(_number, column)]):
            return True
    return False


def is_header_of_times(head: list[Cells], i: int) -> bool:
    """Whether a row heads one column a time. Any row of counts is a row of numbers too."""
    row, above = head[i], head[:i]
    times = [x for x in row if heading_time(x) is not None]
    if len(times) < 2 or any(_filled(cells) >= _filled(row) for cells in above):
        return False
    if is_unit(row[0]) and all(cells[0] != row[0] or cells == row for cells in head[i + 1 :]):
        return True
    headings = [x for x in above if _filled(x) > 1 and all(_is_word(y) for y in x if y != "")]
    # R and pandas leave the heading of their row names blank.
    if any(_filled(cells[1:]) >= _filled(row[1:]) and cells[0] == "" for cells in headings):
        return False
    if all(_is_of_a_calendar(x) or _is_word(x) for x in times):  # as 1990, X1990 or day 7
        return not _continues_below(row, head[i + 1 :], is_calendar=True)
    values = [_number(heading_time(x)) for x in times]
    in_order = _rises(values) or _rises(values[::-1]) or len(values) > 3
    # R's write.table gives its row names no heading.
    has_headings = any(_extent(cells) >= _extent(row) - 1 for cells in headings)
    return in_order and not has_headings and not _continues_below(row, head[i + 1 :], False)


def header_among(head: list[Cells], merit: Callable[[Cells], int]) -> int:
    def rank(i: int) -> tuple[int, bool]:
        found, has_numbers = merit(head[i]), any(map(_cells.readings, head[i]))
        # One word such as 'dead' does not make a header of a row of numbers under a full row.
        is_data = has_numbers and any(_filled(cells) >= _filled(head[i]) for cells in head[:i])
        if found == MERIT_OF_TIMES:
            is_data = not is_header_of_times(head, i)
        return (0 if is_data and found <= MERIT_OF_TIMES else found), _filled(head[i]) > 1

    return max(range(len(head)), key=rank)
