"""From a command's options to its data."""

import re
from pathlib import Path
from typing import Any

from .._output.text import unknown
from ..data._headings import USUAL
from ..data._observations import Counts, Extinctions
from ._values import pairs, start_entries

_FLAGS = {
    "round_counts": "--round-counts",
    "read with whole=False, and fitted under Observed with error=": "fitted with error=0.1",
    "repeat_visits=True, and fitted under Observed": "--repeat-visits",
    "day_first": "--day-first or --month-first",
    "time_unit": "--time-unit",
    "log_base": "--log-base",
    "drop_missing": "--drop-missing",
    "study_end": "--study-end",
    "sum_counts=True": "--sum-counts",
    "added_before": "--added-before",
    "it is named as se": "it is named with --column se=HEADING",
    "named as added or removed": "named with --column added=HEADING or removed=HEADING",
    "give missing=": "give --missing=",
}
# A quoted heading or value, or a file's name. It stays as it is, even if it spells an option.
_USERS_TEXT = r"(?<!\w)'[^']*'|\S+\.[A-Za-z]\w*"


def conditions(where: list[str] | None, form: str = "heading=value") -> dict[str, list[str]]:
    by_heading: dict[str, list[str]] = {}
    for heading, value in pairs(where, form, str.partition):
        by_heading.setdefault(heading, []).append(value)
    return by_heading


def named_columns(column: list[str] | None) -> dict[str, Any]:
    """A role that is named several times gets a list."""
    headings = conditions(column, "role=heading")
    return {role: x if len(x) > 1 else x[0] for role, x in headings.items()}


def with_flags(text: str) -> str:
    """A reader's remedy, as the command line spells it."""
    text = re.sub(r"(Name (?:it|one)) as (\w+)", r"\1 with --column \2=HEADING", text)
    text = re.sub(r"(Give|with|give an|give) (decimal|sheet|encoding|scale)", r"\1 --\2", text)
    text = re.sub(r"(as|for) series\b", r"\1 series, with --column series=HEADING,HEADING", text)
    text = re.sub(r"name it as (time|count)\b", r"name it with --column \1=HEADING", text)
    text = re.sub(r"give count=('.*') and", r"give --column count=\1 and", text)
    text = text.replace("give weight=", "give --column weight=")
    text = text.replace("or give its value", "or give its value with --n0 or --goal")
    return re.sub("|".join([_USERS_TEXT, *_FLAGS]), lambda x: _FLAGS.get(x[0], x[0]), text)


def read_files(
    files: dict[Any, list[Path] | None],
    named: dict[str, Any],
    options: dict[str, Any],
    variables: tuple[str, ...] = (),
) -> list[Any]:
    """Read the files of each kind of observations.

    A variable is read from the column with its name, unless `named` gives it another heading.
    """
    kinds = [kind for kind, paths in files.items() if paths]
    if not kinds:
        raise ValueError("Give data, with --extinctions, --establishments or --counts.")
    known = [role for kind in kinds for role in USUAL[kind._kind]] + list(variables)
    for role in named.keys() - set(known):
        raise ValueError(unknown("role for a column", role, known))

    def read(kind: Any, path: Path) -> Any:
        own = {role: x for role, x in named.items() if role in USUAL[kind._kind]}
        # A reader refuses the options that are meant for another kind of data.
        if kind is not Extinctions and Extinctions in kinds:
            own["study_end"] = None
        if kind is not Counts:
            own.update(whole=True, repeat_visits=False, sum_counts=False, added_before=False)
        if variables:
            starts = start_entries(own.pop("n0")) if "n0" in own else {}
            own = {role: x for role, x in own.items() if role not in variables}
            own["variables"] = {name: named.get(name, name) for name in variables} | starts
            own["_may_lack_variables"] = kind is Counts and not named.keys() & set(variables)
        return kind.read(path, **options | own)

    try:
        return [read(kind, path) for kind in kinds for path in files[kind] or ()]
    except (ValueError, TypeError) as error:
        raise ValueError(with_flags(str(error))) from None


def what_was_read(data: Any) -> str:
    rows = sorted({int(place.split(",")[0]) for place in data.origin.rows})
    how_many = "1 row" if len(rows) == 1 else f"{len(rows):,} rows"
    span = f", from row {rows[0]} to row {rows[-1]}" if rows else ""
    names = getattr(data, "names", None) or ()
    series = f", in {len(names):,} series" if len(names) > 1 else ""
    return with_flags(f"Read {how_many} of {data._kind}{series}{span}, of {data.origin}")
