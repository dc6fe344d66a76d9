"""The likelihood of a structured model: which lattice its data need, and their chances on it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._batching.stages import array_module
from .._numerics.arrays import concrete, float_type, frozen, has_tracers
from ..data._observations import Counts
from ..exact.chain._lattice import Lattice
from ..exact.chain._lattice_rates import lattice_of
from ..exact.filtering._census import has_prior
from ..exact.filtering._lattice import Scored, in_balance, score_on_lattice
from ..exact.planning._lattice_search import allowed_change, lowered
from ..exact.planning._lattices import (
    Outline,
    Room,
    holds_factors,
    holds_states,
    joint_outline,
    on_lattices,
    outline,
    with_total,
)
from ..exact.planning._search import has_values
from ..exact.quantities._lattice_points import MOST_TERMS, MOST_WORK
from ..exact.quantities._time_distribution import LogProbability
from ..models._base import Model, at_rows, parameters, with_parameters
from ..models._grid import Codes
from ..models._located import Located, located
from ..models._observed import observer
from ..models._status import Status, check, first_failure, flag
from ..models._structured import ByVariable
from ..models._wrappers import structure, variables_of
from ._terms import Chosen, Term, prepare

# A count with an error may stand for a size that is this many of its standard deviations higher.
_SPREADS = 6
# Of the log-likelihood, on the lattice that gives a forecast its start.
_START_TOLERANCE = 1e-6
# States × terms that a search first allows itself, which take about a second.
_FRUGAL_WORK = 2.0**30


def for_term(model: Model, term: Term, n_max: ByVariable | None = None) -> Model:
    """A structured model, with the starts of extinctions or establishments in it."""
    if not variables_of(model):
        return model
    start = located(model, term.data.n0, n_max)  # type: ignore[attr-defined]
    chosen = term.chosen
    return start if chosen is None else start._with(tops=chosen.tops, is_checked=chosen.is_checked)


def _counts(model: Model, term: Term) -> Float[Array, "rows variables"]:
    """In the order of the track. A variable that is not in the data is NaN."""
    assert isinstance(term.data, Counts) and term.timeline is not None
    counts, xp = term.data.count, array_module(term.data)
    columns = [
        counts[x].ravel() if x in counts else xp.full(term.data.time.size, np.nan)
        for x in variables_of(model)
    ]
    return xp.stack(columns, axis=1).astype(float_type())[term.timeline.row]


def _has_hidden_start(model: Model, term: Term) -> bool:
    assert term.timeline is not None
    counts = _counts(model, term)
    return has_tracers(counts) or bool(np.isnan(counts[term.timeline.begins]).any())


def _is_uncertain(model: Model, term: Term) -> bool:
    """Whether a series may begin at any counts, so that every top cuts off some of its start."""
    return isinstance(term.data, Counts) and (
        observer(model) is not None or _has_hidden_start(model, term)
    )


@eqx.filter_jit
def _highest_counts(
    model: Model, counts: Float[Array, "rows variables"], has_hidden_start: bool
) -> Array:
    sizes, seen = jnp.nan_to_num(counts), observer(model)
    if seen is not None and (hint := seen._hint(sizes)) is not None:
        sizes = jnp.where(jnp.isnan(counts), 0, hint.size + _SPREADS * hint.spread)
    if has_prior(model):
        sizes = jnp.maximum(sizes, seen.initial / counts.shape[1])  # type: ignore[union-attr, operator]
    elif has_hidden_start:
        sizes = sizes.at[0].max(in_balance(model, counts[0]))
    return jnp.ceil(jnp.nan_to_num(with_total(sizes), posinf=0).max(axis=0))


def _outline(model: Model, term: Term) -> Outline:
    """One for all the rows."""
    model = frozen(model)
    if not isinstance(term.data, Counts):
        return joint_outline(outline(for_term(model, term._replace(chosen=None)), {})[0])
    assert term.timeline is not None
    first = at_rows(model, term.data.shape, term.timeline.row[0])
    start = concrete(_highest_counts(first, _counts(model, term), _has_hidden_start(model, term)))
    joint = joint_outline(outline(located(first, start[:-1]), {})[0])
    usual = np.maximum(joint.usual, start)
    return joint._replace(start=start, usual=usual)


def _room(model: Model, term: Term) -> Room:
    if hasattr(term.data, "goal"):
        return Room(holds_factors, is_brief=True, goal=np.max(term.data.goal))
    return Room(holds_states, is_brief=True, has_open_tops=_is_uncertain(model, term))


def on_first_lattice(
    models: Sequence[Model],
    term: Term,
    n_max: ByVariable | None,
    solve: Callable[[Lattice], tuple[object, Codes]],
    scale: float = 1.0,
) -> tuple[object, Codes]:
    """The result of `solve` on the first lattice whose tops it does not find TRUNCATED."""
    bounded: Located = located(models[0], np.zeros(len(variables_of(models[0]))), n_max)
    joint, room = None, Room(holds_states)
    if is_eager := has_values(models[0]) and not has_tracers(term.data):
        each = [_outline(x, term) for x in models]
        joint = joint_outline(jax.tree.map(lambda *x: np.stack(x), *each))
        joint, room = joint._replace(margin=scale * joint.margin), _room(models[0], term)
    return on_lattices(bounded, joint, np.ones((), bool), room, lambda x, *_: solve(x), is_eager)


def scored(model: Model, term: Term, chosen: Chosen, tops: Array | None = None) -> Scored:
    """Of counts, under the lattice's own tops or under lower ones."""
    assert term.timeline is not None
    lattice, gaps = lattice_of(model, chosen.tops), frozen(term.timeline.gap)
    terms = min((chosen.work or MOST_WORK) / lattice.size, MOST_TERMS)
    affordable = terms / array_module(gaps).maximum(gaps.sum(), 1e-30)
    fastest = jnp.asarray(chosen.fastest or affordable, float_type())
    tops = jnp.asarray(chosen.tops if tops is None else tops, float_type())
    options = {"slows": not chosen.is_checked, "has_hidden_start": _has_hidden_start(model, term)}
    return score_on_lattice(
        model, term.timeline, _counts(model, term), lattice, tops, fastest, **options
    )


