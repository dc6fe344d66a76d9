"""A population of two variables, over the plane of their counts."""

import math

import jax
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .. import wkb
from ..exact.quantities._extinction_time import ExtinctionTime
from ..exact.quantities._mte import log_mte
from ..exact.quantities._stationary import quasi_stationary as distribution_of
from ..models._base import Model
from ..models._distribution import InitialDistribution
from ..models._mean_field import drift
from ..models._regimes import environments_of
from ..models._status import static_count
from ..models._structured import ByVariable, by_variable
from ..models._wrappers import structure, variables_of
from ._maps import heat_map
from ._style import COLOURS, LOG_MTE, axes, legend, require_one

# The colours of a distribution span this many powers of ten, or reach down to the likeliest path.
_DECADES = 6


def _two_variables(model: Model, **arguments: ArrayLike) -> tuple[str, ...]:
    require_one(model, **arguments)
    if len(variables := variables_of(model)) != 2:
        raise ValueError("This draws a structured model of two variables.")
    return variables


def starts(
    model: Model,
    up_to: ByVariable,
    *,
    horizon: float | None = None,
    target: float = 0,
    ax: Axes | None = None,
) -> Axes:
    """The mean time to extinction from each start, or the risk by a `horizon`.

    Args:
        model: of two variables.
        up_to: the highest start to draw: one number, or one for each variable.
        horizon, target: as for `ExtinctionTime`.
        ax: where to draw.
    """
    variables = _two_variables(model, target=target, horizon=horizon or 0)
    highest = [up_to] * 2 if np.isscalar(up_to) else by_variable("up_to", up_to, variables)
    shape = [static_count("up_to", top, least=1) + 1 for top in highest]
    shares = np.asarray(environments_of(model).first)
    even = np.ones([*shape, 1]) * shares / math.prod(shape)

    def log_of_mixture(chances: jax.Array) -> jax.Array:
        start = InitialDistribution(chances if structure(model).switches else chances[..., 0])
        if horizon is None:
            return log_mte(model, start, target=target)
        return ExtinctionTime(model, start, target=target).log_cdf(horizon)

    # Both are linear in the chances of the starts, so one gradient gives them from all.
    log, gradient = jax.value_and_grad(log_of_mixture)(even)
    relative = np.asarray(gradient) @ shares
    if horizon is None:
        with np.errstate(divide="ignore", invalid="ignore"):
            values, label = (float(log) + np.log(relative)) / math.log(10), LOG_MTE
    else:
        # A risk computed as 1 − survival has a gradient that is shifted by a constant. The ratios
        # to the risk from the even mixture must have the mean 1, which gives that constant.
        values = np.exp(float(log)) * (relative + 1 - relative.mean())
        values, label = np.clip(values, 0, 1), f"risk of extinction by {horizon:g}"
    across, up = map(np.arange, shape)
    xlabel, ylabel = (f"{name} at the start" for name in variables)
    return heat_map(across, up, values, xlabel=xlabel, ylabel=ylabel, label=label, ax=ax)


def quasi_stationary(model: Model, *, path: bool = True, ax: Axes | None = None) -> Axes:
    """The quasi-stationary distribution of two variables, with the mean field's flow.

    With `path`, it also has the likeliest path to extinction from the highest stable state, where
    WKB has one. That takes up to a minute to compile.
    """
    x, y = _two_variables(model)
    decades = np.asarray(distribution_of(model).log_pmf) / math.log(10)
    least, sizes = decades.max() - _DECADES, np.full((1, 2), np.nan)
    tops = [indices.max() + 1 for indices in np.nonzero(decades > least)]
    if path and structure(model)._replace(variables=0).is_demographic:
        # Its peak may lie under a threshold, and from far above the mean field may overshoot.
        for n0 in (tops, np.unravel_index(np.argmax(decades), decades.shape)):
            if np.isfinite(sizes := np.asarray(wkb.path(model, np.array(n0)).sizes)).all():
                break
    if has_path := bool(np.isfinite(sizes).all()):
        cells = np.minimum(sizes.round(), np.array(decades.shape) - 1).astype(int)
        on_path = decades[tuple(cells.T)]
        least = min(least, on_path[np.isfinite(on_path)].min())
        tops = np.minimum(np.maximum(tops, 1.1 * sizes.max(axis=0)), decades.shape).astype(int)  # type: ignore[assignment]
    ax, shown = axes(ax, x, y), decades[: tops[0], : tops[1]]
    image = ax.imshow(shown.T, "Blues", vmin=least, origin="lower", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="log₁₀ quasi-stationary probability")
    across, up = (np.linspace(0, top - 1, 41) for top in tops)
    flow = np.asarray(drift(model, np.stack(np.meshgrid(across, up), axis=-1)))
    style = {"color": "#444444", "linewidth": 0.45, "density": 0.8, "arrowsize": 0.7}
    ax.streamplot(across, up, flow[..., 0], flow[..., 1], **style)  # type: ignore[arg-type]
    ax.plot([], [], color="#444444", linewidth=0.6, label="mean field")
    if has_path:
        ax.plot(*sizes.T, color=COLOURS[1], linewidth=2.2, label="likeliest path to extinction")
    ax.set(xlim=(-0.5, tops[0] - 0.5), ylim=(-0.5, tops[1] - 0.5))
    # Matplotlib's own choice of a place cannot see the image, and may cover its peak.
    return legend(ax, frameon=True, loc="upper right")
