"""The mean and the variance of min(T, end), the lifetime in a study of limited length.

E min(T, end)^k = ∫ k t^(k−1) S(t) dt up to the end, by Gauss's rule in ln t.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import float_type, frozen, may_hold
from ._extinction_time import ExtinctionTime

Grid = Float[Array, "*grid"]
# Panels end at the times when the risk passes these log odds, so that no front hides inside one.
_LOG_ODDS = np.linspace(-30, 30, 31)
# They also end at these logarithms of t/end: densely near the end, and then down to rounding.
_LOG_SHARES = -np.r_[0, 2.0 ** np.arange(-6, 2), 4:40:2]
_NODES = 12


def restricted_moments(distribution: ExtinctionTime, end: Grid) -> tuple[Grid, Grid]:
    """The mean and the variance, for an `end` of the grid's shape."""
    limited = end < jnp.inf
    mean = variance = jnp.zeros_like(end)
    if may_hold(~limited):
        mean, variance = jnp.exp(distribution.log_mean()), jnp.exp(2 * distribution.log_std())
    if may_hold(limited):
        cut_mean, cut_variance = _by_quadrature(distribution, jnp.where(limited, end, 1))
        mean = jnp.where(limited, cut_mean, mean)
        variance = jnp.where(limited, cut_variance, variance)
    return mean, variance


def _by_quadrature(distribution: ExtinctionTime, end: Grid) -> tuple[Grid, Grid]:
    def leading(x: np.ndarray) -> np.ndarray:
        return x.reshape(x.shape + (1,) * end.ndim).astype(float_type())

    quantiles = frozen(distribution).log_quantile(leading(1 / (1 + np.exp(-_LOG_ODDS))))
    passes = jnp.clip(quantiles - jnp.log(frozen(end)), jnp.log(np.finfo(float_type()).tiny), 0)
    passes = jnp.nan_to_num(passes)
    fixed = jnp.broadcast_to(leading(_LOG_SHARES), (len(_LOG_SHARES), *passes.shape[1:]))
    edges = jnp.sort(jnp.concatenate([passes, fixed]), axis=0)[:, None]
    nodes, weights = map(leading, np.polynomial.legendre.leggauss(_NODES))
    half = (edges[1:] - edges[:-1]) / 2
    t = end * jnp.exp(edges[:-1] + half * (1 + nodes))
    first = end * jnp.exp(edges[0, 0])

    def integral(y: Float[Array, "panels nodes *grid"]) -> Grid:
        return jnp.sum(y * t * half * weights, axis=(0, 1))

    log_survival = distribution.log_survival(t)
    alive, dead = jnp.exp(log_survival), -jnp.expm1(log_survival)
    mean = integral(alive) + first * alive[0, 0]
    lost = integral(dead)
    # Where most populations last, the time lost has the same variance, and does not cancel.
    variance = jnp.where(
        lost < mean, integral(2 * (end - t) * dead) - lost**2, integral(2 * t * alive) - mean**2
    )
    return mean, variance
