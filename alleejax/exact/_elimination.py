"""Removing states from the top down, without a subtraction.

When state n is removed, each jump into it is passed on to where n leads. The pivot is the sum of
the rates that still leave n, never a difference (Grassmann, Taksar and Heyman), so every result
keeps its full relative accuracy. With longest jumps +A and −C, only the A states below n hold
anything passed on, and only towards the C states below n.

Arrays have those offsets on their leading axes. Any further axes are independent points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import float_type, quotient
from .._numerics.scaled import Scaled
from ..models._base import Model
from ..models._chain import longest_jumps, rates_by_jump

# What may befall a population, each overruling those before it.
SAFE, LEAVES, STUCK, UNSOUND = map(np.int32, range(4))


class Front(NamedTuple):
    """What the removed states have passed on, when n is the next to go.

    Attributes:
        rates: [a, c] is the rate from n − a to n − c by way of removed states.
        reward: [a] is the rate at which n − a earns reward in removed states.
        hazard: [a] is the worst that can befall it there.
    """

    rates: jax.Array
    reward: Scaled
    hazard: jax.Array

    @staticmethod
    def empty(rows: int, columns: int, lanes: tuple[int, ...] = ()) -> "Front":
        rates = jnp.zeros((rows, columns, *lanes), float_type())
        return Front(rates, Scaled.of(rates[:, 0]), jnp.full((rows, *lanes), SAFE))


class Descent(NamedTuple):
    """What happens from state n until the population first falls below it.

    Attributes:
        landing: [c] is the probability that it lands on n − 1 − c.
        reward: the mean reward earned meanwhile.
        hazard: the worst that can befall it meanwhile.
        pivot: the total rate of leaving n for good.
        arrivals: [a] is the rate from n − 1 − a into n.
    """

    landing: jax.Array
    reward: Scaled
    hazard: jax.Array
    pivot: jax.Array
    arrivals: jax.Array


def _shift(x: jax.Array, axis: int = 0) -> jax.Array:
    """Drop the first entry along an axis, and append a zero."""
    padding = [(0, 0, 0)] * x.ndim
    padding[axis] = (-1, 1, 0)
    return lax.pad(x, jnp.zeros((), x.dtype), padding)


def _passed_on(front: Front, weights: jax.Array, descent: Descent) -> Front:
    """`front`, after each of its rows has sent `weights` down the descent."""
    reward = Scaled(descent.reward.mantissa[None] * weights, descent.reward.exponent[None])
    return Front(
        _shift(front.rates, axis=1) + weights[:, None] * descent.landing[None],
        front.reward.plus(Scaled.of(*reward)),
        jnp.maximum(front.hazard, jnp.where(weights > 0, descent.hazard[None], SAFE)),
    )


def remove(
    front: Front, down: jax.Array, up: jax.Array, reward: Any, hazard: Any, lethal: bool
) -> tuple[Front, Descent]:
    """Remove the highest state, n.

    Args:
        front: before.
        down: [c] is the model's rate from n to n − 1 − c.
        up: [a] is the model's rate from n − 1 − a to n.
        reward: the rate at which n earns reward.
        hazard: what befalls a population at n itself.
        lethal: whether earning the reward ends the process, which makes it a probability.
    """
    down = down + _shift(front.rates[0])
    earned = Scaled(*(x[0] for x in front.reward)).plus(Scaled.of(reward))
    pivot = sum(down[1:], down[0]) if len(down) < 8 else down.sum(axis=0)
    pivot = pivot + earned.over(0) if lethal else pivot
    divisor = jnp.where(pivot > 0, pivot, 1)
    hazard = jnp.maximum(jnp.maximum(hazard, front.hazard[0]), jnp.where(pivot > 0, SAFE, STUCK))
    below = jax.tree.map(_shift, front)
    arrivals = up + below.rates[:, 0]
    mean = earned.times(Scaled.of(divisor).inverse())
    descent = Descent(quotient(down, divisor[None]), mean, hazard, pivot, arrivals)
    return _passed_on(below, arrivals, descent), descent


def follow(walker: Front, starts_here: jax.Array, descent: Descent) -> Front:
    """Follow one population down. It is a front of one row, whose rates are probabilities."""
    return _passed_on(walker, jnp.where(starts_here[None], 1, walker.rates[:, 0]), descent)


class Moves(NamedTuple):
    """`down` and `up` for `remove`, the rate of passing the top, and whether the state is sound."""

    down: jax.Array
    up: jax.Array
    beyond: jax.Array
    sound: jax.Array


def moves(rates: Callable[[jax.Array], Any], model: Model, n: jax.Array, top: Any) -> Moves:
    """The moves at n, from `rates(n)` as `rates_by_jump` gives them. Nothing arrives above top."""
    (rises, falls), zero = longest_jumps(model), jnp.zeros_like(n)
    at = jnp.minimum(n, top)
    here, sound = rates(at)
    down = [here.get(-c, zero) for c in range(1, falls + 1)]
    up = [
        jnp.where((n <= top) & (n >= a), rates(at - a)[0][a], 0) if a in here else zero
        for a in range(1, rises + 1)
    ]
    beyond = sum((jnp.where(at + a > top, w, 0) for a, w in here.items() if a > 0), zero)
    return Moves(jnp.stack(down), jnp.stack(up), beyond, sound)


def point_rates(model: Model) -> Callable[[jax.Array], Any]:
    return lambda n: rates_by_jump(model, n)


def remove_for_time(front: Front, move: Moves, complete: jax.Array) -> tuple[Front, Descent]:
    """`remove`, where the reward is time. Unless the top is `complete`, passing it is a hazard."""
    hazard = jnp.where(move.sound, jnp.where(~complete & (move.beyond > 0), LEAVES, SAFE), UNSOUND)
    return remove(front, move.down, move.up, jnp.ones_like(move.beyond), hazard, lethal=False)


def descend(
    step: Callable[[Front, jax.Array], tuple[Front, Descent]],
    model: Model,
    n0: jax.Array,
    bottom: jax.Array,
    top: jax.Array,
) -> tuple[Front, Front]:
    """Remove the states from `top` down to `bottom` + 1. Returns the front, and n0's walker.

    Lanes finish together, and so need no masking: a short one idles above its top at first.
    """
    rises, falls = longest_jumps(model)

    def lower(state: Any) -> Any:
        left, front, walker = state
        front, descent = step(front, bottom + left)
        return left - 1, front, follow(walker, (bottom + left == n0) & (n0 <= top), descent)

    steps = jnp.max(jnp.where(top > bottom, top - bottom, 0))
    start = (steps, Front.empty(rises, falls, n0.shape), Front.empty(1, falls, n0.shape))
    return lax.while_loop(lambda state: state[0] > 0, lower, start)[1:]
