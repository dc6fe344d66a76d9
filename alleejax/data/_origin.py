"""Where data came from."""

import numpy as np

from .._output.text import printable

CLOCKS = ("dates", "durations")


class Origin:
    """Where data were read from.

    Attributes:
        name: the file's name.
        rows: the file's row for each row of the data.
        columns: the file's column for each of the data's.
        notes: what else the reader decided, such as the unit of time.
        covariates: the values of the columns that were read as covariates.
        first_day: if the times were dates, the date of the time 0, in days since 1 January 1970.
    """

    def __init__(self, name: str, rows: list[str], columns: dict[str, str], notes: list[str]):
        self.name, self.rows, self.columns, self.notes = name, rows, columns, notes
        self.covariates: dict[str, np.ndarray] = {}
        self.first_day: float | None = None

    @property
    def clock_notes(self) -> list[str]:
        """The notes that say in which unit dates or durations were counted."""
        return [note for note in self.notes if note.startswith(CLOCKS)]

    def __eq__(self, other: object) -> bool:
        """All origins are equal, so that data from another file cause no new compilation."""
        return isinstance(other, Origin)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        used = ", ".join(f"{role} = {column!r}" for role, column in self.columns.items())
        return printable("; ".join([f"{self.name}: {used}", *self.notes]))
