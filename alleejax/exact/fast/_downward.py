"""The mean time to extinction for short jumps of any kind, in one lean pass down the states.

This is the removal of `_elimination`, for points where nothing can go wrong. It tracks no mishaps,
keeps each rate in an array of its own, and gives all rewards of a front one exponent, which makes
it faster. A point that it cannot serve is NaN, and is left to `_elimination`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from ..._batching.loops import tile_while
from ..._numerics.scaled import Scaled, exponent_of, least_plain, power_of_two
from ...models._base import Model
from ...models._chain import longest_jumps, rates_by_jump
from ...models._grid import Codes, Rows, Tile
from ..linear._streamed import STATES_A_TRIP

# An entry that is known to be 0 is a plain number, and compiles to nothing.
Entry = Rows | float


class _State(NamedTuple):
    """`rates[a][c]` and `reward[a]` · 2^`exponent` are as in `Front`.

    `at[c]` is the chance that the population from n0 first gets to n or lower at n − c, and
    `time` is what it has spent so far.
    """

    left: Rows
    rates: list[list[Rows]]
    reward: list[Rows]
    exponent: Codes
    at: list[Rows]
    time: Scaled


def suits(model: Model) -> bool:
    """Whether the jumps are short enough to write the front out."""
    rises, falls = longest_jumps(model)
    return rises * falls <= 9


def log_time_down(tile: Tile, n0: Rows, target: Rows, top: Rows) -> Rows:
    """log τ, where the states above `top` are negligible."""
    (rises, falls), zero = longest_jumps(tile.template), jnp.zeros_like(n0)

    def rate(jump: int, n: Rows) -> Entry:
        by_jump, sound = tile.map(rates_by_jump, jnp.minimum(n, top))
        return jnp.where(sound, by_jump[jump], jnp.nan) if jump in by_jump else 0.0

    def remove(state: _State) -> _State:
        n = target + state.left
        rates: list[Sequence[Entry]] = [*state.rates, [0.0] * falls]
        down = [rate(-1 - c, n) + [*rates[0], 0.0][c + 1] for c in range(falls)]
        # With stay = 1/pivot, d stay = −stay² d pivot, so that square has to fit in a float.
        stay, least = 1 / sum(down), least_plain() ** 0.4
        share = jnp.where((stay > least) & (stay < 1 / least), stay, jnp.nan)
        up = [rate(1 + a, n - 1 - a) + rates[a + 1][0] for a in range(rises)]
        arrivals = [jnp.where((n <= top) & (n - 1 - a > target), w, 0) for a, w in enumerate(up)]
        descent = (state.reward[0] + power_of_two(-state.exponent)) * share
        # A reward far below the others of its front has lost its digits.
        descent = jnp.where(descent > least_plain() ** 0.8, descent, jnp.nan)
        here = jnp.where(n == n0, 1, state.at[0])
        # The unit follows the rewards, but is never below that of time itself.
        shift = jnp.maximum(exponent_of(sum(state.reward[1:], state.reward[0])), -state.exponent)

        def passed_on(row: Sequence[Entry], weight: Rows) -> list[Rows]:
            return [x + weight * share * w for x, w in zip([*row[1:], 0.0], down, strict=True)]

        rewards: list[Entry] = [*state.reward[1:], 0.0]
        earned = zip(rewards, arrivals, strict=True)
        return _State(
            state.left - 1,
            [passed_on(row, weight) for row, weight in zip(rates[1:], arrivals, strict=True)],
            [(x + weight * descent) * power_of_two(-shift) for x, weight in earned],
            state.exponent + shift,
            passed_on(state.at, here),
            state.time + Scaled.of(here * descent, state.exponent),
        )

    steps, nothing = jnp.max(jnp.where(top > target, top - target, 0)), Scaled.of(zero)
    start = _State(
        steps,
        [[zero] * falls] * rises,
        [zero] * rises,
        0 * nothing.exponent,
        [zero] * falls,
        nothing,
    )
    log_time = tile_while(lambda state: state.left > 0, remove, start, STATES_A_TRIP).time.log()
    return jnp.where(jnp.isfinite(log_time), log_time, jnp.nan)
