"""Counts as an assessment takes them: one series at a time, in whole numbers."""

import copy
import datetime as dt
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._numerics.arrays import concrete
from ..data._checks import Leniency, check_rows, place, series_numbers
from ..data._observations import Counts
from ..data._times import DAYS_IN
from ..data._trend import Steps

# Of time, as a heading or a reader's note may name it.
_UNIT = re.compile(r"\b(year|yr|month|week|day|hour)s?\b", re.IGNORECASE)
Column = Float[np.ndarray, " rows"]
# Times in this range may be calendar years.
YEARS = 1600, 2200

# An index is scaled to this geometric mean, at which the chance of births and deaths is negligible.
_INDEX_SIZE = 1e5
# Counts that lie closer than this share of the usual gap are visits to one census.
_ONE_CENSUS = 0.03


class Covariate(NamedTuple):
    """`scores` are for each row, in standard deviations from the mean up to the last count."""

    scores: Column
    deviation: float


class Series(NamedTuple):
    """One population's counts, as they were given and as they are fitted.

    Attributes:
        name: empty for the only one.
        given: its counts in the order of time, without the missed censuses.
        rows: the same as they are fitted, with the missed censuses and the later rows.
        scale: the fitted size of one unit of the counts. It is 1 but for an index.
        notes: how the two differ.
    """

    name: str
    given: Counts
    rows: Counts
    covariates: dict[str, Covariate]
    is_index: bool
    scale: float
    notes: list[str]

    @property
    def whole(self) -> Counts:
        """The `rows` that have a count."""
        return _at(self.rows, np.flatnonzero(~np.isnan(self.rows.count)))

    @property
    def now(self) -> float:
        """The time of the last census."""
        return _last_census(self.rows)

    @property
    def misses_animals(self) -> bool:
        """Whether a count of 0 came while there were some."""
        time, count, added = self.rows.time, self.rows.count, self.rows.added
        if added is None:
            last_alive = np.max(time, where=count > 0, initial=-np.inf)
            return bool(np.any((count == 0) & (time <= last_alive)))
        # A release explains the animals that follow it, so each zero is compared only with the
        # counts up to the next release.
        is_later = time[None] >= time[:, None]
        releases = np.where((added > 0)[None] & is_later, time[None], np.inf)
        restocked = releases.min(axis=1, initial=np.inf, keepdims=True)
        is_before = time < restocked if self.rows.added_before else time <= restocked
        return bool(np.any((count == 0)[:, None] & (count > 0)[None] & is_later & is_before))

    @property
    def is_managed(self) -> bool:
        return self.rows.added is not None and bool(np.nan_to_num(self.rows.added).any())

    @property
    def has_died_out(self) -> bool:
        time, added = self.rows.time, self.rows.added
        is_restocked = added is not None and np.any((added > 0) & (time >= self.now))
        return self.last == 0 and not (self.misses_animals or is_restocked)

    def date(self, time: float) -> dt.date | None:
        """Where the counts were read from dates."""
        if (origin := self.given.origin) is None or origin.first_day is None:
            return None
        days = origin.first_day + time * DAYS_IN[self.unit + "s"]
        # A moment before midnight is one after it, but for rounding.
        return dt.date(1970, 1, 1) + dt.timedelta(days=days + 1e-2)

    def without(self, row: int) -> "Series":
        """With the count of one of the `rows` missed."""
        count = np.where(np.arange(len(self.rows.time)) == row, np.nan, self.rows.count)
        return self._replace(rows=concrete(self.rows._with_counts(count)))

    @property
    def last(self) -> float:
        """The last count, or the mean of the last visits that saw animals; NaN if there is none."""
        time, count = np.asarray(self.given.time), np.asarray(self.given.count)
        if not len(count):
            return np.nan
        if self.is_index and not count[-1]:
            count = np.asarray(self.whole.count) / self.scale
        seen = count[(time == time[-1]) & (count > 0)]
        return float(seen.mean()) if len(seen) else 0.0

    @property
    def may_be_exact(self) -> bool:
        """Whether all counts of one time agree, or have errors of their own."""
        whole = self.whole
        has_errors = self.misses_animals or (whole.se is not None and np.all(whole.se > 0))
        visits_differ = np.any((np.diff(whole.time) == 0) & (np.diff(whole.count) != 0))
        return bool(has_errors or not visits_differ)

    @property
    def unit(self) -> str:
        """Of time, in the singular."""
        if (origin := self.given.origin) is None:
            return "time unit"
        for text in [*origin.clock_notes, origin.columns["time"].replace("_", " ")]:
            if match := _UNIT.search(text):
                return match[1].lower().replace("yr", "year")
        is_wide = origin.columns["time"] == "the header"
        are_years = np.all((self.given.time > YEARS[0]) & (self.given.time < YEARS[1]))
        return "year" if is_wide and are_years else "time unit"


def _last_census(rows: Counts) -> float:
    return float(np.max(rows.time, where=~np.isnan(rows.count), initial=-np.inf))


