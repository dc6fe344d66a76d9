"""The distribution of the extinction time at many times, from its values at a few.

It is analytic in u = log t. So where a panel of u holds many times of one question, it is solved at
the panel's Chebyshev points, and interpolated. The last coefficients give the error, and a time for
which that is too large is solved by itself.
"""

import functools
import math
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._batching.sharding import spans_devices
from ..._batching.stages import array_module, choose, lightly, on_host
from ..._numerics.arrays import Either, float_type, frozen
from ...models._base import Model, at_rows, broadcast_shape, parameters
from ...models._start import survey
from ...models._wrappers import structure
from ..planning._refinement import tolerance
from ..time.contour._problem import Mask, Rows
from ..time.contour._window import Kind
from ._time_distribution import LogProbability, Request, solve_distribution

# It is analytic within π/2 of the real u, so these nodes give 13 digits on a panel of this width.
_NODES, _WIDTH = 32, 2.5
# Counted down from the latest time. Earlier times are few, and are solved by themselves.
_PANELS = 6
# With fewer times to a question, its panels would cost as much as they save.
_FEWEST_TIMES = 3 * _NODES

_ANGLES = np.pi * (np.arange(_NODES) + 0.5) / _NODES
_TO_COEFFICIENTS = (
    np.cos(np.outer(np.arange(_NODES), _ANGLES)) * np.r_[1, [2] * (_NODES - 1)][:, None] / _NODES
)


class Questions(NamedTuple):
    """About the time to extinction. The model's fields are single, or have one entry for each."""

    model: Model
    n0: Float[Either, " questions"]
    target: Float[Either, " questions"]
    kind: Int[Either, " questions"]

    def ask(
        self,
        which: Int[Either, "*rows"],
        t: Rows,
        request: Request,
        log_scale: Rows | float,
        wanted: Mask | bool,
    ) -> LogProbability:
        n0, target, kind = (array_module(x, which).asarray(x)[which] for x in self[1:])
        model = at_rows(self.model, self.n0.shape, which)
        asked = {"n0": n0, "t": t, "target": target}
        return solve_distribution(model, asked, kind, request, log_scale=log_scale, wanted=wanted)


@lightly
def _interpolated(
    xp: ModuleType, nodes: LogProbability, panel: Int[Either, " rows"], x: Rows
) -> tuple[LogProbability, Rows]:
    """At x from −1 to 1 in each row's panel; and the error.

    A front is smoother as a logarithm, and a sum of exponentials as itself, so both are tried.
    """
    is_sound = xp.all(xp.isfinite(nodes.log) & (nodes.status == 0), axis=1, keepdims=True)
    log = xp.where(is_sound, nodes.log, 0)
    peak = frozen(log.max(axis=1, keepdims=True))
    derivatives = xp.concatenate([nodes.derivative[..., None], nodes.derivatives], axis=2)
    value = xp.exp(log - peak)[..., None]
    forms = xp.concatenate(
        [log[..., None], value, frozen(derivatives), frozen(value * derivatives)], axis=2
    )
    product = np.matmul if xp is np else functools.partial(xp.matmul, precision="highest")
    coefficients = product(_TO_COEFFICIENTS.astype(x.dtype), forms)

    later = last = 0 * coefficients[panel, 0]  # Clenshaw's recurrence
    for k in range(_NODES - 1, 0, -1):
        later, last = last, coefficients[panel, k] + 2 * x[:, None] * last - later
    series = coefficients[panel, 0] + x[:, None] * last - later

    tails = 3 * abs(frozen(coefficients[:, -3:, :2])).sum(axis=1)[panel]
    value_error = (tails[:, 1] + 8 * np.finfo(x.dtype).eps) / xp.maximum(frozen(series[:, 1]), 0)
    by_value = value_error < tails[:, 0]
    value = xp.where(by_value, series[:, 1], 1)
    log = xp.where(by_value, xp.log(value) + peak[panel, 0], series[:, 0])
    of_log, of_value = xp.split(frozen(series[:, 2:]), 2, axis=1)
    derivatives = xp.where(by_value[:, None], of_value / frozen(value)[:, None], of_log)
    error = xp.where(is_sound[panel, 0], xp.where(by_value, value_error, tails[:, 0]), np.inf)
    status = xp.zeros(len(x), np.int32)
    return LogProbability(log, derivatives[:, 0], derivatives[:, 1:], status), error


