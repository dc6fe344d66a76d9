"""Which column of a table of counts is the count, and which others may matter."""

import re

from . import _cells
from ._columns import Columns
from ._headings import (
    AMBIGUOUS,
    ESTIMATES,
    PARTS,
    POPULATION,
    UNNAMED,
    beside_counts,
    is_unit,
    key,
    may_count_effort,
    time_unit,
    ungrouped,
    words,
)
from ._series import may_name_series

# What a column headed 'n' may give the sample size of.
_ESTIMATED = (*ESTIMATES.split(), "total", "population", "index", "density", "mean")
_ANIMALS = {"pairs", "territories", "adults", "birds", "animals"}
_UNITS_OF_COUNTS = {*_ANIMALS, "ind", "individuals"}
_ROUGH = re.compile(r"[<>~≈c. ]*\d+ ?([+?]|[-–] ?\d+)?")
_MEANINGS = {
    "error": "so the counts are taken without their errors, unless it is named as se",
    "effort": "so the counts are not corrected for effort",
    "management": "so animals that were added or taken count as births or deaths, unless it is "
    "named as added or removed",
}


def may_be_counts(columns: Columns, column: int) -> bool:
    """'Population' may hold names, 'Census' may number the censuses, and 'N (SE)' is an error."""
    heading, cells = columns.table.header[column], columns.table.cells(column)
    if beside_counts(heading):
        return False
    if key(heading) in POPULATION:
        return any(map(_cells.readings, cells))
    labels = list(dict.fromkeys(map(_cells.plain, cells)))
    numberings = ([str(first + i) for i in range(len(labels))] for first in (0, 1))
    return key(heading) != "census" or labels not in numberings


def _others(columns: Columns, left_out: list[int]) -> list[int]:
    """The unused columns that are neither names nor times."""
    table = columns.table

    def is_name(column: int) -> bool:
        heading = table.header[column]
        if key(heading) in POPULATION:
            return may_name_series(columns, column)
        return is_unit(heading) or key(heading) in UNNAMED or words(heading)[-1:] == ["id"]

    return [i for i in columns.unused() if i not in left_out and not is_name(i)]


def _has_an_error(columns: Columns, column: int) -> bool:
    """Whether the next column holds an error, as the one after an estimate does."""
    following = columns.table.header[column + 1 : column + 2]
    return any(beside_counts(heading) == "error" for heading in following)


def _nearly_numeric(columns: Columns, column: int) -> bool:
    """Whether most of its cells are numbers, or are written as 120+ or 120-130."""
    cells = [x for x in columns.table.cells(column) if not _cells.is_missing(x)]
    return 2 * sum(bool(_cells.readings(x) or _ROUGH.fullmatch(str(x))) for x in cells) > len(cells)


def _without_a_usual_heading(columns: Columns, others: list[int]) -> list[int]:
    table = columns.table
    numeric = [i for i in others if _cells.are_numbers(table.cells(i))]
    possible = [i for i in others if may_be_counts(columns, i) and _nearly_numeric(columns, i)]
    # 'N (sites)' is the count where there is nothing else, as of occupied sites.
    if qualified := columns.candidates("count", numeric.__contains__):
        if len(rivals := sorted({*qualified, *possible})) > 1:
            raise columns.question("count", rivals)
        return qualified
    # Two equal counts may be chance. More are a constant, such as the latitude.
    if len(possible) == 1 and (columns.varies(possible[0]) or len(table.rows) < 3):
        table.note(f"{table.header[possible[0]]!r} is the only column that can be the count")
        return possible
    parts = [i for i in possible if key(table.header[i]) in PARTS]
    if table.options.sum_counts and parts == possible != []:
        return parts
    example = ",".join(str(table.header[i]) for i in parts) if len(parts) > 1 else "A,B"
    more = f" To add columns up, give count={example!r} and sum_counts=True." * (len(possible) > 1)
    raise columns.lack("count", more)


def _rivals_of_n(columns: Columns, n: int, numeric: list[int]) -> list[int]:
    """The columns of which the column `n` may be the sample size.

    A sample size is mostly headed by a small n, and stands after its estimate.
    """
    header = columns.table.header
    is_likely_a_sample = header[n] == "n" or len({*words(header[n])} - _UNITS_OF_COUNTS) > 1

    def is_rival(i: int) -> bool:
        if key(header[i]) in ESTIMATES.split():
            return True
        is_estimate = key(header[i]) in _ESTIMATED or _has_an_error(columns, i)
        if not is_likely_a_sample:
            return is_estimate and i < n
        return is_estimate or bool({*words(header[i])} & _ANIMALS) or (header[n] != "n" and i < n)

    return [i for i in numeric if i != n and may_be_counts(columns, i) and is_rival(i)]


def _is_of_animals(columns: Columns, column: int) -> bool:
    heading, usual = columns.table.header[column], ungrouped(columns.usual["count"])
    return key(heading) in (*usual, *_ESTIMATED) or bool({*words(heading)} & _ANIMALS)


def _chosen(columns: Columns, others: list[int]) -> list[int]:
    table = columns.table
    best = columns.candidates("count", lambda i: may_be_counts(columns, i))
    if not best:
        return _without_a_usual_heading(columns, others)
    numeric = [i for i in others if _cells.are_numbers(table.cells(i))]
    doubtful = [i for i in best if key(table.header[i]) in AMBIGUOUS]
    rivals = _rivals_of_n(columns, best[0], numeric) if doubtful == best else []
    if all(may_count_effort(table.header[i]) for i in best):
        rivals += [i for i in numeric if may_be_counts(columns, i) and _is_of_animals(columns, i)]
    if len(rivals := sorted({*best, *rivals})) == 1:
        return rivals
    # A column that never changes is no count, and one with an error beside it is an estimate.
    varying = [i for i in rivals if columns.varies(i)] or rivals
    estimates = [i for i in varying if _has_an_error(columns, i) and i not in doubtful]
    for shortlist in (estimates, varying):
        if len(shortlist) == 1 and (
            shortlist[0] in best or key(table.header[shortlist[0]]) in _ESTIMATED
        ):
            return shortlist
    raise columns.question("count", rivals)


def find_counts(columns: Columns, times: list[int]) -> None:
    """Take the columns of the counts. `times` are all that might have been the time."""
    columns.take("count", columns.named_for("count") or _chosen(columns, _others(columns, times)))


def note_passed_over(columns: Columns) -> None:
    """Note the unused columns that could change what the counts mean."""
    table = columns.table
    is_ambiguous = any(x in AMBIGUOUS for x in columns.keys(columns.taken.get("count", [])))
    others = [i for i in _others(columns, []) if is_ambiguous and not time_unit(table.header[i])]
    others = [i for i in others if may_be_counts(columns, i) and _nearly_numeric(columns, i)]
    columns.note_rivals("count", others, lambda i: may_be_counts(columns, i))
    for kind, meaning in _MEANINGS.items():
        unread = [i for i in columns.unused() if beside_counts(table.header[i]) == kind]
        unread = [i for i in unread if _nearly_numeric(columns, i)]
        # Effort that never changes does not matter.
        unread = [i for i in unread if kind != "effort" or columns.varies(i)]
        if headings := ", ".join(repr(table.header[i]) for i in unread):
            table.note(f"not read, {meaning}: {headings}")
