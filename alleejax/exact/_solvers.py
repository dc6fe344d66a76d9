"""Handing rows of the master equation to either method, in the shape that it wants."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import float_type, power_of_two_above
from .._numerics.plain import Plain
from .._numerics.scaled import Scaled
from ..models._base import Model, broadcast_shape, parameters, with_parameters
from ..models._grid import Method, evaluate
from ._planning import MOST_STATES, MOST_STEPPED_STATES, MOST_WORK
from ._squaring import by_squaring
from ._stepping import by_stepping

_ROWS_A_LADDER = 2048


class Solver(NamedTuple):
    """Attributes:
    squaring: whether to square, or else to step.
    size: the states in the window.
    extended: whether numbers are `Scaled`, or else `Plain`.
    """

    squaring: bool
    size: int = 0
    extended: bool = False

    def resized(self, size: float) -> "Solver":
        """With a window of this size, or of the largest that the method can hold."""
        most = MOST_STATES if self.squaring else MOST_STEPPED_STATES
        return self._replace(size=int(min(size, most)))


class Rows(NamedTuple):
    """What is asked, in arrays that broadcast with the model.

    `end` is the target of an extinction time, and otherwise the size after the time t. `log_t` is
    read where t has overflowed, and `enough` and `escape` are as in `Plan`.
    """

    n0: Any
    t: Any
    end: Any
    log_t: Any = math.inf
    enough: Any = math.inf
    escape: Any = math.inf


def solve_rows(
    solver: Solver,
    model: Model,
    rows: Rows,
    chosen: Any,
    *,
    absorbing: bool,
    checked: bool = True,
    bound: float = math.inf,
    cost: Any = None,
    most_work: Any = 4 * MOST_WORK,
) -> tuple[jax.Array, jax.Array]:
    """Logs and statuses on a last axis, for the `chosen` rows. That mask has the grid's shape."""
    kind = Scaled if solver.extended else Plain
    options = {"size": solver.size, "kind": kind, "absorbing": absorbing, "checked": checked}
    known: dict[str, Any] = {"bound": np.array(bound, float_type())}
    columns = _columns(rows, chosen, absorbing)
    if solver.squaring:
        floor = rows.end if absorbing else np.zeros((), float_type())
        return _squared(model, columns, floor, known, options)
    known |= {name: x for name, x in columns.items() if name != "log_t"}
    known["most_work"] = jnp.asarray(most_work, float_type())
    method = Method(by_stepping, max(4096 // solver.size, 1))
    return evaluate(method, model, {}, known=known, options=options, cost=cost)


@functools.partial(jax.jit, static_argnums=2)
def _columns(rows: Rows, chosen: jax.Array, absorbing: bool) -> dict[str, jax.Array]:
    n0, t, end, *rest = (jnp.broadcast_to(x, chosen.shape).astype(float_type()) for x in rows)
    t = jnp.where(chosen, jnp.where(t < 0, 0, t), jnp.nan)
    return Rows(jnp.maximum(n0, end) if absorbing else n0, t, end, *rest)._asdict()


def _squared(model: Model, rows: dict, floor: Any, known: dict, options: dict) -> tuple[Any, Any]:
    """Axes along which only the rows vary become vectors, which share a ladder."""
    shape, own = rows["t"].shape, parameters(model) | {"": floor}
    varying = broadcast_shape(own)
    varying = (1,) * (len(shape) - len(varying)) + varying
    order = tuple(sorted(range(len(shape)), key=lambda axis: varying[axis] == 1))
    count = math.prod(shape) // math.prod(varying)
    length = min(max(power_of_two_above(count), 16), _ROWS_A_LADDER)
    own, vectors = _fold(own, rows, varying, order, length)
    found = evaluate(
        Method(by_squaring, 1),
        with_parameters(model, own),
        {},
        known=known | {"floor": own[""]},
        vectors=vectors,
        options=options,
    )
    return _unfold(found, order, shape, count)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _fold(own: dict, rows: dict, varying: tuple, order: tuple, length: int) -> tuple[dict, dict]:
    def fold(x: jax.Array) -> jax.Array:
        x = x.transpose(order).reshape(math.prod(varying), -1)
        x = jnp.pad(x, [(0, 0), (0, -x.shape[1] % length)], constant_values=jnp.nan)
        return x.reshape(len(x), -1, length)

    own = jax.tree.map(lambda x: jnp.broadcast_to(x, varying).reshape(-1, 1), own)
    return own, jax.tree.map(fold, rows)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _unfold(found: Any, order: tuple[int, ...], shape: tuple[int, ...], count: int) -> Any:
    def unfold(x: jax.Array) -> jax.Array:
        x = x.reshape(len(x), -1, x.shape[-1])[:, :count]
        x = x.reshape(*(shape[axis] for axis in order), -1)
        return x.transpose(*np.argsort(order), len(order))

    return jax.tree.map(unfold, found)
