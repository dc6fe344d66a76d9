"""Over one gap in time: p ↦ p exp(QΔ), by a given number of Padé steps, with its derivatives.

With R the approximant and h = Δ/steps, that is p R(hQ)^steps. Each step solves x(pole − hQ) = p at
a few complex poles, from factors that all steps share. Forward mode differentiates the steps
themselves. Reverse mode takes their adjoint, so it costs a few values however many rates move.

A distribution may be of plain floats, or `Scaled`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from ..._batching.adjoint import with_adjoint
from ..._batching.rows import as_a_row
from ..._numerics.arrays import select
from ..._numerics.checkpoints import Storage, there_and_back
from ..._numerics.extended import pushed, zeros_like
from ..._numerics.loops import Index, row_of, upward, with_row
from ..._numerics.scaled import Scaled
from ..chain._generator import Generator
from ..linear._adjoint import Sensitivity, factorise_back, solve_back
from ..linear._elimination import Numbers, rise
from ..linear._system import System, factorise, fall_through
from ._pade import Rational, exponential, integral

Distribution = Float[Array, " states"]
# The way back keeps the solutions of this many steps, and this many distributions to redo the rest.
KEPT_STEPS, _CHECKPOINTS = 8, 8


class Extent(NamedTuple):
    """The states and the steps that a gap is crossed with.

    Attributes:
        floor, ceiling: the states up to the first, and from the second up, keep what reaches them.
        steps: in time. With none, nothing changes.
    """

    floor: Int[Array, ""]
    ceiling: Int[Array, ""]
    steps: Int[Array, ""]

    def with_floor_if(self, absorbs: Shaped[Array, ""] | None) -> "Extent":
        if absorbs is None:
            return self
        return self._replace(floor=jnp.where(absorbs > 0, self.floor, -1))


class Carried(NamedTuple):
    """A distribution that has been carried over a gap.

    Attributes:
        end: the distribution after the steps.
        total: the sum of its mean over each step, if the rational function has weights for that.
        is_closed: as in a `Factor`, where the poles are real.
    """

    end: Numbers
    total: Numbers | None = None
    is_closed: Bool[Array, " states"] | None = None


_Moving = tuple[Generator, Numbers]
_Fixed = tuple[Extent, Rational]


def _real_part(x: Numbers) -> Numbers:
    """The real part of the sum over the lanes."""
    if isinstance(x, Scaled):
        return Scaled.of(x.mantissa.real.sum(), x.scale[0])
    return x.real.sum()


def _factorised(count: Index, moving: _Moving, fixed: _Fixed) -> System:
    (hq, start), (extent, rational) = moving, fixed
    zeros = Scaled.zeros if isinstance(start, Scaled) else jnp.zeros
    zero = zeros(rational.poles.shape, rational.poles.dtype)
    return factorise(hq, rational.poles, (extent.floor + 1, extent.ceiling), count, zero)


def _step(
    system: System, rational: Rational, start: Numbers, records: Numbers, slot: Index
) -> tuple[Carried, Numbers]:
    """One Padé step. What passes through each state is kept in a slot of the records."""
    offset = slot * system.size
    records = fall_through(system, lambda n: row_of(start, n)[None], records, offset)

    def add(n: Index, state: tuple[Numbers, Carried]) -> tuple[Numbers, Carried]:
        x = rise(state[0], row_of(system.factors, n), row_of(records, offset + n))
        mean = None if rational.mean_weights is None else _real_part(x * rational.mean_weights)
        own = Carried(_real_part(x * rational.weights), mean)
        return pushed(x, state[0]), with_row(state[1], n, own)

    blank = Carried(start, None if rational.mean_weights is None else zeros_like(start))
    return upward(system.count, add, (system.zeros(system.rises), blank))[1], records


def _forward(count: Index, moving: _Moving, fixed: _Fixed) -> Carried:
    (_, start), (extent, rational), system = moving, fixed, _factorised(count, moving, fixed)

    def step(turn: Index, state: tuple[Carried, Numbers]) -> tuple[Carried, Numbers]:
        before, records = state
        after, records = _step(system, rational, before.end, records, 0 * turn)
        total = None if before.total is None else before.total + after.total
        return Carried(after.end, total), records

    first = Carried(start, None if rational.mean_weights is None else zeros_like(start))
    last, _ = upward(extent.steps, step, (first, system.zeros(system.size)))
    is_closed = system.factors.is_closed
    return last._replace(is_closed=None if is_closed is None else is_closed[:, 0])


def _backward(count: Index, moving: _Moving, fixed: _Fixed, cotangent: Carried) -> _Moving:
    (hq, start), (extent, rational), system = moving, fixed, _factorised(count, moving, fixed)
    in_end, in_total = cotangent.end, cotangent.total
    if isinstance(start, Scaled):  # the cotangent is of the mantissas
        in_end, in_total = (
            None if x is None else Scaled.of(x.mantissa, -x.scale) for x in (in_end, in_total)
        )

    def advance(_: Index, before: Numbers, records: Numbers, slot: Index) -> PyTree:
        after, records = _step(system, rational._replace(mean_weights=None), before, records, slot)
        return after.end, records

    def retreat(_: Index, __: Numbers, records: Numbers, slot: Index, later: PyTree) -> PyTree:
        def reward(n: Index) -> Numbers:
            own = row_of(later[0], n)[None] * rational.weights
            if in_total is None:
                return own
            return own + row_of(in_total, n)[None] * rational.mean_weights

        def put(n: Index, z: Numbers, earlier: Numbers) -> Numbers:
            return with_row(earlier, n, _real_part(z))

        def through(n: Index) -> Numbers:
            return row_of(records, slot * system.size + n)

        return solve_back(system, through, reward, put, later)

    slots, checkpoints = (KEPT_STEPS, _CHECKPOINTS) if len(rational.poles) > 1 else (1, 1)
    storage = Storage.of(start, checkpoints, system.zeros(slots * system.size))
    last = in_end, Sensitivity.zeros(system), system.zeros(system.size)
    _, (in_start, sums, _), _ = there_and_back(advance, retreat, extent.steps, storage, slots, last)
    if isinstance(start, Scaled):
        in_start = Scaled(in_start.over(-start.scale), start.exponent)
    return factorise_back(system, hq, sums), in_start


def _if_any_steps(
    solver: Callable[..., PyTree], moving: _Moving, fixed: _Fixed, *more: PyTree
) -> PyTree:
    """It gives zeros where there are no steps."""
    (size, rises), extent = moving[0].rates.into.shape, fixed[0]
    count = jnp.minimum(extent.ceiling + rises, size)
    return as_a_row(solver, extent.steps > 0, count, moving, fixed, *more)


def carried(
    hq: Generator, start: Numbers, extent: Extent, rational: Rational, known: Numbers | None = None
) -> Carried:
    """start · R(hQ)^steps. If it is `known`, only its derivatives are computed."""
    moving, nothing = (hq.absorbing(extent.floor, extent.ceiling), start), zeros_like(start)
    idle = Carried(
        start,
        None if rational.mean_weights is None else nothing,
        None if np.dtype(rational.poles.dtype).kind == "c" else jnp.zeros(len(start), bool),
    )
    forward, backward = (functools.partial(_if_any_steps, x) for x in (_forward, _backward))
    fixed = extent, jax.tree.map(jnp.asarray, rational)
    result = idle if known is None else idle._replace(end=known)
    result = with_adjoint(forward, backward, moving, fixed, result, is_known=known is not None)
    return select(extent.steps > 0, result, idle)


def over_gap(
    generator: Generator,
    start: Numbers,
    duration: Float[Array, ""],
    extent: Extent,
    with_occupancy: bool = False,
    known: Numbers | None = None,
) -> Carried:
    """The distribution after the duration; and if that is wanted, the mean time in each state."""
    h = duration / jnp.maximum(extent.steps, 1)
    end, total, _ = carried(generator.times(h), start, extent, exponential(with_occupancy), known)
    return Carried(end, None if total is None else total * h)


def for_ever(generator: Generator, start: Scaled, extent: Extent) -> tuple[Scaled, Array]:
    """The mean time that is ever spent in each state, and which of the states are closed.

    At a closed state, such as one that absorbs, it is the chance of ending there.
    """
    extent = extent._replace(steps=jnp.minimum(extent.steps, 1))
    end, _, is_closed = carried(generator, start, extent, integral())
    assert is_closed is not None
    return end, is_closed
