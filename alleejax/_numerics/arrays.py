"""The working precision, and the difference between an eager call and a traced one."""

import functools
import math
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, PyTree

# For code that runs in NumPy in an eager call, and in JAX under a trace.
Either = jax.Array | np.ndarray
_Array = TypeVar("_Array", jax.Array, np.ndarray)
# Fewer bytes are copied sooner than they are aligned.
_WORTH_ALIGNING = 2**14


def float_type() -> np.dtype:
    """float64 where `jax_enable_x64` is set, float32 otherwise."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def epsilon() -> float:
    """The spacing of floats at 1, in the working precision."""
    return float(np.finfo(float_type()).eps)


def in_float64() -> bool:
    """Whether the working precision is float64."""
    return float_type() == np.float64


def is_float(x: Either) -> bool:
    return getattr(x.dtype, "kind", None) == "f" or bool(jnp.issubdtype(x.dtype, jnp.floating))


def float_leaves(tree: Any) -> list[jax.Array]:
    return [x for x in jax.tree.leaves(tree) if is_float(x)]


@functools.cache
def _is_tracer(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def has_tracers(*trees: Any) -> bool:
    return any(map(_is_tracer, map(type, jax.tree_util.tree_leaves(trees))))


def _tracers(tree: Any) -> list[jax.core.Tracer]:
    """Those in `tree`; and one for a new constant, if the caller is being compiled."""
    with jax.core.eval_context():
        untransformed = get_opaque_trace_state()
    is_transformed = get_opaque_trace_state() != untransformed
    leaves = jax.tree.leaves((tree, jax.device_put(np.int8(0)) if is_transformed else None))
    return [x for x in leaves if isinstance(x, jax.core.Tracer)]


def is_traced(tree: Any) -> bool:
    """Whether `tree` is being transformed, or the caller is being compiled."""
    return bool(_tracers(tree))


def is_plain(tree: Any) -> bool:
    """Whether `tree` has values now, as it has in an eager call and under `grad` outside `jit`."""
    return all(x.to_concrete_value() is not None for x in _tracers(tree))


def spans_hosts(x: Any) -> bool:
    """Whether part of an array is held only by another process."""
    is_array = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
    return is_array and not (x.is_fully_addressable or x.is_fully_replicated)


def fetched(x: ArrayLike) -> np.ndarray:
    """In NumPy. An array that spans hosts is gathered, which all their processes must ask for."""
    if not spans_hosts(x):
        return np.asarray(x)
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(x, tiled=True)


def concrete(tree: Any) -> Any:
    """The values of a tree in NumPy, or None under `jit` or `vmap`. `grad` alone has values."""
    leaves, structure = jax.tree.flatten(tree)
    values = [x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x for x in leaves]
    if any(x is None for x in values):
        return None
    return jax.tree.unflatten(structure, [fetched(x) for x in values])


def may_hold(condition: Any) -> bool:
    """False only where a condition is known to hold nowhere."""
    return (seen := concrete(condition.any())) is None or bool(seen)


def unmasked(value: Any) -> Any:
    """`value` with NaN wherever NumPy or pandas marks an entry as missing, also inside lists."""
    if isinstance(value, list | tuple):
        only_numbers = {*map(type, value)} <= {int, float}
        return value if only_numbers else [unmasked(item) for item in value]
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value):
            return value.data
        return np.ma.filled(value.astype(float if value.dtype.kind in "biuf" else object), np.nan)
    if type(value).__name__ in ("NAType", "NaTType"):
        return np.nan
    if hasattr(value, "isna") and np.any(np.asarray(value.isna())):
        return unmasked(value.to_numpy(object).tolist())
    if hasattr(value, "isna") and hasattr(value, "columns"):  # nullable columns make objects
        return value.to_numpy().tolist() if value.to_numpy().dtype == object else value
    return value


def placed(x: Either) -> jax.Array:
    """As `device_put`, and without a copy where that can be."""
    return x if isinstance(x, jax.Array) else jax.device_put(x, may_alias=True)


def on_device(tree: PyTree) -> PyTree:
    """As `jax.device_put`, which refuses an array that spans hosts."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def as_floats(name: str, value: Any) -> jax.Array:
    """`value` as an array of the working precision, or a `TypeError` that names it."""
    if isinstance(value, jax.Array) and value.dtype == float_type() and not value.weak_type:
        return value
    try:
        value = unmasked(value)
        has_arrays = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        array: Any = jnp.asarray(value) if has_arrays else np.asarray(value)
        if array.dtype == object and all(type(item) is int for item in array.flat):
            array = array.astype(float)
        real = array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating)
    except (TypeError, ValueError, OverflowError, AttributeError):
        real = False
    if not real:
        raise TypeError(f"{name} must be a real number or an array of them, not {value!r:.80}.")
    if isinstance(array, jax.Array):
        return jax.lax.convert_element_type(array, float_type())
    with np.errstate(over="ignore"):
        return placed(array.astype(float_type()))


