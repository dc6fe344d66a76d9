"""The spread of the time to extinction."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import epsilon, frozen
from ..models._base import Model
from ..models._grid import Method, evaluate, numbers
from ..models._status import Status, flag, report
from ._factor import Factor
from ._mte import solve_mte
from ._reach import MOST_HELD, reach, states_to_hold


def _log_std(
    model: Model, ok: Any, n0: Any, target: Any, horizon: Any, fate: Any, log_mean: Any, size: int
) -> tuple[jax.Array, jax.Array]:
    """The second moment solves −Q m = 2τ, as the mean solves −Q τ = 1."""
    finite = ok & jnp.isfinite(log_mean)
    top = reach(model, jnp.where(finite, n0, jnp.nan), horizon, fate, target + size).top
    factor = Factor.of(model, size, target, top)
    first = factor.earnings(jnp.zeros(size, n0.dtype))
    second = factor.earnings(first) + math.log(2)
    i = (n0 - target - 1).astype(np.int32)
    value = (second[i] + jnp.log(-jnp.expm1(2 * first[i] - second[i]))) / 2
    # The mean was found without a bound, so it shows whether these states are enough.
    enough = (i < size) & (abs(first[i] - log_mean) <= epsilon() ** 0.6 * (1 + abs(log_mean)))
    return jnp.where(finite, value, log_mean), flag(finite & ~enough, Status.TRUNCATED)


def log_std(model: Model, arguments: dict[str, jax.Array], n_max: int | None) -> jax.Array:
    """log √(E T² − (E T)²)."""
    log_mean, status, start = solve_mte(frozen(model), arguments | numbers(n_max=n_max))
    size, status = states_to_hold(model, start, status) if n_max is None else (n_max, status)
    size = max(min(size, MOST_HELD), 1)
    value, status = evaluate(
        Method(_log_std, max(min(64, 2**15 // size), 1)),
        model,
        {"target": arguments["target"]},
        known={"n0": start.n0, "horizon": start.horizon, "fate": start.fate, "log_mean": log_mean},
        options={"size": size},
        status=status,
    )
    report(status, model, arguments, MOST_HELD)
    return value
