"""Draws from the posterior of the six models and their parameters, by importance sampling.

A large *pool* of draws is fitted to a normal approximation, which is cheap. Some of the pool are
chosen, with known chances, and weighed by the exact likelihood (Horvitz and Thompson, 1952). The
first of those show how the approximation errs, and so how to choose the rest.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln, softmax

from .._batching.stages import array_module, on_host
from .._numerics.arrays import Either, power_of_two_above
from .._output.progress import tell
from ..data._tracks import Census, Track, track_of
from ..exact.chain._nodes import Spacing
from ..exact.filtering._hidden import BLOCK, Table
from ..exact.filtering._many import filter_each
from ..exact.filtering._resolution import Values
from ..exact.filtering._scores import scores
from ..exact.filtering._sizes import predicted_quantiles, whole_sizes
from ..exact.time._timeline import Filtered
from ..models._regimes import Number
from ..models._status import Status
from ._approximation import approximate_danger, approximate_log_likelihood
from ._candidates import ERROR, VARIANCE, B, Candidate, as_counted, candidates_for, population_at
from ._priors import Draws, Parameters, Prior, Scores
from ._series import Series
from ._surface import DEMAND

# The equally weighted draws of the result.
DRAWS = 256
# For each model: the rounds that adapt its proposal, their draws, and those that go into the pool.
_ROUNDS, _ADAPTING, _POOLED = 5, 800, 4000
# The degrees of freedom of a proposal, whose tails must be heavier than the posterior's.
_FREEDOM = 5
# The approximation counts to this power, so that draws which it underrates are still chosen.
_TRUST = 0.8
# The exact likelihoods after each round; and the effective number of draws that ends them early.
_EVALUATIONS, _ENOUGH = (200, 500, 900, 1500), 250
# An error of this size in a log-likelihood is far under the scatter of the weights.
_DEMAND = DEMAND._replace(tolerance=0.2, most_work=2**22, is_for_a_plan=True)
_ROWS = 16


class _Pool(NamedTuple):
    """`log_weight` is of the prior over the proposal, and `model` a place among the candidates."""

    model: Int[np.ndarray, " draws"]
    scores: Scores
    parameters: Parameters
    log_weight: Draws
    approximation: Draws


class Posterior(NamedTuple):
    """Equally weighted draws of the model, its parameters and the present size.

    Attributes:
        model: of each draw, as a place among the `candidates`.
        size: the true one at the last census.
        probabilities: of the candidates, from all that were weighed.
        best: the place of the draw of the greatest likelihood.
        effective: the number of independent draws that those are worth.
        unreached: the share of the approximate posterior whose likelihood could not be computed.
    """

    candidates: list[Candidate]
    model: Int[np.ndarray, " draws"]
    parameters: Parameters
    size: Draws
    probabilities: Float[np.ndarray, " candidates"]
    best: int
    effective: float
    unreached: float


def _effective(log_weights: Draws) -> float:
    """Kish's effective sample size."""
    return 1 / np.sum(softmax(log_weights) ** 2) if np.isfinite(log_weights).any() else 0.0


def _student_draws(
    rng: np.random.Generator, mean: np.ndarray, covariance: np.ndarray, count: int
) -> tuple[Scores, Draws]:
    """Of a multivariate t, with the logarithm of the standard normal density over its own."""
    size, root = len(mean), np.linalg.cholesky(covariance)
    white = rng.normal(size=(size, count)) / np.sqrt(rng.chisquare(_FREEDOM, count) / _FREEDOM)
    scores, power = mean[:, None] + root @ white, (_FREEDOM + size) / 2
    constant = gammaln(power) - gammaln(_FREEDOM / 2) - size / 2 * np.log(_FREEDOM / 2)
    kernel = power * np.log1p(np.sum(white**2, axis=0) / _FREEDOM)
    own = constant - np.log(np.diag(root)).sum() - kernel
    return scores, -np.sum(scores**2, axis=0) / 2 - own


