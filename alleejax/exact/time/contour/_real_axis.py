"""The transform at 16 real values of s, for the saddle point or for what a window's edges miss.

One compiled program serves both.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ...._batching.stages import on_host
from ...._numerics.arrays import Either, select
from ...._numerics.blockfloat import BlockFloat
from ...._numerics.loops import Index, row_of
from ._problem import Chain, Mask
from ._resolvent import State, Sweep, sweep_down
from ._shapes import on_packed_chains

# With edges, four lanes each: reaching the top; reaching the floor; and the returns from those.
_RETURNS, _AT_FLOOR = np.arange(16) >= 8, np.arange(16) // 4 % 2 == 1


class Edges(NamedTuple):
    """Where a window loses a population.

    Attributes:
        top: the highest state that is not lost. Any above it are.
        loses_floor: whether state 0 is lost too.
        is_survival: whether the reward is for being alive. A lost population counts as alive, so
            the paths that count wrongly are those that come back and die.
    """

    top: Int[Either, "*rows"]
    loses_floor: Mask
    is_survival: Mask


def _states_that_matter(chain: Chain) -> Callable[[Index], Bool[Array, ""]]:
    """Which states may lie on a path from the start to the reward. Only their poles count.

    No path crosses a cut that no jump crosses, or leaves the jumps' lattice except into state 0.
    """
    jumps = np.array(chain.jumps, np.int32)
    rises, falls = jumps > 0, jumps < 0

    def look_at(turn: Index, bounds: tuple[Index, ...]) -> tuple[Index, ...]:
        rise_from, fall_to, first_reward, top, reached, leads_up = bounds
        i = chain.count - 1 - turn
        has_rate, has_reward = row_of(chain.support, chain.place(i))
        other_ends = jnp.where(has_rate, i - abs(jumps), i)
        rise_from = jnp.minimum(rise_from, jnp.where(rises, other_ends, i).min())
        fall_to = jnp.minimum(fall_to, jnp.where(falls, other_ends, i).min())
        no_rise, no_fall = rise_from >= i, fall_to >= i  # across the cut below i
        first_reward = jnp.where(has_reward, i, first_reward)
        is_above_reward = first_reward == chain.count
        top = jnp.where((no_rise & (i > chain.start)) | (no_fall & is_above_reward), i - 1, top)
        reached = jnp.where(no_fall & (i <= chain.start), jnp.maximum(reached, i), reached)
        leads_up = jnp.where(has_reward, 0, leads_up)
        leads_up = jnp.where(no_rise & ~is_above_reward, jnp.maximum(leads_up, i), leads_up)
        return rise_from, fall_to, first_reward, top, reached, leads_up

    start = (*[chain.count] * 4, 0 * chain.count, 0 * chain.count)
    *_, top, reached, leads_up = lax.fori_loop(np.int32(0), chain.count, look_at, start)

    def matters(i: Index) -> Bool[Array, ""]:
        on_lattice = ((i - chain.start) % math.gcd(*chain.jumps) == 0) | (i == 0)
        return (i >= jnp.maximum(reached, leads_up)) & (i <= top) & on_lattice

    return matters


def _transform(chain: Chain, s: BlockFloat, edges: Edges, of_edges: Mask) -> BlockFloat:
    jumps, matters = np.array(chain.jumps)[:, None], _states_that_matter(chain)
    reaches, returns = of_edges & ~_RETURNS, of_edges & _RETURNS
    is_indicator = reaches | (returns & edges.is_survival)

    def vary(i: Index, state: State) -> State:
        leaves = jnp.where(jumps > 0, i > edges.top, edges.loses_floor & (i + jumps <= 0))
        is_lost = jnp.where(_AT_FLOOR, edges.loses_floor & (i == 0), i > edges.top)
        is_paid = jnp.where(returns, i == 0, is_lost)
        indicator = BlockFloat.one_where(is_paid, state.rates.dtype)
        return State(
            state.rates,
            state.has_rate & ~(leaves & returns[None]),
            select(is_indicator, indicator, state.reward),
            jnp.where(returns, i == jnp.where(_AT_FLOOR, 1, edges.top), state.is_start),
        )

    def step(turn: Index, both: tuple[Sweep, Mask]) -> tuple[Sweep, Mask]:
        """The integral converges exactly where all pivots that matter are positive."""
        sweep, record = advance(turn, both[0])
        return sweep, both[1] | (
            matters(chain.count - 1 - turn) & ~(record.factor.stay.mantissa > 0)
        )

    advance, start = sweep_down(chain, s, vary)
    end, diverges = lax.fori_loop(
        np.int32(0), chain.count, step, (start, jnp.zeros(len(_RETURNS), bool))
    )
    return BlockFloat(jnp.where(diverges, jnp.inf, end.total.mantissa), end.total.exponent)


@on_packed_chains
def _real_transforms(
    active: Mask, chains: Chain, s: BlockFloat, edges: Edges, of_edges: Mask
) -> BlockFloat:
    return chains.each_row(_transform, active, s, edges, of_edges)


def real_transforms(
    active: Mask, chains: Chain, s: BlockFloat, edges: Edges | None = None
) -> BlockFloat:
    """The transforms at real s, which are infinite where they diverge."""
    no = np.zeros(len(active), bool)
    of_edges = no | (edges is not None)
    edges = edges or Edges(no.astype(np.int32), no, no)
    return on_host(_real_transforms(active, chains, s, edges, of_edges))
