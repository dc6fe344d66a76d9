"""A model with wrappers, taken apart into the plain models of each stage and environment."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._numerics.arrays import float_type, frozen
from ._base import Model
from ._structure import Environments, Instants, Moment
from ._wrappers import (
    Wrapper,
    structure,
    with_each_layer,
    wrappers,
)

Number = Float[Array, ""]


def in_regime(model: Model, moment: Moment) -> Model:
    """One point's model as it is at a moment. An outer factor may scale an inner wrapper."""
    if not isinstance(model, Wrapper):
        return model
    own, within = divmod(moment.environment, structure(model.model).environments)
    layer, inner = (
        model._during(moment._replace(environment=own)),
        moment._replace(environment=within),
    )
    if layer is model:
        return model._with(model=in_regime(model.model, inner))
    return in_regime(layer, inner)


def stage_starts(model: Model) -> Float[Array, " stages"]:
    """Of one point. The first is −inf."""
    times = [x for layer in wrappers(model) if (x := layer._change_times()) is not None]
    starts = jnp.concatenate([jnp.full(1, -np.inf, float_type()), *times])
    return jnp.sort(starts) if len(times) > 1 else starts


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
        environments = np.arange(structure(model).environments, dtype=np.int32)
        return jax.vmap(lambda e: function(in_regime(model, Moment(time, e))))(environments)

    return jax.vmap(in_stage)(frozen(stage_starts(model)))


def environments_of(model: Model) -> Environments:
    """Of one point."""
    only = Environments(jnp.zeros((1, 1), float_type()), *jnp.ones((2, 1), float_type()))
    return functools.reduce(lambda inner, x: x._environments(inner), wrappers(model), only)


def catastrophes_of(model: Model) -> Float[Array, "kinds 2"]:
    """The frequency and the survival of each kind."""
    pairs = [pair for layer in wrappers(model)[::-1] for pair in layer._catastrophes()]
    return jnp.array(pairs, float_type()).reshape(-1, 2)


def since(model: Model, time: Instants) -> Model:
    """The same model on a clock that begins at this time."""
    return with_each_layer(model, lambda layer: layer._since(time))


def without_past_stages(model: Model) -> Model:
    """Stages that have all begun by the time 0 become their last, which is far quicker to solve.

    It is for a plain call, on a model that has been checked.
    """
    if not isinstance(model, Wrapper):
        return model
    if (simpler := model._without_the_past()) is not model:
        return without_past_stages(simpler)
    return model._with(model=without_past_stages(model.model))
