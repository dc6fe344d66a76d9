"""Whether a point is valid, and what the caller is told where it is not."""

import enum
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._batching.stages import brief_stage
from .._numerics.arrays import (
    Either,
    as_floats,
    epsilon,
    fetched,
    in_float64,
    is_traced,
    nearest_whole,
    spans_hosts,
    unmasked,
)
from .._output.warning import warn
from ._base import Model, Rule, at_rows, bounds, parameter_fields, parameters, within_bounds
from ._replay import replay_rates
from ._wrappers import layers, title


class Status(enum.IntEnum):
    """Why a point has no result. `diagnose` gives one for each point.

    Attributes:
        OK: the point has a result, which may be infinite.
        BAD_PARAMETER: a parameter is not finite, is out of bounds, or breaks a constraint.
        BAD_ARGUMENT: a count, a time or a probability is out of range.
        NO_CAPACITY: `n0` was left out, and there is no capacity to start from.
        BAD_RATE: a rate is negative or not finite at a size that the population can reach.
        TOO_MANY_STATES: more states matter than the method's limit.
        TRUNCATED: states above `n_max` matter.
        UNRESOLVED: no method could vouch for the result within its limit of work.
        NO_LAW: the model has no stationary, or no quasi-stationary, distribution.
    """

    OK = 0
    BAD_PARAMETER = 1
    BAD_ARGUMENT = 2
    NO_CAPACITY = 3
    BAD_RATE = 4
    TOO_MANY_STATES = 5
    TRUNCATED = 6
    NO_LAW = 7
    UNRESOLVED = 8


def most_states() -> int:
    """The most states that any method visits. Float32 cannot count much further than 2²⁴."""
    return 10**8 if in_float64() else 16 * 10**6


def is_whole(x: jax.Array) -> jax.Array:
    return (x >= 0) & (x < jnp.inf) & (x == jnp.floor(x))


_COUNT = (is_whole, "be a whole number of at least 0")
_SIZE = (lambda x: (x >= 0) & (x < jnp.inf), "be finite and at least 0")
_DURATION = (lambda x: x >= 0, "be at least 0")
_PROBABILITY = (lambda x: (x >= 0) & (x <= 1), "lie between 0 and 1")
# An argument has the same name, and so the same rule, in every function.
_RULES: dict[str, tuple[Callable[[jax.Array], jax.Array], str]] = {
    **dict.fromkeys(["n0", "n1", "target", "goal", "n_max", "max_events"], _COUNT),
    **dict.fromkeys(["n", "ts", "mean-field n0"], _SIZE),
    **dict.fromkeys(["dt", "horizon", "t_max"], _DURATION),
    **dict.fromkeys(["q", "risk"], _PROBABILITY),
    "duration": _SIZE,
    **dict.fromkeys(["time", "price"], (jnp.isfinite, "be finite")),
    "t": (lambda x: ~jnp.isnan(x), "be a number"),
}

_REASONS = {
    Status.BAD_PARAMETER: "a parameter is invalid",
    Status.BAD_ARGUMENT: "an argument is out of range",
    Status.NO_CAPACITY: "the model has no capacity to start from, so give n0",
    Status.BAD_RATE: (
        "a rate is negative or not finite at a size that the population can reach, "
        "so keep every rate at 0 or above, as with jnp.maximum(rate, 0)"
    ),
    Status.TOO_MANY_STATES: (
        "more states matter than this method's limit of {limit:,}, "
        "so use a smaller population, or wkb.log_mte for the mean time"
    ),
    Status.TRUNCATED: "states above n_max matter, so raise n_max or leave it out",
    Status.UNRESOLVED: (
        "no method reached its accuracy within its limit of work, as the probability is far "
        "smaller than at earlier times; use float64, an earlier time, or a smaller population"
    ),
    Status.NO_LAW: (
        "there is no such distribution, because the population grows without limit or, for a "
        "quasi-stationary one, is not sure to die out; see `regime` and `stationary`"
    ),
}


def _rule(name: str) -> tuple[Callable[[jax.Array], jax.Array], str]:
    """An argument's test and its words. An entry such as `n0[1]` has the rule of its argument."""
    return _RULES[name.partition("[")[0]]


def is_count(name: str) -> bool:
    return _rule(name) is _COUNT


def static_count(name: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    """An argument that sets the shape of an array, and so is one plain whole number."""
    plain = not isinstance(value, jax.core.Tracer | list | tuple)
    array = np.asarray(unmasked(value)) if plain else None
    if array is None or array.ndim or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one whole number, and static under jit: {value!r:.80}.")
    if array.dtype.kind == "f":
        array = nearest_whole(np, array, array.dtype)
    if not (least <= array <= most and float(array).is_integer()):
        within = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} = {value} must be a whole number {within}.")
    return int(array)


def bound_of(n_max: Any) -> float:
    """The user's bound on the states, which is infinite if there is none."""
    return math.inf if n_max is None else float(static_count("n_max", n_max))


