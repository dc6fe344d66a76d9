"""The Laplace transform e_startᵀ(s − Q)⁻¹r for many s at once, in one pass down the states.

The values of s, real or complex, lie along a last axis of lanes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._numerics.blockfloat import BlockFloat
from ...._numerics.extended import zeros_like
from ...._numerics.loops import Index, row_of, upward
from ...linear._elimination import Factor, Front, earn, fall, once, remove
from ._problem import Chain, Table


class State(NamedTuple):
    """The jumps down from a state and up into it. The last axis is 1, or the lanes."""

    rates: Float[Array, " jumps #lanes"]
    has_rate: Bool[Array, " jumps #lanes"]
    reward: BlockFloat
    is_start: Bool[Array, " #lanes"]

    @staticmethod
    def of(row: Table, support: Table, is_start: Bool[Array, ""]) -> "State":
        reward = BlockFloat.of(row.reward[None], support.reward[None])
        return State(row.rates[:, None], support.rates[:, None], reward, is_start[None])


class Record(NamedTuple):
    """What the removal of a state leaves: its factor, and what `earn` and `fall` give there."""

    factor: Factor
    earned: BlockFloat
    through: BlockFloat


class Sweep(NamedTuple):
    """What the removed states have passed on, and the `total` that the start has earned in them."""

    front: Front
    earning: BlockFloat
    falling: BlockFloat
    total: BlockFloat


def _by_distance(state: State, distances: dict[int, Index | int], longest: int) -> BlockFloat:
    """[k] is the total rate of the columns whose distance is k + 1."""
    total, exists = jnp.zeros((longest, 1), state.rates.dtype), jnp.zeros((longest, 1), bool)
    for column, distance in distances.items():
        is_there = np.arange(1, longest + 1)[:, None] == distance
        total += jnp.where(is_there, state.rates[column][None], 0)
        exists |= is_there & state.has_rate[column][None]
    return once(BlockFloat.of(total, exists))


def sweep_down(
    chain: Chain, s: BlockFloat, vary: Callable[[Index, State], State] = lambda _, state: state
) -> tuple[Callable[[Index, Sweep], tuple[Sweep, Record]], Sweep]:
    """The step that removes the state at each turn, and the sweep before the first.

    After the last, it has earned the Laplace transform e_startᵀ(s − Q)⁻¹r. `vary` makes the chain
    differ from lane to lane.
    """
    s, rows = s.normalised(), (chain.table, chain.support)
    (rises, falls), jumps = chain.longest_jumps, dict(enumerate(chain.jumps))

    def advance(turn: Index, sweep: Sweep) -> tuple[Sweep, Record]:
        i = chain.count - 1 - turn
        row, support = row_of(rows, chain.place(i))
        state = vary(i, State.of(row, support, i == chain.start))
        front, earning, falling, total = jax.tree.map(
            BlockFloat.normalised, sweep, is_leaf=lambda x: isinstance(x, BlockFloat)
        )
        ends = {j: 1 if r == -1 else jnp.minimum(-r, i) for j, r in jumps.items() if r < 0}
        down = _by_distance(state, ends, falls)
        into = _by_distance(state, {j: r for j, r in jumps.items() if r > 0}, rises)
        front, factor = remove(front, down, into, s[None])
        earning, earned = earn(earning, factor, state.reward)
        source = BlockFloat.one_where(state.is_start, state.rates.dtype)
        falling, through = fall(falling, factor, source)
        after = Sweep(front, earning, falling, total + through * earned)
        return after, Record(factor, earned, through)

    empty = Front.empty(rises, falls, 1, s)
    start = Sweep(empty, zeros_like(s, rises), zeros_like(s, falls), zeros_like(s))
    # One trace of the step then serves all passes.
    return jax.jit(advance, inline=True), start


def transform(chain: Chain, s: BlockFloat) -> BlockFloat:
    advance, start = sweep_down(chain, s)
    return upward(chain.count, lambda *x: advance(*x)[0], start).total
