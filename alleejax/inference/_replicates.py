"""New data from a model, under the design of the data that were observed."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._batching.stages import stage
from .._numerics.arrays import concrete, float_type
from ..data._checks import real_gaps
from ..data._observations import Counts, Establishments, Extinctions, Observations
from ..data._tracks import Census, Track, track_of
from ..exact.filtering._abundance import abundance
from ..exact.filtering._census import has_prior
from ..exact.filtering._future import size_quantiles
from ..exact.filtering._hidden import by_count
from ..exact.quantities._establishment import log_establishment
from ..exact.quantities._extinction_time import ExtinctionTime
from ..models._base import Model, at_rows, require_one_variable
from ..models._count_distributions import CountTable, are_whole, draw_count
from ..models._observed import observer, unobserved
from ..models._wrappers import Wrapper, structure
from ..simulation._simulate import MAX_EVENTS, advance

Sizes = Float[np.ndarray, "samples rows"]
# The relative error of a drawn size, which is far under the noise of a gap.
_TOLERANCE = 3e-3


def _establishments(
    key: jax.Array, model: Model, data: Establishments, count: int
) -> list[Establishments]:
    chance = jnp.exp(log_establishment(model, data.n0, data.goal))
    fates = np.asarray(jax.random.uniform(key, (count, *data.shape)) < chance[None])
    return [Establishments(data.n0, x, data.goal) for x in fates]


def _extinctions(key: jax.Array, model: Model, data: Extinctions, count: int) -> list[Extinctions]:
    """A row that died is taken to have been watched as long as any, and as often as it was."""
    times = np.asarray(ExtinctionTime(model, data.n0).sample(key, count))
    end = np.where(data.extinct, np.inf if data.extinct.all() else data.time.max(), data.time)
    dead = (times <= end) & (times < np.inf)
    last_seen: np.ndarray | list[None] = [None] * count
    if data.last_seen is not None:
        between = data.extinct & (data.last_seen < data.time)
        widths = np.where(between, data.time - data.last_seen, np.nan)
        usual = np.nanmedian(widths) if between.sum() > data.extinct.sum() / 2 else np.nan
        widths = np.where(data.extinct, widths, usual)
        last_seen = np.where(dead, np.floor(times / widths) * widths, np.nan)
        times = np.where(np.isnan(last_seen), times, last_seen + widths)
    rows = zip(np.minimum(times, end), dead, last_seen, strict=True)
    return [Extinctions(data.n0, *row) for row in rows]


def _counts(key: jax.Array, model: Model, data: Counts, count: int) -> list[Counts]:
    """Each series goes on from its first count, one gap at a time, all series at once."""
    first, second = real_gaps(data)
    index = np.arange(len(first))
    begins = np.flatnonzero(first != np.r_[-1, second[:-1]])
    lengths = np.diff(np.r_[begins, len(index)])
    counts, time = np.tile(data.count.ravel(), (count, 1)), data.time.ravel()
    for step in range(lengths.max(initial=0)):
        # A series that has ended repeats its last gap, so that every step has the same shape.
        gap, going = begins + np.minimum(step, lengths - 1), step < lengths
        here = at_rows(model, data.shape, first[gap])
        dt = np.where(going, time[second[gap]] - time[first[gap]], 0)
        after = advance(jax.random.fold_in(key, step), here, counts[:, first[gap]], dt)
        counts[:, second[gap][going]] = np.asarray(after)[:, going]
    if np.any(np.isnan(counts) & ~np.isnan(data.count.ravel())):
        raise ValueError(
            f"Under the null model, a population can take over {MAX_EVENTS:,} events between two "
            "counts, which is too many to simulate. It may be growing without limit."
        )
    return [data._with_counts(x.reshape(data.shape)) for x in counts]


@stage
def _counted(key: jax.Array, model: Model, track: Track, sizes: Sizes, table: CountTable) -> Sizes:
    def of_row(model: Model, keys: jax.Array, n: Float[Array, " samples"]) -> Array:
        seen = observer(model)
        return n if seen is None else jax.vmap(lambda k, x: draw_count(seen, k, x, table))(keys, n)

    keys = jax.random.split(key, sizes.shape[::-1])
    return by_count(of_row, model, track, keys, sizes.T, in_turn=True).T


def _first_sizes(key: jax.Array, model: Model, data: Counts, track: Track, count: int) -> Sizes:
    """Of each series: from its prior, or from what its first counts say."""
    rows = track.row[track.begins]
    if (seen := observer(model)) is None:
        return np.tile(data.count.ravel()[rows], (count, 1))
    if seen.initial is not None:
        means = np.broadcast_to(seen.initial, data.shape).ravel()[rows]
        return np.asarray(jax.random.poisson(key, means, (count, len(rows))), float_type())
    is_given = np.isin(np.arange(data.count.size), track.row[~track.is_scored]).reshape(data.shape)
    time, counts = (np.where(is_given, x, np.nan) for x in (data.time, data.count))
    first = Counts(time, counts, data.series, se=data.se)
    levels = jax.random.uniform(key, (count, *data.shape))
    sizes = abundance(model, first, tolerance=_TOLERANCE).quantile(levels)
    return np.asarray(sizes).reshape(count, -1)[:, rows]


def _wrapped_counts(key: jax.Array, model: Model, data: Counts, count: int) -> list[Counts]:
    """Each size is a random quantile, given the size before, so no event is simulated."""
    if structure(model).environments > 1:
        raise ValueError(
            "The bootstrap cannot draw counts under Switching. Compare the fits by AIC."
        )
    track = track_of(Census.of(data), has_prior(model))
    of_start, of_steps, of_counts = jax.random.split(key, 3)
    begins = np.flatnonzero(track.begins)
    lengths, sizes = np.diff(begins, append=len(track.row)), np.zeros((count, len(track.row)))
    sizes[:, begins] = _first_sizes(of_start, model, data, track, count)
    early, late = (0 * track.gap if x is None else x for x in (track.added_early, track.added_late))
    for step in range(1, lengths.max()):
        rows = begins[step < lengths] + step
        sources = np.tile(track.source[rows], count)[:, None]
        first = np.maximum(sizes[:, rows - 1] + early[rows], 0)
        before = Counts(np.tile(track.time[rows - 1], count)[:, None], first.reshape(-1, 1))
        levels = jax.random.uniform(jax.random.fold_in(of_steps, step), (1, len(sources), 1))
        after = size_quantiles(
            unobserved(at_rows(model, data.shape, sources)),
            concrete(before),
            np.tile(track.gap[rows], count)[:, None],
            levels,
            _TOLERANCE,
        )
        sizes[:, rows] = np.maximum(np.asarray(after).reshape(count, -1) + late[rows], 0)
    table = CountTable.around(data.count)
    drawn = np.asarray(_counted(of_counts, model, track, sizes.astype(float_type()), table))
    if are_whole(data.count):  # as the real estimates were rounded
        drawn = np.where(drawn > 0, np.maximum(np.round(drawn), 1), 0)
    counts = np.tile(data.count.ravel(), (count, 1))
    is_drawn = track.is_scored & ~np.isnan(track.count)
    counts[:, track.row[is_drawn]] = drawn[:, is_drawn]
    return [data._with_counts(x.reshape(data.shape)) for x in counts]


def replicates(key: jax.Array, model: Model, data: Observations, count: int) -> list[Observations]:
    """`count` data sets of the kind, the shape and the design of `data`."""
    require_one_variable(model)
    is_plain = not isinstance(model, Wrapper) and getattr(data, "added", None) is None
    of_counts = _counts if is_plain else _wrapped_counts
    draw = {Establishments: _establishments, Extinctions: _extinctions, Counts: of_counts}
    kind = next(kind for kind in draw if isinstance(data, kind))
    return draw[kind](key, model, concrete(data), count)  # type: ignore[operator]
