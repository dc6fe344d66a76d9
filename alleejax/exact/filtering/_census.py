"""Data as a model sees them: checked against its observation model, and cut into tracks."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._batching.stages import array_module
from ..._numerics.arrays import concrete, frozen, has_tracers, in_working_precision, placed
from ..._output.text import unknown
from ...data._checks import Leniency, check_rows, in_total
from ...data._observations import Counts, Observations
from ...data._tracks import SHORTEST, Census, Track, track_of
from ...models._base import Model, parameters, require_one_variable, with_parameters
from ...models._observed import observer, unobserved
from ...models._structured import named_in_order
from ...models._wrappers import structure, title, variables_of

Data = TypeVar("Data", bound=Observations)


def _fits(field: Array, data: Observations) -> bool:
    lengths = zip(field.shape, data.shape, strict=True)
    return field.ndim == len(data.shape) and all(own in (1, rows) for own, rows in lengths)


def _require_same_variables(model: Model, data: Observations) -> None:
    variables, given = variables_of(model), data._sizes
    if isinstance(given, dict) and not variables:
        raise ValueError(
            f"The data have the variables {tuple(given)}, and {title(model)} has one size. Use a "
            "structured model, or add the variables up."
        )
    if variables and not isinstance(given, dict):
        raise ValueError(
            f"{title(model)} has the variables {variables}, so give the data's "
            f"{'count' if isinstance(data, Counts) else 'n0'} as a dict by those names, or read "
            "them with variables=[…]."
        )
    for name in named_in_order(given, variables) if variables else ():
        if name not in variables:
            raise ValueError("The data: " + unknown("variable", name, variables))


def checked(model: Model, data: Data) -> tuple[Data, Bool[Array, ""]]:
    """The data in NumPy, unless they carry derivatives; and whether traced rows are possible."""
    _require_same_variables(model, data)
    allowed = Leniency(from_zero=structure(model).has_pulses)
    if (seen := observer(model)) is not None and isinstance(data, Counts):
        whole = seen._count_distribution not in (None, "error")
        allowed = Leniency(whole=whole, repeat_visits=True)
    possible = check_rows(data, allowed=allowed)
    for name, x in parameters(model).items():
        if np.size(x) != 1 and not _fits(x, data):
            raise ValueError(
                f"{name} has the shape {x.shape}, and the data {data.shape}. A field that varies "
                "along the rows needs as many axes as the data, each of their length or of length "
                "1. For a grid of models, use jax.vmap; or for `plan`, a list of models."
            )
    data = in_working_precision(data)
    return jax.tree.map(jnp.asarray, data) if has_tracers(data) else concrete(data), possible


def past_missed_censuses(model: Model, sets: Sequence[Observations]) -> Model:
    """A field that is NaN only where the count is missing too takes a counted row's value there.

    Nothing depends on it, except under a prior, where a series begins at its first row.
    """
    data, values = sets[0], parameters(model)
    counts = [in_total(x.count) for x in sets if isinstance(x, Counts) and x.shape == data.shape]
    if len(counts) < len(sets):
        return model
    if has_prior(model):
        of_the_population = {"initial", *parameters(unobserved(model))}
        values = {name: x for name, x in values.items() if name not in of_the_population}
    values = {name: x for name, x in values.items() if np.size(x) > 1 and _fits(x, data)}
    if not values:
        return model
    xp = array_module(values, counts)
    is_missed = xp.isnan(xp.stack(counts)).all(axis=0)

    def filled(x: Array) -> Array:
        shared = tuple(axis for axis, length in enumerate(x.shape) if length == 1)
        is_spare = xp.isnan(x) & is_missed.all(axis=shared, keepdims=True)
        counted = frozen(xp.broadcast_to(x, data.shape).ravel()[xp.argmin(is_missed)])
        return placed(xp.where(is_spare, counted, x))

    return with_parameters(model, jax.tree.map(filled, values))


def as_census(model: Model, counts: Counts) -> tuple[Counts, Bool[Array, ""]]:
    """`checked`, for the arguments of a function that takes only counts."""
    require_one_variable(model)
    if not isinstance(counts, Counts):
        raise TypeError(f"counts must be Counts, not {counts!r:.80}.")
    return checked(model, counts)


def is_filtered(model: Model, data: Observations, tolerance: float | None) -> bool:
    """Whether the likelihood comes from the filter, and not from transitions between counts.

    Exact counts need the filter in a changing world, and gain from it where it may coarsen.
    """
    if not isinstance(data, Counts):
        return False
    if observer(model) is not None or not structure(model).is_plain or data.added is not None:
        return True
    return tolerance is not None and structure(model).has_noise


def has_prior(model: Model) -> bool:
    return (seen := observer(model)) is not None and "initial" not in seen._absent


def pieces_of(model: Model, track: Track, rows: int) -> list[Track]:
    """The data's shape matters only to fields that vary. Without it, data share their programs."""
    if all(np.size(x) == 1 for x in parameters(model).values()):
        track = dataclasses.replace(track, shape=())
    return list(track.pieces(rows)) if len(track.row) else []


def tracks_of(
    model: Model, data: Observations, visits_missed: bool = False, rows: int = SHORTEST
) -> list[Track]:
    """The data are in NumPy, unless they are traced."""
    return pieces_of(model, track_of(Census.of(data), has_prior(model), visits_missed), rows)
