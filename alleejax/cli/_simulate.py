"""`alleejax simulate`."""

import math
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._output.files import replacing, require_writable
from .._output.numbers import from_log, short, time_text
from .._output.progress import progress
from .._output.warning import ignoring
from ..exact.quantities._mte import start_and_mean_time
from ..models._located import located
from ..models._wrappers import structure, variables_of
from ..simulation._cost import EVENTS_A_SECOND, NOISE_IS_DEAR, log_expected_events
from ..simulation._simulate import MAX_EVENTS, Paths, simulate, simulate_extinction
from ..simulation._summary import summarise
from ._changes import Changes
from ._figures import check_plot, panels
from ._printing import Shown, note, note_failures, print_columns, write_csv
from ._request import Request, start_columns, start_in
from ._values import MOST_POINTS, parse_value

# The work that needs --force, and the work between two steps of the bar.
_MOST_EVENTS, _EVENTS_A_BATCH = 1e11, 1e8


def _afford(
    log_events: np.ndarray, runs: int, budget: float | None, force: bool, cause: str
) -> float:
    """The expected number of events in all. Without `force`, too many of them are refused."""
    log_events = np.nan_to_num(log_events, nan=0, posinf=np.inf)
    total = runs * float(np.exp(np.minimum(log_events, math.log(budget or MAX_EVENTS))).sum())
    if not force and budget is None and log_events.max() > math.log(MAX_EVENTS):
        cost = f"is expected to take about {time_text(log_events.max())} events"
        cost = "may never end" if log_events.max() == np.inf else cost
        raise ValueError(
            f"A run {cost}, and its budget is {short(MAX_EVENTS)} events. Stop runs earlier "
            "with --t-max, or set --max-events, or ask `alleejax risk`, which is exact." + cause
        )
    if not force and total > _MOST_EVENTS:
        raise ValueError(
            f"This is expected to take {short(total, 2)} events, or about "
            f"{short(total / EVENTS_A_SECOND / 3600, 2)} hours. "
            "Lower --runs or --t-max, or add --force." + cause
        )
    return total


def _in_batches(function: Any, runs: int, events: float, axis: int) -> Any:
    """Batches of one size, so that one compilation serves. Runs do not depend on their batch."""
    size = math.ceil(runs / math.ceil(min(events / _EVENTS_A_BATCH, max(runs / 64, 1)) or 1))
    parts = []
    with progress("simulate", runs) as advance:
        for first in range(0, runs, size):
            parts.append(jax.device_get(function(runs=size, first_run=first)))
            advance(size)
    return jax.tree.map(lambda *x: np.concatenate(x, axis).take(np.arange(runs), axis), *parts)


def _print_summary(columns: dict[str, Any], format: str) -> None:
    if format == "json":
        return print_columns(columns | {"mte": Shown(columns["log_mte"], from_log)}, format)
    shown = {name: x for name, x in columns.items() if name not in ("log_mte", "events")}
    print_columns(shown | {"exact mte": Shown(columns["log_mte"], time_text)}, format)
    if np.any(columns["exhausted"]):
        print(
            "\nWhere runs are out of budget (exhausted), there is no estimate. Raise --max-events."
        )
    if np.any(columns["alive"]):
        print(
            "\nRuns alive at t_max are censored. The restricted mean stops their clocks there. The "
            "estimate is\nthe total time over the extinctions, which then assumes a constant risk."
            "\nIt is too low where many runs die early, as from a small start."
        )


def _rows(varying: dict[str, Any], data: Any) -> dict[str, Any]:
    """A row for each run, as `Extinctions.read` takes them."""
    rows = {name: x[..., None] for name, x in varying.items()} | {"run": np.arange(data.shape[-1])}
    rows |= data.n0 if isinstance(data.n0, dict) else {"n0": data.n0}
    return rows | {k: getattr(data, k) for k in ("time", "extinct", "exhausted", "events")}


