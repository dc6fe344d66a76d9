"""The transform at 48 complex values of s, with the gradient of a weighted sum of them."""

import math

import numpy as np
from jaxtyping import Complex

from ...._batching.stages import on_host, scale_rows
from ...._numerics.arrays import Either, float_type
from ...._numerics.blockfloat import BlockFloat
from ._adjoint import make_workspace, transform_with_gradient
from ._problem import Chain, Mask, Rows, Table, Time, log_of, times_points
from ._resolvent import transform
from ._shapes import on_packed_chains

Nodes = Complex[Either, "*rows nodes"]
# Nodes to a pass over the states.
LANES = 48


@on_packed_chains
def _transforms(
    active: Mask, chains: Chain, s: BlockFloat, weights: Nodes | None
) -> tuple[BlockFloat, Table | None]:
    if weights is None:
        return chains.each_row(transform, active, s), None
    # The way back keeps about 3√states records, each of some ten complex numbers a node.
    records = 3 * math.isqrt(chains.size) * (8 + 2 * math.prod(chains.longest_jumps))
    return chains.each_row_in(
        make_workspace, transform_with_gradient, active, s, weights, footprint=2 * LANES * records
    )


def complex_transforms(
    active: Mask, chains: Chain, s: BlockFloat, weights: Nodes | None
) -> tuple[BlockFloat, Table | None]:
    """With `weights`, also the gradient of the real part of the weighted sum of the mantissas."""
    return on_host(_transforms(active, chains, s, weights))


def log_total_reward(active: Mask, chains: Chain, with_gradient: bool) -> tuple[Rows, Table | None]:
    """The logarithm of all that is ever earned, and its gradient. It runs only outside `jit`.

    That is the transform at 0, for which the reciprocal of an all but infinite time stands.
    """
    zero = np.zeros(len(active), float_type())
    ones = np.ones((len(active), LANES), np.result_type(zero, np.complex64))
    s = times_points(Time(zero + np.inf, zero, zero).finite().reciprocal(), ones)
    transforms, gradient = complex_transforms(
        active, chains, s, ones / LANES if with_gradient else None
    )
    total = BlockFloat(transforms.mantissa.real[:, :1], transforms.exponent)
    log = np.where(total.exponent > -s.exponent // 2, np.inf, log_of(total))
    return log[:, 0], scale_rows(1 / total.mantissa[:, 0], gradient)
