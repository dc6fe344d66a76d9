"""Results over two parameters. Values have the shape (len(x), len(y))."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, ListedColormap
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from ..models._mean_field import Regime
from ._style import LOG_MTE, axes, floats, in_decades, literal, scale_of

_REGIMES = {
    Regime.INVALID: ("invalid", "#FFFFFF"),
    Regime.UNBOUNDED: ("unbounded", "#CC79A7"),
    Regime.DOOMED: ("doomed", "#BBBBBB"),
    Regime.THRESHOLD: ("R₀ = 1", "#000000"),
    Regime.STRONG: ("strong Allee effect", "#D55E00"),
    Regime.WEAK: ("weak Allee effect", "#F0E442"),
    Regime.NO_ALLEE: ("no Allee effect", "#56B4E9"),
}


def _mesh(ax: Axes, x: ArrayLike, y: ArrayLike, values: ArrayLike, **options: Any) -> Any:
    x, y, values = floats("x", x), floats("y", y), floats("the values", values)
    if not all(a.size and np.isfinite(a).all() for a in (x, y)):
        raise ValueError("x and y must each be a list of finite numbers.")
    if values.shape != (x.size, y.size):
        raise ValueError(f"The values must have the shape {x.size, y.size}, not {values.shape}.")
    i, j = np.argsort(x.ravel()), np.argsort(y.ravel())
    x, y = x.ravel()[i], y.ravel()[j]
    ax.set(xscale=scale_of(x), yscale=scale_of(y))
    shown = np.ma.masked_invalid(values[np.ix_(i, j)].T)
    mesh = ax.pcolormesh(x, y, shown, shading="nearest", rasterized=True, **options)
    if min(len(x), len(y)) > 10:
        ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    return mesh


def heat_map(
    x: ArrayLike,
    y: ArrayLike,
    values: ArrayLike,
    *,
    xlabel: str = "x",
    ylabel: str = "y",
    label: str = "value",
    signed: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Any values in colour, blank where they are not finite. `signed` centres the colours on 0."""
    ax = axes(ax, xlabel, ylabel)
    colours = {"cmap": "RdBu_r", "norm": CenteredNorm()} if signed else {"cmap": "viridis"}
    ax.figure.colorbar(_mesh(ax, x, y, values, **colours), ax=ax, label=literal(label))
    return ax


def mte_map(
    x: ArrayLike,
    y: ArrayLike,
    log_mte: ArrayLike,
    *,
    xlabel: str = "x",
    ylabel: str = "y",
    ax: Axes | None = None,
) -> Axes:
    """A heat map of the natural logarithms that `aj.log_mte` gives, drawn in decades."""
    decades = in_decades(floats("log_mte", log_mte))
    return heat_map(x, y, decades, xlabel=xlabel, ylabel=ylabel, label=LOG_MTE, ax=ax)


def regimes(
    x: ArrayLike,
    y: ArrayLike,
    codes: ArrayLike,
    *,
    xlabel: str = "x",
    ylabel: str = "y",
    ax: Axes | None = None,
) -> Axes:
    """A map of the codes that `aj.regime` gives."""
    present = np.unique(floats("codes", codes))
    if not set(present) <= _REGIMES.keys():
        raise ValueError("codes must be those of `aj.Regime`, as `aj.regime` gives them.")
    ax = axes(ax, xlabel, ylabel)
    colours = ListedColormap([colour for _, colour in _REGIMES.values()])
    _mesh(ax, x, y, codes, cmap=colours, vmin=min(_REGIMES) - 0.5, vmax=max(_REGIMES) + 0.5)
    patches = [Patch(label=_REGIMES[code][0], color=_REGIMES[code][1]) for code in present]
    ax.legend(handles=patches, fontsize="small", framealpha=1, loc="upper right")
    return ax
