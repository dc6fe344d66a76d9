"""Many runs on a few lanes. A lane takes the next run as soon as its own has ended.

A run is a sequence of whole blocks of events, and observing it changes nothing, so it depends on
its key alone.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import power_of_two_above, select
from .._numerics.threefry import Words, threefry
from ..models._grid import Tile
from ..models._status import Status, flag
from ._events import BLOCK, run_block, size_type

# How a run ends.
_FINE, _EXHAUSTED, _UNSOUND = range(3)


class Outcome(NamedTuple):
    """Of each run. `counts` are at every time asked for, and the others at the last."""

    counts: jax.Array
    last_event: jax.Array
    events: jax.Array
    exhausted: jax.Array


class _Lanes(NamedTuple):
    run: jax.Array  # past the last run where the lane is idle
    seen: jax.Array  # how many times it has been observed at
    events: jax.Array
    n: jax.Array
    clock: jax.Array
    carry: jax.Array  # what rounding has dropped from the clock


class _Log(NamedTuple):
    counts: jax.Array  # (run, time)
    # For each run: times observed, the size at all later ones, the last event's time, and its end.
    ends: jax.Array
    events: jax.Array


def _lane_count(runs: int) -> int:
    """More lanes share each step's overhead, but idle longer while the last runs end."""
    return 1 if runs <= 4 else min(power_of_two_above(2.5 * math.sqrt(runs)), 512)


def _observe(
    lanes: _Lanes, log: _Log, block: Any, ts: jax.Array, t_max: jax.Array, budget: jax.Array
) -> tuple[_Lanes, _Log]:
    """Record every time that the block has passed, and make the lanes that are done idle."""
    (sizes, times), idle, column = block, len(log.events), jnp.arange(len(lanes.run))
    left = budget - lanes.events

    def ahead(lanes: _Lanes) -> jax.Array:
        return (jnp.minimum(ts[lanes.seen], t_max) - lanes.clock) - lanes.carry

    def due(lanes: _Lanes) -> jax.Array:
        return (lanes.run < idle) & (~(times[-1] < ahead(lanes)) | (left < BLOCK))

    def record(state: tuple[_Lanes, _Log]) -> tuple[_Lanes, _Log]:
        lanes, log = state
        needed, limit = jnp.zeros_like(left), ahead(lanes)
        for bit in reversed(range(BLOCK.bit_length())):  # a binary search for the events before it
            further = jnp.minimum(needed + 2**bit, BLOCK)
            needed = jnp.where(times[further - 1, column] < limit, further, needed)
        taken, following = jnp.minimum(needed, left), times[needed, column]
        code = jnp.where(
            needed > left, _EXHAUSTED, jnp.where(jnp.isnan(following), _UNSOUND, _FINE)
        )
        n = jnp.where(taken > 0, sizes[taken - 1, column], lanes.n).astype(ts.dtype)
        n = jnp.where(code == _FINE, n, jnp.nan)
        last_event = lanes.clock + (jnp.where(taken > 0, times[taken - 1, column], 0) + lanes.carry)
        done = due(lanes) & ((code != _FINE) | (following == jnp.inf) | (lanes.seen == len(ts) - 1))
        row, ended = jnp.where(due(lanes), lanes.run, idle), jnp.where(done, lanes.run, idle)
        ends = jnp.stack([lanes.seen, n, last_event, code], axis=1, dtype=ts.dtype)
        log = _Log(
            log.counts.at[row, lanes.seen].set(n, mode="drop"),
            log.ends.at[ended].set(ends, mode="drop"),
            log.events.at[ended].set(lanes.events + taken, mode="drop"),
        )
        run, seen = jnp.where(done, idle, lanes.run), lanes.seen + due(lanes)
        return lanes._replace(run=run, seen=seen), log

    return lax.while_loop(lambda state: jnp.any(due(state[0])), record, (lanes, log))


def run_all(
    tile: Tile,
    ok: jax.Array,
    *,
    n0: jax.Array,
    max_events: jax.Array,
    key0: jax.Array,
    key1: jax.Array,
    point: jax.Array,
    index: jax.Array,
    ts: jax.Array,
    absorbing: bool,
    t_max: Any = None,
) -> tuple[Outcome, jax.Array]:
    """Every run of a tile, observed at the rising times `ts`, each cut down to `t_max`."""
    count, integer = len(ok), jax.dtypes.canonicalize_dtype(np.int64)
    keys: Words = threefry((key0, key1), (index, point))
    t_max = jnp.full_like(n0, jnp.inf) if t_max is None else t_max
    budget = jnp.minimum(max_events, np.iinfo(integer).max // 4 * 3).astype(integer)
    queue = jnp.append(jnp.nonzero(ok, size=count, fill_value=count)[0], count).astype(np.int32)

    def fresh(run: jax.Array) -> _Lanes:
        zero = jnp.zeros(run.shape, n0.dtype)
        return _Lanes(run, 0 * run, zero.astype(integer), n0[run].astype(size_type()), zero, zero)

    def advance(state: tuple[_Lanes, _Log, jax.Array]) -> tuple[_Lanes, _Log, jax.Array]:
        lanes, log, started = state
        values, key, *limits = jax.tree.map(
            lambda x: x[lanes.run], (tile.values, keys, t_max, budget)
        )
        sizes, times = run_block(Tile(tile.template, values), key, lanes.events, lanes.n, absorbing)
        lanes, log = _observe(lanes, log, (sizes, times), ts, *limits)
        elapsed = times[-1] + lanes.carry
        clock = lanes.clock + elapsed
        lanes = lanes._replace(
            events=lanes.events + BLOCK,
            n=sizes[-1],
            clock=clock,
            carry=elapsed - (clock - lanes.clock),
        )
        free = lanes.run == count
        turn = jnp.minimum(started + jnp.cumsum(free, dtype=np.int32), count + 1)
        return select(free, fresh(queue[turn - 1]), lanes), log, turn[-1]

    width = _lane_count(count)
    empty = _Log(
        jnp.zeros((count, len(ts)), n0.dtype),
        jnp.zeros((count, 4), n0.dtype),
        jnp.zeros(count, integer),
    )
    start = (fresh(queue[np.minimum(np.arange(width), count)]), empty, jnp.int32(width))
    _, log, _ = lax.while_loop(lambda state: jnp.any(state[0].run < count), advance, start)
    seen, final, last_event, code = log.ends.T
    counts = jnp.where(jnp.arange(len(ts))[None] < seen[:, None], log.counts, final[:, None])
    outcome = Outcome(counts, last_event, log.events, code == _EXHAUSTED)
    return outcome, flag(code == _UNSOUND, Status.BAD_RATE)
