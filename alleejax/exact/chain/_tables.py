"""A model with all of its wrappers, as a generator for each stage on given nodes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import widened
from ..._numerics.scaled import Scaled
from ...models._base import Model
from ...models._chain import longest_jumps
from ...models._distribution import start_sizes
from ...models._regimes import (
    Number,
    awaits_release,
    catastrophes_of,
    environments_of,
    in_each_regime,
)
from ...models._wrappers import structure
from ._generator import Band, Generator, State, interleaved
from ._nodes import Grid, rates_on


class Faults(NamedTuple):
    """Where a rate is negative or infinite.

    Attributes:
        first: the first node at which one is, in any stage and environment.
        is_entered: whether any jump leads to such a node.
    """

    states: Bool[Array, "stages states"]
    first: Int[Array, ""]
    is_entered: Bool[Array, ""]


def generators(model: Model, grid: Grid, is_coarse: bool) -> tuple[Generator, Faults]:
    """One point's generators, along one leading axis of regimes: each season of each stage."""

    def of_regime(regime: Model) -> tuple[tuple[Band, Array], Array]:
        return rates_on(regime, grid, is_coarse), catastrophes_of(regime)

    def by_state(jumps: Float[Array, "environments nodes jumps"], switches: Array) -> Array:
        rates = interleaved(jumps.swapaxes(1, 2), switches[..., None])
        return rates.transpose(2, 0, 1).reshape(-1, rates.shape[1])

    ((down, into), is_sound), catastrophes = in_each_regime(of_regime, model)
    switching, in_stages = environments_of(model).rates, jax.vmap(by_state, (0, None))
    rates = Band(in_stages(down, switching), in_stages(into, switching.T))
    nodes = np.arange(len(grid.sizes), dtype=np.int32)[None, None]
    faults = Faults(
        states=~is_sound.swapaxes(1, 2).reshape(len(down), -1),
        first=jnp.where(is_sound, nodes.size, nodes).min(),
        is_entered=jnp.any(~is_sound & ((into > 0).any(axis=-1) | (nodes == 0))),
    )
    return Generator(rates, catastrophes), faults


def _first_distribution(model: Model, n0: Number, top: Number, sizes: int) -> Scaled:
    """All at the size `n0`, or the model's own start, whose mass above the top is moved onto it."""
    n, first = np.arange(sizes)[:, None], environments_of(model).first[None]
    if (chances := start_sizes(model)) is None:
        return Scaled.of(first).where(n == n0).map(jnp.ravel)
    is_above = (np.arange(len(chances)) > top)[:, None]
    above = jnp.sum(jnp.where(is_above, chances, 0), axis=0, keepdims=True)
    inside = widened(jnp.where(is_above, 0, chances)[:sizes], sizes)
    return Scaled.of((inside + jnp.where(n == top, above, 0)).ravel())


class Truncation(NamedTuple):
    """A model's chain on every size from a lowest to a top.

    Attributes:
        generators: of each stage and season.
        floor, ceiling: the last state under those sizes, and the first above them.
        highest: the size that takes what a release would lift past the top.
        is_unsound: where a rate is negative or infinite.
        is_held: where a jump past the top has been left out.
    """

    generators: Generator
    start: Scaled
    floor: State
    ceiling: State
    highest: State
    is_unsound: Bool[Array, "stages states"]
    is_held: Bool[Array, "stages states"]

    @staticmethod
    def of(
        model: Model,
        n0: Number,
        lowest: Number,
        top: Number,
        size: int,
        loses: Bool[Array, ""] | bool = False,
    ) -> "Truncation":
        """In a table for tops under `size`. Unless the top `loses` what passes it, it reflects."""
        sizes, each = size + longest_jumps(model)[0], structure(model).environments
        lowest_moving = jnp.where(awaits_release(model), 0, lowest)
        by_stage, faults = generators(model, Grid.of_every_size(sizes, lowest_moving, top), False)
        first, end = (each * jnp.nan_to_num(x).astype(np.int32) for x in (lowest, top + 1))
        states = np.arange(sizes * each, dtype=np.int32)
        is_passing = jax.vmap(lambda x: x.rising_rates(end) > 0)(by_stage)
        may_move = (states >= each * lowest_moving) & (states < end)

        def in_any_season(x: Bool[Array, "regimes states"]) -> Bool[Array, "stages states"]:
            return x.reshape(structure(model).stages, -1, len(states)).any(axis=1)

        return Truncation(
            by_stage.reflecting(end, jnp.logical_not(loses)),
            _first_distribution(model, n0, top, sizes),
            first - 1,
            end,
            highest=end // each - jnp.logical_not(loses),
            is_unsound=in_any_season(faults.states) & may_move[None],
            is_held=in_any_season(is_passing) & jnp.logical_not(loses),
        )

    def _states(self) -> Int[Array, " states"]:
        return jnp.arange(len(self.start), dtype=np.int32)

    @property
    def sizes(self) -> Int[Array, " states"]:
        return self._states() // self.generators.environments

    @property
    def is_fallen(self) -> Bool[Array, " states"]:
        return self._states() <= self.floor

    @property
    def is_beyond(self) -> Bool[Array, " states"]:
        return self._states() >= self.ceiling

    @property
    def is_alive(self) -> Bool[Array, " states"]:
        return ~self.is_fallen & ~self.is_beyond

    def in_regime(self, regime: Int[Array, ""] | int) -> Generator:
        return jax.tree.map(lambda x: x[regime], self.generators)
