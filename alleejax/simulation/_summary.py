"""What simulated extinction times say about their mean."""

from typing import Any

import numpy as np


def summarise(data: Any) -> dict[str, Any]:
    """Over the last axis. A run out of budget is no fair sample, so it leaves no estimate.

    The estimate is the total time over the number of extinctions. Without censoring that is the
    mean, and with it, the maximum likelihood estimate for an exponential distribution.
    """
    time, extinct, exhausted = (np.asarray(x) for x in (data.time, data.extinct, data.exhausted))
    runs, deaths, spent = time.shape[-1], extinct.sum(axis=-1), exhausted.sum(axis=-1)
    valid = ~np.isnan(time).any(axis=-1)
    fair = valid & (spent == 0)
    with np.errstate(all="ignore"):
        mean = np.where(fair, time.mean(axis=-1), np.nan)
        estimate = np.where(deaths > 0, mean * runs / deaths, np.nan)
        residuals = time - estimate[..., None] * extinct
        stderr = np.sqrt(np.sum(residuals**2, axis=-1) * runs / (runs - 1)) / deaths
    return {
        "runs": runs,
        "extinct": deaths,
        "alive": (runs - deaths - spent) * valid,
        "exhausted": spent,
        "events": np.asarray(data.events).sum(axis=-1),
        "share_extinct": np.where(fair, deaths / runs, np.nan),
        "restricted_mean": mean,
        "mte_estimate": estimate,
        "mte_stderr": stderr,
    }
