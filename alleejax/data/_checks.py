"""What makes a row of data impossible, whatever the model."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._batching.stages import array_module
from .._numerics.arrays import concrete

# `Extinctions`, `Establishments` or `Counts`. They call these checks, so their `_kind` tells which.
Data = Any

EXHAUSTED = (
    "this run was out of its budget of events, which is not fair censoring. "
    "Simulate again with a larger max_events or a smaller t_max"
)
_IF_MARKS = ". If it marks a missing count, give missing={0:.12g}"
_IF_LOGARITHMS = ". If these are logarithms, give log_base to undo them"
_REMEDIES = (
    f"{_IF_LOGARITHMS}. If they are densities, give scale, the area or volume to multiply them by. "
    "Only if they are estimates of a count, ask for round_counts"
)
_IF_ESTIMATES = (
    ". Estimates can also be read with whole=False, and fitted under Observed with error="
)


class Gaps(NamedTuple):
    """The flat positions of each census and of the next in its series, where `real`."""

    first: Any
    second: Any
    real: Any


class Leniency(NamedTuple):
    """Which rows are allowed.

    Attributes:
        whole: whether sizes must be whole numbers. Counts with errors need not be.
        repeat_visits: whether a series may have several counts at one time, as those may.
        from_zero: whether a population may start from 0, as it can with a release.
    """

    whole: bool = True
    repeat_visits: bool = False
    from_zero: bool = False


_STRICT = Leniency()


def series_numbers(data: Data) -> Any:
    """The series of each row. Without `data.series`, each line along the last axis is one."""
    if data.series is not None:
        return data.series.ravel()
    return np.arange(data.time.size) // max((1, *data.shape)[-1], 1)


def in_total(x: Any) -> Any:
    """A column; or the sum of a dict of them by variable, which is NaN where all of them are."""
    if not isinstance(x, dict):
        return x
    columns = array_module(x).stack(list(x.values()))
    xp = array_module(columns)
    return xp.where(xp.isnan(columns).all(axis=0), np.nan, xp.nansum(columns, axis=0))


def gaps(data: Data, xp: Any) -> Gaps:
    """Pair each census with the next that was not missed. `xp` is `jax.numpy` for traced data."""
    time, missed = data.time.ravel(), xp.isnan(in_total(data.count)).ravel()
    series = series_numbers(data)
    order = xp.lexsort((time, series, missed))
    first, second = order[:-1], order[1:]
    series = xp.asarray(series)
    return Gaps(first, second, (series[first] == series[second]) & ~missed[second])


def real_gaps(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """`first` and `second` of the gaps that are real, for data in NumPy."""
    first, second, real = gaps(data, np)
    return first[real], second[real]


def _faults(
    data: Data, xp: Any, rounding: bool, allowed: Leniency
) -> Iterator[tuple[Any, str, Any]]:
    """For each rule: the rows that break it, a message, and the values to format into that."""

    def sizes(name: str, x: Any, optional: bool = False) -> Iterator[tuple[Any, str, Any]]:
        if isinstance(x, dict):
            for variable, column in x.items():
                label = f"{name}[{variable!r}]".replace("{", "{{").replace("}", "}}")
                yield from sizes(label, column, optional)
            return
        remedy = _REMEDIES * rounding + _IF_ESTIMATES * (data._kind == "counts")
        yield xp.isnan(x) & (not optional), f"{name} is missing", x
        yield x < 0, name + " = {0:.12g} is negative" + (_IF_MARKS + _IF_LOGARITHMS) * rounding, x
        broken = (x == xp.inf) | ((x > xp.floor(x)) & allowed.whole)
        yield broken, name + " = {:.12g} is not a whole number" + remedy, x

    n0 = in_total(getattr(data, "n0", 1))
    is_empty = (n0 == 0) & (not allowed.from_zero)
    if data._kind == "extinctions":
        time, dead = data.time, data.extinct
        if data.exhausted is not None and not rounding:
            yield data.exhausted, EXHAUSTED, time
        yield from sizes("n0", data.n0)
        yield xp.isnan(time), "time is missing", time
        yield time < 0, "time = {:.12g} is negative", time
        yield dead & (time == xp.inf), "extinction cannot be at time inf", time
        yield is_empty, "n0 is 0, so there was no population to follow", time
        if data.last_seen is not None:
            yield data.last_seen < 0, "last_seen = {:.12g} is negative", data.last_seen
            yield data.last_seen > time, "last_seen = {:.12g} is later than time", data.last_seen
    elif data._kind == "establishments":
        yield from sizes("n0", data.n0)
        yield from sizes("goal", data.goal)
        # Which variables are in the size is up to the model.
        reached = (n0 >= data.goal) & (not isinstance(data.n0, dict))
        yield reached & ~data.established, "it failed, but n0 = {:.12g} meets the goal", n0
        yield is_empty & ~reached & data.established, "it established from n0 = 0", n0
    elif data._kind == "counts":
        yield from sizes("count", data.count, optional=True)
        counted = ~xp.isnan(in_total(data.count))
        if data.se is not None:
            yield (data.se < 0) | (data.se == xp.inf), "se = {:.12g} is no standard error", data.se
        if (added := data.added) is not None:
            yield counted & xp.isnan(added), "added is missing. If none were, write 0", added
            is_broken = (added > xp.floor(added)) | xp.isinf(added)
            yield is_broken, "added = {:.12g} is not a whole number", added
            counted = counted | (abs(added) > 0)
        yield counted & ~xp.isfinite(data.time), "time is missing or infinite", data.time
        if data.series is not None:
            yield counted & xp.isnan(data.series), "series is missing", data.time


def _repeats(data: Data, xp: Any) -> tuple[Gaps, Any]:
    pairs, time = gaps(data, xp), data.time.ravel()
    return pairs, pairs.real & (time[pairs.first] == time[pairs.second])


def place(data: Data, i: int) -> str:
    """How a message names the row at a flat position."""
    if data.origin is not None and len(data.origin.rows) == data.shape[0] and len(data.shape) == 1:
        return f"{data.origin.name}, row {data.origin.rows[i]}"
    index = [int(x) for x in np.unravel_index(i, data.shape)] or [0]
    return f"{type(data).__name__}, row {index[0] if len(index) == 1 else tuple(index)}"


def check_rows(
    data: Data,
    name: Callable[[int], str] | None = None,
    rounding: bool = False,
    allowed: Leniency = _STRICT,
) -> Any:
    """Raise at the first impossible row. For traced data, return whether all are possible.

    `rounding` is for a reader, which can round counts, and which keeps exhausted runs.
    """
    known, name = concrete(data), name or (lambda i: place(data, i))
    is_once = data._kind == "counts" and not allowed.repeat_visits
    if known is None:
        faults = [jnp.any(where) for where, *_ in _faults(data, jnp, rounding, allowed)]
        faults += [jnp.any(_repeats(data, jnp)[1])] if is_once else []
        return ~jnp.any(jnp.stack(faults))
    for where, text, values in _faults(known, np, rounding, allowed):
        if np.any(where):
            i, more = int(np.argmax(where)), np.count_nonzero(where) - 1
            also = f" The same holds for {more} more." if more else ""
            raise ValueError(f"{name(i)}: {text.format(values.flat[i])}.{also}")
    if is_once:
        pairs, repeated = _repeats(known, np)
        if np.any(repeated):
            first, second = (int(x[np.argmax(repeated)]) for x in (pairs.first, pairs.second))
            raise ValueError(
                f"{name(second)}: a second count at the time of {name(first)}. "
                "Keep one of them, or name the columns that tell populations apart as series. "
                "Repeat visits can be read with repeat_visits=True, and fitted under Observed."
            )
    return np.True_
