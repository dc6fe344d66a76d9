"""The three kinds of data that a model can be fitted to."""

import datetime as dt
import os
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._numerics.arrays import as_counts, as_floats, concrete, fetched, unmasked
from ._checks import Leniency, check_rows, in_total
from ._origin import Origin

# Rows are repeated by their weights, and so have to fit in memory.
_MOST_ROWS = 10**7

# A column; or for a structured model, a dict of them by variable.
Sizes = ArrayLike | Mapping[str, ArrayLike]


class Observations(eqx.Module):
    """Columns of one shape, with a row of the data at each position."""

    origin: Origin | None = eqx.field(static=True, default=None, kw_only=True)
    _kind: ClassVar[str]

    @property
    def shape(self) -> tuple[int, ...]:
        return jax.tree.leaves(self)[0].shape

    @property
    def _sizes(self) -> Any:
        """The column that may be a dict by variable."""
        return getattr(self, "count" if self._kind == "counts" else "n0")

    def _in_total(self) -> Self:
        """With the sum of the variables in their place."""
        if not isinstance(self._sizes, dict):
            return self
        return eqx.tree_at(lambda data: data._sizes, self, in_total(self._sizes))

    def _store(self, weight: ArrayLike | None = None, **columns: Any) -> None:
        """Broadcast the columns, and repeat each row `weight` times."""
        if weight is not None:
            columns["weight"] = as_counts("weight", weight)
        shapes = {name: x.shape for name, x in columns.items() if hasattr(x, "shape")}
        shapes |= {
            k: x.shape for y in columns.values() if isinstance(y, dict) for k, x in y.items()
        }
        try:
            shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(
                f"The columns' shapes do not broadcast: {shapes}. Several variables go in a dict."
            ) from None
        columns = jax.tree.map(
            lambda x: x if x.shape == shape else jnp.broadcast_to(x, shape), columns
        )
        if weight is not None:
            rows = _repeated_rows(columns.pop("weight"))
            columns = jax.tree.map(lambda x: x.ravel()[rows], columns)
            if (old := self.origin) is not None:
                self.origin = Origin(old.name, [old.rows[i] for i in rows], old.columns, old.notes)
        for name, x in columns.items():
            setattr(self, name, x)

    @classmethod
    def read(cls, path: str | os.PathLike, **options: Any) -> Self:
        """Read a CSV, TSV or xlsx file. `.origin` then tells which columns were used.

        Args:
            path: the file.
            **options: the file's name for any column, such as `time="Day"`, where it is not a
                usual one; and `where`, `sheet`, `encoding`, `round_counts`, `log_base`, `scale`,
                `drop_missing`, `study_end`, `day_first`, `decimal`, `time_unit`, `whole`,
                `repeat_visits`, `sum_counts`, `missing`, `added_before` and `variables`, as the
                manual describes them.
        """
        from ._reading import read

        with read(cls._kind, path, options) as arguments:
            return cls._checked(**arguments)

    @classmethod
    def from_frame(cls, frame: Any, **options: Any) -> Self:
        """`read`, from a pandas DataFrame."""
        from ._reading import from_frame

        with from_frame(cls._kind, frame, options) as arguments:
            return cls._checked(**arguments)

    @classmethod
    def _checked(
        cls,
        origin: Origin,
        allowed: Leniency | None,
        weight: np.ndarray | None = None,
        **columns: Any,
    ) -> Self:
        data = cls(**columns, origin=origin)
        if allowed is not None:
            check_rows(data, lambda i: f"row {origin.rows[i]}", rounding=True, allowed=allowed)
        if weight is None:
            return data
        origin.notes.append(f"these {len(weight):,} rows stand for {weight.sum():,.0f} populations")
        return cls(**columns | {"weight": weight}, origin=origin)


def _repeated_rows(weight: jax.Array) -> np.ndarray:
    if (known := concrete(weight)) is None:
        raise TypeError("weight sets the number of rows, so it cannot be traced.")
    if np.any(wrong := ~((known >= 0) & (known == np.floor(known)))):
        raise ValueError(f"weight = {known[wrong][0]:g} must be a whole number of at least 0.")
    if known.sum() > _MOST_ROWS:
        raise ValueError(
            f"The weights add up to {known.sum():,.0f}, over the limit of {_MOST_ROWS:,}."
        )
    return np.repeat(np.arange(known.size), known.ravel().astype(int))


