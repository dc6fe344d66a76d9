"""What a wrapper of a model is, and the ways through its layers."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import ClassVar, Self, TypeVar

import jax
from jaxtyping import Array, Float

from ._base import Limit, Model, Rates, each_rate, inner_limits
from ._structure import Environments, Instants, Moment, Pulse, Seasons, Structure
from ._structured import StructuredModel

Kind = TypeVar("Kind", bound=Model)


class Wrapper(Model):
    """A model that adds to the `model` inside it, whose parameters keep their names.

    A subclass rewrites `rates`; or it says in `_structure` what else it adds to the chain, and
    gives the numbers of that in the methods that follow. Those take one point of a grid, unless
    they say otherwise.
    """

    model: Model = dataclasses.field(metadata={"inner": True})
    # Whether `rates`, if it is rewritten, leaves the drift as it is.
    _keeps_the_drift: ClassVar[bool] = False
    # Whether it may wrap a structured model, and what to say if it may not.
    _takes_variables: ClassVar[bool] = False
    _needs_one_variable: ClassVar[str] = "it is written for a single size"

    @property
    def _structure(self) -> Structure:
        return Structure()

    def _during(self, moment: Moment) -> Model:
        """What takes this layer's place at a moment, in one of the layer's own environments."""
        return self

    def _change_times(self) -> Float[Array, " changes"] | None:
        """The times at which its stages begin, in order."""
        return None

    def _pulses(self) -> Pulse | None:
        """Its pulse at each of the change times."""
        return None

    def _seasons(self) -> Seasons | None:
        return None

    def _environments(self, inner: Environments) -> Environments:
        return inner

    def _catastrophes(self) -> list[tuple[Array, Array]]:
        """The frequency and the survival of each kind of catastrophe that it adds."""
        return []

    def _variance(self) -> Array | float:
        """The variance of the environmental noise that its rates hold."""
        return 0.0

    def _since(self, time: Instants) -> Model:
        """This layer on a clock that begins at this time. It takes a grid."""
        return self

    def _until(self, horizon: Instants) -> Model:
        """This layer without the pulses at this time or after it. It takes a grid."""
        return self

    def _without_the_past(self) -> Model:
        """Something simpler that does the same from the time 0 on. It takes a concrete grid."""
        return self

    def _caveats(self, horizon: float) -> Iterator[str]:
        """What a reader of a forecast to this time should know. It takes a concrete grid."""
        yield from ()

    def _with(self, **fields: object) -> Self:
        """A copy with other fields, unchecked."""
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed

    @property
    def jumps(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.model.jumps)

    @property
    def _rates_are_safe(self) -> bool:  # type: ignore[override]
        return self.model._rates_are_safe

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables of the structured model inside."""
        return self.model.variables  # type: ignore[attr-defined]

    def _check_jumps(self) -> None:
        if not structure(self.model).variables:
            super()._check_jumps()
        elif not self._takes_variables:
            raise TypeError(
                f"{type(self).__name__} cannot wrap a structured model, because "
                f"{self._needs_one_variable}. Switching, Stages, Covariates and Observed can."
            )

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
        return inner_limits(self)


def with_each_layer(model: Model, change: Callable[[Wrapper], Model]) -> Model:
    """The model with `change(layer)` in the place of each wrapper, from the inside out."""
    if not isinstance(model, Wrapper):
        return model
    return change(model._with(model=with_each_layer(model.model, change)))


def with_innermost(model: Model, change: Callable[[Model], Model]) -> Model:
    if not isinstance(model, Wrapper):
        return change(model)
    return model._with(model=with_innermost(model.model, change))


def without_noise(model: Model) -> Model:
    """The model without the layers that leave its drift alone. Noise cancels only to rounding."""

    def part(layer: Wrapper) -> Model:
        has_own_rates = type(layer).rates is not Wrapper.rates
        return layer if has_own_rates and not layer._keeps_the_drift else layer.model

    return with_each_layer(model, part)


def layers(model: Model) -> Iterator[Model]:
    """The model, and each that is inside it."""
    yield model
    if isinstance(model, Wrapper):
        yield from layers(model.model)


def layer_of(model: Model, kind: type[Kind]) -> Kind | None:
    return next((x for x in layers(model) if isinstance(x, kind)), None)


def innermost(model: Model) -> Model:
    return [*layers(model)][-1]


def wrappers(model: Model) -> list[Wrapper]:
    """The model's wrappers, from the inside out."""
    return [x for x in layers(model) if isinstance(x, Wrapper)][::-1]


def structure(model: Model) -> Structure:
    base = innermost(model)
    own = base._structure if isinstance(base, StructuredModel) else Structure()
    return functools.reduce(lambda inner, x: x._structure.around(inner), wrappers(model), own)


def structured(model: Model) -> StructuredModel:
    """What is inside the wrappers of a model that has variables."""
    base = innermost(model)
    assert isinstance(base, StructuredModel)
    return base


def variables_of(model: Model) -> tuple[str, ...]:
    """The names of a structured model's variables. A model of one size has none."""
    base = innermost(model)
    return tuple(base.variables) if isinstance(base, StructuredModel) else ()


def environmental_variance(model: Model) -> jax.Array | float:
    return sum((x._variance() for x in wrappers(model)), 0.0)


def title(model: Model) -> str:
    """The model's name in messages, such as 'Observed(Fluctuating(Linear))'."""
    names = [type(x).__name__ for x in layers(model) if not x._is_hidden]
    return "(".join(names) + ")" * (len(names) - 1)
