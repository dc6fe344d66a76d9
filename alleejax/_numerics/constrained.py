"""Maximising a costly function of a few variables within a box, by SciPy's SLSQP (Kraft, 1988).

Unlike `search`, it reaches a bound in one step, and can leave it again.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

Vector = Float[np.ndarray, " variables"]
Matrix = Float[np.ndarray, "variables variables"]
# What SLSQP is told where a function has no value. It then takes a tenth of its step.
_WALL = -1e4
# A variable this close to a bound, in units of its usual step, is on it.
_ON_BOUND = 1e-8


class Value(NamedTuple):
    """A function's value at a point. The `derivative` is computed only if it is asked for."""

    value: float
    derivative: Callable[[], Vector]


Function = Callable[[Vector], Value]


class Box(NamedTuple):
    lower: Vector
    upper: Vector


class Visit(NamedTuple):
    """A point of a search."""

    x: Vector
    value: float


class _OutOfTries(Exception):
    pass


def maximise(
    objective: Function,
    start: Vector,
    box: Box,
    root: Matrix,
    *,
    precision: float,
    most_tries: int,
) -> tuple[list[Visit], bool]:
    """The points with a value that the search visited, and whether it ended of its own accord.

    Args:
        objective: NaN marks a point to avoid.
        start: it is moved into the box.
        box: the bounds.
        root: R with R Rᵀ close to minus the inverse Hessian.
        precision: the gain that is not worth another step.
        most_tries: of points.
    """
    start = np.clip(start, *box)
    visits: list[Visit] = []
    steps = np.linalg.norm(root, axis=1)
    nowhere = Value(_WALL, lambda: 0 * start)

    @functools.cache
    def at(*z: float) -> Value:
        if at.cache_info().currsize >= most_tries:
            raise _OutOfTries
        x = np.minimum(start + root @ z, box.upper)
        x = np.where(x < box.lower + _ON_BOUND * steps, box.lower, x)
        if not np.isfinite((here := objective(x)).value):
            return nowhere
        visits.append(Visit(x, here.value))
        return here

    limits = [optimize.LinearConstraint(root / steps[:, None], *(np.array(box) - start) / steps)]
    with contextlib.suppress(_OutOfTries):
        result = optimize.minimize(
            lambda z: -at(*z).value,
            0 * start,
            jac=lambda z: -np.nan_to_num(at(*z).derivative()) @ root,
            method="SLSQP",
            constraints=limits,
            options={"ftol": precision},
        )
        return visits, bool(result.success and visits)
    return visits, False
