"""Methods that bring their own reverse-mode derivative, whose cost does not grow with the weights.

Such a method gives one number at each point, and on request its gradient there. Those gradients
are then the Jacobian for forward and reverse mode alike. They are themselves results on the grid,
so the grid's own rule gives the higher orders.
"""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, PyTree

from .._batching.program import push_forward
from .._numerics.arrays import (
    Either,
    align,
    float_type,
    frozen,
    has_tracers,
    is_float,
    no_tangent,
    on_device,
)
from ._base import Model, parameters, with_parameters
from ._grid import Method, Tile, evaluate


class Derivatives(NamedTuple):
    """The derivatives of one number at each point, or the values that they are taken in.

    Attributes:
        weights: of each shared array, flattened, by its index among the model's leaves.
        parameters, inputs: of the model's parameters and the method's inputs, by name.
    """

    weights: dict[int, Float[Array, "*points weights"]]
    parameters: dict[str, Float[Array, "*points"]]
    inputs: dict[str, Float[Either, "*points"]]


def _template(model: Model) -> Model:
    """The model with None for each parameter, so that only its shared arrays are leaves."""
    return with_parameters(model, dict.fromkeys(parameters(model)))


class Moved(NamedTuple):
    """What is being differentiated: shared arrays by their places, and parameters by name."""

    weights: tuple[int, ...]
    parameters: tuple[str, ...]

    def zeros(self, tile: Tile, points: int, xp: ModuleType = jnp) -> Derivatives:
        leaves, kind = jax.tree.leaves(tile.template), float_type()
        weights = {i: xp.zeros((points, leaves[i].size), kind) for i in self.weights}
        return Derivatives(weights, {name: xp.zeros(points, kind) for name in self.parameters}, {})

    def split(self, model: Model) -> tuple[Derivatives, Callable[[Derivatives], Model]]:
        """The moved numbers of one point's model, and the function from such numbers to a model."""
        values, (leaves, structure) = parameters(model), jax.tree.flatten(_template(model))

        def build(moved: Derivatives) -> Model:
            weights = {i: x.reshape(leaves[i].shape) for i, x in moved.weights.items()}
            arrays = [weights.get(i, x) for i, x in enumerate(leaves)]
            template = jax.tree.unflatten(structure, arrays)
            return with_parameters(template, values | moved.parameters)

        weights = {i: leaves[i].ravel() for i in self.weights}
        return Derivatives(weights, {name: values[name] for name in self.parameters}, {}), build


def directions(here: Derivatives) -> list[Derivatives]:
    """A unit tangent for each parameter, in the order of their names, and one for all weights."""
    zero = jax.tree.map(jnp.zeros_like, here)
    each = [
        zero.parameters | {name: jnp.ones_like(x)} for name, x in sorted(here.parameters.items())
    ]
    # The weights move by irrational multiples, so that their effects do not cancel.
    together = {
        i: jnp.sin(jnp.arange(x.size, dtype=x.dtype) + i + 1) for i, x in here.weights.items()
    }
    along_weights = [zero._replace(weights=together)] if together else []
    return [zero._replace(parameters=x) for x in each] + along_weights


def with_derivatives_in(
    function: Callable[[Model], tuple[Any, Any]],
    model: Model,
    names: tuple[str, ...],
    shape: tuple[int, ...],
) -> tuple[Array, list[np.ndarray], Any]:
    """A result at each point, its derivatives in the named parameters, and the auxiliary output.

    This is only for eager calls.
    """
    if not names:
        result, rest = function(model)
        return result, [], rest
    values = {name: np.broadcast_to(parameters(model)[name], shape) for name in names}
    result, pull_back, rest = jax.vjp(
        lambda x: function(with_parameters(model, x)), values, has_aux=True
    )
    [derivatives] = pull_back(np.ones(result.shape, result.dtype))
    return result, [np.asarray(derivatives[name]) for name in names], rest


