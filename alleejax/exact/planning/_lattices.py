"""Which lattice each point of a grid needs: a guess from the mean field, which is then checked."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._batching.stages import choose
from ..._numerics.arrays import Either, concrete, epsilon, float_type, frozen
from ..._numerics.ode import rough_flow
from ...models._base import Model, each_rate
from ...models._grid import Codes, Mask, Method, evaluate
from ...models._located import location
from ...models._regimes import in_each_regime
from ...models._start import VAST
from ...models._status import Status
from ...models._structured import Sizes, size_at
from ...models._wrappers import structure, structured
from ..chain._lattice import Lattice, Tops
from ..chain._lattice_rates import lattice_of
from ..linear._blocks import layout_of
from ._reach import require_bound

# A risk holds about 30 floats for each state, which is then 1 GB.
MOST_STATES = 2**22
# Floats in the factors of an elimination, which are 1 GB. Its gradient holds three times as many.
_MOST_FACTORS = 2**27

# The mean field is also started from sizes that are e², e⁶ and e²⁰ times as large.
_LOG_GROWTHS = 2.0, 4.0, 14.0
# Its slowest change that is followed, as a multiple of the time between an individual's events.
_LONG = 2.0**36

# The first tops are where a population's chance has fallen by e to this power.
_DEPTH = 24.0

# Up to this many states, all points of a grid share a lattice, which then compiles once.
_SMALL = 2**12
# Where a lattice is too large, these shares of its margin are tried.
_SHARES = 1, 0.85, 0.7, 0.55, 0.4, 0.25
# The margin grows by this factor, where the tops prove too low.
_GROWTH = 1.7

Counts = Float[Either, "*grid variables+1"]


class Outline(NamedTuple):
    """Counts of each variable and of their total.

    Attributes:
        start: that a lattice must hold.
        usual: the highest at which the population may stay, or that it passes on its way.
        margin: over the usual counts, past which the population is hardly ever found.
        most: that it could reach if none died.
        escapes: whether it may grow without limit.
    """

    start: Counts
    usual: Counts
    margin: Counts
    most: Counts
    escapes: Bool[Either, "*grid"]


def with_total(n: Float[Array, "*shape variables"]) -> Float[Array, "*shape variables+1"]:
    return jnp.concatenate([n, n.sum(axis=-1, keepdims=True)], axis=-1)


def _usual_margin(counts: Counts) -> Counts:
    """About eight standard deviations."""
    return 8 * counts**0.5 + 8


def _margin(rates: Callable[[Sizes], Array], changes: np.ndarray, usual: Tops) -> Tops:
    """Along the ray through the usual counts, the chance of a total falls by gains/losses in each
    step. A variable has its share of that margin, and the noise of that share."""
    total, widest = usual[-1], 4 * _usual_margin(usual[-1])
    shares, step = (usual[:-1] + 1) / (usual[:-1] + 1).sum(), widest / 64
    along = (total + step * jnp.arange(1, 65, dtype=usual.dtype))[:, None] * shares[None]
    flows = jax.vmap(rates)(along) * changes[None]
    gains, losses = (jnp.sum(abs(flows), axis=1, where=x[None]) for x in (changes > 0, changes < 0))
    depth = step * jnp.cumsum(jnp.clip(jnp.nan_to_num(jnp.log(losses / gains)), 0, 2))
    of_total = step * (1 + jnp.sum(depth < _DEPTH * max(changes.max(), 1)))
    of_variables = (shares * of_total) ** 2 + (1 - shares) * (1.15 * _usual_margin(usual[:-1])) ** 2
    return jnp.append(jnp.sqrt(of_variables), of_total)


def _in_regime(n0: Sizes, model: Model) -> tuple[Tops, Tops, Array, Array]:
    """The population is grown without deaths, so that it stays among the states it can reach. From
    there, the mean field finds any stable state that lies past an Allee threshold."""
    jumps, base = np.array(model.jumps, n0.dtype), structured(model)
    changes = jumps.sum(axis=1)

    def rates(n: Sizes) -> Float[Array, " jumps"]:
        return jnp.fmax(jnp.stack(each_rate(model, n)), 0)

    per_head = rates(n0).sum() / (n0.sum() + 1)
    per_head = jnp.where(per_head > 0, per_head, 1)

    def growing(n: Sizes) -> Sizes:
        """The drift without deaths, in units of the time in which the total grows e-fold."""
        kept = jnp.where(changes >= 0, rates(n), 0)
        growth = (kept * changes).sum() / (n.sum() + 1)
        return (kept[:, None] * jumps).sum(0) / (growth + 1e-4 * per_head)

    def drift(n: Sizes) -> Sizes:
        return (rates(n)[:, None] * jumps).sum(0) * (1 - n.sum() / VAST)

    def if_alive(n: Sizes) -> Tops:
        return jnp.where(size_at(base, n) > 0.5, with_total(n), 0)

    def grow(n: Sizes, time: Array) -> tuple[Sizes, Sizes]:
        return (rough_flow(growing, n, time, if_alive)[0],) * 2

    # An empty variable may fill at a rate of 0, whose derivative needs room for that.
    founders = jnp.where(size_at(base, n0) > 0, jnp.maximum(n0, 1), n0)
    grown = lax.scan(grow, founders, jnp.array(_LOG_GROWTHS, n0.dtype))[1]
    starts = jnp.concatenate([n0[None], grown])
    ends, peaks = lax.map(lambda n: rough_flow(drift, n, _LONG / per_head, if_alive), starts)
    usual = jnp.maximum(peaks[0], jax.vmap(if_alive)(ends).max(axis=0))
    escapes = jnp.any(jax.vmap(functools.partial(size_at, base))(ends) > VAST / 64)
    margin = _margin(rates, changes, usual)
    return usual, jnp.where(usual[-1] < VAST / 64, margin, 0), grown[-1].sum(), escapes


def _highest_start(model: Model) -> tuple[Sizes, Tops]:
    """The largest start, and the counts that a lattice must hold. Tiny chances are left out."""
    own = location(model)
    if (n0 := own.sizes("n0")) is None:
        chances = own.own_chances
        assert chances is not None
        is_there = chances.sum(axis=-1) > epsilon() / chances.size
        counts = jnp.moveaxis(jnp.indices(is_there.shape, chances.dtype), 0, -1)
        start = jnp.where(is_there[..., None], with_total(counts), 0).reshape(is_there.size, -1)
        return start[jnp.argmax(start[:, -1]), :-1], start.max(axis=0)
    n1 = own.sizes("n1")
    return n0, jnp.maximum(with_total(n0), 0 if n1 is None else with_total(n1))


def _outline(model: Model, ok: Mask, **_: Array) -> tuple[Outline, None]:
    (n0, start), own = _highest_start(model), structure(model)
    usual, margin, most, escapes = in_each_regime(
        functools.partial(_in_regime, jnp.where(ok, n0, 0)), model
    )
    escapes = escapes[-own.seasons :].all()
    # What grows without limit in some regimes only, or is not counted, says nothing of its top.
    usual = jnp.where((usual < VAST / 64) | escapes, usual, 2 * start[None, None])
    most = jnp.full_like(start, jnp.where(own.regimes > 1, np.inf, jnp.ceil(1.05 * most.max())))
    # A stage that does not last, or a bad environment, leaves the population no time to spread.
    margin = jnp.where(
        own.regimes > 1,
        jnp.minimum(margin.max(axis=(0, 1)), 1.5 * _usual_margin(usual.max(axis=(0, 1)))),
        margin[0, 0],
    )
    return Outline(start, jnp.maximum(usual.max(axis=(0, 1)), start), margin, most, escapes), None


def outline(model: Model, arguments: Mapping[str, Either]) -> tuple[Outline, Codes]:
    """The outline of each point of a `located` model, and its status."""
    return evaluate(Method(_outline, 1), frozen(model), frozen(dict(arguments)))


def joint_outline(outlines: Outline) -> Outline:
    """One outline for all points, in an eager call. Those that escape add only their start."""
    start, usual, margin, most, escapes = concrete(outlines)
    usual = np.where(escapes[..., None], np.minimum(usual, 2 * start + 32), usual)
    margin = np.where(escapes[..., None], _usual_margin(usual), margin)
    each = (np.nan_to_num(x).reshape(-1, x.shape[-1]) for x in (start, usual, margin, most))
    return Outline(*(x.max(axis=0, initial=0) for x in each), np.zeros((), bool))  # type: ignore[call-arg]


def holds_states(lattice: Lattice) -> bool:
    return lattice.size <= MOST_STATES


def holds_factors(lattice: Lattice, copies: int = 1) -> bool:
    """Whether that many real eliminations fit. Each has a block's width of floats for a state."""
    if lattice.size > MOST_STATES // 8:
        return False
    layout = layout_of(lattice)
    return copies * layout.states.size * layout.width <= _MOST_FACTORS


