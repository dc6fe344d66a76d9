"""How minus the log-likelihood curves around a point, which may lie on a kink.

The gradient jumps where a stage begins at the time of a count, or where a rate has a `maximum`.
No gradient vanishes at an optimum there. A mixture of those on the two sides does (Clarke, 1975).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Matrix = Float[np.ndarray, "coordinates coordinates"]
Vector = Float[np.ndarray, " coordinates"]
# Two jumps are of one kink if the cosine between them is over this.
_PARALLEL = 0.99


class Curvature(NamedTuple):
    """The first and second derivatives of minus the log-likelihood at a point.

    Attributes:
        hessian: across a kink, that of a normal distribution as wide as the peak.
        gradient: at the point.
        jumps: from that gradient to the one beyond each kink.
    """

    hessian: Matrix
    gradient: Vector
    jumps: Float[np.ndarray, "kinks coordinates"]

    @staticmethod
    @np.errstate(all="ignore")
    def of(
        gradients: Float[np.ndarray, "points coordinates"], steps: Vector, least_jump: float
    ) -> "Curvature":
        """From the gradients at the point, a step up each coordinate, and a step down each."""
        up, down = np.split(gradients[1:] - gradients[0], 2)
        changes = (up - down) / 2
        jumps: list[Vector] = []
        for i in range(len(steps)):
            # On a smooth surface the two changes are opposite, up to the square of the step.
            jump = up[i] + down[i]
            if abs(jump[i]) > max(least_jump, abs(changes[i, i])):
                changes[i] = up[i] if abs(up[i, i]) < abs(down[i, i]) else -down[i]
                overlaps = (abs(jump @ x) / np.linalg.norm(jump) / np.linalg.norm(x) for x in jumps)
                # Only a gradient that rises across the kink makes a peak of the likelihood.
                is_peak = jump[i] * (abs(up[i, i]) - abs(down[i, i])) > 0
                if is_peak and not any(x > _PARALLEL for x in overlaps):
                    jumps.append(jump)
        hessian = changes / steps[:, None]
        hessian = (hessian + hessian.T) / 2
        if jumps and np.all(np.isfinite(hessian)):
            # A side that curves away does so only far from the kink.
            values, axes = np.linalg.eigh(hessian)
            hessian = axes * np.maximum(values, 0) @ axes.T
            # A peak whose derivative jumps by J is a Laplace density, of the variance 8/J².
            hessian += sum(np.outer(jump, jump) for jump in jumps) / 8
        return Curvature(hessian, gradients[0], np.reshape(jumps, (len(jumps), len(steps))))

    def least_gradient(self, gradient: Vector, root: Matrix) -> Vector:
        """The mixture of the sides with the least Newton step, for the inverse Hessian R Rᵀ."""
        if not len(self.jumps):
            return gradient
        from scipy.optimize import lsq_linear

        shares = lsq_linear((self.jumps @ root).T, -self.gradient @ root, bounds=(0, 1)).x
        return self.gradient + shares @ self.jumps
