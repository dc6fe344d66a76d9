"""The likelihood of one series, and its risk, as functions of the variables of a search."""

import functools
import math

import numpy as np
from jaxtyping import Float

from .._numerics.constrained import Value, Vector
from ..exact.filtering._census import tracks_of
from ..exact.filtering._costs import Demand
from ..exact.filtering._future import log_risks
from ..exact.filtering._resolution import Solution, filter_track
from ..exact.filtering._scores import gradient, scores
from ..inference._residuals import residuals
from ..models._base import Model, parameters
from ._candidates import ERROR, Guide, as_counted, population_at, variable_names
from ._series import Series

Times = Float[np.ndarray, " times"]
# This error moves a model's weight, or a risk, by at most two hundredths of itself. One size of
# table serves most series, and so compiles once. No point of a search may take over a second.
DEMAND = Demand(tolerance=2e-2, least_nodes=2**10, most_nodes=2**14, most_work=2**23)
# A risk under e⁻⁴⁰ = 4e-18 would be dear, and reads 0.
_LEAST_LOG_RISK = -40.0
# All tracks of a series have one length: a multiple of this, with half of it left for the future.
_ROWS = 16


class Surface:
    """Results are NaN at a point that needs more work than `DEMAND` allows."""

    def __init__(self, series: Series, guide: Guide):
        self.series, self.guide, self.names = series, guide, variable_names(series)
        needs_every_row = series.covariates or series.rows.added is not None
        self.counts = series.rows if needs_every_row else series.whole
        length = len(self.counts.time)
        self.demand = DEMAND._replace(rows=_ROWS * max(math.ceil(length / _ROWS + 0.5), 2))
        [self._track] = tracks_of(self.model(guide.box.lower), self.counts, rows=self.demand.rows)

    @property
    def changes(self) -> int:
        """How many counts are scored."""
        return int(self._track.is_scored.sum())

    def model(self, x: Vector, death_rate: float | None = None) -> Model:
        population = population_at(x, death_rate or self.guide.death_rate, self.series)
        return as_counted(population, x, self.series)

    def _gradient(self, x: Vector, solution: Solution) -> Vector:
        track = self._track
        by_name = parameters(gradient(self.model(x), track, solution, track.is_scored)[0])
        derivative = np.array([by_name[name] for name in self.names])
        # The variable is the square of `error`.
        derivative[ERROR] = derivative[ERROR] / (2 * math.sqrt(x[ERROR])) if x[ERROR] else 0
        return derivative

    def log_likelihood(self, x: Vector) -> Value:
        solution = filter_track(self.model(x), self._track, self.demand, scores)
        derivative = functools.partial(self._gradient, x, solution)
        return Value(float(solution.values.sum()), functools.cache(derivative))

    def residuals(self, x: Vector, death_rate: float | None = None) -> Float[np.ndarray, " counts"]:
        try:
            return residuals(self.model(x, death_rate), self.counts, 0.5, self.demand)
        except ValueError:  # they are out of reach
            return np.full(len(self.counts.time), np.nan)

    def log_risks(self, x: Vector, ts: Times, target: float) -> Times:
        given = self.counts, ts[None], np.asarray(target, float), self.demand, _LEAST_LOG_RISK
        return np.asarray(log_risks(self.model(x), *given))[0]
