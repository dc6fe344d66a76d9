"""A statement of risk that starts from the distribution of the last true size, at any size.

Risks and quantiles come from forecasts on coarse nodes, to three digits. The mean time comes from
the exact methods, which are handed the filter's last distribution.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import (
    Either,
    concrete,
    float_type,
    log_complement,
    power_of_two_above,
    widened,
)
from .._output.progress import tell
from .._output.warning import ignoring
from ..data._observations import Counts
from ..exact.filtering._abundance import abundance
from ..exact.filtering._costs import Demand
from ..exact.filtering._future import Grace, Series, least_log_risk, log_risks, size_quantiles
from ..exact.planning._reach import MOST_HELD
from ..exact.quantities._elasticity import elasticity
from ..exact.quantities._forecast import future_of
from ..exact.quantities._mte import mean_from_sizes, solve_mte
from ..exact.quantities._quantile import log_cumulative_hazard
from ..exact.quantities._viability import minimum_viable_population
from ..inference._fit import Fit
from ..inference._profiles import depth_of, ends_of, walk_function
from ..models._base import Model, adjustable, with_parameters
from ..models._distribution import Started, started
from ..models._grid import numbers
from ..models._observed import observer, unobserved
from ..models._regimes import awaits_release, until, without_past_stages
from ..models._wrappers import structure
from ._risk import QUANTILES, VIABLE
from ._uncertainty import Intervals, from_log_hazard

Column = Float[np.ndarray, " rows"]
_TOLERANCE = 1e-3
_FOR_VALUES = Demand(_TOLERANCE)
# An interval takes many risks, so each gets two digits, and about a second at most.
_FOR_INTERVALS = Demand(1e-2, least_nodes=2**11, most_work=2**24)
# An interval's low end reads 0 if its logarithm is this far under the estimate's.
_FAR_BELOW = 25.0
# What stands for all time, where the mean time sets no bound; and the most that is tried.
_EVER, _LONGEST = 1e12, 1e100
# The viable size is looked for up to this, in steps of a factor of 32.
_LARGEST_VIABLE, _STRIDE = 1e12, np.log(32)
# Past this size, starts that have next to no chance cost more than they add to the mean time.
_DEAR_START, _NEGLIGIBLE = 2**12, 1e-12


def _bisect(
    is_enough: Callable[[Column], Bool[np.ndarray, " rows"]], low: Column, high: Column
) -> Column:
    """The least logarithms that are enough, to the tolerance; or `inf` if `high` is not."""
    try:
        is_found = is_enough(high)
        while is_found.any() and np.max(high - low) > _TOLERANCE:
            is_high = is_enough(middle := np.where(is_found, (low + high) / 2, high))
            low, high = np.where(is_high | ~is_found, low, middle), np.where(is_high, middle, high)
            low = np.where(is_found, low, high)
    except ValueError:  # it is out of reach
        return np.full(len(low), np.nan)
    return np.where(is_found, high, np.inf)


class Outlook(NamedTuple):
    """One series, and what is asked of its future.

    Attributes:
        is_exact: whether its counts are true sizes, whatever the model says of counts.
        risk: the highest that counts as viable.
    """

    counts: Counts
    is_exact: bool
    horizons: Column
    target: float
    risk: float

    @staticmethod
    def from_size(
        n0: float, horizons: Column, target: float, risk: float, time: float = 0.0
    ) -> "Outlook":
        return Outlook(concrete(Counts(time, np.array([n0]))), True, horizons, target, risk)

    def _as_counted(self, model: Model) -> Model:
        return unobserved(model) if self.is_exact else model

    def log_risk(
        self,
        model: Model,
        ts: Column,
        demand: Demand = _FOR_VALUES,
        least: float | None = None,
        grace: Grace = Grace.BY_HORIZON,
    ) -> Float[Either, " rows"]:
        durations = np.where(ts == np.inf, _EVER, ts).astype(float_type())
        durations = durations.reshape(len(Series.of(self.counts).last), -1)
        target = np.asarray(self.target, float_type())
        model = self._as_counted(model)
        return log_risks(model, self.counts, durations, target, demand, least, grace).ravel()

    def starts(self, model: Model, q: Column) -> Column:
        """Quantiles of the true size at the last count."""
        levels, now = q.astype(float_type())[:, None, None], np.zeros((1, 1), float_type())
        sizes = size_quantiles(self._as_counted(model), self.counts, now, levels, _TOLERANCE)
        return np.ravel(sizes)

    def _last_distribution(
        self, model: Model
    ) -> tuple[Column, Float[np.ndarray, "rows environments"]]:
        """Whole sizes, and their chances in each environment at the last count."""
        [last], each = Series.of(self.counts).last, structure(model).environments
        model = self._as_counted(model)
        if observer(model) is None and each == 1:
            return np.ravel(self.counts.count)[last, None], np.ones((1, 1), float_type())
        [piece] = abundance(model, self.counts, tolerance=_TOLERANCE)._pieces
        row = np.argmax(np.asarray(piece.track.row) == last)
        filtered = piece.distributions
        sizes, chances = np.broadcast_arrays(filtered.sizes[0], filtered.chances[0])
        sizes, chances = np.round(sizes[row, ::each]), np.maximum(chances[row], 0).reshape(-1, each)
        chances = chances / chances.sum()
        is_kept = chances.sum(axis=1) > _NEGLIGIBLE * (sizes > _DEAR_START)
        return sizes[is_kept], chances[is_kept]

    def _future(self, model: Model) -> Model:
        return future_of(model, self.counts)

    def _log_mean(self, sizes: Column, chances: np.ndarray, future: Model) -> Array:
        """It is NaN where it is out of reach."""
        future, arguments = without_past_stages(future), numbers(target=self.target)
        if structure(future).is_plain:
            length = power_of_two_above(len(sizes))  # so that few compile
            sizes, chances = widened(sizes, length), widened(chances[:, 0], length)
            return mean_from_sizes(future, sizes, chances, arguments).log
        if sizes.max() > MOST_HELD:
            return jnp.asarray(np.nan)
        by_size = np.zeros((int(sizes.max()) + 1, chances.shape[1]), chances.dtype)
        np.add.at(by_size, sizes.astype(int), chances)
        future, highest = started(future, jnp.asarray(by_size))
        return solve_mte(future, arguments | {"n0": highest}).log

    def viable_sizes(self, model: Model, horizons: Column) -> Column:
        """In the environments that the counts point to."""
        future = without_past_stages(self._future(model))
        if structure(future).is_demographic:
            with ignoring(".* points give NaN"):  # the statement says that it is beyond the limit
                sizes = minimum_viable_population(future, horizons, self.risk, target=self.target)
            return np.asarray(sizes)
        if structure(future).environments > 1:
            chances = self._last_distribution(model)[1].sum(axis=0)
            future = Started(future, 0, chances[None, None], has_sizes=False)  # type: ignore[arg-type]

        least = np.full(len(horizons), self.target, float)
        if structure(future).has_pulses:  # with a release ahead, even 0 may be enough
            least[[bool(awaits_release(until(future, t))) for t in horizons]] = -1

        def whole(logs: Column) -> Column:
            return np.maximum(least + np.floor(np.exp(logs)), 0)

        def is_safe(logs: Column) -> np.ndarray:
            each = self._replace(counts=concrete(Counts(0, whole(logs)[:, None])), is_exact=True)
            limit = np.log(max(self.risk, 1e-200))
            return np.asarray(each.log_risk(future, horizons, least=limit - 2)) <= limit

        # A large size may be out of reach, so it is tried only once the smaller ones have failed.
        low = np.full(len(horizons), np.log(0.5))
        with contextlib.suppress(ValueError):
            while (is_short := ~is_safe(low + _STRIDE) & (low < np.log(_LARGEST_VIABLE))).any():
                low = np.where(is_short, low + _STRIDE, low)
            return whole(_bisect(is_safe, low, low + _STRIDE))
        return low * np.nan

    def _log_times(self, model: Model, log_mean: float) -> Column:
        levels = np.log([*QUANTILES.values()])
        log_cdf = functools.partial(self.log_risk, model, grace=Grace.ALL)

        def is_late(logs: Column) -> np.ndarray:
            return np.asarray(log_cdf(np.exp(logs), least=levels.min() - 2)) >= levels

        if log_mean == -np.inf:
            return levels - np.inf
        # By Markov's inequality, the last quantile is under twenty means.
        high = log_mean + np.log(25) if np.isfinite(log_mean) else np.log(_EVER)
        earliest, latest = min(high, 0) - 12, min(high, np.log(_LONGEST))
        log_times = _bisect(is_late, np.full_like(levels, earliest), np.full_like(levels, latest))
        if high <= np.log(_LONGEST):
            return log_times
        # Some die early. The share S that has not lasts for an exponential time of the mean τ/S.
        log_left = log_complement(np, np.asarray(log_cdf(np.array([_LONGEST]))))
        late = log_mean - log_left + np.log(log_left - np.log1p(-np.exp(levels)))
        return np.where(log_times == np.inf, late, log_times)

    def _risk_elasticities(self, model: Model) -> dict[str, Column]:
        """Only the future changes, and it has the fields of the last count."""
        values = {name: jnp.asarray(x) for name, x in adjustable(unobserved(model)).items()}
        is_last = np.arange(self.counts.count.size) == Series.of(self.counts).last
        is_last = is_last.reshape(self.counts.shape)

        def log_risk(logs: dict[str, Array]) -> Either:
            moved = {k: x * jnp.exp(logs[k] * is_last) for k, x in values.items()}
            return self.log_risk(with_parameters(model, moved), self.horizons, _FOR_INTERVALS)

        logs, linear = jax.linearize(log_risk, zeros := jax.tree.map(jnp.zeros_like, values))
        derivatives = {name: linear(zeros | {name: zeros[name] + 1}) for name in values}
        return {name: np.where(np.isfinite(logs), x, np.nan) for name, x in derivatives.items()}

    @np.errstate(all="ignore")
    def statement(self, model: Model) -> dict[str, np.ndarray]:
        """As `statement` gives it for one size."""
        log_cdf = np.asarray(self.log_risk(model, self.horizons))
        future = self._future(model)
        mean = functools.partial(self._log_mean, *self._last_distribution(model))
        log_mean = np.asarray(mean(future))
        values = {"log_cdf": log_cdf, "log_survival": log_complement(np, log_cdf)}
        values["log_mte"] = log_mean[None]
        log_times = self._log_times(model, float(log_mean))
        values |= dict(zip(QUANTILES, log_times[:, None], strict=True))
        values[VIABLE] = self.viable_sizes(model, self.horizons)
        derivatives = dict.fromkeys(adjustable(unobserved(model)), np.nan)
        if np.isfinite(log_mean):
            derivatives = adjustable(elasticity(unobserved(model), lambda x: mean(self._future(x))))
        values |= {f"elasticity_{name}": np.reshape(x, 1) for name, x in derivatives.items()}
        of_risk = self._risk_elasticities(model)
        return values | {f"risk_elasticity_{name}": x for name, x in of_risk.items()}

    def _interval(self, fit: Fit, horizon: Column, estimate: float) -> tuple[Column, Column]:
        """Of the log cumulative hazard; and the viable sizes at the models of its two ends."""
        least, depth = max(estimate - _FAR_BELOW, least_log_risk()), depth_of(0.95)

        def log_hazard(model: Model) -> Either:
            log = self.log_risk(model, horizon, _FOR_INTERVALS, least)
            return log_cumulative_hazard(log[0])

        walk = walk_function(fit._optimum, log_hazard)
        ends = np.array(ends_of(walk, depth, [], walk.by_newton(depth)))
        extremes = (min(walk.visited, key=lambda point: side * point.g) for side in (1, -1))
        models = (fit._coordinates.model(point.x) for point in extremes)
        sizes = np.sort([self.viable_sizes(x, horizon)[0] for x in models])
        return ends, np.where(ends == -np.inf, self.target + 1, sizes)

    def intervals(self, fit: Fit, logs: Column) -> Intervals:
        """95 % profile intervals of these risks, and of the viable sizes."""
        ends, sizes = np.full((2, 2, len(self.horizons)), np.nan)
        for i in np.flatnonzero(np.isfinite(logs) & (logs < -1e-9)):
            tell(f"the interval of the risk by {self.horizons[i]:g}")
            with contextlib.suppress(ValueError):  # this risk is then left without an interval
                ends[:, i], sizes[:, i] = self._interval(fit, self.horizons[i, None], logs[i])
        return {"log_cdf": tuple(from_log_hazard(ends)), VIABLE: tuple(sizes)}
