"""The filter under each of many models, such as a posterior's draws.

They differ too much to share their nodes, so each gets a plan of its own, and its check. One
compiled program makes those plans in turn, in a table of one size.
"""

import dataclasses
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ..._batching.stages import array_module, on_host, pieces, stage
from ..._batching.workers import in_parallel
from ..._numerics.arrays import Either
from ...data._tracks import Track
from ...models._base import Model, broadcast_shape, parameters, with_parameters
from ...models._regimes import Number
from ...models._status import Status
from ._costs import Demand
from ._hidden import BLOCK
from ._resolution import Readout, filter_track, with_layout
from ._sizes import SizeDistributions

# Models to a call. Calls run side by side, and Ctrl-C is heard between them.
_BATCH = 16


class Each(NamedTuple):
    """The part of a `Solution` that is kept for each model."""

    values: Float[Either, "*models rows"]
    status: Int[Either, "*models"]
    distributions: SizeDistributions | None


def _filtered(
    model: Model,
    track: Track,
    first: Number | None,
    demand: Demand,
    readout: Readout,
    extra: PyTree,
) -> Each:
    if first is not None:
        count = array_module(first, track).where(track.begins, first, track.count)
        track = dataclasses.replace(track, count=count)
    solution = filter_track(model, track, demand, readout, extra)
    return Each(solution.values, solution.status, solution.distributions)


@stage
def _of_batch(
    is_real: Bool[Either, " models"],
    rows: PyTree,
    template: Model,
    track: Track,
    demand: Demand,
    readout: Readout,
) -> Each:
    def of_model(row: PyTree) -> Each:
        is_real, (values, first, extra) = row
        # A model that only fills the batch is invalid, and so takes no work.
        values = jax.tree.map(lambda x: jnp.where(is_real, x, np.nan), values)
        return _filtered(with_parameters(template, values), track, first, demand, readout, extra)

    return jax.lax.map(of_model, (is_real, rows))


def filter_each(
    models: Model,
    track: Track,
    demand: Demand,
    nodes: int,
    readout: Readout,
    extra: PyTree = None,
    first: Float[np.ndarray, " models"] | None = None,
) -> list[Each]:
    """`filter_track` for each point of a line of models, in NumPy.

    Args:
        models, track, demand, readout: as for one model.
        nodes: the size of the shared table. A model that needs more is solved by itself.
        extra: for the readout, with a first axis of models.
        first: each model's own count at the start of the track.
    """
    [count] = broadcast_shape(parameters(models))
    values = {name: np.broadcast_to(x, count) for name, x in on_host(parameters(models)).items()}
    template, rows = with_parameters(models, dict.fromkeys(values)), (values, first, extra)
    # Without a tolerance for large sizes, a traced table is set by a bound on them.
    is_coarse = with_layout(demand, template, track).is_coarse
    shared = demand._replace(most_nodes=nodes, n_max=None if is_coarse else nodes - 2 * BLOCK)

    def of_batch(batch: tuple[np.ndarray, tuple[PyTree, ...]]) -> list[Each]:
        is_real, [own] = batch
        results = on_host(_of_batch(is_real, own, template, track, shared, readout))
        return [jax.tree.map(operator.itemgetter(i), results) for i in np.flatnonzero(is_real)]

    batches = in_parallel(of_batch, list(pieces(_BATCH, np.arange(count), rows)))
    results = [each for batch in batches for each in batch]
    for i, each in enumerate(results):
        if each.status in (Status.TOO_MANY_STATES, Status.TRUNCATED):
            own, start, more = jax.tree.map(operator.itemgetter(i), rows)
            model = with_parameters(template, jax.tree.map(np.asarray, own))
            results[i] = on_host(_filtered(model, track, start, demand, readout, more))
    return results
