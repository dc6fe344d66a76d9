"""Broadcasting, batching and differentiating over a grid of independent points.

Every calculation in the library is a kernel that `over_grid` runs tile by tile. Kernels may loop
for as long as they need: derivatives come from Jacobians taken in forward mode inside each tile,
so reverse mode stores one number per point and parameter, whatever the loop did.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero

from .._numerics.arrays import frozen, has_tracers, is_float, is_traced, no_tangent, on_device
from .lowering import scheduled
from .placement import is_sharded
from .program import Arrays, Program, push_forward
from .schedule import Schedule, on_accelerator, overriding_schedule
from .sharding import on_each_device
from .threads import run_in_stages, run_on_threads
from .tiles import Tiling, run_traced


def over_grid(
    kernel: Callable[[Any, Any], Any], shared: Any, points: Any, tiling: Tiling, cost: Any = None
) -> Any:
    """`kernel(shared, tile)` at every point of a grid.

    Args:
        kernel: works on tiles, and must return promptly from points that are NaN, which pad them.
        shared: a tree that every point gets whole. Leaves that are not arrays are static.
        points: a tree of arrays that broadcast to the grid's shape, which leads every result's.
        tiling: that shape, and how it may be cut.
        cost: the loop steps that each point is expected to take. Like points then share a tile.
    """
    leaves, shared_structure = jax.tree.flatten(shared)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    tile, tile_structure = jax.tree.flatten(points)
    program = Program(kernel, shared_structure, static, tile_structure)
    return _dispatch(program, tiling, arrays, tile, frozen(cost))


def each_point(function: Callable[..., Any], tile: Any, width: int) -> Any:
    """`function` of one point, applied to a tile. A lone point keeps its loops and branches."""
    if width > 1:
        return jax.vmap(function)(tile)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], tile)))


def _dispatch(program: Program, tiling: Tiling, *arrays: Any) -> Any:
    return (_differentiable if has_tracers(arrays) else _run)(program, tiling, *arrays)


def _run(program: Program, tiling: Tiling, shared: Arrays, points: Arrays, cost: Any) -> Any:
    arrays = (shared, points, cost)
    is_eager = not is_traced(arrays)
    if is_eager and tiling.staged:
        return run_in_stages(program, tiling, *arrays)
    if is_eager and 0 not in tiling.shape and not on_accelerator() and not is_sharded(arrays):
        return run_on_threads(program, tiling, *arrays)
    return _compiled(program, tiling, overriding_schedule(), *arrays)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(program: Program, tiling: Tiling, override: Schedule | None, *arrays: Any) -> Any:
    """The traced path. An axis that `vmap` adds joins the grid, and is tiled with it."""

    def on_one_device(shared: Arrays, points: tuple[Arrays, Any]) -> Any:
        return scheduled(functools.partial(run_traced, program, tiling), override, shared, *points)

    @jax.custom_batching.custom_vmap
    def run(shared: Arrays, points: Arrays, cost: Any) -> Any:
        return on_each_device(on_one_device, shared, (points, cost))

    @run.def_vmap
    def _(size: int, batched: Any, shared: Arrays, points: Arrays, cost: Any) -> tuple[Any, Any]:
        def lead(x: jax.Array, has_axis: bool) -> jax.Array:
            x = x if has_axis else x[None]
            missing = max(len(tiling.shape) + 1 - x.ndim, 0)
            return x.reshape(x.shape[:1] + (1,) * missing + x.shape[1:])

        if any(batched[0]):
            mapped, fixed = eqx.partition([shared, points, cost], batched)
            result = jax.lax.map(lambda one: run(*eqx.combine(one, fixed)), mapped)
        else:
            wider = tiling._replace(shape=(size, *tiling.shape))
            result = _run(program, wider, shared, *jax.tree.map(lead, [points, cost], batched[1:]))
        return result, jax.tree.map(lambda _: True, result)

    return run(*arrays)


_differentiable = jax.custom_jvp(_run, nondiff_argnums=(0, 1))
_push_forward = jax.jit(push_forward, static_argnums=(2, 3))


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _jacobian_rule(program: Program, tiling: Tiling, primals: Any, tangents: Any) -> Any:
    """The Jacobians are themselves a program on the grid, so the rule serves every order."""
    moved = {
        i: tangent
        for i, tangent in enumerate([*tangents[0], *tangents[1]])
        if not isinstance(tangent, SymbolicZero) and is_float(tangent) and tangent.size
    }
    if moved:
        directions = sum(x.size if i < len(primals[0]) else 1 for i, x in moved.items())
        narrower = tiling.with_tangents(directions)
        result, jacobians = _dispatch(program.differentiated(tuple(moved)), narrower, *primals)
    else:
        result, jacobians = _dispatch(program, tiling, *primals), []
    shared = sum(i < len(primals[0]) for i in moved)
    remaining = iter(jacobians)

    def tangent_of(x: jax.Array) -> Any:
        if moved and is_float(x):
            return _push_forward(next(remaining), [*moved.values()], shared, len(tiling.shape))
        return no_tangent(x)

    result = on_device(result)
    return result, jax.tree.map(tangent_of, result)
