"""Reverse mode for a function of few parameters whose loops have no known length."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._numerics.arrays import has_tracers, is_float, no_tangent


def moving_part(primals: PyTree, tangents: PyTree) -> list[int]:
    """The places of the leaves whose tangents are not known to be 0."""
    pairs = enumerate(zip(jax.tree.leaves(primals), jax.tree.leaves(tangents), strict=True))
    is_zero = jax.custom_derivatives.SymbolicZero
    return [i for i, (x, y) in pairs if is_float(x) and not isinstance(y, is_zero)]


def by_forward_mode(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """`function(inputs)`, whose derivatives of every order come from Jacobians in forward mode.

    The function must close over no traced value.
    """
    arrays, static = eqx.partition(inputs, eqx.is_array)
    if not has_tracers(arrays):
        return function(inputs)
    leaves, structure = jax.tree.flatten(arrays)

    @jax.custom_jvp
    def run(leaves: list[jax.Array]) -> PyTree:
        return jax.device_put(function(eqx.combine(jax.tree.unflatten(structure, leaves), static)))

    def rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        [leaves], [changes], moved = primals, tangents, moving_part(primals, tangents)

        def with_jacobians(leaves: list[jax.Array]) -> PyTree:
            def of_moved(values: dict[int, jax.Array]) -> PyTree:
                return (result := run.fun([values.get(*x) for x in enumerate(leaves)])), result

            return jax.jacfwd(of_moved, has_aux=True)({i: leaves[i] for i in moved})

        jacobians, result = by_forward_mode(with_jacobians, leaves)

        def tangent_of(x: jax.Array, slopes: dict[int, jax.Array]) -> PyTree:
            terms = [
                jnp.tensordot(
                    jnp.nan_to_num(slopes[i], posinf=0, neginf=0),
                    changes[i],
                    changes[i].ndim,
                    precision="highest",
                )
                for i in moved
            ]
            return sum(terms[1:], terms[0]) if terms else no_tangent(x)

        return result, jax.tree.map(tangent_of, result, jacobians)

    run.defjvp(rule, symbolic_zeros=True)
    return run(leaves)