def in_working_precision(tree: Any) -> Any:
    """For what was made before `jax_enable_x64` was switched."""

    def converted(x: Any) -> Any:
        if not (isinstance(x, Either) and is_float(x) and x.dtype != float_type()):
            return x
        stays_in_jax = isinstance(x, jax.core.Tracer) or spans_hosts(x)
        return as_floats("an array", x if stays_in_jax else np.asarray(x))

    return jax.tree.map(converted, tree)


def nearest_whole(xp: ModuleType, x: Any, precision: DTypeLike) -> Any:
    """x, or the whole number that it is but for the rounding of floats of this precision.

    Three quarters of the digits leave room for a few operations, as in 0.29 * 100, or for a file
    with 15 digits. The cap keeps a large float32 from being moved by a visible fraction.
    """
    whole = xp.round(x)
    allowed = xp.minimum(float(jnp.finfo(precision).eps) ** 0.75 * xp.maximum(abs(whole), 1), 0.01)
    with np.errstate(invalid="ignore"):
        return xp.where(abs(x - whole) <= allowed, whole + 0.0, x)


@functools.partial(jax.jit, static_argnums=1)
def _nearest_whole(x: jax.Array, precision: np.dtype) -> jax.Array:
    return nearest_whole(jnp, jax.lax.stop_gradient(x), precision)


def as_counts(name: str, value: Any) -> jax.Array:
    """`as_floats` for a count, which has no derivative, and is whole if it is so to rounding."""
    floats = as_floats(name, value)
    in_float32 = getattr(value, "dtype", None) == np.float32
    precision = np.dtype(np.float32) if in_float32 else float_type()
    if isinstance(floats, jax.core.Tracer) or spans_hosts(floats):
        return _nearest_whole(floats, precision)
    given = np.asarray(floats)
    whole = nearest_whole(np, given, precision)
    return floats if np.array_equal(whole, given) else jax.device_put(whole, floats.sharding)


@jax.custom_jvp
def quotient(x: Any, y: Any) -> jax.Array:
    """x/y. JAX's own derivative squares y, and so fails where y is beyond 1e±154."""
    return x / y


@quotient.defjvp
def _(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, y), (dx, dy) = primals, tangents
    return (ratio := quotient(x, y)), quotient(dx - ratio * dy, y)


def frozen(tree: Any) -> Any:
    """`tree` without derivatives. Leaves that are not traced pass through untouched."""
    if not has_tracers(tree):
        return tree
    return jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree
    )


def no_tangent(x: jax.Array) -> SymbolicZero:
    """The tangent of a result that has no derivatives, for a rule with symbolic zeros."""
    return zero_from_primal(x, symbolic_zeros=True)


def log_add(a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """`logaddexp`, with a derivative of 0 where both are −inf."""
    is_zero = jnp.maximum(a, b) == -np.inf
    return jnp.where(is_zero, -np.inf, jnp.logaddexp(jnp.where(is_zero, 0, a), b))


def log_complement(xp: ModuleType, log: Any) -> Any:
    """log(1 − e^log), accurate at both ends (Mächler, 2012)."""
    is_small = log < -math.log(2)
    small, large = xp.where(is_small, log, -1), xp.where(is_small, -0.5, log)
    return xp.where(is_small, xp.log1p(-xp.exp(small)), xp.log(-xp.expm1(large)))


def matmul(a: Either, b: Either) -> jax.Array:
    """a @ b in full precision. An accelerator would by default round the factors to fewer bits."""
    return jnp.matmul(a, b, precision="highest")


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two trees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def align(array: jax.Array, like: jax.Array) -> jax.Array:
    """`array` with axes of length 1 appended, so that it broadcasts with `like` from the left."""
    return array.reshape(array.shape + (1,) * (like.ndim - array.ndim))


def power_of_two_above(size: float) -> int:
    """The least power of two that is at least `size`."""
    return 1 << max(int(np.ceil(size)) - 1, 0).bit_length()


def running_max(x: _Array) -> _Array:
    """Along the last axis."""
    if isinstance(x, np.ndarray):
        return np.maximum.accumulate(x, axis=-1)
    return jax.lax.cummax(x, axis=x.ndim - 1)


def widened(x: _Array, length: int, axis: int = 0) -> _Array:
    """With zeros, to at least this length along an axis."""
    padding = [(0, max(length - n, 0) * (i == axis)) for i, n in enumerate(x.shape)]
    return np.pad(x, padding) if isinstance(x, np.ndarray) else jnp.pad(x, padding)


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An empty array. A large one starts on a 64-byte boundary, so XLA adopts it without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _WORTH_ALIGNING:
        return np.empty(shape, dtype)
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
