"""A data set as a flat list of outcomes, each distinct one once."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._batching.stages import array_module
from .._numerics.arrays import Either, float_type, has_tracers, may_hold
from ..data._checks import gaps
from ..data._observations import Counts, Establishments, Observations
from ..data._tracks import Census, Track, track_of
from ..exact.filtering._census import checked, has_prior, is_filtered, tracks_of
from ..exact.time.contour._window import Kind
from ..models._base import Model, parameters
from ..models._wrappers import variables_of

Column = Float[Either, " outcomes"]
Indices = Int[Either, " outcomes"]


class Outcomes(NamedTuple):
    """What was observed, as columns. Each outcome is one factor of the likelihood.

    Attributes:
        kind: a `Kind`; or, for an establishment, whether it succeeded.
        end: the later count, or the goal.
        since: where this is positive, the population died between then and `t`.
        weight: how often the outcome occurred.
        row, source: the flat row of the data that it is named by, and that whose model it has.
        question: a number that is shared by the outcomes that differ only in their times.
    """

    kind: Indices
    n0: Column
    end: Column
    t: Column
    since: Column
    weight: Column
    row: Indices
    source: Indices
    question: Int[np.ndarray, " outcomes"]

    def at(self, chosen: Either) -> "Outcomes":
        return Outcomes._make(x[chosen] for x in self)


class Chosen(NamedTuple):
    """A lattice that a search or a plan keeps for a structured model.

    Attributes:
        tops: of the variables, and of their total.
        is_checked: whether a result is withheld where the lattice is too small for it.
        fastest: the total rate that a plan slows states down to.
        scale, work: of a search: its margin over the usual one, and the states × terms it allows.
    """

    tops: tuple[int, ...]
    is_checked: bool = True
    fastest: float | None = None
    scale: float = 1.0
    work: float | None = None


class Term(NamedTuple):
    """`possible` is whether the rows passed their checks, which traced data fail silently.

    Counts that are filtered have `tracks`. Their outcomes then only tell which sizes occur.
    Counts of several variables have one `timeline` instead, and an outcome for each of its rows.
    """

    data: Observations
    outcomes: Outcomes
    possible: Bool[Array, ""]
    tracks: Sequence[Track] = ()
    timeline: Track | None = None
    chosen: Chosen | None = None


def data_sets(data: object) -> tuple[Observations, ...]:
    sets = tuple(data) if isinstance(data, tuple | list) else (data,)
    if not sets or not all(isinstance(x, Observations) for x in sets):
        raise TypeError(
            f"data must be Extinctions, Establishments, Counts or a tuple of them, "
            f"not {data!r:.80}."
        )
    return sets


def _outcomes(data: Any) -> Outcomes:
    """One for each row, or for each gap between counts."""
    xp, every = array_module(data), np.arange(math.prod(data.shape))
    row, source, weight = every, every, 1
    if isinstance(data, Counts):
        source, row, weight = gaps(data, xp)
        count, time = data.count.ravel(), data.time.ravel()
        asked = count[source], count[row], time[row] - time[source]
        columns = Kind.TRANSITION.value, *(xp.where(weight, x, 0) for x in asked), 0
    elif isinstance(data, Establishments):
        columns = data.established.ravel(), data.n0.ravel(), data.goal.ravel(), 0, 0
    else:
        time, dead = data.time.ravel(), data.extinct.ravel()
        last_seen = time if data.last_seen is None else data.last_seen.ravel()
        is_between = dead & (last_seen < time)
        kind = xp.where(dead & ~is_between, Kind.DENSITY.value, Kind.SURVIVAL.value)
        kind = xp.where(is_between & (last_seen == 0), Kind.CDF.value, kind)
        columns = kind, data.n0.ravel(), 0, time, xp.where(is_between, last_seen, 0)
    kind, *floats = (xp.broadcast_to(x, row.shape) for x in (*columns, weight))
    floats = [x.astype(float_type()) for x in floats]
    return Outcomes._make([kind.astype(np.int32), *floats, row, source, np.arange(len(row))])


def _identities(model: Model, shape: tuple[int, ...], free: Collection[str]) -> list[np.ndarray]:
    """Columns that are equal in two rows only if their models are, derivatives included."""
    columns = []
    for name, x in parameters(model).items():
        if np.size(x) == 1:
            continue
        apart = name in free or isinstance(x, jax.core.Tracer)
        values = np.arange(x.size).reshape(x.shape) if apart else np.asarray(x)
        columns.append(np.broadcast_to(values, shape).ravel())
    return columns


def _merged(outcomes: Outcomes, identities: list[np.ndarray]) -> Outcomes:
    """Equal outcomes as one, in the order of their questions."""
    outcomes = outcomes.at(outcomes.weight > 0)
    question = [*(x[outcomes.source] for x in identities), outcomes.kind, outcomes.n0, outcomes.end]
    order = np.lexsort([outcomes.since, outcomes.t, *question])

    def changes(columns: Sequence[Either]) -> np.ndarray:
        return np.any([np.diff(x[order], prepend=np.nan) != 0 for x in columns], axis=0)

    with np.errstate(invalid="ignore"):
        first = np.flatnonzero(changes([*question, outcomes.t, outcomes.since]))
    weight = np.diff(first, append=len(order)).astype(float_type())
    numbers = np.cumsum(changes(question))[first] - 1
    return outcomes.at(order[first])._replace(weight=weight, question=numbers)


def _of_variables(model: Model, data: Observations, possible: Bool[Array, ""]) -> Term | None:
    track = track_of(Census.of(data._in_total()), has_prior(model))
    if not may_hold(track.is_scored):
        return None
    zeros, each = np.zeros(len(track.row), float_type()), np.arange(len(track.row))
    sizes = array_module(track.count).nan_to_num(track.count)
    columns = sizes, sizes, track.gap, zeros, zeros + 1, track.row, track.source, each
    outcomes = Outcomes(0 * each + Kind.TRANSITION.value, *columns)
    return Term(data, outcomes, possible, timeline=track)


def prepare(
    model: Model, data: Observations, free: Collection[str] = (), tolerance: float | None = None
) -> Term | None:
    """Check the data and list its outcomes. It is None where there are none.

    Entries of a `free` field count as different even where they are equal.
    """
    usable, possible = checked(model, data)
    if variables_of(model) and isinstance(data, Counts):
        return _of_variables(model, usable, possible)
    outcomes = _outcomes(usable._in_total())
    if not has_tracers(data):
        starts = [x.ravel() for x in usable._sizes.values()] if variables_of(model) else []
        outcomes = _merged(outcomes, _identities(model, data.shape, free) + starts)
    if is_filtered(model, data, tolerance):
        tracks = tracks_of(model, usable)
        is_empty = not any(may_hold(x.is_scored) for x in tracks)
        return None if is_empty else Term(data, outcomes, possible, tracks)
    return Term(data, outcomes, possible) if len(outcomes.row) else None


def joined(parts: Sequence[Outcomes]) -> Outcomes:
    """The outcomes of several data sets, each under a model of its own."""
    offsets = np.cumsum([0, *(x.question[-1] + 1 for x in parts[:-1])])
    parts = [x._replace(question=x.question + k) for x, k in zip(parts, offsets, strict=True)]
    return Outcomes._make(map(np.concatenate, zip(*parts, strict=True)))
