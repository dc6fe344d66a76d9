"""Running a method over a model's grid: broadcast, validate, compute, and blank the bad points."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._batching.executables import Tuning
from .._batching.stages import array_module, choose, in_pieces, on_host, wrapped_stage
from .._batching.tiles import Tiling
from .._batching.tiling import each_point, over_grid
from .._numerics.arrays import Either, align, as_counts, as_floats, float_type, frozen, is_float
from ._base import Model, broadcast_shape, parameters, with_parameters
from ._status import Status, check, first_failure, is_count, report

# Inside a kernel, for one point or for each of a tile's.
Rows = Float[Array, "*points"]
Mask = Bool[Array, "*points"]
Codes = Int[Array, "*points"]
_Result = TypeVar("_Result")


class Tile(NamedTuple):
    """A row of grid points: the model that they share, and each one's parameters."""

    template: Model
    values: dict[str, jax.Array]

    def at(self, points: Int[np.ndarray, " chosen"]) -> "Tile":
        return Tile(self.template, {k: x[points] for k, x in on_host(self.values).items()})

    def map(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(model, *entries)` at each point. Every array has one entry a point."""

        def at_point(point: Any) -> Any:
            return function(with_parameters(self.template, point[0]), *point[1])

        width = len(jax.tree.leaves(arrays)[0])
        return each_point(at_point, (self.values, arrays), width)


def tile_stage(width: int) -> Callable[[Callable[..., _Result]], Callable[..., _Result]]:
    """A `brief_stage` whose arguments are a tile, and then trees with an entry for each point.

    The last argument must be a single array. An eager call takes `width` points at a time, so that
    tiles of any width share one program.
    """

    def decorate(function: Callable[..., _Result]) -> Callable[..., _Result]:
        def call(compiled: Callable[..., _Result], tile: Tile, *arrays: Any) -> _Result:
            if array_module(tile, arrays) is not np:
                return compiled(tile, *arrays)

            def piece(_: Mask, points: np.ndarray, *rows: Any) -> _Result:
                return compiled(tile.at(points), *rows)

            every = np.arange(len(arrays[-1]))
            return in_pieces(piece, width, every, every, *arrays)

        return wrapped_stage(call, function, Tuning.LEAST)

    return decorate


class Method(NamedTuple):
    """A calculation, with how it is tiled.

    Attributes:
        function: takes a model, whether the point is valid, and the other inputs by name. It
            returns the result and a status, or None for OK, and is prompt at invalid points.
        width, footprint, queue: as in `Tiling`.
        on_tiles: whether `function` takes a whole `Tile` in place of one point's model.
        staged: whether `function` takes a `Tile`, and is Python that calls compiled stages.
    """

    function: Callable[..., tuple[Any, Any]]
    width: int
    footprint: float = 256
    queue: int = 1
    on_tiles: bool = False
    staged: bool = False


def _number(name: str, x: Any) -> Any:
    """A whole Python number stays on the host, as placing it takes longer than a small call."""
    if type(x) in (int, float) and abs(x) < 2**63 and x % 1 == 0:
        return np.asarray(x, float_type())
    return (as_counts if is_count(name) else as_floats)(name.split()[-1], x)


def numbers(**arguments: Any) -> dict[str, jax.Array]:
    """A function's numeric arguments as floats. An `n0` or `n_max` of None is left out."""
    given = {k: x for k, x in arguments.items() if x is not None or k not in ("n0", "n_max")}
    return {name: _number(name, x) for name, x in given.items()}


@tile_stage(128)
def _validated(tile: Tile, arguments: dict[str, jax.Array], status: jax.Array) -> jax.Array:
    return first_failure(status, tile.map(lambda m, a, _: check(m, a), arguments, status))


def _kernel(shared: Any, points: Any) -> tuple[Any, jax.Array]:
    (method, template, options), (values, arguments, known, status) = shared, points
    tile = Tile(template, values)
    status = on_host(_validated(frozen(tile), frozen(arguments), status))
    inputs = {name.split()[-1]: x for name, x in {**arguments, **known}.items()}
    if method.on_tiles or method.staged:
        result, own_status = method.function(tile, status == Status.OK.value, **inputs, **options)
    else:
        result, own_status = tile.map(
            lambda model, ok, inputs: method.function(model, ok, **inputs, **options),
            status == Status.OK.value,
            inputs,
        )
    if own_status is not None:
        status = choose(status == Status.OK.value, own_status, align(status, own_status))

    def blank(x: jax.Array) -> jax.Array:
        is_ok = align(status, x) == Status.OK.value
        return array_module(is_ok, x).where(is_ok, x, np.nan) if is_float(x) else x

    return jax.tree.map(blank, result), status


def _is_ready(x: Any) -> bool:
    """A NumPy array that the library made can stay on the host."""
    return type(x) is np.ndarray and x.dtype == float_type()


def _bulk(template: Model) -> float:
    """By how much a network's hidden units multiply what is held for each state.

    A method holds some tens of numbers for a state, and a layer needs its input and its output.
    """
    sides = [side for x in jax.tree.leaves(template) if eqx.is_array(x) for side in x.shape]
    return 1 + max(sides, default=0) / 4


def evaluate(
    method: Method,
    model: Model,
    arguments: Mapping[str, Either],
    *,
    known: Mapping[str, Any] | None = None,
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
        options: inputs that all points share. They are static, unless they are arrays.
        status: failures that are known already.
        cost: the loop steps that each point will take, roughly.
    """
    values = {
        name: x if _is_ready(x) else as_floats(name, x) for name, x in parameters(model).items()
    }
    status = np.zeros((), np.int32) if status is None else status
    known = dict(known or {})
    shape = broadcast_shape({**values, **arguments, **known, "": status})
    template = with_parameters(model, dict.fromkeys(values))
    footprint = method.footprint * _bulk(template)
    return over_grid(
        _kernel,
        (method, template, dict(options or {})),
        (values, dict(arguments), known, status),
        Tiling(shape, method.width, footprint, method.queue, method.staged),
        cost,
    )


def compute(method: Method, model: Model, **arguments: Any) -> Any:
    """`evaluate` for a public function: bad points are reported, and the result is returned."""
    arguments = numbers(**arguments)
    result, status = evaluate(method, model, arguments)
    report(status, model, arguments)
    return result
