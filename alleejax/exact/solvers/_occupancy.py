"""The mean time spent in each state, from any source, once the levels have been removed."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._numerics.arrays import widened
from ..._numerics.markov import product
from ..._numerics.reversible import Index, between, downward, in_reverse, row_of, upward, with_row
from ..._numerics.scaled import least_exponent, power_of_two
from ..._numerics.wide import Wide, unmarked
from ._elimination import shift
from ._levels import Descent, Front, Level, fallen, remove
from ._thinning import Block, ByLevel, Thinning


class Removed(NamedTuple):
    """Attributes:
    descents: of each level.
    past: the rate at which catastrophes lead under the lowest level.
    """

    level_at: Callable[[Index], Level]
    count: Index  # type: ignore[assignment]
    thinning: Thinning | None
    descents: Descent
    past: Float[Array, "levels environments"] | None


def _nothing(descents: Descent, rows: int) -> Wide:
    """With an exponent for each row."""
    _, environments, _, lanes = descents.stay.shape
    return Wide.zeros((rows, environments, lanes), descents.stay.dtype, (0,))


def _risen(
    descents: Descent, through: Wide | None, below: Wide, span: tuple[Index, Index], times: Wide
) -> Wide:
    """Puts in the `times` on a `span` of levels, from those `below` and what fell `through`."""

    def rise(i: Index, state: tuple[Wide, Wide]) -> tuple[Wide, Wide]:
        (below, times), (stay, arrivals) = state, row_of((descents.stay, descents.arrivals), i)
        flat = arrivals.reshape(-1, *arrivals.shape[2:])
        x = below.apply(lambda x: product(x.reshape(len(flat), -1), flat)[None])
        if through is not None:
            x = x.normalised().plus(row_of(through, i).map(lambda x: x[None]))
        x = x.apply(lambda x: product(x[0], stay)[None]).normalised()
        times = with_row(times, i, x.map(lambda x: x[0]))
        if len(arrivals) == 1:
            return x, times
        older = below.apply(lambda y: jnp.pad(y[:-1], [(1, 0), (0, 0), (0, 0)])).normalised()
        return older.plus(x.apply(lambda y: widened(y, len(arrivals)))), times

    return between(*span, rise, (below, times))[1]


def _on_one_scale(times: Wide, block: Block, first: Index) -> tuple[ByLevel, Array]:
    """The times at the block's sources from the `first` up, and their exponent.

    It is set by those that send most to the block, since far longer ones may send nothing.
    """
    # This leaves room for sums and slopes. Times that are held here have a chance as far under 1.
    most = int(0.85 * np.finfo(times.mantissa.dtype).maxexp)

    def larger(i: Index, exponent: Array) -> Array:
        reach = jnp.maximum(block.log_reach(i) / math.log(2), least_exponent())
        return jnp.maximum(exponent, row_of(times.exponent, i) + reach.astype(exponent.dtype))

    def at(i: Index) -> Array:
        mantissa, own = row_of(times, i)
        return mantissa * power_of_two(jnp.minimum(unmarked(own) - unmarked(exponent), most))

    least = jnp.full_like(times.exponent[0], least_exponent())
    exponent = between(first, block.sources[1], larger, least)
    return at, exponent


def _after_a_rise(
    block: Block, past: Array, front: Front, descents: Descent
) -> tuple[Front, Inexact[Array, "rises environments lanes"]]:
    """The front with the catastrophes that strike above the block; and those that fall past it."""
    (rises, environments, falls, _, _), lost = front.passed.shape, front.lost
    rows = np.arange(rises * environments, dtype=np.int32)

    def of_row(row: Index) -> tuple[Array, Array]:
        below = jnp.broadcast_to(rows.reshape(rises, environments, 1) == row, lost.shape)
        start, nothing = Wide.of(below.astype(lost.dtype)), _nothing(descents, len(past))
        times = _risen(descents, None, start, block.above, nothing)
        at, exponent = _on_one_scale(times, block, block.above[0])
        far = between(*block.above, lambda i, x: x + at(i) * row_of(past, i)[:, None], 0 * lost[0])
        near, scale = widened(block.from_above(at), falls), power_of_two(unmarked(exponent[0, 0]))
        return near * scale, far.sum(axis=0) * scale

    near, far = jax.lax.map(of_row, rows)
    return Front(front.passed + near.reshape(front.passed.shape), lost), far.reshape(lost.shape)


def removed(
    level_at: Callable[[Index], Level], count: Index, size: int, thinning: Thinning | None
) -> Removed:
    """Of the levels 0 to `count` − 1, in a table of this size."""
    level = level_at(count)
    if thinning is not None:
        level = level._replace(down=widened(level.down, thinning.length, axis=1))
    front = Front.empty(level)
    row = jax.eval_shape(remove, front, level)[1]
    descents = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), row)

    def add(i: Index, state: tuple[Front, Descent]) -> tuple[Front, Descent]:
        front, descent = remove(state[0], level_at(i))
        return front, with_row(state[1], i, descent)

    if thinning is None:
        return Removed(level_at, count, None, downward(count, add, (front, descents))[1], None)

    def add_block(j: Index, state: tuple[Front, Descent, Array]) -> tuple[Front, Descent, Array]:
        block, falls = thinning.block(j), level.down.shape[1]
        within, past = widened(block.within(), falls, axis=2), block.past()

        def add(i: Index, state: tuple[Front, Array, Descent]) -> tuple[Front, Array, Descent]:
            (front, far, descents), own = state, level_at(i)
            down = widened(own.down, falls, axis=1) + row_of(within, i - block.first)[..., None]
            falling_far = row_of(past, i)[:, None] + far[0]
            front, descent = remove(front, own._replace(down=down), falling_far)
            far = shift(far) + product(descent.arrivals, product(descent.stay, falling_far))
            return front, far, with_row(descents, i, descent)

        front, far = _after_a_rise(block, past, state[0], state[1])
        front, _, descents = in_reverse(*block.levels, add, (front, far, state[1]))
        return front, descents, past

    start = front, descents, jnp.zeros_like(thinning.tails[:, 0])
    return Removed(level_at, count, thinning, *downward(thinning.blocks(), add_block, start)[1:])


def _fall(levels: Removed, source: Wide) -> tuple[Wide, Wide, Wide]:
    """What leaves under the lowest level in short jumps; what passes through each; and room."""
    (_, count, thinning, descents, _), size = levels, len(source.mantissa)
    nothing = _nothing(descents, size)
    falling = Wide.of(jnp.zeros_like(descents.landing[0, 0]))
    below = Wide.of(jnp.zeros_like(descents.arrivals[0, :, 0]))

    def fall(i: Index, state: tuple[Wide, Wide]) -> tuple[Wide, Wide]:
        own = row_of(source, i).map(lambda x: x[None, :, None])
        falling, here = fallen(state[0], own, row_of(descents, i))
        return falling, with_row(state[1], i, here.map(lambda x: x[0]))

    if thinning is None:
        return *downward(count, fall, (falling, nothing)), nothing

    def fall_through(j: Index, state: tuple[Wide, Wide, Wide]) -> tuple[Wide, Wide, Wide]:
        (falling, through, times), block = state, thinning.block(j)
        times = _risen(descents, through, below, block.above, times)
        at, exponent = _on_one_scale(times, block, jnp.maximum(block.above[0], block.sources[0]))
        landed = widened(block.from_above(at), len(falling.mantissa))
        falling = falling.plus(Wide(landed, exponent[None]).normalised())
        return *in_reverse(*block.levels, fall, (falling, through)), times

    return downward(thinning.blocks(), fall_through, (falling, nothing, nothing))


def occupancy(
    levels: Removed,
    source: Wide,
    merge: Callable[[Inexact[Array, "environments lanes"]], Float[Array, " environments"]],
) -> tuple[Wide, Wide]:
    """The mean time x spent in each state, from a `source` of the shape (levels, environments).

    It returns `merge` of x at each level; and in each lane, the mean of each reward, the chance
    of falling out below, and that of getting stuck.
    """
    (falling, through, spare), descents = _fall(levels, source), levels.descents
    below = Wide.of(jnp.zeros_like(descents.arrivals[0, :, 0]))
    times = _risen(descents, through, below, (0 * levels.count, levels.count), spare)

    def rewards_at(i: Index) -> Float[Array, "environments rewards+2 1"]:
        rewards, is_stuck = levels.level_at(i).rewards, row_of(descents.is_stuck, i)[:, :1, None]
        past = 0 * rewards[:, :1] if levels.past is None else row_of(levels.past, i)[:, None, None]
        return jnp.concatenate([rewards, past, is_stuck.astype(rewards.dtype)], axis=1)

    def add(i: Index, state: tuple[Wide, Wide]) -> tuple[Wide, Wide]:
        (merged, total), x = state, row_of(times, i)
        exponents = jnp.broadcast_to(x.exponent, total.exponent.shape)
        earned = Wide(product(x.mantissa, rewards_at(i)), exponents)
        own = Wide(merge(x.mantissa), x.exponent[0]).normalised()
        return with_row(merged, i, own), total.plus(earned.normalised())

    kinds = rewards_at(levels.count).shape[1]
    is_fallen = (np.arange(kinds) == kinds - 2)[:, None]
    out = jnp.where(is_fallen, falling.mantissa.sum(axis=(0, 1))[None], 0)
    total = Wide(out, jnp.broadcast_to(falling.exponent[0], (kinds, 1))).normalised()
    return upward(
        levels.count, add, (Wide.zeros(source.mantissa.shape, source.mantissa.dtype, (0,)), total)
    )
