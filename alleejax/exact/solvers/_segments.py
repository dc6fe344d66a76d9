"""Segments of states, and their joining, which is associative.

A segment is known by what becomes of a population that enters it: where it leaves, and how long it
stays. Joining two removes the crossings between them. This is Redheffer's star product, with each
pivot the sum of the remaining exits (Grassmann, Taksar and Heyman), so nothing is subtracted.

With longest jumps +A and −C, a segment from `low` to `high` is a matrix of A + C + 1 rows and as
many columns. Segments lie along a last axis.

    rows     entering at low + a; entering at high − c; the start, if it is inside
    columns  leaving to high + 1 + a; leaving to low − 1 − c; the mean time until then
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import float_type
from ..._numerics.scaled import Scaled

Segments = Scaled


def _joined(parts: Sequence[Scaled], axis: int) -> Scaled:
    return jax.tree.map(lambda *x: jnp.concatenate(x, axis), *parts)


def _part(x: Scaled, *where: slice | int | None) -> Scaled:
    return x.map(lambda y: y[where])


def empty(rises: int, falls: int) -> Segments:
    """A population passes straight through it."""
    return Scaled.of(jnp.asarray(np.diag([1] * (rises + falls) + [0])[..., None], float_type()))


def single_states(fates: Scaled, is_start: Bool[Array, " states"], rises: int) -> Segments:
    """From the one row that each state has of its own. Other entries jump over the state."""
    size = len(fates.mantissa)
    is_entry = np.isin(np.arange(size), [0, rises])[:, None]
    is_own = jnp.where(np.arange(size)[:, None] == size - 1, is_start[None], is_entry)[:, None]
    passing = np.eye(size, k=-1, dtype=float_type())[..., None]
    passing[-1] = 0
    return Scaled(
        jnp.where(is_own, fates.mantissa[None], passing), jnp.where(is_own, fates.exponent[None], 0)
    )


def _reciprocal_of_sum(terms: Scaled) -> Scaled:
    """It is NaN for a sum of 0: the population is trapped, which is for another method to judge."""
    total = functools.reduce(Scaled.plus, (_part(terms, k) for k in range(len(terms.mantissa))))
    return total.inverse().times(jnp.where(total.mantissa > 0, 1, jnp.nan))


def fates_of(rates: Float[Array, "exits states"]) -> Scaled:
    """The chance of each exit from each state, and the time until one is taken."""
    flows = Scaled.of(jnp.concatenate([rates, jnp.ones_like(rates[:1])]))
    return flows.times(_part(_reciprocal_of_sum(_part(flows, slice(-1))), None))


def join(lower: Segments, upper: Segments, rises: int) -> Segments:
    up, down, last = slice(rises), slice(rises, -1), slice(-1, None)

    def widened(x: Segments, columns: Sequence[tuple[slice, bool]]) -> Scaled:
        """The columns become: crossing up, crossing down, leaving up, leaving down, time."""
        parts = [(_part(x, slice(None), where), is_kept) for where, is_kept in columns]
        return _joined([y if is_kept else y.map(jnp.zeros_like) for y, is_kept in parts], axis=1)

    lower = widened(lower, [(up, True), (down, False), (up, False), (down, True), (last, True)])
    upper = widened(upper, [(up, False), (down, True), (up, True), (down, False), (last, True)])
    crossings = [_part(upper, up), _part(lower, down)]
    entries = [_part(lower, up), _part(upper, down), _part(lower, last).plus(_part(upper, last))]
    matrix = _joined(crossings + entries, axis=0)

    for _ in range(sum(len(x.mantissa) for x in crossings)):
        rest = slice(1, None)
        exits = _part(matrix, 0, rest)
        onward = exits.times(_part(_reciprocal_of_sum(_part(exits, slice(-1))), None))
        passed_on = _part(matrix, rest, slice(1)).times(_part(onward, None))
        matrix = _part(matrix, rest, rest).plus(passed_on)
    return matrix
