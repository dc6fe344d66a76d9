"""Arrays of any size and sign, whose entries share a power of two along some axes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, Int

from .scaled import exponent_of, float_layout, least_exponent, most_gain, power_of_two

Exponents = Int[Array, "*#shape"]


def _mark() -> int:
    return least_exponent() // 2


def unmarked(exponent: Exponents) -> Exponents:
    """The scale of a number, or of the derivatives of a zero."""
    return jnp.where(exponent < _mark() // 2, exponent - _mark(), exponent)


class Wide(NamedTuple):
    """mantissa · 2^exponent. An entry is lost if it is 1e-308 of another with its exponent.

    A zero must not set the exponent of a sum, but its derivatives need their scale. So its exponent
    is marked, by being lowered by a vast constant.
    """

    mantissa: Inexact[Array, "*shape"]
    exponent: Exponents

    @staticmethod
    def of(x: Inexact[Array, "*shape"], own: tuple[int, ...] = ()) -> "Wide":
        """Only along its `own` axes has each entry an exponent."""
        shape = [size if i in own else 1 for i, size in enumerate(x.shape)]
        mantissa, exponent = Wide(x, jnp.zeros(shape, float_layout()[0])).normalised()
        return Wide(mantissa, jnp.where(exponent == _mark(), least_exponent(), exponent))

    @staticmethod
    def zeros(shape: tuple[int, ...], kind: DTypeLike, own: tuple[int, ...]) -> "Wide":
        sizes = [size if i in own else 1 for i, size in enumerate(shape)]
        return Wide(jnp.zeros(shape, kind), jnp.full(sizes, least_exponent(), float_layout()[0]))

    def map(self, function: Callable[[Array], Array]) -> "Wide":
        """Index or reshape."""
        return Wide(function(self.mantissa), function(self.exponent))

    def apply(self, linear: Callable[[Array], Array]) -> "Wide":
        """A linear function that keeps the number of axes, and mixes only those that share."""
        return Wide(linear(self.mantissa), self.exponent)

    def normalised(self) -> "Wide":
        x, sizes = lax.stop_gradient(self.mantissa), self.exponent.shape
        x = abs(x.real) + abs(x.imag) if jnp.iscomplexobj(x) else abs(x)
        largest = x.max([i for i, size in enumerate(sizes) if size == 1], keepdims=True)
        shift = exponent_of(largest)
        marked = jnp.maximum(unmarked(self.exponent) + _mark(), least_exponent())
        exponent = jnp.where(largest > 0, self.exponent + shift, marked)
        return Wide(self.mantissa * power_of_two(-shift), exponent)

    def plus(self, other: "Wide") -> "Wide":
        """It takes the larger exponent, so neither may be far from normalised."""
        exponent = jnp.maximum(self.exponent, other.exponent)
        gains = (unmarked(x.exponent) - unmarked(exponent) for x in (self, other))
        a, b = (power_of_two(jnp.minimum(gain, most_gain())) for gain in gains)
        return Wide(self.mantissa * a + other.mantissa * b, exponent)

    def times(self, other: "Wide") -> "Wide":
        return Wide(self.mantissa * other.mantissa, self.exponent + other.exponent).normalised()

    def log(self) -> Float[Array, "*shape"]:
        """Of the absolute value of real numbers. At 0 its derivative is 0."""
        is_zero = self.mantissa == 0
        log = jnp.log(abs(jnp.where(is_zero, 1, self.mantissa)))
        return jnp.where(is_zero, -jnp.inf, log + self.exponent.astype(log.dtype) * math.log(2))
