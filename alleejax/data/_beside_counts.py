"""Columns beside the counts, which are read only where the user names them."""

from typing import Any

import numpy as np

from ._columns import Columns
from ._table import LOWEST_VALUE, NINES, Table

_OF_EACH_COUNT = ("added", "removed", "se")


def _numbers(table: Table, column: int, whole: bool = False) -> np.ndarray:
    table.blank(column, table.options.missing_marks)
    return table.parse(column, table.number_reader(table.cells(column), whole))


def _individuals(table: Table, column: int, role: str) -> np.ndarray:
    """The numbers that were added or removed. An empty cell is 0."""
    values = _numbers(table, column, whole=True)
    is_mark = (values <= LOWEST_VALUE) & np.isin(-values, NINES)
    if np.any(wrong := is_mark | ((values < 0) & (role == "removed"))):
        i = int(np.argmax(wrong))
        raise ValueError(
            f"row {table.rows[i][0]}: {values[i]:g} under {table.header[column]!r} is no number "
            f"that was {role}. If it marks a missing one, give missing={values[i]:g}. A column "
            "that is negative for removals is named as added."
        )
    return np.where(np.isnan(values), 0, values)


def columns_beside_counts(columns: Columns) -> dict[str, Any]:
    """The arguments `added`, `added_before` and `se` of `Counts`, and its `covariates`."""
    table, arguments = columns.table, dict[str, Any]()
    for role in (x for x in _OF_EACH_COUNT if x in columns.named):
        columns.take(role, columns.named_for(role))
    for role, sign in (("added", 1), ("removed", -1)):
        for column in columns.taken.get(role, ()):
            change = sign * _individuals(table, column, role)
            arguments["added"] = arguments.get("added", 0) + change
    if "added" in arguments:
        arguments["added_before"] = is_before = table.options.added_before
        side, hint = ("before", "") if is_before else ("after", " (see added_before)")
        table.note(f"animals were added or removed just {side} their row's count{hint}")
    if "se" in columns.taken:
        if table.options.log_base is not None:
            raise ValueError("se must be that of a count, and so cannot go with log_base.")
        arguments["se"] = _numbers(table, columns.taken["se"][0]) * (table.options.scale or 1)
    return arguments | covariates_at(columns, slice(None))


def covariates_at(columns: Columns, rows: np.ndarray | slice) -> dict[str, Any]:
    """The named covariates, in these rows of the table."""
    if "covariates" not in columns.named:
        return {}
    table, named = columns.table, columns.named_for("covariates")
    columns.take("covariates", named)
    return {"covariates": {str(table.header[i]): _numbers(table, i)[rows] for i in named}}


def refuse_columns_beside_counts(columns: Columns) -> None:
    for role in (x for x in _OF_EACH_COUNT if x in columns.named):
        raise ValueError(
            f"a column for {role} needs one row for each count, and one column of counts."
        )
