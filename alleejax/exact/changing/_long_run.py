"""The stationary and the quasi-stationary law of the size, in a changing world."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import concrete, epsilon, frozen, in_float64, is_plain
from ...models._base import Model
from ...models._grid import Codes, Mask, Method, evaluate, numbers
from ...models._regimes import Number, stage_count
from ...models._status import Status, first_failure, flag, static_count
from ..solvers._stages import Extent, Reward, long_run, solve, with_slopes
from ..tables._reach import require_bound
from ..tables._worlds import make_world
from ._search import footprint, needed_top, outline, table_sizes

_MOST_ITERATIONS = 5000
LongRun = tuple[Float[Array, "*points sizes"], Float[Array, "*points"]]


def _kernel(
    model: Model, ok: Mask, *, known: Number, escapes: Mask, lowest: int, size: int, n_max: int
) -> tuple[LongRun, Codes]:
    """The sizes above `n_max` are a margin, which must turn out to be empty."""
    top = jnp.asarray(size - 1, known.dtype)
    world = make_world(model, size, top, jnp.asarray(False), -top, jnp.zeros((2, 1), top.dtype))
    start = jnp.clip(jnp.nan_to_num(known), 1, n_max)
    counts = (jnp.asarray(x).astype(np.int32) for x in (lowest, top, start, _MOST_ITERATIONS))
    extent = Extent(*counts)
    active = ok & ~escapes
    found = with_slopes(
        long_run, active, world, extent, solve(long_run, active, frozen(world), extent)
    )
    log_pmf = jnp.concatenate([jnp.full(lowest, -np.inf, top.dtype), found[: size - lowest]])
    is_unsound = (world.rewards[0, ..., Reward.UNSOUND] > 0).any(axis=1) & (log_pmf > -np.inf)
    above = jax.nn.logsumexp(frozen(log_pmf[n_max + 1 :]))
    status = first_failure(
        flag(escapes, Status.NO_LAW),
        flag(is_unsound.any(), Status.BAD_RATE),
        flag(above > math.log(1e-12 if in_float64() else 1e-6), Status.TRUNCATED),
        flag(found[-1] > epsilon() ** 0.6, Status.NO_LAW),
    )
    return (log_pmf[: n_max + 1], -found[-2]), status


def solve_long_run(model: Model, n_max: int | None, lowest: int) -> tuple[LongRun, Codes]:
    """The log law on the sizes from `lowest` up, and the log rate at which those are left."""
    if stage_count(model) > 1:
        raise ValueError(
            "Under Stages the rates change with time, so there is no stationary or "
            "quasi-stationary law before the last stage. For that stage, use the `.final` model."
        )
    found, status = outline(model, numbers(n0=1))

    def up_to(n_max: int, size: int) -> tuple[LongRun, Codes]:
        method = Method(_kernel, 1, footprint(model, size))
        known, options = (
            {"known": found.known, "escapes": found.escapes},
            {"lowest": lowest, "size": size, "n_max": n_max},
        )
        return evaluate(method, model, {}, known=known, options=options, status=status)

    most = table_sizes(model)[-1]
    if n_max is not None or not is_plain(found):
        require_bound(n_max)
        n_max = static_count("n_max", n_max, least=1, most=most)
        return up_to(n_max, n_max + n_max // 4 + 64)
    needed = np.nanmax(concrete(needed_top(found)), initial=64)
    for size in (2**k for k in range(7, 23) if min(needed, most) <= 2**k <= most):
        law, codes = up_to(size * 3 // 4, size)
        if not np.any(is_cut := concrete(codes) == Status.TRUNCATED):
            break
    return law, jnp.where(is_cut, Status.TOO_MANY_STATES.value, codes)
