"""Finding the greatest likelihood, and making sure of it."""

from typing import NamedTuple

import jax
import numpy as np

from .._numerics.search import Minima
from .._output.progress import tell
from ..data._observations import Counts
from ..exact.filtering._failures import refuse_impossible
from ..models._base import Model, at_rows
from ..models._chain import flows
from ..models._grid import Method, compute
from ..models._observed import observer
from ..models._wrappers import structure, title
from ._chances import first_of, log_chances_of
from ._conditioning import observed_times
from ._curvature import Curvature
from ._objective import Objective

# A coordinate whose standard error exceeds this is one along which the likelihood is flat.
FLAT = 30.0
STILL_RISING = "the likelihood was still rising when the search ended"
# Other starts are drawn from within this many units of the user's.
_SPREAD = 3.0
# Times that they are drawn again, around the best so far, while none has a likelihood.
_MOVES = 2
# Times that a search is restarted from the Hessian where it ended.
_ROUNDS = 6
# Times that the limit of work is raised. Each makes a step up to eight times dearer.
MOST_WIDENINGS = 2
# Outcomes of each data set by which other starts are chosen; and of one with large counts.
_SAMPLED, _SAMPLED_IF_LARGE = 16, 2
# A free time is tried in this many gaps between observations, and searched from the best few.
_MOST_GAPS, _SEARCHED_GAPS = 48, 4
# So much curvature across a kink, times the square of its jump, keeps a search's steps along it.
_ALONG_A_KINK = 1e4


class Optimum(NamedTuple):
    """Where a search ended.

    Attributes:
        objective: one that has a value here.
        x: the coordinates.
        value: minus the exact log-likelihood.
        hessian: of that.
        trouble: why the search did not converge, or nothing.
        is_on_a_kink: whether the gradient jumps here.
    """

    objective: Objective
    x: np.ndarray
    value: float
    hessian: np.ndarray
    trouble: str
    is_on_a_kink: bool = False


def root_of(hessian: np.ndarray, widest: float = 1e5) -> np.ndarray:
    """R with R Rᵀ the inverse Hessian, where no standard error is taken to exceed `widest`."""
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T, posinf=0, neginf=0) / 2)
    return axes / np.sqrt(np.maximum(curvatures, widest**-2))


def _best(minima: Minima) -> Minima:
    return Minima(*(x[np.argmin(minima.value)] for x in minima))


def _promising(objective: Objective, points: np.ndarray, count: int) -> np.ndarray:
    values = np.array([x.value for x in objective._replace(has_gradients=False).at_each(points)])
    order = np.argsort(values)[:count]
    return points[order[np.isfinite(values[order])]]


def _refuse_returns(objective: Objective) -> None:
    """Raise where a population comes back from 0, and the model has no way for it to."""
    model = objective.coordinates.first_model()
    own = structure(model)
    if observer(model) is not None or own.has_pulses or own.variables:
        return
    for term in objective.samples[0]:
        if not isinstance(term.data, Counts) or term.data.added is not None:
            continue
        outcomes = term.outcomes
        if np.any(back := (outcomes.n0 == 0) & (outcomes.end > 0)):
            by_outcome = at_rows(model, term.data.shape, outcomes.source)
            back &= np.asarray(compute(Method(_arrivals, 1024), by_outcome, n=0)) == 0
        if back.any():
            raise ValueError(
                f"{first_of(term, back)[1]}: the count rises again after a zero, which this "
                f"{title(model)} cannot do without immigration. Leave out the zero if animals "
                "were missed, or allow for that with Observed; give any release as added; or "
                "begin a new series there."
            )


def _arrivals(model: Model, ok: jax.Array, n: jax.Array) -> tuple[jax.Array, None]:
    return flows(model, n)[0], None


def _refuse_impossible(objective: Objective) -> None:
    """Raise where a row has probability 0 at the start."""
    model, x = objective.coordinates.first_model(), np.zeros(objective.coordinates.size)
    for term, plans in zip(objective.samples[0], objective.solutions(x), strict=True):
        for track, plan in zip(term.tracks, plans, strict=True):
            refuse_impossible(model, term.data, track, plan)
        if term.tracks:
            continue
        if np.any(impossible := np.asarray(log_chances_of(model, term).log) == -np.inf):
            raise ValueError(
                f"{first_of(term, impossible)[1]}: this has probability 0 "
                f"under {title(model)}, at the start and all around it. Check the row, "
                "the model's jumps, and the parameters that are held fixed."
            )


