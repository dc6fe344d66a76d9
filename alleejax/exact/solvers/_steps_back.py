"""The adjoint of one Padé step of `_steps`: slopes in the law, the rates and the catastrophes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ..._numerics.arrays import widened
from ..._numerics.reversible import (
    Index,
    between,
    in_reverse,
    row_of,
    upward,
    with_row,
)
from ._elimination import shift
from ._steps import Band, Factors, Lanes, Law, System, by_level, combined, lanes, pushed, states_of
from ._thinning import Thinning


class Adjoint(NamedTuple):
    """Slopes in the law, and in the system's rates and catastrophes; and room to work in."""

    law: Law
    rates: Band
    catastrophes: Float[Array, "environments kinds 2"]
    spare: Complex[Array, "states poles"]


def _earned(
    factors: Factors,
    reward: Callable[[Index], Array],
    span: tuple[Index, Index],
    earned: Lanes,
    adds: bool,
) -> Lanes:
    """The transpose of `_risen`: puts in, or `adds`, what each state earns until it first falls."""

    def fall(n: Index, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        (earning, earned), (stay, _, arrivals) = state, row_of(factors, n)
        here = (reward(n) + earning[0]) * stay
        total = row_of(earned, n) + here if adds else here
        return shift(earning) + arrivals * here[None], with_row(earned, n, total)

    return in_reverse(*span, fall, (lanes(factors.arrivals.shape[1]), earned))[1]


def _in_catastrophes(thinning: Thinning, index: Index, x: Lanes, z: Lanes) -> Array:
    """A block's part of the slopes. `z` is on its states, after those of the level under it.

    The slope in the survival p is a sum over the m survivors, of m(z(m) − z(m − 1))/p.
    """
    survival = jnp.maximum(thinning.survival, np.finfo(thinning.survival.dtype).tiny ** 0.25)
    block = thinning._replace(survival=survival).block(index)
    shape = -1, thinning.environments, x.shape[1]
    levels = block.first + np.arange(thinning.length, dtype=np.int32)
    landed, z = block.landed(by_level(block, x)), z.reshape(shape).swapaxes(0, 1)[None]
    padded = widened(x.reshape(shape), len(thinning.tails) + thinning.length)
    own = lax.dynamic_slice_in_dim(padded, block.first, thinning.length).swapaxes(0, 1)
    is_struck = (levels >= thinning.spared) & (levels < thinning.count)
    moved = landed - jnp.where(is_struck[None, :, None], own, 0)[None]
    gains = combined(landed * jnp.diff(z, axis=2)) * levels.astype(survival.dtype)[None, None]
    in_frequency = combined(moved * z[:, :, 1:]).sum(axis=2)
    return jnp.stack([in_frequency, thinning.frequency / survival * gains.sum(axis=2)]).T


def step_back(system: System, kept: Lanes, slot: Index, later: Adjoint) -> Adjoint:
    """With z = (pole − Q)⁻¹ of the slope, that in the rate from n to m is x(n)(z(m) − z(n))."""
    (factors, count, thinning), falls = system, later.rates.down.shape[1]
    rises, reach = factors.arrivals.shape[1], factors.landing.shape[1]
    Rising = tuple[Lanes, Lanes, Law, Band]

    def rise(earned: Lanes, n: Index, state: Rising) -> Rising:
        z_below, x_below, law, rates = state
        x, landing = row_of(row_of(kept, slot), n), row_of(factors.landing, n)
        z = row_of(earned, n) + jnp.sum(landing * z_below[:reach], axis=0)
        drops, old = z_below[: max(rises, falls)] - z[None], row_of(rates, n)
        down, into = combined(x[None] * drops[:falls]), -combined(x_below * drops[:rises])
        rates = with_row(rates, n, Band(old.down + down, old.into + into))
        return pushed(z, z_below), pushed(x, x_below), with_row(law, n, combined(z)), rates

    def with_losses(end: Rising) -> tuple[Law, Band]:
        """A jump from n past the top leads to z = 0, and so has the slope −x(n)z(n)."""
        z_below, x_below, law, rates = end
        of_source, into = -combined(x_below * z_below[:rises]), rates.into
        for k in range(rises):  # into[count + k, a] is from count − 1 − (a − k)
            more = jnp.pad(of_source[: rises - k], (k, 0))
            into = with_row(into, count + k, row_of(into, count + k) + more)
        return law, rates._replace(into=into)

    everywhere = 0 * count, count
    earned = _earned(factors, lambda n: row_of(later.law, n), everywhere, later.spare, adds=False)
    if thinning is None:
        start = lanes(max(rises, reach)), lanes(rises), later.law, later.rates
        law, rates = with_losses(upward(count, functools.partial(rise, earned), start))
        return Adjoint(law, rates, later.catastrophes, earned)

    length, each, times = thinning.length, thinning.environments, row_of(kept, slot)

    def rise_through(j: Index, state: tuple[Rising, Lanes, Array]) -> tuple[Rising, Lanes, Array]:
        (rising, earned, slopes), block = state, thinning.block(j)
        span = states_of(block, block.levels)
        rising = between(*span, functools.partial(rise, earned), rising)
        # The top block may be short, and nothing lands past its end.
        z = jnp.concatenate([rising[0][: (length + 1) * each][::-1], lanes(length * each)])
        z = lax.dynamic_slice_in_dim(z, length * each + span[0] - span[1], (length + 1) * each)
        slopes += _in_catastrophes(thinning, j, times, z)
        rewards = block.earned(z[each:].reshape(length, each, -1)).reshape(earned.shape)
        above = states_of(block, block.above)
        earned = _earned(factors, lambda n: row_of(rewards, n), above, earned, adds=True)
        return rising, earned, slopes

    start = lanes(max(rises, reach) + each), lanes(rises), later.law, later.rates
    rising, earned, slopes = upward(
        thinning.blocks(), rise_through, (start, earned, later.catastrophes)
    )
    return Adjoint(*with_losses(rising), slopes, earned)
