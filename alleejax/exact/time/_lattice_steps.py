"""p ↦ p exp(QΔ) on a lattice, through a model's stages and seasons.

Uniformisation has positive terms only, and needs no more than a stencil. Its work grows with the
fastest rate and with the time. Padé steps on the `_blocks` cost the same at any rate and time.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._batching.reversible import reversible_loop
from ..._numerics.arrays import float_type, frozen
from ..._numerics.binomial import log_poisson
from ..._numerics.loops import Index
from ...models._base import Model
from ...models._regimes import Number, stage_starts
from ..chain._lattice import JumpRates, Lattice, States
from ..chain._lattice_rates import Region, rates_at
from ..chain._legs import Legs, legs_of
from ..linear._blocks import Blocks, factorise, solve
from ._pade import exponential

Distribution = Float[Array, " states"]

# The floats that reverse mode through the Poisson series may keep.
_KEPT_FLOATS = 2**27
# The checkpoints of reverse mode through seasons, and the fewest through the Poisson series.
_CHECKPOINTS = 8


class Walked(NamedTuple):
    """A distribution, and the time that it has spent in some states so far, if that is wanted."""

    distribution: Distribution
    time: Number | None = None


class Course(NamedTuple):
    """What a walk through time keeps to.

    Attributes:
        is_timed: the states in which the time is added up.
        steps: of Padé's, to each gap.
        fastest: states that are left faster than this are slowed down to it, as a plan needs.
        discount: a rate of 0 at which the timed states are lost, for the derivative in it.
    """

    region: Region
    is_timed: States
    steps: Int[Array, ""] | None = None
    fastest: Number | None = None
    discount: Number | None = None


def terms_for(lattice: Lattice, events: Number) -> Number:
    """How many terms of the Poisson series this mean number of events needs. The rarest outcome
    takes one more trip over the lattice, and eight standard deviations leave out under 1e-15."""
    crossing = events + sum(lattice.tops[:-1])
    return jnp.ceil(crossing + 8 * jnp.sqrt(crossing) + 8)


def _add_two_terms(
    offsets: list[int], constants: PyTree, turn: Index, state: tuple[Walked, Array]
) -> tuple[Walked, Array]:
    """Horner's rule for Σ Poisson(k) p Pᵏ, from the last k down, where P = 1 + QΔ/events.

    Arrays have a margin of zeros on either side, so that a shift is a slice. With two terms to a
    turn, the loop copies nothing. The weights are made a turn ahead, outside the stencil.
    """
    (rates, start, is_timed, events, terms), ((y, time), weights) = constants, state
    margin = max(map(abs, offsets))

    def inner(x: Array, offset: int = 0) -> Array:
        return x[margin - offset : len(x) - margin - offset]

    for weight in weights:
        time = None if time is None else time + jnp.sum(inner(y), where=is_timed)
        stay, moved = 1 - sum(map(inner, rates)), weight * start
        for rate, offset in zip(rates, offsets, strict=False):
            moved += inner(rate, offset) * inner(y, offset)
        zeros = jnp.zeros(margin, y.dtype)
        y = lax.optimization_barrier(jnp.concatenate([zeros, stay * inner(y) + moved, zeros]))
    return Walked(y, time), _weights(terms - 2 * (turn + 1).astype(terms.dtype), events)


def _weights(terms: Number, events: Number) -> Float[Array, " 2"]:
    """The Poisson weights of the last two of so many terms, times the headroom."""
    k = jnp.maximum(terms - jnp.array([1, 2], terms.dtype), 0)
    return jnp.exp(log_poisson(*frozen((k, jnp.stack([events] * 2)))) + log_headroom())


def log_headroom() -> float:
    """Chances are held times e to this power, which extends their range. Their gradients are then
    as far under 1, so half of the floats' range is the most that can be taken."""
    return 0.45 * math.log(np.finfo(float_type()).max)


