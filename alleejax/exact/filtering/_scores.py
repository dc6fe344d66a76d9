"""The likelihood of counts by the forward algorithm: for counting errors, and for large sizes."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._batching.derivatives import by_forward_mode, moving_part
from ..._batching.stages import array_module, on_host, stage
from ..._numerics.arrays import Either, frozen, has_tracers
from ...data._tracks import Flags, Track
from ...models._base import Model
from ..time._timeline import Filtered, Inputs, backward
from ._costs import Demand
from ._hidden import Table, Variants, make_table
from ._resolution import (
    Solution,
    Trial,
    Values,
    combined,
    filter_track,
    log_totals,
    solve,
    table_of,
)

# Of a track's rows, and the gaps before them.
Times = tuple[Float[Either, " rows"], Float[Either, " rows"]]
Logs = Float[Either, " parts"]
Parts = Bool[Either, "parts rows"]


class Score(NamedTuple):
    """The log-likelihood of one track, an estimate of its error, and a status."""

    log: Float[Either, ""]
    error: Float[Either, ""]
    status: Int[Either, ""]

    @staticmethod
    def of(solution: Solution) -> "Score":
        return Score(solution.values.sum(), solution.errors.sum(), solution.status)


def shared_out(demand: Demand, tracks: Sequence[Track]) -> Demand:
    """Each track gets an equal part of the tolerance."""
    return demand._replace(tolerance=demand.tolerance and demand.tolerance / len(tracks))


def scores(table: Table, filtered: Filtered, track: Track, _: None) -> Values:
    """Each scored row's log chance. A count taken as given adds 0, or −inf if impossible."""
    logs = log_totals(table, filtered)
    xp = array_module(logs, track)
    return xp.where(track.is_scored[None] | (logs == -np.inf), logs, 0)


@stage
def _pulled_back(
    model: Model, track: Track, variants: Variants, size: int, derivatives: Inputs
) -> tuple[Model, Times]:
    floats, rest = eqx.partition(model, eqx.is_inexact_array)

    def inputs(floats: Model, times: Times) -> Inputs:
        moved = dataclasses.replace(track, time=times[0], gap=times[1])
        return make_table(eqx.combine(floats, rest), moved, variants, size).chains.inputs

    return jax.vjp(inputs, floats, (track.time, track.gap))[1](derivatives)


def gradient(model: Model, track: Track, solution: Solution, scored: Flags) -> tuple[Model, Times]:
    """The gradient of the `scored` rows' log-likelihood, in the model's floats and in the times."""
    trial = solution.trial.without_checks()
    table = table_of(model, track, solution._replace(trial=trial))
    shares = array_module(trial, scored).where(scored[None], trial.shares[:, None], 0)
    derivatives = backward(trial.active, table.chains, shares)
    return _pulled_back(model, track, trial.variants, solution.size, derivatives)


def rescored(model: Model, track: Track, plan: Solution) -> Solution:
    """On the states and steps of another model's solution, without a check."""
    trial = plan.trial.without_checks()
    table, filtered = solve(model, track, trial, plan.size)
    values = combined(trial, scores(table, filtered, track, None))
    is_bad = on_host(table.meets_bad_rate)[0]
    return plan._replace(values=np.where(is_bad, np.nan, values), table=table, filtered=filtered)


def with_derivatives(
    logs: Logs, parts: Parts, model: Model, track: Track, solution: Solution
) -> Logs:
    """Each of `logs` is the sum of a part of the rows, and costs one pass backward.

    They get derivatives of every order, with the plan held fixed. Where one is not finite its
    derivatives are 0, as on a grid.
    """
    if not (has_tracers(model, track) and solution.size):
        return logs
    arrays, static = eqx.partition(model, eqx.is_inexact_array)

    def derivatives_of(given: PyTree) -> PyTree:
        arrays, track, trial, parts = given
        planned = solution._replace(trial=trial)
        of_part = functools.partial(gradient, eqx.combine(arrays, static), track, planned)
        if has_tracers(given):
            return jax.lax.map(of_part, parts)
        return jax.tree.map(lambda *x: np.stack(x), *map(of_part, on_host(parts)))

    @jax.custom_jvp
    def tied(moving: tuple[Model, Times], track: Track, trial: Trial, *rest: Array) -> Array:
        return jnp.asarray(rest[-1])

    @functools.partial(tied.defjvp, symbolic_zeros=True)
    def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        moving, track, trial, parts, logs = primals
        track = dataclasses.replace(track, time=moving[1][0], gap=moving[1][1])
        derivatives = jax.tree.leaves(
            by_forward_mode(derivatives_of, (moving[0], track, trial, parts))
        )
        changes, moved = jax.tree.leaves(tangents[0]), moving_part(moving, tangents[0])
        change = _along([derivatives[i] for i in moved], [changes[i] for i in moved], logs)
        return tied(*primals), change

    return tied((arrays, (track.time, track.gap)), frozen(track), solution.trial, parts, logs)


@jax.jit
def _along(derivatives: list[Array], changes: list[Array], logs: Array) -> Array:
    total = jnp.zeros_like(logs)
    for derivative, change in zip(derivatives, changes, strict=True):
        derivative = jnp.where(jnp.isfinite(logs)[:, None], derivative.reshape(len(logs), -1), 0)
        total += jnp.sum(derivative * change.reshape(1, -1), axis=1)
    return total


def score_track(model: Model, track: Track, demand: Demand) -> tuple[Score, Solution]:
    solution = filter_track(model, track, demand, scores)
    score = on_host(Score.of(solution))
    logs = with_derivatives(score.log[None], track.is_scored[None], model, track, solution)
    return score._replace(log=logs.reshape(())), solution
