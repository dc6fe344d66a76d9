"""The exact mean time to extinction."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._batching.placement import entry_point
from .._batching.schedule import on_accelerator
from .._numerics.arrays import concrete, frozen, may_hold
from ..models._adjoint import Moved, evaluate_with_adjoint, has_many_weights, with_slopes
from ..models._base import Model
from ..models._chain import is_single_step, longest_jumps, rates_by_jump
from ..models._grid import Method, Tile, evaluate, numbers
from ..models._start import Start, survey
from ..models._status import Status, first_failure, flag, most_states, report
from ._by_segments import FEW_STATES, log_time_by_segments, stretch_for
from ._downward import log_time_down, suits
from ._upward import log_total_time
from .solvers._elimination import LEAVES, SAFE, UNSOUND, Fall, Moves
from .solvers._problem import Mask, Rows
from .tables._moves import descend, descend_reversibly, front_footprint, reverse_footprint
from .tables._reach import Reach, reach


class MeanTime(NamedTuple):
    log: jax.Array
    status: jax.Array
    start: Start


def judge(log_time: jax.Array, mishap: jax.Array, status: jax.Array) -> tuple[Any, Any]:
    """The log mean time and the status, given the worst that can befall the population."""
    unsound = (mishap == UNSOUND) | ((mishap == SAFE) & ~(log_time < jnp.inf))
    status = first_failure(flag(unsound, Status.BAD_RATE), flag(mishap == LEAVES, status))
    return jnp.where(mishap == SAFE, log_time, jnp.inf), status


def _plan(model: Model, n0: jax.Array, target: jax.Array, *far: Any) -> tuple[Reach, jax.Array]:
    """The states to visit, and whether no jump at all leads down to the target."""
    offsets = jnp.arange(1, longest_jumps(model)[1] + 1, dtype=n0.dtype)
    rates, sound = jax.vmap(lambda n: rates_by_jump(model, n))(target + offsets)
    closed = [(w == 0) | (offsets > -jump) for jump, w in rates.items() if jump < 0]
    return reach(model, n0, *far), functools.reduce(operator.and_, closed, sound).all()


def _fall(
    descend: Callable[..., Fall],
    model: Model,
    ok: jax.Array,
    n0: jax.Array,
    target: jax.Array,
    plan: Reach,
    cut_off: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The log mean time and the status, by removing states in the way that `descend` does."""
    top = jnp.where(ok & ~cut_off, plan.top, 0)

    def step(fall: Fall, n: jax.Array, move: Moves) -> Fall:
        return fall.for_time(move, (n == n0) & (n0 <= top), plan.complete)

    walker = descend(target, top, step, Fall.at_top(longest_jumps(model), n0.shape)).walker
    mishap = jnp.where(n0 > top, LEAVES, walker.mishap[0])
    return judge(walker.reward.log()[0], mishap, flag(~cut_off, plan.status))


def _by_elimination(
    tile: Tile, ok: jax.Array, n0: jax.Array, target: jax.Array, *far: Any
) -> tuple[jax.Array, jax.Array]:
    plan = frozen(tile).map(_plan, jnp.where(ok, n0, jnp.nan), target, *far)
    return _fall(functools.partial(descend, tile), tile.template, ok, n0, target, *plan)


def _with_adjoint(
    model: Model,
    ok: jax.Array,
    n0: jax.Array,
    target: jax.Array,
    horizon: jax.Array,
    fate: jax.Array,
    moved: Moved,
    n_max: Any = None,
) -> tuple[Any, jax.Array]:
    ok &= n0 > target
    plan = _plan(frozen(model), jnp.where(ok, n0, jnp.nan), target, horizon, fate, n_max)

    def log_time(*moving: Any) -> tuple[jax.Array, jax.Array]:
        value, status = _fall(
            functools.partial(descend_reversibly, *moving), model, ok, n0, target, *plan
        )
        return jnp.where(ok, value, -jnp.inf), flag(ok, status)

    return with_slopes(log_time, model, moved)


def _state_by_state(
    tile: Tile, ok: Mask, n0: Rows, target: Rows, horizon: Rows, fate: Rows, n_max: Rows | None
) -> Rows:
    """By the lean pass for the model's jumps, and NaN where there is none or it gives up."""
    if is_single_step(tile.template):
        span = jnp.maximum(n0, horizon)
        limit = most_states() if n_max is None else jnp.minimum(n_max, most_states())
        suited = ok & (fate < 0) & (span < limit)
        return jnp.where(suited, log_total_time(tile, suited, n0, target, span, limit), jnp.nan)
    if suits(tile.template):
        down = functools.partial(log_time_down, tile)
        return _below_the_tail(down, tile, ok, n0, target, horizon, fate, n_max)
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