def _first_points(objective: Objective, starts: int) -> np.ndarray:
    """The user's start, and the best of a fixed Latin hypercube around it."""
    size, rng = objective.coordinates.size, np.random.default_rng(0)
    count = 4 * max(starts, 4) + 4 * min(size, 8)
    levels = np.linspace(-_SPREAD, _SPREAD, count)
    around, own = rng.permuted(np.tile(levels, (size, 1)), axis=1).T, np.zeros((1, size))
    points = own if np.isfinite(objective(own[0]).value) else own[:0]
    if len(points) == starts:
        return points
    is_large = objective.request.most_states > 2**12
    thinned = objective.thinned(_SAMPLED_IF_LARGE if is_large else _SAMPLED)
    if len(points):
        return np.concatenate([points, _promising(thinned, around, starts - 1)])
    # Far from the data, outcomes are so unlikely that they need the fallback. Moving is cheaper.
    centre, moves = own[0], 0 if objective.request.falls_back else _MOVES
    while not len(points := _promising(objective, centre + around, starts)) and moves:
        centre, moves = thinned.nearest_to_a_value(centre + around), moves - 1
    return points


def _revived(objective: Objective, best: Minima, flat: np.ndarray) -> np.ndarray | None:
    """A better point along a flat coordinate. Near a bound, every gradient is tiny."""
    points = [
        np.where(np.arange(len(flat)) == i, level, best.x)
        for i in np.flatnonzero(flat)[:8]
        for level in np.arange(-12.0, 7.0, 1.5)
    ]
    if not points or not len(best_point := _promising(objective, np.array(points), 1)):
        return None
    return best_point if objective(best_point[0]).value < best.value - objective.slack else None


def _at_other_times(objective: Objective, best: Minima, most_steps: int) -> Minima:
    """The likelihood of a free time may have a peak in each gap between observations."""
    times = observed_times(objective.samples[0])
    middles = (times[1:] + times[:-1]) / 2
    if not len(middles):
        return best
    middles = middles[np.unique(np.linspace(0, len(middles) - 1, _MOST_GAPS).round().astype(int))]
    for i in objective.coordinates.places_of_times():
        [values], [derivatives] = objective.coordinates.at_each(best.x[None])
        moves = np.outer((middles - values[i]) / derivatives[i, i], np.eye(len(values))[i])
        if len(points := _promising(objective, best.x + moves, _SEARCHED_GAPS)):
            other = _best(_searched(objective, points, most_steps))
            best = other if other.value < best.value else best
    return best


def _searched(objective: Objective, points: np.ndarray, most_steps: int) -> Minima:
    tolerance = objective.slack / 100
    return objective.minimise(points, most_steps, tolerance=tolerance, may_meet=True, tell=tell)


def _polished(
    objective: Objective, best: Minima, most_steps: int
) -> tuple[Minima, Curvature, bool]:
    """Search again in the metric of the exact Hessian, until Newton's step promises nothing."""
    for _ in range(_ROUNDS):
        tell(f"checking the optimum, at a log-likelihood of {-best.value:.4f}")
        curvature = objective.curvature(best.x, best.curvature)
        hessian = curvature.hessian
        root, finite = root_of(hessian, 100), bool(np.all(np.isfinite(hessian)))
        promise = np.sum((curvature.least_gradient(best.gradient, root) @ root) ** 2) / 2
        saddle = finite and np.linalg.eigvalsh(hessian)[0] < -0.01
        settled = finite and not saddle and promise < 100 * objective.slack
        points = _revived(objective, best, np.linalg.norm(root, axis=1) > FLAT)
        if points is None and settled and promise < objective.slack / 100:
            break
        if points is None:  # from a saddle, go down both sides
            points = best.x + np.outer([0.01, -0.01] if saddle else [0], root[:, 0])
        metric = hessian + _ALONG_A_KINK * curvature.jumps.T @ curvature.jumps
        polished = _best(objective.minimise(points, most_steps, root=root_of(metric, 10)))
        if not polished.value < best.value - objective.slack / 1000:
            break
        best = polished
    else:
        curvature = objective.curvature(best.x, best.curvature)
    return best, curvature, settled


def find_optimum(objective: Objective, starts: int, most_steps: int) -> Optimum:
    """Search and polish; and go on with more room if the search ended at its limit of work."""
    _refuse_returns(objective)
    while not len(points := _first_points(objective, starts)):
        _refuse_impossible(objective)
        if (roomier := objective.roomier()) is None:
            raise ValueError(
                "The likelihood cannot be computed near the start. Begin closer to the data."
            )
        objective = roomier
    for widenings in range(MOST_WIDENINGS + 1):
        best = _best(_searched(objective, points, most_steps))
        best = _at_other_times(objective, best, most_steps)
        best, curvature, settled = _polished(objective, best, most_steps)
        is_walled = not settled and objective.has_wall_near(best.x)
        if not is_walled or widenings == MOST_WIDENINGS or (roomier := objective.roomier()) is None:
            break
        objective, points = roomier, best.x[None]
    trouble = STILL_RISING
    if is_walled:
        trouble = "the search went where the exact methods need too many states"
    trouble, is_on_a_kink = "" if settled else trouble, len(curvature.jumps) > 0
    return Optimum(objective, best.x, float(best.value), curvature.hessian, trouble, is_on_a_kink)
