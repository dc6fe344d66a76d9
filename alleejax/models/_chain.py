"""A model's rates at whole numbers, as every exact method and the simulator read them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ._base import Model, each_rate, require_one_variable

_LONGEST_JUMP = 10**4


def longest_jumps(model: Model) -> tuple[int, int]:
    """The longest jump up and the longest jump down, each at least 1."""
    require_one_variable(model)
    jumps = model.jumps
    if max(map(abs, jumps)) > _LONGEST_JUMP:
        raise ValueError(
            f"The jumps {tuple(jumps)} pass this method's limit of {_LONGEST_JUMP:,}. "
            "Only simulation takes longer ones."
        )
    return max(*jumps, 1), -min(*jumps, -1)


def conserves_a_total(model: Model) -> bool:
    """Whether some sum of a structured model's variables is the same after every jump."""
    jumps = np.array(model.jumps)
    return bool(np.linalg.matrix_rank(jumps) < jumps.shape[1])


def is_single_step(model: Model) -> bool:
    return longest_jumps(model) == (1, 1)


def rates_by_jump(model: Model, n: jax.Array) -> tuple[dict[int, jax.Array], jax.Array]:
    """The total rate of each distinct jump from n, and whether n is a sound state.

    A state is unsound where any one rate is negative or not finite. Its rates then read 0.
    """
    rates = each_rate(model, n)
    totals: dict[int, jax.Array] = {}
    for jump, rate in zip(model.jumps, rates, strict=True):
        jump = jump if isinstance(jump, int) else tuple(jump)
        totals[jump] = totals[jump] + rate if jump in totals else rate
    if model._rates_are_safe:
        return totals, jnp.array(True)
    sound = functools.reduce(jnp.logical_and, [(w >= 0) & (w < jnp.inf) for w in rates])
    return {jump: jnp.where(sound, w, 0) for jump, w in totals.items()}, sound


def total_rate(model: Model, n: jax.Array, power: int = 0) -> jax.Array:
    """Σ |r|^power W_r(n): the rate of events, or with the power 2, of the size's variance."""
    pairs = zip(model.jumps, each_rate(model, n), strict=True)
    return sum((int(abs(np.sum(r))) ** power * w for r, w in pairs), jnp.zeros((), n.dtype))


def flows(model: Model, n: jax.Array, method: str = "rates") -> tuple[jax.Array, jax.Array]:
    """Individuals gained and lost per unit of time: Σ |r| W_r(n) over r > 0 and over r < 0."""
    pairs = list(zip(np.array(model.jumps, n.dtype), each_rate(model, n, method), strict=True))
    gains = sum((np.maximum(r, 0) * w for r, w in pairs if np.any(r > 0)), jnp.zeros_like(n))
    losses = sum((np.maximum(-r, 0) * w for r, w in pairs if np.any(r < 0)), jnp.zeros_like(n))
    return gains, losses


def net_flow(model: Model, n: jax.Array, method: str = "leading_rates") -> jax.Array:
    """Σ r w_r(n), the drift."""
    return jnp.subtract(*flows(model, n, method))
