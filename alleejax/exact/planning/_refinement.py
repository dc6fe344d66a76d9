"""The one loop that raises a resolution until it is good enough.

A method gives an `attempt`, which solves at a resolution, estimates its own errors, and says what
it needs instead. The loop keeps to the limits, and says which of them ended it. Arrays have a shape
of points, which are refined side by side. An eager call may run it in NumPy.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import PyTree

from ..._batching.stages import array_module, choose, repeat
from ..._numerics.arrays import in_float64
from ...models._status import Status

# Arrays of points. They are of the library that the caller gave, which Python's types cannot say.
Sizes: TypeAlias = Any
Mask: TypeAlias = Any
Codes: TypeAlias = Any


def tolerance() -> float:
    """The limit on each error, over max(1, |log|): a hundredth of what the manual promises."""
    return 1e-10 if in_float64() else 3e-4


class Resolution(NamedTuple):
    """How finely a problem is solved. A field is None where the method does not refine it.

    Attributes:
        top: the highest size.
        steps: in time, to each gap.
        fineness: the gap between nodes, in standard deviations.
        span: the time that is stepped through, after which the rest is extrapolated.
    """

    top: Sizes = None
    steps: Sizes = None
    fineness: Sizes = None
    span: Sizes = None


class Verdict(NamedTuple):
    """What an attempt returns.

    Attributes:
        result: anything, which the next attempt gets to see.
        needed: the resolution that was tried, where that will do.
        failure: a status that no other resolution would mend.
    """

    result: PyTree
    needed: Resolution
    failure: Codes | int = 0


class Limits(NamedTuple):
    """How far a resolution may be raised.

    Attributes:
        bound: the user's limit on the top.
        highest: the method's own limit on it.
        is_affordable: whether a resolution is worth its work.
    """

    bound: Sizes | float = math.inf
    highest: Sizes | float = math.inf
    is_affordable: Callable[[Resolution], Mask | bool] = lambda _: True


class Refined(NamedTuple):
    """The last resolution that was tried, its result, and a status."""

    going: Mask
    resolution: Resolution
    result: PyTree
    status: Codes


def _first_status(*cases: tuple[Mask | bool, Codes | Status | int]) -> Codes:
    xp, status = array_module(cases), 0
    for holds, code in reversed(cases):
        status = xp.where(holds, code.value if isinstance(code, Status) else code, status)
    return xp.asarray(status, np.int32)


def refusal(start: Sizes, known: Sizes, limits: Limits) -> Codes:
    """Where the start, or the sizes that are known to matter, are beyond the limits."""
    held = array_module(known, limits.bound).minimum(known, limits.bound)
    return _first_status(
        (start > limits.bound, Status.TRUNCATED), (held > limits.highest, Status.TOO_MANY_STATES)
    )


def refine(attempt: Callable[[Refined], Verdict], first: Refined, limits: Limits) -> Refined:
    """An `attempt` must cost nothing where it is not `going`: under `vmap` it runs there too."""

    def step(state: Refined) -> Refined:
        tried, (result, needed, failure) = state.resolution, attempt(state)
        xp = array_module(state, needed)
        lacks_room, lacks_steps, lacks_nodes, lacks_time = (
            np.False_ if old is None else new != old for new, old in zip(needed, tried, strict=True)
        )
        lacks_steps = lacks_steps | lacks_time
        is_lacking, is_bounded, is_full = lacks_room | lacks_steps | lacks_nodes, False, False
        if tried.top is not None:
            is_bounded, is_full = tried.top >= limits.bound, tried.top >= limits.highest
            highest = xp.minimum(limits.bound, limits.highest)
            needed = needed._replace(top=xp.minimum(needed.top, highest).astype(tried.top.dtype))
        is_too_costly = is_lacking & xp.logical_not(limits.is_affordable(needed))
        status = _first_status(
            (failure != 0, failure),
            (lacks_room & is_bounded, Status.TRUNCATED),
            (lacks_room & is_full, Status.TOO_MANY_STATES),
            (is_too_costly & lacks_steps, Status.UNRESOLVED),
            (is_too_costly, Status.TOO_MANY_STATES),
        )
        going = state.going & is_lacking & (status == 0)
        return choose(
            state.going, Refined(going, choose(going, needed, tried), result, status), state
        )

    return repeat(lambda state: state.going.any(), step, first)
