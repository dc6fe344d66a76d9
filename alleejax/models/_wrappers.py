"""What a wrapper of a model is, and the ways through its layers."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import ClassVar, Self, TypeVar

import jax
from jaxtyping import Array, Float

from ._base import Limit, Model, Rates, each_rate, inner_names
from ._structure import Environments, Instants, Moment, Pulse, Seasons, Structure
from ._structured import StructuredModel

Kind = TypeVar("Kind", bound=Model)


class Wrapper(Model):
    """It adds to the `model` inside, whose parameters keep their names.

    A subclass rewrites `rates`; or it says in `_structure` what else it adds to the chain, and
    gives the numbers of that in the methods that follow. They are of one point of a grid.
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
        """When its stages begin, in order."""
        return None

    def _pulses(self) -> Pulse | None:
        """One at each of the change times."""
        return None

    def _seasons(self) -> Seasons | None:
        return None

    def _environments(self, inner: Environments) -> Environments:
        return inner

    def _catastrophes(self) -> list[tuple[Array, Array]]:
        """The frequency and the survival of each kind."""
        return []

    def _variance(self) -> Array | float:
        """Of the environmental noise that its rates hold."""
        return 0.0

    def _since(self, time: Instants) -> Model:
        """On a clock that begins at this time. It takes a grid."""
        return self

    def _until(self, horizon: Instants) -> Model:
        """Without the pulses at this time or after it. It takes a grid."""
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
        """Of a structured model inside."""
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
        names = inner_names(self)
        return tuple(x._replace(name=names[x.name]) for x in self.model._limits())


def with_each_layer(model: Model, change: Callable[[Wrapper], Model]) -> Model:
    """With `change(layer)` in the place of each wrapper, from the inside out."""
    if not isinstance(model, Wrapper):
        return model
    return change(model._with(model=with_each_layer(model.model, change)))


def with_innermost(model: Model, change: Callable[[Model], Model]) -> Model:
    if not isinstance(model, Wrapper):
        return change(model)
    return model._with(model=with_innermost(model.model, change))


def without_noise(model: Model) -> Model:
    """The part that has the drift. Noise would cancel in it, but only to rounding."""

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
    """From the inside out."""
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
    """They are none for a model of one size."""
    base = innermost(model)
    return tuple(base.variables) if isinstance(base, StructuredModel) else ()


def environmental_variance(model: Model) -> jax.Array | float:
    return sum((x._variance() for x in wrappers(model)), 0.0)


def title(model: Model) -> str:
    """As in 'Observed(Fluctuating(Linear))'."""
    names = [type(x).__name__ for x in layers(model) if not x._is_hidden]
    return "(".join(names) + ")" * (len(names) - 1)