def confidence(level: Any) -> float:
    if np.ndim(value := as_floats("level", level)) or not 0 < float(value) < 1:
        raise ValueError(f"level = {level} must be one number between 0 and 1, such as 0.95.")
    return float(level)


def allowed_error(tolerance: Any) -> float | None:
    if tolerance is None:
        return None
    is_number = isinstance(tolerance, int | float | np.number) and not isinstance(tolerance, bool)
    if not is_number:
        raise TypeError(f"tolerance must be one number, and static under jit: {tolerance!r:.80}.")
    if not 0 < tolerance < math.inf:
        raise ValueError(f"tolerance = {tolerance} must be above 0, such as 1e-3, or None.")
    return float(tolerance)


def _conditions(model: Model | None, arguments: Mapping[str, Any]) -> Iterator[tuple[Any, ...]]:
    """Every rule that a point must keep: (kept, status if not, name, value, what it asks)."""
    if model is not None:
        for kept, name, value, text in parameter_rules(model):
            is_argument = name.startswith(("n0[", "n1["))
            status = Status.BAD_ARGUMENT if is_argument else Status.BAD_PARAMETER
            yield kept, status, name, value, text
    for name, x in arguments.items():
        rule, text = _rule(name)
        yield rule(x), Status.BAD_ARGUMENT, name.split()[-1], x, text


def parameter_rules(model: Model) -> Iterator[Rule]:
    values = parameters(model)
    for name, spec in parameter_fields(model).items():
        if spec.metadata.get("is_data"):
            continue
        (lower, upper), strict = bounds(spec), spec.metadata.get("positive")
        text = "be finite"
        text += " and above 0" if strict else f" and at least {lower:g}" * (lower > -math.inf)
        text += f" and at most {upper:g}" * (upper < math.inf)
        yield Rule(within_bounds(spec, values[name]), name, values[name], text)
    for name, lower, _, text in model._limits()[:1]:
        yield Rule(values[name] >= lower * (1 - 2 * epsilon()), name, values[name], text)
    for layer in layers(model):
        yield from layer._rules()


def flag(failed: Any, status: Any) -> jax.Array:
    """`status` where `failed`, and OK elsewhere."""
    return jnp.where(failed, jnp.asarray(status, np.int32), np.int32(Status.OK))


def first_failure(*statuses: jax.Array) -> jax.Array:
    return functools.reduce(lambda a, b: jnp.where(a != Status.OK.value, a, b), statuses)


def check(model: Model | None, arguments: Mapping[str, Any]) -> jax.Array:
    """The status that the values of parameters and arguments give each point."""
    flags = (flag(~kept, status) for kept, status, *_ in _conditions(model, arguments))
    return first_failure(*flags, jnp.asarray(Status.OK, np.int32))


def explain(status: Status, limit: int | None = None) -> str:
    return _REASONS[status].format(limit=limit or most_states())


def report(
    status: Either,
    model: Model,
    arguments: Mapping[str, Any],
    limit: int | None = None,
    reasons: Mapping[Status, str] | None = None,
) -> None:
    """Raise for a single bad point, warn once for a grid, and stay silent under a trace.

    A single point that the caller's own `n_max` cuts short is no mistake, and just gives NaN.
    `reasons` take the place of the usual words for a status.
    """
    if is_traced((status, model, arguments)):
        return
    if spans_hosts(status) and not status.any():  # only a failure is worth gathering
        return
    codes = fetched(status)
    replay_rates(model, codes == Status.BAD_RATE, arguments.get("n0"))
    if not codes.any():
        return
    if codes.ndim == 0 and codes == Status.TRUNCATED:
        return
    index = tuple(int(i) for i in np.argwhere(codes)[0])
    reasons = {**model._reasons, **(reasons or {})}
    reason = reasons.get(Status(codes[index]), explain(Status(codes[index]), limit))
    if codes[index] == Status.TOO_MANY_STATES and Status.TOO_MANY_STATES not in reasons:
        reason = next(filter(None, (x._too_large for x in layers(model))), reason)
    for kept, _, name, value, text in _conditions(model, arguments):
        if not np.broadcast_to(fetched(kept), codes.shape)[index]:
            values = None if value is None else np.broadcast_to(fetched(value), codes.shape)
            shown = "" if values is None else f" = {values[index]:.12g}"
            reason = f"{name}{shown} must {text}"
            break
    if codes.ndim == 0:
        raise ValueError(f"{title(model).partition('(')[0]}: {reason}.")
    warn(
        f"{np.count_nonzero(codes):,} of {codes.size:,} points give NaN. At the first, {index}, "
        f"{reason}. `diagnose` gives the reason for each."
    )


@brief_stage
def _of_parameters(model: Model) -> jax.Array:
    return check(model, {})


def report_first(model: Model) -> None:
    """Raise at the first point of a grid whose parameters are invalid."""
    if (status := fetched(_of_parameters(model))).any():
        model = at_rows(model, status.shape, np.argmax(status != 0))
        report(check(model, {}), model, {})
