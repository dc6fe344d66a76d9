"""The least population that keeps the risk of extinction within a limit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..._batching.placement import entry_point
from ..._batching.stages import array_module, choose, on_host, repeat
from ..._numerics.arrays import float_type, frozen, placed
from ...models._base import Model, require_one_variable
from ...models._chain import flows, is_single_step, longest_jumps
from ...models._grid import Method, evaluate, numbers
from ...models._regimes import awaits_release, in_each_regime, last_release, since, until
from ...models._status import Status, report, static_count
from ...models._wrappers import structure
from ..planning._reach import MOST_HELD
from ..time.contour._problem import Codes, Mask, Rows
from ..time.contour._window import Kind
from ._time_distribution import Request, solve_distribution

# Floats cannot count further, so no larger population is considered.
_LARGEST = 2.0**53
# Sizes tried at once. With the two bounds on larger sizes, they fill a small tile.
_TRIED = 13
# With longer jumps a small population can be safer than the next, so this many are all tried.
_UNORDERED = 5 * _TRIED
# Above this size a risk costs more than its call does, so one size is tried at a time.
_DEAR = 2**11
# A search takes dozens of risks, and in a changing world each takes seconds at this many sizes.
_MOST_IF_CHANGING = 2**17


def _delay(model: Model, ok: Mask, start: Rows, stop: Rows, **_: Rows) -> tuple[Rows, None]:
    """The longest `_time_to_fall` in any regime. It is `inf` if the first environment is given."""
    if structure(model).has_given_environment:
        return jnp.full_like(start, jnp.inf), None
    longest = in_each_regime(lambda x: _time_to_fall(x, start, stop), model).max()
    return longest + jnp.maximum(last_release(model), 0), None


def _largest_lost(model: Model, ok: Mask, target: Rows, **_: Rows) -> tuple[Rows, None]:
    """The largest size that is lost at once. With a release ahead, not even 0 is."""
    return jnp.where(awaits_release(model), -1, target), None


def _time_to_fall(model: Model, start: Rows, stop: Rows) -> Rows:
    """A time that the fall from `stop` to `start` hardly ever takes: its mean and eight spreads."""
    edges = start * (stop / start) ** jnp.linspace(0, 1, 513, dtype=start.dtype)
    gains, losses = jax.vmap(lambda n: flows(model, n))(edges[:-1])
    drift = jnp.where(losses == jnp.inf, jnp.inf, losses - gains)
    time = jnp.where(drift > 0, jnp.diff(edges) / drift, jnp.inf)
    variance = time * max(longest_jumps(model)) * ((gains + losses) / drift) / drift
    return time.sum() + 8 * jnp.sqrt(jnp.nansum(variance))


class _Search(NamedTuple):
    """`high` is the least size so far that is safe, or has no result for the reason `status`."""

    going: Mask
    unsafe: Rows
    high: Rows
    status: Codes


def _candidates(search: _Search, target: Rows, unordered: int) -> tuple[Rows, Mask]:
    """Sizes on a first axis, and which to try: first in turn, and then all over the bracket."""
    xp, (going, unsafe, high, _) = array_module(search, target), search
    steps = np.arange(1, _TRIED + 1, dtype=unsafe.dtype).reshape(-1, *[1] * unsafe.ndim)
    growth = xp.where(unsafe > _DEAR, 3, 12)
    end = xp.where(high < np.inf, high, target + (unsafe - target) * growth)
    spread = xp.floor((end - unsafe) * steps / (_TRIED + 1))
    sizes = unsafe + xp.where(unsafe - target < unordered, steps, xp.maximum(spread, steps))
    is_middle = (steps == (_TRIED + 1) // 2) | (end - unsafe <= _TRIED + 1)
    return sizes, going & (sizes < high) & (is_middle | (unsafe <= _DEAR))


@np.errstate(all="ignore")
def _least_safe(model: Model, arguments: dict[str, Rows], n_max: int | None) -> tuple[Rows, Codes]:
    """The least safe size and its status, by a bracketing search.

    A larger population passes through a lower size first. So that size's risk over the rest of the
    time is a lower bound on its own, which can show that none is safe, or none within reach.
    """
    horizon, risk, target = (on_host(arguments[k]) for k in ("horizon", "risk", "target"))
    request = Request(n_max)
    if not structure(model).is_plain:
        request = request._replace(most_states=_MOST_IF_CHANGING)

    def delays(start: Rows, stop: np.ndarray) -> tuple[Rows, Codes]:
        known = {"start": start, "stop": stop}
        return on_host(evaluate(Method(_delay, 256, footprint=4096), model, arguments, known=known))

    def step(search: _Search) -> _Search:
        xp = array_module(search, horizon, risk)
        sizes, tried = _candidates(search, lost, _TRIED if is_single_step(model) else _UNORDERED)
        largest = xp.max(sizes, axis=0, where=tried, initial=1)
        passed = xp.minimum(largest, np.inf if n_max is None else max(n_max // 2, 1))
        delay = delays(passed, stops)[0]
        rest = xp.fmax(horizon - delay, 0)
        asked = {
            "n0": xp.concatenate([sizes, xp.stack([passed, passed])]),
            "t": xp.concatenate([xp.broadcast_to(horizon, sizes.shape), rest]),
            "target": target,
        }
        wanted = xp.concatenate([tried, search.going & (search.high == np.inf) & (rest > 0)])
        begins = xp.concatenate([xp.zeros_like(sizes), xp.where(rest > 0, delay, 0)])
        cdf = on_host(
            solve_distribution(since(model, begins), asked, Kind.CDF, request, wanted=wanted)
        )
        is_unsafe = wanted & (cdf.log > xp.log(risk))

        ends = tried & ~is_unsafe[:-2]
        high = xp.minimum(search.high, xp.min(sizes, axis=0, where=ends, initial=np.inf))
        unsafe = xp.max(sizes, axis=0, where=tried & (sizes < high), initial=-1)
        unsafe = xp.maximum(search.unsafe, unsafe)
        status = xp.max(cdf.status[:-2], axis=0, where=sizes == high, initial=0)
        status = xp.where(high < search.high, status, search.status)
        is_open = (high == np.inf) | (status != 0)
        none_is_safe, none_within_reach = is_unsafe[-2] & is_open, is_unsafe[-1] & is_open
        status = xp.where(none_within_reach, Status.TOO_MANY_STATES.value, status)
        status = xp.where(none_is_safe, 0, status)
        going = (high > unsafe + 1) & ~none_is_safe & (status != Status.TOO_MANY_STATES.value)
        new = _Search(going, unsafe, xp.where(none_is_safe, np.inf, high), status.astype(np.int32))
        return choose(search.going, new, search)

    _, status = delays(np.ones((), float_type()), np.ones((), float_type()))
    lost = target
    if structure(model).has_pulses:
        lost = on_host(evaluate(Method(_largest_lost, 256), model, arguments)[0])
    stops = np.array([_LARGEST, MOST_HELD], float_type()).reshape(2, *[1] * status.ndim)
    xp = array_module(status, risk, target)
    # A risk of 1 is met by any population.
    ends = lost, xp.where(risk == 1, 0, np.inf)
    unsafe, high = (xp.broadcast_to(x, status.shape).astype(float_type()) for x in ends)
    start = _Search((status == 0) & (high > 0), unsafe, high, status)
    end = repeat(lambda search: search.going.any(), step, start)
    return xp.where(end.status == 0, end.high, np.nan), end.status


@entry_point
def minimum_viable_population(
    model: Model,
    horizon: ArrayLike,
    risk: ArrayLike = 0.05,
    *,
    target: ArrayLike = 0,
    n_max: int | None = None,
) -> jax.Array:
    """The least n0 with P(extinct by `horizon`) ≤ `risk`, as a float.

    It is `inf` where no population up to 2⁵³ is that safe, as when crowding soon brings any
    population down to a capacity that is itself at risk. Pulses at or after the horizon are left
    out; with a release before it, the answer may be 0.

    Args:
        model: a model, or a grid of them.
        horizon, risk: they broadcast with the model.
        target: the quasi-extinction threshold: this size, or a smaller one, counts as extinct.
        n_max: a bound on the states to look at. It is needed under `jit` and `vmap`.

    >>> float(aj.minimum_viable_population(aj.Linear(b=2, d=1), horizon=100, risk=0.01))
    7.0
    """
    require_one_variable(model)
    model, arguments = frozen(model), frozen(numbers(horizon=horizon, risk=risk, target=target))
    n_max = None if n_max is None else static_count("n_max", n_max, least=1)
    value, status = _least_safe(until(model, arguments["horizon"]), arguments, n_max)
    report(status, model, arguments, MOST_HELD)
    return placed(value)
