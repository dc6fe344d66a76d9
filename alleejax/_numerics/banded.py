"""Banded triangular systems with non-negative entries, solved in logarithms."""

import jax
import jax.numpy as jnp
from jax import lax


def log_weighted_sum(logs: jax.Array, weights: jax.Array) -> jax.Array:
    """log Σ weights · exp(logs).

    The weights stay outside the logarithm, so a weight of 0 keeps its derivative, and shuts out a
    term that is infinite or NaN.
    """
    peak = lax.stop_gradient(jnp.max(jnp.where(weights > 0, logs, -jnp.inf)))
    scaled = jnp.minimum(jnp.exp(logs - peak), jnp.finfo(logs.dtype).max)
    terms = jnp.where(jnp.isfinite(logs), weights * scaled, 0)
    return jnp.where(jnp.isfinite(peak), peak + jnp.log(jnp.sum(terms)), peak)


def log_substitute(log_source: jax.Array, weights: jax.Array) -> jax.Array:
    """log x, where x[i] = source[i] + Σ_k weights[i, k] · x[i − 1 − k], by a logsumexp scan."""

    def step(recent: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x = log_weighted_sum(jnp.append(row[0], recent), jnp.append(jnp.ones_like(row[0]), row[1]))
        return jnp.append(x, recent[:-1]), x

    start = jnp.full(weights.shape[1], -jnp.inf, log_source.dtype)
    return lax.scan(step, start, (log_source, weights))[1]
