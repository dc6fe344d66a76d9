"""A model and its counts as the arrays of a hidden Markov chain.

A count may be sharper than the gaps between nodes, as an exact one is. Its chance is then summed
over whole sizes around it. The distribution is interpolated to those, and spread back to the nodes.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._numerics.arrays import Either, frozen
from ..._numerics.binomial import log_poisson
from ...data._tracks import Track
from ...models._base import Model, at_rows, parameters, with_parameters
from ...models._chain import longest_jumps
from ...models._observed import Hint, Number, observer, unobserved, with_known_error
from ...models._regimes import environments_of, last_release, regime_at, until
from ...models._wrappers import structure
from ..chain._generator import Generator
from ..chain._legs import Legs, legs_of
from ..chain._nodes import Grid, Spacing, lagrange
from ..chain._tables import generators
from ..time._timeline import Hidden, Inputs, Jumps

# A sharp count acts on this many nodes, through the sizes at these half standard deviations.
BLOCK, _POINTS = 24, np.arange(-16, 17)


class Variants(NamedTuple):
    """The resolutions at which one track is solved side by side, for its value and its checks.

    Attributes:
        spacings: the spacing of the nodes at each level of coarseness.
        level: each variant's index into those.
        count: its number of nodes.
        steps: its number of time steps in a gap.
    """

    spacings: Spacing
    level: Int[Either, " variants"]
    count: Int[Either, " variants"]  # type: ignore[assignment]
    steps: Int[Either, " variants"]


class Sharp(NamedTuple):
    """The sizes of a sharp count's sum, their chances, and their weights on the block's nodes."""

    is_sharp: Bool[Array, "*rows"]
    offset: Int[Array, "*rows"]
    sizes: Float[Array, "*rows points"]
    chances: Float[Array, "*rows points"]
    shares: Float[Array, "*rows points block"]


class Table(NamedTuple):
    """The hidden Markov chain of each variant.

    A row's weights have been divided by e^`log_scales`, and its gap ends in the regime `stages`.

    At a row that `is_graced`, a release is still ahead, and nothing is lost.
    """

    chains: Hidden
    log_scales: Float[Array, "variants rows"]
    grids: Grid
    sharp: Sharp | None
    meets_bad_rate: Bool[Array, " variants"]
    stages: Int[Either, " rows"]
    is_graced: Bool[Either, " rows"]


def by_row(
    function: Callable[..., PyTree],
    model: Model,
    track: Track,
    rows: Int[Either, " rows"],
    *columns: PyTree,
    in_turn: bool = False,
) -> PyTree:
    """`function(model, *entries)` for each row of a track, with the fields at the data's `rows`."""
    values = parameters(at_rows(model, track.shape, rows))
    varying = {name: x for name, x in values.items() if x.ndim}

    def of_row(own: dict[str, Array], *entries: Array) -> PyTree:
        return function(with_parameters(model, values | own), *entries)

    if in_turn:
        return jax.lax.map(lambda row: of_row(*row), (varying, *columns))
    return jax.vmap(of_row)(varying, *columns)


def by_count(
    function: Callable[..., PyTree],
    model: Model,
    track: Track,
    *columns: PyTree,
    in_turn: bool = False,
) -> PyTree:
    """`by_row`, with the model of each row's count, which has that count's known error too."""

    def of_row(model: Model, variance: Number | None, *entries: Array) -> PyTree:
        return function(model if variance is None else with_known_error(model, variance), *entries)

    return by_row(of_row, model, track, track.row, track.error_variance, *columns, in_turn=in_turn)


def hint_of(model: Model, count: Number) -> Hint | None:
    seen = observer(model)
    return Hint(count, 0 * count) if seen is None else seen._hint(count)


def log_chance(model: Model, count: Number, n: Number) -> Number:
    if (seen := observer(model)) is None:
        return jnp.where(count == n, 0, -jnp.inf).astype(n.dtype)
    try:
        return jnp.asarray(seen.log_chance(count, n), n.dtype).reshape(())
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"JAX cannot trace {type(seen).__name__}.log_chance. Use jax.numpy, and jnp.where."
        ) from error


