"""Guesses at what a row of the master equation needs, and the choice of method from them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._numerics.arrays import frozen
from .._numerics.products import BLOCK
from ..models._base import Model
from ..models._chain import longest_jumps
from ..models._grid import Method, evaluate, numbers
from ..models._start import survey
from ._reach import excursion, tail_end
from ._stepping import series_length

MOST_STATES = 4096
MOST_STEPPED_STATES = 2**16
# The most that stepping may spend on a row, in steps times states: some seconds.
MOST_WORK = 4e9


class Plan(NamedTuple):
    """Of each row.

    Attributes:
        n0: its start.
        enough: a state above which nothing matters at any time, or inf.
        stepping, squaring: a guess at the states that each method needs.
        steps: a guess at the length of the series.
        rate: a guess at the largest total rate.
        events: that rate times the row's time.
    """

    n0: Any
    enough: Any
    stepping: Any
    squaring: Any
    steps: Any
    rate: Any
    events: Any


def _plan(
    model: Model, ok: jax.Array, n0: Any, horizon: Any, fate: Any, crest: Any, **given: Any
) -> tuple[Plan, None]:
    absorbing, limit = "target" in given, 2.0**24
    t = jnp.maximum(given["t"] if absorbing else given["dt"], 0)
    end = given["target"] if absorbing else given["n1"]
    high, rises = jnp.where(ok, jnp.maximum(n0, end), jnp.nan), longest_jumps(model)[0]
    known = jnp.ceil(jnp.maximum(high, jnp.maximum(horizon, crest)))
    enough, complete = tail_end(model, jnp.where(fate < 0, known, limit), limit)
    enough = jnp.where(complete, enough, jnp.inf)
    guess, rate = excursion(model, high, t, jnp.minimum(enough, high + MOST_STEPPED_STATES))
    whole = jnp.where(enough <= jnp.maximum(1.5 * guess, 120), enough, guess) + rises + 1
    whole -= end if absorbing else 0
    around = jnp.abs(n0 - end) + 2 * (guess - high) + rises + 1
    stepping = whole if absorbing else jnp.minimum(around, whole)
    steps = series_length(model, rate * t, n0 - end)
    return Plan(n0, enough, stepping, whole, steps, rate, rate * t), None


def plan_rows(model: Model, arguments: dict[str, jax.Array]) -> tuple[Plan, jax.Array]:
    """Each row's plan and status."""
    start, status = survey(model, numbers(n0=0) if "n0" in arguments else {})
    known = {"horizon": start.horizon, "fate": start.fate, "crest": start.crest}
    given = frozen({"n0": start.n0} | arguments)
    return evaluate(Method(_plan, 1024), frozen(model), given, known=known, status=status)


def assign(xp: Any, plan: Plan, models: int, widest: float) -> tuple[Any, Any]:
    """The rows for stepping and for squaring, by their costs in nanoseconds.

    `xp` is NumPy, or `jax.numpy` for a traced plan, where both windows are the `widest`.
    """
    stepping, squaring = xp.minimum(plan.stepping, widest), xp.minimum(plan.squaring, widest)
    if xp is jnp:
        stepping = squaring = xp.where(xp.isnan(stepping), xp.nan, widest)
    can_step = (stepping <= MOST_STEPPED_STATES) & (plan.steps * stepping <= MOST_WORK)
    can_square = squaring <= MOST_STATES
    size = xp.max(xp.where(can_square, squaring, BLOCK), initial=BLOCK) * 1.4
    steps = xp.where(can_square, plan.steps, 0)
    levels = xp.clip(xp.log2(xp.max(steps, initial=1)), 1, 24) + 6
    ladder = levels * (models * size + steps.size) * size * (5 + size / 16)
    quicker = xp.sum(steps * xp.where(can_square, stepping + 32, 0)) * 2 < ladder
    # A very short time would lengthen the ladder for all rows.
    step = can_step & (quicker | ~can_square | ((plan.events < 1e-6) & (plan.events > 0)))
    return step, can_square & ~step
