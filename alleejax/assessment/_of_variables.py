"""Where a structured population starts, for a statement of its risk."""

import numpy as np

from .._numerics.arrays import concrete
from ..data._observations import Counts
from ..inference._structured import last_distribution
from ..models._base import Model
from ..models._distribution import InitialDistribution
from ..models._observed import observer
from ..models._structured import ByVariable, by_variable
from ..models._wrappers import structure, variables_of


def start_from(model: Model, counts: Counts) -> ByVariable | InitialDistribution:
    """The last counts of one series; or, where those leave anything open, its filtered state."""
    data = concrete(counts)
    last = np.argmax(np.where(np.isnan(data._in_total().count), -np.inf, data.time))
    columns = data.count if isinstance(data.count, dict) else {}
    sizes = {name: x.ravel()[last] for name, x in columns.items()}
    is_complete = all(np.isfinite(sizes.get(name, np.nan)) for name in variables_of(model))
    if is_complete and observer(model) is None and not structure(model).switches:
        return sizes
    return InitialDistribution(last_distribution(model, counts))


def typical(model: Model, n0: ByVariable | InitialDistribution) -> np.ndarray:
    """With the variables on a last axis. Of a distribution, it is each one's median."""
    variables = variables_of(model)
    if not isinstance(n0, InitialDistribution):
        return np.stack(np.broadcast_arrays(*by_variable("n0", n0, variables)), axis=-1)
    chances = np.asarray(n0.distribution)
    chances = chances.sum(axis=-1) if structure(model).switches else chances
    axes = set(range(-len(variables), 0))
    passed = (chances.sum(axis=tuple(axes - {axis})).cumsum(axis=-1) for axis in sorted(axes))
    return np.stack([np.sum(x < 0.5, axis=-1, dtype=float) for x in passed], axis=-1)
