"""A table with a header: finding columns by what they mean, and reading them."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._numerics.names import unknown
from . import _cells
from ._cells import plain
from ._files import HEAD, Row, Sheet


@dataclasses.dataclass(frozen=True)
class Options:
    """What the user may say about a table, beside the names of its columns."""

    where: Mapping[str, Any] | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    time_unit: str | None = None
    round_counts: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal = {self.decimal!r} must be '.' or ','.")
        if self.time_unit not in (None, *_cells.DAYS_IN):
            raise ValueError(unknown("time_unit", self.time_unit, _cells.DAYS_IN))
        if not isinstance(self.where or {}, Mapping):
            raise TypeError("where must be a dict, such as {'treatment': 'control'}.")


def key(heading: Any) -> str:
    """A heading without its case, punctuation and unit: 'Last seen (days)' is 'lastseen'."""
    return re.sub(r"[\W_]", "", re.sub(r"(?<=.)[(\[].*[)\]]", "", plain(heading)))


class Table:
    """The chosen rows under a sheet's header. `used` and `notes` record how they were read."""

    def __init__(self, sheet: Sheet, merit: Callable[[list[Any]], int], options: Options):
        if not sheet.rows:
            raise ValueError("there is nothing in it.")
        head = [(merit(cells), sum(x != "" for x in cells)) for _, cells in sheet.rows[:HEAD]]
        first = max(range(len(head)), key=lambda i: (head[i][0], head[i][1] > 1))
        self.options, self.delimiter, self.notes = options, sheet.delimiter, list(sheet.notes)
        self.header: list[Any] = sheet.rows[first][1]
        self.used: dict[str, str] = {}
        if first:
            self.notes.append(f"the header is row {sheet.rows[first][0]}")
        self.rows = self._body(sheet.rows[first + 1 :])
        for heading, wanted in (options.where or {}).items():
            self._keep(self.column(heading), wanted)
        if not self.rows:
            raise ValueError("there are no rows under the header.")

    def _body(self, rows: list[Row]) -> list[Row]:
        # R leaves out the heading of its row names.
        if rows and all(
            len(x) == len(self.header) + 1 and x[0] == str(n) for n, (_, x) in enumerate(rows, 1)
        ):
            self.header = ["", *self.header]
        body, skipped, width = [], [], len(self.header)
        for number, cells in rows:
            remark = str(cells[0]).startswith("#") and (len(cells) != width or not any(cells[1:]))
            if remark or cells == self.header:
                skipped.append(number)
            elif any(x != "" for x in cells[width:]):
                raise ValueError(
                    f"row {number}: there are more cells than the header's {width}. "
                    "Put quotation marks around a value that holds the delimiter."
                )
            else:
                body.append((number, cells + [""] * (width - len(cells))))
        self.note_rows(skipped, "a comment, or the header again")
        return body

    def note_rows(self, numbers: list[int], reason: str) -> None:
        if numbers:
            listed = ", ".join(map(str, numbers[:10])) + f" … ({len(numbers)} rows)" * (
                len(numbers) > 10
            )
            self.notes.append(f"left out row {listed}: {reason}")

    def _keep(self, column: int, wanted: Any) -> None:
        def form(cell: Any) -> Any:
            return next(iter(_cells.readings(cell).values()), _cells.label(cell))

        forms = {cell: form(cell) for cell in self.cells(column)}
        values = list(wanted) if isinstance(wanted, list | tuple | set) else [wanted]
        for value in values:
            if form(value) not in forms.values():
                raise ValueError(
                    unknown(f"row with {self.header[column]} =", value, map(str, forms))
                )
        chosen, before = set(map(form, values)), len(self.rows)
        self.rows = [row for row in self.rows if forms[row[1][column]] in chosen]
        note = f"{len(self.rows)} of {before} rows have {self.header[column]} = "
        others = [repr(cell) for cell, x in forms.items() if x not in chosen]
        note += " or ".join(map(repr, values))
        self.notes.append(note + f", not {' or '.join(others)}" * (0 < len(others) < 5))

    def matching(self, heading: Any) -> list[int]:
        """The columns with this heading, exactly if there are any, or else loosely."""
        for form in (str, plain, key):
            if found := [i for i, x in enumerate(self.header) if form(x) == form(heading) != ""]:
                return found
        return []

    def column(self, heading: Any) -> int:
        found = self.matching(heading)
        if not found:
            raise ValueError(unknown("column", heading, map(str, self.header)))
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are headed {heading!r}. Rename all but one.")
        return found[0]

    def cells(self, column: int) -> list[Any]:
        return [cells[column] for _, cells in self.rows]

    def parse(self, column: int, read: Callable[[Any], Any]) -> np.ndarray:
        """Each cell through `read`, whose complaint gets the row and the column."""
        known: dict[Any, Any] = {}
        for number, cells in self.rows:
            if (cell := cells[column]) not in known:
                try:
                    known[cell] = read(cell)
                except ValueError as error:
                    shown = "an empty cell" if cell == "" else f"{cell!r:.60}"
                    raise ValueError(
                        f"row {number}: {shown} under {self.header[column]!r} {error}."
                    ) from None
        return np.array([known[cell] for cell in self.cells(column)], float)

    def _mark(self, whole: bool) -> str | None:
        """The decimal mark. For a count, the delimiter is no proof that 1.000 is not a thousand."""
        if self.options.decimal is None and not hasattr(self, "_proven"):
            self._proven = _cells.decimal_mark({x for _, cells in self.rows[:5000] for x in cells})
        usual = {",": ".", " ": ".", ";": None if whole else ",", "\t": None if whole else "."}
        return self.options.decimal or self._proven or usual.get(self.delimiter)

    def counts(self, column: int) -> np.ndarray:
        mark = self._mark(whole=True)
        values = self.parse(column, lambda cell: _cells.number(cell, mark))
        if not self.options.round_counts:
            return values
        rounded = np.where(values > 0, np.floor(values + 0.5), values)
        if changed := np.count_nonzero(np.abs(rounded - values) > 0):
            self.notes.append(f"rounded {changed} under {self.header[column]!r}")
        return rounded

    def clock(self, cells: list[Any]) -> tuple[Callable[[Any], float], bool]:
        """A reader for these times, and whether they are dates."""
        distinct, unit = set(cells), self.options.time_unit
        if not any(map(_cells.is_date, distinct)):
            if unit is not None:
                self.notes.append("the times are numbers, so time_unit does not change them")
            mark = self._mark(whole=False)
            return lambda cell: _cells.number(cell, mark), False
        given, unit = self.options.day_first, unit or "days"
        day_first = _cells.day_comes_first(distinct) if given is None else given
        self.notes.append(f"dates are counted in {unit}")
        short_years: list[float] = []

        def read(cell: Any) -> float:
            days = _cells.days(cell, day_first)
            if _cells.has_short_year(cell):
                short_years[:] = min([days, *short_years]), max([days, *short_years])
                if short_years[1] - short_years[0] > 50 * 365:
                    raise ValueError("leaves its century open. Write years with four digits")
            return days / _cells.DAYS_IN[unit]

        return read, True
