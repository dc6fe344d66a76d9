"""From one series to a risk that is averaged over models (Burnham and Anderson, 2002)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from .._output.progress import tell
from ..inference._comparison import akaike_weights, corrected_aic
from ._candidates import CANDIDATES, ERROR, Candidate
from ._estimates import Estimate, estimate
from ._limits import LEAST, MOST, Profile, averaged_limit, depth_for
from ._surface import Surface, Times, probit

# A model of less weight cannot move a tail area of 2.5 % by much, and is spared its profile.
LEAST_WEIGHT = 0.005
# What a numerical method raises where it fails, and what then does not stop the other models.
_FAILURES = ValueError, ArithmeticError


class Ranked(NamedTuple):
    """`log_risks` is at the horizons."""

    estimate: Estimate
    aicc: float
    weight: float
    log_risks: Times


class Ranking(NamedTuple):
    """The models from the best to the worst; and why each of the others is left out."""

    models: list[Ranked]
    left_out: dict[str, str]

    @property
    def weights(self) -> Float[np.ndarray, " models"]:
        return np.array([model.weight for model in self.models])


def _why_not(candidate: Candidate, changes: int, may_be_exact: bool) -> str:
    if not may_be_exact and ERROR not in candidate.free:
        return "counts of one time differ, so they cannot be exact"
    # The simplest model that the counts allow is always fitted.
    simplest = next(x for x in CANDIDATES if (ERROR in x.free) != may_be_exact)
    if candidate != simplest and changes <= len(candidate.free) + 1:
        return "too few counts for its parameters"
    return ""


def _fitted(
    surface: Surface, candidate: Candidate, earlier: list[Estimate], horizons: Times
) -> tuple[Estimate, Times]:
    tell(f"fitting the model '{candidate.name}'")
    top = estimate(surface, candidate, earlier)
    if not np.isfinite(top.log_likelihood):
        raise ValueError("its likelihood could not be computed")
    if np.isnan(log_risks := surface.log_risks(top.x, horizons)).any():
        raise ValueError("its risk could not be computed")
    return top, log_risks


def rank(surface: Surface, horizons: Times, may_be_exact: bool) -> Ranking:
    """Fit each candidate that the counts allow. The horizons rise."""
    found: list[tuple[Estimate, Times]] = []
    left_out = {}
    for candidate in CANDIDATES:
        if reason := _why_not(candidate, surface.changes, may_be_exact):
            left_out[candidate.name] = reason
            continue
        try:
            found.append(_fitted(surface, candidate, [x for x, _ in found], horizons))
        except _FAILURES as error:
            left_out[candidate.name] = str(error)
    aicc = np.array(
        [corrected_aic(x.log_likelihood, len(x.candidate.free), surface.changes) for x, _ in found]
    )
    weights = akaike_weights(aicc)
    order = np.argsort(aicc, kind="stable")
    return Ranking([Ranked(found[i][0], aicc[i], weights[i], found[i][1]) for i in order], left_out)


class Averaged(NamedTuple):
    """`is_complete` is whether every limit was found. One that was not counts as 0 or as 1."""

    risk: Times
    low: Times
    high: Times
    is_complete: bool


def _limits(surface: Surface, model: Ranked, horizons: Times) -> Float[np.ndarray, "3 times"]:
    """The normal scores of one model's risks, and of their lower and upper limits."""
    candidate, scores = model.estimate.candidate, probit(model.log_risks)
    tell(f"the interval under the model '{candidate.name}'")
    profile = Profile(surface, model.estimate, depth_for(surface.changes, len(candidate.free)))
    try:
        return np.array([scores, *(profile.limit(horizons, scores, side) for side in (-1, 1))])
    except _FAILURES:
        return np.array([scores, np.nan * scores, np.nan * scores])


def average(surface: Surface, ranking: Ranking, horizons: Times) -> Averaged:
    """The interval is widened, if need be, to hold the average itself."""
    risk = np.minimum(ranking.weights @ np.exp([model.log_risks for model in ranking.models]), 1)
    models = [model for model in ranking.models if model.weight > LEAST_WEIGHT]
    scores, lows, highs = np.stack([_limits(surface, x, horizons) for x in models], axis=-1)
    is_complete = not np.isnan(lows + highs).any()
    columns = [
        *zip(scores, np.nan_to_num(lows, nan=LEAST), np.nan_to_num(highs, nan=MOST), strict=True)
    ]
    weights = ranking.weights[: len(models)]
    limits = np.array([[averaged_limit(weights, *x, side) for x in columns] for side in (-1, 1)])
    # The ends of the scale stand for all that lies beyond them.
    low, high = np.select([limits < LEAST + 0.01, limits > MOST - 0.01], [0, 1], ndtr(limits))
    return Averaged(risk, np.minimum(low, risk), np.maximum(high, risk), is_complete)
