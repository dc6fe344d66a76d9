"""Non-negative numbers of any size, as a float times a power of two.

They have the range of logarithms at the price of a few integer operations. Unlike logarithms
they can be exactly zero and still carry a derivative.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import float_type


def float_layout() -> tuple[np.dtype, int, int]:
    """The integer type as wide as the floats, their mantissa's bits and their exponent's bias."""
    info = np.finfo(float_type())
    return np.dtype(f"int{info.bits}"), info.nmant, info.maxexp - 1


def exponent_of(x: jax.Array) -> jax.Array:
    """⌊log₂ x⌋ for x > 0, and 0 for x = 0."""
    integer, bits, bias = float_layout()
    exponent = (lax.bitcast_convert_type(lax.stop_gradient(x), integer) >> bits) - bias
    return jnp.where(x > 0, jnp.minimum(exponent, bias - 1), 0)


def power_of_two(exponent: jax.Array) -> jax.Array:
    """2^exponent, flushed to 0 below the floats' range and held at its top above it."""
    _, bits, bias = float_layout()
    return lax.bitcast_convert_type((jnp.clip(exponent, -bias, bias) + bias) << bits, float_type())


def least_exponent() -> int:
    """The exponent of an untouched zero. A few of them can be added without overflow."""
    return -(2 ** (np.finfo(float_type()).bits - 4))


def most_gain() -> int:
    """The most that a sum scales a zero's derivative up by, which leaves room to multiply it."""
    return np.finfo(float_type()).maxexp // 2


def least_plain() -> float:
    """What is smaller counts as 0. The margin keeps the derivatives of its inverse finite."""
    info = np.finfo(float_type())
    return float(info.tiny / info.eps)


class Scaled(NamedTuple):
    """mantissa · 2^exponent."""

    mantissa: jax.Array
    exponent: jax.Array

    @staticmethod
    def of(x: jax.Array, exponent: Any = 0) -> "Scaled":
        """x · 2^exponent, with the mantissa brought into [1, 2)."""
        shift = exponent_of(x)
        return Scaled(x * power_of_two(-shift), exponent + shift)

    @staticmethod
    def exp(log: jax.Array) -> "Scaled":
        """e^log, held within the exponents' range."""
        bound = -least_exponent() / 16
        log = jnp.clip(log, -bound, bound)
        exponent = lax.stop_gradient(jnp.floor(log / math.log(2)))
        rest = jnp.clip(log - exponent * math.log(2), -8, 8)
        return Scaled(jnp.exp(rest), exponent.astype(float_layout()[0]))

    def times(self, factor: "jax.Array | Scaled") -> "Scaled":
        if isinstance(factor, Scaled):
            return Scaled.of(self.mantissa * factor.mantissa, self.exponent + factor.exponent)
        return Scaled.of(self.mantissa * factor, self.exponent)

    def inverse(self) -> "Scaled":
        """1/self, and 1 in place of 1/0."""
        positive = self.mantissa > 0
        return Scaled(
            1 / jnp.where(positive, self.mantissa, 1), jnp.where(positive, -self.exponent, 0)
        )

    def map(self, function: Callable[[jax.Array], jax.Array]) -> "Scaled":
        """Index or reshape."""
        return Scaled(function(self.mantissa), function(self.exponent))

    def plus(self, other: "Scaled") -> "Scaled":
        """The sum. It takes the larger exponent, and a zero has no say in that."""
        larger = jnp.maximum(self.exponent, other.exponent)
        exponent = jnp.where(self.mantissa == 0, other.exponent, larger)
        exponent = jnp.where(other.mantissa == 0, self.exponent, exponent)
        a, b = (
            x.mantissa * power_of_two(jnp.minimum(x.exponent - exponent, most_gain()))
            for x in (self, other)
        )
        return Scaled(a + b, exponent)

    def over(self, exponent: Any) -> jax.Array:
        """The plain float self / 2^exponent."""
        return self.mantissa * power_of_two(self.exponent - exponent)

    def log(self) -> jax.Array:
        mantissa, exponent = Scaled.of(self.mantissa, self.exponent)
        return jnp.log(mantissa) + exponent.astype(mantissa.dtype) * math.log(2)


@jax.custom_jvp
def vector_log(x: jax.Array) -> jax.Array:
    """ln x to rounding for x > 0, NaN elsewhere, in operations that a CPU's vector units have.

    XLA takes float64 logarithms one at a time. With x = m · 2^e and m within a factor √2 of 1,
    ln x = e ln 2 + 2 (z + z³/3 + z⁵/5 + …), where z = (m − 1)/(m + 1).
    """
    exponent = exponent_of(x * math.sqrt(2))
    m = x * power_of_two(-exponent)
    z = (m - 1) / (m + 1)
    series: Any = 0.0
    for k in reversed(range(10 if x.dtype == np.float64 else 5)):
        series = series * (z * z) + 2 / (2 * k + 1)
    return jnp.where(x > 0, exponent.astype(x.dtype) * math.log(2) + z * series, jnp.nan)


vector_log.defjvps(lambda dx, _, x: dx / x)
