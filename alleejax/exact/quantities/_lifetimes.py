"""The mean time, and the chances of a goal and of an endless life, under any wrappers."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._numerics.arrays import Either, concrete, float_type, frozen
from ...models._adjoint import Derivatives, Moved, evaluate_with_adjoint, has_many_weights
from ...models._base import Model, broadcast_shape, parameters
from ...models._chain import longest_jumps
from ...models._grid import Codes, Mask, Method, Rows, Tile, evaluate
from ...models._regimes import Number, awaits_release
from ...models._status import Status, first_failure, flag
from ...models._structure import MOST_DENSE_STATES
from ...models._wrappers import structure
from ..chain._stream import Stream, can_stream, front_footprint
from ..chain._tables import Truncation
from ..fast._two_environments import TILE_WIDTH, log_time_in_two, suits
from ..planning._refinement import Limits, Refined, Resolution, Verdict, refine, refusal
from ..planning._search import (
    Problem,
    Reading,
    allowed_at_top,
    distance,
    first_margin,
    has_values,
    higher_top,
    in_tables,
    needed_top,
    outline,
    solve_in_table,
    table_sizes,
)
from ._lattice_lifetimes import lifetime_on_lattices
from ._totals import (
    endless_life,
    establishment,
    mean_time,
    reverse_footprint,
    streamed_totals,
    totals_in_table,
)

# Up to this many points, a native loop for each is faster than one loop for all.
_FEW_POINTS = 256


def _in_table(
    model: Model,
    ok: Mask,
    *,
    n0: Number,
    known: Number,
    escapes: Mask,
    wanted: Mask,
    size: int,
    bound: float,
    moved: Moved | None,
    target: Number | None = None,
    goal: Number | None = None,
    wins: Mask | None = None,
    discount: Number | None = None,
) -> tuple[tuple[Number, None, Derivatives | None], Codes]:
    is_safe = awaits_release(model)
    if goal is None:
        assert target is not None
        lowest, start, margin = target + 1, n0, first_margin(known)
        is_over = (n0 <= target) & jnp.logical_not(is_safe)
        answer = jnp.where(True if wins is None else wins, -np.inf, jnp.zeros_like(n0))
    else:
        lowest, start, known, margin = jnp.ones_like(n0), goal - 1, goal - 1, jnp.zeros_like(n0)
        is_over = (n0 >= goal) | ((n0 == 0) & jnp.logical_not(is_safe))
        answer = jnp.where((n0 >= goal) == wins, jnp.zeros_like(n0), -np.inf)

    def solve(model: Model, _: dict[str, Number], resolution: Resolution) -> Reading:
        loses = escapes | (goal is not None)
        chain = Truncation.of(model, n0, lowest, resolution.top, size, loses)
        if discount is not None:
            killing = jnp.full(len(chain.generators.catastrophes), discount)
            chain = chain._replace(generators=chain.generators._replace(killing=killing))
        totals, failure = totals_in_table(model, chain, resolution)
        if wins is None:
            reading = mean_time(totals, escapes)
        elif goal is None:
            reading = endless_life(totals, wins, escapes)
        else:
            reading = establishment(totals, wins)
        return reading._replace(failure=first_failure(failure, reading.failure))

    problem = Problem(solve, {}, start, known, margin, has_steps=structure(model).stages > 1)
    active = ok & wanted & ~is_over
    reading, derivatives, status = solve_in_table(model, problem, active, size, bound, moved)
    return (jnp.where(is_over, answer, reading.log), None, derivatives), status


def _streamed_time(
    source: Model | Tile,
    ok: Mask,
    *,
    n0: Rows,
    target: Rows,
    known: Rows,
    escapes: Mask,
    discount: Rows | None = None,
    n_max: Rows | float = math.inf,
    moved: Moved | None = None,
) -> tuple[Any, Codes]:
    """All points of a tile in one loop, which keeps nothing for each size. Or one point, with its
    gradient in what is `moved`."""
    stream = Stream(source, n0, known, escapes, target + 1, 0.0 if discount is None else discount)
    limits = Limits(n_max, table_sizes(stream.model)[-1] - 1)
    highest = jnp.minimum(limits.bound, jnp.full_like(n0, limits.highest))

    def solve(stream: Stream, top: Rows, moved: Moved | None = None) -> tuple[Reading, Any]:
        totals, derivatives = streamed_totals(
            stream._replace(top=top), lambda x: mean_time(x, escapes).log, moved
        )
        return mean_time(totals, escapes), derivatives

    def attempt(state: Refined) -> Verdict:
        (top, *_), (log, last_top) = state.resolution, state.result
        reading, _ = solve(
            stream if moved is None else frozen(stream), jnp.where(state.going, top, 0)
        )
        # Once the margin has at least doubled, the change in the answer also bounds its error.
        has_doubled = top - known >= 2 * (last_top - known)
        change = jnp.where(has_doubled, frozen(distance(reading.log, log)), np.inf)
        lacks_room = jnp.minimum(reading.top_error, change) > allowed_at_top(top >= highest)  # type: ignore[arg-type]
        needed = Resolution(higher_top(top, known, lacks_room))
        return Verdict((reading.log, top), needed, reading.failure)

    status, log = flag(n0 > target, refusal(n0, known, limits)), jnp.full_like(n0, -np.inf)
    going = ok & (n0 > target) & (status == 0)
    if isinstance(source, Tile) and suits(stream.model) and discount is None:
        quick = log_time_in_two(source, going & ~escapes, n0, target + 1, known, highest)
        log, going = jnp.where(jnp.isnan(quick), log, quick), going & jnp.isnan(quick)
    first = Resolution(jnp.minimum(known + first_margin(known), highest))
    _, (top, *_), (log, _), status = refine(
        attempt, Refined(going, first, (log, known), status), limits
    )
    if moved is None:
        return log, status
    reading, derivatives = solve(stream, jnp.where(going & (status == 0), top, 0), moved)
    return (reading.log, None, derivatives), status


def solve_lifetime(
    model: Model,
    arguments: Mapping[str, Either],
    discount: Rows | None = None,
    wins: Either | None = None,
    n_max: int | None = None,
    wanted: Either | None = None,
) -> tuple[Rows, Codes]:
    """The log mean time to the target; or with a goal, the log chance that it `wins` or does not.

    With `wins` and no goal, it is the chance of never reaching the target, where it is `wanted`.
    With a `discount`, the time is ∫ exp(−discount · t) S(t) dt, and has only a forward mode.
    """
    own = structure(model)
    if own.variables:
        return lifetime_on_lattices(model, arguments, wins, wanted, discount)
    sizes, status = outline(model, arguments)
    known = {**sizes._asdict(), "discount": discount, "wins": wins}
    known = {name: x for name, x in known.items() if x is not None}
    rest = {name: x for name, x in arguments.items() if name != "n0"}
    points = math.prod(broadcast_shape({**parameters(model), **arguments}))
    is_eager = has_values(model, arguments)
    if can_stream(model) and wins is None and not (is_eager and points <= _FEW_POINTS):
        entries = own.environments**2 * math.prod(x + 1 for x in longest_jumps(model))
        width = TILE_WIDTH if suits(model) else max(2**14 // entries, 8)
        method = Method(_streamed_time, width, front_footprint(model), on_tiles=True)
        given: dict[str, Any] = {"known": known, "status": status, "cost": sizes.known}
        if discount is not None or not has_many_weights(model):
            return evaluate(method, model, rest, **given)
        adjoint = Method(_streamed_time, 1, reverse_footprint(model))
        (log, *_), status = evaluate_with_adjoint(adjoint, model, rest, value_only=method, **given)
        return log, status
    if "n_max" in rest:
        n_max = _one_bound(rest.pop("n_max"))
    needed = frozen(arguments["goal"]) if "goal" in arguments else needed_top(sizes)
    if n_max is None and "goal" in arguments and (goals := concrete(arguments["goal"])) is not None:
        n_max = None if is_eager else int(np.nanmax(goals, initial=1))
    known["wanted"] = np.ones((), bool) if wanted is None else wanted
    most = MOST_DENSE_STATES // own.environments if own.seasons > 1 else math.inf
    (log, _), status = in_tables(
        _in_table, model, rest, known, status, needed, n_max, most, discount is not None
    )
    return log, status


def _one_bound(n_max: Either) -> int:
    if (known := concrete(n_max)) is None or known.size != 1:
        raise TypeError(
            "Under Catastrophes or a wrapper with a clock, n_max must be one plain whole number."
        )
    return known.item()


def log_spread(model: Model, arguments: Mapping[str, Either]) -> tuple[Rows, Codes]:
    """The log standard deviation, from d/ds ∫ exp(−st) S(t) dt = −E[T²]/2 at s = 0."""
    solve = functools.partial(solve_lifetime, model, arguments)
    zero = jnp.zeros((), float_type())
    log_mean, derivative, status = jax.jvp(solve, (zero,), (zero + 1,), has_aux=True)
    is_finite: Bool[Array, "*points"] = jnp.isfinite(log_mean)
    ratio = jnp.where(is_finite, -2 * derivative * jnp.exp(-jnp.where(is_finite, log_mean, 0)), 2)
    is_lost = is_finite & ~((ratio > 1) & (ratio < np.inf))
    status = first_failure(status, flag(is_lost, Status.UNRESOLVED))
    return log_mean + jnp.log(ratio - 1) / 2, status
