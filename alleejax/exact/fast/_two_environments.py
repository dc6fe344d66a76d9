"""The mean time for single steps in two environments, on plain floats and without a check.

With G the distribution of the environment when n + 1 first falls to n, and u the mean time to that,

    M = diag(d) + L,    G ← M⁻¹ diag(d),    u ← M⁻¹(1 + b u),

where −L is the generator with the rates T + diag(b) G. Each entry of M⁻¹ is a ratio of sums of
positive terms. This is what the elimination does, written out for grids.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..._batching.loops import long_while
from ..._numerics.arrays import frozen, in_float64, quotient
from ..._numerics.extended import float_layout
from ..._numerics.loops import Index, row_of
from ..._numerics.scaled import exponent_of, power_of_two
from ...models._base import Model
from ...models._chain import is_single_step
from ...models._grid import Mask, Rows, Tile
from ...models._regimes import in_regime
from ...models._structure import Moment
from ...models._wrappers import structure
from ..chain._stream import Stream
from ..linear._streamed import STATES_A_TRIP
from ..planning._reach import tail_end

# Points to a tile. XLA makes a pass for each array of the state, and these stay in the cache.
TILE_WIDTH = 256


class _Pass(NamedTuple):
    """At a size n. Times are over a power of two.

    Attributes:
        crossing: the chance to have left each environment when n + 1 first falls to n.
        descent: the mean time of that fall, from each.
        here: the distribution of the environment when the population first is at n.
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
    return is_single_step(model) and structure(model).environments == 2


def _across(
    start: _Pass,
    rates: _Rates,
    switching: list[Rows],
    first: list[Rows],
    to_start: Rows,
    unit: Rows,
) -> _Pass:
    """One block of sizes, from the rates at each. The start is so many sizes under the first."""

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
    tile: Tile, ok: Mask, n0: Rows, lowest: Rows, known: Rows, highest: Rows
) -> Rows:
    """It is NaN unless each environment alone has a negligible tail under `highest`, and deaths."""

    def tail_in(environment: int, model: Model, *sizes: Rows) -> tuple[Rows, Mask]:
        return tail_end(in_regime(model, Moment(environment=environment)), *sizes)

    sizes = jnp.where(ok, known, highest), highest
    tails = [frozen(tile).map(functools.partial(tail_in, e), *sizes) for e in (0, 1)]
    ends, are_complete = zip(*tails, strict=True)
    ok &= are_complete[0] & are_complete[1]
    stream = Stream(tile, n0, top := jnp.maximum(*ends))
    switching, first, _ = stream.environments()

    away = [switching[0, 1], switching[1, 0]]
    # Sizes between two rescalings. Times that overflow meanwhile leave a NaN.
    block = 16 if in_float64() else 4

    def rates_at(n: Rows) -> _Rates:
        rates, sound = stream.rates(n)
        b, d = (rates.get(jump, jnp.zeros(sound.shape, n.dtype)) for jump in (1, -1))
        return list(jnp.where((n < top)[None], b, 0)), list(jnp.where(sound, d, np.nan))

    def cross_block(scaled: _Scaled) -> _Scaled:
        sizes_left, state, exponent = scaled
        n, unit = lowest - 1 + sizes_left, power_of_two(-exponent)
        # Within the loop, each pass would work out the rates again.
        rates = jax.vmap(lambda i: rates_at(n - i))(jnp.arange(block, dtype=n.dtype))
        state = _across(state, rates, away, list(first), n - n0, unit)
        # The scale follows the times up, and never down, so that the total cannot overflow.
        rise = jnp.maximum(exponent_of(state.descent[0] + state.descent[1]), 0)
        shrink = power_of_two(-rise)
        state = state._replace(
            descent=[x * shrink for x in state.descent], total=state.total * shrink
        )
        return sizes_left - block, state, exponent + rise

    # Points finish together: a short one idles above its top at first.
    longest, zero = jnp.max(top + 1 - lowest, where=ok, initial=0), jnp.zeros_like(n0)
    blocks = jnp.ceil(longest / block).astype(np.int32)
    nothing = _Pass([zero] * 2, [zero] * 2, [zero] * 2, zero)
    start = blocks * block, nothing, zero.astype(float_layout()[0])
    _, end, exponent = long_while(lambda x: x[0] > 0, cross_block, start, STATES_A_TRIP // block)
    log = jnp.log(end.total) + exponent.astype(zero.dtype) * math.log(2)
    return jnp.where(ok & jnp.isfinite(log), log, np.nan)
