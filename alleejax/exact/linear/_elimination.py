"""Removing states from the top down, without a subtraction; and substitution through the result.

When the state n is removed from s − Q, each jump into it is passed on to where n leads. The pivot
is the sum of the rates that still leave n, and never a difference (Grassmann, Taksar and Heyman),
so every result keeps its full relative accuracy. For single steps at the rates b and d,

    lost(n) = s + b(n) lost(n + 1)/pivot(n + 1),    pivot(n) = d(n) + lost(n).

With longest jumps +A and −C, only the A states below n hold anything passed on, and only towards
the C states below n. That is the *front*, as in a frontal solver.

Arrays have those offsets on their leading axes, and then *lanes*: values of s, or points of a grid.
Numbers may be plain or of extended range, and real or complex.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._batching.schedule import on_accelerator
from ..._numerics.arrays import quotient
from ..._numerics.extended import Extended, reciprocal, shifted, zeros_like
from ..._numerics.scaled import Scaled

# A plain array or an `Extended` one. Python's types cannot say that the kinds in a call must agree.
Numbers = Any


class Front(NamedTuple):
    """What the removed states have passed on, when n is the next to go.

    Attributes:
        passed: [a, c] is the rate from n − a to n − c by way of removed states.
        lost: [a, k] is the rate from n − a to the exit k by way of them.
    """

    passed: Numbers
    lost: Numbers

    @staticmethod
    def empty(rises: int, falls: int, exits: int, lanes: Numbers) -> "Front":
        """With single steps, all that is passed on is a return, which changes nothing."""
        rows = 0 if rises == falls == 1 else rises
        return Front(zeros_like(lanes, rows, falls), zeros_like(lanes, rises, exits))


class Factor(NamedTuple):
    """One state's part of the LU factors: what becomes of a population at n until it is lower.

    Attributes:
        stay: the mean time that it spends at n, which is the reciprocal of the pivot.
        landing: [c] is the chance that it lands on n − 1 − c.
        lost: [k] is the chance that it takes the exit k first.
        arrivals: [a] is the rate from n − 1 − a into n.
        is_closed: whether it can never get lower. It then takes the first exit at the rate 1.
    """

    stay: Numbers
    landing: Numbers
    lost: Numbers
    arrivals: Numbers
    is_closed: Bool[Array, "*lanes"] | None


def once(x: Numbers) -> Numbers:
    """x, behind a barrier that makes XLA compute an extended number only once.

    XLA would otherwise repeat it in each pass that needs it, which pays only on an accelerator.
    """
    return lax.optimization_barrier(x) if isinstance(x, Extended) and not on_accelerator() else x


def _plus_shifted(new: Numbers, old: Numbers, axes: tuple[int, ...] = (0,)) -> Numbers:
    """Offsets count from the next state, so the old entries move by one."""
    if any(old.shape[axis] == 1 for axis in axes):
        return new
    for axis in axes:
        old = shifted(old, axis)
    return new + old


def remove(front: Front, down: Numbers, into: Numbers, exits: Numbers) -> tuple[Front, Factor]:
    """Remove the highest state, n.

    Args:
        front: before.
        down: [c] is the chain's rate from n to n − 1 − c.
        into: [a] is its rate from n − 1 − a to n.
        exits: [k] is its rate from n to the exit k. The first includes s.
    """
    if len(down) > 1:
        down = down + shifted(front.passed[0])
    arrivals = into + shifted(front.passed[:, 0]) if len(into) > 1 else into
    exits = once(exits + front.lost[0])
    pivot, is_closed = down.sum(0) + exits.sum(0), None
    if isinstance(pivot, Extended) or jnp.iscomplexobj(pivot):
        stay = once(reciprocal(pivot))
        landing, lost = once(down * stay[None]), once(exits * stay[None])
    else:
        is_closed = pivot == 0
        pivot = jnp.where(is_closed, 1, pivot)
        exits = jnp.concatenate([jnp.where(is_closed[None], 1, exits[:1]), exits[1:]])
        # The derivative of a plain reciprocal is a square, which may be beyond the floats.
        stay = Scaled.of(pivot).inverse()
        landing, lost = quotient(down, pivot[None]), quotient(exits, pivot[None])

    passed = front.passed
    if len(passed):
        passed = _plus_shifted(arrivals[:, None] * landing[None], passed, axes=(0, 1))
    after = Front(passed, _plus_shifted(arrivals[:, None] * lost[None], front.lost))
    return after, Factor(stay, landing, lost, arrivals, is_closed)


# x(s − Q) = source gives the mean time x spent in each state. It takes `fall`, and then `rise`.


def fall(falling: Numbers, factor: Factor, source: Numbers) -> tuple[Numbers, Numbers]:
    """From the top down: what is on its way to each lower state, and what passes through n."""
    through = once(source + falling[0])
    return _plus_shifted(through[None] * factor.landing, falling), through


def rise(below: Numbers, factor: Factor, through: Numbers | None) -> Numbers:
    """From the bottom up: x(n), from x at the states below."""
    inflow = (below * factor.arrivals).sum(0)
    return once((inflow if through is None else through + inflow) * factor.stay)


# (s − Q)z = reward gives the mean z of all that is earned. It takes `earn`, and then `value`.


def earn(earning: Numbers, factor: Factor, reward: Numbers) -> tuple[Numbers, Numbers]:
    """From the top down: what lower states earn above themselves, and n earns until it is lower."""
    earned = once((reward + earning[0]) * factor.stay)
    return _plus_shifted(earned[None] * factor.arrivals, earning), earned


def value(below: Numbers, factor: Factor, earned: Numbers) -> Numbers:
    """From the bottom up: z(n), from z at the states below."""
    return earned + (below * factor.landing).sum(0)
