"""The law after any time, by repeated squaring of exp(Qh). All rows of one model share the work.

A row takes the squares that the binary digits of t/h call for. Squaring stops once every start
has reached its quasi-stationary shape. From then on the living only decay, at the rate at which
they leave, so the cost does not grow with t.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import frozen, in_float64, select
from .._numerics.plain import least_plain
from .._numerics.products import matmul
from .._numerics.scaled import exponent_of, power_of_two
from ..models._base import Model
from ..models._chain import longest_jumps
from ..models._status import Status, first_failure, flag
from ._window import (
    Number,
    Reading,
    Window,
    bracket,
    detour,
    normalised,
    read,
    spread,
    uniformise,
    window,
)


class _Ladder(NamedTuple):
    time: jax.Array
    laws: Number  # exp(Q · time), and under it the rows
    settled: jax.Array


def _has_settled(chain: Window, old: Number, new: Number, rows: Any, watched: Any) -> jax.Array:
    """Whether no living state gained weight in a squaring, and no `watched` one lost any.

    A slow exchange between two stable states shows as a tiny entry that doubles.
    """
    live = chain.total > 0
    old, new = (normalised(frozen(x).only(live)) for x in (old, new))
    seen = [x.mantissa > least_plain() for x in (old, new)]
    change = jnp.where(
        seen[0], new.times(old.inverse()).over(0) - 1, seen[1].astype(chain.total.dtype)
    )
    change = jnp.where(watched, jnp.abs(change), change)
    return ~jnp.any(rows[:, None] & (change > (1e-8 if in_float64() else 1e-3)))


def _climb(
    kind: Any, chain: Window, start: jax.Array, t: jax.Array, jumps: Any, watched: Any
) -> _Ladder:
    """Square until every t is reached, or the laws have settled."""
    size, goal, live = chain.total.shape[1], frozen(t), chain.total[0] > 0
    # In a step h, a path makes at most about two jumps, also where it is short of time.
    rate = jnp.maximum(frozen(chain.total).max(), jnp.max(jnp.where(goal > 0, jumps / goal, 0)))
    h = power_of_two(jnp.maximum(-exponent_of(rate) - 1, np.finfo(t.dtype).minexp + 2))
    rest = t / h - jnp.floor(goal / h)
    x = jnp.append(jnp.ones(size, t.dtype), jnp.where(jnp.isfinite(rest), rest, 0))
    starts = jnp.append(jnp.where(chain.exists, chain.places, -1), start)
    laws = uniformise(kind, chain, 1 / h, starts, x, np.int32(20 if in_float64() else 12))
    used = jnp.zeros(size, bool).at[start.astype(np.int32)].set(True)

    def square(ladder: _Ladder) -> _Ladder:
        matrix = ladder.laws.map(lambda x: x[:size])
        digit = jnp.floor(goal / ladder.time) % 2 == 1
        wanted = jnp.append(live, digit & live[start.astype(np.int32)])[:, None] & chain.exists
        product = normalised(matmul(ladder.laws, matrix, wanted))
        new = product.map(lambda x: x[:size])
        reached = jnp.any(used[:, None] & (new.mantissa > 0), axis=0)
        laws = select(jnp.append(live, digit)[:, None], product, ladder.laws)
        return _Ladder(2 * ladder.time, laws, _has_settled(chain, matrix, new, reached, watched))

    def going(ladder: _Ladder) -> jax.Array:
        return ~ladder.settled & jnp.any(goal >= ladder.time) & (2 * ladder.time < jnp.inf)

    return lax.while_loop(going, square, _Ladder(h, laws, jnp.array(False)))


def _decay(chain: Window, v: Number, duration: Number) -> tuple[Number, jax.Array]:
    """Let settled laws run on: what the absorbing states then hold, and the decay of the others."""
    live = chain.total > 0
    inflow = spread(v, chain.rates).only(~live)
    rate = inflow.sum().times(v.only(live).sum().inverse())
    x = rate.times(duration).over(0)
    x = jnp.where(x > np.finfo(x.dtype).max / 4, jnp.inf, x)
    gone = -jnp.expm1(-x)
    brief = duration.times(jnp.where(x < 1e-5, 1 - x / 2 + x * x / 6, gone / x))
    exposure = select(x < 1, brief, rate.inverse().times(gone))
    return v.total([v, inflow.times(exposure)]), x[:, 0]


def by_squaring(
    model: Model,
    ok: jax.Array,
    *,
    n0: jax.Array,
    t: jax.Array,
    log_t: jax.Array,
    end: jax.Array,
    enough: jax.Array,
    escape: jax.Array,
    floor: jax.Array,
    bound: jax.Array,
    size: int,
    kind: Any,
    absorbing: bool,
    checked: bool,
) -> tuple[jax.Array, jax.Array]:
    """The logs of a `Reading` for many rows, and their statuses. A row whose t is NaN is skipped.

    `log_t` is read where t has overflowed.
    """
    highest = jnp.minimum(floor + size - 1 - longest_jumps(model)[0], bound)
    fits = jnp.maximum(n0, end) <= highest
    wanted = ok & fits & ~jnp.isnan(t)
    top = jnp.minimum(highest, jnp.max(jnp.where(wanted, enough, 0)))

    def solve(losing: jax.Array, rows: jax.Array) -> Reading:
        chain = window(model, size, floor, top, losing, absorbing)
        start = jnp.where(rows, n0, n0[jnp.argmax(rows)]) - floor
        time, absorbed = jnp.where(rows, t, 0), chain.total[0] == 0
        ends = jnp.where(rows, end - floor, 0).astype(np.int32)
        watched = jnp.zeros(size, bool).at[ends].set(True)
        for r, w in chain.rates.items():
            watched |= (w[0] > 0) & jnp.roll(absorbed, -r)
        ladder = _climb(kind, chain, start, time, detour(model, n0 - end), watched[None])
        late = time >= ladder.time
        source = jnp.where(late, start.astype(np.int32), size + jnp.arange(len(t), dtype=np.int32))
        left = kind.of(jnp.where(late, time - ladder.time, 0))
        left = select(time == jnp.inf, kind.exp(log_t), left).map(lambda x: x[:, None])
        v, decay = _decay(chain, ladder.laws.map(lambda x: x[source]), left)
        return read(chain, v, None if absorbing else end - floor, decay)

    logs, status = bracket(solve, wanted, enough <= top, escape <= top, checked)
    return logs, first_failure(flag(~fits, Status.TRUNCATED)[:, None], status)
