"""Counts in the order in which a filter meets them: by series, and then by time."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._batching.stages import array_module
from .._numerics.arrays import Either, power_of_two_above, running_max
from ._checks import Data, series_numbers

Flags = Bool[Either, " rows"]
Column = Float[Either, " rows"]
Places = Int[Either, " rows"]
# Tracks are padded to a power of two from this, so that few lengths compile.
SHORTEST = 32
# Series share a track up to this many rows.
_LONGEST = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Track:
    """One or more whole series. Only the first `length` rows are real.

    Attributes:
        row: the flat position in the data.
        source: the position whose fields hold during the gap before the row.
        count: NaN where there is none.
        time: on the data's clock.
        start, gap: the time of the row before, and the time since then.
        begins: whether nothing is known before this row.
        is_alone: whether no other count has its time.
        is_scored: whether its count is part of the likelihood.
        rescales: whether the distribution is conditioned here, and so gets a total of 1.
        absorbs: whether, during the gap, a population that falls to the `target` stays there.
        shape: of the data, where a model's fields need it.
        added_early, added_late: the numbers put in at the start of the gap, and at its end.
        error_variance: the known variance of the log count, which adds to the model's own.
        last_added: the time of the last of the data's releases that holds off a loss.
        horizon: the time from which the model's releases no longer hold off a loss.
    """

    row: Places
    source: Places
    count: Column
    time: Column
    start: Column
    gap: Column
    begins: Flags
    is_alone: Flags
    is_scored: Flags
    rescales: Flags
    absorbs: Flags
    length: Int[Either, ""]
    target: Float[Either, ""]
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    added_early: Column | None = None
    added_late: Column | None = None
    error_variance: Column | None = None
    last_added: Column | None = None
    horizon: Column | None = None

    def at(self, chosen: np.ndarray) -> "Track":
        selected = jax.tree.map(lambda x: x[chosen] if x.ndim else x, self)
        return dataclasses.replace(selected, length=np.int32(len(selected.row)))

    def padded(self, usual: int) -> "Track":
        """With copies of the last row: to the `usual` length, if it fits into that."""
        length = len(self.row)
        rows = np.arange(usual if length <= usual else power_of_two_above(max(length, SHORTEST)))
        longer = self.at(np.minimum(rows, length - 1))
        is_scored = longer.is_scored & (rows < length)
        return dataclasses.replace(longer, length=self.length, is_scored=is_scored)

    def pieces(self, usual: int) -> Iterator["Track"]:
        """Padded tracks of whole series. Traced data stay in one."""
        if array_module(self.begins) is not np:
            yield self
            return
        first, ends = 0, [*np.flatnonzero(self.begins)[1:], len(self.row)]
        for end, following in zip(ends, [*ends[1:], np.inf], strict=True):
            if following - first > _LONGEST:
                yield self.at(np.arange(first, end)).padded(usual)
                first = end


class Census(NamedTuple):
    """Flat columns of counts. Rows past the size of the data's `shape` are in the future."""

    series: Column
    time: Column
    count: Column  # type: ignore[assignment]
    shape: tuple[int, ...]
    added_before: Column | None = None
    added_after: Column | None = None
    error_variance: Column | None = None

    @staticmethod
    def of(data: Data) -> "Census":
        xp, count = array_module(data), data.count.ravel()
        census = Census(series_numbers(data), data.time.ravel(), count, data.shape)
        if data.added is not None:
            when = "added_before" if data.added_before else "added_after"
            census = census._replace(**{when: xp.nan_to_num(data.added.ravel())})
        if data.se is not None:
            share = xp.nan_to_num(data.se.ravel()) / xp.where(count > 0, count, np.inf)
            census = census._replace(error_variance=xp.log1p(share**2))
        return census


def _totals_by_time(x: Column, is_later: Flags) -> Column:
    """At each row, the total over the rows of its time. `is_later` marks the first of each."""
    xp, group = array_module(x, is_later), is_later.cumsum() - 1
    length = {"minlength" if xp is np else "length": len(x)}
    return xp.bincount(group, x, **length).astype(x.dtype)[group]


def track_of(data: Census, has_prior: bool, visits_missed: bool = False) -> Track:
    """Sort the counts into a track. It steps from count to count, unless it `visits_missed` ones.

    A series that `has_prior` begins at its first time. Any other begins at its first count.
    """
    xp = array_module(data)
    visits_missed |= data.added_before is not None or data.added_after is not None
    series, time = xp.asarray(data.series), xp.asarray(data.time)
    is_placed = xp.isfinite(time) & ~xp.isnan(series)
    order = xp.lexsort((xp.isnan(data.count), time, series, ~is_placed)).astype(np.int32)
    series, time, count, is_placed = (
        x[order] for x in (series, time, xp.asarray(data.count), is_placed)
    )
    i, is_counted = np.arange(len(order)), ~xp.isnan(count)

    def latest(where: Flags) -> Places:
        return running_max(xp.where(where, i, 0))

    is_first = (i == 0) | (series != xp.roll(series, 1)) | ~is_placed
    is_anchor = is_counted | (is_first & has_prior)
    source = xp.roll(latest(is_anchor | is_first), 1)
    begins = is_first | ~is_anchor[source]
    since = xp.roll(time, 1) if visits_missed else time[source]
    gap = xp.where(~begins & (is_counted | visits_missed), time - since, 0)
    is_repeat = is_counted & ~begins & (time == time[source])
    track = Track(
        row=order,
        source=order[xp.where(begins, i, source)],
        count=count,
        time=time,
        start=xp.where(gap > 0, since, time),
        gap=gap,
        begins=begins,
        is_alone=~(is_repeat | xp.roll(is_repeat, -1)),
        is_scored=(is_anchor & is_placed)
        if has_prior
        else is_counted & (time > time[latest(begins)]),
        rescales=is_anchor | visits_missed,
        absorbs=np.zeros(len(i), bool),
        length=np.asarray(len(i), np.int32),
        target=np.zeros((), count.dtype),
        shape=data.shape,
    )
    is_later, more = is_first | (time != xp.roll(time, 1)), {}
    for name, added, lag in (
        ("added_late", data.added_before, 0),
        ("added_early", data.added_after, 1),
    ):
        if added is not None:
            totals = _totals_by_time(xp.asarray(added)[order], is_later)
            more[name] = xp.where(gap > 0, xp.roll(totals, lag), 0)
    if data.error_variance is not None:
        more["error_variance"] = xp.asarray(data.error_variance)[order]
    track = dataclasses.replace(track, **more)
    if xp is not np:
        return track
    return track.at(np.flatnonzero(is_placed & (is_anchor | (visits_missed & ~begins))))
