"""Catastrophes, for solvers that remove sizes from the top down, in blocks.

A catastrophe can fall to any size, so its rows are long. They are made on demand, one block of
columns at a time, by Pascal's rule. Within a block, a row is short, and whatever falls past the
block is one number. When the removal comes to a block, the time that is spent above it gives what
lands in it. No step subtracts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..._batching.schedule import on_accelerator
from ..._numerics.binomial import binomial, log_bound
from ..._numerics.reversible import Index, State, between, in_reverse, row_of, upward, with_row

# By kind and environment, the chances of falling to each size of a block, from the lowest up.
Chances = Float[Array, "kinds environments block"]
ByLevel = Callable[[Index], Inexact[Array, "environments lanes"]]
# The most states. A solver keeps a block's width of numbers for each, or 0.5 GB on a CPU.
MOST_STATES = 2**16
# Levels that are tried, to find those that can fall to a block.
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
    """Of the levels 0 to `count` − 1.

    Attributes:
        lowest: the size at level 0.
        spared: the levels under this one have no catastrophes.
        tails: [m] is the chance that the top falls under the size m.
    """

    frequency: Float[Array, "kinds environments"]
    survival: Float[Array, "kinds environments"]
    lowest: Index
    spared: Index
    count: Index  # type: ignore[assignment]
    tails: Float[Array, "sizes kinds environments"]

    @staticmethod
    def of(
        catastrophes: Float[Array, "environments kinds 2"],
        sizes: int,
        lowest: Index,
        spared: Index,
        count: Index,
    ) -> "Thinning | None":
        if not catastrophes.size:
            return None
        (frequency, survival), top = catastrophes.T, lowest + count - 1

        def add(m: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            return state[0] + binomial(top, m, survival), with_row(state[1], m, state[0])

        start = 0 * survival, jnp.zeros((sizes, *survival.shape), survival.dtype)
        return Thinning(frequency, survival, lowest, spared, count, upward(top + 1, add, start)[1])

    @property
    def environments(self) -> int:
        return self.frequency.shape[1]

    @property
    def length(self) -> int:
        return block_length(self.environments, len(self.tails))

    def rate(self, chances: Inexact[Array, "kinds environments *rest"]) -> Array:
        """Of catastrophes of any kind that do what has these chances."""
        frequency = self.frequency.reshape(*self.frequency.shape, *[1] * (chances.ndim - 2))
        first, *others = jnp.unstack(frequency * chances)
        return sum(others, first)

    def blocks(self) -> Index:
        return -(-self.count // self.length)

    def _sources(self, first: Index) -> tuple[Index, Index]:
        """Of the block that begins at `first`. Either end may be too wide by one probe's stride."""
        stride = (self.count - first) // _PROBES + 1
        levels = first + stride * np.arange(_PROBES, dtype=np.int32)
        n, lives = (self.lowest + levels)[None, None], lax.stop_gradient(self.survival)[..., None]
        # Sizes beside the block count too, for the slopes at a survival of 0 or 1.
        least, most = self.lowest + first - 2, self.lowest + first + self.length + 1
        nearest = jnp.clip(n * lives, least, jnp.minimum(most, n))
        is_remote = log_bound(n, nearest, lives) < math.log(np.finfo(lives.dtype).tiny)
        is_low = jnp.all(is_remote & (n * lives < nearest), axis=(0, 1))
        is_high = jnp.all(is_remote & (n * lives > nearest), axis=(0, 1))
        return (
            jnp.max(jnp.where(is_low, levels, first)),
            jnp.min(jnp.where(is_high, jnp.minimum(levels, self.count), self.count)),
        )

    def block(self, index: Index) -> "Block":
        first = index * self.length
        sources, m = self._sources(first), self.lowest + first

        def add(i: Index, entering: Array) -> Array:
            n = self.lowest + i
            chance = self.survival * binomial(n - 1, m - 1, self.survival)
            return with_row(entering, i, jnp.where((n == 0) & (m == 0), 1, chance))

        return Block(self, first, sources, between(*sources, add, jnp.zeros_like(self.tails)))


