"""Carrying a law over a gap in time, p exp(QΔ), by equal Padé steps.

Each step solves x(pole − hQ) = p at a few complex poles. The states are removed once for all steps
of a gap, with each pivot a sum of rates, as in `_resolvent`. A law is kept in plain floats, which
makes a step several times cheaper than there, and limits it to chances above about e⁻⁷⁰⁰.
Under catastrophes the states are taken in the blocks of `_thinning`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ..._numerics.arrays import in_float64, widened
from ..._numerics.reversible import (
    Index,
    between,
    downward,
    in_reverse,
    row_of,
    upward,
    with_row,
)
from ._elimination import shift
from ._pade import APPROXIMANTS
from ._thinning import Block, ByLevel, Thinning

Law = Float[Array, " states"]
Lanes = Complex[Array, "*shape poles"]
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


def pushed(first: Lanes, rest: Lanes) -> Lanes:
    return jnp.concatenate([first[None], rest[:-1]])


class System(NamedTuple):
    """pole − hQ on the first `count` states. The frequencies of the `thinning` are times h too."""

    factors: Factors
    count: Index  # type: ignore[assignment]
    thinning: Thinning | None


def states_of(block: Block, levels: tuple[Index, Index]) -> tuple[Index, Index]:
    return levels[0] * block.thinning.environments, levels[1] * block.thinning.environments


def _time_at(factors: Factors, n: Index, through: Lanes | float, below: Lanes) -> Lanes:
    """From what fell `through` the state n, and the times just `below` it."""
    stay, _, arrivals = row_of(factors, n)
    return (through + jnp.sum(arrivals * below, axis=0)) * stay


def _risen(
    factors: Factors, through: Lanes | None, below: Lanes, span: tuple[Index, Index], times: Lanes
) -> Lanes:
    """Puts in the `times` on a `span` of states, from those `below` and what fell `through`."""

    def rise(n: Index, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        x = _time_at(factors, n, 0 if through is None else row_of(through, n), state[0])
        return pushed(x, state[0]), with_row(state[1], n, x)

    return between(*span, rise, (below, times))[1]


def by_level(block: Block, x: Lanes) -> ByLevel:
    return lambda i: row_of(x.reshape(-1, block.thinning.environments, x.shape[1]), i)


def _from_above(block: Block, times: Lanes, reach: int) -> Lanes:
    """On each state of the block, from the highest down."""
    landed = block.from_above(by_level(block, times))[:, ::-1]
    return widened(landed.reshape(-1, times.shape[1]), reach)


class _Front(NamedTuple):
    """By way of the removed states: the rates from n − a to n − c, and of being lost from n − a."""

    passed: Complex[Array, "rises falls poles"]
    killed: Complex[Array, "rises poles"]


def _remove(front: _Front, rates: Band, far: Lanes | float = 0.0) -> tuple[_Front, Factors]:
    """`far` is the rate of the falls that are too long for the front, which the caller follows."""
    passed, killed = front
    down, dying = rates.down[:, None] + shift(passed[0]), approximant()[0] + killed[0]
    pivot = dying + far + down.sum(axis=0)
    share = 1 / (pivot.real**2 + pivot.imag**2)
    stay = lax.complex(pivot.real * share, -pivot.imag * share)
    landing, arrivals = down * stay[None], rates.into[:, None] + shift(passed)[:, 0]
    if max(passed.shape[:2]) > 1:
        passed = shift(shift(passed), axis=1) + arrivals[:, None] * landing[None]
    killed = shift(killed) + arrivals * (dying * stay)[None]
    return _Front(passed, killed), Factors(stay, landing, arrivals)


def _remove_block(
    rates_at: Callable[[Index], Band], block: Block, front: _Front, factors: Factors
) -> tuple[_Front, Factors]:
    (rises, reach, _), each = front.passed.shape, block.thinning.environments
    own, above = states_of(block, block.levels), states_of(block, block.above)
    within, past = block.within().reshape(-1, block.thinning.length), block.past().ravel()

    def after_a_rise(row: Index) -> tuple[Lanes, Lanes]:
        """The catastrophes that strike above the block: into it, and past it."""
        below = lanes(rises) + (np.arange(rises, dtype=np.int32) == row)[:, None]
        times = _risen(factors, None, below, above, lanes(len(past)))
        far = between(*above, lambda n, x: x + row_of(times, n) * row_of(past, n), lanes())
        return _from_above(block, times, reach), far

    def add(n: Index, state: tuple[_Front, Lanes, Factors]) -> tuple[_Front, Lanes, Factors]:
        (front, far, factors), (down, into) = state, rates_at(n)
        spaced = jnp.pad(row_of(within, n - own[0])[:, None], [(0, 0), (each - 1, 0)]).ravel()
        falling_far = row_of(past, n) + far[0]
        front, row = _remove(
            front, Band(widened(down, reach) + widened(spaced, reach), into), falling_far
        )
        far = shift(far) + row.arrivals * (falling_far * row.stay)[None]
        return front, far, with_row(factors, n, row)

    near, far = lax.map(after_a_rise, jnp.arange(rises, dtype=np.int32))
    start = front._replace(passed=front.passed + near), far, factors
    front, _, factors = in_reverse(*own, add, start)
    return front, factors


def factorise(
    rates_at: Callable[[Index], Band], lost: Float[Array, "rises rises"], spare: System
) -> System:
    """In place of the `spare` factors. `lost[k]` is `into` for the state count + k."""
    (factors, count, thinning), (rises, reach) = spare, (len(lost), spare.factors.landing.shape[1])
    # From count − 1 − a, a jump of a + 1 + k leads to count + k.
    beyond = sum((jnp.pad(lost[k, k:], (0, k)) for k in range(1, rises)), lost[0])
    start = _Front(lanes(rises, reach), lanes(rises) + beyond[:, None]), factors

    def add(n: Index, state: tuple[_Front, Factors]) -> tuple[_Front, Factors]:
        front, row = _remove(state[0], rates_at(n))
        return front, with_row(state[1], n, row)

    if thinning is None:
        return System(downward(count, add, start)[1], count, None)
    _, factors = downward(
        thinning.blocks(), lambda j, x: _remove_block(rates_at, thinning.block(j), *x), start
    )
    return System(factors, count, thinning)


class Walk(NamedTuple):
    """A law, the solutions x of its last few steps, and room to work in.

    XLA would copy an array at each state if one loop both read and wrote it.
    """

    law: Law
    kept: Complex[Array, "slots states poles"]
    spare: Complex[Array, "states poles"]


def _fallen_through(system: System, law: Law, spare: Lanes) -> Lanes:
    """What passes through each state on its first way down."""
    (factors, count, thinning), reach = system, system.factors.landing.shape[1]

    def fall(n: Index, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        falling, through = state
        here = row_of(law, n) + falling[0]
        return shift(falling) + here[None] * row_of(factors.landing, n), with_row(through, n, here)

    if thinning is None:
        return downward(count, fall, (lanes(reach), spare))[1]

    def fall_through(j: Index, state: tuple[Lanes, Lanes, Lanes]) -> tuple[Lanes, Lanes, Lanes]:
        (falling, through, times), block = state, thinning.block(j)
        below = lanes(factors.arrivals.shape[1])
        times = _risen(factors, through, below, states_of(block, block.above), times)
        start = falling + _from_above(block, times, reach), through
        return *in_reverse(*states_of(block, block.levels), fall, start), times

    return downward(thinning.blocks(), fall_through, (lanes(reach), spare, lanes(len(law))))[1]


def step(system: System, walk: Walk, slot: Index) -> Walk:
    factors, through = system.factors, _fallen_through(system, walk.law, walk.spare)

    def rise(n: Index, state: tuple[Lanes, Law, Lanes]) -> tuple[Lanes, Law, Lanes]:
        below, law, kept = state
        x = _time_at(factors, n, row_of(through, n), below)
        kept = lax.dynamic_update_slice(kept, x[None, None], (slot, n, 0 * n))
        return pushed(x, below), with_row(law, n, combined(x)), kept

    start = lanes(factors.arrivals.shape[1]), walk.law, walk.kept
    return Walk(*upward(system.count, rise, start)[1:], through)
