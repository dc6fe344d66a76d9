"""From a file or a frame to the arguments of a class of observations.

They come in a context, which puts the file's name before any complaint about them.
"""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator, Mapping
from typing import Any

from .._output.text import printable, unknown
from . import _censuses, _fates
from ._checks import Leniency
from ._columns import Columns
from ._files import load
from ._headings import USUAL, merit
from ._origin import Origin
from ._sheet import Row, Sheet, filled
from ._table import Options, Table

_LAYOUTS = {
    "extinctions": _fates.extinctions,
    "establishments": _fates.establishments,
    "counts": _censuses.counts,
}


def _headings_in(named: Mapping[str, Any]) -> list[Any]:
    """All that may be a heading, of what the user has named."""
    items = [y for x in named.values() for y in (x if isinstance(x, list | tuple) else [x])]
    return items + [y for x in items if isinstance(x, str) and "," in x for y in x.split(",")]


def _by_variable(given: Any) -> dict[str, Any]:
    """The heading of each variable: from a dict, a list, or names parted by commas."""
    if given is None or isinstance(given, Mapping):
        return dict(given or {})
    names = [x.strip() for x in given.split(",")] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and names and all(isinstance(x, str) for x in names)):
        raise TypeError(f"variables must list the headings of their columns, not {given!r:.80}.")
    return {name: name for name in names}


class _Reader:
    """One kind of observations, with what the user has said about the table."""

    def __init__(self, kind: str, given: Mapping[str, Any]):
        self.kind, self.usual = kind, USUAL[kind]
        given = dict(given)
        self.variables = _by_variable(given.pop("variables", None))
        self.may_lack_variables = given.pop("_may_lack_variables", False)
        settings = [field.name for field in dataclasses.fields(Options)]
        for name in given.keys() - {*settings, *self.usual}:
            public = (x for x in settings if not x.startswith("_"))
            raise TypeError(unknown("option", name, [*self.usual, *public, "variables"]))
        self.options = Options(**{k: x for k, x in given.items() if k in settings})
        self.named = {k: x for k, x in given.items() if k in self.usual and x is not None}
        self.role = "count" if kind == "counts" else "n0"
        if self.variables:
            if self.role in self.named or self.options.sum_counts:
                raise TypeError(f"variables take the place of {self.role}, and are not added up.")
            self.named["variables"] = list(self.variables.values())
        if self.options.study_end is not None and kind != "extinctions":
            raise TypeError("study_end is an option for extinction times only.")
        self.allowed = Leniency(self.options.whole, self.options.repeat_visits)
        if self.allowed != Leniency() and kind != "counts":
            raise TypeError("whole and repeat_visits are options for counts only.")
        if self.options.sum_counts and kind != "counts":
            raise TypeError("sum_counts is an option for counts only.")
        if self.options.added_before and not self.named.keys() & {"added", "removed"}:
            raise TypeError("added_before needs a column that is named as added or as removed.")
        self.merit = functools.partial(merit, kind, _headings_in(self.named))

    def judge(self, rows: list[Row]) -> int:
        return max((self.merit(cells) for _, cells in rows), default=0)

    def _with_variables(self, table: Table) -> dict[str, Any]:
        """Read the table with the first variable as its sizes, and then add the other ones."""
        variables = self.variables
        if self.may_lack_variables:
            variables = {k: x for k, x in variables.items() if table.matching(x)} or variables
            for name in self.variables.keys() - variables.keys():
                table.note(f"there is no column for {name!r}, so it is hidden")
        headings = list(variables.values())
        columns = Columns(
            table, self.usual, self.named | {self.role: headings[0], "variables": headings}
        )
        arguments = _LAYOUTS[self.kind](columns)
        if "places" in arguments or len(arguments[self.role]) != len(table.rows):
            raise ValueError("variables need a column each, and one row for each observation.")

        def sizes(heading: Any) -> Any:
            own = Columns(table, self.usual, {self.role: heading})
            (own.find if self.kind == "counts" else own.locate)(self.role)
            return own.sizes(self.role)

        arguments[self.role] = {name: sizes(heading) for name, heading in variables.items()}
        table.used[self.role] = ", ".join(map(str, headings))
        return arguments

    def build(self, name: str, sheet: Sheet) -> dict[str, Any]:
        table = Table(sheet, self.merit, self.options)
        if self.variables:
            arguments = self._with_variables(table)
        else:
            arguments = _LAYOUTS[self.kind](Columns(table, self.usual, self.named))
        places = arguments.pop("places", None) or [str(number) for number, _ in table.rows]
        origin = Origin(name, places, table.used, table.notes)
        origin.first_day = table.first_day
        origin.covariates = arguments.pop("covariates", {})
        allowed = None if self.options._keep_faults else self.allowed
        return arguments | {"origin": origin, "allowed": allowed}


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Put a file's name before the message of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        separator = "," if str(error).startswith("row ") else ":"
        raise ValueError(printable(f"{name}{separator} {error}")) from None


@contextlib.contextmanager
def read(kind: str, path: str | os.PathLike, given: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    reader, name = _Reader(kind, given), os.fsdecode(path)
    with naming(name):
        options = reader.options
        yield reader.build(name, load(path, reader.judge, options.sheet, options.encoding))


@contextlib.contextmanager
def from_frame(kind: str, frame: Any, given: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    if not hasattr(frame, "itertuples"):
        raise TypeError(f"frame must be a pandas DataFrame, not a {type(frame).__name__}.")
    reader = _Reader(kind, given)
    labels = list(frame.index)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), "").itertuples(index=False)
    rows = [(-1, list(frame.columns)), *zip(labels, map(list, cells), strict=True)]
    with naming("the frame"):
        yield reader.build("the frame", Sheet(list(filled(iter(rows))), "", [], head=1))
