"""Minus the log-likelihood as a function of the coordinates, at many points in one call.

The solvers give each outcome's slopes in its own parameters. Their sum is the gradient, and their
scatter estimates the Hessian (Berndt, Hall, Hall and Hausman, 1974), which starts a search well.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._numerics.arrays import float_type, in_float64
from .._numerics.search import Evaluation
from ..data._observations import Counts
from ..exact._attempt import TABLES
from ..exact._law import Request
from ..models._base import parameters, with_parameters
from ._coordinates import Coordinates
from ._likelihood import log_chances
from ._terms import Outcomes, Term, joined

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
        """With the states that the data suggest and no fallback, as a search may try wild points."""
        largest = max(
            np.max(x.outcomes.end if isinstance(x.data, Counts) else x.outcomes.n0) for x in terms
        )
        most = next((size for size in TABLES if size > 2 * largest + 64), max(TABLES))
        return Objective(
            coordinates,
            [terms],
            Request(None, coordinates.free, min(most, 2**15), most, falls_back=False),
        )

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
            kept, weight = np.unique(
                np.searchsorted(passed, (np.arange(most) + 0.5) / most * passed[-1]),
                return_counts=True,
            )
            outcomes = Outcomes(*(x[kept] for x in term.outcomes))
            question = np.unique(outcomes.question, return_inverse=True)[1]
            return term._replace(
                outcomes=outcomes._replace(weight=weight * passed[-1] / most, question=question)
            )

        return self._replace(
            samples=[[thin(x) if len(x.outcomes.row) > most else x for x in self.samples[0]]]
        )

    def _scores(self, values: Points, terms: Sequence[Term]) -> list[tuple[np.ndarray, ...]]:
        """For each point and its term: the outcomes' weights, logs, and slopes in the values."""
        outcomes, shape = joined([x.outcomes for x in terms]), terms[0].data.shape
        lengths = [len(x.outcomes.row) for x in terms]
        point = np.repeat(np.arange(len(terms)), lengths)

        def by_outcome(x: np.ndarray) -> np.ndarray:
            return (
                np.broadcast_to(x, shape).ravel()[outcomes.source] if x.size > 1 else x.reshape(())
            )

        places = {
            k: by_outcome(x) for k, x in self.coordinates.split(np.arange(values.shape[1])).items()
        }
        fields = {
            k: by_outcome(np.asarray(x)) for k, x in parameters(self.coordinates.start).items()
        }
        fields |= {name: values[point, place] for name, place in places.items()}
        found = log_chances(
            with_parameters(self.coordinates.start, fields), terms[0].data, outcomes, self.request
        )
        scores = np.zeros((len(point), values.shape[1]))
        for place, slopes in zip(places.values(), np.transpose(found.slopes), strict=True):
            scores[np.arange(len(point)), place] = slopes
        columns = (
            np.split(np.asarray(x, float), np.cumsum(lengths[:-1]))
            for x in (outcomes.weight, found.log, scores)
        )
        return list(zip(*columns, strict=True))

    @np.errstate(all="ignore")
    def at_each(
        self, xs: Points, which: Int[np.ndarray, " points"] | None = None
    ) -> list[Evaluation]:
        """The i-th point is of the sample `which[i]`, counted round."""
        which = np.zeros(len(xs), int) if which is None else which
        most = max(_BATCH // sum(len(x.outcomes.row) for x in self.samples[0]), 1)
        if len(xs) > most or not len(xs):
            return [
                y
                for i in range(0, len(xs), most)
                for y in self.at_each(xs[i : i + most], which[i : i + most])
            ]
        values, jacobians = map(
            np.array,
            zip(*map(self.coordinates.values_and_slopes, xs.astype(float_type())), strict=True),
        )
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

    def has_wall_near(self, x: np.ndarray) -> bool:
        around = x + 0.1 * np.concatenate([np.eye(len(x)), -np.eye(len(x))])
        return bool(np.isnan([y.value for y in self.at_each(around)]).any())

    def hessian(self, x: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        """By central differences of the exact gradient, which compile nothing new."""
        # A step is a small part of a standard error, and never more than of a coordinate's unit.
        steps = (3e-4 if in_float64() else 3e-2) / np.sqrt(
            1 + np.nan_to_num(np.diag(scatter)) / 100
        )
        found = self.at_each(x + np.concatenate([np.diag(steps), -np.diag(steps)]))
        above, below = np.split(np.array([y.gradient for y in found]), 2)
        hessian = (above - below) / (2 * steps[:, None])
        return (hessian + hessian.T) / 2
