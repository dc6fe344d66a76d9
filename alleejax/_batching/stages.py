"""Kernels made of stages, each of which compiles by itself.

A plain call runs the Python between the stages, so a stage that is not needed is never compiled,
and one that sees only arrays serves every model. Under a trace, the same code is one program.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._numerics.arrays import Either, concrete
from .executables import executable

# XLA hands sums of 4,096 numbers or more to a library.
_LONGEST_NATIVE_STEP = 2048
# Where XLA cannot emit a marked function it fails, so versions that were not tried get no mark.
_UNTRIED_JAX = (0, 13)

# The counter of a `repeat`.
Turn = Int[Array | np.int32, ""]
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def has_tracers(*trees: PyTree) -> bool:
    kinds = set(map(type, jax.tree.leaves(trees)))
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def array_module(*trees: PyTree) -> ModuleType:
    """NumPy where that will do, since each small operation of JAX's would compile."""
    return jnp if has_tracers(*trees) else np


def _run_stage(static: tuple[Any, ...], arrays: list[Array]) -> Any:
    (function, structure, leaves), remaining = static, iter(arrays)
    arguments, options = structure.unflatten(next(remaining) if x is None else x for x in leaves)
    return function.__wrapped__(*arguments, **options)


_traced_stage = jax.jit(_run_stage, static_argnums=0)


def stage(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`function`, compiled. What is no array among its arguments is static."""

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        leaves, structure = jax.tree.flatten((arguments, options))
        is_array = [isinstance(x, jax.Array | np.ndarray | np.generic) for x in leaves]
        arrays = [x for x, kept in zip(leaves, is_array, strict=True) if kept]
        others = tuple(None if kept else x for x, kept in zip(leaves, is_array, strict=True))
        static = call, structure, others
        if has_tracers(arrays):
            return _traced_stage(static, arrays)
        return executable(_run_stage, static, arrays, is_wide=False)(arrays)

    return call


def lightly(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """For a `function(xp, …)`: NumPy runs it on plain arrays, and one program on traced ones."""
    compiled = jax.jit(functools.partial(function, jnp))

    @functools.wraps(function)
    def call(*arguments: PyTree) -> _Result:
        if has_tracers(arguments):
            return compiled(*arguments)
        with np.errstate(all="ignore"):
            return function(np, *on_host(arguments))

    return call


def on_host(tree: PyTree) -> PyTree:
    """A stage's small results in NumPy, unless they are traced."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), tree)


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
    """None where it is not known yet."""
    known = concrete(condition) if isinstance(condition, jax.core.Tracer) else condition
    return None if known is None else bool(known)


def when(
    condition: Bool[ArrayLike, ""], compute: Callable[[], _Result], otherwise: _Result
) -> _Result:
    if (known := _truth(condition)) is None:
        return lax.cond(condition, compute, lambda: otherwise)
    return compute() if known else otherwise


def repeat(
    going: Callable[[_Result], Bool[ArrayLike, ""]],
    step: Callable[[_Result], _Result],
    state: _Result,
) -> _Result:
    while (known := _truth(going(state))) is not None:
        if not known:
            return state
        state = step(state)
    return lax.while_loop(going, step, state)


def each_row(
    function: Callable[..., _Result], step_size: int, active: Bool[Either, " rows"], *rows: PyTree
) -> _Result:
    """`function` of each `active` row in turn, and zeros for the others.

    On a CPU, XLA's runtime spends microseconds on each step of a loop, which is far more than a
    step on a few numbers, `step_size`, takes. So XLA is asked to emit the whole as one native
    function. It does that to tiny loops by itself, and marks them as here. It then cannot call a
    library, so `function` must hold no user's code, no scatter, and no sum longer than a step.
    """
    function = jax.jit(function, inline=True)
    blank = eqx.filter_eval_shape(lambda: function(*jax.tree.map(lambda x: x[0], rows)))

    def one(row: tuple[Array, PyTree]) -> _Result:
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)
        return lax.cond(row[0], lambda: function(*row[1]), lambda: zeros)

    def all_rows(*rows: PyTree) -> _Result:
        return lax.map(one, rows)

    def using_all(active: Array, rows: PyTree) -> _Result:
        """JAX 0.10 aborts on an unused argument. This test reads them all, and always passes."""
        nonzero = [(x[(0,) * x.ndim] != 0).astype(np.int32) for x in jax.tree.leaves(rows)]
        return all_rows(active & (sum(nonzero) != len(nonzero) + 1), rows)

    @jax.custom_jvp
    def marked(*rows: PyTree) -> _Result:
        found = jax.jit(using_all)(*rows)
        return set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")

    # Batches of tangents need operations that cannot be emitted so.
    marked.defjvp(lambda primals, tangents: jax.jvp(all_rows, primals, tangents))
    is_native = jax.default_backend() == "cpu" and step_size <= _LONGEST_NATIVE_STEP
    return (marked if is_native and jax.__version_info__ < _UNTRIED_JAX else all_rows)(active, rows)
