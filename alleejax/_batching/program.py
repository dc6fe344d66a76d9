"""A kernel with everything static about its arguments, and the Jacobians of it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import align, float_leaves, float_type

Arrays = Sequence[jax.Array]


class Program(NamedTuple):
    """A function of flat lists of arrays that can be hashed, and so compiled once.

    `kernel(shared, tile)` works on a tile of independent points, one along the first axis of each
    array in `tile` and in the result. Each entry of `derivatives` lists arguments, counted over
    the shared arrays and then the tile's, and turns the result into (result, Jacobians).
    """

    kernel: Callable[[Any, Any], Any]
    shared_structure: Any
    static_leaves: tuple[Any, ...]
    tile_structure: Any
    derivatives: tuple[tuple[int, ...], ...] = ()

    def differentiated(self, arguments: tuple[int, ...]) -> "Program":
        return self._replace(derivatives=(*self.derivatives, arguments))

    def __call__(self, shared: Arrays, tile: Arrays) -> Any:
        if self.derivatives:
            inner = self._replace(derivatives=self.derivatives[:-1])
            return _with_jacobians(inner, self.derivatives[-1], shared, tile)
        arrays = iter(shared)
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.static_leaves]
        return self.kernel(
            self.shared_structure.unflatten(leaves), self.tile_structure.unflatten(tile)
        )


def _with_jacobians(
    program: Program, arguments: tuple[int, ...], shared: Arrays, tile: Arrays
) -> tuple[Any, list[list[jax.Array]]]:
    """The result, and for each of its float arrays the Jacobian in each of `arguments`.

    Points are independent, so one forward pass moves an argument at all of them at once. A shared
    array takes one pass for each of its entries, which make the last axis of its Jacobian.
    Where a result is not finite its Jacobian is 0, so that masking the point masks it fully.
    """
    inputs = [*shared, *tile]
    sizes = [inputs[i].size if i < len(shared) else 1 for i in arguments]
    cuts = np.cumsum(sizes)[:-1]

    def run(moved: Arrays) -> tuple[list[jax.Array], Any]:
        replaced = dict(zip(arguments, moved, strict=True))
        both = [replaced.get(i, x) for i, x in enumerate(inputs)]
        result = program(both[: len(shared)], both[len(shared) :])
        return float_leaves(result), result

    def along(direction: jax.Array) -> tuple[list[jax.Array], Any]:
        tangents = [
            part.reshape(inputs[i].shape) if i < len(shared) else jnp.full_like(inputs[i], part[0])
            for i, part in zip(arguments, jnp.split(direction, cuts), strict=True)
        ]
        return jax.jvp(run, ([inputs[i] for i in arguments],), (tangents,), has_aux=True)[1:]

    derivatives, result = jax.vmap(along, out_axes=(0, None))(
        jnp.eye(sum(sizes), dtype=float_type())
    )
    jacobians = []
    for value, derivative in zip(float_leaves(result), derivatives, strict=True):
        parts = jnp.split(jnp.where(jnp.isfinite(value)[None], derivative, 0), cuts)
        jacobians.append(
            [
                jnp.moveaxis(part, 0, -1) if i < len(shared) else part[0]
                for i, part in zip(arguments, parts, strict=True)
            ]
        )
    return result, jacobians


def push_forward(jacobians: Arrays, tangents: Arrays, shared: int, ndim: int) -> jax.Array:
    """Σ Jacobian · tangent on a grid of `ndim` axes. The first `shared` tangents are shared."""
    terms = []
    for i, (jacobian, tangent) in enumerate(zip(jacobians, tangents, strict=True)):
        if i < shared and any(jax.typeof(jacobian).sharding.spec):
            # JAX cannot transpose a matrix product over explicitly sharded points.
            terms.append(jnp.sum(jacobian * jnp.expand_dims(tangent.ravel(), range(ndim)), axis=-1))
        elif i < shared:
            terms.append(jnp.matmul(jacobian, tangent.ravel(), precision="highest"))
        else:
            on_grid = tangent.reshape((1,) * (ndim - tangent.ndim) + tangent.shape)
            terms.append(jacobian * align(on_grid, jacobian))
    return sum(terms[1:], terms[0])
