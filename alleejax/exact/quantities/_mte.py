"""The exact mean time to extinction."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..._batching.placement import entry_point
from ..._batching.schedule import on_accelerator
from ..._batching.stages import array_module, choose, on_host
from ..._numerics.arrays import Either, float_type, frozen, has_tracers, is_plain, may_hold
from ...models._adjoint import evaluate_with_adjoint, has_many_weights
from ...models._base import Model, broadcast_shape, parameters, with_parameters
from ...models._chain import is_single_step
from ...models._distribution import InitialDistribution, checked_chances, started
from ...models._grid import Method, evaluate, numbers
from ...models._located import located
from ...models._probing import is_probed
from ...models._regimes import since
from ...models._start import Start, survey
from ...models._status import Status, report
from ...models._structured import ByVariable
from ...models._wrappers import structure
from ..chain._stream import front_footprint
from ..fast._by_segments import FEW_STATES
from ..fast._downward import suits
from ..planning._tail import with_closed_tail
from ..time.contour._problem import Codes, Mask, Rows
from ._lifetimes import solve_lifetime
from ._mte_kernel import Effort, on_tile, with_adjoint
from ._totals import reverse_footprint

# Up to this many states, sorting points by their cost would take longer than it saves.
_SHORT = 400
Beginning = ByVariable | InitialDistribution | None


class MeanTime(NamedTuple):
    log: jax.Array
    status: jax.Array


class _Problem:
    """A grid of mean times. Its starts are surveyed at most once, and only if they are needed."""

    def __init__(self, model: Model, arguments: dict[str, jax.Array]):
        self.model, self.arguments = model, arguments
        width = 4096 if is_single_step(model) else 1024
        self.method = Method(on_tile, width, front_footprint(model), on_tiles=True)

    @functools.cached_property
    def surveyed(self) -> tuple[Start, Codes]:
        return survey(self.model, self.arguments)

    def with_starts(self, **known: Rows) -> dict[str, Any]:
        """The inputs of `evaluate`, with the survey's results among them."""
        (n0, horizon, far_drift, *_), status = self.surveyed
        rest = {name: x for name, x in self.arguments.items() if name != "n0"}
        known |= {"n0": n0, "horizon": horizon, "far_drift": far_drift}
        return {"arguments": rest, "known": known, "status": status}

    def solve(self, effort: Effort, cost: Rows, **known: Rows) -> MeanTime:
        """A landscape in closed form is faster to recompute in the kernel than to pass to it."""
        own = {"arguments": self.arguments, "known": known}
        inputs = self.with_starts(**known) if is_probed(self.model) else own
        options = {"effort": effort}
        return MeanTime(*evaluate(self.method, self.model, options=options, cost=cost, **inputs))

    def short_points(self) -> MeanTime:
        """Solves the points of up to `_SHORT` states, in the grid's order. The others are NaN."""
        shape = broadcast_shape({**parameters(self.model), **self.arguments})
        fills_a_tile = math.prod(shape) >= self.method.width
        effort = Effort(False, not on_accelerator(), has_bounded_rates=fills_a_tile)
        short = np.asarray(_SHORT, float_type())
        return self.solve(effort, cost=short, most_span=short)

    def finished(self, mean: MeanTime, left: Mask, is_thorough: bool) -> MeanTime:
        """Fills in the points that are `left`, in the order of their cost."""
        span, every = on_host(self.surveyed[0].span), np.asarray(np.inf, float_type())
        most_span, cost = choose(left, (every, span), (-every, np.zeros_like(every)))
        effort = Effort(is_thorough, not on_accelerator() or may_hold(cost > FEW_STATES))
        return choose(left, self.solve(effort, cost, most_span=most_span), mean)


def _unsolved(mean: MeanTime) -> Mask:
    log, status = on_host(frozen(mean))
    return array_module(log, status).isnan(log) & (status == Status.OK.value)


