"""A grid on several devices: each computes its own points, and no input is gathered.

On a mesh's explicit axes, the types of the inputs say how they are sharded. On automatic ones only
the compiler knows, so it is told that the work splits along every axis of the grid.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.experimental.custom_partitioning import custom_partitioning
from jax.extend.core import Jaxpr
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._numerics.arrays import in_float64

# From arrays that all points share, and arrays that broadcast to a grid, to results on that grid.
OnGrid = Callable[[PyTree, PyTree], PyTree]


def _mesh_of(tree: PyTree) -> AbstractMesh:
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if isinstance(x, Array)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def spans_devices(tree: PyTree) -> bool:
    """Whether the types of these arrays, traced or not, let them lie on several devices."""
    mesh = _mesh_of(tree)
    return mesh.size > 1 and bool(mesh.explicit_axes or mesh.auto_axes)


def _with_rank(x: Array, rank: int) -> Array:
    return jnp.expand_dims(x, range(rank - x.ndim))


def _on_explicit_axes(
    function: OnGrid, mesh: AbstractMesh, shared: PyTree, points: PyTree
) -> PyTree:
    by_axis = zip(*(jax.typeof(x).sharding.spec for x in jax.tree.leaves(points)), strict=True)
    grid = PartitionSpec(*(next(filter(None, names), None) for names in by_axis))

    def spec_of(x: Array) -> PartitionSpec:
        return PartitionSpec(
            *(y if size > 1 else None for y, size in zip(grid, x.shape, strict=True))
        )

    inputs = shared, points
    specs = jax.tree.map(lambda _: PartitionSpec(), shared), jax.tree.map(spec_of, points)
    inputs = jax.tree.map(lambda x, to: jax.reshard(x, NamedSharding(mesh, to)), inputs, specs)
    return jax.shard_map(
        function,
        mesh=mesh,
        in_specs=specs,
        out_specs=grid,
        axis_names=set(mesh.explicit_axes),
        check_vma=False,
    )(*inputs)


def _calls_back(jaxpr: Jaxpr) -> bool:
    inner = (y for x in jaxpr.eqns for y in jax.tree.leaves(x.params) if hasattr(y, "eqns"))
    return any("callback" in x.primitive.name for x in jaxpr.eqns) or any(map(_calls_back, inner))


def _on_automatic_axes(function: OnGrid, shared: PyTree, points: PyTree) -> PyTree:
    shape = jnp.broadcast_shapes(*(x.shape for x in jax.tree.leaves(points)))
    points, x64 = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), points), in_float64()
    count = len(jax.tree.leaves(shared))

    # The compiler cannot be handed a user's rates that call back, or that close over a tracer.
    function = jax.jit(function)
    traced = jax.make_jaxpr(function)(shared, points)
    if traced.consts or traced.effects or _calls_back(traced.jaxpr):
        return function(shared, points)

    def on_shard(shared: PyTree, points: PyTree) -> PyTree:
        with jax.enable_x64(x64):  # the compiler may call this from another thread
            return function(shared, points)

    def partition(mesh: Mesh, inputs: PyTree, results: PyTree) -> tuple[PyTree, ...]:
        whole, grid = NamedSharding(mesh, PartitionSpec()), jax.tree.leaves(inputs[1])[0].sharding
        given = jax.tree.map(lambda _: whole, inputs[0]), jax.tree.map(lambda _: grid, inputs[1])
        return mesh, on_shard, jax.tree.map(lambda _: grid, results), given

    def rule(_: Mesh, inputs: list[PyTree], results: list[PyTree]) -> tuple[str, PyTree]:
        """As for `einsum`. Any axis that is not the grid's stays whole."""
        grid, whole = [f"grid{i}" for i in range(len(shape))], []
        terms = []
        for i, x in enumerate([*inputs, *results]):
            leading = grid if i >= count else []
            own = [f"own{i}_{k}" for k in range(len(x.shape) - len(leading))]
            whole += own
            terms.append(" ".join(leading + own))
        text = f"{', '.join(terms[: len(inputs)])} -> {', '.join(terms[len(inputs) :])}"
        return text, {"need_replication_factors": tuple(whole)}

    partitioned = custom_partitioning(on_shard)
    partitioned.def_partition(partition, sharding_rule=rule)
    return partitioned(shared, points)


def on_each_device(function: OnGrid, shared: PyTree, points: PyTree) -> PyTree:
    """`function` of each device's share of the points."""
    mesh, rank = _mesh_of((shared, points)), max(x.ndim for x in jax.tree.leaves(points))
    points = jax.tree.map(lambda x: _with_rank(x, rank), points)
    if any(any(jax.typeof(x).sharding.spec) for x in jax.tree.leaves((shared, points))):
        return _on_explicit_axes(function, mesh, shared, points)
    # `jit`'s `in_shardings` can shard a program whose types name no mesh.
    devices = jax.device_count() if mesh.empty else mesh.size
    if rank and devices > 1 and not (mesh.manual_axes or mesh.explicit_axes):
        return _on_automatic_axes(function, shared, points)
    return function(shared, points)
