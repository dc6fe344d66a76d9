"""The law in time, in a changing world."""

import functools
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..._batching.stages import choose
from ..._numerics.arrays import (
    Either,
    concrete,
    frozen,
    in_float64,
    log_add,
    log_complement,
)
from ..._numerics.binomial import binomial
from ...models._base import Model, broadcast_shape, parameters
from ...models._distribution import start_sizes
from ...models._grid import Codes, Rows
from ...models._regimes import Number, durations
from ...models._status import Status, first_failure, flag
from ..solvers._stages import Reward, World, at_the_time
from ..tables._window import Kind
from ..tables._worlds import make_world
from ._lifetimes import solve_lifetime
from ._search import (
    Problem,
    Reading,
    first_margin,
    has_values,
    in_tables,
    needed_top,
    outline,
    search,
    with_slopes_if_certain,
)

_LOG_HALF = math.log(0.5)


def _range() -> tuple[float, float]:
    """The logarithms of the longest time that is stepped through, and of a negligible chance."""
    return (460.0, -40.0) if in_float64() else (55.0, -18.0)


def _read(
    found: Array, kind: Int[Array, ""], t: Number, is_interval: Array, loses: Array, is_late: Array
) -> Reading:
    """Of the risk and the survival, the smaller is the one that has relative accuracy."""
    (now, piled), negligible = found, _range()[1]
    risk = piled[Reward.FALLEN]
    survival = log_add(
        jnp.where(is_late, -np.inf, now[Reward.ALIVE]),
        jnp.where(loses, piled[Reward.BEYOND], -np.inf),
    )
    is_likely, is_risk = risk > _LOG_HALF, kind == Kind.CDF.value
    smaller = jnp.minimum(jnp.where(is_likely, survival, risk), _LOG_HALF / 2)
    is_smaller = is_likely != is_risk
    cumulative = jnp.where(is_smaller, smaller, log_complement(jnp, jnp.maximum(smaller, -1e4)))
    cumulative = with_slopes_if_certain(cumulative, jnp.where(is_risk, 0, survival), risk)
    density = jnp.where(is_interval, risk, now[Reward.FALLEN])
    plain = jnp.where(kind == Kind.TRANSITION.value, now[Reward.MARKED], density)
    is_cumulative = kind >= Kind.SURVIVAL.value
    log = jnp.where(is_cumulative, cumulative, plain)
    checked = jnp.where(is_cumulative & ~is_smaller, jnp.maximum(smaller, negligible), log)
    slope = jnp.where(is_risk, 1, -1) * jnp.exp(jnp.log(t) + now[Reward.FALLEN] - log)
    slope = frozen(jnp.where(is_cumulative, slope, np.nan))
    return Reading(log, slope, checked, np.nan * frozen(t), piled[Reward.UNSOUND] > -np.inf)


def _at_time_zero(world: World, model: Model, n0: Number, end: Number, kind: Array) -> Number:
    """The chance from one size. A density is then the rate of falling to the target at once."""
    from_start = jnp.nan_to_num(n0).astype(np.int32)
    stage = jnp.argmax(frozen(durations(model, 0.0, jnp.asarray(np.inf, n0.dtype))) > 0)
    down, (frequency, survival) = (
        world.down[stage, from_start],
        jnp.moveaxis(world.catastrophes[stage], -1, 0),
    )
    falls = jnp.sum(down * (np.arange(1, down.shape[1] + 1) >= n0 - end)[None], axis=1)
    if survival.size:
        sizes = jnp.arange(world.down.shape[1], dtype=np.int32)
        rows = jax.vmap(binomial, (None, 0, None))(from_start, sizes, survival)
        falls += jnp.sum(frequency * jnp.sum(rows, 0, where=(sizes <= end)[:, None, None]), axis=1)
    chances = 1.0 * (n0 == end), jnp.sum(world.first * falls), 1.0, 0.0
    return jnp.stack(chances).astype(n0.dtype)[kind]


