"""Results over two parameters."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, ListedColormap
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from ..models._mean_field import Regime
from ._style import LOG_MTE, axes, floats, in_decades, literal, rescale, scale_of

_REGIMES = {
    Regime.INVALID: ("invalid", "#FFFFFF"),
    Regime.UNBOUNDED: ("unbounded", "#CC79A7"),
    Regime.DOOMED: ("doomed", "#BBBBBB"),
    Regime.THRESHOLD: ("R₀ = 1", "#000000"),
    Regime.STRONG: ("strong Allee effect", "#D55E00"),
    Regime.WEAK: ("weak Allee effect", "#F0E442"),
    Regime.NO_ALLEE: ("no Allee effect", "#56B4E9"),
}


def _edges(x: np.ndarray) -> np.ndarray:
    """Of the cells around sorted values: halfway between them, on the scale of their axis."""
    onto, back = (np.log, np.exp) if scale_of(x) == "log" else (np.positive, np.positive)
    padded = (
        np.pad(onto(x), 1, "reflect", reflect_type="odd") if len(x) > 1 else x + np.arange(-1, 2)
    )
    return back(padded[:-1] / 2 + padded[1:] / 2)


def _mesh(ax: Axes, x: ArrayLike, y: ArrayLike, values: ArrayLike, **options: Any) -> Any:
    x, y, values = floats("x", x), floats("y", y), floats("the values", values)
    if not all(a.size and np.isfinite(a).all() for a in (x, y)):
        raise ValueError("x and y must each be a list of finite numbers.")
    if values.shape != (x.size, y.size):
        raise ValueError(f"The values must have the shape {x.size, y.size}, not {values.shape}.")
    i, j = np.argsort(x.ravel()), np.argsort(y.ravel())
    x, y = x.ravel()[i], y.ravel()[j]
    rescale(ax, x=scale_of(x), y=scale_of(y))
    shown = np.ma.masked_invalid(values[np.ix_(i, j)].T)
    mesh = ax.pcolormesh(_edges(x), _edges(y), shown, rasterized=True, **options)
    if min(len(x), len(y)) > 10:
        ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    for axis, ticks in ((ax.xaxis, x), (ax.yaxis, y)):
        if len(ticks) <= 8:
            axis.set_ticks(ticks, [f"{tick:.4g}" for tick in ticks])
            axis.set_ticks([], minor=True)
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
    """Values of the shape (len(x), len(y)) in colour, and blank where they are not finite.

    `signed` centres the colours on 0.
    """
    ax = axes(ax, xlabel, ylabel)
    colours = {"cmap": "RdBu_r", "norm": CenteredNorm()} if signed else {"cmap": "viridis"}
    mesh = _mesh(ax, x, y, values, **colours)
    blanks = "\n(blank: no finite value)" * np.ma.is_masked(mesh.get_array())
    ax.figure.colorbar(mesh, ax=ax, label=(literal(label) or "") + blanks)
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
    """A heat map of `aj.log_mte`'s results, of the shape (len(x), len(y)), drawn in decades."""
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
    """A map of the codes that `aj.regime` gives, of the shape (len(x), len(y))."""
    present = np.unique(floats("codes", codes))
    if not set(present) <= _REGIMES.keys():
        raise ValueError("codes must be those of `aj.Regime`, as `aj.regime` gives them.")
    ax = axes(ax, xlabel, ylabel)
    colours = ListedColormap([colour for _, colour in _REGIMES.values()])
    _mesh(ax, x, y, codes, cmap=colours, vmin=min(_REGIMES) - 0.5, vmax=max(_REGIMES) + 0.5)
    patches = [Patch(label=_REGIMES[code][0], color=_REGIMES[code][1]) for code in present]
    ax.legend(
        handles=patches, fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
    )
    return ax
