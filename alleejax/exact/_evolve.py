"""Solving the master equation in time: which method, on how many states, for which rows."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import concrete, frozen, power_of_two_above
from .._numerics.products import BLOCK
from ..models._base import Model, broadcast_shape, parameters, with_parameters
from ..models._chain import longest_jumps
from ..models._grid import Method, evaluate, numbers
from ..models._start import survey
from ..models._status import Status, first_failure, flag, static_count
from ._reach import excursion, require_bound, tail_end
from ._squaring import by_squaring
from ._stepping import MOST_WORK, by_stepping, series_length

MOST_STATES = 4096
_MOST_STEPPED_STATES = 2**16
_ROWS_A_LADDER = 2048


class Layout(NamedTuple):
    """The states in each method's window, or 0 for a method that is not compiled.

    Unless `checked`, a window that is too narrow goes unnoticed, which halves the work.
    """

    stepping: int
    squaring: int
    checked: bool = True


class _Plan(NamedTuple):
    """Of each row.

    Attributes:
        enough: a state above which nothing matters at any time, or inf.
        stepping, squaring: a guess at the states that each method needs.
        steps: a guess at the length of the series.
        events: a guess at rate × time.
    """

    enough: jax.Array
    stepping: jax.Array
    squaring: jax.Array
    steps: jax.Array
    events: jax.Array


def _plan(
    model: Model, ok: jax.Array, n0: Any, horizon: Any, fate: Any, crest: Any, **given: Any
) -> tuple[_Plan, None]:
    absorbing, limit = "target" in given, 2.0**24
    t = jnp.maximum(given["t"] if absorbing else given["dt"], 0)
    end = given["target"] if absorbing else given["n1"]
    high, rises = jnp.where(ok, jnp.maximum(n0, end), jnp.nan), longest_jumps(model)[0]
    known = jnp.ceil(jnp.maximum(high, jnp.maximum(horizon, crest)))
    enough, complete = tail_end(model, jnp.where(fate < 0, known, limit), limit)
    enough = jnp.where(complete, enough, jnp.inf)
    guess, rate = excursion(model, high, t, jnp.minimum(enough, high + _MOST_STEPPED_STATES))
    whole = jnp.where(enough <= jnp.maximum(1.5 * guess, 120), enough, guess) + rises + 1
    whole -= end if absorbing else 0
    around = jnp.abs(n0 - end) + 2 * (guess - high) + rises + 1
    stepping = whole if absorbing else jnp.minimum(around, whole)
    return _Plan(enough, stepping, whole, series_length(model, rate * t, n0 - end), rate * t), None


@functools.partial(jax.jit, static_argnums=(1, 2))
def _assign(plan: _Plan, models: int, layout: Layout | None) -> tuple[jax.Array, jax.Array]:
    """The rows for stepping and for squaring, by their costs in nanoseconds."""
    can_step = (plan.stepping <= _MOST_STEPPED_STATES) & (plan.steps * plan.stepping <= MOST_WORK)
    can_square = plan.squaring <= MOST_STATES
    if layout is not None and not (layout.stepping and layout.squaring):
        return can_step & bool(layout.stepping), can_square & bool(layout.squaring)
    size = jnp.max(jnp.where(can_square, plan.squaring, BLOCK), initial=BLOCK) * 1.4
    steps = jnp.where(can_square, plan.steps, 0)
    levels = jnp.clip(jnp.log2(jnp.max(steps, initial=1)), 1, 24) + 6
    squaring = levels * (models * size + steps.size) * size * (15 + size / 7)
    quicker = jnp.sum(steps * jnp.where(can_square, plan.stepping, 0)) * 5 < squaring
    step = can_step & (quicker | ~can_square | ((plan.events < 1e-6) & (plan.events > 0)))
    return step, can_square & ~step


def _size(need: float) -> int:
    return max(power_of_two_above(need), BLOCK)


def _stepped(model: Model, rows: dict, cost: Any, bound: Any, **options: Any) -> tuple[Any, Any]:
    known = {name: rows[name] for name in ("n0", "t", "end", "enough")} | {"bound": bound}
    method = Method(by_stepping, max(4096 // options["size"], 1))
    return evaluate(method, model, {}, known=known, options=options, cost=cost)


def _squared(model: Model, rows: dict, floor: Any, bound: Any, **options: Any) -> tuple[Any, Any]:
    """Axes along which only the rows vary become vectors, which share a ladder."""
    shape, shared = rows["t"].shape, {**parameters(model), "": floor}
    own = broadcast_shape(shared)
    own = (1,) * (len(shape) - len(own)) + own
    order = sorted(range(len(shape)), key=lambda axis: own[axis] == 1)
    models, count = math.prod(own), math.prod(shape) // math.prod(own)
    length = max(power_of_two_above(count), 8) if count <= 64 else min(count, _ROWS_A_LADDER)
    shared = {name: _column(x, own) for name, x in shared.items()}
    found = evaluate(
        Method(by_squaring, 1),
        with_parameters(model, shared),
        {},
        known={"floor": shared[""], "bound": bound},
        vectors=_fold(rows, tuple(order), models, length),
        options=options,
    )
    return _unfold(found, tuple(order), shape, count)


@functools.partial(jax.jit, static_argnums=1)
def _column(x: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return jnp.broadcast_to(x, shape).reshape(-1, 1)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _fold(rows: dict, order: tuple[int, ...], models: int, length: int) -> dict:
    def fold(x: jax.Array) -> jax.Array:
        x = x.transpose(order).reshape(models, -1)
        x = jnp.pad(x, [(0, 0), (0, -x.shape[1] % length)], constant_values=jnp.nan)
        return x.reshape(models, -1, length)

    return jax.tree.map(fold, rows)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _unfold(found: Any, order: tuple[int, ...], shape: tuple[int, ...], count: int) -> Any:
    def unfold(x: jax.Array) -> jax.Array:
        x = x.reshape(len(x), -1, x.shape[-1])[:, :count]
        return x.reshape(*(shape[axis] for axis in order), -1).transpose(*np.argsort(order), len(order))

    return jax.tree.map(unfold, found)


@jax.jit
def _rows(n0: Any, t: Any, log_t: Any, end: Any, enough: Any, mine: Any) -> dict[str, jax.Array]:
    t = jnp.where(mine, jnp.where(t < 0, 0, t), jnp.nan)
    columns = {"n0": n0, "t": t, "log_t": log_t, "end": end, "enough": enough}
    return {name: jnp.broadcast_to(x, mine.shape) for name, x in columns.items()}


@functools.partial(jax.jit, static_argnums=0)
def _merge(width: int, parts: list, status: jax.Array, bounded: Any) -> tuple[Any, Any]:
    logs = jnp.full((*status.shape, width), jnp.nan)
    found = flag(jnp.isnan(logs), Status.TOO_MANY_STATES)
    for mine, (values, codes) in parts:
        logs = jnp.where(mine[..., None], values, logs)
        found = jnp.where(mine[..., None], codes, found)
    found = jnp.where((found == Status.TRUNCATED.value) & ~bounded, Status.TOO_MANY_STATES.value, found)
    return logs, first_failure(status[..., None], found.astype(np.int32))


class Solution(NamedTuple):
    """On a last axis: log (density, survival, CDF) with a target, else a log transition."""

    logs: jax.Array
    status: jax.Array
    layout: Layout


def evolve(
    model: Model,
    arguments: dict[str, jax.Array],
    n_max: Any = None,
    *,
    log_t: Any = None,
    layout: Layout | None = None,
    columns: Any = slice(None),
) -> Solution:
    """Solve for `arguments`, which are n0, t and target, or n0, dt and n1.

    Without a `layout`, a plain call finds one, and widens it until the `columns` are trusted.
    """
    absorbing = "target" in arguments
    t, end = (arguments[k] for k in (("t", "target") if absorbing else ("dt", "n1")))
    bound = math.inf if n_max is None else static_count("n_max", n_max)
    start, status = survey(model, numbers(n0=0) if "n0" in arguments else {})
    known = {"horizon": start.horizon, "fate": start.fate, "crest": start.crest}
    given = frozen({"n0": start.n0} | arguments)
    plan, status = evaluate(Method(_plan, 1024), frozen(model), given, known=known, status=status)
    floor = end if absorbing else np.zeros((), t.dtype)
    models = math.prod(broadcast_shape({**parameters(model), "": floor}))
    if n_max is not None:
        plan = _within(plan, bound + 1.0 + longest_jumps(model)[0])
    step, square = _assign(plan, models, layout)
    n0, log_t = (jnp.maximum(given["n0"], end) if absorbing else given["n0"]), frozen(log_t)
    log_t = np.array(np.inf, t.dtype) if log_t is None else log_t

    def solve(layout: Layout, bounded: bool) -> Solution:
        parts, top = [], np.array(bound, t.dtype)
        options = {"absorbing": absorbing, "checked": layout.checked}
        if layout.stepping and status.size:
            rows = _rows(n0, t, log_t, end, plan.enough, step)
            parts += [(step, _stepped(model, rows, plan.steps, top, size=layout.stepping, **options))]
        if layout.squaring and status.size:
            rows = _rows(n0, t, log_t, end, plan.enough, square)
            parts += [(square, _squared(model, rows, floor, top, size=layout.squaring, **options))]
        return Solution(*_merge(3 if absorbing else 1, parts, status, bounded), layout)

    if layout is not None:
        return solve(layout, n_max is not None)
    widest = bound + longest_jumps(model)[0]
    widest = (widest // BLOCK + 1) * BLOCK if n_max is not None else math.inf
    limits = (min(widest, _MOST_STEPPED_STATES), min(widest, MOST_STATES))
    seen = concrete((plan, step, square))
    if seen is None:
        require_bound(n_max)
        return solve(Layout(int(limits[0]), int(limits[1])), True)
    plan_now, *masks = seen
    needs = [np.max(x, where=m, initial=0) for x, m in zip(plan_now[1:3], masks, strict=True)]
    for stretch in (1, 2, 4, 8):
        sizes = [int(min(_size(x) * stretch, most)) * bool(x) for x, most in zip(needs, limits, strict=True)]
        solution = solve(Layout(sizes[0], sizes[1]), max(sizes) == widest)
        failed = concrete(solution.status)[..., columns] == Status.TOO_MANY_STATES
        failed = np.any(failed, axis=-1)
        if not any(np.any(failed & m) and x < most for m, x, most in zip(masks, sizes, limits, strict=True)):
            break
    return solution


@jax.jit
def _within(plan: _Plan, size: float) -> _Plan:
    return plan._replace(
        stepping=jnp.minimum(plan.stepping, size), squaring=jnp.minimum(plan.squaring, size)
    )
