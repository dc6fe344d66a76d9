"""The exact likelihood of observations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from .._numerics.arrays import concrete, epsilon, frozen, is_traced
from .._numerics.debugging import shielded
from ..data._checks import place
from ..data._observations import Counts, Establishments, Extinctions
from ..exact._establishment import log_fates
from ..exact._evolve import evolve
from ..exact._planning import MOST_STATES
from ..models._base import Model, at_rows, require_model
from ..models._status import Status, check, explain, report, static_count
from ._terms import Term, data_sets, prepare


class Outcomes(NamedTuple):
    """The log-likelihood and the status of each outcome, and whether it is only `rough`."""

    logs: jax.Array
    status: jax.Array
    rough: jax.Array


def _needed(data: Any, xp: Any) -> Any:
    """Which columns of its answers each outcome reads."""
    if isinstance(data, Establishments):
        return xp.stack([data.established.ravel(), ~data.established.ravel()], axis=-1)
    if isinstance(data, Counts):
        return np.ones((1, 1), bool)
    dead = data.extinct.ravel()
    between = dead & (data.last_seen is not None and (data.last_seen < data.time).ravel())
    return xp.stack([dead, ~dead | between, between], axis=-1)


def log_interval(
    early: jax.Array, late: jax.Array, width: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """log P(a < T ≤ b), from log (density, survival, CDF) at a and at b; and if that is rough.

    It is F(b) − F(a) or S(a) − S(b), whichever has the smaller terms. Where even those cancel,
    the density is integrated as an exponential, which is rough unless it is nearly constant.
    """
    by_cdf = late[:, 2] < early[:, 1]
    high = jnp.where(by_cdf, late[:, 2], early[:, 1])
    low = jnp.where(by_cdf, early[:, 2], late[:, 1])
    drop = jnp.where(high > -jnp.inf, low - high, -1)
    cancels = drop > -(epsilon() ** 0.45) * jnp.maximum(1, -high)
    difference = high + jnp.log(-jnp.expm1(jnp.where(cancels, -1, drop)))

    known = cancels & (early[:, 0] > -jnp.inf) & (late[:, 0] > -jnp.inf)
    first, last = (jnp.where(known, x[:, 0], 0) for x in (early, late))
    flat = jnp.abs(first - last) < 1e-3
    fall = jnp.where(flat, 1, jnp.abs(first - last))
    sloping = jnp.maximum(first, last) + jnp.log(-jnp.expm1(-fall) / fall)
    mean = jnp.where(flat, (first + last) / 2 + (first - last) ** 2 / 24, sloping)
    integral = jnp.where(known, mean + jnp.log(jnp.where(known, width, 1)), -jnp.inf)
    return jnp.where(cancels, integral, difference), known & ~flat


@jax.jit
def outcomes(term: Term, logs: jax.Array, status: jax.Array) -> Outcomes:
    """From the answers to a term's questions, which have their columns on a last axis."""
    data: Any = term.data
    status = jnp.broadcast_to(status, logs.shape)
    logs, status = (x.reshape(-1, x.shape[-1])[term.slot] for x in (logs, status))
    needed = _needed(data, jnp) & (term.row >= 0)[:, None]
    status = jnp.where(needed[None], status, 0).max(axis=(0, 2))
    value, rough = jnp.where(needed, logs[0], 0).sum(axis=-1), jnp.zeros(status.shape, bool)
    if isinstance(data, Extinctions) and data.last_seen is not None:
        between = needed[:, 2] & (status == 0)
        early, late = jnp.where(between[None, :, None], logs[::-1], -jnp.inf)
        width = jnp.where(between, (data.time - data.last_seen).ravel(), 1)
        within, rough = log_interval(early, late, width)
        value = jnp.where(between, within, value)
    return Outcomes(jnp.where((status == 0) & term.possible, value, jnp.nan), status, rough)


