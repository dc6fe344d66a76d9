"""Lists of numbers in a wrapper, on the last axis of an array.

Each entry of a list of parameters, such as `K_factor[1]`, is a parameter of its own. Lists of data
stay whole, in a table, so that long ones compile no longer than short ones.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._batching.stages import array_module
from .._numerics.arrays import as_floats, concrete, float_type, frozen, has_tracers, spans_hosts
from ._base import Model, Rule, broadcast_shape, datum, field
from ._structure import Instants
from ._wrappers import Wrapper


def as_list(name: str, given: ArrayLike) -> Array:
    try:
        return as_floats(name, given)
    except TypeError as error:
        remedy = "To mix numbers and arrays, use jnp.stack(jnp.broadcast_arrays(…), axis=-1)."
        raise TypeError(f"{error} {remedy}" if isinstance(given, list) else error) from None


def entries_by_name(name: str, x: Array, axes: int = 1) -> dict[str, Array]:
    """The entries on the last `axes`, named `name[0]`, `name[1]`, …. `from_entries` stacks a list.

    NumPy does the indexing where it can, since JAX would compile for each entry.
    """
    known: Any = x if has_tracers(x) or spans_hosts(x) else np.asarray(x)
    return {f"{name}{list(i)}": known[(..., *i)] for i in np.ndindex(x.shape[x.ndim - axes :])}


def square_matrix(name: str, given: ArrayLike) -> Float[Array, "*grid rows rows"]:
    rows: Iterable[object] = given if isinstance(given, list | tuple) else []
    if len({len(row) for row in rows if isinstance(row, list | tuple)}) > 1:
        raise ValueError(f"{name} must be a square matrix, but its rows differ in length.")
    matrix = as_list(name, given)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
        raise ValueError(f"{name} must be a square matrix, not of the shape {matrix.shape}.")
    return matrix


def matrix_entries(name: str, matrix: Array, with_diagonal: bool = True) -> dict[str, Array]:
    entries = enumerate(entries_by_name(name, matrix, axes=2).items())
    return {k: x for i, (k, x) in entries if with_diagonal or i % (matrix.shape[-1] + 1)}


def stacked_matrix(
    entries: Mapping[str, Array], name: str, count: int
) -> Float[Array, "*grid rows rows"]:
    """The inverse of `matrix_entries`. An entry that was left out is 0."""
    each = [entries.get(f"{name}{list(i)}", 0.0) for i in np.ndindex(count, count)]
    flat = jnp.stack(jnp.broadcast_arrays(*each), axis=-1)
    return flat.reshape(*flat.shape[:-1], count, count)


def list_of_times(at: ArrayLike) -> Float[Array, "*grid times"]:
    times = as_list("at", at)
    if not (times.ndim and times.shape[-1]):
        raise ValueError(f"at must be a list of at least one time, not of shape {times.shape}.")
    return times


def one_for_each(name: str, given: Array, times: Array) -> Float[Array, "*grid times"]:
    """`given` with an entry for each time. A last axis of length 1, or none, stands for all."""
    if given.shape[-1:] not in ((), (1,), times.shape[-1:]):
        raise ValueError(
            f"{name} has the shape {given.shape}. Its last axis needs the length "
            f"{times.shape[-1]}: one for each time in `at`."
        )
    xp = array_module(given)
    return xp.broadcast_to(given, given.shape[:-1] + times.shape[-1:])


def rule_for_each(kept: Array, name: str, values: Array, text: str) -> Rule:
    """One rule for a whole list. Outside jit, it names the first entry that breaks it."""
    known = concrete(kept)
    i = 0 if known is None or known.all() else int(np.argwhere(~known)[0, -1])
    return Rule(kept.all(axis=-1), f"{name}[{i}]", values[..., i], text.format(i=i, before=i - 1))


def rules_of_times(at: Float[Array, "*grid times"]) -> Iterator[Rule]:
    yield rule_for_each(jnp.isfinite(at), "at", at, "be finite")
    rises = (at > jnp.roll(at, 1, axis=-1)).at[..., 0].set(True)
    yield rule_for_each(rises, "at", at, "be later than at[{before}]")


def described(layer: Model, names: Iterable[str]) -> str:
    """A repr in the form of the call that makes the layer, with these arguments."""

    def shown(x: Array) -> object:
        is_short = not (has_tracers(x) or spans_hosts(x) or np.size(x) > 256)
        return np.asarray(x).tolist() if is_short else x

    inner = [f"model={vars(layer)['model']!r}"] if "model" in vars(layer) else []
    own = [f"{name}={jax.tree.map(shown, getattr(layer, name))}" for name in names]
    return f"{type(layer).__name__}({', '.join(inner + own)})"


def _every_row(layer: "Dated") -> Float[np.ndarray, "*grid"]:
    grid = np.shape(layer._table)[:-2]
    return np.arange(math.prod(grid), dtype=float_type()).reshape(grid)


class Dated(Wrapper):
    """A wrapper with a table of data, whose first column has the times.

    Attributes:
        _row: the flat index of a grid point's own part of the table. None stands for 0, 1, 2, ….
        _origin: the time in the table at which the clock reads 0.
    """

    _table: Float[Array, "*grid columns times"] = field(shared=True, metadata={"is_data": True})
    _row: jax.Array | None = datum(optional=True, if_none=_every_row)
    _origin: jax.Array = datum()

    def _tabulate(self, columns: Mapping[str, Array]) -> None:
        xp, shape = array_module(columns), broadcast_shape(columns)
        table = xp.stack([xp.broadcast_to(x, shape) for x in columns.values()], axis=-2)
        self._table, self._row, self._origin = table, None, as_floats("time", 0)

    def _own_table(self) -> Float[Array, "*grid columns times"]:
        """The table of each of the grid's points, or of the one point that this is."""
        table = frozen(self._table)
        if self._row is None or table.ndim == 2:
            return table
        rows = jnp.nan_to_num(frozen(self._row)).astype(np.int32)
        return table.reshape(-1, *table.shape[-2:])[rows]

    @property
    def at(self) -> Float[Array, "*grid times"]:
        return self._table[..., 0, :]

    def _change_times(self) -> Float[Array, " times"]:
        return self._own_table()[0] - self._origin

    def _since(self, time: Instants) -> Model:
        return self._with(_origin=self._origin + time)

    def _rules(self) -> Iterator[Rule]:
        yield from rules_of_times(self._own_table()[..., 0, :])
