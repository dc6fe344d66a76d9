"""The warnings that bear on an answer, in plain words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chdtr, ndtr, stdtr

from ..data._trend import Steps
from ..models._pulses import late_releases
from ._futures import ByDraw
from ._posterior import Posterior
from ._series import Series
from ._summaries import summarised, unreached_draws
from ._surface import Surface, Times
from ._words import LEAST_SHOWN, duration, percent

Residuals = Float[np.ndarray, " counts"]
# The usual rule of thumb for a viability analysis from counts.
_FEW_COUNTS = 10
# A horizon of so many times the series' span is far beyond it.
_FAR = 5
# An outlier is off by this factor at least; and fewer counts than this cannot show one.
_FAR_OFF, _FEWEST_FOR_AN_OUTLIER = 2.5, 6
# A Monte Carlo error is rough above this share of the interval, or from fewer effective draws.
_ROUGH, _FEW_DRAWS = 0.1, 40
# The error of a high risk that changes no decision.
_HARMLESS = 0.005
# The chance that the four checks together reject a model that is right; and the fewest residuals.
_LEVEL, _FEWEST_RESIDUALS = 0.01, 5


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


def of_the_counts(series: Series, horizons: Times, target: float) -> Iterator[str]:
    time, unit, interval = series.whole.time, series.unit, Steps.of(series.rows).interval
    censuses, span = len(np.unique(time)), float(np.ptp(time))
    if 0 < series.last * series.scale <= target:
        yield f"The last count, {series.last:,.10g}, is already at or under the target."
    if censuses < _FEW_COUNTS:
        yield (
            f"There are too few counts: {censuses} censuses, where {_FEW_COUNTS} are the least "
            "for a usable trend and variance. The risk rests much on the priors."
        )
    if horizons.max() > _FAR * span:
        yield (
            f"The horizon of {duration(horizons.max(), unit)} reaches far beyond the series, which "
            f"spans {duration(span, unit)}. The risk assumes that conditions stay as they were."
        )
    if horizons.max() < interval:
        yield (
            "Every horizon is shorter than the usual gap between two counts, "
            f"{duration(interval, unit)}. Check the unit of time (time_unit, or --time-unit)."
        )
    if series.rows.added is not None:
        times = np.asarray(series.rows.time - series.now)[series.rows.added > 0]
        yield from (text for horizon in horizons for text in late_releases(times, horizon))


def of_the_draws(
    posterior: Posterior, risks: ByDraw, lifespan: float | None, unit: str
) -> Iterator[str]:
    mean, low, high = summarised(risks)
    error = monte_carlo_error(posterior, risks)
    matters = error > np.where(mean < 0.5, LEAST_SHOWN, _HARMLESS)
    is_rough = matters & (error > _ROUGH * (high - low))
    if is_rough.any() or posterior.effective < _FEW_DRAWS:
        yield (
            f"The draws are worth only {posterior.effective:.0f} independent ones, and the Monte "
            f"Carlo error of a risk is up to {100 * error.max():.2g} percentage points. To see its "
            "effect, try another seed (seed, or --seed)."
        )
    if posterior.unreached > 0.05:
        yield (
            f"About {100 * posterior.unreached:.0f} % of the draws need too many states, and were "
            "left out. They are mostly those with the least environmental noise."
        )
    yield from unreached_draws(risks)
    rates, last = posterior.parameters.death_rate, np.nan_to_num(risks[:, np.argmax(mean)])
    if lifespan is None and np.ptp(rates) > 0:
        longer, shorter = (last[x] for x in np.array_split(np.argsort(rates), 3)[::2])
        change = shorter.mean() - longer.mean()
        stderr = np.sqrt(shorter.var() / len(shorter) + longer.var() / len(longer))
        if abs(change) > 3 * stderr and abs(change) > max(0.05, last.mean() / 2):
            least, most = (
                duration(float(f"{1 / x:.2g}"), unit) for x in np.quantile(rates, [5 / 6, 1 / 6])
            )
            yield (
                f"The lifespan matters here, and none was given. The risk is about "
                f"{percent(shorter.mean())} if it is near {least}, and {percent(longer.mean())} if "
                f"near {most}. If you know it, give it (lifespan, or --lifespan)."
            )


def monte_carlo_error(posterior: Posterior, risks: ByDraw) -> Times:
    """The standard error of the mean risk, from the weighing and from the draws that are kept."""
    spread = np.sqrt(summarised((risks - summarised(risks).mean) ** 2).mean)
    return spread * np.sqrt(1 / posterior.effective + 1 / len(risks))


def of_criterion_e(posterior: Posterior, table: pd.DataFrame, risks: ByDraw) -> Iterator[str]:
    """A verdict is in doubt within two Monte Carlo errors of its threshold."""
    yield from (f"Criterion E: {text}" for text in unreached_draws(risks))
    is_close = abs(table.risk - table.threshold) < 2 * monte_carlo_error(posterior, risks)
    for category in table.category[is_close]:
        yield (
            f"Criterion E: the risk for {category} is so near its threshold that another seed "
            "could change that verdict."
        )


def outlier(series: Series) -> int | None:
    """The row of a count that lies far off a random walk through the others, if one does."""
    time, count = series.rows.time, series.rows.count
    rows = np.flatnonzero(count > 0)
    if len(rows) < _FEWEST_FOR_AN_OUTLIER or series.is_managed:
        return None

    def surprise(i: int) -> tuple[float, float]:
        """In standard deviations, and in the logarithm."""
        others = np.delete(rows, i)
        gaps, changes = np.maximum(np.diff(time[others]), interval), np.diff(np.log(count[others]))
        drift = changes.sum() / gaps.sum()
        variance = np.sum((changes - drift * gaps) ** 2 / gaps) / (len(gaps) - 1)
        # Each neighbour points to a value. They are weighted by their nearness.
        near = others[max(i - 1, 0) : i + 1]
        offsets = time[rows[i]] - time[near]
        weights = 1 / np.maximum(abs(offsets), interval)
        expected = np.average(np.log(count[near]) + drift * offsets, weights=weights)
        miss = abs(np.log(count[rows[i]]) - expected)
        by_chance = np.exp(-min(expected, np.log(count[rows[i]])))
        return miss / np.sqrt(variance * (1 / weights.sum() + interval / 2) + by_chance / 4), miss

    interval = Steps.of(series.rows).interval
    scores, misses = np.transpose([surprise(i) for i in range(len(rows))])
    worst = int(np.argmax(scores))
    chance = 2 * len(rows) * stdtr(len(rows) - 3, -scores[worst])
    return int(rows[worst]) if chance < _LEVEL and misses[worst] > np.log(_FAR_OFF) else None


def of_an_outlier(series: Series, row: int, horizons: Times, risks: Times) -> str:
    time, count = series.rows.time[row], series.rows.count[row] / series.scale
    when = f"on {date}" if (date := series.date(float(time))) else f"at {time:.6g}"
    origin = series.rows.origin
    where = "" if origin is None else f" (row {origin.rows[row]} of the file)"
    without = ", and ".join(
        f"{percent(x)} within {duration(t, series.unit)}"
        for t, x in zip(horizons, risks, strict=True)
    )
    return (
        f"The count of {count:,.5g} {when}{where} lies far from the others. Check it "
        f"for a typing error. Without it, the risk is {without}."
    )


def doubts(surface: Surface, posterior: Posterior, lifespan: float | None) -> Iterator[str]:
    """Why the risk should not be relied on at all."""
    is_managed = surface.series.is_managed
    if lifespan is not None and -surface.guide.steps.drift > 1 / lifespan and not is_managed:
        yield (
            "The counts fall faster than they would with no births at all, at this lifespan. "
            "It is too long, or something else kills, and the risk is probably too low."
        )
    # The best draw goes first, and then a few others, since one that passes is enough.
    places = [posterior.best, *range(0, len(posterior.model), len(posterior.model) // 6)]
    x, rates = posterior.parameters
    faults = (rejection(surface.residuals(x[:, i], rates[i])) for i in places)
    if (fault := next(faults, "")) and all(faults):
        yield f"The residuals reject every model. Under the best one, {fault}."
