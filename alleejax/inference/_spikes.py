"""Fitting a lognormal error to counts that are all whole.

A density at a whole count c has a spike at the true size that equals it. That multiplies its
chance by θ(c·error), with θ(s) = Σ_k φ(k/s)/s, so the likelihood rises without limit as `error`
falls to 0. A fit leaves out whatever the spikes gain under a small error, at which they are still
negligible. Above twice that error, the likelihood is as it was.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._numerics.arrays import concrete
from ..data._observations import Counts
from ..models._base import Model
from ..models._count_laws import are_whole
from ..models._observed import observer
from ._terms import Term

Column = Float[np.ndarray, " counts"]
# What the spikes may add to the log-likelihood, over the counts from this size up.
_MOST_GAIN, _LEAST_COUNT = 0.25, 5
# Of the central difference, in the logarithm of the error.
_STEP = 1e-5


def _log_theta(s: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """From s = 1.5 on, θ is 1 to rounding, and up to there these terms are enough."""
    s, k = np.minimum(s, 1.5), np.arange(-14, 15)
    return np.log(np.exp(-((k / s[..., None]) ** 2) / 2).sum(axis=-1) / s / np.sqrt(2 * np.pi))


class Spikes(NamedTuple):
    """The scored counts above 0, their flat rows, and the error under which spikes are left out."""

    counts: Column
    rows: Int[np.ndarray, " counts"]
    least: float

    @staticmethod
    def of(model: Model, term: Term) -> "Spikes | None":
        seen, data = observer(model), concrete(term.data)
        is_lognormal = seen is not None and seen._law == "error" and isinstance(data, Counts)
        if not (is_lognormal and are_whole(data.count)):
            return None
        rows = np.concatenate([x.row[x.is_scored & (x.count > 0)] for x in term.tracks])
        counts = data.count.ravel()[rows].astype(float)
        usual, times = np.unique(
            np.append(counts[counts >= _LEAST_COUNT], np.inf), return_counts=True
        )
        errors = np.geomspace(0.2, 2, 32) / (usual[0] if len(usual) > 1 else _LEAST_COUNT)
        gains = _log_theta(np.outer(errors, usual[:-1][:64])) @ times[:-1][:64]
        return Spikes(counts, rows, float(errors[np.argmax(gains <= _MOST_GAIN)]))

    def _gains(self, error: Column) -> Column:
        # A smooth maximum, which is within 0.05 % of the error from twice the least.
        held = self.least * (1 + (error / self.least) ** 8) ** (1 / 8)
        return _log_theta(self.counts * error) - _log_theta(self.counts * held)

    def gains(self, error: Column) -> tuple[Column, Column]:
        """Of each count, with the slope in its error."""
        above, below = (self._gains(error * np.exp(h)) for h in (_STEP, -_STEP))
        return self._gains(error), (above - below) / (2 * _STEP * error)
