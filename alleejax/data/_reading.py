"""From a table to observations: the usual names of columns, and the layouts that people use."""

import collections
import contextlib
import dataclasses
import functools
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._numerics.names import printable, unknown
from . import _cells
from ._checks import EXHAUSTED, check_rows
from ._files import Row, Sheet, filled, load
from ._headings import DEAD, ESTABLISHED, USUAL, heading_time, merit
from ._observations import Observations, Origin
from ._table import Options, Table, key


class _Reader:
    """One kind of observations, with what the user has said about the table."""

    def __init__(self, cls: type[Observations], given: Mapping[str, Any]):
        self.cls, self.usual = cls, USUAL[cls._kind]
        settings = [field.name for field in dataclasses.fields(Options)]
        for name in given.keys() - {*settings, *self.usual}:
            raise TypeError(unknown("option", name, [*self.usual, *settings]))
        self.options = Options(**{k: x for k, x in given.items() if k in settings})
        self.named = {k: x for k, x in given.items() if k in self.usual and x is not None}
        self.merit = functools.partial(merit, cls._kind, list(self.named.values()))
        self.taken: set[int] = set()

    def judge(self, rows: list[Row]) -> int:
        return max((self.merit(cells) for _, cells in rows), default=0)

    def find(self, role: str, needed: bool = True) -> Any:
        """The index of a role's column, or None."""
        table = self.table
        found = [table.column(self.named[role])] if role in self.named else []
        reserved = self.taken | {i for x in self.named.values() for i in table.matching(x)}
        for group in self.usual[role]:
            free = [i for i in range(len(table.header)) if i not in reserved]
            found = found or [i for i in free if key(table.header[i]) in group.split()]
        if len(found) > 1:
            listed = " and ".join(repr(table.header[i]) for i in found)
            raise ValueError(f"{listed} could each be the column for {role}. Name one as {role}.")
        if found:
            self.taken.add(found[0])
            table.used[role] = str(table.header[found[0]])
        elif needed:
            listed = ", ".join(repr(x) for x in table.header[:20] if x != "")
            value = ", or give its value" * (role in ("n0", "goal"))
            raise ValueError(f"no column for {role} is among {listed}. Name it as {role}{value}.")
        return found[0] if found else None

    def is_value(self, role: str) -> bool:
        """Whether the user gave one value for all rows in place of a column's name."""
        given = self.named.get(role, "")
        if self.table.matching(given) or not (_cells.readings(given) or _cells.is_date(given)):
            return False
        self.table.notes.append(f"{role} is {given} in every row")
        return True

    def sizes(self, role: str) -> np.ndarray:
        if self.is_value(role):
            return np.full(len(self.table.rows), _cells.number(self.named[role], "."))
        return self.table.counts(self.find(role))

    def flags(self, column: int | None, words: dict[str, bool]) -> Any:
        return None if column is None else self.table.parse(column, lambda x: _cells.flag(x, words))

    def extinctions(self) -> dict[str, Any]:
        table, n0 = self.table, self.sizes("n0")
        start = [self.named["start"]] if self.is_value("start") else []
        roles = ["time", "last_seen", *["start"] * (not start)]
        columns = {role: i for role in roles if (i := self.find(role, role == "time")) is not None}
        read, dates = table.clock([*start, *(x for i in columns.values() for x in table.cells(i))])
        times = {role: table.parse(i, read) for role, i in columns.items()}
        if dates and not start and "start" not in times:
            raise ValueError("the times are dates, so give start: a column, or the date of time 0.")
        zero = read(start[0]) if start else times.pop("start", 0)
        return {role: x - zero for role, x in times.items()} | {
            "n0": n0,
            "extinct": self.deaths(),
            "exhausted": self.flags(self.find("exhausted", False), {}),
        }

    def deaths(self) -> Any:
        only = [role for role in ("extinct", "censored") if role in self.named]
        opposite = {word: not dead for word, dead in DEAD.items()}
        alive = None if only == ["extinct"] else self.flags(self.find("censored", False), opposite)
        dead = (
            None if only == ["censored"] else self.flags(self.find("extinct", alive is None), DEAD)
        )
        if alive is not None and dead is not None and np.any(alive == dead):
            number = self.table.rows[np.argmax(alive == dead)][0]
            raise ValueError(
                f"row {number}: the columns for extinct and censored contradict each other."
            )
        return alive == 0 if dead is None else dead

    def establishments(self) -> dict[str, Any]:
        established = self.flags(self.find("established"), ESTABLISHED)
        return {"n0": self.sizes("n0"), "established": established, "goal": self.sizes("goal")}

    def counts(self) -> dict[str, Any]:
        table = self.table
        headings = {i: x for i, x in enumerate(map(heading_time, table.header)) if x is not None}
        if len(headings) > 1 and self.find("time", False) is None:
            return self.wide(headings)
        self.taken.clear()
        time, count, series = self.find("time"), self.find("count"), self.find("series", False)
        blank = [all(_cells.is_missing(x[i]) for i in (time, count)) for _, x in table.rows]
        table.note_rows(
            [n for (n, _), b in zip(table.rows, blank, strict=True) if b], "no time and no count"
        )
        table.rows = [row for row, b in zip(table.rows, blank, strict=True) if not b]
        exhausted = self.flags(self.find("exhausted", False), {})
        if np.any(exhausted):
            raise ValueError(f"row {table.rows[np.argmax(exhausted)][0]}: {EXHAUSTED}.")
        if "date" in key(table.header[time]):  # where 20200131 is no number
            for _, cells in table.rows:
                cells[time] = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", str(cells[time]))
        read, dates = table.clock(table.cells(time))
        times = _since_first(table.parse(time, read), dates)
        return {"time": times, "count": table.counts(count), "series": self.names(series)}

    def names(self, column: int | None) -> Any:
        """Names that differ only in case or spacing are one series."""
        if column is None:
            return None
        first: dict[str, str] = {}
        for number, cells in self.table.rows:
            if cells[column] == "":
                raise ValueError(
                    f"row {number}: the name under {self.table.header[column]!r} is empty."
                )
        whole = (
            _cells.plain(x) if isinstance(x, float) else str(x) for x in self.table.cells(column)
        )
        return np.array([first.setdefault(_cells.label(x), x) for x in whole], object)

    def wide(self, headings: dict[int, Any]) -> dict[str, Any]:
        """One row a series, and one column a time."""
        table = self.table
        read, dates = table.clock(list(headings.values()))
        try:
            times = _since_first(np.array([read(x) for x in headings.values()]), dates)
        except ValueError as error:
            raise ValueError(f"a time in the header {error}.") from None
        counts = np.transpose([table.counts(i) for i in headings])
        others = [i for i, x in enumerate(table.header) if i not in headings]
        label = self.find("series") if "series" in self.named else next(iter(others), None)
        names = [f"row {n}" if label is None else str(x[label]) for n, x in table.rows]
        if len(set(names)) < len(names):
            names = [f"{name} (row {n})" for name, (n, _) in zip(names, table.rows, strict=True)]
        first, *_, last = (table.header[i] for i in headings)
        table.used |= {"time": "the header", "count": f"{first} … {last}"}
        table.used |= {} if label is None else {"series": str(table.header[label])}
        empty = np.isnan(counts).all(axis=1)
        table.note_rows([n for (n, _), e in zip(table.rows, empty, strict=True) if e], "no counts")
        row, column = np.nonzero(~np.isnan(counts[:, np.argsort(times)]))
        column = np.argsort(times)[column]
        titles = [table.header[i] for i in headings]
        self.places = [
            f"{table.rows[i][0]}, under {titles[j]}" for i, j in zip(row, column, strict=True)
        ]
        return {
            "time": times[column],
            "count": counts[row, column],
            "series": np.array(names, object)[row],
        }

    def build(self, name: str, sheet: Sheet) -> Any:
        self.table, self.places = Table(sheet, self.merit, self.options), []
        columns = getattr(self, self.cls._kind)()
        if not len(columns["time" if "time" in columns else "n0"]):
            raise ValueError("there are no counts in it.")
        if "count" in columns:
            counted = ~np.isnan(columns["count"])
            self.table.notes += [f"{np.sum(~counted)} counts are missing"] * (not counted.all())
            names = [] if columns["series"] is None else columns["series"][counted]
            lone = [repr(name) for name, size in collections.Counter(names).items() if size == 1]
            self.table.notes += [f"one count tells nothing, as in {', '.join(lone[:5])}"] * bool(
                lone
            )
        places = self.places or [str(number) for number, _ in self.table.rows]
        data = self.cls(**columns, origin=Origin(name, places, self.table.used, self.table.notes))
        check_rows(data, lambda i: f"row {places[i]}", rounding=True)
        return data


def _since_first(times: np.ndarray, dates: bool) -> np.ndarray:
    return times - np.min(times, where=~np.isnan(times), initial=np.inf) if dates else times


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        separator = "," if str(error).startswith("row ") else ":"
        raise ValueError(printable(f"{name}{separator} {error}")) from None


def read(cls: type[Observations], path: str | os.PathLike, given: Mapping[str, Any]) -> Any:
    reader, name = _Reader(cls, given), os.fsdecode(path)
    with _naming(name):
        options = reader.options
        return reader.build(name, load(path, reader.judge, options.sheet, options.encoding))


def from_frame(cls: type[Observations], frame: Any, given: Mapping[str, Any]) -> Any:
    if not hasattr(frame, "itertuples"):
        raise TypeError(f"frame must be a pandas DataFrame, not a {type(frame).__name__}.")
    reader = _Reader(cls, given)
    labels = list(frame.index)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), "").itertuples(index=False)
    rows = [(-1, list(frame.columns)), *zip(labels, map(list, cells), strict=True)]
    with _naming("the frame"):
        return reader.build("the frame", Sheet(list(filled(iter(rows))), "", []))
