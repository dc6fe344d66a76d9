"""The gradient of a transform in the whole table, from one more sweep.

With x = (s − Q)⁻¹r and u = e_startᵀ(s − Q)⁻¹, the derivative of the transform in the rate from n to
m is u(n)(x(m) − x(n)), and in the reward at n it is u(n). Both follow from the removal's records,
from the bottom up. The differences of x have a recurrence of their own, because x is nearly
constant in a long-lived population.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...._numerics.arrays import power_of_two_above
from ...._numerics.blockfloat import BlockFloat
from ...._numerics.checkpoints import Storage, there_and_back
from ...._numerics.extended import pushed, zeros_like
from ...._numerics.loops import Index, row_of, rows_like, with_row
from ...linear._elimination import once, rise, value
from ._problem import Chain, Table
from ._resolvent import Record, Sweep, sweep_down


class _Below(NamedTuple):
    """When n is next: x[k] and u[k] are at n − 1 − k, and gain[k] is x(n − 1) − x(n − 2 − k)."""

    x: BlockFloat
    u: BlockFloat
    gain: BlockFloat


_Sums = tuple[_Below, Table]


def _slots(chain: Chain) -> int:
    return power_of_two_above(math.sqrt(chain.size))


def make_workspace(chain: Chain, s: BlockFloat, *_: object) -> tuple[Table, Storage]:
    advance, start = sweep_down(chain, s)
    records = rows_like(jax.eval_shape(lambda: advance(chain.count, start)[1]), _slots(chain))
    storage = Storage.of(start, chain.size // _slots(chain) + 1, records)
    return jax.tree.map(jnp.zeros_like, chain.table), storage


def transform_with_gradient(
    chain: Chain, workspace: tuple[Table, Storage], s: BlockFloat, weights: Complex[Array, " lanes"]
) -> tuple[BlockFloat, tuple[Table, Storage]]:
    """The transform, and the gradient of the real part of the weighted sum of its mantissas."""
    (rises, falls), (remove_next, _) = chain.longest_jumps, sweep_down(chain, s)

    def total(terms: BlockFloat) -> Float[Array, ""]:
        return BlockFloat(terms.mantissa.real.sum(), terms.exponent[0]).plain()

    def advance(turn: Index, sweep: Sweep, records: Record, slot: Index) -> tuple[Sweep, Record]:
        sweep, record = remove_next(turn, sweep)
        return sweep, with_row(records, slot, record)

    def retreat(turn: Index, last: Sweep, records: Record, slot: Index, sums: _Sums) -> _Sums:
        i, (factor, earned, through) = chain.count - 1 - turn, row_of(records, slot)
        below = _Below(*(x.normalised() for x in sums[0]))
        u = rise(below.u, factor, through * BlockFloat(weights, -last.total.exponent))
        x = value(below.x, factor, earned)
        # x(n) − x(n − 1) = earned − lost · x(n − 1) − Σ landing[c] (x(n − 1) − x(n − 1 − c))
        lost = factor.lost[0] * below.x[0]
        if falls > 1:
            lost += (factor.landing[1:] * below.gain[: falls - 1]).sum(0)
        step = once(earned - lost)
        gain = pushed(step, below.gain + step[None])

        def in_rate(jump: int) -> Float[Array, ""]:
            if jump > 0:
                k = min(jump, rises) - 1
                return total(below.u[k] * gain[k])
            return -total(u * gain[0 if jump == -1 else jnp.minimum(-jump, i) - 1])

        row = Table(jnp.stack([in_rate(jump) for jump in chain.jumps]), total(u))
        gradient = with_row(sums[1], chain.place(i), row)
        return _Below(pushed(x, below.x), pushed(u, below.u), gain), gradient

    nothing = _Below(*(zeros_like(s, k) for k in (falls, rises, max(rises, falls)))), workspace[0]
    # Rows that run side by side must all take the same turns. A packed row may stop halfway.
    goes_back = True if chain.first is None else jnp.any(weights != 0)
    last, (_, gradient), storage = there_and_back(
        advance, retreat, chain.count, workspace[1], _slots(chain), nothing, goes_back
    )
    return last.total, (gradient, storage)
