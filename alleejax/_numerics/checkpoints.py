"""Going back through a loop whose length is known only when it runs (Griewank, 1992).

The turns are taken in blocks. The way forward keeps the state at the start of some of them, as
checkpoints. The way back runs each block again, with a record of each turn, and then goes through
those records in reverse.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .arrays import select
from .loops import Index, State, between, in_reverse, row_of, rows_like, upward, with_row

Sums = TypeVar("Sums")
# (turn, state, records, slot) ↦ the next state, and the records with this turn's in that slot.
Advance = Callable[[Index, State, PyTree, Index], tuple[State, PyTree]]
# (turn, the loop's last state, records, slot, sums) ↦ the sums before this turn.
Retreat = Callable[[Index, State, PyTree, Index, Sums], Sums]


class Storage(NamedTuple):
    """The first checkpoint is the loop's start. It is kept, so that the storage can serve again."""

    checkpoints: PyTree
    records: PyTree

    @staticmethod
    def of(start: PyTree, checkpoints: int, records: PyTree) -> "Storage":
        copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (checkpoints + 1, *x.shape)), start)
        return Storage(copies, records)


def there_and_back(
    advance: Advance[State],
    retreat: Retreat[State, Sums],
    turns: Index,
    storage: Storage,
    slots: int,
    sums: Sums,
    goes_back: Bool[Array, ""] | bool = True,
) -> tuple[State, Sums, Storage]:
    """The last state, and the sums at the start. A block has as many turns as there are `slots`.

    With more blocks than checkpoints, a block is reached from the last checkpoint before it. One
    loop serves both ways, so `advance` compiles once.
    """
    blocks, checkpoints = -(-turns // slots), len(jax.tree.leaves(storage.checkpoints)[0]) - 1
    stride = jnp.maximum(-(-blocks // checkpoints), 1)

    def span(block: Index) -> tuple[Index, Index]:
        return block * slots, jnp.minimum((block + 1) * slots, turns)

    def visit(done: Index, visited: tuple[State, Sums, Storage]) -> tuple[State, Sums, Storage]:
        (last, sums, storage), wanted = visited, blocks - 1 - done

        def run(block: Index, reached: tuple[State, Storage]) -> tuple[State, Storage]:
            def take(turn: Index, taken: tuple[State, PyTree]) -> tuple[State, PyTree]:
                # Records that are not needed share a slot, which stays in the cache.
                slot = jnp.where(goes_back & (block == wanted), turn % slots, 0)
                return advance(turn, *taken, slot)

            state, (kept, records) = reached
            state, records = between(*span(block), take, (state, records))
            return state, Storage(with_row(kept, block // stride + 1, state), records)

        def back(turn: Index, sums: Sums) -> Sums:
            return retreat(turn, last, storage.records, turn % slots, sums)

        nearest = jnp.where(done == 0, 0, wanted // stride)
        start = row_of(storage.checkpoints, nearest), storage
        state, storage = between(nearest * stride, wanted + 1, run, start)
        last, (first, end) = select(done == 0, state, last), span(wanted)
        return last, in_reverse(first, jnp.where(goes_back, end, first), back, sums), storage

    visits = jnp.where(goes_back, blocks, jnp.minimum(blocks, 1))
    return upward(visits, visit, (row_of(storage.checkpoints, 0 * turns), sums, storage))


def gradient_of_loop(
    step: Callable[[PyTree, Index, State], State],
    read: Callable[[State], Float[Array, ""]],
    constants: PyTree,
    start: State,
    turns: Index,
    slots: int,
) -> tuple[State, PyTree, PyTree]:
    """The last state of `state = step(constants, turn, state)`; and the gradient of `read` of it,
    in the constants and in the start's floats, after at least one turn."""

    def floats(tree: PyTree) -> PyTree:
        return eqx.filter(tree, eqx.is_inexact_array)

    def advance(turn: Index, state: State, records: State, slot: Index) -> tuple[State, State]:
        return step(constants, turn, state), with_row(records, slot, state)

    def retreat(turn: Index, last: State, records: State, slot: Index, sums: PyTree) -> PyTree:
        (in_constants, in_state), state = sums, row_of(records, slot)

        def moved(constants: PyTree, values: PyTree) -> PyTree:
            return floats(step(constants, turn, eqx.combine(values, state)))

        in_state = select(turn == turns - 1, eqx.filter_grad(read)(last), in_state)
        more, in_state = jax.vjp(moved, constants, floats(state))[1](in_state)
        return jax.tree.map(jnp.add, in_constants, more), in_state

    step = jax.jit(step, inline=True)  # one trace then serves both ways
    zeros = jax.tree.map(jnp.zeros_like, (constants, floats(start)))
    storage = Storage.of(start, slots, rows_like(start, slots))
    last, (in_constants, in_start), _ = there_and_back(
        advance, retreat, turns, storage, slots, zeros
    )
    return last, in_constants, in_start
