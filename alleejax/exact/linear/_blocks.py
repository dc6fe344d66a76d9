"""Elimination on a lattice, a block of states at a time.

In the order of their total, the states of a lattice make s − Q a wide band. Cut into blocks as wide
as the band, it is block tridiagonal, with the parts `down`, `within` and `up`. Removing the blocks
from the top down is `_elimination` with matrices for numbers:

    links(b) = within(b) + up(b) visits(b + 1) down(b + 1)
    exits(b) = s + up(b) visits(b + 1) exits(b + 1)

`visits(b)` is the mean time in each of the block's states, from each, until the population is in a
lower block or has taken an exit. Its pivots are sums of rates, so nothing is subtracted. Neither is
it in reverse mode, where the usual adjoint would lose every digit of a long-lived population.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._numerics.arrays import matmul
from ..._numerics.markov import PANEL, fundamental_matrix
from ..._numerics.scaled import Scaled, exponent_of, power_of_two, scale_of
from ..chain._lattice import JumpRates, Lattice

ByBlock = Inexact[Array, "blocks width"]
Matrix = Inexact[Array, "width width"]


class Layout(NamedTuple):
    """The place of each state of a lattice in the blocks.

    Attributes:
        states: the state at each place. Padding has the number of states.
        places: the inverse of that. A state that no population can reach has the number of places.
        steps, back: how many places each jump leads on, and from how many places back it arrives.
    """

    states: Int[np.ndarray, "blocks width"]
    places: Int[np.ndarray, " states"]
    steps: Int[np.ndarray, "blocks jumps width"]
    back: Int[np.ndarray, "blocks jumps width"]

    @property
    def width(self) -> int:
        return self.states.shape[1]

    def in_blocks(self, x: Inexact[Array, " states"]) -> ByBlock:
        return jnp.append(x, jnp.zeros((), x.dtype))[self.states]

    def on_states(self, x: ByBlock) -> Inexact[Array, " states"]:
        return jnp.append(x, jnp.zeros((), x.dtype))[self.places]


def _in_order_of(lattice: Lattice, weights: tuple[bool, ...]) -> Layout:
    """By the sum of some variables, and then as on the lattice."""
    indices = np.indices(lattice.shape, np.int32).reshape(len(lattice.shape), -1)
    kept = np.flatnonzero(indices[:-1].sum(axis=0) <= lattice.tops[-1] + lattice.rises[-1])
    states = kept[np.argsort(indices[:-1][list(weights)].sum(axis=0)[kept], kind="stable")]
    places = np.full(lattice.size, -1)
    places[states] = own = np.arange(len(states))

    def places_on(move: np.ndarray) -> np.ndarray:
        ends = indices[:, states] + move[:, None]
        is_there = np.all((ends >= 0) & (ends < np.array(lattice.shape)[:, None]), axis=0)
        others = places[np.ravel_multi_index(ends, lattice.shape, mode="clip")]
        return np.where(is_there & (others >= 0), others - own, 0)

    moves = np.array(lattice.moves)
    steps, back = np.array([places_on(x) for x in moves]), -np.array([places_on(-x) for x in moves])
    width = PANEL * max(-(-abs(steps).max() // PANEL), 1)
    padding = -len(states) % width

    def by_block(x: np.ndarray) -> np.ndarray:
        padded = np.pad(x, [(0, 0), (0, padding)]).astype(np.int32)
        return padded.reshape(len(x), -1, width).swapaxes(0, 1)

    states = np.pad(states, (0, padding), constant_values=lattice.size).astype(np.int32)
    places = np.where(places < 0, len(states), places).astype(np.int32)
    return Layout(states.reshape(-1, width), places, by_block(steps), by_block(back))


@functools.lru_cache(maxsize=16)
def layout_of(lattice: Lattice) -> Layout:
    """The order of the size is preferred, as each block has its own exponent for the range of
    floats. Another is taken where its band is clearly narrower."""
    count = len(lattice.counted)
    by_size = lattice.counted if any(lattice.counted) else (True,) * count
    others = {(True,) * count, *(tuple(np.arange(count) == i) for i in range(count))} - {by_size}
    preferred, *each = (_in_order_of(lattice, x) for x in [by_size, *sorted(others)])
    narrowest = min(each, key=lambda x: x.width, default=preferred)
    return narrowest if 4 * narrowest.width < 3 * preferred.width else preferred


class Links(NamedTuple):
    """Between each state of a block and the `others` of another, for each jump that can lead so."""

    rates: Float[Array, "*blocks jumps width"]
    others: Int[Array | np.ndarray, "*blocks jumps width"]

    @staticmethod
    def of(rates: Float[Array, "blocks jumps width"], steps: np.ndarray, side: int) -> "Links":
        """The links to the block below (`side` = −1), the same block (0) or that above (1)."""
        block, others = divmod(np.arange(steps.shape[-1], dtype=np.int32) + steps, steps.shape[-1])
        applies = (block == side) & (steps != 0)
        jumps = np.flatnonzero(applies.any(axis=(0, 2)))
        return Links(jnp.where(applies[:, jumps], rates[:, jumps], 0), others[:, jumps])

    def gathered(self, x: Inexact[Array, " width *rest"]) -> Inexact[Array, " width *rest"]:
        """Σ rate · x[other], for each state."""
        shape = (-1, *[1] * (x.ndim - 1))
        rows = (x.at[others].get(mode="promise_in_bounds") for others in self.others)
        terms = (w.reshape(shape) * row for w, row in zip(self.rates, rows, strict=True))
        return sum(terms, jnp.zeros_like(x))

    def dense(self) -> Matrix:
        width = self.rates.shape[-1]
        rows = np.broadcast_to(np.arange(width, dtype=np.int32), self.rates.shape)
        return jnp.zeros((width, width), self.rates.dtype).at[rows, self.others].add(self.rates)


class Blocks(NamedTuple):
    """The factors of s − Q.

    Attributes:
        is_closed: as in a `Factor`. The time at such a state is the chance of ending there.
        from_above, from_below: the jumps that arrive in each block.
    """

    visits: Inexact[Array, "blocks width width"]
    is_closed: Bool[Array, "blocks width"]
    from_above: Links
    from_below: Links


def factorise(
    lattice: Lattice,
    rates: JumpRates,
    s: Inexact[Array, " states"],
    is_vast: Bool[Array, ""] | bool = False,
) -> Blocks:
    """The factors of s − Q.

    The derivative in an exit rate of 0 is a mean time. Where that time `is_vast`, the derivative is
    left out, since it would overflow and spoil the others.
    """
    layout = layout_of(lattice)
    leaving = jax.vmap(layout.in_blocks, out_axes=1)(rates)
    flat = leaving.swapaxes(0, 1).reshape(len(rates), -1)
    sources = np.arange(flat.shape[1], dtype=np.int32).reshape(-1, 1, layout.width) - layout.back
    arriving = flat[np.arange(len(rates), dtype=np.int32)[None, :, None], sources]
    down, within, up = (Links.of(leaving, layout.steps, side) for side in (-1, 0, 1))
    from_below, from_above = (Links.of(arriving, -layout.back, side) for side in (-1, 1))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def remove(above: tuple[Matrix, Array], block: tuple) -> tuple[tuple, tuple]:
        (visits, lost), (within, up, from_above, falling, s) = above, block
        links = within.dense() + from_above.gathered(up.gathered(visits).T).T
        exits = s + up.gathered(lost)
        visits, is_closed = fundamental_matrix(links, exits + falling)
        exits = jnp.where(is_vast & (exits == 0), 0, exits)
        return (visits, matmul(visits, exits + is_closed)), (visits, is_closed)

    blocks = within, up, from_above, down.rates.sum(axis=1), layout.in_blocks(s)
    top = jnp.zeros((layout.width,) * 2, s.dtype), jnp.zeros(layout.width, s.dtype)
    _, (visits, is_closed) = lax.scan(remove, top, blocks, reverse=True)
    return Blocks(visits, is_closed, from_above, from_below)


class _Part(NamedTuple):
    """A block's part of a vector: values · 2^exponent."""

    values: Inexact[Array, "*blocks width"]
    exponent: Int[Array, "*blocks"]

    @staticmethod
    def of(values: Inexact[Array, " width"], exponent: Int[Array, ""]) -> "_Part":
        shift = exponent_of(abs(lax.stop_gradient(values)).max())
        return _Part(values * power_of_two(-shift), exponent + shift)

    def plus(self, other: "_Part") -> "_Part":
        """Zeros do not set the exponent of a sum."""
        own, its = (jnp.any(x.values != 0) for x in (self, other))
        larger = jnp.where(own, jnp.maximum(self.exponent, other.exponent), other.exponent)
        exponent = jnp.where(its, larger, self.exponent)
        a, b = (x.values * power_of_two(x.exponent - exponent) for x in (self, other))
        return _Part.of(a + b, exponent)


