"""Minus the log-likelihood as a function of the coordinates, at many points in one call.

The solvers give each outcome's slopes in its own parameters. Their sum is the gradient, and their
scatter estimates the Hessian (Berndt, Hall, Hall and Hausman, 1974), which starts a search well.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._numerics.arrays import in_float64
from .._numerics.search import Evaluation
from ..data._observations import Counts
from ..exact._attempt import TABLES
from ..exact._law import Request
from ..models._base import parameters, with_parameters
from ._coordinates import Coordinates
from ._likelihood import log_chances
from ._terms import Term, joined

Points = Float[np.ndarray, "points coordinates"]
# Outcomes to a call, which bounds the memory of its slopes.
_BATCH = 2**15


class Objective(NamedTuple):
    """Attributes:
    samples: the terms of one data set, or of each of several that share a design.
    request: what an outcome may cost. Where one would cost more, the value is NaN, promptly.
    """

    coordinates: Coordinates
    samples: Sequence[Sequence[Term]]
    request: Request

    @staticmethod
    def frugal(coordinates: Coordinates, terms: Sequence[Term]) -> "Objective":
        """With the states that the data suggest and no fallback, as a search tries wild points."""
        sizes = [x.outcomes.end if isinstance(x.data, Counts) else x.outcomes.n0 for x in terms]
        largest = np.concatenate(sizes).max()
        most = next((size for size in TABLES if size > 2 * largest + 64), max(TABLES))
        request = Request(None, coordinates.free, min(most, 2**15), most, falls_back=False)
        return Objective(coordinates, [terms], request)

    def roomier(self) -> "Objective | None":
        """With the fallback and the next larger table, unless the limits are the solvers' own."""
        larger = [size for size in TABLES if size > self.request.most_states]
        if self.request.falls_back and not larger:
            return None
        most = larger[0] if larger else self.request.most_states
        return self._replace(request=self.request._replace(most_states=most, falls_back=True))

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

        terms = [thin(x) if len(x.outcomes.row) > most else x for x in self.samples[0]]
        return self._replace(samples=[terms])

    def _scores(self, values: Points, terms: Sequence[Term]) -> list[tuple[np.ndarray, ...]]:
        """For each point and its term: the outcomes' weights, logs, and slopes in the values."""
        outcomes, shape = joined([x.outcomes for x in terms]), terms[0].data.shape
        lengths = [len(x.outcomes.row) for x in terms]
        point = np.repeat(np.arange(len(terms)), lengths)

        def by_outcome(x: np.ndarray) -> np.ndarray:
            if x.size == 1:
                return x.reshape(())
            return np.broadcast_to(x, shape).ravel()[outcomes.source]

        start, numbered = self.coordinates.start, self.coordinates.split(np.arange(values.shape[1]))
        places = {name: by_outcome(x) for name, x in numbered.items()}
        fields = {name: by_outcome(np.asarray(x)) for name, x in parameters(start).items()}
        fields |= {name: values[point, place] for name, place in places.items()}
        found = log_chances(with_parameters(start, fields), terms[0].data, outcomes, self.request)
        scores = np.zeros((len(point), values.shape[1]))
        for place, slopes in zip(places.values(), np.transpose(found.slopes), strict=True):
            scores[np.arange(len(point)), place] = slopes
        columns = (np.asarray(x, float) for x in (outcomes.weight, found.log, scores))
        return list(zip(*(np.split(x, np.cumsum(lengths[:-1])) for x in columns), strict=True))

    @np.errstate(all="ignore")
    def at_each(
        self, xs: Points, which: Int[np.ndarray, " points"] | None = None
    ) -> list[Evaluation]:
        """The i-th point is of the sample `which[i]`, counted round."""
        which = np.zeros(len(xs), int) if which is None else which
        most = max(_BATCH // sum(len(x.outcomes.row) for x in self.samples[0]), 1)
        if len(xs) > most or not len(xs):
            batches = [slice(i, i + most) for i in range(0, len(xs), most)]
            return [y for batch in batches for y in self.at_each(xs[batch], which[batch])]
        values, jacobians = self.coordinates.at_each(xs)
        by_set = zip(*(self.samples[i % len(self.samples)] for i in which), strict=True)
        by_point = zip(*(self._scores(values, terms) for terms in by_set), strict=True)

        def summed(parts: Sequence[tuple[np.ndarray, ...]], jacobian: np.ndarray) -> Evaluation:
            weight, logs, scores = map(np.concatenate, zip(*parts, strict=True))
            scores = scores @ jacobian
            spread = scores - weight @ scores / weight.sum()
            return Evaluation(-weight @ logs, -weight @ scores, spread.T * weight @ spread)

        return list(map(summed, by_point, jacobians))

    def __call__(self, x: np.ndarray) -> Evaluation:
        return self.at_each(x[None])[0]

    def nearest_to_a_value(self, xs: Points) -> np.ndarray:
        """The point that leaves the fewest outcomes without one, and then is the likeliest."""

        def lack(parts: Sequence[tuple[np.ndarray, ...]]) -> tuple[float, float]:
            weight, logs, _ = map(np.concatenate, zip(*parts, strict=True))
            known = np.isfinite(logs)
            return weight[~known].sum(), -weight[known] @ logs[known]

        values, _ = self.coordinates.at_each(xs)
        by_set = (self._scores(values, [term] * len(xs)) for term in self.samples[0])
        lacks = [*map(lack, zip(*by_set, strict=True))]
        return xs[lacks.index(min(lacks))]

    def has_wall_near(self, x: np.ndarray) -> bool:
        around = x + 0.1 * np.concatenate([np.eye(len(x)), -np.eye(len(x))])
        return bool(np.isnan([y.value for y in self.at_each(around)]).any())

    def hessian(self, x: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        """By central differences of the exact gradient, which compile nothing new."""
        # A step is a small part of a standard error, and never more than of a coordinate's unit.
        sharpness = np.sqrt(1 + np.nan_to_num(np.diag(scatter)) / 100)
        steps = (3e-4 if in_float64() else 3e-2) / sharpness
        found = self.at_each(x + np.concatenate([np.diag(steps), -np.diag(steps)]))
        above, below = np.split(np.array([y.gradient for y in found]), 2)
        hessian = (above - below) / (2 * steps[:, None])
        return (hessian + hessian.T) / 2
