"""The report's charts. Each is drawn small enough to read on a phone."""

import base64
import io
import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..data._trend import Steps
from ..plot._series import FAN_LEVELS, count_axes, draw_fan, draw_residuals, scale_sizes
from ..plot._style import COLOURS, GREY, axes, literal
from ._diffusion import diffusion_risk
from ._forecast import PosteriorForecast
from ._futures import Futures
from ._question import Asked
from ._ranking import Ranking
from ._series import Series
from ._summaries import summarised
from ._surface import Surface
from ._words import duration, event

# The times on a curve; and the size of a chart, in inches.
_TIMES, _SIZE = 12, (4.6, 3.4)
# A fan that reaches 0, and this many times the counts, gets an axis that is logarithmic above 1.
_WIDE = 5


def _blank(height: float = _SIZE[1]) -> Axes:
    return Figure(figsize=(_SIZE[0], height), layout="constrained").subplots()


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


def _mark_management(ax: Axes, series: Series) -> None:
    """Unmarked, a release would look like a recovery."""
    time, added = series.rows.time, series.rows.added
    assert added is not None
    for is_one, marker, label in ((added > 0, "^", "release"), (added < 0, "v", "removal")):
        if is_one.any():
            points = time[is_one], np.full(is_one.sum(), 0.03)  # just above the axis
            ax.plot(*points, marker, c=COLOURS[1], label=label, transform=ax.get_xaxis_transform())


def counts_chart(series: Series, futures: Futures | None, horizon: float) -> str:
    counts, ax = series.given, count_axes(series.given, _blank())
    ax.plot(counts.time, counts.count, "o", ms=3.5, color=COLOURS[0], label="counts", clip_on=False)
    if series.is_managed:
        _mark_management(ax, series)
    sizes, target = np.asarray(counts.count), 0.0
    if futures is not None:
        ahead = PosteriorForecast(futures, _times(horizon))
        fan, target = ahead.quantile(FAN_LEVELS[:, None]), ahead.target
        draw_fan(ax, series.now + ahead.ts, fan, COLOURS[0])
        sizes = np.append(sizes, fan)
    if np.nanmin(sizes) == 0 and np.nanmax(sizes) > _WIDE * np.max(counts.count):
        ax.set_yscale("symlog", linthresh=1 / series.scale, linscale=0.3)
        ax.yaxis.set_major_formatter("{x:,g}")
    scale_sizes(ax, sizes, target)
    return _picture(ax)


def _in_per_cent(ax: Axes) -> None:
    top = min(max(1.1 * ax.dataLim.ymax, 0.01), 1.02)
    ax.set_ylim(-top / 50, top)
    ax.yaxis.set_major_formatter(PercentFormatter(1, symbol=" %"))


def risk_chart(futures: Futures, asked: Asked, risk: pd.DataFrame) -> str:
    series, ts = futures.series, _times(risk.horizon.max())
    ax = axes(_blank(), f"{series.unit}s since the last count", f"risk of {event(asked)}")
    mean, low, high = summarised(futures.risks(ts))
    ax.fill_between(ts, low, high, color=COLOURS[0], alpha=0.15, lw=0, label="95 % interval")
    ax.plot(ts, mean, color=COLOURS[0], linewidth=2, label="risk")
    last = series.last * series.scale
    textbook = diffusion_risk(Steps.of(series.rows), last, futures.target, ts[1:])
    ax.plot(ts[1:], textbook, "--", color=GREY, linewidth=1.2, label="diffusion estimate")
    ax.plot(risk.horizon, risk.risk, "ko", ms=4)
    ax.set_xlim(0, 1.04 * ts[-1])
    _in_per_cent(ax)
    return _picture(ax)


def scenario_chart(scenarios: pd.DataFrame, unit: str) -> str:
    """The change that each makes by the furthest horizon."""
    last = scenarios[scenarios.horizon == scenarios.horizon.max()].drop_duplicates("scenario")
    ax = _blank(height=1.5 + 0.35 * len(last))
    axes(ax, f"change in the risk within {duration(last.horizon.max(), unit)}, in points", "")
    places = -np.arange(len(last))
    margins = 100 * np.array([last.change - last.change_low, last.change_high - last.change])
    ax.axvline(0, color=GREY, linewidth=1, label="doing nothing")
    label = "mean and 95 % interval"
    ax.errorbar(
        100 * last.change, places, xerr=margins, fmt="o", color=COLOURS[0], capsize=3, label=label
    )
    names = [literal(textwrap.shorten(x, 24, placeholder="…")) for x in last.scenario]
    ax.set_yticks(places, names)
    ax.set_ylim(0.4 - len(last), 0.6)
    return _picture(ax)


def residual_chart(surface: Surface, ranking: Ranking) -> str:
    scores = surface.residuals(ranking.models[0].estimate.x)
    return _picture(draw_residuals(surface.counts, scores, _blank()))
