"""Maximising a dear function of a few variables within a box, by SciPy's SLSQP (Kraft, 1988).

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
    """The `slope` is computed only if it is asked for."""

    value: float
    slope: Callable[[], Vector]


Function = Callable[[Vector], Value]


class Box(NamedTuple):
    lower: Vector
    upper: Vector


class Visit(NamedTuple):
    """A point of a search. `margin` is the constraint's value there."""

    x: Vector
    value: float
    margin: float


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
    constraint: Function | None = None,
) -> tuple[list[Visit], bool]:
    """The points with a value that the search visited, and whether it ended of its own accord.

    Args:
        objective: NaN marks a point to avoid.
        start: it is moved into the box.
        box: the bounds.
        root: R with R Rᵀ close to minus the inverse Hessian, of the Lagrangian if constrained.
        precision: the gain that is not worth another step.
        most_tries: of points.
        constraint: it has to end at 0 or above.
    """
    start = np.clip(start, *box)
    visits: list[Visit] = []
    steps = np.linalg.norm(root, axis=1)
    nowhere = Value(_WALL, lambda: 0 * start)

    @functools.cache
    def at(*z: float) -> tuple[Value, Value]:
        if at.cache_info().currsize >= most_tries:
            raise _OutOfTries
        x = np.minimum(start + root @ z, box.upper)
        x = np.where(x < box.lower + _ON_BOUND * steps, box.lower, x)
        margin = Value(0.0, nowhere.slope) if constraint is None else constraint(x)
        found = objective(x) if np.isfinite(margin.value) else margin
        if not np.isfinite(found.value):
            return nowhere, nowhere
        visits.append(Visit(x, found.value, margin.value))
        return found, margin

    def slope(z: Vector, which: int) -> Vector:
        return np.nan_to_num(at(*z)[which].slope()) @ root

    limits = [optimize.LinearConstraint(root / steps[:, None], *(np.array(box) - start) / steps)]
    if constraint is not None:
        limits.append(
            {"type": "ineq", "fun": lambda z: at(*z)[1].value, "jac": lambda z: slope(z, 1)}
        )
    with contextlib.suppress(_OutOfTries):
        result = optimize.minimize(
            lambda z: -at(*z)[0].value,
            0 * start,
            jac=lambda z: -slope(z, 0),
            method="SLSQP",
            constraints=limits,
            options={"ftol": precision},
        )
        return visits, bool(result.success and visits)
    return visits, False
