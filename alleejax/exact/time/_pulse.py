"""What a pulse does to a distribution: binomial thinning, and then a shift.

On whole sizes that is exact. On nodes, what lands between them is shared out by the weights of
Lagrange's interpolation, which is right for any smooth function of the size that follows.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._batching.reversible import reversible_loop
from ..._numerics.arrays import frozen
from ..._numerics.binomial import log_binomial
from ..._numerics.extended import masked, pushed
from ..._numerics.loops import Index, row_of
from ...models._regimes import Number
from ..chain._legs import Strike
from ..chain._nodes import STENCIL, lagrange
from ..linear._elimination import Numbers
from ._gap import Extent

# The sizes that a node's survivors are summed over: about six standard deviations to each side.
_OUTCOMES, _STRIDES_IN_A_DEVIATION = np.arange(-24, 25), 2.5
# A gradient thins up to the square of this many sizes without a further pass.
_CHECKPOINTS = 64


class Landing(NamedTuple):
    """Where a pulse may put a population.

    Attributes:
        highest: the index of the size that takes all that would pass it.
        environments: the states of each size.
        nodes: the sizes, unless they are 0, 1, 2, …. There is then one environment.
    """

    highest: Index
    environments: int
    nodes: Float[Array, " sizes"] | None = None


def _spread(
    masses: Float[Array, " parts"], sizes: Float[Array, " parts"], landing: Landing, lowest: Index
) -> Float[Array, "sizes 1"]:
    """Share out masses at any sizes among the nodes from the `lowest` up."""
    nodes = landing.nodes
    assert nodes is not None
    sizes = jnp.clip(frozen(sizes), nodes[lowest], nodes[landing.highest])
    first = jnp.searchsorted(nodes, sizes, side="right") - STENCIL // 2
    first = jnp.maximum(jnp.minimum(jnp.maximum(first, lowest), landing.highest + 1 - STENCIL), 0)
    used = first[:, None] + np.arange(STENCIL, dtype=np.int32)[None]
    shares = jax.vmap(lagrange)(nodes[used], sizes)
    return jnp.zeros_like(nodes).at[used].add(masses[:, None] * shares)[:, None]


def _shifted(p: Numbers, add: Number | float, landing: Landing, lowest: Index) -> Numbers:
    if landing.nodes is not None:
        return _spread(p[:, 0], landing.nodes + add, landing, lowest)
    shift = jnp.clip(jnp.nan_to_num(add), -len(p), len(p)).astype(np.int32)
    n = np.arange(len(p), dtype=np.int32)[:, None]
    is_under, is_over = n + shift <= 0, (n + shift >= landing.highest) & (n + shift > 0)
    moved = jax.tree.map(lambda x: jnp.roll(x, shift, axis=0), masked(p, ~is_under & ~is_over))
    at_zero, at_top = (masked(p, x).sum(0)[None] for x in (is_under, is_over))
    return moved + masked(at_zero, n == 0) + masked(at_top, n == landing.highest)


def _horner_step(constants: tuple[Numbers, Number, Index], turn: Index, q: Numbers) -> Numbers:
    """q(z) ← q(z) (1 − s + sz) + p(n), from the top down, which ends as Σ p(n) (1 − s + sz)ⁿ."""
    p, survival, count = constants
    return q * (1 - survival) + pushed(row_of(p, count - 1 - turn), q * survival)


def _survivors(n: Number, survival: Number) -> tuple[Float[Array, " outcomes"], ...]:
    """Sizes that stand for those of a node, which need not be whole; and their chances."""
    rarer = jnp.minimum(survival, 1 - survival)
    deviation = jnp.sqrt(n * frozen(rarer * (1 - rarer)))
    stride = jnp.maximum(jnp.round(deviation / _STRIDES_IN_A_DEVIATION), 1)
    k = jnp.round(n * frozen(rarer)) + stride * _OUTCOMES.astype(n.dtype)
    chances = jax.nn.softmax(log_binomial(k, n, rarer))
    return jnp.where(survival < 1 - survival, k, n - k), chances


def _thinned(p: Numbers, survival: Number, landing: Landing, lowest: Index) -> Numbers:
    nodes, count = landing.nodes, landing.highest + 1
    if nodes is not None:
        is_whole = nodes == np.arange(len(nodes), dtype=nodes.dtype)
        count = jnp.minimum(count, is_whole.sum(dtype=np.int32))
    q = reversible_loop(
        _horner_step, (p, survival, count), masked(p, np.array(False)), count, _CHECKPOINTS
    )
    if nodes is None:
        return q
    sizes, chances = jax.vmap(_survivors, (0, None))(nodes, survival)
    masses = jnp.where(is_whole[:, None], 0, p) * chances
    return q + _spread(masses.ravel(), sizes.ravel(), landing, lowest)


def _hardly_thinned(p: Numbers, survival: Number, landing: Landing, lowest: Index) -> Numbers:
    """At a survival of 1, which changes nothing, the first two derivatives.

    With ε = 1 − s, and Δ the change when one dies, thinning is Σ_k C(n, k) (εΔ)ᵏ.
    """
    n = jnp.arange(len(p), dtype=survival.dtype) if landing.nodes is None else landing.nodes

    def as_one_dies(x: Numbers) -> Numbers:
        return (_shifted(x, -1.0, landing, lowest) - x) * (1 - survival)

    return p + as_one_dies(p * n[:, None] + as_one_dies(p * (n * (n - 1) / 2)[:, None]))


def _on_states(
    change: Callable[[Numbers, Index], Numbers], p: Numbers, extent: Extent, each: int
) -> Numbers:
    """`change(by size and environment, the lowest size)`, of the states within the extent."""
    states = np.arange(len(p), dtype=np.int32)
    moves = (states > extent.floor) & (states < extent.ceiling)
    by_size = jax.tree.map(lambda x: x.reshape(-1, each), masked(p, moves))
    changed = change(by_size, jnp.maximum(extent.floor // each, 0))
    return masked(p, ~moves) + jax.tree.map(jnp.ravel, changed)


def with_added(p: Numbers, add: Number, extent: Extent, landing: Landing) -> Numbers:
    """The distribution once `add` individuals are added. A negative number takes up to so many."""

    def change(p: Numbers, lowest: Index) -> Numbers:
        return _shifted(p, add, landing, lowest)

    return _on_states(change, p, extent, landing.environments)


def struck(p: Numbers, strike: Strike, extent: Extent, landing: Landing) -> Numbers:
    """The distribution after a pulse. Where the extent has no steps, nothing is done."""
    extent = extent.with_floor_if(strike.spares_the_floor)

    @jax.checkpoint
    def strike_it(p: Numbers, survival: Number) -> Numbers:
        def change(p: Numbers, lowest: Index) -> Numbers:
            ways = (
                functools.partial(x, landing=landing, lowest=lowest)
                for x in (_thinned, _hardly_thinned)
            )
            return _shifted(lax.cond(survival < 1, *ways, p, survival), strike.add, landing, lowest)

        return _on_states(change, p, extent, landing.environments)

    happens = (strike.happens > 0) & (extent.steps > 0)
    return lax.cond(happens, strike_it, lambda p, _: p, p, strike.survival)
