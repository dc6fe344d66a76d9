"""Loops over the states of each of many tables.

A CPU takes the rows one after another, each to its own length. An accelerator takes them side by
side, all to the length of the longest.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .._numerics.arrays import Either, align
from .schedule import affordable_width, on_accelerator

# What a group of rows may take of the budget, since the tile's own tables are held meanwhile.
_SHARE_OF_MEMORY = 1 / 8

_Result = TypeVar("_Result")


def each_row(
    function: Callable[..., _Result],
    active: Bool[Either, " rows"],
    lengths: Int[Either, " rows"],
    *rows: PyTree,
    footprint: int | None = None,
) -> _Result:
    """`function(length, *row)` of each `active` row, and zeros for the others.

    Args:
        function: gives the same result for any length that is at least the row's own.
        active, lengths, rows: each array has the rows on its first axis.
        footprint: the floats that a row holds, for a function that is too large to run on
            all rows at once, or that inactive rows must not run.
    """
    function, active = jax.jit(function, inline=True), jnp.asarray(active)
    blank = eqx.filter_eval_shape(lambda: function(*jax.tree.map(lambda x: x[0], (lengths, *rows))))
    if not on_accelerator():
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)

        def of_row(row: PyTree) -> _Result:
            return lax.cond(row[0], lambda: function(*row[1:]), lambda: zeros)

        return lax.map(of_row, (active, lengths, *rows))
    longest = jnp.max(jnp.where(active, lengths, 1))
    side_by_side = jax.vmap(lambda row: function(longest, *row))
    if footprint is None:
        results = side_by_side(rows)
        return jax.tree.map(lambda x: jnp.where(align(active, x), x, jnp.zeros_like(x)), results)
    width = min(affordable_width(footprint / _SHARE_OF_MEMORY), len(active))
    return _in_groups(side_by_side, blank, width, active, rows)


def with_batches_as_rows(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Make a `vmap` add rows to a function of `each_row`, so that each keeps its own loops."""
    by_rows = jax.custom_batching.custom_vmap(function)

    @by_rows.def_vmap
    def _(size: int, batched: PyTree, *arguments: PyTree) -> tuple[_Result, PyTree]:
        def merged(x: Array, has_axis: bool) -> Array:
            x = x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
            return x.reshape(size * x.shape[1], *x.shape[2:])

        results = by_rows(*jax.tree.map(merged, arguments, tuple(batched)))
        results = jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    # JAX's own derivative of that rule would call it without end.
    merging = jax.custom_jvp(lambda *arguments: by_rows(*arguments))
    merging.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return functools.wraps(function)(lambda *arguments: merging(*arguments))


def as_a_row(
    function: Callable[..., _Result],
    active: Bool[Array, ""],
    length: Int[Array, ""],
    *arrays: PyTree,
) -> _Result:
    """`function(length, *arrays)` if it is `active`, and else zeros. A batch becomes rows."""
    of_rows = with_batches_as_rows(lambda *rows: each_row(function, *rows))
    results = of_rows(*jax.tree.map(lambda x: x[None], (active, length, *arrays)))
    return jax.tree.map(lambda x: x[0], results)


def _in_groups(
    function: Callable[[PyTree], _Result], blank: PyTree, width: int, active: Array, rows: PyTree
) -> _Result:
    """The active rows are gathered, `width` at a time. The last group repeats the last of them."""
    [chosen], count = jnp.nonzero(active, size=len(active)), active.sum(dtype=np.int32)

    def add_group(group: Array, results: _Result) -> _Result:
        turns = group * width + jnp.arange(width, dtype=np.int32)
        places = chosen[jnp.minimum(turns, count - 1)]
        of_group = function(jax.tree.map(lambda x: x[places], rows))
        # Unless its places are known to differ, a GPU writes a scatter's rows one by one.
        places = jnp.where(turns < count, places, len(active) + turns)
        return jax.tree.map(
            lambda x, y: x.at[places].set(y, mode="drop", unique_indices=True), results, of_group
        )

    zeros = jax.tree.map(lambda x: jnp.zeros((len(active), *x.shape), x.dtype), blank)
    return lax.fori_loop(np.int32(0), -(-count // width), add_group, zeros)
