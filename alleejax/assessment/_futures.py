"""The future under each of a posterior's draws, from its own true size at the last census."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._batching.stages import array_module, in_pieces, stage
from .._numerics.arrays import Either, concrete, power_of_two_above, widened
from ..data._observations import Counts
from ..data._tracks import Track
from ..exact.filtering._future import Series as CountedSeries
from ..exact.filtering._future import future_tracks, read_log_risks, read_log_sizes, risk_tracks
from ..exact.filtering._hidden import Table, hint_of, log_chance
from ..exact.filtering._many import Each, filter_each
from ..exact.filtering._resolution import Values
from ..exact.filtering._sizes import SizeDistributions, whole_sizes
from ..exact.time._timeline import Filtered
from ..models._base import Model, at_rows, parameters, with_parameters
from ..models._regimes import Number
from ._candidates import Growth, as_counted, population_at
from ._posterior import Posterior
from ._series import Series
from ._surface import DEMAND, Times

ByDraw = Float[np.ndarray, "draws times"]
# The error of a log risk, or of the logarithm of a high quantile of the size. It is far under the
# scatter between draws.
_DEMAND = DEMAND._replace(tolerance=0.05, is_summed=False, is_for_a_plan=True, rows=16)
# A risk under e⁻²⁰ = 2e-9 adds nothing to a mean that could be shown, and reads 0.
_LEAST_LOG_RISK = -20.0
# The largest size must hold all but this share of the distribution.
_TAIL = 1e-4
# Of a table; and the counts whose chances are found in one call.
_NODES, _COUNTS = 1024, 8
# The sizes at which a mixture's distribution function is taken, beside the first whole ones.
_GRID, _ALL_WHOLE = 2000, 200


def _read(table: Table, filtered: Filtered, track: Track, level: Number) -> Values:
    """Risks where the target absorbs, and elsewhere a quantile. So one program serves both."""
    xp = array_module(level, track)
    sizes = read_log_sizes(table, filtered, track, xp.full(len(track.row), level))
    risks = read_log_risks(table, filtered, track, _LEAST_LOG_RISK)
    return xp.where(track.absorbs[None], risks, sizes)


def _with_grace(track: Track, ts: Times, graces: Times) -> Track:
    """As if there were a release at the time of `graces` that belongs to each row's horizon."""
    order, horizon = np.argsort(ts), np.asarray(track.horizon)
    grace = graces[order][np.searchsorted(ts[order], horizon)]
    return dataclasses.replace(track, last_added=np.maximum(np.asarray(track.last_added), grace))


class Futures(NamedTuple):
    """Times are durations since the last census, and sizes are in the fitted unit."""

    series: Series
    posterior: Posterior
    target: float

    @property
    def population(self) -> Model:
        return population_at(*self.posterior.parameters, self.series, since=self.series.now)

    def _ahead(self, is_managed: bool) -> Counts:
        """A count at the time 0, which each draw replaces; and what the data add from then on."""
        rows, now = self.series.rows, self.series.now
        if rows.added is None:
            return concrete(Counts(np.zeros(1), 1, added=0 if is_managed else None))
        is_ahead = rows.time > now if rows.added_before else rows.time >= now
        time, added = (
            np.append(0, x[is_ahead]) for x in (rows.time - now, np.nan_to_num(rows.added))
        )
        return concrete(Counts(time, np.where(np.arange(len(time)), np.nan, 1), added=added))

    def _solved(
        self, model: Model, tracks: Sequence[Track], ahead: Counts
    ) -> Iterator[tuple[np.ndarray, np.ndarray, list[Each]]]:
        """For each track: its future rows, their places among the times, and each draw's result."""
        sizes = self.posterior.size
        demand, levels = _DEMAND._replace(keeps_distributions=True), np.full(len(sizes), 1 - _TAIL)
        for track in tracks:
            rows = np.flatnonzero(track.is_scored)
            places = np.asarray(track.row)[rows] - len(ahead.time)
            yield rows, places, filter_each(model, track, demand, _NODES, _read, levels, sizes)

    def risks(self, ts: Times, model: Model | None = None, graces: Times | None = None) -> ByDraw:
        """NaN where they are out of reach. Up to its time of `graces`, no horizon counts a loss."""
        model, ahead = self.population if model is None else model, self._ahead(graces is not None)
        point = at_rows(model, self.posterior.size.shape, 0)
        tracks = risk_tracks(point, ahead, ts[None], np.asarray(self.target, float), _DEMAND.rows)
        if graces is not None:
            tracks = [_with_grace(track, ts, graces) for track in tracks]
        logs = np.full((len(self.posterior.size), len(ts)), np.nan)
        for rows, places, results in self._solved(model, tracks, ahead):
            logs[:, places] = [x.values[rows] for x in results]
        return np.where(logs < _LEAST_LOG_RISK + 1e-3, 0, np.exp(np.minimum(logs, 0)))

    def sizes(self, ts: Times) -> list[list[SizeDistributions]]:
        """At each time, the distribution under each draw. One that is out of reach is all 0."""
        model, ahead = self.population, self._ahead(False)
        point = at_rows(model, self.posterior.size.shape, 0)
        tracks = future_tracks(point, ahead, CountedSeries.of(ahead), ts[None], _DEMAND.rows)

        def distribution_at(row: int, result: Each) -> SizeDistributions:
            if result.distributions is None or np.isnan(result.values[row]):
                return SizeDistributions(*np.array([[0.0], [-0.5], [1], [0]]))  # type: ignore[call-arg]
            *cells, chances = result.distributions
            count = np.argmax(cells[0][0]) + 1  # the last size is repeated to fill the table
            return SizeDistributions(*(x[0, :count] for x in cells), chances[row, :count])  # type: ignore[call-arg]

        distributions: list[list[SizeDistributions]] = [[] for _ in ts]
        for rows, places, results in self._solved(model, tracks, ahead):
            for row, place in zip(rows, places, strict=True):
                distributions[place] = [distribution_at(row, x) for x in results]
        return distributions

    def log_predictive(
        self, distributions: Sequence[SizeDistributions], counts: Float[np.ndarray, " counts"]
    ) -> Float[np.ndarray, " counts"]:
        """The mean over the draws of Σ P(n) P(count | n)."""
        length = power_of_two_above(max(len(x.sizes) for x in distributions))
        padded = [_padded(distribution, length) for distribution in distributions]
        x = self.posterior.parameters.x
        model = as_counted(Growth(*np.ones(4)), x, self.series)  # type: ignore[call-arg]
        stacked = jax.tree.map(lambda *x: np.stack(x), *padded)
        chances = in_pieces(
            lambda _, y: _chances(model, stacked, y).T, _COUNTS, np.arange(len(counts)), counts
        )
        is_known = np.array([distribution.chances.any() for distribution in distributions])
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(chances.sum(axis=1) / is_known.sum())


