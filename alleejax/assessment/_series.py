"""Counts as an assessment takes them: one series at a time, in whole numbers."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import concrete
from ..data._checks import Leniency, check_rows, series_numbers
from ..data._observations import Counts
from ..data._origin import Origin

# Of time, as a heading or a reader's note may name it.
_UNIT = re.compile(r"\b(year|yr|month|week|day|hour)s?\b", re.IGNORECASE)
# Times in this range may be calendar years.
YEARS = 1600, 2200


class Series(NamedTuple):
    """Attributes:
    name: empty for the only one.
    given: its counts in the order of time, without the missed censuses.
    whole: the same, as they are fitted.
    notes: how the two differ.
    """

    name: str
    given: Counts
    whole: Counts
    notes: list[str]

    @property
    def last(self) -> float:
        """The last count, or the mean of the last visits that saw animals; NaN if there is none."""
        time, count = np.asarray(self.given.time), np.asarray(self.given.count)
        if not len(count):
            return np.nan
        seen = count[(time == time[-1]) & (count > 0)]
        return float(seen.mean()) if len(seen) else 0.0

    @property
    def may_be_exact(self) -> bool:
        """Whether all counts of one time agree."""
        return not np.any((np.diff(self.given.time) == 0) & (np.diff(self.given.count) != 0))

    @property
    def unit(self) -> str:
        """Of time, in the singular."""
        if (origin := self.given.origin) is None:
            return "time unit"
        for text in [*origin.clock_notes, origin.columns["time"].replace("_", " ")]:
            if found := _UNIT.search(text):
                return found[1].lower().replace("yr", "year")
        is_wide = origin.columns["time"] == "the header"
        are_years = np.all((self.given.time > YEARS[0]) & (self.given.time < YEARS[1]))
        return "year" if is_wide and are_years else "time unit"


def _at(counts: Counts, rows: np.ndarray, count: np.ndarray | None = None) -> Counts:
    if (origin := counts.origin) is not None:
        origin = Origin(origin.name, [origin.rows[i] for i in rows], origin.columns, origin.notes)
    sizes = counts.count.ravel() if count is None else count
    return concrete(Counts(counts.time.ravel()[rows], sizes[rows], origin=origin))


def _series(name: str, given: Counts) -> Series:
    time, count, notes = np.asarray(given.time), np.asarray(given.count), []
    whole = np.where(count > 0, np.maximum(np.round(count), 1), 0)
    if np.any(abs(whole - count) > count / 10):
        notes.append(
            "Some counts are small and not whole, and were rounded, to 1 at least. If they are "
            "densities or an index, the risk means nothing until they are multiplied into numbers "
            "of individuals (scale, or --scale)."
        )
    elif np.any(whole != count):
        notes.append("Counts that are not whole were rounded.")
    last_alive = time.max(where=count > 0, initial=-np.inf)
    is_missed = (count == 0) & (time <= last_alive)
    if is_missed.any():
        notes.append(
            f"{is_missed.sum()} of the counts were 0 although animals were seen then or later, so "
            "they were taken as missed censuses. Immigration is not allowed for."
        )
    # Zeros after the first one say nothing more.
    is_after_the_end = np.cumsum((count == 0) & ~is_missed) > 1
    kept = np.flatnonzero(~is_missed & ~is_after_the_end)
    return Series(name, given, _at(given, kept, whole), notes)


def each_series(counts: Counts) -> Iterator[Series]:
    counts = concrete(counts)
    check_rows(counts, allowed=Leniency(whole=False, repeat_visits=True))
    numbers, is_counted = series_numbers(counts), ~np.isnan(counts.count).ravel()
    known = np.unique(numbers[~np.isnan(numbers) & is_counted.any()])
    for number in known:
        rows = np.flatnonzero((numbers == number) & is_counted)
        rows = rows[np.argsort(counts.time.ravel()[rows], kind="stable")]
        name = counts.names[int(number)] if counts.names else f"{number:.15g}" * (len(known) > 1)
        yield _series(name, _at(counts, rows))
