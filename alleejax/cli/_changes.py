"""The options that put a model on a clock: stages, seasons, covariates and pulses."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import concrete
from ..data._checks import place
from ..data._observations import Counts, Observations
from ..models._base import Model
from ..models._by_name import WRAPPERS, wrapped
from ..models._covariates import Covariates
from ..models._observed import Observed
from ..models._pulses import Pulses
from ..models._stages import Stages
from ..models._wrappers import layer_of
from ._values import pairs, parse_times

# For each option: the name of its number, what that must be, and an example.
_PULSES = {
    "release": ("N", "a whole number of at least 0", "5:10"),
    "take": ("N", "a whole number of at least 0", "0:9:2"),
    "cull": ("share", "the share that dies, from 0 to 1", "5:0.2"),
}


def parse_stages(items: Iterable[str] | None) -> tuple[list[float], dict[str, list[float]]]:
    """From `TIME:name=factor,name=factor`. A factor that a time does not name keeps its value."""
    changes: dict[float, dict[str, float]] = {}
    for item in items or ():
        text, _, rest = item.partition(":")
        try:
            time, named = float(text), {k: float(x) for k, x in pairs(rest.split(","))}
        except ValueError:
            raise ValueError(
                f"Cannot read --stage {item}. Write TIME:name=factor, as 5:K=0.8."
            ) from None
        if not time >= max(changes, default=-math.inf):
            raise ValueError(f"--stage {item} comes after a later stage. Their times must rise.")
        if twice := named.keys() & changes.setdefault(time, {}).keys():
            raise ValueError(f"--stage {item}: {min(twice)} is given twice for that time.")
        changes[time] |= named
    latest = {name: 1.0 for each in changes.values() for name in each}
    rows = [latest := latest | each for each in changes.values()]
    return list(changes), {name: [row[name] for row in rows] for name in latest}


def _parse_pulses(kind: str, items: Iterable[str] | None) -> Iterator[tuple[float, float, float]]:
    """The time, the number added and the survival of each."""
    name, meaning, example = _PULSES[kind]
    for item in items or ():
        times, _, text = item.rpartition(":")
        try:
            at, x = parse_times(f"--{kind}", times), float(text)
        except ValueError:
            raise ValueError(
                f"Cannot read --{kind} {item}. Write TIME:{name}, as {example}. TIME may be a list "
                "1,3,5, a range lo:hi in steps of 1, or a range lo:hi:count."
            ) from None
        if not (0 <= x <= 1 if kind == "cull" else x >= 0 and x.is_integer()):
            raise ValueError(f"--{kind} {item}: {name} must be {meaning}.")
        add, survival = {"release": (x, 1), "take": (-x, 1), "cull": (0, 1 - x)}[kind]
        yield from ((time, add, survival) for time in at.tolist())


class Changes(NamedTuple):
    """What makes a model's rates depend on time. A stored fit keeps these fields by name.

    Attributes:
        stages: the texts of `--stage`.
        period: the time after which the stages repeat.
        pulses: the time, the number added and the survival of each, in any order.
        slopes: for each slope, the name that it scales and its covariate.
        at, values: the times at which the covariates change, and their values from then on.
    """

    stages: Sequence[str] = ()
    period: float | None = None
    pulses: Sequence[tuple[float, float, float]] = ()
    slopes: Sequence[tuple[str, str]] = ()
    at: Sequence[float] = ()
    values: Mapping[str, Sequence[float]] = {}

    @staticmethod
    def from_options(options: dict[str, Any]) -> "Changes":
        """Parse the options that describe changes, and remove them from `options`."""
        pulses = [x for kind in _PULSES for x in _parse_pulses(kind, options.pop(kind))]
        slopes = list(
            dict.fromkeys(pairs(options.pop("covariate", None), "name=column", str.partition))
        )
        # Until the data are read, any values will do to check the names.
        values = {column: [0.0] for _, column in slopes}
        return Changes(
            options.pop("stage") or (), options.pop("period"), pulses, slopes, [0.0], values
        )

    @staticmethod
    def of(model: Model) -> "Changes":
        """The changes in a model that `around` made, with any values that a fit has estimated."""
        changes = Changes()
        if (stages := layer_of(model, Stages)) is not None:
            factors = {name: np.asarray(x).tolist() for name, x in stages.factors.items()}
            times = enumerate(np.asarray(stages.at).tolist())
            texts = [f"{t!r}:{name}={x[i]!r}" for i, t in times for name, x in factors.items()]
            changes = Changes(texts, None if stages.period is None else float(stages.period))
        if (pulses := layer_of(model, Pulses)) is not None:
            columns = np.transpose([pulses.at, pulses.add, pulses.survival]).tolist()
            changes = changes._replace(pulses=columns)
        if (layer := layer_of(model, Covariates)) is not None:
            values = {name: np.asarray(x).tolist() for name, x in layer.values.items()}
            changes = changes._replace(
                slopes=layer._terms, at=np.asarray(layer.at).tolist(), values=values
            )
        return changes

    @property
    def slope_names(self) -> list[str]:
        return [f"{name}_{column}" for name, column in self.slopes]

    def around(self, model: Model, values: Mapping[str, Any]) -> Model:
        """The model inside all the wrappers that these changes and `values` ask for."""
        if self.slopes:
            slopes: dict[str, dict[str, Any]] = {}
            for name, column in self.slopes:
                slopes.setdefault(name, {})[column] = values.get(f"{name}_{column}", 0.0)
            model = Covariates(
                model, np.array(self.at), {k: np.array(x) for k, x in self.values.items()}, slopes
            )
        if self.stages:
            at, factors = parse_stages(self.stages)
            model = Stages(
                model, np.array(at), {k: np.array(x) for k, x in factors.items()}, self.period
            )
        elif self.period is not None:
            raise ValueError("--period repeats the stages, so give some, as --stage 0.5:births=0.")
        model = wrapped(model, {k: x for k, x in values.items() if k not in WRAPPERS[Observed]})
        if self.pulses:  # at one time, the culls come first
            times, added, survivals = np.transpose(self.pulses)
            times, places = np.unique(times, return_inverse=True)
            np.multiply.at(survival := np.ones(len(times)), places, survivals)
            model = Pulses(model, times, add=np.bincount(places, added), survival=survival)
        return wrapped(model, {k: x for k, x in values.items() if k in WRAPPERS[Observed]})

    def with_covariates_of(self, sets: Sequence[Observations]) -> "Changes":
        """A row's value holds from its time on. The columns were read in the order of `values`."""
        if not self.slopes:
            return self
        counts = [x for x in sets if isinstance(x, Counts)]
        if len(counts) != 1 or len(counts[0].covariates) != len(self.values):
            raise ValueError("--covariate takes its columns from one file of --counts, each once.")
        [data] = concrete(counts)
        time, table = data.time, np.transpose([*data.covariates.values()])
        # From the last count on, rows may end without values. The last ones then hold.
        last = time[~np.isnan(data.count)].max()
        is_needed = (time < last) | (
            time <= time[np.isfinite(table).any(axis=1)].max(initial=-np.inf)
        )
        rows = np.flatnonzero(is_needed)
        for row, column in np.argwhere(is_needed[:, None] & ~np.isfinite(table))[:1]:
            raise ValueError(
                f"{place(data, row)}: the covariate {[*data.covariates][column]!r} has no value. "
                "Fill it in, as with the column's mean."
            )
        at, first, places = np.unique(time[rows], return_index=True, return_inverse=True)
        for row in rows[np.any(table[rows] != table[rows[first]][places], axis=1)][:1]:
            raise ValueError(
                f"{place(data, row)}: a covariate differs from that of another row of this time. "
                "All series share its values, so fit such series one by one, with --where."
            )
        return self._replace(
            at=at.tolist(),
            values=dict(zip(self.values, table[rows[first]].T.tolist(), strict=True)),
        )

    def record(self) -> dict[str, str]:
        """The changes as text, by which a sweep's store recognises its command."""
        pulses = " ".join(":".join(map(repr, x)) for x in self.pulses)
        texts = {
            "stages": " ".join(self.stages),
            "pulses": pulses,
            "stages_period": repr(self.period),
        }
        return {name: text for name, text in texts.items() if text not in ("", "None")}
