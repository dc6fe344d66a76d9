"""What the counts cannot tell, in plain words."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.special import chdtr, ndtr

from ._averaging import Averaged, Ranking
from ._candidates import VARIANCE
from ._surface import Surface, Times

Residuals = Float[np.ndarray, " counts"]
# The usual rule of thumb for a viability analysis from counts.
_FEW_COUNTS = 10
# Mates are seldom hard to find in a population above this size.
_SMALL = 10
# The chance that the four checks together reject a model that is right; and the fewest residuals.
_LEVEL, _FEWEST_RESIDUALS = 0.01, 5
# A smaller risk is only said to be under this.
LEAST_SHOWN = 1e-4


def duration(t: float, unit: str) -> str:
    number = f"{t:,.4g}" if t < 1e4 else f"{t:,.0f}"
    return f"{number} {unit}" if t == 1 else f"{number} {unit}s"


def rejection(residuals: Residuals) -> str:
    """What is wrong with quantile residuals, which should be independent and standard normal."""
    scores = residuals[np.isfinite(residuals)]
    if (count := len(scores)) < _FEWEST_RESIDUALS:
        return ""
    squares, times = scores @ scores, np.arange(count) - (count - 1) / 2
    below = chdtr(count, squares)
    memory = scores[1:] @ scores[:-1] / max(squares, 1e-12) * np.sqrt(count)
    trend = scores @ times / np.sqrt(times @ times * max(squares, 1e-12) / count)
    spread = "less" if below < 0.5 else "more"
    p_values = {
        f"the counts vary {spread} than it allows": 2 * min(below, 1 - below),
        "one change is far too large, as after a catastrophe": 2 * count * ndtr(-abs(scores).max()),
        "successive changes are correlated": 2 * ndtr(-abs(memory)),
        "the growth rate changes over time": 2 * ndtr(-abs(trend)),
    }
    worst = min(p_values, key=p_values.__getitem__)
    return worst if p_values[worst] < _LEVEL / len(p_values) else ""


DIED_OUT = (
    "The last count is 0, so the population has already died out, and every risk is 1. "
    "To see what was foreseeable, leave out the last counts."
)


def of_the_counts(surface: Surface, horizons: Times, unit: str) -> Iterator[str]:
    time, count = np.asarray(surface.counts.time), np.asarray(surface.counts.count)
    censuses, smallest, span = len(np.unique(time)), count[count > 0].min(), np.ptp(time)
    if 0 < count[-1] <= surface.target:
        yield f"The last count, {count[-1]:,.0f}, is already at or under the target."
    if censuses < _FEW_COUNTS:
        yield (
            f"There are too few counts: {censuses} censuses, where {_FEW_COUNTS} are the least "
            "for a usable trend and variance. Take the risk as a guess."
        )
    if smallest > max(_SMALL, surface.target) and count[-1] > 0:
        yield (
            "The population was never small enough to show an Allee effect. One that acts only "
            f"below its lowest count, {smallest:,.0f}, would raise the risk."
        )
    if horizons.max() > span and count[-1] > 0:
        beyond = "far beyond" if horizons.max() > 2 * span else "beyond"
        yield (
            f"The horizon of {duration(horizons.max(), unit)} reaches {beyond} the series, which "
            f"spans {duration(span, unit)}. The risk assumes that conditions stay as they were."
        )
    if horizons.max() < (interval := surface.guide.steps.interval):
        yield (
            "Every horizon is shorter than the usual gap between two counts, "
            f"{duration(interval, unit)}. Check the unit of time (time_unit, or --time-unit)."
        )


def of_the_lifespan(lifespan: float, unit: str) -> str:
    return (
        f"No lifespan was given, and counts alone cannot tell it, so {duration(lifespan, unit)} "
        "was assumed. It sets how much a small population varies by chance. If you know it, give "
        "it (lifespan, or --lifespan)."
    )


def doubts(surface: Surface, ranking: Ranking) -> Iterator[str]:
    """Why the risk should not be relied on at all."""
    if -surface.guide.steps.drift > surface.guide.death_rate:
        yield (
            "The counts fall faster than they would with no births at all, at this lifespan. "
            "It is too long, or something else kills, and the risk is probably too low."
        )
    faults = (rejection(surface.residuals(model.estimate.x)) for model in ranking.models)
    if (fault := next(faults, "")) and all(faults):
        yield f"The residuals reject every model. Under the best one, {fault}."


def of_the_models(surface: Surface, ranking: Ranking, unit: str) -> Iterator[str]:
    for reason in dict.fromkeys(ranking.left_out.values()):
        names = "; ".join(name for name, why in ranking.left_out.items() if why == reason)
        yield f"Left out ({reason}): {names}."
    if not ranking.models:
        yield "No model could be fitted, so only the diffusion estimate is given."
        return
    if unfinished := [
        x.estimate.candidate.name for x in ranking.models if not x.estimate.converged
    ]:
        yield f"These fits did not converge, and may be ranked too low: {'; '.join(unfinished)}."
    least = surface.guide.box.lower[VARIANCE]
    if any(0 < least == model.estimate.x[VARIANCE] for model in ranking.models):
        yield (
            "Under some models the counts show almost no environmental noise, or cannot tell it "
            f"from counting error. Its variance was then held at {least:.2g} a {unit}, the least "
            "that is allowed for so large a population."
        )


def of_the_interval(found: Averaged) -> Iterator[str]:
    if not found.is_complete:
        yield (
            "Under some models a limit of the interval could not be computed. It was taken as 0 or "
            "as 1, so the interval may be too wide."
        )
    if np.any((found.high == found.risk) & (found.risk > LEAST_SHOWN) & (found.risk < 0.5)):
        yield (
            "Most of the risk comes from models with very little weight, so the interval ends at "
            "the risk itself. Under those models it is far higher."
        )
