"""The mean time to extinction from every start at once."""

import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.banded import log_substitute
from .._numerics.debugging import shielded
from ..models._base import Model
from ..models._chain import longest_jumps
from ..models._grid import Method, evaluate, numbers
from ..models._start import survey
from ..models._status import most_states, report, static_count
from ._mte import judge
from .solvers._elimination import Descent, Front, Moves, remove_for_time
from .tables._moves import descend, moves_at
from .tables._reach import reach


def _profile(
    model: Model, ok: jax.Array, horizon: jax.Array, fate: jax.Array, up_to: int
) -> tuple[jax.Array, jax.Array]:
    states = jnp.arange(up_to + 1, dtype=horizon.dtype)
    plan = reach(model, jnp.where(ok, states[-1], jnp.nan), horizon, fate)
    top = jnp.where(ok, jnp.maximum(plan.top, up_to), 0)

    def step(front: Front, move: Moves) -> tuple[Front, Descent]:
        return remove_for_time(front, move, plan.complete)

    front = Front.empty(*longest_jumps(model))
    front = descend(model, states[-1], top, lambda front, _, move: step(front, move)[0], front)
    _, descents = lax.scan(
        lambda front, n: step(front, moves_at(model, n, top)), front, states[1:], reverse=True
    )
    log_descent, status = judge(descents.reward.log(), descents.mishap, plan.status)
    log_time = log_substitute(jnp.where(status == 0, log_descent, jnp.nan), descents.landing)
    return jnp.append(-jnp.inf, log_time), jnp.max(status, initial=0)


@shielded
def log_mte_profile(model: Model, up_to: int) -> jax.Array:
    """`log_mte` for every start 0, 1, …, `up_to`, on a last axis. Higher states still count.

    A scan down the states gives the mean time u(n) to fall below n, and the chance p(n, c) of then
    landing on n − c. A logsumexp scan up them gives τ(n) = u(n) + Σ_c p(n, c) τ(n − c).

    >>> jnp.exp(aj.log_mte_profile(aj.Linear(b=0, d=1), 3)).round(3).tolist()
    [0.0, 1.0, 1.5, 1.833]
    """
    up_to = static_count("up_to", up_to, most=most_states())
    start, status = survey(model, numbers(n0=up_to))
    value, status = evaluate(
        Method(_profile, max(min(256, 2**18 // (up_to + 1)), 1)),
        model,
        {},
        known={"horizon": start.horizon, "fate": start.fate},
        options={"up_to": up_to},
        status=status,
        cost=start.span,
    )
    report(status, model, {})
    return value
