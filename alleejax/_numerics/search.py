"""Many minimisations in step with one another, by BFGS.

Each step evaluates all searches that are still going in one call. The line search looks for the
weak Wolfe conditions. It is all NumPy: a library's version would have to trace the objective.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .arrays import epsilon

# A coordinate moves by at most this in a step, and by at most `REACH` from 0.
_STRIDE, REACH = 2.0, 60.0
# Searches of one objective that are this close in every coordinate have met.
_MEETING = 0.05
# A search is dropped if it meets infinite values this far above the minimum of another.
_FAR_BEHIND = 100.0


class Evaluation(NamedTuple):
    """`curvature` is a guess at the Hessian."""

    value: float
    gradient: Float[np.ndarray, " coordinates"]
    curvature: Float[np.ndarray, "coordinates coordinates"]


# It takes points, and the index of the search that each belongs to.
Evaluate = Callable[[np.ndarray, np.ndarray], Sequence[Evaluation]]


class Minima(NamedTuple):
    x: Float[np.ndarray, "*searches coordinates"]
    value: Float[np.ndarray, "*searches"]
    gradient: Float[np.ndarray, "*searches coordinates"]
    curvature: Float[np.ndarray, "*searches coordinates coordinates"]


def updated_inverse(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Each inverse Hessian, once it has learnt how the gradient changed over a step."""
    bend = np.vecdot(step, change)[:, None, None]
    projector = np.eye(step.shape[1]) - step[:, :, None] * change[:, None] / bend
    new = projector @ inverse @ projector.mT + step[:, :, None] * step[:, None] / bend
    # Where the objective does not curve upward, there is only this to learn: go further.
    return np.where((bend > 0) & np.isfinite(new).all(axis=(1, 2), keepdims=True), new, 4 * inverse)


class _Line(NamedTuple):
    """A step to try along a direction; the longest that was too short; and what has happened."""

    step: Any
    short: Any
    overshot: Any
    tries: Any


def _where(condition: np.ndarray, chosen: Any, otherwise: Any) -> Any:
    """Search by search, over trees whose arrays have the searches on their first axis."""
    return jax.tree.map(lambda a, b: np.where(condition, np.transpose(a), b.T).T, chosen, otherwise)


def _look(evaluate: Evaluate, x: np.ndarray, going: np.ndarray) -> Minima:
    """The value is inf for a search that has ended, and where there is no finite one."""
    points = Minima(x, np.full(len(x), np.inf), np.zeros(x.shape), np.zeros(x.shape + x.shape[1:]))
    asked = np.flatnonzero(going & np.all(np.abs(x) <= REACH, axis=1))
    for i, (value, gradient, curvature) in zip(asked, evaluate(x[asked], asked), strict=True):
        if np.isfinite(value) and np.all(np.isfinite(gradient)):
            points.value[i], points.gradient[i], points.curvature[i] = value, gradient, curvature
    return points


def _next_try(line: _Line, lower: Any, rise: Any, slope: Any, longest: Any) -> _Line:
    """Four times as far after a step that went `lower`, and else to the minimum of a parabola."""
    step, short = line.step, np.where(lower, line.step, line.short)
    share = np.clip(np.nan_to_num(-slope * step / 2 / (rise - slope * step)), 0.1, 0.5)
    step = np.where(lower, np.minimum(4 * step, longest), short + share * (step - short))
    return _Line(step, short, line.overshot | ~lower, line.tries + 1)


@np.errstate(all="ignore")
def minimise(
    evaluate: Evaluate,
    starts: np.ndarray,
    most_steps: int,
    root: np.ndarray | None = None,
    tolerance: float = 1e-9,
    may_meet: bool = False,
    tell: Callable[[str], None] = lambda _: None,
) -> Minima:
    """Descend from each start, until two directions in a row promise less than `tolerance`.

    A point where the objective is not finite is avoided. `root` is a matrix R with R Rᵀ close to
    the inverse Hessian, if one is known. Searches that `may_meet` are of one objective.
    `tell` hears of each step.
    """
    count, size = starts.shape
    here = _look(evaluate, starts.astype(float), np.ones(count, bool))
    curvature = np.nan_to_num(here.curvature, posinf=0, neginf=0)
    inverse = np.linalg.pinv(curvature + np.eye(size), hermitian=True)
    inverse = inverse if root is None else np.tile(root @ root.T, (count, 1, 1))
    going = moved = np.isfinite(here.value)
    quiet = np.zeros(count)
    line, walled = _Line(quiet, quiet, ~going, quiet), ~going
    for step in range(most_steps):
        tell(f"step {step + 1}, with {going.sum()} of {count} searches going")
        heading = -np.matvec(inverse, here.gradient)
        slope = np.vecdot(heading, here.gradient)  # along the line of the search
        longest = _STRIDE / np.abs(heading).max(axis=1)
        line = _where(moved, _Line(np.fmin(1, longest), 0, False, 0), line)
        flat = -slope < tolerance + 8 * epsilon() * np.abs(here.value)
        quiet = np.where(moved, (quiet + 1) * flat, quiet)
        going = going & (slope < 0) & (quiet < 2) & (line.tries < np.where(quiet, 2, 16))
        if may_meet:
            is_near = np.abs(here.x - here.x[:, None]).max(axis=2) < _MEETING
            going = going & ~np.any(is_near & (here.value < here.value[:, None]), axis=1)
        if not going.any():
            break
        there = _look(evaluate, here.x + line.step[:, None] * heading, going)
        new_slope = np.vecdot(heading, there.gradient)
        lower = going & (there.value <= here.value + 1e-4 * line.step * slope)
        moved = lower & ((new_slope >= 0.9 * slope) | (line.step >= longest) | line.overshot)
        learnt = updated_inverse(inverse, there.x - here.x, there.gradient - here.gradient)
        inverse = _where(moved, learnt, inverse)
        # At a wall, where the objective is infinite, the slope never flattens. So a search there
        # ends once its gains are small.
        walled |= going & np.isinf(there.value)
        going = going & ~(walled & moved & (here.value - there.value < 100 * tolerance))
        if may_meet:
            to_beat = np.min(here.value, where=~going, initial=np.inf)
            going = going & ~(walled & (here.value > to_beat + _FAR_BEHIND))
        walled &= ~moved
        line = _next_try(line, lower, there.value - here.value, slope, longest)
        here = _where(moved, there, here)
    return here
