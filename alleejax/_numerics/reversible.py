"""A scan whose length is known only when it runs, and that can be gone through backwards.

The forward pass keeps the state at the start of each block of about √steps steps. The backward
pass runs each block again, keeping its steps, and then goes back through it (Griewank, 1992).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from .arrays import power_of_two_above

Index = Int[Array, ""]
State = TypeVar("State")
# From (constants, state, index, that row of the inputs) to (state, that row of the outputs).
Step = Callable[[Any, Any, Index, Any], tuple[Any, Any]]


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


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


class Checkpointed(NamedTuple):
    """Some `turns`, up to `most`, of `advance(turn, state)`, which gives a state and a record."""

    advance: Callable[[Index, PyTree], tuple[PyTree, PyTree]]
    turns: Index
    most: int

    @property
    def _block(self) -> int:
        return power_of_two_above(math.sqrt(self.most))

    def _turns(self, block: Index) -> tuple[Index, Index]:
        return block * self._block, jnp.minimum((block + 1) * self._block, self.turns)

    def forward(
        self, state: PyTree, of_state: Callable[[PyTree], PyTree] = lambda x: x
    ) -> tuple[PyTree, PyTree]:
        """The last state, and the checkpoints of the part `of_state`."""

        def run_block(block: Index, both: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            after = lax.fori_loop(*self._turns(block), lambda *x: self.advance(*x)[0], both[0])
            return after, with_row(both[1], block, of_state(both[0]))

        kept = rows_like(of_state(state), -(-self.most // self._block))
        return lax.fori_loop(np.int32(0), -(-self.turns // self._block), run_block, (state, kept))

    def backward(
        self, kept: PyTree, retreat: Callable[[Index, PyTree, PyTree], PyTree], sums: PyTree
    ) -> PyTree:
        """`retreat(turn, that turn's record, sums)`, from the last turn to the first."""
        blocks, zero = -(-self.turns // self._block), np.int32(0)

        def back_through_block(done: Index, both: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            first, end = self._turns(blocks - 1 - done)

            def again(turn: Index, both: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
                state, record = self.advance(turn, both[0])
                return state, with_row(both[1], turn - first, record)

            def back(done: Index, sums: PyTree) -> PyTree:
                return retreat(end - 1 - done, row_of(records, end - 1 - done - first), sums)

            _, records = lax.fori_loop(
                first, end, again, (row_of(kept, blocks - 1 - done), both[1])
            )
            return lax.fori_loop(zero, end - first, back, both[0]), records

        record = jax.eval_shape(lambda: self.advance(jnp.int32(0), row_of(kept, jnp.int32(0)))[1])
        return lax.fori_loop(
            zero, blocks, back_through_block, (sums, rows_like(record, self._block))
        )[0]


class Scan(NamedTuple):
    """Attributes:
    step: one step. Whatever it is to be differentiated in must come through its arguments.
    most: a bound on the number of steps, and the length of the inputs and the outputs.
    downward: whether the index falls to 0, or else rises from it.
    reversible_step: takes the place of `step` in the backward pass, where `step` holds a `Scan`.
    """

    step: Step
    most: int
    downward: bool = False
    reversible_step: Step | None = None

    def __call__(
        self, constants: PyTree, state: PyTree, inputs: PyTree, count: Index, reversible: bool
    ) -> tuple[PyTree, PyTree]:
        """The last state, and the outputs. If `reversible`, reverse mode works and forward not."""
        # One trace of the step then serves all passes.
        scan = self._replace(step=jax.jit(self.step, inline=True))
        run = _reversible if reversible else Scan._run
        return run(scan, constants, state, inputs, jnp.asarray(count, np.int32))

    def _index(self, turn: Index, count: Index) -> Index:
        return count - 1 - turn if self.downward else turn

    def _loop(
        self, constants: PyTree, state: PyTree, inputs: PyTree, count: Index
    ) -> tuple[Checkpointed, PyTree]:
        """Over the state and the outputs; and those at the start."""

        def advance(turn: Index, both: tuple[PyTree, PyTree]) -> tuple[PyTree, None]:
            i = self._index(turn, count)
            state, row = self.step(constants, both[0], i, row_of(inputs, i))
            return (state, with_row(both[1], i, row)), None

        row = jax.eval_shape(lambda: self.step(constants, state, count, row_of(inputs, count))[1])
        return Checkpointed(advance, count, self.most), (state, rows_like(row, self.most))

    def _run(self, constants: PyTree, state: PyTree, inputs: PyTree, count: Index) -> PyTree:
        loop, start = self._loop(constants, state, inputs, count)
        return lax.fori_loop(np.int32(0), count, lambda *x: loop.advance(*x)[0], start)

    def _forward(self, constants: PyTree, state: PyTree, inputs: PyTree, count: Index) -> PyTree:
        loop, start = self._loop(constants, state, inputs, count)
        end, kept = loop.forward(start, lambda both: both[0])
        return end, (constants, kept, inputs, count)

    def _backward(self, saved: PyTree, cotangents: PyTree) -> tuple[PyTree, PyTree, PyTree, None]:
        (constants, kept, inputs, count), (of_state, of_outputs) = saved, _floats(cotangents)

        def advance(turn: Index, state: PyTree) -> tuple[PyTree, PyTree]:
            i = self._index(turn, count)
            return self.step(constants, state, i, row_of(inputs, i))[0], state

        def retreat(turn: Index, state: PyTree, sums: PyTree) -> PyTree:
            i = self._index(turn, count)
            given = constants, state, row_of(inputs, i)
            floats, rest = eqx.partition(given, eqx.is_inexact_array)

            def step(floats: PyTree) -> PyTree:
                constants, state, row = eqx.combine(floats, rest)
                return _floats((self.reversible_step or self.step)(constants, state, i, row))

            [found] = jax.vjp(step, floats)[1]((sums[1], row_of(of_outputs, i)))
            return (
                jax.tree.map(jnp.add, sums[0], found[0]),
                found[1],
                with_row(sums[2], i, found[2]),
            )

        zeros = jax.tree.map(jnp.zeros_like, _floats((constants, inputs)))
        start = zeros[0], of_state, zeros[1]
        loop = Checkpointed(advance, count, self.most)
        of_constants, of_state, of_inputs = loop.backward(kept, retreat, start)
        return of_constants, of_state, of_inputs, None


_reversible = jax.custom_vjp(Scan._run, nondiff_argnums=(0,))
_reversible.defvjp(Scan._forward, Scan._backward)
