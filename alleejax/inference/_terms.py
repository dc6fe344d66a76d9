"""A data set as questions to the exact methods, each asked once, and packed by the model it is of.

The questions of one model lie along the last axis, where they share the work of solving it.
"""

import math
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import concrete, float_type, power_of_two_above
from ..data._checks import check_rows, gaps
from ..data._observations import Counts, Establishments, Extinctions, Observations
from ..models._base import AnyModel, Model, at_rows, parameters


class Term(eqx.Module):
    """Attributes:
    data: the observations.
    arguments: of shape (pieces, length), as the exact method takes them.
    source: for each piece, a flat row of the data that has its model.
    slot: [i, j] is the flat place in `arguments` of the i-th question of outcome j.
    row: the flat row of each outcome, or −1 for one that does not count.
    possible: whether the rows passed their checks, which only traced data can fail silently.
    """

    data: Observations
    arguments: dict[str, Any]
    source: Any
    slot: Any
    row: Any
    possible: Any

    def model_of(self, model: AnyModel) -> AnyModel:
        """The model with one row for each piece."""
        return at_rows(model, self.data.shape, self.source[:, None])


def data_sets(data: Any) -> tuple[Observations, ...]:
    sets = tuple(data) if isinstance(data, tuple | list) else (data,)
    if not sets or not all(isinstance(x, Observations) for x in sets):
        raise TypeError(
            f"data must be Extinctions, Establishments, Counts or a tuple of them, "
            f"not {data!r:.80}."
        )
    return sets


def _questions(data: Any, xp: Any) -> tuple[dict[str, Any], Any, Any]:
    """Arguments that broadcast to (questions, outcomes); the rows of their models and outcomes."""
    every = np.arange(math.prod(data.shape))
    if isinstance(data, Counts):
        first, second, real = gaps(data, xp)
        if xp is np:
            first, second, real = first[real], second[real], real[real]
        count, time = data.count.ravel(), data.time.ravel()
        asked = {"n0": count[first], "n1": count[second], "dt": time[second] - time[first]}
        asked = {name: xp.where(real, x, 0) for name, x in asked.items()}
        return asked, first, xp.where(real, second, -1)
    if isinstance(data, Establishments):
        return {"n0": data.n0.ravel(), "goal": data.goal.ravel()}, every, every
    times = [data.time.ravel()]
    if data.last_seen is not None:
        between = (data.extinct & ~xp.isnan(data.last_seen)).ravel()
        times.append(xp.where(between, data.last_seen.ravel(), times[0]))
    return {"n0": data.n0.ravel(), "t": xp.stack(times)}, every, every


def _identities(model: Model, shape: tuple[int, ...], free: Collection[str]) -> list[np.ndarray]:
    """Columns that are equal in two rows only if their models are, derivatives included."""
    columns = []
    for name, x in parameters(model).items():
        if np.size(x) == 1:
            continue
        fitting = (own in (1, rows) for own, rows in zip(x.shape, shape, strict=True))
        if np.ndim(x) != len(shape) or not all(fitting):
            raise ValueError(
                f"{name} has the shape {x.shape}, and the data {shape}. A field that varies along "
                "the rows needs as many axes as the data, each of their length or of length 1. "
                "For a grid of models, use jax.vmap."
            )
        apart = name in free or isinstance(x, jax.core.Tracer)
        values = np.arange(x.size).reshape(x.shape) if apart else np.asarray(x)
        columns.append(np.broadcast_to(values, shape).ravel())
    return columns


def _runs(columns: list[np.ndarray], count: int) -> np.ndarray:
    """Which of the sorted rows differ from the row before."""
    changes = [x != np.roll(x, 1) for x in columns]
    return np.any([np.arange(count) == 0, *changes], axis=0)


def _pack(models: list[np.ndarray], asked: list[np.ndarray], count: int) -> tuple[Any, Any]:
    """The question in each place of (pieces, length), and the flat place of each question."""
    order = np.lexsort([*asked[::-1], *models]) if models or asked else np.arange(count)
    models, asked = ([x[order] for x in columns] for columns in (models, asked))
    distinct = _runs(models + asked, count)
    begins = _runs(models, count)[distinct]
    index = np.arange(len(begins))
    # Lengths are rounded up, so that data sets of about one size share a compilation.
    length = math.ceil(len(begins) / begins.sum())
    length = min(power_of_two_above(length), math.ceil(length / 1024) * 1024)
    # A model with more questions than the mean takes several pieces.
    within = (index - np.maximum.accumulate(np.where(begins, index, 0))) % length
    piece = np.cumsum(within == 0) - 1
    chosen = np.repeat(order[distinct][within == 0, None], length, axis=1)
    chosen[piece, within] = order[distinct]
    slot = np.empty(count, np.int32)
    slot[order] = (piece * length + within)[np.cumsum(distinct) - 1]
    return chosen, slot


def prepare(
    model: Model, data: Observations, free: Collection[str] = (), merge: bool = True
) -> Term | None:
    """Check the data and pack its questions. It is None where there are none.

    Entries of a `free` field count as different even where they are equal. Without `merge`, the
    shapes do not depend on the outcomes.
    """
    possible, identities = check_rows(data), _identities(model, data.shape, free)
    # Data under `grad` have values, and still have to carry their derivatives.
    plain = not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(data))
    xp: Any = np if plain else jnp
    asked, source, row = _questions(concrete(data) if plain else data, xp)
    shape = (len(asked["t"]) if "t" in asked else 1, len(row))
    if not len(row):
        return None
    asked = {name: xp.broadcast_to(x, shape).ravel() for name, x in asked.items()}
    count, source = math.prod(shape), source[np.tile(np.arange(len(row)), shape[0])]
    models = [x[source] if isinstance(source, np.ndarray) else np.arange(count) for x in identities]
    merge = plain and (merge or isinstance(data, Establishments))
    chosen, slot = _pack(models, list(asked.values()) if merge else [np.arange(count)], count)
    arguments = {name: x[chosen].astype(float_type()) for name, x in asked.items()}
    padding = np.bincount(slot, minlength=chosen.size).reshape(chosen.shape) == 0
    for name in {"t", "dt"} & arguments.keys():
        arguments[name] = xp.where(padding, 0, arguments[name])
    if isinstance(data, Extinctions):
        arguments["target"] = np.zeros((), float_type())
    return Term(data, arguments, source[chosen[:, 0]], slot.reshape(shape), row, possible)
