"""The trend of counts, with log n as a Brownian motion (Dennis, Munholland and Scott, 1991)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._checks import series_numbers
from ._observations import Counts

Column = Float[np.ndarray, " steps"]
# Censuses are in one cluster if they are closer than this share of the mean gap.
_CLUSTERED = 0.1


class Steps(NamedTuple):
    """From each census above 0 to the next one of its series. Repeat visits are averaged."""

    before: Column
    after: Column
    gap: Column

    @staticmethod
    def of(counts: Counts) -> "Steps":
        """The steps of counts whose columns are NumPy arrays."""
        time, count = counts.time.ravel(), counts.count.ravel()
        censuses = np.transpose([series_numbers(counts), time])[count > 0]
        censuses, which = np.unique(censuses, axis=0, return_inverse=True)
        sizes = np.bincount(which.ravel(), count[count > 0]) / np.bincount(which.ravel())
        same_series, gap = np.diff(censuses[:, 0]) == 0, np.diff(censuses[:, 1])
        return Steps(sizes[:-1][same_series], sizes[1:][same_series], gap[same_series])

    @property
    def interval(self) -> float:
        """The usual gap. Censuses that come in clusters, as on successive days, count as one."""
        return float(np.median(self.gap[self.gap > _CLUSTERED * self.gap.mean()]))

    @property
    def change(self) -> Column:
        return np.log(self.after / self.before)

    @property
    def drift(self) -> float:
        """μ, the mean change of log n in a unit of time."""
        return float(self.change.sum() / self.gap.sum())

    @property
    def variance(self) -> float:
        """σ², the unbiased estimate of its variance. It is 0 for a single step."""
        squares = (self.change - self.drift * self.gap) ** 2 / self.gap
        return float(squares.sum() / max(len(squares) - 1, 1))
