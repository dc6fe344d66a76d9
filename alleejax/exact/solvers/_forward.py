"""The forward algorithm of a hidden Markov chain, and its adjoint (Baum and others, 1970).

The law of the state is carried from row to row. At each row it is multiplied by the chance of what
was seen there, and scaled back to a total of 1. The logarithms of those totals add up to the
log-likelihood. Each of several variants of one problem has its own states and steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._batching.rows import each_row, with_batches_as_rows
from ..._batching.stages import stage
from ..._numerics.arrays import Either
from ..._numerics.reversible import Index, row_of, upward, with_row
from ._steps import (
    KEPT_STEPS,
    Band,
    Factors,
    Lanes,
    Law,
    System,
    Walk,
    factorise,
    lanes,
    step,
)
from ._steps_back import Adjoint, step_back
from ._thinning import Thinning, block_length


class Inputs(NamedTuple):
    """What has derivatives.

    Attributes:
        rates: a table for each stage; for all rows, or for the gap before each.
        catastrophes: the frequency and the survival of each kind, in each of those tables.
        weights: the chance of what was seen at each row, at each state.
        blocks: a chance that is too narrow for the states acts as this matrix on a few of them.
        gaps: the time since the row before, in each stage.
    """

    rates: Band
    catastrophes: Float[Array, "*variants tables environments kinds 2"]
    weights: Float[Array, "*variants rows states"]
    blocks: Float[Array, "*variants rows block block"]
    gaps: Float[Array, "*variants rows*stages"]


class Hidden(NamedTuple):
    """Attributes:
    widths: the sizes that each state stands for, which is the flat law.
    offsets: the first state of each block.
    floors: during each gap, the states up to this one hold what reaches them.
    begins: whether a row begins a series, from the flat law.
    rescales: whether the law is scaled back to 1 at a row.
    count: of the states. What jumps past them is lost.
    steps: to each gap.
    rows: how many are real.
    """

    inputs: Inputs
    widths: Float[Array, "*variants states"]
    offsets: Int[Array, "*variants rows"]
    floors: Int[Array, "*variants rows"]
    begins: Bool[Array, "*variants rows"]
    rescales: Bool[Array, "*variants rows"]
    count: Int[Array, "*variants"]  # type: ignore[assignment]
    steps: Int[Array, "*variants"]
    rows: Int[Array, "*variants"]


class Filtered(NamedTuple):
    """The law at each row before its weights, and its total after them.

    At a row that has a floor, the total is only of what the floor holds.
    """

    laws: Float[Array, "*variants rows states"]
    totals: Float[Array, "*variants rows"]


def _entry(x: Array, i: Index, n: Index) -> Array:
    return row_of(row_of(x, i), n)


def _put(x: Array, i: Index, n: Index, entry: Array) -> Array:
    return lax.dynamic_update_slice(x, entry[None, None], (i, n, *[0 * n] * entry.ndim))


def _table_of(chain: Hidden, row: Index) -> Index:
    return row % len(chain.inputs.rates.down)


def _above_floor(chain: Hidden, row: Index, n: Index, rates: Band) -> Band:
    """Nothing leaves a state that is at or under the floor."""
    floor, sources = row_of(chain.floors, row), n - 1 - np.arange(len(rates.into), dtype=np.int32)
    return Band(jnp.where(n > floor, rates.down, 0), jnp.where(sources > floor, rates.into, 0))


def _rates_at(chain: Hidden, row: Index, n: Index) -> Band:
    rates = Band(*(_entry(x, _table_of(chain, row), n) for x in chain.inputs.rates))
    return _above_floor(chain, row, n, rates)


def _steps_before(chain: Hidden, row: Index) -> tuple[Index, Float[Array, ""]]:
    """How many, and their length."""
    gap = row_of(chain.inputs.gaps, row)
    return jnp.where(gap > 0, chain.steps, 0), gap / chain.steps


def _factorised(chain: Hidden, row: Index, spare: Factors) -> System:
    steps, length = _steps_before(chain, row)
    count, each = jnp.where(steps > 0, chain.count, 0), chain.inputs.catastrophes.shape[1]

    def rates_at(n: Index) -> Band:
        return Band(*(length * x for x in _rates_at(chain, row, n)))

    catastrophes = row_of(chain.inputs.catastrophes, _table_of(chain, row))
    spared = (row_of(chain.floors, row) + 1) // each
    thinning = Thinning.of(catastrophes, len(chain.widths) // each, 0 * row, spared, count // each)
    if thinning is not None:
        thinning = thinning._replace(frequency=length * thinning.frequency)
    lost = jnp.stack([rates_at(chain.count + k).into for k in range(spare.arrivals.shape[1])])
    return factorise(rates_at, lost, System(spare, count, thinning))


def _reach(inputs: Inputs) -> int:
    """The longest fall that a state keeps a landing for."""
    (size, falls), (each, kinds, _) = inputs.rates.down.shape[-2:], inputs.catastrophes.shape[-3:]
    return max(falls, each * block_length(each, size // each)) if kinds else falls


def _blank_factors(chain: Hidden) -> Factors:
    _, size, rises = chain.inputs.rates.into.shape
    return Factors(lanes(size), lanes(size, _reach(chain.inputs)), lanes(size, rises))


def _in_block(chain: Hidden, row: Index, law: Law) -> Float[Array, " block"]:
    return lax.dynamic_slice_in_dim(law, row_of(chain.offsets, row), chain.inputs.blocks.shape[1])


def _plus_block(chain: Hidden, row: Index, law: Law, more: Float[Array, " block"]) -> Law:
    total = _in_block(chain, row, law) + more
    return lax.dynamic_update_slice_in_dim(law, total, row_of(chain.offsets, row), 0)


def _divisor(chain: Hidden, row: Index, total: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.where(row_of(chain.rescales, row) & (total != 0), total, 1)


def _weighed(chain: Hidden, row: Index, law: Law) -> tuple[Law, Float[Array, ""]]:
    """After what was seen at the row; and the total before rescaling."""

    def add(n: Index, total: Array) -> Array:
        return total + row_of(law, n) * _entry(chain.inputs.weights, row, n)

    more = jnp.sum(row_of(chain.inputs.blocks, row) * _in_block(chain, row, law)[None], axis=1)
    floor = row_of(chain.floors, row)
    total = upward(jnp.where(floor < 0, chain.count, floor + 1), add, more.sum())
    weighed = _plus_block(chain, row, law * row_of(chain.inputs.weights, row), more)
    return weighed / _divisor(chain, row, total), total


def _filtered(chain: Hidden) -> Filtered:
    size = len(chain.widths)
    flat = jnp.where(np.arange(size, dtype=np.int32) < chain.count, chain.widths, 0)

    def add_row(
        row: Index, state: tuple[Walk, Factors, Filtered]
    ) -> tuple[Walk, Factors, Filtered]:
        walk, factors, found = state
        system, steps = _factorised(chain, row, factors), _steps_before(chain, row)[0]
        walk = upward(steps, lambda _, walk: step(system, walk, 0 * row), walk)
        before = jnp.where(row_of(chain.begins, row), flat, walk.law)
        law, total = _weighed(chain, row, before)
        return walk._replace(law=law), system.factors, with_row(found, row, Filtered(before, total))

    nothing = Filtered(jnp.zeros_like(chain.inputs.weights), jnp.ones_like(chain.inputs.gaps))
    start = Walk(flat, lanes(1, size), lanes(size)), _blank_factors(chain), nothing
    return upward(chain.rows, add_row, start)[-1]


def _back_over_gap(
    chain: Hidden, row: Index, before: Law, system: System, kept: Lanes, later: Adjoint
) -> tuple[Lanes, Adjoint]:
    """`before` is the law at the gap's start. Each stretch of kept steps is reached from there."""
    steps = _steps_before(chain, row)[0]
    stretches = -(-steps // KEPT_STEPS)

    def back_over_stretch(done: Index, state: tuple[Lanes, Adjoint]) -> tuple[Lanes, Adjoint]:
        first = (stretches - 1 - done) * KEPT_STEPS
        length = jnp.minimum(steps - first, KEPT_STEPS)
        _, kept, spare = upward(
            first + length,
            lambda k, walk: step(system, walk, k % KEPT_STEPS),
            Walk(before, state[0], state[1].spare),
        )
        return kept, upward(
            length,
            lambda k, later: step_back(system, kept, length - 1 - k, later),
            state[1]._replace(spare=spare),
        )

    return upward(stretches, back_over_stretch, (kept, later))


def _slopes(chain: Hidden, found: Filtered, scored: Float[Array, " rows"]) -> Inputs:
    """Of Σ scored · log totals. A row that is scored either rescales or has a floor."""
    no_rates, no_catastrophes = jax.tree.map(lambda x: 0 * x[0], chain.inputs[:2])
    size = len(chain.widths)
    State = tuple[Adjoint, Array, Factors, Lanes, Inputs]

    def back_over_row(done: Index, state: State) -> State:
        later, owed, factors, kept, slopes = state
        row = chain.rows - 1 - done
        (law, total), rescales = row_of(found, row), row_of(chain.rescales, row)
        # `owed` is the slope along the law itself, which a later row's rescaling has left.
        weight = row_of(scored, row)
        own = jnp.where(rescales, weight, owed + weight)
        is_held = np.arange(size, dtype=np.int32) <= row_of(chain.floors, row)
        of_held = jnp.where(is_held & (weight != 0), weight / total, 0)
        of_total = jnp.where(rescales, weight - owed, of_held)
        in_weighed = (later.law + of_total) / _divisor(chain, row, total)
        near = _in_block(chain, row, in_weighed)
        in_law = in_weighed * row_of(chain.inputs.weights, row)
        in_block = jnp.sum(row_of(chain.inputs.blocks, row) * near[:, None], axis=0)
        in_law = _plus_block(chain, row, in_law, in_block)

        system, previous = _factorised(chain, row, factors), jnp.maximum(row - 1, 0)
        before, _ = _weighed(chain, previous, row_of(found.laws, previous))
        start = Adjoint(in_law, no_rates, no_catastrophes, later.spare)
        kept, earlier = _back_over_gap(chain, row, before, system, kept, start)
        table, length = _table_of(chain, row), _steps_before(chain, row)[1]

        def add(n: Index, both: tuple[Band, Array]) -> tuple[Band, Array]:
            new = _above_floor(chain, row, n, row_of(earlier.rates, n))
            pairs = zip(both[0], new, strict=True)
            rates = Band(*(_put(x, table, n, _entry(x, table, n) + length * y) for x, y in pairs))
            pairs = zip(_rates_at(chain, row, n), new, strict=True)
            return rates, both[1] + sum(jnp.sum(x * y) for x, y in pairs) / chain.steps

        frequency = row_of(chain.inputs.catastrophes, table)[..., 0]
        in_gap = jnp.sum(frequency * earlier.catastrophes[..., 0]) / chain.steps
        in_rates, in_gap = upward(chain.count, add, (slopes.rates, in_gap))
        more = earlier.catastrophes * jnp.stack([length, jnp.ones_like(length)])[None, None]
        in_catastrophes = with_row(
            slopes.catastrophes, table, row_of(slopes.catastrophes, table) + more
        )
        of_row = in_weighed * law, near[:, None] * _in_block(chain, row, law)[None], in_gap
        slopes = Inputs(in_rates, in_catastrophes, *with_row(slopes[2:], row, of_row))
        goes_on = ~row_of(chain.begins, row)
        earlier = earlier._replace(law=jnp.where(goes_on, earlier.law, 0))
        return earlier, jnp.where(goes_on, own, 0), system.factors, kept, slopes

    nothing = Adjoint(0 * chain.widths, no_rates, no_catastrophes, lanes(size))
    zeros = jax.tree.map(jnp.zeros_like, chain.inputs)
    start = nothing, 0 * scored[0], _blank_factors(chain), lanes(KEPT_STEPS, size), zeros
    return upward(chain.rows, back_over_row, start)[-1]


def _step_size(chains: Hidden) -> int:
    return 4 * _reach(chains.inputs) * chains.inputs.rates.into.shape[-1]


def _stages(chains: Hidden) -> int:
    return chains.inputs.gaps.shape[1] // chains.begins.shape[1]


def _spread(x: Array, stages: int, filler: float) -> Array:
    """Each row becomes the last of as many as there are stages."""
    padding = [(0, 0, 0), (stages - 1, 0, stages - 1), *[(0, 0, 0)] * (x.ndim - 2)]
    return lax.pad(x, np.array(filler, x.dtype), padding)


def _row_by_stage(chains: Hidden) -> Hidden:
    """The same chains, with a row at which nothing is seen after each part of a gap."""
    if (stages := _stages(chains)) == 1:
        return chains
    weights, blocks = (
        _spread(chains.inputs.weights, stages, 1),
        _spread(chains.inputs.blocks, stages, 0),
    )
    return chains._replace(
        inputs=chains.inputs._replace(weights=weights, blocks=blocks),
        offsets=_spread(chains.offsets, stages, 0),
        floors=jnp.repeat(chains.floors, stages, axis=1),
        begins=_spread(chains.begins, stages, False),
        rescales=_spread(chains.rescales, stages, False),
        rows=chains.rows * stages,
    )


def _run_forward(active: Bool[Either, " variants"], chains: Hidden) -> Filtered:
    def of_row(_: Index, chain: Hidden) -> Filtered:
        return _filtered(chain)

    return each_row(of_row, active, chains.count, chains, step_size=_step_size(chains))


@stage
@with_batches_as_rows
def forward(active: Bool[Either, " variants"], chains: Hidden) -> Filtered:
    stages = _stages(chains)
    return Filtered(
        *(x[:, stages - 1 :: stages] for x in _run_forward(active, _row_by_stage(chains)))
    )


@stage
@with_batches_as_rows
def backward(
    active: Bool[Either, " variants"],
    chains: Hidden,
    found: Filtered,
    scored: Float[Array, "variants rows"],
) -> Inputs:
    def of_row(_: Index, *row: Hidden | Filtered | Array) -> Inputs:
        return _slopes(*row)  # type: ignore[arg-type]

    stages, chains = _stages(chains), _row_by_stage(chains)
    if stages > 1:
        found, scored = _run_forward(active, chains), _spread(scored, stages, 0)
    slopes = each_row(
        of_row, active, chains.count, chains, found, scored, step_size=_step_size(chains)
    )
    weights, blocks = (x[:, stages - 1 :: stages] for x in (slopes.weights, slopes.blocks))
    return slopes._replace(weights=weights, blocks=blocks)
