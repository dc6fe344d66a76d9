"""From an xlsx file to rows of cells."""

import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

from .._output.text import unknown
from .._output.warning import ignoring
from ._footnotes import RAISED_DIGITS
from ._sheet import HEAD, MOST_BYTES, MOST_CELLS, Judge, Row, Sheet, filled, too_large

# Strict Open XML differs from the usual kind in the names of its namespaces.
_STRICT = b"http://purl.oclc.org/ooxml/"
_USUAL_NAMESPACES = {
    b"spreadsheetml/main": b"spreadsheetml/2006/main",
    b"officeDocument/relationships": b"officeDocument/2006/relationships",
}
# The end of a raised run's format, up to its text; and that text, if it is of digits.
_RAISED_RUN = re.compile(
    rb"""(vertAlign val=["']superscript["'] ?/>(?:<[^>]*/>)*</[\w:]*rPr><[\w:]*t[^>]*>)([\d, ]+)"""
)


def from_workbook(content: bytes, judge: Judge, sheet: Any) -> Sheet:
    try:
        content = _usual_form(content)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise _unreadable(error) from None
    heads = _sheets(content, None, HEAD)
    if not heads:
        raise _unreadable("it has no sheet of cells")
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
    rows = _with_unsaved_formulas(rows, _sheets(content, name, None, formulas=True)[name])
    return Sheet(rows, "", [f"sheet {name!r}"] * (len(heads) > 1))


def _unreadable(reason: object) -> ValueError:
    return ValueError(f"this is no readable xlsx file ({reason}). Save it again.")


def _with_raised_digits(part: bytes) -> bytes:
    """openpyxl drops the format of a run of text, so that 120 with a raised 1 would be 1201."""

    def raised(run: re.Match[bytes]) -> bytes:
        digits = str.maketrans("0123456789", RAISED_DIGITS)
        return run[1] + run[2].decode().translate(digits).encode()

    return _RAISED_RUN.sub(raised, part)


def _usual_form(content: bytes) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(item.file_size for item in archive.infolist()) > 2 * MOST_BYTES:
        raise too_large()
    with zipfile.ZipFile(converted := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            part = archive.read(name)
            for strict, usual in _USUAL_NAMESPACES.items():
                part = part.replace(_STRICT + strict, b"http://schemas.openxmlformats.org/" + usual)
            copy.writestr(name, _with_raised_digits(part))
    return converted.getvalue()


class _SavedBlank:
    """Marks a formula whose saved result is an empty text: a missing value, not an unsaved one."""


def _formula_cells(formulas: list[Row]) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of each cell that a formula fills. An array formula fills many."""
    from openpyxl.utils import range_boundaries

    count = 0
    for number, cells in formulas:
        for i, cell in enumerate(cells):
            if isinstance(cell, str) and cell.startswith("="):
                yield number, i, cell
            elif hasattr(cell, "ref"):
                left, top, right, bottom = range_boundaries(cell.ref)
                if (count := count + right * (bottom - top + 1)) > MOST_CELLS:
                    raise too_large()
                for row, column in itertools.product(
                    range(top, bottom + 1), range(left - 1, right)
                ):
                    yield row, column, getattr(cell, "text", None) or "=TABLE()"


def _with_unsaved_formulas(rows: list[Row], formulas: list[Row]) -> list[Row]:
    """A formula without a saved value would pass for a missing number. Its text is refused."""
    values = dict(rows)
    for number, column, text in _formula_cells(formulas):
        cells = values.setdefault(number, [])
        cells += [""] * (column + 1 - len(cells))
        if cells[column] == "":
            cells[column] = text
    blanked = ((n, ["" if x is _SavedBlank else x for x in values[n]]) for n in sorted(values))
    return list(filled(blanked))


def _sheets(
    content: bytes, only: str | None, most: int | None, formulas: bool = False
) -> dict[str, list[Row]]:
    import openpyxl

    def value(cell: Any) -> Any:
        is_saved_blank = only and cell.value is None and cell.data_type in ("str", "s")
        return _SavedBlank if is_saved_blank else cell.value

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs state them wrongly
        count = 0
        for number, cells in enumerate(sheet.iter_rows(), 1):
            if (count := count + len(cells) + 1) > MOST_CELLS:
                raise OverflowError
            yield number, [value(cell) for cell in cells]

    try:
        with ignoring():  # about styles that it does not keep
            book = openpyxl.load_workbook(io.BytesIO(content), True, data_only=not formulas)
            chosen = [sheet for sheet in book.worksheets if only in (None, sheet.title)]
            return {x.title: list(itertools.islice(filled(rows(x)), most)) for x in chosen}
    except OverflowError:
        raise too_large() from None
    except Exception as error:  # a damaged workbook can fail in any of several parsers
        raise _unreadable(error) from None
