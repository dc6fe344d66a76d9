"""The mean time to extinction of single-step models, in one pass up the states.

The mean time v(n) spent in state n, from a start at m, obeys

    d(n) v(n) = b(n − 1) v(n − 1) + [n ≤ m],    τ = Σ v(n).

A block of states is crossed on plain floats over the common denominator Π d(n), so that a state
costs a few multiplications. Between blocks the numbers are rescaled by powers of two. A point
that this cannot serve (a rate that is 0, bad or extreme) is left to `_elimination`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import epsilon, in_float64
from .._numerics.loops import sparse_while
from .._numerics.scaled import Scaled, exponent_of, power_of_two
from ..models._chain import rates_by_jump
from ..models._grid import Tile


class _Limits(NamedTuple):
    n0: jax.Array
    target: jax.Array
    earliest: jax.Array  # the sum may not stop below this state
    latest: jax.Array  # and gives up above this one


class _State(NamedTuple):
    n: jax.Array  # the next state, the same for all points
    inflow: Scaled  # b(n − 1) v(n − 1)
    total: Scaled
    running: jax.Array


def _block_length() -> int:
    """States to a block. The product of that many rates has to fit in a float."""
    return 16 if in_float64() else 4


def _cross_block(parameters: tuple[Tile, _Limits], state: _State) -> _State:
    tile, (n0, target, earliest, latest) = parameters
    first, exponent = state.n.astype(n0.dtype), state.inflow.exponent
    source, length = power_of_two(-exponent), _block_length()

    def cross(i: jax.Array, carry: Any) -> Any:
        inflow, total, denominator = carry
        n = first + i.astype(first.dtype)
        rates, _ = tile.map(lambda model, _: rates_by_jump(model, n), n0)
        b, d = rates.get(1, 0.0), rates.get(-1, 0.0)
        v = inflow + jnp.where((n > target) & (n <= n0), source, 0) * denominator
        return v * b, total * d + v, denominator * d

    start = (state.inflow.mantissa, jnp.zeros_like(n0), jnp.ones_like(n0))
    inflow, total, denominator = lax.fori_loop(
        np.int32(0), np.int32(length), cross, start, unroll=_is_lean(tile, n0)
    )
    # A denominator near the end of the floats' range may have cost the numerators their digits.
    denominator = jnp.where(denominator > np.finfo(n0.dtype).tiny ** 0.75, denominator, jnp.nan)
    inflow, total = inflow / denominator, total / denominator

    last = first + (length - 1)
    started = last > target
    sound = ((inflow > 0) & (inflow + total < jnp.inf) | ~started) & (last <= latest)
    added = Scaled.of(jnp.where(state.running & started, total, 0), exponent)
    summed = state.total.plus(added)
    summed = summed._replace(mantissa=jnp.where(sound | ~state.running, summed.mantissa, jnp.nan))
    # The tail is below n times this block's sum.
    negligible = added.exponent + exponent_of(last / epsilon()) < summed.exponent + 3
    # While the source is on, it sets the least scale.
    shift = jnp.maximum(exponent_of(inflow), jnp.where(last < n0, -exponent, -(2**30)))
    inflow = Scaled(jnp.where(started, inflow, 0) * power_of_two(-shift), exponent + shift)
    running = state.running & sound & ~(negligible & (last > earliest))
    return _State(state.n + length, inflow, summed, running)


def _is_lean(tile: Tile, lanes: jax.Array) -> bool:
    """Whether to unroll. XLA turns a lone point's loop into one function, and a network is big."""
    return len(lanes) > 1 and not jax.tree.leaves(tile.template)


def log_total_time(
    tile: Tile, ok: jax.Array, n0: jax.Array, target: jax.Array, span: jax.Array, limit: Any
) -> jax.Array:
    """log τ at each point of a tile that is `ok`, and NaN wherever this method gives up.

    Below an Allee threshold v falls steeply and then climbs by more, so the sum never stops below
    `span`. A tail far longer than that is left to a method that can see how long it is.
    """
    limits = _Limits(n0, target, span + 3, jnp.minimum(limit, 4 * span + 4096))
    length = _block_length()
    lowest = jnp.min(jnp.where(ok, target, 2**30)).astype(np.int32)
    zero = Scaled.of(jnp.zeros_like(n0))
    start = _State(lowest // length * length + 1, zero, zero, ok)

    def going(state: _State) -> jax.Array:
        return jnp.any(state.running)

    if _is_lean(tile, n0):
        end = sparse_while(going, _cross_block, (tile, limits), start)
    else:
        end = lax.while_loop(going, lambda state: _cross_block((tile, limits), state), start)
    return jnp.where(ok, end.total.log(), jnp.nan)
