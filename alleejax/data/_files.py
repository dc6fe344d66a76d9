"""From a file, as people save one, to rows of cells."""

import codecs
import csv
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from .._numerics.text import unknown

MOST_BYTES = 50 * 10**6
# A title, and whatever else stands above the header, may take this many rows.
HEAD = 50
_MOST_CELLS = 10**7
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# The number that the user sees beside a row, and its cells.
Row = tuple[int, list[Any]]
# How well the best of some rows would serve as the header.
Judge = Callable[[list[Row]], int]


class Sheet(NamedTuple):
    """The rows that are not empty. `delimiter` is empty for cells that did not come as text.

    The header is among the first `head` rows.
    """

    rows: list[Row]
    delimiter: str
    notes: list[str]
    head: int = HEAD


def filled(rows: Iterator[Row]) -> Iterator[Row]:
    for number, cells in rows:
        cells = ["" if x is None else _trimmed(x) if isinstance(x, str) else x for x in cells]
        if any(x != "" for x in cells):
            yield number, cells


def _trimmed(text: str) -> str:
    return text.strip().strip("\ufeff\u200b\x1a").strip()


def load(path: str | os.PathLike, judge: Judge, sheet: Any, encoding: str | None) -> Sheet:
    """The file's table. Its content tells its kind, whatever its name."""
    with open(os.fspath(path), "rb") as file:
        too_large = os.fstat(file.fileno()).st_size > MOST_BYTES
        content = b"" if too_large else file.read(MOST_BYTES + 1)
    if too_large or len(content) > MOST_BYTES:
        raise _too_large()
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, judge, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or a locked Excel file. Save it as xlsx or CSV.")
    if sheet is not None:
        raise ValueError("sheet was given, but this is no xlsx file.")
    return _from_text(*_decoded(content, encoding), judge)


def _too_large() -> ValueError:
    return ValueError(
        f"this is over the limit of {MOST_BYTES // 10**6} MB for a file, or of {_MOST_CELLS:,} "
        "cells for a sheet. Load it with pandas, and use from_frame."
    )


def _decoded(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) // 4:
        zeros_first = content[:200:2].count(0) > content[1:200:2].count(0)
        encoding = "utf-16-be" if zeros_first else "utf-16-le"
    try:
        text, notes = content.decode(encoding or "utf-8"), []
    except LookupError:
        raise ValueError(f"encoding = {encoding!r} is not one that Python knows.") from None
    except UnicodeError:
        if encoding is not None:
            raise ValueError(f"this is not text in {encoding}. Give its encoding.") from None
        text = content.decode("cp1252", errors="backslashreplace")
        notes = ["read as Windows-1252, unless you give an encoding"]
    if "\0" in text:
        raise ValueError("this is neither text nor xlsx. Save it as CSV, TSV or xlsx.")
    return text.lstrip("\ufeff"), notes


def _split(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # A quote that is never closed would swallow the rows after it.
            spans_lines = reader.line_num > number
            if spans_lines and any(_holds_rows(x, delimiter, len(cells)) for x in cells):
                raise csv.Error("a quotation mark is not closed")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {number}: {error}. Check the quotation marks there.") from None


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    rows = [line for line in cell.splitlines()[1:] if line.count(delimiter) >= max(width - 1, 1)]
    return any(re.search(rf"(^|{re.escape(delimiter)})\s*\d", line) for line in rows)


class _Guess(NamedTuple):
    """What a delimiter makes of a file's first rows.

    `header` is the number of the best row. `body` has those of the rows of its width under it, if
    they make a table. Spaces, which any text has, make none.
    """

    merit: tuple[int, int]
    header: int
    body: list[int]


def _guess(text: str, delimiter: str, judge: Judge) -> _Guess:
    try:
        head = list(itertools.islice(filled(_split(text, delimiter)), HEAD))
    except ValueError:
        head = [(0, line.split(delimiter)) for line in text.splitlines()[:HEAD]]
    number, header = max(head, key=lambda row: judge([row]), default=(0, []))
    merit = judge([(number, header)]), delimiter != " " and sum(len(cells) > 1 for _, cells in head)
    below = [row for row in head if row[0] > number]
    body = [n for n, cells in below if len(cells) == len(header) > 1]
    return _Guess(merit, number, body if all(merit) and 2 * len(body) > len(below) else [])


def _from_text(text: str, notes: list[str], judge: Judge) -> Sheet:
    guesses = {x: _guess(text[: 2**18], x, judge) for x in "\t;,| "}
    # Words in the data, such as "full population count", can look like a header to a rival.
    data = {number for guess in guesses.values() for number in guess.body}
    delimiter = max(guesses, key=lambda x: (guesses[x].header not in data, guesses[x].merit))
    return Sheet(list(filled(_split(text, delimiter))), delimiter, notes)


def _from_workbook(content: bytes, judge: Judge, sheet: Any) -> Sheet:
    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())
    except zipfile.BadZipFile:
        unpacked = 0
    if unpacked > 2 * MOST_BYTES:
        raise _too_large()
    heads = _sheets(content, None, HEAD)
    if sheet is None:
        merits = {name: judge(rows) for name, rows in heads.items()}
        best = [name for name in heads if merits[name] == max(merits.values())]
        if len(best) > 1 and merits[best[0]]:
            raise ValueError(f"the sheets {best} all hold such a table. Choose one with sheet.")
        sheet = best[0]
    matching = [name for name in heads if name.casefold() == str(sheet).strip().casefold()]
    if not matching:
        raise ValueError(unknown("sheet", sheet, heads))
    [(name, rows)] = _sheets(content, matching[0], None).items()
    # A formula that was saved without its value would pass for a missing number.
    values = dict(rows)
    for number, cells in _sheets(content, name, None, formulas=True)[name]:
        for i, cell in enumerate(cells):
            if str(cell).startswith("=") and values.setdefault(number, [""] * len(cells))[i] == "":
                values[number][i] = "" if '""' in cell else cell
    return Sheet(sorted(values.items()), "", [f"sheet {name!r}"] * (len(heads) > 1))


def _sheets(
    content: bytes, only: str | None, most: int | None, formulas: bool = False
) -> dict[str, list[Row]]:
    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs state them wrongly
        count = 0
        for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
            if (count := count + len(cells) + 1) > _MOST_CELLS:
                raise OverflowError
            yield number, list(cells)

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles that it does not keep
            book = openpyxl.load_workbook(io.BytesIO(content), True, data_only=not formulas)
            chosen = [sheet for sheet in book.worksheets if only in (None, sheet.title)]
            return {x.title: list(itertools.islice(filled(rows(x)), most)) for x in chosen}
    except OverflowError:
        raise _too_large() from None
    except Exception as error:  # a damaged workbook can fail in any of several parsers
        raise ValueError(f"this is no readable xlsx file ({error}). Save it again.") from None