class Compared(NamedTuple):
    """A solution, and by how much its total changes under lower tops."""

    full: Scored
    change: Float[Array, ""]


def compared(model: Model, term: Term, chosen: Chosen) -> Compared:
    full = scored(model, term, chosen)
    tops = lowered(np.array(chosen.tops, float_type()), full.is_open | _is_uncertain(model, term))
    total, under = frozen(full.logs.sum()), scored(frozen(model), term, chosen, tops).logs.sum()
    is_above = jnp.any(_counts(model, term) > np.array(chosen.tops[:-1])[None])
    change = jnp.where(total == under, 0, abs(total - under))
    return Compared(full, jnp.where(is_above & (observer(model) is None), np.inf, change))


def _checked(
    model: Model, term: Term, chosen: Chosen, tolerance: float | None
) -> tuple[Array, Codes]:
    full, change = compared(model, term, chosen)
    allowed = tolerance or allowed_change() * jnp.clip(abs(frozen(full.logs.sum())), 1, 1e4)
    return full.logs, first_failure(full.status, flag(~(change <= allowed), Status.TRUNCATED))


def log_chances_of_counts(
    model: Model, term: Term, n_max: ByVariable | None, tolerance: float | None
) -> LogProbability:
    """Of each row of the timeline."""
    invalid = check(frozen(model), {}).max()
    zeros = np.zeros(len(term.outcomes.row), float_type())
    logs, status = jnp.asarray(zeros), jnp.zeros(len(zeros), np.int32)

    def solve(lattice: Lattice) -> tuple[None, Codes]:
        nonlocal logs, status
        logs, status = _checked(model, term, term.chosen or Chosen(lattice.tops), tolerance)
        return None, status.max()

    if (known := concrete(invalid)) is None or not known:
        if term.chosen is not None:
            solve(lattice_of(model, term.chosen.tops))
        else:
            refusal = on_first_lattice([model], term, n_max, solve)[1]
            is_too_large = refusal == Status.TOO_MANY_STATES.value
            status = jnp.where(is_too_large | (refusal == Status.TRUNCATED.value), refusal, status)
    status = first_failure(invalid, status)
    return LogProbability.of(jnp.where(status.any(), np.nan, logs), zeros, [], status)


def last_distribution(model: Model, counts: Counts) -> Float[Array, "..."]:
    """At the last count of one series, given all of them, as `InitialDistribution` takes it."""
    if (term := prepare(model, counts)) is None:
        raise ValueError("One count leaves the start open. Give n0, or more counts.")

    def solve(lattice: Lattice) -> tuple[Array, Codes]:
        full, change = compared(model, term, Chosen(lattice.tops))
        assert full.last is not None
        is_cut = flag(~(change <= _START_TOLERANCE), Status.TRUNCATED)
        return full.last.reshape(lattice.shape), first_failure(full.status.max(), is_cut)

    chances, status = on_first_lattice([model], term, None, solve)
    if status or not np.sum(chances) > 0:  # type: ignore[call-overload]
        raise ValueError("The counts are impossible under this model, or out of reach. Give n0.")
    return chances if structure(model).switches else chances[..., 0]  # type: ignore[index, return-value]


def with_room(model: Model, term: Term, scale: float = 1.0, work: float = _FRUGAL_WORK) -> Term:
    """For a search, which keeps one lattice, since each compiles."""
    if not variables_of(model):
        return term
    tops, status = on_first_lattice([model], term, None, lambda x: (x.tops, flag(False, 0)), scale)
    if status:
        raise ValueError(f"{Located._reasons[Status.TOO_MANY_STATES].capitalize()}.")
    return term._replace(chosen=Chosen(tops, scale=scale, work=work))  # type: ignore[arg-type]


def value_and_gradient(
    model: Model, term: Term, free: Sequence[str], tolerance: float | None, has_gradients: bool
) -> tuple[float, Float[np.ndarray, " coordinates"]]:
    """Of counts, for a search. The value is NaN where the term's lattice does not do."""
    values = {name: jnp.asarray(parameters(model)[name]) for name in free}
    value = float(log_chances_of_counts(model, term, None, tolerance).log.sum())
    if not (has_gradients and np.isfinite(value)):
        return value, np.zeros(sum(x.size for x in values.values()))
    chosen = term.chosen
    assert chosen is not None
    gradient_at = jax.grad(lambda x: scored(with_parameters(model, x), term, chosen).logs.sum())
    gradient = gradient_at(values)
    return value, np.concatenate([np.ravel(gradient[name]) for name in free])
