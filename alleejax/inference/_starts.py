"""Starting values for the built-in models, from the scales of the data.

They need only be within a factor of 20, which is how far `fit` looks around them.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import concrete
from .._output.text import unknown
from ..data._observations import Counts, Establishments, Extinctions, Observations
from ..data._trend import Steps
from ..models._base import Model
from ..models._by_name import own_fields, required_names, wrapped, wrapping_names
from ..models._classic import SIS, Hassell, Linear, Logistic, Ricker
from ..models._paper import Cooperative, MateLimited
from ..models._populations import TwoSexes

# The least death rate, per census interval; and the least growth rate, over the death rate.
_SLOWEST, _LEAST_GROWTH = 0.05, 0.2
# The share of the individuals that is seen, or that survives, where nothing suggests another.
_HALF = 0.5
# The capacity of a population that has grown, over its largest count.
_HEADROOM = 1.25


class Scales(NamedTuple):
    """The orders of magnitude that a data set suggests.

    Attributes:
        death: the rate a head.
        trend: the growth rate a head, which may be negative.
        capacity: a size that the population does not pass for long.
        small: a size at which an Allee effect could show.
        variance: of the change of log n, in a unit of time.
        interval: between two observations.
    """

    death: float
    trend: float
    capacity: float
    small: float
    variance: float
    interval: float

    @property
    def birth(self) -> float:
        """In a population that crowding holds at the capacity."""
        return self.death + max(self.trend, _LEAST_GROWTH * self.death)


def _of_counts(counts: Counts, has_noise: bool) -> Scales | None:
    """Without other noise, births and deaths must explain how much the counts vary."""
    if not len((steps := Steps.of(counts)).gap):
        return None
    sizes, interval = np.append(steps.before, steps.after), steps.interval
    turnover = 0 if has_noise else steps.variance / np.mean(1 / steps.before) / 2
    death = max(turnover, _SLOWEST / interval, -2 * steps.drift)
    has_grown = steps.change.sum() > np.std(np.log(sizes))
    capacity = _HEADROOM * sizes.max() if has_grown else np.median(sizes)
    variance = max(steps.variance, _SLOWEST**2 / interval)
    return Scales(death, steps.drift, capacity, sizes.min(), variance, interval)


def _of_extinctions(data: Extinctions) -> Scales:
    """Near its balance, a population of n lasts for about n lifetimes."""
    size, watched = float(np.median(data.n0)), data.time[np.isfinite(data.time)]
    mean_time = float(watched.sum()) / max(int(data.extinct.sum()), 1) or 1.0
    death = size / mean_time
    return Scales(death, -death / size, size, max(size / 4, 1), 1 / mean_time, mean_time)


def _of_establishments(data: Establishments) -> Scales:
    """They have no scale of time. Each founder's line lives with the chance 1 − d/b."""
    founders = max(float(np.median(data.n0)), 1)
    failed = np.clip(1 - data.established.mean(), 0.05, 0.95)
    growth = failed ** (-1 / founders) - 1
    return Scales(1, growth, 10 * float(data.goal.max()), founders, growth / 2, 1)


def _scales(sets: Sequence[Observations], has_noise: bool) -> Scales:
    """Of the first data set that tells the most."""
    known = [concrete(data)._in_total() for data in sets if math.prod(data.shape)]
    scales = [
        *(_of_counts(x, has_noise) for x in known if isinstance(x, Counts)),
        *(_of_extinctions(x) for x in known if isinstance(x, Extinctions)),
        *(_of_establishments(x) for x in known if isinstance(x, Establishments)),
    ]
    usable = (x for x in scales if x is not None and np.isfinite(x).all())
    return next(usable, Scales(1, 0, 10, 1, 0.1, 1))


def _cooperative(x: Scales) -> dict[str, float]:
    """Pairs add births that triples take away again at the capacity."""
    lam = 4 * (x.birth - x.death) / x.capacity
    return {"mu": x.death, "gamma": x.death, "lam": lam, "beta": 3 * lam / x.capacity}


