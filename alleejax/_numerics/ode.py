"""The flow of a scalar differential equation."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import epsilon, in_float64, select
from .roots import Function, slope

_SUBSTEPS = (1, 2, 3, 4, 6, 8)
_MOST_STEPS = 20_000


def _extrapolation(counts: tuple[int, ...]) -> list[float]:
    """Weights that take results with these numbers of substeps to the limit of infinitely many."""
    return [math.prod(k / (k - j) for j in counts if j != k) for k in counts]


def _step(f: Function, y: jax.Array, h: jax.Array) -> tuple[jax.Array, jax.Array]:
    """y after a time h, and the error of that.

    The exponential Euler rule y + f(y)(e^{Jh} − 1)/J, with J = f'(y), is exact for a linear f, so
    steps grow without limit near a stable state. Extrapolation raises its order.
    """
    counts = np.array(_SUBSTEPS[: 6 if in_float64() else 3], y.dtype)
    z = jnp.nan_to_num(lax.stop_gradient(slope(f)(y)), posinf=0, neginf=0) * h / counts
    gain = h / counts * jnp.where(jnp.abs(z) < 1e-6, 1 + z / 2 + z * z / 6, jnp.expm1(z) / z)

    def substep(change: jax.Array, i: jax.Array) -> tuple[jax.Array, None]:
        return jnp.where(i < counts, change + gain * jax.vmap(f)(y + change), change), None

    change, _ = lax.scan(substep, jnp.zeros_like(z), jnp.arange(counts[-1], dtype=y.dtype))

    def limit(first: int) -> jax.Array:
        weights = np.array(_extrapolation(_SUBSTEPS[first : len(counts)]), y.dtype)
        return jnp.dot(change[first:], weights, precision="highest")

    best, rough = limit(0), limit(1)
    # A step that takes nearly all of y away leaves only the rounding of y.
    cancellation = 8 * epsilon() * jnp.abs(y)
    return y + best, jnp.abs(best - rough) + cancellation


def flow(f: Function, y0: jax.Array, t: jax.Array) -> jax.Array:
    """y(t), where y' = f(y) and y(0) = y0 ≥ 0. It stops at 0, and is inf after a blow-up."""
    info = np.finfo(y0.dtype)
    tolerance, order = (1e-11, 6) if in_float64() else (1e-5, 3)
    floor = float(info.tiny) / tolerance

    def attempt(state: Any) -> Any:
        count, now, y, h, _ = state
        last = h >= t - now
        new, error = _step(f, y, jnp.where(last, t - now, h))
        excess = lax.stop_gradient(error / (tolerance * jnp.abs(new) + floor))
        excess = jnp.where(jnp.isfinite(new) & ~jnp.isnan(excess), excess, jnp.inf)
        used = lax.stop_gradient(jnp.where(last, t - now, h))
        now, y = select(excess <= 1, (now + used, jnp.where(new < 0, 0, new)), (now, y))
        h = used * jnp.clip(0.9 * excess ** (-1 / order), 0.1, 10)
        arrived = (last & (excess <= 1)) | ((y == 0) & (f(y) < 0))
        # Steps too short to move the clock mean that y has run into 0 or into infinity.
        stalled = ~arrived & (now + h == now)
        limit = jnp.where(f(y) > 0, jnp.inf, jnp.where(f(y) < 0, 0, jnp.nan))
        return count + 1, now, jnp.where(stalled, limit, y), h, arrived | stalled

    start = (0, jnp.zeros_like(t), y0, lax.stop_gradient(t), jnp.array(False))
    _, _, y, _, done = lax.while_loop(lambda s: ~s[-1] & (s[0] < _MOST_STEPS), attempt, start)
    return jnp.where(done, y, jnp.nan)
