"""Finding a table's columns by the role that they play."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._output.text import shortened
from . import _cells, _times
from ._headings import key
from ._table import Table

# The roles that several columns may share. A time may be a year, a month and a day.
_PLURAL = ("series", "count", "added", "removed", "covariates", "variables")
_PARTED = (*_PLURAL, "time")
# Whether a column's values suit a role.
Fits = Callable[[int], bool]


class Columns:
    """`usual` has the groups of headings for each role, and `named` what the user said."""

    def __init__(self, table: Table, usual: Mapping[str, list[str]], named: Mapping[str, Any]):
        self.table, self.usual, self.named = table, usual, named
        self.taken: dict[str, list[int]] = {}

    def _headings(self, role: str) -> list[Any]:
        """What the user named for a role: a heading, a list, or headings parted by commas."""
        given = self.named[role]
        if role in _PARTED and isinstance(given, str) and not self.table.matching(given):
            return [x.strip() for x in given.split(",")]
        if not isinstance(given, list | tuple):
            return [given]
        if not given or (len(given) > 1 and role not in _PARTED):
            raise ValueError(f"{role} must name one column, not {given!r:.80}.")
        return list(given)

    def unused(self) -> list[int]:
        """The columns that have no role yet."""
        named = (x for role in self.named for x in self._headings(role))
        reserved = {i for x in named for i in self.table.matching(x)}.union(*self.taken.values())
        return [i for i in range(len(self.table.header)) if i not in reserved]

    def named_for(self, role: str) -> list[int]:
        """The columns that the user named."""
        headings = self._headings(role) if role in self.named else []
        return list(dict.fromkeys(map(self.table.column, headings)))

    def ranked(self, role: str, fits: Fits = lambda _: True) -> list[list[int]]:
        """The unused columns that have a usual heading and `fit`, in groups from the best down."""
        keys = {i: key(self.table.header[i]) for i in self.unused()}
        groups = ([i for i in keys if keys[i] in x.split() and fits(i)] for x in self.usual[role])
        return list(filter(None, groups))

    def candidates(self, role: str, fits: Fits = lambda _: True) -> list[int]:
        """The columns that the user named, or else the best by their headings."""
        best = self.named_for(role) or next(iter(self.ranked(role, fits)), [])
        if role == "time" and role not in self.named and self.keys(best) == ["time"]:
            # Beside 'Date', 'Time' may be the time of day.
            return best + [i for i in self.unused() if self.keys([i]) == ["date"]]
        return best

    def keys(self, columns: Iterable[int]) -> list[str]:
        return [key(self.table.header[i]) for i in columns]

    def varies(self, column: int) -> bool:
        cells = set(self.table.cells(column))
        return len({_cells.label(x) for x in cells if not _cells.is_missing(x)}) > 1

    def take(self, role: str, chosen: list[int]) -> None:
        self.taken[role] = chosen
        self.table.used[role] = ", ".join(str(self.table.header[i]) for i in chosen)

    def question(self, role: str, rivals: Iterable[int], more: str = "") -> ValueError:
        listed = " and ".join(repr(self.table.header[i]) for i in rivals)
        several = ", or several" * (role in _PLURAL)
        return ValueError(
            f"{listed} could each be the column for {role}. Name one as {role}{several}.{more}"
        )

    def lack(self, role: str, more: str = "") -> ValueError:
        listed = shortened([repr(x) for x in self.table.header if x != ""], 20)
        several = ", or several" * (role in _PLURAL)
        other = ", or give its value" if role in ("n0", "goal") else several
        return ValueError(
            f"no column for {role} is among {listed}. Name it as {role}{other}.{more}"
        )

    def find(self, role: str, needed: bool = True) -> Any:
        """The index of a role's one column, or None."""
        possible = self.candidates(role)
        if len(possible) > 1 and role in self.named:
            raise ValueError(f"{role} must name one column, not {self.named[role]!r:.80}.")
        if len(possible) > 1:
            raise self.question(role, possible)
        if possible:
            self.take(role, possible)
        elif needed:
            raise self.lack(role)
        return next(iter(possible), None)

    def note_rivals(
        self, role: str, others: Iterable[int] = (), fits: Fits = lambda _: True
    ) -> None:
        """Say which columns were passed over that might have had a role which was guessed."""
        if role in self.taken and role not in self.named:
            usual = [i for group in self.ranked(role, fits) for i in group]
            for i in dict.fromkeys([*usual, *others]):
                if i in self.unused() and self.varies(i):
                    heading = self.table.header[i]
                    self.table.note(
                        f"{heading!r} was not read. If it is the {role}, name it as {role}"
                    )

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
        """A role's column as 1 or 0, or None if it has none. `words` are as for `_cells.flag`."""
        if role not in self.taken:
            return None
        return self.table.parse(self.taken[role][0], lambda x: _cells.flag(x, words))

    def names(self, column: int) -> np.ndarray:
        """A column of names. Those that differ only in case or spacing get the first spelling."""
        first: dict[str, str] = {}
        for cell in self.table.cells(column):
            first.setdefault(
                _cells.label(cell), cell if isinstance(cell, str) else _cells.plain(cell)
            )
        return np.array([first[_cells.label(cell)] for cell in self.table.cells(column)], object)
