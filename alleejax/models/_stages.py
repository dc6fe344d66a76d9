"""Known changes in the rates, which happen once or in every period."""

from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._numerics.arrays import as_floats, concrete, frozen
from ._base import Model, Rule, datum, field
from ._factors import Factored
from ._lists import (
    described,
    entries_by_name,
    list_of_times,
    rule_for_each,
    rules_of_times,
)
from ._structure import MOST_DENSE_STATES, Instants, Moment, Seasons, Structure
from ._structured import from_entries
from ._wrappers import layers


class Stages(Factored):
    """Changes in the rates at known times, which happen once or in every period.

    From the time `at[i]` on, entry i of each factor applies. Before `at[0]`, the factors are 1.
    With `Counts`, the clock is that of the data. Otherwise it begins at 0.

    Args:
        model: any model.
        at: rising times, on a last axis.
        factors: as for `Switching`, with an entry for each time.
        period: makes seasons of the stages. The clock is taken modulo it, each period begins with
            the factors 1, and `at` lies from 0 to under the period.

    >>> model = aj.Stages(aj.Linear(b=0, d=1), at=[0, 3], factors={"d": [0, 2]})
    >>> round(float(aj.mte(model, n0=1)), 6)
    3.5
    """

    # The entries of `at` are in `_times`; or, with a period, in `_phases`.
    _times: dict[str, jax.Array] = field(lower=-np.inf, metadata={"is_time": True})
    _phases: dict[str, jax.Array] = field()
    # The period, and the time at which the clock reads 0. It is empty without a period.
    _cycle: dict[str, jax.Array] = datum()

    def __init__(
        self,
        model: Model,
        at: ArrayLike,
        factors: Mapping[str, ArrayLike],
        period: ArrayLike | None = None,
    ):
        times = list_of_times(at)
        self._store(model, factors, times.shape[-1], "time in `at`", {})
        entries = entries_by_name("at", times)
        self._times, self._phases, self._cycle = entries, {}, {}
        if period is not None:
            self._times, self._phases = {}, entries
            self._cycle = {"_period": as_floats("period", period), "_origin": as_floats("time", 0)}

    def __repr__(self) -> str:
        return described(self, ["at", "factors", *["period"] * bool(self._cycle)])

    @property
    def at(self) -> Float[Array, "*grid stages"]:
        return from_entries("at", self._times | self._phases)

    @property
    def period(self) -> Float[Array, "*grid"] | None:
        return self._cycle.get("_period")

    @property
    def final(self) -> Model:
        """The inner model as it is in the last stage."""
        return self._scaled(self._entry(self._count - 1))

    @property
    def _too_large(self) -> str:  # type: ignore[override]
        if not self._cycle:
            return Factored._too_large
        return (
            f"more states matter than the limit of {MOST_DENSE_STATES:,} that a period sets on "
            "mean times and on far horizons; use a nearer horizon, or the averaged model"
        )

    @property
    def _structure(self) -> Structure:
        count = 1 + self._count
        return Structure(seasons=count) if self._cycle else Structure(stages=count)

    def _change_times(self) -> Float[Array, " changes"] | None:
        return None if self._cycle else self.at

    def _seasons(self) -> Seasons | None:
        if not self._cycle:
            return None
        period = frozen(self._cycle["_period"])
        return Seasons(period, jnp.pad(self.at, (1, 0)), jnp.mod(self._cycle["_origin"], period))

    def _during(self, moment: Moment) -> Model:
        now = moment.phase if self._cycle else moment.time
        return self._under_entry(jnp.sum(self.at <= now, dtype=np.int32) - 1)

    def _since(self, time: Instants) -> Model:
        if self._cycle:
            return self._with(_cycle=self._cycle | {"_origin": self._cycle["_origin"] + time})
        return self._with(_times={name: x - time for name, x in self._times.items()})

    def _without_the_past(self) -> Model:
        at = concrete(self.at)
        return self.final if not self._cycle and at.ndim == 1 and np.all(at <= 0) else self

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from rules_of_times(at := self.at)
        if (period := self.period) is None:
            return
        yield Rule((period > 0) & (period < np.inf), "period", period, "be finite and above 0")
        at, periods = jnp.broadcast_arrays(at, period[..., None])
        yield rule_for_each(at < periods, "at", at, "lie within the period, and so be under it")
        for inner in layers(self.model):
            if isinstance(inner, Stages) and inner.period is not None:
                text = "be that of the Stages inside. Give both their common period"
                yield Rule(period == inner.period, "period", period, text)
