"""The chance of reaching a goal before extinction."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from ..._batching.placement import entry_point
from ..._batching.schedule import on_accelerator
from ..._numerics.arrays import (
    Either,
    as_counts,
    concrete,
    has_tracers,
    on_device,
    quotient,
    select,
)
from ..._numerics.banded import log_weighted_sum
from ..._numerics.scaled import vector_log
from ...models._adjoint import (
    Derivatives,
    Moved,
    evaluate_with_adjoint,
    has_many_weights,
    with_derivatives_in,
)
from ...models._base import Model, broadcast_shape, parameters
from ...models._chain import is_single_step, rates_by_jump
from ...models._grid import Codes, Mask, Method, Rows, Tile, evaluate, numbers
from ...models._located import located
from ...models._status import Status, first_failure, flag, most_states, report
from ...models._wrappers import structure
from ..chain._stream import Stream, can_stream, front_footprint
from ._branching import NOT_LINEAR, log_endless_growth
from ._lifetimes import solve_lifetime
from ._time_distribution import LogProbability
from ._totals import establishment, reverse_footprint, streamed_totals

# States to a block on an accelerator, which waits for the host after each.
_WIDE_BLOCK = 64
_ALWAYS = np.array(True)


class _Sums(NamedTuple):
    """When the state `first` is next: the last log ρ, and log Σ ρ below n0 and from n0 on."""

    first: Rows
    log_rho: Rows
    sums: list[Rows]


def _log_odds(tile: Tile, n0: Rows, top: Rows) -> Rows:
    """The formula for single steps, a block of states at a time. It is NaN if a rate is not > 0."""
    size = _WIDE_BLOCK if on_accelerator() else min(max(8192 // len(n0), 8), 1024)
    unroll = 16 if on_accelerator() else 1

    def block(
        model: Model, n0: Rows, top: Rows, first: Rows, log_rho: Rows, sums: list[Rows]
    ) -> tuple[Rows, list[Rows]]:
        k = first + jnp.arange(size, dtype=n0.dtype)
        rates, _ = jax.vmap(lambda n: rates_by_jump(model, n))(k)
        ratio = quotient(rates.get(-1, 0 * k), rates.get(1, 0 * k))
        ratio = jnp.where(k > top, 1, jnp.where(ratio < jnp.inf, ratio, jnp.nan))
        _, logs = lax.scan(
            lambda x, step: (x + step,) * 2, log_rho, vector_log(ratio), unroll=unroll
        )
        sides = [k < n0, (k >= n0) & (k <= top)]
        terms = [
            jnp.append(old, jnp.where(side, logs, -jnp.inf))
            for old, side in zip(sums, sides, strict=True)
        ]
        return logs[-1], [log_weighted_sum(x, jnp.ones_like(x)) for x in terms]

    def step(state: _Sums) -> _Sums:
        return _Sums(state.first + size, *tile.map(block, n0, top, *state))

    zero = jnp.zeros_like(n0)
    start = _Sums(zero + 1, zero, [zero, zero - jnp.inf])
    _, log_rho, (below, above) = lax.while_loop(lambda x: jnp.any(x.first <= top), step, start)
    return jnp.where(jnp.isnan(log_rho), jnp.nan, below - above)


def _by_elimination(
    source: Model | Tile, n0: Rows, top: Rows, wins: Mask, moved: Moved | None = None
) -> tuple[Rows, Codes, Derivatives | None]:
    stream = Stream(source, n0, top, loses=True, lowest=1)
    totals, derivatives = streamed_totals(stream, lambda x: establishment(x, wins).log, moved)
    reading = establishment(totals, wins)
    return reading.log, reading.failure, derivatives


def _settled(ok: Mask, n0: Rows, goal: Rows, wins: Mask) -> tuple[Rows, Rows, Codes]:
    """The top state to eliminate, which is 0 where the answer is known; that answer; a status."""
    undecided = ok & (n0 < goal) & (n0 > 0)
    too_far = undecided & (goal > most_states())
    log = jnp.where((n0 >= goal) == wins, 0, -jnp.inf).astype(n0.dtype)
    return jnp.where(undecided & ~too_far, goal - 1, 0), log, flag(too_far, Status.TOO_MANY_STATES)


def _on_tile(tile: Tile, ok: Mask, n0: Rows, goal: Rows, wins: Mask) -> tuple[Rows, Codes]:
    top, log, status = _settled(ok, n0, goal, wins)
    has_formula = is_single_step(tile.template) and structure(tile.template).is_plain
    log_odds = _log_odds(tile, n0, top) if has_formula else n0 * jnp.nan
    quick = -jax.nn.softplus(jnp.where(wins, -log_odds, log_odds))
    left = (top > 0) & jnp.isnan(log_odds)
    slow, failure = lax.cond(
        jnp.any(left),
        lambda: _by_elimination(tile, n0, jnp.where(left, top, 0), wins)[:2],
        lambda: (quick, status),
    )
    status = first_failure(status, flag(left, failure))
    return jnp.where(top > 0, jnp.where(left, slow, quick), log), status


def _with_adjoint(
    model: Model, ok: Mask, n0: Rows, goal: Rows, wins: Mask, moved: Moved
) -> tuple[tuple[Rows, None, Derivatives | None], Codes]:
    top, log, status = _settled(ok, n0, goal, wins)
    eliminated, failure, derivatives = _by_elimination(model, n0, top, wins, moved)
    return (jnp.where(top > 0, eliminated, log), None, derivatives), first_failure(status, failure)


def _by_tiles(model: Model) -> Method:
    return Method(_on_tile, 512, front_footprint(model) + 8 * _WIDE_BLOCK, on_tiles=True)


def solve_establishment(
    model: Model,
    arguments: Mapping[str, Either],
    wins: Either = _ALWAYS,
    derivatives_in: tuple[str, ...] = (),
    n_max: int | None = None,
) -> LogProbability:
    """The log chance of establishing where `wins`, and elsewhere of failing to."""
    given: dict[str, Any] = {"known": {"wins": wins}, "cost": arguments["goal"]}

    def solve(model: Model) -> tuple[Rows, Codes]:
        if not can_stream(model):
            return solve_lifetime(model, arguments, wins=wins, n_max=n_max)
        return evaluate(_by_tiles(model), model, arguments, **given)

    if has_many_weights(model) and not derivatives_in and can_stream(model):
        adjoint = Method(_with_adjoint, 1, reverse_footprint(model))
        (log, *_), status = evaluate_with_adjoint(
            adjoint, model, arguments, value_only=_by_tiles(model), **given
        )
        return LogProbability.of(log, np.zeros(log.shape, log.dtype), [], status)
    shape = broadcast_shape({**parameters(model), **arguments, "wins": wins})
    log, derivatives, status = with_derivatives_in(solve, model, derivatives_in, shape)
    return LogProbability.of(log, np.zeros(log.shape, log.dtype), derivatives, status)


@entry_point
def log_establishment(
    model: Model, n0: ArrayLike, goal: ArrayLike, *, n_max: int | None = None
) -> jax.Array:
    """log P(the size reaches `goal` or more before 0), from `n0`.

    For single steps P = Σ_{k<n0} ρ(k) / Σ_{k<goal} ρ(k), with ρ(k) = Π_{j=1..k} d(j)/b(j). As a
    function of `n0` it is steepest at the Allee threshold.

    With `goal=inf` it is the chance of growing for ever, by the branching equation. That needs
    rates that are linear in the counts, and takes any number of variables.

    Under a trace, `n_max` is needed for a structured model; and for a traced `goal`, under
    `Catastrophes` or a wrapper with a clock.

    >>> print(jnp.exp(aj.log_establishment(aj.Linear(b=1, d=1), [1, 5], goal=10)).round(6))
    [0.1 0.5]
    """
    if structure(model).variables:
        model, start, n_max = located(model, n0, n_max), {}, None
    else:
        start = numbers(n0=as_counts("n0", n0))
    arguments = start | numbers(goal=goal)
    goals = None if has_tracers(goal) else concrete(goal)
    is_endless = np.zeros((), bool) if goals is None else np.asarray(goals, float) == np.inf
    if not is_endless.any():
        chance = solve_establishment(model, arguments, n_max=n_max)
        report(chance.status, model, arguments)
        return on_device(chance.log)
    arguments["goal"] = jnp.where(is_endless, 0, arguments["goal"])
    shape = broadcast_shape({**parameters(model), **arguments})
    results = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), log_endless_growth(model, start))
    if not is_endless.all():
        chance = solve_establishment(model, arguments, n_max=n_max)
        results = select(is_endless, results, (chance.log, chance.status))
    report(results[1], model, arguments, reasons={Status.NO_LAW: NOT_LINEAR})
    return results[0]
