"""How people lay out each kind of observations. Each function gives a constructor's arguments."""

import collections
from typing import Any

import numpy as np

from . import _cells
from ._checks import EXHAUSTED
from ._columns import Columns
from ._headings import DEAD, DURATIONS, ESTABLISHED, SUMMARIES, heading_time, key
from ._table import Table


def _lifetimes(columns: Columns) -> dict[str, np.ndarray]:
    """`time` and `last_seen`, counted from each population's start."""
    table, named = columns.table, "start" in columns.named
    heading = key(table.header[columns.find("time")])
    start = [columns.named["start"]] if columns.is_value("start") else []
    columns.find("last_seen", needed=False)
    if not start and (named or heading not in DURATIONS):
        columns.find("start", needed=False)
    found = {k: i for k, i in columns.taken.items() if k in ("time", "last_seen", "start")}
    read, dates = table.clock([*start, *(x for i in found.values() for x in table.cells(i))])
    times = {role: table.parse(i, read) for role, i in found.items()}
    if not start and "start" not in times:
        years = heading == "year" and np.all((times["time"] >= 1500) & (times["time"] < 2100))
        if dates or years:
            raise ValueError("the times are of a calendar, so give start: a column, or one value.")
        return times
    if not (named or dates or heading != "time"):
        raise ValueError(
            f"time may or may not be counted from {table.used['start']!r} already. If it is not, "
            "name that column as start; if it is, give 0 for start."
        )
    table.notes.append("start is subtracted from the times")
    zero = read(start[0]) if start else times.pop("start")
    return {role: x - zero for role, x in times.items()}


def _deaths(columns: Columns) -> Any:
    only = [role for role in ("extinct", "censored") if role in columns.named]
    opposite = {word: not dead for word, dead in DEAD.items()}
    alive = None if only == ["extinct"] else columns.flags("censored", opposite, needed=False)
    dead = None if only == ["censored"] else columns.flags("extinct", DEAD, needed=alive is None)
    if alive is not None and dead is not None and np.any(alive == dead):
        number = columns.table.rows[np.argmax(alive == dead)][0]
        raise ValueError(f"row {number}: the columns for extinct and censored disagree.")
    return alive == 0 if dead is None else dead


def extinctions(columns: Columns) -> dict[str, Any]:
    found = {"n0": columns.sizes("n0"), **_lifetimes(columns), "extinct": _deaths(columns)}
    return found | {"exhausted": columns.flags("exhausted", {}, needed=False)}


def establishments(columns: Columns) -> dict[str, Any]:
    established = columns.flags("established", ESTABLISHED)
    return {"n0": columns.sizes("n0"), "established": established, "goal": columns.sizes("goal")}


def _since_first(times: np.ndarray, dates: bool) -> np.ndarray:
    return times - np.min(times, where=~np.isnan(times), initial=np.inf) if dates else times


def _long(columns: Columns) -> dict[str, Any]:
    """One row a census."""
    table, time, count = columns.table, columns.find("time"), columns.find("count")
    table.drop(lambda x: _cells.is_missing(x[time]) and _cells.is_missing(x[count]), "it is blank")
    if np.any(exhausted := columns.flags("exhausted", {}, needed=False)):
        raise ValueError(f"row {table.rows[np.argmax(exhausted)][0]}: {EXHAUSTED}.")
    read, dates = table.clock(table.cells(time))
    times = _since_first(table.parse(time, read), dates)
    return {"time": times, "count": table.counts(count), "series": columns.names("series")}


def _series_names(table: Table, column: int | None) -> np.ndarray:
    names = [f"row {n}" if column is None else str(cells[column]) for n, cells in table.rows]
    for name, (number, _) in zip(names, table.rows, strict=True):
        if key(name) in SUMMARIES:
            raise ValueError(f"row {number}: {name!r} is no population. Delete the row.")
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
    label = columns.find("series") if "series" in columns.named else next(iter(others), None)
    titles, names = [table.header[i] for i in order], _series_names(table, label)
    table.used |= {"time": "the header", "count": f"{titles[0]} … {titles[-1]}"}
    table.used |= {} if label is None else {"series": str(table.header[label])}
    if among := [repr(table.header[i]) for i in others if i > min(order) and table.header[i] != ""]:
        table.notes.append(f"not read as times: {', '.join(among)}")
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
    wide = len(headings) > 1 and not columns.candidates("time")
    found = _wide(columns, headings) if wide else _long(columns)
    counted = ~np.isnan(found["count"])
    if not counted.any():
        raise ValueError("there are no counts in it.")
    if not counted.all():
        table.notes.append(f"missing counts: {np.sum(~counted)}")
    sizes = collections.Counter([] if found["series"] is None else found["series"][counted])
    if lone := [repr(name) for name, size in sizes.items() if size == 1]:
        table.notes.append(f"one count tells nothing, as in {', '.join(lone[:5])}")
    return found
