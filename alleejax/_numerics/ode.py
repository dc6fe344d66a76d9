"""The flow of a differential equation, in one variable or several."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .arrays import epsilon, in_float64, select
from .roots import Function, derivative

_SUBSTEPS = (1, 2, 3, 4, 6, 8)


def _extrapolation(counts: tuple[int, ...]) -> list[float]:
    """Weights that take results with these numbers of substeps to the limit of infinitely many."""
    return [math.prod(k / (k - j) for j in counts if j != k) for k in counts]


def _gains(f: Function, y: Array, h: Array, counts: np.ndarray) -> Callable[[Array], Array]:
    """From f at each count's substep to its change in y, with J = f'(y).

    One variable takes the exponential Euler rule, f(y)(e^{Jh} − 1)/J, which is exact for a linear
    f. Several take the linearly implicit one, (1/h − J)⁻¹ f(y). With either, steps grow without
    limit near a stable state.
    """
    jacobian = jax.jacfwd(f)(y) if y.ndim else derivative(f)(y)
    jacobian = jnp.nan_to_num(lax.stop_gradient(jacobian), posinf=0, neginf=0)
    if y.ndim:
        lengths = (h / counts)[:, None, None]
        identity = np.eye(len(y), dtype=y.dtype)
        gains = lengths * jnp.linalg.inv(identity[None] - lengths * jacobian[None])
        return lambda rates: jnp.sum(gains * rates[:, None], axis=2)
    z = jacobian * h / counts
    gain = h / counts * jnp.where(jnp.abs(z) < 1e-6, 1 + z / 2 + z * z / 6, jnp.expm1(z) / z)
    return lambda rates: gain * rates


def _step(f: Function, y: Array, h: Array, order: int) -> tuple[Array, Array]:
    """y after a time h, and the error of that. Extrapolation raises the order of the substeps."""
    counts = np.array(_SUBSTEPS[:order], y.dtype)
    gain, last = _gains(f, y, h, counts), counts.reshape(-1, *[1] * y.ndim)

    def substep(change: Array, i: Array) -> tuple[Array, None]:
        return jnp.where(i < last, change + gain(jax.vmap(f)(y[None] + change)), change), None

    none = jnp.zeros((order, *y.shape), y.dtype)
    change, _ = lax.scan(substep, none, jnp.arange(counts[-1], dtype=y.dtype))

    def limit(first: int) -> Array:
        weights = np.array(_extrapolation(_SUBSTEPS[first:order]), y.dtype)
        return jnp.dot(weights, change[first:], precision="highest")

    best, rough = limit(0), limit(1)
    # A step that takes nearly all of y away leaves only the rounding of y.
    cancellation = 8 * epsilon() * jnp.abs(y)
    return y + best, jnp.abs(best - rough) + cancellation


class _Accuracy(NamedTuple):
    order: int
    relative: float
    absolute: float
    most_steps: int


class _Progress(NamedTuple):
    steps: Array | int
    time: Array
    y: Array
    h: Array
    peak: Array
    is_done: Array


def _followed(f: Function, y0: Array, t: Array, accuracy: _Accuracy, watch: Function) -> _Progress:
    def attempt(state: _Progress) -> _Progress:
        count, now, y, h, peak, _ = state
        last = h >= t - now
        length = jnp.where(last, t - now, h)
        new, error = _step(f, y, length, accuracy.order)
        allowed = accuracy.relative * jnp.abs(new) + accuracy.absolute
        if y.ndim:  # each variable gets some of the others' rounding
            allowed += 64 * epsilon() * jnp.abs(new).max()
        excess = lax.stop_gradient(jnp.max(error / allowed))
        excess = jnp.where(jnp.isfinite(new).all() & ~jnp.isnan(excess), excess, jnp.inf)
        used = lax.stop_gradient(length)
        now, y = select(excess <= 1, (now + used, jnp.where(new < 0, 0, new)), (now, y))
        h = used * jnp.clip(0.9 * excess ** (-1 / accuracy.order), 0.1, 10)
        arrived = (last & (excess <= 1)) | jnp.all((y == 0) & (f(y) < 0))
        # Steps too short to move the clock mean that y has run into 0 or into infinity.
        stalled = ~arrived & (now + h == now)
        limit = jnp.where(f(y) > 0, jnp.inf, jnp.where(f(y) < 0, 0, jnp.nan))
        y, peak = jnp.where(stalled, limit, y), jnp.maximum(peak, watch(y))
        return _Progress(count + 1, now, y, h, peak, arrived | stalled)

    h = lax.stop_gradient(t)
    if y0.ndim:  # a long implicit step would pass for accurate, and land on an unstable state
        h = jnp.fmin(h, lax.stop_gradient(0.1 / jnp.abs(jax.jacfwd(f)(y0)).max()))
        h = jnp.where(h > 0, h, lax.stop_gradient(t) * epsilon())
    start = _Progress(0, jnp.zeros_like(t), y0, h, watch(y0), jnp.array(False))
    return lax.while_loop(lambda x: ~x.is_done & (x.steps < accuracy.most_steps), attempt, start)


def flow(f: Function, y0: Array, t: Array) -> Array:
    """y(t), where y' = f(y) and y(0) = y0 ≥ 0. It stops at 0, and is inf after a blow-up."""
    tolerance, order = (1e-11, 6) if in_float64() else (1e-5, 3)
    accuracy = _Accuracy(order, tolerance, float(np.finfo(y0.dtype).tiny) / tolerance, 20_000)
    end = _followed(f, y0, t, accuracy, lambda y: jnp.zeros((), y.dtype))
    return jnp.where(end.is_done, end.y, jnp.nan)


def rough_flow(f: Function, y0: Array, t: Array, watch: Function) -> tuple[Array, Array]:
    """y(t) to a few per cent, or as far as it gets in a few hundred steps; and the greatest
    `watch(y)` on the way."""
    end = _followed(f, y0, t, _Accuracy(3, 1e-2, 1e-4, 400), watch)
    return end.y, end.peak
