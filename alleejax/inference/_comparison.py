"""Choosing between fits."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._numerics.debugging import shielded
from .._numerics.threefry import as_keys
from .._output.progress import tell
from .._output.text import printable, table
from ..data._observations import Observations
from ..models._status import static_count
from ..models._wrappers import title
from ._fit import Fit
from ._optimum import root_of
from ._replicates import replicates as draw_replicates
from ._terms import prepare


def corrected_aic(log_likelihood: float, parameters: int, observations: int) -> float:
    """AICc (Hurvich and Tsai, 1989). It is infinite where there are too few observations."""
    spare = observations - parameters - 1
    return 2 * parameters * observations / spare - 2 * log_likelihood if spare > 0 else np.inf


def akaike_weights(criteria: Float[np.ndarray, " models"]) -> Float[np.ndarray, " models"]:
    best = np.nanmin(criteria, initial=np.inf)
    with np.errstate(invalid="ignore"):
        odds = np.where(criteria == best, 1, np.nan_to_num(np.exp((best - criteria) / 2)))
        return odds / odds.sum()


class Comparison(NamedTuple):
    """Fits by name, from the best to the worst, with Akaike's differences and weights.

    Attributes:
        fits: the results of `fit`.
        delta_aic: each one's criterion, less that of the best.
        weight: Akaike's weights, which sum to 1.
    """

    fits: dict[str, Fit]
    delta_aic: dict[str, float]
    weight: dict[str, float]

    def _criterion(self) -> tuple[str, list[float]]:
        return "AIC", [fit.aic for fit in self.fits.values()]

    def __repr__(self) -> str:
        heading, values = self._criterion()
        rows = [["model", "parameters", "log-likelihood", heading, f"Δ{heading}", "weight", ""]]
        for (name, fit), value in zip(self.fits.items(), values, strict=True):
            caveat = f"undetermined: {', '.join(fit.undetermined)}" if fit.undetermined else ""
            caveat = printable(caveat) if fit.converged else "not converged"
            numbers = [fit.log_likelihood, value, self.delta_aic[name], self.weight[name]]
            cells = [str(len(fit.covariance)), *(f"{x:.2f}" for x in numbers)]
            rows.append([printable(name), *cells, caveat])
        return "\n".join(table(rows))


class CorrectedComparison(Comparison):
    """Of fits to one data set of counts, by AICc."""

    def _criterion(self) -> tuple[str, list[float]]:
        def of(fit: Fit) -> float:
            [[term]] = fit._optimum.objective.samples
            scored = sum(int(track.is_scored.sum()) for track in term.tracks)
            return corrected_aic(fit.log_likelihood, len(fit.covariance), scored)

        return "AICc", [*map(of, self.fits.values())]


def _require_same_data(fits: Sequence[Fit]) -> None:
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise TypeError("Give the results of `fit`.")
    first, *others = (jax.tree.leaves(fit.data) for fit in fits)
    for other in others:
        pairs = zip(first, other, strict=False)
        if len(first) != len(other) or not all(np.array_equal(*x, equal_nan=True) for x in pairs):
            raise ValueError("These fits are of different data, so they cannot be compared.")


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> Comparison:
    """Rank fits of the same data by AIC. Fits in a list are named by their model and parameters."""
    if not isinstance(fits, Iterable):
        raise TypeError(f"fits must be a list or a dict of the results of `fit`, not {fits!r:.80}.")
    _require_same_data(list(fits.values() if isinstance(fits, Mapping) else fits))
    if not isinstance(fits, Mapping):
        names = [f"{title(fit.model)}({', '.join(fit.free)})" for fit in fits]
        names = [x + f" #{i + 1}" * (names.count(x) > 1) for i, x in enumerate(names)]
        fits = dict(zip(names, fits, strict=True))
    ranked = dict(sorted(fits.items(), key=lambda item: np.nan_to_num(item[1].aic, nan=np.inf)))
    delta = {name: fit.aic - next(iter(ranked.values())).aic for name, fit in ranked.items()}
    weights = akaike_weights(np.array([fit.aic for fit in ranked.values()]))
    return Comparison(ranked, delta, dict(zip(ranked, weights.tolist(), strict=True)))


class AlleeTest(NamedTuple):
    """The result of `allee_test`.

    Attributes:
        statistic: twice the gain in log-likelihood over the null model.
        p_value: the share of data sets, the real one among them, with a gain at least as large.
        replicates: the statistic of each simulated data set. It is NaN where a fit failed, which
            counts as large, and so errs against finding an effect.
    """

    statistic: float
    p_value: float
    replicates: np.ndarray

    def __repr__(self) -> str:
        failed = np.isnan(self.replicates).sum()
        verdict = "Evidence" if self.p_value <= 0.05 else "No evidence, at the 5 % level,"
        return (
            f"{verdict} against the null model: likelihood ratio statistic {self.statistic:.2f}, "
            f"p = {self.p_value:.3g} from {len(self.replicates)} simulated data sets"
            + (f", of which {failed} could not be fitted." if failed else ".")
        )


def _refitted(fit: Fit, samples: list[tuple[Observations, ...]]) -> np.ndarray:
    """The greatest log-likelihood of each sample, from the estimate and from the user's start."""
    optimum, count = fit._optimum, len(samples)
    as_term = functools.partial(
        prepare, fit.model, free=fit._coordinates.free, tolerance=fit.tolerance
    )
    terms = [[*filter(None, map(as_term, each))] for each in samples]
    objective = optimum.objective._replace(samples=terms)
    # From an estimate on a bound, no search would leave the bound.
    inside = np.where(fit._errors.reasons != "", 0, optimum.x)
    starts = np.repeat(np.unique([inside, optimum.x], axis=0), count, axis=0)
    options: dict[str, Any] = {"root": root_of(optimum.hessian, 1), "tolerance": 1e-5, "tell": tell}
    minima = objective.minimise(starts, 200, **options)
    # A sample may need more states than the data did, even at the start.
    if not np.isfinite(minima.value).all() and (roomier := objective.roomier()) is not None:
        again = np.where(np.isfinite(minima.value)[:, None], np.inf, starts)
        more = roomier.minimise(again, 200, **options)
        minima = minima._replace(value=np.minimum(minima.value, more.value))
    best = minima.value.reshape(-1, count).min(axis=0)
    return np.where(np.isfinite(best), -best, np.nan)


