"""Curves of one population."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..exact.quantities._extinction_time import ExtinctionTime
from ..models._base import Model
from ..models._located import located
from ..models._mean_field import drift, fixed_points
from ..models._regimes import until
from ..models._status import static_count
from ..models._structured import ByVariable
from ..models._wrappers import variables_of
from ._style import (
    GREY,
    LOG_MTE,
    along,
    axes,
    floats,
    in_decades,
    legend,
    literal,
    require_one,
    rescale,
    scale_of,
    series,
    series_drawn,
)

_RISK = "probability of extinction by then"
_LOG_RISK = f"log₁₀ {_RISK}"
# Under the first risk the axis is logarithmic. Under the second, which is near the end of the
# floats, the logarithm itself is drawn.
_TINY_RISK, _LOG_LEAST_RISK = 0.01, -600.0
_DECADES_SHOWN = 6


def growth(
    model: Model, *, up_to: float | None = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Per-capita growth against size, with the threshold (open) and the capacity (filled)."""
    require_one(model)
    threshold, capacity = (x.item() for x in fixed_points(model))
    if not up_to:
        up_to = 1.15 * capacity if capacity > 0 else 2 * threshold if threshold > 0 else 100
    if floats("up_to", up_to).size != 1 or not 0 < up_to < np.inf:
        raise ValueError(f"up_to = {up_to} must be one finite size above 0.")
    n = np.linspace(up_to / 1e4, up_to, 300)
    ax = axes(ax, "population size", "per-capita growth rate")
    style = series(ax)
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.plot(n, np.ravel(drift(model, n)) / n, label=literal(label), **style)
    for name, size, face in [("threshold", threshold, "white"), ("capacity", capacity, "black")]:
        if size <= up_to:
            ax.plot(size, 0, "o", color="black", markerfacecolor=face, label=name, zorder=3)
    return legend(ax)


