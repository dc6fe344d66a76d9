"""`alleejax mte`."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import wkb
from .._output.numbers import from_log, time_text
from ..exact.quantities._mte import start_and_mean_time
from ..models._base import Model
from ..models._located import located
from ..models._mean_field import Regime, fixed_points, regime
from ..models._status import Status
from ..models._wrappers import structure, variables_of
from ..wkb._approximation import LEAST_ACTION, LEAST_VALIDITY, WORST_FACTOR, is_trusted
from ._changes import Changes
from ._figures import check_plot, panels
from ._printing import Shown, names, note, note_failures, print_columns
from ._request import Request, start_columns, start_in


def _print_table(varying: dict[str, Any], results: dict[str, Any]) -> None:
    shown = ("n0", "regime", "threshold", "capacity", "log_mte")
    doubtful = ~results["wkb_trusted"] & ~np.isnan(results["wkb_log_mte"])
    columns = {
        **varying,
        **{name: results[name] for name in shown},
        "mte": Shown(results["log_mte"], time_text),
        "wkb_log_mte": results["wkb_log_mte"],
        "wkb_mte": Shown(results["wkb_log_mte"], time_text),
        "": np.where(doubtful, "!", ""),
    }
    if results["status"].values.any():
        columns["status"] = results["status"]
    print_columns(columns, "table")
    if doubtful.any():
        print(
            f"\n! WKB is not to be trusted: R0 is near 1 (|1 − R0|√N < {LEAST_VALIDITY}), "
            f"the action is small (< {LEAST_ACTION}),\n"
            f"  the time is not from the capacity to 0, or WKB is over {WORST_FACTOR} times off."
        )


def _of_variables(request: Request, grid: Model, format: str, plot: Path | None) -> None:
    """For a structured model. WKB is left out: it has no prefactor, and compiles slowly."""
    mesh = request.mesh()
    start = start_in(mesh, grid)
    _, log_mte, status = start_and_mean_time(located(grid, start), mesh)
    given = (request.varying(mesh) if format == "table" else mesh) | start_columns(start, grid)
    results = {
        "log_mte": log_mte,
        "mte": Shown(log_mte, time_text if format == "table" else from_log),
    }
    if format != "table" or status.any():
        results["status"] = names(status, Status)
    print_columns(given | results, format)
    note_failures(np.bincount(status.ravel()), model=grid)
    if plot is not None:
        draw(plot, request.axes, log_mte)


def run(
    model: str,
    values: list[str] | None,
    n0: str | None,
    target: str | None,
    format: str,
    plot: Path | None,
    changes: Changes,
) -> None:
    request = Request(model, values, changes, n0=n0, target=target)
    check_plot(plot, request.axes)
    mesh = request.mesh()
    grid = request.model(mesh)
    if variables_of(grid):
        return _of_variables(request, grid, format, plot)
    start, log_mte, status = start_and_mean_time(grid, mesh)
    points, is_noisy = fixed_points(grid), not structure(grid).is_demographic
    approximate, action, validity = (
        np.full(log_mte.shape, np.nan) if is_noisy else np.asarray(f(grid))
        for f in (wkb.log_mte, wkb.action, wkb.validity)
    )
    trusted = is_trusted(
        action, validity, approximate - log_mte, points, start, mesh.get("target", 0)
    )
    results = {
        "n0": start,
        "regime": names(regime(grid), Regime),
        **points._asdict(),
        "log_mte": log_mte,
        "mte": Shown(log_mte, from_log),
        "wkb_log_mte": approximate,
        "action": action,
        "validity": validity,
        "wkb_trusted": trusted,
        "status": names(status, Status),
    }
    if format == "table":
        _print_table(request.varying(mesh), results)
    else:
        print_columns(mesh | results, format)
    note_failures(np.bincount(status.ravel()))
    if is_noisy:
        note("WKB is left out, since it does not apply in an environment that changes.")
    if plot is not None:
        draw(plot, request.axes, log_mte, wkb=approximate, trusted=trusted)


def draw(path: Path, axes: dict[str, Any], log_mte: Any, **curve: Any) -> None:
    """A heat map over two axes, or else a curve, with the options of `plot.mte`."""
    from .. import plot

    (xlabel, x), *rest = axes.items()
    with panels(path) as [ax]:
        if rest:
            plot.mte_map(x, rest[0][1], log_mte, xlabel=xlabel, ylabel=rest[0][0], ax=ax)
        else:
            plot.mte(x, log_mte, xlabel=xlabel, ax=ax, **curve)