@np.errstate(all="ignore")
def solve_at_many_times(
    questions: Questions,
    which: Int[Either, " rows"],
    t: Rows,
    request: Request,
    log_scale: Rows | float = 0.0,
    wanted: Mask | bool = True,
) -> LogProbability:
    """`solve_distribution` for each row's question, `which`, at the row's time."""
    if len(t) < _FEWEST_TIMES * len(questions.n0):
        return questions.ask(which, t, request, log_scale, wanted)
    count, xp = len(questions.n0) * _PANELS, array_module(which, t, log_scale, wanted)
    is_usual = wanted & (t > 0) & (t < np.inf) & xp.isfinite(log_scale)
    u = xp.log(xp.where(is_usual, t, 1)) + xp.where(is_usual, log_scale, 0).astype(t.dtype)
    latest = xp.max(frozen(u), where=is_usual, initial=-np.finfo(u.dtype).max / 2)
    place = xp.floor((latest - frozen(u)) / _WIDTH)
    is_usual &= place < _PANELS
    place = xp.where(is_usual, place, 0)
    panel = which * _PANELS + place.astype(np.int32)
    length = {"minlength" if xp is np else "length": count}
    is_busy = xp.bincount(panel, is_usual.astype(u.dtype), **length) > _NODES

    depths = np.arange(count)[:, None] % _PANELS + (1 - np.cos(_ANGLES)) / 2
    owners, at = np.arange(count)[:, None] // _PANELS, latest - _WIDTH * depths.astype(u.dtype)
    nodes = questions.ask(owners, np.ones((), u.dtype), request, at, is_busy[:, None])
    x = xp.where(is_usual, 1 - 2 * ((latest - u) / _WIDTH - place), 0)
    interpolated, error = on_host(_interpolated(on_host(nodes), panel, x))
    xp, size = array_module(interpolated.log, error), abs(frozen(interpolated.log))
    # A risk or a survival near 1 is to keep the relative accuracy of its complement.
    is_density = xp.asarray(questions.kind)[which] == Kind.DENSITY.value
    is_accurate = error <= tolerance() * xp.maximum(size, 1)
    is_accurate &= is_density | (error <= 10 * tolerance() * size)
    if structure(questions.model).has_clock:  # the nodes do not show a jump that lies outside them
        is_accurate &= abs(frozen(x)) <= np.cos(_ANGLES[0])
    left = wanted & ~(is_usual & is_busy[panel] & is_accurate)
    return choose(left, on_host(questions.ask(which, t, request, log_scale, left)), interpolated)


def solve_on_grid(
    model: Model,
    arguments: Mapping[str, Rows],
    kind: Kind | Array,
    request: Request,
    log_scale: Rows | float = 0.0,
    wanted: Mask | bool = True,
) -> LogProbability:
    """`solve_distribution` for times to extinction. Along some axes, only the time may vary.

    An array of kinds holds densities and survivals.
    """
    timeless = {name: x for name, x in arguments.items() if name != "t"}
    own = broadcast_shape({**parameters(model), **timeless})
    shape = broadcast_shape({**parameters(model), **arguments, "kind": kind, "scale": log_scale})
    kinds = np.array([kind] if isinstance(kind, Kind) else [Kind.DENSITY, Kind.SURVIVAL], np.int32)
    has_few_times = math.prod(shape) <= _FEWEST_TIMES * math.prod(own) * len(kinds)
    if has_few_times or spans_devices((model, arguments, log_scale)):
        return solve_distribution(
            model, arguments, kind, request, log_scale=log_scale, wanted=wanted
        )

    def flat(x: Either | float, shape: tuple[int, ...]) -> Either:
        return array_module(x).broadcast_to(on_host(x), shape).ravel()

    # A structured model holds its own start.
    status: Either = np.zeros((), np.int32)
    starts: Either = np.zeros((), float_type())
    if not structure(model).variables:
        start, status = survey(model, timeless)
        starts = start.n0
    points = np.arange(math.prod(own)).reshape(own)
    each = np.repeat(points.ravel(), len(kinds))
    n0, target = (flat(x, own)[each] for x in (starts, arguments["target"]))
    questions = Questions(at_rows(model, own, each), n0, target, np.tile(kinds, points.size))
    which = flat(points * len(kinds) + (on_host(kind) - kinds[0]), shape)
    t, log_scale, wanted = (flat(x, shape) for x in (arguments["t"], log_scale, wanted))
    probability = solve_at_many_times(questions, which, t, request, log_scale, wanted)
    probability = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), probability)
    status = on_host(status)
    xp = array_module(status, probability.status)
    return probability._replace(status=xp.where(status == 0, probability.status, status))
