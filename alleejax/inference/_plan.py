"""A likelihood whose states and steps are chosen once, for use inside a sampler or an optimiser."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._batching.derivatives import with_finite_gradient
from .._batching.placement import entry_point, gathering
from .._numerics.arrays import (
    concrete,
    float_type,
    frozen,
    has_tracers,
    in_working_precision,
    is_traced,
)
from ..data._observations import Counts, Establishments, Extinctions, Observations
from ..data._tracks import Census, Track, track_of
from ..exact.filtering._census import has_prior, past_missed_censuses
from ..exact.filtering._deaths import log_chances_of_deaths, track_of_deaths
from ..exact.filtering._failures import refuse_impossible, require_results
from ..exact.filtering._fixed import Fixed, fixed, solved_at_each
from ..exact.filtering._resolution import Readout
from ..exact.filtering._scores import scores
from ..exact.quantities._time_distribution import Request
from ..models._base import Model, parameters, require_model
from ..models._observed import unobserved
from ..models._status import allowed_error, check, report, report_first
from ..models._wrappers import title, variables_of
from ._chances import total_log_chance
from ._structured_plan import LatticePlan, planned_on_lattice
from ._terms import Term, data_sets, prepare

Total = Float[Array, ""]


class _Timeline(NamedTuple):
    """The arguments with which the filter scores a data set."""

    model: Model
    track: Track
    readout: Readout
    extra: PyTree


def _timeline(model: Model, term: Term) -> _Timeline:
    data, outcomes = term.data, term.outcomes
    # The data's shape matters only to fields that vary.
    shape = data.shape if any(np.size(x) > 1 for x in parameters(model).values()) else ()
    if isinstance(data, Counts):
        track = track_of(Census.of(concrete(data) or data), has_prior(model))
        return _Timeline(model, dataclasses.replace(track, shape=shape), scores, None)
    assert isinstance(data, Extinctions)
    since = None if data.last_seen is None else outcomes.since
    columns = outcomes.source, outcomes.n0, since, outcomes.t, outcomes.kind, outcomes.weight
    track, deaths = track_of_deaths(outcomes.question, *columns, shape)
    return _Timeline(unobserved(model), track, log_chances_of_deaths, deaths)


def _terms(model: Model, sets: Sequence[Observations]) -> list[Term | None]:
    """Rows whose fields may differ are kept apart, so that any parameters give the same rows."""
    return [prepare(model, data, free=parameters(model)) for data in sets]


@eqx.filter_jit
def _value(states: Fixed, timeline: _Timeline) -> Total:
    return with_finite_gradient(Fixed.value, states, *timeline)


@eqx.filter_jit
def _error(states: Fixed, timeline: _Timeline) -> Total:
    return states.error(*timeline)


def _of_establishments(model: Model, term: Term, goal: int) -> Total:
    """They are exact on the sizes up to the goal, and take no steps in time."""

    def total(model: Model, outcomes: PyTree) -> Total:
        return total_log_chance(model, term.data, outcomes, Request(goal))

    return with_finite_gradient(total, model, term.outcomes)


class Plan(eqx.Module):
    """What `plan` chose. Pass it to `log_likelihood`. It is a pytree, and pickles.

    Attributes:
        tolerance: the error that it keeps to, at the models that it was made for.
        data: that it was made for, as a tuple.
    """

    tolerance: float = eqx.field(static=True)
    data: tuple[Observations, ...]
    # For each data set, its states and steps. They are None if it has no outcomes, or if it is of
    # establishments, which need only their largest goal.
    _parts: tuple[Fixed | LatticePlan | None, ...]
    _goals: tuple[int, ...] = eqx.field(static=True)
    _form: tuple[str, tuple[int, ...]] = eqx.field(static=True)

    def _require_form(self, model: Model) -> None:
        if (title(model), tuple(model.jumps)) != self._form:
            raise ValueError(f"This plan is for {self._form[0]}, not {title(model)}. Make another.")

    def _is_for(self, sets: Sequence[Observations]) -> bool | Bool[Array, ""]:
        """Whether these are the planned data. Where that is known at once, others are refused."""
        both = list(sets), list(self.data)
        given, planned = map(jax.tree.leaves, concrete(both) or both)
        is_same = [(type(x), x.shape) for x in sets] == [(type(x), x.shape) for x in self.data]
        if is_same and len(given) == len(planned):
            xp = jnp if has_tracers(both) else np
            equal = [xp.array_equal(*x, equal_nan=True) for x in zip(given, planned, strict=True)]
            if xp is jnp:
                return jnp.stack(equal).all()
            if all(equal):
                return True
        raise ValueError("This plan was made for other data. Make one for these, with `plan`.")

    def _log_likelihood(self, model: Model, sets: Sequence[Observations]) -> Total:
        self._require_form(model)
        is_planned = self._is_for(sets)
        report(status := check(frozen(model), {}), model, {})
        total = jnp.zeros((), float_type())
        for term, states, goal in zip(_terms(model, sets), self._parts, self._goals, strict=True):
            if term is None:
                continue
            if isinstance(states, LatticePlan):
                value = states.value(model, term)
            elif states is None:
                value = _of_establishments(model, term, goal)
            else:
                value = _value(states, _timeline(model, term))
            total += jnp.where(term.possible, value, np.nan)
        return jnp.where(is_planned & ~status.any(), total, np.nan)

    @gathering
    @entry_point
    def error(self, model: Model | Sequence[Model]) -> jax.Array:
        """The estimated error of the planned log-likelihood at this model, or at each of a list.

        It works under `jit` and `vmap`, as over a sampler's draws. Where it is large, add those
        models to the list that the plan is made for.
        """
        if isinstance(model, list | tuple):
            return jnp.stack([self.error(each) for each in _models(model)])
        [model] = _models(frozen(model))
        self._require_form(model := past_missed_censuses(model, self.data))
        report(status := check(model, {}), model, {})
        pairs = zip(_terms(model, self.data), self._parts, strict=True)
        errors = [
            _error(y, _timeline(model, x)) if isinstance(y, Fixed) else y.error(model, x)
            for x, y in pairs
            if x is not None and y is not None
        ]
        return jnp.where(status.any(), np.nan, sum(errors, jnp.zeros((), float_type())))

    def __repr__(self) -> str:
        variants = [concrete(x.trial.variants) for x in self._parts if isinstance(x, Fixed)]
        sizes = [f"{x.count[0]:,} sizes and {x.steps[0]} steps to a gap" for x in variants if x]
        sizes += [repr(x) for x in self._parts if isinstance(x, LatticePlan)]
        return f"Plan({', '.join([self._form[0], f'tolerance={self.tolerance:g}', *sizes])})"


def _models(given: Model | Sequence[Model]) -> list[Model]:
    models = list(given) if isinstance(given, Sequence) else [given]
    for model in models:
        require_model(model)
    if len({(title(x), tuple(x.jumps)) for x in models}) != 1:
        raise ValueError(
            "Give one model, or a list of models of one class, with the same wrappers."
        )
    return [in_working_precision(model) for model in models]


def _planned(models: Sequence[Model], term: Term, tolerance: float) -> Fixed | LatticePlan | None:
    if variables_of(models[0]):
        return planned_on_lattice(models, term, tolerance)
    if isinstance(term.data, Establishments):
        return None
    if isinstance(term.data, Extinctions) and np.isinf(term.outcomes.t).any():
        raise ValueError("A plan needs finite times. Give each survivor the time it was last seen.")
    timelines = [_timeline(model, term) for model in models]
    if len({x.track.shape for x in timelines}) > 1:
        raise ValueError("The models of a plan must have fields of the same shapes.")
    _, track, readout, extra = timelines[0]
    solutions = solved_at_each([x.model for x in timelines], track, tolerance, readout, extra)
    for timeline, solution in zip(timelines, solutions, strict=True):
        require_results(timeline.model, term.data, [track], [solution])
        if isinstance(term.data, Counts):
            refuse_impossible(timeline.model, term.data, track, solution)
    return fixed(timelines[0].model, solutions)


@gathering
def plan(model: Model | Sequence[Model], data: Any, *, tolerance: float = 1e-3) -> Plan:
    """The states and the steps in time with which the likelihood is within the tolerance.

    `log_likelihood(model, data, plan=plan)` is then one small program of fixed shapes, without a
    search. At any valid parameters its work is the same, it is finite or `-inf`, and its gradient
    is finite. Far from the planned models it is no longer accurate, which `Plan.error` shows.
    Other data than the planned ones are refused, or give NaN under a trace.

    Args:
        model: one that is near the estimates; or a list of models, such as a sampler's draws.
        data: as for `log_likelihood`.
        tolerance: the absolute error that is allowed in the log-likelihood.

    >>> data = aj.Counts(time=[0, 1], count=[2, 1])
    >>> plan = aj.plan(aj.Linear(b=0, d=1), data)
    >>> value = aj.log_likelihood(aj.Linear(b=0, d=jnp.log(2)), data, plan=plan)
    >>> round(float(jnp.exp(value)), 4)
    0.5
    """
    models, sets = _models(model), data_sets(data)
    if is_traced((models, sets)):
        raise TypeError("plan cannot be traced. Make it first, and use it inside jit or grad.")
    if (allowed := allowed_error(tolerance)) is None:
        raise TypeError("A plan needs a tolerance, such as 1e-3.")
    models = [past_missed_censuses(x, sets) for x in models]
    for each in models:
        _terms(each, sets)  # for their checks
        report_first(each)
    terms, share = _terms(models[0], sets), allowed / len(sets)
    parts = [None if x is None else _planned(models, x, share) for x in terms]
    goals = [
        int(x.outcomes.end.max()) if x is not None and isinstance(x.data, Establishments) else 0
        for x in terms
    ]
    form = title(models[0]), tuple(models[0].jumps)
    return Plan(allowed, sets, tuple(parts), tuple(goals), form)
