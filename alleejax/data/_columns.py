"""Finding a table's columns by the role that they play."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import _cells
from ._headings import key
from ._table import Table


class Columns:
    """`usual` has the groups of headings for each role, and `named` what the user said."""

    def __init__(self, table: Table, usual: Mapping[str, list[str]], named: Mapping[str, Any]):
        self.table, self.usual, self.named = table, usual, named
        self.taken: dict[str, int] = {}

    def candidates(self, role: str) -> list[int]:
        """The columns of the first group of headings that has any."""
        table = self.table
        if role in self.named:
            return [table.column(self.named[role])]
        reserved = {
            *self.taken.values(),
            *(i for x in self.named.values() for i in table.matching(x)),
        }
        free = [i for i in range(len(table.header)) if i not in reserved]
        groups = ([i for i in free if key(table.header[i]) in x.split()] for x in self.usual[role])
        found = next(filter(None, groups), [])
        if role == "series" and len(found) > 1:  # a constant column tells no series apart
            return [i for i in found if len(set(table.cells(i))) > 1] or found[:1]
        if role == "time" and found and key(table.header[found[0]]) == "time":  # perhaps of the day
            return found + [i for i in free if key(table.header[i]) == "date"]
        return found

    def find(self, role: str, needed: bool = True) -> Any:
        """The index of a role's column, or None."""
        header, found = self.table.header, self.candidates(role)
        if len(found) > 1:
            listed = " and ".join(repr(header[i]) for i in found)
            raise ValueError(f"{listed} could each be the column for {role}. Name one as {role}.")
        if found:
            self.taken[role], self.table.used[role] = found[0], str(header[found[0]])
        elif needed:
            listed = ", ".join(repr(x) for x in header[:20] if x != "")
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

    def flags(self, role: str, words: dict[str, bool], needed: bool = True) -> Any:
        """`words` are further ways to say true or false."""
        column = self.find(role, needed)
        return None if column is None else self.table.parse(column, lambda x: _cells.flag(x, words))

    def names(self, role: str) -> Any:
        """Names that differ only in case or spacing are one."""
        if (column := self.find(role, needed=False)) is None:
            return None
        first: dict[str, str] = {}
        for number, cells in self.table.rows:
            if (cell := cells[column]) == "":
                raise ValueError(f"row {number}: the name of the {role} is empty.")
            first.setdefault(
                _cells.label(cell), cell if isinstance(cell, str) else _cells.plain(cell)
            )
        return np.array([first[_cells.label(cell)] for cell in self.table.cells(column)], object)
