"""The generator of a structured model, as an array of rates for each jump on a lattice."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import float_type, frozen
from ...models._base import Model
from ...models._chain import rates_by_jump
from ...models._located import location
from ...models._regimes import Number, environments_of, in_regime, seasons_of, stage_starts
from ...models._structure import Moment
from ...models._structured import size_at
from ...models._wrappers import structure, structured
from ._lattice import Jump, JumpRates, Lattice, States, Tops, shifted


def _as_clipped(model: Model, jump: Jump) -> list[Jump]:
    """What a jump may become, where a variable would pass 0."""
    if structured(model)._never_passes_zero:
        return [jump]
    each = (range(step, 1) if step < 0 else [step] for step in jump)
    return [x for x in itertools.product(*each) if any(x)]


def lattice_of(model: Model, tops: tuple[int, ...]) -> Lattice:
    base = structured(model)
    jumps = dict.fromkeys(x for jump in base.jumps for x in _as_clipped(model, tuple(jump)))
    return Lattice(tops, tuple(jumps), structure(model).environments, base._counted)


class Region(NamedTuple):
    """The part of a lattice that is solved for. Other states keep what reaches them.

    Attributes:
        is_inside: under the tops.
        is_lost, is_won: at or under the target, and at or above the goal.
        loses: whether a jump may pass a top. If not, it is left out, and so the top reflects.
    """

    is_inside: States
    is_lost: States
    is_won: States
    loses: Bool[Array, ""]

    @staticmethod
    def of(
        model: Model, lattice: Lattice, target: Number | float = -1.0, goal: Number | float = np.inf
    ) -> "Region":
        """The region under the lattice's own tops. A jump may pass them, and is then lost."""
        size_of = functools.partial(size_at, frozen(structured(model)))
        sizes = jax.vmap(size_of)(lattice.counts()[:, :-1])
        region = Region(sizes == sizes, sizes <= target, sizes >= goal, jnp.ones((), bool))
        return region.under(lattice, jnp.array(lattice.tops, float_type()), True)

    def under(self, lattice: Lattice, tops: Tops, loses: Bool[Array, ""] | bool) -> "Region":
        is_inside = jnp.all(lattice.counts() <= tops[None], axis=1)
        return self._replace(is_inside=is_inside, loses=jnp.asarray(loses))

    @property
    def is_alive(self) -> States:
        return self.is_inside & ~self.is_lost & ~self.is_won

    @property
    def is_beyond(self) -> States:
        return ~self.is_inside & ~self.is_lost & ~self.is_won


def _in_one_environment(
    model: Model, lattice: Lattice, is_alive: Bool[Array, " counts"]
) -> tuple[Float[Array, "jumps counts"], Bool[Array, " counts"]]:
    counts = lattice.counts()[:: lattice.environments, :-1]
    is_sound = jax.vmap(lambda n: rates_by_jump(frozen(model), n)[1])(counts)
    # A NaN at a state that is never used would still spread through a gradient.
    is_used = is_alive & is_sound
    used = jnp.where(is_used[:, None], counts, counts[jnp.argmax(is_used)][None])
    by_jump = jax.vmap(lambda n: rates_by_jump(model, n)[0])(used)
    rates = dict.fromkeys(lattice.jumps, jnp.zeros(len(counts), counts.dtype))
    for jump, rate in by_jump.items():
        taken = jnp.maximum(np.array([jump], counts.dtype), -counts)
        for clipped in _as_clipped(model, jump):  # type: ignore[arg-type]
            applies = is_used & jnp.all(taken == np.array([clipped], counts.dtype), axis=1)
            rates[clipped] += jnp.where(applies, rate, 0)
    return jnp.stack(list(rates.values())), is_alive & ~is_sound


