"""Inverse iteration, which leads any distribution to the quasi-stationary one."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import epsilon, frozen
from ..._numerics.scaled import Scaled

_MOST_ITERATIONS = 5000


class Iteration(NamedTuple):
    """The distribution, the log mean time that it lasts, and the last change in its logarithm."""

    turn: Int[Array, ""] | int
    distribution: Scaled
    log_time: Float[Array, ""]
    change: Float[Array, " states"]
    is_settled: Bool[Array, ""]


def inverse_iteration(
    times_from: Callable[[Scaled], Scaled],
    first: Scaled,
    is_alive: Bool[Array, " states"],
    is_usable: Bool[Array, ""],
) -> Iteration:
    """`times_from` a distribution are the mean times that are ever spent in each state."""

    def iterate(state: Iteration) -> Iteration:
        times = times_from(state.distribution)
        total = times.total(is_alive)
        new = times.where(is_alive) * total.inverse()
        log, old, log_time = frozen((new.log(), state.distribution.log(), total.log()))
        change = jnp.where(log == old, 0, log - old)
        noise = 64 * epsilon() * (1 + abs(log_time) + jnp.where(log > -np.inf, abs(log), 0))
        # A state that the population cannot return to loses the same share in every iteration.
        is_transient = (change < -1e-3) & (abs(change - state.change) <= noise)
        is_settled = jnp.all((abs(change) <= noise) | is_transient) & (state.turn > 1)
        new = new.where(~(is_settled & is_transient))
        return Iteration(state.turn + 1, new, total.log(), change, is_settled)

    zeros = jnp.zeros_like(first.mantissa)
    return lax.while_loop(
        lambda state: ~state.is_settled & (state.turn < _MOST_ITERATIONS),
        iterate,
        Iteration(0, first, zeros[0], zeros, ~is_usable),
    )
