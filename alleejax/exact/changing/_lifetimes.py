"""What adds up over a whole life in a changing world: the mean time, and the chance of a goal."""

import functools
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import (
    Either,
    concrete,
    float_type,
    frozen,
    log_add,
    log_complement,
    select,
)
from ..._numerics.reversible import Index
from ..._numerics.wide import Wide
from ...models._base import Model, broadcast_shape, parameters
from ...models._chain import longest_jumps
from ...models._environments import environment_count
from ...models._grid import Codes, Mask, Method, Rows, Tile, evaluate
from ...models._regimes import Number, durations, stage_count, stage_starts
from ...models._status import Status, first_failure, flag
from ...models._wrappers import Started, layer_of
from ..solvers._levels import earnings
from ..solvers._stages import Reward, World, in_all
from ..tables._worlds import Stream, make_world
from ._search import (
    Problem,
    Reading,
    allowed_at_top,
    distance,
    failure_at,
    first_margin,
    has_values,
    in_tables,
    is_dense,
    needed_top,
    outline,
    refusal,
    search,
    table_sizes,
    with_slopes_if_certain,
)
from ._two_environments import TILE_WIDTH, log_time_in_two, suits

# Up to this many points, a native loop for each is sooner than one loop for all.
_FEW_POINTS = 256
# The logarithms of: the time, the top's reward, the time at a bad rate, falling, and being stuck.
Totals = Float[Array, "5 *points"]


def _read_time(totals: Totals, escapes: Mask) -> Reading:
    time, beyond, unsound, _, stuck = totals
    is_endless = (stuck > -np.inf) | (escapes & (beyond > -np.inf))
    log = jnp.where(is_endless, np.inf, time)
    hidden = frozen(jnp.where(is_endless, 0, jnp.exp(beyond - time)))
    return Reading(log, hidden, log, hidden, unsound > -np.inf)


def _read_establishment(totals: Totals, wins: Mask) -> Reading:
    """A population that is stuck under the goal has not established."""
    _, won, unsound, fallen, stuck = totals
    lost = log_add(fallen, stuck)
    smaller = jnp.minimum(jnp.minimum(won, lost), math.log(0.6))
    larger = log_complement(jnp, jnp.maximum(smaller, -1e4))
    log = jnp.where((won < lost) == wins, smaller, larger)
    log = with_slopes_if_certain(log, *select(wins, (won, lost), (lost, won)))
    zero = jnp.zeros_like(won)
    return Reading(log, zero, smaller, zero, unsound > -np.inf)


def _read_ever(totals: Totals, lives: Mask, escapes: Mask) -> Reading:
    """The chance that it `lives` for ever, or does not. What passes the top is taken to."""
    time, beyond, unsound, fallen, stuck = totals
    endless = log_add(jnp.where(escapes, beyond, -np.inf), stuck)
    found = _read_establishment(
        jnp.stack([time, endless, unsound, fallen, jnp.full_like(time, -np.inf)]), lives
    )
    return found._replace(top_error=np.nan * found.top_error)


def _ends(named: Mapping[str, Rows], n0: Rows, known: Rows) -> tuple[Rows, Rows, Mask, Rows]:
    """The lowest size; one that the top must reach; and where the answer is known, with it."""
    if "goal" not in named:
        answer = jnp.where(named.get("wins", True), -np.inf, jnp.zeros_like(n0))
        return named["target"] + 1, known, n0 <= named["target"], answer
    answer = jnp.where((n0 >= named["goal"]) == named["wins"], 0, -np.inf).astype(n0.dtype)
    return jnp.ones_like(n0), named["goal"] - 1, (n0 >= named["goal"]) | (n0 == 0), answer


def _in_table(
    model: Model,
    ok: Mask,
    *,
    n0: Number,
    known: Number,
    escapes: Mask,
    wanted: Mask,
    discount: Number,
    size: int,
    bound: float,
    **named: Number,
) -> tuple[Number, Codes]:
    has_goal = "goal" in named
    lowest, known, is_over, answer = _ends(named, n0, known)

    def world_up_to(model: Model, top: Number) -> World:
        legs = durations(model, 0.0, jnp.maximum(stage_starts(model)[-1], 0))
        return make_world(
            model,
            size,
            top,
            escapes | has_goal,
            -1 + 0 * top,
            jnp.stack([0 * legs, legs]),
            discount,
        )

    def read(found: Array) -> Reading:
        kinds = Reward.ALIVE, Reward.BEYOND, Reward.UNSOUND, Reward.FALLEN, Reward.STUCK
        totals = found[np.array(kinds)]
        if has_goal:
            return _read_establishment(totals, named["wins"])
        is_time = "wins" not in named
        return (
            _read_time(totals, escapes) if is_time else _read_ever(totals, named["wins"], escapes)
        )

    problem = Problem(
        in_all, world_up_to, read, lowest, n0, known, has_steps=stage_count(model) > 1
    )
    margin = 0 * known if has_goal else first_margin(known)
    found, status = search(
        model, problem, ok & wanted & ~is_over, size, jnp.asarray(bound, n0.dtype), margin
    )
    return jnp.where(is_over, answer, found.log), status


