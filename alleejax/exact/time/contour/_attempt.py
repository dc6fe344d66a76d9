"""One attempt at some rows of the distribution in time: windows → tables → solvers → answers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from ...._batching.stages import array_module, choose, in_pieces, on_host, when
from ...._numerics.arrays import concrete, frozen
from ....models._adjoint import Derivatives, Moved
from ....models._chain import longest_jumps
from ....models._grid import Tile
from ...planning._refinement import tolerance
from ._fallback import MOST_TRACED_WORK, MOST_WORK, find_steps, gradient_by_steps
from ._instant import at_time_zero
from ._inversion import LONGEST_CYCLE, integrate
from ._leakage import log_leakage, log_leakage_of_derivatives
from ._problem import Answer, Chain, Gradient, Mask, Rows, Time
from ._rates import segment_length
from ._real_axis import Edges
from ._saddle import find_saddles
from ._shapes import TABLES, rows_together, table_size
from ._table import make_tables, pull_back, state_count
from ._window import Kind, Question, Window

_Result = TypeVar("_Result")
# The answers, their gradients, and the deficits of an `Outcome`.
_Solution = tuple[Answer, Gradient | None, Rows]


class Outcome(NamedTuple):
    """The answers of an attempt, and what may be wrong with them.

    Attributes:
        deficit: by how much the logarithm of what the window may miss exceeds what is tolerated.
        moves_a_zero: whether derivatives are wanted in a rate that is 0.
        derivatives: of the answer's logarithm, in the model and in the time, if any are wanted.
    """

    answer: Answer
    deficit: Rows
    meets_bad_rate: Mask
    moves_a_zero: Mask
    derivatives: tuple[Derivatives, Time] | None


class Settings(NamedTuple):
    """What all rows of an attempt share.

    Attributes:
        size: of the tables, under a trace. An eager call takes the least that will do.
        falls_back: whether rows that the contour cannot vouch for go to the fallback.
        moved: what the derivatives are in, or None.
        is_traced: whether the caller is being compiled.
    """

    size: int | None
    falls_back: bool
    moved: Moved | None
    is_traced: bool


def _deficit(log_leak: Rows, log_answer: Rows) -> Rows:
    xp = array_module(log_leak, log_answer)
    tolerated = log_answer + xp.log(tolerance() * xp.clip(abs(log_answer), 1, 1e6))
    return xp.where(log_leak > tolerated, log_leak - tolerated, 0)


def _answers(
    active: Mask, chains: Chain, times: Time, edges: Edges, is_guessed: Mask, settings: Settings
) -> _Solution:
    """By the contour, and by the fallback where that cannot vouch for a row; and the deficits."""
    xp, wants_gradient = array_module(active, edges), settings.moved is not None
    nothing = xp.full(active.shape, -np.inf, times.t.dtype)
    fixed_chains, fixed_times = frozen((chains, times))
    saddles = find_saddles(active, fixed_chains, fixed_times)
    is_zero = active & (saddles.log_bound == -np.inf)
    # What is impossible within the window's margins is so without them, unless it has decayed.
    checked = active & is_guessed & ~(is_zero & (saddles.shrink < np.inf))
    bound = log_leakage_of_derivatives if wants_gradient else log_leakage
    leakage = functools.partial(bound, checked, fixed_chains, fixed_times, saddles, edges)
    log_leak = xp.where(checked, when(checked.any(), leakage, nothing), nothing)
    # A window that is too narrow even for the bound on the answer is worth no more work.
    active = active & ~is_zero & (_deficit(log_leak, saddles.log_bound) == 0)

    answer = Answer(nothing, xp.zeros_like(nothing), xp.where(is_zero, 0, -nothing))
    gradient = None
    if sum(chains.longest_jumps) <= LONGEST_CYCLE:
        inverted, gradient = integrate(active, chains, times, saddles, wants_gradient)
        answer = choose(active, inverted, answer)
    elif wants_gradient:
        gradient = Gradient(*jax.tree.map(xp.zeros_like, (fixed_chains.table, fixed_times)))
    doubtful = active & ~frozen(answer).is_accurate

    def fall_back() -> tuple[Answer, Gradient | None]:
        most_work = MOST_TRACED_WORK / doubtful.sum() if settings.is_traced else MOST_WORK
        stepped, steps = find_steps(
            doubtful, chains, times, saddles, xp.full_like(nothing, most_work)
        )
        stepped_gradient = None
        if wants_gradient:
            stepped_gradient = gradient_by_steps(
                doubtful & on_host(frozen(stepped)).is_accurate, chains, times, saddles, steps
            )
        return choose(doubtful, on_host((stepped, stepped_gradient)), (answer, gradient))

    if settings.falls_back:
        answer, gradient = when(doubtful.any(), fall_back, (answer, gradient))
    known = frozen(answer)
    log_answer = choose(known.is_accurate, known.log, saddles.log_bound)
    return answer, gradient, _deficit(log_leak, log_answer)


def _mended(solve: Callable[[Mask, Chain], _Solution], active: Mask, chains: Chain) -> _Solution:
    """`solve`. An eager call solves again the rows that `moving_zeros` have spoilt, without the
    derivatives in those rates, which are then NaN."""
    answer, gradient, deficit = first_try = solve(active, chains)
    if gradient is None or array_module(first_try) is not np:
        return first_try
    spoilt = active & ~answer.is_accurate & (deficit == 0)
    if not spoilt.any() or not (zeros := chains.moving_zeros)[spoilt].any():
        return first_try
    support = chains.support._replace(rates=chains.support.rates & ~zeros)
    answer, gradient, deficit = solve(spoilt, dataclasses.replace(chains, support=support))
    assert gradient is not None
    table = gradient.table._replace(rates=choose(zeros, np.nan, gradient.table.rates))
    return choose(spoilt, (answer, gradient._replace(table=table), deficit), first_try)


def _solve(
    settings: Settings,
    size: int,
    tile: Tile,
    active: Mask,
    windows: Window,
    questions: Question,
    times: Time,
) -> Outcome:
    tables = make_tables(tile, active, questions, windows, size, settings.moved)
    is_instant = active & frozen(times).is_zero
    active = active & ~tables.meets_bad_rate & ~is_instant
    top = tables.chains.count - 1 - longest_jumps(tile.template)[0]
    edges = Edges(top, windows.loses_floor, questions.asks(Kind.SURVIVAL))

    def solve(active: Mask, chains: Chain) -> _Solution:
        return _answers(active, chains, times.finite(), edges, windows.is_guessed, settings)

    answer, gradient, deficit = _mended(solve, active, tables.chains)

    def with_instants() -> tuple[Answer, Gradient | None]:
        wants_gradient = settings.moved is not None
        at_zero = at_time_zero(is_instant, tables.chains, times, with_gradient=wants_gradient)
        return choose(is_instant, on_host(at_zero), (answer, gradient))

    answer, gradient = when(is_instant.any(), with_instants, (answer, gradient))
    if settings.moved is None or gradient is None:
        return Outcome(answer, deficit, tables.meets_bad_rate, active & False, None)
    derivatives = pull_back(tile, tables, gradient.table, settings.moved), gradient.time
    moves_a_zero = tables.chains.moving_zeros.any(axis=(1, 2))
    return Outcome(answer, deficit, tables.meets_bad_rate, moves_a_zero, derivatives)


def table_by_table(
    solve: Callable[..., _Result],
    blank: _Result,
    tile: Tile,
    active: Mask,
    windows: Window,
    *rows: PyTree,
) -> _Result:
    """An eager call of `solve(size, tile, active, windows, *rows)`, on as many of the `active` rows
    at once as a table holds. The results of the other rows mean nothing."""
    counts, chosen = concrete((state_count(tile.template, windows), active))
    if not len(chosen := np.flatnonzero(chosen)):
        return blank
    states = int(counts[chosen].max())
    size = -(-states // segment_length(states)) * segment_length(states)
    width = min(rows_together(size), len(chosen))
    if array_module(tile, rows) is not np:  # as for a Hessian, where each new shape would compile
        width = TABLES[size := table_size(states, len(chosen))]

    def piece(is_real: Mask, points: np.ndarray, *rows: PyTree) -> _Result:
        return solve(size, tile.at(points), is_real, *rows)

    results = in_pieces(piece, width, chosen, np.arange(len(active)), windows, *rows)
    if len(chosen) == len(active):
        return results
    place = np.minimum(np.searchsorted(chosen, np.arange(len(active))), len(chosen) - 1)
    return jax.tree.map(lambda x: x[place], results)


def attempt(
    tile: Tile,
    active: Mask,
    questions: Question,
    windows: Window,
    times: Time,
    settings: Settings,
    blank: Outcome,
) -> Outcome:
    """The outcome of the `active` rows."""
    solve, given = functools.partial(_solve, settings), (tile, active, windows, questions, times)
    if settings.size is None:
        return table_by_table(solve, blank, *given)
    return solve(settings.size, *given)
