"""The least population that keeps the risk of extinction within a limit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._numerics.arrays import concrete, float_type, frozen
from ..models._base import Model, broadcast_shape, parameters
from ..models._chain import flows, longest_jumps
from ..models._grid import Method, evaluate, numbers
from ..models._status import Status, first_failure, flag, report, static_count
from ._evolve import evolve
from ._planning import MOST_STATES
from ._reach import require_bound

# Floats cannot count further, so no larger population is considered.
_LARGEST = 2.0**53


def _delay(model: Model, ok: Any, start: Any, stop: Any, **_: Any) -> tuple[jax.Array, None]:
    """A time that the fall from `stop` to `start` hardly ever takes: its mean and eight spreads."""
    edges = start * (stop / start) ** jnp.linspace(0, 1, 513, dtype=start.dtype)
    gains, losses = jax.vmap(lambda n: flows(model, n))(edges[:-1])
    drift = jnp.where(losses == jnp.inf, jnp.inf, losses - gains)
    time = jnp.where(drift > 0, jnp.diff(edges) / drift, jnp.inf)
    variance = time * max(longest_jumps(model)) * ((gains + losses) / drift) / drift
    return time.sum() + 8 * jnp.sqrt(jnp.nansum(variance)), None


@jax.jit
def _least(logs: jax.Array, status: jax.Array, risk: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From the risks of the starts 0, 1, …, and then of two bounds on those of larger ones."""
    logs, status, risk = jnp.broadcast_arrays(logs[..., 2], status[..., 2], risk[None])
    safe = logs <= jnp.log(risk)
    first = jnp.argmax(safe[:-2] | (status[:-2] != 0), axis=0)[None]
    found, failure = (jnp.take_along_axis(x, first, axis=0)[0] for x in (safe, status))
    hopeless, too_far = logs[-2:] > jnp.log(risk[-2:])
    value = jnp.where(found, first[0].astype(logs.dtype), jnp.where(hopeless, jnp.inf, jnp.nan))
    missing = jnp.where(too_far, Status.TOO_MANY_STATES.value, Status.TRUNCATED.value)
    return value, flag(jnp.isnan(value), first_failure(failure, missing))


def minimum_viable_population(
    model: Model, horizon: ArrayLike, risk: ArrayLike = 0.05, *, n_max: int | None = None
) -> jax.Array:
    """The least n0 with P(extinct by `horizon`) ≤ `risk`, as a float.

    It is `inf` where no population up to 2⁵³ is that safe, as when crowding soon brings any
    population down to a capacity that is itself at risk.

    Args:
        model: a model, or a grid of them.
        horizon, risk: they broadcast with the model.
        n_max: a bound on the states to look at. It is needed under `jit` and `vmap`.

    >>> float(aj.minimum_viable_population(aj.Linear(b=2, d=1), horizon=100, risk=0.01))
    7.0
    """
    model, arguments = frozen(model), frozen(numbers(horizon=horizon, risk=risk))
    shape = broadcast_shape({**parameters(model), **arguments})
    traced = concrete((parameters(model), arguments)) is None
    if traced:
        require_bound(n_max)
    most = MOST_STATES * 3 // 4 if n_max is None else static_count("n_max", n_max, least=1)
    for highest in [most] if traced else sorted({min(x, most) for x in (40, 160, 700, 3000)}):
        # A larger population passes through a lower size first, so that size's risk bounds its own.
        lower = max(highest // 2, 1) if highest == n_max else highest
        lead = (2, *[1] * len(shape))
        known = numbers(n=lower, t=np.reshape([_LARGEST, MOST_STATES], lead))
        known = {"start": known["n"], "stop": known["t"]}
        delay, status = evaluate(Method(_delay, 256), model, arguments, known=known)
        starts = np.r_[: highest + 1, lower, lower].astype(float_type()).reshape(-1, *lead[1:])
        delays = jnp.concatenate(
            [jnp.zeros((highest + 1, *shape)), jnp.broadcast_to(delay, (2, *shape))]
        )
        t = jnp.fmax(jnp.broadcast_to(arguments["horizon"], shape)[None] - delays, 0)
        solution = evolve(
            model, numbers(n0=starts, t=t, target=0), n_max, needed=(np.arange(3) == 2)
        )
        value, found = _least(
            solution.logs, solution.status, jnp.broadcast_to(arguments["risk"], shape)
        )
        status = first_failure(status[0], found)
        if traced or not np.any(concrete(status) == Status.TRUNCATED):
            break
    if n_max is None:
        status = jnp.where(status == Status.TRUNCATED.value, Status.TOO_MANY_STATES.value, status)
    report(status, model, arguments, MOST_STATES)
    return jnp.where(status == 0, value, jnp.nan)
