"""The log chance of each outcome of a data set."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._batching.stages import array_module, choose, lightly, on_host
from .._numerics.arrays import concrete, in_float64, is_traced
from ..data._checks import place
from ..data._observations import Counts, Establishments, Observations
from ..exact.planning._reach import MOST_HELD
from ..exact.quantities._establishment import solve_establishment
from ..exact.quantities._interpolation import Questions, solve_at_many_times
from ..exact.quantities._time_distribution import LogProbability, Request, solve_distribution
from ..exact.time.contour._problem import Mask
from ..exact.time.contour._window import Kind
from ..models._base import Model, at_rows
from ..models._located import Located
from ..models._status import Status, check, explain, report
from ..models._wrappers import structure
from ._structured import for_term, log_chances_of_counts
from ._terms import Outcomes, Term


@lightly
def _between(
    xp: ModuleType, early: LogProbability, late: LogProbability, is_interval: Mask
) -> tuple[LogProbability, Mask]:
    """S(a) − S(b), from the two survivals; and where that cancels."""
    is_possible = is_interval & (early.log > -np.inf)
    drop = xp.where(is_possible, late.log, 0) - xp.where(is_possible, early.log, 0)
    # A difference that would lose four digits, or two in float32, is asked for as an integral.
    least = (1e-4 if in_float64() else 1e-2) * xp.minimum(-late.log, 1)
    least += np.finfo(drop.dtype).tiny ** 0.9
    cancels = is_possible & (-drop < least)
    drop = xp.where(is_possible & ~cancels, drop, -1)
    log = early.log + xp.log(-xp.expm1(drop))
    # d log(Sa − Sb) = d log Sa + (d log Sa − d log Sb)/(Sa/Sb − 1)
    excess = (early.derivatives - late.derivatives) / xp.expm1(-drop)[:, None]
    status = xp.maximum(early.status, late.status)
    return LogProbability(log, late.derivative, early.derivatives + excess, status), cancels


def _of_extinctions(model: Model, outcomes: Outcomes, request: Request) -> LogProbability:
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
    chances = choose(is_interval, difference, late)
    if (known := concrete(cancels)) is not None and not known.any():
        return chances
    integral = solve_distribution(model, asked, Kind.DENSITY, request, width=width, wanted=cancels)
    return choose(cancels, integral, chances)


@np.errstate(all="ignore")
def log_chances(
    model: Model, data: Observations, outcomes: Outcomes, request: Request
) -> LogProbability:
    """Of each outcome. The model's fields are single, or have an entry for each."""
    if isinstance(data, Establishments):
        asked = {"n0": outcomes.n0, "goal": outcomes.end}
        return solve_establishment(
            model, asked, outcomes.kind == 1, request.derivatives_in, request.n_max
        )
    if isinstance(data, Counts):
        asked = {"n0": outcomes.n0, "n1": outcomes.end, "dt": outcomes.t}
        return solve_distribution(
            model, asked, Kind.TRANSITION, request, wanted=outcomes.weight > 0
        )
    return _of_extinctions(model, outcomes, request)


def total_log_chance(
    model: Model, data: Observations, outcomes: Outcomes, request: Request
) -> jax.Array:
    """The weighted sum of `log_chances`, for a model of the data's shape."""
    logs = log_chances(at_rows(model, data.shape, outcomes.source), data, outcomes, request).log
    return jnp.sum(jnp.where(outcomes.weight > 0, logs, 0) * outcomes.weight)


def log_chances_of(
    model: Model, term: Term, n_max: Any = None, tolerance: float | None = None
) -> LogProbability:
    """`log_chances` for a model of the data's shape. An eager call that has no result raises."""
    if term.timeline is not None:
        chances = log_chances_of_counts(model, term, n_max, tolerance)
    else:
        by_outcome = at_rows(for_term(model, term, n_max), term.data.shape, term.outcomes.source)
        request = Request(None if structure(model).variables else n_max)
        chances = log_chances(by_outcome, term.data, term.outcomes, request)
    if is_traced((model, chances)) or not np.any(codes := np.asarray(chances.status)):
        return chances
    report(check(model, {}), model, {})
    # TRUNCATED only says that the user's own `n_max` is too low, so it does not raise.
    failed = ~np.isin(codes, [Status.OK, Status.TRUNCATED, Status.BAD_PARAMETER])
    if failed.any():
        i, where = first_of(term, failed)
        limit = None if isinstance(term.data, Establishments) else MOST_HELD
        own = Located._reasons if structure(model).variables else {}
        raise ValueError(f"{where}: {own.get(codes[i]) or explain(Status(codes[i]), limit)}.")
    return chances


def first_of(term: Term, chosen: Mask) -> tuple[int, str]:
    """The chosen outcome that stands first in the data, and its place there in words."""
    i = int(np.argmin(np.where(chosen, term.outcomes.row, np.inf)))
    return i, place(term.data, int(term.outcomes.row[i]))
