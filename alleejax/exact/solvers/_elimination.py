"""Removing states from the top down, without a subtraction.

When state n is removed, each jump into it is passed on to where n leads. The pivot is the sum of
the rates that still leave n, never a difference (Grassmann, Taksar and Heyman), so every result
keeps its full relative accuracy. With longest jumps +A and −C, only the A states below n hold
anything passed on, and only towards the C states below n.

Arrays have those offsets on their leading axes. Any further axes are independent points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import float_type, quotient
from ..._numerics.scaled import Scaled

Rows = Float[Array, "*points"]
Mask = Bool[Array, "*points"]
Mishaps = Int[Array, "*points"]
Rises = Float[Array, " rises *points"]
Falls = Float[Array, " falls *points"]
# What may befall a population, each overruling those before it.
SAFE, LEAVES, STUCK, UNSOUND = map(np.int32, range(4))


class Front(NamedTuple):
    """What the removed states have passed on, when n is the next to go.

    Attributes:
        rates: [a, c] is the rate from n − a to n − c by way of removed states.
        reward: [a] is the rate at which n − a earns reward in removed states.
        mishap: [a] is the worst that can befall it there.
    """

    rates: Float[Array, "rises falls *points"]
    reward: Scaled
    mishap: Int[Array, " rises *points"]

    @staticmethod
    def empty(rows: int, columns: int, lanes: tuple[int, ...] = ()) -> "Front":
        rates = jnp.zeros((rows, columns, *lanes), float_type())
        return Front(rates, Scaled.of(rates[:, 0]), jnp.full((rows, *lanes), SAFE))


class Descent(NamedTuple):
    """What happens from state n until the population first falls below it.

    Attributes:
        landing: [c] is the probability that it lands on n − 1 − c.
        reward: the mean reward earned meanwhile.
        mishap: the worst that can befall it meanwhile.
        pivot: the total rate of leaving n for good.
        arrivals: [a] is the rate from n − 1 − a into n.
    """

    landing: Falls
    reward: Scaled
    mishap: Mishaps
    pivot: Rows
    arrivals: Rises


def shift(x: Array, axis: int = 0) -> Array:
    """Drop the first entry along an axis, and append a zero."""
    padding = [(0, 0, 0)] * x.ndim
    padding[axis] = (-1, 1, 0)
    return lax.pad(x, jnp.zeros((), x.dtype), padding)


def _passed_on(front: Front, weights: Rises, descent: Descent) -> Front:
    """`front`, after each of its rows has sent `weights` down the descent."""
    reward = Scaled(descent.reward.mantissa[None] * weights, descent.reward.exponent[None])
    return Front(
        shift(front.rates, axis=1) + weights[:, None] * descent.landing[None],
        front.reward.plus(Scaled.of(*reward)),
        jnp.maximum(front.mishap, jnp.where(weights > 0, descent.mishap[None], SAFE)),
    )


def remove(
    front: Front, down: Falls, up: Rises, reward: Rows, mishap: Mishaps, lethal: bool
) -> tuple[Front, Descent]:
    """Remove the highest state, n.

    Args:
        front: before.
        down: [c] is the model's rate from n to n − 1 − c.
        up: [a] is the model's rate from n − 1 − a to n.
        reward: the rate at which n earns reward.
        mishap: what befalls a population at n itself.
        lethal: whether earning the reward ends the process, which makes it a probability.
    """
    down = down + shift(front.rates[0])
    earned = Scaled(*(x[0] for x in front.reward)).plus(Scaled.of(reward))
    pivot = sum(down[1:], down[0]) if len(down) < 8 else down.sum(axis=0)
    pivot = pivot + earned.over(0) if lethal else pivot
    divisor = jnp.where(pivot > 0, pivot, 1)
    mishap = jnp.maximum(jnp.maximum(mishap, front.mishap[0]), jnp.where(pivot > 0, SAFE, STUCK))
    below = jax.tree.map(shift, front)
    arrivals = up + below.rates[:, 0]
    mean = earned.times(Scaled.of(divisor).inverse())
    descent = Descent(quotient(down, divisor[None]), mean, mishap, pivot, arrivals)
    return _passed_on(below, arrivals, descent), descent


def follow(walker: Front, starts_here: Mask, descent: Descent) -> Front:
    """Follow one population down. It is a front of one row, whose rates are probabilities."""
    return _passed_on(walker, jnp.where(starts_here[None], 1, walker.rates[:, 0]), descent)


class Moves(NamedTuple):
    """`down` and `up` for `remove`, the rate of passing the top, and whether the state is sound."""

    down: Falls
    up: Rises
    beyond: Rows
    sound: Mask


def remove_for_time(front: Front, move: Moves, complete: Mask) -> tuple[Front, Descent]:
    """`remove`, where the reward is time. Unless the top is `complete`, passing it is a mishap."""
    mishap = jnp.where(move.sound, jnp.where(~complete & (move.beyond > 0), LEAVES, SAFE), UNSOUND)
    return remove(front, move.down, move.up, jnp.ones_like(move.beyond), mishap, lethal=False)


class Fall(NamedTuple):
    """The front, and one population that is followed down."""

    front: Front
    walker: Front

    @staticmethod
    def at_top(jumps: tuple[int, int], lanes: tuple[int, ...]) -> "Fall":
        return Fall(Front.empty(*jumps, lanes), Front.empty(1, jumps[1], lanes))

    def for_time(self, move: Moves, starts_here: Mask, complete: Mask) -> "Fall":
        front, descent = remove_for_time(self.front, move, complete)
        return Fall(front, follow(self.walker, starts_here, descent))


class Race(NamedTuple):
    """A `Fall` in which passing the top is a reward that ends the process.

    The chance of getting this far down is kept in `weight`, so that it cannot underflow.
    """

    fall: Fall
    weight: Scaled
    won: Scaled

    @staticmethod
    def at_top(jumps: tuple[int, int], lanes: tuple[int, ...]) -> "Race":
        one = jnp.ones(lanes, float_type())
        return Race(Fall.at_top(jumps, lanes), Scaled.of(one), Scaled.of(0 * one))

    def after(self, move: Moves, starts_here: Mask) -> "Race":
        mishap = jnp.where(move.sound, SAFE, UNSOUND)
        front, descent = remove(
            self.fall.front, move.down, move.up, move.beyond, mishap, lethal=True
        )
        walker = follow(self.fall.walker, starts_here, descent)
        won = self.won.plus(self.weight.times(walker.reward.map(lambda x: x[0])))
        left = lax.stop_gradient(walker.rates[0].sum(axis=0))
        left = jnp.where(left > 0, left, 1)
        walker = Front(walker.rates / left[None, None], self.fall.walker.reward, walker.mishap)
        return Race(Fall(front, walker), self.weight.times(left), won)
