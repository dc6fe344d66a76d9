"""Solving the master equation in time, with no more states and no more range than a row needs.

A row is first solved in plain floats. It is solved again on more states if its window proves too
narrow, and in scaled numbers if its result is small enough for underflow to have touched it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import concrete, epsilon, float_type, frozen, power_of_two_above, select
from .._numerics.plain import least_plain
from .._numerics.products import BLOCK
from ..models._base import Model, broadcast_shape, parameters
from ..models._chain import longest_jumps
from ..models._status import Status, first_failure, static_count
from ._planning import MOST_STATES, Plan, assign, plan_rows
from ._reach import require_bound
from ._solvers import Rows, Solver, solve_rows

# Under a trace, every solver that may be needed is compiled. These sizes of window settle which.
_TINY, _SMALL = 64, 512
# From a solver, its rows and the solution so far, to the solution with those rows in it.
Attempt = Callable[[Solver, Any, "Solution"], "Solution"]


class Solution(NamedTuple):
    """On a last axis: log (density, survival, CDF) with a target, else a log transition.

    `gap` is how far the two kinds of edge were apart on the last window.
    """

    logs: Any
    status: Any
    gap: Any


def rows_of(arguments: dict[str, Any]) -> Rows:
    """From n0, t and target, or from n0, dt and n1."""
    t, end = ("t", "target") if "target" in arguments else ("dt", "n1")
    return Rows(arguments.get("n0"), arguments[t], arguments[end])


def _count_models(model: Model, arguments: dict[str, Any]) -> int:
    return math.prod(broadcast_shape(parameters(model) | {"": arguments.get("target", 0)}))


def first_solvers(
    model: Model, arguments: dict[str, Any], plan: Plan, widest: float = math.inf, once: bool = True
) -> list[tuple[Solver, Any]]:
    """The solvers to begin with, each with its rows, for a plan in NumPy.

    For rows that are solved only `once`, a small gain is not worth compiling a second method.
    """
    bias = once * (1e8 if "target" in arguments else -1e8)
    needs = np.minimum(plan.stepping, widest), np.minimum(plan.squaring, widest)
    with np.errstate(all="ignore"):
        masks = assign(np, plan, *needs, _count_models(model, arguments), bias)
    solvers = []
    for squaring, need, mask in zip((False, True), needs, masks, strict=True):
        if mask.any():
            size = max(power_of_two_above(need[mask].max()), 2 * BLOCK)
            solvers.append((Solver(squaring).resized(min(size, widest)), mask))
    return solvers


def _faint(xp: Any, logs: Any, plan: Plan) -> Any:
    """Where underflow may show. It moves less than `least_plain` of probability in each event."""
    reach = xp.log1p(plan.events) + math.log(least_plain() / epsilon())
    units = [xp.log(plan.rate), 0 * plan.rate, 0 * plan.rate][-logs.shape[-1] :]
    faint = ~(logs - xp.stack(units, axis=-1) > reach[..., None])
    return faint & (plan.events > 0)[..., None]


@jax.jit
def _merge(old: Solution, new: tuple[jax.Array, jax.Array], mine: jax.Array) -> Solution:
    (logs, gap), (status, _) = (jnp.split(x, 2, axis=-1) for x in new)
    return select(mine[..., None], Solution(logs, status, gap), old)


def _hopeless(solver: Solver, plan: Plan, before: Any, gap: np.ndarray) -> np.ndarray:
    """Where no window holds all states, and a vast gap closes too slowly for the widest to do."""
    most = solver.resized(math.inf).size
    with np.errstate(all="ignore"):
        closed_a_state = (before - gap) / (solver.size / 2)
        return (plan.enough[..., None] > most) & (gap > np.maximum(8 * most * closed_a_state, 1e4))


def _as_needed(
    attempt: Attempt, solution: Solution, pending: list[Any], plan: Plan, needed: Any, widest: float
) -> Solution:
    """A plain call sees each result, and calls the next solver only for the rows that need it."""
    while pending:
        solver, chosen, before = pending.pop()
        if np.all(plan.events[chosen] > 1 / least_plain()):
            solver = solver._replace(extended=True)
        solution = attempt(solver, chosen, solution)
        logs, codes, gap = concrete(solution)
        with np.errstate(all="ignore"):
            faint = chosen & np.any(_faint(np, logs, plan) & needed & (codes == 0), axis=-1)
        if faint.any() and not solver.extended:
            # Scaled squaring is dear, and the rows of a left tail are few and short.
            squaring = solver.squaring and plan.steps[faint].sum() > 2 * solver.size**2
            pending.append((Solver(bool(squaring), solver.size, extended=True), faint, before))
        narrow = (codes == Status.TRUNCATED) & needed & ~_hopeless(solver, plan, before, gap)
        narrow = chosen & narrow.any(axis=-1)
        wider = solver.resized(min(2 * solver.size, widest))
        if narrow.any() and wider.size > solver.size:
            pending.append((wider, narrow, gap))
    return solution


def _all_in_turn(
    attempt: Attempt, solution: Solution, models: int, plan: Plan, needed: Any, widest: float
) -> Solution:
    """A traced call has a fixed list of solvers. One that is given no rows returns at once."""
    stepper, squarer = Solver(False).resized(widest), Solver(True).resized(widest)
    valid = ~jnp.isnan(plan.squaring)
    # A generous bound should not make a small model pay for the cube of it.
    small = valid & (plan.squaring <= _SMALL // 2) & (widest > _SMALL)
    whole = jnp.maximum(squarer.size, jnp.minimum(plan.squaring, widest))
    window = jnp.where(small, _SMALL // 2, whole)
    step, square = assign(jnp, plan, jnp.where(valid, stepper.size, jnp.nan), window, models, 0)
    if widest <= _TINY:
        step, square = valid & False, valid
    else:
        solution = attempt(stepper, step, solution)
    if widest > _SMALL:
        solution = attempt(Solver(True, _SMALL // 2), square & small, solution)
        small &= ~jnp.any((solution.status == Status.TRUNCATED.value) & needed, axis=-1)
    solution = attempt(squarer, square & ~small, solution)
    faint = (step | square) & jnp.any(_faint(jnp, frozen(solution.logs), plan) & needed, axis=-1)
    if widest > _SMALL:
        solution = attempt(stepper._replace(extended=True), faint & step, solution)
        faint &= square
    return attempt(squarer._replace(extended=True), faint, solution)


def evolve(
    model: Model,
    arguments: dict[str, jax.Array],
    n_max: Any,
    *,
    needed: Any = True,
    log_t: Any = None,
) -> Solution:
    """Solve for `arguments`, as `rows_of` takes them.

    Args:
        model: a grid of models.
        arguments: they broadcast with it.
        n_max: a bound on the states, or None.
        needed: a mask that broadcasts with the logs. The others may be inaccurate.
        log_t: the logarithm of a time that has overflowed.
    """
    bound = math.inf if n_max is None else static_count("n_max", n_max)
    absorbing = "target" in arguments
    widest = bound if n_max is None else ((bound + longest_jumps(model)[0]) // BLOCK + 1) * BLOCK
    plan, status = plan_rows(model, arguments, np.True_ if needed is True else needed[..., 0])
    seen = concrete(plan)
    if seen is None:
        require_bound(n_max)
    rows = rows_of(arguments)._replace(n0=plan.n0, enough=plan.enough, escape=plan.escape)
    rows = rows if log_t is None else rows._replace(log_t=frozen(log_t))
    shape = (*status.shape, 3 if absorbing else 1)
    unknown = np.full(shape, np.nan, float_type())
    solution = Solution(unknown, np.full(shape, Status.TOO_MANY_STATES, np.int32), unknown)

    def attempt(solver: Solver, chosen: Any, solution: Solution) -> Solution:
        found = solve_rows(
            solver, model, rows, chosen, absorbing=absorbing, bound=bound, cost=plan.steps
        )
        return _merge(solution, found, chosen)

    if seen is not None:
        pending = [(*x, math.inf) for x in first_solvers(model, arguments, seen, widest)]
        solution = _as_needed(attempt, solution, pending, seen, needed, widest)
    elif status.size:
        models = _count_models(model, arguments)
        solution = _all_in_turn(attempt, solution, models, plan, needed, widest)
    return _finish(solution, status, bound < MOST_STATES)


@jax.jit
def _finish(solution: Solution, status: jax.Array, bounded: Any) -> Solution:
    """Only the user's own bound truncates. The methods' limits are too many states."""
    beyond = (solution.status == Status.TRUNCATED.value) & ~bounded
    found = jnp.where(beyond, np.int32(Status.TOO_MANY_STATES), solution.status)
    return solution._replace(status=first_failure(status[..., None], found))
