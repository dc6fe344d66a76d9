"""Finding a top size and a number of steps that are enough, in tables that are large enough."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..._batching.stages import array_module, choose, on_host
from ..._numerics.arrays import Either, concrete, frozen, in_float64, is_plain
from ...models._base import Model
from ...models._chain import longest_jumps
from ...models._environments import environment_count, is_dense
from ...models._grid import Codes, Mask, Method, Rows, evaluate
from ...models._probing import survey_tiles
from ...models._regimes import Number, far_field, stage_count
from ...models._start import start_of
from ...models._status import Status, bound_of, first_failure, flag
from ..solvers._problem import tolerance
from ..solvers._stages import Extent, Solver, World, solve, with_slopes
from ..solvers._thinning import MOST_STATES, block_length
from ..tables._reach import require_bound

_FIRST_STEPS, _MOST_STEPS = 8, 2**12
# Levels × entries of a level's front × steps. That takes some minutes.
_MOST_WORK = 2.0**34
# The status of a point whose tail is too long for every table, and not only for this one.
_BEYOND_ALL_TABLES = np.int32(-1)


def table_sizes(model: Model) -> list[int]:
    """Each compiles once."""
    environments = environment_count(model)
    if is_dense(model):
        most = MOST_STATES // environments
        return [*(2**k for k in (8, 11, 13, 15) if 2**k < most), most]
    entries = environments * max(stage_count(model), environments * max(longest_jumps(model)))
    most = 2 ** int(math.log2(2**23 / max(entries, 2)))
    return [*(2**k for k in range(8, 22, 3) if 2**k < most), most]


def footprint(model: Model, size: int) -> int:
    """The floats that a point holds. Under catastrophes, each state keeps a block at each pole."""
    environments = environment_count(model)
    falls = block_length(environments, size) if is_dense(model) else longest_jumps(model)[1]
    return size * environments**2 * (64 * stage_count(model) + 8 * falls)


def _work(model: Model, top: Number) -> Number:
    """Of a step through each stage."""
    (rises, falls), environments = longest_jumps(model), environment_count(model)
    level = 8 * environments**3 * rises * falls
    thinning = environments * (128 * environments + top / 16) if is_dense(model) else 0
    return top * (level + thinning) * stage_count(model)


def first_margin(known: Rows) -> Rows:
    """Of the top over the sizes that are known to matter: about 16 standard deviations."""
    xp = array_module(known)
    return xp.ceil(16 * xp.sqrt(known) + 40)


class Outline(NamedTuple):
    """Attributes:
    known: a size that the top must pass.
    escapes: whether the population may, in the end, grow without limit.
    """

    n0: Rows
    known: Rows
    escapes: Bool[Array, "*points"]


def _outline(
    model: Model, ok: Array, n0: Rows | None = None, **named: Rows
) -> tuple[Outline, Codes | None]:
    status, (horizon, growth) = None, far_field(model)
    if n0 is None:
        start, status = start_of(model, ok)
        n0 = start.n0
    known = jnp.maximum(jnp.maximum(n0, named.get("n1", 0)), jnp.ceil(horizon))
    return Outline(n0, known, ~(growth < 0)), status


def outline(model: Model, arguments: Mapping[str, Either]) -> tuple[Outline, Codes]:
    """Of each point, with its status."""
    (width, footprint), regimes = survey_tiles(model), environment_count(model) * stage_count(model)
    method = Method(_outline, max(min(width, 4096) // regimes, 16), (footprint + 256) * regimes)
    return evaluate(method, frozen(model), frozen(dict(arguments)))


def needed_top(found: Outline) -> Rows:
    known = on_host(found.known)
    return known + first_margin(known)


class Reading(NamedTuple):
    """What a solver's numbers say.

    Attributes:
        checked: a logarithm that must not change with the steps or the top.
        top_error: an estimate of what the top hides, or NaN to solve again under a lower one.
    """

    log: Number
    slope: Number
    checked: Number
    top_error: Number
    is_unsound: Bool[Array, ""]


def with_slopes_if_certain(log: Rows, own: Rows, other: Rows) -> Rows:
    """A chance of 1, as the complement of an `other` of 0, takes the slopes of its `own` sum."""
    own = jnp.where((other == -np.inf) & (own > -np.inf), own, 0)
    return log + (own - frozen(own))


class Problem(NamedTuple):
    """Of one point. The floor is under `lowest`, and `has_steps` says whether any time passes."""

    solver: Solver
    world_up_to: Callable[[Model, Number], World]
    read: Callable[[Array], Reading]
    lowest: Number
    n0: Number
    known: Number
    has_steps: bool


class _Plan(NamedTuple):
    """Attributes:
    miss: the error under the last top that was too low, and that top.
    is_refinement: whether only the steps have doubled since `found`.
    has_room: whether this top has passed its check.
    """

    going: Bool[Array, ""]
    margin: Number
    steps: Int[Array, ""]
    found: Array
    status: Int[Array, ""]
    miss: tuple[Number, Number]
    is_refinement: Bool[Array, ""]
    has_room: Bool[Array, ""]


def distance(a: Number, b: Number) -> Number:
    return jnp.where(a == b, 0, jnp.nan_to_num(abs(a - b) / jnp.maximum(abs(a), 1), nan=np.inf))


def refusal(start: Rows, known: Rows, bound: Rows, highest: Rows | int) -> Codes:
    """Where the sizes that are known to matter pass the user's `bound`, or the table."""
    return first_failure(
        flag(start > bound, Status.TRUNCATED),
        flag(jnp.minimum(known, bound) > highest, Status.TOO_MANY_STATES),
    )


