"""Transition probabilities."""

import jax
from jax.typing import ArrayLike

from ..._batching.placement import entry_point
from ..._numerics.arrays import as_counts, on_device
from ...models._base import Model
from ...models._grid import numbers
from ...models._located import located
from ...models._status import report
from ...models._wrappers import structure
from ..planning._reach import MOST_HELD
from ..time.contour._window import Kind
from ._time_distribution import Request, solve_distribution


@entry_point
def log_transition(
    model: Model, n0: ArrayLike, n1: ArrayLike, dt: ArrayLike, *, n_max: int | None = None
) -> jax.Array:
    """log P(the size is `n1` after a time `dt`, given `n0` now), an entry of exp(Q·dt).

    It keeps its relative accuracy however small the probability, and however long the gap.

    Args:
        model: a model, or a grid of them.
        n0, n1, dt: they broadcast with the model.
        n_max: a bound on the states to look at. It is needed under `jit` and `vmap`.

    >>> round(float(aj.log_transition(aj.Linear(b=0, d=1), 5, 5, dt=1000)), 6)
    -5000.0
    """
    if structure(model).variables:
        model, arguments, n_max = located(model, n0, n_max, n1), numbers(dt=dt), None
    else:
        arguments = numbers(n0=as_counts("n0", n0), n1=n1, dt=dt)
    chance = solve_distribution(model, arguments, Kind.TRANSITION, Request(n_max))
    report(chance.status, model, arguments, MOST_HELD)
    return on_device(chance.log)
