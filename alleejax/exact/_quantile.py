"""Inverting a distribution function.

y = log(−log survival) is close to a straight line in u = log t in both tails, so Newton's method
is used on y(u), inside a bracket that it falls back on halving.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._numerics.arrays import concrete, epsilon, in_float64
from ..models._status import Status, first_failure, flag
from ._evolve import Solution

Law = Callable[[jax.Array], Solution]  # of log t
_MOST_STEPS = 80


class _Search(NamedTuple):
    u: jax.Array
    below: jax.Array
    above: jax.Array
    reach: jax.Array  # the longest step to take
    slope: jax.Array
    done: jax.Array
    status: jax.Array
    turn: Any


@jax.jit
def log_hazard(logs: jax.Array) -> jax.Array:
    """y, the logarithm of the cumulative hazard."""
    tiny = logs[..., 2] < -40
    return jnp.where(tiny, logs[..., 2], jnp.log(-jnp.where(tiny, -1, logs[..., 1])))


@jax.jit
def _improve(search: _Search, level: jax.Array, logs: jax.Array, status: jax.Array) -> _Search:
    u, y = search.u, log_hazard(logs)
    slope, miss = jnp.exp(u + logs[..., 0] - logs[..., 1] - y), y - level
    below, above = jnp.where(miss < 0, u, search.below), jnp.where(miss > 0, u, search.above)
    step = jnp.where(slope > 0, -miss / slope, -jnp.sign(miss) * search.reach)
    step = jnp.where(jnp.isnan(step), -miss, step)
    new = u + jnp.clip(step, -search.reach, search.reach)
    wide = ~jnp.isfinite(below + above)
    # Every third step halves, so that a bracket shrinks whatever Newton's steps do.
    trusted = (new > below) & (new < above) & ((search.turn % 3 < 2) | (jnp.abs(miss) < 1e-2))
    tolerance = 1e-7 if in_float64() else 1e-3
    close = (jnp.abs(step) < tolerance) & (jnp.abs(miss) < tolerance)
    found = close | (above - below < tolerance**2)
    new = jnp.where(wide | trusted | found, new, (below + above) / 2)
    moved = _Search(
        jnp.where(jnp.isnan(miss), jnp.nan, new),
        below,
        above,
        2 * search.reach,
        slope,
        found | jnp.isnan(miss),
        status[..., 1:].max(axis=-1),
        search.turn,
    )
    kept = jax.tree.map(lambda a, b: jnp.where(search.done, a, b), search[:-1], moved[:-1])
    return _Search._make([*kept, search.turn + 1])


def solve(law: Law, level: Any, guess: Any, below: Any, above: Any) -> tuple[Any, Any, Any]:
    """The u where y = `level`, the slope there, and the status. A level not finite is skipped."""
    level, *start = jnp.broadcast_arrays(level, guess, below, above)
    one, skipped = jnp.ones_like(level), ~jnp.isfinite(level)
    search = _Search._make(
        [*start, one, one, skipped, jnp.zeros(level.shape, "int32"), jnp.int32(0)]
    )

    def going(search: _Search) -> jax.Array:
        return ~jnp.all(search.done) & (search.turn < _MOST_STEPS)

    def step(search: _Search) -> _Search:
        found = law(jnp.where(search.done, -jnp.inf, search.u))
        return _improve(search, level, found.logs, found.status)

    if concrete(search) is None:
        search = jax.lax.while_loop(going, step, search)
    else:  # each step of a plain call then chooses its own method and states
        while going(search):
            search = step(search)
    unfinished = flag(~search.done, Status.TOO_MANY_STATES)
    return search.u, search.slope, first_failure(search.status, unfinished)


def by_inversion(log_quantile: Any, key: jax.Array, shape: tuple[int, ...], axes: int) -> Any:
    """Log draws and their statuses. The last `axes` of the shape are the grid's.

    For many draws, a table of quantiles at even steps of log odds gives each a bracket and a guess.
    """
    q = jax.random.uniform(key, shape, minval=epsilon() / 2)
    if math.prod(shape[: len(shape) - axes]) <= 128:
        return log_quantile(q)
    odds = jnp.linspace(-12, 12, 49)
    table = log_quantile(jax.nn.sigmoid(odds).reshape(-1, *[1] * axes))[0]
    table = jnp.broadcast_to(jnp.moveaxis(table, 0, -1), (*shape, len(odds)))
    place = jnp.clip((jnp.log(q / (1 - q)) + 12) * 2, -1, 48)
    i = jnp.floor(place).astype("int32")
    sides = jnp.clip(jnp.stack([i, i + 1], axis=-1), 0, 48)
    left, right = jnp.moveaxis(jnp.take_along_axis(table, sides, axis=-1), -1, 0)
    between = left + (place - i) * (right - left)
    guess = jnp.where(right < jnp.inf, between, jnp.nan_to_num(left, posinf=0))
    below, above = jnp.where(i < 0, -jnp.inf, left), jnp.where(i == 48, jnp.inf, right)
    return log_quantile(q, (guess, below, above))
