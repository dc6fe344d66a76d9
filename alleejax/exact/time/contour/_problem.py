"""What the solvers of the distribution in time are given, and what they return.

Every question is one number, e_startᵀ exp(Qt) r: the mean of a reward r ≥ 0 at the time t. With a
`width`, it is the integral of that over the times from t − width to t.

Work that is done once for each row runs in NumPy or in JAX, so an eager call need not compile it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

from ...._batching.rows import each_row
from ...._batching.stages import array_module
from ...._numerics.arrays import Either, frozen
from ...._numerics.blockfloat import BlockFloat
from ...._numerics.extended import float_layout, least_exponent
from ...._numerics.loops import row_of, rows_like, upward, with_row
from ...planning._refinement import tolerance

Rows = Float[Either, "*rows"]
Mask = Bool[Either, "*rows"]
Codes = Int[Either, "*rows"]


class Table(NamedTuple):
    """The rate of each jump, in the row of the higher of its two ends; and r.

    A jump that would pass state 0 ends there.
    """

    rates: Float[Array, "*rows states jumps"]
    reward: Float[Array, "*rows states"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chain:
    """A Markov chain on the first `count` states of a table.

    Attributes:
        support: the entries of the table that are positive, or whose derivatives are wanted.
        first: where each row's states begin, if all rows are packed into one table.
    """

    table: Table
    support: Table
    start: Int[Array, "*rows"]
    count: Int[Array, "*rows"]
    jumps: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    first: Int[Either, "*rows"] | None = None

    @property
    def size(self) -> int:
        return self.table.reward.shape[-1]

    @property
    def longest_jumps(self) -> tuple[int, int]:
        """Up and down, as far as the table's size lets them matter."""
        return min(max(*self.jumps, 1), self.size), min(-min(*self.jumps, -1), self.size)

    @property
    def moving_zeros(self) -> Bool[Array, "*rows states jumps"]:
        """The rates of 0 whose derivatives are wanted.

        One may open a way that is likelier than all others by more than floats can hold. Its
        derivative then overflows, and takes the value with it.
        """
        return self.support.rates & (frozen(self.table.rates) == 0)

    def place(self, state: Int[Array, ""]) -> Int[Array, ""]:
        """Its row in the table."""
        return state if self.first is None else state + self.first

    def each_row(
        self,
        function: Callable[..., PyTree],
        active: Mask,
        *rows: PyTree,
        footprint: int | None = None,
    ) -> PyTree:
        """`function(chain, *row)` of each active chain. No path leads to a state past the count."""
        return self.each_row_in(
            lambda *_: (None, None),
            lambda chain, workspace, *row: (function(chain, *row), workspace),
            active,
            *rows,
            footprint=footprint,
        )[0]

    def each_row_in(
        self,
        make_workspace: Callable[..., tuple[Table | None, PyTree]],
        function: Callable[..., tuple[PyTree, PyTree]],
        active: Mask,
        *rows: PyTree,
        footprint: int | None = None,
    ) -> tuple[PyTree, Table | None]:
        """`each_row`, for a `function(chain, workspace, *row)` that also returns its workspace.

        That is a table, in which it fills its own states, and arrays to work in. Packed rows hand
        it on. The table is returned too.
        """
        if self.first is not None:
            function = jax.jit(function, inline=True)
            return _packed_rows(make_workspace, function, jnp.asarray(active), self, rows)

        def of_row(count: Int[Array, ""], chain: Chain, *row: PyTree) -> PyTree:
            chain = dataclasses.replace(chain, count=count)
            result, (table, _) = function(chain, make_workspace(chain, *row), *row)
            return result, table

        return each_row(of_row, active, self.count, self, *rows, footprint=footprint)

    def with_table(self, table: Table) -> "Chain":
        return dataclasses.replace(self, table=table)


def _packed_rows(
    make_workspace: Callable[..., PyTree],
    function: Callable[..., tuple[PyTree, PyTree]],
    active: Mask,
    chains: Chain,
    rows: tuple[PyTree, ...],
) -> tuple[PyTree, Table | None]:
    """`each_row_in` for packed chains, whose active rows must come first."""
    count = active.sum(dtype=np.int32)

    def at(i: Int[Array, ""]) -> tuple[PyTree, ...]:
        start, states, first, row = row_of((chains.start, chains.count, chains.first, rows), i)
        return dataclasses.replace(chains, start=start, count=states, first=first), *row

    def add(i: Int[Array, ""], state: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        chain, *row = at(i)
        result, workspace = function(chain, state[1], *row)
        return with_row(state[0], i, result), workspace

    chain, *row = at(0 * count)
    workspace = make_workspace(chain, *row)
    blank = rows_like(jax.eval_shape(lambda: function(chain, workspace, *row)[0]), len(active))
    results, (table, _) = upward(count, add, (blank, workspace))
    return results, table


class Time(NamedTuple):
    """The time t·e^`log_scale`, which may be beyond the range of floats, and a `width` or 0."""

    t: Rows
    log_scale: Rows
    width: Rows

    @property
    def is_zero(self) -> Mask:
        return (self.t == 0) | (self.log_scale == -math.inf)

    def finite(self) -> "Time":
        """With 1 in place of 0, and for infinity a time longer than any chain takes to settle."""
        xp, forever = array_module(self), -least_exponent() / 32
        is_usual = (self.t > 0) & (self.t < math.inf) & (xp.abs(self.log_scale) < forever)
        log_scale = xp.where(is_usual, self.log_scale, xp.where(self.is_zero, 0, forever))
        return Time(xp.where(is_usual, self.t, 1), log_scale.astype(self.t.dtype), self.width)

    def reciprocal(self, shrink: Rows | float = 1.0) -> BlockFloat:
        """shrink/time, with an axis for lanes and without derivatives."""
        t, log_scale, _ = frozen(self)
        xp, octaves = array_module(t, log_scale, shrink), log_scale // math.log(2)
        rest = xp.exp(xp.clip(log_scale - octaves * math.log(2), 0, 1))
        (below, down), (above, up) = xp.frexp(t), xp.frexp(shrink / rest)
        exponent = up - down - octaves.astype(float_layout()[0])
        return BlockFloat((above / below)[..., None], exponent[..., None])

    def relative(self) -> tuple[Rows, Rows]:
        """The time and the width over the time's value. The first is 1, and has the derivatives."""
        t, log_scale, _ = frozen(self)
        growth = array_module(self).exp(self.log_scale - log_scale)
        return (1 + (self.t - t) / t) * growth, self.width / t


def times_points(unit: BlockFloat, y: Inexact[Either, "*rows lanes"]) -> BlockFloat:
    return BlockFloat(unit.mantissa * y, unit.exponent)


def log_of(x: BlockFloat) -> Float[Array, "*rows lanes"]:
    return array_module(x).log(x.mantissa) + x.exponent.astype(x.mantissa.dtype) * math.log(2)


class Answer(NamedTuple):
    """What a solver gives for each row.

    Attributes:
        log: the logarithm of the number that was asked for.
        derivative: of `log` in the logarithm of the time, or NaN if the solver does not give it.
        error: an estimate of the error of `log`.
    """

    log: Rows
    derivative: Rows
    error: Rows

    @property
    def is_accurate(self) -> Mask:
        is_relatively_small = self.error <= tolerance() * array_module(self).abs(self.log)
        return (self.error <= tolerance()) | (is_relatively_small & (self.error < math.inf))


class Gradient(NamedTuple):
    """The gradient of an answer's `log`."""

    table: Table
    time: Time
