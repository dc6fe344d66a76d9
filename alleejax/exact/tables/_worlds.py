"""One point of a model in a changing world, as the arrays that the solvers take."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import float_type, frozen, widened
from ...models._base import Model, parameters, with_parameters
from ...models._distribution import start_sizes
from ...models._environments import environment_count
from ...models._grid import Tile
from ...models._regimes import Environments, Number, catastrophes_of, in_each_regime, in_regime
from ..solvers._elimination import Moves
from ..solvers._levels import Level
from ..solvers._stages import World
from ._moves import moves_at, table_of_moves


def _at_the_top(moves: Moves, top: Number, loses: Bool[Array, ""]) -> tuple[Array, Array]:
    """The rate of being lost, and what is earned there.

    A top that `loses` nothing holds the population back. What it hides is at most about as many
    times its own share of the time as it is high, and so that is the reward.
    """
    return jnp.where(loses, moves.beyond, 0), jnp.where(
        loses, moves.beyond, top * (moves.beyond > 0)
    )


def regime_tables(model: Model, size: int, top: Number) -> tuple[Moves, Array]:
    """By stage, size and environment; and the catastrophes. A jump that would pass 0 ends there."""
    n = jnp.arange(size, dtype=float_type())
    moves, catastrophes = in_each_regime(
        lambda x: (table_of_moves(x, n, top), catastrophes_of(x)), model
    )
    down, up, beyond, sound = (x.swapaxes(1, 2) for x in moves)
    lengths, sizes = np.arange(1, down.shape[-1] + 1)[None, None, None], n[None, :, None, None]
    passing = jnp.sum(down * (lengths >= sizes), axis=-1, keepdims=True)
    down = jnp.where(lengths < sizes, down, jnp.where(lengths == sizes, passing, 0))
    up = jnp.where(np.arange(1, up.shape[-1] + 1)[None, None, None] <= sizes, up, 0)
    return Moves(down, up, beyond, sound), catastrophes


def _held_under(
    chances: Float[Array, "sizes environments"], top: Number, size: int
) -> Float[Array, "size environments"]:
    """What starts above the top starts on it."""
    is_above = (np.arange(len(chances)) > top)[:, None]
    above = jnp.sum(jnp.where(is_above, chances, 0), axis=0, keepdims=True)
    inside = widened(jnp.where(is_above, 0, chances)[:size], size)
    return inside + jnp.where((np.arange(size) == top)[:, None], above, 0)


def make_world(
    model: Model,
    size: int,
    top: Number,
    loses: Bool[Array, ""],
    marked: Number,
    durations: Float[Array, "2 stages"],
    discount: Number | float = 0.0,
) -> World:
    """The population is also lost at the rate `discount`, wherever it is."""
    moves, catastrophes = regime_tables(model, size, top)
    exits, beyond = _at_the_top(moves, top, loses)
    is_marked = (np.arange(size) == marked)[None, :, None]
    kinds = jnp.broadcast_arrays(1, is_marked, beyond, ~moves.sound)
    rates, first, _ = Environments.of(model)
    if (chances := start_sizes(model)) is not None:
        first = _held_under(chances, top, size)
    rewards = jnp.stack(kinds, axis=-1).astype(exits.dtype)
    return World(
        moves.down,
        moves.up.swapaxes(2, 3),
        rates,
        exits + discount,
        rewards,
        catastrophes,
        first,
        durations,
    )


class Stream:
    """A tile of models that only switch, whose levels are made one at a time."""

    def __init__(self, tile: Tile, top: Float[Array, " points"], loses: Bool[Array, " points"]):
        environments = np.arange(environment_count(tile.template), dtype=np.int32)

        def regimes(model: Model, _: Array) -> tuple[dict[str, Array], Environments]:
            values = jax.vmap(lambda e: parameters(in_regime(model, 0.0, e)))(environments)
            return values, Environments.of(model)

        values, found = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tile.map(regimes, top))
        point = with_parameters(tile.template, frozen({k: x[0] for k, x in tile.values.items()}))
        self.template = with_parameters(in_regime(point, 0.0, 0), dict.fromkeys(values))
        self.values, self.environments, self.top, self.loses = values, found, top, loses

    def level(self, n: Float[Array, " points"], discount: Float[Array, " points"]) -> Level:
        """Its rewards are the time, the top's, and the time at a bad rate."""

        def of_environment(values: dict[str, Array]) -> tuple[Array, ...]:
            moves = moves_at(Tile(self.template, values), n, self.top)
            exits, beyond = _at_the_top(moves, self.top, self.loses)
            rewards = jnp.stack([jnp.ones_like(n), beyond, (~moves.sound).astype(n.dtype)])
            return moves.down, moves.up, exits + discount, rewards

        down, into, exits, rewards = jax.vmap(of_environment)(self.values)
        return Level(down, into.swapaxes(0, 1), self.environments.rates, exits, rewards)
