"""A statement of risk, and how far the uncertainty of a fit moves it."""

from typing import Any

import numpy as np

from ..exact._elasticity import elasticity
from ..exact._extinction_time import ExtinctionTime
from ..exact._mte import log_mte
from ..exact._viability import minimum_viable_population
from ..inference._profiles import depth_of
from ..models._base import Model, parameters, with_parameters

QUANTILES = {"log_time_5": 0.05, "log_median": 0.5, "log_time_95": 0.95}
VIABLE = "minimum_viable_population"
_STEP = 1e-4


def _measures(model: Model, n0: Any, horizon: np.ndarray, target: Any) -> dict[str, np.ndarray]:
    """The model's last axis has length 1, and the results have the horizons on it."""
    law = ExtinctionTime(model, n0, target=target)
    found = {
        "log_cdf": law.log_cdf(horizon),
        "log_survival": law.log_survival(horizon),
        "log_mte": law.log_mean(),
    }
    levels = np.reshape(list(QUANTILES.values()), (1,) * (found["log_mte"].ndim - 1) + (-1,))
    logs = np.asarray(law.log_quantile(levels))
    quantiles = {name: logs[..., i, None] for i, name in enumerate(QUANTILES)}
    return {name: np.asarray(x) for name, x in found.items()} | quantiles


def assess(model: Model, n0: Any, horizon: np.ndarray, target: Any, risk: float) -> dict[str, Any]:
    """The risk by each horizon, times, the least viable population, and elasticities."""
    found: dict[str, Any] = _measures(model, n0, horizon, target)
    found[VIABLE] = np.asarray(minimum_viable_population(model, horizon, risk, target=target))
    quantities = {
        "elasticity": lambda m: log_mte(m, n0, target=target),
        "risk_elasticity": lambda m: ExtinctionTime(m, n0, target=target).log_cdf(horizon),
    }
    for prefix, fn in quantities.items():
        slopes = parameters(elasticity(model, fn))
        found |= {f"{prefix}_{name}": np.asarray(x) for name, x in slopes.items()}
    return found


def intervals(
    model: Model,
    free: list[str],
    covariance: np.ndarray,
    n0: Any,
    horizon: np.ndarray,
    target: Any,
    risk: float,
) -> dict[str, tuple[Any, Any]]:
    """95 % intervals by the delta method, for a single model.

    They are taken in log time and in log cumulative hazard, along the logarithms of positive
    parameters. The least viable population is found at the two models that move the risk most.
    """
    z, estimates = depth_of(0.95), np.array([parameters(model)[name].item() for name in free])
    unit = np.where(estimates > 0, estimates, 1)
    spreads, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
    root = axes * np.sqrt(np.maximum(spreads, 0))

    def moved(shifts: np.ndarray) -> Model:
        values = np.where(estimates > 0, estimates * np.exp(shifts), estimates + shifts)
        return with_parameters(model, {k: values[..., i] for i, k in enumerate(free)})

    steps = _STEP * np.concatenate([np.zeros((1, len(free))), root.T, -root.T])
    found = _measures(moved(steps[:, None]), n0, horizon, target)
    cdf, survival = found.pop("log_cdf"), found.pop("log_survival")
    with np.errstate(all="ignore"):
        found["log_cdf"] = np.where(cdf < -30, cdf, np.log(-survival))
        slopes = {k: np.subtract(*np.split(x[1:], 2)) / (2 * _STEP) for k, x in found.items()}
        margins = {k: z * np.linalg.norm(x, axis=0) for k, x in slopes.items()}
        ends = {k: (x[0] - margins[k], x[0] + margins[k]) for k, x in found.items()}
        low, high = (np.where(y < -30, y, np.log(-np.expm1(-np.exp(y)))) for y in ends["log_cdf"])
        ends["log_cdf"] = low, high
        worst = np.nan_to_num(z * z * (root @ slopes["log_cdf"] / margins["log_cdf"]).T)
    extremes = moved(np.stack([-worst, worst]))
    least, most = np.asarray(
        minimum_viable_population(extremes, horizon[None], risk, target=target)
    )
    ends[VIABLE] = least, most
    return ends
