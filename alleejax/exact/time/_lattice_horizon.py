"""The distribution on a lattice at a time that may be far.

Once the living are quasi-stationary, they shrink by the same factor in each further span of time,
or in each period. So the steps may end after a `span` of the last stage, and the rest is a
geometric series. The last part of the span gives its ratio, and shows whether it has settled.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import epsilon, float_type, frozen, log_add, quotient
from ...models._base import Model
from ...models._regimes import Number, seasons_of, stage_starts
from ..chain._lattice import Lattice, States
from ..planning._lattice_search import Tail
from ..planning._refinement import tolerance
from ._lattice_steps import Course, Distribution, Walked, log_headroom, over_time


def least_log() -> float:
    """Chances down to e to this power are accurate: about −920 in float64."""
    return 0.9 * (math.log(np.finfo(float_type()).tiny) - log_headroom())


def log_of(chance: Number) -> Number:
    """The logarithm of a chance that is held with its headroom. A chance that is too small to be
    accurate may be negative after a Padé step, so its absolute value is taken."""
    log = jnp.log(abs(jnp.where(chance == 0, 1, chance))) - log_headroom()
    return jnp.where(chance == 0, -np.inf, log)


class AtHorizon(NamedTuple):
    """The distribution at the horizon, in parts.

    Attributes:
        ended: the chances of the states that cannot be left.
        moving: those of the others, but for the factor e^`log_decay`.
        lately: what has ended within the `width` before the horizon.
        log_time: the mean time that is spent moving.
    """

    ended: Distribution
    moving: Distribution
    log_decay: Number
    lately: Distribution
    log_time: Number
    tail: Tail

    def log_total(self, weights: Float[Array, " states"] | States) -> Number:
        ended, moving = (log_of(jnp.sum(x * weights)) for x in (self.ended, self.moving))
        return log_add(ended, moving + self.log_decay)


def _has_one_peak(lattice: Lattice, distribution: Distribution) -> Bool[Array, ""]:
    """A ridge may run across the axes, so a peak is the highest within two steps."""
    x = distribution.reshape(lattice.shape)
    window = (5,) * (x.ndim - 1) + (1,)
    highest = lax.reduce_window(x, -np.inf, lax.max, window, (1,) * x.ndim, "SAME")
    return jnp.sum((x == highest) & (x > 0)) == 1


def _is_settled(
    lattice: Lattice, earlier: Distribution, later: Distribution, drop: Number, repeats: Number
) -> Bool[Array, ""]:
    """If every state's share changed by a factor within 1 ± δ, it does so in each later span too
    (Collatz and Wielandt), which bounds the error.

    That cannot be shown for so many spans that rounding would matter. But what settles so slowly
    has two peaks, as the population needs two places to stay in.
    """
    is_held = later > np.finfo(later.dtype).tiny / epsilon() ** 2
    earlier, later = (abs(x) / abs(x).sum() for x in (earlier, later))
    change = later / earlier - 1
    # A state that the population has left for good only needs to be negligible.
    is_left = (change < 0) & (earlier < tolerance() * drop / 100)
    worst = jnp.max(abs(change), where=is_held & ~is_left, initial=0)
    is_bounded = worst * jnp.minimum(repeats, 1 / drop) <= 10 * tolerance()
    is_rounding = (worst < 2**12 * epsilon()) & _has_one_peak(lattice, later)
    return is_held.any() & (is_bounded | is_rounding)


def last_change(model: Model, t: Number | float) -> Number:
    """The start of the stage in which the time up to t ends."""
    starts = stage_starts(model)
    return jnp.max(starts, where=starts < t, initial=0)


def at_horizon(
    model: Model,
    lattice: Lattice,
    course: Course,
    start: Distribution,
    t: Number,
    span: Number,
    width: Number | float = 0.0,
    with_time: bool = False,
) -> AtHorizon:
    """The states of the course that are timed are those that can be left. `t` may be infinite, if
    the span is not."""
    can_move, seasons, origin = course.is_timed, seasons_of(model), last_change(model, t)
    if seasons is None:
        last_part, stepped = span / 4, origin + span
    else:
        last_part, ahead = seasons.period, frozen(jnp.where(t < np.inf, t - origin - span, 0))
        stepped = origin + span + seasons.period + jnp.mod(ahead, seasons.period)
        stepped += jnp.where(t < np.inf, t - origin - frozen(t - origin), 0)
    is_far = (stepped + last_part < t - width) & ((width == 0) | (seasons is None))
    end, last_part = jnp.where(is_far, stepped, t), jnp.where(is_far, last_part, width)

    def over_part(before: Walked, part: tuple[Number, Number]) -> tuple[Walked, Walked]:
        after = over_time(model, lattice, course, before, *part)
        time = None if after.time is None else 0 * after.time
        return Walked(jnp.where(can_move, after.distribution, 0), time), after

    edges = jnp.stack([jnp.zeros_like(end), end - last_part, end])
    first = Walked(start * math.exp(log_headroom()), jnp.zeros_like(end) if with_time else None)
    parts, times = lax.scan(over_part, first, (edges[:-1], edges[1:]))[1]
    (earlier, later), (before, lately) = (
        jnp.where(x[None], parts, 0) for x in (can_move, ~can_move)
    )

    # In each further part, the share `drop` of the living ends, and the share `kept` does not.
    is_left = is_far & (earlier.sum() > 0) & (later.sum() > 0)
    alive = jnp.where(is_left, earlier.sum(), 1)
    drop, kept = (quotient(jnp.where(is_left, x.sum(), 0.5), alive) for x in (lately, later))
    if course.discount is not None and times is not None:
        drop += course.discount * quotient(times[1], alive)
    log_kept = jnp.where(drop < 0.5, jnp.log1p(-jnp.minimum(drop, 0.5)), jnp.log(kept))
    repeats = jnp.where(is_left, t - end, 0) / frozen(jnp.where(is_far, last_part, 1))
    repeats = jnp.minimum(repeats, np.finfo(end.dtype).max / 2**20)
    log_decay = repeats * log_kept
    # Σ kept^k over k from 1 to the repeats.
    series = kept * jnp.where(
        drop > 0, quotient(-jnp.expm1(log_decay), drop + (drop <= 0)), repeats
    )
    widths = width / jnp.where(is_far, last_part, 1)
    in_width = jnp.exp(log_decay - widths * log_kept) * -jnp.expm1(widths * log_kept)
    in_width = jnp.where(is_far, kept * quotient(in_width, drop + (drop <= 0)), 1)

    log_time = jnp.zeros_like(end)
    if times is not None:
        log_time = log_add(log_of(times[0]), log_of(times[1]) + jnp.log1p(series))
        log_time = jnp.where(is_left & (drop == 0) & (t == np.inf), np.inf, log_time)
    is_settled = ~is_far | (earlier.sum() == 0)
    is_settled |= _is_settled(lattice, *frozen((earlier, later, drop, repeats)))
    tail = Tail(is_far, is_settled, frozen(drop), frozen(log_of(later.sum())))
    return AtHorizon(
        before + lately * (1 + series), later, log_decay, lately * in_width, log_time, tail
    )