def _count_rows(
    varying: dict[str, Any], ts: np.ndarray, variables: tuple[str, ...], paths: Paths
) -> dict[str, Any]:
    """A row for each run and time, as `Counts.read` takes them."""
    exhausted = paths.exhausted[..., None]
    rows = {name: x[..., None, None] for name, x in varying.items()}
    rows["series"] = np.arange(exhausted.size).reshape(exhausted.shape)
    by_variable = {name: paths.count[..., i] for i, name in enumerate(variables)}
    counts = by_variable or {"count": paths.count}
    return rows | {"time": ts, **counts, "exhausted": exhausted}


def _draw(
    path: Path, follow: Callable[..., Paths], ends: np.ndarray, variables: tuple[str, ...]
) -> None:
    """Draw paths, up to the time when nine runs in ten have ended."""
    from .. import plot

    finite = ends[np.isfinite(ends)]
    ts = np.linspace(0, np.quantile(finite, 0.9) if finite.size else 1, 400)
    with panels(path) as [ax]:
        count = follow(ts, runs=min(ends.size, 200)).count
        for i, name in enumerate(variables):
            plot.paths(ts, count[..., i], most=5, label=f"{name}, mean", ax=ax)
        if not variables:
            plot.paths(ts, count, most=5, ax=ax)


@ignoring(NOISE_IS_DEAR[:20])  # it is said once, and not for each batch
def run(
    model: str,
    values: list[str] | None,
    n0: str | None,
    runs: int,
    t_max: str | None,
    times: str | None,
    max_events: float | None,
    seed: int,
    force: bool,
    output: Path | None,
    format: str,
    plot: Path | None,
    changes: Changes,
) -> None:
    request = Request(model, values, changes, n0=n0, t_max=t_max)
    require_writable(output)
    check_plot(plot, request.axes, (0,))
    ts = None if times is None else np.atleast_1d(parse_value("--times", times))
    if math.prod(request.shape) * runs * (1 if ts is None else len(ts)) > MOST_POINTS:
        raise ValueError(
            f"That is over {MOST_POINTS:,} rows of runs. Lower --runs, or use `alleejax sweep`."
        )
    mesh, key, axis = request.mesh(), jax.random.key(seed), len(request.shape)
    grid = request.model(mesh)
    variables, start = variables_of(grid), start_in(mesh, grid)
    at_start = located(grid, start) if variables else grid
    size, log_mte, status = start_and_mean_time(at_start, mesh, needs_time=False)
    start = start if variables else size
    end = np.broadcast_to(mesh.get("t_max", math.inf if ts is None else ts.max()), request.shape)
    cause = f" {NOISE_IS_DEAR}." * structure(grid).has_noise
    log_events = log_expected_events(at_start, None if variables else start, log_mte, end, ts)
    events = _afford(log_events, runs, max_events, force, cause)
    if cause and events > 10 * EVENTS_A_SECOND:
        seconds = short(events / EVENTS_A_SECOND, 2)
        note(f"This is expected to take {short(events, 2)} events, or about {seconds} s.{cause}")

    budget = max_events or MAX_EVENTS
    follow = partial(simulate, key, grid, start, max_events=budget)
    to_the_end = partial(simulate_extinction, key, grid, start, t_max=end, max_events=budget)
    data = _in_batches(to_the_end, runs, events, axis)
    starts = start_columns(start, grid)
    varying = {name: x for name, x in request.varying(mesh).items() if name not in starts}
    if ts is None:
        rows = _rows(varying, data)
    else:
        paths = _in_batches(partial(follow, ts), runs, events, axis)
        rows = _count_rows(varying, ts, variables, paths)

    if output is not None:
        with replacing(output) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
            write_csv(rows, file)
    if format == "csv":
        write_csv(rows, sys.stdout)
        if data.exhausted.any():
            note(f"{data.exhausted.sum():,} runs were out of budget, and are marked as exhausted.")
    else:
        given = mesh if format == "json" else request.varying(mesh)
        _print_summary({**given, **starts, **summarise(data), "log_mte": log_mte}, format)
    note_failures(np.bincount(status.ravel()), model=grid)
    if cause and data.exhausted.any():
        note(f"{NOISE_IS_DEAR}, so a run that grows large uses up its budget.")
    if plot is not None:
        _draw(plot, follow, data.time, variables)
