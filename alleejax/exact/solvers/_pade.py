"""The fallback: equal steps in time by a Padé approximant of the exponential, at every state.

    exp(z) ≈ Σ residue/(pole − z), of degree k − 1 over k, which is stable on the left half-plane.

A step's error is relative to the answer at times near that step, and not to the whole transform.
So this serves where a contour's terms cancel, as after a wave of early deaths, and it has no poles
to miss. The chain is first tilted by the saddle point, which takes out the steepness of a tail.
The number of steps is doubled until the answer stops changing.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._numerics.arrays import in_float64
from ..._numerics.blockfloat import BlockFloat
from ..._numerics.reversible import Index, Scan
from ._problem import Answer, Chain, Gradient, Mask, Rows, Table, Time, log_of, times_points
from ._resolvent import solve
from ._saddle import Saddle
from ._shapes import on_tables

# The poles above the axis and their residues, for k = 8 in float64 and k = 4 in float32.
APPROXIMANTS = {
    8: (
        (
            10.169446006657514 + 1.6492017968222277j,
            9.40637121369074 + 4.969217287623294j,
            7.738688146830548 + 8.370879306237983j,
            4.685494632821197 + 12.01057859981379j,
        ),
        (
            -2612.6208468682107 + 13549.06014743892j,
            3848.544415437437 - 5690.315433804313j,
            -1334.8647374600173 + 702.4310104980137j,
            94.9411688907913 + 25.47666248176777j,
        ),
    ),
    4: (
        (
            4.787193103128466 + 1.5674764168952082j,
            3.212806896871534 + 4.773087433276642j,
        ),
        (
            -13.301539995971487 + 60.07173273704744j,
            11.301539995971487 - 12.47167585025023j,
        ),
    ),
}
# The most steps × states × entries of the front. That takes about ten seconds.
_MOST_WORK = 2**26
_FEWEST_STEPS, _MOST_STEPS = 8, 2**15


def _most_steps(chain: Chain) -> int:
    """It bounds the checkpoints that a gradient keeps."""
    return max(min(_MOST_STEPS, 8 * _MOST_WORK // chain.size), 8 * _FEWEST_STEPS)


def _log_answer(
    table: Table, time: Time, chain: Chain, saddle: Saddle, steps: Index, reversible: bool
) -> Rows:
    """Over a width, the reward first piles up for that long, and the pile is then carried on."""
    poles, residues = (
        np.array(x, "D" if in_float64() else "F") for x in APPROXIMANTS[8 if in_float64() else 4]
    )
    (stretch, share), unit = time.relative(), time.reciprocal(saddle.shrink)
    piling = jnp.where(time.width > 0, steps, 0)
    rest = stretch - share

    def source(
        constants: tuple[BlockFloat, Array], row: Table, support: Table, x: BlockFloat
    ) -> BlockFloat:
        per_step, is_piling = constants
        reward = BlockFloat.of(row.reward[None], support.reward[None] & is_piling)
        reciprocals = BlockFloat(1 / poles, 0 * x.exponent)
        return x.times(per_step).plus(reward.times(reciprocals))

    def merge(parts: BlockFloat) -> BlockFloat:
        total = 2 * jnp.sum((parts.mantissa * residues).real, keepdims=True)
        return BlockFloat(total, parts.exponent).normalised()

    def step(
        constants: tuple[Table, Rows, Rows], x: BlockFloat, i: Index, _: None, reversible: bool
    ) -> tuple[BlockFloat, None]:
        table, share, rest = constants
        is_piling = i < piling
        h = jnp.where(is_piling, share, rest) / steps
        s = times_points(unit, poles / h + jnp.where(is_piling, 0, saddle.y))
        given = (times_points(unit, 1 / h), is_piling), x
        return solve(chain.with_table(table), s, source, merge, given, reversible), None

    scan = Scan(
        functools.partial(step, reversible=False),
        2 * _most_steps(chain),
        reversible_step=functools.partial(step, reversible=True),
    )
    start = BlockFloat.of(table.reward[:, None], chain.support.reward[:, None] & (piling == 0))
    x, _ = scan((table, share, rest), start, None, piling + steps, reversible)
    return saddle.shrink * (log_of(x.map(lambda x: x[chain.start, 0])) + saddle.y * rest)


def _by_doubling(chain: Chain, time: Time, saddle: Saddle) -> tuple[Answer, Index]:
    """The answer, and the steps that it took. A long cycle needs enough of them to be seen."""
    rises, falls = chain.longest_jumps
    work = chain.count.astype(time.t.dtype) * (1 + rises * falls / 8)

    def going(state: tuple[Answer, Index]) -> Mask:
        answer, steps = state
        affordable = (2 * steps <= _most_steps(chain)) & (2 * steps * work <= _MOST_WORK)
        return ~answer.is_accurate & (affordable | (steps < 8 * _FEWEST_STEPS))

    def double(state: tuple[Answer, Index]) -> tuple[Answer, Index]:
        log = _log_answer(chain.table, time, chain, saddle, 2 * state[1], False)
        # The error falls far faster than the steps rise, until rounding is all that is left.
        error = jnp.abs(log - state[0].log) / 10
        error = jnp.where(error < saddle.shrink * 0.01, error, jnp.inf)
        return Answer(log, state[0].slope, error), 2 * state[1]

    unknown = jnp.full((), jnp.nan, time.t.dtype)
    fewest = min(max(_FEWEST_STEPS, rises + falls), 8 * _FEWEST_STEPS)
    start = Answer(unknown, unknown, unknown), jnp.int32(fewest // 2)
    return lax.while_loop(going, double, start)


def _footprint(chain: Chain, kept: int) -> int:
    """A step holds each state's descent at four complex poles, and a gradient keeps vectors too."""
    return chain.size * (32 * (1 + chain.longest_jumps[1]) + 4 * kept)


@on_tables
def find_steps(
    active: Bool[Array, " rows"], chains: Chain, times: Time, saddles: Saddle
) -> tuple[Answer, Index]:
    footprint = _footprint(chains, kept=0)
    return chains.each_row(_by_doubling, active, times, saddles, lanes=4, footprint=footprint)


@on_tables
def gradient_by_steps(
    active: Bool[Array, " rows"], chains: Chain, times: Time, saddles: Saddle, steps: Index
) -> Gradient:
    def gradient(chain: Chain, time: Time, saddle: Saddle, steps: Index) -> Gradient:
        in_table_and_time = jax.grad(_log_answer, (0, 1))
        return Gradient(*in_table_and_time(chain.table, time, chain, saddle, steps, True))

    footprint = _footprint(chains, kept=3 * math.isqrt(2 * _most_steps(chains)))
    return chains.each_row(gradient, active, times, saddles, steps, lanes=4, footprint=footprint)