class Block(NamedTuple):
    """Attributes:
    first: its lowest level.
    sources: the range of levels whose chance of falling to it is within that of floats.
    entering: at each level, the chance that its last individual is the one that brings the
        survivors up to the block.
    """

    thinning: Thinning
    first: Index
    sources: tuple[Index, Index]
    entering: Float[Array, "sizes kinds environments"]

    @property
    def levels(self) -> tuple[Index, Index]:
        return self.first, jnp.minimum(self.first + self.thinning.length, self.thinning.count)

    @property
    def above(self) -> tuple[Index, Index]:
        """The levels from the block's end to the last source."""
        return self.first + self.thinning.length, self.sources[1]

    def log_reach(self, i: Index) -> Float[Array, ""]:
        """A bound on the chance that a catastrophe leads from level i to the block, or under it.

        Kinds that never strike count only if all are so, for the sake of their slopes.
        """
        frequency, survival = lax.stop_gradient(self.thinning[:2])
        n, end = self.thinning.lowest + i, self.thinning.lowest + self.above[0] + 1
        logs = jnp.where(n * survival > end, log_bound(n, end, survival), 0)
        return jnp.where((frequency > 0) | jnp.all(frequency == 0), logs, -np.inf).max()

    def _unless_spared(self, i: Index, x: Array) -> Array:
        return jnp.where(i < self.thinning.spared, 0, x)

    def _over_sources(self, use: Callable[[Index, Chances, State], State], state: State) -> State:
        lives = self.thinning.survival[..., None]

        def advance(i: Index, both: tuple[Chances, State]) -> tuple[Chances, State]:
            risen = row_of(self.entering, i)[..., None], lives * both[0][..., :-1]
            chances = (1 - lives) * both[0] + jnp.concatenate(risen, axis=-1)
            return chances, use(i, chances, both[1])

        nothing = jnp.zeros((*lives.shape[:2], self.thinning.length), lives.dtype)
        return between(*self.sources, advance, (nothing, state))[1]

    def within(self) -> Float[Array, "block environments block"]:
        """[i, e, c] is the rate from the block's level i to its level i − 1 − c."""
        lives, length = self.thinning.survival[..., None], self.thinning.length
        dead = np.arange(length + 1, dtype=np.int32)[None, None]

        def advance(i: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            one_more = jnp.pad(state[0][..., :-1], [(0, 0), (0, 0), (1, 0)])
            entering = jnp.where(dead == i - self.first, row_of(self.entering, i)[..., None], 0)
            chances = lives * state[0] + (1 - lives) * one_more + entering
            rates = self._unless_spared(i, self.thinning.rate(chances[..., 1:]))
            return chances, with_row(state[1], i - self.first, rates)

        chances = jnp.zeros((*lives.shape[:2], length + 1), lives.dtype)
        rates = jnp.zeros((length, lives.shape[1], length), lives.dtype)
        return between(*self.levels, advance, (chances, rates))[1]

    def past(self) -> Float[Array, "sizes environments"]:
        """At each level from the block up, the rate of falling under it."""

        def add(i: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            rates = with_row(state[1], i, self._unless_spared(i, self.thinning.rate(state[0])))
            return state[0] + row_of(self.entering, i), rates

        from_the_top = row_of(self.thinning.tails, self.thinning.lowest + self.first)
        start = from_the_top, jnp.zeros_like(self.entering[:, 0])
        return in_reverse(self.first, self.sources[1], add, start)[1]

    def landed(self, at: ByLevel) -> Inexact[Array, "kinds environments block lanes"]:
        """On each of its levels, after one catastrophe strikes what is `at` each level."""

        def add(i: Index, chances: Chances, total: Array) -> Array:
            struck = self._unless_spared(i, _in_reals(at(i)))
            return total + struck[None, :, :, None] * chances[:, :, None]

        example = at(self.first)
        shape = (*self.entering.shape[1:], _in_reals(example).shape[1], self.thinning.length)
        total = self._over_sources(add, jnp.zeros(shape, self.entering.dtype))
        return _like(example, total.swapaxes(2, 3))

    def from_above(self, at: ByLevel) -> Inexact[Array, "block environments lanes"]:
        """The flow from the levels above it to each of its own, from the highest down."""
        landed = self.landed(lambda i: jnp.where(i < self.above[0], 0, at(i)))
        return self.thinning.rate(landed).swapaxes(0, 1)[::-1]

    def earned(
        self, values: Inexact[Array, "block environments lanes"]
    ) -> Inexact[Array, "sizes environments lanes"]:
        """The transpose of that: at each level, the rate of falling to the block's `values`."""
        parts = _in_reals(values).transpose(1, 2, 0)

        def put(i: Index, chances: Chances, found: Array) -> Array:
            total = jnp.sum(self.thinning.rate(chances)[:, None] * parts, axis=-1)
            return with_row(found, i, _like(values, self._unless_spared(i, total)))

        nothing = jnp.zeros((len(self.entering), *values.shape[1:]), values.dtype)
        return self._over_sources(put, nothing)
