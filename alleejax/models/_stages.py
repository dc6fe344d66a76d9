"""Known changes in the rates."""

from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._numerics.arrays import concrete
from ._base import Model, Rule, field
from ._factors import Factored, as_list, entries_by_name
from ._structure import Instants, Moment, Structure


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
        times = as_list("at", at)
        if not (times.ndim and times.shape[-1]):
            raise ValueError(f"at must be a list of at least one time, not of shape {times.shape}.")
        self._store(model, factors, times.shape[-1], "time in `at`", {})
        self._times = entries_by_name("at", times)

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

    @property
    def _structure(self) -> Structure:
        return Structure(stages=1 + self._count)

    def _change_times(self) -> Float[Array, " changes"]:
        return self.at

    def _during(self, moment: Moment) -> Model:
        return self._under_entry(jnp.sum(self.at <= moment.time, dtype=np.int32) - 1)

    def _since(self, time: Instants) -> Model:
        return self._with(_times={name: x - time for name, x in self._times.items()})

    def _without_the_past(self) -> Model:
        at = concrete(self.at)
        return self.final if at.ndim == 1 and np.all(at <= 0) else self

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        times = self._each_time()
        for i in range(1, self._count):
            yield Rule(times[i] > times[i - 1], f"at[{i}]", times[i], f"be later than at[{i - 1}]")