def _log_chances(model: Model, count: Number, sizes: Number) -> Number:
    """A user's own `log_chance` may have no derivative where it is −inf, or at the size 0."""
    at = jax.vmap(functools.partial(log_chance, model, count))
    if (seen := observer(model)) is None or seen._count_distribution is not None:
        return at(sizes)
    values = frozen(at(sizes))
    values = jnp.where(jnp.isnan(values) & (sizes == 0), jnp.where(count == 0, 0, -jnp.inf), values)
    harmless = jnp.where(jnp.isfinite(values), sizes, sizes[jnp.argmax(values)])
    moving = at(jnp.maximum(harmless, 1e-12))
    return values + jnp.where(jnp.isfinite(values + moving), moving - frozen(moving), 0)


def _sharp(
    model: Model, grid: Grid, spacing: Spacing, count: Number, is_alone: Array
) -> tuple[Sharp, Number] | None:
    """A count's sum over whole sizes, and the log chances that are to become its `chances`."""
    if (hint := frozen(hint_of(model, count))) is None:
        return None
    centre = jnp.round(jnp.nan_to_num(hint.size, posinf=0))
    is_sharp = is_alone & (centre > grid.junction) & (hint.spread < spacing.gap(centre))
    stride = jnp.where(is_sharp, jnp.maximum(jnp.floor(hint.spread / 2), 1), 1)
    sizes = centre + stride * _POINTS.astype(centre.dtype)
    offset = jnp.round(spacing.place(centre)).astype(np.int32) - BLOCK // 2
    offset = jnp.clip(offset, 0, len(grid.sizes) - BLOCK)
    nodes = jax.lax.dynamic_slice_in_dim(grid.sizes, offset, BLOCK)
    is_inside = is_sharp & (sizes >= nodes[0]) & (sizes <= nodes[-1])
    shares = jnp.where(is_inside[:, None], jax.vmap(lagrange, (None, 0))(nodes, sizes), 0)
    logs = _log_chances(model, count, jnp.maximum(sizes, 0)) + jnp.log(stride)
    return Sharp(is_sharp, offset, sizes, logs, shares), jnp.where(is_inside, logs, -jnp.inf)


def _weights(
    grid: Grid,
    spacing: Spacing,
    may_be_sharp: bool,
    model: Model,
    count: Number,
    is_alone: Array,
    begins: Array,
) -> tuple[Array, Array, Array, Sharp | None]:
    """Of one row: its weights, its block, their scale, and how the block was made."""
    is_counted, seen = ~jnp.isnan(count), observer(model)
    count = jnp.where(is_counted, count, 1)
    logs = jnp.where(is_counted, _log_chances(model, count, grid.sizes), 0)
    if seen is not None and seen.initial is not None:
        logs += jnp.where(begins, log_poisson(grid.sizes, seen.initial), 0)
        is_alone &= ~begins
    summed = _sharp(model, grid, spacing, count, is_alone & is_counted) if may_be_sharp else None
    sharp, of_points = summed or (None, jnp.full(1, -jnp.inf, logs.dtype))
    logs = logs if sharp is None else jnp.where(sharp.is_sharp, -jnp.inf, logs)
    scale = frozen(jnp.maximum(logs.max(), of_points.max()))
    scale = jnp.where(scale == -jnp.inf, 0, scale)
    if sharp is None:
        return jnp.exp(logs - scale), jnp.zeros((1, 1), logs.dtype), scale, None
    sharp = sharp._replace(chances=jnp.exp(of_points - scale))
    widths = jax.lax.dynamic_slice_in_dim(grid.widths, sharp.offset, BLOCK)
    weighed = sharp.shares * sharp.chances[:, None]
    block = jnp.matmul(weighed.T, sharp.shares / widths[None], precision="highest")
    return jnp.exp(logs - scale), block, scale, sharp


def dynamics_vary(model: Model) -> bool:
    """Whether the rates differ between rows."""
    return any(np.size(x) > 1 for x in parameters(unobserved(model)).values())


def _in_environments(table: Table, model: Model, track: Track) -> Table:
    """Each size becomes a state for each environment, which a series draws anew at its start."""
    count, chains = structure(model).environments, table.chains
    first = by_row(lambda x, _: environments_of(x).first, model, track, track.row, track.row)
    shares = jnp.where(track.begins[:, None], first, 1)
    weights = chains.inputs.weights[..., None] * shares[None, :, None]
    sizes, above, below = (jnp.repeat(x, count, axis=1) for x in table.grids[:3])
    chains = chains._replace(
        inputs=chains.inputs._replace(weights=weights.reshape(*weights.shape[:2], -1)),
        widths=jnp.repeat(chains.widths, count, axis=1),
        floors=(chains.floors + 1) * count - 1,
        count=chains.count * count,
    )
    return table._replace(
        chains=chains, grids=table.grids._replace(sizes=sizes, above=above, below=below)
    )


