"""The forward algorithm on a lattice, for counts of several variables.

Each row predicts, p ← p exp(QΔ), and then conditions on what was counted. A variable that was not
counted is summed over.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import Either, frozen
from ..._numerics.binomial import log_poisson
from ..._numerics.ode import rough_flow
from ...data._tracks import Track
from ...models._base import Model, parameters, with_parameters
from ...models._chain import net_flow
from ...models._observed import observer
from ...models._regimes import Number, in_regime, since
from ...models._status import Status, first_failure, flag
from ...models._structure import Moment
from ...models._structured import Sizes
from ..chain._lattice import Lattice, Tops
from ..chain._lattice_rates import Reach, Region, by_first_environment
from ..time._lattice_horizon import least_log, log_of
from ..time._lattice_steps import Course, Distribution, Walked, log_headroom, over_time
from ._census import has_prior

CountsByRow = Float[Either, "rows variables"]


class Scored(NamedTuple):
    """The forward algorithm's results along one track.

    Attributes:
        logs: the log chance of each row's counts given the earlier ones, or 0 if it is not scored.
        fastest: the greatest total rate of any state.
        is_open: as in `Reach`.
        last: the distribution after the last row.
    """

    logs: Float[Array, " rows"]
    status: Int[Array, " rows"]
    fastest: Number
    is_open: Bool[Array, " variables+1"]
    last: Distribution | None = None


def _by_variable(lattice: Lattice, logs: list[Array]) -> Float[Array, " states"]:
    """The sum of a term for each variable, at every state."""
    axes = range(len(lattice.shape))
    terms = (x.reshape([len(x) if axis == i else 1 for axis in axes]) for i, x in enumerate(logs))
    return sum(terms, jnp.zeros(lattice.shape, logs[0].dtype)).ravel()


def _sizes(lattice: Lattice, like: Array) -> list[Array]:
    return [jnp.arange(side, dtype=like.dtype) for side in lattice.shape[:-1]]


def _log_chances(model: Model, lattice: Lattice, counts: Sizes) -> Float[Array, " states"]:
    seen = observer(model)

    def of_variable(count: Number, sizes: Array) -> Array:
        known = jnp.nan_to_num(count, nan=1.0)
        if seen is None:
            logs = jnp.where(sizes == known, 0, -np.inf).astype(sizes.dtype)
        else:
            logs = jax.vmap(lambda n: jnp.reshape(seen.log_chance(known, n), ()))(sizes)
            is_undefined = jnp.isnan(logs) & (sizes == 0)
            logs = jnp.where(is_undefined, jnp.where(known == 0, 0, -np.inf), logs)
        return jnp.where(jnp.isnan(count), 0, logs)

    return _by_variable(lattice, [*map(of_variable, counts, _sizes(lattice, counts))])


def in_balance(model: Model, counts: Sizes) -> Sizes:
    """The counts, with each missing variable at its mean-field equilibrium given the others.

    A missing one is at least 1. Without an equilibrium, it is the mean of the others, plus 1.
    """
    seen, is_hidden = observer(model), jnp.isnan(counts)
    if seen is not None and (hint := seen._hint(jnp.nan_to_num(counts))) is not None:
        counts = jnp.where(is_hidden, np.nan, hint.size)
    known = jnp.where(is_hidden, 0, counts)
    average = frozen(known.sum() / jnp.maximum(jnp.sum(~is_hidden), 1))
    guess = jnp.where(is_hidden, average + 1, known)
    regime = in_regime(model, Moment())

    def excess(regime: Model, guess: Sizes, n: Sizes) -> Sizes:
        return jnp.where(is_hidden, net_flow(regime, n, "rates"), guess - n)

    def newton(regime: Model, guess: Sizes, n: Sizes) -> Sizes:
        jacobian = jax.jacfwd(excess, 2)(regime, guess, n)
        return n - jnp.linalg.solve(jacobian, excess(regime, guess, n))

    fixed: tuple[Model, Sizes] = frozen((regime, guess))
    time = jnp.asarray(1e9 * is_hidden.any(), guess.dtype)
    n = rough_flow(lambda n: excess(*fixed, n), fixed[1], time, jnp.sum)[0]
    n = lax.fori_loop(0, 4, lambda _, n: newton(*fixed, n), n)
    is_found = jnp.all((n > -1e-6) & (n < 1e6 * (1 + guess.max()))) & is_hidden.any()
    # Two more steps give it its first two derivatives.
    balance = lax.cond(
        is_found, lambda: newton(regime, guess, newton(regime, guess, n)), lambda: guess
    )
    return jnp.where(is_hidden, jnp.maximum(balance, 1), known)


def _prior(model: Model, lattice: Lattice, counts: Sizes, has_hidden_start: bool) -> Distribution:
    """Flat in what is counted, and Poisson in the rest; or with `initial`, Poisson in all."""
    first = by_first_environment(model, lattice)
    if has_prior(model):
        means = jnp.full_like(counts, observer(model).initial / len(counts))  # type: ignore[union-attr, operator]
    elif has_hidden_start:
        means = in_balance(model, counts)
    else:
        return first
    has_mean = jnp.isnan(counts) | has_prior(model)
    sizes = zip(_sizes(lattice, counts), means, has_mean, strict=True)
    logs = [jnp.where(is_used, log_poisson(n, mean + 0 * n), 0) for n, mean, is_used in sizes]
    return first * jnp.exp(_by_variable(lattice, logs))


@eqx.filter_jit
def score_on_lattice(
    model: Model,
    track: Track,
    counts: CountsByRow,
    lattice: Lattice,
    tops: Tops,
    fastest: Number,
    *,
    slows: bool,
    has_hidden_start: bool,
) -> Scored:
    """Where a state is left faster than `fastest`, it `slows` down; or else there is no result."""
    varying = {name: x for name, x in parameters(model).items() if np.size(x) > 1}
    single = {name: jnp.reshape(x, ()) for name, x in parameters(model).items() if np.size(x) == 1}
    flat = {name: jnp.broadcast_to(x, track.shape).ravel() for name, x in varying.items()}

    def at(place: Int[Array, ""]) -> Model:
        return with_parameters(model, single | {name: x[place] for name, x in flat.items()})

    region = Region.of(at(track.row[0]), lattice).under(lattice, tops, loses=False)
    headroom = np.exp(log_headroom()).astype(tops.dtype)

    def step(before: Distribution, row: tuple) -> tuple[Distribution, Scored]:
        place, source, start, gap, begins, is_scored, counts = row
        during, own = since(at(source), start), since(at(place), start)
        until = frozen(jnp.maximum(gap, np.finfo(gap.dtype).tiny))
        reach = Reach.of(during, lattice, region, tops, (frozen(before) > 0) & (gap > 0), until)
        is_too_fast = (reach.fastest > fastest) & (gap > 0) & (not slows)
        course = Course(region, region.is_alive, fastest=fastest)
        walked, end = Walked(before * headroom), jnp.where(is_too_fast, 0, gap)
        moved = over_time(during, lattice, course, walked, 0.0, end).distribution

        def first() -> Distribution:
            prior = _prior(own, lattice, counts, has_hidden_start)
            return jnp.where(region.is_inside & ~reach.is_unsound, prior * headroom, 0)

        predicted, logs = lax.cond(begins, first, lambda: moved), _log_chances(own, lattice, counts)
        peak = frozen(jnp.max(logs, where=predicted > 0, initial=np.finfo(logs.dtype).min))
        is_allowed = logs > -np.inf
        joint = predicted * jnp.where(
            is_allowed, jnp.exp(jnp.minimum(jnp.where(is_allowed, logs, peak) - peak, 50)), 0
        )
        total = joint.sum()
        is_faint = ~(log_of(total) > least_log()) & jnp.any(
            reach.is_reached & is_allowed & region.is_inside
        )
        status = first_failure(
            flag(jnp.any(reach.is_unsound & (moved > 0)) & ~begins, Status.BAD_RATE),
            flag(is_too_fast | is_faint, Status.UNRESOLVED),
        )
        log = jnp.where(is_scored | (total == 0), log_of(total) + jnp.where(total > 0, peak, 0), 0)
        after = joint / frozen(jnp.where(total > 0, total, 1))
        after /= jnp.where(total > 0, after.sum(), 1)
        return after, Scored(log, status, reach.fastest, reach.is_open)

    rows = track.row, track.source, track.start, track.gap, track.begins, track.is_scored, counts
    last, each = lax.scan(
        jax.checkpoint(step, prevent_cse=False), jnp.zeros(lattice.size, tops.dtype), rows
    )
    return each._replace(fastest=each.fastest.max(), is_open=each.is_open.any(axis=0), last=last)