def _rounded_up(tops: np.ndarray) -> np.ndarray:
    """To one of four values in each octave, or eight from 128 on, so that few shapes compile. With
    3 more, which a block needs, they are round."""
    octave = 2 ** np.floor(np.log2(tops + 2))
    unit = np.maximum(octave / np.where(octave < 128, 4, 8), 1)
    return np.ceil((tops + 3) / unit) * unit - 3


class Room(NamedTuple):
    """What a quantity asks of its lattice.

    Attributes:
        fits: whether the method can take a lattice.
        is_brief: whether it may end before the population has got to its usual counts.
        goal: the size at which it ends, if there is one.
        has_open_tops: whether it starts from a distribution that every top cuts.
    """

    fits: Callable[[Lattice], bool]
    is_brief: bool = False
    goal: Float[Either, "*#grid"] | None = None
    has_open_tops: bool = False


def _tops(
    model: Model, room: Room, counts: Outline, goal: float | None, scale: float
) -> np.ndarray:
    """The tops of one point, with its margin multiplied by `scale`."""
    blank = lattice_of(model, (0,) * len(counts.start))
    rises, counted = np.array(blank.rises), np.array([*blank.counted, all(blank.counted)])
    tops = np.ceil(counts.usual + scale * counts.margin)
    if scale <= 1 and not room.has_open_tops:
        # A rate of 0 may have a derivative, which needs room for its jump.
        tops = np.minimum(tops, np.maximum(counts.most, counts.start) + 2 * rises)
    if goal is not None:
        tops = np.where(counted, np.maximum(goal, counts.start) * max(scale, 1), tops)
    tops = np.where(
        (rises > 0) | room.has_open_tops, _rounded_up(np.minimum(tops, MOST_STATES)), counts.start
    )
    tops[:-1] = np.minimum(tops[:-1], location(model).bounds or np.inf)
    tops[-1] = min(tops[-1], tops[:-1].sum())
    return np.minimum(tops, tops[-1])