def _sis(x: Scales) -> dict[str, float]:
    hosts = x.capacity * x.birth / (x.birth - x.death)
    return {"beta": x.birth, "gamma": x.death, "N": hosts}


_STARTS: dict[type[Model], Callable[[Scales], dict[str, float]]] = {
    Linear: lambda x: {
        "b": max(x.death + x.trend, x.death / 10),
        "d": x.death,
        "immigration": x.death * x.small / 10,
    },
    Logistic: lambda x: {"b": x.birth, "d": x.death, "K": x.capacity},
    Ricker: lambda x: {
        "b": x.birth,
        "d": x.death,
        "alpha": math.log(x.birth / x.death) / x.capacity,
        "power": 1,
    },
    Hassell: lambda x: {
        "b": x.birth,
        "d": x.death,
        "alpha": (x.birth / x.death - 1) / x.capacity,
        "power": 1,
    },
    SIS: _sis,
    MateLimited: lambda x: {"r": x.birth, "K": 2 * x.capacity, "sigma": x.death, "theta": x.small},
    Cooperative: _cooperative,
    TwoSexes: lambda x: {
        "b": 2 * x.birth * (1 + x.small / x.capacity),
        "d": x.death,
        "crowding": (x.birth - x.death) / x.capacity,
        "theta": x.small / 4,
        "female_share": _HALF,
    },
}


def _of_wrappers(x: Scales) -> dict[str, float]:
    return {
        "variance": x.variance / 2,
        "error": math.sqrt(x.variance * x.interval) / 2,
        "frequency": _SLOWEST / x.interval,
        "initial": x.capacity,
        **dict.fromkeys(["survival", "detection", "effort"], _HALF),
    }


def has_starts(cls: type[Model]) -> bool:
    return cls in _STARTS


def find_starts(
    cls: type[Model],
    sets: Sequence[Observations],
    wanted: Collection[str],
    given: Mapping[str, Any],
) -> dict[str, float]:
    """For the `wanted` names. They suit a death rate or a share of counts that is `given`."""
    if not has_starts(cls):
        raise TypeError(f"There are no starts for {cls.__name__}. Give a model with its values.")
    scales = _scales(sets, has_noise=bool({"variance", "error"} & {*wanted, *given}))
    death = float(np.mean(given.get("d", given.get("gamma", 0))))
    share = next((float(np.mean(given[k])) for k in ("detection", "effort") if k in given), 1.0)
    share = _HALF if {"detection", "effort"} & set(wanted) else share or 1.0
    scales = scales._replace(death=death or scales.death, capacity=scales.capacity / share)
    starts = _of_wrappers(scales) | _STARTS[cls](scales)
    for name in set(wanted) - starts.keys():
        raise ValueError(unknown("parameter", name, starts))
    return {name: float(starts[name]) for name in wanted}


def start_of_class(
    cls: type[Model], sets: Sequence[Observations], free: Any, fixed: Mapping[str, Any]
) -> tuple[Model, list[str]]:
    """The model to start from, and its free names. By default they are all that lack a value."""
    if not isinstance(fixed, Mapping):
        raise TypeError(f"fixed must be a dict, such as {{'d': 0.1}}, not {fixed!r:.80}.")
    known = [*own_fields(cls), *sorted(wrapping_names(cls))]
    lacking = [name for name in required_names(cls) if name not in fixed]
    names = lacking if free is None else [free] if isinstance(free, str) else list(free)
    for name in (name for name in [*names, *fixed] if name not in known):
        raise ValueError(unknown("parameter", name, known))
    if twice := [name for name in names if name in fixed]:
        raise ValueError(f"{twice[0]} must be either free or fixed, and not both.")
    values = {**find_starts(cls, sets, names, fixed), **fixed}
    if neither := [name for name in lacking if name not in names]:
        raise ValueError(f"{', '.join(neither)} must be either free, or given a value in `fixed`.")
    own = {name: values.pop(name) for name in own_fields(cls) if name in values}
    return wrapped(cls(**own), values), names
