"""The exact likelihood of observations."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._batching.placement import entry_point, gathering
from .._batching.stages import array_module, choose, lightly, on_host
from .._numerics.arrays import concrete, frozen, in_float64, in_working_precision, is_traced
from ..data._checks import place
from ..data._observations import Counts, Establishments, Observations
from ..exact.filtering._census import past_missed_censuses
from ..exact.filtering._costs import Demand
from ..exact.filtering._failures import require_results
from ..exact.filtering._scores import score_track, shared_out
from ..exact.planning._reach import MOST_HELD
from ..exact.quantities._establishment import solve_establishment
from ..exact.quantities._interpolation import Questions, solve_at_many_times
from ..exact.quantities._law import Law, Request, solve_law
from ..exact.time.contour._problem import Mask
from ..exact.time.contour._window import Kind
from ..models._base import Model, at_rows, require_model
from ..models._observed import observer
from ..models._status import Status, allowed_error, check, explain, report, static_count
from ..models._wrappers import structure
from ._plan import Plan
from ._terms import Column, Outcomes, Term, data_sets, prepare


@lightly
def _between(xp: ModuleType, early: Law, late: Law, is_interval: Mask) -> tuple[Law, Mask]:
    """S(a) − S(b), from the two survivals; and where that cancels."""
    is_possible = is_interval & (early.log > -np.inf)
    drop = xp.where(is_possible, late.log, 0) - xp.where(is_possible, early.log, 0)
    # A difference that would lose four digits, or two in float32, is asked for as an integral.
    least = (1e-4 if in_float64() else 1e-2) * xp.minimum(-late.log, 1)
    least += np.finfo(drop.dtype).tiny ** 0.9
    cancels = is_possible & (-drop < least)
    drop = xp.where(is_possible & ~cancels, drop, -1)
    log = early.log + xp.log(-xp.expm1(drop))
    slopes = early.slopes + (early.slopes - late.slopes) / xp.expm1(-drop)[:, None]
    return Law(log, late.slope, slopes, xp.maximum(early.status, late.status)), cancels


def _of_extinctions(model: Model, outcomes: Outcomes, request: Request) -> Law:
    first = np.flatnonzero(np.diff(outcomes.question, prepend=-1))
    questions = Questions(
        at_rows(model, outcomes.t.shape, first),
        *(x[first] for x in (outcomes.n0, outcomes.end, outcomes.kind)),
    )
    xp, count, is_interval = array_module(outcomes), len(outcomes.t), outcomes.since > 0
    if xp is np and not is_interval.any():
        return solve_at_many_times(questions, outcomes.question, outcomes.t, request)
    both = solve_at_many_times(
        questions,
        np.tile(outcomes.question, 2),
        xp.concatenate([outcomes.t, outcomes.since]),
        request,
        wanted=xp.concatenate([is_interval | True, is_interval]),
    )
    late, early = (jax.tree.map(lambda x, k=k: x[k : k + count], both) for k in (0, count))
    difference, cancels = on_host(_between(early, late, is_interval))
    width = xp.where(is_interval, outcomes.t - outcomes.since, 0)
    asked = {"n0": outcomes.n0, "t": outcomes.t, "target": outcomes.end}
    found = choose(is_interval, difference, late)
    if (known := concrete(cancels)) is not None and not known.any():
        return found
    integral = solve_law(model, asked, Kind.DENSITY, request, width=width, wanted=cancels)
    return choose(cancels, integral, found)


@np.errstate(all="ignore")
def log_chances(model: Model, data: Observations, outcomes: Outcomes, request: Request) -> Law:
    """Of each outcome. The model's fields are single, or have an entry for each."""
    if isinstance(data, Establishments):
        asked = {"n0": outcomes.n0, "goal": outcomes.end}
        return solve_establishment(
            model, asked, outcomes.kind == 1, request.slopes_in, request.n_max
        )
    if isinstance(data, Counts):
        asked = {"n0": outcomes.n0, "n1": outcomes.end, "dt": outcomes.t}
        return solve_law(model, asked, Kind.TRANSITION, request, wanted=outcomes.weight > 0)
    return _of_extinctions(model, outcomes, request)


