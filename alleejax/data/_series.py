"""Which rows of a table of counts are of one population."""

import collections

import numpy as np
from jaxtyping import Shaped

from . import _cells
from ._columns import Columns
from ._headings import is_unit

Names = Shaped[np.ndarray, " rows"]


def joined(parts: list[Names]) -> Names:
    """One name for each combination."""
    names = [
        " / ".join(repr(x) if "/" in x else x for x in row) if len(parts) > 1 else row[0]
        for row in zip(*parts, strict=True)
    ]
    return np.array(names, object)


def series_of(columns: Columns) -> Names | None:
    """The name of each row's series, from the columns that the user named or else the usual ones.

    A further column may cut those series into parts of several counts each. If it is headed like
    'Jar', the parts are series of their own. If not, that is noted.
    """
    table, chosen = columns.table, list(columns.taken.get("series", []))
    series = (
        joined([columns.names(i) for i in chosen])
        if chosen
        else np.full(len(table.rows), "", object)
    )
    unused = [] if "series" in columns.named else columns.unused()
    for column in unused:
        labels = [_cells.label(cell) for cell in table.cells(column)]
        known = [
            pair for pair in zip(series, labels, strict=True) if not _cells.is_missing(pair[1])
        ]
        parts = collections.Counter(known)
        heading, cuts = table.header[column], len({name for name, _ in known}) < len(parts)
        if cuts and is_unit(heading) and len(parts) < len(known):
            if len(known) < len(table.rows):
                number = table.rows[[*map(_cells.is_missing, labels)].index(True)][0]
                raise ValueError(
                    f"row {number}: {heading!r} may tell populations apart, but has no value "
                    "here. Fill it in, or name the columns for series."
                )
            chosen.append(column)
            series = joined([columns.names(i) for i in chosen])
            columns.take("series", chosen)
        elif cuts and (is_unit(heading) or min(parts.values()) > 1):
            table.notes.append(
                f"{table.header[column]!r} changes within a series. If it tells populations "
                "apart, name it among the columns for series"
            )
    return series if chosen else None
