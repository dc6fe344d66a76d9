"""Inverting a distribution function.

y = log(−log survival) is close to a straight line in u = log t in both tails, so Newton's method
is used on y(u), inside a bracket that it falls back on halving.
"""

import functools
import math
import operator
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._batching.stages import Turn, array_module, choose, lightly, on_host, repeat
from ..._numerics.arrays import epsilon, in_float64, log_complement
from ..._numerics.threefry import uniform
from ...models._status import Status
from ..time.contour._problem import Codes, Mask, Rows
from ._time_distribution import LogProbability

# From a distribution, u, and which rows are wanted, to the log CDF.
LogCdf = Callable[[PyTree, Rows, Mask], LogProbability]
_MOST_STEPS = 100


class Bracket(NamedTuple):
    """A guess at u, between bounds. A guess of inf first asks whether there is a solution."""

    u: Rows
    below: Rows
    above: Rows


class _Search(NamedTuple):
    turn: Turn
    going: Mask
    bracket: Bracket
    status: Codes


@lightly
def log_cumulative_hazard(xp: ModuleType, log_cdf: Rows) -> Rows:
    """y = log(−log(1 − CDF)). Below e⁻⁴⁰ the cumulative hazard is the CDF, to rounding."""
    is_tiny = log_cdf < -40
    return xp.where(is_tiny, log_cdf, xp.log(-log_complement(xp, xp.where(is_tiny, -1, log_cdf))))


def _improved(search: _Search, level: Rows, cdf: LogProbability) -> _Search:
    xp, (u, below, above) = array_module(search, cdf), search.bracket
    y = log_cumulative_hazard(cdf.log)
    derivative, miss = cdf.derivative * xp.exp(cdf.log + xp.exp(y) - y), y - level
    below, above = xp.where(miss < 0, u, below), xp.where(miss > 0, u, above)
    reach = 2.0 ** (search.turn + 1).astype(u.dtype)
    step = xp.where(
        derivative > 0, xp.clip(-miss / derivative, -reach, reach), -xp.sign(miss) * reach
    )
    # A long plateau lies between early deaths and late ones, so the scale of u is halved, not u.
    middle = xp.sinh((xp.arcsinh(below) + xp.arcsinh(above)) / 2)
    is_on_plateau = (miss > 0) & (derivative < 1e-3) & (below == -np.inf)
    new = xp.where(is_on_plateau, xp.minimum(u + step, 0), u + step)
    tolerance = 1e-7 if in_float64() else 1e-3
    rounding = 8 * epsilon() * (1 + xp.abs(u))
    is_close = (xp.abs(step) < tolerance) & (xp.abs(miss) < tolerance + rounding)
    is_found = is_close | (miss == 0) | (above - below < rounding)
    # Every third step halves, so that a bracket shrinks whatever Newton's steps do.
    is_trusted = (new > below) & (new < above) & ((search.turn % 3 < 2) | (xp.abs(miss) < 1e-2))
    is_open = ~xp.isfinite(below + above)
    new = xp.where(is_open | is_trusted | is_close, new, xp.where(is_found, u, middle))

    # If even the chance of ever dying is out of reach, the population is taken to die for certain.
    is_probe, never_dies = u == np.inf, (u == np.inf) & (miss <= 0)
    new = xp.where(is_probe, xp.where(never_dies, np.inf, 0), new).astype(u.dtype)
    status = xp.where(is_probe, 0, cdf.status).astype(np.int32)
    going = xp.where(is_probe, ~never_dies, ~is_found & (status == 0))
    moved = going, Bracket(new, below, above), status
    return _Search(search.turn + 1, *choose(search.going, moved, search[1:]))


@np.errstate(all="ignore")
def solve(
    log_cdf: LogCdf, distribution: PyTree, level: Rows, wanted: Mask, start: Bracket
) -> tuple[Rows, Codes]:
    """The u where y = `level`, without derivatives; and the status."""
    xp = array_module(distribution, level, wanted, start)
    ends = [xp.asarray(x, level.dtype) for x in start]
    zeros = xp.zeros_like(sum(ends, xp.where(wanted, level, 0)))  # which are sharded as the grid is
    wanted, level, *ends = wanted & (zeros == 0), *(x + zeros for x in (level, *ends))

    def step(search: _Search) -> _Search:
        cdf = on_host(log_cdf(distribution, search.bracket.u, search.going))
        return _improved(search, level, cdf)

    first = _Search(np.int32(0), wanted, Bracket(*ends), np.zeros(level.shape, np.int32))
    end = repeat(lambda search: search.going.any() & (search.turn < _MOST_STEPS), step, first)
    return end.bracket.u, xp.where(end.going, Status.UNRESOLVED.value, end.status).astype(np.int32)


@eqx.filter_custom_jvp
def tied(given: tuple[PyTree, Rows], u: Rows, *, log_cdf: LogCdf) -> Rows:
    """u, with its implicit derivatives: du = (d level − dy at a fixed u) / (∂y/∂u)."""
    return u


@tied.def_jvp
def _(primals: PyTree, tangents: PyTree, *, log_cdf: LogCdf) -> tuple[Rows, Rows]:
    distribution, (input_change, level_change) = primals[0][0], tangents[0]
    u = tied(*primals, log_cdf=log_cdf)
    is_none = functools.partial(operator.is_, None)
    is_moved = jax.tree.map(lambda _, x: x is not None, distribution, input_change, is_leaf=is_none)
    moved, fixed = eqx.partition(distribution, is_moved, is_leaf=is_none)
    wanted = jnp.isfinite(u)

    def y(moved: PyTree, u: Rows) -> Rows:
        log_risk = log_cdf(eqx.combine(moved, fixed), u, wanted).log
        return log_cumulative_hazard(jnp.where(wanted & (log_risk != -np.inf), log_risk, -1))

    here, linear = jax.linearize(y, moved, jnp.where(wanted, u, 0))
    # A quantile on the point mass of a pulse does not move.
    is_smooth = wanted & (abs(here - primals[0][1]) < 1e-2)
    derivative = linear(jax.tree.map(jnp.zeros_like, moved), jnp.ones_like(u))
    change = (0 if level_change is None else level_change) - linear(input_change, jnp.zeros_like(u))
    return u, change / jnp.where(is_smooth, derivative, jnp.inf)


def by_inversion(
    log_quantile: Callable[..., tuple[Rows, Codes]], key: Array, shape: tuple[int, ...], axes: int
) -> tuple[Rows, Codes]:
    """Log draws and their statuses. The last `axes` of the shape are the grid's.

    For many draws, a table of quantiles at even steps of log odds gives each a bracket and a guess.
    """
    q = uniform(key, shape)
    if math.prod(shape[: len(shape) - axes]) <= 128:
        return log_quantile(q)
    odds = jnp.linspace(-12, 12, 49)
    table = log_quantile(jax.nn.sigmoid(odds).reshape(-1, *[1] * axes))[0]
    table = jnp.broadcast_to(jnp.moveaxis(table, 0, -1), (*shape, len(odds)))
    place = jnp.clip((jnp.log(q / (1 - q)) + 12) * 2, -1, 48)
    i = jnp.floor(place).astype("int32")
    sides = jnp.clip(jnp.stack([i, i + 1], axis=-1), 0, 48)
    left, right = jnp.moveaxis(jnp.take_along_axis(table, sides, axis=-1), -1, 0)
    guess = jnp.where(right < jnp.inf, left + (place - i) * (right - left), jnp.inf)
    below, above = jnp.where(i < 0, -jnp.inf, left), jnp.where(i == 48, jnp.inf, right)
    return log_quantile(q, Bracket(guess, below, above))
