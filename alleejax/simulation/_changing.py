"""A block of events in a changing world, in every lane.

A lane's state is one whole number: (size × stages + stage) × environments + environment. A switch
and a catastrophe are events like any other, and so is the start of a stage, where the wait begins
anew. A catastrophe draws its survivors from a stream of its own, keyed by its run and event.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from .._numerics.arrays import float_type
from .._numerics.threefry import Words, threefry
from ..models._base import Model
from ..models._chain import rates_by_jump
from ..models._grid import Tile
from ..models._regimes import catastrophes_of, environments_of, in_regime, stage_starts
from ..models._structure import Moment
from ..models._wrappers import structure
from ._events import (
    BLOCK,
    Block,
    block_draws,
    picked,
    size_type,
    uniform_for_wait,
    word_of,
)

State = Shaped[Array, "*lanes"]
# The high words of the counters that the first environment, and the survivors, are drawn with.
_FIRST, _SURVIVORS = np.uint32(2**32 - 1), np.uint32(2**31)


def size_of(model: Model, state: State) -> State:
    return state // structure(model).regimes


def environment_of(model: Model, state: State) -> State:
    return state % structure(model).environments


def first_states(tile: Tile, key: Words, n0: Float[Array, " runs"]) -> State:
    def of_run(model: Model, word: Array, n0: Array) -> State:
        first = environments_of(model).first
        environment = picked(dict(enumerate(first)), first.sum(), word)
        stage = jnp.sum(stage_starts(model)[1:] <= 0).astype(size_type())
        return (n0.astype(size_type()) * structure(model).stages + stage) * len(first) + environment

    return tile.map(of_run, threefry(key, (0 * key[0], 0 * key[0] + _FIRST))[0], n0)


def _event(
    model: Model, state: State, left: Float[Array, " stages"], draws: Array, absorbing: bool
) -> tuple[State, Float[Array, ""], Float[Array, ""]]:
    """The next state; the wait for it; and the chance to live through it, which is mostly 1.

    `left` is the time until each stage ends.
    """
    count, regimes = structure(model).environments, structure(model).regimes
    n, (stage, environment) = (
        size_of(model, state),
        divmod((state % regimes).astype(np.int32), count),
    )
    regime = in_regime(model, Moment(stage_starts(model)[stage], environment))
    jumps, sound = rates_by_jump(regime, n.astype(float_type()))
    frequencies, survivals = catastrophes_of(regime).T
    rates = [jnp.where((n > 0) | (r > 0), w, 0) for r, w in jumps.items()]
    rates += [*environments_of(model).rates[environment], *jnp.where(n > 0, frequencies, 0)]
    is_over = (n == 0) & absorbing
    total = jnp.where(is_over, 0, sum(rates[1:], rates[0]))
    which = picked(dict(enumerate(rates)), total, word_of(draws, 1)).astype(np.int32)

    changes = [regimes * jnp.maximum(size_type()(r), -n) for r in jumps]
    changes += [e - environment for e in range(count)] + [0 * n] * len(frequencies)
    change = jnp.stack([jnp.asarray(x, size_type()) for x in changes])[which]
    survival = jnp.concatenate([jnp.ones(len(jumps) + count, float_type()), survivals])[which]
    uniform = uniform_for_wait(draws)
    wait = jnp.where(sound & (total < np.inf), -jnp.log(uniform) / abs(total), np.nan)
    ends_stage = (wait > left[stage]) & ~is_over
    happens = ~ends_stage & (wait < np.inf)
    change = jnp.where(ends_stage, count, jnp.where(happens, change, 0))
    return (
        state + change,
        jnp.where(ends_stage, jnp.maximum(left[stage], 0), wait),
        jnp.where(happens, survival, 1),
    )


def _thinned(model: Model, state: State, survival: Array, words: Words) -> State:
    n = size_of(model, state).astype(float_type())
    key = jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")
    dead = n - jax.random.binomial(key, jnp.where(survival < 1, n, 0), survival, dtype=n.dtype)
    return state - structure(model).regimes * jnp.where(survival < 1, dead, 0).astype(state.dtype)


def run_changing_block(
    lanes: Tile,
    key: Words,
    events: Int[Array, " lanes"],
    state: State,
    clock: Float[Array, " lanes"],
    absorbing: bool,
) -> tuple[Block, Block]:
    """As `run_block`, with states for sizes."""
    ends = lanes.map(lambda model, now: jnp.append(stage_starts(model)[1:] - now, np.inf), clock)

    def step(carry: tuple[State, Array], given: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (state, elapsed), (draws, i) = carry, given
        state, wait, survival = lanes.map(
            functools.partial(_event, absorbing=absorbing), state, ends - elapsed[:, None], draws
        )
        if structure(lanes.template).has_catastrophes:
            index = events + i
            high = (index >> 16 >> 16).astype(np.uint32) | _SURVIVORS
            words = threefry(key, (index.astype(np.uint32), high))
            struck = state
            state = lax.cond(
                jnp.any(survival < 1),
                lambda: lanes.map(_thinned, struck, survival, words),
                lambda: struck,
            )
        return ((state, elapsed + wait),) * 2

    given = block_draws(key, events), jnp.arange(BLOCK, dtype=events.dtype)
    return lax.scan(step, (state, jnp.zeros_like(clock)), given)[1]
