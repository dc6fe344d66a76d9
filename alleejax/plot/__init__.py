"""Matplotlib drawings. Each takes `ax=`, or makes a figure, and returns the axes.

No global style is changed. Labels are drawn as they are written, never as mathematical text.
"""

from ._fits import fit, profile
from ._maps import heat_map, mte_map, regimes
from ._planes import quasi_stationary, starts
from ._policy import policy
from ._population import abundance, curve, growth, mte, paths, risk
from ._series import forecast, residuals, trajectory

__all__ = [
    "abundance",
    "curve",
    "fit",
    "forecast",
    "growth",
    "heat_map",
    "mte",
    "mte_map",
    "paths",
    "policy",
    "profile",
    "quasi_stationary",
    "regimes",
    "residuals",
    "risk",
    "starts",
    "trajectory",
]
