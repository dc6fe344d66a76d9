"""Profile likelihood of any smooth function g of the coordinates.

The minimum of −ℓ + stiffness · (g − aim)² lies exactly on g's profile, at the value that g takes
there. So parameters and derived quantities need the same search, and no constraint.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.search import REACH, Evaluation
from .._output.warning import warn
from ._newton import newton_ends
from ._optimum import FLAT, MOST_WIDENINGS, Optimum, root_of

# From coordinates to g and its gradient.
Quantity = Callable[[np.ndarray], tuple[float, np.ndarray]]
_FAR = 2.0  # units of a coordinate, from the optimum
_GIVE = 0.1  # how far g may stray from its aim, in its standard errors


class Point(NamedTuple):
    """On a profile. `depth` is √(2 × the fall in log-likelihood)."""

    x: np.ndarray
    g: float
    gradient: np.ndarray
    depth: float


class Profile:
    """The walk along one quantity's profile. `visited` keeps its points."""

    def __init__(self, optimum: Optimum, quantity: Quantity):
        self.optimum, self.quantity, self.objective = optimum, quantity, optimum.objective
        self.root = root_of(optimum.hessian, 1)
        self.top = Point(optimum.x, *quantity(optimum.x), 0.0)
        self.visited, self.outdone = [self.top], False
        # Coordinates that have run to a bound, where the gradient is too small to lead back.
        is_flat = np.linalg.norm(root_of(optimum.hessian, 100), axis=1) > FLAT
        self.is_on_bound = is_flat & (abs(optimum.x) > _FAR)

    def scale(self, point: Point) -> float:
        """About one standard error of g."""
        return float(np.linalg.norm(point.gradient @ self.root))

    def by_newton(self, depth: float) -> np.ndarray:
        """Both ends, where that quicker method finds them, and NaN elsewhere."""

        def quantities(xs: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            pairs = [
                self.quantity(x) if asked else (np.nan, 0 * x)
                for x, asked in zip(xs[0], wanted[0], strict=True)
            ]
            return tuple(np.array(x)[None] for x in zip(*pairs, strict=True))  # type: ignore[return-value]

        starts = np.tile(self.optimum.x, (1, 2, 1))
        [ends], [points] = newton_ends(self.optimum, quantities, starts, depth)
        for side in np.flatnonzero(np.isfinite(ends)):
            self.visited.append(end := Point(points[side], *self.quantity(points[side]), depth))
            # Off the bound, the likelihood may be higher there, and the end further out.
            if self.is_on_bound.any() and self.scale(end) > 0:
                further = self.toward(end.g + (2 * side - 1) * _GIVE * self.scale(end), end)
                if further.depth < depth and (further.g > end.g) == side:
                    ends[side] = np.nan
        return ends

    def nearest(self, g: float) -> Point:
        return min(self.visited, key=lambda point: abs(point.g - g))

    def toward(self, aim: float, near: Point) -> Point:
        """The point of the profile where g is about `aim`."""
        give, objective = _GIVE * self.scale(near), self.objective

        def penalised(x: np.ndarray, unpenalised: Evaluation) -> Evaluation:
            value, gradient, curvature = unpenalised
            g, derivative = self.quantity(x) if np.isfinite(value) else (np.nan, 0)
            with np.errstate(all="ignore"):
                miss = (g - aim) / give
                return Evaluation(
                    value + miss**2 / 2, gradient + miss * derivative / give, curvature
                )

        pull = np.outer(near.gradient / give, near.gradient / give)
        root = root_of(np.linalg.inv(self.root @ self.root.T) + pull)
        # A search cannot leave a bound that it starts on, so it is also started further in.
        inward = np.clip(near.x, self.top.x - _FAR, self.top.x + _FAR)
        freed = np.where(self.is_on_bound, np.clip(near.x, -1, 1), inward)
        starts = np.unique([near.x, inward, freed], axis=0)
        minima = objective.minimise(starts, 150, penalised=penalised, root=root, tolerance=1e-5)
        x, value = minima.x[np.argmin(minima.value)], minima.value.min()
        g, derivative = self.quantity(x)
        fall = np.nan_to_num(value, posinf=1e9) - ((g - aim) / give) ** 2 / 2 - self.optimum.value
        if fall < -0.05 and not self.outdone:
            self.outdone = True
            warn("The profile found a higher likelihood than the fit. Fit again with more starts.")
        self.visited.append(Point(x, g, derivative, np.sqrt(2 * max(fall, 0))))
        return self.visited[-1]

    def end(self, side: int, depth: float, inside: Point | None = None) -> tuple[float, bool]:
        """The furthest g on one side within `depth`, and whether the profile closes there."""
        inside = inside or self.top
        for _ in range(MOST_WIDENINGS + 1):
            g, closed, last = self._end(side, depth, inside)
            # A walk that ends short of the depth may have met the objective's limit of work.
            is_short = last.depth < depth - 0.01 and self.objective.has_wall_near(last.x)
            if not is_short or (roomier := self.objective.roomier()) is None:
                break
            self.objective = roomier
        return g, closed

    def _end(self, side: int, depth: float, inside: Point) -> tuple[float, bool, Point]:
        """Stride outward until a point is too deep. Also returns the last point visited."""
        stride = depth
        for _ in range(40):
            if not 0 < self.scale(inside) < np.inf:
                return inside.g, True, inside
            aim = inside.g + side * stride * self.scale(inside)
            point = self.toward(aim, inside)
            if point.depth >= depth:
                return self._crossing(depth, inside, point, aim - point.g)
            followed = (point.g - inside.g) / (aim - inside.g)
            if np.abs(point.x - self.top.x).max() > REACH / 2.5 or followed < 0.01:
                # A quantity that still moves at the edge of the search has no limit.
                still = max(0.01 * self.scale(inside), 1e-6 * self.scale(self.top))
                return point.g, not self.scale(point) > still, point
            inside = point
            stride = min(stride * (0.3 if point.depth > 0.85 * depth else 2), 8) + 0.1
        return inside.g, False, inside

    def _crossing(
        self, depth: float, inside: Point, outside: Point, lag: float
    ) -> tuple[float, bool, Point]:
        """Where the profile passes `depth`, by false position. `lag` is how far g trails an aim."""
        point = outside
        for attempt in range(30):
            share = (depth - inside.depth) / (outside.depth - inside.depth)
            g = inside.g + share * (outside.g - inside.g)
            if abs(point.depth - depth) < 5e-3:
                break
            aim = lag + ((inside.g + outside.g) / 2 if attempt % 3 == 2 else g)
            point = self.toward(aim, outside if share > 0.5 else inside)
            lag = aim - point.g
            inside, outside = (point, outside) if point.depth < depth else (inside, point)
        return g, True, point
