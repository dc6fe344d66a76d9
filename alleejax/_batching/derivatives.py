"""Derivatives where JAX's own would fail or mislead: of open-ended loops, and of random draws."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._numerics.arrays import frozen, has_tracers, is_float, no_tangent, on_device
from .._output.warning import warn


def moving_part(primals: PyTree, tangents: PyTree) -> list[int]:
    """The places of the leaves whose tangents are not known to be 0."""
    pairs = enumerate(zip(jax.tree.leaves(primals), jax.tree.leaves(tangents), strict=True))
    is_zero = jax.custom_derivatives.SymbolicZero
    return [i for i, (x, y) in pairs if is_float(x) and not isinstance(y, is_zero)]


def without_derivatives(name: str, inputs: PyTree) -> PyTree:
    """The inputs of a random draw, whose derivatives are 0. Asking for one gives a warning.

    A draw of a jump process is a step function of the rates. So 0 is the derivative of each draw,
    and is not that of their mean.
    """
    traced, rest = eqx.partition(inputs, lambda x: isinstance(x, jax.core.Tracer))
    if not has_tracers(traced):
        return inputs
    watched = jax.custom_jvp(lambda values: values)

    def rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        if moving_part(primals, tangents):
            warn(
                f"The derivative through {name} is taken as 0, which is wrong for a mean over its "
                "draws. If that is intended, wrap its arguments in jax.lax.stop_gradient. If not, "
                "use what is exact and differentiable: log_mte, log_transition, log_likelihood, "
                "forecast, or ExtinctionTime, whose quantile of a uniform number is a draw."
            )
        return frozen(primals[0]), jax.tree.map(no_tangent, primals[0])

    watched.defjvp(rule, symbolic_zeros=True)
    return eqx.combine(frozen(watched(traced)), rest)


def with_finite_gradient(function: Callable[..., jax.Array], *inputs: PyTree) -> jax.Array:
    """`function(*inputs)`, one number. A derivative that is NaN or infinite reads 0.

    So does every derivative of a value that is not finite. The function must close over no traced
    value.
    """
    traced, rest = eqx.partition(inputs, lambda x: isinstance(x, jax.core.Tracer))
    leaves, structure = jax.tree.flatten(traced)

    @jax.custom_jvp
    def run(leaves: list[jax.Array]) -> jax.Array:
        return function(*eqx.combine(jax.tree.unflatten(structure, leaves), rest))

    def rule(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
        [leaves], [changes], moved = primals, tangents, moving_part(primals, tangents)

        def of_moved(values: dict[int, jax.Array]) -> jax.Array:
            return run.fun([values.get(i, x) for i, x in enumerate(leaves)])

        value, gradient = jax.value_and_grad(of_moved)({i: leaves[i] for i in moved})
        change = jnp.zeros_like(value)
        for i, derivative in gradient.items():
            is_finite = jnp.isfinite(value) & jnp.isfinite(derivative)
            change += jnp.sum(jnp.where(is_finite, derivative, 0) * changes[i])
        return value, change

    run.defjvp(rule, symbolic_zeros=True)
    return run(leaves)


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
        return on_device(function(eqx.combine(jax.tree.unflatten(structure, leaves), static)))

    def rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        [leaves], [changes], moved = primals, tangents, moving_part(primals, tangents)

        def with_jacobians(leaves: list[jax.Array]) -> PyTree:
            def of_moved(values: dict[int, jax.Array]) -> PyTree:
                result = run.fun([values.get(i, x) for i, x in enumerate(leaves)])
                return result, result

            return jax.jacfwd(of_moved, has_aux=True)({i: leaves[i] for i in moved})

        jacobians, result = by_forward_mode(with_jacobians, leaves)

        def tangent_of(x: jax.Array, derivatives: dict[int, jax.Array]) -> PyTree:
            terms = [
                jnp.tensordot(
                    jnp.nan_to_num(derivatives[i], posinf=0, neginf=0),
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