def rates_at(
    model: Model, lattice: Lattice, region: Region, time: Number, phase: Number
) -> tuple[JumpRates, States]:
    """One point's rates from each state; and where one is negative or not finite, so reads 0."""
    count, each = lattice.environments, jnp.arange(lattice.environments, dtype=np.int32)

    def of_environment(environment: Array) -> tuple[Array, Array]:
        regime = in_regime(model, Moment(frozen(time), frozen(phase), environment))
        return _in_one_environment(regime, lattice, region.is_alive[::count])

    by_jump, is_unsound = jax.vmap(of_environment, out_axes=-1)(each)
    rates, is_unsound = list(by_jump.reshape(len(by_jump), -1)), is_unsound.ravel()
    for d in lattice.switches:
        switching = jnp.pad(jnp.diagonal(environments_of(model).rates, d), (max(-d, 0), max(d, 0)))
        everywhere = jnp.tile(switching, lattice.size // count)
        rates.append(jnp.where(region.is_alive & ~is_unsound, everywhere, 0))
    is_allowed = ~region.is_beyond | region.loses
    pairs = zip(rates, lattice.offsets, strict=True)
    return jnp.stack([jnp.where(shifted(is_allowed, -k), w, 0) for w, k in pairs]), is_unsound


def on_lattice(lattice: Lattice, chances: Float[Array, "*sizes environments"]) -> Array:
    """A distribution, cut or padded to the lattice's shape, and flat."""
    padding = [(0, new - old, 0) for new, old in zip(lattice.shape, chances.shape, strict=True)]
    return lax.pad(chances, np.zeros((), chances.dtype), padding).ravel()


def is_at(lattice: Lattice, n: Float[Array, " variables"]) -> States:
    return jnp.all(lattice.counts()[:, :-1] == n[None], axis=1)


def by_first_environment(model: Model, lattice: Lattice) -> Float[Array, " states"]:
    return jnp.tile(environments_of(model).first, lattice.size // lattice.environments)


def first_distribution(model: Model, lattice: Lattice) -> Float[Array, " states"]:
    """The initial distribution of one point of a `located` model."""
    if (n0 := location(model).sizes("n0")) is None:
        return on_lattice(lattice, location(model).own_chances)  # type: ignore[arg-type]
    return jnp.where(is_at(lattice, n0), by_first_environment(model, lattice), 0)


class Reach(NamedTuple):
    """What the rates of a span of time allow, in any order of its stages.

    Attributes:
        can_move: whether any jump leaves a state.
        is_unsound: whether a rate there is negative or not finite.
        fastest: the greatest total rate.
        is_open: for each top, whether the population can pass it.
    """

    is_reached: States
    can_move: States
    is_unsound: States
    fastest: Number
    is_open: Bool[Array, " variables+1"]

    @staticmethod
    def of(
        model: Model,
        lattice: Lattice,
        region: Region,
        tops: Tops,
        is_start: States,
        until: Number | float = np.inf,
    ) -> "Reach":
        model, region = frozen(model), region.under(lattice, tops, loses=True)
        starts, seasons = stage_starts(model), seasons_of(model)
        phases = jnp.zeros(1, starts.dtype) if seasons is None else seasons.starts
        is_met = (starts < until) & (jnp.append(starts[1:], np.inf) > 0) & (until > 0)

        def add(peaks: tuple[JumpRates, States], regime: tuple[Array, ...]) -> tuple[tuple, None]:
            (highest, was_unsound), (time, phase, applies) = peaks, regime
            rates, is_unsound = rates_at(model, lattice, region, time, phase)
            return (jnp.maximum(highest, rates * applies), was_unsound | is_unsound & applies), None

        times, is_met = (jnp.repeat(x, len(phases)) for x in (starts, is_met))
        none = jnp.zeros((len(lattice.moves), lattice.size), starts.dtype), is_start & False
        regimes = times, jnp.tile(phases, len(starts)), is_met
        (rates, is_unsound), _ = lax.scan(add, none, regimes)
        is_reached = reached(lattice, rates > 0, is_start)
        has_passed = (is_reached & region.is_beyond)[:, None] & (lattice.counts() > tops[None])
        leaving = rates.sum(axis=0)
        return Reach(is_reached, leaving > 0, is_unsound, leaving.max(), has_passed.any(axis=0))


def reached(lattice: Lattice, links: Bool[Array, "jumps states"], is_start: States) -> States:
    def spread(state: tuple[States, Array]) -> tuple[States, Array]:
        after = before = state[0]
        for link, offset in zip(links, lattice.offsets, strict=True):
            after |= shifted(before & link, offset)
        return after, jnp.any(after != before)

    return lax.while_loop(lambda state: state[1], spread, (is_start, is_start.any()))[0]
