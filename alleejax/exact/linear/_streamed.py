"""Elimination that keeps nothing for each state: one population is followed as the states go.

Lanes are the points of a grid. The total of a reward is Σ through(n) earned(n), over the states n.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._batching.loops import long_while
from ..._numerics.checkpoints import gradient_of_loop
from ..._numerics.loops import Index
from ..._numerics.scaled import Scaled
from ..chain._level import Level, Sizes
from ._elimination import Factor, Front, earn, fall, remove

# States between an accelerator's waits for the host. Few are wasted after the last point ends.
STATES_A_TRIP = 64
# Sizes whose rates a network evaluates in one batch; and the batches between two checkpoints.
_BATCH, CHECKPOINTS = 32, 256


class Totals(NamedTuple):
    """Logarithms of what adds up over a life.

    Attributes:
        time: that it lasts.
        beyond: the chance of passing the top, or a measure of the time held there.
        unsound: the time at a bad rate.
        stuck: the chance of never getting any lower.
        fallen: the chance of falling to the floor.
    """

    time: Sizes
    beyond: Sizes
    unsound: Sizes
    stuck: Sizes
    fallen: Sizes


class Descent(NamedTuple):
    """What the removed states pass on. `earning` and `total` hold the first four `Totals`."""

    front: Front
    earning: Scaled
    falling: Scaled
    total: Scaled

    @staticmethod
    def at_top(level: Level) -> "Descent":
        """Before any state is removed. It reads only the level's shapes."""
        (_, falls, *lanes), rises, kind = level.down.shape, level.into.shape[1], level.down.dtype
        shapes = (rises, 4), (falls,), (4,)
        front = Front.empty(rises, falls, 1, jnp.zeros(lanes, kind))
        return Descent(front, *(Scaled.zeros((*shape, *lanes), kind) for shape in shapes))

    def past_state(self, state: Level) -> tuple["Descent", tuple[Factor, Scaled]]:
        """Remove a state. Also give its factor, and the rewards until the population is lower."""
        front, factor = remove(self.front, state.down, state.into, state.exits[None])
        kinds = jnp.ones_like(state.exits), state.beyond, ~state.sound, factor.is_closed
        rewards = jnp.stack([jnp.asarray(x, state.exits.dtype) for x in kinds])
        earning, earned = jax.vmap(earn, (1, None, 0), (1, 0))(self.earning, factor, rewards)
        falling, through = fall(self.falling, factor, state.source)
        total = self.total + through[None] * earned
        return Descent(front, earning, falling, total), (factor, earned)

    def past(self, level: Level) -> "Descent":
        if len(level.down) == 1:
            return self.past_state(jax.tree.map(lambda x: x[0], level))[0]
        return lax.scan(lambda x, y: (x.past_state(y)[0], None), self, level, reverse=True)[0]

    def totals(self) -> Totals:
        return Totals(*self.total.log(), self.falling.sum(0).log())  # type: ignore[call-arg]


def descend(level_at: Callable[[Sizes], Level], floor: Sizes, top: Sizes) -> Descent:
    """Remove each size from `top` down to `floor` + 1.

    Points finish together, and so need no masking: a short one idles above its top at first.
    """

    def lower(state: tuple[Array, Descent]) -> tuple[Array, Descent]:
        left, descent = state
        return left - 1, descent.past(level_at(floor + left))

    sizes = jnp.max(jnp.where(top > floor, top - floor, 0))
    start = sizes, Descent.at_top(jax.eval_shape(level_at, top))
    return long_while(lambda state: state[0] > 0, lower, start, STATES_A_TRIP)[1]


def descend_with_gradient(
    level_at: Callable[[PyTree, Sizes], Level],
    read: Callable[[Totals], Float[Array, ""]],
    constants: PyTree,
    floor: Sizes,
    top: Sizes,
) -> tuple[Totals, PyTree]:
    """One point's totals, and the gradient of `read(totals)` in the constants of its levels."""
    batches = jnp.ceil(jnp.where(top > floor, top - floor, 0) / _BATCH).astype(np.int32)

    def lower(constants: PyTree, turn: Index, descent: Descent) -> Descent:
        offsets = (batches - 1 - turn) * _BATCH + np.arange(_BATCH, 0, -1, dtype=np.int32)
        levels = jax.vmap(level_at, (None, 0))(constants, floor + offsets.astype(floor.dtype))
        return lax.scan(lambda descent, level: (descent.past(level), None), descent, levels)[0]

    start = Descent.at_top(jax.eval_shape(level_at, constants, top))
    last, gradient, _ = gradient_of_loop(
        lower, lambda descent: read(descent.totals()), constants, start, batches, CHECKPOINTS
    )
    return last.totals(), gradient
