"""The filter, carried on past each series' last count: risks, and quantiles of the size."""

import dataclasses
import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._batching.stages import array_module, on_host
from ..._numerics.arrays import Either, concrete, float_type, frozen, has_tracers
from ...data._observations import Counts
from ...data._tracks import Census, Column, Flags, Track, track_of
from ...models._base import Model
from ...models._observed import observer
from ...models._wrappers import structure
from ..time._timeline import Filtered
from ._census import has_prior, pieces_of
from ._costs import Demand
from ._failures import require_possible
from ._hidden import Table
from ._resolution import Solution, Values, combined, filter_track, log_totals, solved
from ._scores import with_derivatives
from ._sizes import predicted_quantiles, whole_sizes

Durations = Float[Either, "series times"]
Levels = Float[Either, "levels series times"]
# A quantile is a whole size, which this relative error seldom changes.
_QUANTILE_PRECISION = 1e-7


class Grace(enum.Enum):
    """Which planned releases count as a grace: a population is not lost while one is ahead."""

    NONE = "nothing is lost, as where sizes are forecast"
    BY_HORIZON = "those before each horizon, so that none hides a risk"
    ALL = "all, as for the time to extinction"


class Series(NamedTuple):
    """`last` is the flat row of each one's last count, and `is_counted` whether it has any."""

    shape: tuple[int, ...]
    numbers: np.ndarray
    last: Int[Either, " series"]
    is_counted: Bool[Either, " series"]

    @staticmethod
    def of(counts: Counts) -> "Series":
        census, xp = Census.of(counts), array_module(counts)
        if counts.series is None:
            shape, names = counts.shape[:-1], np.arange(math.prod(counts.shape[:-1]))
        else:
            known = np.arange(len(counts.names)) if counts.names else concrete(census.series)
            if known is None:
                raise TypeError("Under jit, series must be names, or the counts a constant.")
            names = np.unique(known[~np.isnan(known)])
            shape = () if len(names) == 1 else names.shape
        is_counted = ~xp.isnan(census.count)
        order = xp.lexsort((census.time, is_counted, xp.asarray(census.series)))
        last = order[xp.searchsorted(xp.asarray(census.series)[order], names, side="right") - 1]
        return Series(shape, names, last, is_counted[last])


def _needed(model: Model, census: Census, series: Series, ends: Column) -> Flags:
    """The rows that tell of the size at the last count, whose time is each row's `ends`."""
    xp = array_module(census, series.last)
    # An exact count makes those before it irrelevant, unless they tell of the environment.
    if observer(model) is None and structure(model).environments == 1:
        return xp.isin(np.arange(len(census.count)), series.last) & ~xp.isnan(census.count)
    is_needed = ~xp.isnan(census.count) | has_prior(model)
    for added in jax.tree.leaves((census.added_before, census.added_after)):
        is_needed |= added != 0
    return is_needed & (census.time <= ends)


