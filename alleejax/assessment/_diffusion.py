"""The textbook risk: the first passage of a Brownian motion (Dennis and others, 1991).

Φ((−x − μt)/σ√t) + exp(−2μx/σ²) Φ((−x + μt)/σ√t),    x = log(last count/target)
"""

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from ..data._trend import Steps

Times = Float[np.ndarray, " times"]
# For counts that lie exactly on their trend, where the formula would divide by 0.
_LEAST_VARIANCE = 1e-12


def diffusion_risk(steps: Steps, last: float, target: float, ts: Times) -> Times:
    """A diffusion in log n never reaches 0, so the target is at least 1."""
    if last <= max(target, 1):
        return np.ones_like(ts)
    distance, drift = np.log(last / max(target, 1)), steps.drift
    variance = max(steps.variance, _LEAST_VARIANCE)
    spread = np.sqrt(variance * ts)
    below = log_ndtr((-distance - drift * ts) / spread)
    came_back = -2 * drift * distance / variance + log_ndtr((-distance + drift * ts) / spread)
    return np.exp(np.minimum(np.logaddexp(below, came_back), 0))
