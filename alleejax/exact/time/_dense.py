"""exp(QΔ) as a dense matrix, by a short positive series and squaring.

No step subtracts, so each entry keeps its relative accuracy. The cost is the cube of the states
times the logarithm of the time, whatever the rates. Rounding would double at each squaring, so the
rows are scaled back to their known sum of 1.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._batching.reversible import reversible_loop
from ..._numerics.arrays import float_type, frozen, matmul, select, widened
from ..._numerics.binomial import binomial
from ..._numerics.extended import float_layout, least_exponent
from ..._numerics.loops import Index
from ..._numerics.scaled import Scaled, exponent_of, power_of_two
from ...models._regimes import Number
from ...models._structure import MOST_DENSE_STATES
from ..chain._generator import Band, Generator
from ._gap import Extent

Matrix = Float[Array, "rows columns"]
# The series is of degree 9, over a time in which no state is left more than this often. It then
# errs by under 1e-18.
_SHORT = 1 / 16
# Each checkpoint holds a matrix. Their number squared is more squarings than any usual time needs.
_CHECKPOINTS = 6


def _headroom() -> int:
    """Chances are held times 2 to this power, which extends their range. A product is a float."""
    return int(0.46 * np.finfo(float_type()).maxexp)


def least_dense_log() -> float:
    """Chances down to e to this power are accurate: about −930 in float64."""
    return 0.9 * math.log(2) * (np.finfo(float_type()).minexp - _headroom())


class Columns(NamedTuple):
    """Which columns are states that a population can leave; and which are chances, not rewards."""

    moves: Bool[Array, " columns"]
    is_chance: Bool[Array, " columns"]

    @staticmethod
    def of(extent: Extent, states: int, rewards: int = 0) -> "Columns":
        """After the states come a column for being killed, and those of the rewards."""
        i = jnp.arange(states + 1 + rewards, dtype=np.int32)
        return Columns((i > extent.floor) & (i < jnp.minimum(extent.ceiling, states)), i <= states)


class Propagator(NamedTuple):
    """From each of some starts, the chance of each state, times 2^headroom.

    The columns that can still move are also over 2^`exponent`, so a survival never underflows.
    """

    values: Matrix
    exponent: Int[Array, ""]

    @staticmethod
    def of(chances: Matrix) -> "Propagator":
        return Propagator(chances * 2.0 ** _headroom(), jnp.zeros((), float_layout()[0]))

    def chances(self, columns: Columns) -> Scaled:
        return Scaled.of(
            self.values, jnp.where(columns.moves, self.exponent, 0)[None] - _headroom()
        )

    def then(self, later: "Propagator", columns: Columns) -> "Propagator":
        moves, unit = columns.moves[None], 2.0 ** -_headroom()
        onward = matmul(jnp.where(moves, self.values, 0), later.values) * unit
        peak = jnp.max(frozen(abs(onward)), where=moves, initial=0)
        shift = jnp.maximum(exponent_of(peak) - _headroom(), -2 * _headroom())
        exponent = self.exponent + later.exponent + shift
        # A survival whose logarithm is past the integers reads 0.
        least = least_exponent() // 16
        moving = jnp.where(exponent > least, onward * power_of_two(-shift), 0)
        ended = self.values + onward * power_of_two(self.exponent)
        return Propagator(jnp.where(moves, moving, ended), jnp.maximum(exponent, least))

    def with_unit_sums(self, columns: Columns) -> "Propagator":
        weights = jnp.where(columns.moves, power_of_two(self.exponent), columns.is_chance)
        sums = jnp.sum(self.values * weights[None], axis=1, keepdims=True) * 2.0 ** -_headroom()
        return self._replace(values=self.values / jnp.where(columns.is_chance[:, None], sums, 1))

    def squared(self, columns: Columns) -> "Propagator":
        return self.then(self, columns).with_unit_sums(columns)


def _below_the_diagonal(band: Float[Array, "states offsets"]) -> Matrix:
    """[n, n − 1 − c] is band[n, c]. In rows that are one shorter, each entry slides along."""
    states, width = band.shape
    flat = jnp.pad(band[:, ::-1], [(0, 0), (0, states + 1)]).ravel()[:-states]
    return flat.reshape(states, states + width)[:, width:]


def as_band(rates: Matrix) -> Band:
    """A matrix of rates as a band of full width, without its diagonal."""
    n, offset = np.ogrid[: len(rates), 1 : len(rates)]
    others = jnp.asarray(n, np.int32) - jnp.asarray(offset, np.int32)
    each = (jnp.take_along_axis(x, jnp.maximum(others, 0), axis=1) for x in (rates, rates.T))
    return Band(*(jnp.where(others >= 0, x, 0) for x in each))


def _rates(generator: Generator, states: int) -> Matrix:
    """Between the first `states` states, and to being killed. The diagonal is 0."""
    down, into = (_below_the_diagonal(x[:states]) for x in generator.rates)
    rates, each = down + into.T, generator.environments
    if generator.catastrophes.size:
        frequency, survival = jnp.moveaxis(generator.catastrophes, -1, 0)

        def fall(n: Index, m: Index) -> Float[Array, "environments environments"]:
            return jnp.diag(jnp.where(m < n, jnp.sum(frequency * binomial(n, m, survival), 1), 0))

        sizes = jnp.arange(-(-states // each), dtype=np.int32)
        falls = jax.vmap(jax.vmap(fall, (None, 0), 1), (0, None))(sizes, sizes)
        rates += falls.reshape(len(sizes) * each, -1)[:states, :states]
    killing = 0 if generator.killing is None else generator.killing
    return jnp.column_stack([rates, jnp.full(states, killing, rates.dtype)])


def _series(x: Matrix) -> Matrix:
    """Σ xᵏ/k! up to k = 9, in four products (Paterson and Stockmeyer, 1973)."""
    square = matmul(x, x)
    powers, cube = (jnp.eye(len(x), dtype=x.dtype), x, square), matmul(square, x)

    def three_terms(first: int) -> Matrix:
        a, b, c = (power / math.factorial(first + k) for k, power in enumerate(powers))
        return a + b + c

    total = three_terms(6) + cube / math.factorial(9)
    return three_terms(0) + matmul(cube, three_terms(3) + matmul(cube, total))


def _square(columns: Columns, _: Index, propagator: Propagator) -> Propagator:
    return propagator.squared(columns)


def propagator_over(
    generator: Generator, duration: Number, columns: Columns, rewards: Matrix
) -> Propagator:
    """`rewards` has a row for each state. Its columns add up, at those rates, over the time."""
    rates = jnp.column_stack([_rates(generator, len(rewards)), rewards])
    rates = jnp.where(columns.moves[:, None], widened(rates, rates.shape[1]), 0) * duration
    leaving = jnp.sum(rates, axis=1, where=columns.is_chance[None])
    fastest = frozen(leaving.max())
    squarings = jnp.maximum(exponent_of(fastest / _SHORT) + 1, 0)
    # Adding a multiple of the identity makes every entry positive, and only scales the rows.
    series = _series((rates + jnp.diag(fastest - leaving)) * power_of_two(-squarings))
    short = Propagator.of(series).with_unit_sums(columns)
    turns = jnp.where(fastest < np.inf, squarings, 0).astype(np.int32)
    return reversible_loop(_square, columns, short, turns, _CHECKPOINTS)


_Powering = tuple[Propagator, Propagator, Number]


def _next_bit(columns: Columns, _: Index, state: _Powering) -> _Powering:
    rows, power, times = state
    rows = select(frozen(times) % 2 == 1, rows.then(power, columns), rows)
    return rows, power.squared(columns), jnp.floor(times / 2)


def repeated(
    rows: Propagator, each_time: Propagator, times: Number, columns: Columns
) -> Propagator:
    """rows · each_time^times, by the bits of `times`."""
    bits = jnp.where(times >= 1, exponent_of(times) + 1, 0).astype(np.int32)
    return reversible_loop(_next_bit, columns, (rows, each_time, times), bits, _CHECKPOINTS)[0]


def dense_sizes(states: int) -> list[int]:
    """The sizes of the matrices that are compiled for a table. Each costs a third of the next."""
    # A table has a few states more than its size, for the jumps past its top.
    largest = states if states <= MOST_DENSE_STATES * 9 // 8 else MOST_DENSE_STATES
    return [*(int(x * largest) for x in (0.5, 0.7) if x * largest >= 64), largest]


def on_least_size(
    function: Callable[..., PyTree], count: Index, states: int, is_wanted: Array, *operands: PyTree
) -> PyTree:
    """`function(size, *operands)` at the first of the `dense_sizes` that holds `count` states.

    Where none does, or it is not wanted, the result is `function(0, *operands)`.
    """
    sizes = dense_sizes(states)
    which = jnp.where(is_wanted, jnp.sum(count > np.array(sizes, np.int32)), len(sizes))
    # Reverse mode would otherwise hold the matrices of every size, and of every call.
    ways = [jax.checkpoint(functools.partial(function, size)) for size in sizes]
    return lax.switch(which, [*ways, functools.partial(function, 0)], *operands)
