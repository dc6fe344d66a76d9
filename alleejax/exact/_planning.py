"""Guesses at what a row of the master equation needs, and the choice of method from them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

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
        escape: a state above which a growing population can be taken for saved, or inf.
        stepping, squaring: a guess at the states that each method needs.
        steps: a guess at the length of the series.
        rate: a guess at the largest total rate.
        events: that rate times the row's time.
    """

    n0: Any
    enough: Any
    escape: Any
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
    held = jnp.where(fate < 0, jnp.maximum(high, jnp.maximum(horizon, crest)), limit)
    # Late deaths come from high excursions, so a density needs more than `escape`.
    rising = (fate > 0) & ~given["density"] & absorbing
    known = jnp.ceil(jnp.where(rising, jnp.maximum(high, horizon), held))
    far, complete = tail_end(model, known, limit, rising)
    far = jnp.where(complete, far, jnp.inf)
    furthest = jnp.minimum(far, high + MOST_STEPPED_STATES)
    guess, rate = excursion(model, high, jnp.minimum(n0, end), t, furthest, fate < 0)
    whole = jnp.where(far <= jnp.maximum(1.5 * guess, 120), far, guess) + rises + 1
    whole -= end if absorbing else 0
    around = jnp.abs(n0 - end) + 2 * (guess - high) + rises + 1
    stepping = whole if absorbing else jnp.minimum(around, whole)
    steps = series_length(model, rate * t, n0 - end)
    enough, escape = jnp.where(rising, jnp.inf, far), jnp.where(rising, far, jnp.inf)
    return Plan(n0, enough, escape, stepping, whole, steps, rate, rate * t), None


def plan_rows(
    model: Model, arguments: dict[str, jax.Array], density: Any = np.True_
) -> tuple[Plan, jax.Array]:
    """Each row's plan and status. `density` tells the rows whose density will be read."""
    start, status = survey(model, numbers(n0=0) if "n0" in arguments else {})
    known = {"horizon": start.horizon, "fate": start.fate, "crest": start.crest, "density": density}
    given = frozen({"n0": start.n0} | arguments)
    return evaluate(Method(_plan, 1024), frozen(model), given, known=known, status=status)


def assign(
    xp: Any, plan: Plan, stepping: Any, squaring: Any, models: int, bias: float
) -> tuple[Any, Any]:
    """The rows for stepping and for squaring, by their costs in nanoseconds on these windows.

    `xp` is NumPy, or `jax.numpy` for a traced plan. `bias` is added to the cost of stepping.
    """
    can_step = (stepping <= MOST_STEPPED_STATES) & (plan.steps * stepping <= MOST_WORK)
    can_square = squaring <= MOST_STATES
    size, window = (
        2 ** xp.ceil(xp.log2(xp.max(xp.where(can_square, x, BLOCK), initial=BLOCK)))
        for x in (squaring, stepping)
    )
    steps = xp.where(can_square, plan.steps, 0)
    levels = xp.clip(xp.log2(xp.max(steps, initial=1)), 1, 24) + 6
    ladder = levels * (models * size + steps.size) * size * (5 + size / 16)
    quicker = xp.sum(steps) * (window + 32) * 3 + bias < ladder
    # A very short time would lengthen the ladder for all rows.
    step = can_step & (quicker | ~can_square | ((plan.events < 1e-6) & (plan.events > 0)))
    return step, can_square & ~step
