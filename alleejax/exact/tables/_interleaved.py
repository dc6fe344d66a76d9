"""A changing world as the filter's banded tables: states in the order of size, then environment."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...models._base import Model
from ...models._regimes import Environments, in_each_regime
from ..solvers._steps import Band
from ._nodes import Grid, rates_on


def _interleaved(
    jumps: Float[Array, "stages environments sizes jumps"],
    within: Float[Array, "environments environments"],
) -> Float[Array, "stages states offsets"]:
    """`within[e, j]` is the rate between e and a lower environment j."""
    stages, count, size, longest = jumps.shape
    spaced = jnp.pad(jumps.swapaxes(1, 2)[..., None], [(0, 0)] * 4 + [(count - 1, 0)])
    e, offset = np.indices((count, count * longest))
    beside = jnp.where(offset < e, within[e, np.maximum(e - 1 - offset, 0)], 0)
    found = spaced.reshape(stages, size, count, -1) + beside[None, None]
    return found.reshape(stages, size * count, -1)


def changing_rates(model: Model, grid: Grid, is_coarse: bool) -> tuple[Band, Int[Array, " 2"]]:
    """`rates_on`, with a leading axis of stages."""
    (down, into), faults = in_each_regime(lambda x: rates_on(x, grid, is_coarse), model)
    switching = Environments.of(model).rates
    band = Band(_interleaved(down, switching), _interleaved(into, switching.T))
    return band, jnp.stack([faults[..., 0].min(), faults[..., 1].max()])
