"""How far the uncertainty of a fit moves a statement of risk: its 95 % intervals.

They are taken in log time and in log cumulative hazard. The least viable population is found at
the two models that move the risk most.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._output.progress import tell
from ..exact._elasticity import elasticity
from ..exact._extinction_time import ExtinctionTime
from ..exact._law import Request, solve_law
from ..exact._mte import log_mte
from ..exact._quantile import log_cumulative_hazard
from ..exact._viability import minimum_viable_population
from ..exact.tables._window import Kind
from ..inference._fit import Fit
from ..inference._intervals import Profile
from ..inference._newton import Ends, Points, newton_ends
from ..inference._profiles import depth_of, ends_of
from ..models._base import Model, at_rows, parameters, with_parameters
from ..models._grid import numbers
from ._risk import QUANTILES, VIABLE, measures

Intervals = dict[str, tuple[np.ndarray, np.ndarray]]
# Of the finite differences, in standard errors.
_STEP = 1e-4


class Forecast(NamedTuple):
    """What the statement is about."""

    n0: float
    horizons: Float[np.ndarray, " horizons"]
    target: float
    risk: float

    def with_viable_size(self, ends: Intervals, extremes: Model) -> Intervals:
        """The risk's `ends` are log cumulative hazards. `extremes` is of shape (2, horizons)."""
        y = np.array(ends["log_cdf"])
        with np.errstate(all="ignore"):
            low, high = np.where(y < -30, y, np.log(-np.expm1(-np.exp(y))))
        least, most = np.asarray(
            minimum_viable_population(extremes, self.horizons[None], self.risk, target=self.target)
        )
        return ends | {"log_cdf": (low, high), VIABLE: (least, most)}


def by_delta_method(
    model: Model, free: list[str], covariance: np.ndarray, asked: Forecast
) -> Intervals:
    """From the estimates' covariance alone, along the logarithms of positive parameters."""
    z, estimates = depth_of(0.95), np.array([parameters(model)[name].item() for name in free])
    unit = np.where(estimates > 0, estimates, 1)
    spreads, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
    root = axes * np.sqrt(np.maximum(spreads, 0))

    def moved(shifts: np.ndarray) -> Model:
        values = np.where(estimates > 0, estimates * np.exp(shifts), estimates + shifts)
        return with_parameters(model, {k: values[..., i] for i, k in enumerate(free)})

    steps = _STEP * np.concatenate([np.zeros((1, len(free))), root.T, -root.T])
    found = measures(moved(steps[:, None]), asked.n0, asked.horizons, asked.target)
    cdf, survival = found.pop("log_cdf"), found.pop("log_survival")
    with np.errstate(all="ignore"):
        found["log_cdf"] = np.where(cdf < -30, cdf, np.log(-survival))
        slopes = {k: np.subtract(*np.split(x[1:], 2)) / (2 * _STEP) for k, x in found.items()}
        margins = {k: z * np.linalg.norm(x, axis=0) for k, x in slopes.items()}
        ends = {k: (x[0] - margins[k], x[0] + margins[k]) for k, x in found.items()}
        worst = np.nan_to_num(z * z * (root @ slopes["log_cdf"] / margins["log_cdf"]).T)
    return asked.with_viable_size(ends, moved(np.stack([-worst, worst])))


class _Quantities(NamedTuple):
    """The risk by each horizon, the quantiles, and the mean time; each at a model of its own."""

    fit: Fit
    asked: Forecast

    def models(self, xs: Points, wanted: np.ndarray) -> tuple[Model, np.ndarray]:
        """They are NaN where they are not wanted. Also each one's Jacobian."""
        values, jacobians = self.fit._coordinates.at_each(xs.reshape(-1, xs.shape[-1]))
        values = np.where(wanted[..., None], values.reshape(xs.shape), np.nan)
        fields = {name: values[..., i] for i, name in enumerate(self.fit.free)}
        return with_parameters(self.fit.model, fields), jacobians.reshape(*xs.shape, -1)

    def at(self, xs: Points, wanted: np.ndarray) -> tuple[Ends, Points]:
        (n0, horizons, target, _), free = self.asked, self.fit.free
        models, jacobians = self.models(xs, wanted)
        rows, risks = np.arange(wanted.size).reshape(wanted.shape), len(horizons)
        of_risk, of_quantiles, of_mean = (
            at_rows(models, rows.shape, x) for x in (rows[:-1], rows[risks:-1], rows[-1])
        )
        tell(f"{wanted.sum()} ends of intervals are left")

        levels = np.array([*QUANTILES.values()])[:, None]
        laws = ExtinctionTime(of_quantiles, n0, target=target)
        log_times = np.asarray(laws._log_quantile(levels)[0])
        u = np.concatenate([np.log(horizons)[:, None] + [0, 0], log_times])
        given = numbers(n0=n0, t=1.0, target=target)
        request = Request(None, slopes_in=free)
        law = solve_law(of_risk, given, Kind.CDF, request, log_scale=u, wanted=~np.isnan(u))
        y = log_cumulative_hazard(law.log[:risks])
        factors = np.concatenate([np.exp(law.log[:risks] + np.exp(y) - y), -1 / law.slope[risks:]])

        log_mean, slopes = np.full(2, np.nan), np.zeros((2, len(free)))
        if wanted[-1].any():
            log_mean = np.asarray(log_mte(of_mean, n0, target=target))
        if np.isfinite(log_mean).any():
            elastic = parameters(elasticity(of_mean, lambda m: log_mte(m, n0, target=target)))
            slopes = np.transpose([np.asarray(elastic[k]) / parameters(of_mean)[k] for k in free])
        gradients = np.concatenate([factors[..., None] * law.slopes, slopes[None]])
        return np.concatenate([y, log_times, log_mean[None]]), np.vecmat(gradients, jacobians)

    def one(self, i: int, x: np.ndarray) -> tuple[float, np.ndarray]:
        wanted = np.zeros((len(self.asked.horizons) + len(QUANTILES) + 1, 2), bool)
        wanted[i, 0] = True
        g, gradient = self.at(np.broadcast_to(x, (*wanted.shape, len(x))), wanted)
        return g[i, 0], gradient[i, 0]


@np.errstate(all="ignore")
def by_profile(fit: Fit, asked: Forecast) -> Intervals:
    """Profile-likelihood intervals, for a fit whose free parameters are single numbers."""
    quantities, risks, depth = _Quantities(fit, asked), len(asked.horizons), depth_of(0.95)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* points give NaN")
        ends, points = newton_ends(fit._optimum, quantities.at, risks + len(QUANTILES) + 1, depth)
        for i in np.flatnonzero(np.isnan(ends).any(axis=1)):
            walk = Profile(fit._optimum, functools.partial(quantities.one, int(i)))
            if not np.isnan(walk.top.g):
                ends[i] = ends_of(walk, depth, fit._hints(depth), ends[i])
                points[i] = [walk.nearest(g).x for g in ends[i]]
    found = {
        name: tuple(x[:, None])
        for name, x in zip([*QUANTILES, "log_mte"], ends[risks:], strict=True)
    }
    extremes, _ = quantities.models(points[:risks].swapaxes(0, 1), np.ones((2, risks), bool))
    return asked.with_viable_size({"log_cdf": tuple(ends[:risks].T), **found}, extremes)
