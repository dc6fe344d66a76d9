"""A model from its class and named values, of which some may belong to wrappers."""

import dataclasses
from collections.abc import Mapping

from jax.typing import ArrayLike

from ._base import Model
from ._catastrophes import Catastrophes
from ._fluctuating import Fluctuating
from ._observed import COUNT_DISTRIBUTIONS, Observed

# The values that add each wrapper, from the inside out.
WRAPPERS: dict[type[Model], tuple[str, ...]] = {
    Fluctuating: ("variance",),
    Catastrophes: ("frequency", "survival"),
    Observed: (*COUNT_DISTRIBUTIONS, "initial"),
}


def own_fields(cls: type[Model]) -> dict[str, dataclasses.Field]:
    return {x.name: x for x in dataclasses.fields(cls) if x.init}


def required_names(cls: type[Model]) -> list[str]:
    """The names of the fields that have neither a default nor a default factory."""
    return [name for name, x in own_fields(cls).items() if x.default is x.default_factory]


def wrapping_names(cls: type[Model]) -> set[str]:
    """The names that add a wrapper to this class. A field of its own hides such a name."""
    return {name for each in WRAPPERS.values() for name in each} - own_fields(cls).keys()


def wrapped(model: Model, values: Mapping[str, ArrayLike]) -> Model:
    """The model inside each wrapper for which a value is given."""
    for wrapper, names in WRAPPERS.items():
        if own := {name: values[name] for name in names if name in values}:
            model = wrapper(model, **own)  # type: ignore[call-arg]
    return model
