"""Cutting a grid into tiles, and running them inside a trace."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import is_float, power_of_two_above
from .program import Arrays, Program
from .schedule import affordable_width, on_accelerator

# A step costs a lone point about as much as it costs this many points of a tile.
LONE_STEP = 8


class Tiling(NamedTuple):
    """A grid's shape, and how it may be cut into tiles.

    Attributes:
        shape: of the grid.
        width: the most points in a tile on a CPU.
        footprint: the floats of scratch memory that a point takes on an accelerator.
        queue: the points that one of its threads may take, one after another.
        staged: whether the kernel compiles its own parts, so that an eager call runs it as is.
    """

    shape: tuple[int, ...]
    width: int
    footprint: float
    queue: int
    staged: bool

    def tile_width(self, uneven: bool) -> int:
        """The points in a tile. It takes as long as its slowest point, so where the costs are
        `uneven`, a CPU runs a small grid point by point and cuts a large one into 16 tiles or more.
        """
        if on_accelerator():
            size = max(math.prod(self.shape), 1)
            tiles = math.ceil(size / affordable_width(self.footprint, self.queue))
            return math.ceil(size / tiles)
        size = power_of_two_above(math.prod(self.shape))
        if uneven:
            size = 1 if size <= 2 * LONE_STEP else max(size // 16, 32)
        return min(self.width, size)

    def with_tangents(self, directions: int) -> "Tiling":
        """Tangents multiply a tile's memory, which on a CPU should stay in the cache."""
        width = self.width if self.staged else max(self.width // 2, 1)
        return self._replace(width=width, footprint=self.footprint * (1 + directions))

    def flatten(self, xp: Any, x: Any) -> Any:
        whole = x if x.shape == self.shape else xp.broadcast_to(x, self.shape)
        return whole.reshape(math.prod(self.shape))

    def unflatten(self, x: Any) -> Any:
        return x.reshape(self.shape + x.shape[1:])


def rank(xp: Any, cost: Any) -> Any:
    """A byte that falls as the cost rises, eight times an octave. Small keys sort fast."""
    bits = xp.clip(xp.where(cost > 1, cost, 1), 1, 2.0**31).astype(np.float32).view(np.int32)
    return (255 - ((bits >> 20) - (127 << 3))).astype(np.uint8)


def filler(x: Any) -> float:
    """What pads the last tile."""
    return np.nan if is_float(x) else 0


def _pad(x: jax.Array, size: int) -> jax.Array:
    return jnp.concatenate([x, jnp.full((size - len(x), *x.shape[1:]), filler(x), x.dtype)])


def run_tiles(program: Program, width: int, shared: Arrays, points: Arrays) -> Any:
    if len(points[0]) == width:
        return program(shared, points)
    tiles = [x.reshape(len(x) // width, width, *x.shape[1:]) for x in points]
    results = jax.lax.map(lambda tile: program(shared, tile), tiles)
    return jax.tree.map(lambda x: x.reshape(len(points[0]), *x.shape[2:]), results)


def run_traced(program: Program, tiling: Tiling, shared: Arrays, points: Arrays, cost: Any) -> Any:
    """One loop over the tiles, as a pure JAX program. The grid may be one device's share."""
    tiling = tiling._replace(shape=np.broadcast_shapes(*(x.shape for x in points)))
    size, width = math.prod(tiling.shape), tiling.tile_width(cost is not None)
    points = [tiling.flatten(jnp, x) for x in points]
    order = None
    if cost is not None and cost.size > 1 and size > width > 1:
        ranks = rank(jnp, tiling.flatten(jnp, cost))
        if size <= 2**24:  # sorting one array is several times faster than `argsort`
            keys = (ranks.astype(np.uint32) << 24) | jnp.arange(size, dtype=np.uint32)
            order = jax.lax.sort(keys, is_stable=False) & (2**24 - 1)
        else:
            order = jnp.argsort(ranks)
        points = [x[order] for x in points]
    padded = [_pad(x, -(-size // width) * width) for x in points]

    def restore(x: jax.Array) -> jax.Array:
        x = x[:size]
        return x if order is None else x.at[order].set(x, unique_indices=True)

    results = run_tiles(program, width, shared, padded)
    return jax.tree.map(lambda x: tiling.unflatten(restore(x)), results)
