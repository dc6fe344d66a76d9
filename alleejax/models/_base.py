"""What a model is: parameters, jumps, and the rate of each jump."""

import abc
import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, SupportsFloat, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._batching.stages import array_module, on_host
from .._numerics.arrays import as_floats, spans_hosts, unmasked
from ._landscape import Landscape

Rates = Sequence[Any]
AnyModel = TypeVar("AnyModel", bound="Model")


def field(
    *, lower: float = 0.0, upper: float = math.inf, shared: bool = False, **options: Any
) -> Any:
    """Describe a field of a `Model`.

    Args:
        lower: the least valid value. `fit` keeps to it.
        upper: the greatest valid value.
        shared: whether every grid point gets the whole field, as for a network or a matrix of
            weights. A shared field has no bounds.
        **options: for `equinox.field`, such as `default=` or `static=True`.
    """
    if not all(isinstance(x, SupportsFloat) for x in (lower, upper)):
        raise TypeError(f"lower and upper must each be one number, not {lower!r} and {upper!r}.")
    if not lower < upper:
        raise ValueError(f"lower = {lower} must be below upper = {upper}.")
    metadata = {**options.pop("metadata", {}), "bounds": (lower, upper), "shared": shared}
    return eqx.field(metadata=metadata, **options)


def positive(**options: Any) -> Any:
    """A field that may not be 0, because a rate divides by it."""
    return field(metadata={"positive": True, **options.pop("metadata", {})}, **options)


def datum(**metadata: Any) -> Any:
    """A field that varies over the grid but is not a parameter. Its wrapper's `_rules` check it."""
    return field(metadata={"is_data": True, **metadata})


class Limit(NamedTuple):
    """A bound on one parameter that the other parameters set."""

    name: str
    lower: Any
    upper: Any
    text: str


class Rule(NamedTuple):
    """Something that a point must keep to: "`name` = `value` must `text`"."""

    kept: Any
    name: str
    value: Any
    text: str


class Model(eqx.Module):
    """A population of size n that jumps to n + `jumps[i]` at the rate `rates(n)[i]`.

    Each field is a non-negative parameter, unless `field` says otherwise. Fields may be arrays
    that broadcast to a grid of models; `rates` is written for one point and one n. A jump that
    would pass 0 ends at 0.

    >>> class Predation(aj.Model):
    ...     r: jax.Array
    ...     K: jax.Array
    ...     attack: jax.Array
    ...     jumps = (1, -1)
    ...
    ...     def rates(self, n):
    ...         return self.r * n, self.r * n**2 / self.K + self.attack * n / (1 + n / 10)
    >>> aj.log_mte(Predation(r=1.0, K=[60, 80, 100], attack=1.2)).shape
    (3,)
    """

    jumps: ClassVar[tuple[int, ...]]
    # Whether valid parameters alone make the rates non-negative, which spares checking them.
    _rates_are_safe: ClassVar[bool] = False
    # What to say where too many states matter, if a wrapper is the likely cause.
    _too_large: ClassVar[str] = ""
    # What to say of any status, by its code, in place of the usual words.
    _reasons: ClassVar[Mapping[Any, str]] = {}
    # Whether the library put this wrapper on, so that a message names what is inside it.
    _is_hidden: ClassVar[bool] = False

    @abc.abstractmethod
    def rates(self, n: jax.Array) -> Rates:
        """The rate of each jump for a whole population of size n, a float. Never negative."""

    def leading_rates(self, n: jax.Array) -> Rates:
        """The rates to leading order in the system's size. The mean field and WKB use them."""
        return self.rates(n)

    def subleading_rates(self, n: jax.Array) -> Rates:
        """The next order of the rates. It enters WKB's prefactor."""
        return (0.0,) * len(self.jumps)

    def _landscape(self) -> Landscape | None:
        """The mean field's closed form, where there is one."""
        return None

    def _paper_scales(self) -> tuple[jax.Array, jax.Array] | None:
        """R0 and N, for the models of Méndez et al., who define them."""
        return None

    def _limits(self) -> tuple[Limit, ...]:
        """One constraint among the parameters, solved for each of them in turn."""
        return ()

    def _rules(self) -> Iterable[Rule]:
        """What a wrapper's own numbers must keep to, beside their bounds."""
        return ()

    def __init_subclass__(cls, **options: Any) -> None:
        """A class that overrides the rates does not inherit what was derived from the old ones."""
        super().__init_subclass__(**options)
        derived = []
        if {"rates", "leading_rates", "jumps"} & vars(cls).keys():
            derived += ["_landscape", "_paper_scales"]
        if "rates" in vars(cls):
            derived += ["leading_rates", "subleading_rates", "_rates_are_safe", "_limits"]
        for name in derived:
            if name not in vars(cls):
                setattr(cls, name, vars(Model)[name])

    def __check_init__(self) -> None:
        for spec in dataclasses.fields(self):
            if not spec.metadata.get("static"):
                object.__setattr__(self, spec.name, _converted(spec, getattr(self, spec.name)))
        self._check_jumps()
        broadcast_shape(parameters(self))

    def _check_jumps(self) -> None:
        jumps = getattr(self, "jumps", None)
        whole = isinstance(jumps, tuple | list) and all(isinstance(j, int) and j for j in jumps)
        if not (whole and jumps):
            raise TypeError(
                f"{type(self).__name__}.jumps must be a tuple of whole numbers other than 0, "
                f"such as `jumps = (1, -1)` without an annotation, not {jumps!r}."
            )

    def __repr__(self) -> str:
        return eqx.tree_pformat(jax.tree.map(_readable, self), width=100)


