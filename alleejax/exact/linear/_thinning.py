"""Catastrophes, for an elimination that removes sizes from the top down, in blocks.

A catastrophe can fall to any size, so its rows are long. They are made on demand, one block of
columns at a time, by Pascal's rule. Within a block, a row is short, and whatever falls past the
block is one number. When the removal comes to a block, the time that is spent above it gives what
lands in it. No step subtracts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, PyTree

from ..._batching.schedule import on_accelerator
from ..._numerics.binomial import binomial, log_bound
from ..._numerics.extended import least_exponent
from ..._numerics.loops import Index, State, between, in_reverse, row_of, upward, with_row
from ..._numerics.scaled import Scaled, exponent_of, highest_plain_exponent, scale_of
from ._elimination import Numbers

# By kind and environment, the chances of falling to each size of a block, from the lowest up.
Chances = Float[Array, "kinds environments block"]
BySize = Callable[[Index], Inexact[Array, "environments lanes"]]
# The most states. A solver keeps a block's width of numbers for each, or 0.5 GB on a CPU.
MOST_STATES = 2**16
# Sizes that are tried, to find those that can fall to a block.
_PROBES = 128


def block_length(environments: int, sizes: int) -> int:
    """Longer blocks take more memory, and shorter ones more trips of loops, which a GPU minds."""
    return min(max((256 if on_accelerator() else 128) // environments, 8), sizes)


def _in_reals(x: Inexact[Array, "*shape lanes"]) -> Float[Array, "*shape parts"]:
    """XLA makes vector code only of real numbers."""
    return jnp.concatenate([x.real, x.imag], axis=-1) if jnp.iscomplexobj(x) else x


def _like(example: Array, parts: Float[Array, "*shape parts"]) -> Inexact[Array, "*shape lanes"]:
    return lax.complex(*jnp.split(parts, 2, axis=-1)) if jnp.iscomplexobj(example) else parts


class Thinning(NamedTuple):
    """The catastrophes on the first `count` sizes of a table that holds `sizes`.

    Attributes:
        struck: the range of sizes that have catastrophes.
    """

    frequency: Float[Array, "kinds environments"]
    survival: Float[Array, "kinds environments"]
    struck: tuple[Index, Index]
    count: Index  # type: ignore[assignment]
    sizes: int

    @property
    def environments(self) -> int:
        return self.frequency.shape[1]

    @property
    def length(self) -> int:
        return block_length(self.environments, self.sizes)

    def rate(self, chances: Inexact[Array, "kinds environments *rest"]) -> Array:
        """Σ frequency · chance over the kinds: the rate of an outcome that has these chances."""
        frequency = self.frequency.reshape(*self.frequency.shape, *[1] * (chances.ndim - 2))
        first, *others = jnp.unstack(frequency * chances)
        return sum(others, first)

    def blocks(self) -> Index:
        return -(-self.count // self.length)

    def _sources(self, first: Index) -> tuple[Index, Index]:
        """The sizes that can fall to the block at `first`, with up to a stride more at each end."""
        stride = (self.count - first) // _PROBES + 1
        probes = first + stride * np.arange(_PROBES, dtype=np.int32)
        n, lives = probes[None, None], lax.stop_gradient(self.survival)[..., None]
        # Sizes beside the block count too, for the derivatives at a survival of 0 or 1.
        nearest = jnp.clip(n * lives, first - 2, jnp.minimum(first + self.length + 1, n))
        is_remote = log_bound(n, nearest, lives) < math.log(np.finfo(lives.dtype).tiny)
        is_low = jnp.all(is_remote & (n * lives < nearest), axis=(0, 1))
        is_high = jnp.all(is_remote & (n * lives > nearest), axis=(0, 1))
        return (
            jnp.max(jnp.where(is_low, probes, first)),
            jnp.min(jnp.where(is_high, jnp.minimum(probes, self.count), self.count)),
        )

    def block(self, index: Index) -> "Block":
        first = index * self.length

        def add(n: Index, entering: Array) -> Array:
            chance = self.survival * binomial(n - 1, first - 1, self.survival)
            return with_row(entering, n, jnp.where((n == 0) & (first == 0), 1, chance))

        sources = self._sources(first)
        zeros = jnp.zeros((self.sizes, *self.survival.shape), self.survival.dtype)
        return Block(self, first, sources, between(*sources, add, zeros))

    def with_derivative(self, index: Index, of_block: Callable[["Block"], PyTree]) -> PyTree:
        """On a new first axis: some chances, and their derivative in their own kind's survival."""

        def at(survival: Array) -> PyTree:
            return of_block(self._replace(survival=survival).block(index))

        both = jax.jvp(at, (self.survival,), (jnp.ones_like(self.survival),))
        return jax.tree.map(lambda *x: jnp.stack(x), *both)


