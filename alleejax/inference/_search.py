"""Many minimisations in step with one another, by Optax's L-BFGS.

The line search is here, outside any compiled loop, so that the objective is compiled once and is
evaluated only for the searches that are still going. It looks for the weak Wolfe conditions.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._numerics.arrays import epsilon, float_type, power_of_two_above
from .._numerics.output import tell

# From points, and the index of the search that each is of, to a value and a gradient for each.
Evaluate = Callable[[np.ndarray, np.ndarray], Sequence[tuple[Any, Any]]]
# A coordinate moves by at most this in a step, and by at most `REACH` from 0.
_STRIDE, REACH = 2.0, 60.0
_LBFGS = optax.scale_by_lbfgs(memory_size=8)


class Minima(NamedTuple):
    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray


@jax.jit
def _directions(state: Any, y: Any, gradient: Any, moved: Any, forget: Any) -> tuple[Any, Any]:
    def one(state: Any, y: Any, gradient: Any, moved: Any, forget: Any) -> tuple[Any, Any]:
        fresh = jax.tree.map(lambda a, b: jnp.where(forget, a, b), _LBFGS.init(y), state)
        direction, new = _LBFGS.update(gradient, fresh, y)
        return -direction, jax.tree.map(lambda a, b: jnp.where(moved, a, b), new, state)

    return jax.vmap(one)(state, y, gradient, moved, forget)


_blank = jax.jit(jax.vmap(_LBFGS.init))


class _Memory:
    """L-BFGS's memory for each search. The count is padded, so that most counts share a program."""

    def __init__(self, y: np.ndarray):
        self.count = len(y)
        self.state = _blank(self._padded(y))

    def _padded(self, a: np.ndarray) -> np.ndarray:
        padding = max(power_of_two_above(self.count), 4) - self.count
        a = np.concatenate([a, np.zeros((padding, *a.shape[1:]), a.dtype)])
        return a if a.dtype == bool else a.astype(float_type())

    def directions(self, *arrays: np.ndarray) -> np.ndarray:
        """From `_directions`' arguments after the state."""
        found, self.state = _directions(self.state, *map(self._padded, arrays))
        return np.asarray(found, float)[: self.count]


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
    found = Minima(x, np.full(len(x), np.inf), np.zeros(x.shape))
    asked = np.flatnonzero(going & np.all(np.abs(x) <= REACH, axis=1))
    for i, (value, gradient) in zip(asked, evaluate(x[asked], asked), strict=True):
        if np.isfinite(value) and np.all(np.isfinite(gradient)):
            found.value[i], found.gradient[i] = value, gradient
    return found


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
    root: Any = None,
    tolerance: float = 1e-9,
) -> Minima:
    """Descend from each start, until two directions running promise less than `tolerance`.

    A point where the objective is not finite is avoided. `root` is a matrix R with R Rᵀ close to
    the inverse Hessian, if one is known. L-BFGS works on y, where x = start + R y.
    """
    count, size = starts.shape
    root = np.eye(size) if root is None else root
    here = _look(evaluate, starts.astype(float), np.ones(count, bool))
    going = moved = forget = np.isfinite(here.value)
    y, direction, quiet = np.zeros((count, size)), np.zeros((count, size)), np.zeros(count)
    memory, line, walled = _Memory(y), _Line(quiet, quiet, ~going, quiet), ~going
    for step in range(most_steps):
        tell(f"step {step + 1}, with {going.sum()} of {count} searches going")
        fresh = memory.directions(y, here.gradient @ root, moved, forget)
        direction = _where(moved, fresh, direction)
        heading = direction @ root.T
        slope, longest = np.vecdot(heading, here.gradient), _STRIDE / np.abs(heading).max(axis=1)
        line = _where(moved, _Line(np.fmin(1, longest), 0, False, 0), line)
        flat = -slope < tolerance + 8 * epsilon() * np.abs(here.value)
        quiet = np.where(moved, (quiet + 1) * flat, quiet)
        going = going & (slope < 0) & (quiet < 2) & (line.tries < np.where(quiet, 2, 16))
        if not going.any():
            break
        there = _look(evaluate, here.x + line.step[:, None] * heading, going)
        new_slope = np.vecdot(heading, there.gradient)
        lower = going & (there.value <= here.value + 1e-4 * line.step * slope)
        moved = lower & ((new_slope >= 0.9 * slope) | (line.step >= longest) | line.overshot)
        forget = new_slope <= slope  # L-BFGS cannot learn from a curvature that is not positive
        y = _where(moved, y + line.step[:, None] * direction, y)
        # Against a wall, the slope stays and the gains shrink.
        walled |= going & np.isinf(there.value)
        going = going & ~(walled & moved & (here.value - there.value < 100 * tolerance))
        walled &= ~moved
        line = _next_try(line, lower, there.value - here.value, slope, longest)
        here = _where(moved, there, here)
    return here
