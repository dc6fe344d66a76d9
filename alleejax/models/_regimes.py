"""A model with wrappers, taken apart into the plain models of each stage and environment."""

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._numerics.arrays import float_type, frozen
from ._base import Model
from ._structure import Environments, Instants, Moment, Pulse, Seasons
from ._wrappers import Wrapper, structure, with_each_layer, wrappers

Number = Float[Array, ""]


def in_regime(model: Model, moment: Moment) -> Model:
    """One point's model as it is at a moment. An outer factor may scale an inner wrapper."""
    if not isinstance(model, Wrapper):
        return model
    own, within = divmod(moment.environment, structure(model.model).environments)
    layer = model._during(moment._replace(environment=own))
    inner = moment._replace(environment=within)
    if layer is model:
        return model._with(model=in_regime(model.model, inner))
    return in_regime(layer, inner)


def _change_times(model: Model) -> list[tuple[Wrapper, Float[Array, " changes"]]]:
    return [(layer, x) for layer in wrappers(model) if (x := layer._change_times()) is not None]


def stage_starts(model: Model) -> Float[Array, " stages"]:
    """The times at which one point's stages begin. The first is −inf."""
    times = [x for _, x in _change_times(model)]
    starts = jnp.concatenate([jnp.full(1, -np.inf, float_type()), *times])
    return jnp.sort(starts) if len(times) > 1 else starts


def pulses_of(model: Model) -> Pulse:
    """The pulse that begins each of one point's stages. At equal times, inner wrappers go first."""
    first, changes = jnp.full(1, -np.inf, float_type()), _change_times(model)
    each = [Pulse.none(first), *(layer._pulses() or Pulse.none(x) for layer, x in changes)]
    pulses = jax.tree.map(lambda *x: jnp.concatenate(x), *each)
    if len(changes) < 2:
        return pulses
    order = jnp.argsort(jnp.concatenate([first, *(x for _, x in changes)]), stable=True)
    return jax.tree.map(lambda x: x[order], pulses)


def last_release(model: Model) -> Number:
    """The time of one point's last release, or −inf. Up to then, the population is not lost."""
    pulses = pulses_of(model)
    return jnp.max(pulses.time, where=pulses.add > 0, initial=-np.inf)


def largest_release(model: Model) -> Number:
    return jnp.maximum(pulses_of(model).add.max(), 0)


def awaits_release(model: Model) -> Bool[Array, ""] | bool:
    """Whether a release is still ahead at the time 0."""
    return structure(model).has_pulses and last_release(model) >= 0


def seasons_of(model: Model) -> Seasons | None:
    """One point's seasons, merged over its wrappers, which share their period."""
    each = [x for layer in wrappers(model) if (x := layer._seasons()) is not None]
    if len(each) < 2:
        return next(iter(each), None)
    starts = jnp.concatenate([each[0].starts, *(x.starts[1:] for x in each[1:])])
    return each[0]._replace(starts=jnp.sort(starts))


def regime_at(model: Model, time: Number, just_after: Bool[Array, ""] | bool) -> Int[Array, ""]:
    """The stage and season that are in force just before a time, or just after it, as one index."""

    def last_begun(starts: Float[Array, " starts"], now: Number) -> Int[Array, ""]:
        return jnp.sum(jnp.where(just_after, starts <= now, starts < now), dtype=np.int32) - 1

    stage = last_begun(stage_starts(model)[1:], time) + 1
    if (seasons := seasons_of(model)) is None:
        return stage
    count = len(seasons.starts)
    return stage * count + last_begun(seasons.starts, seasons.phase_at(time)) % count


def in_each_regime(function: Callable[[Model], PyTree], model: Model) -> PyTree:
    """`function` of one point's plain models, on leading axes of `regime_at` and environments."""
    times, seasons = frozen((stage_starts(model), seasons_of(model)))
    phases = jnp.zeros(1, times.dtype) if seasons is None else seasons.starts
    environments = np.arange(structure(model).environments, dtype=np.int32)

    def at(time: Number, phase: Number) -> PyTree:
        return jax.vmap(lambda e: function(in_regime(model, Moment(time, phase, e))))(environments)

    return jax.vmap(at)(jnp.repeat(times, len(phases)), jnp.tile(phases, len(times)))


def environments_of(model: Model) -> Environments:
    """One point's environments, combined over its wrappers."""
    only = Environments(jnp.zeros((1, 1), float_type()), *jnp.ones((2, 1), float_type()))
    return functools.reduce(lambda inner, x: x._environments(inner), wrappers(model), only)


def catastrophes_of(model: Model) -> Float[Array, "kinds 2"]:
    """The frequency and the survival of each kind of catastrophe."""
    pairs = [pair for layer in wrappers(model)[::-1] for pair in layer._catastrophes()]
    return jnp.array(pairs, float_type()).reshape(-1, 2)


def since(model: Model, time: Instants) -> Model:
    """The same model on a clock that begins at this time."""
    return with_each_layer(model, lambda layer: layer._since(time))


def until(model: Model, horizon: Instants) -> Model:
    """The model without pulses from the horizon on. A release there would hide the earlier risk."""
    return with_each_layer(model, lambda layer: layer._until(horizon))


def caveats(model: Model, horizons: Iterable[float]) -> list[str]:
    """The distinct warnings about forecasts from 0 to these horizons. Only for eager calls."""
    texts = (x for layer in wrappers(model) for t in horizons for x in layer._caveats(float(t)))
    return list(dict.fromkeys(texts))


def without_past_stages(model: Model) -> Model:
    """Stages that have all begun by the time 0 become their last, which is far quicker to solve.

    This is only for eager calls, on a model that has been checked.
    """
    if not isinstance(model, Wrapper):
        return model
    if (simpler := model._without_the_past()) is not model:
        return without_past_stages(simpler)
    return model._with(model=without_past_stages(model.model))
