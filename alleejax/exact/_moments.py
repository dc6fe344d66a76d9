"""Moments of the time to extinction: its spread, and the exponential tail that they can prove."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import epsilon, frozen
from ..models._base import Model
from ..models._grid import Method, evaluate, numbers
from ..models._status import Status, flag, report
from ._factor import Factor
from ._mte import MeanTime, solve_mte
from ._reach import MOST_HELD, reach, states_to_hold


def _moments(
    model: Model, ok: Any, n0: Any, target: Any, horizon: Any, fate: Any, log_mean: Any, size: int
) -> tuple[jax.Array, jax.Array]:
    """ln m_k for k = 1 … 4, where m_k = E[T^k]/k! solves −Q m_k = m_{k−1}, and m_0 = 1."""
    finite = ok & jnp.isfinite(log_mean)
    top = reach(model, jnp.where(finite, n0, jnp.nan), horizon, fate, target + size).top
    factor, i = Factor.of(model, size, target, top), (n0 - target - 1).astype(np.int32)

    def following(log_m: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return (log_m := factor.earnings(log_m)), log_m[i]

    logs = jax.lax.scan(following, jnp.zeros(size, n0.dtype), length=4)[1]
    # The mean was found without a bound, so it shows whether these states are enough.
    enough = (i < size) & (abs(logs[0] - log_mean) <= epsilon() ** 0.6 * (1 + abs(log_mean)))
    return jnp.where(finite, logs, log_mean), flag(finite & ~enough, Status.TRUNCATED)


def log_moments(
    model: Model, mean: MeanTime, target: jax.Array, n_max: int | None = None
) -> tuple[jax.Array, jax.Array]:
    """`_moments` on a last axis, and the status."""
    log_mean, status, start = mean
    size, status = states_to_hold(model, start, status) if n_max is None else (n_max, status)
    size = max(min(size, MOST_HELD), 1)
    return evaluate(
        Method(_moments, max(min(64, 2**15 // size), 1)),
        model,
        {"target": target},
        known={"n0": start.n0, "horizon": start.horizon, "fate": start.fate, "log_mean": log_mean},
        options={"size": size},
        status=status,
    )


def log_std(model: Model, arguments: dict[str, jax.Array], n_max: int | None) -> jax.Array:
    """log √(2 m_2 − m_1²)."""
    mean = solve_mte(frozen(model), arguments | numbers(n_max=n_max))
    logs, status = log_moments(model, mean, arguments["target"], n_max)
    report(status, model, arguments, MOST_HELD)
    return _log_std(logs)


@jax.jit
def _log_std(logs: jax.Array) -> jax.Array:
    finite = jnp.isfinite(logs[..., 0])
    first, second = (jnp.where(finite, logs[..., k], 0) for k in (0, 1))
    log_variance = second + jnp.log(2 - jnp.exp(2 * first - second))
    return jnp.where(finite, log_variance / 2, frozen(logs[..., 0]))


class Tail(NamedTuple):
    """Attributes:
    log_time: the quantile, where it is `exact`.
    early: whether the quantile lies among the deaths that come before the tail.
    """

    log_time: jax.Array
    exact: Any
    early: Any


@jax.jit
def tail_quantile(logs: jax.Array, q: jax.Array) -> Tail:
    """From `log_moments`, where the survival is c·exp(−λt) apart from far shorter times.

    Then m_k = c/λ^k, so ln m_k is straight in k, and λt = ln c − ln(1 − q). Any other term of the
    survival bends that line, and moves ln t by less than the bend over (λt)².
    """
    finite = jnp.all(jnp.isfinite(logs), axis=-1)
    logs = jnp.where(finite[..., None], logs, 0)
    bend, scale = jnp.abs(jnp.diff(logs, 2)).max(axis=-1), 1 + jnp.abs(logs[..., 0])
    error = bend / scale + epsilon()
    log_c, log_rate = 2 * logs[..., 0] - logs[..., 1], logs[..., 0] - logs[..., 1]
    decay = log_c - jnp.log1p(-q)
    clear = finite & (error < math.sqrt(epsilon()) * jnp.minimum(decay**2, 1))
    exact = clear & (decay > 0)
    return Tail(jnp.log(jnp.where(exact, decay, 1)) - log_rate, exact, clear & (decay < 0))
