"""The likelihood as a compiled function of the coordinates, on windows of fixed size.

A search cannot afford to choose and check its windows at every step. It runs on unchecked ones,
and `Objective.confirmed` holds its result against the exact likelihood.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import concrete, epsilon, float_type, in_float64, power_of_two_above
from .._numerics.plain import least_plain
from .._numerics.threads import compiler_options, in_parallel
from ..data._observations import Counts, Establishments
from ..exact._evolve import first_solvers, rows_of
from ..exact._planning import plan_rows
from ..exact._solvers import Solver, solve_rows
from ..models._base import Model
from ._coordinates import Coordinates
from ._likelihood import establishment_answers, exact_outcomes, outcomes
from ._terms import Term


def _answers(model: Model, term: Term, solver: Solver | None, most_work: Any) -> tuple[Any, Any]:
    if solver is None:
        return establishment_answers(model, term)
    rows = rows_of(term.arguments)
    return solve_rows(
        solver,
        term.model_of(model),
        rows,
        np.ones(rows.n0.shape, bool),
        absorbing="target" in term.arguments,
        checked=False,
        most_work=most_work,
        cost=(rows.n0 + rows.end) * rows.t,
    )


def _value(x: jax.Array, objective: "Objective") -> jax.Array:
    """−Σ log P(outcome), over the outcomes of every term."""
    model = objective.coordinates.model(x)
    parts = zip(objective.terms, objective.solvers, objective.work, strict=True)
    logs = [outcomes(term, *_answers(model, term, *how)).logs for term, *how in parts]
    return -jnp.concatenate(logs).sum()


@functools.cache
def _compiled(derivative: Callable[..., Any]) -> Any:
    return eqx.filter_jit(derivative(_value), compiler_options=compiler_options())  # type: ignore[call-overload]


def _solver(model: Model, term: Term, modest: bool, roaming: bool) -> tuple[Solver | None, float]:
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
    # Squaring takes longer to compile, but higher rates cost only stepping more. Fits to extinction
    # times tend to roam there.
    weight = 0.25 if counts and not roaming else 4
    weighted = plan._replace(steps=plan.steps * weight, events=1 + plan.events)
    found = first_solvers(model, asked, weighted, once=False)
    solver = found[-1][0] if found else Solver(True, 128)
    # If any row is squared, all are.
    needs = np.nanmax(plan.squaring if solver.squaring else plan.stepping, initial=solver.size)
    solver = solver.resized(power_of_two_above(needs))
    return solver, solver.size * (16 * np.nanmax(plan.steps, initial=0) + 2000)


def _wider_of(old: Solver | None, new: Solver | None) -> Solver | None:
    """Windows do not shrink, as that costs a compilation."""
    return old if old and new and old.squaring == new.squaring and old.size >= new.size else new


class Objective(NamedTuple):
    """Minus the log-likelihood. It is NaN, promptly, where a row would cost more than `work`.

    A `roaming` one serves so many searches that some will go to far higher rates.
    """

    coordinates: Coordinates
    terms: tuple[Term, ...]
    work: tuple[Any, ...]
    solvers: tuple[Solver | None, ...]
    roaming: bool = False

    @staticmethod
    def near(
        coordinates: Coordinates,
        terms: Sequence[Term],
        x: Any,
        modest: bool = False,
        roaming: bool = False,
    ) -> "Objective":
        model = coordinates.model(np.asarray(x, float_type()))
        solvers, work = zip(*(_solver(model, x, modest, roaming) for x in terms), strict=True)
        limits = tuple(np.array(x, float_type()) for x in work)
        return Objective(coordinates, tuple(terms), limits, solvers, roaming)

    def _call(self, derivative: Callable[..., Any], x: Any) -> Any:
        found = _compiled(derivative)(np.asarray(x, float_type()), self)
        return jax.tree.map(lambda y: np.asarray(y, float), found)

    def __call__(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The value and the gradient."""
        return self._call(jax.value_and_grad, x)

    def hessian(self, x: Any) -> np.ndarray:
        return self._call(jax.hessian, x)

    def at_each(self, xs: np.ndarray, _: Any = None) -> list[tuple[np.ndarray, np.ndarray]]:
        return in_parallel(self.__call__, list(xs))

    def replanned(self, x: Any) -> "Objective":
        """For the neighbourhood of x."""
        fresh = Objective.near(self.coordinates, self.terms, x, roaming=self.roaming)
        solvers = tuple(map(_wider_of, self.solvers, fresh.solvers))
        return fresh._replace(solvers=solvers, work=tuple(map(np.maximum, self.work, fresh.work)))

    def confirmed(self, x: Any) -> tuple[float, "Objective | None"]:
        """The exact value at x, and None if this objective has it; or else a better objective."""
        model = self.coordinates.model(np.asarray(x, float_type()))
        logs = np.concatenate([exact_outcomes(model, term).logs for term in self.terms])
        exact, own = -float(logs.sum(dtype=float)), self(x)[0]
        if abs(exact - own) <= (1e-7 if in_float64() else 1e-3) + 1e3 * epsilon() * abs(exact):
            return exact, None
        fresh = self.replanned(x)
        faint = np.any(logs < np.log(least_plain()) + (115 if in_float64() else 15))
        extended = tuple(s and s._replace(extended=True) for s in fresh.solvers)
        if faint and extended != fresh.solvers:
            return exact, fresh._replace(solvers=extended)
        if fresh.solvers == self.solvers and np.isfinite(own):
            wider = tuple(s and s.resized(2 * s.size) for s in self.solvers)
            return exact, fresh._replace(solvers=wider)
        return exact, fresh
