"""A model's rates at given sizes, and their derivatives: all that compiles for each class.

An eager call takes them in segments of one length, so that one program serves any number of rows
and states. The states are on a last axis, along which NumPy is quickest.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._batching.stages import array_module, in_pieces, on_host, pieces, stage
from ....models._adjoint import Moved, directions
from ....models._base import Model
from ....models._chain import rates_by_jump
from ....models._grid import Tile

Sizes = Float[Array, "*rows states"]
Rates = Float[Array, "*rows jumps states"]
Changes = Float[Array, "*rows directions jumps states"]
# A call evaluates this many segments. They are longer in a chain that would take many calls.
_SEGMENTS, _SHORT, _LONG = 64, 2**6, 2**9


def distinct_jumps(model: Model) -> tuple[int, ...]:
    return tuple(sorted(set(model.jumps)))


def segment_length(states: int) -> int:
    return _SHORT if states <= 2**15 else _LONG


def _rates(model: Model, sizes: Sizes) -> Rates:
    """The rate of each distinct jump. All are NaN at a size where any is bad."""
    by_jump, sound = jax.vmap(lambda n: rates_by_jump(model, n))(sizes)
    return jnp.where(sound[None], jnp.stack([by_jump[r] for r in distinct_jumps(model)]), jnp.nan)


@stage
def _block_of_rates(tile: Tile, sizes: Sizes, moved: Moved) -> tuple[Rates, Changes]:
    """Forward mode is cheap for a few parameters, and takes no harm from a masked branch."""

    def of_row(model: Model, sizes: Sizes) -> tuple[Rates, Changes]:
        here, build = moved.split(model)
        rates, linear = jax.linearize(lambda x: _rates(build(x), sizes), here)
        changes = [linear(x) for x in directions(here)]
        return rates, jnp.stack(changes) if changes else rates[None][:0]

    return tile.map(of_row, sizes)


@stage
def _block_in_weights(tile: Tile, sizes: Sizes, gradient: Rates, moved: Moved) -> dict[int, Array]:
    def of_row(model: Model, sizes: Sizes, gradient: Rates) -> dict[int, Array]:
        here, build = moved.split(model)
        # A size that does not count, such as 0, must not give the weights a NaN.
        sizes = jnp.where(jnp.any(gradient != 0, axis=0), sizes, jnp.maximum(sizes[-1], 1))
        return jax.vjp(lambda x: _rates(build(x), sizes), here)[1](gradient)[0].weights

    return tile.map(of_row, sizes, gradient)


def _in_segments(x: Array) -> np.ndarray:
    """With a row for each segment of each row."""
    split = np.asarray(x).reshape(*x.shape[:-1], -1, segment_length(x.shape[-1]))
    return np.moveaxis(split, -2, 1).reshape(-1, *split.shape[1:-2], split.shape[-1])


def _owners(sizes: Sizes) -> np.ndarray:
    """The row that each segment is of."""
    rows, states = sizes.shape
    return np.repeat(np.arange(rows), states // segment_length(states))


def rates_at(tile: Tile, sizes: Sizes, moved: Moved) -> tuple[Rates, Changes]:
    """The rates, and their derivatives in each moved parameter and along a direction of weights."""
    if array_module(tile, sizes) is not np:
        return _block_of_rates(tile, sizes, moved)
    (rows, states), owners = sizes.shape, _owners(sizes)

    def of_block(_: Array, owners: np.ndarray, sizes: Sizes) -> tuple[Rates, Changes]:
        return _block_of_rates(tile.at(owners), sizes, moved)

    def in_rows(x: np.ndarray) -> np.ndarray:
        by_row = x.reshape(rows, len(owners) // rows, *x.shape[1:])
        return np.moveaxis(by_row, 1, -2).reshape(rows, *x.shape[1:-1], states)

    by_segment = in_pieces(of_block, _SEGMENTS, np.arange(len(owners)), owners, _in_segments(sizes))
    return jax.tree.map(in_rows, by_segment)


def gradient_in_weights(
    tile: Tile, sizes: Sizes, gradient: Rates, moved: Moved
) -> dict[int, Array]:
    """Each row's gradient in the weights, from its gradient in the rates."""
    if array_module(tile, sizes, gradient) is not np:
        return _block_in_weights(tile, sizes, gradient, moved)
    totals, owners = moved.zeros(tile, len(sizes), np).weights, _owners(sizes)
    segments = owners, _in_segments(sizes), _in_segments(gradient)
    for is_real, (rows, at, in_rates) in pieces(_SEGMENTS, np.arange(len(owners)), *segments):
        by_segment = on_host(_block_in_weights(tile.at(rows), at, in_rates, moved))
        for row in np.unique(rows):
            own = slice(*np.searchsorted(rows[is_real], [row, row + 1]))
            for i, total in totals.items():
                total[row] += by_segment[i][own].sum(axis=0)
    return totals
