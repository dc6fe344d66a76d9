"""What the two kinds of numbers of extended range share, with each other and with plain arrays.

Both are a float times a power of two. They add, multiply and index as arrays do, so one piece of
code serves all three kinds. Complex numbers share one exponent along their last axis, the *lanes*.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from .arrays import float_type


def float_layout() -> tuple[np.dtype, int, int]:
    """The integer type as wide as the floats, their mantissa's bits and their exponent's bias."""
    info = np.finfo(float_type())
    return np.dtype(f"int{info.bits}"), info.nmant, info.maxexp - 1


def least_exponent() -> int:
    """The exponent of a zero. A few of them can be added without overflow."""
    return -(2 ** (np.finfo(float_type()).bits - 4))


def product(a: Inexact[Array, "*#shape"], b: Inexact[Array, "*#shape"]) -> Inexact[Array, "*shape"]:
    """a · b. JAX would make a real factor complex, and double the work."""
    in_numpy = isinstance(a, np.ndarray) and isinstance(b, np.ndarray)
    if in_numpy or jnp.iscomplexobj(a) == jnp.iscomplexobj(b):
        return a * b
    return lax.complex(a.real * b, a.imag * b) if jnp.iscomplexobj(a) else product(b, a)


@dataclasses.dataclass(frozen=True)
class Extended:
    """mantissa · 2^exponent. Only the axes before the lanes may be indexed."""

    mantissa: Inexact[Array, "*shape"]
    exponent: Int[Array, "*#shape"]

    # NumPy must leave `array * self` to this class, and nothing may unpack it by its rows.
    __array_ufunc__: ClassVar[None] = None
    __iter__: ClassVar[None] = None

    @staticmethod
    def exponent_of_zero() -> int:
        return least_exponent()

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dtype: np.dtype) -> Self:
        own = (*shape[:-1], 1) if np.dtype(dtype).kind == "c" else shape
        return cls(
            jnp.zeros(shape, dtype), jnp.full(own, cls.exponent_of_zero(), float_layout()[0])
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mantissa.shape

    @property
    def dtype(self) -> np.dtype:
        return self.mantissa.dtype

    def map(self, function: Callable[[Array], Array]) -> Self:
        """Index or reshape."""
        return type(self)(function(self.mantissa), function(self.exponent))

    def __len__(self) -> int:
        return len(self.mantissa)

    def __getitem__(self, index: Any) -> Self:
        return self.map(lambda x: x[index])

    def __neg__(self) -> Self:
        return type(self)(-self.mantissa, self.exponent)

    def __add__(self, other: Any) -> Self:
        raise NotImplementedError

    def __mul__(self, other: Any) -> Self:
        raise NotImplementedError

    def __sub__(self, other: Self) -> Self:
        return self + -other

    def __radd__(self, other: Array) -> Self:
        return self + other

    def __rmul__(self, other: Array) -> Self:
        return self * other

    def sum(self, axis: int) -> Self:
        raise NotImplementedError

    def inverse(self) -> Self:
        raise NotImplementedError

    def plain(self) -> Inexact[Array, "*shape"]:
        """An ordinary float, which may have underflowed, or be held near the top of the range."""
        raise NotImplementedError


Number = Array | Extended
Kind = TypeVar("Kind", bound=Number)


def zeros_like(example: Kind, *shape: int) -> Kind:
    """Zeros of its kind, with these axes before its own."""
    zeros: Any = example.zeros if isinstance(example, Extended) else jnp.zeros
    return zeros((*shape, *example.shape), example.dtype)


def _zero_leaves(x: Number) -> Any:
    """The value that each of its arrays holds for a zero."""
    return type(x)(0, x.exponent_of_zero()) if isinstance(x, Extended) else 0  # type: ignore[arg-type]


def shifted(x: Kind, axis: int = 0) -> Kind:
    """Without the first entry along an axis, and with a zero after the last."""
    padding = [(-1, 1, 0) if i == axis else (0, 0, 0) for i in range(len(x.shape))]
    zero = _zero_leaves(x)
    return jax.tree.map(lambda y, filler: lax.pad(y, np.array(filler, y.dtype), padding), x, zero)


def joined(*parts: Kind, axis: int = 0) -> Kind:
    return jax.tree.map(lambda *x: jnp.concatenate(x, axis), *parts)


def pushed(first: Kind, rest: Kind) -> Kind:
    """`rest`, with a new first entry and without its last."""
    return joined(first[None], rest[:-1]) if len(rest) > 1 else first[None]  # type: ignore[return-value]


def reciprocal(x: Kind) -> Kind:
    """Of numbers that are extended or complex."""
    if isinstance(x, Extended):
        return x.inverse()  # type: ignore[return-value]
    # This keeps the squares within range, in fewer operations than XLA's own division.
    scale = lax.stop_gradient(1 / (abs(x.real) + abs(x.imag)))
    return product(unit_reciprocal(product(x, scale)), scale)  # type: ignore[return-value]


def unit_reciprocal(x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """1/x, for an x whose square is a float."""
    if not jnp.iscomplexobj(x):
        return 1 / x
    share = 1 / (x.real * x.real + x.imag * x.imag)
    return lax.complex(x.real * share, -x.imag * share)


def plain(x: Number) -> Array:
    return x.plain() if isinstance(x, Extended) else x


def masked(x: Kind, is_kept: Bool[Array | np.ndarray, "*#shape"]) -> Kind:
    """With zeros in place of the others."""
    return jax.tree.map(lambda y, filler: jnp.where(is_kept, y, filler), x, _zero_leaves(x))
