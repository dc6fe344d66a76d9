"""The law after a short time, by one uniformised series for each row.

It costs (rate × time) steps over a window that need only hold the start and the end.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import frozen
from ..models._base import Model
from ..models._chain import longest_jumps
from ..models._status import Status, first_failure, flag
from ._window import Reading, bracket, detour, read, uniformise, window


def series_length(model: Model, x: jax.Array, distance: jax.Array) -> jax.Array:
    """Terms of the series, for x = rate × time. Later ones are below rounding."""
    return jnp.ceil(x + 8.5 * jnp.sqrt(x) + 12 + detour(model, distance))


def by_stepping(
    model: Model,
    ok: jax.Array,
    *,
    n0: jax.Array,
    t: jax.Array,
    end: jax.Array,
    enough: jax.Array,
    escape: jax.Array,
    bound: jax.Array,
    most_work: jax.Array,
    size: int,
    kind: Any,
    absorbing: bool,
    checked: bool,
) -> tuple[jax.Array, jax.Array]:
    """The logs of a `Reading` for one row, and their statuses.

    A row is skipped if its t is NaN, and refused if steps times states exceed `most_work`.
    """
    height = size - 1 - longest_jumps(model)[0]
    floor = end if absorbing else jnp.maximum(jnp.floor((n0 + end - height) / 2), 0)
    top = jnp.minimum(jnp.minimum(floor + height, bound), enough)
    complete = (top == enough) & (absorbing | (floor == 0))
    above_floor = (jnp.minimum(n0, end) > floor) | (floor == 0) | absorbing
    fits = above_floor & (jnp.maximum(n0, end) <= top)

    rate = frozen(window(model, size, floor, top, True, absorbing).total.max()) * 1.01
    rate = jnp.where(rate > 0, rate, 1)
    terms = series_length(model, frozen(rate * t), n0 - end)
    affordable = terms * size <= most_work

    def solve(losing: jax.Array, rows: Any) -> Reading:
        chain = window(model, size, floor, top, losing, absorbing)
        count = jnp.where(rows[0], terms, 0).astype(np.int32)
        v = uniformise(kind, chain, rate, (n0 - floor)[None], (rate * t)[None], count)
        return read(chain, v, None if absorbing else (end - floor)[None], jnp.zeros_like(t)[None])

    logs, status = bracket(
        solve, (ok & fits & affordable)[None], complete[None], (escape <= top)[None], checked
    )
    refused = first_failure(
        flag(~fits, Status.TRUNCATED), flag(~affordable, Status.TOO_MANY_STATES)
    )
    return logs[0], first_failure(refused, status[0])
