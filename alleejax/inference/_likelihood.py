"""The exact likelihood of observations."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._batching.placement import entry_point, gathering
from .._batching.stages import array_module, lightly
from .._numerics.arrays import frozen, in_working_precision, is_traced
from ..exact.filtering._census import past_missed_censuses
from ..exact.filtering._costs import Demand
from ..exact.filtering._failures import require_results
from ..exact.filtering._scores import score_track, shared_out
from ..models._base import Model, require_model
from ..models._located import bounds_of
from ..models._observed import observer
from ..models._status import allowed_error
from ..models._wrappers import structure
from ._chances import log_chances_of
from ._plan import Plan
from ._terms import Column, Term, data_sets, prepare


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
    logs = log_chances_of(model, term, demand.n_max, demand.tolerance).log
    return _total(logs, frozen(term.outcomes.weight), term.possible)


@gathering
@entry_point
def log_likelihood(
    model: Model,
    data: Any,
    *,
    n_max: Any = None,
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
    n_max = bounds_of(n_max, model)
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
