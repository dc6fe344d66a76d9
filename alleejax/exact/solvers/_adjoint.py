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

from ..._numerics.arrays import power_of_two_above
from ..._numerics.blockfloat import BlockFloat
from ..._numerics.reversible import Index, between, in_reverse, row_of, rows_like, upward, with_row
from ._problem import Chain, Table
from ._resolvent import Record, Walk, once, pushed, walk_down


class _Below(NamedTuple):
    """When n is next: x[k] and u[k] are at n − 1 − k, and rise[k] is x(n − 1) − x(n − 2 − k)."""

    x: BlockFloat
    u: BlockFloat
    rise: BlockFloat


_Sums = tuple[_Below, Table]


def _entry(x: BlockFloat, k: Index | int) -> BlockFloat:
    return x.map(lambda y: y[k])


class Room(NamedTuple):
    """The walk at the start of each block of about √states, and the records of one block."""

    walks: Walk
    records: Record


def make_room(chain: Chain, s: BlockFloat, *_: object) -> tuple[Table, Room]:
    (advance, start), block = walk_down(chain, s), power_of_two_above(math.sqrt(chain.size))
    record = jax.eval_shape(lambda: advance(chain.count, start)[1])
    # Every chain's first walk is the same, and is never written over.
    walks = jax.tree.map(lambda x: jnp.broadcast_to(x, (chain.size // block + 2, *x.shape)), start)
    return jax.tree.map(jnp.zeros_like, chain.table), Room(walks, rows_like(record, block))


def transform_with_gradient(
    chain: Chain, room: tuple[Table, Room], s: BlockFloat, weights: Complex[Array, " lanes"]
) -> tuple[BlockFloat, tuple[Table, Room]]:
    """The transform, and the gradient of the real part of the weighted sum of its mantissas.

    The blocks are visited in order, and then again in reverse for their records (Griewank, 1992).
    One loop does both, so the removal compiles once. A packed row without weights stops halfway.
    """
    (rises, falls), (advance, _) = chain.longest_jumps, walk_down(chain, s)
    length = len(room[1].records.stay.mantissa)
    # Rows that run side by side must all take the same turns.
    turns_back = True if chain.first is None else jnp.any(weights != 0)
    blocks = -(-chain.count // length)

    def total(terms: BlockFloat) -> Float[Array, ""]:
        return BlockFloat(terms.mantissa.real.sum(), terms.exponent[0]).plain()

    def retreat(turn: Index, record: Record, weight: BlockFloat, sums: _Sums) -> _Sums:
        i, (landing, killed, earned) = chain.count - 1 - turn, record.descent
        below = _Below(*(x.normalised() for x in sums[0]))
        inflow = record.here.times(weight).plus(record.arrivals.times(below.u).sum())
        u = once(inflow.times(record.stay))
        x = earned.plus(landing.times(below.x).sum())
        lost = killed.times(_entry(below.x, 0))
        if falls > 1:
            lost = lost.plus(
                landing.map(lambda y: y[1:]).times(below.rise.map(lambda y: y[: falls - 1])).sum()
            )
        step = once(earned.plus(lost._replace(mantissa=-lost.mantissa)))
        rise = pushed(step, below.rise.plus(step.map(lambda y: y[None])))

        def in_rate(jump: int) -> Float[Array, ""]:
            if jump > 0:
                k = min(jump, rises) - 1
                return total(_entry(below.u, k).times(_entry(rise, k)))
            return -total(u.times(_entry(rise, 0 if jump == -1 else jnp.minimum(-jump, i) - 1)))

        row = Table(jnp.stack([in_rate(jump) for jump in chain.jumps]), total(u))
        return _Below(pushed(x, below.x), pushed(u, below.u), rise), with_row(
            sums[1], chain.place(i), row
        )

    def transform(walks: Walk) -> BlockFloat:
        return row_of(walks.earned, blocks)

    def visit(done: Index, state: tuple[Room, _Sums]) -> tuple[Room, _Sums]:
        ((walks, records), sums), block = state, jnp.minimum(done, 2 * blocks - 2 - done)
        first, end = block * length, jnp.minimum((block + 1) * length, chain.count)
        is_return = turns_back & (done >= blocks - 1)

        def record(turn: Index, both: tuple[Walk, Record]) -> tuple[Walk, Record]:
            walk, row = advance(turn, both[0])
            # Records that are not needed share a row, which stays in the cache.
            return walk, with_row(both[1], jnp.where(is_return, turn - first, 0), row)

        walk, records = between(first, end, record, (row_of(walks, block), records))
        walks = with_row(walks, block + 1, walk)
        weight = BlockFloat(weights, -transform(walks).exponent)

        def back(turn: Index, sums: _Sums) -> _Sums:
            return retreat(turn, row_of(records, turn - first), weight, sums)

        return Room(walks, records), in_reverse(first, jnp.where(is_return, end, first), back, sums)

    nothing = _Below(s.zeros(falls), s.zeros(rises), s.zeros(max(rises, falls))), room[0]
    visits = jnp.where(turns_back, 2 * blocks - 1, blocks)
    kept, (_, gradient) = upward(visits, visit, (room[1], nothing))
    return transform(kept.walks), (gradient, kept)
