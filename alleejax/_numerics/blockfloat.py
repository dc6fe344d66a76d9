"""Real or complex numbers of any size and sign, as floats times powers of two.

Real numbers each have an exponent. Complex ones share one along their last axis, the lanes, which
must be of like size (block floating point). XLA repeats each operation here in every pass that
needs its result, so there are as few as can be.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .arrays import float_type
from .scaled import float_layout, least_exponent


def _exponent_of(x: Float[Array, "*shape"], of_zero: int) -> Int[Array, "*shape"]:
    integer, bits, bias = float_layout()
    x = lax.stop_gradient(x)
    return jnp.where(x > 0, (lax.bitcast_convert_type(x, integer) >> bits) - bias, of_zero)


def _product(
    a: Inexact[Array, "*#shape"], b: Inexact[Array, "*#shape"]
) -> Inexact[Array, "*shape"]:
    """JAX would make a real factor complex, and double the work."""
    if jnp.iscomplexobj(a) == jnp.iscomplexobj(b):
        return a * b
    return lax.complex(a.real * b, a.imag * b) if jnp.iscomplexobj(a) else _product(b, a)


def _times_power(
    x: Inexact[Array, "*shape"], exponent: Int[Array, "*#shape"]
) -> Inexact[Array, "*shape"]:
    """x · 2^exponent, or 0 where that power is too small for a float."""
    _, bits, bias = float_layout()
    return _product(
        x, lax.bitcast_convert_type(jnp.maximum(exponent + bias, 0) << bits, float_type())
    )


class BlockFloat(NamedTuple):
    """mantissa · 2^exponent. A sum takes the larger exponent, so a zero has the least."""

    mantissa: Inexact[Array, "*shape lanes"]
    exponent: Int[Array, "*shape #lanes"]

    @staticmethod
    def of(x: Float[Array, "*shape"], counts: Bool[Array, "*shape"]) -> "BlockFloat":
        """x ≥ 0. Where it `counts`, a zero gets a merely small exponent, to keep its derivative."""
        exponent = _exponent_of(x, np.finfo(x.dtype).minexp * 3 // 4)
        return BlockFloat(_times_power(x, -exponent), jnp.where(counts, exponent, least_exponent()))

    def zeros(self, *shape: int) -> "BlockFloat":
        """Zeros of the kind and the lanes of this vector, with these axes before the lanes."""
        lanes = self.mantissa.shape[-1]
        exponents = 1 if jnp.iscomplexobj(self.mantissa) else lanes
        return BlockFloat(
            jnp.zeros((*shape, lanes), self.mantissa.dtype),
            jnp.full((*shape, exponents), least_exponent(), self.exponent.dtype),
        )

    def map(self, function: Callable[[Array], Array]) -> "BlockFloat":
        """Index or reshape the axes before the lanes."""
        return BlockFloat(function(self.mantissa), function(self.exponent))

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
        """An ordinary float, which may have underflowed, or be held at the top of the range."""
        return _times_power(self.mantissa, jnp.minimum(self.exponent, float_layout()[2]))

    def plus(self, other: "BlockFloat | None") -> "BlockFloat":
        """None stands for a term that is known to be absent."""
        if other is None:
            return self
        exponent = jnp.maximum(self.exponent, other.exponent)
        a, b = (_times_power(x.mantissa, x.exponent - exponent) for x in (self, other))
        return BlockFloat(a + b, exponent)

    def sum(self) -> "BlockFloat":
        """Over the first axis."""
        if len(self.mantissa) == 1:
            return self.map(lambda x: x[0])
        exponent = self.exponent.max(axis=0)
        return BlockFloat(
            _times_power(self.mantissa, self.exponent - exponent[None]).sum(axis=0), exponent
        )

    def times(self, other: "BlockFloat") -> "BlockFloat":
        return BlockFloat(_product(self.mantissa, other.mantissa), self.exponent + other.exponent)

    def inverse(self) -> "BlockFloat":
        """XLA's complex division guards against a range that a mantissa does not have."""
        x = self.mantissa
        if not jnp.iscomplexobj(x):
            return BlockFloat(1 / x, -self.exponent)
        share = 1 / (x.real * x.real + x.imag * x.imag)
        return BlockFloat(lax.complex(x.real * share, -x.imag * share), -self.exponent)

    def shifted(self, axis: int = 0) -> "BlockFloat | None":
        """Without the first entry along an axis, and with a zero after the last; or None."""
        if self.mantissa.shape[axis] == 1:
            return None
        padding = [(-1, 1, 0) if i == axis else (0, 0, 0) for i in range(self.mantissa.ndim)]
        fillers = 0, least_exponent()
        return BlockFloat(
            *(lax.pad(x, np.array(y, x.dtype), padding) for x, y in zip(self, fillers, strict=True))
        )
