"""A fit against its data, and its likelihood."""

from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import ScalarFormatter

from .._numerics.arrays import concrete
from ..data._checks import gaps
from ..data._observations import Counts, Establishments
from ..exact._establishment import log_establishment
from ..exact._extinction_time import ExtinctionTime
from ..models._base import at_rows
from ..simulation._simulate import advance
from ._style import COLOURS, GREY, axes, legend, literal, series


def _counts(model: Any, data: Any, ax: Axes | None) -> Axes:
    wide = data.origin is None or data.origin.columns["time"] == "the header"
    ax = axes(ax, *(role if wide else data.origin.columns[role] for role in ("time", "count")))
    time, count = data.time.ravel(), data.count.ravel()
    first, second, real = gaps(data, np)
    first, second = first[real], second[real]
    starts = np.tile(count[first], (np.clip(int(2e6 / (count[first].sum() + 1)), 40, 1000), 1))
    draws = advance(
        jax.random.key(0), at_rows(model, data.shape, first), starts, time[second] - time[first]
    )
    low, high = np.quantile(np.asarray(draws), [0.05, 0.95], axis=0)
    ax.vlines(
        time[second],
        low,
        high,
        color=GREY,
        alpha=0.45,
        linewidth=3,
        label="model: 90 % range, given the count before",
    )
    lines = np.split(np.arange(len(first)), np.flatnonzero(first[1:] != second[:-1]) + 1)
    for line in filter(len, lines):
        rows = np.r_[first[line[0]], second[line]]
        name = (
            data.names[int(data.series.flat[rows[0]])]
            if data.names and 1 < len(lines) <= len(COLOURS)
            else "counts"
        )
        ax.plot(
            time[rows],
            count[rows],
            "o-",
            markersize=3.5,
            linewidth=0.8,
            label=literal(name),
            **series(ax),
        )
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])  # with room for the legend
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
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(ScalarFormatter())
    return ax


def _extinctions(model: Any, data: Any, ax: Axes | None) -> Axes:
    ax = axes(ax, "time", "share of populations alive")
    time, dead = data.time.ravel(), data.extinct.ravel()
    if data.last_seen is not None:  # a death is drawn in the middle of its interval
        time = np.where(dead, (np.fmin(data.last_seen.ravel(), time) + time) / 2, time)
    order = np.lexsort((~dead, time))
    alive = np.cumprod(1 - dead[order] / np.arange(len(time), 0, -1))
    ts = np.linspace(0, np.max(time, where=np.isfinite(time), initial=0), 128)
    rows = np.unique(np.linspace(0, len(time) - 1, 256).astype(int))
    each = at_rows(model, data.shape, rows)
    varies = any(np.ndim(x) for x in jax.tree.leaves(each))
    n0, weights = (
        (data.n0.ravel()[rows], None)
        if varies
        else np.unique(data.n0.ravel()[rows], return_counts=True)
    )
    survival = np.exp(np.asarray(ExtinctionTime(each, n0).log_survival(ts[:, None])))
    ax.plot(ts, np.average(survival, axis=1, weights=weights), label="model", **series(ax))
    ax.step(
        np.r_[0, time[order]],
        np.r_[1, alive],
        where="post",
        color="black",
        linewidth=1,
        label="observed (Kaplan–Meier)",
    )
    ax.set_ylim(0, 1.03)
    return ax


def fit(result: Any, *, data_set: int = 0, ax: Axes | None = None) -> Axes:
    """The result of `aj.fit` against its data, or against one of several data sets."""
    data = concrete(result.data[data_set])
    kinds = {Counts: _counts, Establishments: _establishments}
    return legend(kinds.get(type(data), _extinctions)(result.model, data, ax))


def profile(result: Any, name: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The profile log-likelihood of one parameter, with the line that bounds its interval."""
    values, logs = result.profile(name, level=1 - (1 - level) / 5)
    ax = axes(ax, name, "profile log-likelihood")
    ax.plot(values, logs, **series(ax))
    limit = result.log_likelihood - NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
    ax.axhline(limit, color=GREY, linestyle="--", linewidth=1, label=f"{100 * level:g} % limit")
    ax.plot(values[np.argmax(logs)], logs.max(), "o", color="black", label="estimate")
    if values.min() > 0 and values.max() > 100 * values.min():
        ax.set_xscale("log")
    return legend(ax)
