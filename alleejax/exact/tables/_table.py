"""A model's rates on a window, as the arrays that a solver takes; and derivatives through them.

Only the rates themselves compile for each class of model. A plain call takes them block by block,
as far as the tile's windows reach, so a table's padding costs no rates.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._batching.stages import array_module, on_host, stage
from ..._numerics.arrays import concrete, frozen
from ...models._adjoint import Moved, Slopes, directions
from ...models._base import Model
from ...models._chain import longest_jumps, rates_by_jump
from ...models._grid import Tile
from ..solvers._problem import Chain, Mask, Rows, Table
from ._window import Kind, Question, Window

Sizes = Float[Array, "*rows states"]
Rates = Float[Array, "*rows states jumps"]
Changes = Float[Array, "*rows directions states jumps"]
RateMask = Bool[Array, "rows states jumps"]
# The least states, over all rows, that one call evaluates.
_BLOCK = 2**12


def state_count(model: Model, window: Window) -> Rows:
    """With one state for each size that a jump past the top can reach."""
    return window.top - window.floor + 1 + longest_jumps(model)[0]


def _jumps(model: Model) -> tuple[int, ...]:
    return tuple(sorted(set(model.jumps)))


def _rates(model: Model, sizes: Sizes) -> Rates:
    """They are NaN at a size where any is bad."""
    found, sound = jax.vmap(lambda n: rates_by_jump(model, n))(sizes)
    return jnp.where(sound[:, None], jnp.stack([found[r] for r in _jumps(model)], axis=1), jnp.nan)


@stage
def _block_of_rates(tile: Tile, sizes: Sizes, moved: Moved) -> tuple[Rates, Changes]:
    """With their derivative in each moved parameter, and then along one direction of the weights.

    Forward mode is cheap for a few parameters, and takes no harm from a branch that is masked out.
    """

    def of_row(model: Model, sizes: Sizes) -> tuple[Rates, Changes]:
        here, build = moved.split(model)
        rates, linear = jax.linearize(lambda x: _rates(build(x), sizes), here)
        changes = [linear(x) for x in directions(here)]
        return rates, jnp.stack(changes) if changes else jnp.zeros((0, *rates.shape), rates.dtype)

    return tile.map(of_row, sizes)


@stage
def _block_in_weights(tile: Tile, sizes: Sizes, gradient: Rates, moved: Moved) -> dict[int, Array]:
    def of_row(model: Model, sizes: Sizes, gradient: Rates) -> dict[int, Array]:
        here, build = moved.split(model)
        # A size that does not count, such as 0, must not give the weights a NaN.
        sizes = jnp.where(jnp.any(gradient != 0, axis=1), sizes, jnp.maximum(sizes[-1], 1))
        return jax.vjp(lambda x: _rates(build(x), sizes), here)[1](gradient)[0].weights

    return tile.map(of_row, sizes, gradient)


class Tables(NamedTuple):
    """A tile's chains, and how the model's rates went into them.

    Attributes:
        sizes: where the rates were taken, in blocks.
        changes: of the rates there.
        enters_rates, enters_reward: where the rates that have derivatives went.
    """

    chains: Chain
    meets_bad_rate: Mask
    sizes: list[Sizes]
    changes: Changes
    enters_rates: RateMask
    enters_reward: RateMask


def _meets_bad_rate(
    is_bad: Bool[Array, "rows states"],
    is_start: Bool[Array, "rows states"],
    rates: Rates,
    jumps: tuple[int, ...],
) -> Mask:
    xp, is_entered = array_module(is_bad, rates), is_start
    if xp is np and not is_bad.any():
        return is_bad[:, 0]
    for column, jump in enumerate(jumps):
        sources = np.arange(is_bad.shape[1]) - jump
        exists = (sources >= 0) & (sources < len(sources))
        is_entered = is_entered | (xp.roll(rates[..., column] > 0, jump, axis=1) & exists)
    return xp.any(is_bad & is_entered, axis=1)


def make_tables(
    tile: Tile, active: Mask, questions: Question, windows: Window, size: int, moved: Moved | None
) -> Tables:
    xp, jumps = array_module(active, windows), _jumps(tile.template)
    counts = xp.where(active, state_count(tile.template, windows), 0).astype(np.int32)
    starts = xp.where(active, xp.maximum(questions.n0 - windows.floor, 0), 0).astype(np.int32)
    length, used = size, size
    if (known := concrete(counts)) is not None:
        length = max(_BLOCK // len(active), size // 64)
        used = min(max(-(-known.max() // length), 1) * length, size)

    i = np.arange(used)
    questions, windows = jax.tree.map(lambda x: x[:, None], (questions, windows))
    n = windows.floor + i.astype(windows.floor.dtype)
    sizes = xp.split(xp.minimum(n, windows.top), -(-used // length), axis=1)
    blocks = on_host([_block_of_rates(tile, x, moved or Moved((), ())) for x in sizes])
    raw, changes = jax.tree.map(lambda *x: array_module(x).concatenate(x, axis=-2), *blocks)

    floor_moves = questions.asks(Kind.TRANSITION) & ~windows.loses_floor
    moves = ((i > 0) | floor_moves) & (n <= windows.top) & active[:, None]
    by_jump = xp.unstack(frozen(raw), axis=2)
    is_sound = functools.reduce(operator.and_, (x < np.inf for x in by_jump))
    stays_inside = [i > 0 if r < 0 else windows.loses_top | (n + r <= windows.top) for r in jumps]
    allowed = xp.stack([moves & is_sound & x for x in stays_inside], axis=2)
    rates = array_module(raw).where(allowed, raw, 0)
    has_rate = allowed & ((frozen(raw) > 0) | (frozen(changes) != 0).any(axis=1))

    # A density's reward is the rate of falling to the floor, which only the first states have.
    near = min(longest_jumps(tile.template)[1] + 1, used)
    is_density = questions.asks(Kind.DENSITY)
    dies = has_rate[:, :near] & is_density[..., None] & (i[:near, None] + jumps <= 0)
    dead_or_alive = (i == 0) == questions.asks(Kind.CDF)
    indicator = xp.where(questions.asks(Kind.TRANSITION), n == questions.end, dead_or_alive)
    indicator = _padded(indicator & ~is_density, size)
    dying = array_module(rates).where(dies, rates[:, :near], 0).sum(axis=2)
    table = Table(_padded(rates, size), indicator + _padded(dying, size))
    support = Table(_padded(has_rate, size), indicator | _padded(dies.any(axis=2), size))
    is_bad = _meets_bad_rate(moves & ~is_sound, i == starts[:, None], frozen(rates), jumps)
    chains = Chain(table, support, starts, counts, jumps)
    return Tables(chains, is_bad, sizes, changes, has_rate, dies)


def _padded(x: Array, size: int) -> Array:
    """With zeros, to this many states."""
    xp = array_module(x)
    return xp.concatenate([x, xp.zeros((len(x), size - x.shape[1], *x.shape[2:]), x.dtype)], axis=1)


def pull_back(tile: Tile, tables: Tables, gradient: Table, moved: Moved) -> Slopes:
    """From each row's gradient in its table to that in the model's parameters and weights."""
    xp = array_module(gradient, tables.changes)
    used, near = tables.enters_rates.shape[1], tables.enters_reward.shape[1]
    through_reward = xp.where(tables.enters_reward, gradient.reward[:, :near, None], 0)
    in_rates = xp.where(tables.enters_rates, gradient.rates[:, :used], 0)
    in_rates = in_rates + _padded(through_reward, used)
    products = tables.changes * in_rates[:, None]
    sums = xp.where(tables.enters_rates[:, None], products, 0).sum(axis=(2, 3))
    slopes = Slopes({}, dict(zip(sorted(moved.parameters), sums.T, strict=False)), {})
    if not moved.weights:
        return slopes
    blocks = zip(tables.sizes, xp.split(in_rates, len(tables.sizes), axis=1), strict=True)
    parts = (on_host(_block_in_weights(tile, *block, moved)) for block in blocks)
    add = functools.partial(jax.tree.map, operator.add)
    return slopes._replace(weights=functools.reduce(add, parts))
