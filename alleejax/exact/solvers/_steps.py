"""Carrying a law over a gap in time, p exp(QΔ), by equal Padé steps; and the adjoint of that.

Each step solves x(pole − hQ) = p at a few complex poles. The states are removed once for all steps
of a gap, with each pivot a sum of rates, as in `_resolvent`. A law is kept in plain floats, which
makes a step several times cheaper than there, and limits it to chances above about e⁻⁷⁰⁰.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ..._numerics.arrays import in_float64
from ..._numerics.reversible import Index, row_of, with_row
from ._elimination import shift
from ._pade import APPROXIMANTS

Law = Float[Array, " states"]
Lanes = Complex[Array, "*shape poles"]
State = TypeVar("State")
# The steps whose solutions the way back keeps. Earlier ones are taken again.
KEPT_STEPS = 8


class Band(NamedTuple):
    """Attributes:
    down: [n, c] is the rate from n to n − 1 − c.
    into: [n, a] is the rate from n − 1 − a to n.
    """

    down: Float[Array, "*rows states falls"]
    into: Float[Array, "*rows states rises"]


class Factors(NamedTuple):
    """Of each state, as in `Record`: the pivot's reciprocal, and its flows out and in."""

    stay: Complex[Array, "states poles"]
    landing: Complex[Array, "states falls poles"]
    arrivals: Complex[Array, "states rises poles"]


def approximant() -> tuple[np.ndarray, np.ndarray]:
    poles, residues = APPROXIMANTS[8 if in_float64() else 4]
    kind = np.complex128 if in_float64() else np.complex64
    return np.array(poles, kind), np.array(residues, kind)


def lanes(*shape: int) -> Lanes:
    poles = approximant()[0]
    return jnp.zeros((*shape, len(poles)), poles.dtype)


def combined(parts: Lanes) -> Float[Array, "*shape"]:
    """Each pole stands for its mirror image too."""
    residues = np.broadcast_to(2 * approximant()[1], parts.shape)
    return jnp.sum(parts.real * residues.real - parts.imag * residues.imag, axis=-1)


def _pushed(first: Lanes, rest: Lanes) -> Lanes:
    return jnp.concatenate([first[None], rest[:-1]])


def upward(count: Index, step: Callable[[Index, State], State], state: State) -> State:
    return lax.fori_loop(np.int32(0), count, step, state)


def downward(count: Index, step: Callable[[Index, State], State], state: State) -> State:
    return upward(count, lambda turn, state: step(count - 1 - turn, state), state)


def factorise(
    rates_at: Callable[[Index], Band],
    lost: Float[Array, "rises rises"],
    count: Index,
    spare: Factors,
) -> Factors:
    """Of pole − Q on the first `count` states. `lost[k]` is `into` for the state count + k."""
    poles, rises, falls = approximant()[0], spare.arrivals.shape[1], spare.landing.shape[1]
    # From count − 1 − a, a jump of a + 1 + k leads to count + k.
    beyond = sum((jnp.pad(lost[k, k:], (0, k)) for k in range(1, rises)), lost[0])

    def remove(n: Index, state: tuple[Lanes, Lanes, Factors]) -> tuple[Lanes, Lanes, Factors]:
        (passed, killed, factors), rates = state, rates_at(n)
        down, dying = rates.down[:, None] + shift(passed[0]), poles + killed[0]
        pivot = dying + down.sum(axis=0)
        share = 1 / (pivot.real**2 + pivot.imag**2)
        stay = lax.complex(pivot.real * share, -pivot.imag * share)
        landing, arrivals = down * stay[None], rates.into[:, None] + shift(passed)[:, 0]
        if max(rises, falls) > 1:
            passed = shift(shift(passed), axis=1) + arrivals[:, None] * landing[None]
        killed = shift(killed) + arrivals * (dying * stay)[None]
        return passed, killed, with_row(factors, n, Factors(stay, landing, arrivals))

    return downward(count, remove, (lanes(rises, falls), lanes(rises) + beyond[:, None], spare))[2]


class Walk(NamedTuple):
    """A law, the solutions x of its last few steps, and room to work in.

    XLA would copy an array at each state if one loop both read and wrote it.
    """

    law: Law
    kept: Complex[Array, "slots states poles"]
    spare: Complex[Array, "states poles"]


def step(factors: Factors, count: Index, walk: Walk, slot: Index) -> Walk:
    def fall(n: Index, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        falling, passing = state
        here = row_of(walk.law, n) + falling[0]
        return shift(falling) + here[None] * row_of(factors.landing, n), with_row(passing, n, here)

    def rise(n: Index, state: tuple[Lanes, Law, Lanes]) -> tuple[Lanes, Law, Lanes]:
        (below, law, kept), (stay, _, arrivals) = state, row_of(factors, n)
        x = (row_of(passing, n) + jnp.sum(arrivals * below, axis=0)) * stay
        kept = lax.dynamic_update_slice(kept, x[None, None], (slot, n, 0 * n))
        return _pushed(x, below), with_row(law, n, combined(x)), kept

    _, passing = downward(count, fall, (lanes(factors.landing.shape[1]), walk.spare))
    _, law, kept = upward(count, rise, (lanes(factors.arrivals.shape[1]), walk.law, walk.kept))
    return Walk(law, kept, passing)


class Adjoint(NamedTuple):
    """Slopes in the law and in the rates times the step's length; and room to work in."""

    law: Law
    rates: Band
    spare: Complex[Array, "states poles"]


def step_back(factors: Factors, count: Index, kept: Lanes, slot: Index, later: Adjoint) -> Adjoint:
    """With z = (pole − Q)⁻¹ of the slope, that in the rate from n to m is x(n)(z(m) − z(n))."""
    rises, falls = factors.arrivals.shape[1], factors.landing.shape[1]

    def fall(n: Index, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        (earning, earned), (stay, _, arrivals) = state, row_of(factors, n)
        here = (row_of(later.law, n) + earning[0]) * stay
        return shift(earning) + arrivals * here[None], with_row(earned, n, here)

    def rise(n: Index, state: tuple[Lanes, Lanes, Law, Band]) -> tuple[Lanes, Lanes, Law, Band]:
        z_below, x_below, law, rates = state
        x, landing = row_of(row_of(kept, slot), n), row_of(factors.landing, n)
        z = row_of(earned, n) + jnp.sum(landing * z_below[:falls], axis=0)
        drops, old = z_below - z[None], row_of(rates, n)
        down, into = combined(x[None] * drops[:falls]), -combined(x_below * drops[:rises])
        rates = with_row(rates, n, Band(old.down + down, old.into + into))
        return _pushed(z, z_below), _pushed(x, x_below), with_row(law, n, combined(z)), rates

    _, earned = downward(count, fall, (lanes(rises), later.spare))
    start = lanes(max(rises, falls)), lanes(rises), later.law, later.rates
    return Adjoint(*upward(count, rise, start)[2:], earned)
