"""How much of an answer is missed by a chain that loses whatever passes its edges.

A path that is missed first reaches an edge, and then earns a reward from there. So the transform
of all such paths is H(s)·B(s), where H is that of reaching the edge, and B is what is earned from
the edge, for which a chain that turns back at its edges stands in. At any real s > 0, Chernoff's
bound turns that into one on the answer.

A derivative misses more: a path by a rate of ε counts ε in the answer, and 1 in the derivative.
"""

import functools
import operator

import numpy as np

from ...._batching.stages import array_module
from ...._numerics.extended import least_exponent
from ._problem import Chain, Mask, Rows, Time, log_of, times_points
from ._real_axis import Edges, real_transforms
from ._saddle import Saddle

# The bound is the least over these y = st, counted from the saddle point or from 0.
_OFFSETS = np.tile([1.5, 5, 14, 40], 4)
# Shares of the rates that meet at a state. Above the first, the tolerance's margin covers a rate's
# derivative. A rate of 0 is given the second, which is too little to change the other paths.
_SLOW, _SLOWEST = 1e-2, 1e-8


def _with_slow_rates_raised(chains: Chain) -> tuple[Chain, Rows]:
    """The chains with each rate at least `_SLOWEST` of those beside it; and the logarithm of the
    least such share over `_SLOW`."""
    xp, rates = array_module(chains), chains.table.rates
    columns = dict(zip(chains.jumps, xp.unstack(rates, axis=2), strict=True))
    # A state's row holds the rises into it. Those out of it are in the rows above.
    onward = [xp.roll(x, -jump, axis=1) for jump, x in columns.items() if jump > 0]
    beside = functools.reduce(operator.add, [*columns.values(), *onward])[..., None]
    is_slow = chains.support.rates & (rates < _SLOW * beside)
    if xp is np and not is_slow.any():
        return chains, np.zeros(len(rates), rates.dtype)
    raised = xp.where(is_slow, xp.maximum(rates, _SLOWEST * beside), rates)
    least = xp.min(xp.where(is_slow, raised / beside, _SLOW), axis=(1, 2))
    return chains.with_table(chains.table._replace(rates=raised)), xp.log(least / _SLOW)


def log_leakage_of_derivatives(
    active: Mask, chains: Chain, times: Time, saddles: Saddle, edges: Edges
) -> Rows:
    """What the answer would miss if its slow rates were as fast as the others, or more."""
    raised, log_share = _with_slow_rates_raised(chains)
    return log_leakage(active, raised, times, saddles, edges) - log_share


def log_leakage(active: Mask, chains: Chain, times: Time, saddles: Saddle, edges: Edges) -> Rows:
    xp = array_module(active, chains, saddles)
    y = xp.maximum(saddles.y, 0)[:, None] + _OFFSETS.astype(saddles.y.dtype)
    s = times_points(times.reciprocal(), y)
    # A lost population earns 1/s. A peak of the missed paths may be y times their mean over t.
    transforms = real_transforms(active, chains, s, edges)
    logs = xp.where(transforms.exponent > least_exponent() // 2, log_of(transforms * s), -np.inf)
    bounds = xp.min(y[:, None, :4] + logs.reshape(len(y), 2, 2, -1).sum(axis=1), axis=2)
    return xp.logaddexp(*bounds.T) + xp.log(xp.where(times.width > 0, times.width, 1))
