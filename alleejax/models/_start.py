"""What every stochastic method settles first: where a point starts, and how far it can grow."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._numerics.arrays import Either, epsilon, frozen
from ._base import Model
from ._chain import net_flow
from ._grid import Method, evaluate
from ._landscape import Landscape, net
from ._probing import landscape, survey_tiles
from ._status import Status, flag
from ._wrappers import environmental_variance, structure, without_noise

# A size at which the growth rate per head has reached its limit, and a cubic fits in a float32.
VAST = 2.0**40


class Start(NamedTuple):
    """Where one point starts, and how far it can grow.

    Attributes:
        n0: the starting size.
        horizon, far_drift, growth_peak: as in `Landscape`, for the full rates.
        span: the larger of `n0` and `horizon`, a measure of the work ahead.
    """

    n0: jax.Array
    horizon: jax.Array
    far_drift: jax.Array
    growth_peak: jax.Array
    span: jax.Array


def with_noise(portrait: Landscape, model: Model) -> Landscape:
    """The innermost model's landscape, with the far drift of log n, which the noise pulls down."""
    if not structure(model).has_noise:
        return portrait
    vast, pull = jnp.full_like(portrait.horizon, VAST), environmental_variance(model) / 2
    # Where growth and pull balance, the population comes back, but after an infinite mean time.
    log_drift = net(net_flow(without_noise(model), vast, "rates") / vast, pull)
    returns = (log_drift < 0) | (portrait.far_drift < 0)
    far_drift = jnp.where(pull > 0, jnp.where(returns, -1, 1), portrait.far_drift)
    return portrait._replace(far_drift=far_drift.astype(portrait.far_drift.dtype))


def start_of(model: Model, ok: jax.Array, n0: Any = None, **_: Any) -> tuple[Start, Any]:
    portrait, status = with_noise(landscape(model, "rates"), model), None
    if n0 is None:
        has_leading_order = type(without_noise(model)).leading_rates is not Model.leading_rates
        capacity = (landscape(model) if has_leading_order else portrait).capacity
        # A capacity of 100 that rounding made 99.999… is 100.
        n0 = jnp.floor(capacity * (1 + epsilon() ** 0.75))
        status = flag(jnp.isnan(capacity), Status.NO_CAPACITY)
    span = jnp.where(portrait.far_drift < 0, jnp.maximum(n0, portrait.horizon), 0)
    return Start(n0, portrait.horizon, portrait.far_drift, portrait.growth_peak, span), status


def survey(model: Model, arguments: Mapping[str, Either]) -> tuple[Start, jax.Array]:
    """Each point's `Start` and status. Without an argument `n0`, it starts at the capacity."""
    return evaluate(Method(start_of, *survey_tiles(model)), frozen(model), frozen(dict(arguments)))
