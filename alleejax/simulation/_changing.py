"""A block of events in a changing world, in every lane.

A lane's state is one whole number, whose digits are those of `_Place`; or is one such number for
each variable. A switch and a catastrophe are events like any other, and so is the start of a stage
or a season, where the wait begins anew. A catastrophe or a cull draws its survivors from a stream
of its own, keyed by its run and event.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._numerics.arrays import float_type, select
from .._numerics.loops import row_of
from .._numerics.threefry import Words, threefry
from ..models._base import Model
from ..models._chain import rates_by_jump
from ..models._grid import Tile
from ..models._regimes import (
    Number,
    catastrophes_of,
    environments_of,
    in_regime,
    pulses_of,
    seasons_of,
    stage_starts,
)
from ..models._structure import Moment, Seasons
from ..models._wrappers import structure
from ._events import (
    BLOCK,
    Block,
    block_draws,
    is_empty,
    picked,
    size_type,
    uniform_for_wait,
    unless_idle,
    word_of,
)

State = Shaped[Array, "*lanes"]
# The high words of the counters that the first environment, and the survivors, are drawn with.
_FIRST, _SURVIVORS = np.uint32(2**32 - 1), np.uint32(2**31)


class _Place(NamedTuple):
    """The `season` is counted through two periods, so that the clock tells when it ends, whatever
    its rounding."""

    size: State
    stage: State
    season: State
    environment: State

    @staticmethod
    def bases(model: Model) -> tuple[int, int, int]:
        own = structure(model)
        return own.stages, 2 * own.seasons if own.seasons > 1 else 1, own.environments

    @staticmethod
    def of(model: Model, state: State) -> "_Place":
        stages, seasons, environments = _Place.bases(model)
        size, rest = divmod(state, stages * seasons * environments)
        rest = rest[..., 0] if structure(model).variables else rest
        rest, environment = divmod(jnp.nan_to_num(rest).astype(np.int32), environments)
        return _Place(size, *divmod(rest, seasons), environment)

    def state(self, model: Model) -> State:
        state = self.size
        for digit, base in zip(self[1:], _Place.bases(model), strict=True):
            state = state * base + digit
        return state


def size_of(model: Model, state: State) -> State:
    return _Place.of(model, state).size


def environment_of(model: Model, state: State) -> State:
    return (state[..., 0] if structure(model).variables else state) % structure(model).environments


def is_lost(model: Model, state: State) -> Bool[Array, ""]:
    """At 0, with no release ahead."""
    place = _Place.of(model, state)
    if not structure(model).has_pulses:
        return is_empty(model, place.size)
    is_ahead = np.arange(structure(model).stages) > place.stage
    return (place.size == 0) & ~jnp.any(is_ahead & (pulses_of(model).add > 0))


def _stage_ends(model: Model) -> Float[Array, " stages"]:
    starts = stage_starts(model)
    if structure(model).has_pulses:
        starts = jnp.where((times := pulses_of(model).time) < np.inf, times, starts)
    return jnp.append(starts[1:], np.inf)


def _season_left(seasons: Seasons, season: Int[Array, ""], now: Number) -> Number:
    """The time until the season ends, modulo two periods.

    It lies from 0 to one period. Half a period of slack each way keeps rounding from wrapping it.
    """
    second, i = divmod(season, len(seasons.starts))
    end = jnp.append(seasons.starts[1:], seasons.period)[i] + second * seasons.period
    half = seasons.period / 2
    return jnp.mod(end - seasons.phase - now + half, 2 * seasons.period) - half


def first_states(tile: Tile, key: Words, n0: Float[Array, " runs"]) -> State:
    def of_run(model: Model, word: Array, n0: Array) -> State:
        first, ends, seasons = environments_of(model).first, _stage_ends(model), seasons_of(model)
        environment = picked(dict(enumerate(first)), first.sum(), word)
        # A pulse at the time 0 is still to come.
        stage = jnp.sum(ends < 0 if structure(model).has_pulses else ends <= 0, dtype=np.int32)
        season = 0 * stage
        if seasons is not None:
            season = jnp.sum(seasons.starts <= seasons.phase, dtype=np.int32) - 1
        return _Place(n0.astype(size_type()), stage, season, environment).state(model)

    return tile.map(of_run, threefry(key, (0 * key[0], 0 * key[0] + _FIRST))[0], n0)


class _Event(NamedTuple):
    """The `state` is still to be thinned by the `survival`, which is mostly 1, and added to."""

    state: State
    wait: Number
    survival: Number
    add: Number


def _event(
    model: Model,
    state: State,
    left: Float[Array, " stages"],
    now: Number,
    draws: Array,
    absorbing: bool,
) -> _Event:
    """`left` is the time until each stage ends."""
    n, stage, season, environment = _Place.of(model, state)
    count, seasons = structure(model).environments, seasons_of(model)
    phase = 0.0 if seasons is None else seasons.starts[season % len(seasons.starts)]
    regime = in_regime(model, Moment(stage_starts(model)[stage], phase, environment))
    jumps, sound = rates_by_jump(regime, n.astype(float_type()))
    frequencies, survivals = catastrophes_of(regime).T
    rates = [unless_idle(r, w, n) for r, w in jumps.items()]
    rates += [
        *environments_of(model).rates[environment],
        *jnp.where(jnp.any(n > 0), frequencies, 0),
    ]
    is_over = is_lost(model, state) & absorbing
    total = jnp.where(is_over, 0, sum(rates[1:], rates[0]))
    which = picked(dict(enumerate(rates)), total, word_of(draws, 1)).astype(np.int32)
    wait = jnp.where(
        sound & (total < np.inf), -jnp.log(uniform_for_wait(draws)) / abs(total), np.nan
    )

    season_left = np.inf if seasons is None else _season_left(seasons, season, now)
    change = jnp.minimum(left[stage], season_left)
    changes = (wait > change) & ~is_over
    ends_stage, happens = changes & (left[stage] <= season_left), ~changes & (wait < np.inf)
    steps = np.array([*jumps, *[np.zeros(n.shape)] * (count + len(frequencies))], size_type())
    is_switch = happens & (which >= len(jumps)) & (which < len(jumps) + count)
    after = _Place(
        jnp.maximum(n + jnp.where(happens, jnp.asarray(steps)[which], 0), 0),
        stage + ends_stage,
        (season + (changes & ~ends_stage)) % _Place.bases(model)[1],
        jnp.where(is_switch, which - len(jumps), environment),
    )
    survival = jnp.concatenate([jnp.ones(len(jumps) + count, float_type()), survivals])[which]
    survival, add = jnp.where(happens, survival, 1), jnp.zeros_like(wait)
    if structure(model).has_pulses:
        pulse = row_of(pulses_of(model), after.stage)
        survival, add = select(ends_stage, (pulse.survival, pulse.add), (survival, add))
    return _Event(
        after.state(model), jnp.where(changes, jnp.maximum(change, 0), wait), survival, add
    )


def _with_size(model: Model, state: State, change: Float[Array, ""]) -> State:
    place = _Place.of(model, state)
    return place._replace(size=jnp.maximum(place.size + change.astype(state.dtype), 0)).state(model)


def _thinned(model: Model, state: State, survival: Array, words: Words) -> State:
    n = size_of(model, state).astype(float_type())
    key = jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")
    dead = n - jax.random.binomial(key, jnp.where(survival < 1, n, 0), survival, dtype=n.dtype)
    return _with_size(model, state, -jnp.where(survival < 1, dead, 0))


def run_changing_block(
    lanes: Tile,
    key: Words,
    events: Int[Array, " lanes"],
    state: State,
    clock: Float[Array, " lanes"],
    absorbing: bool,
) -> tuple[Block, Block]:
    """As `run_block`, with states for sizes."""
    ends = lanes.map(lambda model, now: _stage_ends(model) - now, clock)
    own = structure(lanes.template)

    def step(carry: tuple[State, Array], given: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (state, elapsed), (draws, i) = carry, given
        times = ends - elapsed[:, None], clock + elapsed
        event = lanes.map(functools.partial(_event, absorbing=absorbing), state, *times, draws)
        state = event.state
        if own.has_catastrophes or own.has_pulses:
            index = events + i
            high = (index >> 16 >> 16).astype(np.uint32) | _SURVIVORS
            words = threefry(key, (index.astype(np.uint32), high))
            state = lax.cond(
                jnp.any(event.survival < 1),
                lambda: lanes.map(_thinned, event.state, event.survival, words),
                lambda: event.state,
            )
        if own.has_pulses:
            state = lanes.map(_with_size, state, event.add)
        return ((state, elapsed + event.wait),) * 2

    given = block_draws(key, events), jnp.arange(BLOCK, dtype=events.dtype)
    return lax.scan(step, (state, jnp.zeros_like(clock)), given)[1]
