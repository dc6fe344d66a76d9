"""A world that changes: catastrophes, environments that switch at random, and known stages.

Each entry of a list of numbers, such as `K_factor[1]`, is a parameter of its own.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._numerics.arrays import as_floats, concrete, has_tracers, spans_hosts
from .._numerics.markov import long_run_laws
from .._output.text import unknown
from ._base import Model, Rule, field, parameter_fields, parameters, require_model, with_parameters
from ._observed import observer
from ._status import parameter_rules, static_count
from ._wrappers import Multiplied, Started, Wrapper, layers, with_innermost

# The factors that act on all of the innermost model's upward rates, and on all its downward ones.
FLOWS = ("births", "deaths")
MOST_ENVIRONMENTS = 16


class Catastrophes(Wrapper):
    """At the rate `frequency`, each individual lives with the chance `survival`, independently.

    >>> model = aj.Catastrophes(aj.Linear(b=0, d=0, immigration=2), frequency=1, survival=0.5)
    >>> round(float(aj.mte(model, n0=1)), 6)
    6.652693
    """

    frequency: jax.Array
    survival: jax.Array = field(upper=1.0)
    _too_large: ClassVar[str] = "more states matter than the limit under Catastrophes, of 65,536"


def _as_list(name: str, given: ArrayLike) -> Array:
    try:
        return as_floats(name, given)
    except TypeError as error:
        remedy = "To mix numbers and arrays, use jnp.stack(jnp.broadcast_arrays(…), axis=-1)."
        raise TypeError(f"{error} {remedy}" if isinstance(given, list) else error) from None


def _entries(name: str, x: Array, axes: int = 1) -> dict[str, Array]:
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
            if (x := _as_list(f"{name}_factor", given)).shape[-1:] != (count,):
                raise ValueError(
                    f"The factors on {name} have the shape {x.shape}. Their last axis needs the "
                    f"length {count}: one for each {each}."
                )
            own |= _entries(f"{name}_factor", x)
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


class Switching(Factored):
    """An environment that moves from i to j at the rate `transitions[i][j]`.

    Args:
        model: any model.
        factors: as `{"K": [1, 0.3], "births": [1, 0.6]}`, with an entry for each environment on the
            last axis. Each multiplies the inner parameter of its name; "births" and "deaths"
            multiply all upward and all downward rates. As a parameter, the first is `K_factor`.
        transitions: a square matrix on the last two axes, whose diagonal is 0.
        start: the first environment. By default it has the stationary law.

    >>> model = aj.Switching(aj.Linear(b=0, d=1), {"d": [0, 2]}, [[0, 1], [0, 0]], start=0)
    >>> round(float(aj.mte(model, n0=1)), 6)
    1.5
    """

    start: int | None = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        factors: Mapping[str, ArrayLike],
        transitions: ArrayLike,
        start: int | None = None,
    ):
        rates = _as_list("transitions", transitions)
        if rates.ndim < 2 or rates.shape[-1] != rates.shape[-2] or not rates.shape[-1]:
            raise ValueError(
                f"transitions must be a square matrix, not of the shape {rates.shape}."
            )
        count = rates.shape[-1]
        if (total := count * environment_count(model)) > MOST_ENVIRONMENTS:
            raise ValueError(f"{total} environments pass the limit of {MOST_ENVIRONMENTS}.")
        if (known := concrete(rates)) is not None and np.any(np.diagonal(known, 0, -2, -1) != 0):
            raise ValueError("transitions must have 0 on its diagonal, and the rates beside it.")
        own = _entries("transitions", rates, axes=2)
        own = {name: x for i, (name, x) in enumerate(own.items()) if i % (count + 1)}
        self._store(model, factors, count, "environment", own)
        self.start = None if start is None else static_count("start", start, most=count - 1)

    @property
    def _shows(self) -> tuple[str, ...]:
        return "factors", "transitions", "start"

    def _matrix(self) -> Float[Array, "environments environments *grid"]:
        pairs = np.ndindex(self._count, self._count)
        entries = jnp.broadcast_arrays(
            *(self._numbers.get(f"transitions{list(x)}", 0.0) for x in pairs)
        )
        return jnp.stack(entries).reshape(self._count, self._count, *entries[0].shape)

    @property
    def transitions(self) -> Float[Array, "*grid environments environments"]:
        return jnp.moveaxis(self._matrix(), (0, 1), (-2, -1))

    def _laws(self) -> Float[Array, "2 environments *grid"]:
        """At the start, and in the long run."""
        laws = long_run_laws(self._matrix())
        if self.start is None:
            return jnp.stack([laws.mean(axis=0)] * 2)
        return jnp.stack([jnp.zeros_like(laws[0]).at[self.start].set(1), laws[self.start]])

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if self.start is None:
            laws = long_run_laws(self._matrix())
            is_one = jnp.ptp(laws, axis=0).max(axis=0) < 1e-3
            text = "have a single stationary law, or else give start"
            yield Rule(is_one, "the environments of transitions", None, text)


class Stages(Factored):
    """Known changes. From the time `at[i]` on, entry i of each factor applies, and 1 before.

    The clock is the data's for `Counts`, and otherwise begins at 0.

    Args:
        model: any model.
        at: rising times, on a last axis.
        factors: as for `Switching`, with an entry for each time.

    >>> model = aj.Stages(aj.Linear(b=0, d=1), at=[0, 3], factors={"d": [0, 2]})
    >>> round(float(aj.mte(model, n0=1)), 6)
    3.5
    """

    _times: dict[str, jax.Array] = field(lower=-np.inf, metadata={"is_time": True})

    def __init__(self, model: Model, at: ArrayLike, factors: Mapping[str, ArrayLike]):
        times = _as_list("at", at)
        if not (times.ndim and times.shape[-1]):
            raise ValueError(f"at must be a list of at least one time, not of shape {times.shape}.")
        self._store(model, factors, times.shape[-1], "time in `at`", {})
        self._times = _entries("at", times)

    @property
    def _shows(self) -> tuple[str, ...]:
        return "at", "factors"

    @property
    def at(self) -> Float[Array, "*grid stages"]:
        return jnp.stack(jnp.broadcast_arrays(*self._each_time()), axis=-1)

    def _each_time(self) -> list[Array]:
        return [self._times[f"at[{i}]"] for i in range(self._count)]

    @property
    def final(self) -> Model:
        """The inner model as it is in the last stage."""
        return self._scaled(self._entry(self._count - 1))

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        times = self._each_time()
        for i in range(1, self._count):
            yield Rule(times[i] > times[i - 1], f"at[{i}]", times[i], f"be later than at[{i - 1}]")


def layers_of(model: Model, kind: type) -> list[Any]:
    return [x for x in layers(model) if isinstance(x, kind)]


def environment_count(model: Model) -> int:
    return functools.reduce(lambda total, x: total * x._count, layers_of(model, Switching), 1)


def is_changing(model: Model) -> bool:
    """Whether the model's `rates` alone are not the whole of it."""
    return any(isinstance(x, Factored | Catastrophes | Started) for x in layers(model))


def is_dense(model: Model) -> bool:
    """Whether a jump can lead to any lower size."""
    return bool(layers_of(model, Catastrophes))
