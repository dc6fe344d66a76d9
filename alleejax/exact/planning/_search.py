"""Finding a top size and a number of steps that are enough, in tables that are large enough."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._batching.stages import array_module, choose, on_host
from ..._numerics.arrays import Either, concrete, frozen, in_float64, is_plain
from ...models._adjoint import Derivatives, Moved, evaluate_with_adjoint
from ...models._base import Model
from ...models._chain import longest_jumps
from ...models._far_field import far_field
from ...models._grid import Codes, Mask, Method, Rows, evaluate
from ...models._probing import survey_tiles
from ...models._regimes import Number, largest_release, pulses_of
from ...models._start import start_of
from ...models._status import Status, bound_of, first_failure, flag
from ...models._structure import MOST_DENSE_STATES
from ...models._wrappers import structure
from ..linear._thinning import MOST_STATES, block_length
from ._reach import require_bound
from ._refinement import Limits, Refined, Resolution, Sizes, Verdict, refine, refusal, tolerance

_FIRST_STEPS, _MOST_STEPS = np.int32(8), 2**12
Misses = Float[Array, "2 3"]
# From this top on, a solution takes longer than finding out that it cannot serve.
_DEAR_TOP = 2**12
# Levels × entries of a level's front × steps. That takes some minutes.
_MOST_WORK = 2.0**34
# The status of a point whose tail is too long for every table, and not only for this one.
_BEYOND_TABLES = np.int32(-1)


def table_sizes(model: Model) -> list[int]:
    """The sizes of the tables that a search may use. Each compiles once."""
    own = structure(model)
    if own.has_catastrophes:
        most, usual = MOST_STATES // own.environments, [2**8, 2**11, 2**13, 2**15]
    else:
        entries = max(own.regimes, own.environments**2 * max(longest_jumps(model)), 2)
        most, usual = 2 ** int(math.log2(2**23 / entries)), [2**k for k in range(8, 22, 3)]
    if own.seasons > 1:  # a dense propagator costs the cube of its table
        dense = [MOST_DENSE_STATES * k // 8 // own.environments for k in (1, 3, 8)]
        usual = [*dense, *(size for size in usual if size > dense[-1])]
    return [*(size for size in usual if size < most), most]


def footprint(model: Model, size: int) -> int:
    """The floats that a point holds. Under catastrophes, each state keeps a block at each pole."""
    own = structure(model)
    falls = (
        block_length(own.environments, size) if own.has_catastrophes else longest_jumps(model)[1]
    )
    banded = size * own.environments * (64 * own.regimes + 8 * falls * own.environments)
    return banded + 24 * min(size * own.environments, MOST_DENSE_STATES) ** 2 * (own.seasons > 1)


def _work(model: Model, top: Number, steps: Int[Array, ""]) -> Number:
    """An estimate of the operations that it takes to step through all stages."""
    (rises, falls), own = longest_jumps(model), structure(model)
    thinning = own.environments * (128 * own.environments + top / 16) * own.has_catastrophes
    level = 8 * own.environments**3 * rises * falls + thinning
    culls = jnp.sum(pulses_of(model).survival < 1) if own.has_pulses else 0
    return top * (level * own.stages * steps + culls * top * own.environments)


def first_margin(known: Sizes) -> Sizes:
    """How far the first top lies above the sizes known to matter: about 16 standard deviations."""
    xp = array_module(known)
    return xp.ceil(16 * xp.sqrt(known) + 40)


class Outline(NamedTuple):
    """What the mean field tells of the sizes that matter.

    Attributes:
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
    known = jnp.maximum(n0, jnp.ceil(horizon))
    if structure(model).has_pulses:
        known += largest_release(model)
    known = jnp.maximum(known, named.get("n1", 0))
    return Outline(n0, known, ~(growth < 0)), status