def _readable(x: Any) -> Any:
    """A small array's numbers to six digits, for a repr. Equinox would show only its type."""
    if (
        not eqx.is_inexact_array(x)
        or isinstance(x, jax.core.Tracer)
        or spans_hosts(x)
        or not 0 < x.size <= 8
    ):
        return x
    return np.vectorize(lambda entry: float(f"{entry:.6g}"))(x).tolist()


def _converted(spec: dataclasses.Field, value: Any) -> Any:
    """A field's value as it is stored, with its numbers as arrays of the working precision."""
    if spec.metadata.get("inner"):
        require_model(value)
        return value
    if value is None and spec.metadata.get("optional"):
        return None
    if spec.metadata.get("shared"):
        value = jax.tree.map(lambda x: unmasked(x) if np.ma.isMaskedArray(x) else x, value)
        numbers = jax.tree.leaves(value) if isinstance(value, list) else [value]
        plain = all(isinstance(x, int | float) for x in numbers)
        floats = isinstance(value, np.ndarray) and value.dtype.kind == "f"
        return as_floats(spec.name, value) if plain or floats else value
    if isinstance(value, Mapping):
        return {name: as_floats(name, item) for name, item in value.items()}
    if callable(value) or isinstance(value, eqx.Module):
        raise TypeError(
            f"{spec.name} is not a number. Declare a network or a function with "
            "`aj.field(shared=True)`."
        )
    return as_floats(spec.name, value)


def broadcast_shape(arrays: Mapping[str, Any]) -> tuple[int, ...]:
    """The shape that named arrays broadcast to, or an error that lists their shapes."""
    shapes = {name: np.shape(x) for name, x in arrays.items()}
    try:
        return np.broadcast_shapes(*{*shapes.values()})
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"These shapes do not broadcast: {listed}. For every combination of two lists, "
            "give one of them a new axis, as in x[:, None]."
        ) from None


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        held = isinstance(getattr(model, "model", None), Model)
        given = f"a {type(model).__name__}. Pass its `.model`" if held else f"{model!r:.80}"
        raise TypeError(f"model must be an instance of a Model, not {given}.")


def require_one_variable(model: Model) -> None:
    require_model(model)
    if not isinstance(model.jumps[0], int):
        raise TypeError(
            "This function takes a model of one variable, and not a structured one. The manual's "
            "page on structured populations lists the functions that take several."
        )


@functools.lru_cache(maxsize=256)
def _fields_of(cls: type[Model]) -> list[dataclasses.Field]:
    specs = dataclasses.fields(cls)
    return [s for s in specs if not any(map(s.metadata.get, ("static", "shared", "inner")))]


def _inner(model: Model) -> Model | None:
    """What a wrapper wraps."""
    spec = type(model).__dataclass_fields__.get("model")
    return vars(model)["model"] if spec and spec.metadata.get("inner") else None


def _own_fields(model: Model) -> list[tuple[dataclasses.Field, Any]]:
    """One layer's parameter fields and their values. `vars` avoids Equinox's slow look-up."""
    require_model(model)
    held = vars(model)
    absent = held.get("_absent", ())
    return [(spec, held[spec.name]) for spec in _fields_of(type(model)) if spec.name not in absent]


def _own_parameters(model: Model) -> dict[str, tuple[dataclasses.Field, Any]]:
    """One layer's parameters by name. A field that is a dict holds one for each key."""
    own: dict[str, tuple[dataclasses.Field, Any]] = {}
    for spec, value in _own_fields(model):
        if value is None and "if_none" in spec.metadata:
            value = spec.metadata["if_none"](model)
        entries = value if isinstance(value, dict) else {spec.name: value}
        own |= {name: (spec, x) for name, x in entries.items()}
    return own


