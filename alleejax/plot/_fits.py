"""A fit against its data, and its likelihood."""

from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from .._numerics.arrays import Either, concrete
from ..data._checks import real_gaps, series_numbers
from ..data._observations import Counts, Establishments
from ..exact.filtering._future import size_quantiles
from ..exact.quantities._establishment import log_establishment
from ..exact.quantities._extinction_time import ExtinctionTime
from ..models._base import at_rows, broadcast_shape, parameters
from ..models._observed import observer
from ..models._status import confidence, static_count
from ..models._wrappers import structure
from ..simulation._simulate import advance
from ._series import TOLERANCE, count_axes, series_label, trajectory
from ._style import GREY, axes, from_zero, legend, require_fit, rescale, series


def _forecasts(model: Any, data: Any, first: np.ndarray, second: np.ndarray) -> Either:
    """The 90 % range of each count, given the one before: computed, or else simulated."""
    time, before = data.time.ravel(), data.count.ravel()[first]
    if structure(model).has_noise:
        each = at_rows(model, data.shape, first[:, None])
        gaps = (time[second] - time[first])[:, None]
        levels = (np.array([0.05, 0.95])[:, None, None] + 0 * gaps).astype(gaps.dtype)
        return size_quantiles(each, Counts(0, before[:, None]), gaps, levels, TOLERANCE)[..., 0]
    starts = np.tile(before, (np.clip(int(2e6 / (before.sum() + 1)), 40, 1000), 1))
    each = at_rows(model, data.shape, first)
    draws = advance(jax.random.key(0), each, starts, time[second] - time[first])
    return np.quantile(np.asarray(draws), [0.05, 0.95], axis=0)


def _counts(model: Any, data: Any, ax: Axes | None) -> Axes:
    if observer(model) is not None or not structure(model).is_plain or data.added is not None:
        return trajectory(model, data, ax=ax)
    ax = count_axes(data, ax)
    time, count = data.time.ravel(), data.count.ravel()
    first, second = real_gaps(data)
    low, high = _forecasts(model, data, first, second)
    label = "model: 90 % range, given the count before"
    bars = ax.vlines(time[second], low, high, alpha=0.3, linewidth=3, label=label)
    lines = np.split(np.arange(len(first)), np.flatnonzero(first[1:] != second[:-1]) + 1)
    numbers, colours = series_numbers(data), []
    for line in filter(len, lines):
        rows, style = np.r_[first[line[0]], second[line]], series(ax)
        label = series_label(data, numbers[rows[0]], len(lines))
        ax.plot(time[rows], count[rows], "o-", ms=3.5, linewidth=0.8, label=label, **style)
        colours += [style["color"]] * len(line)
    bars.set_color(colours)
    from_zero(ax)
    return ax


def _establishments(model: Any, data: Any, ax: Axes | None) -> Axes:
    ax = axes(ax, "founders", "share established")
    sizes, group, tried = np.unique(data.n0.ravel(), return_inverse=True, return_counts=True)
    chance = np.exp(np.ravel(log_establishment(model, data.n0, data.goal)))
    seen, expected = (np.bincount(group, x.ravel()) / tried for x in (data.established, chance))
    # Wilson's interval, of one standard error.
    centre = (seen * tried + 0.5) / (tried + 1)
    margin = np.sqrt(seen * (1 - seen) * tried + 0.25) / (tried + 1)
    style = series(ax)
    ax.plot(sizes, expected, label="model", **style)
    ax.vlines(sizes, centre - margin, centre + margin, color="black", linewidth=0.8)
    ax.plot(sizes, seen, "o", color="black", markersize=4, label="observed, ± 1 standard error")
    if sizes[0] > 0 and sizes[-1] > 20 * sizes[0]:
        rescale(ax, x="log")
    return ax


def _kaplan_meier(data: Any) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the share alive from each on. A death counts in the middle of its interval."""
    time, dead = data.time.ravel(), data.extinct.ravel()
    if data.last_seen is not None:
        time = np.where(dead, (np.fmin(data.last_seen.ravel(), time) + time) / 2, time)
    order = np.lexsort((~dead, time))
    alive = np.cumprod(1 - dead[order] / np.arange(len(time), 0, -1))
    return np.r_[0, time[order]], np.r_[1, alive]


def _mean_survival(model: Any, data: Any, ts: np.ndarray) -> np.ndarray:
    """Over up to 256 rows, evenly spread."""
    rows = np.unique(np.linspace(0, data.n0.size - 1, 256).astype(int))
    each, n0, weights = at_rows(model, data.shape, rows), data.n0.ravel()[rows], None
    if not broadcast_shape(parameters(each)):
        n0, weights = np.unique(n0, return_counts=True)
    survival = np.exp(np.asarray(ExtinctionTime(each, n0).log_survival(ts[:, None])))
    return np.average(survival, axis=1, weights=weights)


def _extinctions(model: Any, data: Any, ax: Axes | None) -> Axes:
    ax = axes(ax, "time", "share of populations alive")
    time, alive = _kaplan_meier(data)
    ts = np.linspace(0, time[np.isfinite(time)].max(), 128)
    ax.plot(ts, _mean_survival(model, data, ts), label="model", **series(ax))
    ax.step(time, alive, where="post", color="black", linewidth=1, label="observed (Kaplan–Meier)")
    ax.set_ylim(0, 1.03)
    return ax


def fit(result: Any, *, data_set: int = 0, ax: Axes | None = None) -> Axes:
    """The result of `aj.fit` against its data, or against one of several data sets."""
    require_fit(result)
    count = len(result.data)
    data = concrete(result.data[static_count("data_set", data_set, -count, count - 1)])
    kinds: dict[type, Any] = {Counts: _counts, Establishments: _establishments}
    return legend(kinds.get(type(data), _extinctions)(result.model, data, ax))


def profile(result: Any, name: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The profile log-likelihood of one parameter, with the line that bounds its interval."""
    require_fit(result)
    values, logs = result.profile(name, level=1 - (1 - confidence(level)) / 5)
    ax = axes(ax, name, "profile log-likelihood")
    ax.plot(values, logs, **series(ax))
    limit = result.log_likelihood - NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
    ax.axhline(limit, color=GREY, linestyle="--", linewidth=1, label=f"{100 * level:g} % limit")
    estimate = result._errors.values[result._index(name).item()]
    ax.plot(estimate, result.log_likelihood, "o", color="black", label="estimate")
    if values.min() > 0 and values.max() > 100 * values.min():
        rescale(ax, x="log")
    return legend(ax)
