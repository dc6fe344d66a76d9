"""The numbers of a statement of risk, by the exact methods."""

import numpy as np
from jax.typing import ArrayLike

from ..exact.quantities._extinction_time import ExtinctionTime
from ..exact.quantities._interpolation import solve_on_grid
from ..exact.quantities._mean import solve_mean
from ..exact.quantities._time_distribution import Request
from ..exact.quantities._viability import minimum_viable_population
from ..exact.time.contour._window import Kind
from ..models._base import Model, adjustable
from ..models._grid import numbers
from ..models._regimes import until, without_past_stages
from ..models._status import report

QUANTILES = {"log_time_5": 0.05, "log_median": 0.5, "log_time_95": 0.95}
VIABLE = "minimum_viable_population"


def measures(
    model: Model, n0: ArrayLike, horizon: np.ndarray, target: ArrayLike
) -> dict[str, np.ndarray]:
    """The model's last axis has length 1, and the results have the horizons on it."""
    distribution = ExtinctionTime(model, n0, target=target)
    by_horizon = ExtinctionTime(until(model, horizon), n0, target=target)
    risks = {
        "log_cdf": by_horizon.log_cdf(horizon),
        "log_survival": by_horizon.log_survival(horizon),
    }
    mean = solve_mean(model, start := numbers(n0=n0, target=target))
    report(mean.status, model, start)
    levels = np.reshape(list(QUANTILES.values()), (1,) * (mean.log.ndim - 1) + (-1,))
    logs = np.asarray(distribution.log_quantile(levels))
    quantiles = {name: logs[..., i, None] for i, name in enumerate(QUANTILES)}
    return {name: np.asarray(x) for name, x in (risks | {"log_mte": mean.log}).items()} | quantiles


def statement(
    model: Model,
    n0: ArrayLike,
    horizon: np.ndarray,
    target: ArrayLike,
    risk: float,
    viable: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """The risk by each horizon, times, the least `viable` size unless known, and elasticities."""
    results = measures(model, n0, horizon, target)
    if viable is None:
        viable = np.asarray(
            minimum_viable_population(without_past_stages(model), horizon, risk, target=target)
        )
    results[VIABLE] = viable
    start, values = numbers(n0=n0, target=target), adjustable(model)
    mean = solve_mean(model, start, tuple(values))
    request = Request(None, tuple(values))
    cdf = solve_on_grid(until(model, horizon), start | numbers(t=horizon), Kind.CDF, request)
    for prefix, solved in [("elasticity", mean), ("risk_elasticity", cdf)]:
        for i, (name, value) in enumerate(values.items()):
            # A parameter of 0 stays 0 under a proportional change, whatever the derivative.
            x = np.asarray(value)
            change = x * np.where(x == 0, 0, solved.derivatives[..., i])
            results[f"{prefix}_{name}"] = np.where(np.isfinite(solved.log), change, np.nan)
    return results
