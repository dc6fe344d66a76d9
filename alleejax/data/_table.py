"""A table with a header: finding columns by what they mean, and reading them."""

import copy
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._output.text import shortened, unknown
from . import _cells, _times
from ._cells import plain
from ._footnotes import is_footnote, without_mark
from ._header import header_among, is_header_of_times
from ._headings import key
from ._sheet import Row, Sheet

# What databases write for a missing number, where it could pass for a count.
NINES = (999, 9999, 99999)
# A logarithm this low, or a year, is such a mark and no measurement.
LOWEST_VALUE = -99


def _listed(values: Any) -> list[Any]:
    return list(values) if isinstance(values, list | tuple | set) else [values]


def _value(cell: Any) -> float | str:
    """What a cell is compared by, so that 7 is 7.0, and North is north."""
    return next(iter(_cells.readings(cell).values()), _cells.label(cell))


def _or_infinite(read: Callable[[Any], float]) -> Callable[[Any], float]:
    def lenient(cell: Any) -> float:
        try:
            return read(cell)
        except ValueError:
            return math.inf

    return lenient


def _naming_the_option(read: Callable[[Any], float]) -> Callable[[Any], float]:
    """Words among counts, such as "not surveyed", usually mark a missed census."""

    def helpful(cell: Any) -> float:
        try:
            return read(cell)
        except ValueError as error:
            if any(map(str.isdigit, str(cell))):
                raise
            remedy = f"If it marks a missing count, give missing={cell!r:.60}"
            raise ValueError(f"{error}. {remedy}") from None

    return helpful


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
    log_base: float | str | None = None
    scale: float | None = None
    drop_missing: bool = False
    study_end: Any = None
    whole: bool = True
    repeat_visits: bool = False
    sum_counts: bool = False
    missing: Any = None
    added_before: bool = False
    # For a caller that checks each series by itself. A count that is no number then reads inf.
    _keep_faults: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal = {self.decimal!r} must be '.' or ','.")
        if self.time_unit not in (None, *_times.DAYS_IN):
            raise ValueError(unknown("time_unit", self.time_unit, _times.DAYS_IN))
        if not isinstance(self.where or {}, Mapping):
            raise TypeError("where must be a dict, such as {'treatment': 'control'}.")
        if self.log_base is not None and not 1 < self.base < math.inf:
            raise ValueError(f"log_base = {self.log_base!r} must be 'e', or a number above 1.")
        usable = isinstance(self.scale, numbers.Real) and 0 < self.scale < math.inf
        if self.scale is not None and not usable:
            raise ValueError(f"scale = {self.scale!r} must be one number above 0.")
        if not all(isinstance(x, str | numbers.Real) for x in self.missing_marks):
            raise TypeError(
                f"missing must be a number or a text, or a list of them, not {self.missing!r:.80}."
            )

    @property
    def unit(self) -> str:
        """The unit in which dates and durations are counted."""
        return self.time_unit or "days"

    @property
    def missing_marks(self) -> list[Any]:
        return [] if self.missing is None else _listed(self.missing)

    @property
    def base(self) -> float:
        return math.e if self.log_base == "e" else _cells.readings(self.log_base).get(".", math.nan)


