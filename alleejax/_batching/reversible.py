"""A loop whose length is known only when it runs, with derivatives in both modes."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._numerics.arrays import float_leaves, select
from .._numerics.checkpoints import gradient_of_loop
from .._numerics.loops import Index, State, upward
from .adjoint import with_adjoint
from .rows import as_a_row


def reversible_loop(
    step: Callable[[PyTree, Index, State], State],
    constants: PyTree,
    start: State,
    turns: Index,
    checkpoints: int,
) -> State:
    """`state = step(constants, turn, state)`. The step must close over no traced value.

    Reverse mode holds twice as many states as `checkpoints`, and runs the loop twice if the turns
    are no more than the square of that.
    """

    def forward(_: Index, moving: tuple[PyTree, State], turns: Index) -> State:
        return upward(turns, functools.partial(step, moving[0]), moving[1])

    def backward(_: Index, moving: PyTree, turns: Index, cotangent: State) -> PyTree:
        (floats, others), start = eqx.partition(moving[0], eqx.is_inexact_array), moving[1]

        def paired(last: PyTree) -> Float[Array, ""]:
            pairs = zip(float_leaves(last), float_leaves(cotangent), strict=True)
            return jnp.stack([jnp.sum(x * y) for x, y in pairs]).sum()

        def of_floats(floats: PyTree, turn: Index, state: PyTree) -> PyTree:
            return step(eqx.combine(floats, others), turn, state)

        _, *gradient = gradient_of_loop(of_floats, paired, floats, start, turns, checkpoints)
        return eqx.combine(tuple(gradient), moving)

    def if_any_turns(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return lambda moving, turns, *more: as_a_row(
            function, turns > 0, turns, moving, turns, *more
        )

    constants = jax.tree.map(jnp.asarray, constants)
    end = with_adjoint(
        if_any_turns(forward), if_any_turns(backward), (constants, start), turns, start
    )
    return select(turns > 0, end, start)
