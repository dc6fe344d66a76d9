"""From a file, as people save one, to rows of cells."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from .._output.files import local_path
from ._sheet import HEAD, MOST_BYTES, Judge, Row, Sheet, filled, too_large
from ._workbooks import from_workbook

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ZIP = b"PK\x03\x04"
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def load(path: str | os.PathLike, judge: Judge, sheet: Any, encoding: str | None) -> Sheet:
    """The file's table. Its content tells its kind, whatever its name."""
    with open(local_path("the path", path), "rb") as file:
        if os.fstat(file.fileno()).st_size > MOST_BYTES:
            raise too_large()
        content = _unpacked(_bounded(file))
    if content.startswith(_ZIP):
        return from_workbook(content, judge, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or a locked Excel file. Save it as xlsx or CSV.")
    if sheet is not None:
        raise ValueError("sheet was given, but this is no xlsx file.")
    return _from_text(*_decoded(content, encoding), judge)


def _bounded(file: IO[bytes]) -> bytes:
    if len(content := file.read(MOST_BYTES + 1)) > MOST_BYTES:
        raise too_large()
    return content


def _unpacked(content: bytes) -> bytes:
    """What a compressed file, or a zip archive of one file, holds."""
    try:
        for mark, open_compressed in _COMPRESSIONS.items():
            if content.startswith(mark):
                return _bounded(open_compressed(io.BytesIO(content)))
        if content.startswith(_ZIP) and zipfile.is_zipfile(io.BytesIO(content)):
            archive = zipfile.ZipFile(io.BytesIO(content))
            names = [x for x in archive.namelist() if not re.search("/$|^__MACOSX", x)]
            if len(names) == 1:
                return _bounded(archive.open(names[0]))
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise ValueError(f"this compressed file cannot be unpacked ({error}).") from None
    return content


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
