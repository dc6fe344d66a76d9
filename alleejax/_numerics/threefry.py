"""Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), as in JAX's keys.

It is written out here because JAX has no public way to give each lane its own key and counter in
straight-line code, and on a CPU runs the rounds as a loop that XLA cannot fuse.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import epsilon, in_float64

Words = tuple[jax.Array, jax.Array]
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key: Words, counter: Words) -> Words:
    """Two random 32-bit words for each key and counter, which broadcast."""
    k0, k1, x0, x1 = jnp.broadcast_arrays(*key, *counter)
    schedule = (k0, k1, k0 ^ k1 ^ np.uint32(0x1BD11BDA))
    x0, x1 = x0 + k0, x1 + k1
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = ((x1 << bits) | (x1 >> (32 - bits))) ^ x0
        x0, x1 = x0 + schedule[group % 3], x1 + schedule[(group + 1) % 3] + group
    return x0, x1


def as_keys(key: Any) -> jax.Array:
    """An array of JAX keys, from new-style or old-style ones."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype is not None and dtype == np.uint32 and key.shape[-1:] == (2,):
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be a JAX key, such as jax.random.key(0), not {key!r:.80}.")


def _is_plain_threefry(key: jax.Array) -> bool:
    is_partitionable = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    return is_partitionable and jax.random.key_impl(key) == "threefry2x32"


def _bits(key: jax.Array, count: int) -> jax.Array:
    """`jax.random.bits`, without its 64-bit counter, which a TPU lacks."""
    if not _is_plain_threefry(key):
        return jax.random.bits(key, (count,), np.uint32)
    counter = jnp.arange(count, dtype=np.uint32)
    high, low = jax.random.key_data(key)
    return jnp.bitwise_xor(*threefry((high, low), (0 * counter, counter)))


@jax.jit
def words_of(keys: jax.Array) -> Words:
    """Two words for each key of an array, whatever its generator."""
    of_all: Callable[[jax.Array], jax.Array] = functools.partial(_bits, count=2)
    for _ in keys.shape:
        of_all = jax.vmap(of_all)
    words = of_all(keys)
    return words[..., 0], words[..., 1]


@functools.partial(jax.jit, static_argnums=1)
def uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """`jax.random.uniform`, strictly above 0."""
    least = epsilon() / 2
    if in_float64():
        return jax.random.uniform(key, shape, minval=least)
    mantissas = _bits(key, math.prod(shape)).reshape(shape) >> 9
    return mantissas.astype(np.float32) * 2.0**-23 * np.float32(1 - least) + least
