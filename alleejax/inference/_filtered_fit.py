"""What a fit needs of counts that are filtered: values and slopes in NumPy, at a bounded cost."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..exact.filtering._costs import MOST_WORK, Demand, table_size
from ..exact.filtering._plans import Solution, filter_track
from ..exact.filtering._scores import gradient, scores, shared_out
from ..exact.tables._scales import find_scales
from ..models._base import Model, parameters
from ..models._environments import environment_count
from ._terms import Term

# A search first gets room for this many nodes, and this many steps to a gap.
_NODES, _STEPS = 2**11, 32


def solutions(model: Model, term: Term, demand: Demand) -> list[Solution]:
    return [filter_track(model, x, shared_out(demand, term.tracks), scores) for x in term.tracks]


def slopes_of(
    model: Model, term: Term, plans: Sequence[Solution], free: Sequence[str]
) -> Float[np.ndarray, "tracks coordinates"]:
    """Of each track's log-likelihood. They are NaN where it is not finite."""
    found = np.full((len(plans), sum(np.size(parameters(model)[x]) for x in free)), np.nan)
    for i, (track, plan) in enumerate(zip(term.tracks, plans, strict=True)):
        if np.isfinite(plan.values.sum()):
            slopes = parameters(gradient(model, track, plan, track.is_scored)[0])
            found[i] = np.concatenate([np.ravel(np.asarray(slopes[name])) for name in free])
    return found


def frugal_demand(model: Model, terms: Sequence[Term], tolerance: float | None) -> Demand:
    """With little work, since a point that needs more is mostly far from the estimates."""
    demand, tracks = (
        Demand(tolerance and tolerance / len(terms)),
        [x for y in terms for x in y.tracks],
    )
    if not tracks:
        return demand
    top = max(float(find_scales(model, x, tolerance is not None)[0].top) for x in tracks)
    nodes = table_size(min(2 * top, _NODES))
    work = _NODES * _STEPS * max(len(x.row) for x in tracks)
    work *= environment_count(model) ** 3
    return demand._replace(least_nodes=nodes, most_work=min(work, MOST_WORK))


def rough(demand: Demand) -> Demand:
    """Enough to tell a promising start from a poor one, and without a larger table."""
    return demand._replace(tolerance=demand.tolerance and 1.0, most_nodes=demand.least_nodes)
