"""What a policy does, against time and size."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap

from ..exact.quantities._policy import Policy
from ..models._status import static_count
from ._style import axes

# More choices than this would crowd the labels of the colour bar.
_MOST_TICKS = 12


def _colours(choices: np.ndarray) -> ListedColormap:
    """Doing nothing is pale, releases are blue, and takes are orange."""

    def shade(x: float) -> str | tuple[float, ...]:
        if x == 0:
            return "#F4F4F4"
        name, extreme = ("Blues", choices[-1]) if x > 0 else ("Oranges", choices[0])
        return colormaps[name](0.3 + 0.7 * x / extreme)

    return ListedColormap([shade(x) for x in choices])


def policy(
    best: Policy,
    *,
    stock: int | None = None,
    up_to: int | None = None,
    start: float = 0,
    ax: Axes | None = None,
) -> Axes:
    """The number to add or to take, at each decision and size.

    Args:
        best: from `aj.optimal_policy`, for one model.
        stock: that is left. By default it is the whole.
        up_to: the largest size to show. By default it is a little above where the choices change.
        start: the time to write for 0, such as the year of the last count.
        ax: to draw on.
    """
    if not isinstance(best, Policy):
        raise TypeError(f"best must be what `aj.optimal_policy` returns, not {best!r:.80}.")
    problem, add = best._problem, np.asarray(best.add)
    if problem.shape:
        raise ValueError("This draws one model's policy, not a grid's.")
    label = "individuals to add"
    if problem.stock is not None:
        left = problem.stock if stock is None else static_count("stock", stock, most=problem.stock)
        add, label = add[..., left], f"{label}, with {left} in stock"
    elif stock is not None:
        raise ValueError("This policy has no stock, so leave that argument out.")
    if up_to is None:
        changes = np.flatnonzero(np.diff(add[:, : int(best._usual) + 1], axis=1).any(axis=0))
        up_to = int(1.3 * changes.max()) + 5 if len(changes) else int(best._usual)
    add = add[:, : static_count("up_to", up_to, least=1) + 1]

    times, choices = start + np.asarray(best.at, float), np.sort(problem.decisions.choices)
    half = np.diff(times) / 2 if len(times) > 1 else np.array([0.5])
    edges = np.r_[times[0] - half[0], (times[1:] + times[:-1]) / 2, times[-1] + half[-1]]
    ax = axes(ax, "time of the decision", "size that is seen")
    mesh = ax.pcolormesh(
        edges,
        np.arange(add.shape[1] + 1) - 0.5,
        np.searchsorted(choices, add.T),
        cmap=_colours(choices),
        norm=BoundaryNorm(np.arange(len(choices) + 1) - 0.5, len(choices)),
    )
    ticks = np.arange(0, len(choices), -(-len(choices) // _MOST_TICKS))
    bar = ax.figure.colorbar(mesh, ax=ax, label=label + " (− to take)" * int(choices[0] < 0))
    bar.set_ticks(ticks.tolist(), labels=[f"{x:g}".replace("-", "−") for x in choices[ticks]])
    bar.minorticks_off()
    ax.locator_params(integer=True)
    return ax