class Block(NamedTuple):
    """A range of sizes, and the chances that a catastrophe falls into it.

    Attributes:
        first: its lowest size.
        sources: the range of sizes whose chance of falling to it is within that of floats.
        entering: at each size, the chance that its last individual is the one that brings the
            survivors up to the block.
    """

    thinning: Thinning
    first: Index
    sources: tuple[Index, Index]
    entering: Float[Array, "sizes kinds environments"]

    @property
    def own(self) -> tuple[Index, Index]:
        return self.first, jnp.minimum(self.first + self.thinning.length, self.thinning.count)

    @property
    def above(self) -> tuple[Index, Index]:
        """The sizes from the block's end to the last source."""
        return self.first + self.thinning.length, self.sources[1]

    def states(self, sizes: tuple[Index, Index]) -> tuple[Index, Index]:
        return sizes[0] * self.thinning.environments, sizes[1] * self.thinning.environments

    def _if_struck(self, n: Index, x: Array) -> Array:
        lowest, end = self.thinning.struck
        return jnp.where((n >= lowest) & (n < end), x, 0)

    def _over_sources(self, use: Callable[[Index, Chances, State], State], state: State) -> State:
        lives = self.thinning.survival[..., None]

        def advance(n: Index, both: tuple[Chances, State]) -> tuple[Chances, State]:
            risen = row_of(self.entering, n)[..., None], lives * both[0][..., :-1]
            chances = (1 - lives) * both[0] + jnp.concatenate(risen, axis=-1)
            return chances, use(n, chances, both[1])

        nothing = jnp.zeros((*lives.shape[:2], self.thinning.length), lives.dtype)
        return between(*self.sources, advance, (nothing, state))[1]

    def within(self) -> Float[Array, "block kinds environments block"]:
        """[i, k, e, c] is the chance to fall from the block's size i to its size i − 1 − c."""
        lives, length = self.thinning.survival[..., None], self.thinning.length
        dead = np.arange(length + 1, dtype=np.int32)[None, None]

        def advance(n: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            one_more = jnp.pad(state[0][..., :-1], [(0, 0), (0, 0), (1, 0)])
            entering = jnp.where(dead == n - self.first, row_of(self.entering, n)[..., None], 0)
            chances = lives * state[0] + (1 - lives) * one_more + entering
            return chances, with_row(state[1], n - self.first, self._if_struck(n, chances[..., 1:]))

        chances = jnp.zeros((*lives.shape[:2], length + 1), lives.dtype)
        rows = jnp.zeros((length, *lives.shape[:2], length), lives.dtype)
        return between(*self.own, advance, (chances, rows))[1]

    def past(self) -> Float[Array, "sizes kinds environments"]:
        """At each size from the block up, the chance of falling under it."""
        survival, highest = self.thinning.survival, self.sources[1] - 1

        def add(n: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            rows = with_row(state[1], n, self._if_struck(n, state[0]))
            return state[0] + row_of(self.entering, n), rows

        tail = upward(self.first, lambda m, x: x + binomial(highest, m, survival), 0 * survival)
        return in_reverse(self.first, highest + 1, add, (tail, jnp.zeros_like(self.entering)))[1]

    def _log_reach(self, n: Index) -> Float[Array, ""]:
        """A bound on the chance that a catastrophe leads from the size n to the block, or under it.

        Kinds that never strike count only if all are so, for the sake of their derivatives.
        """
        frequency, survival = lax.stop_gradient((self.thinning.frequency, self.thinning.survival))
        end = self.above[0] + 1
        logs = jnp.where(n * survival > end, log_bound(n, end, survival), 0)
        return jnp.where((frequency > 0) | jnp.all(frequency == 0), logs, -np.inf).max()

    def on_one_scale(
        self, times: Numbers, counts_past: bool
    ) -> tuple[BySize, Callable[[Array], Numbers]]:
        """The times above the block as plain floats, and the way back from those to their kind.

        The scale is set by those that send most to the block, or also past it if that counts. Far
        longer ones may send nothing.
        """
        by_size = jax.tree.map(lambda x: x.reshape(self.thinning.sizes, -1, x.shape[1]), times)
        if not isinstance(times, Scaled):
            return lambda n: row_of(by_size, n), lambda x: x

        def larger(n: Index, exponent: Array) -> Array:
            reach = jnp.maximum(self._log_reach(n) / math.log(2), least_exponent() // 8)
            own = row_of(by_size.exponent, n).max() + reach.astype(exponent.dtype)
            return jnp.maximum(exponent, own)

        lowest = self.above[0] if counts_past else jnp.maximum(self.above[0], self.sources[0])
        zero = Scaled.zeros((), self.entering.dtype)
        exponent = between(lowest, self.above[1], larger, zero.exponent)
        scale = scale_of(exponent)
        return lambda n: row_of(by_size, n).over(scale), lambda x: Scaled.of(x, scale)

    def landed(self, time_at: BySize) -> Inexact[Array, "kinds environments block lanes"]:
        """Σ time · chance over the sizes above the block, on each of its own from the top down."""

        def add(n: Index, chances: Chances, total: Array) -> Array:
            time = jnp.where(n < self.above[0], 0, self._if_struck(n, _in_reals(time_at(n))))
            return total + time[None, :, :, None] * chances[:, :, None]

        example = time_at(self.first)
        shape = (*self.entering.shape[1:], _in_reals(example).shape[1], self.thinning.length)
        total = self._over_sources(add, jnp.zeros(shape, self.entering.dtype))
        return _like(example, total.swapaxes(2, 3))[:, :, ::-1]

    def passed(self, time_at: BySize, past: Array) -> Inexact[Array, "kinds environments lanes"]:
        """The same for the chances of falling `past` it."""

        def add(n: Index, total: Array) -> Array:
            return total + time_at(n)[None] * row_of(past, n)[..., None]

        example = time_at(self.first)
        zeros = jnp.zeros((past.shape[1], *example.shape), example.dtype)
        return between(*self.above, add, zeros)

    def by_size(self, by_state: Numbers) -> Numbers:
        """The block's entries of a front, with the axes of `landed`."""
        length, each = self.thinning.length, self.thinning.environments
        shaped = jax.tree.map(lambda x: x[: length * each].reshape(length, each, -1), by_state)
        return jax.tree.map(lambda x: x[:, ::-1].swapaxes(0, 1), shaped)

    def inflow(self, landed: Array, reach: int) -> Inexact[Array, "reach lanes"]:
        """The flow into each of its states, in the order of a front."""
        flows = self.thinning.rate(landed)[::-1].swapaxes(0, 1).reshape(-1, landed.shape[-1])
        return jnp.pad(flows, [(0, reach - len(flows)), (0, 0)])

    def rewards(self, values: Numbers) -> Callable[[Index], Numbers]:
        """The transpose of `landed`: the rate at which a state falls to the block's `values`."""
        scale, values = None, self.by_size(values)
        if isinstance(values, Scaled):
            # The least value may have the greatest chance, so the floats' whole range is used.
            frequency = exponent_of(jnp.maximum(self.thinning.frequency.max(), 1))
            highest = scale_of(values.exponent.max())
            scale = highest - highest_plain_exponent() + frequency
            values = values.over(scale)
        parts = _in_reals(values[:, ::-1]).swapaxes(1, 2)

        def put(n: Index, chances: Chances, rows: Array) -> Array:
            total = jnp.sum(self.thinning.rate(chances)[:, None] * parts, axis=-1)
            return with_row(rows, n, _like(values, self._if_struck(n, total)))

        zeros = jnp.zeros((self.thinning.sizes, len(values), values.shape[-1]), values.dtype)
        rows = self._over_sources(put, zeros).reshape(-1, values.shape[-1])
        return lambda n: row_of(rows, n) if scale is None else Scaled.of(row_of(rows, n), scale)
