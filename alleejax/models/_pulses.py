"""Releases, quotas and culls, at known times."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._numerics.arrays import as_counts, as_floats, concrete, epsilon, frozen, select
from ._base import Model, Rule, datum, field
from ._lists import (
    Dated,
    as_list,
    described,
    entries_by_name,
    list_of_times,
    one_for_each,
    rule_for_each,
)
from ._structure import Instants, Pulse, Structure
from ._structured import from_entries

# A count's or a horizon's time is often a sum, which may be off by this many roundings.
_ROUNDINGS = 4


def late_releases(times: np.ndarray, horizon: float) -> Iterator[str]:
    """A warning, if any of these releases falls in the last half of the time to the horizon."""
    if len(late := times[(times > horizon / 2) & (times < horizon)]):
        yield (
            f"A release after {late.max():g} falls in the last half of the time to the horizon of "
            f"{horizon:g}. So late a release always looks good: also ask for a further horizon."
        )


class Pulses(Dated):
    """Releases, quotas and culls, at known times.

    At the time `at[i]`, each individual survives with the probability `survival[i]`, and then
    `add[i]` individuals are added. A negative number removes that many, or all there are.

    A pulse at the very time of a start, a count or a horizon comes just after it. A population
    with a release still ahead is not lost: it lives on under the target, or waits at 0.

    Args:
        model: any model.
        at: rising times, on a last axis. The clock is as for `Stages`.
        add: whole numbers, for all times or for each. They have no derivative.
        survival: probabilities, for all times or for each. As parameters they are
            `pulse_survival[i]`.

    >>> model = aj.Pulses(aj.Linear(b=0, d=1), at=[3], add=2)  # a reintroduction
    >>> round(float(aj.mte(model, n0=0)), 6)
    4.5
    """

    _survivals: dict[str, jax.Array] = field(upper=1.0)
    # Pulses from this time of the table on are left out.
    _end: jax.Array = datum()
    _too_large: ClassVar[str] = "more states matter than the limit in a changing world"
    _needs_one_variable: ClassVar[str] = "it does not say which variable a release adds to"

    def __init__(self, model: Model, at: ArrayLike, *, add: ArrayLike = 0, survival: ArrayLike = 1):
        times, self.model, self._end = list_of_times(at), model, as_floats("time", np.inf)
        added = as_counts("add", as_list("add", add))
        self._tabulate({"at": times, "add": one_for_each("add", added, times)})
        chances = one_for_each("survival", as_list("survival", survival), times)
        self._survivals = entries_by_name("pulse_survival", chances)

    def __repr__(self) -> str:
        return described(self, ["at", "add", "survival"])

    @property
    def add(self) -> Float[Array, "*grid pulses"]:
        return self._table[..., 1, :]

    @property
    def survival(self) -> Float[Array, "*grid pulses"]:
        return from_entries("pulse_survival", self._survivals)

    @property
    def _structure(self) -> Structure:
        return Structure(stages=1 + len(self._survivals), has_pulses=True)

    def _pulses(self) -> Pulse:
        (at, add), origin = self._own_table(), frozen(self._origin)
        time = at + _ROUNDINGS * epsilon() * jnp.maximum(abs(at), abs(origin))
        return select(time < self._end, Pulse(time - origin, self.survival, add), Pulse.none(at))

    def _until(self, horizon: Instants) -> Model:
        return self._with(_end=jnp.minimum(self._end, frozen(self._origin + horizon)))

    def _without_the_past(self) -> Model:
        at, origin = concrete((self.at, self._origin))
        is_past = at.ndim == 1 and origin.ndim == 0 and np.all(at < origin)
        return self.model if is_past else self

    def _caveats(self, horizon: float) -> Iterator[str]:
        at, add, origin = concrete((self.at, self.add, self._origin))
        yield from late_releases((at - origin.max())[add > 0], horizon)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        add = self._own_table()[..., 1, :]
        yield rule_for_each(add % 1 == 0, "add", add, "be a whole number of individuals")
