"""What adds up over a whole life, from a table or from a stream; and what is read from that."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics.arrays import frozen, log_add, log_complement, select
from ..._numerics.extended import joined
from ...models._adjoint import Moved, Slopes
from ...models._base import Model
from ...models._grid import Mask, Rows
from ...models._regimes import durations, stage_starts
from ...models._wrappers import structure
from ..chain._stream import Stream, front_footprint
from ..chain._tables import Truncation
from ..linear._streamed import CHECKPOINTS, Totals, descend, descend_with_gradient
from ..planning._refinement import Resolution
from ..planning._search import Reading
from ..time._gap import Extent, for_ever, over_stages


def totals_in_table(model: Model, chain: Truncation, resolution: Resolution) -> Totals:
    """By steps up to the last stage, and then by one elimination."""
    extent, start, earlier = Extent(chain.floor, chain.ceiling, resolution.steps), chain.start, []
    if structure(model).stages > 1:
        lengths = durations(model, 0.0, jnp.maximum(stage_starts(model)[-1], 0))[:-1]
        generators = jax.tree.map(lambda x: x[:-1], chain.generators)
        ends, times, _ = over_stages(generators, start, lengths, extent, with_occupancy=True)
        start, earlier = ends[-1], [times]
    last, is_closed = for_ever(chain.in_stage(-1), start, extent)
    times = joined(*earlier, last[None])
    # A top that holds the population back hides at most about as many times its own share of the
    # time as it is high.
    hidden = times.total(chain.is_held) * (resolution.top + 1)
    return Totals(
        time=times.total(chain.is_alive[None]).log(),
        beyond=(last.total(chain.is_beyond) + hidden).log(),
        unsound=times.total(chain.is_unsound).log(),
        stuck=last.total(chain.is_alive & is_closed).log(),
        fallen=last.total(chain.is_fallen).log(),
    )


def streamed_totals(
    stream: Stream, log_of: Callable[[Totals], Rows], moved: Moved | None = None
) -> tuple[Totals, Slopes | None]:
    """Of the sizes from the stream's lowest up, with the gradient of a `log_of` them."""
    floor = stream.lowest - jnp.ones_like(stream.top)
    if moved is None:
        return descend(stream.levels(), floor, stream.top).totals(), None
    here, build = moved.split(stream.model)
    return descend_with_gradient(
        lambda moving, n: stream._replace(source=build(moving)).levels()(n),
        log_of,
        here,
        floor,
        stream.top,
    )


def reverse_footprint(model: Model) -> int:
    """The floats that a point's stream holds in reverse mode."""
    return 2 * CHECKPOINTS * front_footprint(model)


def with_slopes_if_certain(log: Rows, own: Rows, other: Rows) -> Rows:
    """A chance of 1, as the complement of an `other` of 0, takes the slopes of its `own` sum."""
    own = jnp.where((other == -np.inf) & (own > -np.inf), own, 0)
    return log + (own - frozen(own))


def mean_time(totals: Totals, escapes: Mask) -> Reading:
    is_endless = (totals.stuck > -np.inf) | (escapes & (totals.beyond > -np.inf))
    log = jnp.where(is_endless, np.inf, totals.time)
    hidden = frozen(jnp.where(is_endless, 0, jnp.exp(totals.beyond - totals.time)))
    return Reading(log, log, hidden, totals.unsound > -np.inf)


def _either_fate(won: Rows, lost: Rows, wins: Mask) -> tuple[Rows, Rows]:
    """The log chance that is asked for; and the smaller of the two, which has relative accuracy."""
    smaller = jnp.minimum(jnp.where(won < lost, won, lost), math.log(0.6))
    larger = log_complement(jnp, jnp.maximum(smaller, -1e4))
    log = jnp.where((won < lost) == wins, smaller, larger)
    return with_slopes_if_certain(log, *select(wins, (won, lost), (lost, won))), smaller


def establishment(totals: Totals, wins: Mask) -> Reading:
    """The chance of passing the top if it `wins`, or else of dying or getting stuck under it."""
    log, smaller = _either_fate(totals.beyond, log_add(totals.fallen, totals.stuck), wins)
    return Reading(log, smaller, jnp.zeros_like(log), totals.unsound > -np.inf)


def endless_life(totals: Totals, lives: Mask, escapes: Mask) -> Reading:
    """The chance that it `lives` for ever, or does not. What passes the top is taken to."""
    endless = log_add(jnp.where(escapes, totals.beyond, -np.inf), totals.stuck)
    return Reading(*_either_fate(endless, totals.fallen, lives), None, totals.unsound > -np.inf)
