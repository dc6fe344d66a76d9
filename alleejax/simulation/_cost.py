"""What a simulation will cost, before it is run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.ode import flow
from ..models._base import Model
from ..models._chain import net_flow, total_rate
from ..models._grid import Method, evaluate, numbers


def _log_events(model: Model, ok: Any, n0: Any, log_time: Any) -> tuple[jax.Array, None]:
    """The total rate is integrated along the mean field, and is then taken to stay as it is."""

    def total(n: jax.Array) -> jax.Array:
        return total_rate(model, jnp.maximum(jnp.round(n), 1))

    followed = jnp.fmin(jnp.exp(log_time), 200 * jnp.maximum(n0, 1) / total(n0))
    ts = jnp.where(ok, followed, 0) * jnp.linspace(0, 1, 33, dtype=n0.dtype) ** 2
    sizes = jax.vmap(lambda t: flow(lambda n: net_flow(model, n), n0, t))(ts)
    rates = jnp.nan_to_num(jax.vmap(total)(sizes), nan=jnp.inf, posinf=jnp.inf)
    early = jnp.log(jnp.sum(jnp.diff(ts) * (rates[1:] + rates[:-1]) / 2))
    late = jnp.log(rates[-1]) + log_time + jnp.log1p(-jnp.minimum(followed / jnp.exp(log_time), 1))
    return jnp.where(total(n0) > 0, jnp.logaddexp(early, late), 0), None


def log_expected_events(model: Model, n0: Any, log_mte: Any, t_max: Any, ts: Any) -> np.ndarray:
    """Roughly the logarithm of the events in a run.

    Without times `ts` to be counted at, a run lasts until `t_max` or its mean time to extinction.
    """
    with np.errstate(all="ignore"):
        log_end = np.log(t_max if ts is None else np.maximum(t_max, ts.max()))
    known = {"log_time": np.fmin(log_mte, log_end) if ts is None else log_end}
    return np.asarray(
        evaluate(Method(_log_events, 64, footprint=4096), model, numbers(n0=n0), known=known)[0]
    )
