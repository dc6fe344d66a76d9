"""Confidence limits of a risk: under one model, and over several.

One model's are the extremes of the risk among the parameters whose likelihood is near the top. The
models are joined by their model-averaged tail area (Fletcher and Turek, 2011): a limit is where the
weighted sum of their one-sided p-values is 2.5 %. All is in the normal score of the risk.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, stdtrit

from .._numerics.constrained import Function, Value, Vector, Visit
from ._estimates import Estimate, search
from ._surface import LEAST_LOG_RISK, MOST_LOG_RISK, Surface, Times, probit

Scores = Float[np.ndarray, " models"]
# Of a 95 % interval.
_TAIL = 0.025
# A gain that is about a fiftieth of a standard error; and the most points to try for one limit.
_PRECISION, _MOST_TRIES = 4e-2, 10
# A point within this share of the depth from a limit is moved there, along a straight line.
_NEAR = 0.15
# Horizons that are closer than this factor have nearly the same extreme parameters.
_ALIKE = 2.0
LEAST, MOST = probit(np.array([LEAST_LOG_RISK, MOST_LOG_RISK]))
# A risk under 1e-9 has the lower limit 0, and one over 1 − 1e-4 the upper limit 1.
_SETTLED = {-1: ndtri(1e-9), 1: ndtri(1 - 1e-4)}


def depth_for(changes: int, parameters: int) -> float:
    """√(2 × the fall in log-likelihood) at a limit.

    It is what is exact for a normal regression of this size, and more than the 1.96 of χ².
    """
    freedom = max(changes - parameters + 1, 1)  # a regression does not count its variance
    return float(np.sqrt(changes * np.log1p(stdtrit(freedom, _TAIL) ** 2 / freedom)))


def _anchors(horizons: Times) -> list[int]:
    """The places of the rising horizons that get a search of their own, from the last."""
    found = [len(horizons) - 1]
    for i in reversed(range(len(horizons))):
        if _ALIKE * horizons[i] <= horizons[found[-1]]:
            found.append(i)
    return found


class Profile(NamedTuple):
    """The risks that one candidate allows, within `depth` of its greatest likelihood."""

    surface: Surface
    top: Estimate
    depth: float

    def _margin(self, x: Vector) -> Value:
        value, slope = self.surface.log_likelihood(x)
        return Value(value - self.top.log_likelihood + self.depth**2 / 2, slope)

    def _stretch(self, visit: Visit) -> float:
        """The factor that takes a point to the full depth; NaN for one that is far too deep."""
        share = np.sqrt(max(1 - 2 * visit.margin / self.depth**2, 0))
        return np.nan if share > 1 + _NEAR else 1 / share if share > 1 - _NEAR else 1

    def _push(self, quantity: Function, start: Vector, side: int) -> Visit | None:
        """The point where the quantity is most extreme; or None, if it has no slope to follow."""
        free, first = self.top.candidate.free, quantity(start)
        if np.isnan(first.value):
            return None
        error = np.linalg.norm(first.slope()[list(free)] @ self.surface.guide.root(start, free))
        if not error > 0:
            return None
        # With this factor, the first step is as long as the depth, and the multiplier is near 1.
        factor = side * self.depth / error

        def objective(x: Vector) -> Value:
            value, slope = first if np.array_equal(x, start) else quantity(x)
            return Value(factor * value, lambda: factor * slope())

        visits, _ = search(
            self.surface,
            free,
            objective,
            start,
            precision=_PRECISION,
            most_tries=_MOST_TRIES,
            constraint=self._margin,
        )
        visits = [visit for visit in visits if self._stretch(visit) > 0]
        # The multiplier charges each point for the likelihood that it spends.
        return max(visits, key=lambda visit: visit.value + min(visit.margin, 0), default=None)

    def _extreme(self, start: Vector, horizon: float, side: int) -> Visit | None:
        def risk(x: Vector) -> Value:
            return self.surface.probit_risk(x, horizon)

        if (found := self._push(risk, start, side)) is not None:
            return found
        # A risk that reads 0 or 1 has no slope, so a diffusion's leads the way at first.
        harm = self.surface.guide.harm(self.top.x, horizon, self.surface.target)
        found = self._push(lambda x: Value(harm @ x, lambda: harm), start, side)
        return found and (self._push(risk, found.x, side) or found)

    def limit(self, horizons: Times, estimates: Times, side: int) -> Times:
        """The lower limits for the side −1, and the upper for 1. NaN is one that was not found."""
        is_settled = side * estimates > side * _SETTLED[side]
        found = np.where(is_settled, MOST if side > 0 else LEAST, np.nan)
        start, searched = self.top.x, horizons[~is_settled]
        for i in _anchors(searched) if len(searched) else []:
            if (visit := self._extreme(start, searched[i], side)) is not None:
                there = probit(self.surface.log_risks(start := visit.x, horizons))
                stretched = estimates + self._stretch(visit) * (there - estimates)
                found = side * np.fmax(side * found, side * stretched)
        return np.clip(side * np.maximum(side * found, side * estimates), LEAST, MOST)


def averaged_limit(
    weights: Scores, estimates: Scores, low: Scores, high: Scores, side: int
) -> float:
    """A model's signed root of the deviance is taken as linear, from its estimate to each limit."""

    def excess(score: float) -> float:
        spread = np.where(score > estimates, high - estimates, estimates - low) / -ndtri(_TAIL)
        beyond = ndtr(side * (estimates - score) / np.maximum(spread, 1e-9))
        return weights @ beyond / weights.sum() - _TAIL

    # Each model's own tail is 2.5 % at its limit, so the answer lies among those.
    return float(brentq(excess, low.min() - 1e-3, high.max() + 1e-3, xtol=1e-6))
