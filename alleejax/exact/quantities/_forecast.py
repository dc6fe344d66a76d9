"""The future of a population, from the distribution of its true size at the last count."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from ..._batching.placement import entry_point, gathering
from ..._batching.stages import array_module, on_host
from ..._numerics.arrays import concrete, in_working_precision, is_traced
from ..._output.warning import warn
from ...data._observations import Counts
from ...models._base import Model, at_rows
from ...models._grid import numbers
from ...models._observed import unobserved
from ...models._pulses import Pulses
from ...models._regimes import caveats, since
from ...models._status import allowed_error, check, report, static_count
from ...models._wrappers import structure
from ..filtering._census import as_census, is_filtered, past_missed_censuses
from ..filtering._costs import Demand
from ..filtering._future import Durations, Series, log_risks, size_quantiles
from ..filtering._sizes import at_levels
from ._extinction_time import ExtinctionTime


class Forecast(eqx.Module):
    """What `forecast` returns. Each result is computed when it is asked for.

    Results have the shape of `ts`, after a leading axis if there are several series.
    """

    model: Model
    counts: Counts
    ts: jax.Array
    target: jax.Array
    n_max: int | None = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)

    def _prepared(self) -> tuple[Counts, Series, Durations]:
        """A duration is NaN where anything that it depends on is invalid."""
        counts, possible = as_census(self.model, self.counts)
        series, (ts, target) = Series.of(counts), on_host((self.ts, self.target))
        xp = array_module(ts, target, possible)
        is_valid = possible & (ts >= 0) & (ts < np.inf) & (target >= 0) & (target % 1 == 0)
        durations = xp.where(is_valid, ts, np.nan).ravel()
        return counts, series, xp.broadcast_to(durations, (len(series.last), ts.size))

    @property
    def log_risk(self) -> jax.Array:
        """The log chance of having fallen to `target` or under it, by each of `ts`."""
        return jnp.asarray(_log_risk(self))

    @gathering
    @entry_point
    def quantile(self, q: ArrayLike) -> jax.Array:
        """The q-quantile of the true size at each of `ts`, whatever the `target`.

        q broadcasts with the results.
        """
        counts, series, durations = self._prepared()

        def find(levels: Array) -> Array:
            levels = levels.reshape(-1, *durations.shape)
            sizes = size_quantiles(
                self.model, counts, durations, levels, self.tolerance, self.n_max
            )
            # A table of sizes has a top, and most distributions have none.
            xp = array_module(sizes, levels, durations)
            return xp.where((levels == 1) & (durations > 0)[None] & (sizes > 0), np.inf, sizes)

        return at_levels(find, q, series.shape + self.ts.shape)


def _from_exact_counts(ahead: Forecast, counts: Counts, series: Series, ts: Durations) -> Array:
    model = at_rows(ahead.model, counts.shape, series.last[:, None])
    start = array_module(counts).asarray(counts.count).ravel()[series.last, None]
    is_valid = series.is_counted[:, None] & (ts >= 0)
    xp = array_module(is_valid)
    lifetime = ExtinctionTime(model, xp.nan_to_num(start), target=ahead.target, n_max=ahead.n_max)
    return jnp.where(is_valid, lifetime.log_cdf(xp.where(is_valid, ts, 0)), np.nan)


@gathering
@entry_point
def _log_risk(ahead: Forecast) -> Durations:
    counts, series, durations = ahead._prepared()
    if is_filtered(ahead.model, counts, ahead.tolerance):
        demand = Demand(ahead.tolerance, ahead.n_max)
        logs = log_risks(ahead.model, counts, durations, on_host(ahead.target), demand)
    else:
        logs = _from_exact_counts(ahead, counts, series, durations)
    return logs.reshape(series.shape + ahead.ts.shape)


def future_of(model: Model, counts: Counts) -> Model:
    """The model of one series' true size, on a clock that begins at its last count.

    What the data add from then on becomes pulses.
    """
    time, count = counts.time.ravel(), counts.count.ravel()
    now, future = np.max(time, where=~np.isnan(count), initial=-np.inf), unobserved(model)
    if counts.added is not None:
        added = np.nan_to_num(counts.added.ravel())
        is_ahead = (added != 0) & (time > now if counts.added_before else time >= now)
        at, places = np.unique(time[is_ahead], return_inverse=True)
        if len(at):
            future = Pulses(future, at, add=np.bincount(places, added[is_ahead]))
    return since(future, now if np.isfinite(now) else 0.0)


def forecast(
    model: Model,
    counts: Counts,
    ts: ArrayLike,
    *,
    target: ArrayLike = 0,
    n_max: int | None = None,
    tolerance: float | None = None,
) -> Forecast:
    """The future risk and size, from the distribution of the true size at the last count.

    Args:
        model: as for `log_likelihood`. The future has the fields of each series' last count.
        counts: one or more series. Censuses that were missed after the last count are ignored,
            but their `added` animals are released or taken, like those of the last count's row.
        ts: durations since that count. For each, the pulses from then on are left out.
        target: the quasi-extinction threshold, one number.
        n_max: a bound on the states to look at. Under `jit`, it or a tolerance is needed.
        tolerance: the error that is allowed in `log_risk`, and in the logarithm of a quantile.
            Under a log risk of −20, it grows as the square of that logarithm.

    >>> ahead = aj.forecast(aj.Linear(b=0, d=1), aj.Counts(time=[0, 1], count=[3, 1]), [0.5, 2])
    >>> jnp.exp(ahead.log_risk).round(4).tolist(), ahead.quantile(0.5).tolist()
    ([0.3935, 0.8647], [1.0, 0.0])
    """
    as_census(model := in_working_precision(model), counts)
    model = past_missed_censuses(model, [counts])
    if not is_traced(counts) and np.isnan(counts.count).all():
        raise ValueError("There is no count to forecast from.")
    given = numbers(ts=ts, target=target)
    if given["target"].ndim:
        raise ValueError("target must be one number. For several, use jax.vmap or a loop.")
    if not is_traced(given):
        report(check(None, given), model, given)
    n_max = None if n_max is None else static_count("n_max", n_max)
    times, floor = jax.device_put([*given.values()])
    has_dates = structure(model).has_clock or counts.added is not None
    if has_dates and not is_traced((model, counts, times)) and times.size:
        horizon = np.nanmax(concrete(times), initial=0)
        for text in caveats(future_of(model, concrete(counts)), [horizon]):
            warn(text)
    return Forecast(model, counts, times, floor, n_max, allowed_error(tolerance))