def _solved(blocks: Blocks, source: _Part) -> _Part:
    """x(s − Q) = source. What falls into each block is found first, and then the times rise."""

    def sweep(links: Links, parts: _Part, reverse: bool) -> tuple[_Part, _Part]:
        def step(before: _Part, block: tuple[Matrix, Links, _Part]) -> tuple[_Part, tuple]:
            visits, links, own = block
            inflow = _Part(links.gathered(before.values), before.exponent).plus(own)
            times = _Part.of(matmul(inflow.values, visits), inflow.exponent)
            return times, (inflow, times)

        none = jax.tree.map(lambda x: jnp.zeros_like(x[0]), parts)
        return lax.scan(step, none, (blocks.visits, links, parts), reverse=reverse)[1]

    through, _ = sweep(blocks.from_above, source, reverse=True)
    return sweep(blocks.from_below, through, reverse=False)[1]


def solve(lattice: Lattice, blocks: Blocks, source: Inexact[Array, " states"]) -> Array:
    """The solution of x(s − Q) = source, in plain floats."""
    layout = layout_of(lattice)
    values = layout.in_blocks(source).astype(blocks.visits.dtype)
    values, exponent = _solved(blocks, _Part(values, exponent_of(jnp.zeros(len(values)))))
    return layout.on_states(values * power_of_two(exponent)[:, None])


def solve_scaled(lattice: Lattice, blocks: Blocks, source: Scaled) -> Scaled:
    """As `solve`, at a real s, and in numbers of extended range."""
    layout = layout_of(lattice)
    padded = jax.tree.map(jnp.append, source, Scaled.zeros((), source.dtype))[layout.states]
    scale = scale_of(padded.exponent.max(axis=1))
    scale = jnp.where(jnp.any(padded.mantissa != 0, axis=1), scale, 0)
    values, exponent = _solved(blocks, _Part(padded.over(scale[:, None]), scale))
    exponents = jnp.broadcast_to(exponent[:, None], values.shape)
    return Scaled.of(layout.on_states(values), layout.on_states(exponents))