def solve_mte(model: Model, arguments: dict[str, jax.Array]) -> MeanTime:
    """Where the values are known, a method is compiled and run only if a point needs it."""
    if not structure(model).is_plain:
        return MeanTime(*solve_lifetime(model, arguments))
    if structure(model).has_noise:
        model = with_closed_tail(model, survey(model, arguments)[0])
    problem = _Problem(model, arguments)
    if has_many_weights(model):
        (log, *_), status = evaluate_with_adjoint(
            Method(with_adjoint, 1, reverse_footprint(model)),
            model,
            value_only=problem.method,
            cost=problem.surveyed[0].span,
            **problem.with_starts(),
        )
        return MeanTime(log, status)
    if not (suits(model) and is_plain((model, arguments))):
        return problem.solve(Effort(), problem.surveyed[0].span)
    mean = problem.short_points()
    if not may_hold(left := _unsolved(mean)):
        return mean
    if not may_hold(left & (on_host(problem.surveyed[0].far_drift) >= 0)):
        mean = problem.finished(mean, left, is_thorough=False)
    left = _unsolved(mean)
    return problem.finished(mean, left, is_thorough=True) if may_hold(left) else mean


def mean_from_sizes(
    model: Model,
    sizes: Float[ArrayLike, " starts"],
    chances: Float[Either, "*#grid starts"],
    arguments: dict[str, jax.Array],
) -> MeanTime:
    """log Σ chance · τ(size), in a world that does not change. `arguments` have no n0."""
    values, arguments = jax.tree.map(lambda x: x[..., None], (parameters(model), arguments))
    # A start that cannot happen takes no work, and no part in the status.
    is_possible = np.ones((), bool) if has_tracers(chances) else np.asarray(chances) != 0
    starts = numbers(n0=np.where(is_possible, sizes, 0) + np.zeros(chances.shape))
    logs, status = solve_mte(with_parameters(model, values), arguments | starts)
    return MeanTime(*_mixed(logs, status, chances))


@jax.jit
def _mixed(logs: Array, status: Array, chances: Array) -> tuple[Array, Array]:
    chances = jnp.broadcast_to(chances, logs.shape)
    status = jnp.where(jnp.isnan(chances), Status.BAD_ARGUMENT.value, status)
    # Skipping impossible starts hides no bad parameter, since that flags the possible ones too.
    status = jnp.max(status, axis=-1, where=chances != 0, initial=0)
    peak = frozen(jnp.max(logs, axis=-1, where=chances > 0, initial=-np.inf))
    is_usual = jnp.isfinite(logs) & jnp.isfinite(peak)[..., None]
    # A start without a chance may have a far longer time, which only its derivative shows.
    most = math.log(np.finfo(logs.dtype).max) - 1
    ratios = jnp.exp(jnp.minimum(jnp.where(is_usual, logs - peak[..., None], 0), most))
    total = jnp.sum(jnp.where(is_usual, chances, 0) * ratios, axis=-1)
    log = peak + jnp.log(jnp.where(jnp.isfinite(peak), total, 1))
    return jnp.where(status == 0, log, np.nan), status


def mean_from(
    model: Model, n0: Beginning, target: ArrayLike, n_max: ByVariable | None
) -> tuple[MeanTime, Model, dict[str, jax.Array]]:
    """The mean time from any kind of start, with the model and arguments that `report` needs."""
    if structure(model).variables:
        model, arguments = located(model, n0, n_max), numbers(target=target)
        return solve_mte(model, arguments), model, arguments
    if not isinstance(n0, InitialDistribution):
        arguments = numbers(n0=n0, target=target, n_max=n_max)
        return solve_mte(model, arguments), model, arguments
    arguments, chances = numbers(target=target, n_max=n_max), checked_chances(model, n0)
    if structure(model).is_plain:
        sizes = np.arange(chances.shape[-2])
        return mean_from_sizes(model, sizes, chances[..., 0], arguments), model, arguments
    future, highest = started(since(model, n0.time), chances)
    return solve_mte(future, arguments | {"n0": highest}), model, arguments


