"""What an assessment is asked, once it is checked."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from .._numerics.arrays import as_floats
from ..models._base import Model
from ..models._status import static_count

Change = Callable[[Model], Model]


def _positive(name: str, value: ArrayLike, most_axes: int) -> np.ndarray:
    given = np.asarray(as_floats(name, value))
    if given.ndim > most_axes or not given.size:
        wanted = "one number, or a list of them" if most_axes else "one number"
        raise ValueError(f"{name} must be {wanted}, not {value!r:.80}.")
    if np.any(wrong := ~((given > 0) & (given < np.inf))):
        raise ValueError(f"{name} = {given[wrong][0]:g} must be finite and above 0.")
    return given


def _optional(name: str, value: ArrayLike | None) -> float | None:
    return None if value is None else float(_positive(name, value, most_axes=0))


class Asked(NamedTuple):
    """The arguments of `assess`, beside its data."""

    horizons: Float[np.ndarray, " horizons"]
    target: int = 0
    lifespan: float | None = None
    decline: float | None = None
    is_index: bool = False
    generation_length: float | None = None
    scenarios: Mapping[str, Change] = {}
    seed: int = 0

    def checked(self) -> "Asked":
        decline, scenarios = _optional("decline", self.decline), self.scenarios or {}
        if decline is not None and not decline < 1:
            raise ValueError(
                f"decline = {decline:g} must be a share under 1: 0.8 is a fall by 80 %."
            )
        target = static_count("target", self.target, most=2**53)
        if decline is not None and target:
            raise ValueError("Give either a target or a decline, and not both.")
        if self.is_index and decline is None:
            raise ValueError(
                "An index does not tell how many animals are left, so it has no risk of "
                "extinction. Ask for that of a decline, as with decline=0.8 or --decline 0.8."
            )
        if decline is not None and self.generation_length is not None:
            raise ValueError(
                "The generation length is for criterion E, which is about extinction. It cannot go "
                "with a decline."
            )
        is_named = isinstance(scenarios, Mapping) and all(isinstance(x, str) for x in scenarios)
        if not (is_named and all(map(callable, scenarios.values()))):
            raise TypeError(
                "scenarios must be a dict of functions from a model to a model, such as "
                "{'release': lambda model: aj.Pulses(model, [0], add=10)}."
            )
        return Asked(
            np.atleast_1d(_positive("horizon", self.horizons, most_axes=1)),
            target,
            _optional("lifespan", self.lifespan),
            decline,
            bool(self.is_index),
            _optional("generation_length", self.generation_length),
            dict(scenarios),
            static_count("seed", self.seed),
        )