def curve(
    x: ArrayLike,
    y: ArrayLike,
    *,
    xlabel: str = "x",
    ylabel: str = "y",
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Any values against a parameter. Geometric steps in x get a logarithmic axis."""
    x = along("x", x)
    y, order, marker = along("y", y, x), np.argsort(x), "o" if len(x) <= 40 else ""
    ax = axes(ax, xlabel, ylabel)
    ax.plot(x[order], y[order], marker=marker, markersize=3.5, label=literal(label), **series(ax))
    rescale(ax, x=scale_of(x))
    return legend(ax)


def mte(
    x: ArrayLike,
    log_mte: ArrayLike,
    *,
    wkb: ArrayLike | None = None,
    trusted: ArrayLike = True,
    xlabel: str = "parameter",
    label: str = "exact",
    ax: Axes | None = None,
) -> Axes:
    """The mean time to extinction against a parameter.

    Args:
        x: the parameter's values.
        log_mte: natural logarithms, as `aj.log_mte` gives them.
        wkb: those of `aj.wkb.log_mte`, drawn dashed.
        trusted: where WKB is to be trusted. Elsewhere it is dotted.
        xlabel, label: the names of the parameter and of the curve.
        ax: where to draw.
    """
    x = along("x", x)
    exact = in_decades(along("log_mte", log_mte, x))
    ax = curve(x, exact, xlabel=xlabel, ylabel=LOG_MTE, label=label, ax=ax)
    if wkb is None:
        return ax
    order, flags = np.argsort(x), floats("trusted", trusted)
    good = along("trusted", np.resize(flags, len(x)) if flags.size == 1 else flags, x)[order] != 0
    y = in_decades(along("wkb", wkb, x))[order]
    if np.any(np.isfinite(y) & ~good):
        ax.plot(x[order], y, "k:", linewidth=1, label="WKB, not to be trusted")
    if np.any(np.isfinite(y := np.where(good, y, np.nan))):
        ax.plot(x[order], y, "k--", linewidth=1.2, label="WKB")
    return legend(ax)


def paths(
    ts: ArrayLike, count: ArrayLike, *, most: int = 30, label: str = "mean", ax: Axes | None = None
) -> Axes:
    """The first `most` runs of `aj.simulate(...).count`, and the mean of all."""
    ts, count = along("ts", ts), np.atleast_2d(floats("count", count))
    if count.ndim != 2 or count.shape[1] != len(ts) or not len(count):
        raise ValueError(f"count must have the shape (runs, {len(ts)}), not {count.shape}.")
    most, order = static_count("most", most), np.argsort(ts)
    ts, count = ts[order], count[:, order]
    ax = axes(ax, "time", "population size")
    style, label = series(ax), literal(f"{label} of {len(count):,} runs")
    ax.plot(ts, count[:most].T, drawstyle="steps-post", c=style["color"], alpha=0.25, lw=0.7)
    ax.plot(ts, count.mean(axis=0), linewidth=2.2, label=label, **style)
    ax.set_ylim(bottom=0)
    return legend(ax)


def risk(
    model: Model,
    n0: ByVariable | None = None,
    ts: ArrayLike | None = None,
    *,
    target: float = 0,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The probability of extinction against time. By default, over the times where it rises.

    A risk that stays under 1 % gets a logarithmic axis. Each time leaves out the pulses after it.
    """
    if variables_of(model):
        model, n0 = located(model, n0), None
    require_one(model, n0=n0, target=target)
    distribution = ExtinctionTime(model, n0, target=target)
    if ts is None:
        ends = np.ravel(distribution.log_quantile(np.array([0.001, 0.5, 0.999])))
        ends = np.clip(ends[np.isfinite(ends)], -700, 700)
        low, high = (ends[0], ends[-1] + 3 * (len(ends) < 3)) if len(ends) else (0, 7)
        ts = np.exp(np.linspace(low - 0.1, min(high + 0.1, 700), 128))
    distribution = ExtinctionTime(until(model, ts := along("ts", ts)), n0, target=target)
    return risk_curve(ts, np.ravel(distribution.log_cdf(ts)), label=label, ax=ax)


def risk_curve(
    ts: ArrayLike, log_risk: np.ndarray, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    highest = np.max(log_risk, where=np.isfinite(log_risk), initial=-np.inf)
    is_first = ax is None or (isinstance(ax, Axes) and not series_drawn(ax))
    beyond_floats = -np.inf < highest < _LOG_LEAST_RISK if is_first else _is_in_decades(ax)
    ax = axes(ax, "time", ylabel := _LOG_RISK if beyond_floats else _RISK)
    curve(ts, risk_heights(ax, log_risk), xlabel="time", ylabel=ylabel, label=label, ax=ax)
    if not beyond_floats and -np.inf < highest < np.log(_TINY_RISK):
        rescale(ax, y="log")
    if ax.get_yscale() == "log" or beyond_floats:
        _fit_left_tails(ax)
    return ax


def _is_in_decades(ax: Axes | None) -> bool:
    return isinstance(ax, Axes) and ax.get_ylabel() == _LOG_RISK


def risk_heights(ax: Axes, log_risk: np.ndarray) -> np.ndarray:
    """Where risks lie on the axes of `risk`."""
    return in_decades(log_risk) if _is_in_decades(ax) else np.exp(log_risk)


def _fit_left_tails(ax: Axes) -> None:
    """A risk falls without limit towards t = 0, which would flatten the rest of each curve."""
    heights = (np.asarray(x.get_ydata()) for x in ax.lines if x.get_gid() == "series")
    ends = np.array([np.nanmax(y, initial=-np.inf) for y in heights])
    if _is_in_decades(ax):
        ends = ends[np.isfinite(ends)]
        ax.set_ylim(ends.min() - _DECADES_SHOWN, ends.max() + 1)
    elif np.any(ends > 0):
        ax.set_ylim(ends[ends > 0].min() * 10.0**-_DECADES_SHOWN, min(ends.max() * 10, 1.5))


def abundance(
    log_pmf: ArrayLike,
    *,
    counts: ArrayLike | None = None,
    label: str = "exact",
    ax: Axes | None = None,
) -> Axes:
    """A distribution of the population's size, such as `aj.quasi_stationary(model).log_pmf`.

    Sizes that were seen or simulated, given as `counts`, are drawn as points. If the distribution
    has no mass at 0, as when it is conditioned on survival, counts of 0 are left out.
    """
    with np.errstate(over="ignore"):
        pmf = np.exp(floats("log_pmf", log_pmf))
    if pmf.ndim != 1 or not 0 < pmf.sum() < np.inf:
        raise ValueError("log_pmf must be one distribution, over the sizes 0, 1, 2 and so on.")
    shown = np.flatnonzero(pmf > 1e-6 * pmf.max())
    n = np.arange(shown[0], shown[-1] + 1)
    ax = axes(ax, "population size", "probability")
    style = series(ax)
    ax.plot(n, pmf[n], label=literal(label), **style)
    if counts is not None:
        counts, marker = floats("counts", counts), "osD^v"[(series_drawn(ax) - 1) % 5]
        kept = np.isfinite(counts) & ((counts != 0) | (pmf[0] > 0))
        sizes, seen = np.unique(counts[kept], return_counts=True)
        ax.plot(
            sizes, seen / seen.sum(), marker, c=style["color"], mfc="none", ms=4.5, label="counts"
        )
    return legend(ax)
