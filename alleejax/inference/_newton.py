"""The ends of many profile intervals at once, by the method of Venzon and Moolgavkar (1988).

An end is where a quantity g is greatest, or least, among the points whose log-likelihood is within
depth²/2 of the top. Each step takes that region for an ellipsoid and g for a plane, and goes to
where they touch. That needs a tenth of the evaluations of a walk along the profile, but it may
fail where the region is far from an ellipsoid.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from .._numerics.search import REACH, updated_inverse
from ._optimum import Optimum, root_of

Points = Float[np.ndarray, "quantities 2 coordinates"]
Ends = Float[np.ndarray, "quantities 2"]
# From a point for each end of each quantity, and which of them are wanted, to g and its gradient.
Quantities = Callable[[Points, Bool[np.ndarray, "quantities 2"]], tuple[Ends, Points]]
_MOST_STEPS = 30
# The ends are found to this share of a standard error, or better.
_PRECISION = 2e-3


@np.errstate(all="ignore")
def newton_ends(
    optimum: Optimum, quantities: Quantities, starts: Points, depth: float
) -> tuple[Ends, Points]:
    """The two ends of each quantity, or NaN where the method failed; and their points.

    An end whose start is NaN is not looked for.
    """
    count, _, size = starts.shape
    side, limit = np.tile([-1.0, 1.0], count), depth**2 / 2
    root = root_of(optimum.hessian, 1)
    inverse = np.tile(root @ root.T, (2 * count, 1, 1))
    going = ~np.isnan(starts).any(axis=2).ravel()
    x = good = np.where(going[:, None], starts.reshape(-1, size), optimum.x)
    good_gradient, step, stride = np.zeros_like(x), np.zeros_like(x), np.ones(2 * count)
    ends, planned = np.full(2 * count, np.nan), optimum.objective.planned_at(optimum.x[None])
    for turn in range(_MOST_STEPS):
        fall, gradient = np.zeros(2 * count), np.zeros_like(x)
        moved = np.flatnonzero(going & (x != optimum.x).any(axis=1))
        for i, evaluation in zip(moved, planned.at_each(x[moved]), strict=True):
            fall[i], gradient[i] = evaluation.value - optimum.value, evaluation.gradient
        wanted = going & np.isfinite(fall)
        g, pull = quantities(x.reshape(count, 2, size), wanted.reshape(count, 2))
        g, pull = g.ravel(), side[:, None] * pull.reshape(x.shape)
        is_usable = np.isfinite(fall + g + (gradient + pull).sum(axis=1))
        if turn:
            learnt = updated_inverse(inverse, x - good, gradient - good_gradient)
            inverse = np.where(is_usable[:, None, None], learnt, inverse)

        along, back = np.matvec(inverse, pull), np.matvec(inverse, gradient)
        spread = np.sqrt(np.vecdot(pull, along))
        reach = np.sqrt(np.maximum(2 * (limit - fall) + np.vecdot(gradient, back), 0))
        before, step = step, along * (reach / spread)[:, None] - back
        gain = np.vecdot(pull, step)
        is_on_edge = abs(fall - limit) < depth * _PRECISION
        is_found = is_usable & is_on_edge & (abs(gain) < _PRECISION * spread)
        is_endless = (side * g == np.inf) & (fall <= limit)
        end = np.where(is_endless, g, g + side * gain)
        ends = np.where(going & (is_found | is_endless), end, ends)
        # A point above the top, or far away, is for the walk to judge.
        is_astray = (fall < -0.05) | (abs(x - optimum.x).max(axis=1) > REACH / 5)
        going &= ~(is_found | is_endless | is_astray)
        going &= is_usable & (spread > 0) if turn == 0 else True
        if not going.any():
            break
        # A step that turns back has overshot, since g is no plane.
        length = abs(step).max(axis=1)
        turns_back = np.vecdot(step, before) < 0
        stride = np.where(turns_back, np.fmin(stride, length / 2), np.fmin(1.5 * stride, 1))
        step = step * np.fmin(1, stride / length)[:, None]
        is_good = (going & is_usable)[:, None]
        good, good_gradient = np.where(is_good, x, good), np.where(is_good, gradient, good_gradient)
        x = np.where(going[:, None], np.where(is_usable[:, None], x + step, (x + good) / 2), x)
    if planned.is_filtered:  # an end stands only if the optimum's plan still holds there
        on_edge = np.flatnonzero(np.isfinite(ends))
        checked = optimum.objective._replace(has_gradients=False).at_each(x[on_edge])
        falls = np.array([y.value for y in checked]) - optimum.value
        allowed = 2 * depth * _PRECISION + 2 * (planned.demand.tolerance or 0)
        ends[on_edge[~(abs(falls - limit) < allowed)]] = np.nan
    return ends.reshape(count, 2), x.reshape(count, 2, size)
