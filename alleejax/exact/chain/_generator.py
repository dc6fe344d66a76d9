"""The generator Q of a model's chain, with all of its wrappers.

A state is a size and an environment. States are in the order of size, and then of environment, so
that Q is banded but for its catastrophes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...models._base import Model
from ...models._regimes import Environments, catastrophes_of, in_each_regime
from ..solvers._steps import Band
from ._nodes import Grid, rates_on

State = Int[Array, ""]


class Generator(NamedTuple):
    """Attributes:
    rates: of the jumps and the switches.
    catastrophes: the frequency and the survival of each kind.
    """

    rates: Band
    catastrophes: Float[Array, "*tables environments kinds 2"]

    @property
    def environments(self) -> int:
        return self.catastrophes.shape[-3]

    def _states(self) -> Int[Array, "states 1"]:
        return jnp.arange(self.rates.down.shape[-2], dtype=np.int32)[:, None]

    def times(self, duration: Float[Array, ""]) -> "Generator":
        """Q · duration."""
        factors = jnp.stack([duration, jnp.ones_like(duration)])[None, None]
        return Generator(Band(*(duration * x for x in self.rates)), self.catastrophes * factors)

    def absorbing(self, floor: State) -> "Generator":
        """No jump leaves a state that is at or under the floor."""
        down, into = self.rates
        sources = self._states() - 1 - np.arange(into.shape[-1], dtype=np.int32)[None]
        down, into = jnp.where(self._states() > floor, down, 0), jnp.where(sources > floor, into, 0)
        return self._replace(rates=Band(down, into))

    def reflecting(self, count: State) -> "Generator":
        """No jump leaves the first `count` states."""
        is_inside = jnp.broadcast_to(self._states() < count, self.rates.into.shape)
        into = jnp.where(is_inside, self.rates.into, 0)
        return self._replace(rates=self.rates._replace(into=into))

    def extinction_rates(self) -> Float[Array, " states"]:
        """From each state above the size 0, to that size. The sizes must be whole."""
        down, each = self.rates.down, self.environments
        ends = self._states() - 1 - np.arange(down.shape[-1], dtype=np.int32)[None]
        sizes, environments = divmod(self._states(), each)
        frequency, survival = jnp.moveaxis(self.catastrophes[environments[:, 0]], -1, 0)
        by_jumps = jnp.sum(down, axis=1, where=ends < each)
        by_catastrophes = jnp.sum(frequency * (1 - survival) ** sizes, axis=1)
        return jnp.where(sizes[:, 0] > 0, by_jumps + by_catastrophes, 0)


class Faults(NamedTuple):
    """The first node that has a negative or infinite rate, and whether any jump leads to one."""

    first: Int[Array, ""]
    is_entered: Bool[Array, ""]


def _interleaved(
    jumps: Float[Array, "stages environments sizes jumps"],
    within: Float[Array, "environments environments"],
) -> Float[Array, "stages states offsets"]:
    """`within[e, j]` is the rate between e and a lower environment j."""
    stages, count, size, longest = jumps.shape
    if count == 1:
        return jumps[:, 0]
    spaced = jnp.pad(jumps.swapaxes(1, 2)[..., None], [(0, 0)] * 4 + [(count - 1, 0)])
    e, offset = np.indices((count, count * longest))
    beside = jnp.where(offset < e, within[e, np.maximum(e - 1 - offset, 0)], 0)
    found = spaced.reshape(stages, size, count, -1) + beside[None, None]
    return found.reshape(stages, size * count, -1)


def generators(model: Model, grid: Grid, is_coarse: bool) -> tuple[Generator, Faults]:
    """Of one point of a model, with a leading axis of stages."""

    def of_regime(regime: Model) -> tuple[tuple[Band, Array], Array]:
        return rates_on(regime, grid, is_coarse), catastrophes_of(regime)

    ((down, into), faults), catastrophes = in_each_regime(of_regime, model)
    switching = Environments.of(model).rates
    rates = Band(_interleaved(down, switching), _interleaved(into, switching.T))
    return Generator(rates, catastrophes), Faults(faults[..., 0].min(), faults[..., 1].any())
