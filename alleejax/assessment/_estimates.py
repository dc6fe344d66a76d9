"""One candidate's greatest likelihood."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._numerics.constrained import Box, Value, Vector, Visit, maximise
from ..inference._coordinates import Coordinates
from ..inference._fit import Fit
from ..inference._objective import Objective
from ..inference._optimum import STILL_RISING, Optimum
from ..inference._terms import prepare
from ..models._base import parameters
from ._candidates import VARIABLES, VARIANCE, B, Candidate
from ._surface import DEMAND, Surface

# The gain in log-likelihood that is not worth another step; and the most points to try.
_PRECISION, _MOST_TRIES = 2e-3, 30
# The coordinate of a `Fit` that stands for a parameter of 0.
_AT_ZERO = -25.0


class Estimate(NamedTuple):
    """`x` has all variables, with 0 for those that are not free."""

    candidate: Candidate
    x: Vector
    log_likelihood: float
    converged: bool


def _search(surface: Surface, free: tuple[int, ...], start: Vector) -> tuple[list[Visit], bool]:
    """`maximise` over the free variables."""

    def in_full(own: Vector) -> Vector:
        return np.bincount(free, own, len(start))

    def log_likelihood(own: Vector) -> Value:
        value, derivative = surface.log_likelihood(in_full(own))
        return Value(value, lambda: derivative()[list(free)])

    box, root = Box(*(x[list(free)] for x in surface.guide.box)), surface.guide.root(start, free)
    visits, converged = maximise(
        log_likelihood, start[list(free)], box, root, precision=_PRECISION, most_tries=_MOST_TRIES
    )
    return [visit._replace(x=in_full(visit.x)) for visit in visits], converged


def estimate(surface: Surface, candidate: Candidate, earlier: Iterable[Estimate]) -> Estimate:
    """From the counts' own start; and again from a special case, if that is higher."""

    def climb(start: Vector) -> Estimate:
        visits, converged = _search(surface, candidate.free, start)
        best = max(visits, key=lambda visit: visit.value, default=Visit(start, -np.inf))
        return Estimate(candidate, best.x, best.value, converged)

    top = climb(start := surface.guide.start(candidate.free))
    if top.log_likelihood == -np.inf:
        # More noise needs fewer nodes, and makes no count impossible.
        start[VARIANCE] = max(4 * start[VARIANCE], start[B] / 4)
        top = climb(start)
    cases = (x for x in earlier if set(x.candidate.free) < set(candidate.free))
    best_case = max(cases, key=lambda case: case.log_likelihood, default=top)
    if best_case.log_likelihood > top.log_likelihood + _PRECISION:
        top = max(top, climb(best_case.x), key=lambda each: each.log_likelihood)
    return top


def as_fit(surface: Surface, top: Estimate) -> Fit:
    """With standard errors, and all else that the result of `fit` has."""
    model, free = surface.model(top.x), tuple(surface.names[i] for i in top.candidate.free)
    term = prepare(model, surface.counts, free, DEMAND.tolerance)
    assert term is not None
    objective = Objective.frugal(Coordinates.of(model, free), [term], DEMAND.tolerance)
    objective = objective._replace(demand=surface.demand)
    x = np.array([0 if parameters(model)[k] or k not in VARIABLES else _AT_ZERO for k in free])
    hessian = objective.curvature(x, np.eye(len(x))).hessian
    trouble = "" if top.converged else STILL_RISING
    optimum = Optimum(objective, x, -top.log_likelihood, hessian, trouble)
    return Fit(optimum, (surface.counts,), DEMAND.tolerance)
