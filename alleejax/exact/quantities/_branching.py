"""The chance of growing for ever, where all rates are linear and so lines of descent independent.

The chance q_j that one individual of type j leaves no descendants is the least solution of

    Σ rate × (Π q^(what the event leaves of it) − q_j) = 0.

It is solved for 1 − q, which keeps its digits near the critical point. Newton's method
starts from q = 0.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.arrays import epsilon, frozen, log_complement
from ...models._base import Model, each_rate
from ...models._grid import Codes, Mask, Method, Rows, evaluate
from ...models._located import location
from ...models._status import Status, flag
from ...models._structured import size_at
from ...models._wrappers import structure, structured

ByType = Float[Array, " types"]

NOT_LINEAR = (
    "goal = inf needs rates that are constant in time and linear in the counts, with no crowding, "
    "mating or immigration, and every variable in the size; otherwise give a finite goal"
)
# At the critical point, each step only halves the error.
_MOST_STEPS = 80


def _log_dying_out(lives: ByType, counts: Float[Array, "*shape types"]) -> Float[Array, "*shape"]:
    """log Π q^counts."""
    logs = jnp.log1p(-(lives - frozen(jnp.maximum(lives - (1 - epsilon() / 2), 0))))
    return jnp.sum(counts * logs.reshape((1,) * (counts.ndim - 1) + logs.shape), axis=-1)


def _chances_of_living(per_head: Float[Array, "types jumps"], left: np.ndarray) -> ByType:
    """`left[j, r]` is what the jump r leaves of one individual of type j."""

    def newton(per_head: Array, lives: ByType, is_fixed: Array) -> ByType:
        def excess(lives: ByType) -> ByType:
            after = -jnp.expm1(_log_dying_out(lives, jnp.asarray(left)))
            return jnp.where(is_fixed, lives, jnp.sum(per_head * (after - lives[:, None]), axis=1))

        return lives - jnp.linalg.solve(jax.jacfwd(excess)(lives), excess(lives))

    def is_doomed(lives: ByType) -> Array:
        return ~(frozen(lives) > 64 * epsilon()) | (frozen(per_head).sum(axis=1) == 0)

    def step(_: int, lives: ByType) -> ByType:
        after = newton(frozen(per_head), lives, is_doomed(lives))
        return jnp.where(jnp.isfinite(after).all(), jnp.clip(after, 0, 1), lives)

    lives = lax.fori_loop(0, _MOST_STEPS, step, jnp.ones(len(per_head), per_head.dtype))
    is_fixed = is_doomed(lives)
    for _ in range(2):  # these give the first two derivatives
        lives = newton(per_head, jnp.where(is_fixed, 0, lives), is_fixed)
    return jnp.where(is_fixed, 0, lives)


def _of_point(model: Model, ok: Mask, n0: Rows | None = None) -> tuple[Rows, Codes]:
    start = location(model).sizes("n0") if n0 is None else n0[None]
    assert start is not None
    units = np.eye(len(start), dtype=start.dtype)

    def rates(n: ByType) -> Float[Array, " jumps"]:
        return jnp.stack(each_rate(model, n if n0 is None else n[0]))

    per_head = jax.vmap(rates)(jnp.asarray(units))
    left = units[:, None] + np.array(model.jumps, start.dtype).reshape(1, -1, len(start))
    mixed = 2 + np.arange(len(start), dtype=start.dtype)[None]
    probes = np.concatenate([0 * mixed, 3 * units, mixed, 2**10 * mixed, 2**30 * mixed])
    linear = jnp.matmul(probes, per_head, precision="highest")
    is_linear = jnp.all(
        abs(jax.vmap(rates)(jnp.asarray(probes)) - linear) <= 64 * epsilon() * linear
    )
    is_linear &= jnp.all((per_head == 0) | (left >= 0).all(axis=2))
    if n0 is None:
        sizes = jax.vmap(lambda n: size_at(structured(model), n))(units)
        is_linear &= jnp.all((sizes > 0) | (per_head.sum(axis=1) == 0))
    log_dying = _log_dying_out(_chances_of_living(per_head, np.maximum(left, 0)), start)
    log = log_complement(jnp, jnp.where(log_dying < 0, log_dying, -1))
    is_linear &= structure(model).regimes == 1 and not structure(model).has_catastrophes
    return jnp.where(log_dying < 0, log, -np.inf), flag(~is_linear, Status.NO_LAW)


def log_endless_growth(model: Model, arguments: dict[str, Array]) -> tuple[Rows, Codes]:
    """From `n0`, or from a `located` model's start. The status is NO_LAW for nonlinear rates."""
    return evaluate(Method(_of_point, 64, 64 * len(model.jumps) ** 2), model, arguments)