@entry_point
def log_mte(
    model: Model,
    n0: Beginning = None,
    *,
    target: ArrayLike = 0,
    n_max: ByVariable | None = None,
) -> jax.Array:
    """The logarithm of the exact mean time until the population is `target` or smaller.

    τ solves Σ_r W_r(n) (τ(n + r) − τ(n)) = −1, with τ = 0 up to the target. For single steps,

        τ(m) = Σ_{k=1..m} Σ_{i≥k} (1/d(i)) Π_{j=k..i−1} b(j)/d(j).

    Args:
        model: a model, or a grid of them.
        n0: the starting size, or an `InitialDistribution`. The default is the capacity,
            rounded down. A structured model needs it, by variable.
        target: the quasi-extinction threshold: this size, or a smaller one, counts as extinct.
        n_max: a bound on the states to look at. The result is NaN where higher ones matter.

    Returns:
        An array of the shape that the model and the arguments broadcast to. It is `inf` where
        extinction is not certain or its mean time diverges, and `-inf` where n0 ≤ target.

    >>> round(float(aj.log_mte(aj.Cooperative(mu=50, lam=2, gamma=25, beta=0.06))), 3)
    59.67
    """
    (value, status), model, arguments = mean_from(model, n0, target, n_max)
    report(status, model, arguments)
    return value


@entry_point
def mte(
    model: Model,
    n0: Beginning = None,
    *,
    target: ArrayLike = 0,
    n_max: ByVariable | None = None,
) -> jax.Array:
    """exp(`log_mte`). It overflows to `inf` above about 1e308, or 3e38 in float32.

    >>> round(float(aj.mte(aj.Linear(b=0, d=2), n0=2)), 6)
    0.75
    """
    return exp_of(log_mte(model, n0, target=target, n_max=n_max))


@jax.jit
def exp_of(log_time: jax.Array) -> jax.Array:
    """exp, without letting a masked point's NaN reach the gradients of the others."""
    finite = log_time < jnp.log(jnp.finfo(log_time.dtype).max)
    return jnp.where(finite, jnp.exp(jnp.where(finite, log_time, 0)), log_time + jnp.inf)


@entry_point
def diagnose(
    model: Model,
    n0: Beginning = None,
    *,
    target: ArrayLike = 0,
    n_max: ByVariable | None = None,
) -> jax.Array:
    """The `Status` code of each point, as integers: OK, or why `log_mte` is NaN there.

    >>> codes = aj.diagnose(aj.Logistic(b=[2, -1, 2], d=1, K=[50, 50, 1e12]))
    >>> [aj.Status(code).name for code in codes.tolist()]
    ['OK', 'BAD_PARAMETER', 'TOO_MANY_STATES']
    """
    return mean_from(frozen(model), frozen(n0), target, n_max)[0].status


def checked_start(
    model: Model, values: Mapping[str, ArrayLike], status: Codes, needs_time: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's start and status, given the status of its mean time. A single bad point raises.

    Unless the caller `needs_time`, a point is not bad for having too many states.
    """
    arguments = numbers(n0=values.get("n0"), target=values.get("target", 0))
    is_excused = (np.asarray(status) == Status.TOO_MANY_STATES) & (not needs_time)
    report(status := np.where(is_excused, 0, status), model, arguments)
    if structure(model).variables:  # it holds its own start
        return np.zeros(status.shape), status
    if "n0" not in arguments or status.any():
        return np.asarray(survey(model, arguments)[0].n0), status
    return np.broadcast_to(arguments["n0"], status.shape), status


def start_and_mean_time(
    model: Model, values: Mapping[str, ArrayLike], needs_time: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's start, log MTE and status. The checks are those of `checked_start`."""
    log, status = solve_mte(model, numbers(n0=values.get("n0"), target=values.get("target", 0)))
    start, checked = checked_start(model, values, status, needs_time)
    return start, np.asarray(log), checked