def log_chances_of(model: Model, term: Term, n_max: int | None = None) -> Law:
    """`log_chances` for a model of the data's shape. A plain call that has no result raises."""
    outcomes = term.outcomes
    by_outcome = at_rows(model, term.data.shape, outcomes.source)
    found = log_chances(by_outcome, term.data, outcomes, Request(n_max))
    if is_traced((model, found)) or not np.any(codes := np.asarray(found.status)):
        return found
    report(check(model, {}), model, {})
    # The user's own bound is no mistake.
    failed = ~np.isin(codes, [Status.OK, Status.TRUNCATED, Status.BAD_PARAMETER])
    if failed.any():
        i, where = first_of(term, failed)
        limit = None if isinstance(term.data, Establishments) else MOST_HELD
        raise ValueError(f"{where}: {explain(Status(codes[i]), limit)}.")
    return found


def first_of(term: Term, chosen: Mask) -> tuple[int, str]:
    """The chosen outcome that stands first in the data, and its place there in words."""
    i = int(np.argmin(np.where(chosen, term.outcomes.row, np.inf)))
    return i, place(term.data, int(term.outcomes.row[i]))


@lightly
def _total(xp: ModuleType, logs: Column, weight: Column, possible: Array) -> Array:
    return xp.where(possible, xp.sum(xp.where(weight > 0, logs, 0) * weight), np.nan)


def _of_term(model: Model, term: Term, demand: Demand) -> Array:
    if term.tracks:
        solved = [score_track(model, x, shared_out(demand, term.tracks)) for x in term.tracks]
        has_values = not is_traced((model, term.data))
        # Exact counts that coarse nodes cannot serve may still be within the exact method's reach.
        has_exact_method = observer(model) is None and structure(model).regimes == 1
        has_exact_method &= getattr(term.data, "added", None) is None
        if not (has_values and has_exact_method and any(x.status for x, _ in solved)):
            if has_values:
                require_results(model, term.data, term.tracks, [x for _, x in solved])
            logs = array_module([x for x, _ in solved]).stack([x.log for x, _ in solved])
            return _total(logs, np.ones(len(solved), logs.dtype), term.possible)
    logs = log_chances_of(model, term, demand.n_max).log
    return _total(logs, frozen(term.outcomes.weight), term.possible)


@gathering
@entry_point
def log_likelihood(
    model: Model,
    data: Any,
    *,
    n_max: int | None = None,
    tolerance: float | None = None,
    plan: Plan | None = None,
) -> jax.Array:
    """The exact log-likelihood of the data, a scalar. It is `-inf` where they are impossible.

    An `Extinctions` row gives the density at its time, the probability of its interval, or the
    survival. An `Establishments` row gives the chance of its fate. `Counts` give the transition
    probability of each gap, and the first count of a series is taken as given. Under
    `Observed`, they give the likelihood of the forward algorithm.

    Args:
        model: its fields may vary along the data's rows, and then have as many axes as the data.
            A gap in `Counts` takes the fields of its first row.
        data: `Extinctions`, `Establishments`, `Counts`, or a tuple of them, which gives their sum.
        n_max: a bound on the states to look at. Under `jit` and `vmap`, `Extinctions` and `Counts`
            need it.
        tolerance: the absolute error that is allowed. Under `Fluctuating` or `Observed`, large
            sizes of `Counts` are then coarsened, and `n_max` is not needed.
        plan: from `plan`, in place of both. It is the fast way under `jit`, as in a sampler.

    >>> data = aj.Extinctions(n0=1, time=[1, 3], extinct=[True, False])
    >>> round(float(aj.log_likelihood(aj.Linear(b=0, d=1), data)), 6)
    -4.0
    """
    require_model(model := in_working_precision(model))
    n_max = None if n_max is None else static_count("n_max", n_max)
    tolerance, sets = allowed_error(tolerance), data_sets(data)
    model = past_missed_censuses(model, sets)
    if plan is not None:
        if not isinstance(plan, Plan) or n_max is not None or tolerance is not None:
            raise TypeError("plan must be the result of `plan`, without n_max or a tolerance.")
        return plan._log_likelihood(model, sets)
    terms = filter(None, [prepare(model, x, tolerance=tolerance) for x in sets])
    demand = Demand(tolerance and tolerance / len(sets), n_max)
    totals = [_of_term(model, x, demand) for x in terms]
    return jnp.asarray(sum(totals[1:], totals[0]) if totals else 0.0, float)
