"""`alleejax risk`."""

from pathlib import Path
from typing import Any

import numpy as np

from .._numerics.names import table
from ..exact._planning import MOST_STATES
from ..inference._risk import assess, intervals
from ..models._base import parameters
from ._figures import check_plot, panels
from ._mte import exact
from ._printing import Shown, from_log, note, note_failures, print_columns, short, time_text
from ._request import Request, model_class, pairs, parse_value
from ._stored_fit import StoredFit, load

# What each logarithm is called once it is undone.
_UNLOGGED = {
    "log_cdf": "risk",
    "log_mte": "mte",
    "log_median": "median",
    "log_time_5": "time_5",
    "log_time_95": "time_95",
}
_VIABLE = "minimum_viable_population"


def _class_name(model: str) -> str:
    return model.rpartition(":")[2] if ":" in model else model_class(model).__name__


def _from_fit(path: Path, model: str | None, values: list[str]) -> tuple[StoredFit, str, list[str]]:
    """The fit, and the arguments that it stands for, under those that the user gave."""
    fit = load(path)
    if model is not None and "=" in model:
        values, model = [model, *values], None
    if model is None and ":" in fit.model:
        raise ValueError(f"{path} is of the model {fit.model}. To run that file, give it as MODEL.")
    if model is not None and model_class(model).__name__ != _class_name(fit.model):
        raise ValueError(f"{path} is a fit of {fit.model}, not of {model}.")
    for text in fit.units:
        note(f"In the fit, {text}, and so are the times here.")
    given = dict(pairs(values))
    if changed := [name for name in fit.free if name in given]:
        fit = fit._replace(doubt=f"you changed the estimate of {', '.join(changed)}")
    return fit, model or fit.model, [f"{k}={x}" for k, x in (fit.parameters | given).items()]


def _report(
    model: Any,
    start: float,
    horizon: np.ndarray,
    limit: float,
    found: dict[str, Any],
    ends: dict[str, Any],
) -> None:
    def text(name: str, i: int = 0) -> str:
        show = time_text if name in _UNLOGGED else short
        value, *bounds = (np.ravel(x)[i] for x in (found[name], *ends.get(name, ())))
        if name == _VIABLE and not np.isfinite(value):
            return "none is" if value > 0 else "out of reach"
        return show(value) + (
            f" ({show(bounds[0])} to {show(bounds[1])})"
            if bounds and not np.isnan(bounds).any()
            else ""
        )

    print(
        f"{type(model).__name__}, from a size of {short(start)}."
        + " In brackets: 95 % intervals from the fit." * bool(ends)
    )
    viable = [_VIABLE] * (_VIABLE in found)
    rows = [
        [
            "horizon",
            "risk of extinction",
            *(f"minimum viable population, for a risk of {limit:g}" for _ in viable),
        ]
    ]
    rows += [
        [short(t), *(text(name, i) for name in ["log_cdf", *viable])] for i, t in enumerate(horizon)
    ]
    print("", *table(rows, names=0), "", sep="\n")
    titles = {
        "log_median": "median time",
        "log_time_5": "90 % range, from",
        "log_time_95": "            to",
        "log_mte": "mean time",
    }
    print(*table([[title, text(name)] for name, title in titles.items()], names=2), sep="\n")
    if np.any(found["log_mte"] == np.inf):
        print("inf: the population may never die out, or its mean time diverges.")
    slopes = {
        k: [np.ravel(found[f"{kind}_{k}"])[-1] for kind in ("risk_elasticity", "elasticity")]
        for k in parameters(model)
    }
    order = sorted(slopes, key=lambda name: -abs(np.nan_to_num(slopes[name][0])))
    print("\nElasticities: the change, in per cent, when a parameter rises by one per cent.")
    rows = [
        ["parameter", f"risk by {short(horizon[-1])}", "mean time"],
        *([short(k), *(short(x, 3) for x in slopes[k])] for k in order),
    ]
    print(*table(rows), sep="\n")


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
) -> None:
    stored = None
    if fit is None and model is not None and model.lower().endswith(".json"):
        fit, model = Path(model), None
    if fit is not None:
        stored, model, values = _from_fit(fit, model, values or [])
        if n0 is None and "n0" not in dict(pairs(values)) and stored.last_count:
            n0 = str(stored.last_count)
    if model is None:
        raise ValueError("Give a MODEL with its values, or --fit FILE.")
    request = Request(model, values, n0=n0, target=target, horizon=horizon)
    horizons = np.atleast_1d(request.values.pop("horizon", parse_value("horizon", "10,50,100")))
    request.axes.pop("horizon", None)
    if not np.all(horizons >= 0):
        raise ValueError("A horizon must be at least 0.")
    check_plot(plot, request.axes, (0,))
    mesh = request.mesh(trailing=1)
    grid, floor = request.model(mesh), mesh.get("target", 0)
    start, _, status = exact(grid, mesh, needed=False)
    start = np.atleast_1d(start)  # so that what is out of reach is NaN, and no error
    found, ends = assess(grid, start, horizons, floor, risk), {}
    if stored is not None and (stored.doubt or request.axes):
        note(f"There are no intervals, because {stored.doubt or 'values vary'}.")
    elif stored is not None:
        ends = intervals(grid, stored.free, stored.covariance, start, horizons, floor, risk)

    if format == "table" and not request.axes:
        _report(grid, start.item(), horizons, risk, found, ends)
    else:
        show = time_text if format == "table" else from_log
        columns = {
            **({k: mesh[k] for k in request.axes} if format == "table" else mesh),
            "n0": start,
            "horizon": horizons,
        }
        columns |= {plain: Shown(found[name], show) for name, plain in _UNLOGGED.items()}
        columns |= {
            k: x
            for k, x in found.items()
            if format != "table" or k == _VIABLE or k.startswith("risk_")
        }
        for name, bounds in ends.items():
            for side, x in zip(("low", "high"), bounds, strict=True):
                columns[f"{_UNLOGGED.get(name, name)}_{side}"] = (
                    Shown(x, show) if name in _UNLOGGED else x
                )
        print_columns(columns, format)
    note_failures(np.bincount(status.ravel()))
    if np.any(np.isnan(found["log_cdf"]) & (status == 0)):
        note(
            f"The risk is left out where more than {MOST_STATES:,} states matter. "
            "`alleejax mte` reaches further."
        )
    if plot is not None:
        from .. import plot as drawings

        with panels(plot) as [ax]:
            drawings.risk(
                grid,
                start.item(),
                np.linspace(0, np.max(horizons, where=horizons < np.inf, initial=0) or 1, 128),
                target=floor,
                ax=ax,
            )
            if "log_cdf" in ends:
                ax.vlines(horizons, *np.exp(ends["log_cdf"]), color="black", linewidth=1)
            ax.plot(horizons, np.exp(found["log_cdf"]), "o", color="black")