def _in_days(value: Any) -> Any:
    """Durations of Python, NumPy or pandas as days. Anything else stays as it is."""
    kind, day = getattr(getattr(value, "dtype", None), "kind", ""), np.timedelta64(1, "D")
    if kind == "m":
        return np.ma.filled(np.ma.asarray(value) / day, np.nan)
    if isinstance(value, list | tuple) or (kind == "O" and np.ndim(value)):
        return value if {*map(type, value)} <= {int, float} else [_in_days(x) for x in value]
    return value / dt.timedelta(days=1) if isinstance(value, dt.timedelta) else value


def _as_sizes(name: str, value: Sizes) -> Any:
    if not isinstance(value, Mapping):
        return as_counts(name, value)
    if not value or not all(isinstance(x, str) for x in value):
        raise TypeError(f"A dict as {name} needs the names of variables as its keys.")
    return {variable: as_counts(variable, x) for variable, x in value.items()}


def _as_starts(n0: Sizes, *others: jax.Array) -> Any:
    """`n0` as sizes. An extra last axis holds variables, which are then named '0', '1', …"""
    starts, rows = _as_sizes("n0", n0), max((x.shape for x in others), key=len)
    if isinstance(starts, dict) or starts.shape[:-1] != rows or not rows or rows[-1] == 1:
        return starts
    if starts.shape[-1] in (1, rows[-1]):  # it broadcasts, and so is of one variable
        return starts
    return {str(i): starts[..., i] for i in range(starts.shape[-1])}


def _as_times(name: str, value: Any) -> jax.Array:
    return as_floats(name, _in_days(value))


@jax.jit
def _until_last_seen(time: jax.Array, extinct: jax.Array, last_seen: jax.Array) -> jax.Array:
    """A survivor's time, where it has none but `last_seen`."""
    return jnp.where(~extinct & ~(time < jnp.inf) & ~jnp.isnan(last_seen), last_seen, time)


def _as_flags(name: str, value: Any) -> jax.Array:
    numbers = as_floats(name, value)
    if not isinstance(value, jax.core.Tracer) and not isinstance(numbers, jax.core.Tracer):
        wrong = np.setdiff1d(fetched(numbers), [0, 1])
        if np.isnan(wrong).any():
            raise ValueError(f"{name} is missing in some rows. Leave those rows out.")
        if wrong.size:
            raise ValueError(f"{name} must be true or false, or 1 or 0, not {wrong[0]:g}.")
    return numbers != 0


class Extinctions(Observations):
    """Populations that were followed until they died out, or until the study ended.

    Attributes:
        n0: the size at time 0, or a dict by variable.
        time: when it was found extinct, or was last known alive.
        extinct: whether it died.
        last_seen: where this is not NaN, it died between `last_seen` and `time`. A survivor whose
            time is given as `inf` or NaN was alive at `last_seen`, which becomes its time.
        events: the number of events in a simulated run.
        exhausted: whether a simulated run used up its budget of events.

    With `weight=`, each row is repeated that many times, along one axis.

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
        n0: Sizes,
        time: ArrayLike,
        extinct: ArrayLike,
        last_seen: ArrayLike | None = None,
        *,
        events: ArrayLike | None = None,
        exhausted: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        origin: Origin | None = None,
    ):
        self.origin = origin
        time, extinct = _as_times("time", time), _as_flags("extinct", extinct)
        self._store(
            weight,
            n0=_as_starts(n0, time, extinct),
            time=time,
            extinct=extinct,
            last_seen=None if last_seen is None else _as_times("last_seen", last_seen),
            events=None if events is None else jnp.asarray(events),
            exhausted=None if exhausted is None else _as_flags("exhausted", exhausted),
        )
        if self.last_seen is not None:
            self.time = _until_last_seen(self.time, self.extinct, self.last_seen)


class Establishments(Observations):
    """Populations that were founded, and either reached a goal or died first.

    Attributes:
        n0: the number of founders, or a dict by variable.
        established: whether it reached the goal.
        goal: the size that counts as established.

    With `weight=`, each row is repeated that many times, along one axis.
    """

    n0: jax.Array
    established: jax.Array
    goal: jax.Array
    _kind: ClassVar[str] = "establishments"

    def __init__(
        self,
        n0: Sizes,
        established: ArrayLike,
        goal: ArrayLike,
        *,
        weight: ArrayLike | None = None,
        origin: Origin | None = None,
    ):
        self.origin = origin
        established = _as_flags("established", established)
        self._store(
            weight,
            n0=_as_starts(n0, established),
            established=established,
            goal=as_counts("goal", goal),
        )


def _is_nameless(label: Any) -> bool:
    """Whether it is None, NaN, or pandas' NA or NaT."""
    return label is None or (not isinstance(label, str) and str(label) in ("nan", "<NA>", "NaT"))