def _streamed(
    tile: Tile,
    ok: Mask,
    *,
    n0: Rows,
    known: Rows,
    escapes: Mask,
    discount: Rows,
    is_discounted: bool,
    n_max: Rows | None = None,
    **named: Rows,
) -> tuple[Rows, Codes]:
    """All points of a tile in one loop, which keeps nothing for each size."""
    has_goal, most = "goal" in named, table_sizes(tile.template)[-1] - 1
    lowest, known, is_over, answer = _ends(named, n0, known)
    bound = jnp.full_like(n0, np.inf) if n_max is None else n_max
    highest = jnp.minimum(bound, most)

    def attempt(state: tuple[Mask, Rows, Rows, Codes]) -> tuple[Mask, Rows, Rows, Codes]:
        going, margin, log, status = state
        top = jnp.where(going, jnp.minimum(known + margin, highest), lowest)
        stream = Stream(tile, top, escapes | has_goal)
        first = Wide.of(stream.environments.first[None], (2,))
        nothing = Wide.of(0 * stream.environments.first[None], (2,))

        def source_at(i: Index) -> Wide:
            is_start = (lowest + i == n0)[None, None]
            return Wide(*(jnp.where(is_start, a, b) for a, b in zip(first, nothing, strict=True)))

        count = jnp.max(top + 1 - lowest, where=going, initial=0).astype(np.int32)
        totals = earnings(lambda i: stream.level(lowest + i, discount), source_at, count)
        totals = totals[np.array([0, 1, 2, 4, 3])]
        found = (
            _read_establishment(totals, named["wins"]) if has_goal else _read_time(totals, escapes)
        )
        # Once the margin has at least doubled, the change in the answer also bounds its error.
        change = jnp.where(3 * (top - known) >= 2 * margin, distance(found.log, log), np.inf)
        lacks_room = jnp.minimum(found.top_error, frozen(change)) > allowed_at_top(top >= most)
        failure = failure_at(top, found.is_unsound, lacks_room, bound, most)
        log, status = jnp.where(going, found.log, log), jnp.where(going, failure, status)
        return going & lacks_room & (failure == 0), 3 * margin, log, status

    status = flag(~is_over, refusal(n0, known, bound, most))
    going = ok & ~is_over & (status == 0)
    if suits(tile.template) and not has_goal and not is_discounted:
        stream = Stream(tile, highest, escapes)
        quick = log_time_in_two(stream, going & ~escapes, n0, lowest, known, highest)
        answer, going = jnp.where(jnp.isnan(quick), answer, quick), going & jnp.isnan(quick)
    start = going, 0 * known if has_goal else first_margin(known), answer, status
    return jax.lax.while_loop(lambda state: state[0].any(), attempt, start)[2:]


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
    With a `discount`, the time is ∫ exp(−discount · t) S(t) dt.
    """
    found, status = outline(model, arguments)
    known = {
        **found._asdict(),
        "discount": np.zeros((), float_type()) if discount is None else discount,
    }
    known |= {} if wins is None else {"wins": wins}
    rest = {name: x for name, x in arguments.items() if name != "n0"}
    points = math.prod(broadcast_shape({**parameters(model), **arguments}))
    is_plain_call = has_values(model, arguments)
    is_few = wanted is not None or (is_plain_call and points <= _FEW_POINTS)
    needs_tables = is_dense(model) or stage_count(model) > 1 or layer_of(model, Started) is not None
    if not (needs_tables or is_few):
        entries = environment_count(model) ** 2 * math.prod(x + 1 for x in longest_jumps(model))
        width = TILE_WIDTH if suits(model) else max(2**14 // entries, 8)
        method = Method(_streamed, width, 32 * entries, on_tiles=True)
        options = {"is_discounted": discount is not None}
        return evaluate(
            method, model, rest, known=known, options=options, status=status, cost=found.known
        )
    if "n_max" in rest:
        n_max = _one_bound(rest.pop("n_max"))
    needed = frozen(arguments["goal"]) if "goal" in arguments else needed_top(found)
    if n_max is None and "goal" in arguments and (goals := concrete(arguments["goal"])) is not None:
        n_max = None if is_plain_call else int(np.nanmax(goals, initial=1))
    known["wanted"] = np.ones((), bool) if wanted is None else wanted
    return in_tables(_in_table, model, rest, known, status, needed, n_max)


def _one_bound(n_max: Either) -> int:
    if (known := concrete(n_max)) is None or known.size != 1:
        raise TypeError("Under Catastrophes or Stages, n_max must be one plain whole number.")
    return known.item()


def log_spread(model: Model, arguments: Mapping[str, Either]) -> tuple[Rows, Codes]:
    """The log standard deviation. The slope of the discounted time is minus half of E T²."""
    solve = functools.partial(solve_lifetime, model, arguments)
    zero = jnp.zeros((), float_type())
    log_mean, slope, status = jax.jvp(solve, (zero,), (zero + 1,), has_aux=True)
    is_finite: Bool[Array, "*points"] = jnp.isfinite(log_mean)
    ratio = jnp.where(is_finite, -2 * slope * jnp.exp(-jnp.where(is_finite, log_mean, 0)), 2)
    is_lost = is_finite & ~((ratio > 1) & (ratio < np.inf))
    return log_mean + jnp.log(ratio - 1) / 2, first_failure(
        status, flag(is_lost, Status.UNRESOLVED)
    )
