"""A changing world, taken apart into the plain models that hold in each stage and environment.

Several `Switching` layers make one environment, numbered with the outermost as its highest digit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._numerics.arrays import Either, concrete, float_type, frozen
from ._base import Model, parameters, with_parameters
from ._chain import flows, net_flow
from ._environments import Catastrophes, Factored, Stages, Switching, environment_count, layers_of
from ._landscape import net
from ._probing import landscape
from ._wrappers import (
    VAST,
    Multiplied,
    Started,
    Wrapper,
    environmental_variance,
    innermost,
    layer_of,
    with_inner,
    without_noise,
)

Number = Float[Array, ""]
# Sizes at which the drift is probed: two an octave, up to the most states of any method.
_PROBES = 2 ** np.arange(0, 23, 0.5)


def in_regime(model: Model, time: Number | float, environment: Int[Array, ""] | int) -> Model:
    """One point's model without `Stages` and `Switching`, as it is just after this time."""
    if not isinstance(model, Wrapper):
        return model
    if not isinstance(model, Factored):
        return with_inner(model, in_regime(model.model, time, environment))
    if isinstance(model, Stages):
        i = sum(jnp.asarray(x <= time, np.int32) for x in model._each_time()) - 1
    else:
        i, environment = divmod(environment, environment_count(model.model))
    factors = {name: model._listed(f"{name}_factor", axis=0)[i] for name in model._names}
    factors = {name: jnp.where(i < 0, 1, x) for name, x in factors.items()}
    return in_regime(model._scaled(factors), time, environment)


def stage_starts(model: Model) -> Float[Array, " stages"]:
    """Of one point. The first is −inf."""
    times = [x for layer in layers_of(model, Stages) for x in layer._each_time()]
    starts = jnp.stack([jnp.asarray(-np.inf, float_type()), *times])
    return jnp.sort(starts) if len(layers_of(model, Stages)) > 1 else starts


def stage_count(model: Model) -> int:
    return 1 + sum(x._count for x in layers_of(model, Stages))


def durations(model: Model, start: Number | float, end: Number) -> Float[Array, " stages"]:
    """How much of the time from `start` to `end` lies in each stage."""
    starts = stage_starts(model)[1:]
    inner = jnp.where(starts <= start, start, jnp.where(starts < end, starts, end))
    return jnp.diff(jnp.concatenate([jnp.full(1, start, inner.dtype), inner, end[None]]))


def stage_at(model: Model, time: Number, just_after: Bool[Array, ""] | bool) -> Int[Array, ""]:
    """The number of the stage that is in force just before a time, or just after it."""
    starts = stage_starts(model)[1:]
    return jnp.sum(jnp.where(just_after, starts <= time, starts < time), dtype=np.int32)


def in_each_regime(function: Callable[[Model], PyTree], model: Model) -> PyTree:
    """`function` of one point's plain models, on leading axes of stages and environments."""

    def in_stage(time: Number) -> PyTree:
        environments = np.arange(environment_count(model), dtype=np.int32)
        return jax.vmap(lambda e: function(in_regime(model, time, e)))(environments)

    return jax.vmap(in_stage)(frozen(stage_starts(model)))


class Environments(NamedTuple):
    """Of one point: the rates between them, and their law at the start and in the long run."""

    rates: Float[Array, "environments environments"]
    first: Float[Array, " environments"]
    last: Float[Array, " environments"]

    @staticmethod
    def of(model: Model) -> "Environments":
        rates, first, last = jnp.zeros((1, 1), float_type()), *jnp.ones((2, 1), float_type())
        for layer in layers_of(model, Switching):
            same, kept = (np.eye(size, dtype=float_type()) for size in (layer._count, len(rates)))
            rates = jnp.kron(rates, same) + jnp.kron(kept, layer._matrix())
            first, last = map(jnp.kron, (first, last), layer._laws())
        if (start := layer_of(model, Started)) is not None:
            first = start.own.sum(axis=0)
        return Environments(rates, first, last)


def catastrophes_of(model: Model) -> Float[Array, "kinds 2"]:
    """The frequency and the survival of each kind."""
    pairs = [[x.frequency, x.survival] for x in layers_of(model, Catastrophes)]
    return jnp.array(pairs, float_type()).reshape(-1, 2)


def since(model: Model, time: Float[Either, "*#grid"] | float) -> Model:
    """The same model on a clock that begins at this time."""
    values = parameters(model)
    is_time = [name for name in values if name.rpartition(".")[2].startswith("at[")]
    return with_parameters(model, {name: values[name] - time for name in is_time})


def without_past_stages(model: Model) -> Model:
    """`Stages` that have all begun by the time 0 become their last, which is far quicker to solve.

    It is for a plain call, on a model that has been checked.
    """
    if not isinstance(model, Wrapper):
        return model
    if (
        isinstance(model, Stages)
        and np.all(concrete(model.at) <= 0)
        and model.at.size == model._count
    ):
        return without_past_stages(model.final)
    return with_inner(model, without_past_stages(model.model))


def _per_head(model: Model, n: Number) -> Number:
    return net(*flows(without_noise(model), n)) / n


def _last_root(regime: Model) -> Number:
    """Of the drift, roughly. The innermost model's landscape knows nothing of factors on flows."""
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
        if layer_of(regime, Multiplied) is not None:
            horizon = jnp.fmax(horizon, _last_root(regime))
        frequency, survival = catastrophes_of(regime).T
        falls = jnp.sum(jnp.where(frequency > 0, -frequency * jnp.log(survival), 0))
        vast = jnp.nan_to_num(_per_head(regime, jnp.full_like(horizon, VAST)), nan=-np.inf)
        pull = falls + environmental_variance(regime) / 2
        return horizon, jnp.where(pull - vast == np.inf, -np.inf, net(vast, pull))

    horizons, growth = in_each_regime(of_regime, model)
    shares = Environments.of(model).last
    terms = jnp.where(shares > 1e-20, shares * growth[-1], 0)
    total = net(jnp.maximum(terms, 0).sum(), jnp.maximum(-terms, 0).sum())
    return horizons.max(), jnp.where(terms.min() == -np.inf, -np.inf, total)
