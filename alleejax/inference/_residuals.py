"""One-step-ahead quantile residuals (Dunn and Smyth, 1996).

A count's residual is the normal quantile of its place in its predictive distribution, given the
counts before it.
"""

from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._batching.stages import stage
from .._numerics.arrays import concrete, epsilon
from .._numerics.binomial import log_poisson
from ..data._observations import Counts
from ..data._tracks import Track
from ..exact.filtering._census import tracks_of
from ..exact.filtering._costs import Demand
from ..exact.filtering._failures import require_results
from ..exact.filtering._hidden import Table, by_count, by_row, hint_of
from ..exact.filtering._resolution import Values, filter_track, log_totals, solved
from ..exact.time._timeline import Filtered
from ..models._base import Model, require_one_variable
from ..models._count_distributions import CountTable, shares_beside, tails
from ..models._observed import Number, observer
from ..models._regimes import environments_of

# A hundredth is finer than any drawing of residuals shows.
_DEMAND = Demand(tolerance=1e-2)
# The log chance of a count that is eight standard deviations off, which is as far as they go.
_DEEPEST = -40.0


def _log_chances(table: Table, filtered: Filtered, track: Track, _: None) -> Values:
    return np.maximum(log_totals(table, filtered), _DEEPEST)


@stage
def _tails(
    model: Model, track: Track, table: Table, filtered: Filtered, counts: CountTable
) -> Float[Array, "2 rows"]:
    """The chances of a smaller count and of a larger one."""
    grid = jax.tree.map(lambda x: x[0], table.grids)
    centres = grid.sizes + (grid.above - grid.below) / 4
    is_real = jnp.arange(len(centres)) < table.chains.count[0]

    def of_row(model: Model, count: Number, distribution: Number, is_sharp: Array) -> Number:
        seen, hint = observer(model), hint_of(model, count)
        shares = jnp.stack(
            shares_beside(count if hint is None else hint.size, centres, grid.widths)
        )
        if seen is not None:
            broad = jnp.stack(jax.vmap(lambda n: tails(seen, count, n, counts))(grid.sizes))
            shares = jnp.where(is_sharp, shares, broad)
        smaller, larger = jnp.sum(shares * distribution[None], axis=1, where=is_real[None])
        # What is missing from the distribution has passed the top.
        return jnp.stack([smaller, larger + 1 - jnp.sum(distribution, where=is_real)])

    is_sharp = track.begins & False if table.sharp is None else table.sharp.is_sharp[0]
    distributions = filtered.distributions[0]
    if (seen := observer(model)) is not None and seen.initial is not None:
        first = by_row(
            lambda m, _: _first_distribution(m, grid.sizes), model, track, track.row, track.row
        )
        distributions = jnp.where(track.begins[:, None], distributions * first, distributions)
    return by_count(of_row, model, track, track.count, distributions, is_sharp, in_turn=True).T


def _first_distribution(model: Model, sizes: Number) -> Number:
    shares = jnp.resize(environments_of(model).first, sizes.shape)
    return shares * jnp.exp(log_poisson(sizes, observer(model).initial))  # type: ignore[union-attr, arg-type]


def residuals(
    model: Model, data: Counts, places: np.ndarray | float, demand: Demand = _DEMAND
) -> np.ndarray:
    """`places` says where each count lies within the quantiles that it spans, from 0 to 1."""
    require_one_variable(model)
    data = concrete(data)
    result, counts = np.full(data.count.size, np.nan), CountTable.around(data.count)
    places = np.broadcast_to(places, data.shape).ravel()
    for track in tracks_of(model, data, rows=demand.rows):
        solution = filter_track(model, track, demand._replace(is_summed=False), _log_chances)
        require_results(model, data, [track], [solution])
        smaller, larger = np.asarray(_tails(model, track, *solved(model, track, solution), counts))
        own, place = np.maximum(1 - smaller - larger, 0), places[track.row]
        smaller, larger = smaller + place * own, larger + (1 - place) * own
        nearer = np.clip(np.minimum(smaller, larger), 4 * epsilon(), 0.5)
        scores = np.array([NormalDist().inv_cdf(x) if x > 0 else x for x in nearer.tolist()])
        signed = np.where(smaller < larger, scores, -scores)
        result[track.row[track.is_scored]] = signed[track.is_scored]
    return result.reshape(data.shape)
