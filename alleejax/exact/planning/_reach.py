"""How many states matter."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._batching.loops import long_while
from ..._numerics.arrays import concrete, frozen, in_float64, power_of_two_above
from ...models._base import Model, each_rate
from ...models._chain import flows, longest_jumps
from ...models._grid import Codes, Mask, Method, Rows, evaluate
from ...models._start import Start
from ...models._status import Status, first_failure, flag, most_states

# Where not all that matters can be visited, this many states are searched for a ceiling or a trap.
_SEARCHED = 2**16
# The most states for a method that keeps a few numbers for each.
MOST_HELD = 2**22


class Reach(NamedTuple):
    """The states that a method has to visit.

    Attributes:
        top: the highest state to visit.
        complete: whether the states above it are negligible.
        status: what it means if they are not, and the population can get there. OK means that it
            then escapes for good.
    """

    top: Rows
    complete: Mask
    status: Codes


class _Stride(NamedTuple):
    """At n, log occupancy has fallen by `depth`, and goes on falling by `fall` a state."""

    n: Rows
    length: Rows
    depth: Rows
    fall: Rows


def depths() -> tuple[float, float]:
    """The fall in log occupancy that is sought, and the least that is accepted under a bound."""
    return (45.0, 30.0) if in_float64() else (24.0, 14.0)


def jump_scale(against: int, along: int) -> float:
    """The L of `tail_end`, from the longest jumps against the drift and along it."""
    return max(against, (against + along) / 2)


def tail_end(model: Model, n: Rows, limit: Rows | float) -> tuple[Rows, Mask]:
    """The state, `limit` at most, where occupancy is negligible beside that at n; and if it is.

    Above the last stable state, log occupancy falls by at least ln(losses/gains)/L a state, where
    L = max(A, (A + C)/2) for longest jumps +A and −C. The sum is taken in growing strides, each
    at the slower of its two ends. A bad rate ends it, for the caller to judge.
    """
    model, (up, down) = frozen(model), longest_jumps(model)
    (sought, accepted), jump = depths(), jump_scale(up, down)

    def fall(n: Rows) -> Rows:
        gains, losses = flows(model, n)
        rate, only_gains = jnp.log(losses / gains) / jump, (losses <= 0) & (gains > 0)
        return jnp.where(jnp.isnan(rate) & ~only_gains, jnp.inf, jnp.fmax(rate, 0))

    def stride(state: _Stride) -> _Stride:
        n, length, depth, here = state
        ahead = jnp.minimum(n + jnp.ceil(jnp.minimum(length, 1 + (sought - depth) / here)), limit)
        there = fall(ahead)
        return _Stride(ahead, length * 1.1, depth + (ahead - n) * jnp.minimum(here, there), there)

    start = _Stride(n, 1 + jnp.sqrt(n) / 4, jnp.zeros_like(n), fall(n))
    end, _, depth, _ = long_while(
        lambda state: (state.depth < sought) & (state.n < limit), stride, start, trip=16
    )
    # The margin serves long jumps, and derivatives in a rate that is 0.
    return jnp.minimum(end + 2 * up, limit), depth >= accepted


def reach(
    model: Model, n0: Rows, horizon: Rows, far_drift: Rows, n_max: Rows | None = None
) -> Reach:
    """The states that a population visits in the whole of its life."""
    model = frozen(model)
    limit = jnp.asarray(most_states(), n0.dtype)
    bound = limit if n_max is None else jnp.minimum(n_max, limit)
    known = jnp.ceil(jnp.maximum(n0, horizon))
    end, complete = tail_end(model, jnp.where(far_drift < 0, known, bound), bound)

    # Where gains balance losses for ever, the mean time is Σ 1/losses(n), which may converge.
    slow_tail = (far_drift == 0) & (flows(model, limit)[1] > 2.001 * flows(model, limit / 2)[1])
    escapes = (far_drift >= 0) & ~slow_tail
    negative = jnp.any(jnp.stack(each_rate(model, 2 * known + 64)) < 0)
    status = first_failure(
        flag(escapes & negative, Status.BAD_RATE),
        flag(~escapes & (bound < limit), Status.TRUNCATED),
        flag(~escapes, Status.TOO_MANY_STATES),
    )
    truncated = status == Status.TRUNCATED.value
    search = jnp.where(escapes, jnp.minimum(known, _SEARCHED), n0) + 64
    search = jnp.where(truncated, bound, jnp.minimum(search, bound))
    search = jnp.where(n0 > jnp.where(truncated, bound, _SEARCHED), 0, search)
    return Reach(jnp.where(complete, end, search), complete, status)


def require_bound(n_max: object) -> None:
    """Under a trace, a method that holds all states at once cannot choose how many."""
    if n_max is None:
        raise ValueError(
            "Under jit or vmap this function needs n_max, a plain whole number above every size "
            "that matters. The result is NaN where it is too low."
        )


def _highest(
    model: Model, ok: Mask, n0: Rows, horizon: Rows, far_drift: Rows, growth_peak: Rows
) -> tuple[Rows, Codes]:
    known = jnp.ceil(jnp.maximum(jnp.maximum(n0, 2), jnp.maximum(horizon, growth_peak)))
    returns = far_drift < 0
    end, complete = tail_end(model, jnp.where(ok & returns, known, MOST_HELD), float(MOST_HELD))
    return jnp.where(returns, end, 0), flag(returns & ~complete, Status.TOO_MANY_STATES)


def states_to_hold(model: Model, start: Start, status: Codes) -> tuple[int, Codes]:
    """A power of two above the states that matter at any point, and the status."""
    known = {name: getattr(start, name) for name in ("n0", "horizon", "far_drift", "growth_peak")}
    top, status = evaluate(Method(_highest, 1024), frozen(model), {}, known=known, status=status)
    seen = concrete(top)
    if seen is None:
        require_bound(None)
    return power_of_two_above(np.nanmax(seen, initial=64)), status