def _legs(model: Model, track: Track) -> tuple[Legs, Int[Either, " rows"], Float[Either, " rows"]]:
    """Each gap's legs, the regime that it ends in, and the time up to which nothing is lost."""
    own = structure(model)
    if not own.has_clock and track.last_added is None:
        legs = Legs(jnp.asarray(track.gap)[:, None])
        return legs, 0 * track.row, jnp.full_like(track.gap, -np.inf)

    def of_row(model: Model, row: Track) -> tuple[Legs, Array, Array]:
        grace = None if row.last_added is None else jnp.asarray(row.last_added)
        if own.has_pulses:
            grace = last_release(model if row.horizon is None else until(model, row.horizon))
            grace = grace if row.last_added is None else jnp.maximum(grace, row.last_added)
        # The start is time − gap, which has its derivatives, but without the rounding.
        end, moving = jnp.nan_to_num(row.time), jnp.nan_to_num(row.time - row.gap)
        start = frozen(jnp.nan_to_num(row.start)) + (moving - frozen(moving))
        regime = regime_at(model, end, just_after=~(start < end))
        legs = legs_of(model, start, end, grace)
        return legs, regime, jnp.asarray(-np.inf) if grace is None else grace

    columns = dataclasses.replace(track, length=None, target=None)  # type: ignore[arg-type]
    return by_row(of_row, model, track, track.source, columns)


def make_table(
    model: Model,
    track: Track,
    variants: Variants,
    size: int,
    reflects: bool = False,
    has_sharp_counts: bool = True,
) -> Table:
    """A top that `reflects` holds the population back. Otherwise what passes it is lost."""
    levels, each = len(variants.spacings.alpha), structure(model).environments
    sources = track.source if dynamics_vary(model) else track.source[:1]

    def of_level(spacing: Spacing, count: Either) -> tuple[PyTree, ...]:
        # The states that jumps past the last one lead to have rates into them.
        grid = Grid.of(spacing, count + longest_jumps(model)[0], track.target, size)
        rates = by_row(lambda x, _: generators(x, grid, levels > 1), model, track, sources, sources)
        weigh = functools.partial(_weights, grid, spacing, levels > 1 and has_sharp_counts)
        columns = track.count, track.is_alone, track.begins
        return grid, rates, by_count(weigh, model, track, *columns)

    tables = jax.vmap(of_level)(variants.spacings, variants.count[:levels])
    tables = jax.tree.map(lambda x: x[variants.level], tables)
    grids, (by_stage, faults), (weights, blocks, log_scales, sharp) = tables
    first_bad, is_entered = faults.first.min(axis=1), faults.is_entered.any(axis=1)
    count = jnp.minimum(variants.count, first_bad)
    if reflects:
        by_stage = jax.vmap(Generator.reflecting)(by_stage, each * count)

    def for_all(x: Either) -> Array:
        return jnp.broadcast_to(x, (len(variants.level), *x.shape))

    legs, stages, grace = _legs(model, track)
    may_jump = (
        legs.strikes is not None or track.added_early is not None or track.added_late is not None
    )
    chains = Hidden(
        inputs=Inputs(by_stage, weights, blocks, jax.tree.map(for_all, legs)),
        widths=grids.widths,
        offsets=for_all(0 * track.row) if sharp is None else sharp.offset,
        floors=jnp.where(track.absorbs[None], grids.target[:, None], -1),
        begins=for_all(track.begins),
        rescales=for_all(track.rescales),
        count=count,
        steps=jnp.asarray(variants.steps),
        rows=for_all(track.length),
    )
    if may_jump:
        early, late = jax.tree.map(for_all, (track.added_early, track.added_late))
        nodes = grids.sizes if levels > 1 else None
        chains = chains._replace(
            jumps=Jumps(count - reflects, nodes, early, late, for_all(track.start > grace))
        )
        strikes = None if legs.strikes is None else legs.strikes.add * legs.strikes.happens
        additions = jax.tree.leaves((early, late, strikes))
        is_entered |= jnp.stack([(x > 0).any() for x in additions]).any()
    meets_bad_rate = is_entered & (first_bad < variants.count)
    table = Table(chains, log_scales, grids, sharp, meets_bad_rate, stages, track.time <= grace)
    return _in_environments(table, model, track) if each > 1 else table
