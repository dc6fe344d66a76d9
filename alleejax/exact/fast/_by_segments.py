"""Mean times for few points of many states, by associative scans over the states.

A pass from state to state would leave an accelerator idle. Here it joins the segments of a whole
stretch of states at once. A point that this cannot serve (a trap, or a bad rate) is NaN.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._batching.schedule import WIDEST, on_accelerator
from ..._numerics.arrays import power_of_two_above, select
from ..._numerics.prefixes import prefixes
from ..._numerics.scaled import Scaled
from ...models._base import Model
from ...models._chain import longest_jumps, rates_by_jump
from ._segments import Segments, empty, fates_of, join, single_states

Size = Float[Array, ""]
# Up to this many states, a pass through them launches fewer kernels than a scan does.
FEW_STATES = 2**12
# With more points, a stretch would be shorter than the scan is deep.
_FEW_POINTS = 2**8
# A join holds (2(A + C) + 1)² numbers for each segment.
_LONGEST_CYCLE = 6


def stretch_for(model: Model, points: int) -> int | None:
    """The states of each point that are taken at once, or None where this method does not suit."""
    cycle = sum(longest_jumps(model))
    if not on_accelerator() or points > _FEW_POINTS or cycle > _LONGEST_CYCLE:
        return None
    return WIDEST // power_of_two_above(points * (cycle // 2))


def _states(model: Model, n: Float[Array, " states"], n0: Size, top: Size) -> Segments:
    """Jumps past the top are left out, and the states above it are empty."""
    rises, falls = longest_jumps(model)
    by_jump, sound = jax.vmap(lambda n: rates_by_jump(model, n))(jnp.minimum(n, top))
    jumps = [*range(1, rises + 1), *range(-1, -falls - 1, -1)]
    rates = jnp.stack([jnp.where(n + r <= top, by_jump.get(r, 0 * n), 0) for r in jumps])
    states = single_states(fates_of(jnp.where(sound[None], rates, jnp.nan)), n == n0, rises)
    return select((n <= top)[None, None], states, empty(rises, falls))


def _whole(model: Model, floor: Size, n0: Size, top: Size, stretch: int) -> Segments:
    """The one segment of the states above `floor`, up to `top`."""
    rises, falls = longest_jumps(model)

    def extend(both: tuple[Size, Segments]) -> tuple[Size, Segments]:
        below, sofar = both
        states = _states(model, below + jnp.arange(1, stretch + 1, dtype=top.dtype), n0, top)
        return below + stretch, prefixes(functools.partial(join, rises=rises), sofar, states)[0]

    return lax.while_loop(lambda both: both[0] < top, extend, (floor, empty(rises, falls)))[1]


def log_time_by_segments(model: Model, n0: Size, target: Size, top: Size, stretch: int) -> Size:
    """log τ, where the states above `top` are negligible."""
    return _whole(model, target, n0, top, stretch).log()[-1, -1, 0]


def log_profile_by_segments(
    model: Model, top: Size, up_to: int, stretch: int
) -> Float[Array, " up_to"]:
    """log τ from 1, 2, …, `up_to`.

    A scan down the states gives the fate of a population from each n until it falls below n. Those
    fates are states that only fall, and a scan up them adds their times.
    """
    (rises, falls), nowhere = longest_jumps(model), -jnp.ones_like(top)
    stretch = min(stretch, power_of_two_above(up_to))
    floors = jnp.arange(0, up_to, stretch, dtype=top.dtype)

    def prepend(upper: Segments, lower: Segments) -> Segments:
        return join(lower, upper, rises)

    def descend(above: Segments, floor: Size) -> tuple[Segments, Scaled]:
        states = _states(model, floor + jnp.arange(stretch, 0, -1, dtype=top.dtype), nowhere, top)
        above, each = prefixes(prepend, above, states)
        return above, each[0, rises:, ::-1]

    def ascend(below: Segments, fates: Scaled) -> tuple[Segments, Float[Array, " stretch"]]:
        states = single_states(fates, jnp.zeros(stretch, bool), rises=0)
        below, each = prefixes(functools.partial(join, rises=0), below, states)
        return below, each[0, -1].log()

    tail = _whole(model, floors[-1] + stretch, nowhere, top, stretch)
    _, fates = lax.scan(descend, tail, floors, reverse=True)
    return lax.scan(ascend, empty(0, falls), fates)[1].ravel()[:up_to]
