"""Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), as in JAX's keys.

It is written out here because JAX has no public way to give each lane its own key and counter in
straight-line code, and on a CPU runs the rounds as a loop that XLA cannot fuse.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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


@jax.jit
def words_of(keys: jax.Array) -> Words:
    """Two words for each key of an array, whatever its generator."""
    words = jax.vmap(lambda key: jax.random.bits(key, (2,), np.uint32))(jnp.ravel(keys))
    return words[:, 0].reshape(keys.shape), words[:, 1].reshape(keys.shape)
