"""The six models of an assessment, and what the counts suggest of their parameters.

All are one model with some parameters held at 0, so they share their compiled programs.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.constrained import Box, Matrix, Vector
from ..data._trend import Steps
from ..models._base import Model, Rates
from ..models._fluctuating import Fluctuating
from ..models._observed import Rounded

# The variables of a search. The last is the square of `error`, in which the likelihood is smoother.
VARIABLES = ("b", "variance", "crowding", "theta", "error")
B, VARIANCE, CROWDING, THETA, ERROR = range(len(VARIABLES))
# Per census interval. A population that grows or recovers faster forgets each count by the next.
_FASTEST = 5.0
# The same for the variance of a population far above this size. Less would need too many nodes.
_LEAST_VARIANCE, _SMALL = 2e-3, 2000
# An error of a factor e², beyond which counts say nothing.
_LARGEST_ERROR = 2.0


class Growth(Model):
    """Births that need a mate (Dennis, 1989), and deaths that rise with density.

    +1 at b·n²/(n + theta)
    −1 at d·n + crowding·n²
    """

    b: jax.Array
    d: jax.Array
    crowding: jax.Array
    theta: jax.Array

    jumps = (1, -1)
    _rates_are_safe: ClassVar[bool] = True

    def rates(self, n: jax.Array) -> Rates:
        mated = n / jnp.where(n > 0, n + self.theta, 1)
        return self.b * n * mated, self.d * n + self.crowding * n**2


class Candidate(NamedTuple):
    """`free` has the places of its variables."""

    name: str
    free: tuple[int, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(VARIABLES[i] for i in self.free)


_DYNAMICS = {
    "no crowding": (B, VARIANCE),
    "crowding": (B, VARIANCE, CROWDING),
    "Allee effect": (B, VARIANCE, CROWDING, THETA),
}
# Each comes after those that are special cases of it.
CANDIDATES = (
    *(Candidate(name, free) for name, free in _DYNAMICS.items()),
    *(Candidate(f"{name}, counting error", (*free, ERROR)) for name, free in _DYNAMICS.items()),
)


def model_at(x: Vector, death_rate: float) -> Model:
    growth = Growth(x[B], np.asarray(death_rate), x[CROWDING], x[THETA])  # type: ignore[arg-type]
    return Rounded(Fluctuating(growth, x[VARIANCE]), error=np.sqrt(x[ERROR]))


class Guide(NamedTuple):
    """Bounds, starts and scales for the searches, from a normal law for each change in log n."""

    steps: Steps
    death_rate: float

    @property
    def sizes(self) -> Vector:
        return np.append(self.steps.before, self.steps.after[-1])

    @property
    def box(self) -> Box:
        largest, fastest = self.sizes.max(), _FASTEST / self.steps.interval
        least_variance = _LEAST_VARIANCE / self.steps.interval * max(1 - _SMALL / largest, 0)
        # Rounding hides an error of much less than one individual.
        lower = [1e-6 * self.death_rate, least_variance, 0, 0, (0.1 / largest) ** 2]
        upper = [
            self.death_rate + fastest + max(self.steps.drift, 0),
            fastest,
            fastest / np.median(self.sizes),
            largest,
            _LARGEST_ERROR**2,
        ]
        return Box(np.array(lower), np.array(upper))

    def _typical(self) -> tuple[Vector, Vector]:
        """The size in the middle of each step, and its demographic variance in a unit of time."""
        n = np.sqrt(self.steps.before * self.steps.after)
        return n, 2 * self.death_rate / n

    def start(self, free: tuple[int, ...]) -> Vector:
        """Each term takes a moderate share, and b then makes up the trend."""
        (n, demographic), x = self._typical(), np.zeros(len(VARIABLES))
        total = self.steps.variance
        x[VARIANCE] = max(total - demographic.mean(), total / 4)
        if ERROR in free:
            x[ERROR], x[VARIANCE] = x[VARIANCE] * self.steps.interval / 4, x[VARIANCE] / 2
        if CROWDING in free:
            before, weights = self.steps.before, self.steps.gap
            offset = before - np.average(before, weights=weights)
            slope = offset @ self.steps.change / max(weights @ offset**2, 1)
            x[CROWDING] = max(-slope, 0)
        if THETA in free:
            x[THETA] = self.sizes.min() / 2
        losses = self.death_rate + x[CROWDING] * n + (x[VARIANCE] + demographic) / 2
        x[B] = (self.steps.drift + losses.mean()) / np.mean(n / (n + x[THETA]))
        return np.where(np.isin(np.arange(len(x)), free), np.clip(x, *self.box), 0)

    def root(self, x: Vector, free: tuple[int, ...]) -> Matrix:
        """R with R Rᵀ about the covariance of the free variables, from their information."""
        (n, demographic), gap = self._typical(), self.steps.gap
        variance = (x[VARIANCE] + demographic) * gap + 2 * x[ERROR]
        of_mean, of_variance = np.zeros((2, len(VARIABLES), len(n)))
        mated = n / (n + x[THETA])
        of_mean[[B, CROWDING, THETA]] = np.array([mated, -n, -x[B] * mated**2 / n]) * gap
        of_mean[VARIANCE], of_variance[VARIANCE], of_variance[ERROR] = -gap / 2, gap, 2
        information = of_mean / variance @ of_mean.T + of_variance / variance**2 @ of_variance.T / 2
        # Errors also correlate neighbouring steps, which is what tells them from the variance.
        information[ERROR, ERROR] += np.sum(variance**-2.0)
        # Where the counts say nothing, a step is still a small part of the box.
        widths = np.subtract(*self.box[::-1]) / 8
        scaled = (information * np.outer(widths, widths) + np.eye(len(x)))[np.ix_(free, free)]
        return widths[list(free), None] * np.linalg.inv(np.linalg.cholesky(scaled)).T

    def harm(self, x: Vector, horizon: float, target: float) -> Vector:
        """The direction in which a diffusion's risk rises, with the drift of the lowest count."""
        n, last = self.sizes.min(), self.sizes[-1]
        mated, variance = n / (n + x[THETA]), x[VARIANCE] + 2 * self.death_rate / n
        drift = x[B] * mated - self.death_rate - x[CROWDING] * n - variance / 2
        needed = np.log(last / max(target, 1)) / horizon
        of_variance = (1 + (needed + drift) / variance) / 2
        return np.array([-mated, of_variance, n, x[B] * mated**2 / n, 0])
