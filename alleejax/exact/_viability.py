"""The least population that keeps the risk of extinction within a limit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._numerics.arrays import concrete, frozen
from .._numerics.debugging import shielded
from ..models._base import Model, broadcast_shape, parameters
from ..models._chain import flows, is_single_step, longest_jumps
from ..models._grid import Method, evaluate, numbers
from ..models._status import Status, check, first_failure, flag, report, static_count
from ._evolve import Solution, evolve
from ._planning import MOST_STATES
from ._reach import require_bound

# Floats cannot count further, so no larger population is considered.
_LARGEST = 2.0**53
MOST_VIABLE = 3000


def _delay(model: Model, ok: Any, start: Any, stop: Any, **_: Any) -> tuple[jax.Array, None]:
    """A time that the fall from `stop` to `start` hardly ever takes: its mean and eight spreads."""
    edges = start * (stop / start) ** jnp.linspace(0, 1, 513, dtype=start.dtype)
    gains, losses = jax.vmap(lambda n: flows(model, n))(edges[:-1])
    drift = jnp.where(losses == jnp.inf, jnp.inf, losses - gains)
    time = jnp.where(drift > 0, jnp.diff(edges) / drift, jnp.inf)
    variance = time * max(longest_jumps(model)) * ((gains + losses) / drift) / drift
    return time.sum() + 8 * jnp.sqrt(jnp.nansum(variance)), None


@jax.jit
def _least(solution: Solution, starts: jax.Array, risk: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The first safe start, and its status. The last two rows are bounds on larger starts."""
    logs, status, starts, risk = jnp.broadcast_arrays(
        solution.logs[..., 2], solution.status[..., 2], starts, risk
    )
    safe = logs <= jnp.log(risk)
    first = jnp.argmax(safe[:-2] | (status[:-2] != 0), axis=0)[None]
    found, failure, size = (
        jnp.take_along_axis(x, first, axis=0)[0] for x in (safe, status, starts)
    )
    hopeless, too_far = logs[-2:] > jnp.log(risk[-2:])
    value = jnp.where(found, size, jnp.where(hopeless, jnp.inf, jnp.nan))
    missing = jnp.where(too_far, Status.TOO_MANY_STATES.value, Status.TRUNCATED.value)
    return value, flag(jnp.isnan(value), first_failure(failure, missing))


def _among(
    model: Model, arguments: dict[str, Any], starts: np.ndarray, n_max: int | None
) -> tuple[Any, Any]:
    """The least safe one of `starts`, counted from the target, on an axis before the grid's.

    If there is none, it is inf where no larger population is safe either, and TRUNCATED where one
    may be. A larger population passes through a lower size first, so that size's risk over the
    rest of the time is a lower bound on its own.
    """
    shape = broadcast_shape({**parameters(model), **arguments})
    lower = np.where(starts[-1:] == n_max, np.maximum(starts[-1:] // 2, 1), starts[-1:])
    stops = np.reshape([_LARGEST, MOST_STATES], (2, *[1] * len(shape)))
    target = arguments["target"]
    known = {"start": np.maximum(lower, 1) + target, "stop": stops + target}
    delay, status = evaluate(Method(_delay, 256), model, arguments, known=known)
    horizon, risk = (jnp.broadcast_to(arguments[k], shape)[None] for k in ("horizon", "risk"))
    t = jnp.concatenate(
        [jnp.broadcast_to(horizon, (len(starts), *shape)), jnp.fmax(horizon - delay, 0)]
    )
    n0 = np.concatenate([starts, lower, lower])
    asked = numbers(n0=n0 + target, t=jnp.where(n0 > 0, t, 0), target=arguments["target"])
    value, found = _least(evolve(model, asked, n_max, needed=np.arange(3) == 2), asked["n0"], risk)
    return value - target, first_failure(status[0], found)


def _by_halving(
    model: Model, arguments: dict[str, Any], tried: int, first: Any, n_max: int | None
) -> tuple[Any, Any]:
    """Go on above the sizes `tried` where the status is TRUNCATED, by halving a bracket."""
    (value, status), most = concrete(first), n_max or MOST_VIABLE
    unsafe, going = np.full(value.shape, float(tried)), status == Status.TRUNCATED
    while np.any(going := going & (unsafe < most) & ~(value <= unsafe + 1)):
        middle = np.minimum(2 * unsafe, most)
        found = np.isfinite(value)
        middle = np.where(found, (unsafe + np.where(found, value, 0)) // 2, middle)
        middle = np.where(going, middle, 0)
        found, code = concrete(_among(model, arguments, middle[None], n_max))
        unsafe = np.where(going & (code == Status.TRUNCATED), middle, unsafe)
        decided = going & (code != Status.TRUNCATED)
        value, status = np.where(decided, found, value), np.where(decided, code, status)
        going &= ~decided | np.isfinite(found)
    return jnp.asarray(value), jnp.asarray(status)


@shielded
def minimum_viable_population(
    model: Model,
    horizon: ArrayLike,
    risk: ArrayLike = 0.05,
    *,
    target: ArrayLike = 0,
    n_max: int | None = None,
) -> jax.Array:
    """The least n0 with P(extinct by `horizon`) ≤ `risk`, as a float.

    It is `inf` where no population up to 2⁵³ is that safe, as when crowding soon brings any
    population down to a capacity that is itself at risk.

    Args:
        model: a model, or a grid of them.
        horizon, risk: they broadcast with the model.
        target: the quasi-extinction threshold: this size, or a smaller one, counts as extinct.
        n_max: a bound on the states to look at. It is needed under `jit` and `vmap`.

    >>> float(aj.minimum_viable_population(aj.Linear(b=2, d=1), horizon=100, risk=0.01))
    7.0
    """
    model, arguments = frozen(model), frozen(numbers(horizon=horizon, risk=risk, target=target))
    axes = len(broadcast_shape({**parameters(model), **arguments}))
    n_max = None if n_max is None else static_count("n_max", n_max, least=1)

    def up_to(highest: int) -> tuple[Any, Any]:
        starts = np.arange(min(highest, n_max or highest) + 1.0)
        return _among(model, arguments, starts.reshape(-1, *[1] * axes), n_max)

    if concrete(check(model, arguments)) is None:
        require_bound(n_max)
        value, status = up_to(MOST_VIABLE)
    else:
        # With longer jumps, a small population can be safer than the next larger one.
        tried = 13 if is_single_step(model) else 61
        value, status = _by_halving(model, arguments, tried, up_to(tried), n_max)
    if n_max is None:
        status = jnp.where(status == Status.TRUNCATED.value, Status.TOO_MANY_STATES.value, status)
    report(status, model, arguments, MOST_STATES)
    return jnp.where(status == 0, value + arguments["target"], jnp.nan)
