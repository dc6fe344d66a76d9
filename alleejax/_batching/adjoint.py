"""A function with a given adjoint, that keeps its forward mode too.

JAX gets reverse mode by transposing forward mode, and cannot transpose a loop of unknown length.
`custom_vjp` would rule out forward mode. A `custom_jvp` is dropped where a `scan` around it is
linearised, which would make second derivatives silently wrong. So this is a primitive, in three
roles: the value; its derivative, whose transpose is the adjoint; and the adjoint.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Arrays = Sequence[Array]
_call = Primitive("with_adjoint")
_call.multiple_results = True


class _Role(enum.Enum):
    """With what follows the function's own arguments among the operands."""

    VALUE = "nothing, or the value if it is known"
    DERIVATIVE = "the tangents of the moving arguments"
    ADJOINT = "the cotangent of the value"


class _Pair(NamedTuple):
    """Both take the flat arguments, of which the first are `moving`."""

    function: Callable[[Arrays], Array]
    adjoint: Callable[[Arrays, Array], list[Array]]
    moving: int
    arguments: int


def with_adjoint(
    function: Callable[[PyTree, PyTree], Array],
    adjoint: Callable[[PyTree, PyTree, Array], PyTree],
    moving: PyTree,
    fixed: PyTree,
    known: Array | None = None,
) -> Array:
    """`function(moving, fixed)`, which has the shape and the type of the last array in `moving`.

    `adjoint(moving, fixed, cotangent)` gives the cotangent of `moving`. Derivatives of higher order
    are in forward mode. A caller that has the value as `known` gets its derivatives.
    """
    arrays, structure = jax.tree.flatten((moving, fixed))

    def flat_function(arrays: Arrays) -> Array:
        return function(*jax.tree.unflatten(structure, arrays))

    def flat_adjoint(arrays: Arrays, cotangent: Array) -> list[Array]:
        moving, fixed = jax.tree.unflatten(structure, arrays)
        return jax.tree.leaves(adjoint(moving, fixed, cotangent))

    pair = _Pair(flat_function, flat_adjoint, len(jax.tree.leaves(moving)), len(arrays))
    return _call.bind(*arrays, *jax.tree.leaves(known), pair=pair, role=_Role.VALUE)[0]


def _evaluate(*operands: Array, pair: _Pair, role: _Role) -> list[Array]:
    arguments, more = operands[: pair.arguments], operands[pair.arguments :]
    if role is _Role.VALUE:
        return list(more) or [pair.function(arguments)]
    if role is _Role.ADJOINT:
        return pair.adjoint(arguments, *more)
    moving, fixed = arguments[: pair.moving], arguments[pair.moving :]
    return [jax.jvp(lambda *x: pair.function([*x, *fixed]), moving, more)[1]]


def _types(*operands: jax.core.ShapedArray, pair: _Pair, role: _Role) -> list[jax.core.ShapedArray]:
    moving = [x.update(weak_type=False) for x in operands[: pair.moving]]
    return moving if role is _Role.ADJOINT else moving[-1:]


def _differentiate(
    operands: Arrays, tangents: Arrays, *, pair: _Pair, role: _Role
) -> tuple[list[Array], list[Array]]:
    if role is _Role.VALUE:
        changes = map(ad.instantiate_zeros, tangents[: pair.moving])
        change = _call.bind(*operands[: pair.arguments], *changes, pair=pair, role=_Role.DERIVATIVE)
        return _call.bind(*operands, pair=pair, role=role), change
    moved = {i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)}

    def of_moved(values: dict[int, Array]) -> list[Array]:
        return _evaluate(*(values.get(*x) for x in enumerate(operands)), pair=pair, role=role)

    return jax.jvp(of_moved, ({i: operands[i] for i in moved},), (moved,))


def _transpose(
    cotangents: Arrays, *operands: Array, pair: _Pair, role: _Role
) -> list[Array | None]:
    assert role is _Role.DERIVATIVE
    arguments, tangents = operands[: pair.arguments], operands[pair.arguments :]
    cotangent = ad.instantiate_zeros(cotangents[0])
    found = _call.bind(*arguments, cotangent, pair=pair, role=_Role.ADJOINT)
    wanted = (
        y if ad.is_undefined_primal(x) else None for x, y in zip(tangents, found, strict=True)
    )
    return [*[None] * pair.arguments, *wanted]


def _batch(
    operands: Arrays, axes: Sequence[int | None], *, pair: _Pair, role: _Role
) -> tuple[list[Array], list[int]]:
    batched = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in batched if axis is not None)
    leading = (
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in batched
    )
    mapped = pair._replace(function=jax.vmap(pair.function), adjoint=jax.vmap(pair.adjoint))
    found = _call.bind(*leading, pair=mapped, role=role)
    return found, [0] * len(found)


_call.def_impl(lambda *x, **how: jax.jit(functools.partial(_evaluate, **how))(*x))
_call.def_abstract_eval(_types)
mlir.register_lowering(_call, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_call] = _differentiate
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
