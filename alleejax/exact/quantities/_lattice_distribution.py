"""The distribution of a structured population's extinction time, and of its counts."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._numerics.arrays import Either, frozen
from ...models._adjoint import Derivatives, Moved
from ...models._base import Model
from ...models._grid import Codes, Rows
from ...models._located import location
from ...models._regimes import Number, regime_at, seasons_of, stage_starts
from ...models._status import Status, first_failure, flag
from ...models._wrappers import structure
from ..chain._lattice import Lattice, shifted
from ..chain._lattice_rates import Region, is_at, rates_at
from ..planning._lattice_search import Answer, Question, Trial, answer_on_lattice
from ..planning._lattices import Room, holds_states, outline
from ..time._lattice_horizon import at_horizon, least_log, log_of
from ..time._lattice_steps import Course
from ..time.contour._window import Kind
from ._lattice_points import Point, over_grid_of_lattices
from ._stepped_distribution import cumulative, time_range, within_range


def _dying_rates(model: Model, lattice: Lattice, region: Region, t: Number) -> Array:
    """From each state to the target, just before the time t, or just after the time 0."""
    stage, season = divmod(regime_at(model, t, just_after=t == 0), structure(model).seasons)
    phase = 0 * t if (seasons := seasons_of(model)) is None else seasons.starts[season]
    rates, _ = rates_at(model, lattice, region, stage_starts(model)[stage], phase)
    pairs = zip(rates, lattice.offsets, strict=True)
    return sum(jnp.where(shifted(region.is_lost, -offset), w, 0) for w, offset in pairs)  # type: ignore[return-value]


def _kernel(
    model: Model,
    ok: Bool[Array, ""],
    *,
    kind: Int[Array, ""],
    wanted: Bool[Array, ""],
    lattice: Lattice,
    by_blocks: bool,
    moved: Moved | None,
    **named: Number,
) -> tuple[tuple[Number, Number, Derivatives | None], Codes]:
    n1, longest = location(model).sizes("n1"), time_range()[0]
    time = "t" if n1 is None else "dt"
    log_time = frozen(jnp.log(jnp.maximum(named[time], 0)) + named["log_scale"])
    is_late, is_early = log_time > longest, named[time] < 0
    is_risk, is_density = kind == Kind.CDF.value, kind == Kind.DENSITY.value

    def horizon(inputs: Mapping[str, Number]) -> Number:
        log_scale = jnp.where(is_late, longest, jnp.maximum(inputs["log_scale"], -2 * longest))
        return jnp.where(is_late, 1, jnp.where(is_early, 0, inputs[time])) * jnp.exp(log_scale)

    active = ok & wanted & ~is_early
    point = Point.of(model, lattice, named, active, frozen(horizon(named)))
    reach, is_lost = point.reach, point.region.is_lost
    # A top that cuts off the usual counts loses what passes it. Its check then reflects, so that
    # the two lie on either side of the truth.
    is_cut = jnp.any(reach.is_open & (point.usual + 3 * jnp.sqrt(point.usual) > point.tops))
    is_end = is_lost if n1 is None else is_at(lattice, n1)

    def solve(model: Model, inputs: Mapping[str, Number], trial: Trial) -> Answer:
        loses = jnp.where(trial.is_lowered, is_late & point.escapes, is_cut)
        region = point.region.under(lattice, trial.tops, loses)
        t, width = horizon(inputs), inputs["width"]
        course = Course(
            region, reach.can_move & region.is_inside, trial.steps if by_blocks else None
        )
        at = at_horizon(model, lattice, course, point.first(model), t, trial.span, width)
        log = checked = at.log_total(is_end)
        derivative, is_of_the_living = jnp.full_like(log, np.nan), jnp.any(is_end & reach.can_move)
        is_possible = jnp.any(is_end & reach.is_reached)
        if n1 is None:
            risk, dying = log, _dying_rates(model, lattice, region, t)
            # Past the longest time, only what cannot die counts as alive.
            survival = at.log_total(~is_lost & ~(is_late & course.is_timed))
            log, checked = cumulative(risk, survival, is_risk)
            density = jnp.where(
                width > 0, log_of(jnp.sum(at.lately * is_lost)), at.log_total(dying)
            )
            log, checked = (jnp.where(is_density, density, x) for x in (log, checked))
            derivative = jnp.where(is_risk, 1, -1) * jnp.exp(jnp.log(t) + density - log)
            derivative = frozen(jnp.where(is_density | ~jnp.isfinite(log), np.nan, derivative))
            is_of_the_living = is_density | (~is_risk & (risk > -math.log(2)))
            contributes = jnp.where(is_density, dying > 0, ~is_lost)
            is_possible = jnp.where(is_risk, is_possible, jnp.any(reach.is_reached & contributes))
        # The decay after the steps is a factor, and takes none of the floats' range.
        stepped = frozen(log - jnp.where(is_of_the_living, at.log_decay, 0))
        is_faint = is_possible & ~(stepped > least_log()) & ~(is_late & is_of_the_living)
        failure = flag(at.log_total(reach.is_unsound) > -np.inf, Status.BAD_RATE)
        return Answer(log, checked, failure, is_faint, derivative, at.tail)

    inputs = {name: named[name] for name in (time, "log_scale", "width")}
    timing, elsewhere = point.timing(model, horizon(inputs), by_blocks)
    refusal = point.refusal(active, elsewhere)
    question = Question(solve, inputs, point.start, point.tops, reach, timing)
    answer, derivatives, status = answer_on_lattice(model, question, active & (refusal == 0), moved)
    assert answer.derivative is not None
    log, is_unknown = within_range(answer.log, answer.derivative, kind, is_early, log_time)
    status = first_failure(refusal, status, flag(active & is_unknown, Status.UNRESOLVED))
    return (log, answer.derivative, derivatives), status


def distribution_on_lattices(
    model: Model, arguments: Mapping[str, Either], known: Mapping[str, Either]
) -> tuple[tuple[Rows, Rows], Codes]:
    """As `distribution_in_tables`, for a `located` model."""
    timeless = {name: x for name, x in arguments.items() if name not in ("t", "dt")}
    outlined, room = outline(model, timeless), Room(holds_states, is_brief=True)
    return over_grid_of_lattices(_kernel, model, arguments, known, outlined, room, is_timed=True)
