"""Loops of unknown count over a tile, as each schedule runs them best."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from .._numerics.arrays import float_leaves, is_float, no_tangent, select
from .schedule import on_accelerator

State = TypeVar("State")
Going = Callable[[State], Bool[Array, ""]]


def long_while(going: Going, step: Callable[[State], State], start: State, trip: int) -> State:
    """`lax.while_loop`. An accelerator takes a `trip` of steps before it waits for the host."""
    if not on_accelerator():
        return lax.while_loop(going, step, start)

    def unless_over(_: Array, state: State) -> State:
        return select(going(state), step(state), state)

    def steps(state: State) -> State:
        return lax.fori_loop(np.int32(1), np.int32(trip), unless_over, step(state))

    return lax.while_loop(going, steps, start)


def tile_while(going: Going, step: Callable[[State], State], start: State, trip: int) -> State:
    """`long_while` for a state of a few arrays, each with an entry for each point.

    On a CPU, XLA makes one pass for each array of the state and repeats in it all the work that
    the array needs. So floats are carried two at a time, as complex numbers, and share that work.
    """
    if on_accelerator():
        return long_while(going, step, start, trip)
    leaves, structure = jax.tree.flatten(start)
    floats = [i for i, x in enumerate(leaves) if is_float(x) and x.size > 1]
    pairs = zip(floats[::2], floats[1::2], strict=False)
    partner = {i: j for i, j in pairs if leaves[i].shape == leaves[j].shape}

    def pack(state: Any) -> dict[int, jax.Array]:
        packed = dict(enumerate(jax.tree.leaves(state)))
        for i, j in partner.items():
            packed[i] = lax.complex(packed[i], packed.pop(j))
        return packed

    def unpack(packed: dict[int, jax.Array]) -> Any:
        parts = {j: packed[i].imag for i, j in partner.items()}
        parts |= {i: x.real if i in partner else x for i, x in packed.items()}
        return jax.tree.unflatten(structure, [parts[i] for i in range(len(leaves))])

    return unpack(
        lax.while_loop(lambda x: going(unpack(x)), lambda x: pack(step(unpack(x))), pack(start))
    )


def sparse_while(
    going: Going, step: Callable[..., State], parameters: Any, start: State, trip: int
) -> State:
    """Repeat `state = step(parameters, state, with_tangents)` while `going(state)`, lane by lane.

    JAX would carry one batch of tangents through every operation. This carries one tangent for
    each parameter, traced by itself, so a term without that parameter costs nothing. Every float
    in `parameters` and `start` holds one value a lane, and `start` must not depend on them.
    """
    arrays, static = eqx.partition(parameters, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def advance(leaves: list[jax.Array], state: Any, with_tangents: bool = True) -> Any:
        return step(
            eqx.combine(jax.tree.unflatten(structure, leaves), static), state, with_tangents
        )

    @jax.custom_jvp
    def run(leaves: list[jax.Array], start: Any) -> Any:
        return tile_while(going, lambda state: advance(leaves, state, False), start, trip)

    @functools.partial(run.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        leaves, start = primals
        moved = [i for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)]

        def derivative(i: int, state: Any, tangent: Any) -> Any:
            floats, rest = eqx.partition(state, is_float)

            def in_one(x: jax.Array, floats: Any) -> Any:
                replaced = [*leaves[:i], x, *leaves[i + 1 :]]
                return eqx.filter(advance(replaced, eqx.combine(floats, rest)), is_float)

            return jax.jvp(in_one, (leaves[i], floats), (jnp.ones_like(leaves[i]), tangent))[1]

        def both(carry: Any) -> Any:
            state, derivatives = carry
            return advance(leaves, state), {i: derivative(i, state, derivatives[i]) for i in moved}

        zero = jax.tree.map(jnp.zeros_like, eqx.filter(start, is_float))
        end, derivatives = tile_while(
            lambda c: going(c[0]), both, (start, dict.fromkeys(moved, zero)), trip
        )
        columns = {i: iter(float_leaves(derivatives[i])) for i in moved}

        def tangent_of(x: jax.Array) -> Any:
            if not is_float(x):
                return no_tangent(x)
            return sum((next(columns[i]) * tangents[0][i] for i in moved), jnp.zeros_like(x))

        return end, jax.tree.map(tangent_of, end)

    return run(leaves, start)
