"""The window of states on which one question about the distribution in time is solved.

An edge of the window either lies where nothing beyond it matters at any time, or is a guess. Past
a guessed edge a population is lost, and the solution then shows whether that mattered.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._batching.stages import array_module, on_host
from ....models._base import Model
from ....models._chain import flows, longest_jumps
from ....models._grid import Tile, tile_stage
from ....models._probing import landscape
from ....models._start import with_noise
from ...planning._reach import depths, jump_scale
from ._problem import Codes, Mask, Rows

Probes = Float[Array, "rows distances"]
# Distances at which the rates are probed, up to twice the most states.
_DISTANCES = np.unique(np.round(np.r_[0, np.geomspace(1, 2**23, 40)]))
# About the least y = st at which a contour crosses the real axis.
_USUAL_VERTEX = 6.0
# Up to this distance, another try at a window costs little.
_DISTANT = 2**15
# A growing population that gets this far into the sizes that all grow meets no ceiling.
_PAST_SETTLED = 64
# With this much of its tail, a mean time is a good guess at the quantiles.
_ROUGH_TAIL = 1024


class Kind(enum.IntEnum):
    """What is asked. All but the first are about the time to fall to a target."""

    TRANSITION = 0
    DENSITY = 1
    SURVIVAL = 2
    CDF = 3


class Question(NamedTuple):
    """`end` is the size after the time, or else the target."""

    kind: Codes
    n0: Rows
    end: Rows
    log_time: Rows

    def asks(self, kind: Kind) -> Mask:
        return self.kind == kind.value


class Window(NamedTuple):
    """The sizes from `floor` to `top`. The floor is a target, or 0, or else stands for being lost.

    Attributes:
        loses_top: whether a jump past the top is lost, or else is left out.
        is_guessed: whether what is lost may matter.
    """

    floor: Rows
    top: Rows
    loses_floor: Mask
    loses_top: Mask
    is_guessed: Mask


class _Survey(NamedTuple):
    """The mean field around a question's sizes.

    Attributes:
        far_drift: the sign of the drift at large sizes.
        settled: a size, no lower than the start and the end, above which the drift keeps that sign.
        gains, losses: on the ways up from the higher of those two, down from the lower, and up from
            `settled`.
    """

    far_drift: Rows
    settled: Rows
    gains: Float[Array, "rows 3 distances"]
    losses: Float[Array, "rows 3 distances"]


@tile_stage(32)
def _surveys(tile: Tile, high: Rows, low: Rows) -> _Survey:
    def of_row(model: Model, high: Rows, low: Rows) -> _Survey:
        field = with_noise(landscape(model, "rates"), model)
        growth_peak = jnp.where(field.far_drift < 0, field.growth_peak, 0)
        settled = jnp.ceil(jnp.maximum(high, jnp.maximum(field.horizon, growth_peak)))
        ways = np.outer([1, -1, 1], _DISTANCES).astype(high.dtype)
        sizes = jnp.maximum(jnp.stack([high, low, settled])[:, None] + ways, 0)
        return _Survey(
            field.far_drift, settled, *jax.vmap(jax.vmap(lambda n: flows(model, n)))(sizes)
        )

    return tile.map(of_row, high, low)


def _distance_to(depth: Rows, costs: Probes) -> Rows:
    """Where the cost of each state, given between each two probes, adds up to the depth."""
    xp, gaps = array_module(depth, costs), np.diff(_DISTANCES).astype(costs.dtype)
    totals = xp.minimum(gaps * costs, depth[:, None] * gaps)
    left = depth[:, None] - (xp.cumsum(totals, axis=1) - totals)
    return xp.ceil(xp.sum(gaps * xp.clip(left / totals, 0, 1), axis=1))


def _round_trip(model: Model, gains: Probes, losses: Probes, log_time: Rows, depth: Rows) -> Rows:
    """How far a trip there and back has a chance of e^−depth.

    For single steps killed at the rate s, each state further costs 2 arcosh((b + d + s)/2√(bd)).
    Longer jumps are taken for steps of the longest length.
    """
    xp, jump = array_module(gains, log_time), max(longest_jumps(model))
    total = gains + losses + jump * _USUAL_VERTEX * xp.exp(-log_time)[:, None]
    cost = 2 * xp.arccosh(xp.maximum(total / xp.sqrt(gains) / xp.sqrt(losses) / 2, 1)) / jump
    cost = xp.where(xp.isnan(cost), np.inf, cost)
    # The margin serves long jumps, and derivatives in a rate that is 0.
    return _distance_to(depth, (cost[:, 1:] + cost[:, :-1]) / 2) + 2 * jump + 1


def _tail(model: Model, gains: Probes, losses: Probes, rising: Mask, depth: Rows) -> Rows:
    """`tail_end`, as a distance, with each stretch taken at the slower of its two ends."""
    xp, (rises, falls) = array_module(gains, rising), longest_jumps(model)
    jump = xp.where(rising, -jump_scale(falls, rises), jump_scale(rises, falls)).astype(gains.dtype)
    fall = xp.log(losses / gains) / jump[:, None]
    against = xp.where(rising[:, None], losses, gains)
    is_bad = (xp.isnan(fall) & ~(against > 0)) | (gains < 0) | (losses < 0)
    fall = xp.where(is_bad | (losses == np.inf), np.inf, xp.fmax(fall, 0))
    return _distance_to(depth, xp.minimum(fall[:, 1:], fall[:, :-1])) + 2 * rises


def find_windows(
    tile: Tile, questions: Question, depth: Rows, before: Window, bound: float
) -> Window:
    """Each row's window, up to the size `bound`. It is wider than any that came `before`."""
    xp, model = array_module(tile, questions), tile.template
    high, low = xp.maximum(questions.n0, questions.end), xp.minimum(questions.n0, questions.end)
    far_drift, settled, gains, losses = on_host(_surveys(tile, high, low))
    above, below = (
        _round_trip(model, gains[:, i], losses[:, i], questions.log_time, depth) for i in (0, 1)
    )
    # A window that proved too narrow grows by half at least.
    above = xp.fmax(above, 1.5 * (before.top - high))
    below = xp.fmax(below, 1.5 * (low - before.floor))
    # Given for ever, what passes a distant top comes back from any other, so all states matter.
    needs_all = (questions.log_time == np.inf) & (before.top - high > _DISTANT)
    above = xp.where(needs_all, np.inf, above)
    is_transition = questions.asks(Kind.TRANSITION)
    floor = xp.where(is_transition, xp.maximum(xp.floor(low - below), 0), questions.end)
    loses_floor = is_transition & (floor > 0)

    # A growing population that gets high enough is safe. Its late deaths come from there, though.
    escapes = (far_drift > 0) & (questions.asks(Kind.CDF) | questions.asks(Kind.SURVIVAL))
    far, near = (
        settled + _tail(model, gains[:, 2], losses[:, 2], escapes, 0 * depth + x) for x in depths()
    )
    # A window that needs no check is worth some more states.
    furthest = xp.minimum(high + 2 * above + 32, bound)
    has_tail = ((far_drift < 0) | escapes) & (far - settled < _DISTANCES[-1])
    is_complete = has_tail & ((far <= furthest) | ((near <= bound) & (furthest == bound)))
    top = xp.minimum(xp.where(is_complete, far, xp.ceil(high + above)), bound)
    return Window(floor, top, loses_floor, ~is_complete | escapes, ~is_complete | loses_floor)


def whole_life_windows(tile: Tile, n0: Rows, target: Rows, is_rough: bool) -> Window:
    """For the mean time. A population that passes the top of one that `loses_top` may never die.

    Where the drift tells of no top, the window `is_guessed`.
    """
    far_drift, settled, gains, losses = on_host(_surveys(tile, np.maximum(n0, target), target))
    never, depth = np.zeros(len(n0), bool), np.full_like(n0, depths()[0])
    tail = _tail(tile.template, gains[:, 2], losses[:, 2], never, depth)
    tail = np.minimum(tail, _ROUGH_TAIL) if is_rough else tail
    escapes, has_tail = far_drift > 0, (far_drift < 0) & (tail < _DISTANCES[-1])
    top = settled + np.where(escapes, _PAST_SETTLED, tail)
    return Window(target, top, never, escapes, ~escapes & ~has_tail)
