"""The master equation on a window of consecutive states, and what is read off its solution.

With Λ at least the largest total rate, P = I + Q/Λ has no negative entry, and
exp(Qt) = e^{−Λt} Σ (Λt)^j P^j / j! is a sum without cancellation (uniformisation).

At the window's edge a population is either lost or turned back. The first gives too little
probability inside and the second too much, so where they agree the window is wide enough.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.arrays import frozen, in_float64, select
from ..models._base import Model
from ..models._chain import longest_jumps, rates_by_jump
from ..models._status import Status, first_failure, flag

# `Plain` or `Scaled`. The same code runs on either.
Number = Any


class Window(NamedTuple):
    """Arrays have the shape (1, states). The state at index i is `floor` + i.

    Attributes:
        rates: by the distance that the population moves.
        total: the rate of leaving each state.
        exists: whether a state is in use.
        lost: whether it stands for having left the window.
        unsound: whether one of its rates is bad. It then has none.
    """

    rates: dict[int, jax.Array]
    total: jax.Array
    exists: jax.Array
    lost: jax.Array
    unsound: jax.Array

    @property
    def places(self) -> jax.Array:
        return jnp.arange(self.total.shape[1], dtype=self.total.dtype)[None]


def window(model: Model, size: int, floor: Any, top: Any, losing: Any, absorbing: bool) -> Window:
    """The states from `floor` to `top`. With `absorbing`, the floor is extinction."""
    i = jnp.arange(size, dtype=floor.dtype)
    n, (rises, falls) = floor + i, longest_jumps(model)
    found, sound = jax.vmap(lambda n: rates_by_jump(model, n))(jnp.minimum(n, top))
    exists = n <= top + jnp.where(losing, rises, 0)
    lost = exists & ((n > top) | (losing & (i == 0) & (floor > 0) & (not absorbing)))
    moving = exists & ~lost & ((i > 0) | (not absorbing))
    rates = {r: jnp.where(losing | (n + r <= top), w, 0) for r, w in found.items() if r > 0}
    for c in range(1, falls + 1):  # a jump that would pass the floor ends on it
        ending = [jnp.where(jnp.minimum(i, -r) == c, w, 0) for r, w in found.items() if -r >= c]
        rates[-c] = sum(ending, jnp.zeros_like(i))
    rates = {r: jnp.where(moving, w, 0)[None] for r, w in rates.items()}
    total = functools.reduce(jnp.add, rates.values())
    unsound = moving & ~(sound & (total[0] < jnp.inf))
    rates, total = jax.tree.map(lambda w: jnp.where(unsound[None], 0, w), (rates, total))
    return Window(rates, total, exists[None], lost[None], unsound[None])


def spread(v: Number, weights: dict[int, jax.Array], *more: Number) -> Number:
    """Σ_r v(n − r) weights[r](n − r) at each n, plus `more`."""
    near = {r: w for r, w in weights.items() if abs(r) < w.shape[1]}
    terms = [v._replace(mantissa=v.mantissa * w).moved(r) for r, w in near.items()]
    return v.total([*terms, *more])


def normalised(v: Number) -> Number:
    """Each row over its sum. This keeps rounding from passing for a slow rate of extinction."""
    return v.times(v.sum().inverse())


def uniformise(
    kind: Any, chain: Window, rate: Any, start: jax.Array, x: jax.Array, terms: Any
) -> Number:
    """The law after the time x/`rate` from each index in `start`, in numbers of this `kind`.

    This is Horner's rule, v ← start + (x/j) v P for j = `terms`, …, 1. Each v is divided by its
    sum 1/p, which makes the step a mixture of two laws, so that nothing overflows.
    """
    weights = {r: w / rate for r, w in chain.rates.items()} | {0: (rate - chain.total) / rate}
    at_start = chain.places == start[:, None]

    def step(i: jax.Array, state: tuple[Number, Number]) -> tuple[Number, Number]:
        p, v = state
        ratio = x[:, None] / (terms - i).astype(x.dtype)
        share = 1 / (p.over(0) + ratio)
        p = p.times(share)
        return p, spread(v, {r: w * (ratio * share) for r, w in weights.items()}, p.only(at_start))

    one = kind.of(jnp.ones_like(x[:, None]))
    return normalised(lax.fori_loop(0, terms, step, (one, one.only(at_start)))[1])


def detour(model: Model, distance: jax.Array) -> jax.Array:
    """The jumps that it may take to get so far, however short the time."""
    return jnp.abs(distance) + 2 * sum(longest_jumps(model))


class Reading(NamedTuple):
    """For each row: logs of (density, survival, CDF) or of (a transition's probability,)."""

    logs: jax.Array
    log_lost: jax.Array
    unsound: jax.Array


def log_share(part: Number, rest: Number) -> jax.Array:
    """log(part / (part + rest)), accurate also where that is close to 0."""
    odds = rest.times(part.inverse()).over(0)
    return jnp.where((odds < 1) & (part.log() > -jnp.inf), -jnp.log1p(odds), part.log())


def read(chain: Window, v: Number, end: jax.Array | None, decay: jax.Array) -> Reading:
    """Read laws v, in which all states that can still be left are to be multiplied by e^−decay."""
    live, decay = chain.total > 0, decay[:, None]
    if end is None:
        dying = sum(jnp.where(chain.places == -r, w, 0) for r, w in chain.rates.items() if r < 0)
        dead, alive = v.map(lambda x: x[:, :1]), v.only(live).sum()
        safe = v.only(~live & (chain.places > 0)).sum()
        survivors = v.total([alive.times(v.exp(-decay)), safe])
        fading = (safe.mantissa == 0) & (decay > 1)
        log_survival = jnp.where(fading, alive.log() - decay, log_share(survivors, dead))
        columns = [v.times(dying).sum().log() - decay, log_survival, log_share(dead, survivors)]
    else:
        there = chain.places == end[:, None]
        fading = jnp.any(there & live, axis=1, keepdims=True)
        columns = [v.only(there).sum().log() - jnp.where(fading, decay, 0)]
    logs = jnp.concatenate(columns, axis=1)
    unsound = jnp.any(chain.unsound & (v.mantissa > 0), axis=1, keepdims=True)
    return Reading(logs, v.only(chain.lost).sum().log(), unsound)


def bracket(
    solve: Callable[[Any, jax.Array], Reading],
    wanted: Any,
    complete: Any,
    saved: Any,
    checked: bool,
) -> tuple[jax.Array, jax.Array]:
    """Logs and their statuses, from `solve(losing, rows to solve)` with either kind of edge.

    A row is `complete` where the states above the window are negligible at all times, and `saved`
    where the return of what is lost is. Unless `checked`, what passes the edge is lost, and a
    window that is too narrow goes unnoticed. Otherwise as many columns follow the logs, which hold
    the gap between the two edges' results.
    """
    if not checked:
        found = solve(True, wanted)
        return found.logs, flag(jnp.broadcast_to(found.unsound, found.logs.shape), Status.BAD_RATE)
    tolerance = 1e-10 if in_float64() else 1e-4

    def tight(lower: Reading) -> jax.Array:
        return lower.log_lost <= lower.logs + jnp.log(tolerance)

    def attempt(lower: Reading, losing: jax.Array) -> tuple[Reading, Reading]:
        settled = ~complete & (saved | jnp.all(tight(lower), axis=1))
        rows = wanted & jnp.where(losing, ~complete, ~settled)
        found = lax.cond(jnp.any(rows), lambda: solve(losing, rows), lambda: lower)
        return found, found

    solve = jax.jit(solve, inline=True)  # so that it is traced once
    layout = jax.eval_shape(solve, jnp.array(True), wanted)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), layout)
    both = lax.scan(attempt, blank, jnp.array([True, False]))[1]
    lower, upper = (jax.tree.map(operator.itemgetter(i), both) for i in (0, 1))
    close = jnp.abs(lower.logs - upper.logs) <= tolerance * jnp.maximum(1, jnp.abs(lower.logs))
    trusted = (complete | saved)[:, None] | tight(lower) | close | (lower.logs == upper.logs)
    found = select(complete[:, None], upper, lower)
    status = first_failure(flag(found.unsound, Status.BAD_RATE), flag(~trusted, Status.TRUNCATED))
    gap = frozen(jnp.abs(lower.logs - upper.logs))
    return jnp.hstack([found.logs, gap]), jnp.hstack([status, 0 * status])
