"""Single-step models without an Allee effect."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from ._base import Limit, Model, Rates, field, positive
from ._landscape import Landscape, declining, net, quadratic


class Linear(Model):
    """Births and deaths that do not depend on density, and immigration.

    +1 at b·n + immigration
    −1 at d·n
    """

    b: jax.Array
    d: jax.Array
    immigration: jax.Array = field(default=0.0)

    jumps = (1, -1)
    _rates_are_safe: ClassVar[bool] = True

    def rates(self, n: jax.Array) -> Rates:
        return self.b * n + self.immigration, self.d * n

    def _landscape(self) -> Landscape:
        growth, arrivals = net(self.b, self.d), self.immigration > 0
        constant = jnp.where(arrivals, self.immigration, growth)
        return quadratic(constant, jnp.where(arrivals, growth, 0), 0.0)


class Logistic(Model):
    """Deaths that rise with density, to balance the births at K.

    +1 at b·n
    −1 at d·n + (b − d)·n²/K

    It needs b ≥ d.
    """

    b: jax.Array
    d: jax.Array
    K: jax.Array = positive()

    jumps = (1, -1)
    _rates_are_safe: ClassVar[bool] = True

    def rates(self, n: jax.Array) -> Rates:
        growth = jnp.where(self.b < self.d, 0, self.b - self.d)  # b ≥ d holds only to rounding
        return self.b * n, self.d * n + growth / self.K * n**2

    def _landscape(self) -> Landscape:
        return declining(self.b, self.d, self.K)

    def _limits(self) -> tuple[Limit, ...]:
        text = "keep the death rate from turning negative: b ≥ d"
        return Limit("b", self.d, jnp.inf, text), Limit("d", 0.0, self.b, text)


class Ricker(Model):
    """Births that fall exponentially with density.

    +1 at b·n·exp(−(alpha·n)^power)
    −1 at d·n
    """

    b: jax.Array
    d: jax.Array
    alpha: jax.Array
    power: jax.Array = positive(default=1.0)

    jumps = (1, -1)
    _rates_are_safe: ClassVar[bool] = True

    def rates(self, n: jax.Array) -> Rates:
        x = self.alpha * n
        # At x = 0 the second derivative of x**power would be 0 · ∞.
        at_zero = jnp.where(self.power == 1, x, jnp.where(self.power == 2, x * x, 0))
        crowding = jnp.where(x > 0, jnp.exp(self.power * jnp.log(jnp.where(x > 0, x, 1))), at_zero)
        return self.b * n * jnp.exp(-crowding), self.d * n

    def _landscape(self) -> Landscape:
        capacity = jnp.log(self.b / self.d) ** (1 / self.power) / self.alpha
        return _with_falling_births(self.b, self.d, self.alpha, capacity)


class Hassell(Model):
    """Births that fall as a power of density.

    +1 at b·n/(1 + alpha·n)^power
    −1 at d·n
    """

    b: jax.Array
    d: jax.Array
    alpha: jax.Array
    power: jax.Array = field(default=1.0)

    jumps = (1, -1)
    _rates_are_safe: ClassVar[bool] = True

    def rates(self, n: jax.Array) -> Rates:
        return self.b * n * jnp.exp(-self.power * jnp.log1p(self.alpha * n)), self.d * n

    def _landscape(self) -> Landscape:
        capacity = jnp.expm1(jnp.log(self.b / self.d) / self.power) / self.alpha
        return _with_falling_births(self.b, self.d, self.alpha * self.power, capacity)


def _with_falling_births(
    b: jax.Array, d: jax.Array, fall: jax.Array, capacity: jax.Array
) -> Landscape:
    """The landscape of `declining`, where births fall towards 0 at large sizes if `fall` > 0."""
    landscape = declining(b, d, capacity)
    return landscape._replace(far_drift=jnp.where((fall > 0) & (d > 0), -1, landscape.far_drift))


class SIS(Model):
    """An infection among N hosts, who recover without immunity.

    +1 at beta·n(1 − n/N), below N
    −1 at gamma·n
    """

    beta: jax.Array
    gamma: jax.Array
    N: jax.Array = positive()

    jumps = (1, -1)
    _rates_are_safe: ClassVar[bool] = True

    def rates(self, n: jax.Array) -> Rates:
        return jnp.where(n < self.N, self.beta / self.N * n * (self.N - n), 0), self.gamma * n

    def _landscape(self) -> Landscape:
        landscape = declining(self.beta, self.gamma, self.N * (self.beta - self.gamma) / self.beta)
        return landscape._replace(far_drift=-jnp.ones_like(landscape.far_drift))
