"""Finding a table's columns by the role that they play."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._output.text import shortened
from . import _cells, _times
from ._headings import key
from ._table import Table

# The roles that several columns may share.
_PLURAL = ("series", "count")


class Columns:
    """`usual` has the groups of headings for each role, and `named` what the user said."""

    def __init__(self, table: Table, usual: Mapping[str, list[str]], named: Mapping[str, Any]):
        self.table, self.usual, self.named = table, usual, named
        self.taken: dict[str, list[int]] = {}

    def _headings(self, role: str) -> list[Any]:
        """What the user named for a role: a heading, a list, or headings parted by commas."""
        given = self.named[role]
        if role in _PLURAL and isinstance(given, str) and not self.table.matching(given):
            return [x.strip() for x in given.split(",")]
        if not isinstance(given, list | tuple):
            return [given]
        if not given or (len(given) > 1 and role not in _PLURAL):
            raise ValueError(f"{role} must name one column, not {given!r:.80}.")
        return list(given)

    def unused(self) -> list[int]:
        """The columns that have no role yet."""
        named = (x for role in self.named for x in self._headings(role))
        reserved = {i for x in named for i in self.table.matching(x)}.union(*self.taken.values())
        return [i for i in range(len(self.table.header)) if i not in reserved]

    def candidates(self, role: str) -> list[int]:
        """The columns that the user named, or those of the first group of headings that has any."""
        table = self.table
        if role in self.named:
            return list(dict.fromkeys(map(table.column, self._headings(role))))
        free = self.unused()
        groups = [[i for i in free if key(table.header[i]) in x.split()] for x in self.usual[role]]
        if role == "count":
            groups = [[i for i in group if self._may_be_counts(i)] for group in groups]
        found = next(filter(None, groups), [])
        if role == "series" and len(found) > 1:  # a constant column tells no series apart
            return [i for i in found if len(set(table.cells(i))) > 1] or found[:1]
        if role == "time" and found and key(table.header[found[0]]) == "time":  # perhaps of the day
            return found + [i for i in free if key(table.header[i]) == "date"]
        return found

    def _may_be_counts(self, column: int) -> bool:
        """'Population' may hold names instead, and 'Census' may number the censuses."""
        heading, cells = key(self.table.header[column]), self.table.cells(column)
        if heading in ("population", "pop"):
            return any(map(_cells.readings, cells))
        labels = list(dict.fromkeys(map(_cells.plain, cells)))
        numberings = ([str(first + i) for i in range(len(labels))] for first in (0, 1))
        return heading != "census" or labels not in numberings

    def take(self, role: str, found: list[int]) -> None:
        self.taken[role] = found
        self.table.used[role] = ", ".join(str(self.table.header[i]) for i in found)

    def find_all(self, role: str, needed: bool = True) -> list[int]:
        """The columns of a role. There are several only if the user named several."""
        header, found = self.table.header, self.candidates(role)
        several = ", or several" * (role in _PLURAL)
        if len(found) > 1 and role not in self.named:
            listed = " and ".join(repr(header[i]) for i in found)
            raise ValueError(
                f"{listed} could each be the column for {role}. Name one as {role}{several}."
            )
        if found:
            self.take(role, found)
        elif needed:
            listed = shortened([repr(x) for x in header if x != ""], 20)
            more = ", or give its value" if role in ("n0", "goal") else several
            raise ValueError(f"no column for {role} is among {listed}. Name it as {role}{more}.")
        return found

    def find(self, role: str, needed: bool = True) -> Any:
        """The index of a role's column, or None."""
        return next(iter(self.find_all(role, needed)), None)

    def is_value(self, role: str) -> bool:
        """Whether the user gave one value for all rows in place of a column's name."""
        given = self.named.get(role, "")
        if self.table.matching(given) or not (_cells.readings(given) or _times.is_date(given)):
            return False
        self.table.note(f"{role} is {given} in every row")
        return True

    def require(self, *roles: str) -> None:
        """Refuse the rows that lack a value for one of these roles, or leave them out if asked."""
        table = self.table
        for role in (role for role in roles if role in self.taken):

            def lacks(cells: list[Any], role: str = role) -> bool:
                is_blank = (lambda x: x == "") if role == "series" else _cells.is_missing
                return any(is_blank(cells[i]) for i in self.taken[role])

            numbers = [number for number, cells in table.rows if lacks(cells)]
            if numbers and not table.options.drop_missing:
                raise ValueError(
                    f"row {numbers[0]}: {role} is missing under {table.used[role]!r}. That is so "
                    f"in {len(numbers):,} of {len(table.rows):,} rows. To leave them out, ask for "
                    "drop_missing."
                )
            table.drop(lacks, f"{role} is missing, in {len(numbers):,} of {len(table.rows):,} rows")
        if not table.rows:
            raise ValueError("no row has all the values that it needs.")

    def locate(self, role: str) -> None:
        """Find a role's column, unless the user gave a value in its place."""
        if not self.is_value(role):
            self.find(role)

    def sizes(self, role: str) -> np.ndarray:
        if role in self.taken:
            return self.table.counts(self.taken[role][0])
        return np.full(len(self.table.rows), _cells.number(self.named[role], "."))

    def flags(self, role: str, words: dict[str, bool]) -> Any:
        """Of a role that was looked for, or None. `words` are further ways to say true or false."""
        if role not in self.taken:
            return None
        return self.table.parse(self.taken[role][0], lambda x: _cells.flag(x, words))

    def names(self, column: int) -> np.ndarray:
        """Names that differ only in case or spacing are one."""
        first: dict[str, str] = {}
        for cell in self.table.cells(column):
            first.setdefault(
                _cells.label(cell), cell if isinstance(cell, str) else _cells.plain(cell)
            )
        return np.array([first[_cells.label(cell)] for cell in self.table.cells(column)], object)
