"""A distribution of sizes, carried through time by the master equation dp/dt = pQ."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from ..._batching.placement import entry_point, gathering
from ..._numerics.arrays import as_floats, frozen, in_float64, in_working_precision
from ...models._base import Model, broadcast_shape, parameters, with_parameters
from ...models._chain import longest_jumps
from ...models._distribution import (
    as_one_size,
    by_environment,
    is_distribution,
    require_distribution,
    state_axes,
)
from ...models._grid import numbers
from ...models._regimes import Number, regime_at, since
from ...models._status import Status, check, first_failure, flag, report, static_count
from ...models._wrappers import structure
from ..chain._generator import Generator
from ..chain._lattice_rates import Reach, Region, lattice_of, on_lattice
from ..chain._legs import Legs, by_stage, legs_of
from ..chain._nodes import Grid
from ..chain._tables import generators
from ..linear._thinning import MOST_STATES
from ..planning._refinement import Limits, Refined, Resolution, Verdict, refine
from ._gap import Distribution, Extent
from ._lattice_steps import Course, Walked, log_headroom, over_time, terms_for
from ._pulse import Landing, struck
from ._stages import over_leg

Code = Int[Array, ""]
# The first result that may be accepted has twice this many steps. With fewer, a distribution that
# hardly moves would pass its check, while its derivatives were still inaccurate.
_FEWEST_STEPS = 4
# Of uniformisation on a lattice, so many terms count as one step.
_TERMS_A_STEP = 2**11

_OUT_OF_STEPS = "the duration needs over max_steps = {:,} steps, so raise that, or split the time"


def _with_enough_steps(
    generator: Generator, start: Distribution, leg: Legs, extent: Extent, most_steps: int
) -> Refined:
    """The steps double until the result stops changing. If `extent` has none, nothing is done."""
    # The order is 15 in float64, so twice the steps divide so small a change by over a thousand.
    allowed = (1e-8 if in_float64() else 1e-4) * start.sum()
    # A pivot's square must be a float.
    longest = leg.durations if leg.seasons is None else leg.seasons.period
    is_in_range = longest * jnp.max(generator.rates.down + generator.rates.into.max()) < (
        1e150 if in_float64() else 1e17
    )

    def attempt(state: Refined) -> Verdict:
        steps = jnp.where(state.going, state.resolution.steps, 0)
        end = over_leg(generator, start, leg, extent._replace(steps=steps)).end
        is_accurate = jnp.abs(end - state.result).sum() <= allowed
        needed = Resolution(steps=jnp.where(is_accurate, steps, 2 * steps))
        is_too_far = jnp.isnan(end).any() & (leg.seasons is not None)
        return Verdict(end, needed, flag(is_too_far, Status.TOO_MANY_STATES))

    is_needed, first = extent.steps > 0, Resolution(steps=jnp.int32(_FEWEST_STEPS))
    status = flag(is_needed & ~is_in_range, Status.UNRESOLVED)
    state = Refined(is_needed & is_in_range, first, start * np.nan, status)
    return refine(attempt, state, Limits(is_affordable=lambda x: x.steps <= most_steps))


def _checked(
    model: Model, start: Array, named: dict[str, Number]
) -> tuple[Model, Array, dict[str, Number], Code]:
    """A bad point gets harmless values, or its NaN would spread to the gradients of the others."""
    is_bad = ~is_distribution(as_one_size(model, start))
    status = first_failure(check(model, named), flag(is_bad, Status.BAD_ARGUMENT))

    def harmless(x: Array) -> Array:
        return jnp.where(status != Status.OK.value, 1.0, x)

    model = with_parameters(model, jax.tree.map(harmless, parameters(model)))
    return model, harmless(start), jax.tree.map(harmless, named), status


def _on_lattice(
    model: Model,
    start: Float[Array, "*sizes environments"],
    named: dict[str, Number],
    most_steps: int,
) -> tuple[Float[Array, "*sizes environments"], Code]:
    model, start, named, status = _checked(model, start, named)
    tops = [side - 1 for side in start.shape[:-1]]
    lattice, model = lattice_of(model, (*tops, sum(tops))), since(model, named["time"])
    region, first = Region.of(model, lattice, named.get("target", -1.0)), on_lattice(lattice, start)
    nowhere, duration = first < 0, named["duration"]
    until = frozen(jnp.maximum(duration, np.finfo(duration.dtype).tiny))
    reach = Reach.of(model, lattice, region, jnp.array(lattice.tops, first.dtype), nowhere, until)
    terms = terms_for(lattice, reach.fastest * until)
    status = first_failure(status, flag(~(terms <= _TERMS_A_STEP * most_steps), Status.TRUNCATED))
    is_fine, headroom = status == Status.OK.value, math.exp(log_headroom())
    walk = model, lattice, Course(region, nowhere), Walked(first * headroom)
    end = over_time(*walk, 0.0, jnp.where(is_fine, duration, 0), is_fine).distribution / headroom
    status = first_failure(status, flag(jnp.any(reach.is_unsound & (end > 0)), Status.BAD_RATE))
    end = end.reshape(lattice.shape)[tuple(map(slice, start.shape))]
    return jnp.where(status == Status.OK.value, end, np.nan), status


def _of_point(
    model: Model,
    start: Float[Array, "sizes environments"],
    named: dict[str, Number],
    most_steps: int,
) -> tuple[Float[Array, "sizes environments"], Code]:
    (sizes, each), rises = start.shape, longest_jumps(model)[0]
    model, start, named, status = _checked(model, start, named)
    in_stages, faults = generators(model, Grid.of_every_size(sizes + rises), is_coarse=False)
    is_past_a_fault = (np.arange(sizes) >= faults.first)[:, None] & (start > 0)
    meets_a_fault = (faults.is_entered & (faults.first < sizes)) | is_past_a_fault.any()
    status = first_failure(status, flag(meets_a_fault, Status.BAD_RATE))
    count = each * jnp.minimum(sizes, faults.first).astype(np.int32)
    floor = each * (jnp.minimum(named.get("target", -1), sizes - 1) + 1).astype(np.int32) - 1
    time, duration = named["time"], named["duration"]
    legs = legs_of(since(model, time), 0.0, duration)
    # The stage at the start takes steps even for no time, which gives the derivative in that.
    first = regime_at(model, time, just_after=True) // structure(model).seasons
    are_needed = (np.arange(len(legs.durations)) == first) | (legs.durations > 0)

    def over_stage(
        state: tuple[Distribution, Code], stage: tuple[Generator, Legs, Array]
    ) -> tuple[tuple[Distribution, Code], None]:
        (distribution, status), (generators, leg, is_needed) = state, stage
        extent = Extent(floor, count, (status == Status.OK.value).astype(np.int32))
        if leg.strikes is not None:
            distribution = struck(distribution, leg.strikes, extent, Landing(count // each, each))
        extent = extent._replace(steps=extent.steps * is_needed)
        given = generators, distribution, leg
        search = _with_enough_steps(*frozen((*given, extent, most_steps)))
        steps = extent.steps * jnp.where(search.status == 0, search.resolution.steps, 0)
        end = over_leg(*given, extent._replace(steps=steps), known=search.result).end
        return (end, first_failure(status, search.status)), None

    padded = jnp.pad(start, [(0, rises), (0, 0)]).ravel()
    stages = by_stage(in_stages, legs), legs, are_needed
    (end, status), _ = lax.scan(over_stage, (padded, status), stages)
    is_released_into_a_fault = (faults.first < sizes) & jnp.any(
        (np.arange(len(end)) >= count) & (end > 0)
    )
    status = first_failure(status, flag(is_released_into_a_fault, Status.BAD_RATE))
    status = jnp.where(status == Status.UNRESOLVED.value, Status.TRUNCATED.value, status)
    end = end[: sizes * each].reshape(sizes, each)
    end -= frozen(jnp.minimum(end, 0))  # rounding
    return jnp.where(status == Status.OK.value, end, np.nan), status


@eqx.filter_jit
def _on_grid(
    model: Model,
    start: Float[Array, "*#grid sizes environments"],
    named: dict[str, Array],
    shape: tuple[int, ...],
    most_steps: int,
) -> tuple[Float[Array, "*grid sizes environments"], Int[Array, "*grid"]]:
    def of_point(
        values: dict[str, Array], start: Array, named: dict[str, Array]
    ) -> tuple[Array, Code]:
        method = _on_lattice if structure(model).variables else _of_point
        return method(with_parameters(model, values), start, named, most_steps)

    values, named = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), (parameters(model), named))
    function = functools.reduce(lambda inner, _: jax.vmap(inner), shape, of_point)
    starts = jnp.broadcast_to(start, shape + start.shape[state_axes(model)[0] :])
    return function(values, starts, named)


@gathering
@entry_point
def propagate(
    model: Model,
    distribution: ArrayLike,
    duration: ArrayLike,
    *,
    time: ArrayLike = 0,
    target: ArrayLike | None = None,
    max_steps: int = 2048,
) -> jax.Array:
    """The distribution of the size after a duration, p exp(Q · duration).

    What jumps past the last size is lost, so the missing total bounds the error of that cut. Beside
    it, the absolute error is at most 1e-10 in float64. It needs no `n_max` under `jit`, and a
    gradient costs a few values, however many parameters there are.

    Args:
        model: a model, or a grid of them.
        distribution: the chances of the sizes 0, 1, 2, … on its last axis; or on an axis for
            each variable. `Switching` adds a further one, for the environment. Its other axes
            broadcast with the grid.
        duration: how long.
        time: when it begins, on the clock of `Stages`, `Covariates` and `Pulses`.
        target: sizes at or under this one keep what reaches them, once no release is ahead.
        max_steps: the most steps in time to a stage. Where more are needed, the result is NaN.

    >>> aj.propagate(aj.Linear(b=0, d=1), [0, 0, 1], jnp.log(2)).round(6).tolist()
    [0.25, 0.5, 0.25]
    """
    most_steps = static_count("max_steps", max_steps, least=2 * _FEWEST_STEPS, most=2**24)
    given = as_floats("distribution", distribution)
    start = by_environment(model := in_working_precision(model), given)
    own = structure(model)
    if own.has_catastrophes and start.shape[-2] * own.environments > MOST_STATES:
        raise ValueError(f"Under Catastrophes, a distribution has at most {MOST_STATES:,} states.")
    named = numbers(duration=duration, time=time)
    if target is not None:
        named |= numbers(target=target)
    grid = {"distribution": np.empty(start.shape[: state_axes(model)[0]], "V0")}
    shape = broadcast_shape(parameters(model) | named | grid)
    if not shape:
        require_distribution(start)
    end, status = _on_grid(model, start, named, shape, most_steps)
    report(status, model, named, reasons={Status.TRUNCATED: _OUT_OF_STEPS.format(most_steps)})
    return end if start.ndim == given.ndim else end[..., 0]
