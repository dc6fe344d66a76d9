"""A model's rates on a window, as the arrays that a solver takes; and derivatives through them.

Only the rates themselves compile for each class of model. A plain call takes them in segments of
one length, so that one program serves any number of rows and states.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._batching.stages import array_module, on_host, stage
from ..._numerics.arrays import frozen
from ...models._adjoint import Moved, Slopes, directions
from ...models._base import Model
from ...models._chain import longest_jumps, rates_by_jump
from ...models._grid import Tile
from ..solvers._problem import Chain, Mask, Rows, Table
from ._window import Kind, Question, Window

Sizes = Float[Array, "*rows states"]
Rates = Float[Array, "*rows states jumps"]
Changes = Float[Array, "*rows states directions jumps"]
RateMask = Bool[Array, "rows states jumps"]
# A call evaluates this many segments. They are longer in a chain that would take many calls.
_SEGMENTS, _SHORT, _LONG = 64, 2**6, 2**9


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
        return rates, jnp.stack(changes, axis=1) if changes else rates[:, None][:, :0]

    return tile.map(of_row, sizes)


@stage
def _block_in_weights(tile: Tile, sizes: Sizes, gradient: Rates, moved: Moved) -> dict[int, Array]:
    def of_row(model: Model, sizes: Sizes, gradient: Rates) -> dict[int, Array]:
        here, build = moved.split(model)
        # A size that does not count, such as 0, must not give the weights a NaN.
        sizes = jnp.where(jnp.any(gradient != 0, axis=1), sizes, jnp.maximum(sizes[-1], 1))
        return jax.vjp(lambda x: _rates(build(x), sizes), here)[1](gradient)[0].weights

    return tile.map(of_row, sizes, gradient)


def segment_length(states: int) -> int:
    return _SHORT if states <= 2**15 else _LONG


def _by_segment(
    function: Callable[..., PyTree], tile: Tile, *by_state: Array
) -> Iterator[tuple[np.ndarray, PyTree]]:
    """Of a plain call's segments, some at a time: their rows, and `function` of them."""
    rows, states = by_state[0].shape[:2]
    length = segment_length(states)
    owners = np.repeat(np.arange(rows), states // length)
    segments = [x.reshape(len(owners), length, *x.shape[2:]) for x in by_state]
    for first in range(0, len(owners), _SEGMENTS):
        places = np.minimum(first + np.arange(_SEGMENTS), len(owners) - 1)
        values = {name: x[owners[places]] for name, x in tile.values.items()}
        found = on_host(function(Tile(tile.template, values), *(x[places] for x in segments)))
        real = operator.itemgetter(slice(len(owners) - first))
        yield real(owners[places]), jax.tree.map(real, found)


def _rates_at(tile: Tile, sizes: Sizes, moved: Moved) -> tuple[PyTree, PyTree]:
    """`_block_of_rates`, for any shape."""
    if array_module(tile, sizes) is not np:
        return _block_of_rates(tile, sizes, moved)
    blocks = (
        x for _, x in _by_segment(functools.partial(_block_of_rates, moved=moved), tile, sizes)
    )
    rates, changes = (np.concatenate(x) for x in zip(*blocks, strict=True))
    return rates.reshape(*sizes.shape, -1), changes.reshape(*sizes.shape, *changes.shape[2:])


def _in_weights(tile: Tile, sizes: Sizes, gradient: Rates, moved: Moved) -> dict[int, Array]:
    if array_module(tile, sizes, gradient) is not np:
        return _block_in_weights(tile, sizes, gradient, moved)
    totals = moved.zeros(tile, len(sizes), np).weights
    pulled_back = functools.partial(_block_in_weights, moved=moved)
    for owners, found in _by_segment(pulled_back, tile, sizes, gradient):
        for row in np.unique(owners):
            own = slice(*np.searchsorted(owners, [row, row + 1]))
            for i, total in totals.items():
                total[row] += found[i][own].sum(axis=0)
    return totals


def _moved_up(x: Array, shifts: Sequence[int]) -> Array:
    """Each jump's column, shifted along the states. The last of them have no rates to wrap."""
    xp = array_module(x)
    columns = zip(xp.unstack(x, axis=2), shifts, strict=True)
    return xp.stack([xp.roll(y, k, axis=1) if k else y for y, k in columns], axis=2)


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
    i = np.arange(size)
    questions, windows = jax.tree.map(lambda x: x[:, None], (questions, windows))
    n = windows.floor + i.astype(windows.floor.dtype)
    sizes = xp.minimum(n, windows.top)
    raw, changes = _rates_at(tile, sizes, moved or Moved((), ()))

    floor_moves = questions.asks(Kind.TRANSITION) & ~windows.loses_floor
    moves = ((i > 0) | floor_moves) & (n <= windows.top) & active[:, None]
    by_jump = xp.unstack(frozen(raw), axis=2)
    is_sound = functools.reduce(operator.and_, (x < np.inf for x in by_jump))
    stays_inside = [i > 0 if r < 0 else windows.loses_top | (n + r <= windows.top) for r in jumps]
    allowed = xp.stack([moves & is_sound & x for x in stays_inside], axis=2)
    rates = array_module(raw).where(allowed, raw, 0)
    has_rate = allowed & ((frozen(raw) > 0) | (frozen(changes) != 0).any(axis=2))

    # A density's reward is the rate of falling to the floor, which only the first states have.
    near = min(longest_jumps(tile.template)[1] + 1, size)
    is_density = questions.asks(Kind.DENSITY)
    dies = has_rate[:, :near] & is_density[..., None] & (i[:near, None] + jumps <= 0)
    dead_or_alive = (i == 0) == questions.asks(Kind.CDF)
    indicator = xp.where(questions.asks(Kind.TRANSITION), n == questions.end, dead_or_alive)
    indicator = indicator & ~is_density
    dying = array_module(rates).where(dies, rates[:, :near], 0).sum(axis=2)
    rises = [max(jump, 0) for jump in jumps]
    table = Table(_moved_up(rates, rises), indicator + _padded(dying, size))
    support = Table(_moved_up(has_rate, rises), indicator | _padded(dies.any(axis=2), size))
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
    by_source = _moved_up(gradient.rates, [-max(jump, 0) for jump in tables.chains.jumps])
    in_rates = xp.where(tables.enters_rates, by_source, 0)
    in_rates = in_rates + _padded(through_reward, used)
    products = xp.where(tables.enters_rates[:, :, None], tables.changes * in_rates[:, :, None], 0)
    # Only along a last axis does NumPy add in pairs, which keeps the digits of a long sum.
    rows, states, moves, jumps = products.shape
    sums = products.swapaxes(1, 2).reshape(rows, moves, states * jumps).sum(axis=2)
    slopes = Slopes({}, dict(zip(sorted(moved.parameters), sums.T, strict=False)), {})
    if not moved.weights:
        return slopes
    return slopes._replace(weights=_in_weights(tile, tables.sizes, in_rates, moved))
