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
from jaxtyping import Array, Bool, Float, Int

from .._batching.schedule import WIDEST, on_accelerator
from .._batching.stages import choose
from .._numerics.arrays import align, power_of_two_above
from .._numerics.threefry import Words, threefry
from ..models._grid import Tile
from ..models._located import location
from ..models._status import Status, flag
from ..models._wrappers import structure
from ._changing import environment_of, first_states, is_lost, run_changing_block, size_of
from ._events import BLOCK, Block, is_empty, run_block, size_type

# How a run ends.
_FINE, _EXHAUSTED, _UNSOUND = map(np.int32, range(3))
# The times that an accelerator records from one pass through a block.
_SLOTS = 16


class Outcome(NamedTuple):
    """Of each run. `counts` are at every time asked for, and the others at the last."""

    counts: jax.Array
    last_event: jax.Array
    events: jax.Array
    exhausted: jax.Array
    environments: jax.Array | None
    is_lost: jax.Array


class _Lanes(NamedTuple):
    run: jax.Array  # past the last run where the lane is idle
    seen: jax.Array  # how many times it has been observed at
    events: jax.Array
    n: jax.Array
    clock: jax.Array
    carry: jax.Array  # what rounding has dropped from the clock


class _Log(NamedTuple):
    counts: jax.Array  # (run, time)
    # For each run: times observed, the last event's time, its end, and the size at all later times.
    ends: jax.Array
    events: jax.Array


def _lane_count(runs: int) -> int:
    """More lanes share each step's overhead, but idle longer while the last runs end."""
    if on_accelerator():
        return min(runs, WIDEST)
    return 1 if runs <= 4 else min(power_of_two_above(2.5 * math.sqrt(runs)), 512)


def _events_before(times: Block, limit: Float[Array, "slots lanes"]) -> Int[Array, "slots lanes"]:
    """A count is one kernel for an accelerator, and a binary search is less work for a CPU."""
    if on_accelerator():
        return jnp.sum(times[:, None] < limit[None], axis=0, dtype=np.int32)
    count = jnp.zeros(limit.shape, np.int32)
    for bit in reversed(range(BLOCK.bit_length())):
        further = jnp.minimum(count + 2**bit, BLOCK)
        count = jnp.where(_at_event(times, further - 1) < limit, further, count)
    return count


def _at_event(block: Block, event: Int[Array, "slots lanes"]) -> Float[Array, "slots lanes"]:
    return jnp.take_along_axis(block, align(event, block), axis=0, mode="clip")


class _Observer(NamedTuple):
    """Of one block of events, at the times `ts`. The others have an entry for each lane."""

    sizes: Block
    times: Block
    ts: Float[Array, " times"]
    t_max: Float[Array, " lanes"]
    budget: Int[Array, " lanes"]

    def ahead(self, lanes: _Lanes, slots: int) -> Float[Array, "slots lanes"]:
        """The next few times to observe at, since the block began."""
        times = self.ts[lanes.seen[None] + np.arange(slots, dtype=np.int32)[:, None]]
        return (jnp.minimum(times, self.t_max[None]) - lanes.clock[None]) - lanes.carry[None]

    def due(self, lanes: _Lanes, log: _Log, slots: int = 1) -> Bool[Array, "slots lanes"]:
        has_passed = ~(self.times[-1:] < self.ahead(lanes, slots))
        is_busy, is_spent = lanes.run < len(log.events), self.budget - lanes.events < BLOCK
        return is_busy[None] & (has_passed | is_spent[None])

    def record(self, lanes: _Lanes, log: _Log, slots: int) -> tuple[_Lanes, _Log]:
        """Up to `slots` of the times that the block has passed. A lane that is done goes idle."""
        idle, due = len(log.events), self.due(lanes, log, slots)
        seen = lanes.seen[None] + np.arange(slots, dtype=np.int32)[:, None]
        needed = _events_before(self.times, self.ahead(lanes, slots))
        left = jnp.minimum(self.budget - lanes.events, BLOCK).astype(np.int32)[None]
        taken, following = jnp.minimum(needed, left), _at_event(self.times, needed)
        code = jnp.where(jnp.isnan(following), _UNSOUND, _FINE)
        code = jnp.where(needed > left, _EXHAUSTED, code)
        n = _at_event(self.sizes, taken - 1)
        n = jnp.where(align(taken > 0, n), n, lanes.n[None])
        n = jnp.where(align(code == _FINE, n), n.astype(self.ts.dtype), jnp.nan)
        elapsed = jnp.where(taken > 0, _at_event(self.times, taken - 1), 0)
        last_event = lanes.clock[None] + (elapsed + lanes.carry[None])

        is_last = due & ((code != _FINE) | (following == jnp.inf) | (seen == len(self.ts) - 1))
        done, slot = is_last.any(axis=0), jnp.argmax(is_last, axis=0)[None]
        *end, taken = (_at_event(x, slot)[0] for x in (seen, last_event, code, n, taken))
        ended, counts = jnp.where(done, lanes.run, idle), log.counts
        if len(self.ts) > 1:  # the count at the last time is in `ends`
            counts = counts.at[jnp.where(due, lanes.run[None], idle), seen].set(n, mode="drop")
        log = _Log(
            counts,
            log.ends.at[ended].set(jnp.column_stack([x.astype(n.dtype) for x in end]), mode="drop"),
            log.events.at[ended].set(lanes.events + taken, mode="drop"),
        )
        seen = lanes.seen + due.sum(axis=0, dtype=np.int32)
        return lanes._replace(run=jnp.where(done, idle, lanes.run), seen=seen), log

    def observe(self, lanes: _Lanes, log: _Log) -> tuple[_Lanes, _Log, Bool[Array, " lanes"]]:
        """Also which lanes have more to record, and so must go through the same block again."""
        if on_accelerator():  # a loop here would wait for the host
            lanes, log = self.record(lanes, log, min(len(self.ts), _SLOTS))
            return lanes, log, self.due(lanes, log)[0] & (len(self.ts) > _SLOTS)
        lanes, log = lax.while_loop(
            lambda both: self.due(*both).any(), lambda both: self.record(*both, 1), (lanes, log)
        )
        return lanes, log, jnp.zeros(len(lanes.run), bool)


