"""Factors on the parameters of a model, which differ between environments or stages.

Each entry of a list of numbers, such as `K_factor[1]`, is a parameter of its own.
"""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .._numerics.arrays import as_floats, has_tracers, spans_hosts
from .._output.text import unknown
from ._base import (
    Model,
    Rates,
    Rule,
    each_rate,
    parameter_fields,
    parameters,
    require_model,
    with_parameters,
)
from ._observed import observer
from ._status import parameter_rules
from ._wrappers import Wrapper, with_innermost

# The factors that act on all of the innermost model's upward rates, and on all its downward ones.
FLOWS = ("births", "deaths")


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


def as_list(name: str, given: ArrayLike) -> Array:
    try:
        return as_floats(name, given)
    except TypeError as error:
        remedy = "To mix numbers and arrays, use jnp.stack(jnp.broadcast_arrays(…), axis=-1)."
        raise TypeError(f"{error} {remedy}" if isinstance(given, list) else error) from None


def entries_by_name(name: str, x: Array, axes: int = 1) -> dict[str, Array]:
    """By their names. NumPy takes them out, since JAX would compile for each."""
    known: Any = x if has_tracers(x) or spans_hosts(x) else np.asarray(x)
    return {f"{name}{list(i)}": known[(..., *i)] for i in np.ndindex(x.shape[x.ndim - axes :])}


class Factored(Wrapper):
    """A wrapper that multiplies inner parameters by one of several sets of factors."""

    _numbers: dict[str, jax.Array]
    _names: tuple[str, ...] = eqx.field(static=True)
    _count: int = eqx.field(static=True)
    _too_large: ClassVar[str] = "more states matter than the limit in a changing world"

    def _store(
        self, model: Model, factors: Any, count: int, each: str, own: dict[str, Array]
    ) -> None:
        require_model(model)
        if not isinstance(factors, Mapping):
            raise TypeError(
                f"factors must be a dict, such as {{'K': [1, 0.5]}}, not {factors!r:.80}."
            )
        seen = observer(model)
        of_counts = parameters(seen).keys() - parameters(seen.model).keys() if seen else set()
        known = [x for x in parameters(model) if not x.endswith("]") and x not in of_counts]
        for name, given in factors.items():
            if name not in (*known, *FLOWS):
                raise ValueError("factors: " + unknown("parameter", name, [*known, *FLOWS]))
            if (x := as_list(f"{name}_factor", given)).shape[-1:] != (count,):
                raise ValueError(
                    f"The factors on {name} have the shape {x.shape}. Their last axis needs the "
                    f"length {count}: one for each {each}."
                )
            own |= entries_by_name(f"{name}_factor", x)
        self.model, self._numbers, self._names, self._count = model, own, tuple(factors), count

    def _listed(self, name: str, axis: int = -1) -> Float[Array, "*shape"]:
        entries = (self._numbers[f"{name}[{i}]"] for i in range(self._count))
        return jnp.stack(jnp.broadcast_arrays(*entries), axis=axis)

    @property
    def factors(self) -> dict[str, Float[Array, "*grid entries"]]:
        return {name: self._listed(f"{name}_factor") for name in self._names}

    def _scaled(self, factors: Mapping[str, Array]) -> Model:
        """The inner model, under one factor for each name."""
        values = parameters(self.model)
        scaled = {k: values[k] * x for k, x in factors.items() if k not in FLOWS}
        inner = with_parameters(self.model, scaled)
        if not factors.keys() & {*FLOWS}:
            return inner
        births, deaths = (as_floats(name, factors.get(name, 1.0)) for name in FLOWS)
        return with_innermost(inner, lambda model: Multiplied(model, births, deaths))

    def _under_entry(self, i: Int[Array, ""]) -> Model:
        """Of one point. Before the first entry, the factors are 1."""
        factors = {name: self._listed(f"{name}_factor", axis=0)[i] for name in self._names}
        return self._scaled({name: jnp.where(i < 0, 1, x) for name, x in factors.items()})

    def _entry(self, i: int) -> dict[str, Array]:
        return {name: self._numbers[f"{name}_factor[{i}]"] for name in self._names}

    def _rules(self) -> Iterator[Rule]:
        names = [name for name in self._names if name not in FLOWS]
        fields = parameter_fields(self.model)
        is_bounded = [
            fields[k].metadata.get("bounds", (0, np.inf)) != (0, np.inf)
            or fields[k].metadata.get("positive")
            for k in names
        ]
        # A factor is never negative, so most parameters stay within their bounds by themselves.
        if not (any(is_bounded) or (names and self.model._limits())):
            return
        for i in range(self._count):
            inner = self._scaled({k: x for k, x in self._entry(i).items() if k in names})
            for kept, name, value, text in parameter_rules(inner):
                yield Rule(kept, f"under entry {i} of the factors, {name}", value, text)

    def __repr__(self) -> str:
        shown = {name: _shown(getattr(self, name)) for name in self._shows}
        listed = ", ".join(f"{name}={x}" for name, x in shown.items())
        return f"{type(self).__name__}(model={self.model!r}, {listed})"

    @property
    def _shows(self) -> tuple[str, ...]:
        return ("factors",)


def _shown(x: Any) -> Any:
    return jax.tree.map(
        lambda y: (
            y if has_tracers(y) or spans_hosts(y) or np.size(y) > 256 else np.asarray(y).tolist()
        ),
        x,
    )
