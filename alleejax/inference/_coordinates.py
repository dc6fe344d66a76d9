"""Free parameters as a vector without constraints."""

import dataclasses
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._batching.stages import brief_stage
from .._numerics.arrays import Either, float_type, has_tracers
from .._output.text import unknown
from ..models._base import (
    Model,
    adjustable,
    bounds,
    parameter_fields,
    parameters,
    with_parameters,
    within_bounds,
)
from ..models._status import report_first
from ..models._wrappers import layers, title

Vector = Float[Either, " coordinates"]


class Coordinates(eqx.Module):
    """x = 0 is the start, and one unit of x is about a factor e in a parameter.

    A parameter between two bounds is lower + 1/(1/E + 1/(upper − lower)), with E = scale · exp(x).
    One without bounds is start + scale · x. A constraint among parameters bounds one of them.

    Attributes:
        mixing: if given, `mixing @ x` takes the place of x.
        offsets: if given, `offsets @` the moves of the bounded parameters is added to that.
    """

    start: Model
    scales: dict[str, jax.Array]
    free: tuple[str, ...] = eqx.field(static=True)
    mixing: Float[Array, "coordinates coordinates"] | None = None
    offsets: Float[Array, "coordinates coordinates"] | None = None

    @staticmethod
    def of(model: Model, free: tuple[str, ...]) -> "Coordinates":
        """A start on a bound, or beyond a constraint, is moved inside."""
        coordinates = Coordinates(model, {}, free)
        coordinates.scales.update({name: coordinates._scale(name) for name in coordinates._order()})
        coordinates._refuse_bad_start()
        return coordinates

    def _scale(self, name: str) -> jax.Array:
        """The scale that puts x = 0 at the start, or just inside if the start is not."""
        x, (least, most) = np.asarray(parameters(self.start)[name]), self._own_bounds(name)
        if (least, most) == (-math.inf, math.inf):
            return jax.device_put(np.maximum(np.abs(x), 1))
        lower, upper = map(np.asarray, self._bounds(name))
        edge, room = (lower, x - lower) if least > -math.inf else (upper, upper - x)
        with np.errstate(all="ignore"):
            width = upper - lower
            nudge = np.minimum(np.where(edge != 0, np.abs(edge) / 10, 0.01), width / 10)
            room = np.where(room > 0, np.minimum(room, 0.999 * width), nudge)
            return jax.device_put(np.asarray(room / (1 - room / width), x.dtype))

    def _refuse_bad_start(self) -> None:
        """A free parameter may break a constraint, but not its own bounds."""
        values, specs = parameters(self.start), parameter_fields(self.start)
        bad = {k: values[k] for k in self.free if not np.all(_is_usable(specs[k], values[k]))}
        report_first(with_parameters(self.first_model(), bad))

    def _own_bounds(self, name: str) -> tuple[float, float]:
        return bounds(parameter_fields(self.start)[name])

    def _constrained(self) -> str | None:
        return next((x.name for x in self.start._limits() if x.name in self.free), None)

    def _order(self) -> list[str]:
        return sorted(self.free, key=lambda name: name == self._constrained())

    def _bounds(self, name: str, model: Model | None = None) -> tuple[Array | float, Array | float]:
        if name != self._constrained():
            return self._own_bounds(name)
        model = self.start if model is None else model
        limit, own = next(x for x in model._limits() if x.name == name), parameters(model)[name]
        lower, upper, _ = jnp.broadcast_arrays(limit.lower, limit.upper, own)
        padded = (1,) * (lower.ndim - own.ndim) + own.shape
        axes = tuple(i for i, size in enumerate(padded) if size == 1)
        return lower.max(axes).reshape(own.shape), upper.min(axes).reshape(own.shape)

    @property
    def size(self) -> int:
        return sum(x.size for x in self.scales.values())

    @property
    def times(self) -> list[str]:
        """The free parameters that are times of the clock."""
        fields = parameter_fields(self.start)
        return [name for name in self.free if fields[name].metadata.get("is_time")]

    def places_of_times(self) -> list[int]:
        places = self.split(np.arange(self.size))
        return [int(i) for name in self.times for i in places[name].flat]

    def split(self, vector: Any) -> dict[str, Any]:
        """A vector with an entry for each coordinate, as an array for each parameter."""
        shapes = [self.scales[name].shape for name in self.free]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        parts = zip(self.free, shapes, ends, strict=True)
        return {k: vector[end - math.prod(shape) : end].reshape(shape) for k, shape, end in parts}

    def labels(self) -> list[str]:
        """Of each coordinate, such as 'b' or 'b[1, 0]'."""
        shapes = {name: self.scales[name].shape for name in self.free}
        return [
            k + str(list(i)) * bool(i) for k, shape in shapes.items() for i in np.ndindex(shape)
        ]

    def ranges(self) -> np.ndarray:
        """The bounds that each coordinate's field declares, as (coordinate, 2)."""
        sizes = [self.scales[name].size for name in self.free]
        return np.repeat([self._own_bounds(name) for name in self.free], sizes, axis=0)

    def at_each(self, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`values_and_derivatives` for each row of `xs`."""
        pairs = map(self.values_and_derivatives, xs.astype(float_type()))
        values, derivatives = zip(*pairs, strict=True)
        return np.array(values), np.array(derivatives)

    def model(self, x: Vector) -> Model:
        if has_tracers(x):
            return self._model(x)
        values = np.asarray(self.values_and_derivatives(np.asarray(x, float_type()))[0])
        return with_parameters(self.start, jax.device_put(self.split(values)))

    def first_model(self) -> Model:
        """At x = 0. It differs from `start` where that had to be moved inside the bounds."""
        return self.model(np.zeros(self.size))

    def _model(self, x: Vector) -> Model:
        if self.mixing is not None and self.offsets is not None:
            x = jnp.dot(self.mixing, x, precision="highest")
            here, start = (self.vector(parameters(self._unmixed(y))) for y in (x, 0 * x))
            x += jnp.dot(self.offsets, here - start, precision="highest")
        return self._unmixed(x)

    def _unmixed(self, x: Vector) -> Model:
        model, parts = self.start, self.split(x)
        for name in self._order():
            (lower, upper), scale = self._bounds(name, model), self.scales[name]
            if self._own_bounds(name) == (-math.inf, math.inf):
                value = parameters(model)[name] + scale * parts[name]
            elif self._own_bounds(name)[0] == -math.inf:
                value = upper - scale * jnp.exp(parts[name])
            else:
                rise, open_ended = scale * jnp.exp(parts[name]), upper == math.inf
                width = jnp.where(open_ended, 1, upper - lower)
                value = lower + rise / (1 + jnp.where(open_ended, 0, rise / width))
                value = jnp.minimum(value, upper)
            model = with_parameters(model, {name: value})
        return model

    def vector(self, values: Mapping[str, Array]) -> jax.Array:
        return jnp.concatenate([jnp.ravel(values[name]) for name in self.free])

    @brief_stage
    def values_and_derivatives(self, x: Vector) -> tuple[jax.Array, jax.Array]:
        """The free parameters as a vector, and its Jacobian."""

        def values(x: Vector) -> jax.Array:
            return self.vector(parameters(self._model(x)))

        return values(x), jax.jacfwd(values)(x)


def _is_usable(spec: dataclasses.Field, x: ArrayLike) -> Either:
    """As a start. A bound will do, even one that the parameter may not take."""
    x = np.asarray(x)
    return within_bounds(spec, x) | (np.isin(x, bounds(spec)) & np.isfinite(x))


def is_absent_transition(name: str, value: ArrayLike) -> bool:
    """A rate of 0 between two environments says that they do not meet, and is no parameter."""
    return "," in name and not np.any(value)


def _entries_of(model: Model, name: str) -> list[str]:
    """The parameters that make up a list, such as `K_factor`."""
    values = parameters(model)
    entries = [x for x in values if x.startswith(f"{name}[")]
    entries = [x for x in entries if not is_absent_transition(x, values[x])]
    return sorted(entries, key=lambda x: json.loads(x[len(name) :]))


def free_names(model: Model, free: object) -> dict[str, list[str]]:
    """The parameters that each free name stands for."""
    known = dict.fromkeys(x for name in adjustable(model) for x in (name.partition("[")[0], name))
    names = tuple(free) if isinstance(free, Iterable) and not isinstance(free, str) else (free,)
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"free must be a name or a list of names, not {free!r:.80}.")
        if name not in known and (twice := [x for x in known if x.endswith(f".{name}")]):
            raise ValueError(
                f"{name} occurs more than once in {title(model)}. Name one of {twice} instead."
            )
        if name not in known:
            fields = (spec for x in layers(model) for spec in dataclasses.fields(x))
            shared = any(spec.name == name and spec.metadata.get("shared") for spec in fields)
            hint = " Train a shared field with Optax, through log_likelihood." * shared
            raise ValueError(unknown("parameter", name, known) + hint)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"free must name one or more of {list(known)}, each once.")
    lists = {x: [x] if x in parameters(model) else _entries_of(model, x) for x in names}
    entries = [x for each in lists.values() for x in each]
    if not entries or len(set(entries)) < len(entries):
        raise ValueError(f"free must name one or more parameters, each once, not {entries}.")
    return lists
