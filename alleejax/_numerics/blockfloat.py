"""Numbers of any size, as a float times a power of two, for the many lanes of a contour.

Complex lanes share an exponent, and must be of like size (block floating point). XLA repeats each
operation here in every pass that needs its result, so there are as few as can be: unlike `Scaled`,
a product is not brought back near 1, and a zero is not looked for.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .arrays import float_type
from .extended import Extended, float_layout, least_exponent, product, unit_reciprocal


def _exponent_of(x: Float[Array, "*shape"], of_zero: int) -> Int[Array, "*shape"]:
    integer, bits, bias = float_layout()
    x = lax.stop_gradient(x)
    return jnp.where(x > 0, (lax.bitcast_convert_type(x, integer) >> bits) - bias, of_zero)


def _times_power(
    x: Inexact[Array, "*shape"], exponent: Int[Array, "*#shape"]
) -> Inexact[Array, "*shape"]:
    """x · 2^exponent, or 0 where that power is too small for a float."""
    _, bits, bias = float_layout()
    power = lax.bitcast_convert_type(jnp.maximum(exponent + bias, 0) << bits, float_type())
    return product(x, power)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BlockFloat(Extended):
    """A sum takes the larger exponent, so a zero has the least."""

    @staticmethod
    def of(x: Float[Array, "*shape"], counts: Bool[Array, "*shape"]) -> "BlockFloat":
        """x ≥ 0. Where it `counts`, a zero gets a merely small exponent, to keep its derivative."""
        exponent = _exponent_of(x, np.finfo(x.dtype).minexp * 3 // 4)
        return BlockFloat(_times_power(x, -exponent), jnp.where(counts, exponent, least_exponent()))

    @staticmethod
    def one_where(condition: Bool[Array, "*shape"], dtype: np.dtype) -> "BlockFloat":
        exponent = jnp.where(condition, 0, least_exponent()).astype(float_layout()[0])
        return BlockFloat(condition.astype(dtype), exponent)

    def normalised(self) -> "BlockFloat":
        """The same number with a mantissa near 1. The first lane stands for all complex ones."""
        if jnp.iscomplexobj(self.mantissa):
            first = self.mantissa[..., :1]
            shift = _exponent_of(jnp.abs(first.real) + jnp.abs(first.imag), 0)
        else:
            shift = _exponent_of(jnp.abs(self.mantissa), 0)
        exponent = jnp.maximum(self.exponent + shift, least_exponent())
        return BlockFloat(_times_power(self.mantissa, -shift), exponent)

    def plain(self) -> Inexact[Array, "*shape lanes"]:
        return _times_power(self.mantissa, jnp.minimum(self.exponent, float_layout()[2]))

    def __add__(self, other: "BlockFloat") -> "BlockFloat":
        exponent = jnp.maximum(self.exponent, other.exponent)
        a, b = (_times_power(x.mantissa, x.exponent - exponent) for x in (self, other))
        return BlockFloat(a + b, exponent)

    def __mul__(self, other: "BlockFloat") -> "BlockFloat":
        return BlockFloat(product(self.mantissa, other.mantissa), self.exponent + other.exponent)

    def sum(self, axis: int) -> "BlockFloat":
        if self.shape[axis] == 1:
            return self.map(lambda x: x.squeeze(axis))
        exponent = self.exponent.max(axis, keepdims=True)
        total = _times_power(self.mantissa, self.exponent - exponent).sum(axis)
        return BlockFloat(total, exponent.squeeze(axis))

    def inverse(self) -> "BlockFloat":
        return BlockFloat(unit_reciprocal(self.mantissa), -self.exponent)
