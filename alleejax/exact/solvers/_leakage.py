"""How much of an answer is missed by a chain that loses whatever passes its edges.

A path that is missed first reaches an edge, and then earns a reward from there. So the transform
of all such paths is H(s)·B(s), where H is that of reaching the edge, and B is what is earned from
the edge, for which a chain that turns back at its edges stands in. At any real s > 0, Chernoff's
bound turns that into one on the answer.
"""

import numpy as np

from ..._batching.stages import array_module
from ..._numerics.scaled import least_exponent
from ._problem import Chain, Mask, Rows, Time, log_of, times_points
from ._real_axis import Edges, real_transforms
from ._saddle import Saddle

# The bound is the least over these y = st, counted from the saddle point or from 0.
_OFFSETS = np.tile([1.5, 5, 14, 40], 4)


def log_leakage(active: Mask, chains: Chain, times: Time, saddles: Saddle, edges: Edges) -> Rows:
    xp = array_module(active, chains, saddles)
    y = xp.maximum(saddles.y, 0)[:, None] + _OFFSETS.astype(saddles.y.dtype)
    s = times_points(times.reciprocal(), y)
    # A lost population earns 1/s. A peak of the missed paths may be y times their mean over t.
    found = real_transforms(active, chains, s, edges)
    logs = xp.where(found.exponent > least_exponent() // 2, log_of(found.times(s)), -np.inf)
    bounds = xp.min(y[:, None, :4] + logs.reshape(len(y), 2, 2, -1).sum(axis=1), axis=2)
    return xp.logaddexp(*bounds.T) + xp.log(xp.where(times.width > 0, times.width, 1))
