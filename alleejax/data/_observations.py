"""The three kinds of data that a model can be fitted to."""

import os
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._numerics.arrays import as_floats
from .._numerics.text import printable


class Origin:
    """Where data were read from.

    Attributes:
        name: of the file.
        rows: the file's row for each row of the data.
        columns: the file's column for each of the data's.
        notes: what else the reader decided, such as the unit of time.
    """

    def __init__(self, name: str, rows: list[str], columns: dict[str, str], notes: list[str]):
        self.name, self.rows, self.columns, self.notes = name, rows, columns, notes

    def __eq__(self, other: object) -> bool:
        """Where data came from does not tell them apart, so another file does not recompile."""
        return isinstance(other, Origin)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        used = ", ".join(f"{role} = {column!r}" for role, column in self.columns.items())
        return printable("; ".join([f"{self.name}: {used}", *self.notes]))


class Observations(eqx.Module):
    """Columns of one shape, with a row of the data at each position."""

    origin: Origin | None = eqx.field(static=True, default=None, kw_only=True)
    _kind: ClassVar[str]

    @property
    def shape(self) -> tuple[int, ...]:
        return jax.tree.leaves(self)[0].shape

    def _store(self, **columns: Any) -> None:
        shapes = {name: x.shape for name, x in columns.items() if x is not None}
        try:
            shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"The columns' shapes do not broadcast: {shapes}.") from None
        for name, x in columns.items():
            setattr(self, name, x if x is None or x.shape == shape else jnp.broadcast_to(x, shape))

    @classmethod
    def read(cls, path: str | os.PathLike, **options: Any) -> Self:
        """Read a CSV, TSV or xlsx file. `.origin` then tells which columns were used.

        Args:
            path: the file.
            **options: the file's name for any column, such as `time="Day"`, where it is not a
                usual one; and `where`, `sheet`, `encoding`, `round_counts`, `day_first`,
                `decimal` and `time_unit`, as the manual describes them.
        """
        from ._reading import read

        return read(cls, path, options)

    @classmethod
    def from_frame(cls, frame: Any, **options: Any) -> Self:
        """`read`, from a pandas DataFrame."""
        from ._reading import from_frame

        return from_frame(cls, frame, options)


def _as_flags(name: str, value: Any) -> jax.Array:
    numbers = as_floats(name, value)
    if not isinstance(value, jax.core.Tracer) and not isinstance(numbers, jax.core.Tracer):
        wrong = np.setdiff1d(numbers, [0, 1])
        if wrong.size:
            raise ValueError(f"{name} must be true or false, or 1 or 0, not {wrong[0]:g}.")
    return numbers != 0


class Extinctions(Observations):
    """Populations that were followed until they died out, or until the study ended.

    Attributes:
        n0: the size at time 0.
        time: when it was found extinct, or was last known alive.
        extinct: whether it died.
        last_seen: where this is not NaN, it died between `last_seen` and `time`.
        events: of a simulated run.
        exhausted: whether a simulated run used up its budget of events.

    >>> aj.Extinctions(n0=10, time=[14, 60], extinct=[1, 0], last_seen=[7, jnp.nan]).shape
    (2,)
    """

    n0: jax.Array
    time: jax.Array
    extinct: jax.Array
    last_seen: jax.Array | None
    events: jax.Array | None
    exhausted: jax.Array | None
    _kind: ClassVar[str] = "extinctions"

    def __init__(
        self,
        n0: ArrayLike,
        time: ArrayLike,
        extinct: ArrayLike,
        last_seen: ArrayLike | None = None,
        *,
        events: ArrayLike | None = None,
        exhausted: ArrayLike | None = None,
        origin: Origin | None = None,
    ):
        self.origin = origin
        self._store(
            n0=as_floats("n0", n0),
            time=as_floats("time", time),
            extinct=_as_flags("extinct", extinct),
            last_seen=None if last_seen is None else as_floats("last_seen", last_seen),
            events=None if events is None else jnp.asarray(events),
            exhausted=None if exhausted is None else _as_flags("exhausted", exhausted),
        )


class Establishments(Observations):
    """Populations that were founded, and either reached a goal or died first.

    Attributes:
        n0: the founders.
        established: whether it reached the goal.
        goal: the size that counts as established.
    """

    n0: jax.Array
    established: jax.Array
    goal: jax.Array
    _kind: ClassVar[str] = "establishments"

    def __init__(
        self,
        n0: ArrayLike,
        established: ArrayLike,
        goal: ArrayLike,
        *,
        origin: Origin | None = None,
    ):
        self.origin = origin
        self._store(
            n0=as_floats("n0", n0),
            established=_as_flags("established", established),
            goal=as_floats("goal", goal),
        )


class Counts(Observations):
    """Complete censuses of one or more populations, in any order.

    Attributes:
        time: of the census.
        count: the size, or NaN for a census that was missed.
        series: a number for the population. Names become the numbers of their places in `names`.
            Without it, each line along the last axis is one population.
        names: of the series, where they had names.

    >>> aj.Counts(time=[0, 1, 0, 2], count=[5, 7, 9, 4], series=["a", "a", "b", "b"]).names
    ('a', 'b')
    """

    time: jax.Array
    count: jax.Array
    series: jax.Array | None
    names: tuple[str, ...] | None = eqx.field(static=True)
    _kind: ClassVar[str] = "counts"

    def __init__(
        self, time: ArrayLike, count: ArrayLike, series: Any = None, *, origin: Origin | None = None
    ):
        self.origin, self.names = origin, None
        if series is not None and not isinstance(series, jax.Array):
            try:
                labels = np.asarray(series)
            except ValueError:
                raise ValueError("series must have a name or a number for each row.") from None
            if labels.dtype.kind in "OSUT":
                places = dict.fromkeys(labels.astype(str).ravel().tolist())
                self.names, codes = tuple(places), {name: i for i, name in enumerate(places)}
                series = np.reshape([codes[x] for x in labels.astype(str).flat], labels.shape)
        self._store(
            time=as_floats("time", time),
            count=as_floats("count", count),
            series=None if series is None else as_floats("series", series),
        )