def run_all(
    tile: Tile,
    ok: jax.Array,
    *,
    max_events: jax.Array,
    key0: jax.Array,
    key1: jax.Array,
    point: jax.Array,
    index: jax.Array,
    ts: jax.Array,
    absorbing: bool,
    n0: jax.Array | None = None,
    t_max: Any = None,
    with_environments: bool = False,
) -> tuple[Outcome, jax.Array]:
    """Every run of a tile, observed at the rising times `ts`, each cut down to `t_max`."""
    count, integer = len(ok), jax.dtypes.canonicalize_dtype(np.int64)
    n0 = tile.map(lambda model, _: location(model).sizes("n0"), ok) if n0 is None else n0
    keys: Words = threefry((key0, key1), (index, point))
    t_max = jnp.full(count, jnp.inf, n0.dtype) if t_max is None else t_max
    budget = jnp.minimum(max_events, np.iinfo(integer).max // 4 * 3).astype(integer)
    queue = jnp.append(jnp.nonzero(ok, size=count, fill_value=count)[0], count).astype(np.int32)

    changes = not structure(tile.template)._replace(variables=0).is_plain
    first = first_states(tile, keys, n0) if changes else n0.astype(size_type())

    def fresh(run: jax.Array) -> _Lanes:
        zero = jnp.zeros(run.shape, n0.dtype)
        return _Lanes(run, 0 * run, zero.astype(integer), first[run], zero, zero)

    def advance(state: tuple[_Lanes, _Log, jax.Array]) -> tuple[_Lanes, _Log, jax.Array]:
        lanes, log, started = state
        values, key, *limits = jax.tree.map(
            lambda x: x[lanes.run], (tile.values, keys, t_max, budget)
        )
        given = Tile(tile.template, values), key, lanes.events, lanes.n
        if changes:
            sizes, times = run_changing_block(*given, lanes.clock + lanes.carry, absorbing)
        else:
            sizes, times = run_block(*given, absorbing)
        lanes, log, is_held = _Observer(sizes, times, ts, *limits).observe(lanes, log)
        elapsed = times[-1] + lanes.carry
        clock = lanes.clock + elapsed
        moved_on = lanes._replace(
            events=lanes.events + BLOCK,
            n=sizes[-1],
            clock=clock,
            carry=elapsed - (clock - lanes.clock),
        )
        lanes = choose(is_held, lanes, moved_on)
        free = lanes.run == count
        turn = jnp.minimum(started + jnp.cumsum(free, dtype=np.int32), count + 1)
        return choose(free, fresh(queue[turn - 1]), lanes), log, turn[-1]

    width = _lane_count(count)
    empty = _Log(
        jnp.zeros((count, len(ts), *n0.shape[1:]), n0.dtype),
        jnp.zeros((count, 3 + math.prod(n0.shape[1:])), n0.dtype),
        jnp.zeros(count, integer),
    )
    start = (fresh(queue[np.minimum(np.arange(width), count)]), empty, jnp.int32(width))
    _, log, _ = lax.while_loop(lambda state: jnp.any(state[0].run < count), advance, start)
    (seen, last_event, code), final = log.ends[:, :3].T, log.ends[:, 3:].reshape(n0.shape)
    counts = choose(jnp.arange(len(ts))[None] < seen[:, None], log.counts, final[:, None])
    environments = environment_of(tile.template, counts) if with_environments else None
    lost = tile.map(is_lost if changes else is_empty, final)
    counts = size_of(tile.template, counts) if changes else counts
    outcome = Outcome(counts, last_event, log.events, code == _EXHAUSTED, environments, lost)
    return outcome, flag(code == _UNSOUND, Status.BAD_RATE)
