"""The gradient of x · reward, where x(s − Q) = source, in the source and in all of Q.

With (s − Q)z = reward, the derivative in the source at n is z(n), and that in the rate from n to m
is x(n)(z(m) − z(n)). But z is nearly constant in a long-lived population, and that difference would
be all rounding. So this is reverse mode through the elimination itself, which never forms it. Each
solution adds to the derivatives in the factors, and one sweep then carries them back to the rates.

Below, `in_f` is the derivative of the result in f. All is analytic in s, so a gradient is the real
part of the sum over the lanes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from ..._numerics.extended import joined, plain, pushed
from ..._numerics.loops import Index, State, between, in_reverse, row_of, upward, with_row
from ..chain._generator import Band, Generator
from ._elimination import Factor, Front, Numbers, earn, rise, value
from ._system import ByState, Span, System, rates_from
from ._thinning import Block, Thinning

ByKind = Float[Array, "2 kinds environments"]


class Sensitivity(NamedTuple):
    """Sums over the solutions so far.

    Attributes:
        arrivals, landing: the derivatives in those factors, with the others held.
        passing: through(n) z(n), which is the derivative in the logarithm of what passes through n.
        chances: Σ derivative · chance of a catastrophe's fall, and the same with each chance's
            derivative in the survival.
    """

    arrivals: Inexact[Array, "states rises lanes"]
    landing: Inexact[Array, "states reach lanes"]
    passing: Inexact[Array, "states lanes"]
    chances: ByKind | None

    @staticmethod
    def zeros(system: System) -> "Sensitivity":
        def zeros(*shape: int) -> Array:
            return jnp.zeros((system.size, *shape, *system.zero.shape), system.zero.dtype)

        thinning = system.thinning
        chances = None if thinning is None else jnp.stack([0 * thinning.survival] * 2)
        return Sensitivity(zeros(system.rises), zeros(system.reach), zeros(), chances)


def _real(x: Numbers) -> Float[Array, "*shape"]:
    return plain(x).real.sum(axis=-1)


def _added(rows: Array, n: Index, x: Numbers) -> Array:
    return with_row(rows, n, row_of(rows, n) + plain(x))


def _earned(system: System, span: Span, reward: ByState, rows: Numbers) -> Numbers:
    def step(n: Index, state: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        earning, earned = earn(state[0], row_of(system.factors, n), reward(n))
        return earning, with_row(state[1], n, earned)

    return in_reverse(*span, step, (system.zeros(system.rises), rows))[1]


def _back_over_fall(
    system: System,
    index: Index,
    times_from: tuple[Numbers, ByState | None],
    in_flows: tuple[Numbers, Numbers | None],
    sums: Sensitivity,
) -> tuple[Numbers, Sensitivity]:
    """What each state earns by catastrophes that strike above one block, and the sums with them.

    Args:
        system, index, sums: the block's system, its number, and the sums before.
        times_from: the arguments of `risen` for the times above the block.
        in_flows: the derivatives in the flows into the block, and in that past it if it counts.
    """
    assert system.thinning is not None
    (below, through), (in_near, in_far), thinning = times_from, in_flows, system.thinning
    block = thinning.block(index)
    above, reward = block.states(block.above), block.rewards(in_near)
    if in_far is not None:
        past = jax.vmap(thinning.rate)(block.past()).reshape(-1, 1)
        reward = functools.partial(lambda near, n: near(n) + in_far * row_of(past, n), reward)
    earned = _earned(system, above, reward, system.zeros(system.size))

    def step(n: Index, state: tuple[Numbers, Numbers, Array]) -> tuple[Numbers, Numbers, Array]:
        below, times, in_arrivals = state
        x = rise(below, row_of(system.factors, n), through and through(n))
        in_arrivals = _added(in_arrivals, n, row_of(earned, n)[None] * below)
        return pushed(x, below), with_row(times, n, x), in_arrivals

    start = below, system.zeros(system.size), sums.arrivals
    _, times, in_arrivals = between(*above, step, start)
    time_at, restore = block.on_one_scale(times, counts_past=in_far is not None)

    def flows(block: Block) -> tuple[Array, Array | None]:
        far = None if in_far is None else block.passed(time_at, block.past())
        return block.landed(time_at), far

    near, far = thinning.with_derivative(index, flows)
    assert sums.chances is not None
    chances = sums.chances + _real(restore(near) * block.by_size(in_near)[None, None]).sum(axis=-1)
    if in_far is not None:
        chances += _real(restore(far) * in_far[None, None, None])
    return earned, sums._replace(arrivals=in_arrivals, chances=chances)


def solve_back(
    system: System,
    through: ByState,
    reward: ByState,
    put: Callable[[Index, Numbers, State], State],
    state: tuple[State, Sensitivity, Numbers],
) -> tuple[State, Sensitivity, Numbers]:
    """Add one solution to the sums, and `put` each z(n). The `state` ends with a workspace."""
    outputs, sums, workspace = state
    earned = _earned(system, (0 * system.count, system.count), reward, workspace)
    Rising = tuple[Numbers, Numbers, PyTree, Sensitivity]

    def step(by_catastrophes: Numbers | None, n: Index, rising: Rising) -> Rising:
        (x_below, z_below, outputs, sums), factor = rising, row_of(system.factors, n)
        passing, own = through(n), row_of(earned, n)
        in_all = own if by_catastrophes is None else own + row_of(by_catastrophes, n)
        x, z = rise(x_below, factor, passing), value(z_below, factor, in_all)
        sums = sums._replace(
            arrivals=_added(sums.arrivals, n, own[None] * x_below),
            landing=_added(sums.landing, n, passing[None] * z_below),
            passing=_added(sums.passing, n, passing * z),
        )
        return pushed(x, x_below), pushed(z, z_below), put(n, z, outputs), sums

    def through_block(j: Index, state: tuple[Rising, Numbers]) -> tuple[Rising, Numbers]:
        (rising, so_far), (first, end) = state, _states(thinning, j)
        rising = between(first, end, functools.partial(step, so_far), rising)
        x_below, z_below, outputs, sums = rising
        times_from = system.zeros(system.rises), through
        more, sums = _back_over_fall(system, j, times_from, (z_below, None), sums)
        return (x_below, z_below, outputs, sums), so_far + more

    start = system.zeros(system.rises), system.zeros(system.reach), outputs, sums
    if system.thinning is None:
        end = upward(system.count, functools.partial(step, None), start)
    else:
        thinning = system.thinning
        end, _ = upward(thinning.blocks(), through_block, (start, system.zeros(system.size)))
    return end[2], end[3], earned


def _states(thinning: Thinning, block: Index) -> Span:
    states = thinning.length * thinning.environments
    return block * states, jnp.minimum((block + 1) * states, thinning.count * thinning.environments)


class _InRates(NamedTuple):
    """The derivatives in the arguments of `remove`."""

    down: Numbers
    into: Numbers
    exits: Numbers


def _remove_back(
    in_front: Front, factor: Factor, sums: Sensitivity, n: Index
) -> tuple[Front, _InRates]:
    """The transpose of `remove`: from the derivatives in the front after it to those before."""
    (in_passed, in_lost), (stay, landing, lost, arrivals, _) = in_front, factor
    in_arrivals, in_landing, passing = row_of(sums[:3], n)
    # passed += arrivals ⊗ landing, and likewise for what is lost
    in_into, in_down = (in_lost * lost[None]).sum(1) + in_arrivals, in_landing
    if len(in_passed):
        in_into = in_into + (in_passed * landing[None]).sum(1)
        in_down = (in_passed * arrivals[:, None]).sum(0) + in_landing
    in_exits = (in_lost * arrivals[:, None]).sum(0)
    # All that leaves n is over the pivot, which is the sum of `down` and `exits`.
    in_log_stay = ((in_into * arrivals).sum(0) + passing)[None]
    in_down, in_exits = ((-in_log_stay + x) * stay[None] for x in (in_down, in_exits))

    if len(in_passed):
        return_ = jax.tree.map(lambda x: x[0, 0], in_passed)  # which is 0, since it changes nothing
        lower = joined(in_into[:, None], in_passed[:, :-1], axis=1)
        in_passed = pushed(pushed(return_, in_down), lower)
    return Front(in_passed, pushed(in_exits, in_lost)), _InRates(in_down, in_into, in_exits)


def factorise_back(system: System, generator: Generator, sums: Sensitivity) -> Generator:
    """The gradient of all the solutions that went into the sums."""
    falls, exits = generator.rates.down.shape[1], system.factors.lost.shape[1]
    Rising = tuple[Front, Band, Float[Array, ""]]

    def step(sums: Sensitivity, n: Index, rising: Rising) -> tuple[Rising, _InRates]:
        in_front, in_band, in_killing = rising
        in_front, own = _remove_back(in_front, row_of(system.factors, n), sums, n)
        in_band = with_row(in_band, n, Band(_real(own.down[:falls]), _real(own.into)))
        return (in_front, in_band, in_killing + _real(own.exits[0])), own

    def through_block(j: Index, state: tuple[Rising, Sensitivity]) -> tuple[Rising, Sensitivity]:
        (rising, sums), block = state, thinning.block(j)
        within, past = thinning.with_derivative(j, lambda x: (x.within(), x.past()))

        def with_catastrophes(n: Index, state: tuple[Rising, ByKind]) -> tuple[Rising, ByKind]:
            rising, own = step(sums, n, state[0])
            near, far = jax.vmap(lambda x, y: rates_from(block, x, y, n))(within, past)
            in_near = _real(own.down)[each - 1 :: each][: thinning.length]
            more = jnp.sum(near * in_near[None, None, None], axis=-1) + far * _real(own.exits[1])
            return rising, state[1] + more

        assert sums.chances is not None
        rising, chances = between(*_states(thinning, j), with_catastrophes, (rising, sums.chances))
        (in_passed, in_lost), in_band, in_killing = rising

        def after_a_rise(row: Index, sums: Sensitivity) -> Sensitivity:
            in_flows = row_of((in_passed, in_lost[:, 1]), row)
            return _back_over_fall(system, j, (system.one_below(row), None), in_flows, sums)[1]

        sums = upward(np.int32(system.rises), after_a_rise, sums._replace(chances=chances))  # type: ignore[arg-type]
        # What fell past the next block has been counted again in this one.
        in_lost = joined(in_lost[:, :1], system.zeros(system.rises, 1), axis=1)
        return (Front(in_passed, in_lost), in_band, in_killing), sums

    zeros = jax.tree.map(jnp.zeros_like, generator)
    in_front = Front.empty(system.rises, system.reach, exits, system.zero)
    start = in_front, zeros.rates, zeros.rates.down[0, 0]
    if system.thinning is None:
        end = upward(system.count, lambda *x: step(sums, *x)[0], start)
        in_catastrophes = zeros.catastrophes
    else:
        thinning, each = system.thinning, system.thinning.environments
        end, sums = upward(thinning.blocks(), through_block, (start, sums))
        assert sums.chances is not None
        in_catastrophes = jnp.stack([sums.chances[0], thinning.frequency * sums.chances[1]]).T
    _, in_band, in_killing = end
    return Generator(in_band, in_catastrophes, None if generator.killing is None else in_killing)