@np.errstate(all="ignore")
def _pool_of(
    series: Series, track: Track, prior: Prior, candidate: Candidate, rng: np.random.Generator
) -> _Pool:
    """Each round moves the proposal to the weighted mean and covariance of the one before."""
    used = prior.used(candidate)
    mean, covariance = np.zeros(len(used)), np.eye(len(used))
    for count in [_ADAPTING] * _ROUNDS + [_POOLED]:
        scores = np.zeros((prior.size, count))
        scores[used], log_weight = _student_draws(rng, mean, covariance, count)
        parameters, is_possible = prior.parameters(candidate, scores)
        approximation = np.where(
            is_possible, approximate_log_likelihood(series, track, parameters), -np.inf
        )
        # Weights that are too uneven are flattened, so that the proposal narrows step by step.
        logs = log_weight + _TRUST * approximation
        flatter = (logs * power for power in 0.7 ** np.arange(60))
        if (logs := next((x for x in flatter if _effective(x) > count / 20), None)) is not None:
            weights = softmax(logs)
            mean = scores[used] @ weights
            scatter = np.atleast_2d(np.cov(scores[used], aweights=weights))
            covariance = scatter + 1e-8 * np.eye(len(used))
    log_weight = log_weight + prior.log_chance(candidate)
    return _Pool(np.zeros(count, int), scores, parameters, log_weight, approximation)


def _chances(log_scores: Draws, expected: int) -> Draws:
    """Of being chosen: proportional to the scores, but at most 1, and about so many in all."""
    shares = softmax(log_scores)
    factor = float(expected)
    for _ in range(8):
        factor *= expected / np.minimum(factor * shares, 1).sum()
    return np.minimum(factor * shares, 1)


def _expected_errors(pool: _Pool, errors: Draws) -> Draws:
    """Of the approximation, at every draw: a ridge regression on those where it is not NaN."""
    models = pool.model == np.unique(pool.model)[:, None]
    scores = np.clip(pool.scores, -4, 4)
    features, is_known = np.vstack([models, scores, scores**2 / 2]).T, ~np.isnan(errors)
    middle = np.median(errors[np.isfinite(errors)])
    known, seen = features[is_known], np.clip(errors[is_known] - middle, -8, 8)
    slopes = np.linalg.solve(known.T @ known + np.eye(known.shape[1]), known.T @ seen)
    return np.clip(features @ slopes, seen.min(), seen.max())


def _table_size(prior: Prior, p: Parameters) -> int:
    """The nodes that most draws need, at a fifth of a standard deviation apart."""
    gap, top = prior.guide.steps.interval, 3 * prior.guide.sizes.max() + 20
    spacing = Spacing(np.sqrt(gap * p.x[VARIANCE]), gap * (p.x[B] + p.death_rate)).times(0.2)
    nodes = np.minimum(2 * spacing.place(top), top)
    return int(np.clip(power_of_two_above(np.quantile(nodes, 0.9) + 2 * BLOCK), 256, 4096))


def _scores_and_size(table: Table, filtered: Filtered, track: Track, level: Number) -> Values:
    """The last row follows the last count at once, and has a quantile of log(1 + size)."""
    xp, is_last = array_module(level, track), np.arange(len(track.row)) == track.length - 1
    sizes = on_host(predicted_quantiles(table, filtered, xp.full((1, len(track.row)), level)))[:, 0]
    return xp.where(is_last[None], xp.log1p(sizes), scores(table, filtered, track, None))


def _track(series: Series) -> Track:
    """Up to the last census, and with one more row at its time."""
    census = Census.of(series.rows)
    latest = np.flatnonzero(census.time == series.now)[-1]
    rows = np.append(np.flatnonzero(census.time <= series.now), latest)
    is_last = np.arange(len(rows)) == len(rows) - 1

    def column(x: Either | None, last: float) -> np.ndarray | None:
        return None if x is None else np.where(is_last, last, x[rows])

    columns = census.series[rows], census.time[rows], column(census.count, np.nan)
    longer = Census(*columns, (), *(column(x, 0) for x in census[4:]))  # type: ignore[arg-type]
    track = track_of(longer, False, visits_missed=True)
    return track.padded(_ROWS * math.ceil(len(track.row) / _ROWS))