@shielded
def allee_test(key: jax.Array, fit: Fit, null: Fit, *, replicates: int = 199) -> AlleeTest:
    """Test a fit with an Allee effect against a fit without one, by a parametric bootstrap.

    "No effect" lies on a boundary, where the statistic has no χ² distribution. So data sets are
    simulated from `null`, with the design of the real one, and both models are fitted to each.

    Args:
        key: a JAX key.
        fit: the model with the effect.
        null: the model without it, fitted to the same data.
        replicates: how many data sets to simulate. The least p-value is 1/(replicates + 1).
    """
    _require_same_data([fit, null])
    count = static_count("replicates", replicates, least=1, most=10**6)
    if not (fit.converged and null.converged):
        raise ValueError("A test needs two fits that converged, and one of these did not.")
    keys = jax.random.split(as_keys(key), len(null.data))
    drawn = [draw_replicates(k, null.model, x, count) for k, x in zip(keys, null.data, strict=True)]
    samples = list(zip(*drawn, strict=True))
    simulated = np.maximum(2 * (_refitted(fit, samples) - _refitted(null, samples)), 0)
    statistic = max(2 * (fit.log_likelihood - null.log_likelihood), 0.0)
    as_large = np.count_nonzero(~(simulated < statistic - 1e-4))
    return AlleeTest(statistic, (1 + as_large) / (1 + count), simulated)
