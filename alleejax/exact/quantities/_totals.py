"""What adds up over a whole life, from a table or from a stream; and what is read from that."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics.arrays import frozen, log_add, log_complement, select
from ..._numerics.scaled import Scaled
from ...models._adjoint import Derivatives, Moved
from ...models._base import Model
from ...models._grid import Codes, Mask, Rows
from ...models._regimes import stage_starts
from ...models._status import Status, first_failure, flag
from ...models._structure import Seasons
from ...models._wrappers import structure
from ..chain._legs import by_stage, legs_of
from ..chain._stream import Stream, front_footprint
from ..chain._tables import Truncation
from ..linear._streamed import CHECKPOINTS, Totals, descend, descend_with_gradient
from ..planning._refinement import Resolution
from ..planning._search import Reading
from ..time._dense import least_dense_log
from ..time._gap import Extent, for_ever
from ..time._pulse import Landing
from ..time._seasons import through_all_seasons
from ..time._stages import over_stages


def landing_in(chain: Truncation) -> Landing:
    return Landing(chain.highest, chain.generators.environments)


def _unresolved_seasons(chain: Truncation, totals: Totals, seasons: Seasons) -> Mask:
    """A life so long that a period's chances underflow, and states may seem closed that are not."""
    generators = jax.tree.map(lambda x: x[-len(seasons.starts) :], frozen(chain.generators))
    each = generators.environments
    # Where each size can fall, and each state can reach the others of its size, none is closed.
    falls = (generators.rates.down[..., each - 1 :] > 0).any(axis=(0, 2))
    may_be_closed = jnp.any(chain.is_alive & ~falls)
    is_long = totals.time - jnp.log(seasons.period) > -0.9 * least_dense_log()
    return is_long | ((totals.stuck > -np.inf) & ~may_be_closed)


def totals_in_table(
    model: Model, chain: Truncation, resolution: Resolution
) -> tuple[Totals, Codes]:
    """By steps up to the last stage, and then by one elimination; with a status."""
    extent, start = Extent(chain.floor, chain.ceiling, resolution.steps), chain.start
    legs = legs_of(model, 0.0, jnp.maximum(stage_starts(model)[-1], 0))
    is_alive = jnp.broadcast_to(chain.is_alive[None], chain.is_held.shape)
    if legs.absorbs is not None:  # the last pulse is at the very end of those legs
        endless = legs_of(model, 0.0, jnp.full_like(resolution.top, np.inf))
        legs = endless._replace(durations=legs.durations, seasons=legs.seasons)
        is_alive |= (jnp.asarray(legs.absorbs) == 0)[:, None] & chain.is_fallen[None]
    # The time alive, that at a top which holds the population back, and that at a bad rate.
    rewards = jnp.stack([is_alive, chain.is_held, chain.is_unsound])
    earned = Scaled.zeros((len(rewards),), start.dtype)
    if structure(model).stages > 1:
        ends, times, _ = over_stages(chain.generators, start, legs, extent, landing_in(chain), True)
        assert times is not None
        start, earned = ends[-1], jax.vmap(times.total)(rewards)
    if legs.seasons is None:
        last, is_closed = for_ever(chain.in_regime(-1), start, extent)
        earned += jax.vmap(last.total)(rewards[:, -1])
    else:
        generators, seasons = jax.tree.map(
            lambda x: x[-1], (by_stage(chain.generators, legs), legs.seasons)
        )
        rates = rewards[:, -1].T.astype(start.dtype)
        last, is_closed, each_period = through_all_seasons(
            generators, start, seasons, rates, extent
        )
        earned += (last[:, None] * jnp.where(is_closed[:, None], rates, each_period)).sum(0)
    # A top that holds the population back hides at most about as many times its own share of the
    # time as it is high.
    hidden = earned[1] * (resolution.top + 1)
    totals = Totals(
        time=earned[0].log(),
        beyond=(last.total(chain.is_beyond) + hidden).log(),
        unsound=earned[2].log(),
        stuck=last.total(chain.is_alive & is_closed).log(),
        fallen=last.total(chain.is_fallen).log(),
    )
    if legs.seasons is None:
        return totals, jnp.int32(0)
    is_too_large = jnp.isnan(last.mantissa).any()
    is_unresolved = _unresolved_seasons(chain, totals, seasons)
    return totals, first_failure(
        flag(is_too_large, Status.TOO_MANY_STATES), flag(is_unresolved, Status.UNRESOLVED)
    )


def _bad_rates(totals: Totals) -> Codes:
    return flag(totals.unsound > -np.inf, Status.BAD_RATE)


def streamed_totals(
    stream: Stream, log_of: Callable[[Totals], Rows], moved: Moved | None = None
) -> tuple[Totals, Derivatives | None]:
    """The totals over the stream's sizes, and the gradient of `log_of(totals)` in `moved`."""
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


def with_derivatives_if_certain(log: Rows, own: Rows, other: Rows) -> Rows:
    """Gives `log` = log(1 − e^other) the derivatives of `own`, the same chance summed directly.

    That is only where `other` is −inf, so that it has no derivatives to pass on.
    """
    own = jnp.where((other == -np.inf) & (own > -np.inf), own, 0)
    return log + (own - frozen(own))


def mean_time(totals: Totals, escapes: Mask) -> Reading:
    is_endless = (totals.stuck > -np.inf) | (escapes & (totals.beyond > -np.inf))
    log = jnp.where(is_endless, np.inf, totals.time)
    hidden = frozen(jnp.where(is_endless, 0, jnp.exp(totals.beyond - totals.time)))
    return Reading(log, log, hidden, _bad_rates(totals))


def either_fate(won: Rows, lost: Rows, wins: Mask) -> tuple[Rows, Rows]:
    """The log chance that is asked for; and the smaller of the two, which has relative accuracy."""
    smaller = jnp.minimum(jnp.where(won < lost, won, lost), math.log(0.6))
    larger = log_complement(jnp, jnp.maximum(smaller, -1e4))
    log = jnp.where((won < lost) == wins, smaller, larger)
    return with_derivatives_if_certain(log, *select(wins, (won, lost), (lost, won))), smaller


def establishment(totals: Totals, wins: Mask) -> Reading:
    """The chance of passing the top if it `wins`, or else of dying or getting stuck under it."""
    log, smaller = either_fate(totals.beyond, log_add(totals.fallen, totals.stuck), wins)
    return Reading(log, smaller, jnp.zeros_like(log), _bad_rates(totals))


def endless_life(totals: Totals, lives: Mask, escapes: Mask) -> Reading:
    """The chance that it `lives` for ever, or not. If it `escapes`, passing the top is living."""
    endless = log_add(jnp.where(escapes, totals.beyond, -np.inf), totals.stuck)
    return Reading(*either_fate(endless, totals.fallen, lives), None, _bad_rates(totals))
