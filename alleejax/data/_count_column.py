"""Which column of a table of counts is the count, and which others may matter."""

from . import _cells
from ._columns import Columns
from ._headings import ESTIMATES, PARTS, beside_counts, is_unit, key, words
from ._series import may_name_series

# These head a sample's size as often as a population's.
_AMBIGUOUS = ("n", "number", "size")
# Words of the headings that such a column may give the sample size of.
_ESTIMATED = {*ESTIMATES.split(), "total", "abundance", "count", "index", "density", "mean"}
_MEANINGS = {
    "error": "so the counts are taken without their errors",
    "effort": "so the counts are not corrected for effort",
    "management": "so animals that were added or taken count as births or deaths",
}


def may_be_counts(columns: Columns, column: int) -> bool:
    """'Population' may hold names, 'Census' may number the censuses, and 'N (SE)' is an error."""
    heading, cells = columns.table.header[column], columns.table.cells(column)
    if beside_counts(heading):
        return False
    if key(heading) in ("population", "pop"):
        return any(map(_cells.readings, cells))
    labels = list(dict.fromkeys(map(_cells.plain, cells)))
    numberings = ([str(first + i) for i in range(len(labels))] for first in (0, 1))
    return key(heading) != "census" or labels not in numberings


def _numeric(columns: Columns, left_out: list[int]) -> list[int]:
    """The unused columns of numbers that are neither names nor times."""
    table = columns.table

    def is_name(column: int) -> bool:
        heading = table.header[column]
        if key(heading) in ("population", "pop"):
            return may_name_series(columns, column)
        return is_unit(heading) or key(heading) in ("", "unnamed0") or words(heading)[-1:] == ["id"]

    unused = (i for i in columns.unused() if i not in left_out and not is_name(i))
    return [i for i in unused if _cells.are_numbers(table.cells(i))]


def _has_an_error(columns: Columns, column: int) -> bool:
    """An error stands right after its estimate."""
    following = columns.table.header[column + 1 : column + 2]
    return any(beside_counts(heading) == "error" for heading in following)


def _without_a_usual_heading(columns: Columns, numeric: list[int]) -> list[int]:
    table = columns.table
    possible = [i for i in numeric if may_be_counts(columns, i)]
    # 'N (sites)' is the count where there is nothing else, as of occupied sites.
    if not possible and len(numeric) == 1 and beside_counts(table.header[numeric[0]]) != "error":
        possible = columns.candidates("count", numeric.__contains__)
    if len(possible) == 1:
        table.note(f"{table.header[possible[0]]!r} is the only column that can be the count")
        return possible
    parts = [i for i in possible if key(table.header[i]) in PARTS]
    if table.options.sum_counts and parts == possible != []:
        return parts
    example = [str(table.header[i]) for i in (parts if len(parts) > 1 else possible[:2])]
    more = f" To add columns up, give count={','.join(example)!r} and sum_counts=True." * (
        len(example) > 1
    )
    raise columns.lack("count", more)


def _chosen(columns: Columns, numeric: list[int]) -> list[int]:
    table = columns.table
    best = columns.candidates("count", lambda i: may_be_counts(columns, i))
    if not best:
        return _without_a_usual_heading(columns, numeric)

    def is_estimate(i: int) -> bool:
        heading = table.header[i]
        return key(heading) in _ESTIMATED | {"population"} or bool(
            {*words(heading)} & _ESTIMATED - {"mean"}
        )

    rivals = list(best)
    if all(x in _AMBIGUOUS for x in columns.keys(best)):
        others = (i for i in numeric if i not in best and may_be_counts(columns, i))
        rivals += [i for i in others if is_estimate(i) or _has_an_error(columns, i)]
    if len(rivals) == 1:
        return rivals
    # A column that never changes is no count, and one with an error beside it is an estimate.
    varying = [i for i in rivals if columns.varies(i)] or rivals
    estimates = [i for i in varying if _has_an_error(columns, i) and (i in best or is_estimate(i))]
    for found in (estimates, varying):
        if len(found) == 1 and (found[0] in best or is_estimate(found[0])):
            return found
    raise columns.question("count", sorted(rivals))


def find_counts(columns: Columns, times: list[int]) -> None:
    """Take the columns of the counts. `times` are all that might have been the time."""
    columns.take("count", columns.named_for("count") or _chosen(columns, _numeric(columns, times)))


def note_passed_over(columns: Columns) -> None:
    """Of the unused columns, those that could change what the counts mean."""
    table = columns.table
    for kind, meaning in _MEANINGS.items():
        found = [i for i in columns.unused() if beside_counts(table.header[i]) == kind]
        found = [i for i in found if _cells.are_numbers(table.cells(i))]
        # Effort that never changes does not matter.
        found = [i for i in found if kind != "effort" or columns.varies(i)]
        if headings := ", ".join(repr(table.header[i]) for i in found):
            table.note(f"not read, {meaning}: {headings}")
