"""Finding the greatest likelihood, and making sure of it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics.arrays import float_type, in_float64
from .._numerics.output import tell
from ..data._checks import place
from ..data._observations import Counts
from ..models._base import Model
from ..models._chain import flows
from ..models._grid import Method, compute
from ._likelihood import exact_outcomes, refuse_failures
from ._objective import Objective
from ._search import Minima, minimise

# A coordinate whose standard error exceeds this is one along which the likelihood is flat.
FLAT = 30.0
# Other starts are drawn from within this many units of the user's.
_SPREAD = 3.0
_ROUNDS = 6


class Optimum(NamedTuple):
    """Attributes:
    objective: one that is accurate here.
    x: the coordinates.
    value: minus the exact log-likelihood.
    hessian: of that.
    trouble: why the search did not converge, or nothing.
    """

    objective: Objective
    x: np.ndarray
    value: float
    hessian: np.ndarray
    trouble: str


def root_of(hessian: np.ndarray, widest: float = 1e5) -> np.ndarray:
    """R with R Rᵀ the inverse Hessian, where no standard error is taken to exceed `widest`."""
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T, posinf=0, neginf=0) / 2)
    return axes / np.sqrt(np.maximum(curvatures, widest**-2))


def _best(found: Minima) -> Minima:
    return Minima(*(x[np.argmin(found.value)] for x in found))


def _promising(objective: Objective, points: np.ndarray, count: int) -> np.ndarray:
    values = np.array([value for value, _ in objective.at_each(points)])
    order = np.argsort(values)[:count]
    return points[order[np.isfinite(values[order])]]


def _refuse_returns(objective: Objective) -> None:
    """Raise where a population comes back from 0, and the model has no way for it to."""
    model = objective.coordinates.model(np.zeros(objective.coordinates.size, float_type()))
    for term in objective.terms:
        if isinstance(term.data, Counts):
            back = (term.arguments["n0"] == 0) & (term.arguments["n1"] > 0)
            if back.any():
                back &= np.asarray(compute(Method(_arrivals, 1024), term.model_of(model), n=0)) == 0
            if np.any(back := back.ravel()[term.slot[0]]):
                raise ValueError(
                    f"{place(term.data, term.row[np.argmax(back)])}: the population is back from "
                    f"zero, which this {type(model).__name__} cannot do without immigration. Leave "
                    "out the zero if animals were missed, or begin a new series there."
                )


def _arrivals(model: Model, ok: jax.Array, n: jax.Array) -> tuple[jax.Array, None]:
    return flows(model, n)[0], None


def _refuse_impossible(objective: Objective, x: np.ndarray) -> None:
    model = objective.coordinates.model(x.astype(float_type()))
    for term in objective.terms:
        found = exact_outcomes(model, term)
        refuse_failures(model, term, found.status)
        if np.any(impossible := np.asarray(found.logs) == -np.inf):
            raise ValueError(
                f"{place(term.data, term.row[np.argmax(impossible)])}: this has probability 0 "
                f"under {type(model).__name__}, at the start and all around it. Check the row, "
                "the model's jumps, and the parameters that are held fixed."
            )


def _first_points(objective: Objective, starts: int) -> tuple[Objective, np.ndarray]:
    """The user's start, and the best of a fixed Latin hypercube around it."""
    size, rng = objective.coordinates.size, np.random.default_rng(0)
    count = 4 * max(starts, 4) + 4 * min(size, 8)
    levels = np.linspace(-_SPREAD, _SPREAD, count)
    around, own = rng.permuted(np.tile(levels, (size, 1)), axis=1).T, np.zeros((1, size))
    for attempt in range(3):
        points = _promising(objective, own, 1)
        if len(points) < starts:
            points = np.concatenate([points, _promising(objective, around, starts - len(points))])
        if len(points):
            return objective, points
        if attempt == 0:
            _refuse_impossible(objective, own[0])
        objective = objective.confirmed(own[0])[1] or objective
    raise ValueError("The likelihood cannot be computed near the start. Begin closer to the data.")


def _revived(objective: Objective, best: Minima, flat: np.ndarray) -> np.ndarray | None:
    """A better point along a flat coordinate. Near a bound, any slope looks flat."""
    points = [
        np.where(np.arange(len(flat)) == i, level, best.x)
        for i in np.flatnonzero(flat)[:8]
        for level in np.arange(-12.0, 7.0, 1.5)
    ]
    found: Any = _promising(objective, np.array(points), 1) if points else []
    return found if len(found) and objective(found[0])[0] < best.value - _slack() else None


def _slack() -> float:
    """A gain in log-likelihood that is too small to matter."""
    return 1e-6 if in_float64() else 1e-2


def _polished(
    objective: Objective, best: Minima, most_steps: int
) -> tuple[Minima, np.ndarray, bool]:
    """Search again in the metric of the exact Hessian, until Newton's step promises nothing."""
    for _ in range(_ROUNDS):
        tell(f"checking the optimum, at a log-likelihood of {-best.value:.4f}")
        hessian = objective.hessian(best.x)
        root, finite = root_of(hessian, 100), bool(np.all(np.isfinite(hessian)))
        promise = np.sum((best.gradient @ root) ** 2) / 2
        saddle = finite and np.linalg.eigvalsh(hessian)[0] < -0.01
        settled = finite and not saddle and promise < 100 * _slack()
        points = _revived(objective, best, np.linalg.norm(root, axis=1) > FLAT)
        if points is None and settled and promise < _slack() / 100:
            break
        if points is None:  # from a saddle, go down both sides
            points = best.x + np.outer([0.01, -0.01] if saddle else [0], root[:, 0])
        found = _best(minimise(objective.at_each, points, most_steps, root_of(hessian, 10)))
        if not found.value < best.value - _slack() / 1000:
            break
        best = found
    else:
        hessian = objective.hessian(best.x)
    return best, hessian, settled


def _roomier(objective: Objective, x: np.ndarray) -> Objective | None:
    """The objective planned anew at x, if that differs enough to be worth another search."""
    fresh = objective.replanned(x)
    more_work = any(new > 2 * old for new, old in zip(fresh.work, objective.work, strict=True))
    return fresh if more_work or fresh.solvers != objective.solvers else None


def find_optimum(objective: Objective, starts: int, most_steps: int) -> Optimum:
    """Search, confirm and polish; and begin again wherever the objective proves inaccurate."""
    _refuse_returns(objective)
    objective, points = _first_points(objective, starts)
    for _ in range(_ROUNDS):
        best = _best(minimise(objective.at_each, points, most_steps))
        value, better = objective.confirmed(best.x)
        if better is None:
            polished, hessian, settled = _polished(objective, best, most_steps)
            if polished is not best:
                best, (value, better) = polished, objective.confirmed(polished.x)
            if better is None and not settled:  # the search may have met its limit of work
                better = _roomier(objective, best.x)
            if better is None:
                trouble = "" if settled else "the likelihood was still rising when the search ended"
                return Optimum(objective, best.x, value, hessian, trouble)
        if not np.isfinite(value):
            break
        objective, points = better, best.x[None]
    trouble = "the search went where more states matter than the exact methods can hold"
    return Optimum(objective, best.x, value, np.zeros((len(best.x),) * 2), trouble)
