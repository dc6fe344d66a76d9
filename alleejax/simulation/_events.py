"""A block of events of Gillespie's direct method, in every lane.

From size n the next event comes after Exp(1)/W, with W = Σ W_r(n), and is the jump r with
probability W_r/W. Event e of a run draws both from threefry(the run's key, e).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Shaped

from .._batching.schedule import on_accelerator
from .._numerics.arrays import float_type, in_float64
from .._numerics.scaled import vector_log
from .._numerics.threefry import Words, threefry
from ..models._base import Model
from ..models._chain import rates_by_jump
from ..models._grid import Tile
from ..models._structured import size_at
from ..models._wrappers import structured

BLOCK = 64
Block = Shaped[Array, "events lanes *variables"]
# Events that an accelerator takes in one kernel.
_FUSED = 16


def size_type() -> Any:
    """What holds a population's size. Float32 would stop counting at 2²⁴."""
    return np.float64 if in_float64() else np.int32


def block_draws(key: Words, events: jax.Array) -> Any:
    """The random words of the block that follows `events`, as (event, lane).

    Where 64-bit integers exist, the two words of an event share one, and so one pass of XLA's.
    """
    index = events[None] + jnp.arange(BLOCK, dtype=events.dtype)[:, None]
    high = events[None] >> 32 if in_float64() else jnp.zeros_like(events[None])
    words = threefry(
        (key[0][None], key[1][None]), (index.astype(np.uint32), high.astype(np.uint32))
    )
    return words[0].astype(np.int64) << 32 | words[1].astype(np.int64) if in_float64() else words


def word_of(draws: Any, which: int) -> jax.Array:
    return (draws >> 32 * (1 - which)).astype(np.uint32) if in_float64() else draws[which]


def uniform_for_wait(draws: jax.Array) -> jax.Array:
    """It is under 1, so that no wait is 0."""
    return jnp.minimum(uniform_of(word_of(draws, 0)), 1 - np.finfo(float_type()).epsneg)


def uniform_of(word: jax.Array) -> jax.Array:
    return (word.astype(float_type()) + 0.5) * 2.0**-32


def picked(rates: dict[int, jax.Array], total: jax.Array, word: jax.Array) -> jax.Array:
    """The jump that a word picks. Each gets its share of the 2³² words."""
    jumps, shares = [size_type()(jump) for jump in rates], [*rates.values()]
    if in_float64():
        level, choice = uniform_of(word) * total, jumps[0]
        for jump, before in zip(jumps[1:], shares, strict=False):
            level -= before
            choice = jnp.where(level >= 0, jump, choice)
        return jnp.asarray(choice)
    # Sums in float32 would round a rare jump away. The commonest jump takes the words left over.
    choice, edge = jnp.array(jumps)[jnp.argmax(jnp.stack(shares))], jnp.zeros_like(word)
    for jump, rate in zip(jumps, shares, strict=True):
        width = jnp.round(rate / total * (2.0**32 * (1 - 2.0**-24 * (len(jumps) + 3))))
        choice = jnp.where(word - edge < width.astype(word.dtype), jump, choice)
        edge += width.astype(word.dtype)
    return choice


def unless_idle(jump: int | tuple[int, ...], rate: jax.Array, n: jax.Array) -> jax.Array:
    """A loss where there is nothing to lose is no event."""
    return rate if np.max(jump) > 0 else jnp.where(jnp.any((n > 0) & (np.array(jump) < 0)), rate, 0)


def is_empty(model: Model, n: jax.Array) -> jax.Array:
    return size_at(structured(model), n.astype(float_type())) <= 0 if n.ndim else n == 0


def _rates(model: Model, n: jax.Array, absorbing: bool) -> tuple[dict[int, jax.Array], jax.Array]:
    """The rate of each jump, and their total, which is NaN at a bad rate."""
    rates, sound = rates_by_jump(model, n.astype(float_type()))
    if not model._rates_are_safe:
        rates = {r: unless_idle(r, w, n) for r, w in rates.items()}
    first, *others = rates.values()
    total = jnp.where(sound, sum(others, first), jnp.nan)
    return rates, jnp.where(is_empty(model, n), 0, total) if absorbing else total


def run_block(
    lanes: Tile, key: Words, events: jax.Array, n: jax.Array, absorbing: bool
) -> tuple[jax.Array, jax.Array]:
    """The size after each event, and its time since the block began, as (event, lane).

    The time is inf where nothing can happen any more, and NaN from a bad rate on.
    """

    def jump(model: Model, n: jax.Array, draws: Any) -> jax.Array:
        rates, total = _rates(model, n, absorbing)
        return jnp.where(total > 0, jnp.maximum(n + picked(rates, total, word_of(draws, 1)), 0), n)

    def wait(model: Model, n: jax.Array, exponential: jax.Array) -> jax.Array:
        total = _rates(model, n, absorbing)[1]
        return jnp.where(total < jnp.inf, exponential / jnp.abs(total), jnp.nan)

    scan = functools.partial(lax.scan, unroll=_FUSED if on_accelerator() else 1)
    draws = block_draws(key, events)
    _, sizes = scan(lambda n, x: (lanes.map(jump, n, x),) * 2, n, draws)
    uniform = uniform_for_wait(draws)
    before = jnp.concatenate([n[None], sizes[:-1]])
    waits = jax.vmap(lambda *x: lanes.map(wait, *x))(before, -vector_log(uniform))
    # Added one by one, so that the rounding does not depend on the number of lanes.
    return sizes, scan(lambda t, dt: (t + dt,) * 2, jnp.zeros_like(waits[0]), waits)[1]
