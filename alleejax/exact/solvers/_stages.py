"""A law over sizes and environments, carried through stages by Padé steps, and on to the end.

The steps are stable on the whole left half-plane, so the complex poles that catastrophes and
cycles of environments bring cannot escape them.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._batching.rows import as_a_row
from ..._numerics.arrays import epsilon, in_float64, quotient, widened
from ..._numerics.reversible import Index, row_of, upward
from ..._numerics.scaled import float_layout
from ..._numerics.wide import Wide
from ._levels import Level
from ._occupancy import Removed, occupancy, removed
from ._steps import approximant, combined
from ._thinning import Thinning, block_length


class Reward(enum.IntEnum):
    """What is earned in a unit of time: 1, at the marked size, past the top, and at a bad rate.

    The last two are the rates of falling to the floor, and of getting stuck above it.
    """

    ALIVE = 0
    MARKED = 1
    BEYOND = 2
    UNSOUND = 3
    FALLEN = 4
    STUCK = 5


class World(NamedTuple):
    """What has derivatives. The sizes begin at 0.

    Attributes:
        down, into, switching, exits, rewards: as in `Level`.
        catastrophes: the frequency and the survival of each kind.
        first: the chances at the start: of each state, or of each environment at one size.
        durations: in each stage before rewards count, and then in each while they do.
    """

    down: Float[Array, "stages sizes environments falls"]
    into: Float[Array, "stages sizes rises environments"]
    switching: Float[Array, "environments environments"]
    exits: Float[Array, "stages sizes environments"]
    rewards: Float[Array, "stages sizes environments rewards"]
    catastrophes: Float[Array, "stages environments kinds 2"]
    first: Float[Array, "*sizes environments"]
    durations: Float[Array, "2 stages"]


class Extent(NamedTuple):
    """The sizes from `lowest` to `top`, the first of them, and the steps to each stage."""

    lowest: Int[Array, ""]
    top: Int[Array, ""]
    start: Int[Array, ""]
    steps: Int[Array, ""]


def _level(world: World, extent: Extent, stage: Index, killing: Array, i: Index) -> Level:
    """`killing` has the lanes."""
    n = jnp.minimum(extent.lowest + i, world.down.shape[1] - 1)
    tables = world.down, world.into, world.exits, world.rewards
    down, into, exits, rewards = (
        lax.dynamic_slice(x, (stage, n, *[0 * n] * (x.ndim - 2)), (1, 1, *x.shape[2:]))[0, 0]
        for x in tables
    )
    exits = exits[:, None] + killing[None]
    return Level(
        down[..., None], into[..., None], world.switching[..., None], exits, rewards[..., None]
    )


def _count(extent: Extent) -> Index:
    return extent.top + 1 - extent.lowest


def _removed(world: World, extent: Extent, stage: Index, killing: Array, count: Index) -> Removed:
    size, catastrophes = world.down.shape[1], row_of(world.catastrophes, stage)
    thinning = Thinning.of(catastrophes, size, extent.lowest, 0 * count, count)
    return removed(functools.partial(_level, world, extent, stage, killing), count, size, thinning)


def _scalable(x: Float[Array, "rows columns"]) -> Wide:
    """With an exponent for each row, and with the derivatives of its zeros."""
    return Wide(x, jnp.zeros((len(x), 1), float_layout()[0])).normalised()


def _lost_already(world: World, extent: Extent) -> Wide:
    """The rewards before any time has passed: what starts under the floor has fallen."""
    rewards = jnp.zeros((len(Reward), 1), world.first.dtype)
    if world.first.ndim == 1:
        return Wide.of(rewards, (0,))

    def add(n: Index, total: Array) -> Array:
        return total + row_of(world.first, n).sum()

    lost = upward(extent.lowest, add, rewards[0, 0])
    is_fallen = (np.arange(len(Reward)) == Reward.FALLEN)[:, None]
    return Wide.of(jnp.where(is_fallen, lost, rewards), (0,))


def _first_law(world: World, extent: Extent) -> Wide:
    if world.first.ndim == 2:
        size = len(world.first)
        return _scalable(
            lax.dynamic_slice_in_dim(widened(world.first, 2 * size), extent.lowest, size)
        )
    is_start = np.arange(world.down.shape[1], dtype=np.int32) == extent.start - extent.lowest
    law = Wide.of(world.first[None])
    least = Wide.of(0 * world.first[None])
    return Wide(*(jnp.where(is_start[:, None], a, b) for a, b in zip(law, least, strict=True)))


# The last law; the mean of each reward then; and the rewards that counted until then.
_Carried = tuple[Wide, Wide, Wide]


def _carried(world: World, extent: Extent) -> _Carried:
    poles, stages = approximant()[0], len(world.down)

    def through(turn: Index, state: _Carried) -> _Carried:
        duration = row_of(world.durations.ravel(), turn)
        rate = quotient(extent.steps.astype(duration.dtype), jnp.where(duration > 0, duration, 1))
        stage, count = (turn % stages).astype(np.int32), _count(extent)
        scale = Wide.of(rate[None, None])

        def step(levels: Removed, _: Index, state: _Carried) -> _Carried:
            law, totals = occupancy(levels, state[0], combined)
            law = Wide(law.mantissa * scale.mantissa, law.exponent + scale.exponent)
            now = totals.apply(lambda x: combined(x)[:, None]).times(scale)
            # (eᶻ − 1)/z has the same poles, with each residue over its pole.
            piled = totals.apply(lambda x: combined(x / poles[None])[:, None] * (turn >= stages))
            return law, now, state[2].plus(piled.normalised())

        def all_steps() -> _Carried:
            levels = _removed(world, extent, stage, poles * rate, count)
            return upward(extent.steps, functools.partial(step, levels), state)

        return lax.cond(duration > 0, all_steps, lambda: state)

    nothing = Wide.of(jnp.zeros((len(Reward), 1), world.first.dtype), (0,))
    return upward(
        jnp.asarray(2 * stages, np.int32),
        through,
        (_first_law(world, extent), nothing, _lost_already(world, extent)),
    )


def at_the_time(world: World, extent: Extent) -> Float[Array, "2 rewards"]:
    """The logarithm of each reward's mean after the durations, and of its integral over time."""
    return jnp.stack([x.log()[:, 0] for x in _carried(world, extent)[1:]])


