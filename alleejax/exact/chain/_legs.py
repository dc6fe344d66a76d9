"""How a span of time falls into a model's stages. Its part of each is a *leg*."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models._base import Model
from ...models._regimes import Number, last_release, pulses_of, seasons_of, stage_starts
from ...models._structure import Seasons
from ...models._wrappers import structure
from ._generator import Generator

ByStage = Float[Array, "*stages"]


class Strike(NamedTuple):
    """A pulse, as a solver takes it. Flags are floats, so that legs can have a gradient.

    Attributes:
        happens: whether it lies in the span.
        spares_the_floor: whether what is at or under the floor is lost by then.
    """

    survival: ByStage
    add: ByStage
    happens: ByStage
    spares_the_floor: ByStage


class Legs(NamedTuple):
    """The legs of a span of time. A field is None where the model has no such feature.

    Attributes:
        durations: of each leg. Most may be 0.
        absorbs: whether the floor keeps what reaches it. Before a release it does not.
        strikes: at the start of each leg.
        seasons: with the phase at the start of each leg.
    """

    durations: ByStage
    absorbs: ByStage | None = None
    strikes: Strike | None = None
    seasons: Seasons | None = None


def legs_of(model: Model, start: Number | float, end: Number, grace: Number | None = None) -> Legs:
    """One point's legs. The floor absorbs after the time `grace`, by default the last release."""
    starts, has_pulses = stage_starts(model)[1:], structure(model).has_pulses
    inner = jnp.where(starts <= start, start, jnp.where(starts < end, starts, end))
    edges = jnp.concatenate([jnp.full(1, start, inner.dtype), inner, end[None]])
    legs = Legs(jnp.diff(edges))
    if has_pulses or grace is not None:
        grace = last_release(model) if grace is None else grace
        legs = legs._replace(absorbs=(edges[1:] > grace).astype(end.dtype))
    if has_pulses and grace is not None:
        time, survival, add = pulses_of(model)
        flags = jnp.stack([(time >= start) & (time < end), time > grace]).astype(end.dtype)
        legs = legs._replace(strikes=Strike(survival, add, *flags))
    if (seasons := seasons_of(model)) is not None:
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(edges) - 1, *x.shape)), seasons)
        legs = legs._replace(seasons=each._replace(phase=seasons.phase_at(edges[:-1])))
    return legs


def by_stage(generators: Generator, legs: Legs) -> Generator:
    """From a leading axis of regimes to one of stages, and one of their seasons."""
    return jax.tree.map(
        lambda x: x.reshape(len(legs.durations), len(x) // len(legs.durations), *x.shape[1:]),
        generators,
    )
