"""Distributions of the true size, as chances in cells, and their means and quantiles."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..._batching.stages import array_module, on_host, stage
from ..._numerics.arrays import Either, as_floats, frozen, is_traced
from ..._output.warning import warn
from ...models._base import broadcast_shape
from ..time._timeline import Filtered, Inputs
from ._hidden import BLOCK, Table

Cells = Float[Array, "variants #rows cells"]
# Less of a distribution than this may be missing without having passed the top.
_LOST_TO_ROUNDING = 1e-5


class SizeDistributions(NamedTuple):
    """At each row of a track. The cells that have any chance are in the order of their sizes.

    A whole size n stands for the cell from n − ½ to n + ½.
    """

    sizes: Cells
    lowest: Cells
    widths: Cells
    chances: Cells

    def means(self) -> Float[Array, "variants rows"]:
        return jnp.sum(self.chances * self.sizes, axis=-1) / self.chances.sum(axis=-1)

    def quantiles(self, q: Float[Either, "levels rows"]) -> Float[Array, "variants levels rows"]:
        """Interpolated within cells, to be continuous. Missing probability counts as on top."""

        def of_row(row: SizeDistributions, q: Float[Either, " levels"]) -> Float[Array, " levels"]:
            chances = jnp.maximum(row.chances, 0)
            passed = jnp.cumsum(chances)
            is_missing = q > passed[-1] + _LOST_TO_ROUNDING
            q = jnp.clip(q, jnp.finfo(q.dtype).tiny, passed[-1])
            i = jnp.searchsorted(passed, q)
            share = jnp.clip(1 - (passed[i] - q) / chances[i], 1e-6, 1 - 1e-6)
            # Only the top then sets the quantile, so that the top's check fails, and no other.
            top = jnp.max(row.sizes, where=row.chances != 0, initial=0)
            return jnp.where(is_missing, top, row.lowest[i] + share * row.widths[i])

        distributions = SizeDistributions(*jnp.broadcast_arrays(*self))
        return jax.vmap(jax.vmap(of_row, (0, 1), 1), (0, None))(distributions, q)


def on_nodes(table: Table, chances: Cells) -> SizeDistributions:
    grids = table.grids
    is_real = jnp.arange(chances.shape[-1])[None] < table.chains.count[:, None]
    columns = grids.sizes, grids.sizes - grids.below / 2, grids.widths
    sizes, lowest, widths = (x[:, None] for x in columns)
    return SizeDistributions(sizes, lowest, widths, jnp.where(is_real[:, None], chances, 0))


@stage
def predicted_quantiles(
    table: Table, filtered: Filtered, q: Float[Either, "levels rows"]
) -> Float[Array, "variants levels rows"]:
    """Given the counts before each row."""
    return on_nodes(table, filtered.distributions).quantiles(q)


@stage
def finest_distributions(table: Table, filtered: Filtered) -> SizeDistributions:
    """Without the axis of variants."""
    return jax.tree.map(lambda x: x[0], on_nodes(table, filtered.distributions))


def smoothed(table: Table, derivatives: Inputs) -> SizeDistributions:
    """Given all counts: P(size n at a row) = ∂ log-likelihood / ∂ log(that row's weight of n)."""
    distributions = on_nodes(table, derivatives.weights * table.chains.inputs.weights)
    if (sharp := table.sharp) is None:
        return distributions
    widths = jax.vmap(lambda x, first: x[first[:, None] + jnp.arange(BLOCK)[None]])(
        table.grids.widths, sharp.offset
    )
    densities = sharp.shares / widths[:, :, None]
    sums = jnp.einsum(
        "vrpi,vrij,vrpj->vrp", sharp.shares, derivatives.blocks, densities, precision="highest"
    )
    strides = jnp.broadcast_to(jnp.diff(sharp.sizes[..., :2]), sharp.sizes.shape)
    points = SizeDistributions(
        sharp.sizes, sharp.sizes - strides / 2, strides, sharp.chances * sums
    )
    pairs = zip(points, jnp.broadcast_arrays(*distributions), strict=True)
    return SizeDistributions(*(jnp.concatenate(pair, axis=-1) for pair in pairs))


def _levels(given: ArrayLike) -> Array:
    """A single bad level raises. Among several, it is NaN."""
    q = on_host(frozen(as_floats("q", given)))
    is_valid = (q >= 0) & (q <= 1)
    if not is_traced(q) and not is_valid.all():
        text = f"q = {q[~is_valid][0]:g} must lie between 0 and 1."
        if not q.ndim:
            raise ValueError(text)
        warn(f"Some points give NaN: {text}")
    return array_module(q).where(is_valid, q, np.nan)


def at_levels(find: Callable[[Array], Array], q: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Quantiles of distributions of this shape, with which q broadcasts.

    `find` takes a column of levels for each distribution, and gives its quantiles there.
    """
    levels, places = _levels(q), np.arange(math.prod(shape)).reshape(shape)
    shape = broadcast_shape({"the results": places, "q": levels})
    if 0 in shape:
        return jnp.zeros(shape)
    order = np.argsort(np.broadcast_to(places, shape).ravel(), kind="stable")
    order = order.reshape(places.size, -1).T
    quantiles = find(array_module(levels).broadcast_to(levels, shape).ravel()[order])
    return quantiles.ravel()[np.argsort(order.ravel())].reshape(shape)


def whole_sizes(places: Either) -> Array:
    """The whole sizes whose cells hold these places."""
    xp = array_module(places)
    return xp.maximum(xp.ceil(places - 0.5), 0) + 0.0