def _at(counts: Counts, rows: np.ndarray, **columns: np.ndarray | None) -> Counts:
    """Some flat rows as one series, perhaps with other columns."""
    if (origin := counts.origin) is not None:
        origin = copy.copy(origin)
        origin.rows, origin.covariates = [origin.rows[i] for i in rows], {}
    own = {name: getattr(counts, name) for name in ("time", "count", "added", "se")}
    own = {name: None if x is None else x.ravel()[rows] for name, x in own.items()} | columns
    return concrete(Counts(**own, added_before=counts.added_before, origin=origin))


def _as_censuses(rows: Counts, notes: list[str]) -> Column:
    """The times, with each run of close counts moved to its last.

    A recount a day later tells of the counting error. As a gap of its own it would be read as a day
    of wild change.
    """
    time, is_counted = np.array(rows.time), ~np.isnan(rows.count)
    if not len((steps := Steps.of(rows)).gap):
        return time
    added = 0 * time if rows.added is None else np.nan_to_num(rows.added)
    # How many additions have come before each row's count.
    passed = np.cumsum(added != 0) - (added != 0) * (not rows.added_before)
    last = None
    for i in np.flatnonzero(is_counted)[::-1]:
        is_close = last is not None and time[last] - time[i] < _ONE_CENSUS * steps.interval
        last = last if is_close and passed[last] == passed[i] else i
        time[i] = time[last]
    if np.any(time != rows.time):
        notes.append("Counts that are very close in time were taken as visits to one census.")
    return time


def _of_an_index(count: Column, notes: list[str]) -> tuple[Column, float]:
    if not np.any(count > 0):
        return count, 1.0
    if np.any(count == 0):
        count = np.where(count == 0, count[count > 0].min() / 2, count)
        notes.append(
            "An index of 0 has no logarithm, and was taken as half of its least other value."
        )
    return count, _INDEX_SIZE / np.exp(np.log(count[count > 0]).mean())


def _covariate(name: str, values: Column, rows: Counts) -> Covariate:
    now = _last_census(rows)
    if np.any(is_lacking := ~np.isfinite(values) & (rows.time < now)):
        raise ValueError(
            f"{place(rows, int(np.argmax(is_lacking)))}: the covariate {name!r} has no value. "
            "Fill it in, as with the column's mean."
        )
    past = values[rows.time < now]
    if not len(past) or not past.std() > 0:
        raise ValueError(
            f"The covariate {name!r} does not vary before the last count. Leave it out."
        )
    scores = np.where(np.isfinite(values), (values - past.mean()) / past.std(), 0)
    return Covariate(scores, past.std())


def series_at(
    name: str,
    counts: Counts,
    rows: np.ndarray,
    covariates: Mapping[str, np.ndarray],
    is_index: bool,
    repeat_visits: bool = True,
) -> Series:
    """Of these flat rows of the counts."""
    if np.any(is_unread := np.isinf(counts.count.ravel()[rows])):
        raise ValueError(f"{place(counts, rows[np.argmax(is_unread)])}: the count is no number.")
    check_rows(_at(counts, rows), allowed=Leniency(whole=False, repeat_visits=repeat_visits))
    rows = rows[np.isfinite(counts.time.ravel()[rows])]
    rows = rows[np.argsort(counts.time.ravel()[rows], kind="stable")]
    every = _at(counts, rows)
    count, scale = np.asarray(every.count), 1.0
    notes: list[str] = []
    if is_index and every.added is not None:
        raise ValueError("Animals cannot be added to an index, whose size in animals is not known.")
    if is_index:
        count, scale = _of_an_index(count, notes)
    whole = np.where(count > 0, np.maximum(np.round(scale * count), 1), count)
    if not is_index and np.any(abs(whole - count) > count / 10):
        notes.append(
            "Some counts are small and not whole, and were rounded, to 1 at least. If they are an "
            "index, say so (index, or --index); if densities, give their area (scale, or --scale)."
        )
    elif not is_index and np.any(abs(whole - count) > 0):
        notes.append(
            "Counts that are not whole were rounded. If they are an index, say so (index, or "
            "--index)."
        )
    se = None if every.se is None else scale * np.asarray(every.se)
    fitted = _at(counts, rows, time=_as_censuses(every, notes), count=whole, se=se)
    own = {key: _covariate(key, x.ravel()[rows], every) for key, x in covariates.items()}
    return Series(name, _at(counts, rows[~np.isnan(count)]), fitted, own, is_index, scale, notes)


def rows_of_each(counts: Counts) -> dict[str, np.ndarray]:
    """The flat rows of each series, by its name. The counts are in NumPy."""
    numbers, is_counted = series_numbers(counts), ~np.isnan(counts.count).ravel()
    if np.any(is_counted & np.isnan(numbers)):
        check_rows(counts, allowed=Leniency(whole=False, repeat_visits=True))
    order = np.argsort(numbers, kind="stable")[: np.sum(~np.isnan(numbers)) * is_counted.any()]
    known, first = np.unique(numbers[order], return_index=True)
    names = (
        counts.names[int(x)] if counts.names else f"{x:.15g}" * (len(known) > 1) for x in known
    )
    return dict(zip(names, np.split(order, first[1:]), strict=False))
