"""A changing world as the filter's banded tables: states in the order of size, then environment."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...models._base import Model
from ...models._regimes import Environments, catastrophes_of, in_each_regime
from ..solvers._stages import survivors
from ..solvers._steps import Band
from ._nodes import Grid, rates_on
from ._worlds import log_factorials


def _of_regime(regime: Model, grid: Grid, is_coarse: bool) -> tuple[Band, Int[Array, " 2"]]:
    (down, into), faults = rates_on(regime, grid, is_coarse)
    size = len(grid.sizes)
    for frequency, survival in catastrophes_of(regime):
        rows = jax.vmap(survivors, (None, 0, None))(
            log_factorials(size), jnp.arange(size, dtype=np.int32), survival
        )
        down = frequency * rows + jnp.pad(
            down[:, :size], [(0, 0), (0, max(size - down.shape[1], 0))]
        )
    return Band(down, into), faults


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
    (down, into), faults = in_each_regime(lambda x: _of_regime(x, grid, is_coarse), model)
    switching = Environments.of(model).rates
    band = Band(_interleaved(down, switching), _interleaved(into, switching.T))
    return band, jnp.stack([faults[..., 0].min(), faults[..., 1].max()])
