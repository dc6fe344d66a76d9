"""A model's rates on a window, as the arrays that a solver takes; and derivatives through them."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from ...._batching.stages import array_module, when
from ...._numerics.arrays import frozen, running_max, widened
from ....models._adjoint import Derivatives, Moved
from ....models._base import Model
from ....models._chain import longest_jumps
from ....models._grid import Tile
from ._problem import Chain, Codes, Mask, Rows, Table
from ._rates import Changes, Rates, Sizes, distinct_jumps, gradient_in_weights, rates_at
from ._window import Kind, Question, Window

StateMask = Bool[Array, "rows states"]
RateMask = Bool[Array, "rows jumps states"]


class Tables(NamedTuple):
    """A tile's chains, and how the model's rates went into them.

    Attributes:
        sizes: where the rates were taken.
        changes: of the rates there.
        enters_rates, enters_reward: where the rates that have derivatives went.
    """

    chains: Chain
    meets_bad_rate: Mask
    sizes: Sizes
    changes: Changes
    enters_rates: RateMask
    enters_reward: RateMask


def state_count(model: Model, window: Window) -> Rows:
    """With one state for each size that a jump past the top can reach."""
    return window.top - window.floor + 1 + longest_jumps(model)[0]


def _rolled(x: Array, shift: int) -> Array:
    """Along the states. The last of them have no rates to wrap."""
    return array_module(x).roll(x, shift, axis=1) if shift else x


def _by_higher_end(x: Rates, jumps: tuple[int, ...]) -> Array:
    """In the layout of a `Table`."""
    columns = [_rolled(x[:, j], max(jump, 0)) for j, jump in enumerate(jumps)]
    return array_module(x).stack(columns, axis=2)


def _by_source(x: Array, jumps: tuple[int, ...]) -> Rates:
    columns = [_rolled(x[..., j], -max(jump, 0)) for j, jump in enumerate(jumps)]
    return array_module(x).stack(columns, axis=1)


def _within_reach(start: Codes, is_open: RateMask, jumps: tuple[int, ...]) -> StateMask:
    """No path from the start crosses a cut that no jump crosses, or leaves the jumps' lattice."""
    xp, i = array_module(start, is_open), np.arange(is_open.shape[2], dtype=np.int32)
    ends = xp.where(is_open, i + np.array(jumps, np.int32)[:, None], i)
    highest = running_max(ends.max(axis=1))
    lowest = -running_max(-ends.min(axis=1)[:, ::-1])[:, ::-1]
    start = start[:, None]
    ceiling = xp.min(xp.where((i >= start) & (highest <= i), i, len(i)), axis=1, keepdims=True)
    floor = xp.max(xp.where((i <= start) & (lowest >= i), i, 0), axis=1, keepdims=True)
    # A jump that would pass 0 ends there, and begins another lattice.
    on_lattice = ((i - start) % math.gcd(*jumps) == 0) | (
        (floor == 0) & (i % math.gcd(*jumps) == 0)
    )
    return (i >= floor) & (i <= ceiling) & on_lattice


def _meets_bad_rate(is_bad: StateMask, start: Codes, rates: Rates, jumps: tuple[int, ...]) -> Mask:
    xp, i = array_module(is_bad, rates), np.arange(is_bad.shape[1])

    def is_met() -> Array:
        is_open = (rates > 0) & _within_reach(start, rates > 0, jumps)[:, None]
        is_entered = i == start[:, None]
        for column, jump in enumerate(jumps):
            exists = (i - jump >= 0) & (i - jump < len(i))
            is_entered = is_entered | (xp.roll(is_open[:, column], jump, axis=1) & exists)
        return xp.any(is_bad & is_entered, axis=1)

    return when(is_bad.any(), is_met, is_bad[:, 0])


def make_tables(
    tile: Tile, active: Mask, questions: Question, windows: Window, size: int, moved: Moved | None
) -> Tables:
    xp, jumps = array_module(active, windows), distinct_jumps(tile.template)
    counts = xp.where(active, state_count(tile.template, windows), 0).astype(np.int32)
    starts = xp.where(active, xp.maximum(questions.n0 - windows.floor, 0), 0).astype(np.int32)
    i, column = np.arange(size), np.array(jumps)[:, None]
    questions, windows = jax.tree.map(lambda x: x[:, None], (questions, windows))
    n = windows.floor + i.astype(windows.floor.dtype)
    sizes = xp.minimum(n, windows.top)
    raw, changes = rates_at(tile, sizes, moved or Moved((), ()))

    floor_moves = questions.asks(Kind.TRANSITION) & ~windows.loses_floor
    moves = ((i > 0) | floor_moves) & (n <= windows.top) & active[:, None]
    is_sound = (frozen(raw) < np.inf).all(axis=1)
    stays_inside = [i > 0 if r < 0 else windows.loses_top | (n + r <= windows.top) for r in jumps]
    allowed = xp.stack([moves & is_sound & x for x in stays_inside], axis=1)
    rates = array_module(raw).where(allowed, raw, 0)
    has_rate = allowed & ((frozen(raw) > 0) | (frozen(changes) != 0).any(axis=1))

    # A density's reward is the rate of falling to the floor, which only the first states have.
    near = min(longest_jumps(tile.template)[1] + 1, size)
    is_density = questions.asks(Kind.DENSITY)
    dies = has_rate[..., :near] & is_density[..., None] & (i[:near] + column <= 0)
    dead_or_alive = (i == 0) == questions.asks(Kind.CDF)
    indicator = xp.where(questions.asks(Kind.TRANSITION), n == questions.end, dead_or_alive)
    indicator = indicator & ~is_density
    dying = array_module(rates).where(dies, rates[..., :near], 0).sum(axis=1)
    table = Table(_by_higher_end(rates, jumps), indicator + widened(dying, size, 1))
    support = Table(_by_higher_end(has_rate, jumps), indicator | widened(dies.any(axis=1), size, 1))
    is_bad = _meets_bad_rate(moves & ~is_sound, starts, frozen(rates), jumps)
    chains = Chain(table, support, starts, counts, jumps)
    return Tables(chains, is_bad, sizes, changes, has_rate, dies)


def pull_back(tile: Tile, tables: Tables, gradient: Table, moved: Moved) -> Derivatives:
    """From each row's gradient in its table to that in the model's parameters and weights."""
    xp = array_module(gradient, tables.changes)
    (rows, moves, jumps, states), near = tables.changes.shape, tables.enters_reward.shape[-1]
    through_reward = xp.where(tables.enters_reward, gradient.reward[:, None, :near], 0)
    in_rates = xp.where(tables.enters_rates, _by_source(gradient.rates, tables.chains.jumps), 0)
    in_rates = in_rates + widened(through_reward, states, 2)
    # A derivative that has overflowed spoils only the parameters that move its rate.
    counts = xp.isfinite(frozen(in_rates))[:, None] | (frozen(tables.changes) != 0)
    counts &= tables.enters_rates[:, None]
    products = xp.where(counts, tables.changes * in_rates[:, None], 0)
    # Only along a last axis does NumPy add in pairs, which keeps the digits of a long sum.
    sums = products.reshape(rows, moves, jumps * states).sum(axis=2)
    derivatives = Derivatives({}, dict(zip(sorted(moved.parameters), sums.T, strict=False)), {})
    if not moved.weights:
        return derivatives
    return derivatives._replace(weights=gradient_in_weights(tile, tables.sizes, in_rates, moved))
