"""A timeline: gaps in time, each followed by a linear map, such as the chances of a count.

It is the forward algorithm of hidden Markov models (Baum and others, 1970). The distribution is
carried over a gap, multiplied by the chance of what was seen, and scaled back to a total of 1. The
logarithms of the totals add up to the log-likelihood. Each of several variants of one problem has
its own states and steps.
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
from ..chain._generator import Generator
from ..chain._legs import Legs
from ._gap import Distribution, Extent
from ._pulse import Landing, with_added
from ._stages import over_stages


class Inputs(NamedTuple):
    """What has derivatives.

    Attributes:
        generators: with leading axes of rows, or of length 1 for all rows; and of stages.
        weights: the chance of what was seen at each row, at each state.
        blocks: a chance that is too narrow for the states acts as this matrix on a few of them.
        legs: of the time since the row before.
    """

    generators: Generator
    weights: Float[Array, "*variants rows states"]
    blocks: Float[Array, "*variants rows block block"]
    legs: Legs


class Jumps(NamedTuple):
    """The individuals that are added or taken around each gap.

    Attributes:
        highest, nodes: as in a `Landing`.
        early, late: the numbers that are added at the start of each gap, and at its end.
        spare_the_floor: whether what is at or under the floor is lost by that start.
    """

    highest: Int[Array, "*variants"]
    nodes: Float[Array, "*variants states"] | None
    early: Float[Array, "*variants rows"] | None
    late: Float[Array, "*variants rows"] | None
    spare_the_floor: Bool[Array, "*variants rows"]


class Hidden(NamedTuple):
    """A hidden Markov model along the rows of a timeline.

    Attributes:
        widths: the sizes that each state stands for, which is the flat distribution.
        offsets: the first state of each block.
        floors: during each gap, the states up to this one keep what reaches them.
        begins: whether a row begins a series, from the flat distribution.
        rescales: whether the distribution is scaled back to 1 at a row.
        count: of the states. What jumps past them is lost.
        steps: to each gap.
        rows: how many are real.
        jumps: None where there are no pulses, and none were added.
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
    jumps: Jumps | None = None


class Filtered(NamedTuple):
    """The distribution at each row before its weights, and its total after them.

    At a row that has a floor, the total is only of what the floor holds.
    """

    distributions: Float[Array, "*variants rows states"]
    totals: Float[Array, "*variants rows"]


class _Row(NamedTuple):
    """Its `inputs` have no generators where all rows share them."""

    inputs: Inputs
    offset: Int[Array, ""]
    floor: Int[Array, ""]
    begins: Bool[Array, ""]
    rescales: Bool[Array, ""]
    is_real: Bool[Array, ""]
    jumps: Jumps | None


def _predict(chain: Hidden, row: _Row, distribution: Distribution) -> Distribution:
    generators = row.inputs.generators or jax.tree.map(lambda x: x[0], chain.inputs.generators)
    extent = Extent(row.floor, chain.count, jnp.where(row.is_real, chain.steps, 0))
    jumps, landing = row.jumps, None
    if chain.jumps is not None:
        landing = Landing(chain.jumps.highest, generators.environments, chain.jumps.nodes)
    if jumps and landing and jumps.early is not None:
        reach = extent.with_floor_if(jumps.spare_the_floor)
        distribution = with_added(distribution, jumps.early, reach, landing)
    end = over_stages(generators, distribution, row.inputs.legs, extent, landing).end[-1]
    if jumps and landing and jumps.late is not None:
        end = with_added(end, jumps.late, extent, landing)
    return jnp.where(np.arange(len(end), dtype=np.int32) < chain.count, end, 0)


def _weigh(row: _Row, distribution: Distribution) -> Distribution:
    weighed, block = distribution * row.inputs.weights, row.inputs.blocks
    near, old = (
        lax.dynamic_slice_in_dim(x, row.offset, len(block)) for x in (distribution, weighed)
    )
    return lax.dynamic_update_slice_in_dim(
        weighed, old + jnp.sum(block * near[None], 1), row.offset, 0
    )


def _filtered(chain: Hidden) -> Filtered:
    states = np.arange(len(chain.widths), dtype=np.int32)
    flat = jnp.where(states < chain.count, chain.widths, 0)

    def add_row(distribution: Distribution, row: _Row) -> tuple[Distribution, Filtered]:
        predicted = jnp.where(row.begins, flat, _predict(chain, row, distribution))
        joint = _weigh(row, predicted)
        total = jnp.sum(joint, where=(row.floor < 0) | (states <= row.floor))
        conditioned = joint / jnp.where(row.rescales & (total != 0), total, 1)
        result = Filtered(jnp.where(row.is_real, predicted, 0), jnp.where(row.is_real, total, 1))
        return jnp.where(row.is_real, conditioned, 0), result

    is_shared = len(chain.inputs.generators.catastrophes) == 1
    inputs = chain.inputs._replace(generators=None) if is_shared else chain.inputs  # type: ignore[arg-type]
    is_real = jnp.arange(len(chain.begins), dtype=np.int32) < chain.rows
    jumps = chain.jumps and chain.jumps._replace(highest=None, nodes=None)  # type: ignore[arg-type]
    rows = _Row(inputs, chain.offsets, chain.floors, chain.begins, chain.rescales, is_real, jumps)
    return lax.scan(add_row, flat, rows)[1]


@stage
@with_batches_as_rows
def forward(active: Bool[Either, " variants"], chains: Hidden) -> Filtered:
    return each_row(lambda _, chain: _filtered(chain), active, chains.count, chains)


@stage
@with_batches_as_rows
def backward(
    active: Bool[Either, " variants"], chains: Hidden, scored: Float[Array, "variants rows"]
) -> Inputs:
    """The gradient of Σ scored · log totals."""

    def gradient(_: Array, chain: Hidden, scored: Float[Array, " rows"]) -> Inputs:
        def score(inputs: Inputs) -> Float[Array, ""]:
            totals = _filtered(chain._replace(inputs=inputs)).totals
            usable = jnp.where((scored != 0) & (totals != 0), totals, 1)
            return jnp.sum(scored * jnp.log(abs(usable)))

        return jax.grad(score)(chain.inputs)

    return each_row(gradient, active, chains.count, chains, scored)
