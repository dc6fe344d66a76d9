"""Factors on the parameters of a model, which differ between environments or stages."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.arrays import as_floats
from .._output.text import unknown
from ._base import (
    Model,
    Rates,
    Rule,
    adjustable,
    bounds,
    each_rate,
    parameter_fields,
    parameters,
    require_model,
    with_parameters,
)
from ._lists import as_list, entries_by_name
from ._observed import observer
from ._status import parameter_rules
from ._structured import from_entries
from ._wrappers import Wrapper, innermost, with_innermost

# The factors that act on all of the innermost model's upward rates, and on all its downward ones.
FLOWS = ("births", "deaths")


class Multiplied(Wrapper):
    """A model whose upward rates are all multiplied by one factor, and its downward by another."""

    _births: jax.Array
    _deaths: jax.Array

    _rates_are_safe = Wrapper._rates_are_safe  # type: ignore[assignment]
    _limits = Wrapper._limits
    _takes_variables: ClassVar[bool] = True

    def _multiplied(self, n: jax.Array, method: str) -> Rates:
        pairs = zip(self.jumps, each_rate(self.model, n, method), strict=True)
        factors: dict[int, Array | int] = {1: self._births, 0: 1, -1: self._deaths}
        return [w * factors[np.sign(np.sum(jump))] for jump, w in pairs]

    def rates(self, n: jax.Array) -> Rates:
        return self._multiplied(n, "rates")

    def leading_rates(self, n: jax.Array) -> Rates:
        return self._multiplied(n, "leading_rates")

    def subleading_rates(self, n: jax.Array) -> Rates:
        return self._multiplied(n, "subleading_rates")


class Scaling(Wrapper):
    """A wrapper that multiplies the inner parameters of these `_names`."""

    _names: tuple[str, ...] = eqx.field(static=True)
    _too_large: ClassVar[str] = "more states matter than the limit in a changing world"
    _takes_variables: ClassVar[bool] = True

    def _set_names(self, model: Model, argument: str, given: object, example: str) -> None:
        require_model(model)
        if not isinstance(given, Mapping):
            raise TypeError(f"{argument} must be a dict, such as {example}, not {given!r:.80}.")
        seen = observer(model)
        of_counts = parameters(seen).keys() - parameters(seen.model).keys() if seen else set()
        known = [x for x in adjustable(model) if not x.endswith("]") and x not in of_counts]
        known += sorted({x.partition("[")[0] for x in adjustable(innermost(model)) if "," in x})
        for name in given:
            if name not in (*known, *FLOWS):
                raise ValueError(f"{argument}: " + unknown("parameter", name, [*known, *FLOWS]))
        self.model, self._names = model, tuple(given)

    def _scaled_by(self, name: str) -> list[str]:
        """The parameters that the factor of this name multiplies. For a matrix, all its entries."""
        return [x for x in parameters(self.model) if x == name or x.startswith(f"{name}[")]

    def _scaled(self, factors: Mapping[str, Array]) -> Model:
        """The inner model, under one factor for each name."""
        values = parameters(self.model)
        own = {name: x for name, x in factors.items() if name not in FLOWS}
        scaled = {k: values[k] * x for name, x in own.items() for k in self._scaled_by(name)}
        inner = with_parameters(self.model, scaled)
        if not factors.keys() & {*FLOWS}:
            return inner
        births, deaths = (as_floats(name, factors.get(name, 1.0)) for name in FLOWS)
        return with_innermost(inner, lambda model: Multiplied(model, births, deaths))

    @property
    def _may_break_rules(self) -> bool:
        """Whether a scaled parameter needs checking. Factors are never negative, so most do not."""
        names = [k for name in self._names if name not in FLOWS for k in self._scaled_by(name)]
        specs = [parameter_fields(self.model)[k] for k in names]
        is_bounded = any(bounds(x) != (0, np.inf) or x.metadata.get("positive") for x in specs)
        return bool(is_bounded or (specs and self.model._limits()))

    def _rules_under(self, inner: Model, factors: Mapping[str, Array]) -> Iterator[Rule]:
        own = {name: x for name, x in factors.items() if name not in FLOWS}
        return parameter_rules(self._with(model=inner)._scaled(own))


class Factored(Scaling):
    """A wrapper that multiplies inner parameters by one of several sets of factors."""

    _numbers: dict[str, jax.Array]
    _count: int = eqx.field(static=True)

    def _store(
        self, model: Model, factors: Any, count: int, each: str, own: dict[str, Array]
    ) -> None:
        self._set_names(model, "factors", factors, "{'K': [1, 0.5]}")
        for name, given in factors.items():
            if (x := as_list(f"{name}_factor", given)).shape[-1:] != (count,):
                raise ValueError(
                    f"The factors on {name} have the shape {x.shape}. Their last axis needs the "
                    f"length {count}: one for each {each}."
                )
            own |= entries_by_name(f"{name}_factor", x)
        self._numbers, self._count = own, count

    @property
    def factors(self) -> dict[str, Float[Array, "*grid entries"]]:
        return {name: from_entries(f"{name}_factor", self._numbers) for name in self._names}

    def _under_entry(self, i: Int[Array, ""] | int) -> Model:
        """One point's inner model under entry i of the factors. For i < 0 the factors are 1."""
        return self._scaled({k: jnp.where(i < 0, 1, x[i]) for k, x in self.factors.items()})

    def _entry(self, i: int) -> dict[str, Array]:
        return {name: self._numbers[f"{name}_factor[{i}]"] for name in self._names}

    def _rules(self) -> Iterator[Rule]:
        for i in range(self._count if self._may_break_rules else 0):
            for rule in self._rules_under(self.model, self._entry(i)):
                yield rule._replace(name=f"under entry {i} of the factors, {rule.name}")
