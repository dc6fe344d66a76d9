"""A plan's part for one data set under a structured model: a lattice, and a cap on the rates."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._batching.derivatives import with_finite_gradient
from .._numerics.arrays import float_type
from ..data._observations import Counts
from ..exact.chain._lattice import Lattice
from ..exact.planning._lattice_search import lowered
from ..exact.quantities._time_distribution import Request
from ..models._base import Model
from ..models._grid import Codes
from ..models._located import Located
from ..models._status import Status, flag
from ._chances import log_chances_of, total_log_chance
from ._structured import compared, for_term, on_first_lattice, scored
from ._terms import Chosen, Term

Total = Float[Array, ""]

# The work of a gap grows with the fastest rate, up to this many times that of the planned models.
_HEADROOM = 16


class LatticePlan(eqx.Module):
    """`lower` are the tops that its error is estimated from. `fastest` is for counts."""

    tops: tuple[int, ...] = eqx.field(static=True)
    lower: tuple[int, ...] = eqx.field(static=True)
    fastest: float | None = eqx.field(static=True)

    def _total(self, model: Model, term: Term, tops: tuple[int, ...]) -> Total:
        chosen = Chosen(tops, is_checked=False, fastest=self.fastest)
        if isinstance(term.data, Counts):
            return scored(model, term, chosen).logs.sum()
        started = for_term(model, term._replace(chosen=chosen))
        return total_log_chance(started, term.data, term.outcomes, Request(None))

    def value(self, model: Model, term: Term) -> Total:
        total = with_finite_gradient(functools.partial(self._total, tops=self.tops), model, term)
        return jnp.where(jnp.isnan(total), -np.inf, total)

    def error(self, model: Model, term: Term) -> Total:
        if not isinstance(term.data, Counts):
            full, under = (self._total(model, term, x) for x in (self.tops, self.lower))
            change = jnp.where(full == under, 0, abs(full - under))
            return jnp.nan_to_num(change, nan=np.inf, posinf=np.inf)
        chosen = Chosen(self.tops, is_checked=False, fastest=self.fastest)
        solution, change = compared(model, term, chosen)
        is_slowed = solution.fastest > (self.fastest or np.inf)
        return jnp.where(is_slowed | solution.status.any(), np.inf, change)

    def __repr__(self) -> str:
        return f"counts up to {self.tops[:-1]}"


def planned_on_lattice(models: Sequence[Model], term: Term, tolerance: float) -> LatticePlan:
    def attempt(lattice: Lattice) -> tuple[LatticePlan, Codes]:
        lower = lowered(np.array(lattice.tops, float_type()), np.array(lattice.rises) > 0)
        plan = LatticePlan(lattice.tops, tuple(map(int, np.asarray(lower))), None)
        if isinstance(term.data, Counts):
            fastest = max(float(scored(x, term, Chosen(lattice.tops)).fastest) for x in models)
            plan = LatticePlan(plan.tops, plan.lower, _HEADROOM * fastest or 1.0)
        is_too_small = any(not plan.error(x, term) <= tolerance for x in models)
        return plan, flag(is_too_small, Status.TRUNCATED)

    for model in models:  # for its errors
        if np.any(np.asarray(log_chances_of(model, term, tolerance=tolerance).log) == -np.inf):
            raise ValueError("The data are impossible under a model that the plan is made for.")
    plan, status = on_first_lattice(models, term, None, attempt)
    if status or not isinstance(plan, LatticePlan):
        raise ValueError(f"{Located._reasons[Status.TOO_MANY_STATES].capitalize()}.")
    return plan
