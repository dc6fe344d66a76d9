"""Signs that counts hold environmental noise which the fitted model lacks."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._batching.stages import brief_stage, on_host
from .._numerics.arrays import concrete, power_of_two_above
from ..data._checks import real_gaps
from ..data._observations import Counts
from ..models._base import Model, at_rows, parameters, with_parameters
from ..models._chain import flows, net_flow, total_rate
from ..models._observed import observer
from ..models._wrappers import structure
from ._residuals import residuals
from ._terms import Term

Column = Float[np.ndarray, " gaps"]
# Gaps that are looked at, evenly spread; and the fewest to compile for.
_MOST_GAPS, _FEWEST_GAPS = 1024, 128
# Counts vary far too much from this mean square of the residuals, if it is also this many of its
# standard errors above 1.
_TOO_VARIED, _SIGNIFICANT = 2.0, 4.0
# Rates are suspect where an individual is replaced this many times between two counts, and births
# and deaths are this many times as fast as anything that the mean field does.
_TURNOVER, _CANCELLING = 1.3, 8.0
# They are cleared where a variance ∝ n beats one ∝ n² by this much in log-likelihood.
_CLEARED = 3.0
REMEDY = (
    "Good and bad years are the usual cause, and risks from this fit are then wrong. Wrap the "
    "model in Fluctuating and estimate its variance (on the command line, add variance=0.05)"
)


class _Local(NamedTuple):
    """At the size where each gap begins. `pull` is the derivative of the drift in the size."""

    gains: Column
    losses: Column
    variance: Column
    pull: Column


@brief_stage
def _local(template: Model, values: dict[str, Array], sizes: Column) -> _Local:
    def at(own: dict[str, Array], n: Array) -> _Local:
        model = with_parameters(template, own)
        pull = net_flow(model, n + 1, "rates") - net_flow(model, n, "rates")
        return _Local(*flows(model, n), total_rate(model, n, power=2), pull)  # type: ignore[arg-type]

    return jax.vmap(at)(values, jnp.asarray(sizes))


def _sizes(model: Model, data: Counts) -> np.ndarray:
    """Those that the counts point to, roughly."""
    seen = observer(model)
    share = None if seen is None else seen.detection if seen.effort is None else seen.effort
    return np.round(data.count / np.asarray(1 if share is None else share)).ravel()


def _too_varied(scores: Column) -> bool:
    scores = scores[np.isfinite(scores)]
    limit = max(_TOO_VARIED, 1 + _SIGNIFICANT * math.sqrt(2 / max(len(scores), 1)))
    return len(scores) > 0 and np.mean(scores**2) > limit


def _are_inflated(here: _Local, n: Column, dt: Column, scores: Column) -> bool:
    turnover = np.minimum(here.gains, here.losses) / n
    pace = np.maximum(abs(here.gains - here.losses) / n, abs(here.pull))
    is_fast = np.median(turnover * dt) > _TURNOVER
    cancels = np.median(here.variance / n / pace) > _CANCELLING
    # A variance ∝ n and one ∝ n² each get their maximum-likelihood factor.
    as_n, as_square = np.mean(scores**2), np.mean(scores**2 / n) * np.exp(np.mean(np.log(n)))
    is_cleared = len(n) / 2 * np.log(as_square / as_n) > _CLEARED
    return bool(is_fast and cancels and not is_cleared)


@np.errstate(all="ignore")
def _of_counts(model: Model, data: Counts, free: int) -> str:
    """The linear noise approximation screens the counts, since residuals would compile."""
    sizes, time, (first, second) = _sizes(model, data), np.ravel(data.time), real_gaps(data)
    usable = np.flatnonzero((sizes[first] > 0) & (time[second] > time[first]))
    if not len(usable):
        return ""
    usable = usable[:: math.ceil(len(usable) / _MOST_GAPS)]
    first, second = first[usable], second[usable]
    rows = np.resize(first, power_of_two_above(max(len(first), _FEWEST_GAPS)))
    values = on_host(parameters(at_rows(model, data.shape, rows)))
    values = {name: np.broadcast_to(x, rows.shape) for name, x in values.items()}
    padded = _local(with_parameters(model, dict.fromkeys(values)), values, sizes[rows])
    here = _Local(*(np.asarray(x)[: len(first)] for x in padded))

    n, dt = sizes[first], time[second] - time[first]
    x = np.where(here.pull * dt == 0, 1e-12, here.pull * dt)
    mean = n + (here.gains - here.losses) * dt * np.expm1(x) / x
    scores = (sizes[second] - mean) / np.sqrt(here.variance * dt * np.expm1(2 * x) / (2 * x))
    # One parameter alone cannot raise births and deaths together.
    if free > 1 and _are_inflated(here, n, dt, scores):
        births = np.median(here.gains / n)
        return (
            f"The fit needs {births:.3g} births a head in a unit of time, and about as many "
            f"deaths, to explain how much the counts vary. Check that this is plausible. {REMEDY}, "
            "with the death rate held at what is known of the lifespan."
        )
    if _too_varied(scores):
        with contextlib.suppress(ValueError):  # they may be too far off to compute
            scores = residuals(model, data, 0.5).ravel()
        if _too_varied(scores):
            return (
                f"The counts vary {np.sqrt(np.nanmean(scores**2)):.2g} times as much as this model "
                f"allows. {REMEDY}."
            )
    return ""


def misfit(model: Model, terms: Sequence[Term], free: int) -> str:
    """A warning, or nothing. `free` is how many parameters were estimated."""
    if not structure(model).is_demographic:
        return ""
    counts = [x.data for x in terms if isinstance(x.data, Counts) and x.data.added is None]
    return next(filter(None, (_of_counts(model, concrete(x), free) for x in counts)), "")
