"""Through seasons: by steps over a few periods, and by powers of one period's propagator over many.

Generators have a leading axis of seasons. `Seasons.phase` is that at the start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._batching.reversible import reversible_loop
from ..._numerics.arrays import frozen, widened
from ..._numerics.extended import joined, zeros_like
from ..._numerics.loops import Index, row_of
from ..._numerics.scaled import Scaled, scale_of
from ...models._regimes import Number
from ...models._structure import Seasons
from ..chain._generator import Generator
from ..linear._elimination import Numbers
from ._dense import (
    Columns,
    Matrix,
    Propagator,
    as_band,
    dense_sizes,
    on_least_size,
    propagator_over,
    repeated,
)
from ._gap import Carried, Extent, for_ever, over_gap

# Up to this many periods, steps are taken, whose chances have no lower limit.
_FEW_PERIODS = 16
# As measured: (a step's work / states) / (a propagator's work / states³).
_STEP_OVER_PRODUCT = 2400
# Seasons × states that are stepped through. That takes about half a minute.
_MOST_WORK = 2**24
_CHECKPOINTS = 16


class _Route(NamedTuple):
    """The seasons from one phase to a later one, numbered on through the periods."""

    seasons: Seasons
    end: Number
    first: Index
    count: Index  # type: ignore[assignment]

    @staticmethod
    def of(seasons: Seasons, duration: Number) -> "_Route":
        end, each = seasons.phase + duration, len(seasons.starts)
        periods, rest = jnp.divmod(frozen(end), seasons.period)
        first = jnp.sum(seasons.starts <= seasons.phase, dtype=np.int32) - 1
        periods = jnp.minimum(jnp.nan_to_num(periods), _MOST_WORK // each).astype(np.int32)
        after = each * periods + jnp.sum(seasons.starts < rest, dtype=np.int32)
        return _Route(seasons, end, first, jnp.maximum(after - first, 1))

    def season(self, turn: Index) -> Index:
        return (self.first + turn) % len(self.seasons.starts)

    def length(self, turn: Index) -> Number:
        """The time that is spent in a turn's season. It is 0 past the last turn."""
        period, starts, phase = self.seasons
        periods, i = divmod(self.first + turn, len(starts))
        begins = jnp.where(turn == 0, phase, starts[i])
        ends = jnp.append(starts[1:], period)[i]
        ends = jnp.where(
            turn == self.count - 1, self.end - periods.astype(period.dtype) * period, ends
        )
        length = jnp.where(turn < self.count, ends - begins, 0)
        return length - frozen(jnp.minimum(length, 0))  # rounding


def _count(generators: Generator, extent: Extent) -> Index:
    """The number of states that can be reached."""
    states, rises = generators.rates.into.shape[-2:]
    return jnp.minimum(extent.ceiling + rises, states)


def _whole_periods(seasons: Seasons, duration: Number) -> tuple[Number, Number]:
    """The number of whole periods; and the rest, which is at most one and has the derivative."""
    periods = jnp.maximum(jnp.ceil(frozen(duration) / seasons.period) - 1, 0)
    rest = jnp.clip(frozen(duration) - periods * seasons.period, 0, seasons.period)
    return periods, rest + (duration - frozen(duration))


def takes_powers(generators: Generator, periods: Number, extent: Extent) -> Bool[Array, "*legs"]:
    """Whether a dense propagator serves, and is quicker than steps."""
    count, sizes = _count(generators, extent), dense_sizes(generators.rates.into.shape[-2])
    size = jnp.min(jnp.where(count <= np.array(sizes), np.array(sizes, periods.dtype), np.inf))
    return periods > jnp.maximum(size**3 / (_STEP_OVER_PRODUCT * count), _FEW_PERIODS)


def propagator_through(
    generators: Generator, seasons: Seasons, duration: Number, columns: Columns, rewards: Matrix
) -> Propagator:
    """The propagator over at most one period."""
    route = _Route.of(seasons, duration)

    def add_season(so_far: Propagator, turn: Index) -> tuple[Propagator, None]:
        def with_it(so_far: Propagator) -> Propagator:
            generator, length = row_of(generators, route.season(turn)), route.length(turn)
            return so_far.then(propagator_over(generator, length, columns, rewards), columns)

        return lax.cond(turn < route.count, jax.checkpoint(with_it), lambda x: x, so_far), None

    same = Propagator.of(jnp.eye(len(columns.moves), dtype=duration.dtype))
    return lax.scan(add_season, same, jnp.arange(len(seasons.starts) + 1, dtype=np.int32))[0]


def seasonal_propagator(
    generators: Generator, seasons: Seasons, duration: Number, columns: Columns, states: int
) -> Propagator:
    """The propagator over any time."""
    periods, rest = _whole_periods(seasons, duration)

    def through(length: Number) -> Propagator:
        no_rewards = jnp.zeros((states, 0), rest.dtype)
        return propagator_through(generators, seasons, length, columns, no_rewards)

    both = lax.map(through, jnp.stack([seasons.period, rest]))
    whole, part = row_of(both, jnp.int32(0)), row_of(both, jnp.int32(1))
    same = Propagator.of(jnp.eye(len(columns.moves), dtype=rest.dtype))
    return repeated(same, whole, periods, columns).then(part, columns)


