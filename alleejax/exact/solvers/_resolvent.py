"""(s − Q)⁻¹r for many s at once, by removing states from the top down.

This is the rule of Grassmann, Taksar and Heyman for a chain that is also killed at the rate s.
Each pivot is the sum of the rates that still leave a state, killing included, so nothing is
subtracted, and the slowest decay keeps its digits. For single steps,

    killed(n) = s + b(n) killed(n + 1)/pivot(n + 1),    pivot(n) = d(n) + killed(n).

The values of s, real or complex, lie along a last axis of lanes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._batching.schedule import on_accelerator
from ..._numerics.blockfloat import BlockFloat
from ..._numerics.reversible import Index, Scan, row_of, upward
from ._problem import Chain, Table


class State(NamedTuple):
    """The jumps down from a state and up into it. The last axis is 1, or the lanes."""

    rates: Float[Array, " jumps #lanes"]
    has_rate: Bool[Array, " jumps #lanes"]
    reward: BlockFloat
    is_start: Bool[Array, " #lanes"]

    @staticmethod
    def of(row: Table, support: Table, is_start: Bool[Array, ""]) -> "State":
        reward = BlockFloat.of(row.reward[None], support.reward[None])
        return State(row.rates[:, None], support.rates[:, None], reward, is_start[None])


class _Flows(NamedTuple):
    """Where some sources lead by way of the removed states, when n is the next to go.

    Attributes:
        landing: [source, c] is the flow to n − c.
        killed: [source] is the flow that is killed on the way.
        earned: [source] is the reward that is earned on the way.
    """

    landing: BlockFloat
    killed: BlockFloat
    earned: BlockFloat


class Record(NamedTuple):
    """Of the removal of a state n.

    Attributes:
        descent: the fate of one population from n, until it first falls below n.
        stay: the reciprocal of the pivot.
        arrivals: [a] is the flow from n − 1 − a into n.
        here: the chance that n is the first state of n or less that the start gets to.
    """

    descent: _Flows
    stay: BlockFloat
    arrivals: BlockFloat
    here: BlockFloat


def pushed(first: BlockFloat, rest: BlockFloat) -> BlockFloat:
    """`rest`, with a new first entry and without its last."""
    return jax.tree.map(lambda x, y: jnp.concatenate([x[None], y[:-1]]), first, rest)


def _first(x: BlockFloat) -> BlockFloat:
    return x.map(lambda y: y[0])


def once(x: PyTree) -> PyTree:
    """XLA would work it out again in each pass that needs it, which pays only on an accelerator."""
    return x if on_accelerator() else lax.optimization_barrier(x)


def _by_distance(state: State, distances: dict[int, Index | int], longest: int) -> BlockFloat:
    """[k] is the total rate of the columns whose distance is k + 1."""
    total, exists = jnp.zeros((longest, 1), state.rates.dtype), jnp.zeros((longest, 1), bool)
    for column, distance in distances.items():
        is_there = np.arange(1, longest + 1)[:, None] == distance
        total += jnp.where(is_there, state.rates[column][None], 0)
        exists |= is_there & state.has_rate[column][None]
    return once(BlockFloat.of(total, exists))


def _remove(
    chain: Chain, s: BlockFloat, front: _Flows, i: Index, state: State
) -> tuple[_Flows, Record]:
    """Remove the highest state, i. The front's sources are i and the states just below it."""
    (rises, falls), jumps = chain.longest_jumps, dict(enumerate(chain.jumps))
    front = _Flows(*(x.normalised() for x in front))
    down = _by_distance(
        state, {j: 1 if r == -1 else jnp.minimum(-r, i) for j, r in jumps.items() if r < 0}, falls
    )
    if falls > 1:
        down = down.plus(_first(front.landing).shifted())
    killed = once(s.plus(_first(front.killed)))
    pivot = killed.plus(down.sum())
    stay = once(pivot.inverse())
    earned = state.reward.plus(_first(front.earned))
    falling = down.times(stay.map(lambda x: x[None]))
    descent = once(_Flows(falling, killed.times(stay), earned.times(stay)))

    landing = front.landing.shifted() if rises > 1 else None
    arrivals = _by_distance(state, {j: r for j, r in jumps.items() if r > 0}, rises)
    if landing is not None:
        arrivals = arrivals.plus(landing.map(lambda x: x[:, 0]))
        landing = landing.shifted(axis=1)

    def passed_on(old: BlockFloat | None, fate: BlockFloat) -> BlockFloat:
        weights = arrivals.map(lambda x: x[:, None]) if fate.mantissa.ndim > 1 else arrivals
        return weights.times(fate.map(lambda x: x[None])).plus(old)

    below = (landing, front.killed.shifted(), front.earned.shifted())
    after = _Flows(*map(passed_on, below, descent))
    return after._replace(landing=front.landing) if rises == falls == 1 else after, Record(
        descent, stay, arrivals, stay
    )


