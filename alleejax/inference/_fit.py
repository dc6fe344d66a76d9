"""Maximum likelihood, and what can be said from it."""

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import float_type, in_float64, is_traced
from .._numerics.names import unknown
from ..models._base import Model
from ..models._status import static_count, warn
from ._coordinates import Coordinates
from ._intervals import Point, Profile
from ._objective import Objective
from ._optimum import Optimum, find_optimum
from ._summary import Errors, errors_of, summary
from ._terms import data_sets, prepare


class Fit:
    """What `fit` found. Printing it gives a summary in words.

    Attributes:
        model: with the estimates in place.
        data: the data sets, as a tuple.
        free: the names of the parameters that were estimated.
        estimates: their values, by name.
        log_likelihood: the exact one, at the estimates.
        stderr: standard errors from the exact Hessian, by name; `inf` where it is flat.
        covariance: of the estimates, in the order of `free`, with arrays flattened.
        aic: Akaike's criterion. Lower is better.
        converged: whether the search ended where the likelihood rises no further.
        undetermined: the names of the parameters that these data do not pin down.
    """

    def __init__(self, optimum: Optimum, data: tuple[Any, ...]):
        self._optimum, self._coordinates = optimum, optimum.objective.coordinates
        self._errors: Errors = errors_of(optimum)
        self._profiles: dict[tuple[int, float], tuple[Profile, tuple[float, float]]] = {}
        self.model: Any = self._coordinates.model(optimum.x.astype(float_type()))
        self.data, self.free = data, self._coordinates.free
        self.estimates = self._by_name(self._errors.values)
        self.log_likelihood = -optimum.value
        self.stderr = self._by_name(self._errors.stderr)
        self.covariance = self._errors.covariance
        self.aic = 2 * len(optimum.x) - 2 * self.log_likelihood
        self.converged = not optimum.trouble
        loose = self._coordinates.split(self._errors.reasons != "")
        self.undetermined = tuple(name for name in self.free if loose[name].any())

    def _by_name(self, vector: np.ndarray) -> dict[str, Any]:
        return {k: x if x.ndim else float(x) for k, x in self._coordinates.split(vector).items()}

    def __repr__(self) -> str:
        return summary(self, self._errors, self._optimum.trouble)

    def interval(
        self, name_or_function: str | Callable[[Any], Any], level: float = 0.95
    ) -> tuple[Any, Any]:
        """The profile-likelihood interval, (low, high). An open side is a bound, or infinite.

        Args:
            name_or_function: a free parameter, or a function from a model to one number, such as
                `log_mte`. It is called under a plain `jax.grad`, and needs no `n_max`.
            level: the confidence.
        """
        depth = _depth(level)
        if callable(name_or_function):
            return self._derived(name_or_function, depth)
        index = self._index(name_or_function)
        ends = np.array([self._walk(i, depth)[1] for i in index.flat]).T
        low, high = (x.reshape(index.shape) if index.ndim else float(x[0]) for x in ends)
        return low, high

    def profile(self, name: str, level: float = 0.99) -> tuple[np.ndarray, np.ndarray]:
        """Values of one parameter across its interval, and the greatest log-likelihood at each."""
        index = self._index(name)
        if index.size > 1:
            raise ValueError(
                f"{name} is an array. Name one entry, as in {self._errors.labels[index.flat[0]]!r}."
            )
        walk, ends = self._walk(index.item(), _depth(level))
        lower = self._coordinates.ranges()[index.item(), 0]
        with np.errstate(divide="ignore"):
            reached = np.array(ends) if lower == -np.inf else np.log(np.array(ends) - lower)
        low, high = np.where(np.isfinite(reached), reached, walk.top.g + np.array([-5, 5]))
        aims = np.linspace(low, high, 21)
        points = [
            walk.toward(g, walk.nearest(g)) for g in sorted(aims, key=lambda g: abs(g - walk.top.g))
        ]
        points = sorted([*points, walk.top], key=lambda point: point.g)
        values = np.array([self._values(point.x)[0][index.item()] for point in points])
        return values, self.log_likelihood - np.array([point.depth for point in points]) ** 2 / 2

    def _index(self, name: str) -> np.ndarray:
        labels = self._errors.labels
        places = {label: np.array(i) for i, label in enumerate(labels)}
        places |= self._coordinates.split(np.arange(len(labels)))
        if name not in places:
            raise ValueError(unknown("free parameter", name, places))
        return places[name]

    def _values(self, x: np.ndarray) -> list[np.ndarray]:
        found = self._coordinates.values_and_slopes(x.astype(float_type()))
        return [np.asarray(y, float) for y in found]

    def _walk(self, i: int, depth: float) -> tuple[Profile, tuple[float, float]]:
        """One parameter's profile, taken in the logarithm of its distance from its lower bound."""
        lower, upper = self._coordinates.ranges()[i]

        def quantity(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = (y[i] for y in self._values(x))
            return (
                (value, slope)
                if lower == -np.inf
                else (np.log(value - lower), slope / (value - lower))
            )

        if (i, depth) not in self._profiles:
            walk, ends = Profile(self._optimum, quantity), []
            for side, bound in ((-1, lower), (1, upper)):
                g, closed = walk.end(side, depth)
                ends.append((g if lower == -np.inf else lower + np.exp(g)) if closed else bound)
            self._profiles[i, depth] = walk, (ends[0], ends[1])
        return self._profiles[i, depth]

    def _derived(self, function: Callable[[Any], Any], depth: float) -> tuple[float, float]:
        def scalar(x: jax.Array) -> jax.Array:
            value = jnp.asarray(function(self._coordinates.model(x)), x.dtype)
            if value.size != 1:
                raise ValueError(
                    f"The function must return one number, not the shape {value.shape}."
                )
            return value.reshape(())

        def quantity(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = jax.value_and_grad(scalar)(jnp.asarray(x, float_type()))
            return float(value), np.asarray(slope, float)

        walk = Profile(self._optimum, quantity)
        if np.isnan(walk.top.g):
            function(self.model)  # a plain call gives the reason, if there is one
            raise ValueError("The function is NaN at the estimates, so it has no interval there.")
        # No slope leads away from a bound, or over a function's steps. Parameters' profiles do.
        inside = [walk.top]
        for i in np.flatnonzero(
            (self._errors.reasons != "") | (walk.scale(walk.top) == 0)
        ).tolist():
            near = [
                point for point in self._walk(i, depth)[0].visited if point.depth < depth + 0.01
            ]
            inside += [
                Point(point.x, *quantity(point.x), min(point.depth, 0.999 * depth))
                for point in near
            ]
        inside = sorted(
            (point for point in inside if not np.isnan(point.g)), key=lambda point: point.g
        )
        (low, bounded), (high, capped) = (
            walk.end(-1, depth, inside[0]),
            walk.end(1, depth, inside[-1]),
        )
        return float(low) if bounded else -np.inf, float(high) if capped else np.inf


def _depth(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level = {level} must lie between 0 and 1, such as 0.95.")
    return NormalDist().inv_cdf((1 + level) / 2)


def fit(
    model: Model, data: Any, *, free: str | Sequence[str], starts: int = 4, max_steps: int = 300
) -> Fit:
    """Estimate the `free` parameters by maximum likelihood. The others keep their values.

    Bounds and constraints are kept for you. It is called plainly, not under `jit` or `vmap`.

    Args:
        model: the start. Each entry of a free array is a parameter of its own.
        data: as for `log_likelihood`.
        free: the names of the parameters to estimate.
        starts: how many searches to run: one from `model`, the others from the best points within
            a factor of 20 around it. One is enough from a start that is known to be near.
        max_steps: the most evaluations in a search.

    >>> data = aj.Establishments(n0=1, established=[1, 1, 1, 0], goal=200)
    >>> round(aj.fit(aj.Linear(b=2, d=1), data, free="b").estimates["b"], 3)
    4.0
    """
    starts, max_steps = (
        static_count("starts", starts, 1, 1000),
        static_count("max_steps", max_steps, 1),
    )
    if is_traced((model, data)):
        raise TypeError("fit cannot be traced. Under jit, vmap or grad, use log_likelihood.")
    if not in_float64():
        warn('A fit in float32 is rough. First run jax.config.update("jax_enable_x64", True).')
    coordinates, sets = Coordinates.of(model, free), data_sets(data)
    terms = [x for x in (prepare(model, x, coordinates.free) for x in sets) if x is not None]
    if not terms:
        raise ValueError("There is nothing to fit: no rows, or no series with two counts.")
    start = np.zeros(coordinates.size, float_type())
    return Fit(
        find_optimum(Objective.near(coordinates, terms, start, modest=True), starts, max_steps),
        sets,
    )
