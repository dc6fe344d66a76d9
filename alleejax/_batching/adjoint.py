"""A function with a given adjoint, that keeps its forward mode too.

JAX gets reverse mode by transposing forward mode, and cannot transpose a loop of unknown length.
`custom_vjp` would rule out forward mode. A `custom_jvp` is dropped where a `scan` around it is
linearised, which would make second derivatives silently wrong. So this is a primitive, in three
roles: the value; its derivative, whose transpose is the adjoint; and the adjoint.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._numerics.arrays import is_float
from .program import Arrays

Item = TypeVar("Item")
_call = Primitive("with_adjoint")
_call.multiple_results = True


class _Role(enum.Enum):
    """What the primitive computes. A value names the operands after arguments and results."""

    VALUE = "none, and the results serve only for their types"
    KNOWN_VALUE = "none"
    DERIVATIVE = "the tangents of the moving floats"
    ADJOINT = "the cotangents of the results' floats"


class _Pair(NamedTuple):
    """A function and its adjoint, which both work on flat lists.

    Attributes:
        moving, results: the places among the operands of the floats that have derivatives.
        arguments, ends: where the arguments end, and where the results do.
    """

    function: Callable[[Arrays], list[Array]]
    adjoint: Callable[[Arrays, Arrays], list[Array]]
    moving: tuple[int, ...]
    results: tuple[int, ...]
    arguments: int
    ends: int


def _at(items: Sequence[Item], places: Sequence[int]) -> list[Item]:
    return [items[i] for i in places]


def _replaced(items: Sequence[Item], places: Sequence[int], new: Sequence[Item]) -> list[Item]:
    by_place = dict(zip(places, new, strict=True))
    return [by_place.get(i, x) for i, x in enumerate(items)]


def with_adjoint(
    function: Callable[[PyTree, PyTree], PyTree],
    adjoint: Callable[[PyTree, PyTree, PyTree], PyTree],
    moving: PyTree,
    fixed: PyTree,
    result: PyTree,
    is_known: bool = False,
) -> PyTree:
    """`function(moving, fixed)`, with `adjoint` as its reverse mode.

    `result` gives the types of the value. If `is_known`, it is the value, which is not computed
    again. `adjoint(moving, fixed, cotangent)` gives the cotangent of `moving`, where `cotangent` is
    the result with each float replaced by its cotangent. Higher orders are in forward mode.
    """
    operands, structure = jax.tree.flatten((moving, fixed, result))
    first_fixed, arguments = (len(jax.tree.leaves(x)) for x in (moving, (moving, fixed)))
    floats = [i for i, x in enumerate(operands) if is_float(x)]
    of_moving = tuple(i for i in range(first_fixed) if i in floats or jnp.iscomplexobj(operands[i]))
    of_results = tuple(i for i in floats if i >= arguments)

    def flat_function(operands: Arrays) -> list[Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, operands)[:2]))

    def flat_adjoint(operands: Arrays, cotangents: Arrays) -> list[Array]:
        given = jax.tree.unflatten(structure, _replaced(operands, of_results, cotangents))
        return _at(jax.tree.leaves(adjoint(*given)), of_moving)

    pair = _Pair(flat_function, flat_adjoint, of_moving, of_results, arguments, len(operands))
    role = _Role.KNOWN_VALUE if is_known else _Role.VALUE
    return jax.tree.unflatten(
        jax.tree.structure(result), _call.bind(*operands, pair=pair, role=role)
    )


def _evaluate(*operands: Array, pair: _Pair, role: _Role) -> list[Array]:
    given, more = operands[: pair.ends], list(operands[pair.ends :])
    if role is _Role.VALUE:
        return pair.function(given)
    if role is _Role.KNOWN_VALUE:
        return list(given[pair.arguments :])
    if role is _Role.ADJOINT:
        return pair.adjoint(given, more)

    def of_moving(values: Arrays) -> list[Array]:
        results = pair.function(_replaced(given, pair.moving, values))
        return _at([*given[: pair.arguments], *results], pair.results)

    return jax.jvp(of_moving, (_at(given, pair.moving),), (more,))[1]


def _types(*operands: jax.core.ShapedArray, pair: _Pair, role: _Role) -> list[jax.core.ShapedArray]:
    places = {_Role.DERIVATIVE: pair.results, _Role.ADJOINT: pair.moving}
    like = _at(operands, places.get(role, range(pair.arguments, pair.ends)))
    return [x.update(weak_type=False) for x in like]


def _differentiate(
    operands: Arrays, tangents: Arrays, *, pair: _Pair, role: _Role
) -> tuple[list[Array], Sequence[Array | ad.Zero]]:
    if role in (_Role.VALUE, _Role.KNOWN_VALUE):
        results = _call.bind(*operands, pair=pair, role=role)
        given = [*operands[: pair.arguments], *results]
        changes = map(ad.instantiate_zeros, _at(tangents, pair.moving))
        of_floats = _call.bind(*given, *changes, pair=pair, role=_Role.DERIVATIVE)
        zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in given]
        return results, _replaced(zeros, pair.results, of_floats)[pair.arguments :]
    moved = [i for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)]

    def of_moved(values: Arrays) -> list[Array]:
        return _evaluate(*_replaced(operands, moved, values), pair=pair, role=role)

    return jax.jvp(of_moved, (_at(operands, moved),), (_at(tangents, moved),))


def _transpose(
    cotangents: Arrays, *operands: Array, pair: _Pair, role: _Role
) -> list[Array | None]:
    assert role is _Role.DERIVATIVE
    given, tangents = operands[: pair.ends], operands[pair.ends :]
    cotangents = [ad.instantiate_zeros(x) for x in cotangents]
    pulled_back = _call.bind(*given, *cotangents, pair=pair, role=_Role.ADJOINT)
    wanted = (
        y if ad.is_undefined_primal(x) else None for x, y in zip(tangents, pulled_back, strict=True)
    )
    return [*[None] * pair.ends, *wanted]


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
    results = _call.bind(*leading, pair=mapped, role=role)
    return results, [0] * len(results)


_call.def_impl(lambda *x, **how: jax.jit(functools.partial(_evaluate, **how))(*x))
_call.def_abstract_eval(_types)
mlir.register_lowering(_call, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_call] = _differentiate
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
