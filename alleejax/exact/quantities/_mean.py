"""The mean time and its derivatives, for a caller that also needs the distribution of the time.

The mean is the survival's Laplace transform at 0, so the contour's tables and solver give it, and
nothing more is compiled. Points whose windows may not hold all that matters go to `solve_mte`.
"""

import functools
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Array

from ..._batching.placement import is_sharded
from ..._batching.stages import choose, on_host
from ..._numerics.arrays import is_traced
from ...models._adjoint import Moved, with_derivatives_in
from ...models._base import Model, broadcast_shape, parameters
from ...models._chain import longest_jumps
from ...models._grid import Method, Tile, evaluate, numbers
from ...models._start import survey
from ...models._wrappers import structure
from ..time.contour._attempt import table_by_table
from ..time.contour._complex_plane import log_total_reward
from ..time.contour._inversion import LONGEST_CYCLE
from ..time.contour._problem import Mask, Rows
from ..time.contour._shapes import MOST_ROWS
from ..time.contour._table import make_tables, pull_back, state_count
from ..time.contour._window import Kind, Question, Window, whole_life_windows
from ._mte import solve_mte
from ._time_distribution import LogProbability

# A longer chain would need a larger table, which compiles for longer than `solve_mte` does.
_MOST_STATES = 2**15
# The log mean time, and its derivative in each moved parameter.
_Mean = tuple[Rows, Mapping[str, Rows]]


def _in_table(
    moved: Moved | None, size: int, tile: Tile, active: Mask, windows: Window, questions: Question
) -> _Mean:
    tables = make_tables(tile, active, questions, windows, size, moved)
    active = active & ~tables.meets_bad_rate & ~tables.chains.moving_zeros.any(axis=(1, 2))
    log, gradient = log_total_reward(active, tables.chains, moved is not None)
    # What escapes lives for ever, unless it meets a bad rate further up.
    is_known = (log < np.inf) | ~windows.loses_top | tile.template._rates_are_safe
    log = np.where(active & is_known, log, np.nan)
    if moved is None or gradient is None:
        return log, {}
    return log, pull_back(tile, tables, gradient, moved).parameters


@np.errstate(all="ignore")
def _on_tile(
    tile: Tile, ok: Mask, *, n0: Rows, target: Rows, t: Rows, moved: Moved | None, is_rough: bool
) -> tuple[_Mean, None]:
    kind = np.full(len(ok), Kind.SURVIVAL.value, np.int32)
    questions = Question(kind, n0, target, log_time=t)
    windows = whole_life_windows(tile, np.where(ok, n0, np.nan), target, is_rough)
    fits = state_count(tile.template, windows) <= _MOST_STATES
    active = ok & (n0 > target) & ~windows.is_guessed & fits
    zero = np.zeros_like(n0)
    blank: _Mean = zero, {} if moved is None else dict.fromkeys(moved.parameters, zero)
    solve = functools.partial(_in_table, moved)
    log, derivatives = table_by_table(solve, blank, tile, active, windows, questions)
    log = np.where(n0 <= target, -np.inf, np.where(active, log, np.nan))
    return (log, derivatives), None


def solve_mean(
    model: Model,
    arguments: dict[str, Array],
    derivatives_in: tuple[str, ...] = (),
    is_rough: bool = False,
) -> LogProbability:
    """`solve_mte` for n0 and target. An eager call may ask for derivatives in some parameters.

    One that `is_rough` serves as a guess, and may leave out a long tail of sizes.
    """
    shape = broadcast_shape({**parameters(model), **arguments})

    def by_its_own_kernel() -> LogProbability:
        solve = functools.partial(solve_mte, arguments=arguments)
        log, derivatives, status = on_host(with_derivatives_in(solve, model, derivatives_in, shape))
        return LogProbability.of(log, np.zeros(shape, log.dtype), derivatives, status)

    has_tables = structure(model).is_plain and sum(longest_jumps(model)) <= LONGEST_CYCLE
    given = model, arguments
    is_on_host = not (is_traced(given) or is_sharded(given))
    if not (has_tables and is_on_host and math.prod(shape) <= MOST_ROWS):
        return by_its_own_kernel()
    # With a time among the arguments, the distribution's own checks serve.
    status, asked = None, arguments | numbers(t=math.inf)
    if "n0" not in arguments:
        start, status = survey(model, {})
        asked["n0"] = start.n0
    method = Method(_on_tile, MOST_ROWS, staged=True)
    options = {"moved": Moved((), derivatives_in) if derivatives_in else None, "is_rough": is_rough}
    (log, derivatives), status = evaluate(method, model, asked, options=options, status=status)
    mean = LogProbability.of(
        log, np.zeros_like(log), [derivatives[name] for name in derivatives_in], status
    )
    left = np.isnan(log) & (status == 0)
    return choose(left, by_its_own_kernel(), mean) if left.any() else mean
