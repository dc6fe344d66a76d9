"""The chance of reaching a goal before extinction."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from .._numerics.arrays import as_counts, quotient, select
from .._numerics.banded import log_weighted_sum
from .._numerics.debugging import shielded
from .._numerics.scaled import Scaled, vector_log
from ..models._base import Model
from ..models._chain import is_single_step, longest_jumps, rates_by_jump
from ..models._grid import Method, Tile, evaluate, numbers
from ..models._status import Status, first_failure, flag, most_states, report
from ._elimination import SAFE, UNSOUND, Front, follow, moves, remove
from ._window import log_share


def _by_ratios(
    tile: Tile, n0: jax.Array, floor: jax.Array, top: jax.Array
) -> tuple[jax.Array, ...]:
    """The formula for single steps, a block of states at a time. It is NaN if a rate is not > 0."""
    size = min(max(8192 // len(n0), 8), 1024)

    def block(model: Model, n0: Any, top: Any, first: Any, log_rho: Any, sums: Any) -> Any:
        k = first + jnp.arange(size, dtype=n0.dtype)
        rates, _ = jax.vmap(lambda n: rates_by_jump(model, n))(k)
        ratio = quotient(rates.get(-1, 0 * k), rates.get(1, 0 * k))
        ratio = jnp.where(k > top, 1, jnp.where(ratio < jnp.inf, ratio, jnp.nan))
        logs = lax.scan(lambda x, step: (x + step,) * 2, log_rho, vector_log(ratio))[1]
        sides = [k < n0, (k >= n0) & (k <= top)]
        terms = [
            jnp.append(old, jnp.where(side, logs, -jnp.inf))
            for old, side in zip(sums, sides, strict=True)
        ]
        return logs[-1], [log_weighted_sum(x, jnp.ones_like(x)) for x in terms]

    def step(state: Any) -> Any:
        return state[0] + size, *tile.map(block, n0, top, *state)

    zero = jnp.zeros_like(n0)
    start = (floor + 1, zero, [zero, zero - jnp.inf])
    _, log_rho, (below, above) = lax.while_loop(lambda s: jnp.any(s[0] <= top), step, start)
    odds = jnp.where(jnp.isnan(log_rho), jnp.nan, below - above)
    return -jax.nn.softplus(-odds), *[-jax.nn.softplus(odds)] * 2


def _by_elimination(
    tile: Tile, n0: jax.Array, floor: jax.Array, top: jax.Array
) -> tuple[jax.Array, ...]:
    """Remove the states below the goal, with passing it as a reward that ends the process."""
    rises, falls = longest_jumps(tile.template)

    def lower(state: Any) -> Any:
        n, front, walker, weight, won = state
        at = floor + n
        move = moves(lambda n: tile.map(rates_by_jump, n), tile.template, at, top)
        hazard = jnp.where(move.sound, SAFE, UNSOUND)
        front, descent = remove(front, move.down, move.up, move.beyond, hazard, lethal=True)
        walker = follow(walker, (at == n0) & (at <= top), descent)
        # The chance of getting this far down is moved into `weight`, so that it cannot underflow.
        won = won.plus(weight.times(walker.reward.map(lambda x: x[0])))
        left = lax.stop_gradient(walker.rates[0].sum(axis=0))
        left = jnp.where(left > 0, left, 1)
        walker = Front(walker.rates / left[None, None], empty.reward, walker.hazard)
        return n - 1, front, walker, weight.times(left), won

    empty, one = Front.empty(1, falls, n0.shape), jnp.ones_like(n0)
    start = (
        jnp.max(jnp.where(top > floor, top - floor, 0)),
        Front.empty(rises, falls, n0.shape),
        empty,
        Scaled.of(one),
        Scaled.of(0 * one),
    )
    _, _, walker, weight, won = lax.while_loop(lambda state: state[0] > 0, lower, start)
    won, died, hazard = Scaled.of(*won), weight.times(walker.rates[0].sum(axis=0)), walker.hazard[0]
    # A population that is stuck between 0 and the goal has not established either.
    log_won = jnp.where(hazard == SAFE, log_share(won, died), won.log())
    log_lost = jnp.where(hazard == SAFE, log_share(died, won), jnp.log1p(-won.over(0)))
    return log_won, log_lost, jnp.where(hazard == SAFE, log_lost, died.log()), hazard == UNSOUND


def _fates(
    tile: Tile, ok: jax.Array, n0: jax.Array, goal: jax.Array, target: Any = None
) -> tuple[Any, jax.Array]:
    floor = jnp.where(ok, 0 * n0 if target is None else target, 0)
    undecided = ok & (n0 < goal) & (n0 > floor)
    too_far = undecided & (goal > most_states())
    top = jnp.where(undecided & ~too_far, goal - 1, 0)
    unknown = (n0 * jnp.nan,) * 3
    quick = _by_ratios(tile, n0, floor, top) if is_single_step(tile.template) else unknown
    left = (top > 0) & jnp.isnan(quick[0])
    *slow, unsound = lax.cond(
        jnp.any(left),
        lambda: _by_elimination(tile, n0, floor, jnp.where(left, top, 0)),
        lambda: (*quick, left),
    )
    won = jnp.where(n0 >= goal, 0, -jnp.inf).astype(n0.dtype)
    lost = jnp.where(n0 >= goal, -jnp.inf, 0).astype(n0.dtype)
    status = first_failure(
        flag(too_far, Status.TOO_MANY_STATES), flag(left & unsound, Status.BAD_RATE)
    )
    return select(undecided, select(left, tuple(slow), quick), (won, lost, lost)), status


def log_fates(model: Model, arguments: dict[str, jax.Array]) -> tuple[Any, jax.Array]:
    """The log chances of establishing, of failing to, and of dying first; and the status."""
    return evaluate(Method(_fates, 512, on_tiles=True), model, arguments, cost=arguments["goal"])


@shielded
def log_establishment(model: Model, n0: ArrayLike, goal: ArrayLike) -> jax.Array:
    """log P(the size reaches `goal` or more before 0), from `n0`.

    For single steps P = Σ_{k<n0} ρ(k) / Σ_{k<goal} ρ(k), with ρ(k) = Π_{j=1..k} d(j)/b(j). As a
    function of `n0` it is steepest at the Allee threshold.

    >>> print(jnp.exp(aj.log_establishment(aj.Linear(b=1, d=1), [1, 5], goal=10)).round(6))
    [0.1 0.5]
    """
    arguments = numbers(n0=as_counts("n0", n0), goal=goal)
    (log_won, *_), status = log_fates(model, arguments)
    report(status, model, arguments)
    return log_won
