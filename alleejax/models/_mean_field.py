"""The deterministic limit: its drift, trajectories, fixed points and regime."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._batching.placement import entry_point
from .._numerics.arrays import frozen
from .._numerics.ode import flow
from ._base import Model, parameters, with_parameters
from ._chain import net_flow
from ._grid import Method, compute, numbers
from ._probing import landscape, survey_tiles
from ._status import Status, flag
from ._structured import ByVariable, as_entries, by_variable, from_entries
from ._wrappers import variables_of


class FixedPoints(NamedTuple):
    """The mean field's lowest unstable and highest stable positive state, NaN where absent."""

    threshold: jax.Array
    capacity: jax.Array


class Regime(enum.IntEnum):
    """The kind of mean field. A point gets the first that applies.

    Attributes:
        INVALID: the parameters are invalid.
        UNBOUNDED: a large population grows without limit.
        DOOMED: there is no positive stable state.
        THRESHOLD: R0 = 1 to rounding, so that births and deaths balance in a small population.
        STRONG: a strong Allee effect. A small population shrinks.
        WEAK: a weak Allee effect. A small population grows, but more slowly per head than a larger
            one.
        NO_ALLEE: per-capita growth is highest near 0.
    """

    INVALID = -1
    UNBOUNDED = 0
    DOOMED = 1
    THRESHOLD = 2
    STRONG = 3
    WEAK = 4
    NO_ALLEE = 5


def _sizes(name: str, model: Model, given: ByVariable) -> dict[str, jax.Array]:
    """An argument, or its entry for each variable."""
    if not (variables := variables_of(model)):
        return numbers(**{name: given})
    return as_entries(name, by_variable(name.split()[-1], given, variables, are_counts=False))


def _drift(model: Model, ok: jax.Array, **named: jax.Array) -> tuple[jax.Array, jax.Array]:
    growth = net_flow(model, named["n"] if "n" in named else from_entries("n", named))
    return growth, flag(jnp.isnan(growth).any(), Status.BAD_RATE)


@entry_point
def drift(model: Model, n: ByVariable) -> jax.Array:
    """The deterministic growth rate dn/dt = Σ r · w_r(n), over jumps r with leading rates w_r.

    >>> float(aj.drift(aj.Logistic(b=2, d=1, K=100), 50))
    25.0
    """
    return compute(Method(_drift, 16384), model, **_sizes("n", model, n))


def _trajectory(model: Model, ok: jax.Array, ts: jax.Array, **named: jax.Array) -> tuple[Any, Any]:
    n0 = named["n0"] if "n0" in named else from_entries("n0", named)
    n = flow(lambda n: net_flow(model, n), n0, jnp.where(ok, ts, 0))
    return n, flag(jnp.isnan(n).any(), Status.BAD_RATE)


@entry_point
def mean_field(model: Model, n0: ByVariable, ts: ArrayLike) -> jax.Array:
    """The solution of dn/dt = `drift(model, n)` from n(0) = `n0`, of shape `(*grid, *ts.shape)`.

    It is `inf` once the population has exploded, and stays at 0 if the drift would take it lower.
    A structured model adds a last axis of variables.

    >>> print(aj.mean_field(aj.Linear(b=1, d=2), 10, [0, 1]).round(3))
    [10.     3.679]
    """
    starts, times = _sizes("mean-field n0", model, n0), numbers(ts=ts)
    widen = (..., *[None] * times["ts"].ndim)
    model = with_parameters(model, {k: jnp.asarray(x)[widen] for k, x in parameters(model).items()})
    given = {name: x[widen] for name, x in starts.items()} | times
    return compute(Method(_trajectory, 256), model, **given)


def _fixed_points(model: Model, ok: jax.Array) -> tuple[FixedPoints, None]:
    portrait = landscape(model)
    return FixedPoints(portrait.threshold, portrait.capacity), None


@entry_point
def fixed_points(model: Model) -> FixedPoints:
    """The Allee threshold and the carrying capacity: the zeros of `drift`.

    >>> points = aj.fixed_points(aj.Cooperative(mu=25, lam=2, gamma=25, beta=0.06))
    >>> float(points.threshold), round(float(points.capacity), 3)
    (nan, 100.0)
    """
    return compute(Method(_fixed_points, *survey_tiles(model)), model)


def _regime(model: Model, ok: jax.Array) -> tuple[jax.Array, None]:
    portrait = landscape(model)
    tests = {
        Regime.INVALID: ~ok,
        Regime.UNBOUNDED: portrait.far_drift > 0,
        Regime.DOOMED: jnp.isnan(portrait.capacity),
        Regime.THRESHOLD: portrait.growth == 0,
        Regime.STRONG: portrait.growth < 0,
        Regime.WEAK: portrait.humped,
    }
    return jnp.select([*tests.values()], [*map(np.int32, tests)], np.int32(Regime.NO_ALLEE)), None


@entry_point
def regime(model: Model) -> jax.Array:
    """The `Regime` code of each point, as integers.

    >>> codes = aj.regime(aj.Cooperative(mu=[5, 25, 50], lam=2, gamma=25, beta=0.06))
    >>> [aj.Regime(code).name for code in codes.tolist()]
    ['STRONG', 'THRESHOLD', 'WEAK']
    """
    return compute(Method(_regime, *survey_tiles(model)), frozen(model))