def failure_at(
    top: Rows, is_unsound: Mask, lacks_room: Mask, bound: Rows, highest: Rows | int
) -> Codes:
    """Where a solve up to this top has failed, and no higher one may be tried."""
    return first_failure(
        flag(is_unsound, Status.BAD_RATE),
        flag(lacks_room & (top >= bound), Status.TRUNCATED),
        flag(lacks_room & (top >= highest), Status.TOO_MANY_STATES),
    )


def allowed_at_top(is_last: Mask | bool) -> Rows:
    """The error that a top may cause. In float64 the last one that can be tried may use up more of
    the margin that the tolerance leaves to the manual's promise. Float32 has no such margin."""
    return tolerance() * jnp.where(is_last, 30 if in_float64() else 1, 1)


def _outgrows_all_tables(
    before: tuple[Number, Number], now: tuple[Number, Number], limit: int
) -> Mask:
    """Whether the top's error would still matter at the `limit`, if from now on it fell
    exponentially, at its latest rate. Only the last tops, which are dearest, are spared that way.
    """
    (error, top), (last_error, last_top) = now, before
    rate = jnp.log(last_error / error) / (top - last_top)
    is_telling = (4 * top > limit) & (top > 1.2 * last_top) & (rate > 0)
    return is_telling & (error * jnp.exp(rate * (top - limit)) > allowed_at_top(is_last=True))


