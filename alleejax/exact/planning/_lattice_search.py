"""On one lattice, at one point: which steps in time are enough, and whether the tops are."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._numerics.arrays import Either, frozen, in_float64, select
from ..._numerics.loops import row_of, with_row
from ...models._adjoint import Derivatives, Moved
from ...models._base import Model
from ...models._grid import Codes, Mask
from ...models._regimes import Number
from ...models._status import Status, first_failure, flag
from ..chain._lattice import Tops
from ..chain._lattice_rates import Reach
from ._refinement import Limits, Refined, Resolution, Verdict, refine, tolerance
from ._search import distance, lacks_steps, with_gradient

_FIRST_STEPS, _MOST_STEPS = np.int32(16), 2**10

# Under a survival of e to this power, more Padé steps gain less than a shorter span would.
_LOG_DECAYED = -25.0


class Tail(NamedTuple):
    """The end of the steps in time, which may have come before the horizon.

    Attributes:
        is_far: whether it did.
        is_settled: whether the rest of the time can be extrapolated from there.
        drop: the share of the living that ended in the last part of the span.
        log_alive: the chance of being alive when the steps ended.
    """

    is_far: Bool[Array, ""]
    is_settled: Bool[Array, ""]
    drop: Number
    log_alive: Number


class Answer(NamedTuple):
    """As a `Reading`. It `is_faint` where it may have been lost under the range of floats."""

    log: Number
    checked: Number
    failure: Codes
    is_faint: Bool[Array, ""]
    derivative: Number | None = None
    tail: Tail | None = None


class Trial(NamedTuple):
    """What one solution is made with. The solution that checks the tops `is_lowered`.

    For a gradient, `log` is the answer that the search found. Before that it is 0.
    """

    tops: Tops
    is_lowered: Bool[Array, ""]
    steps: Int[Array, ""]
    span: Number
    log: Number | float = 0.0


class Timing(NamedTuple):
    """How a question steps through time.

    Attributes:
        span: of the last stage that is stepped through at first, which may be infinite.
        short: the span to begin with, where the whole does not do.
        is_affordable: of a span.
        has_steps: whether Padé steps are taken, which have an error.
    """

    span: Number
    short: Number
    is_affordable: Callable[[Number], Mask]
    has_steps: bool


class Question(NamedTuple):
    """What a quantity asks of the search, at one point.

    Attributes:
        solve: takes a model, the `inputs` that have derivatives, and a trial.
        start: the counts that the tops must hold.
    """

    solve: Callable[[Model, PyTree, Trial], Answer]
    inputs: PyTree
    start: Tops
    tops: Tops
    reach: Reach
    timing: Timing


def lowered(tops: Float[Either, " variables+1"], is_open: Bool[Either, " variables+1"]) -> Tops:
    """The tops, less about half a standard deviation. In the tail, that multiplies the error many
    times over, so the change in the answer bounds the error under the higher tops."""
    return jnp.where(is_open, tops - jnp.ceil(jnp.sqrt(tops + 1) / 2), tops)


def allowed_change() -> float:
    """How much a logarithm may change when the tops are `lowered`."""
    return tolerance() * (20 if in_float64() else 1)


def _needed(timing: Timing, state: Refined, full: Answer, halved: Answer) -> Resolution:
    """More steps, or another span. A span shrinks only once, from the whole."""
    (_, steps, _, span), tail = state.resolution, full.tail
    is_rough = lacks_steps(distance(full.checked, halved.checked)) & timing.has_steps
    if tail is None:
        return Resolution(steps=jnp.where(is_rough, 2 * steps, steps), span=span)
    has_decayed = full.is_faint | (is_rough & (tail.log_alive < _LOG_DECAYED))
    shrinks = (span == np.inf) & has_decayed
    # Padé steps cost the same over any span, so theirs grows until a fair share is lost in it.
    growth = jnp.clip(0.01 / tail.drop, 3, 1e6) if timing.has_steps else 3
    longer = jnp.where(~tail.is_settled & ~is_rough, growth * span, span)
    return Resolution(
        steps=jnp.where(is_rough & ~shrinks, 2 * steps, steps),
        span=jnp.where(shrinks, timing.short, longer),
    )


def _search(model: Model, question: Question, active: Mask) -> Refined:
    _, _, start, tops, reach, timing = question
    solve = jax.jit(functools.partial(question.solve, model, question.inputs), inline=True)
    first, no = Resolution(steps=jnp.asarray(_FIRST_STEPS), span=timing.span), jnp.zeros((), bool)
    blank = jax.eval_shape(solve, Trial(tops, no, first.steps, first.span))
    blank, lower = jax.tree.map(jnp.zeros_like, blank), lowered(tops, reach.is_open)

    def unstacked(answers: Answer) -> list[Answer]:
        """With all the steps, with half of them, and with half of them under lower tops."""
        return [jax.tree.map(operator.itemgetter(i), answers) for i in range(3)]

    def is_final(state: Refined, answers: Answer) -> Mask:
        full, halved, _ = unstacked(answers)
        needed = _needed(timing, state, full, halved)
        return (needed.steps == state.resolution.steps) & (needed.span == state.resolution.span)

    def attempt(state: Refined) -> Verdict:
        """It is checked against half the steps; and if it passes, against lower tops."""
        _, steps, _, span = state.resolution

        def run(turn: Int[Array, ""], answers: Answer) -> Answer:
            checks_tops = reach.is_open.any() & is_final(state, answers)
            is_run = state.going & jnp.stack([True, timing.has_steps, checks_tops])[turn]
            own_steps = jnp.where(turn == 0, steps, steps // 2)
            trial = Trial(jnp.where(turn == 2, lower, tops), turn == 2, own_steps, span)
            skipped = select(turn == 0, blank, row_of(answers, jnp.maximum(turn - 1, 0)))
            return with_row(answers, turn, lax.cond(is_run, solve, lambda _: skipped, trial))

        answers = jax.tree.map(lambda x: jnp.stack([x] * 3), blank)
        answers = lax.fori_loop(np.int32(0), np.int32(3), run, answers)
        full, halved, under = unstacked(answers)
        is_done = is_final(state, answers)
        is_cut = ~(distance(halved.checked, under.checked) <= allowed_change())
        failure = first_failure(
            full.failure,
            flag(is_done & full.is_faint, Status.UNRESOLVED),
            flag(is_done & (is_cut | jnp.any(lower < start)), Status.TRUNCATED),
        )
        return Verdict(full, _needed(timing, state, full, halved), failure)

    limits = Limits(is_affordable=lambda x: (x.steps <= _MOST_STEPS) & timing.is_affordable(x.span))
    status = flag(active & ~timing.is_affordable(timing.span), Status.UNRESOLVED)
    return refine(attempt, Refined(active & (status == 0), first, blank, status), limits)


def answer_on_lattice(
    model: Model, question: Question, active: Mask, moved: Moved | None
) -> tuple[Answer, Derivatives | None, Codes]:
    """With the gradient in what is `moved`. The status is TRUNCATED where the tops are too low."""
    _, (_, steps, _, span), answer, status = _search(frozen(model), frozen(question), active)
    if moved is None:
        return answer, None, status
    is_solved = active & (status == 0)
    trial = Trial(question.tops, active & False, steps, span, answer.log)

    def solve(model: Model, inputs: PyTree) -> Answer:
        return question.solve(model, inputs, trial)

    def differentiate() -> tuple[Answer, Derivatives]:
        return with_gradient(solve, model, question.inputs, moved, is_solved)

    nothing = jax.tree.map(jnp.zeros_like, moved.split(model)[0]._replace(inputs=question.inputs))
    return *lax.cond(is_solved, differentiate, lambda: (answer, nothing)), status
