"""`alleejax risk`."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import concrete
from .._output.progress import tell, waiting
from .._output.text import table
from ..assessment._from_counts import Outlook
from ..assessment._risk import VIABLE, statement
from ..assessment._uncertainty import Intervals, Question, by_delta_method, by_profile
from ..data._observations import Counts
from ..exact.filtering._future import Series
from ..exact.tables._reach import MOST_HELD
from ..inference._fit import fit as fit_again
from ..models._base import parameters
from ..models._environments import is_changing
from ..models._observed import observer, unobserved
from ..models._regimes import since
from ..models._wrappers import Wrapper, is_fluctuating, title
from ._figures import check_plot, panels
from ._mte import exact
from ._printing import (
    Shown,
    from_log,
    note,
    note_failures,
    print_columns,
    short,
    time_text,
)
from ._request import WRAPPERS, Request, model_class, pairs, parse_value
from ._stored_fit import StoredFit, load

# What each logarithm is called once it is undone.
_UNLOGGED = {
    "log_cdf": "risk",
    "log_mte": "mte",
    "log_median": "median",
    "log_time_5": "time_5",
    "log_time_95": "time_95",
}
_TIMES = {
    "log_median": "median time",
    "log_time_5": "90 % range, from",
    "log_time_95": "            to",
    "log_mte": "mean time",
}


def _class_name(model: str) -> str:
    return model.rpartition(":")[2] if ":" in model else model_class(model).__name__


def _from_fit(
    path: Path, fit: StoredFit, model: str | None, values: list[str]
) -> tuple[StoredFit, str, list[str]]:
    """The fit, and the arguments that it stands for, under those that the user gave."""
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
    # With another value held fixed, the estimates are no longer those of these data.
    fit = fit._replace(data=()) if given.keys() & fit.parameters.keys() else fit
    absent = {name for names in WRAPPERS.values() for name in names} - fit.parameters.keys()
    if added := sorted(absent & given.keys()):
        fit = fit._replace(doubt=f"the fit was made without {', '.join(added)}")
    return fit, model or fit.model, [f"{k}={x}" for k, x in (fit.parameters | given).items()]


class _Findings(NamedTuple):
    """`found` is from `statement`. `ends` is empty where there are no intervals."""

    model: Any
    start: np.ndarray
    horizons: np.ndarray
    found: dict[str, Any]
    ends: dict[str, Any]

    def text(self, name: str, i: int = 0) -> str:
        """One value, with its interval if it has one."""
        show = time_text if name in _UNLOGGED else short
        value, *bounds = (np.ravel(x)[i] for x in (self.found[name], *self.ends.get(name, ())))
        if name == VIABLE and not np.isfinite(value):
            return "no size is enough" if value > 0 else "out of reach"
        if not bounds or np.isnan(bounds).any():
            return show(value)
        return f"{show(value)} ({show(bounds[0])} to {show(bounds[1])})"

    def columns(self, format: str) -> dict[str, Any]:
        show = time_text if format == "table" else from_log
        columns: dict[str, Any] = {"n0": self.start, "horizon": self.horizons}
        columns |= {plain: Shown(self.found[name], show) for name, plain in _UNLOGGED.items()}
        for name, x in self.found.items():
            if format != "table" or name == VIABLE or name.startswith("risk_"):
                columns[name] = x
        for name, bounds in self.ends.items():
            for side, x in zip(("low", "high"), bounds, strict=True):
                shown = Shown(x, show) if name in _UNLOGGED else x
                columns[f"{_UNLOGGED.get(name, name)}_{side}"] = shown
        return columns


def _print_statement(findings: _Findings, origin: str, limit: float, target: float) -> None:
    model, start, horizons, found, ends = findings
    brackets = " In brackets: 95 % intervals from the fit." if ends else ""
    print(f"{title(model)}, from {origin or f'a size of {short(start.item())}'}.{brackets}")

    titles = {
        "log_cdf": f"risk of falling to {short(target)}" if target else "risk of extinction",
        VIABLE: f"minimum viable population, for a risk of {limit:g}",
    }
    rows = [[short(t), *(findings.text(x, i) for x in titles)] for i, t in enumerate(horizons)]
    print("", *table([["horizon", *titles.values()], *rows], names=0), "", sep="\n")

    print(*table([[label, findings.text(x)] for x, label in _TIMES.items()], names=2), sep="\n")
    if np.any(found["log_mte"] == np.inf):
        print("inf: the population may never die out, or its mean time diverges.")

    kinds = ("risk_elasticity", "elasticity")
    names = parameters(unobserved(model))
    slopes = {k: [np.ravel(found[f"{kind}_{k}"])[-1] for kind in kinds] for k in names}
    order = sorted(slopes, key=lambda name: -abs(np.nan_to_num(slopes[name][0])))
    rows = [[short(name), *(short(x, 3) for x in slopes[name])] for name in order]
    print("\nElasticities: the change, in per cent, when a parameter rises by one per cent.")
    print(*table([["parameter", f"risk by {short(horizons[-1])}", "mean time"], *rows]), sep="\n")


def _intervals(stored: StoredFit, model: Any, asked: Question) -> Intervals:
    if stored.data:
        return by_profile(fit_again(model, stored.data, free=stored.free, starts=1), asked)
    ends = by_delta_method(model, stored.free, stored.covariance, asked)
    if np.any(ends["log_mte"][1] > ends["log_mte"][0] + np.log(100)):
        note(
            "The fit leaves the mean time open by a factor of over 100, so these intervals, by the "
            "delta method, are rough. Run `alleejax fit` again to get profile intervals."
        )
    return ends


def _draw(path: Path, findings: _Findings, target: Any, outlook: Outlook | None) -> None:
    from .. import plot
    from ..plot._population import risk_curve, risk_heights

    model, start, horizons, found, ends = findings
    last = np.max(horizons, where=horizons < np.inf, initial=0) or 1
    with panels(path) as [ax]:
        if outlook is None:
            plot.risk(model, start.item(), np.linspace(0, last, 128), target=target, ax=ax)
        else:
            ts, least = np.linspace(0, last, 40), min(np.max(found["log_cdf"]), 0) - 15
            risk_curve(ts, np.asarray(outlook.log_risk(model, ts, least=max(least, -500))), ax=ax)
        ax.plot(horizons, risk_heights(ax, found["log_cdf"]), "o", color="black")
        if "log_cdf" in ends:
            bars = risk_heights(ax, np.array(ends["log_cdf"]))
            ax.vlines(horizons, *bars, color="black", linewidth=1, label="95 % interval")
            ax.legend(frameon=False, fontsize="small", loc="upper left")


def _statement(
    model: Any, start: np.ndarray, horizons: np.ndarray, target: Any, risk: float, is_grid: bool
) -> dict[str, np.ndarray]:
    """Environmental noise gives the size a long tail, which the exact methods may not reach."""
    if is_grid or is_changing(model) or not is_fluctuating(model):
        return statement(model, start, horizons, target, risk)
    outlook = Outlook.from_size(start.item(), horizons, float(target), risk)
    found = statement(model, start, horizons, target, risk, outlook.viable_sizes(model, horizons))
    if not any(np.isnan(found[name]).any() for name in ("log_cdf", *_TIMES)):
        return found
    note("Large sizes were coarsened, so these results have three digits.")
    return outlook.statement(model)


def _of_wrapped_fit(
    outlook: Outlook, model: Any, stored: StoredFit | None
) -> tuple[_Findings, str]:
    """With where it starts from, in words. The times get no intervals."""
    low, start, high = outlook.starts(model, np.array([0.025, 0.5, 0.975]))
    origin = (
        f"a true size of about {short(start)} ({short(low)} to {short(high)})" * (low < high).item()
    )
    found, ends = outlook.statement(model), {}
    if stored is not None and stored.data:
        ends = outlook.intervals(
            fit_again(model, stored.data, free=stored.free, starts=1), found["log_cdf"]
        )
    elif stored is not None:
        note("There are no intervals, because you changed a value that the fit held fixed.")
    return _Findings(model, start[None], outlook.horizons, found, ends), origin


def _series_to_start_from(stored: StoredFit) -> Counts | None:
    """The fit's one series, unless it has surely died out."""
    may_miss_all = bool({"detection", "effort"} & stored.parameters.keys())
    if stored.series is None or stored.last_count or may_miss_all:
        return concrete(stored.series)
    note("The series ended at 0, so the start is not its last count. See --n0.")
    return None


