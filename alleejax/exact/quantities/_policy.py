"""The best way to release or to take animals, for a manager who sees the size."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PyTree

from ..._batching.placement import entry_point, gathering
from ..._numerics.arrays import (
    Either,
    as_counts,
    as_floats,
    concrete,
    float_type,
    frozen,
    has_tracers,
    in_working_precision,
    is_plain,
)
from ..._output.warning import warn
from ...models._base import Model, broadcast_shape, parameters, require_model, with_parameters
from ...models._grid import Codes, numbers
from ...models._lists import list_of_times
from ...models._pulses import late_releases
from ...models._regimes import Number
from ...models._status import (
    Status,
    allowed_error,
    check,
    first_failure,
    flag,
    report,
    static_count,
)
from ...models._structure import MOST_DENSE_STATES
from ...models._wrappers import structure, title
from ..planning._reach import require_bound
from ..planning._refinement import Limits, Refined, Resolution, Verdict, refine, tolerance
from ..planning._search import first_margin, higher_top, outline
from ._decisions import Decisions, Induction, Prospect, induce

# Sizes × stocks × the larger of the decisions and the choices, which are held at once.
_MOST_ENTRIES = 2**27
_SMALLEST_TABLE = 64
_TOO_LARGE = (
    f"more sizes matter than a policy's limit of {MOST_DENSE_STATES:,}; give a tolerance, add "
    "crowding to the model, or compare fixed schedules with Pulses"
)


class _Problem(eqx.Module):
    """`named` has the horizon, the price and the target."""

    model: Model
    decisions: Decisions
    named: dict[str, Array]
    stock: int | None = eqx.field(static=True)
    n_max: int | None = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return broadcast_shape(parameters(self.model) | self.named)


class _Solution(NamedTuple):
    """The best choices, and their risk and mean number added from each size and stock.

    Attributes:
        status: that of a start at each size. It is TRUNCATED where sizes above the top matter.
    """

    add: Int[Array, "*grid times sizes stocks"]
    risk: Float[Array, "*grid sizes stocks"]
    added: Float[Array, "*grid sizes stocks"]
    status: Int[Array, "*grid sizes"]


@eqx.filter_jit
def _under_top(problem: _Problem, top: Float[Either, ""], size: int) -> tuple[Induction, Codes]:
    def of_point(point: tuple[dict[str, Number], dict[str, Number]]) -> tuple[Induction, Codes]:
        (values, named), at = point, problem.decisions.at
        is_in_order = (at[0] >= 0) & jnp.all(jnp.diff(jnp.append(at, named["horizon"])) > 0)
        is_in_order &= named["horizon"] < np.inf
        status = check(with_parameters(problem.model, values), named)
        status = first_failure(status, flag(~is_in_order, Status.BAD_ARGUMENT))
        # A bad point gets harmless values, or its NaN would spread to the gradients of the others.
        values, named = jax.tree.map(lambda x: jnp.where(status == 0, x, 1.0), (values, named))
        model = with_parameters(problem.model, values)
        induction = induce(model, problem.decisions, named, jnp.asarray(top), size, problem.stock)
        return induction, status

    given, shape = (parameters(problem.model), problem.named), problem.shape
    results = lax.map(of_point, jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), given))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


@jax.jit
def _statuses(
    full: Induction, lowered: Prospect, lower: Number, price: Array, allowed: float
) -> Codes:
    """The value must not change under a lower top. The last column is that of the whole stock."""
    risk, added, unsound = (x[..., -1] for x in full.prospect)
    price = price[..., None]
    change = abs(risk - lowered.risk[..., -1] + price * (added - lowered.added[..., -1]))
    scale = risk * jnp.maximum(-jnp.log(jnp.where(risk > 0, risk, 1)), 1) + abs(price * added)
    is_settled = (change <= allowed * scale) & (jnp.arange(risk.shape[-1]) <= lower)
    is_cut = ~is_settled & full.is_cut[..., None]
    return first_failure(flag(unsound > 0, Status.BAD_RATE), flag(is_cut, Status.TRUNCATED))


def _table_size(top: float) -> int:
    """Each compiles once, and costs three times the one before."""
    return round(
        _SMALLEST_TABLE * 2 ** (max(math.ceil(2 * math.log2((top + 1) / _SMALLEST_TABLE)), 0) / 2)
    )


def _at_top(problem: _Problem, top: float, lower: float, size: int) -> _Solution:
    (times, choices, _), stocks = problem.decisions, (problem.stock or 0) + 1
    if size * stocks * max(len(times), len(choices)) > _MOST_ENTRIES:
        raise ValueError(
            f"{size:,} sizes, a stock of {problem.stock or 0:,}, {len(times):,} times and "
            f"{len(choices):,} choices are too many together. Give fewer, or leave out the stock."
        )
    high, low = (np.asarray(x, float_type()) for x in (top, lower))
    full, status = _under_top(problem, high, size)
    lowered, _ = _under_top(frozen(problem), low, size)
    allowed = problem.tolerance or 10 * tolerance()
    price = jnp.broadcast_to(frozen(problem.named["price"]), problem.shape)
    by_size = _statuses(frozen(full), lowered.prospect, low, price, allowed)
    sizes = slice(int(top) + 1)
    risk, added, _ = (x[..., sizes, :] for x in full.prospect)
    return _Solution(
        full.add[..., sizes, :], risk, added, first_failure(status[..., None], by_size[..., sizes])
    )


def _solve(problem: _Problem, start: float = 0) -> tuple[_Solution, float]:
    """The solution, and the size up to which it was checked. The top rises until it is harmless."""
    if (n_max := problem.n_max) is not None:
        return _at_top(problem, n_max, n_max - math.ceil(n_max / 12), n_max + 1), n_max
    if not is_plain(eqx.filter(problem, eqx.is_array)):
        require_bound(None)
    fixed = frozen(problem)
    usual = concrete(outline(fixed.model, {"n0": fixed.named["target"]})[0].known)
    known = max(np.nanmax(usual, initial=1), start) + float(concrete(fixed.decisions.choices).max())
    limits = Limits(highest=MOST_DENSE_STATES - 1)
    kept: list[PyTree] = []

    def attempt(state: Refined) -> Verdict:
        size = _table_size(state.resolution.top)
        tops = size - 1, (size - 1 + known) // 2, size
        kept[:] = tops, (solution := _at_top(fixed, *tops))
        is_cut = concrete(solution.status)[..., : int(known) + 1] == Status.TRUNCATED
        # The cost is the cube of the top, so that doubles at most.
        higher = np.minimum(higher_top(tops[0], known, True), 2 * size - 1)
        return Verdict(None, Resolution(np.where(is_cut.any(), higher, state.resolution.top)))

    first = Resolution(np.asarray(min(known + first_margin(known) / 2, limits.highest), float))
    if known < limits.highest:
        refine(attempt, Refined(np.True_, first, None, np.int32(0)), limits)
    if not kept:
        raise ValueError(f"{type(problem.model).__name__}: {_TOO_LARGE}.")
    tops, solution = kept
    return _at_top(problem, *tops) if has_tracers(problem) else solution, known


class Policy(eqx.Module):
    """The result of `optimal_policy`. Its methods start from `n0` at time 0, with the whole stock.

    Attributes:
        add: the number to add at each time and size, with a last axis for the stock that is left
            if there is one. A grid's axes come first.
        at: the times of the decisions.
    """

    add: jax.Array
    at: jax.Array
    _problem: _Problem
    _solution: _Solution
    # The sizes up to this one are those that the population usually has.
    _usual: float = eqx.field(static=True)

    @entry_point
    def _prospect(self, n0: ArrayLike) -> tuple[Array, Array]:
        """The risk, and the number added."""
        problem, solution, start = self._problem, self._solution, numbers(n0=n0)
        shape = broadcast_shape({"the grid": np.empty(problem.shape, "V0"), **start})

        def from_start(x: Float[Array, "*grid sizes"]) -> Array:
            i = jnp.clip(jnp.nan_to_num(start["n0"]), 0, x.shape[-1] - 1).astype(np.int32)
            every = jnp.broadcast_to(x, shape + x.shape[-1:])
            return jnp.take_along_axis(every, jnp.broadcast_to(i, shape)[..., None], -1)[..., 0]

        def statuses() -> Codes:
            is_above = flag(start["n0"] >= solution.status.shape[-1], Status.TRUNCATED)
            return first_failure(check(None, start), is_above, from_start(solution.status))

        status = statuses()
        if problem.n_max is None and (seen := concrete((status, start["n0"]))) is not None:
            largest = np.max(np.where(seen[0] == Status.TRUNCATED, seen[1], 0), initial=0)
            if self._usual < largest < MOST_DENSE_STATES:
                solution, _ = _solve(problem, largest)
            status = statuses()
            is_cut = status == Status.TRUNCATED.value
            status = jnp.where(is_cut, Status.TOO_MANY_STATES.value, status)
        reasons = {Status.TOO_MANY_STATES: _TOO_LARGE}
        report(status, problem.model, start | problem.named, reasons=reasons)
        risk, added = (from_start(x[..., -1]) for x in (solution.risk, solution.added))
        return jnp.where(status == 0, risk, np.nan), jnp.where(status == 0, added, np.nan)

    def value(self, n0: ArrayLike) -> jax.Array:
        """What is minimised: the risk by the horizon, plus `price` × the mean net number added."""
        risk, added = self._prospect(n0)
        price = self._problem.named["price"]
        return risk + jnp.where(jnp.isnan(added), 0, price) * jnp.nan_to_num(added)

    def log_risk(self, n0: ArrayLike) -> jax.Array:
        """The log chance of being lost by the horizon. It is `-inf` under about −700."""
        risk, _ = self._prospect(n0)
        log = jnp.log(jnp.where(risk > 0, risk, 1))
        return jnp.where(risk > 0, log - frozen(jnp.maximum(log, 0)), frozen(risk) - np.inf)

    def added(self, n0: ArrayLike) -> jax.Array:
        """The mean number that is released, less that which is taken."""
        return self._prospect(n0)[1]

    def _of_schedules(self, schedules: Float[np.ndarray, "times schedules"], n0: int) -> Prospect:
        """Of one model, under fixed numbers, with the same time of grace as the policy has."""
        decisions = self._problem.decisions._replace(schedules=as_floats("add", schedules))
        problem = dataclasses.replace(self._problem, decisions=decisions)
        solution = self._solution if n0 <= self._usual else _solve(self._problem, n0)[0]
        top = solution.status.shape[-1] - 1
        induction, _ = _under_top(problem, np.asarray(top, float_type()), top + 1)
        return Prospect(*(np.asarray(x)[n0] for x in induction.prospect))  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"Policy({title(self._problem.model)}, with add of shape {self.add.shape})"


def _decisions(at: ArrayLike, choices: ArrayLike, horizon: Array) -> Decisions:
    with jax.core.eval_context():  # a list is known, also while the caller is being compiled
        options = None if has_tracers(choices) else np.asarray(as_counts("choices", choices))
    times = list_of_times(at)
    if options is None:
        raise TypeError("choices cannot be traced. Give a list of whole numbers.")
    if times.ndim > 1 or options.ndim != 1:
        raise ValueError("at and choices must each be one list of numbers.")
    if np.any(is_broken := ~np.isfinite(options) | (options != np.floor(options))):
        raise ValueError(f"choices has {options[is_broken][0]:g}, which is no whole number.")
    if 0 not in options:
        raise ValueError("choices must include 0, which is to do nothing.")
    if (known := concrete(times)) is not None:
        if not (np.isfinite(known).all() and known[0] >= 0 and np.all(np.diff(known) > 0)):
            raise ValueError(
                f"at = {known.tolist()!r:.80} must be times that rise, from 0 or later."
            )
        if (end := concrete(horizon)) is not None and not end.ndim and not known[-1] < end < np.inf:
            raise ValueError(
                f"horizon = {end:g} must be finite, and after the last decision, at {known[-1]:g}."
            )
    options = np.unique(options)
    return Decisions(frozen(times), jnp.asarray(options[np.argsort(abs(options), kind="stable")]))


@gathering
@entry_point
def optimal_policy(
    model: Model,
    at: ArrayLike,
    horizon: ArrayLike,
    *,
    choices: ArrayLike,
    price: ArrayLike = 0,
    stock: int | None = None,
    target: ArrayLike = 0,
    n_max: int | None = None,
    tolerance: float | None = None,
) -> Policy:
    """The best number to add at each time, for a manager who sees the size then.

    It minimises the risk by the horizon, plus `price` × the mean net number added. Of equally good
    choices it takes the nearest to 0. If any choice is positive, the population is not lost before
    the last decision, as under `Pulses`.

    Args:
        model: a model or a grid of them, without `Switching`. Under `Observed`, the manager is
            still taken to see the true size.
        at: the rising times of the decisions, from 0 on and before the horizon.
        horizon, price, target: they broadcast with the model.
        choices: whole numbers, which include 0. A negative one takes that many, or all there are.
        stock: the most that may be released in all. A choice above what is left is not available.
        n_max: a bound on the sizes to look at. It is needed under `jit` and `vmap`.
        tolerance: the relative error that the largest size may cause, for a long tail of sizes.

    >>> policy = aj.optimal_policy(aj.Linear(b=0, d=1), [0], jnp.log(2), choices=[0, 2], price=0.1)
    >>> policy.add[0, :4].tolist(), round(float(policy.value(1)), 6)
    ([2, 2, 0, 0], 0.325)
    """
    require_model(model := in_working_precision(model))
    if structure(model).switches:
        raise ValueError(
            "Under Switching the environment is hidden from a manager who sees only the size, so "
            "the best choice would depend on all the counts before. Use Fluctuating or "
            "Catastrophes for the environment, or compare fixed schedules with Pulses."
        )
    named = jax.device_put(numbers(horizon=horizon, price=price, target=target))
    problem = _Problem(
        model,
        _decisions(at, choices, named["horizon"]),
        named,
        None if stock is None else static_count("stock", stock),
        None if n_max is None else static_count("n_max", n_max, least=1, most=MOST_DENSE_STATES),
        allowed_error(tolerance),
    )
    if not problem.shape:
        report(check(model, named), model, named)
    solution, usual = _solve(problem)
    if (known := concrete((solution.add, problem.decisions.at, named["horizon"]))) is not None:
        add, times, horizons = known
        releases = (add > 0).any(axis=(-2, -1)).reshape(-1, len(times)).any(axis=0)
        for text in late_releases(times[releases], horizons.max()):
            warn(text)
    add = solution.add[..., 0] if stock is None else solution.add
    return Policy(add, problem.decisions.at, problem, solution._replace(add=None), float(usual))  # type: ignore[arg-type]
