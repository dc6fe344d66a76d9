"""The answer at time 0, which no transform gives: r + tQr, whose derivative in t is Qr."""

import jax
import jax.numpy as jnp
import numpy as np

from ._problem import Answer, Chain, Gradient, Mask, Rows, Table, Time
from ._shapes import on_tables


def _log_answer(table: Table, time: Time, chain: Chain) -> Rows:
    ends = jnp.maximum(chain.start + np.array(chain.jumps), 0)
    here = table.reward[chain.start]
    rates = table.rates[jnp.maximum(ends, chain.start), np.arange(len(ends))]
    change = jnp.sum(rates * (table.reward[ends] - here))
    return jnp.log(here + jnp.where(time.t == 0, time.t, 0) * change)


@on_tables
def at_time_zero(
    _: Mask, chains: Chain, times: Time, *, with_gradient: bool
) -> tuple[Answer, Gradient | None]:
    log, gradient = jax.vmap(jax.value_and_grad(_log_answer, (0, 1)))(chains.table, times, chains)
    zero = jnp.zeros_like(log)
    return Answer(log, zero, zero), Gradient(*gradient) if with_gradient else None
