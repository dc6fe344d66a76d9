"""The true size behind a series of counts, by the forward–backward algorithm."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

from ..._batching.derivatives import by_forward_mode
from ..._batching.placement import entry_point, gathering
from ..._batching.stages import array_module, on_host, stage
from ..._numerics.arrays import Either, float_type, frozen, in_working_precision
from ...data._observations import Counts
from ...data._tracks import Track
from ...models._base import Model
from ...models._status import allowed_error, static_count
from ..time._timeline import Filtered, Inputs, backward
from ._census import as_census, past_missed_censuses, tracks_of
from ._costs import Demand
from ._failures import require_possible
from ._hidden import Table
from ._resolution import Solution, Values, filter_track, log_totals, table_of
from ._sizes import SizeDistributions, at_levels, on_nodes, smoothed, whole_sizes


class Piece(NamedTuple):
    """The smoothed distributions along one track, in the variants with `shares` in the result."""

    track: Track
    distributions: SizeDistributions
    shares: Float[Either, " variants"]
    is_known: Bool[Either, " rows"]


class Abundance(eqx.Module):
    """The true sizes behind counts, from `abundance`. Each result has the shape of the counts.

    Attributes:
        mean: the expected true size at each row, given all the counts of its series.
    """

    mean: jax.Array
    _pieces: list[Piece]

    @entry_point
    def quantile(self, q: ArrayLike) -> jax.Array:
        """The least whole n with P(true size ≤ n) ≥ q. q broadcasts with the counts."""

        def find(levels: Array) -> Array:
            sizes: Either = np.full(levels.shape, np.nan, float_type())
            for piece in frozen(self._pieces):
                sizes = _with_quantiles(sizes, piece, levels)
            return whole_sizes(on_host(sizes))

        return at_levels(find, q, self.mean.shape)

    def __repr__(self) -> str:
        return f"Abundance(mean={self.mean!r})"


def _placed(into: Either, piece: Piece, values: Array) -> Array:
    """Combines the variants of `values` (first axis), and writes its rows (last axis) `into`."""
    shares = piece.shares.reshape(-1, *[1] * (values.ndim - 1))
    values = jnp.sum(shares * jnp.where(shares != 0, values, 0), axis=0)
    rows = jnp.where(piece.is_known, piece.track.row, into.shape[-1])
    return jnp.asarray(into).at[..., rows].set(values, mode="drop")


@stage
def _with_quantiles(into: Either, piece: Piece, levels: Array) -> Array:
    q = levels[:, piece.track.row]
    chances = piece.distributions.chances
    distributions = piece.distributions._replace(chances=chances / chances.sum(-1, keepdims=True))
    return _placed(into, piece, distributions.quantiles(q) + 0 * q[None])


@stage
def _with_means(into: Either, piece: Piece) -> Array:
    is_used = (piece.shares != 0)[:, None, None] & piece.is_known[None, :, None]
    chances = jnp.where(is_used, piece.distributions.chances, 1)
    return _placed(into, piece, piece.distributions._replace(chances=chances).means())


@stage
def _predicted_means(table: Table, filtered: Filtered) -> Values:
    return on_nodes(table, filtered.distributions).means()


def _checked(table: Table, filtered: Filtered, track: Track, _: None) -> Values:
    """What the resolution is checked on: each count's log chance, or a missed one's log size."""
    logs, means = log_totals(table, filtered), on_host(_predicted_means(table, filtered))
    xp = array_module(logs, means, track)
    is_missed = xp.isnan(track.count) & ~track.begins & (np.arange(len(track.row)) < track.length)
    return xp.where(is_missed[None], xp.log1p(abs(means)), logs)


@stage
def _first_variants(table: Table, derivatives: Inputs, count: int) -> SizeDistributions:
    return jax.tree.map(lambda x: x[:count], smoothed(table, derivatives))


def _piece(model: Model, track: Track, solution: Solution, variants: int) -> Piece:
    def distributions_of(given: PyTree) -> SizeDistributions:
        model, track, trial = given
        table = table_of(model, track, solution._replace(trial=trial))
        xp = array_module(trial, track)
        scored = xp.where(track.rescales[None], xp.ones_like(trial.shares)[:, None], 0)
        return _first_variants(table, backward(trial.active, table.chains, scored), variants)

    distributions = by_forward_mode(
        distributions_of, (model, track, solution.trial.without_checks())
    )
    xp = array_module(solution.values, track)
    is_known = xp.isfinite(solution.values).all() & (np.arange(len(track.row)) < track.length)
    is_known &= track.is_scored | ~(track.begins & xp.isnan(track.count))
    return Piece(track, distributions, solution.trial.shares[:variants], is_known)


@gathering
@entry_point
def abundance(
    model: Model, counts: Counts, *, n_max: int | None = None, tolerance: float | None = None
) -> Abundance:
    """The true size at each row of the counts, given the whole of its series.

    Missed censuses get one too. It is NaN before a series' first count, unless the model is
    `Observed` with `initial`.

    Args:
        model: as for `log_likelihood`. Without `Observed`, the counts are exact.
        counts: one or more series.
        n_max, tolerance: as for `log_likelihood`. Large sizes need a tolerance.

    >>> model = aj.Observed(aj.Linear(b=0, d=0), detection=0.5, initial=10)
    >>> aj.abundance(model, aj.Counts(time=[0], count=[3])).mean.round(6).tolist()
    [8.0]
    """
    data, possible = as_census(model := in_working_precision(model), counts)
    model = past_missed_censuses(model, [counts])
    n_max = None if n_max is None else static_count("n_max", n_max)
    demand = Demand(allowed_error(tolerance), n_max, is_summed=False)
    pieces: list[Piece] = []
    mean: Either = np.full(math.prod(counts.shape), np.nan, float_type())
    for track in tracks_of(model, data, visits_missed=True):
        solution = filter_track(model, track, demand, _checked)
        require_possible(model, data, track, solution)
        if solution.size:
            piece = _piece(model, track, solution, 1 if tolerance is None else 2)
            pieces.append(piece._replace(is_known=piece.is_known & possible))
            mean = _with_means(mean, pieces[-1])
    return Abundance(jnp.reshape(mean, counts.shape), pieces)
