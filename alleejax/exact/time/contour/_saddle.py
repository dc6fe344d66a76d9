"""Where on the real axis the inverse Laplace transform should be taken.

With y = st and the transform L, φ(y) = y + log L is convex, and infinite left of the rightmost
pole. Its minimum is the saddle point of the integrand, where the terms of the inversion cancel
least. It is found by evaluating φ on a grid, and on finer ones around the best point so far.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...._batching.stages import Turn, array_module, choose, repeat
from ...._numerics.arrays import Either, in_float64
from ._problem import Chain, Mask, Rows, Time, log_of, times_points
from ._real_axis import real_transforms

Points = Float[Either, "rows points"]
# Most saddle points lie among these, and then one pass finds them.
_FIRST_GRID = (-50, -30, -18, -10, -5, -2, -0.5, 0.7, 2, 4.3, 7.5, 12, 19, 31, 55, 110)
# Each finer grid narrows the bracket eight times.
_MOST_GRIDS = 28
# How far φ rises from the saddle point to where the contour crosses the axis. That costs e⁴ in
# cancellation, and keeps the contour clear of the poles.
_RISE = 4.0
# The search ends once φ can fall by no more than about this.
_SLACK = 2.5


class Saddle(NamedTuple):
    """The saddle point of the integrand.

    Attributes:
        y: the minimum of φ.
        radius: how far right of that φ has risen by 4. No pole is within this distance of there.
        log_bound: Chernoff's bound on the answer, to a modest factor. It is −inf for 0.
        shrink: `y` and `radius` are for a time this much shorter, whose answer has a logarithm
            that many times smaller.
    """

    y: Rows
    radius: Rows
    log_bound: Rows
    shrink: Rows


def _phi(active: Mask, chains: Chain, times: Time, shrink: Rows, y: Points) -> Points:
    unit, share = times.reciprocal(shrink), times.relative()[1][:, None]
    transforms = real_transforms(active, chains, times_points(unit, y))
    xp = array_module(transforms)
    # Integrating over a width multiplies the transform by (1 − e^(−y·share))/s.
    over_width = xp.maximum(-y * share, 0) + xp.log(-xp.expm1(-xp.abs(y) * share) / xp.abs(y))
    phi = y + xp.where(share > 0, log_of(transforms) + over_width, log_of(transforms * unit))
    return xp.where(xp.isnan(phi), np.inf, phi)


class _Search(NamedTuple):
    """It keeps the best point between its two neighbours, and that whose rise is nearest 4."""

    turn: Turn
    going: Mask
    y: Points
    phi: Points
    grid: Points
    shrink: Rows


def _kept(y: Points, phi: Points) -> tuple[Points, Points]:
    """The four points that a `_Search` keeps. A neighbour that does not exist is infinitely far."""
    xp = array_module(y, phi)
    rows, best = np.arange(len(y))[:, None], xp.argmin(phi, axis=1, keepdims=True)
    rise = xp.where(y > y[rows, best], phi - phi[rows, best], 0)
    mismatch = xp.nan_to_num(xp.maximum(rise / _RISE, _RISE / abs(rise)), nan=np.inf)
    left, right = xp.where(y < y[rows, best], y, -np.inf), xp.where(y > y[rows, best], y, np.inf)
    places = xp.stack([left.argmax(1), best[:, 0], right.argmin(1), mismatch.argmin(1)], axis=1)
    kept = xp.stack([left.max(1), y[rows, best][:, 0], right.min(1), y[rows, places][:, 3]], axis=1)
    return kept, xp.where(xp.isfinite(kept), phi[rows, places], np.inf)


def _radius(y: Points, phi: Points) -> Rows:
    """φ rises as the distance or as its square, or as a power in between."""
    return (y[:, 3] - y[:, 1]) * (_RISE / (phi[:, 3] - phi[:, 1])) ** 0.7


def _refined(search: _Search, phi: Points) -> _Search:
    xp = array_module(search, phi)
    y, phi = _kept(xp.hstack([search.grid, search.y]), xp.hstack([phi, search.phi]))
    (left, best, right, _), (left_rise, _, right_rise, rise) = y.T, (phi - phi[:, 1:2]).T
    # By convexity, φ falls on one side no faster than it rises on the other.
    ratio = (best - left) / (right - best)
    gain = xp.maximum(right_rise * ratio, xp.minimum(left_rise / ratio, 2 * right_rise))
    is_found = ((gain < _SLACK) & (abs(xp.log(rise / _RISE)) < 1)) | (phi[:, 1] == -np.inf)
    right = xp.where(gain < _SLACK, best + 2 * _radius(y, phi), right)

    # Further left, floats cannot space a contour's nodes. There the logarithm of the answer is
    # proportional to the time, so the search begins again with a shorter time.
    far, huge = (1e11, 1e300) if in_float64() else (1e4, 1e36)
    too_far = best < -10 * far
    shrink = xp.where(too_far, best / -far, 1)
    first = xp.maximum(left / shrink, xp.where(best < -far / 1000, -huge, -far))
    last = xp.where(too_far, -far / 2, xp.minimum(right, far))
    shares = np.linspace(0, 1, len(_FIRST_GRID) + 2, dtype=y.dtype)[1:-1]
    first, last = (xp.arcsinh(x.astype(y.dtype))[:, None] for x in (first, last))
    grid = xp.sinh(first + (last - first) * shares)
    grid = xp.where(too_far[:, None] & (shares == shares[-1]), -far / 2, grid)
    shrink = shrink * search.shrink
    going = (too_far | ~is_found) & (shrink < np.inf)
    new = going, *choose(too_far, (y * np.nan, phi + np.inf), (y, phi)), grid, shrink
    return _Search(search.turn + 1, *choose(search.going, new, search[1:]))


def find_saddles(active: Mask, chains: Chain, times: Time) -> Saddle:
    def step(search: _Search) -> _Search:
        return _refined(search, _phi(search.going, chains, times, search.shrink, search.grid))

    xp, kind = array_module(active, chains, times), times.t.dtype
    nothing, one = np.full((len(active), 4), np.inf, kind), np.ones(len(active), kind)
    grid = one[:, None] * np.array(_FIRST_GRID, kind)
    start = _Search(np.int32(0), active, nothing * np.nan, nothing, grid, shrink=one)
    end = repeat(lambda search: search.going.any() & (search.turn < _MOST_GRIDS), step, start)

    log_bound = xp.where(end.shrink < np.inf, xp.where(end.going, np.nan, end.phi[:, 1]), -np.inf)
    return Saddle(end.y[:, 1], _radius(end.y, end.phi), log_bound * end.shrink, end.shrink)
