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


def minimise(
    evaluate: Evaluate,
    starts: np.ndarray,
    most_steps: int,
    root: Any = None,
    tolerance: float = 1e-9,
) -> Minima:
    """Descend from each start, until a step promises less than `tolerance`.

    A point where the objective is not finite is avoided. `root` is a matrix R with R Rᵀ close to
    the inverse Hessian, if one is known.
    """
    count, size = starts.shape
    root = np.eye(size) if root is None else root
    padding = max(power_of_two_above(count), 4) - count

    def look(points: np.ndarray, going: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = np.full(count, np.inf), np.zeros((count, size))
        asked = np.flatnonzero(going & np.all(np.abs(points) <= REACH, axis=1))
        for i, (value, gradient) in zip(asked, evaluate(points[asked], asked), strict=True):
            if np.isfinite(value) and np.all(np.isfinite(gradient)):
                values[i], gradients[i] = value, gradient
        return values, gradients

    def padded(a: np.ndarray) -> np.ndarray:
        a = np.concatenate([a, np.zeros((padding, *a.shape[1:]), a.dtype)])
        return a if a.dtype == bool else a.astype(float_type())

    x, y = starts.astype(float), np.zeros((count, size))  # x = start + R y
    value, gradient = look(x, np.ones(count, bool))
    going = moved = np.isfinite(value)
    state, forget, direction = _blank(padded(y)), going, np.zeros((count, size))
    step, low, high, quiet, tries = np.zeros((5, count))
    for _ in range(most_steps):
        with np.errstate(all="ignore"):
            new, state = _directions(state, *map(padded, (y, gradient @ root, moved, forget)))
            direction = np.where(moved[:, None], np.asarray(new, float)[:count], direction)
            heading = direction @ root.T
            slope, longest = (
                np.sum(heading * gradient, axis=1),
                _STRIDE / np.abs(heading).max(axis=1),
            )
        step, low = np.where(moved, np.fmin(1, longest), step), np.where(moved, 0, low)
        high, tries = np.where(moved, np.inf, high), np.where(moved, 0, tries + 1)
        noise = 8 * epsilon() * np.abs(value)
        quiet = np.where(moved, (quiet + 1) * (-slope < tolerance + noise), quiet)
        going = going & (slope < 0) & (quiet < 2) & (tries < np.where(quiet, 2, 16))
        if not going.any():
            break
        trial = x + step[:, None] * heading
        there, turned = look(trial, going)
        with np.errstate(all="ignore"):
            lower = going & (there <= value + 1e-4 * step * slope)
            bent = np.sum(heading * turned, axis=1) >= 0.9 * slope
            moved = lower & (bent | (step >= longest) | (high < np.inf))
            forget = np.sum(heading * turned, axis=1) <= slope
            low, high = np.where(lower, step, low), np.where(lower, high, step)
            x, y = (
                np.where(moved[:, None], trial, x),
                y + np.where(moved[:, None], step[:, None] * direction, 0),
            )
            parabola = np.clip(
                np.nan_to_num(-slope * step / 2 / (there - value - slope * step)), 0.1, 0.5
            )
            step = np.where(lower, np.minimum(4 * step, longest), low + parabola * (step - low))
        value, gradient = np.where(moved, there, value), np.where(moved[:, None], turned, gradient)
    return Minima(x, value, gradient)
