"""From `MODEL name=value …` to a grid of models."""

import ast
import dataclasses
import importlib.util
import inspect
import math
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._output.text import unknown
from ..models._base import Model
from ..models._by_name import own_fields, required_names, wrapping_names
from ..models._classic import SIS, Hassell, Linear, Logistic, Ricker
from ..models._paper import Cooperative, MateLimited
from ..models._populations import TwoSexes
from ..models._reactions import ReactionNetwork, Reactions, parsed
from ..models._structured import StructuredModel
from ..models._wrappers import variables_of
from ._changes import Changes
from ._values import MOST_POINTS, listed, pairs, parse_value, start_entries

MODELS: dict[str, type[Model]] = {
    "cooperative": Cooperative,
    "mate-limited": MateLimited,
    "linear": Linear,
    "logistic": Logistic,
    "ricker": Ricker,
    "hassell": Hassell,
    "sis": SIS,
    "reactions": Reactions,
    "two-sexes": TwoSexes,
}
SCALES = {"N", "R0", "delta", "B"}
# The starting size of the variable x is the value named n0_x.
_START = "n0_"


def model_class(text: str) -> type[Model]:
    if ":" not in text:
        for name, cls in MODELS.items():
            if text.casefold().replace("_", "-") in (name, cls.__name__.casefold()):
                return cls
        raise ValueError(unknown("model", text, MODELS) + " Your own is file.py:Class.")
    file, _, name = text.rpartition(":")
    spec = importlib.util.spec_from_file_location(f"_alleejax_{Path(file).stem}", file)
    if spec is None or spec.loader is None or not Path(file).is_file():
        raise ValueError(f"There is no Python file {file!r}.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(Path(file).resolve().parent))  # for what it imports from beside it
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ValueError(f"{file} failed to load. {type(error).__name__}: {error}") from None
    classes = {k: x for k, x in vars(module).items() if inspect.isclass(x) and issubclass(x, Model)}
    if name not in classes:
        raise ValueError(f"{file}: " + unknown("subclass of Model named", name, classes))
    return classes[name]


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _is_list(spec: dataclasses.Field, text: str) -> bool:
    """Whether the commas separate several values of a setting, and not the entries of one."""
    return "," in text and spec.type in (str, int, "str", "int")


def _is_reaction(name: str) -> bool:
    return "->" in name or "→" in name


def start_in(values: Mapping[str, Any], model: Model) -> Any:
    """`n0` among a request's values, as the model takes it."""
    if not (variables := variables_of(model)):
        return values.get("n0")
    starts = {k.removeprefix(_START): x for k, x in values.items() if k.startswith(_START)}
    if not starts:
        raise ValueError(f"Give the start, as --n0 {','.join(f'{x}=5' for x in variables)}.")
    return starts


def start_columns(start: Any, model: Model) -> dict[str, Any]:
    """The start as columns to print. Variables may come as a dict, or on a last axis."""
    if not (variables := variables_of(model)):
        return {"n0": start}
    return {
        _START + k: start[k] if isinstance(start, dict) else start[..., i]
        for i, k in enumerate(variables)
    }


class Request:
    """A model's class and the values given, which include a command's own, such as n0.

    Attributes:
        values: numbers and lists, in the order given.
        settings: what all points share, such as a litter size.
        wrapping: the names that belong to wrappers. A model's own field of such a name wins.
        changes: what puts the model on a clock.
        choices: the settings that were given as lists, which only a sweep takes.
    """

    def __init__(self, model: str, items: list[str] | None, changes: Changes, **own: str | None):
        self.changes = changes
        self.cls, self.own = model_class(model), set(own)
        given = pairs(items) + [(k, x) for k, x in own.items() if x is not None]
        self.of_reactions = self.cls is Reactions
        if self.of_reactions and (reactions := {k: x for k, x in given if _is_reaction(k)}):
            is_network = len(parsed(reactions)[0]) > 1 or "counted" in dict(given)
            self.cls = ReactionNetwork if is_network else Reactions
        if issubclass(self.cls, StructuredModel) and "n0" in own:
            starts = [x for k, text in given if k == "n0" for x in start_entries(text).items()]
            given = [x for x in given if x[0] != "n0"] + [(_START + k, x) for k, x in starts]
            self.own |= {_START + k for k, _ in starts}
        names = [name for name, _ in given]
        specs = own_fields(self.cls)
        self.own -= specs.keys()
        self.wrapping = wrapping_names(self.cls) | {*changes.slope_names}
        self.by_scales = self.cls is Cooperative and bool(SCALES & set(names))
        self._check_names(model, names, specs)
        static = {
            k for k, x in specs.items() if x.metadata.get("static") or x.metadata.get("shared")
        }
        self.settings = {k: _literal(x) for k, x in given if k in static}
        self.choices = {k: x.split(",") for k, x in given if k in static and _is_list(specs[k], x)}
        self.values = {k: parse_value(k, x) for k, x in given if k not in static}
        self.axes = {k: x for k, x in self.values.items() if x.ndim}

    def _check_names(self, model: str, names: list[str], specs: dict[str, Any]) -> None:
        known, required = list(specs), required_names(self.cls)
        if self.by_scales:
            known, required = [*sorted(SCALES), "gamma"], ["N", "R0"]
        elif self.of_reactions:
            known, required = [x for x in names if _is_reaction(x) or x == "counted"], []
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"{name} is given twice.")
            if name in known or name in self.own | self.wrapping:
                continue
            if self.of_reactions:
                raise ValueError(f"{name!r} is no reaction. Quote each, as in 'X -> 2X=1.5'.")
            if isinstance(getattr(self.cls, name, None), int | float):
                raise ValueError(f"{model}: {name} is no parameter. Write `{name}: jax.Array`.")
            allowed = [*known, *sorted(self.own), *sorted(self.wrapping)]
            raise ValueError(f"{model}: " + unknown("parameter", name, allowed))
        if {"frequency", "survival"} & self.wrapping & set(names):
            required += ["frequency", "survival"]
        if missing := [name for name in required if name not in names]:
            raise ValueError(
                f"{model} needs a value for {', '.join(missing)}, as in {missing[0]}=1."
            )

    @property
    def has_start(self) -> bool:
        return any(name.startswith("n0") for name in self.own & self.values.keys())

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(x) for x in self.axes.values())

    def mesh(self, trailing: int = 0) -> dict[str, Any]:
        """The values, each list on an axis of its own."""
        if math.prod(self.shape) > MOST_POINTS:
            raise ValueError(
                f"{math.prod(self.shape):,} points are too many to print. "
                "Use `alleejax sweep --store`."
            )
        spread = zip(self.axes, np.ix_(*self.axes.values()), strict=True)
        return self.values | {name: x.reshape(x.shape + (1,) * trailing) for name, x in spread}

    def varying(self, mesh: Mapping[str, Any]) -> dict[str, Any]:
        return {name: mesh[name] for name in self.axes}

    def model(self, values: Mapping[str, Any], **chosen: str) -> Any:
        """The wrapped model at these values. `chosen` has one value for each of the `choices`."""
        for name in self.choices.keys() - chosen.keys():
            raise ValueError(f"{name} takes one value here. `alleejax sweep` takes a list of them.")
        settings = self.settings | {name: _literal(x.strip()) for name, x in chosen.items()}
        fields = {name: x for name, x in values.items() if name not in self.own | self.wrapping}
        build: Any = Cooperative.from_scales if self.by_scales else self.cls
        if isinstance(settings.get("counted"), str) and self.of_reactions:
            settings["counted"] = listed([settings["counted"]])
        model = build(fields, **settings) if self.of_reactions else build(**fields, **settings)
        return self.changes.around(model, {k: x for k, x in values.items() if k in self.wrapping})
