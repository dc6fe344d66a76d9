"""Numbers, lists and ranges, as the command line writes them."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

MOST_POINTS = 2 * 10**7
# Each pulse and decision lengthens the compilation.
_MOST_TIMES = 2000


def parse_value(name: str, text: str) -> np.ndarray:
    """A number, a list 1,2,5, or a range lo:hi:count or lo:hi:count:log."""
    parts = text.split(":")
    try:
        if len(parts) == 1:
            values = np.array([float(x) for x in text.split(",")])
            return values if "," in text else values[0]
        low, high, count = map(float, parts[:3])
        if parts[3:] not in ([], ["log"]):
            raise ValueError
    except ValueError:
        raise ValueError(
            f"Cannot read {name}={text}. A value is a number, a list such as 1,2,5, or a range "
            "lo:hi:count, with :log after it for a geometric one."
        ) from None
    if not (1 <= count <= MOST_POINTS and count.is_integer() and math.isfinite(high - low)):
        raise ValueError(
            f"{name}={text} needs finite ends, and a whole count from 1 to {MOST_POINTS:,}."
        )
    if parts[3:] and not (low > 0 and high > 0):
        raise ValueError(f"{name}={text} is a geometric range, so its ends must be above 0.")
    with np.errstate(over="ignore"):
        values = (np.geomspace if parts[3:] else np.linspace)(low, high, int(count))
    # 10:1000:3:log has a whole number in its middle, whatever rounding made of it.
    whole = np.round(values)
    return np.where(np.abs(values - whole) < 1e-14 * np.abs(values), whole, values)


def pairs(
    items: Iterable[str] | None, form: str = "name=value", split: Any = str.rpartition
) -> list[tuple[str, str]]:
    parts = [split(item, "=") for item in items or ()]
    for name, sign, value in parts:
        if not (name.strip() and sign):
            raise ValueError(
                f"Cannot read {name + sign + value!r}. Write {form}, with no space around the sign."
            )
    return [(name.strip(), value.strip()) for name, _, value in parts]


def start_entries(text: str) -> dict[str, str]:
    """From females=5,males=3. A value may itself be a list."""
    entries = pairs(re.split(r",(?=[^,=]+=)", text), "--n0 females=5,males=3", str.partition)
    if len(dict(entries)) < len(entries):
        raise ValueError(f"--n0 {text} names a variable twice.")
    return dict(entries)


def listed(items: Iterable[str] | None) -> list[str]:
    """Names from options that may be repeated, and may hold commas."""
    return [name.strip() for item in items or () for name in item.split(",") if name.strip()]


def parse_times(name: str, text: str) -> np.ndarray:
    """As `parse_value`; or lo:hi, lo..hi or lo-hi, for each step of 1 from lo up to hi."""
    number = r"\s*(-?\d+(?:\.\d+)?)\s*"
    if ends := re.fullmatch(rf"{number}(?::|\.\.|-|–){number}", text):
        low, high = map(float, ends.groups())
        times = low + np.arange(min(math.floor(high - low + 1e-9) + 1, _MOST_TIMES + 1))
    else:
        times = np.atleast_1d(parse_value(name, text))
    if not (0 < len(times) <= _MOST_TIMES and np.isfinite(times).all()):
        raise ValueError(
            f"{name} {text} must give from 1 to {_MOST_TIMES:,} finite times, from the earliest on."
        )
    return times
