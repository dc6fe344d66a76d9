"""Backward induction (Bellman, 1957) over the times at which a manager may add or take animals.

    V_i(n, stock) = min_a [price · a + Σ_m P_i(n + a, m) V_{i+1}(m, stock − a⁺)],

with P_i the chances over the gap after decision i, and at the horizon V = 1 for a lost population.
Choices are held fixed in derivatives, which is exact at a minimum.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._numerics.arrays import epsilon, frozen
from ...models._base import Model
from ...models._regimes import Number, last_release, until
from ..chain._legs import Legs, legs_of
from ..chain._tables import Truncation
from ..time._dense import Matrix
from ..time._gap import Extent
from ..time._stages import transition_matrix
from ._totals import landing_in

BySize = Float[Array, "*grid sizes stocks"]


class Decisions(NamedTuple):
    """When a manager may act, and how.

    Attributes:
        choices: the numbers that may be added, from the nearest to 0 outward.
        schedules: if given, these are added whatever the size. Each column takes a stock's place.
    """

    at: Float[Array, " times"]
    choices: Float[Array, " choices"]
    schedules: Float[Array, "times schedules"] | None = None


class Prospect(NamedTuple):
    """From each size and stock: the chance of being lost by the horizon, the mean net number that
    is added, and a measure that is positive if a bad rate can be met."""

    risk: BySize
    added: BySize
    unsound: BySize


class Induction(NamedTuple):
    """The result of backward induction.

    Attributes:
        prospect: at the time 0.
        add: the choice at each time, size and stock.
        is_cut: whether anything can pass the top.
    """

    prospect: Prospect
    add: Int[Array, "*grid times sizes stocks"]
    is_cut: Bool[Array, "*grid"]


def _after(prospect: Prospect, add: BySize, top: Number, spends: bool) -> Prospect:
    """The prospect of adding these numbers first. A take is cut to the number present."""
    n, stock = (jnp.arange(length, dtype=add.dtype) for length in prospect.risk.shape)
    add = jnp.maximum(add, -n[:, None])
    left = jnp.maximum(stock[None] - spends * jnp.maximum(add, 0), 0).astype(np.int32)
    size = jnp.minimum(n[:, None] + add, top).astype(np.int32)
    risk, added, unsound = (x[size, left] for x in prospect)
    return Prospect(risk, added + add, unsound)


def _best(prospect: Prospect, choices: Array, price: Number, top: Number, spends: bool) -> BySize:
    stock = jnp.arange(prospect.risk.shape[1], dtype=choices.dtype)[None]

    def value_of(choice: Number) -> tuple[BySize, BySize]:
        risk, added, _ = _after(prospect, jnp.full_like(prospect.risk, choice), top, spends)
        value = jnp.where(spends & (choice > stock), np.inf, risk + price * added)
        return value, risk + abs(price * added)

    values, scales = jax.vmap(value_of)(choices)
    # Choices whose values differ by no more than the rounding of many sums are equally good.
    is_best = values <= values.min(axis=0, keepdims=True) + epsilon() ** 0.8 * scales
    return choices[jnp.argmax(is_best, axis=0)]


def _are_alike(legs: Legs, others: Legs, horizon: Number) -> Bool[Array, ""]:
    """Whether two gaps have the same legs, up to the rounding of their times."""
    times = [(x.durations, x.seasons and x.seasons.phase) for x in (legs, others)]
    flags = [(x.absorbs, x.strikes) for x in (legs, others)]
    close = jax.tree.map(lambda a, b: jnp.all(abs(a - b) <= 4 * epsilon() * horizon), *times)
    return jnp.stack(jax.tree.leaves((close, jax.tree.map(jnp.array_equal, *flags)))).all()


def induce(
    model: Model,
    decisions: Decisions,
    named: Mapping[str, Number],
    top: Number,
    size: int,
    stock: int | None,
) -> Induction:
    """Of one point, up to a top that reflects. `named` has the horizon, price and target."""
    (at, choices, schedules), horizon, target = decisions, named["horizon"], named["target"]
    model = until(model, horizon)
    grace = jnp.maximum(last_release(model), jnp.where(choices.max() > 0, at[-1], -np.inf))
    chain = Truncation.of(model, target, jnp.where(grace >= 0, 0, target + 1), top, size)
    extent = Extent(jnp.minimum(target, top).astype(np.int32), chain.ceiling, jnp.int32(1))
    is_lost = (chain.sizes <= target)[:, None]
    is_unsound = chain.is_unsound.any(axis=0)[:, None]
    spends = stock is not None and schedules is None
    width = (stock or 0) + 1 if schedules is None else schedules.shape[1]

    starts, ends = jnp.pad(at, (1, 0)), jnp.append(at, horizon)
    legs = jax.vmap(lambda start, end: legs_of(model, start, end, grace))(starts, ends)
    # A gap that is like the one after it shares its matrix.
    following = jax.tree.map(lambda x: jnp.roll(x, -1, axis=0), frozen(legs))
    is_new = ~jax.vmap(_are_alike, (0, 0, None))(frozen(legs), following, horizon).at[-1].set(False)

    @jax.checkpoint
    def back_over_gap(later: tuple[Prospect, Matrix], gap: PyTree) -> tuple[PyTree, BySize]:
        (prospect, matrix), (i, start, legs, is_new, fixed) = later, gap
        make = functools.partial(
            transition_matrix, chain.generators, legs, extent, landing_in(chain)
        )
        matrix = lax.cond(is_new, make, lambda: matrix)
        prospect = prospect._replace(unsound=jnp.maximum(prospect.unsound, is_unsound))
        prospect = Prospect(*(jnp.matmul(matrix, x, precision="highest") for x in prospect))
        if fixed is None:
            add = _best(frozen(prospect), choices, frozen(named["price"]), top, spends)
        else:
            add = jnp.broadcast_to(fixed[None], prospect.risk.shape)
        # The first gap follows no decision, and a lost population has none.
        add = jnp.where((i == 0) | (is_lost & (start > grace)), 0, add)
        return (_after(prospect, add, top, spends), matrix), add.astype(np.int32)

    zeros = jnp.zeros((len(chain.sizes), width), top.dtype)
    last = Prospect(zeros + is_lost, zeros, zeros), jnp.zeros((len(zeros),) * 2, top.dtype)
    fixed = None if schedules is None else jnp.pad(schedules, [(1, 0), (0, 0)])
    gaps = np.arange(len(starts)), starts, legs, is_new, fixed
    (prospect, _), add = lax.scan(back_over_gap, last, gaps, reverse=True)
    return Induction(prospect, add[1:], chain.is_held.any() | (grace >= 0))
