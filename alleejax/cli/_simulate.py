"""`alleejax simulate`."""

import math
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._numerics.output import progress, replacing
from ..simulation._cost import log_expected_events
from ..simulation._simulate import MAX_EVENTS, simulate, simulate_extinction
from ..simulation._summary import summarise
from ._figures import check_path, check_plot, panels
from ._mte import exact
from ._printing import (
    Shown,
    from_log,
    note,
    note_failures,
    print_columns,
    short,
    time_text,
    write_csv,
)
from ._request import MOST_POINTS, Request, parse_value

# A cautious speed, the work that needs --force, and the work between two steps of the bar.
_EVENTS_A_SECOND, _MOST_EVENTS, _EVENTS_A_BATCH = 4e7, 1e11, 1e8


def _afford(log_events: np.ndarray, runs: int, budget: float | None, force: bool) -> float:
    """The expected number of events in all. What cannot finish is refused."""
    log_events = np.nan_to_num(log_events, nan=0, posinf=np.inf)
    total = runs * float(np.exp(np.minimum(log_events, math.log(budget or MAX_EVENTS))).sum())
    if not force and budget is None and log_events.max() > math.log(MAX_EVENTS):
        cost = (
            "may never end"
            if log_events.max() == np.inf
            else f"is expected to take about {time_text(log_events.max())} events"
        )
        raise ValueError(
            f"A run {cost}, and its budget is {short(MAX_EVENTS)} events. Stop runs earlier "
            "with --t-max, or set --max-events, or ask `alleejax risk`, which is exact."
        )
    if not force and total > _MOST_EVENTS:
        raise ValueError(
            f"This is expected to take {short(total, 2)} events, or about "
            f"{short(total / _EVENTS_A_SECOND / 3600, 2)} hours. "
            "Lower --runs or --t-max, or add --force."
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
    hidden = ("log_mte", "events")
    shown = {k: x for k, x in columns.items() if k not in hidden} | {
        "exact mte": Shown(columns["log_mte"], time_text)
    }
    print_columns(shown, format)
    if np.any(columns["exhausted"]):
        print(
            "\nWhere runs are out of budget (exhausted), there is no estimate. Raise --max-events."
        )
    if np.any(columns["alive"]):
        print(
            "\nRuns alive at t_max are censored. The restricted mean stops their clocks there. The "
            "estimate is\nthe total time over the extinctions, which then assumes a constant risk."
        )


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
) -> None:
    request = Request(model, values, n0=n0, t_max=t_max)
    check_path(output)
    check_plot(plot, request.axes, (0,))
    mesh, ts = (
        request.mesh(),
        None if times is None else np.atleast_1d(parse_value("--times", times)),
    )
    if math.prod(request.shape) * runs * np.size(ts) > MOST_POINTS:  # type: ignore[arg-type]
        raise ValueError(
            f"That is over {MOST_POINTS:,} rows of runs. Lower --runs, or use `alleejax sweep`."
        )
    grid, key, axis = request.model(mesh), jax.random.key(seed), len(request.shape)
    start, log_mte, status = exact(grid, mesh, needed=False)
    end = np.broadcast_to(mesh.get("t_max", math.inf if ts is None else ts.max()), request.shape)
    with np.errstate(all="ignore"):
        duration = (
            np.fmin(log_mte, np.log(end)) if ts is None else np.log(np.maximum(end, ts.max()))
        )
    log_events = np.asarray(log_expected_events(grid, jax.numpy.asarray(start), duration))
    events = _afford(log_events, runs, max_events, force)
    budget: Any = {"max_events": max_events or MAX_EVENTS}

    data = _in_batches(
        lambda **x: simulate_extinction(key, grid, start, t_max=end, **budget, **x),
        runs,
        events,
        axis,
    )
    varying = {name: mesh[name][..., None] for name in request.axes if name != "n0"}
    rows = {
        **varying,
        "run": np.arange(runs),
        "n0": data.n0,
        "time": data.time,
        "extinct": data.extinct,
    }
    rows |= {"exhausted": data.exhausted, "events": data.events}
    if ts is not None:
        paths = _in_batches(
            lambda **x: simulate(key, grid, start, ts, **budget, **x), runs, events, axis
        )
        numbers = np.arange(paths.exhausted.size).reshape(*paths.exhausted.shape, 1)
        rows = {name: x[..., None] for name, x in varying.items()}
        rows |= {
            "series": numbers,
            "time": ts,
            "count": paths.count,
            "exhausted": paths.exhausted[..., None],
        }
    if output is not None:
        with replacing(output) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
            write_csv(rows, file)
    if format == "csv":
        write_csv(rows, sys.stdout)
        if data.exhausted.any():
            note(f"{data.exhausted.sum():,} runs were out of budget, and are marked as exhausted.")
    else:
        given = mesh if format == "json" else {name: mesh[name] for name in request.axes}
        _print_summary({**given, "n0": start, **summarise(data), "log_mte": log_mte}, format)
    note_failures(np.bincount(status.ravel()))
    if plot is not None:
        from .. import plot as drawings

        ts = np.linspace(
            0,
            float(np.quantile(data.time[np.isfinite(data.time)], 0.9))
            if np.isfinite(data.time).any()
            else 1,
            400,
        )
        with panels(plot) as [ax]:
            drawings.paths(
                ts,
                simulate(key, grid, start, ts, runs=min(runs, 200), **budget).count,
                most=5,
                ax=ax,
            )
