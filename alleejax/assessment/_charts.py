"""The report's three charts. Each is drawn small enough to read on a phone."""

import base64
import io

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..data._trend import Steps
from ..plot._series import FAN_LEVELS, count_axes, draw_fan, draw_residuals, scale_sizes
from ..plot._style import COLOURS, GREY, axes
from ._averaging import LEAST_WEIGHT, Ranking
from ._diffusion import diffusion_risk
from ._series import Series
from ._surface import Surface
from ._words import event

# The times on a curve; and the size of a chart, in inches.
_TIMES, _SIZE = 16, (4.6, 3.4)


def _blank() -> Axes:
    return Figure(figsize=_SIZE, layout="constrained").subplots()


def _picture(ax: Axes) -> str:
    """As a data URL. A browser runs nothing in an image, and its text is drawn as outlines."""
    entries = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    figure = ax.get_figure(root=True)
    assert figure is not None
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=2,
        frameon=False,
        fontsize="small",
    )
    figure.savefig(text := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(text.getvalue()).decode()


def _times(horizon: float) -> np.ndarray:
    """They lie closer at first, where the curves bend most."""
    return horizon * np.linspace(0, 1, _TIMES) ** 1.5


def counts_chart(series: Series, surface: Surface | None, ranking: Ranking, horizon: float) -> str:
    counts, ax = series.given, count_axes(series.given, _blank())
    ax.plot(counts.time, counts.count, "o", ms=3.5, color=COLOURS[0], label="counts", clip_on=False)
    sizes = np.asarray(counts.count)
    if surface is not None and ranking.models and series.last > 0:
        ts = _times(horizon)
        fan = surface.sizes(ranking.models[0].estimate.x, ts, FAN_LEVELS)
        draw_fan(ax, float(counts.time[-1]) + ts, fan, COLOURS[0])
        sizes = np.append(sizes, fan)
    scale_sizes(ax, sizes, 0 if surface is None else surface.target)
    return _picture(ax)


def risk_chart(series: Series, surface: Surface, ranking: Ranking, risk: pd.DataFrame) -> str:
    ts = _times(risk.horizon.max())
    label = f"{series.unit}s since the last count"
    ax = axes(_blank(), label, f"risk of {event(surface.target)}")
    curves = np.exp([surface.log_risks(model.estimate.x, ts) for model in ranking.models])
    for curve in curves[ranking.weights > LEAST_WEIGHT]:
        ax.plot(ts, curve, color=COLOURS[5], linewidth=0.7, label="each model")
    ax.plot(ts, ranking.weights @ curves, color=COLOURS[0], linewidth=2, label="their average")
    textbook = diffusion_risk(Steps.of(series.given), series.last, surface.target, ts[1:])
    ax.plot(ts[1:], textbook, "--", color=GREY, linewidth=1.2, label="diffusion estimate")
    margins = risk.risk - risk.low, risk.high - risk.risk
    ax.errorbar(
        risk.horizon, risk.risk, margins, fmt="ko", ms=4, lw=1, capsize=3, label="95 % interval"
    )
    top = min(max(1.1 * ax.dataLim.ymax, 0.01), 1.02)
    ax.set(xlim=(0, 1.04 * ts[-1]), ylim=(-top / 50, top))
    ax.yaxis.set_major_formatter(PercentFormatter(1, symbol=" %"))
    return _picture(ax)


def residual_chart(series: Series, surface: Surface, ranking: Ranking) -> str:
    scores = surface.residuals(ranking.models[0].estimate.x)
    return _picture(draw_residuals(series.whole, scores, _blank()))
