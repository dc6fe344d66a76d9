"""The priors of an assessment, as a map from independent standard normal scores to parameters.

Rates are per usual gap between censuses, so no answer depends on the unit of time.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from ._candidates import CROWDING, ERROR, THETA, VARIABLES, VARIANCE, B, Candidate, Guide

Draws = Float[np.ndarray, " draws"]
Scores = Float[np.ndarray, "scores draws"]
# The places of the scores, before those of any covariates' slopes.
TREND, DEVIATION, DEATHS, RETURN, CAPACITY, MATES, MISCOUNT = range(COUNT := 7)
# Of each lognormal prior: its median, and the standard deviation of its logarithm.
_LOGNORMAL = {
    DEVIATION: (0.15, 1),
    DEATHS: (1 / 7, 1.2),
    RETURN: (0.2, 1),
    CAPACITY: (1, 1.5),
    MATES: (5, 1.2),
    MISCOUNT: (0.1, 1.2),
}
# The scales of Student's t with four degrees of freedom.
_TREND, _SLOPE = 0.05, 0.4
# Births in a gap, beyond twice the deaths. More would be dear, and have next to no prior.
_MOST_BIRTHS = 20.0
# For the report: each quantity, its prior, and the reason. A gap is that between two censuses.
DESCRIPTION = [
    ["quantity", "prior", "reason"],
    [
        "the model",
        "½ no crowding, ¼ crowding, ¼ Allee effect; each with counting error or without",
        "Counts seldom settle this, so crowding of either kind is as likely as none.",
    ],
    [
        "trend of log size in a gap, without crowding",
        "0.05 × Student's t₄",
        "Most populations change by a few per cent a year, and some by far more.",
    ],
    [
        "environmental standard deviation in a gap",
        "lognormal: 0.15, mostly 0.02 to 1.1",
        "It spans large mammals to insects.",
    ],
    [
        "lifespan, if none is given",
        "lognormal: 7 gaps, mostly 0.7 to 70",
        "It spans voles to whales, and counts hardly tell it.",
    ],
    [
        "rate of return to the capacity in a gap",
        "lognormal: 0.2, mostly 0.03 to 1.4",
        "Recovery takes from one census to decades.",
    ],
    [
        "capacity",
        "lognormal: the counts' geometric mean, mostly within a factor of 20",
        "A population may be far from it.",
    ],
    [
        "size at which half find a mate",
        "lognormal: 5, mostly 0.5 to 50, and under the capacity",
        "Mates are scarce only among few animals.",
    ],
    [
        "counting error",
        "lognormal: 0.1, mostly 0.01 to 1",
        "It spans full censuses to rough surveys.",
    ],
    [
        "change in log births for a covariate's standard deviation",
        "0.4 × Student's t₄",
        "A strong effect must show in the counts.",
    ],
]


def _student(z: Draws) -> Draws:
    """The quantile of t₄ at the normal score z, in Shaw's closed form (2006)."""
    root = np.sqrt(np.maximum(4 * ndtr(z) * ndtr(-z), 1e-300))
    ratio = np.cos(np.arccos(np.minimum(root, 1)) / 3) / root
    return np.sign(z) * 2 * np.sqrt(np.maximum(ratio - 1, 0))


class Parameters(NamedTuple):
    """`x` has the variables of a search, and `death_rate` is d."""

    x: Float[np.ndarray, "variables draws"]
    death_rate: Draws

    def at(self, chosen: np.ndarray) -> "Parameters":
        return Parameters(self.x[:, chosen], self.death_rate[chosen])


class Prior(NamedTuple):
    """Of one series. The `guide` has its steps and its bounds."""

    guide: Guide
    lifespan: float | None

    @property
    def size(self) -> int:
        return COUNT + len(self.guide.covariates)

    @staticmethod
    def log_chance(candidate: Candidate) -> float:
        return math.log(1 / 8 if CROWDING in candidate.free else 1 / 4)

    def used(self, candidate: Candidate) -> list[int]:
        """The scores that this model depends on."""
        used = [DEVIATION, *range(COUNT, self.size)] + [DEATHS] * (self.lifespan is None)
        used += [RETURN, CAPACITY] if CROWDING in candidate.free else [TREND]
        return used + [MATES] * (THETA in candidate.free) + [MISCOUNT] * (ERROR in candidate.free)

    def parameters(
        self, candidate: Candidate, z: Scores
    ) -> tuple[Parameters, Bool[np.ndarray, " draws"]]:
        """And whether they are possible: within the bounds, and with a positive birth rate."""
        gap, box = self.guide.steps.interval, self.guide.box
        value = {i: median * np.exp(spread * z[i]) for i, (median, spread) in _LOGNORMAL.items()}
        x = np.zeros((len(box.lower), z.shape[1]))
        d = value[DEATHS] / gap if self.lifespan is None else np.full(z.shape[1], 1 / self.lifespan)
        x[VARIANCE] = box.lower[VARIANCE] + value[DEVIATION] ** 2 / gap
        x[ERROR] = value[MISCOUNT] ** 2 * (ERROR in candidate.free)
        x[len(VARIABLES) :] = _SLOPE * _student(z[COUNT:])
        # In a large population, log n drifts at b·n/(n + theta) − d − crowding·n − variance/2.
        x[B], is_possible = d + x[VARIANCE] / 2 + _TREND * _student(z[TREND]) / gap, np.True_
        if CROWDING in candidate.free:
            capacity = value[CAPACITY] * np.exp(np.log(self.guide.sizes).mean())
            x[CROWDING] = value[RETURN] / gap / capacity
            x[THETA] = value[MATES] * (THETA in candidate.free)
            x[B] = (d + x[VARIANCE] / 2 + x[CROWDING] * capacity) * (1 + x[THETA] / capacity)
            is_possible = x[THETA] < capacity
        upper = np.where(np.arange(len(x)) == B, np.inf, box.upper)
        is_within = np.all(abs(x) <= upper[:, None], axis=0)
        is_within &= (x[B] > 0) & (x[B] < 2 * d + _MOST_BIRTHS / gap)
        return Parameters(x, d), is_possible & is_within
