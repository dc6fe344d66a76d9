"""The profiles of a fit's parameters, and of functions of its model."""

import functools
from collections.abc import Callable, Iterable
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._numerics.arrays import float_type
from ..models._base import Model
from ..models._status import confidence
from ._intervals import Point, Profile
from ._optimum import Optimum

Ends = tuple[float, float]


def depth_of(level: float) -> float:
    """√(2 × the fall in log-likelihood) at the ends of an interval of this confidence."""
    return max(NormalDist().inv_cdf((1 + confidence(level)) / 2), 1e-6)


def _parameter(optimum: Optimum, i: int, x: np.ndarray) -> tuple[float, np.ndarray]:
    coordinates = optimum.objective.coordinates
    values, derivatives = coordinates.values_and_derivatives(x.astype(float_type()))
    return float(np.asarray(values)[i]), np.asarray(derivatives, float)[i]


def _above_bound(optimum: Optimum, i: int, lower: float, x: np.ndarray) -> tuple[float, np.ndarray]:
    value, derivative = _parameter(optimum, i, x)
    if lower == -np.inf:
        return value, derivative
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(value - lower), derivative / (value - lower)


def walk_parameter(optimum: Optimum, i: int, depth: float) -> tuple[Profile, Ends]:
    """The profile of the i-th parameter, taken in ln(value − lower bound) where there is one."""
    lower, upper = optimum.objective.coordinates.ranges()[i]

    def end(side: int, bound: float, known: float) -> float:
        g, closed = (known, True) if np.isfinite(known) else walk.end(side, depth)
        return (g if lower == -np.inf else lower + np.exp(g)) if closed else bound

    walk = Profile(optimum, functools.partial(_above_bound, optimum, i, lower))
    low, high = walk.by_newton(depth)
    return walk, (float(end(-1, lower, low)), float(end(1, upper, high)))


def curve(walk: Profile, ends: Ends, i: int) -> tuple[np.ndarray, np.ndarray]:
    """Values of the i-th parameter between the ends, and the fall in log-likelihood at each."""
    lower = walk.optimum.objective.coordinates.ranges()[i, 0]
    with np.errstate(divide="ignore"):
        reached = np.array(ends) if lower == -np.inf else np.log(np.array(ends) - lower)
    low, high = np.where(np.isfinite(reached), reached, walk.top.g + np.array([-5, 5]))
    aims = sorted(np.linspace(low, high, 21), key=lambda g: abs(g - walk.top.g))
    points = [walk.top, *(walk.toward(g, walk.nearest(g)) for g in aims)]
    points.sort(key=lambda point: point.g)
    values = [_parameter(walk.optimum, i, point.x)[0] for point in points]
    return np.array(values), np.array([point.depth for point in points]) ** 2 / 2


def walk_function(optimum: Optimum, function: Callable[[Model], ArrayLike]) -> Profile:
    """The profile of a function from a model to one number."""
    coordinates = optimum.objective.coordinates

    def scalar(x: jax.Array) -> jax.Array:
        value = jnp.asarray(function(coordinates.model(x)), x.dtype)
        if value.size != 1:
            raise ValueError(f"The function must return one number, not the shape {value.shape}.")
        return value.reshape(())

    def quantity(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, derivative = jax.value_and_grad(scalar)(jnp.asarray(x, float_type()))
        return float(value), np.asarray(derivative, float)

    walk = Profile(optimum, quantity)
    if np.isnan(walk.top.g):
        function(coordinates.model(optimum.x))  # an eager call raises with the reason
        raise ValueError("The function is NaN at the estimates, so it has no interval there.")
    return walk


def ends_of(walk: Profile, depth: float, hints: Iterable[Point], known: np.ndarray) -> Ends:
    """A walk's interval, found from the most extreme of the `hints` that lie within `depth`.

    An end that is `known`, and so is not NaN, stands unless a hint lies beyond it.
    """
    near = (point for point in hints if point.depth < depth + 0.01)
    inside = [Point(x, *walk.quantity(x), min(deep, 0.999 * depth)) for x, _, _, deep in near]
    inside = [point for point in [walk.top, *inside] if not np.isnan(point.g)]
    inside.sort(key=lambda point: point.g)
    low, bounded = (known[0], True) if known[0] <= inside[0].g else walk.end(-1, depth, inside[0])
    high, capped = (known[1], True) if known[1] >= inside[-1].g else walk.end(1, depth, inside[-1])
    return float(low) if bounded else -np.inf, float(high) if capped else np.inf
