"""The sizes and the noise that a track involves, from which its first plan is made."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._batching.stages import on_host, stage
from ..._numerics.arrays import Either, float_type, in_float64
from ...data._tracks import Track
from ...models._base import Model
from ...models._chain import longest_jumps, net_flow, total_rate
from ...models._observed import Number, observer
from ...models._regimes import largest_release
from ...models._status import check
from ...models._wrappers import environmental_variance, structure, without_noise
from ..chain._nodes import Spacing
from ._hidden import by_count, by_row, hint_of, log_chance

# Where the chance of a count is probed: four sizes an octave.
_PROBES = np.unique(np.round(2 ** np.arange(0, 40, 0.25)))
# A size is in question if a count's chance there is within this of its greatest, in logarithm.
_DEPTH = 10.0
# Between counts, a population is taken to stray by this many of a gap's standard deviations.
_STRAY = 2.5


class Scales(NamedTuple):
    """What the counts and the rates suggest, before anything is solved.

    Attributes:
        spacing: nodes that are one standard deviation of a gap's change apart.
        most_fineness: the widest spacing, as a multiple of that, that the drift and counts allow.
        least_sizes: the least size that matters at each row.
        largest: the size that the largest count points to.
        top: a guess at the highest size that matters.
        growth: a factor on the top that changes what it misses greatly.
    """

    spacing: Spacing
    most_fineness: Float[Either, ""]
    least_sizes: Float[Either, " rows"]
    largest: Float[Either, ""]
    top: Float[Either, ""]
    growth: Float[Either, ""]
    status: Int[Either, ""]


def _seen(model: Model, count: Number, is_alone: Array, begins: Array) -> tuple[Number, ...]:
    """The likeliest size, the highest in question, and the width that nodes have to resolve."""
    probes, known = _PROBES.astype(float_type()), jnp.where(jnp.isnan(count), 0, count)
    logs = jax.vmap(lambda n: log_chance(model, known, n))(probes)
    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
    is_likely = (logs > logs.max() - _DEPTH) & (logs > -jnp.inf)
    highest = 1.1 * jnp.max(probes, where=is_likely, initial=0)
    likeliest, width = jnp.asarray(probes)[jnp.argmax(logs)], jnp.asarray(jnp.inf)
    if (hint := hint_of(model, known)) is not None:
        likeliest = jnp.nan_to_num(hint.size, posinf=0)
        width = jnp.where(is_alone, jnp.inf, hint.spread)
    likeliest = jnp.where(jnp.isnan(count), jnp.nan, likeliest)
    highest = jnp.where(jnp.isnan(count), 0, jnp.fmax(highest, likeliest))
    if (seen := observer(model)) is not None and seen.initial is not None:
        spread = jnp.sqrt(seen.initial)
        highest = jnp.where(begins, jnp.maximum(highest, seen.initial + 5 * spread), highest)
        likeliest = jnp.where(begins & jnp.isnan(count), seen.initial, likeliest)
        width = jnp.where(begins, jnp.fmin(spread, spread if hint is None else hint.spread), width)
    return likeliest, highest, width + 0 * known


def _noise(model: Model, n: Number) -> tuple[Number, ...]:
    """Per unit time: the environmental variance, the per-capita demographic one, and the drift."""
    inner, variance = without_noise(model), environmental_variance(model) + 0 * n
    return variance, total_rate(inner, n, power=2) / n, net_flow(inner, n, "rates")


def highest_top() -> float:
    """Rates that are cubic in the size still fit in a float there."""
    return 2.0**100 if in_float64() else 2.0**40


def _in_octaves(x: Number) -> Number:
    return 2 ** jnp.round(jnp.log2(x))


@stage
def _scales(model: Model, track: Track, is_coarse: bool) -> Scales:
    columns = track.count, track.is_alone, track.begins
    likeliest, highest, width = by_count(_seen, model, track, *columns)
    i = jnp.arange(len(likeliest))
    sizes = jnp.fmax(likeliest[jax.lax.cummax(jnp.where(jnp.isnan(likeliest), 0, i))], 1)
    before = jnp.where(track.begins, sizes, jnp.roll(sizes, 1))
    variance, demographic, drift = by_row(_noise, model, track, track.source, before)

    has_gap = (track.gap > 0) & (i < track.length)
    gap = jnp.where(has_gap.any(), 1 / jnp.mean(1 / track.gap, where=has_gap), 1)
    # No deviation counts as larger than the population itself.
    gap = jnp.fmin(gap, 1 / jnp.nanmin(variance + demographic / before))
    alpha = jnp.sqrt(jnp.fmax(gap * variance.min(), 1e-14))
    beta = jnp.fmax(gap * jnp.nanmin(demographic), 1e-3 * alpha)
    spacing = Spacing(_in_octaves(alpha), _in_octaves(beta))
    # The coarsest of the three levels has four times the gaps.
    spread = before * (demographic + variance * before)
    widest = jnp.minimum(spread / abs(drift) / spacing.gap(before), width / spacing.gap(sizes)) / 4
    widest = jnp.fmax(jnp.fmin(widest, 1), 0.25 / spacing.gap(sizes))

    # After a series' last count, nothing brings the population back.
    is_open = jnp.isnan(track.count) & (i < track.length)
    elapsed = jnp.cumsum(jnp.where(is_open, track.gap, 0))
    elapsed -= jax.lax.cummax(jnp.where(is_open, 0, elapsed))
    span, largest = jnp.maximum(track.gap, elapsed), jnp.maximum(highest.max(), track.target)
    releases = [x.max() for x in (track.added_early, track.added_late) if x is not None]
    if structure(model).has_pulses:
        pulses = by_row(lambda x, _: largest_release(x), model, track, track.source, i)
        releases.append(pulses.max())
    largest += sum(jnp.maximum(x, 0) for x in releases)
    of_noise = jnp.nanmax(jnp.append(jnp.sqrt(span * variance), 0))
    of_chance = jnp.nanmax(jnp.append(jnp.sqrt(span * demographic * largest), 0))
    # Over a long time crowding may hold it back, so the guess is bounded.
    by_chance = jnp.minimum(_STRAY * of_chance, 2 * largest + 64) + 8 * longest_jumps(model)[0]
    top = (largest + by_chance) * jnp.exp(jnp.minimum(_STRAY * of_noise, 2))
    growth = jnp.exp(jnp.clip(0.7 * of_noise, 0.2, 7 if is_coarse else 1))
    top = jnp.minimum(top * growth, highest_top())
    least = jnp.where(track.absorbs.any(), track.target, jnp.minimum(sizes, before))
    status = jnp.max(check(model, {}))
    return Scales(spacing, widest.min(), least, sizes.max(), jnp.ceil(top), growth, status)


def find_scales(model: Model, track: Track, is_coarse: bool) -> Scales:
    return on_host(_scales(model, track, is_coarse))
