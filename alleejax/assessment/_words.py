"""An assessment in sentences and in rows of text, for the terminal and for the report."""

import math
import textwrap

import numpy as np
import pandas as pd

from ._series import YEARS, Series
from ._warnings import LEAST_SHOWN, duration

Rows = list[list[str]]
PARAMETERS = ("b", "d", "crowding", "theta", "variance", "error")
_NO_BREAK = "\N{NO-BREAK SPACE}"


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


def event(target: float) -> str:
    return f"falling to {target:,.0f} or fewer" if target else "extinction"


def _span(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys([percent(low), percent(high)]))


def _opening(series: Series) -> str:
    if math.isnan(series.last):
        return "There is no count."
    first, last = np.asarray(series.given.time)[[0, -1]]
    is_calendar = series.unit == "year" and first > YEARS[0]
    when = (
        f"in {last:.6g}"
        if is_calendar
        else f"{duration(last - first, series.unit)} after the first"
    )
    return f"The last count was {round(series.last, 3):,.10g}, {when}."


def statement(series: Series, risk: pd.DataFrame, target: float, is_doubtful: bool) -> str:
    opening = _opening(series)
    if series.last == 0:
        return f"{opening} The population has already died out."
    if risk.risk.isna().all():
        return f"{opening} The risk of {event(target)} cannot be estimated."
    rows = risk.sort_values("horizon").drop_duplicates("horizon")
    # A long list is left to the table.
    rows = rows if len(rows) <= 3 else rows.iloc[[0, -1]]
    parts = [
        f"{percent(x.risk)} within {duration(x.horizon, series.unit)} "
        f"(95 % interval: {_span(x.low, x.high)})"
        for x in rows.itertuples()
    ]
    text = f"{opening} The risk of {event(target)} is {', and '.join(parts)}."
    text += " Do not rely on this: the models do not describe these counts." * is_doubtful
    return text.replace("< ", "under ").replace("> ", "over ")


def risk_rows(risk: pd.DataFrame) -> Rows:
    rows = [
        [f"{x.horizon:g}", percent(x.risk), _span(x.low, x.high), percent(x.diffusion)]
        for x in risk.dropna(subset=["risk", "diffusion"], how="all").itertuples()
    ]
    return [["horizon", "risk", "95 % interval", "diffusion estimate"], *rows]


def _fitted(models: pd.DataFrame) -> pd.DataFrame:
    return models[models.left_out == ""]


def model_rows(models: pd.DataFrame, risk: pd.DataFrame) -> Rows:
    last = int(risk.horizon.argmax())
    rows = [
        [x.model, f"{x.delta_aicc:.1f}", f"{x.weight:.2f}", percent(x.risk[last])]
        for x in _fitted(models).itertuples()
    ]
    return [["model", "ΔAICc", "weight", f"risk by {risk.horizon[last]:g}"], *rows]


def estimate_rows(models: pd.DataFrame) -> Rows:
    rows = [
        [x["model"], *(f"{x[name]:.3g}" for name in PARAMETERS), f"{x['log_likelihood']:.2f}"]
        for _, x in _fitted(models).iterrows()
    ]
    return [["model", *PARAMETERS, "log-likelihood"], *rows]
