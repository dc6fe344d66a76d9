"""Rows of cells, whatever kind of file they came from."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

MOST_BYTES, MOST_CELLS = 50 * 10**6, 10**7
# A title, and whatever else stands above the header, may take this many rows.
HEAD = 50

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


def too_large() -> ValueError:
    return ValueError(
        f"this is over the limit of {MOST_BYTES // 10**6} MB for a file, or of {MOST_CELLS:,} "
        "cells for a sheet. Load it with pandas, and use from_frame."
    )
