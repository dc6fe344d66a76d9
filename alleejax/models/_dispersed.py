"""Counts that may miss all the animals: Poisson, around a lognormal multiple of the size."""

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import frozen
from .._numerics.binomial import log_poisson
from ._base import field
from ._observed import Hint, Observed
from ._regimes import Number

# Gauss–Hermite quadrature around the peak of the integrand. Up to an `error` of 1, it errs by under
# 1e-3.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_NEWTON_STEPS = 5


class Dispersed(Observed):
    """P(count | n) = ∫ Poisson(count; n e^(error · z)) φ(z) dz, with the normal density φ."""

    error: jax.Array = field(default=None, kw_only=True)

    @property
    def _count_distribution(self) -> str:
        return "dispersed"

    def log_chance(self, count: Number, n: Number) -> Number:
        size = jnp.maximum(n, 1)
        error, fixed_size = frozen((self.error, size))
        # The integrand peaks where error · (count − mean) = z. Newton's method starts from the peak
        # that it would have if log count were normal.
        peak = error * jnp.log((count + 0.5) / fixed_size) / (error**2 + 1 / (count + 0.5))
        for _ in range(_NEWTON_STEPS):
            mean = fixed_size * jnp.exp(error * peak)
            peak += (error * (count - mean) - peak) / (1 + error**2 * mean)
        mean = size * jnp.exp(self.error * peak)
        width = frozen(1 + error**2 * mean) ** -0.5
        nodes, weights = (x.astype(n.dtype) for x in (_NODES, _WEIGHTS / _WEIGHTS.sum()))
        z, shift = peak + width * nodes, self.error * width * nodes
        logs = count * shift - mean * jnp.expm1(shift) - (z**2 - nodes**2) / 2
        log = log_poisson(count, mean) + jnp.log(width) + jax.nn.logsumexp(logs, b=weights)
        return jnp.where(n > 0, log, jnp.where(count == 0, 0, -jnp.inf))

    def _hint(self, count: Number) -> Hint:
        return Hint(count, jnp.sqrt(count + 1 + (count * self.error) ** 2))
