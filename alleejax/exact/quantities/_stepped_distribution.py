"""The distribution of the extinction time, and of the size, by steps in time."""

import functools
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..._batching.stages import choose
from ..._numerics.arrays import Either, concrete, frozen, in_float64, log_complement
from ..._numerics.scaled import Scaled
from ...models._adjoint import Derivatives, Moved
from ...models._base import Model, broadcast_shape, parameters
from ...models._grid import Codes, Rows
from ...models._regimes import Number, awaits_release, last_release, regime_at
from ...models._status import Status, first_failure, flag
from ...models._wrappers import structure
from ..chain._legs import Legs, legs_of
from ..chain._tables import Truncation
from ..planning._refinement import Resolution
from ..planning._search import (
    Problem,
    Reading,
    first_margin,
    has_values,
    in_tables,
    needed_top,
    outline,
    solve_in_table,
)
from ..time._dense import least_dense_log
from ..time._gap import Extent
from ..time._seasons import takes_powers
from ..time._stages import over_stages
from ..time.contour._window import Kind
from ._lifetimes import solve_lifetime
from ._totals import landing_in, with_derivatives_if_certain

_LOG_HALF = math.log(0.5)


def time_range() -> tuple[float, float]:
    """The logarithms of the longest time that is stepped through, and of a negligible chance."""
    return (460.0, -40.0) if in_float64() else (55.0, -18.0)


def _distribution_at(
    model: Model, chain: Truncation, t: Number, width: Number, steps: Int[Array, ""]
) -> tuple[Scaled, Bool[Array, ""], Bool[Array, ""]]:
    """The distribution at t, whether a bad rate is met, and whether dense powers were used.

    With a `width`, the floor holds only what is lost between t − width and t.
    """
    since, extent = jnp.where(width > 0, t - width, 0), Extent(chain.floor, chain.ceiling, steps)
    was_lost = chain.is_fallen & (width > 0) & _may_be_lost(model, since)

    def over_span(start: Scaled, span: tuple[Legs, Array]) -> tuple[Scaled, Array]:
        legs, is_dropped = span
        kept = start.where(~is_dropped)
        ends = over_stages(chain.generators, kept, legs, extent, landing_in(chain)).end
        is_there = (legs.durations > 0)[:, None] & (ends.mantissa != 0)
        return ends[-1], jnp.any(chain.is_unsound & is_there)

    spans = jax.vmap(functools.partial(legs_of, model))(
        jnp.stack([0 * t, since]), jnp.stack([since, t])
    )
    end, is_unsound = jax.lax.scan(
        over_span, chain.start, (spans, jnp.stack([was_lost & False, was_lost]))
    )
    is_dense = jnp.zeros((), bool)
    if spans.seasons is not None:
        periods = spans.durations / spans.seasons.period
        is_dense = takes_powers(chain.generators, periods, extent).any()
    return end, is_unsound.any(), is_dense


def _may_be_lost(model: Model, t: Number) -> Bool[Array, ""]:
    """Whether the last release is over by this time."""
    return t > last_release(model) if structure(model).has_pulses else jnp.ones((), bool)


def cumulative(risk: Number, survival: Number, is_risk: Bool[Array, ""]) -> tuple[Number, Number]:
    """The log risk or log survival, as asked; and the smaller, whose accuracy is to be checked."""
    is_likely = risk > _LOG_HALF
    smaller = jnp.minimum(jnp.where(is_likely, survival, risk), _LOG_HALF / 2)
    is_smaller = is_likely != is_risk
    log = jnp.where(is_smaller, smaller, log_complement(jnp, jnp.maximum(smaller, -1e4)))
    log = with_derivatives_if_certain(log, jnp.where(is_risk, 0, survival), risk)
    return log, jnp.where(is_smaller, log, jnp.maximum(smaller, time_range()[1]))


def within_range(
    log: Number,
    derivative: Number,
    kind: Int[Array, ""],
    is_early: Bool[Array, ""],
    log_time: Number,
) -> tuple[Number, Bool[Array, ""]]:
    """The answer before the time 0 and after the longest; and whether it is unknown.

    Past the longest time, only what has settled by then is known.
    """
    (longest, negligible), is_risk = time_range(), kind == Kind.CDF.value
    log = jnp.where(is_early, jnp.where(kind == Kind.SURVIVAL.value, 0, -np.inf), log)
    log = jnp.where((log_time > longest) & (kind == Kind.DENSITY.value), -np.inf, log)
    is_moving = is_risk & (derivative > math.exp(negligible / 2))
    return log, (log_time > longest) & (is_moving | ((log_time < np.inf) & (log == -np.inf)))


