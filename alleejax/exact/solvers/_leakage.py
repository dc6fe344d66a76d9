"""How much of an answer is missed by a chain that loses whatever passes its edges.

A path that is missed first reaches an edge, and then earns a reward from there. So the transform
of all such paths is H(s)·B(s), where H is that of reaching the edge, and B is what is earned from
the edge, for which a chain that turns back at its edges stands in. At any real s > 0, Chernoff's
bound turns that into one on the answer.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._batching.stages import array_module, each_row, on_host, stage
from ..._numerics.arrays import select
from ..._numerics.blockfloat import BlockFloat
from ..._numerics.reversible import Index
from ..._numerics.scaled import least_exponent
from ._problem import Chain, Mask, Rows, Time, log_of, times_points
from ._resolvent import State, transform
from ._saddle import Saddle

# The lanes: H or B; the top or the floor; and four y = st, counted from the saddle point or from 0.
_RETURNS, _AT_FLOOR, _OFFSETS = (
    x.ravel() for x in np.meshgrid([False, True], [False, True], [1.5, 5, 14, 40], indexing="ij")
)


class Edges(NamedTuple):
    """Attributes:
    top: the highest state that is not lost. Any above it are.
    loses_floor: whether state 0 is lost too.
    is_survival: whether the reward is for being alive. A lost population counts as alive, so the
        paths that count wrongly are those that come back and die.
    """

    top: Int[Array, "*rows"]
    loses_floor: Mask
    is_survival: Mask


def _through_edges(chain: Chain, s: BlockFloat, edges: Edges) -> BlockFloat:
    jumps = np.array(chain.jumps)[:, None]

    def vary(i: Index, state: State) -> State:
        leaves = jnp.where(jumps > 0, i > edges.top, edges.loses_floor & (i + jumps <= 0))
        is_lost = jnp.where(_AT_FLOOR, edges.loses_floor & (i == 0), i > edges.top)
        is_paid = jnp.where(_RETURNS, i == 0, is_lost)
        indicator = BlockFloat.of(jnp.ones(is_paid.shape, state.rates.dtype), is_paid)
        return State(
            state.rates,
            state.has_rate & ~(leaves & _RETURNS[None]),
            select(_RETURNS & ~edges.is_survival, state.reward, indicator),
            jnp.where(_RETURNS, i == jnp.where(_AT_FLOOR, 1, edges.top), state.is_start),
        )

    return transform(chain, s, vary=vary)[0]


@stage
def _transforms(active: Mask, chains: Chain, s: BlockFloat, edges: Edges) -> BlockFloat:
    return each_row(_through_edges, chains.front_size(len(_OFFSETS)), active, chains, s, edges)


def log_leakage(active: Mask, chains: Chain, times: Time, saddles: Saddle, edges: Edges) -> Rows:
    xp = array_module(active, chains, saddles)
    y = xp.maximum(saddles.y, 0)[:, None] + _OFFSETS.astype(saddles.y.dtype)
    s = times_points(times.reciprocal(), y)
    # A lost population earns 1/s. A peak of the missed paths may be y times their mean over t.
    found = on_host(_transforms(active, chains, s, edges))
    logs = xp.where(found.exponent > least_exponent() // 2, log_of(found.times(s)), -np.inf)
    bounds = xp.min(y[:, None, :4] + logs.reshape(len(y), 2, 2, -1).sum(axis=1), axis=2)
    return xp.logaddexp(*bounds.T) + xp.log(xp.where(times.width > 0, times.width, 1))
