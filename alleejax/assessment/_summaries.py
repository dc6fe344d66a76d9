"""From each draw's risks to the tables of an assessment."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from .._output.progress import tell
from .._output.text import printable
from .._output.warning import ignoring
from ..data._times import DAYS_IN
from ..models._base import Model, at_rows, broadcast_shape, parameters
from ..models._observed import unobserved
from ..models._regimes import caveats, last_release, pulses_of, stage_starts, until
from ..models._status import report_first
from ..models._wrappers import structure
from ._futures import ByDraw, Futures
from ._question import Asked, Change
from ._series import Series
from ._surface import Times

# For each category of IUCN's criterion E: the risk; and the years and generations to reach it in.
_CRITERION_E = {
    "Critically Endangered": (0.5, 10, 3),
    "Endangered": (0.2, 20, 5),
    "Vulnerable": (0.1, 100, 0),
}
_MOST_YEARS = 100
SCENARIO_COLUMNS = (
    "scenario",
    "horizon",
    "risk",
    "low",
    "high",
    "change",
    "change_low",
    "change_high",
)


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Assessments need float64. A result that is out of reach is reported in other words."""
    with jax.enable_x64(True), ignoring("Some points give NaN|.* below the range of floats"):
        yield


class Summary(NamedTuple):
    """The mean over the draws, and their central 95 %, which is widened to hold it."""

    mean: Times
    low: Times
    high: Times


def summarised(by_draw: ByDraw) -> Summary:
    """Draws that are NaN are left out."""
    columns = [x if np.isnan(x).all() else x[~np.isnan(x)] for x in by_draw.T]
    mean, low, high = np.transpose([[x.mean(), *np.quantile(x, [0.025, 0.975])] for x in columns])
    return Summary(mean, np.minimum(low, mean), np.maximum(high, mean))


def _changed(name: str, change: Change, futures: Futures) -> Model:
    population, shape = futures.population, futures.posterior.size.shape
    model = change(population)
    if not isinstance(model, Model):
        raise TypeError(f"The scenario {name!r} must return a model, not {model!r:.80}.")
    if broadcast_shape(parameters(model)) != shape:
        raise ValueError(
            f"The scenario {name!r} must change the model that it is given, and make no grid of it."
        )
    try:
        report_first(model)
    except ValueError as error:
        raise ValueError(f"In the scenario {name!r}, {error}") from None
    return unobserved(model)


def compared(futures: Futures, asked: Asked, usual: ByDraw) -> tuple[pd.DataFrame, list[str]]:
    """Each scenario against doing nothing in the same draws, with the same grace; and warnings."""
    tables, warnings, horizons = [], [], asked.horizons
    baselines = {(-np.inf,) * len(horizons): usual}
    for name, change in asked.scenarios.items():
        tell(f"the scenario {printable(name)}")
        model = _changed(name, change, futures)
        point = at_rows(model, futures.posterior.size.shape, 0)
        if futures.series.is_index and structure(point).has_pulses and np.any(pulses_of(point).add):
            raise ValueError(
                f"The scenario {name!r} adds or takes animals, whose number an index does not tell."
            )
        graces = tuple(float(last_release(until(point, t))) for t in horizons)
        if graces not in baselines:
            baselines[graces] = futures.risks(horizons, graces=np.array(graces))
        risks = futures.risks(horizons, model)
        columns = name, horizons, *summarised(risks), *summarised(risks - baselines[graces])
        tables.append(pd.DataFrame(dict(zip(SCENARIO_COLUMNS, columns, strict=True))))
        own = [
            x for x in caveats(point, horizons) if x not in caveats(futures.population, horizons)
        ]
        usual_starts = stage_starts(at_rows(futures.population, futures.posterior.size.shape, 0))
        starts = np.setdiff1d(stage_starts(point), usual_starts)
        if len(starts) and starts.min() >= horizons.max():
            own.append(
                f"it begins at {starts.min():g}, which is past every horizon. Its times count from "
                "the last census, and are no dates."
            )
        warnings += [f"Scenario {name!r}: {text}" for text in [*own, *unreached_draws(risks)]]
    empty = pd.DataFrame(columns=SCENARIO_COLUMNS)
    return pd.concat(tables, ignore_index=True) if tables else empty, warnings


def unreached_draws(by_draw: ByDraw, what: str = "risk") -> Iterator[str]:
    """A warning where enough draws are NaN to move an end of the central 95 %."""
    if (share := np.isnan(by_draw).mean(axis=0).max(initial=0)) > 0.02:
        yield (
            f"For {100 * share:.0f} % of the draws the {what} needs too many states, and they were "
            "left out. A nearer horizon may help."
        )


def red_list(
    futures: Futures | None, series: Series, generation_length: float
) -> tuple[pd.DataFrame, ByDraw]:
    """The table for criterion E, and each draw's risks. A time of unknown unit is in years."""
    year = DAYS_IN["years"] / DAYS_IN.get(series.unit + "s", DAYS_IN["years"])
    thresholds, years, generations = np.transpose([*_CRITERION_E.values()])
    longer = np.maximum(years * year, generations * generation_length)
    horizons = np.minimum(longer, _MOST_YEARS * year)
    by_draw = np.full((1, 3), 1.0 if series.has_died_out else np.nan)
    if futures is not None:
        times, places = np.unique(horizons, return_inverse=True)
        by_draw = futures.risks(times)[:, places]
    risks = summarised(by_draw).mean
    columns = {
        "horizon": horizons,
        "threshold": thresholds,
        "risk": risks,
        "met": pd.Series(risks >= thresholds).where(~np.isnan(risks)),
    }
    return pd.DataFrame({"category": list(_CRITERION_E), **columns}), by_draw
