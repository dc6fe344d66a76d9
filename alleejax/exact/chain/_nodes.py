"""Sizes coarsened to nodes: every small size, and then gaps that grow with the noise.

A population's variance in a unit of time is about βn + α²n², so a gap of the root of that is the
same small share of a standard deviation everywhere. With α > 0 their number grows as log n.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._batching.stages import array_module
from ..._numerics.arrays import Either, float_type
from ...models._base import Model
from ...models._chain import longest_jumps, net_flow, rates_by_jump, total_rate
from ...models._wrappers import without_noise
from ._generator import Band

Numbers = Float[Either, "*#shape"]
Nodes = Float[Array, " states"]
# Nodes to an interpolating polynomial.
STENCIL = 6


class Spacing(NamedTuple):
    """The gap at n is √(α²n² + βn), and 1 up to the size where that passes 1."""

    alpha: Numbers
    beta: Numbers

    def times(self, factor: Numbers | float) -> "Spacing":
        return Spacing(factor * self.alpha, factor**2 * self.beta)

    def gap(self, n: Numbers) -> Numbers:
        xp = array_module(self, n)
        return xp.maximum(xp.sqrt((self.alpha * n) ** 2 + self.beta * n), 1)

    @property
    def junction(self) -> Numbers:
        xp = array_module(self)
        return xp.ceil(2 / (self.beta + xp.hypot(self.beta, 2 * self.alpha)))

    def _angle(self, n: Numbers) -> Numbers:
        xp = array_module(self, n)
        return xp.arcsinh(self.alpha * xp.sqrt(n) / xp.sqrt(self.beta))

    def place(self, n: Numbers) -> Numbers:
        """The index of the node at n, which need not be whole."""
        above = 2 / self.alpha * (self._angle(n) - self._angle(self.junction))
        return array_module(self, n).where(n > self.junction, self.junction + above, n)

    def size(self, i: Numbers) -> Numbers:
        xp = array_module(self, i)
        angle = self._angle(self.junction) + self.alpha / 2 * xp.maximum(i - self.junction, 0)
        return xp.where(i > self.junction, self.beta * (xp.sinh(angle) / self.alpha) ** 2, i)


class Grid(NamedTuple):
    """The nodes that stand for a population's sizes.

    Attributes:
        sizes: of the nodes. Those past the `count` all repeat the last.
        above, below: the gaps beside each.
        target: the index of the node at the target.
    """

    sizes: Nodes
    above: Nodes
    below: Nodes
    junction: Float[Either, ""]
    target: Int[Array, ""]

    @staticmethod
    def of(spacing: Spacing, count: Int[Either, ""], target: Numbers, size: int) -> "Grid":
        """The node that is nearest to the target is moved onto it."""
        moved = jnp.round(spacing.place(target))
        i = jnp.minimum(np.arange(size, dtype=np.int32), count - 1).astype(moved.dtype)
        below, sizes, above = (
            jnp.where(i + k == moved, target, spacing.size(i + k)) for k in (-1, 0, 1)
        )
        return Grid(sizes, above - sizes, sizes - below, spacing.junction, moved.astype(np.int32))

    @staticmethod
    def of_every_size(
        count: int, lowest: Numbers | int = 0, top: Numbers | float = np.inf
    ) -> "Grid":
        """No rates are taken outside `lowest` and `top`, where they may have no derivative."""
        sizes = jnp.maximum(jnp.minimum(jnp.arange(count, dtype=float_type()), top), lowest)
        gaps = jnp.ones_like(sizes)
        return Grid(sizes, gaps, gaps, sizes[-1], jnp.zeros((), np.int32))

    @property
    def widths(self) -> Nodes:
        return (self.above + self.below) / 2


def lagrange(nodes: Float[Array, " block"], x: Float[Array, ""]) -> Float[Array, " block"]:
    """The weights that interpolate at x, from the few nodes around it."""
    first = jnp.clip(jnp.sum(nodes <= x) - STENCIL // 2, 0, len(nodes) - STENCIL)
    is_used = (np.arange(len(nodes)) >= first) & (np.arange(len(nodes)) < first + STENCIL)
    used = jax.lax.dynamic_slice_in_dim(nodes, first, STENCIL)[None]
    is_other = nodes[:, None] != used
    factors = jnp.where(is_other, (x - used) / jnp.where(is_other, nodes[:, None] - used, 1), 1)
    return jnp.where(is_used, factors.prod(axis=1), 0)


def _matched(model: Model, n: Nodes, above: Nodes, below: Nodes) -> tuple[Nodes, Nodes]:
    """Rates to the next nodes that keep the drift and the variance.

    Where the drift is too strong for the gap, the variance is raised until no rate is negative.
    """
    drift = net_flow(without_noise(model), n, "rates")
    least = jnp.maximum(drift * above, -drift * below)
    variance = jnp.maximum(total_rate(model, n, power=2), least)
    up, down = (variance + drift * below) / above, (variance - drift * above) / below
    return up / (above + below), down / (above + below)


def rates_on(model: Model, grid: Grid, is_coarse: bool) -> tuple[Band, Bool[Array, " states"]]:
    """The rates between nodes, and whether each node's are sound. No jump leaves an unsound one."""
    (rises, falls), sizes, i = longest_jumps(model), grid.sizes, np.arange(len(grid.sizes))
    sound = jnp.ones(len(i), bool)
    if not model._rates_are_safe:
        sound = jax.vmap(lambda n: rates_by_jump(model, n)[1])(sizes)
        sizes = jnp.where(sound, sizes, sizes[jnp.argmax(sound)])  # or derivatives would be NaN
    by_jump, _ = jax.vmap(lambda n: rates_by_jump(model, n))(sizes)
    up = jnp.stack([by_jump.get(a, 0 * sizes) for a in range(1, rises + 1)], axis=1)
    down = 0 * sizes[:, None]
    for jump in (r for r in by_jump if r < 0):  # one that would pass 0 ends there
        is_end = np.arange(1, falls + 1)[None] == jnp.minimum(-jump, jnp.arange(len(i)))[:, None]
        down = down + jnp.where(is_end, by_jump[jump][:, None], 0)
    down = jnp.broadcast_to(down, (len(i), falls))
    if is_coarse:
        matched = jax.vmap(lambda *x: _matched(model, *x))(sizes, grid.above, grid.below)
        is_whole = (grid.sizes + rises <= grid.junction)[:, None] | (i == 0)[:, None]
        up, down = (
            jnp.where(is_whole, x, y[:, None] * (np.arange(x.shape[1]) == 0)[None])
            for x, y in zip((up, down), matched, strict=True)
        )
    into = [jnp.pad(jnp.where(sound, up[:, a], 0), (a + 1, 0))[: len(i)] for a in range(rises)]
    return Band(jnp.where(sound[:, None], down, 0), jnp.stack(into, axis=1)), sound
