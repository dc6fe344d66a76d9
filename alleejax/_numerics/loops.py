"""Loops over the rows of arrays, whose length is known only when they run."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

Index = Int[Array, ""]
State = TypeVar("State")


def row_of(tree: PyTree, i: Index) -> PyTree:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, i, 0, False, allow_negative_indices=False), tree
    )


def with_row(tree: PyTree, i: Index, row: PyTree) -> PyTree:
    def put(x: Array, y: Array) -> Array:
        return lax.dynamic_update_index_in_dim(x, y, i, 0, allow_negative_indices=False)

    return jax.tree.map(put, tree, row)


def between(first: Index, end: Index, step: Callable[[Index, State], State], state: State) -> State:
    return lax.fori_loop(first, end, step, state)


def in_reverse(
    first: Index, end: Index, step: Callable[[Index, State], State], state: State
) -> State:
    return between(first, end, lambda turn, state: step(first + end - 1 - turn, state), state)


def upward(count: Index, step: Callable[[Index, State], State], state: State) -> State:
    return lax.fori_loop(np.int32(0), count, step, state)


def downward(count: Index, step: Callable[[Index, State], State], state: State) -> State:
    return upward(count, lambda turn, state: step(count - 1 - turn, state), state)


def rows_like(row: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), row)
