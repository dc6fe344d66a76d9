"""Tables of counts, long or wide. Each function gives the arguments of `Counts`."""

import collections
from typing import Any

import numpy as np

from .._output.text import shortened
from . import _cells
from ._checks import EXHAUSTED
from ._columns import Columns
from ._headings import SUMMARIES, heading_time, key
from ._series import joined, series_of
from ._table import Table


def _since_first(times: np.ndarray, dates: bool) -> np.ndarray:
    return times - np.min(times, where=~np.isnan(times), initial=np.inf) if dates else times


def _long(columns: Columns) -> dict[str, Any]:
    """One row a time, with one column of counts, or one for each series."""
    table, time, counts = columns.table, columns.find("time"), columns.find_all("count")
    table.drop(lambda x: all(_cells.is_missing(x[i]) for i in (time, *counts)), "it is blank")
    columns.find("exhausted", needed=False)
    if np.any(exhausted := columns.flags("exhausted", {})):
        raise ValueError(f"row {table.rows[np.argmax(exhausted)][0]}: {EXHAUSTED}.")
    columns.find_all("series", needed=False)
    columns.require("time", "series")
    read, dates = table.clock(table.cells(time))
    times = _since_first(table.parse(time, read), dates)
    series = series_of(columns)
    if len(counts) == 1:
        return {"time": times, "count": table.counts(counts[0]), "series": series}
    titles = np.repeat(np.array([str(table.header[i]) for i in counts], object), len(times))
    numbers = [number for number, _ in table.rows] * len(counts)
    return {
        "time": np.tile(times, len(counts)),
        "count": np.concatenate([table.counts(i) for i in counts]),
        "series": titles if series is None else joined([np.tile(series, len(counts)), titles]),
        "places": [f"{n}, under {title}" for n, title in zip(numbers, titles, strict=True)],
    }


def _name_columns(table: Table, others: list[int]) -> list[int]:
    """The first column that is no time, passing over the row numbers that R and pandas write."""
    cells = table.cells(0)
    is_numbering = key(table.header[0]) in ("", "unnamed0") and all(map(_cells.readings, cells))
    return others[1:2] if is_numbering and len(others) > 1 else others[:1]


def _series_names(table: Table, labels: list[int]) -> np.ndarray:
    for number, cells in table.rows:
        if total := [cells[i] for i in labels if key(cells[i]) in SUMMARIES]:
            raise ValueError(f"row {number}: {total[0]!r} is no population. Delete the row.")
    if not labels:
        return np.array([f"row {n}" for n, _ in table.rows], object)
    names = list(joined([np.array([*map(str, table.cells(i))], object) for i in labels]))
    if len(set(names)) < len(names):
        names = [f"{name} (row {n})" for name, (n, _) in zip(names, table.rows, strict=True)]
    return np.array(names, object)


def _wide(columns: Columns, headings: dict[int, Any]) -> dict[str, Any]:
    """One row a series, and one column a time."""
    table = columns.table
    read, dates = table.clock(list(headings.values()))
    try:
        order = sorted(headings, key=lambda i: read(headings[i]))
    except ValueError as error:
        raise ValueError(f"a time in the header {error}.") from None
    table.drop(lambda cells: all(_cells.is_missing(cells[i]) for i in order), "it has no counts")
    others = [i for i in range(len(table.header)) if i not in headings]
    named = "series" in columns.named
    labels = columns.find_all("series") if named else _name_columns(table, others)
    titles, names = [table.header[i] for i in order], _series_names(table, labels)
    table.used |= {"time": "the header", "count": f"{titles[0]} … {titles[-1]}"}
    if labels:
        columns.take("series", labels)
    if among := [repr(table.header[i]) for i in others if i > min(order) and table.header[i] != ""]:
        table.notes.append(f"not read as times: {shortened(among, 20)}")
    sizes = np.transpose([table.counts(i) for i in order])
    row, column = np.nonzero(~np.isnan(sizes))
    times = _since_first(np.array([read(headings[i]) for i in order]), dates)
    places = [f"{table.rows[i][0]}, under {titles[j]}" for i, j in zip(row, column, strict=True)]
    return {
        "time": times[column],
        "count": sizes[row, column],
        "series": names[row],
        "places": places,
    }


def counts(columns: Columns) -> dict[str, Any]:
    table = columns.table
    headings = {i: x for i, x in enumerate(map(heading_time, table.header)) if x is not None}
    wide = len(headings) > 1 and table.may_be_wide and not columns.candidates("time")
    if (
        headings
        and len(headings) >= len(table.header) - 1
        and not (wide or columns.candidates("time"))
    ):
        raise ValueError(
            "the first row looks like data, and not like a header. Give the columns headings, "
            "such as year and count; or, if there is one column a time, such as t0 and t7."
        )
    found = _wide(columns, headings) if wide else _long(columns)
    counted = ~np.isnan(found["count"])
    if not counted.any():
        raise ValueError("there are no counts in it.")
    if not counted.all():
        table.notes.append(f"missing counts: {np.sum(~counted)}")
    sizes = collections.Counter([] if found["series"] is None else found["series"][counted])
    if lone := [repr(name) for name, size in sizes.items() if size == 1]:
        table.notes.append(f"one count tells nothing, as in {shortened(lone, 5)}")
    return found
