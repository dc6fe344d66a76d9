"""A structured population's mean time, and its chances of a goal and of an endless life."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ..._numerics.arrays import Either, float_type, frozen, log_add
from ..._numerics.scaled import Scaled
from ...models._adjoint import Derivatives, Moved
from ...models._base import Model
from ...models._grid import Codes, Mask, Rows
from ...models._regimes import Number, stage_starts
from ...models._status import Status, first_failure, flag
from ...models._wrappers import structure
from ..chain._lattice import Lattice, States
from ..chain._lattice_rates import Region, rates_at
from ..linear._blocks import factorise, layout_of, solve_scaled
from ..planning._lattice_search import Answer, Question, Tail, Trial, answer_on_lattice
from ..planning._lattices import Room, holds_factors, holds_states, outline
from ..time._lattice_horizon import at_horizon, last_change, log_of
from ..time._lattice_steps import Course, Walked, log_headroom, over_time
from ._lattice_points import Point, over_grid_of_lattices
from ._totals import either_fate


class _Ends(NamedTuple):
    """The log chances of ending at the target, at the goal, past a top, at a state without a way
    out, and at a bad rate; or those states."""

    lost: Array
    won: Array
    beyond: Array
    stuck: Array
    unsound: Array


class _Life(NamedTuple):
    """It `is_faint` where a way to the target may have been lost under the range of floats."""

    log_time: Number
    ends: _Ends
    is_faint: Bool[Array, ""]
    tail: Tail | None = None


def _ends(point: Point, region: Region, is_closed: States) -> _Ends:
    is_unsound = point.reach.is_unsound
    is_stuck = region.is_alive & is_closed & ~is_unsound
    return _Ends(region.is_lost, region.is_won, region.is_beyond, is_stuck, is_unsound)


def _by_elimination(model: Model, point: Point, course: Course, is_vast: Mask) -> _Life:
    """The stages before the last are stepped through, and the last is solved for all time."""
    lattice, region, layout = point.lattice, course.region, layout_of(point.lattice)
    walked = Walked(point.first(model) * math.exp(log_headroom()), jnp.zeros((), float_type()))
    if structure(model).stages > 1:
        walked = over_time(model, lattice, course, walked, 0.0, last_change(model, np.inf))
    time = stage_starts(model)[-1]
    rates, _ = rates_at(model, lattice, region, time, jnp.zeros_like(time))
    killing = jnp.zeros_like(time) if course.discount is None else course.discount
    blocks = factorise(lattice, rates, region.is_alive * killing, is_vast)
    source = Scaled.of(walked.distribution) * np.asarray(math.exp(-log_headroom()), time.dtype)
    times = solve_scaled(lattice, blocks, source)
    assert walked.time is not None
    log_time = log_add(log_of(walked.time), times.total(region.is_alive).log())
    ends = [times.total(x).log() for x in _ends(point, region, layout.on_states(blocks.is_closed))]
    # A chance under the least float is dropped, at each visit to a block that has an end beside it.
    has_end = layout.in_blocks(point.reach.is_reached & ~region.is_alive).any(axis=1)
    is_exposed = layout.on_states(jnp.broadcast_to(has_end[:, None], layout.states.shape))
    visits = frozen((times * rates.sum(axis=0)).total(is_exposed).log())
    is_faint = ~(visits < -0.9 * math.log(np.finfo(time.dtype).tiny))
    return _Life(log_time, _Ends._make(ends), is_faint)


def _over_periods(model: Model, point: Point, course: Course, span: Number) -> _Life:
    for_ever = jnp.full_like(span, np.inf)
    at = at_horizon(
        model, point.lattice, course, point.first(model), for_ever, span, with_time=True
    )
    ends = [at.log_total(x) for x in _ends(point, course.region, ~course.is_timed)]
    can_end = jnp.any(point.reach.is_reached & ~course.is_timed & course.region.is_inside)
    return _Life(at.log_time, _Ends._make(ends), (at.log_time == np.inf) & can_end, at.tail)


def _kernel(
    model: Model,
    ok: Mask,
    *,
    wanted: Mask,
    lattice: Lattice,
    by_blocks: bool,
    moved: Moved | None,
    wins: Mask | None = None,
    discount: Number | None = None,
    **named: Number,
) -> tuple[tuple[Number, Number, Derivatives | None], Codes]:
    active, own, has_goal = ok & wanted, structure(model), "goal" in named
    point = Point.of(model, lattice, {"target": jnp.zeros(()), **named}, active)

    def solve(model: Model, inputs: PyTree, trial: Trial) -> Answer:
        region = point.region.under(lattice, trial.tops, point.escapes & (not has_goal))
        steps = trial.steps if by_blocks else None
        course = Course(
            region, point.reach.can_move & region.is_inside, steps, None, inputs.get("discount")
        )
        if own.seasons > 1:
            life = _over_periods(model, point, course, trial.span)
        else:
            course = course._replace(is_timed=region.is_alive)
            is_vast = jnp.abs(trial.log) > 0.8 * math.log(np.finfo(float_type()).max)
            life = _by_elimination(model, point, course, is_vast)
        endless = log_add(life.ends.beyond, life.ends.stuck)
        if wins is None:
            log = checked = jnp.where(endless > -np.inf, np.inf, life.log_time)
        elif has_goal:
            log, checked = either_fate(life.ends.won, log_add(life.ends.lost, endless), wins)
        else:
            log, checked = either_fate(endless, life.ends.lost, wins)
        failure = flag(life.ends.unsound > -np.inf, Status.BAD_RATE)
        return Answer(log, checked, failure, life.is_faint | jnp.isnan(log), 0 * log, life.tail)

    until = jnp.where(own.seasons > 1, np.inf, last_change(model, np.inf))
    timing, elsewhere = point.timing(model, until, by_blocks)
    if own.seasons == 1:
        timing = timing._replace(span=jnp.full_like(until, np.inf))
    refusal = point.refusal(active, elsewhere)
    inputs = {} if discount is None else {"discount": discount}
    question = Question(solve, inputs, point.start, point.tops, point.reach, timing)
    answer, derivatives, status = answer_on_lattice(model, question, active & (refusal == 0), moved)
    return (answer.log, jnp.zeros_like(answer.log), derivatives), first_failure(refusal, status)


def lifetime_on_lattices(
    model: Model,
    arguments: Mapping[str, Either],
    wins: Either | None,
    wanted: Either | None,
    discount: Rows | None = None,
) -> tuple[Rows, Codes]:
    """As `solve_lifetime`, for a `located` model."""
    own, goal = structure(model), frozen(arguments.get("goal"))
    wanted = np.ones((), bool) if wanted is None else wanted
    given = {"wanted": wanted, "wins": wins, "discount": discount}
    known = {name: x for name, x in given.items() if x is not None}
    room = Room(holds_states if own.seasons > 1 else holds_factors, goal is not None, goal)
    (log, _), status = over_grid_of_lattices(
        _kernel, model, arguments, known, outline(model, arguments), room, is_timed=own.has_clock
    )
    return log, status