class Table:
    """The chosen rows under a sheet's header. `used` and `notes` record how they were read."""

    def __init__(self, sheet: Sheet, merit: Callable[[list[Any]], int], options: Options):
        if not sheet.rows:
            raise ValueError("there is nothing in it.")
        rows = [(number, [*map(without_mark, cells)]) for number, cells in sheet.rows]
        head = [cells for _, cells in rows[: sheet.head]]
        first = header_among(head, merit)
        self.may_be_wide = sheet.head == 1 or is_header_of_times(head, first)
        self.options, self.delimiter, self.notes = options, sheet.delimiter, list(sheet.notes)
        self.header: list[Any] = rows[first][1]
        self.used: dict[str, str] = {}
        self.first_day: float | None = None
        if first:
            self.notes.append(f"the header is row {sheet.rows[first][0]}")
        pairs = zip(sheet.rows[first:], rows[first:], strict=True)
        if marked := [repr(x) for a, b in pairs if a != b for x in a[1] if x not in b[1]]:
            self.notes.append(f"read without the mark of a footnote: {shortened(marked, 5)}")
        self.rows = self._body(rows[first + 1 :])
        for heading, wanted in (options.where or {}).items():
            self._keep(self.column(heading), wanted)
        if not self.rows:
            raise ValueError("there are no rows under the header.")

    def _body(self, rows: list[Row]) -> list[Row]:
        # R leaves out the heading of its row names.
        forms = [(len(cells), cells[0]) for _, cells in rows]
        if rows and forms == [(len(self.header) + 1, str(i + 1)) for i in range(len(rows))]:
            self.header = ["", *self.header]
        body, skipped, width = [], [], len(self.header)
        for number, cells in rows:
            remark = str(cells[0]).startswith("#") and (len(cells) != width or not any(cells[1:]))
            if remark or is_footnote(cells) or cells == self.header:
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
            more = f" … ({len(numbers)} rows)" if len(numbers) > 10 else ""
            self.notes.append(f"left out row {', '.join(map(str, numbers[:10]))}{more}: {reason}")

    def drop(self, empty: Callable[[list[Any]], bool], reason: str) -> None:
        self.note_rows([number for number, cells in self.rows if empty(cells)], reason)
        self.rows = [(number, cells) for number, cells in self.rows if not empty(cells)]

    def _keep(self, column: int, wanted: Any) -> None:
        forms, values = {cell: _value(cell) for cell in self.cells(column)}, _listed(wanted)
        for value in values:
            if _value(value) not in forms.values():
                raise ValueError(
                    unknown(f"row with {self.header[column]} =", value, map(str, forms))
                )
        chosen, before = set(map(_value, values)), len(self.rows)
        self.rows = [row for row in self.rows if forms[row[1][column]] in chosen]
        note = f"{len(self.rows)} of {before} rows have {self.header[column]} = "
        others = [repr(cell) for cell, x in forms.items() if x not in chosen]
        note += " or ".join(map(repr, values))
        self.notes.append(note + f", not {' or '.join(others)}" * (0 < len(others) < 5))

    def blank(self, column: int, marks: list[Any]) -> None:
        """Empty the column's cells that hold one of these marks of a missing value."""
        values = set(map(_value, marks))
        marked = {cell for cell in set(self.cells(column)) if values and _value(cell) in values}
        for _, cells in self.rows:
            if cells[column] in marked:
                cells[column] = ""

    def turned(self) -> "Table":
        """With rows for columns, and notes of its own. The first column becomes the header."""
        table = copy.copy(self)
        lines = [list(x) for x in zip(self.header, *(cells for _, cells in self.rows), strict=True)]
        table.header, table.rows = lines[0], list(enumerate(lines[1:], 2))
        table.used, table.notes = {}, []
        return table

    def matching(self, heading: Any) -> list[int]:
        """The columns with this heading, exactly if there are any, or else loosely."""
        for form in (str, plain, key):
            if matches := [i for i, x in enumerate(self.header) if form(x) == form(heading) != ""]:
                return matches
        return []

    def column(self, heading: Any) -> int:
        matches = self.matching(heading)
        if not matches:
            raise ValueError(unknown("column", heading, map(str, self.header)))
        if len(matches) > 1:
            raise ValueError(f"{len(matches)} columns are headed {heading!r}. Rename all but one.")
        return matches[0]

    def cells(self, column: int) -> list[Any]:
        return [cells[column] for _, cells in self.rows]

    def parse(self, column: int, read: Callable[[Any], Any]) -> np.ndarray:
        return self.parse_cells(self.cells(column), self.header[column], read)

    def parse_cells(self, cells: list[Any], heading: Any, read: Callable[[Any], Any]) -> np.ndarray:
        """A cell of each row through `read`, whose complaint gets the row and the heading."""
        known: dict[Any, Any] = {}
        for (number, _), cell in zip(self.rows, cells, strict=True):
            if cell not in known:
                try:
                    known[cell] = read(cell)
                except ValueError as error:
                    shown = "an empty cell" if cell == "" else f"{cell!r:.60}"
                    raise ValueError(f"row {number}: {shown} under {heading!r} {error}.") from None
        return np.array([known[cell] for cell in cells], float)

    @functools.cached_property
    def _proven(self) -> str | None:
        """The decimal mark that the table's columns of numbers prove, if any."""
        columns = (set(cells) for cells in zip(*(x for _, x in self.rows[:5000]), strict=False))
        numeric = [c for c in columns if all(_cells.readings(x) or _cells.is_missing(x) for x in c)]
        return _cells.decimal_mark(set().union(*numeric))

    def number_reader(self, cells: list[Any], whole: bool) -> Callable[[Any], float]:
        """A function that reads these cells as numbers.

        Unless the cells prove a decimal mark, 1,200 is taken for 1200 only in a file that is
        delimited by commas or spaces.
        """
        mark = self.options.decimal or _cells.decimal_mark(set(cells))
        mark = mark or ("." if self.delimiter in (",", " ") else self._proven)
        usual = "" if whole else {";": ",", "\t": "."}.get(self.delimiter, "")
        return lambda x: _cells.number(x, mark or (usual if usual and usual in str(x) else None))

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def frequencies(self, column: int) -> np.ndarray:
        def read(cell: Any) -> float:
            if not (value := number(cell)) >= 0 or not value.is_integer():
                raise ValueError("is no frequency, which is a whole number of at least 0")
            return value

        number = self.number_reader(self.cells(column), whole=True)
        return self.parse(column, read)

    def _check_for_marks(self, column: int, values: np.ndarray) -> None:
        """Refuse or note numbers that may mark a missing count, and would pass later checks."""
        is_too_low = np.isfinite(values) & (values <= LOWEST_VALUE)
        if self.options.log_base is not None and is_too_low.any():
            i = int(np.argmax(is_too_low))
            raise ValueError(
                f"row {self.rows[i][0]}: {values[i]:g} under {self.header[column]!r} is no "
                f"logarithm of a count. If it marks a missing one, give missing={values[i]:g}."
            )
        for mark in (x for x in NINES if x in values):
            # An order of magnitude above all the rest.
            if 0 < 10 * np.max(values, where=values < mark, initial=0) < mark == np.nanmax(values):
                self.note(
                    f"{mark} was read as a count. If it marks a missing one, give missing={mark}"
                )

    def counts(self, column: int) -> np.ndarray:
        """Sizes of populations. A logarithm or a density is rounded, if they must be whole."""
        options = self.options
        derived = options.log_base is not None or options.scale is not None
        self.blank(column, options.missing_marks)
        read = self.number_reader(self.cells(column), options.whole and not derived)
        read = _or_infinite(read) if options._keep_faults else _naming_the_option(read)
        values = self.parse(column, read)
        self._check_for_marks(column, values)
        if options.log_base is not None:
            with np.errstate(over="ignore"):
                values = options.base**values
            self.note(f"sizes are logarithms to the base {options.log_base}, which were undone")
        if options.scale is not None:
            values = values * options.scale
            self.note(f"sizes were multiplied by {options.scale:g}")
        if not (options.round_counts or (derived and options.whole)):
            return values
        rounded = np.where(values > 0, np.floor(values + 0.5), values)
        is_changed = ~np.isclose(rounded, values, rtol=1e-12, atol=0, equal_nan=True)
        if changed := np.count_nonzero(is_changed):
            self.notes.append(f"rounded {changed} under {self.header[column]!r}")
        return rounded