def _log_mte(
    tile: Tile,
    ok: jax.Array,
    n0: jax.Array,
    target: jax.Array,
    horizon: jax.Array,
    fate: jax.Array,
    n_max: Any = None,
    thorough: bool = True,
    may_be_long: bool = True,
) -> tuple[jax.Array, Any]:
    """Unless `thorough`, what the quick methods leave is NaN."""
    given = tile, ok & (n0 > target), n0, target, horizon, fate, n_max
    if may_be_long and (stretch := stretch_for(tile.template, len(ok))):
        scan = functools.partial(tile.map, functools.partial(log_time_by_segments, stretch=stretch))
        value = jax.lax.cond(
            jnp.any(ok & (jnp.maximum(n0, horizon) > FEW_STATES)),
            lambda: _below_the_tail(scan, *given),
            lambda: _state_by_state(*given),
        )
    else:
        value = _state_by_state(*given)
    value = jnp.where(n0 <= target, -jnp.inf, value)
    if not thorough:
        return value, None
    left = ok & jnp.isnan(value)
    slow, status = jax.lax.cond(
        jnp.any(left),
        lambda: _by_elimination(tile, left, n0, target, horizon, fate, n_max),
        lambda: (value, flag(left, Status.OK)),
    )
    return jnp.where(left, slow, value), flag(left, status)


def solve_mte(model: Model, arguments: dict[str, jax.Array]) -> MeanTime:
    start, status = survey(model, arguments)
    known = {"n0": start.n0, "horizon": start.horizon, "fate": start.fate}
    width = 4096 if is_single_step(model) else 1024
    method = Method(_log_mte, width, front_footprint(model), on_tiles=True)
    rest = {name: x for name, x in arguments.items() if name != "n0"}
    given: dict[str, Any] = {"known": known, "status": status, "cost": start.span}
    if has_many_weights(model):
        (value, *_), status = evaluate_with_adjoint(
            Method(_with_adjoint, 1, reverse_footprint(model)), model, rest, plainly=method, **given
        )
        return MeanTime(value, status, start)
    solve = functools.partial(evaluate, method, model, rest, **given)
    # Where the values are known, a method is compiled only if a point turns out to need it.
    options = {"may_be_long": not on_accelerator() or may_hold(start.span > FEW_STATES)}
    fate = concrete(start.fate)
    if suits(model) and fate is not None and not np.any(fate >= 0):
        value, status = solve(options=options | {"thorough": False})
        if not np.any(np.isnan(concrete(value)) & (concrete(status) == Status.OK.value)):
            return MeanTime(value, status, start)
    value, status = solve(options=options)
    return MeanTime(value, status, start)


@entry_point
def log_mte(
    model: Model,
    n0: ArrayLike | None = None,
    *,
    target: ArrayLike = 0,
    n_max: ArrayLike | None = None,
) -> jax.Array:
    """The logarithm of the exact mean time until the population is `target` or smaller.

    τ solves Σ_r W_r(n) (τ(n + r) − τ(n)) = −1, with τ = 0 up to the target. For single steps,

        τ(m) = Σ_{k=1..m} Σ_{i≥k} (1/d(i)) Π_{j=k..i−1} b(j)/d(j).

    Args:
        model: a model, or a grid of them.
        n0: the starting size. The default is the capacity, rounded down.
        target: the quasi-extinction threshold: this size, or a smaller one, counts as extinct.
        n_max: a bound on the states to look at. The result is NaN where higher ones matter.

    Returns:
        An array of the shape that the model and the arguments broadcast to. It is `inf` where
        extinction is not certain or its mean time diverges, and `-inf` where n0 ≤ target.

    >>> round(float(aj.log_mte(aj.Cooperative(mu=50, lam=2, gamma=25, beta=0.06))), 3)
    59.67
    """
    arguments = numbers(n0=n0, target=target, n_max=n_max)
    value, status, _ = solve_mte(model, arguments)
    report(status, model, arguments)
    return value


@entry_point
def mte(
    model: Model,
    n0: ArrayLike | None = None,
    *,
    target: ArrayLike = 0,
    n_max: ArrayLike | None = None,
) -> jax.Array:
    """exp(`log_mte`). It overflows to `inf` above about 1e308, or 3e38 in float32.

    >>> round(float(aj.mte(aj.Linear(b=0, d=2), n0=2)), 6)
    0.75
    """
    return exp_of(log_mte(model, n0, target=target, n_max=n_max))


@jax.jit
def exp_of(log_time: jax.Array) -> jax.Array:
    """exp, without letting a masked point's NaN reach the gradients of the others."""
    finite = log_time < jnp.log(jnp.finfo(log_time.dtype).max)
    return jnp.where(finite, jnp.exp(jnp.where(finite, log_time, 0)), log_time + jnp.inf)


@entry_point
def diagnose(
    model: Model,
    n0: ArrayLike | None = None,
    *,
    target: ArrayLike = 0,
    n_max: ArrayLike | None = None,
) -> jax.Array:
    """The `Status` code of each point, as integers: OK, or why `log_mte` is NaN there.

    >>> codes = aj.diagnose(aj.Logistic(b=[2, -1, 2], d=1, K=[50, 50, 1e12]))
    >>> [aj.Status(code).name for code in codes.tolist()]
    ['OK', 'BAD_PARAMETER', 'TOO_MANY_STATES']
    """
    return solve_mte(frozen(model), numbers(n0=n0, target=target, n_max=n_max)).status
