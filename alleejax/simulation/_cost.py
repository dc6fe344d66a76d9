"""What a simulation will cost, before it is run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import fetched, is_traced, spans_hosts
from .._numerics.ode import flow
from .._output.warning import warn
from ..models._base import Model
from ..models._chain import net_flow, total_rate
from ..models._grid import Method, evaluate, numbers
from ..models._located import location
from ..models._wrappers import environmental_variance, structure

# A cautious speed for a CPU.
EVENTS_A_SECOND = 4e7
NOISE_IS_DEAR = "Environmental noise takes variance·n² events in each unit of time"
# The events of one run, and of all, from which a warning is worth more than it annoys.
_DEAR_RUN, _DEAR_CALL = 1e7, 1e9


def _log_events(model: Model, ok: Any, log_time: Any, n0: Any = None) -> tuple[jax.Array, None]:
    """The total rate is integrated along the mean field, and is then taken to stay as it is."""
    n0 = location(model).sizes("n0") if n0 is None else n0

    def total(n: jax.Array) -> jax.Array:
        return total_rate(model, jnp.maximum(jnp.round(n), 1))

    followed = jnp.fmin(jnp.exp(log_time), 200 * jnp.maximum(n0.sum(), 1) / total(n0))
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
    method = Method(_log_events, 64, footprint=4096)
    return np.asarray(evaluate(method, model, numbers(n0=n0), known=known)[0])


@np.errstate(all="ignore")
def warn_of_noise(model: Model, given: dict[str, Any], runs: int, ts: Any = None) -> None:
    """Warns before an eager call whose runs are expensive because of `Fluctuating`."""
    if not structure(model).has_noise or "n0" not in given or is_traced((model, given, ts)):
        return
    model, given, ts = jax.tree.map(
        lambda x: fetched(x) if spans_hosts(x) else x, (model, given, ts)
    )
    variance, n0 = np.asarray(environmental_variance(model)), np.asarray(given["n0"])
    # Noise alone takes about this long to bring a population down.
    log_life = np.log(np.log(n0 + 2) / variance)
    end, ts = np.asarray(given.get("t_max", 0)), None if ts is None else np.asarray(ts)
    needed = np.nan_to_num(np.exp(log_expected_events(model, n0, log_life, end, ts)), posinf=np.inf)
    events = np.where(variance > 0, np.fmin(needed, np.asarray(given["max_events"])), 0)
    total = runs * events.sum()
    if events.max(initial=0) >= _DEAR_RUN or total >= _DEAR_CALL:
        warn(
            f"{NOISE_IS_DEAR}: up to {needed.max():.2g} a run here. Within max_events, that is "
            f"{total:.2g} events in all, or about {total / EVENTS_A_SECOND:.2g} s on a CPU. "
            "`forecast` and `ExtinctionTime` simulate no events."
        )
