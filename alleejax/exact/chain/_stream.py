"""A model's levels, one size at a time. It may switch, but has no stages and no catastrophes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ...models._base import Model
from ...models._chain import longest_jumps, rates_by_jump
from ...models._grid import Tile
from ...models._regimes import environments_of, in_regime
from ...models._structure import Environments, Moment
from ...models._wrappers import structure
from ._generator import interleaved
from ._level import Level, Sizes


class Stream(NamedTuple):
    """The source of the levels of one point, or of each point of a tile.

    Attributes:
        start: the first size.
        top: no jump ends above it. Those that would are lost if it `loses`, and else left out.
        lowest: no rates are taken below it, where they may have no derivative.
        killing: the rate at which any state is lost.
    """

    source: Model | Tile
    start: Sizes
    top: Sizes
    loses: Bool[Array, "*points"] | bool = False
    lowest: Sizes | int = 0
    killing: Sizes | float = 0.0

    @property
    def model(self) -> Model:
        return self.source.template if isinstance(self.source, Tile) else self.source

    def _map(self, function: Callable[[Model, Sizes], PyTree], n: Sizes) -> PyTree:
        """`function(model, n)` at each point, with the points on a last axis."""
        if not isinstance(self.source, Tile):
            return function(self.source, n)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), self.source.map(function, n))

    def rates(self, n: Sizes) -> tuple[dict[int, Array], Array]:
        """`rates_by_jump`, with a first axis of environments."""
        environments = np.arange(structure(self.model).environments, dtype=np.int32)

        def of_point(model: Model, n: Sizes) -> PyTree:
            if len(environments) == 1:
                return jax.tree.map(lambda x: x[None], rates_by_jump(in_regime(model, Moment()), n))
            return jax.vmap(lambda e: rates_by_jump(in_regime(model, Moment(environment=e)), n))(
                environments
            )

        return self._map(of_point, jnp.maximum(jnp.minimum(n, self.top), self.lowest))

    def environments(self) -> Environments:
        return self._map(lambda model, _: environments_of(model), self.top)

    def levels(self) -> Callable[[Sizes], Level]:
        (rises, falls), (switching, first, _) = longest_jumps(self.model), self.environments()

        def level_at(n: Sizes) -> Level:
            (here, sound), is_inside = self.rates(n), (n <= self.top)[None]
            zero = jnp.zeros(sound.shape, n.dtype)
            down = [here.get(-c, zero) for c in range(1, falls + 1)]
            into = [
                jnp.where(is_inside & (n - a >= self.lowest)[None], self.rates(n - a)[0][a], 0)
                if a in here
                else zero
                for a in range(1, rises + 1)
            ]
            passing = (jnp.where((n + a > self.top)[None], w, 0) for a, w in here.items() if a > 0)
            beyond, loses = sum(passing, zero), jnp.broadcast_to(self.loses, n.shape)[None]
            # Where the top reflects, the time that would have been spent above it is at most about
            # (top + 1) times the time at the top. `beyond` then adds up to that bound.
            return Level(
                interleaved(jnp.stack(down, axis=1), switching),
                interleaved(jnp.stack(into, axis=1), switching.swapaxes(0, 1)),
                exits=jnp.where(loses, beyond, 0) + (self.killing + 0 * n)[None],
                beyond=jnp.where(loses, beyond, (self.top + 1)[None] * (beyond > 0)),
                sound=sound,
                source=jnp.where((n == self.start)[None] & is_inside, first, 0),
            )

        return level_at


def front_footprint(model: Model) -> int:
    """The floats that a point holds while its states are removed: a few copies of the front."""
    entries = math.prod(x + 2 for x in longest_jumps(model)) * structure(model).environments ** 2
    return 128 + 8 * entries


def can_stream(model: Model) -> bool:
    """Whether each level can be made by itself, and holds at all times."""
    own = structure(model)
    return not (own.has_clock or own.has_catastrophes or own.has_given_sizes or own.variables)
