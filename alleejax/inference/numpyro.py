"""Extinction times as a NumPyro distribution. It needs the `numpyro` extra."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from ..exact._extinction_time import ExtinctionTime
from ..models._base import Model, broadcast_shape, parameters

__all__ = ["ExtinctionTimeDistribution"]


class ExtinctionTimeDistribution(Distribution):
    """The law of min(T, `t_max`), where T is the time to extinction.

    A value of `t_max` or more stands for a population that was alive at `t_max`.

    Args:
        model: a model, or a grid of them.
        n0: the starting size.
        n_max: a bound on the states to look at. The density is NaN where it is too low, which a
            sampler takes for a divergence.
        t_max: the end of the study.
    """

    support = constraints.nonnegative
    pytree_data_fields = ("law", "t_max")

    def __init__(
        self,
        model: Model,
        n0: ArrayLike,
        *,
        n_max: int,
        t_max: ArrayLike = math.inf,
        validate_args: bool | None = None,
    ):
        self.law, self.t_max = ExtinctionTime(model, n0, n_max=n_max), jnp.asarray(t_max, float)
        shape = broadcast_shape({**parameters(model), "n0": n0, "t_max": t_max})
        super().__init__(batch_shape=shape, validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        n0 = jnp.broadcast_to(self.law.n0, self.batch_shape)  # type: ignore[arg-type]
        law = ExtinctionTime(self.law.model, n0, n_max=self.law.n_max)
        return jnp.minimum(law.sample(key, sample_shape), self.t_max)

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        return self.law._at(jnp.minimum(value, self.t_max), jnp.where(value >= self.t_max, 1, 0))

    def cdf(self, value: Any) -> jax.Array:
        return jnp.where(value >= self.t_max, 1, jnp.exp(self.law.log_cdf(value)))

    def icdf(self, q: Any) -> jax.Array:
        return jnp.minimum(self.law.quantile(q), self.t_max)
