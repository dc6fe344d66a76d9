"""Running a method over a model's grid: broadcast, validate, compute, and blank the bad points."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import align, as_counts, as_floats
from .._numerics.program import is_float
from .._numerics.tiling import each_point, over_grid
from ._base import Model, broadcast_shape, parameters, with_parameters
from ._status import Status, check, first_failure, is_count, report


class Tile(eqx.Module):
    """A row of grid points: the model that they share, and each one's parameters."""

    template: Model
    values: dict[str, jax.Array]

    def map(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(model, *entries)` at each point. Every array has one entry a point."""

        def at_point(point: Any) -> Any:
            return function(with_parameters(self.template, point[0]), *point[1])

        width = len(jax.tree.leaves(arrays)[0])
        return each_point(at_point, (self.values, arrays), width)


class Method(NamedTuple):
    """A calculation, with how it is tiled.

    Attributes:
        function: takes a model, whether the point is valid, and the other inputs by name. It
            returns the result and a status, or None for OK, and is prompt at invalid points.
        width: the most points to a tile.
        on_tiles: whether `function` takes a whole `Tile` in place of one point's model.
    """

    function: Callable[..., tuple[Any, Any]]
    width: int
    on_tiles: bool = False


def numbers(**arguments: Any) -> dict[str, jax.Array]:
    """A function's numeric arguments as floats. An `n0` or `n_max` of None is left out."""
    given = {k: x for k, x in arguments.items() if x is not None or k not in ("n0", "n_max")}
    return {
        name: (as_counts if is_count(name) else as_floats)(name.split()[-1], x)
        for name, x in given.items()
    }


def _kernel(shared: Any, points: Any) -> tuple[Any, jax.Array]:
    (method, template, options), (values, arguments, known, status) = shared, points
    tile = Tile(template, values)
    status = first_failure(status, tile.map(lambda m, a, _: check(m, a), arguments, status))
    inputs = {name.split()[-1]: x for name, x in {**arguments, **known}.items()}
    if method.on_tiles:
        result, found = method.function(tile, status == Status.OK.value, **inputs, **options)
    else:
        result, found = tile.map(
            lambda model, ok, inputs: method.function(model, ok, **inputs, **options),
            status == Status.OK.value,
            inputs,
        )
    if found is not None:
        status = first_failure(align(status, found), found)

    def blank(x: jax.Array) -> jax.Array:
        return jnp.where(align(status, x) == Status.OK.value, x, jnp.nan) if is_float(x) else x

    return jax.tree.map(blank, result), status


def evaluate(
    method: Method,
    model: Model,
    arguments: Mapping[str, jax.Array],
    *,
    known: Mapping[str, Any] | None = None,
    vectors: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    status: Any = None,
    cost: Any = None,
) -> tuple[Any, jax.Array]:
    """The method's result and the status at every point, with NaN where that is not OK.

    Args:
        method: what to compute.
        model: the grid of models.
        arguments: inputs that broadcast with the model, and are validated by their names.
        known: inputs that broadcast with it and need no validation.
        vectors: inputs that have the grid's axes, and then one that each point gets whole.
        options: inputs that all points share. They are static, unless they are arrays.
        status: failures that are known already.
        cost: the loop steps that each point will take, roughly.
    """
    values = {name: as_floats(name, x) for name, x in parameters(model).items()}
    status = np.zeros((), np.int32) if status is None else status
    known, vectors = dict(known or {}), dict(vectors or {})
    shape = broadcast_shape({**values, **arguments, **known, "": status})
    shape = jnp.broadcast_shapes(shape, *(x.shape[:-1] for x in vectors.values()))
    template = with_parameters(model, dict.fromkeys(values))
    return over_grid(
        _kernel,
        (method, template, dict(options or {})),
        (values, dict(arguments), known | vectors, status),
        shape,
        width=method.width,
        cost=cost,
    )


def compute(method: Method, model: Model, **arguments: Any) -> Any:
    """`evaluate` for a public function: bad points are reported, and the result is returned."""
    arguments = numbers(**arguments)
    result, status = evaluate(method, model, arguments)
    report(status, model, arguments)
    return result
