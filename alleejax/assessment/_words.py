"""An assessment in sentences and in rows of text, for the terminal and for the report."""

import math
import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._output.text import printable
from ..data._trend import Steps
from ._question import Asked
from ._series import YEARS, Series

Rows = list[list[str]]
PARAMETERS = ("b", "d", "crowding", "theta", "variance", "error")
SCREENING = (
    "This screens one criterion of the IUCN Red List, from the counts alone. It is no listing.\n"
    "Its risks are means over the posterior, and are as uncertain as those above."
)
_NO_BREAK = "\N{NO-BREAK SPACE}"
# A smaller risk is only said to be under this.
LEAST_SHOWN = 1e-4


def duration(t: float, unit: str) -> str:
    number = f"{t:,.4g}" if t < 1e4 else f"{t:,.0f}"
    return f"{number} {unit}" if t == 1 else f"{number} {unit}s"


def unbroken(text: str) -> str:
    """No line may end between a number and its sign of per cent."""
    return text.replace(" %", f"{_NO_BREAK}%")


def wrapped(text: str, indent: str = "") -> str:
    lines = textwrap.fill(unbroken(text), 88, subsequent_indent=indent, break_on_hyphens=False)
    return lines.replace(_NO_BREAK, " ")


def percent(risk: float) -> str:
    """With no more digits than a risk from counts can bear."""
    if math.isnan(risk):
        return "-"
    if risk < LEAST_SHOWN or 0.999 < risk < 1:
        return "< 0.01 %" if risk < 0.5 else "> 99.9 %"
    return "100 %" if risk == 1 else f"{100 * risk:.{2 if risk < 0.99 else 3}g} %"


def event(asked: Asked) -> str:
    if asked.decline is not None:
        return f"a fall by {100 * asked.decline:.3g} %"
    return f"falling to {asked.target:,.0f} or fewer" if asked.target else "extinction"


def _span(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys([percent(low), percent(high)]))


def _opening(series: Series) -> str:
    if math.isnan(series.last):
        return "There is no count."
    first, last = np.asarray(series.given.time)[[0, -1]]
    is_calendar = series.unit == "year" and first > YEARS[0]
    when = f"{duration(last - first, series.unit)} after the first"
    if (date := series.date(last)) or is_calendar:
        when = f"on {date}" if date else f"in {last:.6g}"
    count = series.last if series.given.count[-1] or not series.is_index else 0
    return f"The last count was {round(count, 3):,.10g}, {when}."


def statement(series: Series, risk: pd.DataFrame, asked: Asked, is_doubtful: bool) -> str:
    opening = _opening(series)
    if series.has_died_out:
        return f"{opening} The population has already died out."
    if risk.risk.isna().all():
        return f"{opening} The risk of {event(asked)} cannot be estimated."
    rows = risk.sort_values("horizon").drop_duplicates("horizon")
    # A long list is left to the table.
    rows = rows if len(rows) <= 3 else rows.iloc[[0, -1]]
    parts = [
        f"{percent(x.risk)} within {duration(x.horizon, series.unit)} "
        f"(95 % interval: {_span(x.low, x.high)})"
        for x in rows.itertuples()
    ]
    text = f"{opening} The risk of {event(asked)} is {', and '.join(parts)}."
    if series.is_index:
        text += " The counts are taken as an index, which is proportional to the size."
    else:
        text += " This assumes that every animal was counted, but for random errors."
    if series.covariates:
        ahead = float(series.rows.time[-1]) - series.now + Steps.of(series.rows).interval
        names = " and ".join(map(printable, series.covariates))
        text += f" After {duration(ahead, series.unit)}, {names} is taken to return to its mean."
    text += " Do not rely on this: the models do not describe these counts." * is_doubtful
    return text.replace("< ", "under ").replace("> ", "over ")


def risk_rows(risk: pd.DataFrame) -> Rows:
    rows = [
        [f"{x.horizon:g}", percent(x.risk), _span(x.low, x.high), percent(x.diffusion)]
        for x in risk.dropna(subset=["risk", "diffusion"], how="all").itertuples()
    ]
    return [["horizon", "risk", "95 % interval", "diffusion estimate"], *rows]


def _points(change: float) -> str:
    if math.isnan(change):
        return "-"
    text = f"{100 * change:+.{1 if abs(change) < 0.1 else 0}f}"
    return text.replace("-", "−") if float(text) else "0"


def scenario_rows(scenarios: pd.DataFrame) -> Rows:
    rows = [
        [
            printable(x.scenario),
            f"{x.horizon:g}",
            percent(x.risk),
            _span(x.low, x.high),
            f"{_points(x.change)} ({_points(x.change_low)} to {_points(x.change_high)})",
        ]
        for x in scenarios.itertuples()
    ]
    return [["scenario", "horizon", "risk", "95 % interval", "change, in points"], *rows]


def red_list_rows(red_list: pd.DataFrame | None) -> Rows:
    rows = [
        [
            x.category,
            f"{x.horizon:g}",
            percent(x.threshold),
            percent(x.risk),
            "yes" if x.met else "no",
        ]
        for x in (() if red_list is None else red_list.dropna().itertuples())
    ]
    return [["criterion E", "horizon", "threshold", "risk", "met"], *rows]


def posterior_rows(probabilities: Mapping[str, float], draws: pd.DataFrame, horizon: float) -> Rows:
    risks = draws.groupby("model")[risk_column(horizon)].mean()
    ranked = sorted(probabilities.items(), key=lambda item: -item[1])
    rows = [[name, f"{x:.2f}", percent(risks.get(name, math.nan))] for name, x in ranked]
    return [["model", "probability", f"risk by {horizon:g}"], *rows]


def risk_column(horizon: float) -> str:
    """Of the table of draws."""
    return f"risk_{horizon:.12g}"


def estimate_rows(models: pd.DataFrame) -> Rows:
    names = [x for x in models if x in PARAMETERS or x.startswith("births_")]
    rows = [
        [x["model"], *(f"{x[name]:.3g}" for name in names), f"{x['delta_aicc']:.1f}"]
        for _, x in models[models.left_out == ""].iterrows()
    ]
    return [["model", *map(printable, names), "ΔAICc"], *rows]