def _kernel(
    model: Model,
    ok: Bool[Array, ""],
    *,
    n0: Number,
    known: Number,
    escapes: Bool[Array, ""],
    kind: Int[Array, ""],
    log_scale: Number,
    width: Number,
    wanted: Bool[Array, ""],
    size: int,
    bound: float,
    **named: Number,
) -> tuple[tuple[Number, Number], Codes]:
    is_transition = "n1" in named
    end, given = (named["n1"], named["dt"]) if is_transition else (named["target"], named["t"])
    longest, negligible = _range()
    log_time = jnp.log(jnp.maximum(frozen(given), 0)) + frozen(log_scale)
    is_late, is_instant = log_time > longest, ~(log_time > -longest)
    is_usual, chances = ~is_late & ~is_instant, start_sizes(model)
    t = jnp.where(is_usual, given, 1) * jnp.exp(jnp.where(is_usual, log_scale, longest))
    if chances is not None:  # its density at 0 is that at a time too short to matter
        is_early = is_instant & (kind == Kind.DENSITY.value)
        t, is_instant = jnp.where(is_early, math.exp(-longest / 4), t), is_instant & ~is_early
    since = jnp.where(width > 0, t - width, 0)
    is_over = (n0 <= end) & (not is_transition)

    def world_up_to(model: Model, top: Number) -> World:
        legs = jnp.stack([durations(model, 0.0, since), durations(model, since, t)])
        return make_world(model, size, top, escapes, end, legs)

    read = functools.partial(
        _read, kind=kind, t=t, is_interval=width > 0, loses=escapes, is_late=is_late
    )
    lowest = 0 * end if is_transition else end + 1
    problem = Problem(at_the_time, world_up_to, read, lowest, n0, known, has_steps=True)
    active = ok & wanted & ~is_over & ~is_instant
    found, status = search(
        model, problem, active, size, jnp.asarray(bound, t.dtype), first_margin(known)
    )

    is_risk, is_survival = kind == Kind.CDF.value, kind == Kind.SURVIVAL.value
    if chances is None:
        chance = _at_time_zero(world_up_to(model, jnp.full_like(t, size - 1)), model, n0, end, kind)
    else:
        is_counted = (np.arange(len(chances)) <= end) == is_risk
        chance = jnp.sum(chances.sum(axis=1), where=is_counted)
    at_once = jnp.where(chance > 0, jnp.log(jnp.where(chance > 0, chance, 1)), -np.inf)
    log = jnp.where(is_instant, at_once, found.log)
    log = jnp.where(is_over, jnp.where(is_risk, 0, -np.inf), log)
    log = jnp.where(given < 0, jnp.where(is_survival, 0, -np.inf), log)
    log = jnp.where(is_late & (kind == Kind.DENSITY.value), -np.inf, log)
    # Past the longest time, only what has settled by then is known.
    is_settled = ~(found.slope * jnp.where(is_risk, 1, -1) > math.exp(negligible / 2)) | ~is_risk
    is_unknown = is_late & (~is_settled | ((log_time < np.inf) & (log == -np.inf)))
    status = first_failure(status, flag(active & is_unknown, Status.UNRESOLVED))
    return (jnp.where(wanted, log, 0), found.slope), status


def _is_ever(
    model: Model, arguments: Mapping[str, Either], known: Mapping[str, Either]
) -> np.ndarray:
    """Where a plain call asks for the risk or the survival at an infinite time."""
    if "t" not in arguments or not has_values(model, arguments, known):
        return np.zeros((), bool)
    t, seen = concrete((arguments["t"], dict(known)))
    is_ever = ((t == np.inf) | (seen["log_scale"] == np.inf)) & (
        seen["kind"] >= Kind.SURVIVAL.value
    )
    shape = broadcast_shape({**parameters(model), **arguments, **known})
    return np.broadcast_to(is_ever & seen["wanted"], shape)


def solve_changing_law(
    model: Model,
    arguments: Mapping[str, Either],
    known: Mapping[str, Either],
    n_max: int | None,
    most: int,
) -> tuple[tuple[Rows, Rows], Codes]:
    """The logarithm and its slope in log t, as `solve_law` asks for them; and the status."""
    timeless = {name: x for name, x in arguments.items() if name not in ("t", "dt")}
    is_ever = _is_ever(model, arguments, known)
    if is_ever.any():  # one solve without steps does for these
        lives = np.asarray(known["kind"]) == Kind.SURVIVAL.value
        log, codes = solve_lifetime(model, timeless, wins=lives, n_max=n_max, wanted=is_ever)
        ever: PyTree = (log, np.zeros(log.shape, log.dtype)), codes
        if not np.any(others := np.asarray(known["wanted"]) & ~is_ever):
            return ever
        return choose(
            is_ever,
            ever,
            solve_changing_law(model, arguments, {**known, "wanted": others}, n_max, most),
        )
    found, status = outline(model, timeless)
    rest = {name: x for name, x in arguments.items() if name != "n0"}
    return in_tables(
        _kernel, model, rest, {**known, **found._asdict()}, status, needed_top(found), n_max, most
    )
