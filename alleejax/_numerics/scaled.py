"""Numbers of any size, as a float times a power of two, for code that is differentiated.

They have the range of logarithms at the price of a few integer operations. Unlike logarithms
they can be exactly zero and still carry a derivative.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .arrays import float_type
from .extended import Extended, float_layout, least_exponent, masked, product, unit_reciprocal

Exponents = Int[Array, "*#shape"]


def exponent_of(x: jax.Array) -> jax.Array:
    """⌊log₂ x⌋ for x > 0, and 0 for x = 0."""
    integer, bits, bias = float_layout()
    exponent = (lax.bitcast_convert_type(lax.stop_gradient(x), integer) >> bits) - bias
    return jnp.where(x > 0, jnp.minimum(exponent, bias - 1), 0)


def power_of_two(exponent: jax.Array) -> jax.Array:
    """2^exponent, flushed to 0 below the floats' range and held at its top above it."""
    _, bits, bias = float_layout()
    return lax.bitcast_convert_type((jnp.clip(exponent, -bias, bias) + bias) << bits, float_type())


def highest_plain_exponent() -> int:
    """What is converted to a float is held at 2 to this power, which leaves room for sums."""
    return int(0.85 * np.finfo(float_type()).maxexp)


def least_plain() -> float:
    """What is smaller counts as 0. The margin keeps the derivatives of its inverse finite."""
    info = np.finfo(float_type())
    return float(info.tiny / info.eps)


def _magnitude(x: Inexact[Array, "*shape"]) -> Float[Array, "*#shape"]:
    x = lax.stop_gradient(x)
    return (
        (abs(x.real) + abs(x.imag)).max(axis=-1, keepdims=True) if jnp.iscomplexobj(x) else abs(x)
    )


def scale_of(exponent: Exponents) -> Exponents:
    """The exponent of a `Scaled` number, without the mark that it has if the number is 0."""
    return jnp.where(exponent < least_exponent() // 2, exponent - least_exponent(), exponent)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scaled(Extended):
    """A product is brought back near 1, and a sum takes the larger exponent.

    A zero must not set the exponent of a sum, but its derivatives need their scale. So its exponent
    is *marked*, by adding the vast negative `least_exponent()`.
    """

    @staticmethod
    def exponent_of_zero() -> int:
        return least_exponent() + least_exponent() // 4

    @staticmethod
    def of(x: Inexact[Array, "*shape"], exponent: Exponents | int = 0) -> "Scaled":
        """x · 2^exponent."""
        magnitude = _magnitude(x)
        shift = exponent_of(magnitude)
        marked = jnp.maximum(exponent + shift + least_exponent(), Scaled.exponent_of_zero())
        return Scaled(
            product(x, power_of_two(-shift)), jnp.where(magnitude > 0, exponent + shift, marked)
        )

    @property
    def scale(self) -> Exponents:
        """The exponent of a number, or of the derivatives of a zero."""
        return scale_of(self.exponent)

    def over(self, scale: Exponents | int) -> Inexact[Array, "*shape"]:
        """The plain float self / 2^scale."""
        gain = jnp.minimum(self.scale - scale, highest_plain_exponent())
        return product(self.mantissa, power_of_two(gain))

    def plain(self) -> Inexact[Array, "*shape"]:
        return self.over(0)

    def __mul__(self, other: "Scaled | Array") -> "Scaled":
        if isinstance(other, Scaled):
            return Scaled.of(product(self.mantissa, other.mantissa), self.scale + other.scale)
        return Scaled.of(product(self.mantissa, other), self.scale)

    def __add__(self, other: "Scaled | Array") -> "Scaled":
        other = other if isinstance(other, Scaled) else Scaled.of(other)
        exponent = jnp.maximum(self.exponent, other.exponent)
        scale = scale_of(exponent)
        return Scaled(self.over(scale) + other.over(scale), exponent)

    def sum(self, axis: int) -> "Scaled":
        if self.shape[axis] == 1:
            return self.map(lambda x: x.squeeze(axis))
        exponent = self.exponent.max(axis, keepdims=True)
        return Scaled(self.over(scale_of(exponent)).sum(axis), exponent.squeeze(axis))

    def inverse(self) -> "Scaled":
        return Scaled(unit_reciprocal(self.mantissa), -self.scale)

    def where(self, is_kept: Any) -> "Scaled":
        """With zeros in place of the others."""
        return masked(self, is_kept)

    def total(self, where: Any) -> "Scaled":
        """Of the entries `where` something holds."""
        return self.where(where).map(jnp.ravel).sum(0)

    def log(self) -> Float[Array, "*shape"]:
        """Of the absolute value of real numbers. At 0 its derivative is 0."""
        unit = Scaled.of(self.mantissa, self.scale)
        is_zero = unit.mantissa == 0
        log = jnp.log(abs(jnp.where(is_zero, 1, unit.mantissa)))
        return jnp.where(is_zero, -jnp.inf, log + unit.exponent.astype(log.dtype) * math.log(2))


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
