"""Exact extinction times of single-step models, level by level instead of event by event.

A population that starts at m steps down from n a number D(n) of times, with D(1) = 1. The time
that it spends in n is T(n) = Gamma(D(n))/d(n), and D(n + 1) = Poisson(b(n) T(n)) + [n + 1 ≤ m].
The extinction time is Σ T(n), so a draw costs one step a state, whatever the time comes to.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.threefry import threefry
from .._numerics.variates import draw_log_gamma, draw_log_poisson, stream
from ..models._base import Model
from ..models._chain import rates_by_jump
from ..models._status import Status, first_failure, flag

MOST_LEVELS = 2**20


def log_sample(
    model: Model,
    ok: jax.Array,
    *,
    n0: jax.Array,
    target: jax.Array,
    horizon: jax.Array,
    fate: jax.Array,
    key0: jax.Array,
    key1: jax.Array,
    index: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The logarithm of one extinction time, which is inf for a population that never dies."""
    key = threefry((key0, key1), (index, jnp.zeros_like(index)))
    too_far = (n0 > target) & (jnp.maximum(n0, horizon) - target > MOST_LEVELS)

    def level(state: Any) -> Any:
        n, log_steps, log_total, _ = state
        rates, sound = rates_by_jump(model, n)
        log_b, log_d = (jnp.log(rates.get(jump, 0 * n)) for jump in (1, -1))
        label = 2 * (n - target)
        log_time = draw_log_gamma(stream(key, label), log_steps) - log_d
        log_rises = draw_log_poisson(stream(key, label + 1), log_b + log_time)
        log_steps = jnp.logaddexp(log_rises, jnp.where(n < n0, 0, -jnp.inf))
        # So many excursions of a growing population do not all come back.
        escaped = (fate > 0) & (n >= horizon) & (jnp.exp(log_steps) * (log_b - log_d) > 100)
        log_total = jnp.where(escaped, jnp.inf, jnp.logaddexp(log_total, log_time))
        return n + 1, log_steps, log_total, sound

    def unfinished(state: Any) -> jax.Array:
        return (state[1] > -jnp.inf) & (state[2] < jnp.inf)

    first = jnp.where(ok & ~too_far & (n0 > target), 0 * n0, -jnp.inf)
    start = (target + 1, first, jnp.full_like(n0, -jnp.inf), jnp.array(True))
    end = lax.while_loop(lambda s: unfinished(s) & (s[0] - target < 2 * MOST_LEVELS), level, start)
    status = flag(too_far | unfinished(end), Status.TOO_MANY_STATES)
    return end[2], first_failure(flag(~end[3], Status.BAD_RATE), status)
