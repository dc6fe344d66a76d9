"""A forecast that is averaged over a posterior."""

import functools

import numpy as np
from jax.typing import ArrayLike

from .._numerics.arrays import as_floats
from .._output.warning import warn
from ..exact.filtering._sizes import SizeDistributions
from ..models._base import broadcast_shape
from ._futures import ByDraw, Futures, mixture_quantiles
from ._summaries import computing, summarised, unreached_draws


def _durations(ts: ArrayLike) -> np.ndarray:
    times = np.asarray(as_floats("ts", ts), float)
    if np.any(wrong := ~((times >= 0) & (times < np.inf))):
        raise ValueError(f"ts = {times[wrong][0]:g} must be finite and at least 0.")
    return times


class PosteriorForecast:
    """As a `Forecast`, in NumPy. It covers the parameters and the choice of model too.

    Posterior draws whose future needs too many states are left out, with a warning.

    Attributes:
        ts: the durations since the last census. Results have their shape.
        target: in the unit of the counts.
    """

    def __init__(self, futures: Futures, ts: ArrayLike):
        self.ts, self.target = _durations(ts), futures.target / futures.series.scale
        self._futures = futures
        self._times, self._places = np.unique(self.ts, return_inverse=True)

    @functools.cached_property
    def _risks(self) -> ByDraw:
        with computing():
            risks = self._futures.risks(self._times)
        for text in unreached_draws(risks):
            warn(text)
        return risks

    @functools.cached_property
    def _by_draw(self) -> list[list[SizeDistributions]]:
        with computing():
            by_time = self._futures.sizes(self._times)
        totals = np.array([[x.chances.sum() or np.nan for x in draws] for draws in by_time])
        for text in unreached_draws(totals[self._times > 0].T, "future size"):
            warn(text)
        return by_time

    def _with_places(self, name: str, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The place of each of `ts` among the distinct times, and x, broadcast together."""
        shape = broadcast_shape({"ts": self.ts, name: x})
        places = self._places.reshape(self.ts.shape)
        return np.broadcast_to(places, shape), np.broadcast_to(x, shape)

    @property
    def log_risk(self) -> np.ndarray:
        """The log chance of having fallen to `target` or under it, by each of `ts`."""
        with np.errstate(divide="ignore"):
            return np.log(summarised(self._risks).mean)[self._places].reshape(self.ts.shape)

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """Of the true size at each of `ts`, whatever the `target`. q broadcasts with them."""
        levels = np.asarray(as_floats("q", q), float)
        if np.any(wrong := ~((levels >= 0) & (levels <= 1))):
            raise ValueError(f"q = {levels[wrong][0]:g} must lie between 0 and 1.")
        places, levels = self._with_places("q", levels)
        sizes = np.zeros(places.shape)
        for i, (time, distributions) in enumerate(zip(self._times, self._by_draw, strict=True)):
            own = levels[places == i]
            at_once = np.quantile(self._futures.posterior.size, own, method="inverted_cdf")
            later = np.where(own == 1, np.inf, mixture_quantiles(distributions, own))
            sizes[places == i] = later if time else at_once
        return sizes / self._futures.series.scale

    def _log_predictive(self, counts: ArrayLike) -> np.ndarray:
        series, given = self._futures.series, np.asarray(as_floats("counts", counts), float)
        is_fraction = (given % 1 > 0) & (not series.is_index)
        if np.any(wrong := (given < 0) | np.isinf(given) | is_fraction):
            raise ValueError(f"counts = {given[wrong][0]:g} must be a whole number of at least 0.")
        places, sizes = self._with_places("counts", np.round(given * series.scale))
        logs = np.full(places.shape, np.nan)
        for i, distributions in enumerate(self._by_draw):
            if (is_asked := (places == i) & ~np.isnan(sizes)).any():
                with computing():
                    logs[is_asked] = self._futures.log_predictive(distributions, sizes[is_asked])
        return logs + np.log(series.scale)

    def __repr__(self) -> str:
        return f"PosteriorForecast(ts={self.ts.tolist()!r:.200}, target={self.target:g})"
