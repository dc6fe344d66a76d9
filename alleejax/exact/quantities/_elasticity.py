"""Sensitivities to proportional changes in the parameters."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._batching.placement import entry_point
from ..._numerics.arrays import align, as_floats, is_traced
from ...models._base import AnyModel, adjustable, data_of, with_parameters
from ...models._wrappers import layers, variables_of
from ._mte import log_mte


@entry_point
def elasticity(model: AnyModel, fn: Callable[[AnyModel], jax.Array] = log_mte) -> AnyModel:
    """d fn / d log parameter, at every grid point, in the structure of the model.

    For `log_mte`, it is the change in the MTE, in per cent, when a parameter rises by one per cent.

    Args:
        model: a model, or a grid of them.
        fn: a function of the model that treats each grid point by itself.

    Returns:
        A model in which each parameter has the shape of `fn(model)`. A shared array has its own
        axes after those. Elasticities are NaN where `fn` is not finite. A wrapper's data, such
        as the times of `Pulses`, stay as they are.

    >>> elasticities = aj.elasticity(aj.Linear(b=0, d=2), lambda model: aj.log_mte(model, n0=5))
    >>> round(float(elasticities.d), 5)
    -1.0
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of the model, not {fn!r:.80}.")
    if fn is log_mte and variables_of(model):
        raise ValueError("A structured model needs a start, as in fn=lambda x: aj.log_mte(x, n0).")
    given = {name: as_floats(name, x) for name, x in adjustable(model).items()}
    others = with_parameters(model, dict.fromkeys(given))
    data = {id(x) for layer in layers(others) for x in jax.tree.leaves(data_of(layer))}
    weights, rest = eqx.partition(others, lambda x: eqx.is_inexact_array(x) and id(x) not in data)

    def of(given: dict[str, jax.Array], weights: AnyModel) -> jax.Array:
        return fn(with_parameters(eqx.combine(weights, rest), given))

    value, linear = jax.linearize(of, given, weights)
    if not eqx.is_array(value):
        raise TypeError(f"fn must return one array, not a {type(value).__name__}.")
    if not is_traced(value) and jnp.isnan(value).any():
        fn(model)  # an eager call raises or warns, as the traced one does not
    leaves, structure = jax.tree.flatten((given, weights))
    zeros = [jnp.zeros_like(x) for x in leaves]

    def derivative(i: int, x: jax.Array) -> jax.Array:
        def along(tangent: jax.Array) -> jax.Array:
            return linear(*jax.tree.unflatten(structure, [*zeros[:i], tangent, *zeros[i + 1 :]]))

        if i < len(given):
            change = along(x)
        else:
            directions = jnp.diag(x.ravel()).reshape(x.size, *x.shape)
            change = jax.vmap(along, out_axes=-1)(directions).reshape(value.shape + x.shape)
        return jnp.where(align(jnp.isfinite(value), change), change, jnp.nan)

    given, weights = jax.tree.unflatten(structure, [derivative(i, x) for i, x in enumerate(leaves)])
    return with_parameters(eqx.combine(weights, rest), given)
