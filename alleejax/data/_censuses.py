"""Tables of counts, long or wide. Each function gives the arguments of `Counts`."""

import collections
from typing import Any

import numpy as np

from .._output.text import shortened
from . import _cells
from ._beside_counts import columns_beside_counts, covariates_at, refuse_columns_beside_counts
from ._checks import EXHAUSTED
from ._clock import clock_of
from ._columns import Columns
from ._count_column import find_counts, may_be_counts, note_passed_over
from ._date_forms import MONTHS
from ._header import is_of_a_calendar
from ._headings import (
    ABSENT,
    PARTS,
    PLAIN_TIMES,
    SUMMARIES,
    UNNAMED,
    beside_counts,
    heading_time,
    is_unit,
    key,
    time_unit,
    ungrouped,
)
from ._series import find_series, joined, places_of, rough_series, series_of
from ._table import Table
from ._time_column import find_time, read_times, since_first


def _series_so_far(columns: Columns) -> list[list[int]]:
    counts = columns.taken.get("count") or columns.candidates(
        "count", lambda i: may_be_counts(columns, i)
    )
    return rough_series(columns, left_out=counts)


def _with_absences(columns: Columns, counts: np.ndarray) -> np.ndarray:
    """Darwin Core gives no count where it looked and found nothing."""
    if "occurrence" not in columns.taken:
        return counts
    table = columns.table
    is_absent = np.array([key(x) in ABSENT for x in table.cells(columns.taken["occurrence"][0])])
    if np.any(is_counted := is_absent & (counts > 0)):
        raise ValueError(
            f"row {table.rows[np.argmax(is_counted)][0]}: the count is above 0, and the status is "
            "absent. Correct one of them."
        )
    if np.any(is_absent & np.isnan(counts)):
        table.note("absent, without a count, is read as 0")
    return np.where(is_absent, 0, counts)


def _long(columns: Columns) -> dict[str, Any]:
    """One row a time, with one column of counts, or one for each series, or several to add up."""
    table = columns.table
    possible_times = find_time(columns, _series_so_far(columns))
    find_counts(columns, possible_times)
    time, counts = columns.taken["time"], columns.taken["count"]
    table.drop(lambda x: all(_cells.is_missing(x[i]) for i in (*time, *counts)), "it is blank")
    columns.find("occurrence", needed=False)
    columns.find("exhausted", needed=False)
    if np.any(exhausted := columns.flags("exhausted", {})):
        raise ValueError(f"row {table.rows[np.argmax(exhausted)][0]}: {EXHAUSTED}.")
    moments = [tuple(cells[i] for i in time) for _, cells in table.rows]
    are_distinct = all(len({moments[i] for i in x}) == len(x) for x in _series_so_far(columns))
    passed_over = find_series(columns, are_distinct)
    columns.require("time", "series")
    series = series_of(columns, passed_over)
    times = read_times(columns, places_of(series, len(table.rows)))
    sizes = [_with_absences(columns, table.counts(i)) for i in counts]
    columns.note_rivals("time", possible_times)
    note_passed_over(columns)
    if len(counts) > 1 and table.options.sum_counts:
        table.used["count"] = " + ".join(str(table.header[i]) for i in counts)
        if any(np.any(x < 0) for x in sizes):  # a sum would hide it from the checks
            return {"time": times, "count": np.fmin.reduce(sizes), "series": series}
        sizes = [np.sum(sizes, axis=0)]
    if len(sizes) == 1:
        return {"time": times, "count": sizes[0], "series": series} | columns_beside_counts(columns)
    refuse_columns_beside_counts(columns)
    if all(x in PARTS for x in columns.keys(counts)):
        table.note("each column of counts is a series. To add them up, give sum_counts=True")
    titles = np.repeat(np.array([str(table.header[i]) for i in counts], object), len(times))
    numbers = [number for number, _ in table.rows] * len(counts)
    return {
        "time": np.tile(times, len(counts)),
        "count": np.concatenate(sizes),
        "series": titles if series is None else joined([np.tile(series, len(counts)), titles]),
        "places": [f"{n}, under {title}" for n, title in zip(numbers, titles, strict=True)],
        **covariates_at(columns, np.tile(np.arange(len(times)), len(counts))),
    }


def _name_columns(table: Table, others: list[int]) -> list[int]:
    """The first column that is no time, passing over the row numbers that R and pandas write."""
    cells = table.cells(0)
    is_numbering = key(table.header[0]) in UNNAMED and all(map(_cells.readings, cells))
    return others[1:2] if is_numbering and len(others) > 1 else others[:1]


def _series_names(table: Table, labels: list[int]) -> np.ndarray:
    for number, cells in table.rows if len(table.rows) > 1 else ():
        if total := [cells[i] for i in labels if key(cells[i]) in SUMMARIES]:
            raise ValueError(f"row {number}: {total[0]!r} is no population. Delete the row.")
    if not labels:
        return np.array([f"row {n}" for n, _ in table.rows], object)
    names = list(joined([np.array([*map(str, table.cells(i))], object) for i in labels]))
    if len(set(names)) < len(names):
        names = [f"{name} (row {n})" for name, (n, _) in zip(names, table.rows, strict=True)]
    return np.array(names, object)