def establishment_answers(model: Model, term: Term) -> tuple[jax.Array, jax.Array]:
    fates, status = log_fates(term.model_of(model), frozen(term.arguments))
    return jnp.stack(fates[:2], axis=-1), status[..., None]


def exact_outcomes(model: Model, term: Term, n_max: int | None = None) -> Outcomes:
    if isinstance(term.data, Establishments):
        return outcomes(term, *establishment_answers(model, term))
    needed: Any = True
    known = concrete(term.data)
    if isinstance(known, Extinctions):
        shape = (*term.arguments["t"].shape, 3)
        places = 3 * term.slot[..., None] + np.arange(3)
        needed = np.zeros(shape, bool)
        needed.flat[places[:, _needed(known, np)]] = True
    arguments = {k: x if k in ("t", "dt") else frozen(x) for k, x in term.arguments.items()}
    logs, status, _ = evolve(term.model_of(model), arguments, n_max, needed=needed)
    return outcomes(term, logs, status)


def _refined(model: Model, data: Any, found: Outcomes, n_max: int | None) -> jax.Array:
    """Rough intervals again, by Gauss's rule on the density."""
    rough = concrete(found.rough)
    if rough is None or not rough.any():
        return found.logs

    def chosen(x: Any) -> jax.Array:
        return jnp.broadcast_to(x, data.shape).reshape(-1, 1)[rough]

    nodes, weights = np.polynomial.legendre.leggauss(64)
    half = chosen(data.time - data.last_seen) / 2
    inside = Extinctions(chosen(data.n0), chosen(data.last_seen) + half * (1 + nodes[None]), True)
    model = at_rows(model, data.shape, np.flatnonzero(rough)[:, None])
    density = exact_outcomes(model, prepare(model, inside), n_max).logs.reshape(inside.shape)  # type: ignore[arg-type]
    return found.logs.at[rough].set(logsumexp(density, axis=1, b=half * weights[None]))


def refuse_failures(model: Model, term: Term, status: jax.Array) -> None:
    """Raise for a plain call that has no result, unless the user's own bound is the reason."""
    if is_traced((model, status)) or not np.any(codes := np.asarray(status)):
        return
    report(check(model, {}), model, {})
    failed = ~np.isin(codes, [Status.OK, Status.TRUNCATED, Status.BAD_PARAMETER])
    if failed.any():
        i = np.argmax(failed)
        limit = None if isinstance(term.data, Establishments) else MOST_STATES
        raise ValueError(f"{place(term.data, term.row[i])}: {explain(Status(codes[i]), limit)}.")


@shielded
def log_likelihood(model: Model, data: Any, *, n_max: int | None = None) -> jax.Array:
    """The exact log-likelihood of the data, a scalar. It is `-inf` where they are impossible.

    An `Extinctions` row gives the density at its time, the probability of its interval, or the
    survival. An `Establishments` row gives the chance of its fate. `Counts` give the transition
    probability of each gap, and the first count of a series is taken as given.

    Args:
        model: its fields may vary along the data's rows, and then have as many axes as the data.
            A gap in `Counts` takes the fields of its first row.
        data: `Extinctions`, `Establishments`, `Counts`, or a tuple of them, which gives their sum.
        n_max: a bound on the states to look at. Under `jit` and `vmap`, `Extinctions` and `Counts`
            need it.

    >>> data = aj.Extinctions(n0=1, time=[1, 3], extinct=[True, False])
    >>> round(float(aj.log_likelihood(aj.Linear(b=0, d=1), data)), 6)
    -4.0
    """
    require_model(model)
    total, n_max = jnp.zeros(()), None if n_max is None else static_count("n_max", n_max)
    for term in (prepare(model, x) for x in data_sets(data)):
        if term is not None:
            found = exact_outcomes(model, term, n_max)
            refuse_failures(model, term, found.status)
            total += _refined(model, term.data, found, n_max).sum()
    return total
