"""How many states matter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.arrays import frozen, in_float64
from ..models._base import Model, each_rate
from ..models._chain import flows, longest_jumps
from ..models._status import Status, first_failure, flag, most_states

# Where not all that matters can be visited, this many states are searched for a ceiling or a trap.
_SEARCHED = 2**16


class Reach(NamedTuple):
    """Attributes:
    top: the highest state to visit.
    complete: whether the states above it are negligible.
    status: what it means if they are not, and the population can get there. OK means that it
        then escapes for good.
    """

    top: jax.Array
    complete: jax.Array
    status: jax.Array


def depths() -> tuple[float, float]:
    """The fall in log occupancy that is sought, and the least that is accepted under a bound."""
    return (45.0, 30.0) if in_float64() else (24.0, 14.0)


def tail_end(model: Model, n: jax.Array, limit: Any) -> tuple[jax.Array, jax.Array]:
    """The state, `limit` at most, where occupancy is negligible beside that at n; and if it is.

    Above the last stable state, log occupancy falls by at least ln(losses/gains)/L a state, where
    L = max(A, (A + C)/2) for longest jumps +A and −C. The sum is taken in growing strides, each
    at the slower of its two ends. A bad rate ends it, for the caller to judge.
    """
    model, (up, down), (sought, accepted) = frozen(model), longest_jumps(model), depths()

    def fall(n: jax.Array) -> jax.Array:
        gains, losses = flows(model, n)
        rate = jnp.log(losses / gains) / max(up, (up + down) / 2)
        return jnp.where(jnp.isnan(rate) & ~((losses <= 0) & (gains > 0)), jnp.inf, jnp.fmax(rate, 0))

    def stride(state: Any) -> Any:
        n, length, depth, here = state
        ahead = jnp.minimum(n + jnp.ceil(jnp.minimum(length, 1 + (sought - depth) / here)), limit)
        there = fall(ahead)
        return ahead, length * 1.1, depth + (ahead - n) * jnp.minimum(here, there), there

    start = (n, 1 + jnp.sqrt(n) / 4, jnp.zeros_like(n), fall(n))
    end, _, depth, _ = lax.while_loop(lambda s: (s[2] < sought) & (s[0] < limit), stride, start)
    # The margin serves long jumps, and derivatives in a rate that is 0.
    return jnp.minimum(end + 2 * up, limit), depth >= accepted


def reach(
    model: Model, n0: jax.Array, horizon: jax.Array, fate: jax.Array, n_max: Any = None
) -> Reach:
    """The states that a population visits in the whole of its life."""
    model = frozen(model)
    limit = jnp.asarray(most_states(), n0.dtype)
    bound = limit if n_max is None else jnp.minimum(n_max, limit)
    known = jnp.ceil(jnp.maximum(n0, horizon))
    end, complete = tail_end(model, jnp.where(fate < 0, known, bound), bound)

    # Where gains balance losses for ever, the mean time is Σ 1/losses(n), which may converge.
    slow_tail = (fate == 0) & (flows(model, limit)[1] > 2.001 * flows(model, limit / 2)[1])
    escapes = (fate >= 0) & ~slow_tail
    negative = jnp.any(jnp.stack(each_rate(model, 2 * known + 64)) < 0)
    status = first_failure(
        flag(escapes & negative, Status.BAD_RATE),
        flag(~escapes & (bound < limit), Status.TRUNCATED),
        flag(~escapes, Status.TOO_MANY_STATES),
    )
    search = jnp.where(escapes, jnp.minimum(known, _SEARCHED), n0) + 64
    search = jnp.where(status == Status.TRUNCATED.value, bound, jnp.minimum(search, bound))
    search = jnp.where(n0 > jnp.where(status == Status.TRUNCATED.value, bound, _SEARCHED), 0, search)
    return Reach(jnp.where(complete, end, search), complete, status)