def _uniformised(
    lattice: Lattice, rates: JumpRates, course: Course, before: Walked, duration: Number
) -> Walked:
    # Any greater number of events would do, and a derivative needs more than none.
    events = frozen(jnp.maximum(rates.sum(axis=0).max() * duration, 1e-3))
    margin, turns = max(map(abs, lattice.offsets)), jnp.ceil(terms_for(lattice, events) / 2)
    killing = [] if course.discount is None else [course.discount * course.is_timed]
    chances = [jnp.pad(w * (duration / events), margin) for w in [*rates, *killing]]
    start = before.distribution * math.exp(-log_headroom())
    constants = chances, start, course.is_timed, events, 2 * turns
    none = Walked(
        jnp.zeros_like(chances[0]), None if before.time is None else jnp.zeros_like(events)
    )
    slots = max(min(math.isqrt(lattice.size), _KEPT_FLOATS // (2 * lattice.size)), _CHECKPOINTS)
    step, first = functools.partial(_add_two_terms, lattice.offsets), _weights(2 * turns, events)
    (end, time), _ = reversible_loop(step, constants, (none, first), turns.astype(np.int32), slots)
    end = end[margin:-margin]
    # Rounding in many terms adds up, but the total is known.
    total, kept = frozen((before.distribution.sum(), end.sum()))
    end *= jnp.where(kept > 0, total / kept, 1)
    return Walked(end, None if time is None else before.time + time * duration / events)


def _pade_step(lattice: Lattice, constants: PyTree, _: Index, before: Walked) -> Walked:
    (at_poles, h, is_timed), (_, weights, mean_weights) = constants, exponential(with_mean=True)

    def at_pole(blocks: Blocks) -> Array:
        return solve(lattice, blocks, before.distribution)

    solutions, time = lax.map(at_pole, at_poles), before.time
    if time is not None and mean_weights is not None:
        time += h * jnp.sum(jnp.sum(solutions, axis=1, where=is_timed[None]) * mean_weights).real
    return Walked(jnp.sum(weights[:, None] * solutions, axis=0).real, time)


def _by_pade_steps(
    lattice: Lattice, rates: JumpRates, course: Course, before: Walked, duration: Number
) -> Walked:
    def at_pole(pole: Array) -> Blocks:
        return factorise(lattice, h * rates, pole + h * killing)

    steps = course.steps
    assert steps is not None
    h = duration / steps
    killing = course.is_timed * (0 if course.discount is None else course.discount)
    constants = lax.map(at_pole, jnp.asarray(exponential().poles)), h, course.is_timed
    return reversible_loop(functools.partial(_pade_step, lattice), constants, before, steps, 4)


@dataclasses.dataclass(frozen=True)
class _Walker:
    """With the parts of the model that are no arrays, since a loop's constants must all be."""

    lattice: Lattice
    rest: Model

    def over_gap(
        self, given: tuple[Model, Course], before: Walked, moment: tuple, duration: Number
    ) -> Walked:
        model, course = eqx.combine(given[0], self.rest), given[1]
        rates, _ = rates_at(model, self.lattice, course.region, *moment)
        if course.fastest is not None:
            rates *= (course.fastest / jnp.maximum(rates.sum(axis=0), course.fastest))[None]
        method = _uniformised if course.steps is None else _by_pade_steps
        return method(self.lattice, rates, course, before, duration)

    def over_season(self, constants: PyTree, turn: Index, before: Walked) -> Walked:
        """Seasons are counted from the start of the period in which the leg begins."""
        given, time, (duration, _, _, seasons) = constants
        periods, i = divmod(turn, len(seasons.starts))
        begins = periods * seasons.period + seasons.starts[i] - seasons.phase
        ends = begins + seasons.lengths[i]
        length = jnp.where(ends < duration, ends, duration) - jnp.where(begins > 0, begins, 0)
        moment = time, seasons.starts[i]
        return lax.cond(
            length > 0, lambda: self.over_gap(given, before, moment, length), lambda: before
        )

    def over_leg(
        self, given: tuple[Model, Course], before: Walked, time: Number, leg: Legs
    ) -> Walked:
        if (seasons := leg.seasons) is None:
            return self.over_gap(given, before, (time, 0 * leg.durations), leg.durations)
        periods = frozen(jnp.ceil((seasons.phase + leg.durations) / seasons.period))
        turns = len(seasons.starts) * periods.astype(np.int32)
        return reversible_loop(self.over_season, (given, time, leg), before, turns, _CHECKPOINTS)


def over_time(
    model: Model,
    lattice: Lattice,
    course: Course,
    before: Walked,
    start: Number | float,
    end: Number,
    needs_derivative: Bool[Array, ""] | bool = False,
) -> Walked:
    """Carry one point's distribution from `start` to `end`.

    If it `needs_derivative` in a duration of 0, the stage at the start takes steps all the same.
    """
    arrays, rest = eqx.partition(model, eqx.is_array)
    walker, times, legs = _Walker(lattice, rest), stage_starts(model), legs_of(model, start, end)
    is_first = (times <= start) & (jnp.append(times[1:], np.inf) > start)

    def over_stage(before: Walked, stage: tuple[Number, Legs, Array]) -> tuple[Walked, None]:
        time, leg, is_needed = stage
        walk = functools.partial(walker.over_leg, (arrays, course), before, time, leg)
        return lax.cond(is_needed, walk, lambda: before), None

    are_needed = (legs.durations > 0) | (is_first & needs_derivative)
    return lax.scan(over_stage, before, (frozen(times), legs, are_needed))[0]
