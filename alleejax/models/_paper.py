"""The two models of Méndez et al."""

import numbers
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._numerics.arrays import as_floats, is_traced
from ._base import Limit, Model, Rates, broadcast_shape, field, positive
from ._landscape import Landscape, net, quadratic
from ._status import static_count


class Cooperative(Model):
    """Births alone and in pairs; deaths alone and by crowding.

    +b at mu·n
    +a at lam·n(n−1)/2
    −1 at gamma·n
    −c at beta·n(n−1)(n−2)/6

    The Allee effect is strong where b·mu < gamma. The litter sizes a and b and the loss c are
    whole numbers that every grid point shares.
    """

    mu: jax.Array
    lam: jax.Array
    gamma: jax.Array
    beta: jax.Array
    a: int = eqx.field(static=True, default=1)
    b: int = eqx.field(static=True, default=1)
    c: int = eqx.field(static=True, default=1)

    _rates_are_safe: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for name in "abc":
            size = getattr(self, name)
            if not isinstance(size, numbers.Real) or isinstance(size, bool):
                raise TypeError(f"{name} must be one whole number, not {size!r:.80}.")
            object.__setattr__(self, name, static_count(name, size, least=1))

    @classmethod
    def from_scales(
        cls,
        *,
        N: ArrayLike,
        R0: ArrayLike,
        delta: ArrayLike | None = None,
        B: ArrayLike | None = None,
        gamma: ArrayLike = 1.0,
    ) -> "Cooperative":
        """The single-step model whose fixed points are N(1 ± δ), with mu = R0·gamma.

        beta = B·gamma/N², lam = 2·beta·N/3 and δ² = 1 + 6(R0 − 1)/B. Give either `delta` or `B`.
        Only `B` can cross R0 = 1, where δ is 1 whatever the rates.

        >>> model = aj.Cooperative.from_scales(N=100, R0=0.5, delta=0.5)
        >>> [round(float(n), 3) for n in aj.fixed_points(model)]
        [50.0, 150.0]
        """
        if (delta is None) == (B is None):
            raise TypeError("from_scales needs either delta or B, and not both.")
        shape_name, shape_value = ("B", B) if delta is None else ("delta", delta)
        given = {"N": N, "R0": R0, shape_name: shape_value, "gamma": gamma}
        scales = {name: as_floats(name, value) for name, value in given.items()}
        single = broadcast_shape(scales) == ()
        size, ratio, shape, rate = jnp.broadcast_arrays(*scales.values())
        valid = (size > 0) & (ratio >= 0) & (shape >= 0) & (rate >= 0)
        valid &= jnp.isfinite(size + ratio + shape + rate)
        if delta is not None:
            valid &= (ratio - 1) * (shape - 1) > 0
        if single and not is_traced(valid) and not valid:
            listed = ", ".join(f"{name} = {float(x):g}" for name, x in scales.items())
            raise ValueError(
                f"No model has {listed}. N must be positive and the others at least 0. delta and "
                "R0 must lie on the same side of 1; to cross R0 = 1, give B instead of delta."
            )
        # An invalid point is computed from harmless values, so that its derivatives stay finite.
        size, ratio, shape, rate = (jnp.where(valid, x, 2) for x in (size, ratio, shape, rate))
        crowding = shape if delta is None else 6 * (ratio - 1) / (shape**2 - 1)
        beta = crowding * rate / size**2
        rates = (ratio * rate, 2 * beta * size / 3, rate, beta)
        mu, lam, gamma, beta = (jnp.where(valid, x, jnp.nan) for x in rates)
        return cls(mu, lam, gamma, beta)

    @property
    def jumps(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.b, self.a, -1, -self.c)

    def rates(self, n: jax.Array) -> Rates:
        pairs, triples = n * (n - 1) / 2, n * (n - 1) * (n - 2) / 6
        return self.mu * n, self.lam * pairs, self.gamma * n, self.beta * triples

    def leading_rates(self, n: jax.Array) -> Rates:
        return self.mu * n, self.lam / 2 * n**2, self.gamma * n, self.beta / 6 * n**3

    def subleading_rates(self, n: jax.Array) -> Rates:
        return 0.0, -self.lam / 2 * n, 0.0, -self.beta / 2 * n**2

    def _landscape(self) -> Landscape:
        growth = net(self.b * self.mu, self.gamma)
        return quadratic(growth, self.a * self.lam / 2, self.c * self.beta / 6)

    def _paper_scales(self) -> tuple[jax.Array, jax.Array] | None:
        if (self.a, self.b, self.c) != (1, 1, 1):
            return None
        return self.mu / self.gamma, 3 * self.lam / (2 * self.beta)


class MateLimited(Model):
    """Logistic growth with a shortage of mates.

    +1 at r·n
    −1 at r·n²/K + sigma·theta·n/(theta + n)

    Half of the individuals find a mate at n = theta, and the Allee effect is strong where
    r < sigma. With acts_on="birth", the last term is taken from the births instead.
    """

    r: jax.Array
    K: jax.Array = positive()
    sigma: jax.Array = field()
    theta: jax.Array = field()
    acts_on: str = eqx.field(static=True, default="death")

    jumps = (1, -1)
    _rates_are_safe: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.acts_on not in ("death", "birth"):
            raise ValueError(f"acts_on = {self.acts_on!r} must be 'death' or 'birth'.")

    def rates(self, n: jax.Array) -> Rates:
        unmated = (
            self.sigma * self.theta * n / jnp.where(n > 0, self.theta + n, self._nonzero_theta())
        )
        births, crowding = self.r * n, self.r / self.K * n**2
        if self.acts_on == "death":
            return births, crowding + unmated
        return jnp.where(n >= 1, jnp.maximum(births - unmated, 0), births - unmated), crowding

    def _nonzero_theta(self) -> jax.Array:
        """theta, or 1 in place of 0, where the rate at n = 0 would be 0/0."""
        return jnp.where(self.theta > 0, self.theta, 1)

    def _landscape(self) -> Landscape:
        r, K, sigma, theta = self.r, self.K, self.sigma, self.theta
        # The per-capita growth rate, times theta + n.
        landscape = quadratic(net(r, sigma) * theta, r * (1 - theta / K), r / K)
        humped = (sigma * K > r * theta) & (theta > 0) & (r > 0)
        return landscape._replace(
            growth=jnp.where(theta > 0, landscape.growth, jnp.sign(r)),
            humped=humped,
            growth_peak=jnp.where(humped, jnp.sqrt(sigma * theta * K / r) - theta, 0),
        )

    def _paper_scales(self) -> tuple[jax.Array, jax.Array]:
        return self.r / self.sigma, (self.K - self.theta) / 2

    def _limits(self) -> tuple[Limit, ...]:
        if self.acts_on == "death":
            return ()
        r, sigma, theta = self.r, self.sigma, self.theta
        text = "keep the birth rate from being negative: r ≥ sigma·theta/(theta + 1)"
        most: Any = jnp.where(sigma > r, r / jnp.where(sigma > r, sigma - r, 1), jnp.inf)
        return (
            Limit("r", sigma * theta / (theta + 1), jnp.inf, text),
            Limit("sigma", 0.0, jnp.where(theta > 0, r + r / self._nonzero_theta(), jnp.inf), text),
            Limit("theta", 0.0, most, text),
        )
