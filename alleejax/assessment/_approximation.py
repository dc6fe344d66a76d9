"""A normal approximation of log n, by an extended Kalman filter. It only proposes draws.

It scores thousands of them in the time that the exact likelihood takes for a few.
"""

import numpy as np

from ..data._tracks import Track
from ._candidates import CROWDING, ERROR, THETA, VARIABLES, VARIANCE, B
from ._priors import Draws, Parameters
from ._series import Series

# A size under this is taken to be this, where the logarithm would run away.
_SMALLEST = 0.5


def _advanced(
    p: Parameters, births: Draws, mean: Draws, variance: Draws, time: float
) -> tuple[Draws, Draws]:
    """Over a time, with the drift of log n made linear around its mean."""
    x, n = p.x, np.exp(np.clip(mean, np.log(_SMALLEST), 60))
    gains, losses = births * n / (n + x[THETA]), p.death_rate + x[CROWDING] * n
    noise = x[VARIANCE] + (gains + losses) / n
    pull = np.maximum(x[CROWDING] * n * time, 1e-9)
    decay = -np.expm1(-pull)
    mean = mean + (gains - losses - noise / 2) * time * decay / pull
    return mean, variance * (1 - decay) ** 2 + noise * time * decay * (1 - decay / 2) / pull


def _with_added(mean: Draws, variance: Draws, added: float) -> tuple[Draws, Draws]:
    n = np.exp(np.minimum(mean, 60))
    after = np.maximum(n + added, _SMALLEST)
    return np.log(after), variance * np.minimum(n / after, 3) ** 2


@np.errstate(all="ignore")
def approximate_log_likelihood(series: Series, track: Track, p: Parameters) -> Draws:
    """But for a constant."""
    total = mean = variance = np.zeros(len(p.death_rate))
    slopes, is_poisson = p.x[len(VARIABLES) :], series.misses_animals
    scores = np.reshape(
        [x.scores for x in series.covariates.values()], (len(slopes), len(series.rows.time))
    )
    for i in range(int(track.length)):
        if (gap := float(track.gap[i])) > 0:
            row = np.searchsorted(series.rows.time, track.start[i])
            births = p.x[B] * np.exp(scores[:, row] @ slopes)
            if track.added_early is not None:
                mean, variance = _with_added(mean, variance, float(track.added_early[i]))
            mean, variance = _advanced(p, births, mean, variance, gap)
            if track.added_late is not None:
                mean, variance = _with_added(mean, variance, float(track.added_late[i]))
        if np.isnan(count := float(track.count[i])):
            continue
        size = count + _SMALLEST if is_poisson else max(count, _SMALLEST)
        error = p.x[ERROR] + (1 / size if is_poisson else 1 / (12 * size**2))
        error = error + (0 if track.error_variance is None else float(track.error_variance[i]))
        if track.begins[i]:
            mean, variance = np.log(size) + 0 * mean, error
            continue
        surprise, spread = np.log(size) - mean, variance + error
        if track.is_scored[i]:
            total = total - (np.log(spread) + surprise**2 / spread) / 2
        mean, variance = mean + variance / spread * surprise, variance * error / spread
    return np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)


@np.errstate(all="ignore")
def approximate_danger(p: Parameters, size: float, time: float) -> Draws:
    """It rises with the risk: the normal score of a fall to 1 by this time."""
    mean, variance = np.full(len(p.death_rate), np.log(max(size, 1))), 0 * p.death_rate
    for _ in range(4):
        mean, variance = _advanced(p, p.x[B], mean, variance, time / 4)
    return np.nan_to_num(-mean / np.sqrt(variance))
