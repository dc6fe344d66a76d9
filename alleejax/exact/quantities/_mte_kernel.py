"""The mean time on one tile: by a quick method, and by elimination where that gives up."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..._numerics.arrays import frozen
from ...models._adjoint import Derivatives, Moved
from ...models._base import Model
from ...models._chain import is_single_step, longest_jumps, rates_by_jump
from ...models._grid import Codes, Mask, Rows, Tile
from ...models._start import start_of
from ...models._status import Status, first_failure, flag, most_states
from ..chain._stream import Stream
from ..fast._by_segments import FEW_STATES, log_time_by_segments, stretch_for
from ..fast._downward import log_time_down, suits
from ..fast._upward import log_total_time
from ..linear._streamed import Totals
from ..planning._reach import Reach, reach
from ._totals import streamed_totals


@dataclasses.dataclass(frozen=True)
class Effort:
    """What a kernel is compiled to be ready for.

    Attributes:
        is_thorough: for points that the quick methods cannot serve.
        may_be_long: for a few points of many states, which an accelerator scans.
        has_bounded_rates: only for rates that allow longer blocks.
    """

    is_thorough: bool = True
    may_be_long: bool = True
    has_bounded_rates: bool = False


_EVERYTHING = Effort()


def judge(totals: Totals, plan: Reach, starts_above: Mask | bool = False) -> tuple[Rows, Codes]:
    """The log mean time, which is inf if the population can stick or escape; and the status."""
    is_stuck = totals.stuck > -jnp.inf
    leaves = starts_above | (~plan.complete & (totals.beyond > -jnp.inf))
    is_unsound = (totals.unsound > -jnp.inf) | ~(is_stuck | leaves | (totals.time < jnp.inf))
    status = first_failure(flag(is_unsound, Status.BAD_RATE), flag(leaves & ~is_stuck, plan.status))
    return jnp.where(is_stuck | leaves, jnp.inf, totals.time), status


def _plan(
    model: Model, n0: Rows, target: Rows, horizon: Rows, far_drift: Rows, n_max: Rows | None
) -> Reach:
    """There are no states to visit if no jump at all leads down to the target."""
    offsets = jnp.arange(1, longest_jumps(model)[1] + 1, dtype=n0.dtype)
    rates, sound = jax.vmap(lambda n: rates_by_jump(model, n))(target + offsets)
    closed = [(w == 0) | (offsets > -jump) for jump, w in rates.items() if jump < 0]
    is_needed = ~functools.reduce(operator.and_, closed, sound).all() & ~jnp.isnan(n0)
    top, complete, status = reach(model, n0, horizon, far_drift, n_max)
    return Reach(jnp.where(is_needed, top, 0), complete, flag(is_needed, status))


def _by_elimination(
    source: Model | Tile, n0: Rows, target: Rows, plan: Reach, moved: Moved | None = None
) -> tuple[Rows, Codes, Derivatives | None]:
    stream = Stream(source, n0, plan.top, lowest=target + 1)
    totals, derivatives = streamed_totals(stream, lambda x: x.time, moved)
    return *judge(totals, plan, starts_above=n0 > plan.top), derivatives


def with_adjoint(
    model: Model,
    ok: Mask,
    n0: Rows,
    target: Rows,
    horizon: Rows,
    far_drift: Rows,
    moved: Moved,
    n_max: Rows | None = None,
) -> tuple[tuple[Rows, None, Derivatives | None], Codes]:
    ok &= n0 > target
    plan = _plan(frozen(model), jnp.where(ok, n0, jnp.nan), target, horizon, far_drift, n_max)
    log, status, derivatives = _by_elimination(model, n0, target, plan, moved)
    return (jnp.where(ok, log, -jnp.inf), None, derivatives), flag(ok, status)


def _state_by_state(
    tile: Tile,
    ok: Mask,
    n0: Rows,
    target: Rows,
    horizon: Rows,
    far_drift: Rows,
    n_max: Rows | None,
    has_bounded_rates: bool,
) -> Rows:
    """By the lean pass for the model's jumps, and NaN where there is none or it gives up."""
    if is_single_step(tile.template):
        span = jnp.maximum(n0, horizon)
        limit = most_states() if n_max is None else jnp.minimum(n_max, most_states())
        suited = ok & (far_drift < 0) & (span < limit)
        log_time = log_total_time(tile, suited, n0, target, span, limit, has_bounded_rates)
        return jnp.where(suited, log_time, jnp.nan)
    if suits(tile.template):
        down = functools.partial(log_time_down, tile)
        return _below_the_tail(down, tile, ok, n0, target, horizon, far_drift, n_max)
    return jnp.full_like(n0, jnp.nan)


def _below_the_tail(
    log_time: Callable[[Rows, Rows, Rows], Rows],
    tile: Tile,
    ok: Mask,
    n0: Rows,
    target: Rows,
    *far: Rows | None,
) -> Rows:
    """`log_time(n0, target, top)`, where there is a top above which the states are negligible."""
    plan = frozen(tile).map(reach, jnp.where(ok, n0, jnp.nan), *far)
    suited = ok & plan.complete
    return jnp.where(suited, log_time(n0, target, jnp.where(suited, plan.top, 0)), jnp.nan)


def on_tile(
    tile: Tile,
    ok: Mask,
    *,
    target: Rows,
    effort: Effort = _EVERYTHING,
    most_span: Rows | float = math.inf,
    n0: Rows | None = None,
    horizon: Rows | None = None,
    far_drift: Rows | None = None,
    n_max: Rows | None = None,
) -> tuple[Rows, Codes]:
    """It is NaN, with the status OK, beyond `most_span` and where the `effort` is not enough."""
    status = flag(ok, Status.OK)
    if n0 is None or horizon is None or far_drift is None:
        (n0, horizon, far_drift, *_), lacking = frozen(tile).map(start_of, ok, n0)
        status = status if lacking is None else lacking
    ok &= (status == Status.OK.value) & ~(jnp.maximum(n0, horizon) > most_span)
    given = tile, ok & (n0 > target), n0, target, horizon, far_drift, n_max
    if effort.may_be_long and (stretch := stretch_for(tile.template, len(ok))):
        scan = functools.partial(tile.map, functools.partial(log_time_by_segments, stretch=stretch))
        value = jax.lax.cond(
            jnp.any(ok & (jnp.maximum(n0, horizon) > FEW_STATES)),
            lambda: _below_the_tail(scan, *given),
            lambda: _state_by_state(*given, effort.has_bounded_rates),
        )
    else:
        value = _state_by_state(*given, effort.has_bounded_rates)
    value = jnp.where(n0 <= target, -jnp.inf, value)
    if not effort.is_thorough:
        return value, status
    left = ok & jnp.isnan(value)

    def by_elimination() -> tuple[Rows, Codes]:
        starts = jnp.where(left, n0, jnp.nan)
        plan = frozen(tile).map(_plan, starts, target, horizon, far_drift, n_max)
        return _by_elimination(tile, n0, target, plan)[:2]

    slow, failure = jax.lax.cond(jnp.any(left), by_elimination, lambda: (value, status))
    return jnp.where(left, slow, value), jnp.where(left, failure, status)
