"""The numbers of a statement of risk, by the exact methods."""

import numpy as np
from jax.typing import ArrayLike

from ..exact._elasticity import elasticity
from ..exact._extinction_time import ExtinctionTime
from ..exact._mte import log_mte
from ..exact._viability import minimum_viable_population
from ..models._base import Model, parameters

QUANTILES = {"log_time_5": 0.05, "log_median": 0.5, "log_time_95": 0.95}
VIABLE = "minimum_viable_population"


def measures(
    model: Model, n0: ArrayLike, horizon: np.ndarray, target: ArrayLike
) -> dict[str, np.ndarray]:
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


def statement(
    model: Model,
    n0: ArrayLike,
    horizon: np.ndarray,
    target: ArrayLike,
    risk: float,
    viable: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """The risk by each horizon, times, the least `viable` size unless known, and elasticities."""
    found = measures(model, n0, horizon, target)
    if viable is None:
        viable = np.asarray(minimum_viable_population(model, horizon, risk, target=target))
    found[VIABLE] = viable
    quantities = {
        "elasticity": lambda m: log_mte(m, n0, target=target),
        "risk_elasticity": lambda m: ExtinctionTime(m, n0, target=target).log_cdf(horizon),
    }
    for prefix, fn in quantities.items():
        slopes = parameters(elasticity(model, fn))
        found |= {f"{prefix}_{name}": np.asarray(x) for name, x in slopes.items()}
    return found
