"""An associative scan, of logarithmic depth.

Short runs of elements are combined one after another, all runs at once. The runs' totals are then
scanned by doubling (Hillis and Steele, 1986). `lax.associative_scan` would compile the operation
twice for each level, and this compiles it three times in all.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import select

Elements = TypeVar("Elements")
# Doubling then does about as much work as the runs do.
RUN = 16


def prefixes(
    combine: Callable[[Elements, Elements], Elements], first: Elements, elements: Elements
) -> tuple[Elements, Elements]:
    """`first` combined with all of the elements, and with those up to each of them.

    The elements lie along the last axis of each array, whose length is a multiple of `RUN`.
    `first` has a last axis of length 1, and so has the total.
    """

    def extend(sofar: Elements, element: Elements) -> tuple[Elements, Elements]:
        return combine(sofar, element), sofar

    runs = jax.tree.map(lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], -1, RUN), -1, 0), elements)
    rest = jax.tree.map(lambda x: x[1:], runs)
    totals, within = lax.scan(extend, jax.tree.map(lambda x: x[0], runs), rest)
    within = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), within, totals)

    totals = jax.tree.map(lambda x, y: jnp.concatenate([x, y], axis=-1), first, totals)
    count = jax.tree.leaves(totals)[0].shape[-1]

    def double(level: jax.Array, totals: Elements) -> Elements:
        sources = np.arange(count, dtype=np.int32) - (1 << level)
        earlier = jax.tree.map(lambda x: jnp.take(x, sources, axis=-1, mode="clip"), totals)
        return select(sources >= 0, combine(earlier, totals), totals)

    totals = lax.fori_loop(np.int32(0), np.int32((count - 1).bit_length()), double, totals)
    before = jax.tree.map(lambda x: x[..., :-1], totals)
    each = jax.vmap(combine, (None, 0), -1)(before, within)
    each = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1), each)
    return jax.tree.map(lambda x: x[..., -1:], totals), each