def _kernel(
    model: Model,
    ok: Bool[Array, ""],
    *,
    n0: Number,
    known: Number,
    escapes: Bool[Array, ""],
    kind: Int[Array, ""],
    wanted: Bool[Array, ""],
    size: int,
    bound: float,
    moved: Moved | None,
    **named: Number,
) -> tuple[tuple[Number, Number, Derivatives | None], Codes]:
    is_transition = "n1" in named
    end, time = (named["n1"], "dt") if is_transition else (named["target"], "t")
    lowest, (longest, _) = 0 * end if is_transition else end + 1, time_range()
    log_time = frozen(jnp.log(jnp.maximum(named[time], 0)) + named["log_scale"])
    is_late, is_instant = log_time > longest, ~(log_time > -longest)
    is_risk, is_density = kind == Kind.CDF.value, kind == Kind.DENSITY.value

    def solve(model: Model, inputs: dict[str, Number], resolution: Resolution) -> Reading:
        is_usual, width = ~is_late & ~is_instant, inputs["width"]
        log_scale = jnp.where(is_usual, inputs["log_scale"], longest)
        t = jnp.where(is_usual, inputs[time], is_late.astype(n0.dtype)) * jnp.exp(log_scale)
        chain = Truncation.of(model, n0, lowest, resolution.top, size, loses=escapes)
        p, is_unsound, is_dense = _distribution_at(model, chain, t, width, resolution.steps)

        is_lost = chain.is_fallen & _may_be_lost(model, t)
        risk = p.total(is_lost).log()
        # Past the longest time, only what has escaped counts as alive.
        survival = p.total(chain.is_beyond | (~is_lost & ~is_late)).log()
        log, checked = cumulative(risk, survival, is_risk)
        if is_transition:
            log = checked = p.total(chain.is_alive & (chain.sizes == end)).log()
            density = np.nan * risk
        else:
            generator = chain.in_regime(regime_at(model, t, just_after=is_instant))
            dying = generator.falling_rates(chain.floor // generator.environments)
            density = (p * dying).total(chain.is_alive & _may_be_lost(model, t)).log()
            log = jnp.where(is_density, jnp.where(width > 0, risk, density), log)
            checked = jnp.where(is_density, log, checked)
        derivative = jnp.where(is_risk, 1, -1) * jnp.exp(jnp.log(t) + density - log)
        derivative = frozen(jnp.where(is_density, np.nan, derivative))
        failure = flag(is_unsound, Status.BAD_RATE)
        if structure(model).seasons > 1:
            # Powers hold chances within a range, from 1 or from that of all that is alive.
            is_of_the_lost = is_risk | (width > 0) | ((end == 0) & is_transition)
            unit = jnp.where(is_of_the_lost, 0, p.total(chain.is_alive & (chain.sizes > 0)).log())
            can_fall = _may_be_lost(model, t) & jnp.any(chain.generators.rates.down > 0)
            is_tiny = ~(log > unit + least_dense_log()) & ~(is_density & (log == -np.inf))
            failure = first_failure(
                flag(jnp.isnan(p.mantissa).any(), Status.TOO_MANY_STATES),
                failure,
                flag(is_dense & can_fall & is_tiny & ~is_late, Status.UNRESOLVED),
            )
        return Reading(log, jnp.where(is_instant, 0, checked), None, failure, derivative)

    inputs = {name: named[name] for name in (time, "log_scale", "width")}
    # No size above the start matters at once.
    known = jnp.where(
        is_instant & (not structure(model).has_pulses), jnp.minimum(n0, bound - 1), known
    )
    problem = Problem(solve, inputs, jnp.maximum(n0, lowest), known, first_margin(known), True)
    is_over = (n0 <= end) & (not is_transition) & jnp.logical_not(awaits_release(model))
    is_early = named[time] < 0
    active = ok & wanted & ~is_over & ~is_early
    reading, derivatives, status = solve_in_table(model, problem, active, size, bound, moved)

    log = jnp.where(is_over, jnp.where(is_risk, 0, -np.inf), reading.log)
    derivative = reading.derivative
    assert derivative is not None
    log, is_unknown = within_range(log, derivative, kind, is_early, log_time)
    status = first_failure(status, flag(active & is_unknown, Status.UNRESOLVED))
    return (jnp.where(wanted, log, 0), derivative, derivatives), status


def _is_ever(
    model: Model, arguments: Mapping[str, Either], known: Mapping[str, Either]
) -> np.ndarray:
    """Where an eager call asks for the risk or the survival at an infinite time."""
    if "t" not in arguments or not has_values(model, arguments, known):
        return np.zeros((), bool)
    t, seen = concrete((arguments["t"], dict(known)))
    is_infinite = (t == np.inf) | (seen["log_scale"] == np.inf)
    is_ever = is_infinite & (seen["kind"] >= Kind.SURVIVAL.value)
    shape = broadcast_shape({**parameters(model), **arguments, **known})
    return np.broadcast_to(is_ever & seen["wanted"], shape)


def distribution_in_tables(
    model: Model,
    arguments: Mapping[str, Either],
    known: Mapping[str, Either],
    n_max: int | None,
    most: int,
) -> tuple[tuple[Rows, Rows], Codes]:
    """For `solve_distribution`: the log probability and its derivative in log t; and a status."""
    timeless = {name: x for name, x in arguments.items() if name not in ("t", "dt")}
    sizes, status = outline(model, timeless)
    rest = {name: x for name, x in arguments.items() if name != "n0"}
    return in_tables(
        _kernel, model, rest, {**known, **sizes._asdict()}, status, needed_top(sizes), n_max, most
    )


def solve_changing_distribution(
    at_times: Callable[..., tuple[tuple[Rows, Rows], Codes]],
    model: Model,
    arguments: Mapping[str, Either],
    known: Mapping[str, Either],
    n_max: int | None,
) -> tuple[tuple[Rows, Rows], Codes]:
    """`at_times(model, arguments, known)`, but for infinite times, which need no steps."""
    is_ever = _is_ever(model, arguments, known)
    if not is_ever.any():
        return at_times(model, arguments, known)
    timeless = {name: x for name, x in arguments.items() if name != "t"}
    lives = np.asarray(known["kind"]) == Kind.SURVIVAL.value
    log, codes = solve_lifetime(model, timeless, wins=lives, n_max=n_max, wanted=is_ever)
    ever: PyTree = (log, np.zeros(log.shape, log.dtype)), codes
    if not np.any(others := np.asarray(known["wanted"]) & ~is_ever):
        return ever
    return choose(is_ever, ever, at_times(model, arguments, {**known, "wanted": others}))
