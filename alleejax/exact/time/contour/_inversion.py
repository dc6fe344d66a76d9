"""The inverse Laplace transform, by trapezoids on a hyperbola (Weideman and Trefethen, 2007).

    f(t) = 1/(2πi t) ∫ e^y L(y/t) dy,    y(u) = vertex + μ (sin α + sin(iu − α)).

The vertex is just right of the saddle point, so the terms cancel little in either tail. The arms
lean left by α, which is under 45°, or the transform of a sharp front would grow along them.

A chain of single steps has real poles. One whose cycles have at most m states has them within
π/2 − π/m of the negative axis (Dmitriev and Dynkin, 1946). The longest jumps up and down, added,
stand for m, and the arms keep clear of that sector.

At a very sharp front, the transform would vary along the arms by more than floats can hold. The
integrand is then nearly Gaussian, and the first rule goes straight up from the vertex instead.
"""

import functools
import math
import operator
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex, Int

from ...._batching.stages import Turn, array_module, choose, repeat, scale_rows, when
from ...._numerics.arrays import epsilon, frozen
from ...._numerics.blockfloat import BlockFloat
from ._complex_plane import LANES, Nodes, complex_transforms
from ._problem import Answer, Chain, Gradient, Mask, Rows, Table, Time, log_of, times_points
from ._saddle import Saddle

# Past this many states in a cycle, the nodes would cost more than the fallback's steps.
LONGEST_CYCLE = 24
# The arms' lean; how far left they go, in radii; and the nodes for each lean's worth of u. The
# first rule serves nearly all rows in one pass. The second takes those with a sharper front.
_RULES = ((0.45, 8, 8), (0.27, 12, 12))
# A front is sharp from this radius. The straight path ends where a Gaussian has fallen by e⁻⁸¹.
_SHARP, _HEIGHT = 64.0, 4.5


class _Passes(NamedTuple):
    """The upper nodes of both rules, for a vertex at 0 and a radius of 1. The lower mirror them."""

    nodes: Complex[np.ndarray, "passes 2 lanes"]  # for a usual front, and a sharp one
    weights: Complex[np.ndarray, "passes 2 lanes"]
    begins_rule: Bool[np.ndarray, " passes+1"]


@functools.cache
def _passes(cycle: int, precision: np.dtype) -> _Passes:
    """The integrand is analytic for hyperbolas of any lean from 0 to 2α, which sets the step."""
    nodes, weights, begins = [], [], []
    for most_lean, reach, density in _RULES:
        lean = min(most_lean, math.pi / cycle / 2)
        scale = 1 / (math.sin(2 * lean) - math.sin(lean))
        end = math.acosh(1 + reach / (scale * math.sin(lean)))
        passes = math.ceil(end / lean * density / LANES)
        u, step = np.linspace(0, end, passes * LANES, retstep=True)
        nodes.append(scale * (math.sin(lean) + np.sin(1j * u - lean)))
        weights.append(step / math.pi * scale * np.cos(1j * u - lean) * np.where(u == 0, 0.5, 1))
        begins += [True] + [False] * (passes - 1)
    kind = np.result_type(precision, np.complex64)
    height, step = np.linspace(0, _HEIGHT, len(nodes[0]), retstep=True)

    def by_pass(by_rule: list[np.ndarray], straight: np.ndarray) -> np.ndarray:
        paths = np.concatenate(by_rule), np.concatenate([straight, *by_rule[1:]])
        return np.stack([x.reshape(-1, LANES) for x in paths], axis=1).astype(kind)

    trapezoids = step / math.pi * np.where(height == 0, 0.5, 1)
    return _Passes(
        by_pass(nodes, 1j * height), by_pass(weights, trapezoids), np.array([*begins, True])
    )


def _exponentials(offsets: Nodes, vertex: Rows, times: Time) -> tuple[Nodes, Nodes]:
    """e^y or its integral over the width, and the derivative in the width, over e^`_log_unit`."""
    xp = array_module(offsets, times)
    stretch, share = (x[:, None] for x in times.relative())
    y = vertex[:, None] + offsets
    exponents = offsets + y * (stretch - 1) - (_log_unit(vertex, times) - vertex)[:, None]
    at_end = xp.exp(exponents)

    def over_width() -> tuple[Nodes, Nodes]:
        at_beginning, is_narrow = xp.exp(exponents - y * share), abs(y * share) < 1
        narrow = -at_end * xp.expm1(xp.where(is_narrow, -y * share, 0))
        integral = xp.where(is_narrow, narrow, at_end - at_beginning) / y
        return xp.where(share > 0, integral, at_end), xp.where(share > 0, at_beginning, 0)

    return when((share > 0).any(), over_width, (at_end, 0 * at_end))


def _log_unit(vertex: Rows, times: Time) -> Rows:
    return vertex + array_module(vertex, times).maximum(-vertex * frozen(times).relative()[1], 0)