def _empty_front(chain: Chain, s: BlockFloat) -> _Flows:
    rises, falls = chain.longest_jumps
    # With single steps, all that lands is a return to the source, which changes nothing.
    return _Flows(
        s.zeros(0 if rises == falls == 1 else rises, falls), s.zeros(rises), s.zeros(rises)
    )


class Walk(NamedTuple):
    """`at[c]` is the chance, killing included, that the start first gets to n or lower at n − c."""

    front: _Flows
    at: BlockFloat
    earned: BlockFloat


def walk_down(
    chain: Chain, s: BlockFloat, vary: Callable[[Index, State], State] = lambda _, state: state
) -> tuple[Callable[[Index, Walk], tuple[Walk, Record]], Walk]:
    """The step that removes the state at each turn, and the walk before the first.

    After the last, it has earned the Laplace transform e_startᵀ(s − Q)⁻¹r. `vary` makes the chain
    differ from lane to lane.
    """
    s, rows = s.normalised(), (chain.table, chain.support)

    def advance(turn: Index, walk: Walk) -> tuple[Walk, Record]:
        i = chain.count - 1 - turn
        row, support = row_of(rows, chain.place(i))
        state = vary(i, State.of(row, support, i == chain.start))
        front, record = _remove(chain, s, walk.front, i, state)
        at = walk.at.normalised()
        exponent = jnp.where(state.is_start, 0, at.exponent[0])
        here = once(BlockFloat(at.mantissa[0] + state.is_start, exponent))
        at = here.map(lambda x: x[None]).times(record.descent.landing).plus(at.shifted())
        earned = walk.earned.normalised().plus(here.times(record.descent.earned))
        return Walk(front, at, earned), record._replace(here=here)

    # One trace of the step then serves all passes.
    return jax.jit(advance, inline=True), Walk(
        _empty_front(chain, s), s.zeros(chain.longest_jumps[1]), s.zeros()
    )


def transform(chain: Chain, s: BlockFloat) -> BlockFloat:
    advance, start = walk_down(chain, s)
    return upward(chain.count, lambda *x: advance(*x)[0], start).earned


def solve(
    chain: Chain,
    s: BlockFloat,
    source: Callable[[PyTree, Table, Table, BlockFloat], BlockFloat],
    merge: Callable[[BlockFloat], BlockFloat],
    given: tuple[PyTree, BlockFloat],
    reversible: bool,
) -> BlockFloat:
    """(s − Q)⁻¹ of a vector at every state, by removal and then substitution from the bottom up.

    `given` has constants and a vector. At each state, `source` makes the right-hand side from
    those constants, the rows of the table and its support, and the vector's entry; and `merge`
    makes the result from the lanes.
    """

    def down(
        constants: tuple[BlockFloat, PyTree],
        front: _Flows,
        i: Index,
        row: tuple[Table, Table, BlockFloat],
    ) -> tuple[_Flows, tuple[BlockFloat, BlockFloat]]:
        state = State.of(*row[:2], jnp.array(False))._replace(reward=source(constants[1], *row))
        front, record = _remove(chain, constants[0], front, i, state)
        return front, (record.descent.landing, record.descent.earned)

    def up(
        _: None, below: BlockFloat, i: Index, descent: tuple[BlockFloat, BlockFloat]
    ) -> tuple[BlockFloat, BlockFloat]:
        landing, earned = descent
        here = earned.plus(landing.times(below).sum()).normalised()
        return pushed(here, below), merge(here)

    rows, front = (chain.table, chain.support, given[1]), _empty_front(chain, s)
    _, descents = Scan(down, chain.size, downward=True)(
        (s.normalised(), given[0]), front, rows, chain.count, reversible
    )
    return Scan(up, chain.size)(
        None, s.zeros(chain.longest_jumps[1]), descents, chain.count, reversible
    )[1]
