"""The Padé approximant of the exponential, of degree k − 1 over k, in partial fractions.

    exp(z) ≈ Σ residue/(pole − z)

It is stable on the whole left half-plane, so the complex eigenvalues that catastrophes and cycles
of environments bring cannot escape it.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import float_type, in_float64
from ..linear._elimination import Numbers

# The poles above the axis and their residues, for k = 8 in float64 and k = 4 in float32.
APPROXIMANTS = {
    8: (
        (
            10.169446006657514 + 1.6492017968222277j,
            9.40637121369074 + 4.969217287623294j,
            7.738688146830548 + 8.370879306237983j,
            4.685494632821197 + 12.01057859981379j,
        ),
        (
            -2612.6208468682107 + 13549.06014743892j,
            3848.544415437437 - 5690.315433804313j,
            -1334.8647374600173 + 702.4310104980137j,
            94.9411688907913 + 25.47666248176777j,
        ),
    ),
    4: (
        (
            4.787193103128466 + 1.5674764168952082j,
            3.212806896871534 + 4.773087433276642j,
        ),
        (
            -13.301539995971487 + 60.07173273704744j,
            11.301539995971487 - 12.47167585025023j,
        ),
    ),
}


class Rational(NamedTuple):
    """The real part of Σ weight/(pole − z), with a term in each lane.

    Attributes:
        mean_weights: those of (R(z) − 1)/z, which gives the mean over a step; if that is wanted.
    """

    poles: Numbers
    weights: Numbers
    mean_weights: Numbers | None = None


def exponential(with_mean: bool = False) -> Rational:
    """Each pole stands for its mirror image too."""
    kind = np.result_type(float_type(), np.complex64)
    poles, residues = (np.array(x, kind) for x in APPROXIMANTS[8 if in_float64() else 4])
    return Rational(poles, 2 * residues, 2 * residues / poles if with_mean else None)


def integral() -> Rational:
    """1/(0 − z), which is the integral of exp(zt) over all time."""
    return Rational(np.zeros(1, float_type()), np.ones(1, float_type()))
