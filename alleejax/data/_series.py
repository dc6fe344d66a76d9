"""Which rows of a table of counts are of one population."""

import collections

import numpy as np
from jaxtyping import Shaped

from . import _cells
from ._columns import Columns
from ._headings import POPULATION, is_unit, key

Names = Shaped[np.ndarray, " rows"]


def joined(parts: list[Names]) -> Names:
    """One name for each combination."""
    names = [
        " / ".join(repr(x) if "/" in x else x for x in row) if len(parts) > 1 else row[0]
        for row in zip(*parts, strict=True)
    ]
    return np.array(names, object)


def _names_from(columns: Columns, chosen: list[int]) -> Names:
    """Each row's name, from these columns. Without any, all rows have one empty name."""
    if not chosen:
        return np.full(len(columns.table.rows), "", object)
    return joined([columns.names(i) for i in chosen])


def places_of(series: Names | None, rows: int) -> list[list[int]]:
    """The places of the rows of each series."""
    places = collections.defaultdict(list)
    for place in range(rows):
        places["" if series is None else series[place]].append(place)
    return list(places.values())


def may_name_series(columns: Columns, column: int) -> bool:
    """'Population' may hold sizes, and 'ID' may number the rows. Then few rows share a value."""
    table, heading = columns.table, key(columns.table.header[column])
    cells, is_population = table.cells(column), heading in POPULATION
    if is_population and "populationuntransformed" in map(key, table.header):
        return False
    if is_population and _cells.are_numbers(cells):
        return 2 * len(set(cells)) <= len(cells)
    return heading != "id" or len(set(cells)) < len(cells)


def rough_series(columns: Columns, left_out: list[int]) -> list[list[int]]:
    """The places of the rows of each series, as far as that shows before the time is known."""
    table = columns.table
    units = (i for i in columns.unused() if i not in left_out and is_unit(table.header[i]))
    chosen = columns.named_for("series") or [i for i in units if may_name_series(columns, i)]
    return places_of(_names_from(columns, chosen), len(table.rows))


def find_series(columns: Columns, are_times_distinct: bool) -> list[int]:
    """Take the best column for the series, if any, and return those that cannot be labels.

    A column whose rows mostly differ is still taken, unless the times are distinct without it.
    """
    unlikely = [i for i in columns.unused() if not may_name_series(columns, i)]
    is_transformed = "populationuntransformed" in columns.keys(columns.taken["count"])
    passed_over = unlikely if are_times_distinct or is_transformed else []
    chosen = columns.candidates("series", lambda i: i not in passed_over)
    if len(chosen) > 1 and "series" not in columns.named:
        chosen = [i for i in chosen if len(set(columns.table.cells(i))) > 1] or chosen[:1]
        if len(chosen) > 1:
            raise columns.question("series", chosen)
    if chosen:
        columns.take("series", chosen)
    return passed_over


def series_of(columns: Columns, passed_over: list[int]) -> Names | None:
    """The name of each row's series, from the columns that the user named or else the usual ones.

    A further column may cut those series into parts of several counts each. If it is headed like
    'Jar', the parts are series of their own. If not, that is noted.
    """
    table, chosen = columns.table, list(columns.taken.get("series", []))
    series = _names_from(columns, chosen)
    unused = (
        [] if "series" in columns.named else [i for i in columns.unused() if i not in passed_over]
    )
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
            series = _names_from(columns, chosen)
            columns.take("series", chosen)
        elif cuts and (is_unit(heading) or min(parts.values()) > 1):
            table.notes.append(
                f"{table.header[column]!r} changes within a series. If it tells populations "
                "apart, name it among the columns for series"
            )
    return series if chosen else None