def _numbered(series: Any) -> tuple[tuple[str, ...] | None, Any]:
    """The distinct names, if these are names, and a number for each row. A missing one is NaN."""
    try:
        given = unmasked(series)
        if np.asarray(given).dtype.kind not in "OSUT":
            return None, given
    except ValueError:
        raise ValueError("series must have a name or a number for each row.") from None
    labels = np.asarray(given, object)
    texts = [
        None if _is_nameless(x) else x.decode() if isinstance(x, bytes) else str(x)
        for x in labels.flat
    ]
    names = tuple(x for x in dict.fromkeys(texts) if x is not None)
    codes: dict[str | None, float] = {None: np.nan, **{name: i for i, name in enumerate(names)}}
    return names, np.reshape([codes[x] for x in texts], labels.shape)


class Counts(Observations):
    """Censuses of one or more populations, in any order. They are exact, unless under `Observed`.

    Attributes:
        time: the time of the census.
        count: the size, or NaN or masked for a census that was missed. For a structured model it is
            a dict by variable, and a variable that was not counted is hidden.
        series: a number for the population. Names become the numbers of their places in `names`.
            Without it, each line along the last axis is one population.
        names: the names of the series, if they were given by name.
        added: the net number that was put in just after that row's count, also at a missed census.
            A negative number took that many, or all there were.
        added_before: whether they came just before their row's count instead.
        se: the count's known standard error, or NaN. Under `Observed` with `error`, the variance
            of the log count is error² + log(1 + (se/count)²). Other models do not use it.

    >>> aj.Counts(time=[0, 1, 0, 2], count=[5, 7, 9, 4], series=["a", "a", "b", "b"]).names
    ('a', 'b')
    """

    time: jax.Array
    count: jax.Array
    series: jax.Array | None
    added: jax.Array | None
    se: jax.Array | None
    names: tuple[str, ...] | None = eqx.field(static=True)
    added_before: bool = eqx.field(static=True)
    _kind: ClassVar[str] = "counts"

    def __init__(
        self,
        time: ArrayLike,
        count: Sizes,
        series: Any = None,
        added: ArrayLike | None = None,
        se: ArrayLike | None = None,
        *,
        added_before: bool = False,
        origin: Origin | None = None,
    ):
        self.origin, self.names, self.added_before = origin, None, bool(added_before)
        if isinstance(count, Mapping) and not (added is None and se is None):
            raise TypeError("added and se go with one column of counts, and not with variables.")
        if series is not None and not isinstance(series, jax.Array):
            self.names, series = _numbered(series)
        self._store(
            time=_as_times("time", time),
            count=_as_sizes("count", count),
            series=None if series is None else as_floats("series", series),
            added=None if added is None else as_counts("added", added),
            se=None if se is None else as_floats("se", se),
        )

    @property
    def covariates(self) -> dict[str, np.ndarray]:
        """The columns that were read as `covariates=[…]`, with a value for each row."""
        return {} if self.origin is None else self.origin.covariates

    def _with_counts(self, count: ArrayLike) -> "Counts":
        """Other counts of the same design."""
        given = self.time, count, self.series, self.added, self.se
        return Counts(*given, added_before=self.added_before)
