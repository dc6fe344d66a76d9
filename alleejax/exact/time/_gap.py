"""Over one gap in time: p ↦ p exp(QΔ), by a given number of Padé steps, with its derivatives.

With R the approximant and h = Δ/steps, that is p R(hQ)^steps. Forward mode differentiates the steps
themselves. Reverse mode takes their adjoint, so it costs a few values however many rates move.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._batching.adjoint import with_adjoint
from ..._batching.rows import as_a_row
from ..._numerics.reversible import Index, row_of, upward
from ..chain._generator import Generator
from ..solvers._steps import KEPT_STEPS, Factors, Lanes, System, Walk, factorise, lanes, step
from ..solvers._steps_back import Adjoint, step_back
from ..solvers._thinning import Thinning, block_length

Distribution = Float[Array, " states"]


class Extent(NamedTuple):
    """Attributes:
    count: of the states. What jumps past them is lost.
    floor: the states up to this one keep what reaches them.
    steps: in time. With none, nothing changes.
    """

    count: Int[Array, ""]  # type: ignore[assignment]
    floor: Int[Array, ""]
    steps: Int[Array, ""]


def _longest_fall(generator: Generator) -> int:
    """In states, of those that elimination keeps a record of."""
    (size, falls), each = generator.rates.down.shape, generator.environments
    if not generator.catastrophes.size:
        return falls
    return max(falls, each * block_length(each, size // each))


def _factorised(hq: Generator, extent: Extent) -> System:
    """pole − hQ, at each of the approximant's poles."""
    (size, rises), each = hq.rates.into.shape, hq.environments
    spared, levels = (extent.floor + 1) // each, extent.count // each
    thinning = Thinning.of(hq.catastrophes, size // each, 0 * levels, spared, levels)
    past_the_top = jnp.stack([row_of(hq.rates.into, extent.count + k) for k in range(rises)])
    blank = Factors(lanes(size), lanes(size, _longest_fall(hq)), lanes(size, rises))
    rates_at = functools.partial(row_of, hq.rates)
    return factorise(rates_at, past_the_top, System(blank, extent.count, thinning))


def _stepped(hq: Generator, start: Distribution, extent: Extent) -> Distribution:
    system, size = _factorised(hq, extent), len(start)
    walk = Walk(start, lanes(1, size), lanes(size))
    return upward(extent.steps, lambda k, walk: step(system, walk, 0 * k), walk).law


def _stepped_back(
    hq: Generator, start: Distribution, extent: Extent, cotangent: Distribution
) -> tuple[Generator, Distribution]:
    """The last few steps' solutions are kept. Each earlier stretch is reached from the start."""
    system, size = _factorised(hq, extent), len(start)
    stretches = -(-extent.steps // KEPT_STEPS)

    def back_over_stretch(done: Index, state: tuple[Lanes, Adjoint]) -> tuple[Lanes, Adjoint]:
        kept, later = state
        first = (stretches - 1 - done) * KEPT_STEPS
        length = jnp.minimum(extent.steps - first, KEPT_STEPS)
        walk = Walk(start, kept, later.spare)
        _, kept, spare = upward(first + length, lambda k, x: step(system, x, k % KEPT_STEPS), walk)
        later = later._replace(spare=spare)
        return kept, upward(length, lambda k, x: step_back(system, kept, length - 1 - k, x), later)

    zeros = jax.tree.map(jnp.zeros_like, hq)
    last = Adjoint(cotangent, zeros.rates, zeros.catastrophes, lanes(size))
    _, first = upward(stretches, back_over_stretch, (lanes(KEPT_STEPS, size), last))
    return Generator(first.rates, first.catastrophes), first.law


def _run(
    solver: Callable[..., PyTree],
    moving: tuple[Generator, Distribution],
    extent: Extent,
    *more: Array,
) -> PyTree:
    """It gives zeros where there are no steps."""
    step_size = 4 * _longest_fall(moving[0]) * moving[0].rates.into.shape[-1]
    return as_a_row(solver, extent.steps > 0, *moving, extent, *more, step_size=step_size)


def over_gap(
    generator: Generator,
    start: Distribution,
    duration: Float[Array, ""],
    extent: Extent,
    known: Distribution | None = None,
) -> Distribution:
    """The distribution after the duration. A caller that has it as `known` gets its derivatives."""
    hq = generator.absorbing(extent.floor).times(duration / jnp.maximum(extent.steps, 1))
    forward, backward = (functools.partial(_run, solver) for solver in (_stepped, _stepped_back))
    end = with_adjoint(forward, backward, (hq, start), extent, known)
    return jnp.where(extent.steps > 0, end, start)
