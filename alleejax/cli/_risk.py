"""`alleejax risk`."""

from pathlib import Path
from typing import Any

import numpy as np

from .._output.numbers import from_log, time_text
from .._output.progress import tell, waiting
from ..assessment._risk import VIABLE
from ..assessment._statement import RiskStatement, risk_statement
from ..exact.planning._reach import MOST_HELD
from ..inference._fit import fit as fit_again
from ..models._base import Model
from ..models._wrappers import Wrapper, variables_of
from ._changes import Changes
from ._figures import check_plot, panels
from ._from_fit import requested
from ._printing import COMPILING, Shown, note, note_failures, print_columns
from ._request import Request, start_columns, start_in
from ._stored_fit import StoredFit
from ._values import parse_value

# The name of each logarithm's exponential.
_UNLOGGED = {
    "log_cdf": "risk",
    "log_mte": "mte",
    "log_median": "median",
    "log_time_5": "time_5",
    "log_time_95": "time_95",
}


def _columns(statement: RiskStatement, format: str) -> dict[str, Any]:
    show = time_text if format == "table" else from_log
    columns: dict[str, Any] = {
        **start_columns(statement.n0, statement.model),
        "horizon": statement.horizon,
    }
    columns |= {plain: Shown(statement.values[name], show) for name, plain in _UNLOGGED.items()}
    for name, x in statement.values.items():
        if format != "table" or name == VIABLE or name.startswith("risk_"):
            columns[name] = x
    for name, bounds in statement.intervals.items():
        for side, x in zip(("low", "high"), bounds, strict=True):
            shown = Shown(x, show) if name in _UNLOGGED else x
            columns[f"{_UNLOGGED.get(name, name)}_{side}"] = shown
    return columns


def _draw(path: Path, statement: RiskStatement) -> None:
    from .. import plot
    from ..plot._population import risk_curve, risk_heights

    horizons, logs = statement.horizon, statement.values["log_cdf"]
    last = np.max(horizons, where=horizons < np.inf, initial=0) or 1
    with panels(path) as [ax]:
        if (outlook := statement._outlook) is None:
            ts = np.linspace(0, last, 128)
            n0 = statement.n0.ravel() if variables_of(statement.model) else statement.n0.item()
            plot.risk(statement.model, n0, ts, target=statement.target.item(), ax=ax)
        else:
            ts, least = np.linspace(0, last, 40), max(min(np.max(logs), 0) - 15, -500)
            risk_curve(ts, np.asarray(outlook.log_risk(statement.model, ts, least=least)), ax=ax)
        ax.plot(horizons, risk_heights(ax, logs), "o", color="black")
        if "log_cdf" in statement.intervals:
            bars = risk_heights(ax, np.array(statement.intervals["log_cdf"]))
            ax.vlines(horizons, *bars, color="black", linewidth=1, label="95 % interval")
            ax.legend(frameon=False, fontsize="small", loc="upper left")


def _with_uncertainty(model: Model, stored: StoredFit | None, is_grid: bool) -> dict[str, Any]:
    """The arguments of `risk_statement` that give a stored fit's intervals, if it has any."""
    if stored is None:
        return {"model": model}
    doubt = stored.doubt or "values vary" * is_grid
    if isinstance(model, Wrapper) and not stored.data:
        doubt = doubt or "you changed a value that the fit held fixed"
    if doubt:
        note(f"There are no intervals, because {doubt}.")
        return {"model": model}
    if stored.data:
        return {"model": fit_again(model, stored.data, free=stored.free, starts=1)}
    return {"model": model, "free": stored.free, "covariance": stored.covariance}


def _horizons(request: Request) -> np.ndarray:
    """Take the horizons out of the request, since they are not an axis of its grid."""
    horizons = np.atleast_1d(request.values.pop("horizon", parse_value("horizon", "10,50,100")))
    request.axes.pop("horizon", None)
    return horizons


def run(
    model: str | None,
    values: list[str] | None,
    horizon: str | None,
    risk: float,
    fit: Path | None,
    n0: str | None,
    target: str | None,
    format: str,
    plot: Path | None,
    changes: Changes,
) -> None:
    request, stored, series = requested(
        model, values, fit, changes, n0=n0, target=target, horizon=horizon
    )
    horizons = _horizons(request)
    check_plot(plot, request.axes, (0,))
    mesh = request.mesh()
    grid = request.model(mesh)
    if series is not None and (request.changes.stages or request.changes.pulses):
        note("Stages and pulses are on the clock of the counts. Horizons begin at the last count.")
    with waiting("Computing the risk"):
        tell(COMPILING)
        statement = risk_statement(
            **_with_uncertainty(grid, stored, bool(request.axes)),
            horizon=horizons,
            n0=start_in(mesh, grid) if series is None or request.has_start else None,
            counts=series,
            target=mesh.get("target", 0),
            risk=risk,
        )
    for text in statement.notes:
        note(text)

    mesh = request.mesh(trailing=1)
    if format != "table":
        print_columns(mesh | _columns(statement, format), format)
    elif request.axes:
        print_columns(request.varying(mesh) | _columns(statement, format), format)
    else:
        print(statement)
    note_failures(np.bincount(statement.status.ravel()), model=grid)
    if np.any(np.isnan(statement.values["log_cdf"]) & (statement.status == 0)) and not variables_of(
        grid
    ):
        note(
            f"The risk is left out where more than {MOST_HELD:,} states matter. "
            "`alleejax mte` reaches further."
        )
    if plot is not None:
        _draw(plot, statement)
