"""How far the uncertainty of a fit moves a statement of risk: its 95 % intervals.

They are taken in log time and in log cumulative hazard. The least viable population is found at
the two models that move the risk most.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._output.progress import tell
from .._output.warning import ignoring
from ..exact.quantities._extinction_time import ExtinctionTime
from ..exact.quantities._mean import solve_mean
from ..exact.quantities._quantile import log_cumulative_hazard
from ..exact.quantities._time_distribution import Request, solve_distribution
from ..exact.quantities._viability import minimum_viable_population
from ..exact.time.contour._window import Kind
from ..inference._fit import Fit
from ..inference._intervals import Profile
from ..inference._newton import Ends, Points, newton_ends
from ..inference._profiles import depth_of, ends_of
from ..models._base import Model, at_rows, parameters, with_parameters
from ..models._grid import numbers
from ..models._wrappers import structure
from ._risk import QUANTILES, VIABLE, measures

Intervals = dict[str, tuple[np.ndarray, np.ndarray]]
# Of the finite differences, in standard errors.
_STEP = 1e-4


@np.errstate(all="ignore")
def from_log_hazard(y: np.ndarray) -> np.ndarray:
    """The log risk, from the logarithm of the cumulative hazard."""
    return np.where(y < -30, y, np.log(-np.expm1(-np.exp(y))))


class Question(NamedTuple):
    """What the statement is about."""

    n0: float
    horizons: Float[np.ndarray, " horizons"]
    target: float
    risk: float

    def with_viable_size(self, ends: Intervals, extremes: Model) -> Intervals:
        """The risk's `ends` are log cumulative hazards. `extremes` is of shape (2, horizons)."""
        low, high = from_log_hazard(np.array(ends["log_cdf"]))
        if structure(extremes).variables:
            return ends | {"log_cdf": (low, high)}
        least, most = np.asarray(
            minimum_viable_population(extremes, self.horizons[None], self.risk, target=self.target)
        )
        return ends | {"log_cdf": (low, high), VIABLE: (least, most)}


