"""The factors of s − Q, stored for all states, and the solution of x(s − Q) = source.

The factors are plain floats unless s is not. The solution is of the source's kind: plain floats are
several times cheaper, and limit it to chances above about e⁻⁷⁰⁰. Under catastrophes the states
are taken in the blocks of `_thinning`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.arrays import widened
from ..._numerics.extended import joined, plain, pushed, zeros_like
from ..._numerics.loops import Index, between, downward, in_reverse, row_of, rows_like, with_row
from ..chain._generator import Generator
from ._elimination import Factor, Front, Numbers, fall, remove, rise
from ._thinning import Block, Thinning, block_length

ByState = Callable[[Index], Numbers]
Span = tuple[Index, Index]


class System(NamedTuple):
    """s − Q on the first `count` states. Solutions have the kind and the lanes of `zero`."""

    factors: Factor
    count: Index  # type: ignore[assignment]
    thinning: Thinning | None
    zero: Numbers

    @property
    def size(self) -> int:
        return len(self.factors.stay)

    @property
    def rises(self) -> int:
        return self.factors.arrivals.shape[1]

    @property
    def reach(self) -> int:
        return self.factors.landing.shape[1]

    def zeros(self, *shape: int) -> Numbers:
        return zeros_like(self.zero, *shape)

    def one_below(self, row: Index) -> Numbers:
        """A unit of time at one of the states that can rise into a span, and none at the others."""
        is_there = np.arange(self.rises, dtype=np.int32)[:, None] == row
        return self.zeros(self.rises) + is_there.astype(np.finfo(self.zero.dtype).dtype)


def longest_fall(generator: Generator) -> int:
    """The longest fall that the factors hold, counted in states."""
    (size, falls), each = generator.rates.down.shape, generator.environments
    if not generator.catastrophes.size:
        return falls
    return max(falls, each * block_length(each, size // each))


def risen(system: System, span: Span, below: Numbers, through: ByState | None) -> Numbers:
    """The times on a span of states, from those `below` it and from what fell `through`."""

    def step(n: Index, state: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        below, times = state
        x = rise(below, row_of(system.factors, n), through and through(n))
        return pushed(x, below), with_row(times, n, x)

    return between(*span, step, (below, system.zeros(system.size)))[1]


def rates_from(block: Block, within: Array, past: Array, n: Index) -> tuple[Array, Array]:
    """One state's chances in `within` and `past`, and 0 for the other environments."""
    size, environment = divmod(n, block.thinning.environments)
    is_own = np.arange(block.thinning.environments, dtype=np.int32) == environment
    own_within, own_past = row_of(within, size - block.first), row_of(past, size)
    return jnp.where(is_own[None, :, None], own_within, 0), jnp.where(is_own[None], own_past, 0)


def _remove_block(
    generator: Generator, s: Numbers, block: Block, front: Front, system: System
) -> tuple[Front, Factor]:
    """The second exit is for the catastrophes that fall past the block."""
    thinning, within, past = block.thinning, block.within(), block.past()

    def after_a_rise(row: Index) -> tuple[Array, Array]:
        """The rates of the catastrophes that strike above the block: into it, and past it."""
        times = risen(system, block.states(block.above), system.one_below(row), None)
        time_at, restore = block.on_one_scale(times, counts_past=True)
        near = block.inflow(block.landed(time_at), system.reach)
        far = thinning.rate(block.passed(time_at, past)).sum(axis=0)
        return plain(restore(near)), plain(restore(far))

    def step(n: Index, state: tuple[Front, Factor]) -> tuple[Front, Factor]:
        down, into = row_of(generator.rates, n)
        near, far = (thinning.rate(x).sum(axis=0) for x in rates_from(block, within, past, n))
        spaced = jnp.pad(near[:, None], [(0, 0), (thinning.environments - 1, 0)]).ravel()
        down = widened(down, system.reach) + widened(spaced, system.reach)
        exits = jnp.stack([s, jnp.full_like(s, far)])
        front, factor = remove(state[0], down[:, None], into[:, None], exits)
        return front, with_row(state[1], n, factor)

    near, far = lax.map(after_a_rise, jnp.arange(system.rises, dtype=np.int32))
    front = Front(front.passed + near, joined(front.lost[:, :1], far[:, None], axis=1))
    return in_reverse(*block.states(block.own), step, (front, system.factors))


def factorise(
    generator: Generator, s: Numbers, struck: Span, count: Index, zero: Numbers
) -> System:
    """On the first `count` states, of which those in the range `struck` have catastrophes."""
    (size, rises), reach = generator.rates.into.shape, longest_fall(generator)
    each, exits = generator.environments, 2 if generator.catastrophes.size else 1
    s = s if generator.killing is None else s + generator.killing[None]
    front = Front.empty(rises, reach, exits, s)
    rates: Float[Array, " 1"] = generator.rates.into[0, :1]
    example = zeros_like(rates, reach), zeros_like(rates, rises), zeros_like(s, exits)
    factors = rows_like(jax.eval_shape(remove, front, *example)[1], size)

    def step(n: Index, state: tuple[Front, Factor]) -> tuple[Front, Factor]:
        down, into = row_of(generator.rates, n)
        front, factor = remove(state[0], down[:, None], into[:, None], s[None])
        return front, with_row(state[1], n, factor)

    if not generator.catastrophes.size:
        return System(downward(count, step, (front, factors))[1], count, None, zero)
    sizes = struck[0] // each, struck[1] // each
    thinning = Thinning(*generator.catastrophes.T, sizes, count // each, size // each)  # type: ignore[call-arg]

    def remove_block(j: Index, state: tuple[Front, Factor]) -> tuple[Front, Factor]:
        system = System(state[1], count, thinning, zero)
        return _remove_block(generator, s, thinning.block(j), state[0], system)

    factors = downward(thinning.blocks(), remove_block, (front, factors))[1]
    return System(factors, count, thinning, zero)


def fall_through(system: System, source: ByState, records: Numbers, offset: Index) -> Numbers:
    """What passes through each state on its first way down. It is put in the rows from `offset`."""

    def step(n: Index, state: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        falling, through = fall(state[0], row_of(system.factors, n), source(n))
        return falling, with_row(state[1], offset + n, through)

    def through_block(j: Index, state: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        (falling, records), block = state, thinning.block(j)
        above, nothing = block.states(block.above), system.zeros(system.rises)
        times = risen(system, above, nothing, lambda n: row_of(records, offset + n))
        time_at, restore = block.on_one_scale(times, counts_past=False)
        falling = falling + restore(block.inflow(block.landed(time_at), system.reach))
        return in_reverse(*block.states(block.own), step, (falling, records))

    start = system.zeros(system.reach), records
    if system.thinning is None:
        return downward(system.count, step, start)[1]
    thinning = system.thinning
    return downward(thinning.blocks(), through_block, start)[1]
