"""What all drawings share."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._numerics.names import printable
from ..models._base import Model, broadcast_shape, parameters

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"
LOG_MTE = "log₁₀ mean time to extinction"


def literal(text: Any) -> Any:
    """A label that Matplotlib neither typesets as mathematics nor hides from the legend."""
    return (
        None
        if text is None
        else " " * str(text).startswith("_") + printable(text).replace("$", r"\$")
    )


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def series(ax: Axes) -> dict[str, Any]:
    """Options for the next main line on these axes, which give it a colour of its own."""
    drawn = sum(line.get_gid() == "series" for line in ax.lines)
    return {"color": COLOURS[drawn % len(COLOURS)], "gid": "series"}


def legend(ax: Axes) -> Axes:
    """One entry for each label."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels[::-1], handles[::-1], strict=True))
    if entries:
        order = list(dict.fromkeys(labels))
        ax.legend([entries[x] for x in order], order, frameon=False, fontsize="small")
    return ax


def scale_of(x: np.ndarray) -> str:
    """'log' for values in geometric steps over a wide range."""
    if len(x) < 3 or not np.all(x > 0) or x.max() < 5 * x.min():
        return "linear"
    steps = np.abs(np.diff(np.log(np.sort(x))))
    return "log" if steps.max() < 1.5 * steps.min() else "linear"


def in_decades(log: Any) -> np.ndarray:
    """Base-10 logarithms, with gaps where they are not finite."""
    log = np.asarray(log, float)
    return np.where(np.isfinite(log), log / math.log(10), np.nan)


def require_one(model: Model) -> None:
    if math.prod(broadcast_shape(parameters(model))) != 1:
        raise ValueError("This draws one model, not a grid. Call it for each, with the same ax.")
