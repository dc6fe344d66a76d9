"""The mean time to extinction of single-step models, in one pass up the states.

The mean time v(n) spent in state n, from a start at m, obeys

    d(n) v(n) = b(n − 1) v(n − 1) + [n ≤ m],    τ = Σ v(n).

A block of states is crossed on plain floats over the common denominator Π d(n), so that a state
costs a few multiplications. Between blocks the numbers are rescaled by powers of two. A point
that this cannot serve (a rate that is 0, bad or extreme) is left to `_elimination`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._batching.loops import long_while, sparse_while
from ..._batching.schedule import on_accelerator
from ..._numerics.arrays import epsilon, in_float64, quotient
from ..._numerics.extended import float_layout
from ..._numerics.loops import Index
from ..._numerics.scaled import Scaled, exponent_of, power_of_two
from ...models._chain import rates_by_jump
from ...models._grid import Mask, Rows, Tile
from ..linear._streamed import STATES_A_TRIP


class _Limits(NamedTuple):
    n0: Rows
    target: Rows
    earliest: Rows  # the sum may not stop below this state
    latest: Rows  # and gives up above this one


class _State(NamedTuple):
    """Every array here costs a pass over the tile in each block, so there are only four."""

    n: Index  # the next state, the same for all points
    inflow: Scaled  # b(n − 1) v(n − 1)
    total: Scaled  # negated once it is complete, and NaN where the method has given up


def _block_length(has_bounded_rates: bool, with_tangents: bool = False) -> int:
    """States to a block. The product of that many rates has to fit in a float.

    With tangents, a longer block is more than XLA will fuse into one pass.
    """
    if not in_float64():
        return 4
    return 8 if with_tangents else 32 if has_bounded_rates else 16


def _cross_block(
    parameters: tuple[Tile, _Limits],
    state: _State,
    with_tangents: bool = False,
    *,
    has_bounded_rates: bool,
) -> _State:
    tile, (n0, target, earliest, latest) = parameters
    first, length = state.n.astype(n0.dtype), _block_length(has_bounded_rates, with_tangents)
    before, exponent, last = state.inflow.mantissa, state.inflow.exponent, first + (length - 1)
    # While the source is on, it sets the least scale.
    shift = jnp.maximum(exponent_of(before), jnp.where(first <= n0, -exponent, -(2**30)))
    exponent += shift
    source = power_of_two(-exponent)
    # Bit i tells whether the source is on at the block's state i.
    above, below = (jnp.clip(x - first + 1, 0, length).astype(shift.dtype) for x in (n0, target))
    fed = (1 << above) - (1 << below)

    def cross(i: Index, carry: tuple[Rows, ...]) -> tuple[Rows, ...]:
        inflow, _, total, denominator = carry
        n = first + i.astype(first.dtype)
        rates, _ = tile.map(lambda model, _: rates_by_jump(model, n), n0)
        b, d = rates.get(1, 0.0), rates.get(-1, 0.0)
        new = jnp.where(fed & (1 << i.astype(fed.dtype)) != 0, source * denominator, 0)
        v = inflow + new
        # The longer form lets a lone point wait for fewer results, and halves a GPU's kernels.
        onward = inflow * b + new * b if len(n0) == 1 or on_accelerator() else v * b
        return onward, v, total * d + v, denominator * d

    zero, started = jnp.zeros_like(n0), first > target + 1
    start = (jnp.where(started, before * power_of_two(-shift), 0), zero, zero, zero + 1)
    inflow, v, added, denominator = lax.fori_loop(
        np.int32(0), np.int32(length), cross, start, unroll=_is_lean(tile, n0)
    )
    # Near either end of the floats' range, digits are lost, or derivatives have no room.
    info, largest = np.finfo(n0.dtype), denominator + added + inflow
    sound = (denominator > info.tiny**0.75) & (largest < info.max**0.7)
    denominator = jnp.where(sound, denominator, jnp.nan)

    running = state.total.mantissa >= 0
    scale = jnp.where(running, jnp.maximum(state.total.exponent, exponent), state.total.exponent)
    unit = power_of_two(exponent - scale)
    added = jnp.where(last > target, quotient(added, denominator) * unit, 0)
    total = state.total.mantissa * power_of_two(state.total.exponent - scale) + added
    # The tail is below n times the last term.
    complete = (v * unit * last < 32 * epsilon() * total * denominator) & (last > earliest)
    sound = ((before > 0) | ~started) & (total < jnp.inf) & (last <= latest)
    total = jnp.where(sound, jnp.where(complete, -total, total), jnp.nan)
    total = jnp.where(running, total, state.total.mantissa)
    onward = Scaled(quotient(inflow, denominator), exponent)
    return _State(state.n + length, onward, Scaled(total, scale))


def _is_lean(tile: Tile, lanes: Rows) -> bool:
    """Whether to unroll. XLA turns a lone point's loop into one function, and a network is big."""
    return len(lanes) > 1 and not jax.tree.leaves(tile.template)


def log_total_time(
    tile: Tile,
    ok: Mask,
    n0: Rows,
    target: Rows,
    span: Rows,
    limit: Rows | int,
    has_bounded_rates: bool,
) -> Rows:
    """log τ at each point of a tile that is `ok`, and NaN wherever this method gives up.

    Below an Allee threshold v falls steeply and then climbs by more, so the sum never stops below
    `span`. A tail far longer than that is left to a method that can see how long it is.
    A tile that `has_bounded_rates`, from 1e-7 to 1e6, is crossed in longer blocks.
    """
    limits = _Limits(n0, target, span + 3, jnp.minimum(limit, 4 * span + 4096))
    length = _block_length(has_bounded_rates)
    cross = functools.partial(_cross_block, has_bounded_rates=has_bounded_rates)
    lowest = jnp.min(jnp.where(ok, target, 2**30)).astype(np.int32)
    zero = Scaled(jnp.zeros_like(n0), jnp.zeros(n0.shape, float_layout()[0]))
    total = Scaled(jnp.where(ok, zero.mantissa, jnp.nan), zero.exponent)
    start = _State(lowest // length * length + 1, zero, total)

    def going(state: _State) -> Mask:
        return jnp.any(state.total.mantissa >= 0)

    trip = STATES_A_TRIP // length
    if _is_lean(tile, n0):
        end = sparse_while(going, cross, (tile, limits), start, trip)
    else:
        end = long_while(going, lambda state: cross((tile, limits), state), start, trip)
    return (-end.total).log()