def has_many_weights(model: Model) -> bool:
    """Whether the model has so many weights and parameters that reverse mode pays.

    Up to 16, a forward pass for each is quicker, as it serves a whole tile at once.
    """
    count = len(parameters(model))
    if len(jax.tree.leaves(model)) > count:
        count += sum(x.size for x in jax.tree.leaves(_template(model)) if eqx.is_inexact_array(x))
    return count > 16


@functools.partial(jax.jit, static_argnums=3)
def _tangent(value: Array, derivatives: list[Array], tangents: list[Array], shared: int) -> Array:
    """A value that is not finite has derivatives of 0, so that masking the point masks it fully."""
    derivatives = [jnp.where(align(jnp.isfinite(value), x), x, 0) for x in derivatives]
    return push_forward(derivatives, tangents, shared, value.ndim).astype(value.dtype)


def evaluate_with_adjoint(
    method: Method,
    model: Model,
    arguments: Mapping[str, Either],
    *,
    known: Mapping[str, Any],
    options: Mapping[str, Any] | None = None,
    status: Int[Array, "*grid"] | None = None,
    cost: Any = None,
    value_only: Method | None = None,
    moved: Moved | None = None,
) -> tuple[tuple[Float[Array, "*grid"], PyTree, Derivatives | None], Int[Array, "*grid"]]:
    """`evaluate`, for a method that takes `moved` and returns (value, auxiliary, `Derivatives`).

    Only the value has derivatives. `value_only` is a faster method, of the value alone, for when
    none are wanted. An eager call that names what is `moved` gets the derivatives themselves.
    """
    leaves, structure = jax.tree.flatten(_template(model))
    weights = {i: x for i, x in enumerate(leaves) if eqx.is_array(x)}

    def run(method: Method, moving: Derivatives, fixed: Any, **more: Moved | None) -> Any:
        arrays = [moving.weights.get(i, x) for i, x in enumerate(leaves)]
        template = jax.tree.unflatten(structure, arrays)
        status, cost = fixed
        return evaluate(
            method,
            with_parameters(template, moving.parameters),
            {name: moving.inputs[name] for name in arguments},
            known={name: moving.inputs[name] for name in known},
            options={**(options or {}), **more},
            status=status,
            cost=cost,
        )

    def value(moving: Derivatives, fixed: Any) -> Any:
        if value_only is None:
            return run(method, moving, fixed, moved=moved)
        values, status = run(value_only, moving, fixed)
        return (values, None, None), status

    def rule(primals: Any, tangents: Any) -> Any:
        def nonzero(part: dict[Any, Array]) -> dict[Any, Array]:
            given = {k: x for k, x in part.items() if not isinstance(x, SymbolicZero)}
            return {k: x for k, x in given.items() if is_float(x)}

        change = [*map(nonzero, tangents[0])]
        of_weights, of_parameters, _ = change
        wanted = Moved(weights=tuple(of_weights), parameters=tuple(of_parameters))
        # A point holds its table, the table's gradient, and its derivative in each parameter.
        footprint = method.footprint * (2 + len(wanted.parameters))
        footprint += 4 * sum(x.size for x in of_weights.values())
        narrower = method._replace(footprint=footprint)
        (values, rest, derivatives), status = run(narrower, *primals, moved=wanted)
        own, changes = [], []
        for of_part, part in zip(derivatives, change, strict=True):
            own += [of_part[k] for k in part if k in of_part]
            changes += [part[k] for k in part if k in of_part]
        tangent = (
            _tangent(values, own, changes, len(wanted.weights)) if own else jnp.zeros_like(values)
        )
        result = on_device(((values, frozen(rest), None), status))
        of_rest, of_status = jax.tree.map(no_tangent, (rest, status))
        return result, ((tangent, of_rest, None), of_status)

    given = Derivatives(weights, parameters(model), {**arguments, **known}), (status, frozen(cost))
    if not has_tracers(given):
        return value(*given)
    differentiable = jax.custom_jvp(value)
    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable(*given)
