"""Gauss quadrature in the logarithm of the variable."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import float_type, in_float64


@functools.cache
def _legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def integrate(f: Callable[[jax.Array], Any], lower: jax.Array, upper: jax.Array) -> Any:
    """∫ f(x) dx from `lower` ≥ 0 to `upper` > 0, for each leaf of what f returns.

    In ln x, a logarithm at 0 is a straight line and a pole on the negative axis is a distance π
    away, however close to 0 it lies, so one fixed rule resolves both. A lower limit of 0 is moved
    up to where the remainder is below rounding.
    """
    count, depth = (96, 40.0) if in_float64() else (48, 20.0)
    nodes, weights = (x.astype(float_type()) for x in _legendre(count))
    length = jnp.where(lower > 0, jnp.log(upper / lower), depth)
    x = upper * jnp.exp(-length * nodes)
    # XLA takes a dot product several times faster than the same thing written as a sum.
    values = jax.vmap(f)(x)
    return jax.tree.map(lambda y: length * jnp.dot(x * y, weights, precision="highest"), values)
