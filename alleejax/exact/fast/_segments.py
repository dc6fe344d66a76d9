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
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import float_type, select
from ..._numerics.extended import joined, zeros_like
from ..._numerics.scaled import Scaled

Segments = Scaled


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
    return select(is_own, fates[None], Scaled.of(jnp.asarray(passing)))


def _reciprocal_of_sum(terms: Scaled) -> Scaled:
    """It is NaN for a sum of 0: the population is trapped, which is for another method to judge."""
    total = functools.reduce(operator.add, (terms[k] for k in range(len(terms))))
    return total.inverse() * jnp.where(total.mantissa > 0, 1, jnp.nan)


def fates_of(rates: Float[Array, "exits states"]) -> Scaled:
    """The chance of each exit from each state, and the time until one is taken."""
    flows = Scaled.of(jnp.concatenate([rates, jnp.ones_like(rates[:1])]))
    return flows * _reciprocal_of_sum(flows[:-1])[None]


def join(lower: Segments, upper: Segments, rises: int) -> Segments:
    up, down, last = slice(rises), slice(rises, -1), slice(-1, None)

    def widened(x: Segments, columns: Sequence[tuple[slice, bool]]) -> Scaled:
        """The columns become: crossing up, crossing down, leaving up, leaving down, time."""
        parts = (x[:, where] if is_kept else zeros_like(x[:, where]) for where, is_kept in columns)
        return joined(*parts, axis=1)

    lower = widened(lower, [(up, True), (down, False), (up, False), (down, True), (last, True)])
    upper = widened(upper, [(up, False), (down, True), (up, True), (down, False), (last, True)])
    crossings = [upper[up], lower[down]]
    matrix = joined(*crossings, lower[up], upper[down], lower[last] + upper[last])

    for _ in range(sum(map(len, crossings))):
        exits = matrix[0, 1:]
        onward = exits * _reciprocal_of_sum(exits[:-1])[None]
        matrix = matrix[1:, 1:] + matrix[1:, :1] * onward[None]
    return matrix