def _as_lattice(model: Model, tops: np.ndarray) -> Lattice:
    return lattice_of(model, tuple(map(int, tops)))


def _fitting(
    model: Model, room: Room, counts: Outline, goal: float | None, scale: float
) -> np.ndarray:
    """The tops of one point, which are NaN if none fit."""
    near = 2 * counts.start + 32
    if counts.escapes or (room.is_brief and np.any(counts.usual > 2 * near)):
        near = np.minimum(counts.usual, near)
        counts = counts._replace(usual=near, margin=_usual_margin(near))
    candidates = (_tops(model, room, counts, goal, scale * share) for share in _SHARES)
    return next(
        (x for x in candidates if room.fits(_as_lattice(model, x))), np.full(len(near), np.nan)
    )


# From a lattice, each point's tops on it, and which points are wanted: results and their statuses.
Solve = Callable[[Lattice, Counts, Bool[Either, "*#grid"]], tuple[PyTree, Codes]]


def on_lattices(
    model: Model,
    outlines: Outline | None,
    wanted: Bool[Either, "*#grid"],
    room: Room,
    solve: Solve,
    has_values: bool,
) -> tuple[PyTree, Any]:
    """Each point's results on the first lattice whose tops are not TRUNCATED.

    Under a trace, there is one lattice, of the user's `n_max`. Results are None where no point got
    a lattice, and are otherwise to be read by their statuses.
    """
    bounds, given = location(model).bounds, location(model).tops
    if given or not has_values:
        require_bound(given or bounds)
        if not room.fits(lattice := lattice_of(model, given or (*bounds, sum(bounds)))):  # type: ignore[misc, arg-type]
            raise ValueError(f"n_max = {bounds}: {model._reasons[Status.TOO_MANY_STATES]}.")
        return solve(lattice, np.array(lattice.tops, float_type()), wanted)
    outlines, goals, wanted = concrete((outlines, room.goal, wanted))
    shape = np.broadcast_shapes(outlines.escapes.shape, np.shape(wanted), np.shape(goals))
    outlines = Outline(
        *(np.broadcast_to(x, shape + x.shape[outlines.escapes.ndim :]) for x in outlines)
    )
    left, status = np.broadcast_to(wanted, shape).copy(), np.zeros(shape, np.int32)
    scales, tops, result = np.ones(shape), np.full(outlines.start.shape, -1, float_type()), None

    def renew(i: tuple[int, ...]) -> None:
        goal = None if goals is None else np.broadcast_to(goals, shape)[i]
        own = Outline(*(x[i] for x in outlines))
        new = _fitting(model, room, own, goal, scales[i])
        if np.any(new > tops[i]) and np.all(new >= own.start):
            tops[i] = new
            return
        highest = np.maximum(tops[i], own.start - 1)[:-1]
        is_bounded = bounds is not None and np.any(highest >= bounds)
        left[i], status[i] = False, Status.TRUNCATED if is_bounded else Status.TOO_MANY_STATES

    for i in map(tuple, np.argwhere(left)):
        renew(i)
    while left.any():
        chosen = _sharing(model, room, tops, left)
        lattice = _as_lattice(model, tops[chosen].max(axis=0))
        new, codes = solve(lattice, np.maximum(tops, 0), chosen)
        result = new if result is None or not shape else choose(chosen, new, result)
        status = np.where(chosen, concrete(codes), status).astype(np.int32)
        left[...] &= ~chosen | (status == Status.TRUNCATED)
        for i in map(tuple, np.argwhere(chosen & left)):
            scales[i] *= _GROWTH
            renew(i)
    return result, status


def _sharing(model: Model, room: Room, tops: np.ndarray, left: np.ndarray) -> np.ndarray:
    """The point with the largest lattice, and those that are not worth one of their own."""
    states = np.where(left, np.prod(tops[..., :-1] + 1, axis=-1), 0)
    chosen = left & ((states > states.max() / 2.5) | (states.max() <= _SMALL))
    joint = _as_lattice(model, tops[chosen].max(axis=0))
    if room.fits(joint) and math.prod(joint.tops[:-1]) <= max(2 * states.max(), _SMALL):
        return np.asarray(chosen)
    largest = tops[np.unravel_index(states.argmax(), states.shape)]
    return np.asarray(chosen & np.all(tops <= largest, axis=-1))