def search(
    model: Model,
    problem: Problem,
    active: Bool[Array, ""],
    size: int,
    bound: Number,
    margin: Number,
) -> tuple[Reading, Codes]:
    """Under the first plan that passes its checks. No top passes `bound`, or the table's `size`.

    The status may be `_BEYOND_ALL_TABLES`, which `in_tables` reads.
    """
    highest, limit = jnp.minimum(bound, size - 1), table_sizes(model)[-1] - 1

    def extent_of(top: Number, steps: Array) -> Extent:
        lowest, last, start = (
            jnp.nan_to_num(x).astype(np.int32) for x in (problem.lowest, top, problem.n0)
        )
        return Extent(lowest, last, start, steps)

    def run(active: Array, top: Number, steps: Array) -> Array:
        return solve(
            problem.solver,
            active,
            frozen(problem.world_up_to(frozen(model), top)),
            extent_of(top, steps),
        )

    def top_of(margin: Number) -> Number:
        return jnp.minimum(problem.known + margin, highest)

    def attempt(plan: _Plan) -> _Plan:
        top = top_of(plan.margin)
        lower = jnp.floor((top + problem.known) / 2)
        has_missed = plan.miss[1] > 0
        needs_lower = jnp.isnan(problem.read(plan.found).top_error) | has_missed
        variants = (
            plan.going
            & jnp.stack(
                [True, problem.has_steps & ~plan.is_refinement, needs_lower & ~plan.has_room]
            ),
            jnp.stack([top, top, lower]),
            jnp.stack([plan.steps, plan.steps // 2, plan.steps // 2]),
        )
        found = frozen(jax.lax.map(lambda x: run(*x), variants))
        before = jnp.where(plan.is_refinement, plan.found, found[1])
        full, halved, lowered = (frozen(problem.read(x)) for x in (found[0], before, found[2]))
        halved = halved if problem.has_steps else full
        change = distance(full.checked, halved.checked)
        # Once the error is small, twice the steps divide it by thousands.
        lacks_steps = change * jnp.clip(10 * change, 1e-3 if in_float64() else 0.1, 1) > tolerance()
        of_top = jnp.where(lower < top, distance(halved.checked, lowered.checked), np.inf)
        of_top = jnp.fmin(jnp.where(needs_lower, of_top, np.nan), full.top_error)
        allowed = allowed_at_top(is_last=top >= limit)
        # Until the steps are nearly enough, the check shows only their errors.
        is_checked = ~plan.has_room & ((change < 1e-3) | ~lacks_steps)
        lacks_room, has_room = is_checked & (of_top > allowed), is_checked & (of_top <= allowed)

        steps = jnp.where(lacks_steps, 2 * plan.steps, plan.steps)
        is_dear = (steps > _MOST_STEPS) | (_work(model, top) * steps > _MOST_WORK)
        needs_no_retry = (
            lacks_room & (bound > limit) & _outgrows_all_tables(plan.miss, (of_top, top), limit)
        )
        status = first_failure(
            jnp.where(needs_no_retry & ~full.is_unsound, _BEYOND_ALL_TABLES, 0),
            failure_at(top, full.is_unsound, lacks_room, bound, highest),
            flag(lacks_steps & is_dear, Status.UNRESOLVED),
        )
        going = (status == 0) & (lacks_room | lacks_steps)
        margin = jnp.where(lacks_room, 3 * plan.margin, plan.margin)
        miss = choose(lacks_room, (of_top, top), plan.miss)
        return _Plan(
            going, margin, steps, found[0], status, miss, ~lacks_room, plan.has_room | has_room
        )

    status = refusal(jnp.maximum(problem.n0, problem.lowest), problem.known, bound, highest)
    steps = jnp.asarray(_FIRST_STEPS, np.int32)
    blank = jax.eval_shape(lambda: run(active, highest, steps))
    nothing, no_miss = jnp.zeros(blank.shape, blank.dtype), (0 * highest, 0 * highest)
    no = jnp.zeros((), bool)
    start = _Plan(
        active & (status == 0),
        margin,
        steps,
        nothing,
        status,
        no_miss,
        is_refinement=no,
        has_room=no,
    )
    end = jax.lax.while_loop(lambda plan: plan.going, attempt, frozen(start))
    top, is_solved = frozen(top_of(end.margin)), active & (end.status == 0)
    world = problem.world_up_to(model, top)
    found = with_slopes(
        problem.solver, is_solved, world, frozen(extent_of(top, end.steps)), end.found
    )
    return problem.read(found), flag(active, end.status)


def has_values(model: Model, *inputs: Mapping[str, Either]) -> bool:
    """Whether this is a plain call."""
    return is_plain(eqx.filter((model, *map(dict, inputs)), eqx.is_array))


def in_tables(
    kernel: Callable[..., tuple[PyTree, Codes]],
    model: Model,
    arguments: Mapping[str, Either],
    known: Mapping[str, Either],
    status: Codes,
    needed: Rows,
    n_max: int | None,
    most: float = math.inf,
    **options: object,
) -> tuple[PyTree, Codes]:
    """`kernel` at each point that is `wanted`, in the first table that has room.

    Under a trace, that is one table for all sizes up to `n_max`.
    """
    sizes, bound = table_sizes(model), bound_of(n_max)
    sizes = [size for size in sizes if size <= max(most, sizes[0])]

    def in_table(size: int, wanted: Either) -> tuple[PyTree, Codes]:
        inputs = {**known, "wanted": wanted}
        settings = {"size": size, "bound": bound, **options}
        return evaluate(
            Method(kernel, 1, footprint(model, size)),
            model,
            arguments,
            known=inputs,
            options=settings,
            status=status,
        )

    if not has_values(model, arguments, known):
        require_bound(n_max)
        value, codes = in_table(min(int(bound) + 1, sizes[-1]), known["wanted"])
        return value, jnp.where(codes == _BEYOND_ALL_TABLES, Status.TOO_MANY_STATES.value, codes)
    wanted, needs, codes = concrete((known["wanted"], needed, status))
    left, needs, found = wanted & (codes == 0), np.fmin(needs, bound), None
    for size in sizes:
        # What cannot fit into any table is refused by whichever is tried.
        chosen = left & ((needs < size) | (size == sizes[-1]) & (needs < 2 * size))
        if chosen.any():
            result = on_host(in_table(size, np.asarray(chosen)))
            found = (
                result
                if found is None
                else choose(np.broadcast_to(chosen, result[1].shape), result, found)
            )
            outgrew = chosen & (concrete(result[1]) == Status.TOO_MANY_STATES)
            # A margin triples, so the next table would seldom be worth its compilation.
            left, needs = (
                (left & ~chosen) | outgrew,
                np.where(outgrew, min(2 * size, sizes[-1]), needs),
            )
    value, codes = on_host(in_table(sizes[0], np.zeros((), bool))) if found is None else found
    left = left | (concrete(codes) == _BEYOND_ALL_TABLES)
    refused = jax.tree.map(lambda x: np.full(x.shape, np.nan, x.dtype), value)
    return choose(
        left, (refused, np.full(codes.shape, Status.TOO_MANY_STATES, np.int32)), (value, codes)
    )
