"""What all drawings share."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatterSciNotation

from .._numerics.arrays import unmasked
from .._output.text import printable
from ..models._base import Model, broadcast_shape, parameters
from ..models._grid import numbers
from ..models._status import check, report

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"
LOG_MTE = "log₁₀ mean time to extinction"


def literal(text: Any) -> Any:
    """A label that Matplotlib neither typesets as mathematics nor hides from the legend."""
    if text is None:
        return None
    shown = printable(text).replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be Matplotlib axes, or None, not {ax!r:.80}.")
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def series(ax: Axes) -> dict[str, Any]:
    """Options for the next main line on these axes, which give it a colour of its own."""
    return {"color": COLOURS[series_drawn(ax) % len(COLOURS)], "gid": "series"}


def series_drawn(ax: Axes) -> int:
    return sum(line.get_gid() == "series" for line in ax.lines)


def floats(name: str, value: Any) -> np.ndarray:
    """In float64, whatever JAX's precision."""
    try:
        return np.asarray(unmasked(value), float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers, not {value!r:.80}.") from None


def along(name: str, value: Any, x: np.ndarray | None = None) -> np.ndarray:
    """A list of numbers; or, given x, an array with an entry for each x."""
    array = floats(name, value)
    if x is None and array.ndim != 1:
        raise ValueError(f"{name} must be a list of numbers, not of the shape {array.shape}.")
    if x is not None and array.shape[:1] != x.shape:
        raise ValueError(f"{name} must have {len(x)} entries, not the shape {array.shape}.")
    return array


def legend(ax: Axes, **style: Any) -> Axes:
    """One entry for each label."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels[::-1], handles[::-1], strict=True))
    if entries:
        order = list(dict.fromkeys(labels))
        style = {"frameon": False, "fontsize": "small", **style}
        ax.legend([entries[x] for x in order], order, **style)
    return ax


def from_zero(ax: Axes) -> None:
    """Begin the y axis at 0, and leave room for the legend on top."""
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])


def scale_of(x: np.ndarray) -> str:
    """'log' for values in geometric steps over a wide range."""
    if len(x) < 3 or not np.all(x > 0) or x.max() < 5 * x.min():
        return "linear"
    steps = np.abs(np.diff(np.log(np.sort(x))))
    return "log" if steps.max() < 1.5 * steps.min() else "linear"


class _Plain(LogFormatterSciNotation):
    """20, 30, 40 on a short logarithmic axis, where 2×10¹, 3×10¹, 4×10¹ would overlap."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        text = super().__call__(x, pos)
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        return f"{x:g}" if text and low >= 1e-3 and high <= 1e5 else text


def rescale(ax: Axes, **scales: str) -> None:
    """Set the scale of x, of y or of both."""
    for name, scale in scales.items():
        ax.set(**{f"{name}scale": scale})
        if scale == "log":
            getattr(ax, f"{name}axis").set(major_formatter=_Plain(), minor_formatter=_Plain())


def in_decades(log: np.ndarray) -> np.ndarray:
    """Base-10 logarithms, with gaps where they are not finite."""
    return np.where(np.isfinite(log), log / math.log(10), np.nan)


def require_one(model: Model, **arguments: Any) -> None:
    given = numbers(**arguments)
    if math.prod(broadcast_shape(parameters(model) | given)) != 1:
        raise ValueError("This draws one model, not a grid. Call it for each, with the same ax.")
    report(check(model, given), model, given)


def is_fit(result: Any) -> bool:
    """`plot` and `inference` share a floor of the package, so `Fit` cannot be imported here."""
    return hasattr(result, "profile")


def require_fit(result: Any) -> None:
    if not is_fit(result):
        raise TypeError(f"result must be what `aj.fit` returns, not {result!r:.80}.")
