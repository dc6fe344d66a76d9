"""The loop over one device's tiles, as a JAX primitive.

A trace does not know what it will be compiled for, and a primitive's lowering does. So the loop is
traced for the default device, and once more if it is compiled for the other kind. The primitive
also hides the kernels' loops from `shard_map`'s check of which values vary between devices.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from .._numerics.arrays import in_float64
from .schedule import Schedule, current_schedule, following, schedule_for

_Type = jax.core.ShapedArray
_tiles = Primitive("tiles")
_tiles.multiple_results = True
# Whatever JAX has still to expand in the loop, it expands when the loop is lowered.
_tiles.is_high = lambda *_, **__: False  # type: ignore[method-assign]


@dataclasses.dataclass(frozen=True)
class _Retrace:
    """What it takes to trace a function again, later and for another schedule.

    JAX refers weakly to a primitive's callable parameters, so this cannot be a tuple.
    """

    function: Callable[..., PyTree]
    in_float64: bool

    def __call__(self, schedule: Schedule, types: Sequence[_Type]) -> tuple[ClosedJaxpr, PyTree]:
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
        with jax.enable_x64(self.in_float64), following(schedule):
            return jax.make_jaxpr(self.function, return_shape=True)(*shapes)


def scheduled(
    function: Callable[..., PyTree], override: Schedule | None, *arguments: PyTree
) -> PyTree:
    """`function(*arguments)`, under the schedule of the device that it is compiled for."""
    arrays, structure = jax.tree.flatten(arguments)
    retrace = _Retrace(lambda *flat: function(*jax.tree.unflatten(structure, flat)), in_float64())
    expected = override or current_schedule()
    jaxpr, shapes = retrace(expected, [*map(jax.typeof, arrays)])
    # A user's rates that print, or close over a tracer, have to stay in the caller's sight.
    if jaxpr.effects or any(isinstance(x, jax.core.Tracer) for x in jaxpr.consts):
        results = jaxpr_as_fun(jaxpr)(*arrays)
    else:
        results = _tiles.bind(
            *arrays, jaxpr=jaxpr, expected=expected, retrace=None if override else retrace
        )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@_tiles.def_impl
def _(*arrays: Array, jaxpr: ClosedJaxpr, **_: object) -> list[Array]:
    return jax.jit(jaxpr_as_fun(jaxpr))(*arrays)


@_tiles.def_abstract_eval
def _(*types: _Type, jaxpr: ClosedJaxpr, **_: object) -> list[_Type]:
    """Every result varies between the devices that any input does."""
    varying = frozenset().union(*(x.manual_axis_type.varying for x in types))
    kind = jax.sharding.ManualAxisType(varying=varying)
    return [
        jax.core.ShapedArray(x.shape, x.dtype, sharding=_unsharded(x), manual_axis_type=kind)
        for x in jaxpr.out_avals
    ]


def _unsharded(x: _Type) -> jax.sharding.NamedSharding:
    mesh = jax.sharding.get_abstract_mesh()
    return jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec(*[None] * x.ndim))


def _lower(
    schedule: Schedule,
    context: mlir.LoweringRuleContext,
    *operands: mlir.ir.Value,
    jaxpr: ClosedJaxpr,
    expected: Schedule,
    retrace: _Retrace | None,
) -> Sequence[mlir.ir.Value]:
    if retrace is not None and schedule is not expected:
        jaxpr, _ = retrace(schedule, jaxpr.in_avals)
    local = context.replace(avals_in=jaxpr.in_avals, avals_out=jaxpr.out_avals)
    return mlir.lower_fun(jaxpr_as_fun(jaxpr), multiple_results=True)(local, *operands)


mlir.register_lowering(_tiles, functools.partial(_lower, schedule_for("cpu")), platform="cpu")
mlir.register_lowering(_tiles, functools.partial(_lower, schedule_for("any other")))
