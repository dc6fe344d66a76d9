"""The six models of an assessment, and what the counts suggest of their parameters.

All are one model with some parameters held at 0, so they share their compiled programs.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._numerics.constrained import Box, Matrix, Vector
from ..data._trend import Steps
from ..models._base import Model, Rates
from ..models._covariates import Covariates
from ..models._dispersed import Dispersed
from ..models._fluctuating import Fluctuating
from ..models._observed import Rounded
from ._series import Series

# The variables of a search, before the slopes of any covariates. The last is the square of `error`,
# in which the likelihood is smoother.
VARIABLES = ("b", "variance", "crowding", "theta", "error")
B, VARIANCE, CROWDING, THETA, ERROR = range(len(VARIABLES))
# Per census interval. A population that grows or recovers faster forgets each count by the next.
_FASTEST = 5.0
# The least variance, per census interval, of a population far above the size `_SMALL`. A smaller
# variance would need too many nodes.
_LEAST_VARIANCE, _SMALL = 2e-3, 2000
# An error of a factor e², beyond which counts say nothing.
_LARGEST_ERROR = 2.0
# Mates are taken to be easy to find in any population above this size.
_LARGEST_THETA = 1000.0
# Births that change by a factor of e³ for one standard deviation of a covariate.
_STEEPEST = 3.0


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


def candidates_for(series: Series) -> list[Candidate]:
    """Each frees the slopes of all covariates. An index cannot show an Allee effect."""
    slopes = tuple(range(len(VARIABLES), len(VARIABLES) + len(series.covariates)))
    usable = (x for x in CANDIDATES if not (series.is_index and THETA in x.free))
    return [x._replace(free=x.free + slopes) for x in usable]


def variable_names(series: Series) -> tuple[str, ...]:
    return (*VARIABLES, *(f"births_{name}" for name in series.covariates))


def population_at(
    x: Matrix | Vector, death_rate: Vector | float, series: Series, since: float | None = None
) -> Model:
    """The true size, on the clock of the counts; or only its future, `since` a time.

    Past the rows of the series, each covariate is at its mean. `x` may have an axis of draws last.
    """
    model: Model = Growth(x[B], np.asarray(death_rate), x[CROWDING], x[THETA])  # type: ignore[arg-type]
    if series.covariates:
        at, places = np.unique(series.rows.time, return_inverse=True)
        scores = {
            k: np.bincount(places, x.scores) / np.bincount(places)
            for k, x in series.covariates.items()
        }
        first = 0 if since is None else np.searchsorted(at, since)
        at = np.append(at, at[-1] + Steps.of(series.rows).interval)[first:] - (since or 0)
        slopes = dict(zip(scores, x[len(VARIABLES) :], strict=True))
        values = {name: np.append(z, 0)[first:] for name, z in scores.items()}
        model = Covariates(model, at, values, {"births": slopes})
    return Fluctuating(model, x[VARIANCE])


def as_counted(population: Model, x: Matrix | Vector, series: Series) -> Model:
    observed = Dispersed if series.misses_animals else Rounded
    return observed(population, error=np.sqrt(x[ERROR]))


class Guide(NamedTuple):
    """Bounds, starts and scales for the searches, taking each change in log n to be normal."""

    steps: Steps
    death_rate: float
    covariates: Float[np.ndarray, "covariates steps"]

    @staticmethod
    def of(series: Series, death_rate: float) -> "Guide":
        time, count = series.rows.time, series.rows.count
        starts = np.searchsorted(time, np.unique(time[count > 0])[:-1])
        scores = [x.scores[starts] for x in series.covariates.values()]
        return Guide(Steps.of(series.rows), death_rate, np.reshape(scores, (-1, len(starts))))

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
            min(largest, _LARGEST_THETA),
            _LARGEST_ERROR**2,
        ]
        steepest = np.full(len(self.covariates), _STEEPEST)
        return Box(np.append(lower, -steepest), np.append(upper, steepest))

    def _typical(self) -> tuple[Vector, Vector]:
        """The size in the middle of each step, and its demographic variance in a unit of time."""
        n = np.sqrt(self.steps.before * self.steps.after)
        return n, 2 * self.death_rate / n

    def start(self, free: tuple[int, ...]) -> Vector:
        """Each term takes a moderate share, and b then makes up the trend."""
        (n, demographic), x = self._typical(), np.zeros(len(self.box.lower))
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
        of_mean, of_variance = np.zeros((2, len(x), len(n)))
        mated = n / (n + x[THETA])
        of_mean[[B, CROWDING, THETA]] = np.array([mated, -n, -x[B] * mated**2 / n]) * gap
        of_mean[len(VARIABLES) :] = x[B] * mated * gap * self.covariates
        of_mean[VARIANCE], of_variance[VARIANCE], of_variance[ERROR] = -gap / 2, gap, 2
        information = of_mean / variance @ of_mean.T + of_variance / variance**2 @ of_variance.T / 2
        # Errors also correlate neighbouring steps, which is what tells them from the variance.
        information[ERROR, ERROR] += np.sum(variance**-2.0)
        # Where the counts say nothing, a step is still a small part of the box.
        widths = np.subtract(*self.box[::-1]) / 8
        scaled = (information * np.outer(widths, widths) + np.eye(len(x)))[np.ix_(free, free)]
        return widths[list(free), None] * np.linalg.inv(np.linalg.cholesky(scaled)).T
