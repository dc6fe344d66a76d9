"""The spread of the time to extinction."""

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import epsilon, frozen
from ..models._base import Model
from ..models._environments import is_changing
from ..models._grid import Codes, Mask, Method, Rows, evaluate, numbers
from ..models._start import survey
from ..models._status import Status, flag, report
from ._mte import solve_mte
from .changing._lifetimes import log_spread
from .solvers._factor import ByState, Factor
from .tables._moves import descents_footprint, table_of_moves
from .tables._reach import MOST_HELD, reach, states_to_hold


def _log_std(
    model: Model,
    ok: Mask,
    n0: Rows,
    target: Rows,
    horizon: Rows,
    far_drift: Rows,
    log_mean: Rows,
    size: int,
) -> tuple[Rows, Codes]:
    """log √(2 m_2 − m_1²), where m_k = E[T^k]/k! solves −Q m_k = m_{k−1}, and m_0 = 1."""
    finite = ok & jnp.isfinite(log_mean)
    top = reach(model, jnp.where(finite, n0, jnp.nan), horizon, far_drift, target + size).top
    moves = table_of_moves(model, target + jnp.arange(1, size + 1, dtype=top.dtype), top)
    factor, i = Factor.of(moves), (n0 - target - 1).astype(np.int32)

    def following(log_m: ByState, _: None) -> tuple[ByState, Rows]:
        return (log_m := factor.earnings(log_m)), log_m[i]

    logs = jax.lax.scan(following, jnp.zeros(size, n0.dtype), length=2)[1]
    # The mean was found without a bound, so it shows whether these states are enough.
    enough = (i < size) & (abs(logs[0] - log_mean) <= epsilon() ** 0.6 * (1 + abs(log_mean)))
    first, second = jnp.where(finite, logs, 0)
    log_variance = second + jnp.log(2 - jnp.exp(2 * first - second))
    return jnp.where(finite, log_variance / 2, log_mean), flag(finite & ~enough, Status.TRUNCATED)


def log_std(model: Model, arguments: dict[str, jax.Array], n_max: int | None) -> jax.Array:
    if is_changing(model):
        value, status = log_spread(model, arguments | numbers(n_max=n_max))
        report(status, model, arguments)
        return value
    log_mean, status = solve_mte(frozen(model), arguments | numbers(n_max=n_max))
    start, _ = survey(model, arguments)
    size, status = states_to_hold(model, start, status) if n_max is None else (n_max, status)
    size = max(min(size, MOST_HELD), 1)
    value, status = evaluate(
        Method(_log_std, max(min(64, 2**15 // size), 1), size * descents_footprint(model)),
        model,
        {"target": arguments["target"]},
        known={
            "n0": start.n0,
            "horizon": start.horizon,
            "far_drift": start.far_drift,
            "log_mean": log_mean,
        },
        options={"size": size},
        status=status,
    )
    report(status, model, arguments, MOST_HELD)
    return value
