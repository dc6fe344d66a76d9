"""Through the legs of a span of time: each begins with its pulse, and then its rates run."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.arrays import matmul
from ..chain._generator import Generator
from ..chain._legs import Legs, by_stage
from ..linear._elimination import Numbers
from ._dense import Columns, Matrix, propagator_over
from ._gap import Carried, Extent, over_gap
from ._pulse import Landing, struck
from ._seasons import over_seasons, seasonal_propagator


def over_leg(
    generators: Generator,
    start: Numbers,
    leg: Legs,
    extent: Extent,
    with_occupancy: bool = False,
    known: Numbers | None = None,
) -> Carried:
    """As `over_gap`, for a leg after its pulse. The generators have a leading axis of seasons."""
    extent = extent.with_floor_if(leg.absorbs)
    if leg.seasons is not None:
        return over_seasons(generators, start, leg.seasons, leg.durations, extent, with_occupancy)
    only = jax.tree.map(lambda x: x[0], generators)
    return over_gap(only, start, leg.durations, extent, with_occupancy, known)


def over_stages(
    generators: Generator,
    start: Numbers,
    legs: Legs,
    extent: Extent,
    landing: Landing | None = None,
    with_occupancy: bool = False,
) -> Carried:
    """With a first axis of stages: the distribution at the end of each leg, and if that is wanted,
    the mean time that is spent in each state during it. Only pulses need a `landing`."""

    def over_stage(start: Numbers, stage: tuple[Generator, Legs]) -> tuple[Numbers, Carried]:
        generators, leg = stage
        if leg.strikes is not None and landing is not None:
            start = struck(start, leg.strikes, extent, landing)
        own = extent._replace(steps=jnp.where(leg.durations > 0, extent.steps, 0))
        result = over_leg(generators, start, leg, own, with_occupancy)
        return result.end, result

    stages = by_stage(generators, legs), legs
    if len(legs.durations) > 1:
        return jax.lax.scan(over_stage, start, stages)[1]
    # A loop of one turn only lengthens the compilation.
    only = jax.tree.map(lambda x: x[0], stages)
    return jax.tree.map(lambda x: x[None], over_stage(start, only)[1])


def transition_matrix(
    generators: Generator, legs: Legs, extent: Extent, landing: Landing
) -> Float[Array, "states states"]:
    """The chances over all the legs, from each state to each, with their relative accuracy."""
    states, kind = generators.rates.down.shape[-2], legs.durations.dtype

    def of_leg(generators: Generator, leg: Legs) -> Matrix:
        columns = Columns.of(extent.with_floor_if(leg.absorbs), states)
        if leg.seasons is None:
            only = jax.tree.map(lambda x: x[0], generators)
            propagator = propagator_over(only, leg.durations, columns, jnp.zeros((states, 0), kind))
        else:
            propagator = seasonal_propagator(
                generators, leg.seasons, leg.durations, columns, states
            )
        return propagator.chances(columns).plain()[:states, :states]

    def over_stage(rows: Matrix, stage: tuple[Generator, Legs]) -> tuple[Matrix, None]:
        if (strike := stage[1].strikes) is not None:
            rows = jax.vmap(lambda row: struck(row, strike, extent, landing))(rows)

        def onward(rows: Matrix) -> Matrix:
            return matmul(rows, of_leg(*stage))

        return lax.cond(stage[1].durations > 0, jax.checkpoint(onward), lambda x: x, rows), None

    stages = by_stage(generators, legs), legs
    if len(legs.durations) == 1:
        return of_leg(*jax.tree.map(lambda x: x[0], stages))
    return lax.scan(over_stage, jnp.eye(states, dtype=kind), stages)[0]
