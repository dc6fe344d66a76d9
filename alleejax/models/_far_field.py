"""Where the drift of a model with wrappers ends up, which bounds the sizes that matter."""

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import float_type
from ._base import Model
from ._chain import flows, net_flow
from ._landscape import net
from ._probing import landscape
from ._regimes import (
    Number,
    catastrophes_of,
    environments_of,
    in_each_regime,
    last_release,
    pulses_of,
    seasons_of,
)
from ._start import VAST
from ._wrappers import Wrapper, environmental_variance, innermost, structure, without_noise

# Sizes at which the drift is probed: two an octave, up to the most states of any method.
_PROBES = 2 ** np.arange(0, 23, 0.5)


def _per_head(model: Model, n: Number) -> Number:
    return net(*flows(without_noise(model), n)) / n


def _last_root(regime: Model) -> Number:
    """Roughly, the largest size at which the drift changes sign, or 0 if there is none.

    The innermost model's landscape cannot give it, since it ignores factors on births and deaths.
    """
    probes = jnp.asarray(_PROBES, float_type())

    def per_head(n: Number) -> Number:
        return net_flow(without_noise(regime), n, "rates") / n

    grows = jax.vmap(lambda n: net_flow(without_noise(regime), n, "rates") > 0)(probes)
    low = jnp.max(probes[:-1], where=grows[:-1] != grows[1:], initial=0)
    n, ratio = jnp.maximum(low, 1), float(_PROBES[1])
    before, after = per_head(n), per_head(ratio * n)
    share = jnp.clip(jnp.nan_to_num(before / (before - after), nan=1), 0, 1)
    return low * (1 + (ratio - 1) * share)


def far_field(model: Model) -> tuple[Number, Number]:
    """A size above which no regime's drift changes sign; and how log n drifts in the end."""

    def of_regime(regime: Model) -> tuple[Number, Number]:
        own = landscape(innermost(regime), "rates")
        horizon = jnp.maximum(own.horizon, own.growth_peak)
        if isinstance(without_noise(regime), Wrapper):
            horizon = jnp.fmax(horizon, _last_root(regime))
        frequency, survival = catastrophes_of(regime).T
        falls = jnp.sum(jnp.where(frequency > 0, -frequency * jnp.log(survival), 0))
        vast = jnp.nan_to_num(_per_head(regime, jnp.full_like(horizon, VAST)), nan=-np.inf)
        pull = falls + environmental_variance(regime) / 2
        return horizon, jnp.where(pull - vast == np.inf, -np.inf, net(vast, pull))

    horizons, growth = in_each_regime(of_regime, model)
    shares, seasons = environments_of(model).last[None], seasons_of(model)
    if seasons is not None:
        shares *= (seasons.lengths / seasons.period)[:, None]
    terms = jnp.where(shares > 1e-20, shares * growth[-len(shares) :], 0)
    total = net(jnp.maximum(terms, 0).sum(), jnp.maximum(-terms, 0).sum())
    is_doomed = terms.min() == -np.inf
    if structure(model).has_pulses:  # a cull of all, with no release after it
        pulses = pulses_of(model)
        is_final = (pulses.time >= 0) & (pulses.time > last_release(model))
        is_doomed |= jnp.any(is_final & (pulses.survival == 0))
    return horizons.max(), jnp.where(is_doomed, -np.inf, total)
