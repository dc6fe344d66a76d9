"""The stationary law, and the law of a population that has not died yet."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._batching.placement import entry_point
from .._numerics.arrays import epsilon, frozen, in_float64
from .._numerics.banded import log_substitute, log_weighted_sum
from ..models._base import Model
from ..models._chain import longest_jumps, rates_by_jump
from ..models._environments import is_changing
from ..models._grid import Codes, Mask, Method, Rows, evaluate, numbers
from ..models._start import survey
from ..models._status import Status, first_failure, flag, report, static_count
from .changing._long_run import solve_long_run
from .solvers._elimination import SAFE, UNSOUND
from .solvers._factor import ByState, Factor
from .tables._moves import descents_footprint, table_of_moves
from .tables._reach import MOST_HELD, states_to_hold, tail_end

_MOST_ITERATIONS = 5000


class Stationary(NamedTuple):
    """`log_pmf` is over the sizes 0, 1, …, n_max, on a last axis."""

    log_pmf: Float[Array, "*grid sizes"]


class QuasiStationary(NamedTuple):
    """`log_pmf` is over the sizes 0, 1, …, n_max, and survival decays as exp(−rate · t)."""

    log_pmf: Float[Array, "*grid sizes"]
    log_rate: Float[Array, "*grid"]


_Law = TypeVar("_Law", Stationary, QuasiStationary)


def _log_total(logs: ByState) -> Rows:
    return log_weighted_sum(logs, jnp.ones_like(logs))


class _States(NamedTuple):
    """1, 2, …, with a margin above n_max, so that the last entries returned are accurate too."""

    n: ByState
    factor: Factor
    top: Rows
    complete: Mask


class _Iteration(NamedTuple):
    """The log law, the log mean time that it lasts, and the law's last change."""

    turn: Int[Array, ""] | int
    law: ByState
    log_time: Rows
    change: ByState
    is_settled: Mask


def _with_margin(model: Model, n_max: int) -> int:
    return n_max + n_max // 4 + 64 * longest_jumps(model)[0]


def _states(model: Model, usual: Rows, far_drift: Rows, n_max: int) -> _States:
    """`usual` is a size above which the drift keeps its sign."""
    size = _with_margin(model, n_max)
    n = jnp.arange(1, size + 1, dtype=usual.dtype)
    known = jnp.where(far_drift < 0, jnp.ceil(jnp.maximum(usual, 2)), size)
    matter, complete = tail_end(model, known, n[-1])
    # Rates may overflow above the states that matter.
    sound = jax.vmap(lambda n: rates_by_jump(frozen(model), n)[1])(n)
    top = jnp.min(jnp.where(~sound & (n > matter), n - 1, size))
    return _States(n, Factor.of(table_of_moves(model, n, top)), top, complete)


def _cut(states: _States, log_pmf: ByState, far_drift: Rows, n_max: int) -> tuple[ByState, Codes]:
    """The law up to n_max, and whether that is all of it."""
    above = _log_total(log_pmf[n_max + 1 :])
    negligible = jnp.where(states.complete, math.log(1e-12 if in_float64() else 1e-6), -jnp.inf)
    short = above > negligible
    bad = jnp.any((states.factor.descents.mishap == UNSOUND) & ~(log_pmf[1:] == -jnp.inf))
    status = first_failure(
        flag(bad, Status.BAD_RATE),
        flag(short & (far_drift >= 0), Status.NO_LAW),
        flag(short, Status.TRUNCATED),
    )
    return log_pmf[: n_max + 1], status


def _stationary(
    model: Model, ok: Mask, horizon: Rows, far_drift: Rows, growth_peak: Rows, n_max: int
) -> tuple[Stationary, Codes]:
    states = _states(model, jnp.maximum(horizon, growth_peak), far_drift, n_max)
    descents = states.factor.descents
    # The lowest state of a closed class is one that the population cannot get below.
    closed = (descents.pivot == 0) & (descents.mishap != UNSOUND) & (states.n <= states.top)
    lowest = jnp.max(jnp.where(closed, states.n, 0))
    source = jnp.where(jnp.append(0, states.n) == lowest, 0, -jnp.inf).astype(states.n.dtype)
    weights = jnp.pad(states.factor.ascents, [(1, 0), (0, 0)])
    log_pmf = log_substitute(source, weights)
    log_pmf, status = _cut(states, log_pmf - _log_total(log_pmf), far_drift, n_max)
    return Stationary(log_pmf), status