def by_delta_method(
    model: Model, free: list[str], covariance: np.ndarray, asked: Question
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
    logs = measures(moved(steps[:, None]), asked.n0, asked.horizons, asked.target)
    cdf, survival = logs.pop("log_cdf"), logs.pop("log_survival")
    with np.errstate(all="ignore"):
        logs["log_cdf"] = np.where(cdf < -30, cdf, np.log(-survival))
        derivatives = {k: np.subtract(*np.split(x[1:], 2)) / (2 * _STEP) for k, x in logs.items()}
        margins = {k: z * np.linalg.norm(x, axis=0) for k, x in derivatives.items()}
        ends = {k: (x[0] - margins[k], x[0] + margins[k]) for k, x in logs.items()}
        worst = np.nan_to_num(z * z * (root @ derivatives["log_cdf"] / margins["log_cdf"]).T)
    return asked.with_viable_size(ends, moved(np.stack([-worst, worst])))


class _Quantities(NamedTuple):
    """The risk by each horizon, the quantiles, and the mean time; each at a model of its own."""

    fit: Fit
    asked: Question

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
        of_risk = at_rows(models, rows.shape, rows[:-1])
        of_quantiles = at_rows(models, rows.shape, rows[risks:-1])
        tell(f"{wanted.sum()} ends of intervals are left")

        levels = np.array([*QUANTILES.values()])[:, None]
        distributions = ExtinctionTime(of_quantiles, n0, target=target)
        log_times = np.asarray(distributions._log_quantile(levels)[0])
        u = np.concatenate([np.log(horizons)[:, None] + [0, 0], log_times])
        given = numbers(n0=n0, t=1.0, target=target)
        request = Request(None, derivatives_in=free)
        has_time = wanted[:-1] & np.concatenate([u[:risks] > -np.inf, np.isfinite(log_times)])
        cdf = solve_distribution(of_risk, given, Kind.CDF, request, log_scale=u, wanted=has_time)
        y = log_cumulative_hazard(cdf.log[:risks])
        # From the gradient of log F. For y = log(−log(1 − F)), dy/d log F = F/((1 − F)·exp(y)).
        # A quantile keeps F fixed, so its logarithm moves by −d log F/(d log F/d log t).
        of_hazards = np.exp(cdf.log[:risks] + np.exp(y) - y)
        factors = np.concatenate([of_hazards, -1 / cdf.derivative[risks:]])

        of_mean = at_rows(models, rows.shape, rows[-1:])
        mean = solve_mean(of_mean, numbers(n0=n0, target=target), free)
        gradients = np.concatenate([factors[..., None] * cdf.derivatives, mean.derivatives])
        return np.concatenate([y, log_times, mean.log]), np.vecmat(gradients, jacobians)

    def one(self, i: int, x: np.ndarray) -> tuple[float, np.ndarray]:
        wanted = np.zeros((len(self.asked.horizons) + len(QUANTILES) + 1, 2), bool)
        wanted[i, 0] = True
        g, gradient = self.at(np.broadcast_to(x, (*wanted.shape, len(x))), wanted)
        return g[i, 0], gradient[i, 0]


def _least_of_infinite(
    quantities: _Quantities, is_infinite: np.ndarray, depth: float
) -> np.ndarray:
    """The low ends of times whose estimates are infinite, and so have no gradient to follow.

    They are finite, if anywhere, where the population is likeliest ever to die out.
    """
    fit, asked = quantities
    ever = _Quantities(fit, asked._replace(horizons=np.full_like(asked.horizons, np.inf)))
    starts = np.full((len(is_infinite), 2, len(fit._optimum.x)), np.nan)
    starts[0, 1] = fit._optimum.x
    chance, points = newton_ends(fit._optimum, ever.at, starts, depth)
    if np.isnan(chance[0, 1]):
        return np.full(len(is_infinite), np.nan)
    wanted = np.outer(is_infinite, [True, False])
    starts = np.where(wanted[..., None], points[0, 1], np.nan)
    there, _ = quantities.at(np.nan_to_num(starts), wanted)
    ends, _ = newton_ends(fit._optimum, quantities.at, starts, depth)
    return np.where(there == np.inf, np.inf, ends)[:, 0]


@np.errstate(all="ignore")
def by_profile(fit: Fit, asked: Question) -> Intervals:
    """Profile-likelihood intervals, for a fit whose free parameters are single numbers."""
    quantities, risks, depth = _Quantities(fit, asked), len(asked.horizons), depth_of(0.95)
    starts = np.tile(fit._optimum.x, (risks + len(QUANTILES) + 1, 2, 1))
    with ignoring(".* points give NaN"):
        ends, points = newton_ends(fit._optimum, quantities.at, starts, depth)
        is_infinite = (ends[:, 1] == np.inf) & (points == starts).all(axis=(1, 2))
        is_infinite[:risks] = False
        if is_infinite.any():
            ends[is_infinite, 0] = _least_of_infinite(quantities, is_infinite, depth)[is_infinite]
        for i in np.flatnonzero(np.isnan(ends).any(axis=1) & ~is_infinite):
            walk = Profile(fit._optimum, functools.partial(quantities.one, int(i)))
            if not np.isnan(walk.top.g):
                ends[i] = ends_of(walk, depth, fit._hints(depth), ends[i])
                points[i] = [walk.nearest(g).x for g in ends[i]]
    times = {
        name: tuple(x[:, None])
        for name, x in zip([*QUANTILES, "log_mte"], ends[risks:], strict=True)
    }
    extremes, _ = quantities.models(points[:risks].swapaxes(0, 1), np.ones((2, risks), bool))
    return asked.with_viable_size({"log_cdf": tuple(ends[:risks].T), **times}, extremes)
