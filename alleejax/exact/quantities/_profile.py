"""The mean time to extinction from every start at once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ..._batching.placement import entry_point
from ..._numerics.banded import log_substitute
from ...models._base import Model, parameters, require_one_variable, with_parameters
from ...models._chain import longest_jumps
from ...models._grid import Codes, Mask, Method, Rows, Tile, evaluate, numbers
from ...models._start import survey
from ...models._status import most_states, report, static_count
from ...models._wrappers import structure
from ..chain._stream import Stream, front_footprint
from ..fast._by_segments import FEW_STATES, log_profile_by_segments, stretch_for
from ..linear._streamed import Descent, Totals, descend
from ..planning._reach import Reach, reach
from ..planning._tail import with_closed_tail
from ._mte import log_mte
from ._mte_kernel import judge


def _top(model: Model, ok: Mask, horizon: Rows, far_drift: Rows, up_to: int) -> tuple[Reach, Rows]:
    plan = reach(model, jnp.where(ok, jnp.full_like(horizon, up_to), jnp.nan), horizon, far_drift)
    return plan, jnp.where(ok, jnp.maximum(plan.top, up_to), 0)


def _state_by_state(model: Model, plan: Reach, top: Rows, up_to: int) -> tuple[Rows, Codes]:
    sizes = jnp.arange(up_to + 1, dtype=top.dtype)
    level_at = Stream(model, sizes[0], top, lowest=1).levels()

    def lower(descent: Descent, n: Rows) -> tuple[Descent, PyTree]:
        descent, (factor, earned) = descent.past_state(jax.tree.map(lambda x: x[0], level_at(n)))
        return descent, (factor.landing, Totals._make([*earned.log(), None]))

    above = descend(level_at, sizes[-1], top)
    _, (landing, until_lower) = lax.scan(lower, above, sizes[1:], reverse=True)
    log_descent, status = judge(until_lower, plan)
    log_time = log_substitute(jnp.where(status == 0, log_descent, jnp.nan), landing)
    return log_time, jnp.max(status, initial=0)


def _profiles(
    tile: Tile, ok: Mask, horizon: Rows, far_drift: Rows, up_to: int
) -> tuple[Rows, Codes]:
    plan, top = tile.map(functools.partial(_top, up_to=up_to), ok, horizon, far_drift)
    of_point = functools.partial(_state_by_state, up_to=up_to)
    in_turn = functools.partial(tile.map, of_point, plan, top)
    if up_to > FEW_STATES and (stretch := stretch_for(tile.template, len(ok))):
        scan = functools.partial(log_profile_by_segments, up_to=up_to, stretch=stretch)
        quick = tile.map(scan, jnp.where(plan.complete, top, 0))
        is_served = ~ok | (plan.complete & jnp.isfinite(quick).all(axis=1))
        log_time, status = lax.cond(is_served.all(), lambda: (quick, 0 * plan.status), in_turn)
    else:
        log_time, status = in_turn()
    return jnp.pad(log_time, [(0, 0), (1, 0)], constant_values=-jnp.inf), status


@entry_point
def log_mte_profile(model: Model, up_to: int, *, n_max: int | None = None) -> jax.Array:
    """`log_mte` for every start 0, 1, …, `up_to`, on a last axis. Higher states still count.

    A scan down the states gives the mean time u(n) to fall below n, and the chance p(n, c) of then
    landing on n − c. A logsumexp scan up them gives τ(n) = u(n) + Σ_c p(n, c) τ(n − c).

    In a changing world each start is solved by itself, and `n_max` is as for `log_mte`.

    >>> jnp.exp(aj.log_mte_profile(aj.Linear(b=0, d=1), 3)).round(3).tolist()
    [0.0, 1.0, 1.5, 1.833]
    """
    require_one_variable(model)
    up_to = static_count("up_to", up_to, most=most_states())
    if not structure(model).is_plain:
        widened = with_parameters(model, {k: x[..., None] for k, x in parameters(model).items()})
        return log_mte(widened, np.arange(up_to + 1), n_max=n_max)
    start, status = survey(model, numbers(n0=up_to))
    footprint = front_footprint(model) + up_to * (16 + 4 * longest_jumps(model)[1])
    value, status = evaluate(
        Method(_profiles, max(min(256, 2**18 // (up_to + 1)), 1), footprint, on_tiles=True),
        with_closed_tail(model, start) if structure(model).has_noise else model,
        {},
        known={"horizon": start.horizon, "far_drift": start.far_drift},
        options={"up_to": up_to},
        status=status,
        cost=start.span,
    )
    report(status, model, {})
    return value
