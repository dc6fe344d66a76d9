"""The likelihood as a compiled function of the coordinates, on windows of fixed size.

A search cannot afford to choose and check its windows at every step. It runs on unchecked ones,
and `Objective.confirmed` holds its result against the exact likelihood.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import concrete, epsilon, float_type, in_float64, power_of_two_above
from .._numerics.plain import least_plain
from .._numerics.schedule import compiler_options, in_parallel
from ..data._observations import Counts, Establishments
from ..exact._evolve import first_solvers, rows_of
from ..exact._planning import MOST_STATES, MOST_STEPPED_STATES, plan_rows
from ..exact._solvers import Solver, solve_rows
from ..models._base import Model
from ._coordinates import Coordinates
from ._likelihood import establishment_answers, exact_outcomes, outcomes
from ._terms import Term


def _value(x: Any, coordinates: Coordinates, terms: Any, work: Any, solvers: Any) -> jax.Array:
    model, total = coordinates.model(x), jnp.zeros(())
    for term, solver, most_work in zip(terms, solvers, work, strict=True):
        if solver is None:
            answers = establishment_answers(model, term)
        else:
            rows = rows_of(term.arguments)
            answers = solve_rows(
                solver,
                term.model_of(model),
                rows,
                np.ones(term.arguments["n0"].shape, bool),
                absorbing="target" in term.arguments,
                checked=False,
                most_work=most_work,
                cost=(rows.n0 + rows.end) * rows.t,
            )
        total -= outcomes(term, *answers).logs.sum()
    return total


@functools.cache
def _compiled(order: int) -> Any:
    def value(x: Any, arrays: Any, static: Any) -> jax.Array:
        coordinates, terms, work = eqx.combine(arrays, static[0].unflatten(static[1]))
        return _value(x, coordinates, terms, work, static[2])

    derivative = jax.value_and_grad(value) if order == 1 else jax.hessian(value)
    return jax.jit(derivative, static_argnums=2, compiler_options=compiler_options())


def _solver(model: Model, term: Term, modest: bool) -> tuple[Solver | None, float]:
    """The solver that suits this model and its neighbours, and the most work for a row.

    A `modest` window is what the data suggest, because a start may be far off.
    """
    if isinstance(term.data, Establishments):
        return None, 0.0
    model, asked = term.model_of(model), term.arguments
    plan = concrete(plan_rows(model, asked)[0])
    highest = max(asked["n0"].max(), np.max(asked.get("n1", 0)))
    counts = isinstance(term.data, Counts)
    change = np.abs(asked["n1"] - asked["n0"]).max() if counts else highest
    if modest:
        plan = plan._replace(
            squaring=np.fmin(plan.squaring, 1.3 * highest + 64),
            stepping=np.fmin(plan.stepping, 3 * change + 12),
        )
    # Derivatives cost squaring more than stepping, but fits to extinction times tend to wander to
    # higher rates, which cost only stepping more.
    weighted = plan._replace(steps=plan.steps * (0.25 if counts else 4), events=1 + plan.events)
    found = first_solvers(model, asked, weighted, once=False)
    solver = found[-1][0] if found else Solver(True, 128)
    # If any row is squared, all are.
    needs = np.nanmax(plan.squaring if solver.squaring else plan.stepping, initial=solver.size)
    solver = solver._replace(size=_allowed(solver, power_of_two_above(needs)))
    return solver, solver.size * (16 * np.nanmax(plan.steps, initial=0) + 2000)


def _allowed(solver: Solver, size: int) -> int:
    return min(size, MOST_STATES if solver.squaring else MOST_STEPPED_STATES)


class Objective(NamedTuple):
    """Minus the log-likelihood. It is NaN, promptly, where a row would cost more than `work`."""

    coordinates: Coordinates
    terms: tuple[Term, ...]
    work: tuple[Any, ...]
    solvers: tuple[Solver | None, ...]

    @staticmethod
    def near(
        coordinates: Coordinates, terms: Sequence[Term], x: Any, modest: bool = False
    ) -> "Objective":
        solvers, work = zip(*(_solver(coordinates.model(x), t, modest) for t in terms), strict=True)
        return Objective(
            coordinates, tuple(terms), tuple(np.array(w, float_type()) for w in work), solvers
        )

    def _call(self, order: int, x: Any) -> Any:
        arrays, rest = eqx.partition(self[:3], eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        static = structure, tuple(leaves), self.solvers
        found = _compiled(order)(np.asarray(x, float_type()), arrays, static)
        return jax.tree.map(lambda y: np.asarray(y, float), found)

    def __call__(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The value and the gradient."""
        return self._call(1, x)

    def hessian(self, x: Any) -> np.ndarray:
        return self._call(2, x)

    def at_each(self, xs: np.ndarray, _: Any = None) -> list[tuple[np.ndarray, np.ndarray]]:
        return in_parallel(self.__call__, list(xs))

    def extended(self) -> "Objective":
        return self._replace(solvers=tuple(s and s._replace(extended=True) for s in self.solvers))

    def confirmed(self, x: Any) -> tuple[float, "Objective | None"]:
        """The exact value at x, and None if this objective has it; or else a better objective."""
        model = self.coordinates.model(np.asarray(x, float_type()))
        logs = np.concatenate([exact_outcomes(model, term).logs for term in self.terms])
        exact = -float(logs.sum(dtype=float))
        tolerance = (1e-7 if in_float64() else 1e-3) + 1e3 * epsilon() * abs(exact)
        if abs(exact - self(x)[0]) <= tolerance:
            return exact, None
        fresh = self.replanned(x)
        if (
            np.any(logs < np.log(least_plain()) + 100 * in_float64() + 15)
            and fresh.extended().solvers != fresh.solvers
        ):
            return exact, fresh.extended()
        if fresh.solvers == self.solvers and np.isfinite(self(x)[0]):
            wider = (s and s._replace(size=_allowed(s, 2 * s.size)) for s in self.solvers)
            return exact, fresh._replace(solvers=tuple(wider))
        return exact, fresh

    def replanned(self, x: Any) -> "Objective":
        """For the neighbourhood of x. Windows do not shrink, as that costs a compilation."""
        fresh = Objective.near(self.coordinates, self.terms, np.asarray(x, float_type()))
        kept = [
            old and new and old.squaring == new.squaring and old.size >= new.size
            for old, new in zip(self.solvers, fresh.solvers, strict=True)
        ]
        solvers = (
            old if k else new for k, old, new in zip(kept, self.solvers, fresh.solvers, strict=True)
        )
        return fresh._replace(
            solvers=tuple(solvers), work=tuple(map(np.maximum, self.work, fresh.work))
        )
