"""The distribution of the true size along a series of counts, to an error that is checked.

A resolution has a top size, a number of steps to a gap, and a spacing of nodes. Each is checked by
solving again with less of it, and is raised until that no longer matters. The error of coarse
nodes falls as the square of their gaps, so results are extrapolated from two spacings (Richardson),
and checked against the same from two coarser ones.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ..._batching.stages import array_module, choose, on_host, stage
from ..._numerics.arrays import Either, float_type, frozen, has_tracers, in_float64, is_plain
from ...data._tracks import Track
from ...models._base import Model
from ...models._chain import longest_jumps
from ...models._observed import observer
from ...models._status import Status, bound_of
from ...models._wrappers import structure
from ..chain._nodes import Spacing
from ..planning._reach import require_bound
from ..planning._refinement import Limits, Refined, Resolution, Verdict, refine
from ..time._timeline import Filtered, forward
from ._costs import Demand, Layout, Number, most_countable, table_size
from ._hidden import BLOCK, Table, Variants, make_table
from ._scales import Scales, find_scales, highest_top
from ._sizes import SizeDistributions, finest_distributions

Values = Float[Either, "*variants rows"]
# From a table, the forward pass over it, the track and any extra data, to a number for each row.
Readout = Callable[[Table, Filtered, Track, PyTree], Values]
_MOST_STEPS = 2**10
# Under a trace, the nodes of a coarse table.
_TRACED_NODES = 2**13
# A trace may be a sampler's, at a hopeless point. Its search ends at this work, which takes about
# half a second, or at this many times the work that the data suggest.
_TRACED_WORK, _TRACED_GROWTH = 2**23, 16
# The gaps between nodes, in standard deviations, from which extrapolation works well.
_COARSEST = 0.15


class Trial(NamedTuple):
    """A resolution as the solver takes it.

    Attributes:
        active: the variants that are solved.
        shares: the weight of each variant in the result.
    """

    variants: Variants
    active: Bool[Either, " variants"]
    shares: Float[Either, " variants"]

    def without_checks(self) -> "Trial":
        return self._replace(active=self.active & (self.shares != 0))


class Solution(NamedTuple):
    """A readout's values and estimated errors at each row, and the resolution that gave them.

    Attributes:
        size: the number of nodes in the table, or 0 if nothing was solved.
        table, filtered: the `trial`'s table and its forward pass. They are None under a trace.
        distributions: the finest variant's before each row's count, if the demand keeps them.
    """

    values: Values
    errors: Values
    status: Int[Either, ""]
    trial: Trial
    size: int
    table: Table | None
    filtered: Filtered | None
    scales: Scales
    resolution: Resolution
    distributions: SizeDistributions | None = None


def _trial(resolution: Resolution, scales: Scales, demand: Demand, rises: int) -> Trial:
    """The variants are the levels, and then the coarsest with half the steps, and a lower top."""
    xp, levels = array_module(resolution, scales), 3 if demand.is_coarse else 1
    coarse = scales.spacing.times(resolution.fineness)
    every_size = Spacing(*np.full(2, 1e-15, float_type()))
    # Three levels cost about twice the finest.
    is_coarse = (2 * coarse.place(resolution.top) < resolution.top) & (levels > 1)
    spacing = choose(is_coarse, coarse, every_size)
    spacings = spacing.times(2 ** np.arange(levels, dtype=float_type()))
    is_bounded = resolution.top >= (math.inf if demand.n_max is None else demand.n_max)
    lower = xp.floor(resolution.top / xp.where(is_bounded, 1.1, scales.growth))

    level = xp.concatenate([np.arange(levels), xp.full(2, xp.where(is_coarse, levels - 1, 0))])
    tops = xp.stack([resolution.top] * (levels + 1) + [lower])
    places = Spacing(*(x[level] for x in spacings)).place(tops)
    count = xp.minimum(xp.ceil(places) + xp.where(is_coarse, BLOCK // 2, 1), 2**30 - rises)
    steps = xp.stack([resolution.steps] * levels + [resolution.steps // 2, resolution.steps])
    variants = Variants(spacings, *(x.astype(np.int32) for x in (level, count, steps)))
    i = np.arange(levels + 2)
    shares = xp.where(is_coarse, (4 * (i == 0) - (i == 1)) / 3, i == 0).astype(float_type())
    return Trial(variants, is_coarse | (i == 0) | (i >= levels), shares)


_tabulate = stage(make_table)


def solve(
    model: Model, track: Track, trial: Trial, size: int, reflects: bool = False
) -> tuple[Table, Filtered]:
    table = _tabulate(model, track, trial.variants, size, reflects)
    return table, forward(trial.active, table.chains)


def combined(trial: Trial, values: Values) -> Values:
    """The variants' values weighed by their shares, which is Richardson's extrapolation."""
    xp = array_module(trial, values)
    is_used = (trial.shares != 0)[:, None]
    total = xp.sum(
        trial.shares[:, None] * xp.where(is_used & xp.isfinite(values), values, 0), axis=0
    )
    return xp.where(xp.isfinite(values[0]), total, values[0])


def errors_of(values: Values, trial: Trial, scales: Scales, jump: int) -> tuple[Values, ...]:
    """The estimated errors at each row that are due to the steps, the top, and the spacing."""
    xp, level = array_module(values, trial, scales), trial.variants.level[-1]

    def distance(a: Values, b: Values) -> Values:
        return xp.where(a == b, 0, xp.nan_to_num(abs(a - b), nan=np.inf, posinf=np.inf))

    # Once the error is small, twice the steps divide it by thousands.
    halved = distance(values[level], values[-2])
    of_steps = halved * xp.clip(10 * halved, 1e-4 if in_float64() else 1e-2, 1)
    of_top = distance(values[level], values[-1]) / 4
    if len(values) == 3:
        return of_steps, of_top, xp.zeros_like(of_top)
    fine, middle, coarse = values[:3]
    is_alike = (fine == middle) & (middle == coarse)
    remainder = xp.where(is_alike, 0, distance(4 * fine - middle, 4 * middle - coarse) / 12)
    # Extrapolation leads to gaps of 0, and the sizes have gaps of 1.
    gaps = Spacing(*(x[0] for x in trial.variants.spacings)).gap(scales.least_sizes)
    overshoot = distance(fine, middle) / 3 * xp.minimum(jump / gaps, 1) ** 2
    return of_steps, of_top, xp.where(level > 0, remainder + overshoot, 0)


def _first_resolution(scales: Scales, track: Track, demand: Demand, is_smooth: bool) -> Resolution:
    xp, fineness = array_module(scales, track), scales.most_fineness
    if demand.tolerance is not None:
        # Without extrapolation, a row errs by about a tenth of the fineness squared.
        rows = track.length if demand.is_summed else 1
        needed = xp.sqrt(demand.tolerance / (0.2 * rows))
        deviation = scales.spacing.gap(xp.min(scales.least_sizes))
        # With it, by about the square of that.
        finer = xp.minimum(xp.sqrt(needed) / _COARSEST, 1)
        extrapolated = xp.minimum(fineness, _COARSEST) * finer
        fineness = xp.where(needed * deviation > 1, extrapolated, xp.minimum(fineness, needed))
    # In whole octaves, so that nearby models have the same nodes.
    fineness = _COARSEST * 2 ** xp.minimum(xp.floor(xp.log2(fineness / _COARSEST)), 0)
    top = xp.minimum(scales.top, math.inf if demand.n_max is None else demand.n_max)
    steps = np.asarray(4 if is_smooth else 8, np.int32)
    if demand.is_for_a_plan:  # it is made once and used often, so its search begins from less
        fineness, steps = 2 * xp.minimum(scales.most_fineness, _COARSEST), steps // 2
    return Resolution(xp.asarray(top, float_type()), steps, xp.asarray(fineness, float_type()))


def _allowed(values: Values, track: Track, demand: Demand) -> Values:
    """The error that is allowed. For a logarithm far below 0, it grows as the square of that."""
    xp, size = array_module(values, track), abs(values)
    size = xp.where(xp.isfinite(size), size, 0)
    least = demand.precision if in_float64() else 1e-4
    if demand.is_summed:
        least *= xp.maximum(size.sum(), track.length)
        return xp.maximum(least, demand.tolerance or 0)[None]
    return xp.maximum(
        least * xp.maximum(size, 1), (demand.tolerance or 0) * xp.maximum(size / 20, 1) ** 2
    )


def with_layout(demand: Demand, model: Model, track: Track) -> Demand:
    """Under `Switching` and `Catastrophes`, every size is kept."""
    layout = Layout.of(model, track)
    return demand._replace(may_coarsen=not layout.is_dense and layout.environments == 1)


@np.errstate(all="ignore")
def filter_track(
    model: Model,
    track: Track,
    demand: Demand,
    readout: Readout,
    extra: PyTree = None,
    scales: Scales | None = None,
    first: Resolution | None = None,
) -> Solution:
    """The readout under the first resolution that is good enough. It has no derivatives.

    A row's value is NaN where no resolution was, and the status then says why. The search begins
    from the model's own `scales`, and at the `first` resolution that they suggest, unless given.
    """
    model, track, extra = frozen((model, track, extra))
    rises, jump = longest_jumps(model)[0], max(longest_jumps(model))
    layout = Layout.of(model, track)
    demand = with_layout(demand, model, track)
    scales = scales or find_scales(model, track, demand.is_coarse)
    xp, fixed_size = array_module(scales, track, extra), None
    kept: list[PyTree] = []
    if not is_plain((scales, track, extra)):
        if not demand.is_coarse:
            require_bound(demand.n_max)
        most = min(_TRACED_NODES if demand.is_coarse else layout.most_nodes(1), demand.most_nodes)
        fixed_size = int(min((demand.n_max or most) + 1 + BLOCK, most)) + rises
    most_nodes = fixed_size or min(demand.most_nodes, layout.most_nodes(len(track.row)))
    # A traced search keeps no table, so the distributions must be part of its loop's state.
    carries_distributions = demand.keeps_distributions and fixed_size is not None

    # After a count with errors the distribution is smooth, and needs fewer steps.
    is_smooth = observer(model) is not None and demand.tolerance is not None
    resolution = first or _first_resolution(scales, track, demand, is_smooth)

    def cost(resolution: Resolution) -> tuple[Number, Number]:
        count = _trial(resolution, scales, demand, rises).variants.count[0]
        work = layout.work(count.astype(float_type())) * resolution.steps * track.length
        return count + rises, work

    most_work = demand.most_work
    if fixed_size:
        most_work = xp.clip(_TRACED_GROWTH * cost(resolution)[1], _TRACED_WORK, most_work)

    def is_affordable(resolution: Resolution) -> Bool[Either, ""]:
        nodes, work = cost(resolution)
        return (nodes <= most_nodes) & (work <= most_work) & (resolution.steps <= _MOST_STEPS)

    def attempt(state: Refined) -> Verdict:
        tried, trial = state.resolution, _trial(state.resolution, scales, demand, rises)
        trial = trial._replace(active=trial.active & state.going)
        size = fixed_size or table_size(int(trial.variants.count[0]) + rises, demand.least_nodes)
        table, filtered = solve(model, track, trial, size, demand.is_for_a_plan)
        kept[:] = size, *((None, None) if fixed_size else (table, filtered))
        each, is_bad = on_host((readout(table, filtered, track, extra), table.meets_bad_rate))
        values, errors = combined(trial, each), xp.stack(errors_of(each, trial, scales, jump))
        judged = errors.sum(axis=1, keepdims=True) if demand.is_summed else errors
        excess = judged / _allowed(values, track, demand)[None]
        is_wrong = excess.sum(axis=0) > 1

        of_steps, of_top, of_spacing = xp.max(excess, axis=1, where=is_wrong[None], initial=0)
        # Until the steps are nearly enough, the other checks show only that.
        trusts = (xp.max(errors[0], where=is_wrong, initial=0) < 0.1) | (of_steps <= 1 / 3)
        higher = xp.ceil(tried.top * scales.growth**2)
        finer = xp.where(trusts & (of_spacing > 1 / 3), xp.where(of_spacing > 16, 4, 2), 1)
        needed = Resolution(
            top=xp.where(trusts & (of_top > 1 / 3), higher, tried.top),
            steps=tried.steps * xp.where(of_steps > 1 / 3, 2, 1).astype(np.int32),
            fineness=(tried.fineness / finer).astype(float_type()),
        )
        result = trial, xp.where(is_wrong | is_bad[0], np.nan, values), errors.sum(axis=0)
        distributions = finest_distributions(table, filtered) if carries_distributions else None
        failure = xp.where(is_bad[0], Status.BAD_RATE.value, 0)
        if structure(model).seasons > 1:  # too many periods for these states
            is_too_far = xp.isnan(on_host(filtered.totals)[0]).any()
            failure = xp.where(is_too_far, Status.TOO_MANY_STATES.value, failure)
        return Verdict((*result, distributions), needed, failure)

    limits = Limits(bound_of(demand.n_max), highest_top(), is_affordable)
    is_too_large = ~is_affordable(resolution) | ~(scales.largest < most_countable(model))
    status = xp.where(is_too_large, Status.TOO_MANY_STATES.value, 0)
    status = xp.where(scales.largest > limits.bound, Status.TRUNCATED.value, status)
    status = xp.where(scales.status == 0, status, scales.status).astype(np.int32)
    nothing = np.full(len(track.row), np.nan, float_type())
    no_distributions = None
    if carries_distributions:
        cells = np.zeros((len(track.row), most_nodes * layout.environments), float_type())
        no_distributions = SizeDistributions(*[cells[:1]] * 3, cells)  # type: ignore[arg-type, call-arg]
    blank = _trial(resolution, scales, demand, rises), nothing, nothing, no_distributions
    end = refine(attempt, Refined(status == 0, resolution, blank, status), limits)
    trial, values, errors, distributions = end.result
    size, table, filtered = kept or (0, None, None)
    if demand.keeps_distributions and table is not None and filtered is not None:
        distributions = finest_distributions(table, filtered)
    # Under a trace, one that failed is still run again for its derivatives, and must be quick.
    trial = trial._replace(active=trial.active & ~xp.isnan(values).all())
    return Solution(
        values,
        errors,
        end.status,
        trial,
        size,
        table,
        filtered,
        scales,
        end.resolution,
        distributions,
    )


def solved(model: Model, track: Track, solution: Solution) -> tuple[Table, Filtered]:
    """Under the solution's resolution, with derivatives where the model or the track has any."""
    if solution.table is None or solution.filtered is None or has_tracers(model, track):
        return solve(model, track, solution.trial, solution.size)
    return solution.table, solution.filtered


def table_of(model: Model, track: Track, solution: Solution) -> Table:
    """The table of `solved`, without the filter's run."""
    if solution.table is None or has_tracers(model, track):
        return _tabulate(model, track, solution.trial.variants, solution.size, False)
    return solution.table


def log_totals(table: Table, filtered: Filtered) -> Values:
    """At each row, the log chance of its count, given those before.

    Too few steps can make a tiny chance negative. Its size still shows how far off they are.
    """
    totals, log_scales = on_host((filtered.totals, table.log_scales))
    with np.errstate(all="ignore"):
        return array_module(totals, log_scales).log(abs(totals)) + log_scales
