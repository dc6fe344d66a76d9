"""What a fit needs of counts that are filtered: values and gradients, at a bounded cost."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from ..data._observations import Counts
from ..exact.filtering._costs import MOST_WORK, Demand, table_size
from ..exact.filtering._resolution import Solution, filter_track
from ..exact.filtering._scales import find_scales
from ..exact.filtering._scores import gradient, rescored, scores, shared_out
from ..models._base import Model, parameters
from ..models._count_distributions import are_whole
from ..models._observed import rounded
from ..models._wrappers import structure
from ._terms import Term

# A search first gets room for this many nodes, and this many steps to a gap.
_NODES, _STEPS = 2**11, 32


def as_scored(model: Model, term: Term) -> Model:
    """A fit takes lognormal counts that are all whole to have been rounded."""
    if isinstance(term.data, Counts) and are_whole(np.asarray(jax.tree.leaves(term.data.count))):
        return rounded(model)
    return model


def solutions(
    model: Model, term: Term, demand: Demand, plans: Sequence[Solution] | None = None
) -> list[Solution]:
    """Of each track: under its plan if it has one, and else at a resolution that is checked."""
    model = as_scored(model, term)
    if plans is None:
        demand = shared_out(demand, term.tracks) if term.tracks else demand
        return [filter_track(model, x, demand, scores) for x in term.tracks]
    return [rescored(model, *pair) for pair in zip(term.tracks, plans, strict=True)]


def derivatives_of(
    model: Model, term: Term, plans: Sequence[Solution], free: Sequence[str]
) -> Float[np.ndarray, "tracks coordinates"]:
    """Of each track's log-likelihood. They are NaN where it is not finite."""
    model = as_scored(model, term)
    gradients = np.full((len(plans), sum(np.size(parameters(model)[x]) for x in free)), np.nan)
    for i, (track, plan) in enumerate(zip(term.tracks, plans, strict=True)):
        if np.isfinite(plan.values.sum()):
            derivatives = parameters(gradient(model, track, plan, track.is_scored)[0])
            gradients[i] = np.concatenate(
                [np.ravel(np.asarray(derivatives[name])) for name in free]
            )
    return gradients


def frugal_demand(model: Model, terms: Sequence[Term], tolerance: float | None) -> Demand:
    """With little work, since a point that needs more is mostly far from the estimates."""
    demand = Demand(tolerance and tolerance / len(terms))
    if not (tracks := [x for term in terms for x in term.tracks]):
        return demand
    is_coarse = tolerance is not None
    scales = (find_scales(as_scored(model, x), y, is_coarse) for x in terms for y in x.tracks)
    top = max(float(x.top) for x in scales)
    nodes = table_size(min(2 * top, _NODES))
    work = _NODES * _STEPS * max(len(x.row) for x in tracks)
    work *= structure(model).environments ** 3
    return demand._replace(least_nodes=nodes, most_work=min(work, MOST_WORK))


def rough(demand: Demand) -> Demand:
    """Enough to tell a promising start from a poor one, and without a larger table."""
    return demand._replace(tolerance=demand.tolerance and 1.0, most_nodes=demand.least_nodes)
