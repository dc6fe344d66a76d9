"""Removing sizes from the top down, where each size is a level with a state for each environment.

It is the removal of `_elimination`, with small matrices for numbers, and still subtracts nothing.
Levels are made on demand, so a catastrophe's long rows are never stored. The last axis of every
array has lanes: points of a grid, or the poles of a step in time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from ..._numerics.markov import fundamental, product
from ..._numerics.reversible import Index, row_of, with_row
from ..._numerics.wide import Wide
from ._elimination import shift
from ._steps import downward, upward


class Level(NamedTuple):
    """Attributes:
    down: [e, c] is the rate from n to n − 1 − c.
    into: [a, e] is the rate from n − 1 − a to n.
    switching: the rates between environments.
    exits: the rate of being lost.
    rewards: what is earned in a unit of time here.
    """

    down: Float[Array, "environments falls #lanes"]
    into: Float[Array, "rises environments #lanes"]
    switching: Float[Array, "environments environments #lanes"]
    exits: Inexact[Array, "environments lanes"]
    rewards: Float[Array, "environments rewards #lanes"]


class _Front(NamedTuple):
    """By way of the removed levels: the rates from n − a to n − c, and of being lost from n − a."""

    passed: Inexact[Array, "rises environments falls environments lanes"]
    lost: Inexact[Array, "rises environments lanes"]

    @staticmethod
    def empty(level: Level) -> "_Front":
        (count, falls, _), lost = level.down.shape, level.exits
        shape = len(level.into), count, falls, *lost.shape
        return _Front(jnp.zeros(shape, lost.dtype), jnp.zeros((shape[0], *lost.shape), lost.dtype))


class _Descent(NamedTuple):
    """From a level until the population is first below it.

    Attributes:
        stay: the mean time spent in each of the level's states.
        landing: the chance of landing on n − 1 − c, in each environment.
        arrivals: the rates from n − 1 − a into the level.
        is_stuck: where it never falls. It is then taken to be lost, at the rate 1.
    """

    stay: Inexact[Array, "environments environments lanes"]
    landing: Inexact[Array, "environments falls environments lanes"]
    arrivals: Inexact[Array, "rises environments environments lanes"]
    is_stuck: Bool[Array, "environments lanes"]


def _remove(front: _Front, level: Level) -> tuple[_Front, _Descent]:
    same = np.eye(len(level.exits), dtype=level.down.dtype)[..., None]
    down = level.down[:, :, None] * same[:, None] + shift(front.passed[0], axis=1)
    lost, below = level.exits + front.lost[0], shift(front.passed)
    stay, is_stuck = fundamental(
        level.switching + front.passed[0, :, 0], lost + down.sum(axis=(1, 2))
    )
    landing = product(stay, down)
    arrivals = level.into[:, :, None] * same[None] + below[:, :, 0]
    passed = shift(below, axis=2) + product(arrivals, landing)
    lost = shift(front.lost) + product(arrivals, product(stay, lost + is_stuck))
    return _Front(passed, lost), _Descent(stay, landing, arrivals, is_stuck)


def _first(x: Wide) -> Wide:
    return x.map(lambda y: y[:1])


def _fallen(falling: Wide, source: Wide, descent: _Descent) -> tuple[Wide, Wide]:
    """What is on its way to each lower level after this one, and what passes through this one."""
    here = _first(falling).plus(source)
    landed = here.apply(lambda x: product(x[0], descent.landing))
    # The parts are not normalised, since one that is 0 may still have a derivative.
    return falling.apply(shift).plus(landed).normalised(), here


def _nothing_falling(level: Level, own: tuple[int, ...]) -> Wide:
    return Wide.of(jnp.zeros((level.down.shape[1], *level.exits.shape), level.exits.dtype), own)


def earnings(
    level_at: Callable[[Index], Level], source_at: Callable[[Index], Wide], count: Index
) -> Float[Array, "rewards+2 lanes"]:
    """In logarithms, until the population leaves the levels 0 to `count` − 1: the mean of each
    reward, the chance of getting stuck, and that of falling out below.

    It keeps nothing for each level. A source has the shape (1, environments, lanes).
    """

    def step(i: Index, state: tuple[_Front, Wide, Wide, Wide]) -> tuple[_Front, Wide, Wide, Wide]:
        (front, above, falling, total), level = state, level_at(i)
        front, descent = _remove(front, level)
        rewards = jnp.broadcast_to(level.rewards, (*level.rewards.shape[:2], lanes))
        rewards = jnp.concatenate(
            [rewards, descent.is_stuck[:, None].astype(rewards.dtype)], axis=1
        )
        earned = _first(above).normalised().plus(Wide.of(rewards[None], (2, 3)))
        earned = earned.apply(lambda x: product(descent.stay, x[0])[None]).normalised()
        passed = earned.apply(lambda x: product(descent.arrivals, x[0])).normalised()
        falling, here = _fallen(falling, source_at(i), descent)
        gained = Wide(
            product(here.mantissa[0], earned.mantissa[0]), here.exponent[0] + earned.exponent[0, 0]
        )
        above = passed if len(level.into) == 1 else above.apply(shift).normalised().plus(passed)
        return front, above, falling, total.plus(gained.normalised())

    level = level_at(count)
    (environments, kinds, _), lanes = level.rewards.shape, level.exits.shape[1]
    zeros = jnp.zeros((len(level.into), environments, kinds + 1, lanes), level.exits.dtype)
    start = (
        _Front.empty(level),
        Wide.of(zeros, (2, 3)),
        _nothing_falling(level, (2,)),
        Wide.of(zeros[0, 0], (0, 1)),
    )
    *_, falling, total = downward(count, step, start)
    fallen = falling.apply(lambda x: x.sum(axis=(0, 1), keepdims=True))
    return jnp.concatenate([total.log(), fallen.log()[0]])


def occupancy(
    level_at: Callable[[Index], Level],
    source: Wide,
    count: Index,
    merge: Callable[[Inexact[Array, "environments lanes"]], Float[Array, " environments"]],
) -> tuple[Wide, Wide]:
    """The mean time x spent in each state, from a `source` of the shape (levels, environments).

    It returns `merge` of x at each level; and in each lane, the rewards and then what fell out.
    """

    def fall(i: Index, state: tuple[_Front, Wide, tuple]) -> tuple[_Front, Wide, tuple]:
        (front, falling, kept), level = state, level_at(i)
        front, descent = _remove(front, level)
        falling, here = _fallen(falling, row_of(source, i).map(lambda x: x[None, :, None]), descent)
        return (
            front,
            falling,
            with_row(kept, i, (here, descent.stay, descent.arrivals, level.rewards)),
        )

    def rise(i: Index, state: tuple[Wide, Wide, Wide]) -> tuple[Wide, Wide, Wide]:
        (below, merged, total), (here, stay, arrivals, rewards) = state, row_of(kept, i)
        flat = arrivals.reshape(-1, *arrivals.shape[2:])
        risen = below.apply(lambda x: product(x.reshape(len(flat), -1), flat)[None]).normalised()
        x = risen.plus(here).apply(lambda x: product(x[0], stay)[None]).normalised()
        earned = Wide(
            product(x.mantissa[0], rewards), jnp.broadcast_to(x.exponent[0], total.exponent.shape)
        )
        if len(arrivals) > 1:
            older = below.apply(lambda y: jnp.pad(y[:-1], [(1, 0), (0, 0), (0, 0)])).normalised()
            below = older.plus(
                x.apply(lambda y: jnp.pad(y, [(0, len(arrivals) - 1), (0, 0), (0, 0)]))
            )
        own = Wide(merge(x.mantissa[0]), x.exponent[0, 0]).normalised()
        return (
            below if len(arrivals) > 1 else x,
            with_row(merged, i, own),
            total.plus(earned.normalised()),
        )

    level, size = level_at(count), len(source.mantissa)
    front, falling = _Front.empty(level), _nothing_falling(level, ())
    row = _first(falling), front.passed[0, :, 0], front.passed[:, :, 0], level.rewards
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), row)
    _, falling, kept = downward(count, fall, (front, falling, blank))
    zeros = jnp.zeros((level.rewards.shape[1], level.exits.shape[1]), level.exits.dtype)
    nowhere = Wide(
        0 * source.mantissa, jnp.broadcast_to(_nothing_falling(level, ()).exponent[0], (size, 1))
    )
    _, merged, total = upward(count, rise, (Wide.of(front.lost), nowhere, Wide.of(zeros, (0,))))
    fallen = Wide(falling.mantissa.sum(axis=(0, 1))[None], falling.exponent[0]).normalised()
    return merged, Wide(*map(jnp.concatenate, zip(total, fallen, strict=True)))
