"""Kernels made of stages, each of which compiles by itself.

An eager call runs the Python between the stages, so a stage that is not needed is never compiled,
and one that sees only arrays serves every model. Under a trace, the same code is one program.
"""

import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._numerics.arrays import Either, concrete, has_tracers
from .executables import Tuning, run_compiled
from .placement import is_sharded

# The counter of a `repeat`.
Turn = Int[Array | np.int32, ""]
_ARRAYS = np.ndarray, np.generic, jax.Array
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def array_module(*trees: PyTree) -> ModuleType:
    """NumPy where that will do, since each small operation of JAX's would compile."""
    arrays = [x for x in jax.tree.leaves(trees) if type(x) is not np.ndarray]
    return jnp if has_tracers(arrays) or is_sharded(arrays) else np


def _run_stage(static: tuple[Any, ...], arrays: list[Array]) -> Any:
    (function, structure, leaves), remaining = static, iter(arrays)
    arguments, options = structure.unflatten(next(remaining) if x is None else x for x in leaves)
    return function.__wrapped__(*arguments, **options)


_traced_stage = jax.jit(_run_stage, static_argnums=0)


def stage(
    function: Callable[_Arguments, _Result], tuning: Tuning = Tuning.USUAL
) -> Callable[_Arguments, _Result]:
    """`function`, compiled. Those of its arguments that are not arrays are static."""

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        leaves, structure = jax.tree.flatten((arguments, options))
        is_array = [isinstance(x, _ARRAYS) for x in leaves]
        arrays = [x for x, kept in zip(leaves, is_array, strict=True) if kept]
        others = tuple(None if kept else x for x, kept in zip(leaves, is_array, strict=True))
        static = call, structure, others
        if array_module(arrays) is jnp:
            return _traced_stage(static, arrays)
        return run_compiled(_run_stage, static, arrays, tuning)

    return call


def brief_stage(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A stage that runs so briefly that compiling it is nearly all of its cost."""
    return stage(function, Tuning.LEAST)


def wrapped_stage(
    wrapper: Callable[..., _Result], function: Callable[..., _Result], tuning: Tuning = Tuning.USUAL
) -> Callable[..., _Result]:
    """`wrapper(the stage of function, …)`, under the function's name."""
    return functools.wraps(function)(functools.partial(wrapper, stage(function, tuning)))


def pieces(
    width: int, chosen: Int[np.ndarray, " rows"], *rows: PyTree
) -> Iterator[tuple[Bool[np.ndarray, " width"], tuple[PyTree, ...]]]:
    """The `chosen` rows, `width` at a time, so that one shape serves; and which of them are real.

    The last of them is repeated, to fill the last piece.
    """
    leaves, structure = jax.tree.flatten(on_host(rows))
    for first in range(0, len(chosen), width):
        places = np.arange(first, first + width)
        taken = chosen.take(places, mode="clip")
        yield places < len(chosen), jax.tree.unflatten(structure, [x[taken] for x in leaves])


def in_pieces(
    function: Callable[..., _Result], width: int, chosen: Int[np.ndarray, " rows"], *rows: PyTree
) -> _Result:
    """`function(is_real, *rows)` of each of the `pieces`, with the results for the chosen rows."""
    results = [function(is_real, *piece) for is_real, piece in pieces(width, chosen, *rows)]
    xp = array_module(results[0])
    return jax.tree.map(lambda *parts: xp.concatenate(parts)[: len(chosen)], *results)


def lightly(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """For a `function(xp, …)`: NumPy runs it in an eager call, and one program under a trace."""
    compiled = jax.jit(functools.partial(function, jnp))

    @functools.wraps(function)
    def call(*arguments: PyTree) -> _Result:
        if array_module(arguments) is jnp:
            return compiled(*arguments)
        with np.errstate(all="ignore"):
            return function(np, *on_host(arguments))

    return call


def on_host(tree: PyTree) -> PyTree:
    """A stage's small results in NumPy, unless they are traced, or belong to a sharded grid."""
    leaves, structure = jax.tree.flatten(tree)
    if all(type(x) is np.ndarray for x in leaves) or is_sharded(leaves):
        return tree
    known = (x if isinstance(x, jax.core.Tracer) else np.asarray(x) for x in leaves)
    return jax.tree.unflatten(structure, known)


def choose(condition: Bool[Either, "*rows"], chosen: PyTree, otherwise: PyTree) -> PyTree:
    """Row by row, over two trees whose arrays have the rows on their first axes."""
    xp = array_module(condition, chosen, otherwise)

    def where(a: Array, b: Array) -> Array:
        more_axes = max(np.ndim(a), np.ndim(b)) - condition.ndim
        return xp.where(condition.reshape(condition.shape + (1,) * more_axes), a, b)

    return jax.tree.map(where, chosen, otherwise)


def scale_rows(factor: Float[Either, " rows"], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: factor.reshape(-1, *[1] * (x.ndim - 1)) * x, tree)


def _truth(condition: Bool[ArrayLike, ""]) -> bool | None:
    """The condition as a bool, or None if a trace hides its value."""
    known = concrete(condition) if isinstance(condition, jax.core.Tracer) else condition
    return None if known is None else bool(known)


def when(
    condition: Bool[ArrayLike, ""], compute: Callable[[], _Result], otherwise: _Result
) -> _Result:
    """`compute()` if the condition holds: by `if` outside jit, and by `lax.cond` under it."""
    if (known := _truth(condition)) is None:
        return lax.cond(condition, compute, lambda: otherwise)
    return compute() if known else otherwise


def repeat(
    going: Callable[[_Result], Bool[ArrayLike, ""]],
    step: Callable[[_Result], _Result],
    state: _Result,
) -> _Result:
    """A Python loop while the condition has a value, and `lax.while_loop` from then on."""
    while (known := _truth(going(state))) is not None:
        if not known:
            return state
        state = step(state)
    return lax.while_loop(going, step, _as_varying_as(step, state))


def _as_varying_as(step: Callable[[_Result], _Result], state: _Result) -> _Result:
    """Under `shard_map`, a loop's state that comes to vary between devices must do so at once."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    types = jax.make_jaxpr(step)(state).out_avals
    leaves, structure = jax.tree.flatten(state)

    def varied(x: Array, axes: frozenset[str]) -> Array:
        return lax.pcast(x, tuple(axes - jax.typeof(x).manual_axis_type.varying), to="varying")

    return jax.tree.unflatten(
        structure, map(varied, leaves, (x.manual_axis_type.varying for x in types))
    )
