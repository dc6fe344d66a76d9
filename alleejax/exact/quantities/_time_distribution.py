"""The one path to probabilities over time, for eager calls, traced calls and fits.

Each row is one question. It is solved on a window of states, and again on a wider one while what
the window misses may matter. Of the CDF and the survival, the smaller is solved for, and the other
follows from it, so that both keep their relative accuracy.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from ..._batching.placement import is_sharded
from ..._batching.schedule import on_accelerator
from ..._batching.stages import array_module, choose, lightly, repeat
from ..._numerics.arrays import (
    Either,
    float_type,
    frozen,
    in_float64,
    is_plain,
    log_complement,
    may_hold,
)
from ...models._adjoint import Derivatives, Moved, evaluate_with_adjoint, with_derivatives_in
from ...models._base import Model, broadcast_shape, parameters
from ...models._chain import longest_jumps
from ...models._grid import Method, Tile
from ...models._start import survey
from ...models._status import Status, bound_of
from ...models._wrappers import structure
from ..planning._reach import require_bound
from ..time.contour._attempt import Outcome, Settings, attempt
from ..time.contour._problem import Answer, Codes, Mask, Rows, Time
from ..time.contour._shapes import MOST_ROWS, TABLES
from ..time.contour._table import state_count
from ..time.contour._window import Kind, Question, Window, find_windows
from ._lattice_distribution import distribution_on_lattices
from ._stepped_distribution import distribution_in_tables, solve_changing_distribution

Grid = Float[Either, "*grid"]
# Above this risk the survival is solved for. Below it, 1 − risk loses a digit at most.
_LOG_HIGH_RISK = math.log(0.9)
# Past this many states, a window goes at once to the width that it seems to need, or is refused.
_MANY_STATES = 2**15
# Up to this many rows, an accelerator gains less from keeping them than the compilation costs.
_FEW_ROWS = 512


class Request(NamedTuple):
    """What a caller asks for besides the probability, and the limits on its cost.

    Attributes:
        n_max: the user's bound on the sizes, which a trace needs.
        derivatives_in: the parameters whose derivatives an eager call is to return.
        most_states, falls_back: what a row may cost. One that needs more has a status, promptly.
    """

    n_max: int | None
    derivatives_in: tuple[str, ...] = ()
    most_states: int = max(TABLES)
    falls_back: bool = True


class LogProbability(NamedTuple):
    """A log probability or log density. JAX can differentiate only `log`.

    Attributes:
        derivative: that of `log` in the logarithm of the time. It may be NaN.
        derivatives: those of `log` in the parameters that the request names.
    """

    log: Grid
    derivative: Grid
    derivatives: Float[Either, "*grid parameters"]
    status: Codes

    @staticmethod
    def of(
        log: Grid, derivative: Grid, derivatives: Sequence[Grid], status: Codes
    ) -> "LogProbability":
        stacked = (
            np.stack(derivatives, axis=-1) if derivatives else np.zeros((*log.shape, 0), log.dtype)
        )
        return LogProbability(log, derivative, stacked, status)


# With the states that each row's last window would have had.
_Solution = tuple[LogProbability, Codes]


class _Progress(NamedTuple):
    """The state of each row's search for a window that is wide enough.

    Attributes:
        kind: what is being solved for.
        depth: the window is sized for a trip to its edge to have the chance e^−depth.
        window: the last that proved too narrow, or NaN.
        states: in the last window that was tried or refused.
    """

    pending: Mask
    kind: Codes
    depth: Rows
    window: Window
    outcome: Outcome
    status: Codes
    states: Codes


def _as_asked(outcome: Outcome, is_complement: Mask, is_density: Mask) -> Outcome:
    """From log p to log(1 − p), where the other of the CDF and the survival was solved for."""
    xp, (log, derivative, error) = array_module(outcome), outcome.answer
    log = log - frozen(xp.where(is_density, 0, xp.maximum(log, 0)))  # rounding may pass 1
    inside = xp.where(is_complement, log, -1)
    rest = log_complement(xp, inside)
    factor = xp.where(is_complement, -xp.exp(inside - rest), 1)

    def scaled(x: Either) -> Either:
        aligned = factor.reshape(-1, *[1] * (x.ndim - 1))
        return xp.where(inside.reshape(aligned.shape) > -np.inf, aligned * x, 0)

    answer = Answer(xp.where(is_complement, rest, log), scaled(derivative), error)
    return outcome._replace(answer=answer, derivatives=jax.tree.map(scaled, outcome.derivatives))


def _refusals(
    model: Model, questions: Question, window: Window, before: Window, bound: float, limit: int
) -> Codes:
    """The status of a row whose window will not do, and OK for the others."""
    xp = array_module(window)
    is_cut = xp.maximum(questions.n0, questions.end) > bound
    is_cut |= (window.top == before.top) & (window.floor == before.floor)
    can_count = window.top < 2.0 ** np.finfo(float_type()).nmant
    fits = (state_count(model, window) <= limit) & can_count
    too_many = xp.where(fits, Status.OK.value, Status.TOO_MANY_STATES.value)
    return xp.where(is_cut & (bound < np.inf), Status.TRUNCATED.value, too_many).astype(np.int32)


@np.errstate(all="ignore")
def _solve_tile(
    tile: Tile,
    ok: Mask,
    *,
    n0: Rows,
    kind: Codes,
    log_scale: Rows,
    width: Rows,
    wanted: Mask,
    bound: float,
    size: int | None,
    request: Request,
    moved: Moved | None,
    is_traced: bool,
    **named: Rows,
) -> tuple[tuple[Rows, tuple[Rows, Codes], Derivatives | None], Codes]:
    end, t = (named["target"], named["t"]) if "target" in named else (named["n1"], named["dt"])
    xp = array_module(ok, n0, frozen(t))
    times = Time(array_module(t).where(t < 0, 0, t), log_scale, width)
    log_time = xp.log(frozen(times.t)) + frozen(log_scale)
    is_density, is_cumulative = kind == Kind.DENSITY.value, kind >= Kind.SURVIVAL.value
    settings = Settings(size, request.falls_back, moved, is_traced)
    zero, never = xp.zeros_like(n0), xp.zeros_like(ok)
    flat = None if moved is None else (moved.zeros(tile, len(ok), xp), Time(zero, zero, zero))
    blank = Outcome(Answer(zero, zero, zero), zero, never, never, flat)
    no_window = Window(zero + np.nan, zero + np.nan, never, never, never)
    # A trip of this chance is a little rarer than the tolerance needs, so most windows do at once.
    first_depth = zero + (31 if in_float64() else 14)
    vanishing = math.log(np.finfo(float_type()).tiny) / 2

    def advance(state: _Progress) -> _Progress:
        questions = Question(state.kind, xp.where(state.pending, n0, np.nan), end, log_time)
        window = find_windows(frozen(tile), questions, state.depth, state.window, bound)
        refusal = _refusals(
            tile.template, questions, window, state.window, bound, size or request.most_states
        )
        active = state.pending & (refusal == 0)
        attempted = attempt(tile, active, questions, window, times, settings, blank)
        answer = frozen(attempted.answer)

        is_narrow = active & ~attempted.meets_bad_rate & (attempted.deficit > 0)
        status = xp.where(answer.is_accurate, 0, Status.UNRESOLVED.value)
        status = xp.where(attempted.meets_bad_rate, Status.BAD_RATE.value, status)
        status = xp.where(active, status, refusal).astype(np.int32)
        is_solved = state.pending & ~is_narrow & (status == 0)
        # If the survival cannot be computed, the risk near 1 from the turn before is kept.
        is_optional = (kind == Kind.CDF.value) & (state.kind != kind)
        # d log S = −(F/S) d log F is lost where the risk F is 0 but dF is not, as when a death
        # rate of 0 is differentiated. The survival S is then solved for directly.
        is_vanishing = answer.log < vanishing
        hides_derivatives = (kind == Kind.SURVIVAL.value) & attempted.moves_a_zero & is_vanishing
        needs_survival = is_solved & (state.kind == Kind.CDF.value)
        needs_survival &= (answer.log > _LOG_HIGH_RISK) | hides_derivatives

        # A narrow window can make an answer far too small, and so its deficit far too large.
        states = state_count(tile.template, window)
        is_large = states > _MANY_STATES
        more = xp.where(is_large, attempted.deficit, xp.minimum(attempted.deficit, 4 * state.depth))
        as_asked = _as_asked(attempted, state.kind != kind, is_density)
        return _Progress(
            pending=is_narrow | needs_survival,
            kind=xp.where(needs_survival, Kind.SURVIVAL.value, state.kind).astype(np.int32),
            depth=xp.where(is_narrow, state.depth + more + 6, first_depth),
            window=choose(is_narrow, window, no_window),
            outcome=choose(is_solved, as_asked, state.outcome),
            status=xp.where(state.pending & ~is_optional, status, state.status),
            states=choose(state.pending, xp.fmin(states, 2**30).astype(np.int32), state.states),
        )

    # The risk is solved first, except at time 0, where log 0 would lose the survival's derivative.
    first = xp.where(is_cumulative & (log_time > -np.inf), Kind.CDF.value, kind).astype(np.int32)
    has_no_density = is_density & ((t < 0) | (log_time == np.inf))
    is_early = is_cumulative & (t < 0)
    pending = ok & wanted & ~has_no_density & ~is_early
    start = _Progress(pending, first, first_depth, no_window, blank, 0 * first, 0 * first)
    *_, outcome, status, states = repeat(lambda state: state.pending.any(), advance, start)

    is_zero = has_no_density | (is_early & (kind == Kind.CDF.value))
    log = choose(is_zero, zero - np.inf, outcome.answer.log)
    if outcome.derivatives is None:
        return (log, (outcome.answer.derivative, states), None), status
    derivatives, in_time = outcome.derivatives
    inputs = in_time._asdict() | {"dt": in_time.t}
    return (log, (outcome.answer.derivative, states), derivatives._replace(inputs=inputs)), status


@lightly
def _cost(xp: ModuleType, wanted: Mask, n0: Rows) -> Rows:
    return xp.where(wanted, n0 + 2, 0)


def _compiled_whole(model: Model, size: int) -> Method:
    """An accelerator holds each row's table a few times, and its front at each node."""
    footprint = 2.2 * size * (len(set(model.jumps)) + 1) + 700 * math.prod(longest_jumps(model))
    return Method(_solve_tile, max(min(2**15 // size, 64), 1), footprint, on_tiles=True)


def _size_by_size(
    solve: Callable[[int, Mask], _Solution], wanted: Mask, most: int
) -> LogProbability:
    """An eager call that stays on its devices. What outgrows a table goes on to a larger one."""
    distribution, states = solve(min(TABLES), wanted)
    for smaller, size in itertools.pairwise(TABLES):
        outgrew = (states > smaller) & (states <= min(size, most))
        if may_hold(outgrew):
            distribution, states = choose(outgrew, solve(size, outgrew), (distribution, states))
    return distribution


def solve_distribution(
    model: Model,
    arguments: Mapping[str, Grid],
    kind: Kind | Int[ArrayLike, "*#grid"],
    request: Request,
    *,
    log_scale: Grid | float = 0.0,
    width: Grid | float = 0.0,
    wanted: Mask | bool = True,
) -> LogProbability:
    """The logarithm of a probability or a density, at each point of a grid.

    Args:
        model: a grid of models.
        arguments: n0, t and target; or n0, dt and n1. Without n0, it is the capacity.
        kind: what is asked at each point.
        request: what else is wanted, and at what cost.
        log_scale: the time is multiplied by e to this power.
        width: where this is positive, a density is integrated from t − width to t.
        wanted: where this is false, nothing is computed.
    """
    status, n_max = None, request.n_max
    known: dict[str, Any] = {"log_scale": log_scale, "width": width, "wanted": wanted, "kind": kind}
    types = {"wanted": np.dtype(bool), "kind": np.dtype(np.int32)}
    known = {k: array_module(x).asarray(x, types.get(k, float_type())) for k, x in known.items()}
    shape = broadcast_shape({**parameters(model), **arguments, **known})
    if not structure(model).is_plain:
        in_tables = functools.partial(distribution_in_tables, n_max=n_max, most=request.most_states)
        at_times = distribution_on_lattices if structure(model).variables else in_tables

        def of_model(model: Model) -> tuple[Grid, tuple[Grid, Codes]]:
            (log, derivative), codes = solve_changing_distribution(
                at_times, model, arguments, known, n_max
            )
            return log, (derivative, codes)

        log, derivatives, (derivative, codes) = with_derivatives_in(
            of_model, model, request.derivatives_in, shape
        )
        return LogProbability.of(log, derivative, derivatives, codes)
    if "n0" not in arguments:
        start, status = survey(model, {})
        arguments = {**arguments, "n0": start.n0}
    bound = bound_of(n_max)
    rows = math.prod(shape)

    inputs = eqx.filter((model, arguments, known), eqx.is_array)
    has_values = is_plain(inputs)

    def solve(method: Method, wanted: Mask, **options: object) -> _Solution:
        moved = Moved((), request.derivatives_in) if request.derivatives_in else None
        (log, (derivative, states), derivatives), codes = evaluate_with_adjoint(
            method,
            model,
            arguments,
            known=known | {"wanted": wanted},
            options={"bound": bound, "request": request, "is_traced": not has_values, **options},
            status=status,
            cost=_cost(wanted, frozen(arguments["n0"])) if has_values else None,
            moved=moved,
        )
        by_name = {} if derivatives is None else derivatives.parameters
        in_parameters = [by_name[name] for name in request.derivatives_in]
        return LogProbability.of(log, derivative, in_parameters, codes), states

    def with_tables_of(size: int, wanted: Mask) -> _Solution:
        return solve(_compiled_whole(model, size), wanted, size=size)

    if not has_values:
        require_bound(n_max)
        size = min(int(bound) + 1 + longest_jumps(model)[0], request.most_states)
        return with_tables_of(size, known["wanted"])[0]
    if is_sharded(inputs) or (on_accelerator() and rows > _FEW_ROWS and not request.derivatives_in):
        return _size_by_size(with_tables_of, known["wanted"], request.most_states)
    return solve(Method(_solve_tile, MOST_ROWS, staged=True), known["wanted"], size=None)[0]
