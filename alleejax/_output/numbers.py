"""Numbers as a person reads them, also beyond the range of floats."""

import math
from typing import Any

from .text import printable


class Huge(str):
    """A number beyond the range of floats, as text."""


def from_log(log: float) -> float | Huge:
    """e^log, which is text if a float cannot hold it."""
    if not 700 < abs(log) < math.inf:
        return math.exp(log)
    exponent, rest = divmod(log / math.log(10), 1)
    return Huge(f"{10**rest:.9f}e{exponent:.0f}")


def short(x: Any, digits: int = 6) -> str:
    """A value as a person reads it: 0.25, 1.05e19 or 3.1e4321."""
    if isinstance(x, bool):
        return "yes" if x else "no"
    if x is None or x != x:
        return "-"
    if isinstance(x, str) and not isinstance(x, Huge):
        return printable(x)
    if not isinstance(x, Huge) and (x == 0 or math.isinf(x) or 1e-4 <= abs(x) < 1e6):
        return f"{x:.0f}" if abs(x) >= 10 ** (digits - 1) else f"{x:.{digits}g}"
    mantissa, exponent = (x if isinstance(x, Huge) else f"{x:.15e}").split("e")
    rounded = f"{float(mantissa):.{digits - 1}e}".split("e")
    return f"{float(rounded[0]):g}e{int(exponent) + int(rounded[1])}"


def time_text(log: float) -> str:
    """e^log, to three digits."""
    return short(from_log(float(log)), 3)