def in_all(world: World, extent: Extent) -> Float[Array, " rewards"]:
    """The logarithm of each reward's integral over the durations, and then over the last stage."""
    last, kind = np.int32(len(world.down) - 1), world.first.dtype
    law, before = _first_law(world, extent), _lost_already(world, extent)
    if last:
        law, _, before = _carried(world, extent)
    levels = _removed(world, extent, jnp.asarray(last), jnp.zeros(1, kind), _count(extent))
    # They are added before the logarithm, so that a part of 0 keeps its derivative.
    return before.plus(occupancy(levels, law, lambda x: x[:, 0])[1]).log()[:, 0]


def long_run(world: World, extent: Extent) -> Float[Array, " sizes+2"]:
    """By inverse iteration, for at most `steps`: the log law of the size given that it is on the
    levels, the log mean time that it then stays, and the last change in the law."""
    # Without a floor, a tiny rate of loss stands in for it.
    killing = jnp.where(extent.lowest > 0, 0, 1e-100 if in_float64() else 1e-15)
    killing = jnp.full(1, killing, world.first.dtype)
    levels = _removed(world, extent, 0 * extent.top, killing, _count(extent))

    def logs(law: Wide) -> Float[Array, " sizes"]:
        return law.apply(lambda x: x.sum(axis=1, keepdims=True)).log()[:, 0]

    def iterate(state: tuple[Index, Wide, Array, Array]) -> tuple[Index, Wide, Array, Array]:
        law, totals = occupancy(levels, state[1], lambda x: x[:, 0])
        time = totals.map(lambda x: x[:1])
        law = Wide(law.mantissa / time.mantissa, law.exponent - time.exponent)
        old, new = lax.stop_gradient((logs(state[1]), logs(law)))

        def widest(i: Index, change: Array) -> Array:
            a, b = row_of((old, new), i)
            return jnp.maximum(change, jnp.where(b > -np.inf, abs(a - b) / (1 + abs(b)), 0))

        return (
            state[0] + 1,
            law,
            time.log()[0, 0],
            upward(_count(extent), widest, jnp.zeros_like(state[2])),
        )

    def going(state: tuple[Index, Wide, Array, Array]) -> Bool[Array, ""]:
        return (state[0] < extent.steps) & (state[3] > 512 * epsilon())

    one = jnp.ones((), world.first.dtype)
    _, law, log_time, change = lax.while_loop(
        going, iterate, (0 * extent.top, _first_law(world, extent), one, one)
    )
    return jnp.concatenate([logs(law), log_time[None], change[None]])


Solver = Callable[[World, Extent], Array]


def _natively(
    function: Callable[..., Array], active: Array, extent: Extent, *worlds: World
) -> Array:
    """As one native loop. Under `vmap`, which brings the tangents too, it runs for each in turn."""
    _, sizes, environments, falls = worlds[0].down.shape
    if worlds[0].catastrophes.size:
        falls = max(falls, block_length(environments, sizes))
    step_size = (
        4 * environments**2 * max(falls * worlds[0].into.shape[2], environments, len(Reward))
    )
    return as_a_row(function, active, extent, *worlds, step_size=step_size)


def solve(solver: Solver, active: Bool[Array, ""], world: World, extent: Extent) -> Array:
    """Without derivatives; `with_slopes` adds them."""
    return _natively(lambda extent, world: solver(world, extent), active, extent, world)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_slopes(solver: Solver, active: Array, world: World, extent: Extent, found: Array) -> Array:
    """What the solver `found`, with its derivatives in the world."""
    return found


@with_slopes.defjvp
def _(solver: Solver, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    def change(extent: Extent, world: World, direction: World) -> Array:
        return jax.jvp(lambda world: solver(world, extent), (world,), (direction,))[1]

    active, world, extent, _ = primals
    return with_slopes(solver, *primals), _natively(change, active, extent, world, tangents[1])
