"""The likeliest path between two states of several variables (Heymann and Vanden-Eijnden, 2008).

With H(n, p) = Σ w_r(n) (e^{r·p} − 1), a short move Δn costs max{p·Δn : H(n, p) ≤ 0}. The path is a
polygon that minimises the sum of those. Its points are held as √n, in which the noise is about the
same everywhere and no count is negative, and are evenly spaced there.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import epsilon, frozen, select
from ..models._base import Model, each_rate

Vector = Float[Array, " variables"]
Polygon = Float[Array, "points variables"]
Number = Float[Array, ""]

# Of the coarser of two polygons. Their errors go as the square of a side, and are extrapolated.
SIDES = 40
_MOST_STEPS = 150
# Spacing the points evenly may undo a step on a spiral, again and again. So it ends after these.
_EVEN_STEPS = 25
# The share by which the two polygons may differ, beyond which they do not resolve the path.
_RESOLVED = 0.05


def _solved(
    matrix: Float[Array, "variables variables"], rows: Float[Array, "variables columns"]
) -> Array:
    """For a small positive definite matrix. Written out, it needs no call to a library."""
    both = jnp.concatenate([matrix, rows], axis=1)
    for i in range(len(matrix)):
        row = both[i] / both[i, i]
        both = jnp.where(
            (np.arange(len(matrix)) == i)[:, None], row[None], both - jnp.outer(both[:, i], row)
        )
    return both[:, len(matrix) :]


def _improved(jumps: np.ndarray, rates: Array, move: Vector, p: Vector) -> tuple[Vector, Number]:
    """The best momentum under the quadratic that H is near p; and the speed of the move."""
    exponents = jnp.sum(jumps * p[None], axis=1)
    flows, hamiltonian = rates * jnp.exp(exponents), jnp.sum(rates * jnp.expm1(exponents))
    gradient = jnp.sum(flows[:, None] * jumps, axis=0)
    curvature = jnp.sum(flows[:, None, None] * (jumps[:, :, None] * jumps[:, None]), axis=0)
    # A variable that is absent, and so has no jumps, keeps the momentum 0.
    curvature += jnp.diag(jnp.diag(curvature) == 0)
    along, down = _solved(curvature, jnp.stack([move, gradient], axis=1)).T
    square = (jnp.sum(gradient * down) - 2 * hamiltonian) / jnp.sum(move * along)
    speed = jnp.sqrt(jnp.maximum(square, np.finfo(p.dtype).tiny))
    return speed * along - down, speed


def _side(model: Model, ends: Float[Array, "2 variables"]) -> tuple[np.ndarray, Array, Vector]:
    """The jumps, their rates at its middle, and its move."""
    rates = jnp.stack(each_rate(model, ends.mean(axis=0) ** 2, "leading_rates"))
    return np.array(model.jumps, ends.dtype), rates, ends[1] ** 2 - ends[0] ** 2


def _sides(roots: Polygon) -> Float[Array, "sides 2 variables"]:
    return jnp.stack([roots[:-1], roots[1:]], axis=1)


def momenta(model: Model, roots: Polygon) -> Float[Array, "sides variables"]:
    """At the middle of each side, without derivatives."""
    model, sides = frozen(model), frozen(_sides(roots))

    def step(state: tuple[int, Array, Number]) -> tuple[int, Array, Number]:
        turn, p, _ = state
        change = jax.vmap(lambda ends, p: _improved(*_side(model, ends), p)[0])(sides, p)
        largest = abs(change).max(axis=1, keepdims=True)
        return turn + 1, p + change / jnp.maximum(largest, 1), largest.max()

    def is_moving(state: tuple[int, Array, Number]) -> Bool[Array, ""]:
        turn, _, last_change = state
        return (last_change > epsilon() ** 0.6) & (turn < _MOST_STEPS)

    first = 0, jnp.zeros_like(sides[:, 0]), jnp.ones((), roots.dtype)
    _, p, _ = lax.while_loop(is_moving, step, first)
    return p


def _cost(model: Model, ends: Float[Array, "2 variables"], p: Vector) -> Number:
    """p·Δn − H/speed is stationary, so one more step from the best p gives two derivatives."""
    jumps, rates, move = _side(model, ends)
    change, speed = _improved(jumps, rates, move, p)
    hamiltonian = jnp.sum(rates * jnp.expm1(jnp.sum(jumps * (p + change)[None], axis=1)))
    return jnp.sum((p + change) * move) - hamiltonian / speed


def _action(model: Model, roots: Polygon, p: Array) -> Number:
    return jax.vmap(functools.partial(_cost, model))(_sides(roots), p).sum()


def _evenly(roots: Polygon, sides: int) -> Polygon:
    passed = jnp.cumsum(jnp.pad(jnp.linalg.norm(jnp.diff(roots, axis=0), axis=1), (1, 0)))
    wanted = passed[-1] * jnp.linspace(0, 1, sides + 1, dtype=roots.dtype)
    return jax.vmap(lambda x: jnp.interp(wanted, passed, x), 1, 1)(roots)


def _newton_step(model: Model, roots: Polygon, p: Array, damping: Number) -> Polygon:
    """A Levenberg–Marquardt step across the path. Along the path, the action does not change."""
    (points, count), (fixed_model, fixed) = roots.shape, frozen((model, roots))
    curvatures = jax.vmap(jax.hessian(functools.partial(_cost, fixed_model)))(_sides(fixed), p)
    places = np.arange(points - 1)[:, None, None] * count + np.arange(2 * count).reshape(2, count)
    hessian = jnp.zeros((points * count,) * 2, roots.dtype)
    hessian = hessian.at[places[:, :, :, None, None], places[:, None, None]].add(curvatures)
    hessian = hessian[count:-count, count:-count]
    tangents = fixed[2:] - fixed[:-2]
    tangents /= jnp.linalg.norm(tangents, axis=1, keepdims=True)
    along = jnp.einsum("ij,ia,ib->iajb", np.eye(points - 2, dtype=roots.dtype), tangents, tangents)
    along, identity = along.reshape(hessian.shape), np.eye(len(hessian), dtype=roots.dtype)
    is_absent = jnp.all(fixed == 0, axis=0)
    along += jnp.diag(jnp.tile(is_absent, points - 2))
    dot, unit = functools.partial(jnp.matmul, precision="highest"), abs(jnp.diag(hessian)).mean()
    across = identity - along
    matrix = dot(across, dot(hessian, across)) + unit * (along + damping * identity)
    gradient = jax.grad(_action, 1)(model, roots, p)[1:-1].ravel()
    step = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), dot(across, gradient))
    return jnp.pad(-step.reshape(-1, count), [(1, 1), (0, 0)])


class _Search(NamedTuple):
    turn: Array | int
    roots: Polygon
    damping: Number
    is_done: Bool[Array, ""]


def _minimised(model: Model, first: Polygon) -> _Search:
    def step(state: _Search) -> _Search:
        roots, damping, p = state.roots, state.damping, momenta(model, state.roots)
        change = _newton_step(model, roots, p, damping)
        size = abs(change).max() / abs(roots).max()
        moved = abs(roots + change / jnp.maximum(10 * size, 1))
        before, after = _action(model, roots, p), _action(model, moved, momenta(model, moved))
        is_better = after <= before + 64 * epsilon() * abs(before)
        is_stalled = (state.turn > _EVEN_STEPS) & (abs(after - before) < epsilon() ** 0.7 * before)
        spaced = jnp.where(state.turn < _EVEN_STEPS, _evenly(moved, len(roots) - 1), moved)
        return _Search(
            state.turn + 1,
            jnp.where(is_better, spaced, roots),
            jnp.maximum(damping * jnp.where(is_better, 0.2, 6), epsilon() ** 0.6),
            ((size < epsilon() ** 0.45) | is_stalled) & (damping < 1e-2),
        )

    start = _Search(0, first, jnp.full((), 1e-2, first.dtype), jnp.zeros((), bool))
    return lax.while_loop(
        lambda x: ~x.is_done & (x.turn < _MOST_STEPS) & (x.damping < 1e12), step, start
    )


def _root(n: Vector) -> Vector:
    """A count of 0 stays there, and has no derivative."""
    is_positive = n > epsilon() ** 1.5 * frozen(n.max())
    return jnp.where(is_positive, jnp.sqrt(jnp.where(is_positive, n, 1)), 0)


def likeliest(model: Model, start: Vector, end: Vector) -> tuple[Polygon, Number]:
    """The finer polygon, as √n, and the action. That is NaN where the path is not resolved.

    Searches begin from the straight line, and from curves on which one variable goes first.
    """
    ends, count = jnp.stack([_root(start), _root(end)]), len(start)
    fixed_model, (a, b) = frozen((model, ends))
    shares = np.linspace(0, 1, SIDES + 1, dtype=start.dtype)[None, :, None]
    bends = np.concatenate([np.zeros((1, count)), 1.6 * np.eye(count) - 0.8]).astype(start.dtype)
    guesses = a[None, None] + (b - a)[None, None] * (
        shares + bends[:, None] * shares * (1 - shares)
    )

    def search(guess: Polygon) -> tuple[Polygon, Number]:
        minimum = _minimised(fixed_model, _evenly(guess, 2 * SIDES))
        action = _action(fixed_model, minimum.roots, momenta(fixed_model, minimum.roots))
        return minimum.roots, jnp.where(minimum.is_done, action, np.inf)

    polygons, actions = lax.map(search, guesses)
    fine = polygons[jnp.argmin(jnp.nan_to_num(actions, nan=np.inf, posinf=np.inf))]
    coarse = _minimised(fixed_model, fine[::2]).roots

    def with_derivatives(roots: Polygon) -> tuple[Polygon, Number]:
        """A Newton step from the minimum goes nowhere, but follows the parameters."""
        share = np.linspace(0, 1, len(roots), dtype=start.dtype)[:, None]
        shift = ends - frozen(ends)
        roots, p = roots + (1 - share) * shift[:1] + share * shift[1:], momenta(model, roots)
        step = _newton_step(model, roots, p, jnp.full((), epsilon() ** 0.6, roots.dtype))
        roots += step - frozen(step)
        return roots, _action(model, roots, p)

    (_, rough), (roots, finer) = map(with_derivatives, (coarse, fine))
    is_found = jnp.isfinite(actions).any() & (abs(rough - finer) <= _RESOLVED * finer)
    return roots, select(is_found, (4 * finer - rough) / 3, jnp.full_like(finer, np.nan))
