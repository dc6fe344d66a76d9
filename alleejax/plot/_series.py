"""Series of counts: the true size behind them, their future, and a fit's residuals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._numerics.arrays import concrete
from ..data._checks import series_numbers
from ..data._observations import Counts
from ..exact.filtering._abundance import abundance
from ..exact.filtering._future import Series
from ..exact.quantities._forecast import Forecast
from ..exact.quantities._forecast import forecast as make_forecast
from ..models._base import Model
from ..models._status import confidence
from ._style import (
    COLOURS,
    GREY,
    along,
    axes,
    from_zero,
    is_fit,
    legend,
    literal,
    require_fit,
    rescale,
    series,
)

# Finer than a line is wide.
TOLERANCE = 3e-3
# The chances that the bands of a fan hold, from the outermost.
_FAN = (0.95, 0.8, 0.5)
FAN_LEVELS = np.sort([0.5, *((1 + side * chance) / 2 for chance in _FAN for side in (-1, 1))])
# Sizes get a logarithmic axis where they span this factor.
_WIDE = 50


def count_axes(data: Counts, ax: Axes | None, ylabel: str | None = None) -> Axes:
    """With the headings of the user's file, if it had any."""
    is_named = data.origin is not None and data.origin.columns["time"] != "the header"
    names = data.origin.columns if data.origin and is_named else {"time": "time", "count": "count"}
    ax = axes(ax, names["time"], ylabel or names["count"])
    ax.locator_params("x", integer=True, nbins=7)
    return ax


def series_label(data: Counts, number: float, among: int) -> str:
    """A series is named only if there are several, and each has a colour of its own."""
    name = str(data.names[int(number)]) if data.names and 1 < among <= len(COLOURS) else "counts"
    return literal(f"series {name}" if name.isdigit() else name)


def _each_series(data: Counts) -> Iterator[tuple[np.ndarray, str]]:
    """Its flat rows in the order of time, and its label."""
    numbers, time = series_numbers(data), data.time.ravel()
    known = np.unique(numbers[~np.isnan(numbers)])
    for number in known:
        rows = np.flatnonzero((numbers == number) & np.isfinite(time))
        yield rows[np.argsort(time[rows])], series_label(data, number, len(known))


def _model_and_counts(model: Any, counts: Counts | None) -> tuple[Model, Counts]:
    if is_fit(model):
        own = (x for x in model.data if isinstance(x, Counts))
        model, counts = model.model, next(own, None) if counts is None else counts
    if not isinstance(counts, Counts):
        raise TypeError(f"counts must be Counts, or the model a fit to some, not {counts!r:.80}.")
    return model, concrete(counts)


def _draw_past(
    model: Model, data: Counts, level: float, tolerance: float | None, ax: Axes
) -> list[str]:
    """It returns the colour of each series."""
    true_size, tail = abundance(model, data, tolerance=tolerance), (1 - confidence(level)) / 2
    levels = np.reshape([tail, 1 - tail], (2, *[1] * len(data.shape)))
    (low, high), mean = np.reshape(true_size.quantile(levels), (2, -1)), np.ravel(true_size.mean)
    colours, time, count = [], data.time.ravel(), data.count.ravel()
    for rows, label in _each_series(data):
        colours.append(colour := (style := series(ax))["color"])
        band = f"its {100 * level:g} % range"
        ax.plot(time[rows], count[rows], "o", ms=3.5, color=colour, label=label, zorder=3)
        ax.plot(time[rows], mean[rows], linewidth=1.3, label="true size", **style)
        ax.fill_between(
            time[rows], low[rows], high[rows], color=colour, alpha=0.2, lw=0, label=band
        )
    return colours


def trajectory(
    model: Any,
    counts: Counts | None = None,
    *,
    level: float = 0.95,
    tolerance: float | None = TOLERANCE,
    ax: Axes | None = None,
) -> Axes:
    """The counts, with the mean of the true size and its band, from `aj.abundance`.

    The result of `aj.fit` can stand for both the model and the counts.
    """
    model, data = _model_and_counts(model, counts)
    _draw_past(model, data, level, tolerance, ax := count_axes(data, ax))
    from_zero(ax)
    return legend(ax)


def forecast(
    model: Any,
    counts: Any = None,
    ts: ArrayLike | None = None,
    *,
    target: float = 0,
    tolerance: float | None = TOLERANCE,
    ax: Axes | None = None,
) -> Axes:
    """`trajectory`, and then a fan: the median size, and its 50, 80 and 95 % ranges.

    It takes what `aj.forecast` takes, or what that returns, or the result of `aj.fit` and `ts`.
    The parameters are taken as known.
    """
    if isinstance(model, Forecast):
        ts, target = np.ravel(model.ts), model.target.item()
        model, counts = model.model, model.counts
    elif is_fit(model) and ts is None:
        counts, ts = None, counts
    model, data = _model_and_counts(model, counts)
    durations = np.unique(np.append(0, along("ts", ts)))
    levels, last = FAN_LEVELS, Series.of(data)
    ahead = make_forecast(model, data, durations, target=target, tolerance=tolerance)
    sizes = np.asarray(ahead.quantile(levels.reshape(-1, *[1] * len(last.shape), 1)))
    sizes = sizes.reshape(len(levels), -1, len(durations))

    colours = _draw_past(model, data, max(_FAN), tolerance, ax := count_axes(data, ax))
    ends = data.time.ravel()[last.last]
    for colour, end, fan in zip(colours, ends, sizes.swapaxes(0, 1), strict=True):
        draw_fan(ax, end + durations, fan, colour)
    scale_sizes(ax, np.append(sizes, data.count), target)
    return legend(ax)


def draw_fan(ax: Axes, times: np.ndarray, fan: np.ndarray, colour: str) -> None:
    """`fan` has the quantiles of `FAN_LEVELS` on its first axis."""
    label = "forecast: median; 50, 80 and 95 % ranges"
    ax.plot(times, fan[len(_FAN)], "--", color=colour, linewidth=1.3, label=label)
    for i in range(len(_FAN)):
        ax.fill_between(times, fan[i], fan[-1 - i], color=colour, alpha=0.15, lw=0)


def scale_sizes(ax: Axes, sizes: np.ndarray, target: float) -> None:
    """Mark the target, and choose an axis that shows these sizes."""
    if target:
        ax.axhline(target, color=GREY, linestyle=":", linewidth=1, label="target")
    if np.nanmax(sizes) > _WIDE * np.nanmin(sizes) > 0:
        rescale(ax, y="log")
    else:
        from_zero(ax)


def residuals(result: Any, *, data_set: int = 0, ax: Axes | None = None) -> Axes:
    """A fit's one-step-ahead quantile residuals. Under its model, 95 % lie between the lines."""
    require_fit(result)
    scores = result.residuals(data_set).ravel()
    return legend(draw_residuals(concrete(result.data[data_set]), scores, ax))


def draw_residuals(data: Counts, scores: np.ndarray, ax: Axes | None) -> Axes:
    ax = count_axes(data, ax, "quantile residual")
    ax.axhline(0, color=GREY, linewidth=0.6)
    for limit in (-1.96, 1.96):
        ax.axhline(limit, color=GREY, linestyle="--", linewidth=1, label="95 % range")
    for rows, label in _each_series(data):
        ax.plot(data.time.ravel()[rows], scores[rows], "o", ms=3.5, label=label, **series(ax))
    reach = 1.3 * max(np.nanmax(abs(scores), initial=0), 2.5)
    ax.set_ylim(-reach, reach)
    return ax