def _padded(distribution: SizeDistributions, length: int) -> SizeDistributions:
    """The last size is repeated, with no chance."""
    *cells, chances = distribution
    repeated = (np.pad(x, (0, length - len(x)), "edge") for x in cells)
    chances = widened(np.maximum(chances, 0), length)  # type: ignore[assignment]
    return SizeDistributions(*repeated, chances)  # type: ignore[arg-type, call-arg]


@stage
def _chances(
    models: Model, distributions: SizeDistributions, counts: Float[Either, " counts"]
) -> Float[Array, "draws counts"]:
    """A count that is sharper than the nodes is summed over the whole sizes around it."""

    def of_draw(draw: tuple[Number, SizeDistributions]) -> Float[Array, " counts"]:
        model, (sizes, _, widths, chances) = with_parameters(models, {"error": draw[0]}), draw[1]

        def of_count(count: Number) -> Number:
            chance_at = jax.vmap(lambda n: jnp.exp(log_chance(model, count, n)))
            hint = hint_of(model, count)
            assert hint is not None
            stride = jnp.maximum(jnp.floor(hint.spread / 2), 1)
            near = count + stride * np.arange(-16.0, 17)
            densities = jnp.interp(near, sizes, chances / widths, left=0, right=0)
            is_sharp = jnp.interp(count, sizes, widths) > jnp.maximum(hint.spread, 1.001)
            return jnp.where(
                is_sharp,
                stride * densities @ chance_at(jnp.maximum(near, 0)),
                chances @ chance_at(sizes),
            )

        return jax.vmap(of_count)(jnp.asarray(counts))

    return jax.lax.map(of_draw, (parameters(models)["error"], distributions))


def mixture_quantiles(
    distributions: Sequence[SizeDistributions], levels: Float[np.ndarray, " levels"]
) -> Float[np.ndarray, " levels"]:
    """Whole sizes, of the mean of those distributions that were within reach."""
    if not (reached := [x for x in distributions if x.chances.any()]):
        return np.nan * levels
    top = max(float(x.sizes[-1]) for x in reached) + 1
    whole = np.append(np.arange(-1, _ALL_WHOLE), np.round(np.geomspace(1, top, _GRID)))
    edges: np.ndarray = np.unique(whole) + 0.5

    def cdf(cells: SizeDistributions) -> np.ndarray:
        below = np.maximum.accumulate(np.cumulative_sum(cells.chances, include_initial=True))
        own_edges = np.append(cells.lowest, cells.lowest[-1] + cells.widths[-1])
        return np.interp(edges, own_edges, below / below[-1])

    shares = np.mean([*map(cdf, reached)], axis=0)
    i = np.clip(np.searchsorted(shares, np.maximum(levels, 1e-12)), 1, len(edges) - 1)
    within = (levels - shares[i - 1]) / np.maximum(shares[i] - shares[i - 1], 1e-300)
    quantiles = edges[i - 1] + np.clip(within, 1e-6, 1) * (edges[i] - edges[i - 1])
    return np.asarray(whole_sizes(quantiles))