def _by_powers(
    size: int, generators: Generator, p: Scaled, seasons: Seasons, periods: Number, extent: Extent
) -> Scaled:
    if not size:
        return p
    columns = Columns.of(extent, size)
    moves = widened(columns.moves[:size], len(p))
    scale = scale_of(p.where(moves).exponent.max())
    start = Propagator.of(widened(p.where(moves).over(scale)[None, :size], size + 1, axis=1))
    nothing = jnp.zeros((size, 0), p.dtype)
    one_period = propagator_through(generators, seasons, seasons.period, columns, nothing)
    end = repeated(start, one_period, periods, columns).chances(columns)[0, :size]
    return p.where(~moves) + joined(
        Scaled.of(end.mantissa, end.scale + scale), Scaled.zeros((len(p) - size,), p.dtype)
    )


def _over_a_season(
    constants: tuple[Generator, _Route, Extent], turn: Index, before: Carried
) -> Carried:
    generators, route, extent = constants
    generator, has_total = row_of(generators, route.season(turn)), before.total is not None
    end, total, _ = over_gap(generator, before.end, route.length(turn), extent, has_total)
    return Carried(end, None if total is None else before.total + total)


def over_seasons(
    generators: Generator,
    start: Numbers,
    seasons: Seasons,
    duration: Number,
    extent: Extent,
    with_occupancy: bool = False,
) -> Carried:
    """As `over_gap`. It is NaN for too many periods to step through, on too many states."""
    (periods, rest), count = _whole_periods(seasons, duration), _count(generators, extent)
    if not with_occupancy:
        is_far = takes_powers(generators, periods, extent) & (extent.steps > 0)
        wide = start if isinstance(start, Scaled) else Scaled.of(start)
        given = generators, wide, seasons, periods, extent
        later = on_least_size(_by_powers, count, len(start), is_far, *given)
        start = later if isinstance(start, Scaled) else jnp.where(is_far, later.plain(), start)
        duration = jnp.where(is_far, rest, duration)
    route = _Route.of(seasons, duration)
    is_too_far = (route.count > _MOST_WORK // jnp.maximum(count, 2)) & (extent.steps > 0)
    turns = jnp.where((extent.steps > 0) & ~is_too_far, route.count, 0)
    first = Carried(
        start * jnp.where(is_too_far, np.nan, 1).astype(duration.dtype),
        zeros_like(start) if with_occupancy else None,
    )
    return reversible_loop(_over_a_season, (generators, route, extent), first, turns, _CHECKPOINTS)


class Seasonal(NamedTuple):
    """What adds up over all periods.

    Attributes:
        visits: to each state, at the starts of periods. At a closed one, the chance to end there.
        is_closed: where a population never gets lower.
        earned: by each reward, in a period from each state.
    """

    visits: Scaled
    is_closed: Bool[Array, " states"]
    earned: Float[Array, "states rewards"]


def _over_all_periods(
    size: int, generators: Generator, p: Scaled, seasons: Seasons, rewards: Matrix, extent: Extent
) -> Seasonal:
    if not size:
        return Seasonal(p * jnp.asarray(np.nan, p.dtype), jnp.zeros(len(p), bool), rewards)
    columns, period = Columns.of(extent, size, rewards.shape[1]), seasons.period
    one_period = propagator_through(generators, seasons, period, columns, rewards[:size] / period)
    # Its chances are the rates of a chain that spends a unit of time on each visit, on average.
    # They are scaled up, so that one of e⁻⁷⁰⁰ is well within the floats.
    scale = np.finfo(p.dtype).maxexp // 4
    chances = one_period.chances(columns)[:size]
    rates = chances.over(-scale)
    # A population that is killed ends as one that dies does, at the state 0.
    chain = Generator(
        as_band(rates[:, :size].at[:, 0].add(rates[:, size])), jnp.zeros((1, 0, 2), p.dtype)
    )
    times, is_closed = for_ever(
        chain, p[:size], extent._replace(ceiling=jnp.minimum(extent.ceiling, size))
    )
    visits = Scaled.of(times.mantissa, times.scale + jnp.where(is_closed, 0, scale))
    earned = chances[:, size + 1 :].plain() * period
    return Seasonal(joined(visits, p[size:]), widened(is_closed, len(p)), widened(earned, len(p)))


def through_all_seasons(
    generators: Generator, start: Scaled, seasons: Seasons, rewards: Matrix, extent: Extent
) -> Seasonal:
    """With P one period's propagator, the visits are start · (I − P)⁻¹, by elimination.

    They are NaN for too many states. `rewards` are rates, with a row for each state.
    """
    given = generators, start, seasons, rewards, extent
    count = _count(generators, extent)
    return on_least_size(_over_all_periods, count, len(start), extent.steps > 0, *given)