def _resampled(weights: Draws, order: Draws, rng: np.random.Generator) -> Int[np.ndarray, " draws"]:
    """Systematically, along an order that goes with the risk, which keeps the scatter small."""
    places = np.argsort(order, kind="stable")
    levels = (np.arange(DRAWS) + rng.uniform()) / DRAWS
    passed = np.cumsum(weights[places])
    return places[np.searchsorted(passed, levels * passed[-1])]


@np.errstate(all="ignore")
def sample_posterior(series: Series, prior: Prior, horizon: float, seed: int) -> Posterior | None:
    """It is None where no likelihood could be computed."""
    rng = np.random.default_rng(seed)
    candidates = [x for x in candidates_for(series) if series.may_be_exact or ERROR in x.free]
    track = _track(series)
    tell("proposing draws")
    pools = (_pool_of(series, track, prior, x, rng) for x in candidates)
    pool = jax.tree.map(
        lambda *x: np.concatenate(x, axis=-1),
        *(x._replace(model=x.model + i) for i, x in enumerate(pools)),
    )
    if not np.isfinite(pool.approximation).any():
        return None
    lots, levels = rng.uniform(size=(2, len(pool.model)))
    exact, sizes = np.full((2, len(lots)), np.nan)
    chances, is_chosen, is_unreached = 0 * lots, lots < 0, lots < 0
    guess, nodes = pool.log_weight + _TRUST * pool.approximation, 0
    for evaluations in _EVALUATIONS:
        tell(f"weighing {evaluations:,} draws by the exact likelihood")
        chances = np.maximum(chances, _chances(guess, evaluations))
        if not len(new := np.flatnonzero((lots < chances) & ~is_chosen)):
            break
        p = pool.parameters.at(new)
        models = as_counted(population_at(p.x, p.death_rate, series), p.x, series)
        nodes = nodes or _table_size(prior, p)
        results = filter_each(models, track, _DEMAND, nodes, _scores_and_size, levels[new])
        values = np.array([x.values[: int(track.length)] for x in results])
        exact[new] = np.nan_to_num(values[:, :-1].sum(axis=1), nan=-np.inf, neginf=-np.inf)
        sizes[new], is_chosen[new] = whole_sizes(np.expm1(values[:, -1])), True
        is_unreached[new] = [x.status == Status.TOO_MANY_STATES for x in results]
        exact[is_chosen & ~np.isfinite(sizes)] = -np.inf
        log_weights = np.where(is_chosen, pool.log_weight + exact - np.log(chances), -np.inf)
        if not 0 < _effective(log_weights) < _ENOUGH:
            break
        errors = _expected_errors(pool, np.where(is_unreached, np.nan, exact - pool.approximation))
        guess = pool.log_weight + 0.9 * (pool.approximation + errors)
    if not _effective(log_weights):
        return None

    weights = softmax(log_weights)
    last = float(np.nanmean(series.rows.count[series.rows.time == series.now]))
    has_no_other_error = not series.misses_animals and series.rows.se is None
    is_exact = (pool.parameters.x[ERROR] == 0) & has_no_other_error
    danger = approximate_danger(pool.parameters, last, horizon)
    drawn = _resampled(weights, danger, rng)
    rough = np.where(is_chosen, pool.log_weight + pool.approximation - np.log(chances), -np.inf)
    return Posterior(
        candidates,
        pool.model[drawn],
        pool.parameters.at(drawn),
        np.where(is_exact, last, sizes)[drawn],
        np.bincount(pool.model, weights, len(candidates)),
        int(np.argmax(exact[drawn])),
        _effective(log_weights),
        float(softmax(rough) @ is_unreached),
    )
