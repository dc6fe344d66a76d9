"""Extinction times as a NumPyro distribution. It needs the `numpyro` extra."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, constraints

from .._numerics.arrays import as_counts, as_floats, concrete, is_traced
from ..exact.quantities._extinction_time import ExtinctionTime
from ..exact.quantities._restricted import restricted_moments
from ..exact.time.contour._window import Kind
from ..models._base import Model, broadcast_shape, parameters, with_parameters
from ..models._status import report_first, static_count

__all__ = ["ExtinctionTimeDistribution"]

Values = Float[Array, "*values"]


class ExtinctionTimeDistribution(Distribution):
    """The distribution of min(T, `t_max`), where T is the time to extinction.

    A value of `t_max` or more stands for a population that was alive at `t_max`. Samples have no
    derivatives.

    Args:
        model: a model, or a grid of them.
        n0: the starting size.
        n_max: a bound on the states to look at. The density is NaN where it is too low, which a
            sampler takes for a divergence.
        t_max: the end of the study.
        validate_args: whether to check the arguments, the model's parameters and each value.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "n0": constraints.nonnegative_integer,
        "t_max": constraints.nonnegative,
    }
    reparametrized_params: ClassVar[list[str]] = []
    # NumPyro's `scan` and `expand` put new axes before those of every leaf. So the leaves that
    # broadcast have one rank, and the ranks of a model's shared weights are remembered.
    pytree_data_fields = ("n0", "t_max", "_parameters", "_weights")
    pytree_aux_fields = ("_template", "_weight_ranks", "_n_max", "_is_open_ended")

    def __init__(
        self,
        model: Model,
        n0: ArrayLike,
        *,
        n_max: int,
        t_max: ArrayLike = math.inf,
        validate_args: bool | None = None,
    ):
        own = {"n0": as_counts("n0", n0), "t_max": as_floats("t_max", t_max)}
        shape = broadcast_shape(parameters(model) | own)

        def promoted(x: Any) -> jax.Array:
            return jnp.reshape(x, (1,) * (len(shape) - np.ndim(x)) + np.shape(x))

        self.n0, self.t_max = jnp.broadcast_to(own["n0"], shape), promoted(own["t_max"])
        self._parameters = {name: promoted(x) for name, x in parameters(model).items()}
        shared = with_parameters(model, dict.fromkeys(self._parameters))
        self._weights, self._template = eqx.partition(shared, eqx.is_array)
        self._weight_ranks = tuple(x.ndim for x in jax.tree.leaves(self._weights))
        self._n_max = static_count("n_max", n_max)
        end = np.asarray(t_max) if isinstance(t_max, float) else concrete(own["t_max"])
        self._is_open_ended = end is not None and bool(np.all(end == math.inf))
        super().__init__(batch_shape=shape, validate_args=validate_args)

    def validate_args(self, strict: bool = True) -> None:
        super().validate_args(strict)
        if self._has_stacked_weights() or is_traced(self._parameters):
            return
        report_first(self.law.model)

    @property
    def law(self) -> ExtinctionTime:
        """The distribution of T itself."""
        model = with_parameters(eqx.combine(self._weights, self._template), self._parameters)
        return ExtinctionTime(model, self.n0, n_max=self._n_max)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        if self._is_open_ended:
            return constraints.nonnegative
        return constraints.interval(0.0, self.t_max)

    def _has_stacked_weights(self) -> bool:
        return tuple(x.ndim for x in jax.tree.leaves(self._weights)) != self._weight_ranks

    def _apply(
        self, function: Callable[[ExtinctionTime, Values, Values], Values], value: ArrayLike
    ) -> Values:
        """`function(self.law, t_max, value)`, mapped over any axes that shared weights gained."""
        value = as_floats("value", value)
        if not self._has_stacked_weights():
            return function(self.law, self.t_max, value)
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, self.n0.shape))
        axis = value.ndim - self.n0.ndim
        stacked = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (value.shape[axis], *x.shape[1:])), self
        )
        return jax.vmap(lambda one, x: one._apply(function, x), (0, axis), axis)(stacked, value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Values:
        if self._has_stacked_weights():
            uniform = jax.random.uniform(key, sample_shape + self.n0.shape)
            return jax.lax.stop_gradient(self.icdf(uniform))
        return jax.lax.stop_gradient(jnp.minimum(self.law.sample(key, sample_shape), self.t_max))

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Values:
        def score(time: ExtinctionTime, t_max: Values, t: Values) -> Values:
            return time._at(
                jnp.minimum(t, t_max),
                jnp.where(t >= t_max, Kind.SURVIVAL.value, Kind.DENSITY.value),
            )

        if self._validate_args:  # it warns; a negative time scores −inf in any case
            self._validate_sample(jnp.minimum(as_floats("value", value), self.t_max))
        return self._apply(score, value)

    def cdf(self, value: ArrayLike) -> Values:
        return self._apply(
            lambda time, end, t: jnp.where(t >= end, 1, jnp.exp(time.log_cdf(t))), value
        )

    def icdf(self, q: ArrayLike) -> Values:
        return self._apply(lambda time, end, q: jnp.minimum(time.quantile(q), end), q)

    def _moment(self, which: int) -> Values:
        def moment(time: Any, t_max: Values, _: Values) -> Values:
            return restricted_moments(time, jnp.broadcast_to(t_max, np.shape(time.n0)))[which]

        return self._apply(moment, 0.0)

    @property
    def mean(self) -> Values:
        return self._moment(0)

    @property
    def variance(self) -> Values:
        return self._moment(1)
