"""Exact stochastic paths and extinction times."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._batching.derivatives import without_derivatives
from .._batching.placement import entry_point
from .._batching.workers import cores
from .._numerics.arrays import align, as_floats, frozen
from .._numerics.threefry import as_keys, words_of
from ..data._observations import Extinctions
from ..models._base import Model, broadcast_shape, parameters
from ..models._grid import Method, evaluate, numbers
from ..models._located import located
from ..models._start import survey
from ..models._status import check, first_failure, report, static_count
from ..models._structured import ByVariable, by_variable
from ..models._wrappers import variables_of
from ._cost import warn_of_noise
from ._lanes import Outcome, run_all

MAX_EVENTS = 10**7
_MOST_RUNS_A_TILE = 16384
# The floats of a lane's block of events, for an accelerator that has few runs to a lane.
_RUN_FOOTPRINT = 400
# With this many, lanes are idle for little of the time, as a tile's last runs end.
_RUNS_A_LANE = 64


class Paths(NamedTuple):
    """Simulated sizes over time, from `simulate`.

    Attributes:
        count: the size at each time, of shape `(*grid, runs, len(ts))`. It is a float, so that it
            can be NaN from the time when a run is out of budget, and at an invalid point. A
            structured model adds a last axis of variables.
        exhausted: whether the run used up `max_events` before the last time.
        events: how many events it had by then.
    """

    count: jax.Array  # type: ignore[assignment]
    exhausted: jax.Array
    events: jax.Array


class PathsInEnvironments(NamedTuple):
    """`Paths`, with the `environment` of `Switching` at each time, as `(*grid, runs, len(ts))`."""

    count: jax.Array  # type: ignore[assignment]
    exhausted: jax.Array
    events: jax.Array
    environment: jax.Array


def _run(
    key: Any,
    model: Model,
    given: dict,
    runs: int,
    first_run: int,
    status: Any = None,
    **options: Any,
) -> tuple[Outcome, jax.Array]:
    """The outcomes, with the runs' axis after the grid's, and each point's status."""
    runs = static_count("runs", runs, most=2**31)
    first_run = static_count("first_run", first_run, most=2**32 - runs)
    keys, model, given = as_keys(key), frozen(model), frozen(given)
    shape = broadcast_shape({**parameters(model), **given, "key": keys})
    # Points that share a key are told apart by their position.
    own = (1,) * (len(shape) - keys.ndim) + keys.shape
    sharing = [size if keyed == 1 else 1 for size, keyed in zip(shape, own, strict=True)]
    known = dict(zip(["key0", "key1"], words_of(keys), strict=True))
    known["point"] = jax.device_put(np.arange(math.prod(sharing), dtype=np.uint32).reshape(sharing))
    # With the runs on the first axis, every tile gets its share of the slow points.
    index = np.arange(first_run, first_run + runs).astype(np.uint32)
    known["index"] = jax.device_put(index.reshape(runs, *[1] * len(shape)))

    total = max(runs * math.prod(shape), 1)
    tiles = cores() * math.ceil(total / cores() / _MOST_RUNS_A_TILE)
    footprint = _RUN_FOOTPRINT + 4 * len(options["ts"])
    footprint *= max(len(variables_of(model)), 1)
    method = Method(run_all, math.ceil(total / tiles), footprint, _RUNS_A_LANE, on_tiles=True)
    return _by_point(*evaluate(method, model, given, known=known, options=options, status=status))


@jax.jit
def _by_point(outcome: Outcome, status: jax.Array) -> tuple[Outcome, jax.Array]:
    """A bad rate that one run meets spoils its whole point: the other runs are no fair sample."""
    worst = status.max(axis=0, initial=0)

    def arrange(x: jax.Array) -> jax.Array:
        blank = jnp.nan if jnp.issubdtype(x.dtype, jnp.floating) else jnp.zeros_like(x)
        return jnp.moveaxis(jnp.where(align(worst[None], x) == 0, x, blank), 0, worst.ndim)

    return jax.tree.map(arrange, outcome), worst


