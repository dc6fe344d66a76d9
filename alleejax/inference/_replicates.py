"""New data from a model, under the design of the data that were observed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import concrete
from ..data._checks import real_gaps
from ..data._observations import Counts, Establishments, Extinctions
from ..exact._establishment import log_establishment
from ..exact._extinction_time import ExtinctionTime
from ..models._base import Model, at_rows
from ..simulation._simulate import MAX_EVENTS, advance


def _establishments(key: jax.Array, model: Model, data: Establishments, count: int) -> list[Any]:
    chance = jnp.exp(log_establishment(model, data.n0, data.goal))
    fates = np.asarray(jax.random.uniform(key, (count, *data.shape)) < chance[None])
    return [Establishments(data.n0, x, data.goal) for x in fates]


def _extinctions(key: jax.Array, model: Model, data: Extinctions, count: int) -> list[Any]:
    """A row that died is taken to have been watched as long as any, and as often as it was."""
    times = np.asarray(ExtinctionTime(model, data.n0).sample(key, count))
    end = np.where(data.extinct, np.inf if data.extinct.all() else data.time.max(), data.time)
    dead = (times <= end) & (times < np.inf)
    last_seen: Any = [None] * count
    if data.last_seen is not None:
        between = data.extinct & (data.last_seen < data.time)
        widths = np.where(between, data.time - data.last_seen, np.nan)
        usual = np.nanmedian(widths) if between.sum() > data.extinct.sum() / 2 else np.nan
        widths = np.where(data.extinct, widths, usual)
        last_seen = np.where(dead, np.floor(times / widths) * widths, np.nan)
        times = np.where(np.isnan(last_seen), times, last_seen + widths)
    rows = zip(np.minimum(times, end), dead, last_seen, strict=True)
    return [Extinctions(data.n0, *row) for row in rows]


def _counts(key: jax.Array, model: Model, data: Counts, count: int) -> list[Any]:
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
    return [Counts(data.time, x.reshape(data.shape), data.series) for x in counts]


def replicates(key: jax.Array, model: Model, data: Any, count: int) -> list[Any]:
    """`count` data sets of the kind, the shape and the design of `data`."""
    draw = {Establishments: _establishments, Extinctions: _extinctions, Counts: _counts}
    kind = next(kind for kind in draw if isinstance(data, kind))
    return draw[kind](key, model, concrete(data), count)  # type: ignore[operator]
