"""The likelihood of one series, and its future, as functions of the variables of a search."""

import functools
import math

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri_exp

from .._numerics.arrays import concrete
from .._numerics.constrained import Value, Vector
from ..data._observations import Counts
from ..data._tracks import Track
from ..exact.filtering._census import tracks_of
from ..exact.filtering._costs import Demand
from ..exact.filtering._future import risk_tracks, size_quantiles, solve_risks
from ..exact.filtering._resolution import Solution, filter_track
from ..exact.filtering._scores import gradient, scores
from ..inference._residuals import residuals
from ..models._base import Model, parameters
from ._candidates import ERROR, VARIABLES, Guide, model_at

Times = Float[np.ndarray, " times"]
# This error moves a model's weight, or a risk, by at most two hundredths of itself. One size of
# table serves most series, and so compiles once. No point of a search may take over a second.
DEMAND = Demand(tolerance=2e-2, least_nodes=2**10, most_nodes=2**14, most_work=2**23)
# A risk under e⁻⁴⁰ = 4e-18 would be dear, and reads 0. Nor is a survival under 1e-6 resolved.
LEAST_LOG_RISK, MOST_LOG_RISK = -40.0, -1e-6
# All tracks of a series have one length: a multiple of this, with half of it left for the future.
_ROWS = 16


def probit(log_risk: Times) -> Times:
    """The normal score of a risk, in which it is nearly linear in the growth rate."""
    return ndtri_exp(np.clip(log_risk, LEAST_LOG_RISK, MOST_LOG_RISK))


class Surface:
    """Results are NaN at a point that needs more work than `DEMAND` allows.

    Args:
        counts: in the order of time, and without missed censuses.
    """

    def __init__(self, counts: Counts, guide: Guide, target: float):
        self.counts, self.guide, self.target = counts, guide, target
        length = len(counts.time)
        self.demand = DEMAND._replace(rows=_ROWS * max(math.ceil(length / _ROWS + 0.5), 2))
        self._room = self.demand.rows - length
        self._last = concrete(Counts(counts.time[-1:], counts.count[-1:]))
        [self._track] = tracks_of(self.model(guide.box.lower), counts, rows=self.demand.rows)

    @property
    def changes(self) -> int:
        """How many counts are scored."""
        return int(self._track.is_scored.sum())

    def model(self, x: Vector) -> Model:
        return model_at(x, self.guide.death_rate)

    def _slope(self, x: Vector, track: Track, solution: Solution) -> Vector:
        found = parameters(gradient(self.model(x), track, solution, track.is_scored)[0])
        slope = np.array([found[name] for name in VARIABLES])
        slope[ERROR] = slope[ERROR] / (2 * math.sqrt(x[ERROR])) if x[ERROR] else 0
        return slope

    def log_likelihood(self, x: Vector) -> Value:
        solution = filter_track(self.model(x), self._track, self.demand, scores)
        slope = functools.partial(self._slope, x, self._track, solution)
        return Value(float(solution.values.sum()), functools.cache(slope))

    def residuals(self, x: Vector) -> Float[np.ndarray, " counts"]:
        try:
            return residuals(self.model(x), self.counts, 0.5, self.demand)
        except ValueError:  # they are out of reach
            return np.full(len(self.counts.time), np.nan)

    def _past(self, x: Vector) -> Counts:
        """An exact count makes those before it irrelevant."""
        return self.counts if x[ERROR] else self._last

    def _in_parts(self, ts: Times) -> list[Times]:
        return np.array_split(ts, math.ceil(len(ts) / self._room))

    def _future(self, x: Vector, ts: Times) -> tuple[Track, Solution]:
        model, target = self.model(x), np.asarray(self.target, float)
        [track] = risk_tracks(model, self._past(x), ts[None], target, self.demand.rows)
        return track, solve_risks(model, track, self.demand, LEAST_LOG_RISK)

    def log_risks(self, x: Vector, ts: Times) -> Times:
        """By rising times."""
        parts = (self._future(x, part) for part in self._in_parts(ts))
        logs = np.concatenate([solution.values[track.is_scored] for track, solution in parts])
        return np.where(logs < LEAST_LOG_RISK + self.demand.precision, -np.inf, np.minimum(logs, 0))

    def probit_risk(self, x: Vector, horizon: float) -> Value:
        track, solution = self._future(x, np.array([horizon]))
        log = np.asarray(solution.values[track.is_scored])
        score = probit(log).item()

        def slope() -> Vector:
            if not LEAST_LOG_RISK + self.demand.precision < log.item() < MOST_LOG_RISK:
                return 0 * x
            over_density = math.exp(log.item() + score**2 / 2) * math.sqrt(2 * math.pi)
            return over_density * self._slope(x, track, solution)

        return Value(score, functools.cache(slope))

    def sizes(
        self, x: Vector, ts: Times, levels: Float[np.ndarray, " levels"]
    ) -> Float[np.ndarray, "levels times"]:
        """Quantiles of the true size."""

        def of_part(ts: Times) -> Float[np.ndarray, "levels times"]:
            q, demand = levels[:, None, None] + 0 * ts, self.demand
            try:
                given = self.model(x), self._past(x), ts[None], q, demand.tolerance
                return np.asarray(size_quantiles(*given, budget=demand))[:, 0]
            except ValueError:  # they are out of reach
                return np.nan * q[:, 0]

        return np.concatenate([*map(of_part, self._in_parts(ts))], axis=1)