def _names(wrapper: Model, inner: Model) -> tuple[dict[str, str], dict[str, str]]:
    """What the inner parameters and the wrapper's own are called. Those that clash get a prefix."""
    own, within = _own_parameters(wrapper), _all_parameters(inner)
    twice = own.keys() & {name.rpartition(".")[2] for name in within}
    return (
        {k: f"model.{k}" if k.rpartition(".")[2] in twice else k for k in within},
        {k: f"{type(wrapper).__name__}.{k}" if k in twice else k for k in own},
    )


def inner_limits(wrapper: Model) -> tuple[Limit, ...]:
    """The limits of the model inside, under the names that its parameters have in the wrapper."""
    inner = vars(wrapper)["model"]
    names, _ = _names(wrapper, inner)
    return tuple(x._replace(name=names[x.name]) for x in inner._limits())


def _all_parameters(model: Model) -> dict[str, tuple[dataclasses.Field, Any]]:
    own = _own_parameters(model)
    if (inner := _inner(model)) is None:
        return own
    pairs = zip(_names(model, inner), (_all_parameters(inner), own), strict=True)
    return {names[k]: x for names, layer in pairs for k, x in layer.items()}


def parameter_fields(model: Model) -> dict[str, dataclasses.Field]:
    """The field of each parameter that varies over the grid."""
    return {name: spec for name, (spec, _) in _all_parameters(model).items()}


def parameters(model: Model) -> dict[str, Any]:
    """The parameters that vary over the grid, by name, those of inner models first."""
    return {name: value for name, (_, value) in _all_parameters(model).items()}


def adjustable(model: Model) -> dict[str, Any]:
    """The `parameters` that a user may estimate or vary, which leaves out a wrapper's data."""
    every = _all_parameters(model).items()
    return {name: value for name, (spec, value) in every if not spec.metadata.get("is_data")}


def data_of(layer: Model) -> list[Any]:
    """The values of one layer's fields that are neither parameters nor weights."""
    return [vars(layer)[x.name] for x in dataclasses.fields(layer) if x.metadata.get("is_data")]


def with_parameters(model: AnyModel, values: Mapping[str, Any]) -> AnyModel:
    """A copy of the model with some parameters replaced, unchecked."""
    fields, copy = _own_fields(model), jax.tree.map(lambda x: x, model)
    if (inner := _inner(model)) is not None:
        within, values = (
            {k: values[name] for k, name in names.items() if name in values}
            for names in _names(model, inner)
        )
        object.__setattr__(copy, "model", with_parameters(inner, within))
    for spec, old in fields:
        if isinstance(old, dict):
            object.__setattr__(copy, spec.name, {k: values.get(k, x) for k, x in old.items()})
        else:
            object.__setattr__(copy, spec.name, values.get(spec.name, old))
    return copy


def at_rows(model: AnyModel, shape: tuple[int, ...], rows: Any) -> AnyModel:
    """The model at some flat positions of a grid of this shape. Single values stay single."""

    def gather(x: Any) -> Any:
        if np.size(x) == 1:
            return array_module(x).reshape(on_host(x), ()) if np.ndim(x) else x
        xp = array_module(x, rows)
        return xp.broadcast_to(x, shape).ravel()[rows]

    return with_parameters(model, {name: gather(x) for name, x in parameters(model).items()})


def bounds(spec: dataclasses.Field) -> tuple[float, float]:
    return spec.metadata.get("bounds", (0.0, math.inf))


def within_bounds(spec: dataclasses.Field, x: Any) -> Any:
    lower, upper = bounds(spec)
    above = x > lower if spec.metadata.get("positive") else x >= lower
    return above & (x <= upper) & (abs(x) < math.inf)


def each_rate(model: Model, n: jax.Array, method: str = "rates") -> list[jax.Array]:
    """What one of the model's three rate methods returns for one n, checked for its form."""
    if not n.ndim:
        require_one_variable(model)
    try:
        rates = getattr(model, method)(n)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"JAX cannot trace {type(model).__name__}.{method}. Use jax.numpy in place of numpy "
            "and math, and jnp.where or jnp.maximum in place of `if` and `max`."
        ) from error
    listed = isinstance(rates, tuple | list) or np.ndim(rates) == 1
    if not listed or len(rates) != len(model.jumps) or any(np.size(w) != 1 for w in rates):
        raise TypeError(
            f"{type(model).__name__}.{method} must return a tuple of {len(model.jumps)} numbers, "
            f"one for each of the jumps {tuple(model.jumps)}. A field that is one array for all "
            "grid points needs `aj.field(shared=True)`."
        )
    return [jnp.asarray(w, n.dtype).reshape(()) for w in rates]
