"""Gamma and Poisson variates of any size, as logarithms, one at a time.

`draw(i)` gives the i-th uniform number of a stream. Above 1/(64 ε), the normal limit is exact to
rounding.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, ndtri

from .arrays import epsilon, float_type
from .threefry import Words, threefry

Draw = Callable[[Any], jax.Array]


def stream(key: Words, label: jax.Array) -> Draw:
    """Uniform numbers strictly between 0 and 1, with every bit of a float."""

    def draw(i: Any) -> jax.Array:
        words = threefry(key, (jnp.asarray(i).astype(np.uint32), label.astype(np.uint32)))
        high, low = (word.astype(float_type()) for word in words)
        return jnp.minimum((high + (low + 0.5) * 2.0**-32) * 2.0**-32, 1 - epsilon() / 2)

    return draw


def _reject(propose: Callable[[Any], tuple[Any, Any]], needed: jax.Array, like: Any) -> jax.Array:
    def attempt(state: Any) -> Any:
        return (state[0] + 2, *propose(state[0]))

    return lax.while_loop(lambda s: ~s[2] & (s[0] < 256), attempt, (np.int32(1), like, ~needed))[1]


def _is_huge(log_size: jax.Array) -> jax.Array:
    return log_size > -math.log(64 * epsilon())


def _log_normal_limit(draw: Draw, log_mean: jax.Array) -> jax.Array:
    return log_mean + jnp.log1p(ndtri(draw(0)) * jnp.exp(-log_mean / 2))


def draw_log_gamma(draw: Draw, log_shape: jax.Array) -> jax.Array:
    """For a whole shape, by the rejection method of Marsaglia and Tsang (2000)."""
    d = jnp.round(jnp.exp(log_shape)) - 1 / 3

    def propose(i: Any) -> tuple[Any, Any]:
        x = ndtri(draw(i))
        y = x / jnp.sqrt(9 * d)
        log_v = 3 * jnp.log1p(y)
        log_accept = x * x / 2 + d * (log_v - 3 * y - y * y * (3 + y))
        return jnp.log(d) + log_v, jnp.log(draw(i + 1)) < log_accept

    log_variate = _reject(propose, ~_is_huge(log_shape) & (d > 0), log_shape)
    return jnp.where(_is_huge(log_shape), _log_normal_limit(draw, log_shape), log_variate)


def _log_poisson_pmf(k: jax.Array, mean: jax.Array) -> jax.Array:
    """In a form that does not cancel at a large mean."""
    stirling = (1 / 12 - (1 / 360 - 1 / (1260 * k * k)) / (k * k)) / k
    large = k - mean - k * jnp.log1p((k - mean) / mean) - jnp.log(2 * jnp.pi * k) / 2 - stirling
    return jnp.where(k < 30, k * jnp.log(mean) - mean - gammaln(k + 1), large)


def draw_log_poisson(draw: Draw, log_mean: jax.Array) -> jax.Array:
    """By inversion below a mean of 10, and by Hörmann's transformed rejection (1993) above."""
    mean = jnp.exp(log_mean)
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b

    def propose(i: Any) -> tuple[Any, Any]:
        u = draw(i) - 0.5
        edge = 0.5 - jnp.abs(u)
        k = jnp.floor((2 * a / edge + b) * u + mean + 0.43)
        height = draw(i + 1) * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
        return k, (k >= 0) & (jnp.log(height) <= _log_poisson_pmf(k, mean))

    def count(state: Any) -> Any:
        k, left, term = state
        return k + 1, left - term, term * mean / (k + 1)

    start = (jnp.zeros_like(mean), jnp.where(mean < 10, draw(0), 0), jnp.exp(-mean))
    small = lax.while_loop(lambda s: (s[1] > s[2]) & (s[0] < 64), count, start)[0]
    k = _reject(propose, (mean >= 10) & ~_is_huge(log_mean), small)
    return jnp.where(_is_huge(log_mean), _log_normal_limit(draw, log_mean), jnp.log(k))