def outline(model: Model, arguments: Mapping[str, Either]) -> tuple[Outline, Codes]:
    """The outline of each point, and its status."""
    (width, footprint), regimes = survey_tiles(model), structure(model).regimes
    method = Method(_outline, max(min(width, 4096) // regimes, 16), (footprint + 256) * regimes)
    return evaluate(method, frozen(model), frozen(dict(arguments)))


def needed_top(sizes: Outline) -> Rows:
    known = on_host(sizes.known)
    return known + first_margin(known)


class Reading(NamedTuple):
    """What a quantity makes of one solution.

    Attributes:
        log: the answer.
        checked: a logarithm that must not change with the steps or the top.
        top_error: an estimate of what the top hides, or None to solve again under a lower one.
        failure: a status that no other resolution would mend, as of a bad rate.
        derivative: the answer's derivative in the logarithm of the time, if it has one.
    """

    log: Rows
    checked: Rows
    top_error: Rows | None
    failure: Codes
    derivative: Rows | None = None


class Problem(NamedTuple):
    """What a quantity asks of the search, at one point.

    Attributes:
        solve: takes a model, the `inputs` and a resolution. It does no work without steps.
        inputs: those that have derivatives.
        start: a size that the table must hold.
        known: a size that the top should pass, by `margin` at first.
        has_steps: whether any time is stepped through.
    """

    solve: Callable[[Model, PyTree, Resolution], Reading]
    inputs: PyTree
    start: Number
    known: Number
    margin: Number
    has_steps: bool


class _Progress(NamedTuple):
    """What one attempt hands to the next.

    Attributes:
        misses: the errors under the last three tops that were too low, and those tops; or zeros.
        is_refinement: whether only the steps have doubled since the `reading`.
        has_room: whether this top has passed its check.
    """

    reading: Reading
    misses: Misses
    is_refinement: Bool[Array, ""]
    has_room: Bool[Array, ""]


def distance(a: Rows, b: Rows) -> Rows:
    return jnp.where(a == b, 0, jnp.nan_to_num(abs(a - b) / jnp.maximum(abs(a), 1), nan=np.inf))


def lacks_steps(change: Rows) -> Mask:
    """Whether more steps are needed, from the `change` in the answer when they are halved.

    Once that change is small, the error is thousands of times smaller still.
    """
    return change * jnp.clip(10 * change, 1e-3 if in_float64() else 0.1, 1) > tolerance()


def higher_top(top: Sizes, known: Sizes, lacks_room: Mask | bool) -> Sizes:
    """The margin over the sizes that are known to matter triples."""
    return jnp.where(lacks_room, top + jnp.maximum(2 * (top - known), 1), top)


def allowed_at_top(is_last: Mask | bool) -> Rows:
    """The error that a top may cause. In float64 the last one that can be tried may use up more of
    the margin that the tolerance leaves to the manual's promise. Float32 has no such margin."""
    return tolerance() * jnp.where(is_last, 30 if in_float64() else 1, 1)


def _outgrows_all_tables(misses: Misses, limit: int) -> Mask:
    """Whether the top's error would still matter at the `limit`, from the last three that missed.

    In a heavy tail, log error falls in proportion to log top, or as its square. It is taken to bend
    down twice as fast as it has. Only the last tops, which cost most, are spared that way.
    """
    (log_errors, log_tops), log_limit = jnp.log(misses), math.log(limit)
    earlier, later = jnp.diff(log_errors) / jnp.diff(log_tops)
    bend = 2 * jnp.minimum((later - earlier) / (log_tops[2] - log_tops[0]), 0)
    slope = later + bend * (log_limit - log_tops[1])
    is_telling = (misses[1, 0] > 0) & (misses[1, 2] > _DEAR_TOP) & (later < 0)
    at_limit = log_errors[2] + slope * (log_limit - log_tops[2])
    return is_telling & (at_limit > jnp.log(allowed_at_top(is_last=True)))


def _search(model: Model, problem: Problem, active: Mask, size: int, bound: float) -> Refined:
    """Each attempt is checked against half the steps, and against a lower top."""
    limit, known = table_sizes(model)[-1] - 1, problem.known
    limits = Limits(
        bound,
        size - 1,
        lambda x: (x.steps <= _MOST_STEPS) & (_work(model, x.top, x.steps) <= _MOST_WORK),
    )
    first = Resolution(jnp.minimum(known + problem.margin, min(bound, size - 1)), _FIRST_STEPS)
    solve = jax.jit(functools.partial(problem.solve, model, problem.inputs), inline=True)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, first))

    def if_any_steps(resolution: Resolution) -> Reading:
        return jax.lax.cond(resolution.steps > 0, solve, lambda _: blank, resolution)

    def attempt(state: Refined) -> Verdict:
        (top, steps, *_), (before, misses, is_refinement, has_room) = state.resolution, state.result
        # A top halfway down to `known` errs far more, so it is a cautious check. At the user's
        # bound a failed check is final, so there the top is lowered by only an eighth.
        lower = top - jnp.ceil((top - known) / jnp.where(top >= bound, 8, 2))
        needs_lower = (blank.top_error is None) | misses.any()
        is_run = jnp.stack([True, problem.has_steps & ~is_refinement, needs_lower & ~has_room])
        each_steps = jnp.where(state.going & is_run, jnp.stack([steps, *[steps // 2] * 2]), 0)
        readings = jax.lax.map(if_any_steps, Resolution(jnp.stack([top, top, lower]), each_steps))
        full, (_, halved, lowered) = jax.tree.map(lambda x: x[0], readings), readings.checked
        halved = jnp.where(is_refinement, before.checked, halved)
        halved = halved if problem.has_steps else full.checked

        change = distance(full.checked, halved)
        is_rough = lacks_steps(change)
        of_top = jnp.where(needs_lower & (lower < top), distance(halved, lowered), np.inf)
        of_top = of_top if full.top_error is None else jnp.minimum(of_top, full.top_error)
        is_low = of_top > allowed_at_top(is_last=top >= min(limit, bound))
        # Until the steps are nearly enough, the check shows only their errors.
        is_checked = ~has_room & ((change < 1e-3) | ~is_rough)
        lacks_room, has_room = is_checked & is_low, has_room | (is_checked & ~is_low)

        with_this = jnp.column_stack([misses[:, 1:], jnp.stack([of_top, top])])
        is_hopeless = lacks_room & (bound > limit) & _outgrows_all_tables(with_this, limit)
        return Verdict(
            _Progress(full, jnp.where(lacks_room, with_this, misses), ~lacks_room, has_room),
            Resolution(higher_top(top, known, lacks_room), jnp.where(is_rough, 2 * steps, steps)),
            first_failure(full.failure, flag(is_hopeless, _BEYOND_TABLES)),
        )

    is_too_dear = flag(~limits.is_affordable(first), Status.TOO_MANY_STATES)
    status = flag(active, first_failure(refusal(problem.start, known, limits), is_too_dear))
    no = jnp.zeros((), bool)
    progress = _Progress(blank, jnp.zeros((2, 3), first.top.dtype), no, no)
    return refine(attempt, Refined(active & (status == 0), first, progress, status), limits)


def solve_in_table(
    model: Model, problem: Problem, active: Mask, size: int, bound: float, moved: Moved | None
) -> tuple[Reading, Derivatives | None, Codes]:
    """At the first resolution that passes its checks, with the gradient in what is `moved`.

    The status may be `_BEYOND_TABLES`, which `in_tables` reads.
    """
    fixed_model, fixed_problem = frozen((model, problem))
    _, resolution, progress, status = _search(fixed_model, fixed_problem, active, size, bound)
    is_solved = active & (status == 0)
    resolution = resolution._replace(steps=jnp.where(is_solved, resolution.steps, 0))
    if moved is None:
        return progress.reading, None, status

    def solve(model: Model, inputs: PyTree) -> Reading:
        return problem.solve(model, inputs, resolution)

    return *with_gradient(solve, model, problem.inputs, moved, is_solved), status


def with_gradient(
    solve: Callable[[Model, PyTree], PyTree],
    model: Model,
    inputs: PyTree,
    moved: Moved,
    is_solved: Mask,
) -> tuple[PyTree, Derivatives]:
    """A reading, and the gradient of its `log` in what is `moved` and in the inputs."""
    here, build = moved.split(model)

    def log(moving: Derivatives) -> tuple[Number, Reading]:
        reading = solve(build(moving), moving.inputs)
        return reading.log, reading

    here = here._replace(inputs=inputs)
    if moved == Moved((), ()) and not inputs:
        return log(here)[1], here
    derivatives, reading = jax.grad(log, has_aux=True)(here)
    return reading, jax.tree.map(lambda x: jnp.where(is_solved, x, 0), derivatives)


def has_values(model: Model, *inputs: Mapping[str, Either]) -> bool:
    """Whether this is an eager call."""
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
    by_forward_mode: bool = False,
) -> tuple[PyTree, Codes]:
    """A kernel's value and its other results at each point that is `wanted`, from the first table
    that has room. Under a trace, that is one table for all sizes up to `n_max`.

    The kernel is as for `evaluate_with_adjoint`, and also takes a table's `size` and the `bound`.
    """
    sizes, bound = table_sizes(model), bound_of(n_max)
    sizes = [size for size in sizes if size <= max(most, sizes[0])]

    def in_table(size: int, wanted: Either) -> tuple[PyTree, Codes]:
        given: dict[str, Any] = {"known": {**known, "wanted": wanted}, "status": status}
        method, options = Method(kernel, 1, footprint(model, size)), {"size": size, "bound": bound}
        if by_forward_mode:
            more = {"moved": Moved((), ())}
            result, codes = evaluate(method, model, arguments, options=options | more, **given)
        else:
            result, codes = evaluate_with_adjoint(
                method, model, arguments, options=options, **given
            )
        return result[:2], codes

    if not has_values(model, arguments, known):
        require_bound(n_max)
        value, codes = in_table(min(int(bound) + 1, sizes[-1]), known["wanted"])
        return value, jnp.where(codes == _BEYOND_TABLES, Status.TOO_MANY_STATES.value, codes)
    wanted, needs, codes = concrete((known["wanted"], needed, status))
    left, needs, so_far = wanted & (codes == 0), np.fmin(needs, bound), None
    for size in sizes:
        # What cannot fit into any table is refused by whichever is tried.
        chosen = left & ((needs < size) | (size == sizes[-1]) & (needs < 2 * size))
        if chosen.any():
            result = on_host(in_table(size, np.asarray(chosen)))
            outgrew = chosen & (concrete(result[1]) == Status.TOO_MANY_STATES)
            if so_far is not None:
                result = choose(np.broadcast_to(chosen, result[1].shape), result, so_far)
            so_far, left = result, (left & ~chosen) | outgrew
            # A margin triples, so the next table would seldom be worth its compilation.
            needs = np.where(outgrew, min(2 * size, sizes[-1]), needs)
    value, codes = on_host(in_table(sizes[0], np.zeros((), bool))) if so_far is None else so_far
    left = left | (concrete(codes) == _BEYOND_TABLES)
    refused = jax.tree.map(lambda x: np.full(x.shape, np.nan, x.dtype), value)
    too_many = np.full(codes.shape, Status.TOO_MANY_STATES, np.int32)
    return choose(left, (refused, too_many), (value, codes))
