"""Removing sizes from the top down, where each size is a level with a state for each environment.

It is the removal of `_elimination`, with small matrices for numbers, and still subtracts nothing.
The last axis of every array has lanes: points of a grid, or the poles of a step in time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from ..._numerics.markov import fundamental, product
from ..._numerics.reversible import Index, downward
from ..._numerics.wide import Wide
from ._elimination import shift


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


class Front(NamedTuple):
    """By way of the removed levels: the rates from n − a to n − c, and of being lost from n − a."""

    passed: Inexact[Array, "rises environments falls environments lanes"]
    lost: Inexact[Array, "rises environments lanes"]

    @staticmethod
    def empty(level: Level) -> "Front":
        (count, falls, _), lost = level.down.shape, level.exits
        shape = len(level.into), count, falls, *lost.shape
        return Front(jnp.zeros(shape, lost.dtype), jnp.zeros((shape[0], *lost.shape), lost.dtype))


class Descent(NamedTuple):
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


def remove(
    front: Front, level: Level, far: Inexact[Array, "environments lanes"] | float = 0.0
) -> tuple[Front, Descent]:
    """`far` is the rate of the falls that are too long for the front, which the caller follows."""
    same = np.eye(len(level.exits), dtype=level.down.dtype)[..., None]
    down = level.down[:, :, None] * same[:, None] + shift(front.passed[0], axis=1)
    lost, below = level.exits + front.lost[0], shift(front.passed)
    stay, is_stuck = fundamental(
        level.switching + front.passed[0, :, 0], lost + far + down.sum(axis=(1, 2))
    )
    landing = product(stay, down)
    arrivals = level.into[:, :, None] * same[None] + below[:, :, 0]
    passed = shift(below, axis=2) + product(arrivals, landing)
    lost = shift(front.lost) + product(arrivals, product(stay, lost + is_stuck))
    return Front(passed, lost), Descent(stay, landing, arrivals, is_stuck)


def _first(x: Wide) -> Wide:
    return x.map(lambda y: y[:1])


def fallen(falling: Wide, source: Wide, descent: Descent) -> tuple[Wide, Wide]:
    """What is on its way to each lower level after this one, and what passes through this one."""
    here = _first(falling).plus(source)
    landed = here.apply(lambda x: product(x[0], descent.landing))
    return falling.apply(shift).plus(landed).normalised(), here


def earnings(
    level_at: Callable[[Index], Level], source_at: Callable[[Index], Wide], count: Index
) -> Float[Array, "rewards+2 lanes"]:
    """In logarithms, until the population leaves the levels 0 to `count` − 1: the mean of each
    reward, the chance of getting stuck, and that of falling out below.

    It keeps nothing for each level. A source has the shape (1, environments, lanes).
    """

    def step(i: Index, state: tuple[Front, Wide, Wide, Wide]) -> tuple[Front, Wide, Wide, Wide]:
        (front, above, falling, total), level = state, level_at(i)
        front, descent = remove(front, level)
        rewards = jnp.broadcast_to(level.rewards, (*level.rewards.shape[:2], lanes))
        rewards = jnp.concatenate(
            [rewards, descent.is_stuck[:, None].astype(rewards.dtype)], axis=1
        )
        earned = _first(above).normalised().plus(Wide.of(rewards[None], (2, 3)))
        earned = earned.apply(lambda x: product(descent.stay, x[0])[None]).normalised()
        passed = earned.apply(lambda x: product(descent.arrivals, x[0])).normalised()
        falling, here = fallen(falling, source_at(i), descent)
        gained = Wide(
            product(here.mantissa[0], earned.mantissa[0]), here.exponent[0] + earned.exponent[0, 0]
        )
        above = passed if len(level.into) == 1 else above.apply(shift).normalised().plus(passed)
        return front, above, falling, total.plus(gained.normalised())

    level = level_at(count)
    (environments, kinds, _), lanes = level.rewards.shape, level.exits.shape[1]
    zeros = jnp.zeros((len(level.into), environments, kinds + 1, lanes), level.exits.dtype)
    start = (
        Front.empty(level),
        Wide.of(zeros, (2, 3)),
        Wide.of(jnp.zeros((level.down.shape[1], *level.exits.shape), zeros.dtype), (2,)),
        Wide.of(zeros[0, 0], (0, 1)),
    )
    *_, falling, total = downward(count, step, start)
    out = falling.apply(lambda x: x.sum(axis=(0, 1), keepdims=True))
    return jnp.concatenate([total.log(), out.log()[0]])
