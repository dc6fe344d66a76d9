"""Which of a table's first rows is its header. A row of data never is."""

import itertools
from collections.abc import Callable
from typing import Any

from . import _cells, _times
from ._cells import any_reading
from ._headings import MERIT_OF_TIMES, heading_time, is_unit
from ._notations import FIRST_YEAR, LAST_YEAR, is_season

Cells = list[Any]


def _is_word(cell: Any) -> bool:
    return cell != "" and not _cells.readings(cell) and not is_of_a_calendar(cell)


def is_of_a_calendar(cell: Any) -> bool:
    return _times.is_date(cell) or is_season(cell) or FIRST_YEAR <= any_reading(cell) <= LAST_YEAR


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
        if all(map(is_of_a_calendar, column)) and not is_calendar:
            return True
        is_clock = i == 0 and len(column) > max(len(row), 2)
        if is_clock and _rises([*map(any_reading, column)]):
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
    if all(is_of_a_calendar(x) or _is_word(x) for x in times):  # as 1990, X1990 or day 7
        return not _continues_below(row, head[i + 1 :], is_calendar=True)
    values = [any_reading(heading_time(x)) for x in times]
    in_order = _rises(values) or _rises(values[::-1]) or len(values) > 3
    # R's write.table gives its row names no heading.
    has_headings = any(_extent(cells) >= _extent(row) - 1 for cells in headings)
    return in_order and not has_headings and not _continues_below(row, head[i + 1 :], False)


def _are_counts_under(row: Cells, header: Cells) -> bool:
    """Whether a row has counts, or marks of missing ones, wherever the header has a time."""
    under = [x for x, title in zip(row, header, strict=False) if heading_time(title) is not None]
    are_counts = all(_cells.readings(x) or _cells.is_missing(x) for x in under)
    return are_counts and any(x != "" for x in under)


def header_among(head: list[Cells], merit: Callable[[Cells], int]) -> int:
    of_times = [i for i in range(len(head)) if is_header_of_times(head, i)]

    def is_data(i: int) -> bool:
        """Words such as 'Census' and 'Individuals' do not make a header of a row of numbers."""
        row = head[i]
        if i in of_times:
            return False
        if merit(row) == MERIT_OF_TIMES:
            return True
        if any(_are_counts_under(row, head[j]) for j in of_times if j < i):
            return True
        is_under_a_full_row = any(_filled(cells) >= _filled(row) for cells in head[:i])
        return is_under_a_full_row and any(map(_cells.readings, row))

    def rank(i: int) -> tuple[int, bool]:
        return 0 if is_data(i) else merit(head[i]), _filled(head[i]) > 1

    return max(range(len(head)), key=rank)