def _iterate(factor: Factor, state: _Iteration) -> _Iteration:
    new = factor.occupancy(state.law)
    log_time = _log_total(new)
    new -= log_time
    change = frozen(jnp.where(new == state.law, 0, new - state.law))
    noise = 64 * epsilon() * (1 + jnp.abs(frozen(log_time)) + jnp.abs(frozen(new)))
    # A state that the law cannot return to loses the same share in every iteration.
    is_transient = (change < -1e-3) & (jnp.abs(change - state.change) <= noise)
    is_settled = jnp.all((jnp.abs(change) <= noise) | is_transient) & (state.turn > 1)
    law = jnp.where(is_settled & is_transient, -jnp.inf, new)
    return _Iteration(state.turn + 1, law, log_time, change, is_settled)


def _quasi_stationary(
    model: Model, ok: Mask, horizon: Rows, far_drift: Rows, growth_peak: Rows, n_max: int
) -> tuple[QuasiStationary, Codes]:
    usual = jnp.maximum(horizon, growth_peak)
    states = _states(model, usual, far_drift, n_max)
    descents = states.factor.descents
    doubt = log_substitute(jnp.where(descents.mishap == SAFE, 0, jnp.inf), frozen(descents.landing))
    is_usual = states.n <= jnp.maximum(usual, 1 + longest_jumps(model)[1])
    starts = is_usual & ((doubt < jnp.inf) | (descents.mishap == UNSOUND))
    usable = ok & jnp.any(starts) & states.complete

    first = jnp.where(starts, -jnp.log(starts.sum()), -jnp.inf).astype(states.n.dtype)
    _, law, log_time, _, settled = lax.while_loop(
        lambda state: ~state.is_settled & (state.turn < _MOST_ITERATIONS),
        functools.partial(_iterate, states.factor),
        _Iteration(0, first, first[0], jnp.zeros_like(first), ~usable),
    )
    log_pmf, status = _cut(states, jnp.append(-jnp.inf, law - _log_total(law)), far_drift, n_max)
    status = first_failure(
        flag(jnp.any(starts & (descents.mishap == UNSOUND)), Status.BAD_RATE),
        flag((far_drift >= 0) | ~jnp.any(starts) | ~settled, Status.NO_LAW),
        flag(~states.complete, Status.TRUNCATED),
        status,
    )
    return QuasiStationary(log_pmf, -log_time), status


def _law(function: Callable[..., tuple[_Law, Codes]], model: Model, n_max: int | None) -> _Law:
    if is_changing(model):
        found, status = solve_long_run(model, n_max, lowest=int(function is _quasi_stationary))
        report(status, model, {})
        is_quasi = function is _quasi_stationary
        return cast(_Law, QuasiStationary(*found) if is_quasi else Stationary(found[0]))
    start, status = survey(model, numbers(n0=0))
    if n_max is None:
        size, status = states_to_hold(model, start, status)
    else:
        size = static_count("n_max", n_max, least=1, most=MOST_HELD)
    footprint = _with_margin(model, size) * descents_footprint(model)
    law, status = evaluate(
        Method(function, max(min(64, 2**15 // size), 1), footprint),
        model,
        {},
        known={
            "horizon": start.horizon,
            "far_drift": start.far_drift,
            "growth_peak": start.growth_peak,
        },
        options={"n_max": size},
        status=status,
    )
    report(status, model, {}, MOST_HELD)
    return law


@entry_point
def stationary(model: Model, n_max: int | None = None) -> Stationary:
    """The law π with πQ = 0 on the highest closed class of states.

    Where every population dies out for good, that is all at 0: see `quasi_stationary`.

    Args:
        model: a model, or a grid of them.
        n_max: the last size in the result, which is NaN where higher ones matter. A plain call
            chooses a power of two. It is needed under `jit` and `vmap`.

    >>> law = aj.stationary(aj.Linear(b=0, d=1, immigration=2))  # Poisson, of mean 2
    >>> round(float(law.log_pmf[0]), 6)
    -2.0
    """
    return _law(_stationary, model, n_max)


@entry_point
def quasi_stationary(model: Model, n_max: int | None = None) -> QuasiStationary:
    """The law of the size, long after the start, given that the population is alive.

    It solves πQ = −rate · π on the sizes above 0, and is found by inverse iteration from the sizes
    up to the capacity. `n_max` is as in `stationary`.

    >>> round(float(jnp.exp(aj.quasi_stationary(aj.Linear(b=1, d=3)).log_rate)), 6)
    2.0
    """
    return _law(_quasi_stationary, model, n_max)