def _with_stages(stored: StoredFit, given: list[str] | None) -> StoredFit:
    if given and stored.stages:
        raise ValueError("The fit has stages of its own, so --stage cannot be given.")
    return (
        stored._replace(stages=given, doubt="the fit was made without stages") if given else stored
    )


def _horizons(request: Request) -> np.ndarray:
    """They leave the request, since they are no axis of its grid."""
    horizons = np.atleast_1d(request.values.pop("horizon", parse_value("horizon", "10,50,100")))
    request.axes.pop("horizon", None)
    if not np.all(horizons >= 0):
        raise ValueError("A horizon must be at least 0.")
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
    stage: list[str] | None,
) -> None:
    stored = series = None
    if fit is None and model is not None and model.lower().endswith(".json"):
        fit, model = Path(model), None
    if fit is not None:
        stored = _with_stages(load(fit), stage)
        if n0 is None and not any(x.startswith("n0=") for x in [model or "", *(values or [])]):
            series, n0 = _series_to_start_from(stored), str(stored.last_count or "") or None
        stored, model, values = _from_fit(fit, stored, model, values or [])
        stage = stored.stages
    if model is None:
        raise ValueError("Give a MODEL with its values, or --fit FILE.")
    request = Request(model, values, stage, n0=n0, target=target, horizon=horizon)
    horizons = _horizons(request)
    check_plot(plot, request.axes, (0,))
    mesh = request.mesh(trailing=1)
    grid, floor = request.model(mesh), mesh.get("target", 0)

    is_hidden = series is not None and observer(grid) is not None
    if is_hidden and request.axes:
        raise ValueError("The true size is uncertain. To vary a value, also give --n0.")
    if series is not None and request.at:
        note("The stages are on the clock of the counts, and horizons begin at the last count.")
        grid = since(grid, series.time[Series.of(series).last[0]]) if request.axes else grid
    start, _, status = exact(grid, mesh | {"n0": 0} if is_hidden else mesh, needed=False)
    start = np.atleast_1d(start)  # so that what is out of reach is NaN, and no error
    outlook, origin = None, ""
    if stored is not None and isinstance(grid, Wrapper) and not request.axes:
        outlook = Outlook.from_size(start.item(), horizons, float(floor), risk)
        outlook = outlook if series is None else outlook._replace(counts=series, is_exact=False)
    if stored is not None and (stored.doubt or request.axes):
        note(f"There are no intervals, because {stored.doubt or 'values vary'}.")
        stored = None
    with waiting("Computing the risk"):
        tell("the first run for a model compiles, which takes some seconds")
        if outlook is not None:
            findings, origin = _of_wrapped_fit(outlook, grid, stored)
        else:
            found, ends = _statement(grid, start, horizons, floor, risk, bool(request.axes)), {}
            if stored is not None:
                asked = Question(start.item(), horizons, float(floor), risk)
                ends = _intervals(stored, grid, asked)
            findings = _Findings(grid, start, horizons, found, ends)

    if format != "table":
        print_columns(mesh | findings.columns(format), format)
    elif request.axes:
        print_columns(request.varying(mesh) | findings.columns(format), format)
    else:
        _print_statement(findings, origin, risk, float(floor))
    note_failures(np.bincount(status.ravel()))
    if np.any(np.isnan(findings.found["log_cdf"]) & (status == 0)):
        note(
            f"The risk is left out where more than {MOST_HELD:,} states matter. "
            "`alleejax mte` reaches further."
        )
    if plot is not None:
        _draw(plot, findings, floor, outlook)
