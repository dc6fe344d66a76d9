"""The tail of a fluctuating population, closed so that its mean times stay right.

With environmental noise, the time spent at n may fall only as a power of n. The states above a top
then act through one number, the mean time Δ from top + 1 down to top. With b and d the single-step
rates that have the model's drift and variance,

    Δ = Σ_{n > top} v(n),    v(top + 1) = 1/d(top + 1),    v(n + 1) = v(n) b(n)/d(n + 1).

Both sums are smooth, and are taken by quadrature in log n with Euler and Maclaurin's correction.
The quadrature ends where v is a pure power, whose remainder is known.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from ..._numerics.arrays import float_type, frozen, in_float64, matmul
from ...models._base import Model, Rates, each_rate
from ...models._chain import is_single_step, net_flow, total_rate
from ...models._grid import Mask, Method, Rows, Tile, evaluate
from ...models._start import Start
from ...models._wrappers import Wrapper, environmental_variance, without_noise
from ._reach import tail_end

Sizes = Float[Array, "*nodes"]
# Panels in log(n/top): narrow at first, where a steep tail does its falling.
_EDGES = np.r_[0, 2.0 ** np.arange(-5, 1), 2:12, 12:33:4]
_NODES = 12
# The top lies this far above twice the sizes of interest. Longer jumps err by its inverse square.
_MARGIN, _MARGIN_FOR_LONG_JUMPS = 2**11, 2**16


class Closed(Wrapper):
    """Above `_top`, the population only steps down, in the mean time that it would have taken."""

    _top: jax.Array
    _descent: jax.Array

    _rates_are_safe = Wrapper._rates_are_safe  # type: ignore[assignment]
    _keeps_the_drift = True
    leading_rates = Wrapper.leading_rates
    subleading_rates = Wrapper.subleading_rates

    def rates(self, n: jax.Array) -> Rates:
        """The last of a `Fluctuating`'s jumps is −1. The mean time of a step falls as 1/n."""
        *others, falls = each_rate(self.model, n)
        is_above, pace = n > self._top, n / (self._top + 1) / self._descent
        return [*(jnp.where(is_above, 0, w) for w in others), jnp.where(is_above, pace, falls)]


def _rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss's nodes and weights by panel, and the matrix that integrates up to each node."""
    edges = _EDGES if in_float64() else _EDGES[_EDGES <= 12]
    nodes, weights = legendre.leggauss(_NODES)
    integrals = legendre.legval(nodes, legendre.legint(np.eye(_NODES), lbnd=-1)).T
    partial = integrals @ np.linalg.inv(legendre.legvander(nodes, _NODES - 1)) / weights
    half = np.diff(edges)[:, None] / 2
    rule = edges[:-1, None] + half * (1 + nodes), half * weights, partial
    return jax.tree.map(lambda x: x.astype(float_type()), rule)


def _mean_descent(model: Model, top: Rows) -> Rows:
    inner, variance = without_noise(model), environmental_variance(model)

    def own_rates(n: Sizes) -> tuple[Sizes, Sizes]:
        spread, drift = total_rate(inner, n, power=2), net_flow(inner, n, "rates")
        return (spread + drift) / 2, (spread - drift) / 2

    def deaths(n: Sizes) -> Sizes:
        return own_rates(n)[1] + variance * n * (n - 1) / 2

    @jnp.vectorize
    def log_ratio(n: Sizes) -> Sizes:
        """log v(n + ½) − log v(n − ½), without the noise's n², which would cancel."""
        surplus = own_rates(n - 0.5)[0] - own_rates(n + 0.5)[1] - variance * (n - 0.5)
        share = surplus / deaths(n + 0.5)
        return jnp.log1p(jnp.where(share > -1 + 1e-6, share, -1 + 1e-6))

    (logs, weights, partial), first = _rule(), top + 1
    n = first * jnp.exp(logs)
    log_ratios = log_ratio(n)
    steps = log_ratios * n * weights
    before = jnp.cumsum(steps.sum(axis=1)) - steps.sum(axis=1)
    log_v = before[:, None] + matmul(steps, partial.T)
    # The midpoint rule's correction. The log ratio falls about as 1/n.
    at_first = log_ratio(first)
    log_v += (log_ratios / n - at_first / first) / 24

    end = first * np.exp(weights.sum())
    log_at_end = steps.sum() - at_first / first / 24
    excess = -log_ratio(end) * end - 1  # v falls as n^−(1 + excess)
    remainder = jnp.exp(log_at_end) * end / jnp.where(excess > 0, excess, jnp.nan)
    total = jnp.sum(jnp.exp(log_v) * n * weights) + remainder + 1 / 2 - at_first / 12
    return total / deaths(first)


def _closures(tile: Tile, ok: Mask, span: Rows, far_drift: Rows) -> tuple[tuple[Rows, Rows], None]:
    """A point whose tail ends by itself, or never, gets a top that is out of reach."""
    margin = _MARGIN if is_single_step(tile.template) else _MARGIN_FOR_LONG_JUMPS
    top = 32 * jnp.ceil((2 * span + margin) / 32) + 1  # at the start of a block of the fast kernel
    returns = ok & (far_drift < 0)
    _, ends = frozen(tile).map(tail_end, jnp.where(returns, jnp.ceil(span), top), top)
    is_noisy = frozen(tile).map(lambda model, _: environmental_variance(model) > 0, top)
    is_open, one = returns & is_noisy & ~ends, jnp.ones_like(top)
    descent = jax.lax.cond(is_open.any(), lambda: tile.map(_mean_descent, top), lambda: one)
    is_open &= (descent > 0) & (descent < jnp.inf)
    return (jnp.where(is_open, top, 2.0**60), jnp.where(is_open, descent, 1)), None


def with_closed_tail(model: Model, start: Start) -> Model:
    """A fluctuating model with the same mean times, from the sizes up to each point's span."""
    method = Method(_closures, 256, footprint=8 * _NODES * len(_EDGES), on_tiles=True)
    (top, descent), _ = evaluate(
        method, model, {}, known={"span": start.span, "far_drift": start.far_drift}
    )
    # A bad point gets harmless values here. The method that takes the model reports its status.
    return Closed(model, *jax.tree.map(_or_one, (frozen(top), descent)))


@jax.jit
def _or_one(x: Rows) -> Rows:
    return jnp.where(jnp.isnan(x), 1, x)
