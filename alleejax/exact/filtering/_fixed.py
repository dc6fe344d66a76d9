"""States and steps that are chosen once, and then serve for any parameters, without a search."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...data._tracks import Track
from ...models._base import Model
from ...models._chain import longest_jumps
from ..time._timeline import forward
from ._costs import Demand
from ._hidden import BLOCK, make_table
from ._resolution import (
    Readout,
    Solution,
    Trial,
    Values,
    combined,
    errors_of,
    filter_track,
    with_layout,
)
from ._scales import Scales, find_scales


class Fixed(eqx.Module):
    """The fixed resolution of one track.

    Attributes:
        trial: the variants that give the value, and those that check it.
        scales: those that the resolution was chosen from.
        size: the number of nodes in its tables.
        levels: how many node spacings the value comes from. With one, every size is kept.
        has_sharp_counts: whether any count was more precise than those levels' nodes.
    """

    trial: Trial
    scales: Scales
    size: int = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    has_sharp_counts: bool = eqx.field(static=True)

    def _each(
        self, model: Model, track: Track, readout: Readout, extra: PyTree, with_checks: bool
    ) -> tuple[Values, Bool[Array, ""]]:
        """The readout of each variant, and whether a bad rate is met."""
        trial = self.trial if with_checks else jax.tree.map(lambda x: x[: self.levels], self.trial)
        has_sharp_counts = with_checks or self.has_sharp_counts
        table = make_table(model, track, trial.variants, self.size, True, has_sharp_counts)
        filtered = forward(trial.active, table.chains)
        return readout(table, filtered, track, extra), table.meets_bad_rate[0]

    def value(
        self, model: Model, track: Track, readout: Readout, extra: PyTree
    ) -> Float[Array, ""]:
        """The sum of the readout. It is NaN only for a bad rate."""
        each, is_bad = self._each(model, track, readout, extra, with_checks=False)
        total = each[0].sum()
        if self.levels > 1:
            are_finite = jnp.isfinite(each).all(axis=0)
            change = jnp.subtract(*jnp.where(are_finite[None], each, 0))
            # Richardson's correction is change/3. Far from the plan it would be vast and of either
            # sign, so it levels off at 1/3, which alters a small one by under change⁵/12.
            total += jnp.sum(change / (1 + change**4) ** 0.25) / 3
        return jnp.where(is_bad, np.nan, jnp.where(total < np.inf, total, -np.inf))

    def error(
        self, model: Model, track: Track, readout: Readout, extra: PyTree
    ) -> Float[Array, ""]:
        """An estimate, from coarser nodes, half the steps and a lower top."""
        each, is_bad = self._each(model, track, readout, extra, with_checks=True)
        errors = errors_of(each, self.trial, self.scales, max(longest_jumps(model)))
        total = jnp.stack(errors).sum()
        if self.levels > 1:  # what the value's own short cuts change
            change = self.value(model, track, readout, extra) - combined(self.trial, each).sum()
            total += jnp.nan_to_num(abs(change), posinf=np.inf)
        return jnp.where(is_bad, np.nan, total)


def _finest(a: Scales, b: Scales) -> Scales:
    """Scales that serve both: the finer spacing, and the higher top."""
    least, most = (jax.tree.map(f, a, b) for f in (np.minimum, np.maximum))
    return least._replace(
        largest=most.largest, top=most.top, growth=most.growth, status=most.status
    )


@np.errstate(all="ignore")
def solved_at_each(
    models: Sequence[Model], track: Track, tolerance: float, readout: Readout, extra: PyTree
) -> list[Solution]:
    """For each model in turn, from where the one before ended. So the last serves them all."""
    demand = with_layout(Demand(tolerance, is_for_a_plan=True), models[0], track)
    scales = find_scales(models[0], track, demand.is_coarse)
    for model in models[1:]:
        scales = _finest(scales, find_scales(model, track, demand.is_coarse))
    solutions: list[Solution] = []
    for model in models:
        start = solutions[-1].resolution if solutions else None
        solutions.append(filter_track(model, track, demand, readout, extra, scales, start))
    return solutions


def fixed(model: Model, solutions: Sequence[Solution]) -> Fixed:
    """From the results of `solved_at_each`."""
    trial, scales = solutions[-1].trial, solutions[-1].scales
    levels = int(np.count_nonzero(trial.shares))
    size = int(trial.variants.count.max()) + longest_jumps(model)[0]
    sharps = [x.table.sharp for x in solutions if x.table is not None]
    has_sharp_counts = any(np.asarray(x.is_sharp)[:levels].any() for x in sharps if x is not None)
    return Fixed(trial, scales, max(size, BLOCK), levels, has_sharp_counts)
