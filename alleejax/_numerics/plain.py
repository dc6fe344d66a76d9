"""Ordinary floats behind the interface of `Scaled`: far cheaper, and good until they underflow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import float_type


def least_plain() -> float:
    """What is smaller counts as 0. The margin keeps the derivatives of its inverse finite."""
    info = np.finfo(float_type())
    return float(info.tiny / info.eps)


class Plain(NamedTuple):
    """A non-negative number that is all mantissa."""

    mantissa: jax.Array

    @staticmethod
    def of(x: jax.Array) -> "Plain":
        return Plain(x)

    @staticmethod
    def exp(log: jax.Array) -> "Plain":
        return Plain(jnp.exp(log))

    def times(self, factor: "jax.Array | Plain") -> "Plain":
        return Plain(self.mantissa * (factor.mantissa if isinstance(factor, Plain) else factor))

    def plus(self, other: "Plain") -> "Plain":
        return Plain(self.mantissa + other.mantissa)

    def _near_one(self) -> tuple[jax.Array, jax.Array]:
        """s·self and the constant s. Derivatives of 1/x and ln x would square a tiny x."""
        x = jnp.where(self.mantissa > least_plain(), self.mantissa, 1)
        scale = 1 / lax.stop_gradient(x)
        return x * scale, scale

    def inverse(self) -> "Plain":
        """1/self, and 1 in place of 1/0."""
        x, scale = self._near_one()
        return Plain(scale * (1 / x))

    def log(self) -> jax.Array:
        x, scale = self._near_one()
        return jnp.where(self.mantissa <= least_plain(), -jnp.inf, jnp.log(x) - jnp.log(scale))

    def only(self, where: jax.Array) -> "Plain":
        return Plain(jnp.where(where, self.mantissa, 0))

    def map(self, function: Callable[[jax.Array], jax.Array]) -> "Plain":
        return Plain(function(self.mantissa))

    def sum(self) -> "Plain":
        """As a product with ones, which XLA compiles and runs faster than a reduction."""
        ones = jnp.ones((self.mantissa.shape[-1], 1), self.mantissa.dtype)
        return Plain(jnp.matmul(self.mantissa, ones, precision="highest"))

    def over(self, exponent: Any) -> jax.Array:
        return self.mantissa * 2.0**-exponent

    def moved(self, by: int) -> "Plain":
        return Plain(shifted(self.mantissa, by, 0))

    @staticmethod
    def total(terms: "list[Plain]") -> "Plain":
        return Plain(sum((x.mantissa for x in terms[1:]), terms[0].mantissa))


def shifted(x: jax.Array, by: int, filler: Any) -> jax.Array:
    """Along the last axis, towards its end."""
    return lax.pad(x, jnp.array(filler, x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(by, -by, 0)])