class _Sums(NamedTuple):
    """Over one rule's nodes so far: of the terms, every second one, their sizes, and gradients."""

    total: Rows
    coarse: Rows
    size: Rows
    in_time: Rows
    in_width: Rows
    in_table: Table | None


class _Integration(NamedTuple):
    """`exponent` is that of the unit of the sums."""

    turn: Turn
    going: Mask
    sums: _Sums
    exponent: Int[Array, "rows 1"]
    error: Rows


def integrate(
    active: Mask, chains: Chain, times: Time, saddles: Saddle, with_gradient: bool
) -> tuple[Answer, Gradient | None]:
    xp, zero = array_module(active, chains, times), np.zeros(len(active), times.t.dtype)
    passes = _Passes(*map(xp.asarray, _passes(sum(chains.longest_jumps), zero.dtype)))
    vertex, unit = saddles.y + saddles.radius, times.reciprocal(saddles.shrink)
    # The two ends of a width could alias on the straight path.
    path = ((saddles.radius > _SHARP) & (frozen(times.width) == 0)).astype(np.int32)
    # Rounding grows with the states, and with the distance of the saddle point.
    rounding = epsilon() * (xp.sqrt(chains.count.astype(zero.dtype)) + abs(saddles.y) + 8)

    def answer(state: _Integration) -> Answer:
        integral = BlockFloat(xp.expand_dims(state.sums.total, 1), state.exponent)
        # An integral over a width is not per unit of time.
        log = choose(times.width > 0, log_of(integral), log_of(integral * unit))[:, 0]
        derivative = vertex + state.sums.in_time / state.sums.total
        shortened = _log_unit(vertex, times) + log, derivative, state.error
        return Answer(*(x * saddles.shrink for x in shortened))

    def add_pass(state: _Integration) -> _Integration:
        offsets, weights = (saddles.radius[:, None] * x[state.turn][path] for x in passes[:2])
        factors, in_width = _exponentials(offsets, vertex, times)
        s = times_points(unit, vertex[:, None] + offsets)
        of_gradient = weights * factors if with_gradient else None
        transforms, in_table = complex_transforms(state.going, chains, s, of_gradient)
        begins = state.going & passes.begins_rule[state.turn]
        exponent = choose(begins, transforms.exponent, state.exponent)
        terms = weights * factors * transforms.mantissa
        new = _Sums(
            total=terms.real.sum(axis=1),
            coarse=2 * terms.real[:, ::2].sum(axis=1),
            size=abs(frozen(terms)).sum(axis=1),
            in_time=(offsets * terms).real.sum(axis=1),
            in_width=(weights * in_width * transforms.mantissa).real.sum(axis=1),
            in_table=in_table,
        )
        gain = xp.exp2((transforms.exponent - exponent)[:, 0].astype(zero.dtype))
        new = scale_rows(xp.where(state.going, gain, 0), new)

        def with_earlier_passes() -> _Sums:
            added = jax.tree.map(operator.add, state.sums, new)
            return choose(begins, new, choose(state.going, added, state.sums))

        sums = when(state.turn > 0, with_earlier_passes, new)
        # The rule converges geometrically, so its relative error is about the square of that of
        # every second node.
        total, coarse, size = frozen(sums[:3])
        error = (coarse - total) ** 2 / size + gain * abs(frozen(terms[:, -1])) + rounding * size
        error = xp.where(error < total / 4, error / total, np.inf)
        error = xp.where(state.going, error, state.error)
        state = _Integration(state.turn + 1, state.going, sums, exponent, error)
        # More nodes do not help terms that cancel.
        sofar = frozen(answer(state))
        at_best = sofar._replace(error=rounding * size / abs(total) * saddles.shrink)
        is_over = sofar.is_accurate | (~at_best.is_accurate & (abs(coarse - total) < 1e-5 * size))
        return state._replace(going=state.going & ~(is_over & passes.begins_rule[state.turn]))

    def is_going(state: _Integration) -> ArrayLike:
        return state.going.any() & (state.turn < len(passes.nodes))

    table = chains.table if with_gradient else None
    in_table = jax.tree.map(lambda x: xp.broadcast_to(zero[0], x.shape), table)
    nothing = _Sums(zero, zero, zero, zero, zero, in_table)
    start = _Integration(np.int32(0), active, nothing, 0 * unit.exponent, zero + np.inf)
    end = repeat(is_going, add_pass, start)
    result = answer(end)
    if end.sums.in_table is None:
        return result, None
    per_total = saddles.shrink / end.sums.total
    in_log_time = result.derivative * times.relative()[0]
    in_width = end.sums.in_width * per_total / frozen(times.t)
    in_time = Time(in_log_time / times.t, in_log_time, in_width)
    return result, Gradient(scale_rows(per_total, end.sums.in_table), in_time)
