"""The maximum-likelihood fits of the models, ranked by AICc (Burnham and Anderson, 2002)."""

from typing import NamedTuple

import numpy as np

from .._output.progress import tell
from ..inference._comparison import akaike_weights, corrected_aic
from ._candidates import ERROR, Candidate, candidates_for
from ._estimates import Estimate, estimate
from ._series import Series
from ._surface import Surface, Times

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


def _why_not(candidate: Candidate, series: Series, changes: int) -> str:
    may_be_exact = series.may_be_exact
    if not may_be_exact and ERROR not in candidate.free:
        return "counts of one time differ, so they cannot be exact"
    # The simplest model that the counts allow is always fitted.
    simplest = next(x for x in candidates_for(series) if (ERROR in x.free) != may_be_exact)
    if candidate != simplest and changes <= len(candidate.free) + 1:
        return "too few counts for its parameters"
    return ""


def _fitted(
    surface: Surface, candidate: Candidate, earlier: list[Estimate], horizons: Times, target: float
) -> tuple[Estimate, Times]:
    tell(f"fitting the model '{candidate.name}'")
    top = estimate(surface, candidate, earlier)
    if not np.isfinite(top.log_likelihood):
        raise ValueError("its likelihood could not be computed")
    if np.isnan(log_risks := surface.log_risks(top.x, horizons, target)).any():
        raise ValueError("its risk could not be computed")
    return top, log_risks


def rank(surface: Surface, horizons: Times, target: float) -> Ranking:
    """Fit each candidate that the counts allow."""
    estimates: list[Estimate] = []
    log_risks, left_out = [], {}
    for candidate in candidates_for(surface.series):
        if reason := _why_not(candidate, surface.series, surface.changes):
            left_out[candidate.name] = reason
            continue
        try:
            top, logs = _fitted(surface, candidate, estimates, horizons, target)
        except _FAILURES as error:
            left_out[candidate.name] = str(error)
        else:
            estimates.append(top)
            log_risks.append(logs)
    changes = surface.changes
    aicc = [corrected_aic(x.log_likelihood, len(x.candidate.free), changes) for x in estimates]
    models = [*map(Ranked, estimates, aicc, akaike_weights(np.array(aicc)), log_risks)]
    return Ranking([models[i] for i in np.argsort(aicc, kind="stable")], left_out)