def _is_on_its_side(columns: Columns, headings: dict[int, Any]) -> bool:
    """As 'Year,2000,2001' over 'Count,40,35': the first column holds the headings."""
    table = columns.table
    corner, labels = table.header[0], table.cells(0)
    others = [x for i, x in enumerate(table.header) if i and i not in headings and x != ""]
    are_times = (heading_time(x) is not None or _cells.label(x) in MONTHS for x in labels)
    if others or 0 in headings or any(are_times):
        return False
    if key(corner) in ungrouped(columns.usual["time"]) or 0 in columns.named_for("time"):
        return True
    kinds = [beside_counts(x) for x in labels]
    return kinds.count("") == 1 and len(kinds) > 1 and not is_unit(corner)


def _keep_rows_of_counts(columns: Columns) -> None:
    """Keep only the rows of counts in a table on its side.

    Without a usual heading, each row that may hold counts is a series.
    """
    table = columns.table
    turned = Columns(
        table.turned(), columns.usual, {k: x for k, x in columns.named.items() if k == "count"}
    )
    turned.take("time", [0])
    kept = [i for i in turned.unused() if may_be_counts(turned, i)]
    if turned.candidates("count", kept.__contains__):
        find_counts(turned, [])
        kept = turned.taken["count"]
    elif len(kept) > 1 and not table.options.sum_counts:
        table.note("each row is a series. If only one is the count, name it as count")
    left_out = [number for i, (number, _) in enumerate(table.rows, 1) if i not in kept]
    table.note_rows(left_out, "it is not the count")
    table.rows = [table.rows[i - 1] for i in kept]
    note_passed_over(turned)
    table.notes += turned.table.notes


def _wide(columns: Columns, headings: dict[int, Any], is_on_its_side: bool) -> dict[str, Any]:
    """One row a series, and one column a time."""
    refuse_columns_beside_counts(columns)
    table = columns.table
    cells = list(headings.values())
    clock = clock_of(table, cells, time_unit(table.header[0]) if is_on_its_side else "", [cells])
    read = clock.read
    table.notes += clock.notes
    try:
        order = sorted(headings, key=lambda i: read(headings[i]))
    except ValueError as error:
        raise ValueError(f"a time in the header {error}.") from None
    if is_on_its_side:
        _keep_rows_of_counts(columns)
    table.drop(lambda cells: all(_cells.is_missing(cells[i]) for i in order), "it has no counts")
    covariates = columns.named_for("covariates")
    others = [i for i in range(len(table.header)) if i not in headings and i not in covariates]
    labels = columns.named_for("series") or _name_columns(table, others)
    titles, names = [table.header[i] for i in order], _series_names(table, labels)
    table.used |= {"time": "the header", "count": f"{titles[0]} … {titles[-1]}"}
    if labels:
        columns.take("series", labels)
    if among := [repr(table.header[i]) for i in others if i > min(order) and table.header[i] != ""]:
        table.notes.append(f"not read as times: {shortened(among, 20)}")
    sizes = np.transpose([table.counts(i) for i in order])
    if table.options.sum_counts and not np.any(sizes < 0):
        table.notes.append(f"added up: {shortened([*map(repr, names)], 10)}")
        sizes, names = sizes.sum(axis=0, keepdims=True), np.array([" + ".join(names)], object)
    row, column = np.nonzero(~np.isnan(sizes))
    times = since_first(table, np.array([read(headings[i]) for i in order]), clock)
    places = [f"{table.rows[i][0]}, under {titles[j]}" for i, j in zip(row, column, strict=True)]
    return {
        "time": times[column],
        "count": sizes[row, column],
        "series": names[row],
        "places": places,
        **covariates_at(columns, row),
    }


def counts(columns: Columns) -> dict[str, Any]:
    table = columns.table
    headings = {i: x for i, x in enumerate(map(heading_time, table.header)) if x is not None}
    plain_times = ungrouped(PLAIN_TIMES)
    keys, usual_counts = columns.keys(columns.unused()), ungrouped(columns.usual["count"])
    # Beside a run of years and no column of counts, 'Year' is that of a source.
    years = sum(map(is_of_a_calendar, headings.values()))
    is_of_years = years > 2 and 0 not in columns.candidates("time")
    is_of_years &= "count" not in columns.named and not any(x in usual_counts for x in keys)
    has_times = "time" in columns.named or (any(x in plain_times for x in keys) and not is_of_years)
    is_on_its_side = len(headings) > 1 and _is_on_its_side(columns, headings)
    is_wide = is_on_its_side or (len(headings) > 1 and table.may_be_wide and not has_times)
    looks_like_data = bool(headings) and len(headings) >= len(table.header) - 1
    if looks_like_data and not (is_wide or columns.candidates("time")):
        raise ValueError(
            "the first row looks like data, and not like a header. Give the columns headings, "
            "such as year and count; or, if there is one column a time, such as t0 and t7."
        )
    arguments = _wide(columns, headings, is_on_its_side) if is_wide else _long(columns)
    counted = ~np.isnan(arguments["count"])
    if not counted.any():
        raise ValueError("there are no counts in it.")
    if not counted.all():
        table.notes.append(f"missing counts: {np.sum(~counted)}")
    sizes = collections.Counter([] if arguments["series"] is None else arguments["series"][counted])
    if lone := [repr(name) for name, size in sizes.items() if size == 1]:
        table.notes.append(f"one count tells nothing, as in {shortened(lone, 5)}")
    return arguments