def future_tracks(
    model: Model,
    counts: Counts,
    series: Series,
    durations: Durations,
    rows: int,
    grace: Grace = Grace.NONE,
) -> list[Track]:
    """Each series up to its last count, and then its durations, whose rows are the scored ones.

    Where each duration has a grace of its own, each has its own copy of the series.
    """
    census, xp = Census.of(counts), array_module(counts, durations)
    count, (_, times) = len(census.count), durations.shape
    is_managed = structure(model).has_pulses or counts.added is not None
    copies = times if is_managed and grace is Grace.BY_HORIZON else 1
    owner = xp.searchsorted(series.numbers, census.series) % len(series.numbers)
    ends = xp.where(series.is_counted, xp.asarray(census.time)[series.last], np.nan)
    horizons = ends[:, None] + durations

    # These have an axis for the copies, and one for the data's rows.
    reach = xp.nan_to_num(horizons, nan=-np.inf).reshape(len(ends), copies, -1).max(axis=2)[owner].T
    copy = owner[None] * copies + np.arange(copies)[:, None]
    is_past = _needed(model, census, series, ends[owner])[None]
    is_needed, more = is_past, {"error_variance": census.error_variance}
    if counts.added is not None:
        added = xp.nan_to_num(counts.added.ravel())
        is_later = census.time > ends[owner] if counts.added_before else census.time >= ends[owner]
        is_ahead = is_later & (added != 0)
        is_needed = is_needed | (is_ahead[None] & (census.time[None] < reach))
        # Those of later rows come after a horizon of their time, as pulses do.
        more["added_after"] = xp.where(is_later | (not counts.added_before), added, 0)
        more["added_before"] = xp.where(is_later, 0, added) if counts.added_before else None

    def column(past: Either, future: Either | float) -> Column:
        parts = xp.broadcast_to(past, copy.shape), xp.broadcast_to(future, durations.shape)
        return xp.concatenate([x.ravel() for x in parts]).astype(float_type())

    future_copy = np.arange(len(ends))[:, None] * copies + np.arange(times)[None] % copies
    extended = Census(
        column(copy, future_copy),
        column(xp.where(is_needed, census.time[None], np.nan), horizons),
        column(xp.where(is_past, census.count[None], np.nan), np.nan),
        counts.shape,
        **{name: column(x, 0) for name, x in more.items() if x is not None},
    )
    track = track_of(extended, has_prior(model), visits_missed=True)
    own = xp.asarray(extended.series)[track.row].astype(np.int32)
    is_future = (track.row >= copy.size) & ~track.begins
    is_after = is_future | (track.time > ends[own // copies])
    changes: dict[str, Any] = {"is_scored": is_future, "rescales": ~is_after}
    if grace is not Grace.NONE:
        changes["absorbs"] = is_after
    if is_managed and grace is Grace.BY_HORIZON:
        changes["horizon"] = xp.nan_to_num(horizons.ravel()[own])
    if counts.added is not None and grace is not Grace.NONE:
        is_release = (is_ahead & (added > 0))[None] & (
            (census.time[None] < reach) | (grace is Grace.ALL)
        )
        is_own = is_release.ravel()[None] & (copy.ravel()[None] == own[:, None])
        releases = xp.where(is_own, xp.tile(census.time, copies)[None], -np.inf)
        changes["last_added"] = releases.max(axis=1)
    for name in ("row", "source"):  # as places in the data, and then among the durations
        x = getattr(track, name)
        changes[name] = xp.where(x < copy.size, x % count, x - copy.size + count)
    return pieces_of(model, dataclasses.replace(track, **changes), rows)


def _checked(table: Table, filtered: Filtered, track: Track, future: Values) -> Values:
    """The `future` at its rows. Of the counts before it, only whether they are possible matters."""
    logs = log_totals(table, filtered)
    xp = array_module(logs, future, track)
    is_impossible = (logs == -np.inf) & track.rescales[None]
    return xp.where(track.is_scored[None], future, xp.where(is_impossible, logs, 0))


def read_log_risks(table: Table, filtered: Filtered, track: Track, least: float) -> Values:
    logs, is_graced = log_totals(table, filtered), on_host(table.is_graced)
    xp = array_module(logs, is_graced)
    risks = xp.where(is_graced[None], least, xp.maximum(logs, least))
    return _checked(table, filtered, track, risks)


def read_log_sizes(
    table: Table, filtered: Filtered, track: Track, q: Float[Either, " rows"]
) -> Values:
    sizes = on_host(predicted_quantiles(table, filtered, q[None]))[:, 0]
    return _checked(table, filtered, track, array_module(sizes).log1p(sizes))


def _placed(
    into: Either, counts: Counts, track: Track, solution: Solution, values: Either
) -> Either:
    """The future rows of a track, on the last axis, at their places among all durations."""
    is_wanted = track.is_scored & ~(solution.values == -np.inf).any()
    places = track.row - math.prod(counts.shape)
    if has_tracers(into, is_wanted, values):
        places = jnp.where(is_wanted, places, into.shape[-1])
        return jnp.asarray(into).at[..., places].set(values, mode="drop")
    into = np.array(into)
    into[..., places[is_wanted]] = np.asarray(values)[..., is_wanted]
    return into


def size_quantiles(
    model: Model,
    counts: Counts,
    durations: Durations,
    q: Levels,
    tolerance: float | None,
    n_max: int | None = None,
) -> Levels:
    """The plan is checked on the highest level at each time, which needs the highest top."""
    model, counts, durations = on_host(frozen((model, counts, durations)))
    levels = on_host(q).reshape(len(q), -1)
    xp = array_module(levels, counts, durations)
    quantiles: Either = np.full(levels.shape, np.nan, float_type())
    demand = Demand(tolerance, n_max, precision=_QUANTILE_PRECISION, is_summed=False)
    for track in future_tracks(model, counts, Series.of(counts), durations, demand.rows):
        own = xp.asarray(levels)[:, xp.maximum(track.row - math.prod(counts.shape), 0)]
        highest = xp.max(own, axis=0, where=own < 1, initial=0.5)
        solution = filter_track(model, track, demand, read_log_sizes, highest)
        require_possible(model, counts, track, solution)
        if solution.size:
            each = on_host(predicted_quantiles(*solved(model, track, solution), own))
            sizes = combined(solution.trial, each.reshape(len(each), -1)).reshape(own.shape)
            sizes = sizes + 0 * (own + solution.values[None])  # NaN where either is
            quantiles = _placed(quantiles, counts, track, solution, sizes)
    return whole_sizes(quantiles).reshape(q.shape)


def risk_tracks(
    model: Model,
    counts: Counts,
    durations: Durations,
    target: Float[Either, ""],
    rows: int,
    grace: Grace = Grace.BY_HORIZON,
) -> list[Track]:
    """Tracks whose scored rows are the durations, over which the target is absorbing."""
    tracks = future_tracks(model, counts, Series.of(counts), durations, rows, grace)
    return [dataclasses.replace(x, target=target) for x in tracks]


def least_log_risk() -> float:
    """The least that the filter resolves. It works in plain floats, and needs room under a risk."""
    return 0.85 * math.log(np.finfo(float_type()).tiny)


def log_risks(
    model: Model,
    counts: Counts,
    durations: Durations,
    target: Float[Either, ""],
    demand: Demand,
    least: float | None = None,
    grace: Grace = Grace.BY_HORIZON,
) -> Durations:
    """The log risk by each duration. One under `least` is −inf, and is not refined."""
    least, demand = least or least_log_risk(), demand._replace(is_summed=False)
    all_logs: Either = np.full(durations.size, np.nan, float_type())
    for track in risk_tracks(model, counts, durations, target, demand.rows, grace):
        solution = filter_track(model, track, demand, read_log_risks, least)
        require_possible(model, counts, track, solution)
        xp = array_module(solution.values, track)
        logs = xp.where(solution.values < least + 1e-3, -np.inf, xp.minimum(solution.values, 0))
        if has_tracers(model, track):
            logs = _with_derivatives(logs, model, track, solution, durations.size)
        all_logs = _placed(all_logs, counts, track, solution, logs)
    return all_logs.reshape(durations.shape)


def _with_derivatives(
    logs: Values, model: Model, track: Track, solution: Solution, most: int
) -> Array:
    """Only the future rows, of which there are at `most` so many, get a pass backward."""
    is_future = track.is_scored if (known := concrete(track.is_scored)) is None else known
    wanted = array_module(is_future).argsort(~is_future, stable=True)[:most]
    wanted = wanted if known is None else wanted[known[wanted]]
    parts = (wanted[:, None] == np.arange(len(logs))[None]) & is_future[None]
    moving = with_derivatives(jnp.asarray(logs)[wanted], parts, model, track, solution)
    return jnp.asarray(logs).at[wanted].set(moving)
