"""Models that wrap a model, and environmental noise."""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import frozen
from ._base import Limit, Model, Rates, each_rate, field, inner_names
from ._chain import net_flow
from ._landscape import Landscape, net

Kind = TypeVar("Kind", bound=Model)
# A size at which the growth rate per head has reached its limit, and a cubic fits in a float32.
VAST = 2.0**40


class Wrapper(Model):
    """Its mean field is that of the `model` inside, whose parameters keep their names."""

    model: Model = dataclasses.field(metadata={"inner": True})

    @property
    def jumps(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.model.jumps)

    @property
    def _rates_are_safe(self) -> bool:  # type: ignore[override]
        return self.model._rates_are_safe

    def _with_own_jumps(self, n: jax.Array, method: str) -> Rates:
        rates = each_rate(self.model, n, method)
        return [*rates, *[0.0] * (len(self.jumps) - len(rates))]

    def rates(self, n: jax.Array) -> Rates:
        return each_rate(self.model, n)

    def leading_rates(self, n: jax.Array) -> Rates:
        return self._with_own_jumps(n, "leading_rates")

    def subleading_rates(self, n: jax.Array) -> Rates:
        return self._with_own_jumps(n, "subleading_rates")

    def _paper_scales(self) -> tuple[jax.Array, jax.Array] | None:
        return self.model._paper_scales()

    def _limits(self) -> tuple[Limit, ...]:
        names = inner_names(self)
        return tuple(x._replace(name=names[x.name]) for x in self.model._limits())


class Fluctuating(Wrapper):
    """Good and bad years, without memory.

    +1 and −1, each at variance·n(n−1)/2, beside the model's own jumps

    The drift is unchanged. `variance` is the environmental variance σ²ₑ of viability analysis, per
    unit of time. In a large population, log n then drifts at the growth rate less variance/2.

    >>> model = aj.Fluctuating(aj.Linear(b=0, d=1), variance=2)
    >>> round(float(aj.mte(model, n0=1)), 6)
    1.0
    """

    variance: jax.Array

    _too_large: ClassVar[str] = (
        "more states matter than this method's limit, as environmental noise gives the size a long "
        "tail; add crowding to the model, or use `forecast` with a tolerance"
    )
    _rates_are_safe = Wrapper._rates_are_safe  # type: ignore[assignment]
    leading_rates = Wrapper.leading_rates
    subleading_rates = Wrapper.subleading_rates
    _limits = Wrapper._limits

    @property
    def jumps(self) -> tuple[int, ...]:  # type: ignore[override]
        return (*self.model.jumps, 1, -1)

    def rates(self, n: jax.Array) -> Rates:
        noise = self.variance * (n * (n - 1) / 2)
        return [*each_rate(self.model, n), noise, noise]


class Multiplied(Wrapper):
    """A model whose upward rates are all multiplied by one factor, and its downward by another."""

    _births: jax.Array
    _deaths: jax.Array

    _rates_are_safe = Wrapper._rates_are_safe  # type: ignore[assignment]
    _limits = Wrapper._limits

    def _multiplied(self, n: jax.Array, method: str) -> Rates:
        pairs = zip(self.jumps, each_rate(self.model, n, method), strict=True)
        return [w * (self._births if jump > 0 else self._deaths) for jump, w in pairs]

    def rates(self, n: jax.Array) -> Rates:
        return self._multiplied(n, "rates")

    def leading_rates(self, n: jax.Array) -> Rates:
        return self._multiplied(n, "leading_rates")

    def subleading_rates(self, n: jax.Array) -> Rates:
        return self._multiplied(n, "subleading_rates")


class Started(Wrapper):
    """A model that starts from a distribution, which is the entry `_point` of the `chances`.

    Unless it `has_sizes`, they are only of the environment, and the size is `n0` as usual.
    """

    _point: jax.Array
    chances: Float[Array, "points sizes environments"] = field(shared=True)
    has_sizes: bool = eqx.field(static=True, default=True)

    @property
    def own(self) -> Float[Array, "sizes environments"]:
        """Of one point."""
        return self.chances[jnp.nan_to_num(frozen(self._point)).astype(np.int32)]


def with_inner(wrapper: Kind, inner: Model) -> Kind:
    """A copy that wraps another model, unchecked."""
    found = copy.copy(wrapper)
    object.__setattr__(found, "model", inner)
    return found


def with_innermost(model: Model, change: Callable[[Model], Model]) -> Model:
    if not isinstance(model, Wrapper):
        return change(model)
    return with_inner(model, with_innermost(model.model, change))


def without_noise(model: Model) -> Model:
    """The part that has the drift. Noise would cancel in it, but only to rounding."""
    return layer_of(model, Multiplied) or innermost(model)


def layers(model: Model) -> Iterator[Model]:
    """The model, and each that is inside it."""
    yield model
    if isinstance(model, Wrapper):
        yield from layers(model.model)


def layer_of(model: Model, kind: type[Kind]) -> Kind | None:
    return next((x for x in layers(model) if isinstance(x, kind)), None)


def innermost(model: Model) -> Model:
    return [*layers(model)][-1]


def is_fluctuating(model: Model) -> bool:
    return layer_of(model, Fluctuating) is not None


def environmental_variance(model: Model) -> jax.Array | float:
    return sum((x.variance for x in layers(model) if isinstance(x, Fluctuating)), 0.0)


def title(model: Model) -> str:
    """As in 'Observed(Fluctuating(Linear))'."""
    names = [type(x).__name__ for x in layers(model)]
    return "(".join(names) + ")" * (len(names) - 1)


def with_noise(found: Landscape, model: Model) -> Landscape:
    """The innermost model's landscape, with the far drift of log n, which the noise pulls down."""
    if not is_fluctuating(model):
        return found
    vast, pull = jnp.full_like(found.horizon, VAST), environmental_variance(model) / 2
    # Where the two balance, the population comes back, but after an infinite mean time.
    returns = (net(net_flow(without_noise(model), vast, "rates") / vast, pull) < 0) | (
        found.far_drift < 0
    )
    far_drift = jnp.where(pull > 0, jnp.where(returns, -1, 1), found.far_drift)
    return found._replace(far_drift=far_drift.astype(found.far_drift.dtype))
