"""Standard errors, which of them mean nothing, and a fit in words."""

import math
import textwrap
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import float_type
from .._output.text import printable, shortened, table
from ..data._observations import Counts, Establishments, Extinctions
from ..models._base import adjustable
from ..models._observed import observer
from ..models._wrappers import title
from ._coordinates import is_absent_transition
from ._optimum import FLAT, Optimum, root_of

# A parameter is undetermined where its standard error is this many times its estimate.
_LOOSE = 2.0


class Errors(NamedTuple):
    """For each coordinate. `reasons` say why it is undetermined, and are empty where it is not."""

    labels: list[str]
    values: np.ndarray
    stderr: np.ndarray
    covariance: np.ndarray
    reasons: np.ndarray


@np.errstate(over="ignore", invalid="ignore")
def errors_of(optimum: Optimum) -> Errors:
    coordinates, root = optimum.objective.coordinates, root_of(optimum.hessian)
    at_optimum = coordinates.values_and_derivatives(optimum.x.astype(float_type()))
    values, derivatives = (np.asarray(x, float) for x in at_optimum)
    covariance = (derivatives @ root) @ (derivatives @ root).T
    stderr, (lower, upper) = np.linalg.norm(derivatives @ root, axis=1), coordinates.ranges().T
    # A parameter without a lower bound has no natural size, so only a flat likelihood counts.
    bounded = lower > -np.inf
    # How each parameter's own coordinate moves with those of the search.
    own = np.eye(len(values)) if coordinates.mixing is None else np.array(coordinates.mixing, float)
    own /= np.linalg.norm(own, axis=1, keepdims=True)
    moved = own @ optimum.x
    widest = FLAT * np.where(bounded, 1, np.maximum(abs(moved), 1))
    flat = np.linalg.norm(own @ root, axis=1) > widest
    size = np.where(bounded, values - lower, np.where(flat, 0, np.inf))
    free = flat & ~(stderr < FLAT * size)

    def reason(i: int) -> str:
        x, loose = moved[i], not stderr[i] < _LOOSE * size[i]
        if flat[i] and not loose and bounded[i]:
            return "runs to a limit of the model"
        if flat[i] and abs(x) > 4:
            bound = lower[i] if (x < 0) == (derivatives[i, i] > 0) else upper[i]
            return f"runs to {bound:g}" if math.isfinite(bound) else "runs off without limit"
        return "is not pinned down" if flat[i] or loose else ""

    covariance[free], covariance[:, free] = np.nan, np.nan
    covariance[free, free] = stderr[free] = np.inf
    reasons = np.array([reason(i) for i in range(len(values))])
    return Errors(coordinates.labels(), values, stderr, covariance, reasons)


def remarks(fit: Any, errors: Errors, trouble: str) -> list[str]:
    """What the reader must know before using the numbers."""
    said = [f"The fit did not converge: {trouble}. Do not rely on these numbers."] * bool(trouble)
    if all(isinstance(x, Extinctions) and not np.any(x.extinct) for x in fit.data):
        said.append("No population died, so the data say only that extinction is slow.")
    for x in fit.data:
        if isinstance(x, Establishments) and len(np.unique(x.established)) == 1:
            said.append("All the founded populations had the same fate, which says little.")
    if fit.undetermined:
        causes = [f"{k} {why}" for k, why in zip(errors.labels, errors.reasons, strict=True) if why]
        said.append(
            f"The data cannot determine {', '.join(fit.undetermined)}: "
            f"{shortened(causes, 8, '; ')}. "
            "Other values fit about as well, so such an estimate and its standard error mean "
            "little. Use a profile interval, hold a parameter fixed, or add other data."
        )
    if fit._optimum.is_on_a_kink:
        said.append(
            "The optimum lies on a kink of the likelihood, as where a stage begins at the time of "
            "a count. Standard errors are rough there, so use profile intervals."
        )
    return said + _density_remark(fit) + [fit._misfit] * bool(fit._misfit)


def _density_remark(fit: Any) -> list[str]:
    if (seen := observer(fit.model)) is None or seen._count_distribution != "error":
        return []
    columns = [np.asarray(x._in_total().count) for x in fit.data if isinstance(x, Counts)]
    if not any(np.sum((x > 0) & (x < 1)) > np.sum(x >= 1) / 3 for x in columns):
        return []
    return [
        "Many counts are under one individual. If they are densities, multiply them by the "
        "area, as with the readers' scale option."
    ]


def summary(fit: Any, errors: Errors, trouble: str) -> str:
    sets = " and ".join(f"{math.prod(x.shape):,} rows of {x._kind}" for x in fit.data)
    rows = [["parameter", "estimate", "std. error", ""]]
    columns = errors.labels, errors.values, errors.stderr, errors.reasons
    for label, value, error, why in zip(*columns, strict=True):
        rows.append([printable(label), f"{value:.5g}", f"{error:.3g}", "undetermined" * bool(why)])
    for name, x in adjustable(fit.model).items():
        if name not in fit._coordinates.free and not is_absent_transition(name, x):
            held = f"{x.item():.5g}" if x.size == 1 else "by row"
            rows.append([printable(name), held, "fixed", ""])
    return "\n".join(
        [
            f"{title(fit.model)} fitted to {sets}",
            *(str(x.origin) for x in fit.data if x.origin is not None),
            "",
            *table(rows),
            "",
            f"log-likelihood {fit.log_likelihood:.4f}"
            + f" (numerical error {fit.log_likelihood_error:.0e})" * bool(fit.tolerance)
            + f", AIC {fit.aic:.2f}"
            + ", converged" * fit.converged,
            *(textwrap.fill(printable(text), 88) for text in remarks(fit, errors, trouble)),
        ]
    )
