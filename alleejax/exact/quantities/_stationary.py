"""The stationary distribution, and that of a population that has not died yet."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._batching.placement import entry_point
from ..._numerics.arrays import concrete, frozen, in_float64, is_plain
from ..._numerics.scaled import Scaled
from ...models._base import Model, require_one_variable
from ...models._chain import longest_jumps
from ...models._grid import Codes, Mask, Method, Rows, evaluate, numbers
from ...models._regimes import environments_of
from ...models._start import survey
from ...models._status import Status, first_failure, flag, report, static_count
from ...models._structured import ByVariable
from ...models._wrappers import structure
from ..chain._generator import Band, Generator
from ..chain._tables import Truncation
from ..planning._reach import MOST_HELD, require_bound, states_to_hold, tail_end
from ..planning._search import footprint, needed_top, outline, table_sizes
from ..time._gap import Extent, for_ever
from ._iteration import inverse_iteration
from ._lattice_stationary import quasi_stationary_on_lattice


class Stationary(NamedTuple):
    """The result of `stationary`.

    Attributes:
        log_pmf: the log probability of each size 0, 1, …, n_max, on a last axis.
    """

    log_pmf: Float[Array, "*grid sizes"]


class QuasiStationary(NamedTuple):
    """The result of `quasi_stationary`.

    Attributes:
        log_pmf: the log probability of each size 0, 1, …, n_max, given that it is not 0.
        log_rate: the log extinction rate. From this distribution, survival is exp(−rate · t).
    """

    log_pmf: Float[Array, "*grid sizes"]
    log_rate: Float[Array, "*grid"]


_Result = TypeVar("_Result", Stationary, QuasiStationary)
StateMask = Bool[Array, " states"]


class _States(NamedTuple):
    """With a margin above n_max, so that the last entries returned are accurate too.

    Attributes:
        is_complete: whether the states above those are negligible, as far as can be told so far.
        is_closed: where a population can never get lower.
    """

    chain: Truncation
    extent: Extent
    is_complete: Mask
    is_closed: StateMask

    @staticmethod
    def of(
        model: Model, ok: Mask, usual: Rows, escapes: Mask, lowest: int, n_max: int
    ) -> "_States":
        """`usual` is a size above which the drift keeps its sign."""
        size = _with_margin(model, n_max)
        top = matter = jnp.full_like(usual, size - 1)
        is_complete = ~escapes
        if structure(model).is_plain:
            known = jnp.where(escapes, top, jnp.ceil(jnp.maximum(usual, 2)))
            matter, is_complete = tail_end(model, known, top)
        # Rates may overflow above the states that matter.
        every = Truncation.of(frozen(model), usual, lowest + 0 * top, top, size)
        is_excused = every.is_unsound[0] & (every.sizes > matter)
        top = jnp.min(jnp.where(is_excused, every.sizes - 1, top))
        chain = Truncation.of(model, usual, lowest + 0 * top, top, size)
        extent = Extent(chain.floor, chain.ceiling, ok.astype(np.int32))
        is_closed = for_ever(frozen(chain.in_regime(0)), frozen(chain.start), extent)[1]
        is_closed = is_closed & chain.is_alive & ~chain.is_unsound[0]
        return _States(chain, extent, is_complete, is_closed)

    def spread_over(self, where: StateMask) -> Scaled:
        return Scaled.of(jnp.ones_like(self.chain.start.mantissa)).where(where)

    def by_size(self, x: Scaled) -> Scaled:
        return x.map(lambda y: y.reshape(-1, self.chain.generators.environments))

    def cut(self, x: Scaled, escapes: Mask, n_max: int) -> tuple[Float[Array, " sizes"], Codes]:
        """The log distribution of the size up to n_max, and whether that is all of it."""
        above = x.total(self.chain.sizes > n_max).log()
        negligible = math.log(1e-12 if in_float64() else 1e-6)
        is_short = above > jnp.where(self.is_complete, negligible, -np.inf)
        status = first_failure(
            flag(jnp.any(self.chain.is_unsound[0] & (x.mantissa != 0)), Status.BAD_RATE),
            flag(is_short & escapes, Status.NO_LAW),
            flag(is_short, Status.TRUNCATED),
        )
        return self.by_size(x).sum(1).log()[: n_max + 1], status


def _with_margin(model: Model, n_max: int) -> int:
    return n_max + n_max // 4 + 64 * longest_jumps(model)[0]


def _stationary(
    model: Model, ok: Mask, usual: Rows, escapes: Mask, n_max: int
) -> tuple[Stationary, Codes]:
    """π is proportional to the time in each state between two visits to the lowest of its class."""
    states = _States.of(model, ok, usual, escapes, 0, n_max)
    chain, each = states.chain, states.chain.generators.environments
    highest = jnp.where(states.is_closed, chain.sizes, -1).reshape(-1, each).max(axis=0)
    source = states.spread_over(chain.sizes == jnp.tile(highest, len(chain.sizes) // each))
    times = states.by_size(for_ever(chain.in_regime(0), source, states.extent)[0])
    # Each environment gets its share of the long run, which weighs their own closed classes.
    totals, shares = times.sum(0), environments_of(model).last
    weights = (totals + (totals.mantissa == 0).astype(shares.dtype)).inverse() * shares
    log_pmf, status = states.cut((times * weights[None]).map(jnp.ravel), escapes, n_max)
    is_bad = jnp.any((totals.mantissa == 0) & (shares > 0))  # only a bad rate at 0 leaves none
    return Stationary(log_pmf), first_failure(flag(is_bad, Status.BAD_RATE), status)


def _may_get_stuck(states: _States) -> StateMask:
    """The states that lead to a closed one: those that it reaches when all jumps are reversed."""
    (down, into), catastrophes, _ = frozen(states.chain.in_regime(0))
    reverse = Generator(Band(into, down), catastrophes[:, :0], killing=jnp.ones_like(down[0, 0]))
    extent = states.extent._replace(steps=states.extent.steps * states.is_closed.any())
    return for_ever(reverse, states.spread_over(states.is_closed), extent)[0].mantissa != 0


def _quasi_stationary(
    model: Model, ok: Mask, usual: Rows, escapes: Mask, n_max: int
) -> tuple[QuasiStationary, Codes]:
    states = _States.of(model, ok, usual, escapes, 1, n_max)
    chain, each = states.chain, states.chain.generators.environments
    is_usual = chain.is_alive & (chain.sizes <= jnp.maximum(usual, 1 + longest_jumps(model)[1]))
    is_first = jnp.tile(environments_of(model).first > 0, len(chain.sizes) // each)
    starts = is_usual & is_first & ~_may_get_stuck(states)

    def times_from(distribution: Scaled) -> Scaled:
        return for_ever(chain.in_regime(0), distribution, states.extent)[0]

    first = states.spread_over(starts)
    is_bad = jnp.any(starts & chain.is_unsound[0])
    is_usable = ok & starts.any() & states.is_complete & ~is_bad
    _, last, log_time, _, is_settled = inverse_iteration(
        times_from, first, chain.is_alive, is_usable
    )
    log_pmf, status = states.cut(last * last.sum(0).inverse(), escapes, n_max)
    status = first_failure(
        flag(is_bad, Status.BAD_RATE),
        flag(escapes | ~starts.any() | ~is_settled, Status.NO_LAW),
        flag(~states.is_complete, Status.TRUNCATED),
        status,
    )
    return QuasiStationary(log_pmf, -log_time), status


def _require_no_clock(model: Model) -> None:
    if structure(model).has_clock:
        raise ValueError(
            "Under Stages, Covariates or Pulses the chain changes with time, so there is no "
            "stationary or quasi-stationary distribution. For the last of some Stages, use the "
            "`.final` model; for the distribution at one time, use `propagate`."
        )


def _solve(
    kernel: Callable[..., tuple[_Result, Codes]], model: Model, n_max: int | None
) -> _Result:
    """Where the tail of the sizes is not known in advance, they double until it is negligible."""
    _require_no_clock(model)
    require_one_variable(model)
    sizes, status = outline(model, numbers(n0=0))
    known = {"usual": sizes.known, "escapes": sizes.escapes}
    most = MOST_HELD if structure(model).is_plain else table_sizes(model)[-1]
    if n_max is not None or not is_plain(sizes):
        require_bound(n_max)
        bounds = [static_count("n_max", n_max, least=1, most=most)]
    elif not structure(model).is_plain:
        least = min(np.nanmax(concrete(needed_top(sizes)), initial=64), most)
        bounds = [2**k * 3 // 4 for k in range(7, 23) if least <= 2**k <= most]
        bounds = bounds or [most * 3 // 4]  # no power of two lies between `least` and `most`
    else:
        *bounds, status = states_to_hold(model, survey(model, numbers(n0=0))[0], status)
    for bound in bounds:
        method = Method(kernel, 1, footprint(model, _with_margin(model, bound)))
        options = {"n_max": bound}
        result, codes = evaluate(method, model, {}, known=known, options=options, status=status)
        if n_max is not None or not np.any(is_cut := concrete(codes) == Status.TRUNCATED):
            break
    else:
        codes = jnp.where(is_cut, Status.TOO_MANY_STATES.value, codes)
    report(codes, model, {}, most)
    return result


@entry_point
def stationary(model: Model, n_max: int | None = None) -> Stationary:
    """The long-run distribution of the size: π with πQ = 0 on the highest closed class of states.

    Where every population dies out for good, that is all at 0: see `quasi_stationary`.

    Args:
        model: a model, or a grid of them.
        n_max: the last size in the result, which is NaN where higher ones matter. An eager call
            chooses one that is large enough. It is needed under `jit` and `vmap`.

    >>> sizes = aj.stationary(aj.Linear(b=0, d=1, immigration=2))  # Poisson, of mean 2
    >>> round(float(sizes.log_pmf[0]), 6)
    -2.0
    """
    return _solve(_stationary, model, n_max)


@entry_point
def quasi_stationary(
    model: Model, n_max: Any = None, *, n0: ByVariable | None = None
) -> QuasiStationary:
    """The distribution of the size, long after the start, given that the population is alive.

    It solves πQ = −rate · π on the sizes above 0, and is found by inverse iteration from the sizes
    up to the capacity. `n_max` is as in `stationary`. A structured model's `log_pmf` has an axis
    for each variable. It is over the states that `n0` can lead to, which matters where a total is
    conserved; by default that is one individual of each.

    >>> round(float(jnp.exp(aj.quasi_stationary(aj.Linear(b=1, d=3)).log_rate)), 6)
    2.0
    """
    if structure(model).variables:
        _require_no_clock(model)
        return QuasiStationary(*quasi_stationary_on_lattice(model, n0, n_max))
    if n0 is not None:
        raise ValueError("Only a structured model's quasi_stationary takes n0. Leave it out.")
    return _solve(_quasi_stationary, model, n_max)