@entry_point
def simulate(
    key: jax.Array,
    model: Model,
    n0: ByVariable | None,
    ts: ArrayLike,
    *,
    runs: int,
    max_events: ArrayLike = MAX_EVENTS,
    first_run: int = 0,
    environment: bool = False,
) -> Any:
    """Exact paths of the population, by Gillespie's direct method.

    A run depends on the key, its grid point and its index, and on nothing else.

    Args:
        key: one key, or an array of keys that broadcasts with the grid.
        model: a model, or a grid of them.
        n0: the size at time 0. None is the capacity, rounded down.
        ts: the times at which to count, in any order.
        runs: how many runs at each point.
        max_events: the most events that a run may have. Its later counts are NaN.
        first_run: the index of the first run, to add runs to earlier ones.
        environment: whether to return `PathsInEnvironments`, and not `Paths`.

    >>> paths = aj.simulate(jax.random.key(0), aj.Linear(b=0, d=1), 20, [0, 99], runs=2)
    >>> paths.count.tolist()
    [[20.0, 0.0], [20.0, 0.0]]
    """
    model, n0, ts = without_derivatives("simulate", (model, n0, ts))
    times: Any = as_floats("ts", ts)
    if any((sharding := jax.typeof(times).sharding).spec):  # they are no axis of the grid
        place = sharding if isinstance(times, jax.core.Tracer) else times.sharding
        times = jax.reshard(times, place.update(spec=jax.sharding.PartitionSpec()))
    if times.ndim != 1 or not times.size:
        raise ValueError(f"ts must be a list of at least one time, not of shape {times.shape}.")
    model, arguments = _checked(model, n0, max_events=max_events)
    given, status = _with_start(model, arguments)
    order = jnp.argsort(times)
    worst = {"ts": jnp.where(times.min() < 0, times.min(), times.max())}
    status = first_failure(status, check(None, worst))
    warn_of_noise(model, given, static_count("runs", runs), times)
    outcome, status = _run(
        key,
        model,
        given,
        runs,
        first_run,
        status,
        ts=times[order],
        absorbing=False,
        with_environments=bool(environment),
    )
    report(status, model, arguments | worst)
    counts = jnp.take(outcome.counts, jnp.argsort(order), axis=outcome.events.ndim)
    paths = Paths(counts, outcome.exhausted, outcome.events)
    if outcome.environments is None:
        return paths
    return PathsInEnvironments(*paths, outcome.environments[..., jnp.argsort(order)])


@entry_point
def advance(key: jax.Array, model: Model, n0: ArrayLike, dt: ArrayLike) -> jax.Array:
    """The size of one run at each point after its own time `dt`, or NaN if it is out of budget."""
    given = numbers(n0=n0, t_max=dt, max_events=MAX_EVENTS)
    forever = as_floats("ts", [math.inf])
    return _run(key, model, given, 1, 0, ts=forever, absorbing=False)[0].counts[..., 0, 0]


def _checked(model: Model, n0: ByVariable | None, **others: ArrayLike) -> tuple[Model, dict]:
    """A structured model holds its own start."""
    if variables_of(model):
        return located(model, n0), numbers(**others)
    return model, numbers(n0=n0, **others)


def _with_start(model: Model, given: dict[str, jax.Array]) -> tuple[dict[str, jax.Array], Any]:
    if "n0" in given or variables_of(model):
        return given, np.zeros((), np.int32)
    start, status = survey(model, given)
    return given | {"n0": start.n0}, status


@entry_point
def simulate_extinction(
    key: jax.Array,
    model: Model,
    n0: ByVariable | None = None,
    *,
    runs: int,
    t_max: ArrayLike = math.inf,
    max_events: ArrayLike = MAX_EVENTS,
    first_run: int = 0,
) -> Extinctions:
    """The extinction times of the runs that `simulate` gives, with the shape `(*grid, runs)`.

    A run is extinct when it is first at 0 with no release ahead.

    A run is `extinct` at its `time`; or is `exhausted`, and its `time` is that of its last event;
    or is neither, and was alive at its `time`, which is `t_max`. An invalid point's times are NaN.

    >>> model = aj.Linear(b=[0, 2], d=1)
    >>> data = aj.simulate_extinction(jax.random.key(0), model, 50, runs=3, max_events=500)
    >>> data.extinct.tolist(), data.exhausted[1].tolist()
    ([[True, True, True], [False, False, False]], [True, True, True])
    """
    model, n0, t_max = without_derivatives("simulate_extinction", (model, n0, t_max))
    model, arguments = _checked(model, n0, t_max=t_max, max_events=max_events)
    given, status = _with_start(model, arguments)
    warn_of_noise(model, given, static_count("runs", runs))
    forever = as_floats("ts", [math.inf])
    outcome, status = _run(key, model, given, runs, first_run, status, ts=forever, absorbing=True)
    report(status, model, arguments)
    if not (variables := variables_of(model)):
        return _as_data(outcome, given["n0"], given["t_max"])
    starts = dict(zip(variables, by_variable("n0", n0, variables), strict=True))
    return _as_data(outcome, starts, given["t_max"])


@jax.jit
def _as_data(outcome: Outcome, n0: ByVariable, t_max: jax.Array) -> Extinctions:
    count = outcome.counts[(..., *[0] * (outcome.counts.ndim - outcome.events.ndim))]
    n0, t_max = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], count.shape), (n0, t_max))
    time = jnp.where((count >= 0) & ~outcome.is_lost, t_max, outcome.last_event)
    return Extinctions(
        n0, time, outcome.is_lost, events=outcome.events, exhausted=outcome.exhausted
    )
