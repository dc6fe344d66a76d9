"""The spread of the time to extinction."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics.arrays import epsilon, frozen
from ..._numerics.scaled import Scaled
from ...models._base import Model
from ...models._grid import Codes, Mask, Method, Rows, evaluate, numbers
from ...models._start import survey
from ...models._status import Status, flag, report
from ...models._wrappers import structure
from ..chain._tables import Truncation
from ..planning._reach import MOST_HELD, reach, states_to_hold
from ..planning._search import footprint
from ..time._gap import Extent, for_ever
from ._lifetimes import log_spread
from ._mte import solve_mte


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
    """log √(2 m_2 − m_1²), where m_k = E[T^k]/k! is the total of start · (−Q)⁻ᵏ."""
    finite = ok & jnp.isfinite(log_mean)
    top = reach(model, jnp.where(finite, n0, jnp.nan), horizon, far_drift, size + 0 * n0).top
    chain = Truncation.of(model, n0, target + 1, top, size + 1)
    extent = Extent(chain.floor, chain.ceiling, (finite & (n0 <= top)).astype(np.int32))

    def following(source: Scaled, _: None) -> tuple[Scaled, Rows]:
        times = for_ever(chain.in_regime(0), source, extent)[0].where(chain.is_alive)
        return times, times.sum(0).log()

    logs = jax.lax.scan(following, chain.start, length=2)[1]
    # The mean was found without a bound, so it shows whether these states are enough.
    enough = (n0 <= top) & (abs(logs[0] - log_mean) <= epsilon() ** 0.6 * (1 + abs(log_mean)))
    first, second = jnp.where(finite, logs, 0)
    log_variance = second + jnp.log(2 - jnp.exp(2 * first - second))
    return jnp.where(finite, log_variance / 2, log_mean), flag(finite & ~enough, Status.TRUNCATED)


def log_std(model: Model, arguments: dict[str, jax.Array], n_max: int | None) -> jax.Array:
    if not structure(model).is_plain:
        value, status = log_spread(model, arguments | numbers(n_max=n_max))
        report(status, model, arguments)
        return value
    log_mean, status = solve_mte(frozen(model), arguments | numbers(n_max=n_max))
    start, _ = survey(model, arguments)
    size, status = states_to_hold(model, start, status) if n_max is None else (n_max, status)
    size = max(min(size, MOST_HELD), 1)
    known = {"n0": start.n0, "horizon": start.horizon, "far_drift": start.far_drift}
    value, status = evaluate(
        Method(_log_std, 1, footprint(model, size)),
        model,
        {"target": arguments["target"]},
        known=known | {"log_mean": log_mean},
        options={"size": size},
        status=status,
    )
    report(status, model, arguments, MOST_HELD)
    return value
