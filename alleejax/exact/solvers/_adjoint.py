"""The gradient of a transform in the whole table, from one more sweep.

With x = (s − Q)⁻¹r and u = e_startᵀ(s − Q)⁻¹, the derivative of the transform in the rate from n to
m is u(n)(x(m) − x(n)), and in the reward at n it is u(n). Both follow from the removal's records,
from the bottom up. The differences of x have a recurrence of their own, because x is nearly
constant in a long-lived population.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..._numerics.blockfloat import BlockFloat
from ..._numerics.reversible import Checkpointed, Index, with_row
from ._problem import Chain, Table
from ._resolvent import Record, by_upper_end, pushed, walk_down


class _Below(NamedTuple):
    """When n is next: x[k] and u[k] are at n − 1 − k, and rise[k] is x(n − 1) − x(n − 2 − k)."""

    x: BlockFloat
    u: BlockFloat
    rise: BlockFloat


def _entry(x: BlockFloat, k: Index | int) -> BlockFloat:
    return x.map(lambda y: y[k])


def transform_with_gradient(
    chain: Chain, s: BlockFloat, weights: Complex[Array, " lanes"]
) -> tuple[BlockFloat, Table]:
    """The transform, and the gradient of the real part of the weighted sum of its mantissas."""
    (rises, falls), (advance, start) = chain.longest_jumps, walk_down(chain, s)
    loop = Checkpointed(advance, chain.count, chain.size)
    end, kept = loop.forward(start)
    found = end.earned.normalised()
    weight = BlockFloat(weights, -found.exponent)

    def total(terms: BlockFloat) -> Float[Array, ""]:
        return BlockFloat(terms.mantissa.real.sum(), terms.exponent[0]).plain()

    def retreat(turn: Index, record: Record, sums: tuple[_Below, Table]) -> tuple[_Below, Table]:
        i, (landing, killed, earned) = chain.count - 1 - turn, record.descent
        below = _Below(*(x.normalised() for x in sums[0]))
        u = record.here.times(weight).plus(record.arrivals.times(below.u).sum()).times(record.stay)
        x = earned.plus(landing.times(below.x).sum())
        lost = killed.times(_entry(below.x, 0))
        if falls > 1:
            lost = lost.plus(
                landing.map(lambda y: y[1:]).times(below.rise.map(lambda y: y[: falls - 1])).sum()
            )
        step = earned.plus(lost._replace(mantissa=-lost.mantissa))
        rise = pushed(step, below.rise.plus(step.map(lambda y: y[None])))

        def in_rate(jump: int) -> Float[Array, ""]:
            if jump > 0:
                k = min(jump, rises) - 1
                return total(_entry(below.u, k).times(_entry(rise, k)))
            return -total(u.times(_entry(rise, 0 if jump == -1 else jnp.minimum(-jump, i) - 1)))

        row = Table(jnp.stack([in_rate(jump) for jump in chain.jumps]), total(u))
        return _Below(pushed(x, below.x), pushed(u, below.u), rise), with_row(sums[1], i, row)

    longest = max(rises, falls)
    nothing = (
        _Below(s.zeros(falls), s.zeros(rises), s.zeros(longest)),
        jax.tree.map(jnp.zeros_like, chain.table),
    )
    _, gradient = loop.backward(kept, retreat, nothing)
    return found, by_upper_end(gradient, chain.jumps, back=True)
