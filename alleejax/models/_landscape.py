"""The shape of the mean field, in the few numbers that the other methods need."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._numerics.arrays import epsilon


class Landscape(NamedTuple):
    """The fixed points of one point's mean field, and the signs of its drift.

    Attributes:
        threshold: the lowest unstable positive state, or NaN.
        capacity: the highest stable positive state, or NaN.
        growth: the sign of the growth rate near 0; exactly 0 where R0 = 1 to rounding.
        far_drift: the sign of the drift at large sizes.
        humped: whether per-capita growth is highest away from 0.
        simple: whether there is no more than one fixed point of each kind.
        horizon: a size above which the drift keeps its sign, and no ceiling hides.
        growth_peak: where per-capita growth peaks. A doomed population lingers there.
    """

    threshold: jax.Array
    capacity: jax.Array
    growth: jax.Array
    far_drift: jax.Array
    humped: jax.Array
    simple: jax.Array
    horizon: jax.Array
    growth_peak: jax.Array


def net(gain: Any, loss: Any) -> jax.Array:
    """gain − loss, and exactly 0 where the two differ by rounding only. The derivative is kept."""
    difference = gain - loss
    rounding = jnp.abs(difference) <= 2 * epsilon() * (jnp.abs(gain) + jnp.abs(loss))
    return jnp.where(rounding, difference - jax.lax.stop_gradient(difference), difference)


def quadratic(c0: jax.Array, c1: jax.Array, c2: Any) -> Landscape:
    """The landscape of a drift with the sign of c0 + c1 n − c2 n², where c2 ≥ 0."""
    scale = jax.lax.stop_gradient(jnp.abs(c0) + jnp.abs(c1) + c2)
    c0, c1, c2 = (c / jnp.where(scale > 0, scale, 1) for c in (c0, c1, c2))
    discriminant = c1 * c1 + 4 * c0 * c2
    # The roots are q/c2 and −c0/q. With this q, neither is a difference of close numbers.
    q = (c1 + jnp.where(c1 < 0, -1, 1) * jnp.sqrt(discriminant)) / 2
    rising = (c1 >= 0) & (discriminant > 0)
    capacity = jnp.where(rising & (c2 > 0), q / c2, jnp.nan)
    capacity = jnp.where((c1 < 0) & (c0 > 0), -c0 / q, capacity)
    far_drift = jnp.where(c2 > 0, -1, jnp.sign(jnp.where(c1 != 0, c1, c0)))
    return Landscape(
        threshold=jnp.where(rising & (c0 < 0), -c0 / q, jnp.nan),
        capacity=capacity,
        growth=jnp.sign(c0),
        far_drift=far_drift,
        humped=c1 > 0,
        simple=jnp.array(True),
        horizon=jnp.where(jnp.isnan(capacity), 0, capacity),
        growth_peak=jnp.where((c1 > 0) & (c2 > 0), c1 / (2 * c2), 0),
    )


def declining(births: jax.Array, deaths: jax.Array, capacity: jax.Array) -> Landscape:
    """The landscape where per-capita births fall from `births` to meet `deaths` at `capacity`."""
    growth = net(births, deaths)
    stable = (growth > 0) & (capacity < jnp.inf)
    return quadratic(growth, jnp.zeros_like(growth), 0.0)._replace(
        capacity=jnp.where(stable, capacity, jnp.nan),
        horizon=jnp.where(stable, capacity, 0),
        far_drift=jnp.where(stable, -1, jnp.sign(growth)),
    )
