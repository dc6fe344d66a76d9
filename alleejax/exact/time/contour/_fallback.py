"""The fallback: equal steps in time, by the Padé approximant of the exponential.

A step's error is relative to the answer at times near that step, and not to the whole transform.
So this serves where a contour's terms cancel, as after a wave of early deaths, and it has no poles
to miss. The chain is first tilted by the saddle point, which takes out the steepness of a tail.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._numerics.arrays import frozen
from ...._numerics.loops import Index
from ...._numerics.scaled import Scaled
from ...chain._generator import Band, Generator
from ...planning._refinement import Limits, Refined, Resolution, Verdict, refine
from .._gap import KEPT_STEPS, Extent, carried
from .._pade import Rational, exponential
from ._problem import Answer, Chain, Gradient, Rows, Table, Time
from ._saddle import Saddle
from ._shapes import on_tables

# The most steps × states × entries of the front, which take about ten seconds. A trace may be a
# sampler's, at a hopeless point, so all the rows of its tile get a thirtieth of that.
MOST_WORK, MOST_TRACED_WORK = 2.0**26, 2.0**21
_FEWEST_STEPS, _MOST_STEPS = 8, 2**15


def _generator(chain: Chain, rates: Float[Array, "states jumps"]) -> Generator:
    (rises, falls), states = chain.longest_jumps, np.arange(chain.size)[:, None]
    down, into = (jnp.zeros((chain.size, length), rates.dtype) for length in (falls, rises))
    for jump, column in zip(chain.jumps, rates.T, strict=True):
        if jump > 0:
            into += jnp.where(np.arange(1, rises + 1)[None] == jump, column[:, None], 0)
        else:
            is_end = jnp.arange(1, falls + 1)[None] == jnp.minimum(-jump, states)
            down += jnp.where(is_end, column[:, None], 0)
    return Generator(Band(down, into), jnp.zeros((1, 0, 2), rates.dtype))


def _log_answer(table: Table, time: Time, chain: Chain, saddle: Saddle, steps: Index) -> Rows:
    """The start is carried to where the width begins, and then the reward piles up over that.

    A step h may be beyond the range of floats, so it goes into the poles: with a tilt y,
    exp(hQ − hy) ≈ Σ (weight/h)/(pole/h + y − Q).
    """
    (stretch, share), unit = time.relative(), time.reciprocal(saddle.shrink)
    rational, generator = exponential(with_mean=True), _generator(chain, table.rates)

    def per_unit(x: Array) -> Scaled:
        return Scaled.of(unit.mantissa * x, unit.exponent)

    def over_period(start: Scaled, period: tuple[Rows, Rows]) -> tuple[Scaled, Scaled | None]:
        (length, tilt), is_empty = period, frozen(period[0]) <= 0
        fixed_length = jnp.where(is_empty, 1, frozen(length))
        h = fixed_length / jnp.maximum(steps, 1)
        poles, weights = per_unit(rational.poles / h + tilt), per_unit(rational.weights / h)
        end, integral, _ = carried(
            generator.times(jnp.divide(length, fixed_length)),  # Q, with the derivative in time
            start,
            Extent(jnp.int32(-1), chain.count, jnp.where(is_empty, 0, steps)),
            Rational(poles, weights, rational.mean_weights),
        )
        return end, integral

    is_start = np.arange(chain.size, dtype=np.int32) == chain.start
    start, rest = Scaled.of(jnp.ones_like(table.reward)).where(is_start), stretch - share
    periods = jnp.stack([rest, share]), jnp.stack([saddle.y, 0 * saddle.y])
    end, integrals = jax.lax.scan(over_period, start, periods)
    assert integrals is not None
    weighed = jax.tree.map(lambda x, y: jnp.where(time.width > 0, x, y), integrals[1], end)
    earned = (weighed * table.reward).total(chain.support.reward)
    return saddle.shrink * (earned.log() + saddle.y * frozen(rest))


def _by_doubling(chain: Chain, time: Time, saddle: Saddle, most_work: Rows) -> tuple[Answer, Index]:
    """The answer, and the steps that it took. A long cycle needs enough of them to be seen."""
    rises, falls = chain.longest_jumps
    work = chain.count.astype(time.t.dtype) * (1 + rises * falls / 8)

    def is_affordable(resolution: Resolution) -> Bool[Array, ""]:
        steps = resolution.steps
        return ((steps <= _MOST_STEPS) & (steps * work <= most_work)) | (steps <= 8 * _FEWEST_STEPS)

    def attempt(state: Refined) -> Verdict:
        steps = state.resolution.steps
        log = _log_answer(chain.table, time, chain, saddle, jnp.where(state.going, steps, 0))
        # The error falls far faster than the steps rise, until rounding is all that is left.
        error = jnp.abs(log - state.result.log) / 10
        answer = Answer(log, unknown, jnp.where(error < saddle.shrink * 0.01, error, jnp.inf))
        return Verdict(answer, Resolution(steps=jnp.where(answer.is_accurate, steps, 2 * steps)))

    unknown = jnp.full((), jnp.nan, time.t.dtype)
    first = Resolution(steps=jnp.int32(min(max(_FEWEST_STEPS, rises + falls), 8 * _FEWEST_STEPS)))
    state = Refined(chain.count > 0, first, Answer(unknown, unknown, unknown), jnp.int32(0))
    end = refine(attempt, state, Limits(is_affordable=is_affordable))
    return end.result, end.resolution.steps


def _footprint(chain: Chain, kept: int) -> int:
    """A step holds each state's factor at four complex poles, and a gradient keeps steps too."""
    return chain.size * 12 * (4 + sum(chain.longest_jumps) + kept)


@on_tables
def find_steps(
    active: Bool[Array, " rows"], chains: Chain, times: Time, saddles: Saddle, most_work: Rows
) -> tuple[Answer, Index]:
    footprint = _footprint(chains, kept=0)
    return chains.each_row(_by_doubling, active, times, saddles, most_work, footprint=footprint)


@on_tables
def gradient_by_steps(
    active: Bool[Array, " rows"], chains: Chain, times: Time, saddles: Saddle, steps: Index
) -> Gradient:
    def gradient(chain: Chain, time: Time, saddle: Saddle, steps: Index) -> Gradient:
        return Gradient(*jax.grad(_log_answer, (0, 1))(chain.table, time, chain, saddle, steps))

    footprint = _footprint(chains, kept=2 * KEPT_STEPS + sum(chains.longest_jumps))
    return chains.each_row(gradient, active, times, saddles, steps, footprint=footprint)
