"""Columns of results as a table, CSV or JSON."""

import csv
import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TextIO

import numpy as np

from .._output.numbers import short
from .._output.text import inert, printable, table
from ..models._base import Model
from ..models._located import Located
from ..models._status import Status, explain
from ..models._wrappers import variables_of

COMPILING = "the first run for a model compiles, which takes some seconds"
# The rows that a table shows in full, and the rows that are converted to text at once.
_MOST_SHOWN, _BLOCK = 1000, 2**14


class Shown(NamedTuple):
    """A column whose values pass through a function on their way out."""

    values: Any
    convert: Callable[[Any], Any]


def names(codes: Any, kind: Any) -> Shown:
    """A column of codes, shown as their names in the enumeration `kind`."""
    return Shown(codes, {x.value: x.name for x in kind}.get)


def strict(value: Any) -> Any:
    """For JSON, in which NaN becomes null and an infinity becomes text."""
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, Mapping):
        return {k: strict(x) for k, x in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [strict(x) for x in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def print_json(value: Any) -> None:
    print(json.dumps(strict(value), indent=2, allow_nan=False))


def _arrays(columns: Mapping[str, Any]) -> tuple[np.ndarray, ...]:
    return np.broadcast_arrays(*(x.values if isinstance(x, Shown) else x for x in columns.values()))


def _blocks(columns: Mapping[str, Any], chosen: Any = None) -> Iterator[list[list[Any]]]:
    """The columns, broadcast and flattened, as lists of a few thousand Python values."""
    arrays = _arrays(columns)
    for part in chosen or (slice(i, i + _BLOCK) for i in range(0, arrays[0].size, _BLOCK)):
        lists = [x.flat[part].tolist() for x in arrays]
        pairs = zip(columns.values(), lists, strict=True)
        yield [list(map(x.convert, cells)) if isinstance(x, Shown) else cells for x, cells in pairs]


def _cell(x: Any) -> Any:
    if isinstance(x, float):
        return "" if x != x else int(x) if x.is_integer() and abs(x) < 1e15 else x
    return inert(x) if isinstance(x, str) else int(x) if isinstance(x, bool) else x


def _cell_on_a_terminal(x: Any) -> Any:
    return _cell(printable(x) if isinstance(x, str) else x)


def write_csv(columns: Mapping[str, Any], file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(inert(printable(name)) for name in columns)
    as_cell = _cell_on_a_terminal if file.isatty() else _cell
    for block in _blocks(columns):
        writer.writerows(zip(*(map(as_cell, cells) for cells in block), strict=True))


def _print_records(columns: Mapping[str, Any]) -> None:
    """A JSON list, written block by block, since it may hold millions of rows."""
    encode, opening = json.JSONEncoder(allow_nan=False).encode, "["
    for block in _blocks(columns):
        rows = zip(*(map(strict, cells) for cells in block), strict=True)
        records = (encode(dict(zip(columns, row, strict=True))) for row in rows)
        print(opening, ",\n  ".join(records), end="")
        opening = ",\n "
    print(" ]")


def _print_table(columns: Mapping[str, Any]) -> None:
    size = _arrays(columns)[0].size
    parts = [slice(size)] if size <= _MOST_SHOWN else [slice(20), slice(size - 20, size)]
    rows = [[printable(name) for name in columns]]
    for block in _blocks(columns, parts):
        rows += ([*map(short, row)] for row in zip(*block, strict=True))
    lines = table(rows, names=0)
    if size > _MOST_SHOWN:
        lines.insert(21, f"… {size - 40:,} more rows, which --format csv prints")
    print("\n".join(lines))


def print_columns(columns: Mapping[str, Any], format: str) -> None:
    """One row for each point of the grid that the columns broadcast to."""
    if format == "csv":
        write_csv(columns, sys.stdout)
    elif format == "json":
        _print_records(columns)
    else:
        _print_table(columns)


def note(text: str) -> None:
    """A remark that is no part of the results."""
    print(printable(text), file=sys.stderr)


def note_failures(counts: Any, limit: int | None = None, model: Model | None = None) -> None:
    """Say why points have no result. `counts` has the number of points with each status."""
    own = Located._reasons if model is not None and variables_of(model) else {}
    for code in np.flatnonzero(counts[1:]) + 1:
        status = Status(int(code))
        note(
            f"{counts[code]:,} of {sum(counts):,} points have no result ({status.name}): "
            f"{own.get(status) or explain(status, limit)}."
        )
