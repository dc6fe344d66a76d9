"""Exact extinction times of single-step models, level by level instead of event by event.

A population that starts at m steps down from n a number D(n) of times, with D(1) = 1. The time
that it spends in n is T(n) = Gamma(D(n))/d(n), and D(n + 1) = Poisson(b(n) T(n)) + [n + 1 ≤ m].
The extinction time is Σ T(n), so a draw costs one step a state, whatever the time comes to.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, UInt32

from ..._numerics.threefry import threefry
from ..._numerics.variates import draw_log_gamma, draw_log_poisson, stream
from ...models._base import Model
from ...models._chain import rates_by_jump
from ...models._grid import Codes, Mask, Rows
from ...models._status import Status, first_failure, flag

MOST_LEVELS = 2**20


class _Level(NamedTuple):
    """The size n, log D(n), the log time spent below n, and whether n − 1 had sound rates."""

    n: Rows
    log_steps: Rows
    log_total: Rows
    was_sound: Mask

    @property
    def is_reached(self) -> Mask:
        return (self.log_steps > -jnp.inf) & (self.log_total < jnp.inf)


def log_sample(
    model: Model,
    ok: Mask,
    *,
    n0: Rows,
    target: Rows,
    horizon: Rows,
    far_drift: Rows,
    key0: UInt32[Array, ""],
    key1: UInt32[Array, ""],
    index: UInt32[Array, ""],
) -> tuple[Rows, Codes]:
    """The logarithm of one extinction time, which is inf for a population that never dies."""
    key = threefry((key0, key1), (index, jnp.zeros_like(index)))
    too_far = (n0 > target) & (jnp.maximum(n0, horizon) - target > MOST_LEVELS)

    def climb(level: _Level) -> _Level:
        n, log_steps, log_total, _ = level
        rates, sound = rates_by_jump(model, n)
        log_b, log_d = (jnp.log(rates.get(jump, 0 * n)) for jump in (1, -1))
        label = 2 * (n - target)
        log_time = draw_log_gamma(stream(key, label), log_steps) - log_d
        log_rises = draw_log_poisson(stream(key, label + 1), log_b + log_time)
        log_steps = jnp.logaddexp(log_rises, jnp.where(n < n0, 0, -jnp.inf))
        # So many excursions of a growing population do not all come back.
        escaped = (far_drift > 0) & (n >= horizon) & (jnp.exp(log_steps) * (log_b - log_d) > 100)
        log_total = jnp.where(escaped, jnp.inf, jnp.logaddexp(log_total, log_time))
        return _Level(n + 1, log_steps, log_total, sound)

    first = jnp.where(ok & ~too_far & (n0 > target), 0 * n0, -jnp.inf)
    start = _Level(target + 1, first, jnp.full_like(n0, -jnp.inf), jnp.array(True))
    end = lax.while_loop(lambda x: x.is_reached & (x.n - target < 2 * MOST_LEVELS), climb, start)
    status = flag(too_far | end.is_reached, Status.TOO_MANY_STATES)
    return end.log_total, first_failure(flag(~end.was_sound, Status.BAD_RATE), status)
