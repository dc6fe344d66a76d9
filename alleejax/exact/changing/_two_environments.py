"""The mean time for single steps in two environments, on plain floats and without a check.

With G the law of the environment when n + 1 first falls to n, and u the mean time to that,

    M = diag(d) + L,    G ← M⁻¹ diag(d),    u ← M⁻¹(1 + b u),

where −L is the generator with the rates T + diag(b) G. Each entry of M⁻¹ is a ratio of sums of
positive terms. This is what `_levels` does, written out for grids.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..._batching.loops import long_while
from ..._batching.rows import natively
from ..._batching.schedule import on_accelerator
from ..._numerics.arrays import frozen, in_float64, quotient
from ..._numerics.reversible import Index, row_of
from ..._numerics.scaled import exponent_of, float_layout, power_of_two
from ...models._base import Model
from ...models._chain import is_single_step, rates_by_jump
from ...models._environments import environment_count
from ...models._grid import Mask, Rows, Tile
from ..tables._moves import STATES_A_TRIP
from ..tables._reach import tail_end
from ..tables._worlds import Stream

# Points to a tile. XLA makes a pass for each array of the state, and these stay in the cache.
TILE_WIDTH = 256


class _Pass(NamedTuple):
    """At a size n. Times are over a power of two.

    Attributes:
        crossing: the chance to have left each environment when n + 1 first falls to n.
        descent: the mean time of that fall, from each.
        here: the law of the environment when the population first is at n.
    """

    crossing: list[Rows]
    descent: list[Rows]
    here: list[Rows]
    total: Rows


# The births and the deaths in each environment.
_Rates = tuple[list[Rows], list[Rows]]
# The sizes that are left, the pass, and the exponent of its times.
_Scaled = tuple[Int[Array, ""], _Pass, Int[Array, " points"]]


def suits(model: Model) -> bool:
    return is_single_step(model) and environment_count(model) == 2


def _across(ok: Mask, given: tuple[_Pass, _Rates, list[Rows], list[Rows], Rows, Rows]) -> _Pass:
    """One block of sizes, from the rates at each. The start is so many sizes under the first."""
    start, rates, switching, first, to_start, unit = given
    unit = jnp.where(ok, unit, 0)

    def step(i: Index, state: _Pass) -> _Pass:
        b, d = row_of(rates, i)
        away = [switching[e] + b[e] * state.crossing[e] for e in (0, 1)]
        share = quotient(jnp.ones_like(unit), d[0] * d[1] + d[0] * away[1] + d[1] * away[0])
        kept, left = [(d[1 - e] + away[1 - e]) * share for e in (0, 1)], [x * share for x in away]
        earned = [unit + b[e] * state.descent[e] for e in (0, 1)]
        descent = [kept[e] * earned[e] + left[e] * earned[1 - e] for e in (0, 1)]
        here = [jnp.where(i == to_start, first[e], state.here[e]) for e in (0, 1)]
        return _Pass(
            [left[e] * d[1 - e] for e in (0, 1)],
            descent,
            [(here[e] * kept[e] + here[1 - e] * left[1 - e]) * d[e] for e in (0, 1)],
            state.total + here[0] * descent[0] + here[1] * descent[1],
        )

    return lax.fori_loop(np.int32(0), np.int32(len(rates[0][0])), step, start)


def log_time_in_two(
    stream: Stream, ok: Mask, n0: Rows, lowest: Rows, known: Rows, highest: Rows
) -> Rows:
    """It is NaN unless each environment alone has a negligible tail under `highest`, and deaths."""
    tiles = [Tile(stream.template, {k: x[e] for k, x in stream.values.items()}) for e in (0, 1)]
    tails = [frozen(x).map(tail_end, jnp.where(ok, known, highest), highest) for x in tiles]
    ok &= tails[0][1] & tails[1][1]
    top, (switching, first, _) = jnp.maximum(tails[0][0], tails[1][0]), stream.environments

    away = [switching[0, 1], switching[1, 0]]
    # Sizes between two rescalings. Times that overflow meanwhile leave a NaN.
    block = 16 if in_float64() else 4

    def rates_at(n: Rows) -> _Rates:
        found = [tile.map(rates_by_jump, jnp.minimum(n, top)) for tile in tiles]
        b = [jnp.where(n < top, rates.get(1, 0 * n), 0) for rates, _ in found]
        return b, [jnp.where(sound, rates.get(-1, 0 * n), np.nan) for rates, sound in found]

    def cross_block(scaled: _Scaled) -> _Scaled:
        sizes_left, state, exponent = scaled
        n, unit = lowest - 1 + sizes_left, power_of_two(-exponent)
        # Within the loop, each pass would work out the rates again.
        rates = jax.vmap(lambda i: rates_at(n - i))(jnp.arange(block, dtype=n.dtype))
        given = state, rates, away, list(first), n - n0, unit
        state = _across(ok, given) if on_accelerator() else natively(_across, len(n0), ok, given)
        # The scale follows the times up, and never down, so that the total cannot overflow.
        rise = jnp.maximum(exponent_of(state.descent[0] + state.descent[1]), 0)
        shrink = power_of_two(-rise)
        state = state._replace(
            descent=[x * shrink for x in state.descent], total=state.total * shrink
        )
        return sizes_left - block, state, exponent + rise

    # Points finish together: a short one idles above its top at first.
    sizes, zero = jnp.max(top + 1 - lowest, where=ok, initial=0), jnp.zeros_like(n0)
    blocks = jnp.ceil(sizes / block).astype(np.int32)
    nothing = _Pass([zero] * 2, [zero] * 2, [zero] * 2, zero)
    start = blocks * block, nothing, zero.astype(float_layout()[0])
    _, end, exponent = long_while(lambda x: x[0] > 0, cross_block, start, STATES_A_TRIP // block)
    log = jnp.log(end.total) + exponent.astype(zero.dtype) * math.log(2)
    return jnp.where(ok & jnp.isfinite(log), log, np.nan)
