"""Extinction times on the filter's timeline.

Populations that share a model and a start are one series. It begins with an exact count of the
founders, and has a row at each time that is asked about. The size 0 keeps what reaches it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._batching.stages import array_module, on_host, stage
from ..._numerics.arrays import Either
from ...data._tracks import Census, Track, track_of
from ..chain._generator import Generator
from ..time._timeline import Filtered
from ..time.contour._window import Kind
from ._hidden import Table
from ._resolution import Values

Column = Float[Either, " outcomes"]
Indices = Int[Either, " outcomes"]


class Deaths(NamedTuple):
    """What is asked at each row of a track.

    Attributes:
        kind: a `Kind`. With `Kind.CDF`, the population died since the `earlier` row.
        weight: how often that was seen, which may be never.
    """

    kind: Int[Either, " rows"]
    earlier: Int[Either, " rows"]
    weight: Float[Either, " rows"]


def track_of_deaths(
    series: Int[np.ndarray, " outcomes"],
    source: Indices,
    n0: Column,
    since: Column | None,
    t: Column,
    kind: Indices,
    weight: Column,
    shape: tuple[int, ...],
) -> tuple[Track, Deaths]:
    """The arguments are as in `Outcomes`. The numbers of the `series` rise from 0."""
    xp, first = array_module(n0, since, t), np.flatnonzero(np.diff(series, prepend=-1))
    asked = [t] if since is None else [t, since]
    # The rows are those of the starts, then those at `t`, and then those at `since`.
    outcome = np.concatenate([first, *[np.arange(len(t))] * len(asked)])
    time = xp.concatenate([0 * n0[first], *asked])
    count = xp.concatenate([n0[first], *[t * np.nan] * len(asked)])
    track = track_of(Census(series[outcome], time, count, shape), False, visits_missed=True)
    own, is_later = xp.asarray(outcome)[track.row], ~track.begins
    is_at_t = is_later & (track.row < len(first) + len(t))
    kind, earlier = xp.asarray(kind)[own], xp.asarray(series)[own]
    if since is not None:
        kind = xp.where(since[own] > 0, Kind.CDF.value, kind)
        earlier = len(first) + len(t) + own
    deaths = Deaths(kind, xp.argsort(track.row)[earlier], xp.where(is_at_t, weight[own], 0))
    rows = xp.asarray(source)[own]
    flags: dict[str, Any] = {"is_scored": is_at_t, "rescales": track.begins, "absorbs": is_later}
    return dataclasses.replace(track, row=rows, source=rows, **flags), deaths


@stage
def _log_chances(table: Table, filtered: Filtered, deaths: Deaths) -> Values:
    generators = table.chains.inputs.generators
    rows = np.arange(len(deaths.kind)) % generators.catastrophes.shape[1]
    in_force = jax.tree.map(lambda x: x[:, rows, table.stages], generators)
    dying = jax.vmap(jax.vmap(Generator.falling_rates))(in_force)
    each = generators.environments
    dead = filtered.distributions[..., :each].sum(axis=-1)
    alive = filtered.distributions[..., each:].sum(axis=-1)
    is_graced = table.is_graced[None]
    dead, alive = jnp.where(is_graced, 0, dead), jnp.where(is_graced, dead + alive, alive)
    is_start = table.chains.begins[:, deaths.earlier]
    was_dead, was_alive = (
        jnp.where(is_start, at_start, x[:, deaths.earlier])
        for at_start, x in ((0, dead), (1, alive))
    )
    # Of the two ways to take the difference, that of the smaller numbers cancels less.
    between = jnp.where(dead < was_alive, dead - was_dead, was_alive - alive)
    kind, weight = deaths.kind[None], deaths.weight[None]
    chance = jnp.where(kind == Kind.CDF.value, between, alive)
    density = jnp.sum(filtered.distributions * dying, axis=-1) * ~is_graced
    chance = jnp.where(kind == Kind.DENSITY.value, density, chance)
    # Too few steps can make a tiny chance negative. Its size still shows how far off they are.
    return weight * jnp.log(abs(jnp.where(weight > 0, chance, 1)))


def log_chances_of_deaths(table: Table, filtered: Filtered, _: Track, deaths: Deaths) -> Values:
    return on_host(_log_chances(table, filtered, deaths))
