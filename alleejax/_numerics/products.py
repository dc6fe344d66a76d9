"""Products of non-negative matrices, with full relative accuracy in entries of any size.

Each row of the left factor and each column of the right one is scaled by its largest entry, and
the product is an ordinary one. Where that loses an entry to underflow, the inner axis is cut into
blocks narrow enough to lose nothing, and their products are added as `Scaled` numbers.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import float_type, in_float64
from .plain import Plain
from .scaled import Scaled, least_exponent, power_of_two

# The inner axis must be a multiple of this.
BLOCK = 32


def _lift() -> int:
    """Factors are scaled to 2^this, not to 1, to use the floats' range above 1 as well."""
    return 350 if in_float64() else 24


def _product(a: Scaled, b: Scaled) -> Scaled:
    def plain(x: Scaled, axis: int) -> tuple[jax.Array, jax.Array]:
        exponent = Scaled.leading(x.rank().max(axis=axis, keepdims=True)) - _lift()
        return x.mantissa * power_of_two(jnp.minimum(x.exponent - exponent, _lift() + 20)), exponent

    (left, rows), (right, columns) = plain(a, 1), plain(b, 0)
    exponent = jnp.maximum(rows + columns, least_exponent())
    return Scaled(jnp.matmul(left, right, precision="highest"), exponent)


def _spread(x: Scaled, width: int) -> jax.Array:
    """The widest range of exponents within any `width` neighbours along the last axis."""
    x = x.map(lambda y: y.reshape(-1, width))
    lowest = jnp.where(x.mantissa > 0, x.exponent, -least_exponent()).min(axis=1)
    return jnp.max(x.rank().max(axis=1) - lowest)


def _by_blocks(a: Scaled, b: Scaled) -> Scaled:
    size, room = b.mantissa.shape[0], _lift() - np.finfo(float_type()).minexp // 2
    width = 2 * BLOCK if size > 512 and size % (2 * BLOCK) == 0 else BLOCK
    stride = jnp.int32(1)
    for candidate in sorted({4, BLOCK, width}):
        spread = jnp.maximum(_spread(a, candidate), _spread(b.map(jnp.transpose), candidate))
        stride = jnp.where(spread <= room, candidate, stride)

    def add(i: jax.Array, total: Scaled) -> Scaled:
        start = i * stride // width * width
        inside = (start + jnp.arange(width)) // stride == i
        left = a.map(lambda x: lax.dynamic_slice_in_dim(x, start, width, 1)).only(inside[None])
        right = b.map(lambda x: lax.dynamic_slice_in_dim(x, start, width, 0)).only(inside[:, None])
        return total.plus(Scaled.of(*_product(left, right)))

    zero = Scaled.of(
        jnp.zeros((len(a.mantissa), b.mantissa.shape[1]), float_type()), least_exponent()
    )
    return lax.fori_loop(0, size // stride, add, zero)


def matmul(a: Any, b: Any, wanted: jax.Array) -> Any:
    """a @ b. Entries that are `Plain`, or not `wanted`, may be lost to underflow."""
    if isinstance(a, Plain):
        return Plain(jnp.matmul(a.mantissa, b.mantissa, precision="highest"))
    quick, info = _product(a, b), np.finfo(float_type())
    lost = wanted & (quick.mantissa < 2.0 ** (info.minexp + _lift() + info.nmant + 16))
    return Scaled.of(*lax.cond(jnp.any(lost), lambda: _by_blocks(a, b), lambda: quick))
