"""The mean time on one tile: by a quick method, and by elimination where that gives up."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._numerics.arrays import frozen
from ..models._adjoint import Moved, Slopes, with_slopes
from ..models._base import Model
from ..models._chain import is_single_step, longest_jumps, rates_by_jump
from ..models._grid import Codes, Mask, Rows, Tile
from ..models._start import start_of
from ..models._status import Status, first_failure, flag, most_states
from ._by_segments import FEW_STATES, log_time_by_segments, stretch_for
from ._downward import log_time_down, suits
from ._upward import log_total_time
from .solvers._elimination import LEAVES, SAFE, UNSOUND, Fall, Moves
from .tables._moves import descend, descend_reversibly
from .tables._reach import Reach, reach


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


def judge(log_time: Rows, mishap: Codes, status: Codes) -> tuple[Rows, Codes]:
    """The log mean time and the status, given the worst that can befall the population."""
    unsound = (mishap == UNSOUND) | ((mishap == SAFE) & ~(log_time < jnp.inf))
    status = first_failure(flag(unsound, Status.BAD_RATE), flag(mishap == LEAVES, status))
    return jnp.where(mishap == SAFE, log_time, jnp.inf), status


def _plan(
    model: Model, n0: Rows, target: Rows, horizon: Rows, far_drift: Rows, n_max: Rows | None
) -> tuple[Reach, Mask]:
    """The states to visit, and whether no jump at all leads down to the target."""
    offsets = jnp.arange(1, longest_jumps(model)[1] + 1, dtype=n0.dtype)
    rates, sound = jax.vmap(lambda n: rates_by_jump(model, n))(target + offsets)
    closed = [(w == 0) | (offsets > -jump) for jump, w in rates.items() if jump < 0]
    is_cut_off = functools.reduce(operator.and_, closed, sound).all()
    return reach(model, n0, horizon, far_drift, n_max), is_cut_off


def _fall(
    descend: Callable[..., Fall],
    model: Model,
    ok: Mask,
    n0: Rows,
    target: Rows,
    plan: Reach,
    cut_off: Mask,
) -> tuple[Rows, Codes]:
    """The log mean time and the status, by removing states in the way that `descend` does."""
    top = jnp.where(ok & ~cut_off, plan.top, 0)

    def step(fall: Fall, n: Rows, move: Moves) -> Fall:
        return fall.for_time(move, (n == n0) & (n0 <= top), plan.complete)

    walker = descend(target, top, step, Fall.at_top(longest_jumps(model), n0.shape)).walker
    mishap = jnp.where(n0 > top, LEAVES, walker.mishap[0])
    return judge(walker.reward.log()[0], mishap, flag(~cut_off, plan.status))


def _by_elimination(
    tile: Tile, ok: Mask, n0: Rows, target: Rows, *far: Rows | None
) -> tuple[Rows, Codes]:
    plan = frozen(tile).map(_plan, jnp.where(ok, n0, jnp.nan), target, *far)
    return _fall(functools.partial(descend, tile), tile.template, ok, n0, target, *plan)


def with_adjoint(
    model: Model,
    ok: Mask,
    n0: Rows,
    target: Rows,
    horizon: Rows,
    far_drift: Rows,
    moved: Moved,
    n_max: Rows | None = None,
) -> tuple[tuple[Rows, None, Slopes], Codes]:
    ok &= n0 > target
    plan = _plan(frozen(model), jnp.where(ok, n0, jnp.nan), target, horizon, far_drift, n_max)

    def log_time(build: Callable[[Slopes], Model], here: Slopes) -> tuple[Rows, Codes]:
        value, status = _fall(
            functools.partial(descend_reversibly, build, here), model, ok, n0, target, *plan
        )
        return jnp.where(ok, value, -jnp.inf), flag(ok, status)

    return with_slopes(log_time, model, moved)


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
        found = log_total_time(tile, suited, n0, target, span, limit, has_bounded_rates)
        return jnp.where(suited, found, jnp.nan)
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
    slow, failure = jax.lax.cond(
        jnp.any(left),
        lambda: _by_elimination(tile, left, n0, target, horizon, far_drift, n_max),
        lambda: (value, status),
    )
    return jnp.where(left, slow, value), jnp.where(left, failure, status)
