"""The binomial distribution, to nearly full precision at any number of trials (Loader, 2000)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from .loops import row_of

Whole = Int[Array, ""]
Chance = Float[Array, "*shape"]
# From here on, five terms of Stirling's series leave less than rounding does.
_LARGE = 16
_SERIES = 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12
_SMALL_ERRORS = [0.0] + [
    math.log(math.factorial(n) / (n / math.e) ** n / math.sqrt(2 * math.pi * n))
    for n in range(1, _LARGE)
]


def _stirling_error(n: Whole, kind: np.dtype) -> Float[Array, ""]:
    share, series = 1 / jnp.maximum(n, 1).astype(kind), jnp.zeros((), kind)
    for term in _SERIES:
        series = term + share**2 * series
    small = row_of(np.array(_SMALL_ERRORS, kind), jnp.clip(n, 0, _LARGE - 1))
    return jnp.where(n < _LARGE, small, share * series)


def log_bound(n: Array, m: Array, p: Chance) -> Chance:
    """Chernoff's bound on the log chance of m successes in n trials, or a more extreme number."""
    n, m = (x.astype(p.dtype) for x in (n, m))
    excess = jnp.where(p < 0.5, m - n * p, n * (1 - p) - (n - m))

    def part(count: Array, excess: Chance, mean: Chance) -> Chance:
        return jnp.where(count > 0, count * jnp.log1p(jnp.maximum(excess / mean, -1 + least)), 0)

    least = np.finfo(p.dtype).epsneg
    return -part(m, excess, n * p) - part(n - m, -excess, n * (1 - p))


@jax.custom_jvp
def binomial(n: Whole, m: Whole, p: Chance) -> Chance:
    """The chance of m successes in n trials. Its derivatives hold at p = 0 and 1 too."""
    errors = [_stirling_error(x, p.dtype) for x in (n, m, n - m)]
    trials, wins, losses = (jnp.maximum(x, 1).astype(p.dtype) for x in (n, m, n - m))
    peak = jnp.sqrt(trials / (2 * math.pi * wins * losses))
    peak = jnp.where((m > 0) & (m < n), peak, 1)
    chance = peak * jnp.exp(log_bound(n, m, p) + (errors[0] - errors[1] - errors[2]))
    return jnp.where((m >= 0) & (m <= n), chance, 0)


@binomial.defjvp
def _(primals: tuple[Whole, Whole, Chance], tangents: tuple[Array, ...]) -> tuple[Chance, Chance]:
    n, m, p = primals
    derivative = n.astype(p.dtype) * (binomial(n - 1, m - 1, p) - binomial(n - 1, m, p))
    return binomial(n, m, p), derivative * tangents[2]


def log_poisson(k: Chance, mean: Chance) -> Chance:
    """In the form of Loader (2000), whose terms do not cancel at large counts."""
    some, positive = jnp.where(k > 0, k, 1), jnp.where(mean > 0, mean, 1)
    excess = (positive - some) / some
    is_near = abs(excess) < 0.5
    log_ratio = jnp.where(
        is_near, jnp.log1p(jnp.where(is_near, excess, 0)), jnp.log(positive / some)
    )
    # From 16 on, four terms of Stirling's series reach the precision of a float64.
    few, square = jnp.minimum(some, 16), 1 / some**2
    series = (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) / some
    direct = gammaln(few + 1) - few * jnp.log(few) + few
    peak = jnp.where(some < 16, direct, jnp.log(2 * math.pi * some) / 2 + series)
    log = jnp.where(mean > 0, some * (log_ratio - excess) - peak, -jnp.inf)
    return jnp.where(k > 0, log, -mean)


def log_binomial(k: Chance, n: Chance, p: Chance) -> Chance:
    """The log chance of k successes in n trials, where n need not be whole."""
    log = log_poisson(k, p * n) + log_poisson(jnp.maximum(n - k, 0), (1 - p) * n)
    return jnp.where((k >= 0) & (k <= n), log - log_poisson(n, n), -jnp.inf)
