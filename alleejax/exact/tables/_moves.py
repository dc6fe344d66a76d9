"""A model's rates as the removal of states takes them, made state by state as it goes."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._batching.loops import long_while
from ..._numerics.reversible import Index, Scan
from ...models._adjoint import Slopes
from ...models._base import Model
from ...models._chain import longest_jumps, rates_by_jump
from ...models._grid import Tile
from ...models._status import most_states
from ..solvers._elimination import Moves

Sizes = Float[Array, "*points"]
State = TypeVar("State")
# States whose rates a network evaluates in one batch.
_BLOCK = 32
# States between an accelerator's waits for the host. Few are wasted after the last point ends.
STATES_A_TRIP = 64


def front_footprint(model: Model) -> int:
    """The floats that a point holds while its states are removed: a few copies of the front."""
    return 128 + 8 * math.prod(x + 2 for x in longest_jumps(model))


def reverse_footprint(model: Model) -> int:
    """The same in reverse mode, which keeps the front at up to 2 × 2,048 checkpoints."""
    return 2048 * front_footprint(model) // 4


def descents_footprint(model: Model) -> int:
    """The floats for each state of a method that keeps the moves and the descents of all."""
    return 12 + 4 * sum(longest_jumps(model))


def moves_at(source: Model | Tile, n: Sizes, top: Sizes, lowest: int = 0) -> Moves:
    """The moves at n, for a point or a tile. None ends above `top`, or begins below `lowest`."""
    model = source.template if isinstance(source, Tile) else source

    def rates(n: Sizes) -> tuple[dict[int, Sizes], Array]:
        return source.map(rates_by_jump, n) if isinstance(source, Tile) else rates_by_jump(model, n)

    (rises, falls), zero, at = longest_jumps(model), jnp.zeros_like(n), jnp.minimum(n, top)
    here, sound = rates(at)
    down = [here.get(-c, zero) for c in range(1, falls + 1)]
    up = [
        jnp.where((n <= top) & (n - a >= lowest), rates(jnp.maximum(at - a, lowest))[0][a], 0)
        if a in here
        else zero
        for a in range(1, rises + 1)
    ]
    beyond = sum((jnp.where(at + a > top, w, 0) for a, w in here.items() if a > 0), zero)
    return Moves(jnp.stack(down), jnp.stack(up), beyond, sound)


def table_of_moves(
    model: Model, states: Float[Array, " states"], top: Sizes, lowest: int = 0
) -> Moves:
    return jax.vmap(lambda n: moves_at(model, n, top, lowest))(states)


def descend(
    source: Model | Tile,
    bottom: Sizes,
    top: Sizes,
    step: Callable[[State, Sizes, Moves], State],
    state: State,
) -> State:
    """`step` at each size from `top` down to `bottom` + 1.

    Points finish together, and so need no masking: a short one idles above its top at first.
    """

    def lower(both: tuple[Array, State]) -> tuple[Array, State]:
        left, state = both
        return left - 1, step(state, bottom + left, moves_at(source, bottom + left, top))

    steps = jnp.max(jnp.where(top > bottom, top - bottom, 0))
    return long_while(lambda both: both[0] > 0, lower, (steps, state), STATES_A_TRIP)[1]


def descend_reversibly(
    build: Callable[[Slopes], Model],
    moved: Slopes,
    bottom: Sizes,
    top: Sizes,
    step: Callable[[State, Sizes, Moves], State],
    state: State,
) -> State:
    """`descend` for the one point `build(moved)`, with a reverse mode in `moved`."""

    def lower(moved: Slopes, state: State, block: Index, _: None) -> tuple[State, None]:
        states = bottom + (block * _BLOCK + np.arange(_BLOCK, 0, -1)).astype(bottom.dtype)
        # The rates at 0 do not count, and must not give the weights a NaN.
        rows = states, table_of_moves(build(moved), states, jnp.maximum(top, 1), lowest=1)
        return lax.scan(lambda state, row: (step(state, *row), None), state, rows)[0], None

    blocks = jnp.ceil(jnp.where(top > bottom, top - bottom, 0) / _BLOCK)
    return Scan(lower, most_states() // _BLOCK + 1, downward=True)(
        moved, state, None, blocks, True
    )[0]
