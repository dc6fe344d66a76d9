"""Minus the log-likelihood as a function of the coordinates, at many points in one call.

The solvers give each outcome's score, the gradient of its log chance. The scores sum to the
gradient, and their scatter estimates the Hessian (Berndt, Hall, Hall and Hausman, 1974), which
starts a search well.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._batching.stages import choose
from .._batching.workers import in_parallel
from .._numerics.arrays import in_float64
from .._numerics.search import Evaluation, Minima, minimise
from ..data._observations import Counts
from ..exact.filtering._costs import MOST_WORK, Demand
from ..exact.filtering._resolution import Solution
from ..exact.quantities._time_distribution import Request
from ..exact.time.contour._shapes import TABLES
from ..models._base import parameters, with_parameters
from ._chances import log_chances
from ._coordinates import Coordinates
from ._curvature import Curvature
from ._filtered_fit import as_scored, derivatives_of, frugal_demand, rough, solutions
from ._structured import for_term, value_and_gradient, with_room
from ._terms import Chosen, Term, joined

Points = Float[np.ndarray, "points coordinates"]
# Of some outcomes: their weights, their log chances, and the gradients of those in the free values.
Scores = tuple[np.ndarray, ...]
Plans = Sequence[Sequence[Solution]]
# Times that a search is planned. If its plan still fails where it ends, each step is checked.
_PLANNINGS = 3
# A search stops enlarging its lattice once the margin is over this many times the usual one.
_WIDEST_MARGIN = 4
# Outcomes to a call, which bounds the memory of its gradients.
_BATCH = 2**15
# About what one count tells of the logarithm of a variance that shares the noise with another.
_CURVATURE_OF_A_ROW = 0.2


class Objective(NamedTuple):
    """What a fit minimises, and the work that it may spend on a point.

    Attributes:
        samples: the terms of one data set, or of each of several that share a design.
        request: what an outcome may cost. Where one would cost more, the value is NaN, promptly.
        demand: the same for counts that are filtered, whose outcomes are whole tracks.
        has_gradients: whether those are to have gradients.
        plans: for each search and each of its terms, the filter's states and steps, if these are
            held fixed. Searches cycle through the plans, and through the samples.
    """

    coordinates: Coordinates
    samples: Sequence[Sequence[Term]]
    request: Request
    demand: Demand
    has_gradients: bool = True
    plans: Sequence[Plans | None] = (None,)

    @staticmethod
    def frugal(
        coordinates: Coordinates, terms: Sequence[Term], tolerance: float | None
    ) -> "Objective":
        """With the states that the data suggest and no fallback, as a search tries wild points."""
        sizes = [x.outcomes.end if isinstance(x.data, Counts) else x.outcomes.n0 for x in terms]
        largest = np.concatenate(sizes).max(initial=0)
        most = next((size for size in TABLES if size > 2 * largest + 64), max(TABLES))
        request = Request(None, coordinates.free, most, falls_back=False)
        start = coordinates.first_model()
        terms = [with_room(start, x) for x in terms]
        return Objective(coordinates, [terms], request, frugal_demand(start, terms, tolerance))

    @property
    def slack(self) -> float:
        """A gain in log-likelihood that is too small to matter, or to be told from its error."""
        return max(1e-6 if in_float64() else 1e-2, min(self.demand.tolerance or 0, 0.1) / 100)

    def roomier(self) -> "Objective | None":
        """With the fallback and the next larger table, unless the limits are the solvers' own."""
        if (chosen := self.samples[0][0].chosen) is not None:
            return self._on_larger_lattices(chosen)
        larger = [size for size in TABLES if size > self.request.most_states]
        if all(term.tracks for term in self.samples[0]):
            larger = []
        demand = self.demand._replace(most_work=min(8 * self.demand.most_work, MOST_WORK))
        if self.request.falls_back and not larger and demand == self.demand:
            return None
        most = larger[0] if larger else self.request.most_states
        request = self.request._replace(most_states=most, falls_back=True)
        return self._replace(request=request, demand=demand)

    def _on_larger_lattices(self, chosen: Chosen) -> "Objective | None":
        start = self.coordinates.first_model()
        if chosen.scale > _WIDEST_MARGIN or chosen.work is None:
            return None
        try:
            terms = [
                with_room(start, x, 2 * chosen.scale, 8 * chosen.work) for x in self.samples[0]
            ]
        except ValueError:  # too many states
            return None
        return self._replace(samples=[terms])

    def thinned(self, most: int) -> "Objective":
        """On evenly spread outcomes, which is enough to tell a promising point from a poor one."""

        def thin(term: Term) -> Term:
            passed = np.cumsum(term.outcomes.weight)
            marks = (np.arange(most) + 0.5) / most * passed[-1]
            kept, hits = np.unique(np.searchsorted(passed, marks), return_counts=True)
            outcomes = term.outcomes.at(kept)
            question = np.unique(outcomes.question, return_inverse=True)[1]
            outcomes = outcomes._replace(weight=hits * passed[-1] / most, question=question)
            return term._replace(outcomes=outcomes)

        terms = [
            thin(x) if len(x.outcomes.row) > most and x.timeline is None else x
            for x in self.samples[0]
        ]
        return self._replace(samples=[terms], demand=rough(self.demand))

    def solutions(self, x: np.ndarray, sample: int = 0) -> list[list[Solution]]:
        """Of each term's tracks."""
        model, terms = self.coordinates.model(x), self.samples[sample % len(self.samples)]
        return [solutions(model, term, self.demand) for term in terms]

    @property
    def is_filtered(self) -> bool:
        return any(term.tracks for term in self.samples[0])

    def planned_at(self, xs: Points) -> "Objective":
        """With a plan for each search that starts at one of these points, if it has a value."""

        def plan(i: int) -> Plans | None:
            solved = self.solutions(xs[i], i) if np.isfinite(xs[i]).all() else None
            if solved is None or not all(np.isfinite(x.values).all() for y in solved for x in y):
                return None
            return [[x._replace(table=None, filtered=None) for x in each] for each in solved]

        if not self.is_filtered:
            return self
        with jax.core.eval_context():
            return self._replace(plans=in_parallel(plan, range(len(xs))))

    def minimise(
        self,
        starts: Points,
        most_steps: int,
        penalised: Callable[[np.ndarray, Evaluation], Evaluation] = lambda _, plain: plain,
        **options: Any,
    ) -> Minima:
        """As `minimise`. Each search keeps the plan of its start, which is checked where it ends.

        One whose plan fails there goes on under a new plan, from the better of those two points.
        """

        def search(objective: Objective, starts: Points, most_steps: int) -> Minima:
            def evaluate(xs: Points, which: np.ndarray) -> list[Evaluation]:
                return list(map(penalised, xs, objective.at_each(xs, which)))

            return minimise(evaluate, starts, most_steps, **options)

        if not self.is_filtered:
            return search(self, starts, most_steps)
        best, going = search(self, starts, 0), np.ones(len(starts), bool)
        for planning in range(_PLANNINGS + 1):
            starts = np.where(going[:, None], best.x, np.inf)
            objective = self.planned_at(starts) if planning < _PLANNINGS else self
            ends = search(objective, starts, most_steps)
            checked = search(self, ends.x, 0)
            allowed = max(self.demand.tolerance or 0, self.slack)
            with np.errstate(invalid="ignore"):
                holds = abs(checked.value - ends.value) <= allowed
            best = choose(going & (holds | (checked.value < best.value)), checked, best)
            if not (going := going & ~holds & np.isfinite(ends.value)).any():
                break
        return best

    def _of_tracks(
        self, values: Points, which: np.ndarray, place: int, terms: Sequence[Term]
    ) -> list[Scores]:
        start, free = self.coordinates.start, self.coordinates.free

        def at(i: int) -> Scores:
            model = with_parameters(start, self.coordinates.split(values[i]))
            plans = self.plans[which[i] % len(self.plans)]
            solved = solutions(model, terms[i], self.demand, plans and plans[place])  # type: ignore[arg-type]
            logs = np.array([x.values.sum() for x in solved], float)
            derivatives = np.zeros((len(logs), values.shape[1]))
            if self.has_gradients:
                derivatives = derivatives_of(model, terms[i], solved, free)
            return np.ones(len(logs)), logs, derivatives

        with jax.core.eval_context():
            return in_parallel(at, range(len(terms)))

    def _of_timelines(self, values: Points, terms: Sequence[Term]) -> list[Scores]:
        def at(i: int) -> Scores:
            model = with_parameters(self.coordinates.start, self.coordinates.split(values[i]))
            asked = self.coordinates.free, self.slack, self.has_gradients
            value, gradient = value_and_gradient(as_scored(model, terms[i]), terms[i], *asked)
            return np.ones(1), np.array([value]), gradient[None]

        with jax.core.eval_context():
            return in_parallel(at, range(len(terms)))

    def _scores(
        self, values: Points, which: np.ndarray, place: int, terms: Sequence[Term]
    ) -> list[Scores]:
        """For each point and its term, which has this `place` among the data sets."""
        if terms[0].tracks:
            return self._of_tracks(values, which, place, terms)
        if terms[0].timeline is not None:
            return self._of_timelines(values, terms)
        outcomes, shape = joined([x.outcomes for x in terms]), terms[0].data.shape
        lengths = [len(x.outcomes.row) for x in terms]
        point = np.repeat(np.arange(len(terms)), lengths)

        def by_outcome(x: np.ndarray) -> np.ndarray:
            if x.size == 1:
                return x.reshape(())
            return np.broadcast_to(x, shape).ravel()[outcomes.source]

        start = for_term(self.coordinates.start, terms[0])
        numbered = self.coordinates.split(np.arange(values.shape[1]))
        places = {name: by_outcome(x) for name, x in numbered.items()}
        fields = {name: by_outcome(np.asarray(x)) for name, x in parameters(start).items()}
        fields |= {name: values[point, at] for name, at in places.items()}
        chances = log_chances(with_parameters(start, fields), terms[0].data, outcomes, self.request)
        scores = np.zeros((len(point), values.shape[1]))
        for at, derivatives in zip(places.values(), np.transpose(chances.derivatives), strict=True):
            scores[np.arange(len(point)), at] = derivatives
        columns = (np.asarray(x, float) for x in (outcomes.weight, chances.log, scores))
        return list(zip(*(np.split(x, np.cumsum(lengths[:-1])) for x in columns), strict=True))

    @np.errstate(all="ignore")
    def at_each(
        self, xs: Points, which: Int[np.ndarray, " points"] | None = None
    ) -> list[Evaluation]:
        """The i-th point is of the sample `which[i]`, modulo the number of samples."""
        which = np.zeros(len(xs), int) if which is None else which
        most = max(_BATCH // sum(len(x.outcomes.row) or 1 for x in self.samples[0]), 1)
        if len(xs) > most or not len(xs):
            batches = [slice(i, i + most) for i in range(0, len(xs), most)]
            return [y for batch in batches for y in self.at_each(xs[batch], which[batch])]
        values, jacobians = self.coordinates.at_each(xs)
        by_set = zip(*(self.samples[i % len(self.samples)] for i in which), strict=True)
        by_point = zip(*(self._scores(values, which, *x) for x in enumerate(by_set)), strict=True)
        rows = sum(int(track.length) for term in self.samples[0] for track in term.tracks)
        rows += sum(int(x.timeline.length) for x in self.samples[0] if x.timeline is not None)

        def summed(parts: Sequence[Scores], jacobian: np.ndarray) -> Evaluation:
            weight, logs, scores = map(np.concatenate, zip(*parts, strict=True))
            scores = scores @ jacobian
            spread = scores - weight @ scores / weight.sum()
            gradient, curvature = -weight @ scores, spread.T * weight @ spread
            if rows:  # a track's rows have no scores of their own, and no scatter
                curvature = np.diag(_CURVATURE_OF_A_ROW * rows + abs(gradient))
            return Evaluation(-weight @ logs, gradient, curvature)

        return list(map(summed, by_point, jacobians))

    def __call__(self, x: np.ndarray) -> Evaluation:
        return self.at_each(x[None])[0]

    def nearest_to_a_value(self, xs: Points) -> np.ndarray:
        """The point that leaves the fewest outcomes without one, and then is the likeliest."""

        def lack(parts: Sequence[Scores]) -> tuple[float, float]:
            weight, logs, _ = map(np.concatenate, zip(*parts, strict=True))
            known = np.isfinite(logs)
            return weight[~known].sum(), -weight[known] @ logs[known]

        values, _ = self.coordinates.at_each(xs)
        which = np.zeros(len(xs), int)
        by_set = (
            self._scores(values, which, i, [x] * len(xs)) for i, x in enumerate(self.samples[0])
        )
        lacks = [*map(lack, zip(*by_set, strict=True))]
        return xs[lacks.index(min(lacks))]

    def has_wall_near(self, x: np.ndarray) -> bool:
        """Whether some point close by needs more work than is allowed."""
        around = x + 0.1 * np.concatenate([np.eye(len(x)), -np.eye(len(x))])
        return bool(np.isnan([y.value for y in self.at_each(around)]).any())

    def curvature(self, x: np.ndarray, scatter: np.ndarray) -> Curvature:
        """From differences of the exact gradient, which compile nothing new."""
        # A step is a small part of a standard error, and never more than of a coordinate's unit.
        sharpness = np.sqrt(1 + np.nan_to_num(np.diag(scatter)) / 100)
        steps = (3e-4 if in_float64() else 3e-2) / sharpness
        # A change of plan between two points would be a jump in the gradient.
        around = x + np.vstack([np.zeros(len(x)), np.diag(steps), -np.diag(steps)])
        gradients = np.array([y.gradient for y in self.planned_at(x[None]).at_each(around)])
        return Curvature.of(gradients, steps, least_jump=10 * np.sqrt(self.slack))
