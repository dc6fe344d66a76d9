"""Tables of one row a population. Each function gives a constructor's arguments."""

from typing import Any

import numpy as np

from . import _cells
from ._clock import clock_of
from ._columns import Columns
from ._headings import DEAD, DEATH_TIMES, DURATIONS, ESTABLISHED, FREQUENCIES, key


def _weights(columns: Columns) -> np.ndarray | None:
    """How often each row occurred. A column that may say so is noted, and never taken unasked."""
    table = columns.table
    if "weight" in columns.taken:
        return table.frequencies(columns.taken["weight"][0])
    guessed_n0 = [] if "n0" in columns.named else columns.taken.get("n0", [])
    for i in (*guessed_n0, *columns.unused()):
        if key(table.header[i]) in FREQUENCIES:
            use = "was read as n0" if i in guessed_n0 else "was not read"
            table.notes.append(
                f"{table.header[i]!r} {use}. If it says how often each row occurred, "
                f"give weight={table.header[i]!r}"
            )
    return None


def _require_start(columns: Columns, times: np.ndarray, dates: bool, has_start: bool) -> None:
    """Refuse times that may or may not be counted from each population's start."""
    heading = key(columns.table.used["time"])
    known = times[np.isfinite(times)]
    years = heading == "year" and len(known) and np.all((known >= 1500) & (known < 2100))
    if not has_start and (dates or years):
        raise ValueError("the times are of a calendar, so give start: a column, or one value.")
    if has_start and heading == "time" and not (dates or "start" in columns.named):
        raise ValueError(
            f"time may or may not be counted from {columns.table.used['start']!r} already. If it "
            "is not, name that column as start; if it is, give 0 for start."
        )


def _lifetimes(columns: Columns, start: Any) -> dict[str, Any]:
    """`time`, `last_seen` and the study's `end`, counted from each population's start."""
    table = columns.table
    given = {"start": start, "end": table.options.study_end}
    given = {name: x for name, x in given.items() if x is not None}
    column_of = {k: i for k, [i] in columns.taken.items() if k in ("time", "last_seen", "start")}
    cells = [x for i in column_of.values() for x in table.cells(i)]
    clock = clock_of(table, [*given.values(), *cells])
    read, dates = clock.read, clock.are_dates or clock.are_years
    table.notes += clock.notes
    times: dict[str, Any] = {role: table.parse(i, read) for role, i in column_of.items()}
    for name, x in given.items():
        try:
            times[name] = np.full(len(table.rows), read(x))
        except ValueError as error:
            raise ValueError(f"the study's {name}, {x!r}, {error}.") from None
    _require_start(columns, times["time"], dates, "start" in times)
    if "start" not in times:
        return times
    table.notes.append("start is subtracted from the times")
    zero = times.pop("start")
    return {role: x - zero for role, x in times.items()}


def _find_deaths(columns: Columns) -> None:
    """Where survivors have no time, no column is needed to tell them."""
    table, only = columns.table, [x for x in ("extinct", "censored") if x in columns.named]
    if only != ["extinct"]:
        columns.find("censored", needed=False)
    has_blanks = any(map(_cells.is_missing, table.cells(columns.taken["time"][0])))
    told_by_time = has_blanks or table.options.study_end is not None
    if only != ["censored"]:
        columns.find("extinct", needed=not (told_by_time or "censored" in columns.taken))


def _deaths(columns: Columns, time: np.ndarray) -> np.ndarray:
    opposite = {word: not dead for word, dead in DEAD.items()}
    alive, dead = columns.flags("censored", opposite), columns.flags("extinct", DEAD)
    if alive is None and dead is None:
        return np.isfinite(time)
    if alive is not None and dead is not None and np.any(alive == dead):
        number = columns.table.rows[np.argmax(alive == dead)][0]
        raise ValueError(f"row {number}: the columns for extinct and censored disagree.")
    return alive == 0 if dead is None else dead == 1


def _drop_undated_deaths(columns: Columns) -> None:
    table = columns.table
    missing = np.array([*map(_cells.is_missing, table.cells(columns.taken["time"][0]))])
    undated = missing & _deaths(columns, np.where(missing, np.nan, 0))
    numbers = [number for (number, _), x in zip(table.rows, undated, strict=True) if x]
    table.note_rows(numbers, f"a death has no time, in {len(numbers):,} of {len(missing):,} rows")
    table.rows = [row for row, x in zip(table.rows, undated, strict=True) if not x]


def _with_survivors(columns: Columns, times: dict[str, Any], dead: np.ndarray) -> np.ndarray:
    """The times, with the study's end for a survivor that has none and was not last seen.

    Such rows are never left out: the rest would be those that died soonest.
    """
    table, time, end = columns.table, times["time"], times.get("end")
    is_flagged = {"extinct", "censored"} & columns.taken.keys()
    timeless = ~dead & np.isnan(time)
    # Without a flag, a blank is a survivor only under a heading such as 'died at', or if so told.
    if is_flagged or key(table.used["time"]) in DEATH_TIMES:
        timeless &= np.isnan(times.get("last_seen", np.nan))
    if end is None and timeless.any():
        raise ValueError(
            f"row {table.rows[np.argmax(timeless)][0]}: time is missing, as in {timeless.sum():,} "
            f"of {len(time):,} rows. If these were alive when the study ended, give study_end."
        )
    if end is None:
        return time
    if np.any(late := np.isfinite(time) & (time > end)):
        raise ValueError(f"row {table.rows[np.argmax(late)][0]}: time is after study_end.")
    timeless |= ~dead & (time == np.inf) & np.isnan(times.get("last_seen", np.nan))
    table.notes.append(
        f"{timeless.sum():,} rows without a time were alive at {table.options.study_end}"
    )
    return np.where(timeless, end, time)


def extinctions(columns: Columns) -> dict[str, Any]:
    table = columns.table
    columns.find("weight", needed=False)
    columns.locate("n0")
    heading = key(table.header[columns.find("time")])
    start = columns.named["start"] if columns.is_value("start") else None
    columns.find("last_seen", needed=False)
    if start is None and ("start" in columns.named or heading not in DURATIONS):
        columns.find("start", needed=False)
    _find_deaths(columns)
    columns.find("exhausted", needed=False)
    columns.note_rivals("time")
    columns.require("n0", "start", "extinct", "censored", "weight")
    if table.options.drop_missing and {"extinct", "censored"} & columns.taken.keys():
        _drop_undated_deaths(columns)

    times = _lifetimes(columns, start)
    dead = _deaths(columns, times["time"])
    return {
        "n0": columns.sizes("n0"),
        "time": _with_survivors(columns, times, dead),
        "extinct": dead,
        "last_seen": times.get("last_seen"),
        "exhausted": columns.flags("exhausted", {}),
        "weight": _weights(columns),
    }


def establishments(columns: Columns) -> dict[str, Any]:
    columns.find("weight", needed=False)
    columns.find("established")
    columns.locate("n0")
    columns.locate("goal")
    columns.require("n0", "established", "goal", "weight")
    return {
        "n0": columns.sizes("n0"),
        "established": columns.flags("established", ESTABLISHED),
        "goal": columns.sizes("goal"),
        "weight": _weights(columns),
    }
