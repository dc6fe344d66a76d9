"""A scan whose length is known only when it runs, and that reverse mode can differentiate.

The forward pass keeps the state at the start of each block of about √steps steps. The backward
pass runs each block again, keeping its states, and then steps back through it (Griewank, 1992).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from .arrays import power_of_two_above

Index = Int[Array, ""]
# From (constants, state, index, that row of the inputs) to (state, that row of the outputs).
Step = Callable[[Any, Any, Index, Any], tuple[Any, Any]]


def _row(tree: PyTree, i: Index) -> PyTree:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, i, 0, False, allow_negative_indices=False), tree
    )


def _with_row(tree: PyTree, i: Index, row: PyTree) -> PyTree:
    def put(x: Array, y: Array) -> Array:
        return lax.dynamic_update_index_in_dim(x, y, i, 0, allow_negative_indices=False)

    return jax.tree.map(put, tree, row)


def _rows_like(row: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), row)


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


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
        """The last state, and the outputs. Forward mode works unless it is `reversible`."""
        # One trace of the step then serves all passes.
        scan = self._replace(step=jax.jit(self.step, inline=True))
        count = jnp.asarray(count, np.int32)
        run = _reversible if reversible else Scan._forward
        return run(scan, constants, state, inputs, count)

    @property
    def _block(self) -> int:
        return power_of_two_above(math.sqrt(self.most))

    def _index(self, turn: Index, count: Index) -> Index:
        return count - 1 - turn if self.downward else turn

    def _outputs(self, constants: PyTree, state: PyTree, inputs: PyTree) -> PyTree:
        first = jnp.int32(0)
        row = jax.eval_shape(lambda: self.step(constants, state, first, _row(inputs, first))[1])
        return _rows_like(row, self.most)

    def _advance(
        self, constants: PyTree, inputs: PyTree, count: Index
    ) -> Callable[[Index, Any], Any]:
        def advance(turn: Index, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            i = self._index(turn, count)
            state, row = self.step(constants, carry[0], i, _row(inputs, i))
            return state, None if carry[1] is None else _with_row(carry[1], i, row)

        return advance

    def _forward(self, constants: PyTree, state: PyTree, inputs: PyTree, count: Index) -> Any:
        start = state, self._outputs(constants, state, inputs)
        return lax.fori_loop(np.int32(0), count, self._advance(constants, inputs, count), start)

    def _turns(self, block: Index, count: Index) -> tuple[Index, Index]:
        return block * self._block, jnp.minimum((block + 1) * self._block, count)

    def _with_checkpoints(
        self, constants: PyTree, state: PyTree, inputs: PyTree, count: Index
    ) -> Any:
        advance = self._advance(constants, inputs, count)

        def run_block(block: Index, both: Any) -> Any:
            carry, kept = both
            after = lax.fori_loop(*self._turns(block, count), advance, carry)
            return after, _with_row(kept, block, carry[0])

        start = state, self._outputs(constants, state, inputs)
        kept = _rows_like(state, -(-self.most // self._block))
        end, kept = lax.fori_loop(np.int32(0), -(-count // self._block), run_block, (start, kept))
        return end, (constants, kept, inputs, count)

    def _backward(self, saved: Any, cotangents: Any) -> tuple[PyTree, PyTree, PyTree, None]:
        constants, kept, inputs, count = saved
        advance, blocks = self._advance(constants, inputs, count), -(-count // self._block)
        of_state, of_outputs = _floats(cotangents)

        def step_back(turn: Index, state: PyTree, sums: Any) -> Any:
            i = self._index(turn, count)
            floats, rest = eqx.partition((constants, state, _row(inputs, i)), eqx.is_inexact_array)

            def step(floats: PyTree) -> PyTree:
                constants, state, row = eqx.combine(floats, rest)
                return _floats((self.reversible_step or self.step)(constants, state, i, row))

            [found] = jax.vjp(step, floats)[1]((sums[1], _row(of_outputs, i)))
            return (
                jax.tree.map(jnp.add, sums[0], found[0]),
                found[1],
                _with_row(sums[2], i, found[2]),
            )

        def back_through_block(done: Index, both: Any) -> Any:
            block = blocks - 1 - done
            first, end = self._turns(block, count)

            def again(turn: Index, both: Any) -> Any:
                state, states = both
                return advance(turn, (state, None))[0], _with_row(states, turn - first, state)

            def back(done: Index, sums: Any) -> Any:
                turn = end - 1 - done
                return step_back(turn, _row(states, turn - first), sums)

            _, states = lax.fori_loop(first, end, again, (_row(kept, block), both[1]))
            return lax.fori_loop(np.int32(0), end - first, back, both[0]), states

        zeros = jax.tree.map(jnp.zeros_like, _floats((constants, inputs)))
        start = (zeros[0], of_state, zeros[1]), _rows_like(_row(kept, jnp.int32(0)), self._block)
        return *lax.fori_loop(np.int32(0), blocks, back_through_block, start)[0], None


_reversible = jax.custom_vjp(Scan._forward, nondiff_argnums=(0,))
_reversible.defvjp(Scan._with_checkpoints, Scan._backward)
