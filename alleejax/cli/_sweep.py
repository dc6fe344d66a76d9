"""`alleejax sweep`."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import wkb
from .._output.text import unknown
from ..exact.planning._reach import MOST_HELD
from ..exact.quantities._elasticity import elasticity
from ..exact.quantities._establishment import solve_establishment
from ..exact.quantities._mte import log_mte, solve_mte
from ..exact.quantities._time_distribution import Request as DistributionRequest
from ..exact.quantities._time_distribution import solve_distribution
from ..exact.time.contour._window import Kind
from ..grids._sweep import sweep
from ..models._base import adjustable
from ..models._grid import numbers
from ..models._located import located
from ..models._mean_field import Regime, fixed_points, regime
from ..models._start import survey
from ..models._status import Status, check, first_failure, flag
from ..models._wrappers import variables_of
from ..simulation._simulate import simulate_extinction
from ._changes import Changes
from ._figures import check_plot, panels
from ._mte import draw
from ._printing import names, note, note_failures, print_columns
from ._request import Request, start_in
from ._values import listed

_OF_THE_MODEL: dict[str, Callable[[Any], jax.Array]] = {
    "wkb_log_mte": wkb.log_mte,
    "action": wkb.action,
    "validity": wkb.validity,
    "regime": regime,
    "threshold": lambda model: fixed_points(model).threshold,
    "capacity": lambda model: fixed_points(model).capacity,
}
# The other quantities, and the values that each needs.
_NEEDS = {
    "log_mte": [],
    "elasticity": [],
    "log_cdf": ["horizon"],
    "log_establishment": ["n0", "goal"],
    "simulate": ["t_max"],
}
_CHANCES = {"log_cdf": "risk by the horizon", "log_establishment": "chance to establish"}


def _quantities(
    model: Any, wanted: list[str], own: dict[str, Any], runs: int, key: Any
) -> dict[str, Any]:
    """The results, and a `status` that says why a point has none."""
    n0, target, of_model = start_in(own, model), own.get("target", 0), _OF_THE_MODEL
    if variables_of(model):
        of_model = of_model | {"action": functools.partial(wkb.action, n0=n0)}
    results = {name: of_model[name](model) for name in wanted if name in of_model}
    unlocated, founders = model, n0
    if variables_of(model):
        model, n0 = located(model, n0), None
        own = {name: x for name, x in own.items() if not name.startswith("n0")}
    status, start = check(model, numbers(**own)), numbers(n0=n0, target=target)
    if {"log_mte", "elasticity"} & set(wanted):
        results["log_mte"], solved = solve_mte(model, start)
        status = first_failure(status, solved)
    elif "simulate" in wanted and not variables_of(model):
        status = first_failure(status, survey(model, start)[1])
    if "elasticity" in wanted:
        derivatives = elasticity(model, lambda model: log_mte(model, n0, target=target))
        results |= {f"elasticity_{name}": x for name, x in adjustable(derivatives).items()}
    if "log_establishment" in wanted:
        chance = jax.device_put(solve_establishment(model, numbers(n0=n0, goal=own["goal"])))
        results["log_establishment"], status = chance.log, first_failure(status, chance.status)
    if "log_cdf" in wanted:
        asked = {**start, **numbers(t=own["horizon"])}
        risk = jax.device_put(solve_distribution(model, asked, Kind.CDF, DistributionRequest(None)))
        results["log_cdf"], status = risk.log, first_failure(status, risk.status)
    if "simulate" in wanted:
        data = simulate_extinction(key, unlocated, founders, runs=runs, t_max=own["t_max"])
        results["exhausted"] = data.exhausted.sum(axis=-1)  # type: ignore[union-attr]
        fair = (results["exhausted"] == 0) & ~jnp.isnan(data.time[..., 0])
        results["share_extinct"] = jnp.where(fair, data.extinct.mean(axis=-1, dtype=float), jnp.nan)
        status = first_failure(status, flag(jnp.isnan(data.time[..., 0]), Status.BAD_RATE))
    return results | {"status": status.astype(np.int8)}


def _count_statuses(status: Any) -> Any:
    """The number of points with each status. A store is read in parts, to fit in memory."""
    if status.size <= 2**24:
        return np.bincount(status.values.ravel(), minlength=len(Status))
    name, length = next((name, length) for name, length in status.sizes.items() if length > 1)
    halves = slice(length // 2), slice(length // 2, None)
    return sum(_count_statuses(status.isel({name: half})) for half in halves)


def _check_wanted(wanted: list[str], given: dict[str, Any]) -> None:
    for name in wanted:
        if name not in (*_NEEDS, *_OF_THE_MODEL):
            raise ValueError(unknown("quantity", name, [*_NEEDS, *_OF_THE_MODEL]))
        for need in _NEEDS.get(name, ()):
            if not any(x == need or x.startswith(f"{need}_") for x in given):
                raise ValueError(f"{name} needs a value for {need}, as in {need}=100.")
    if "target" in given and {"simulate", "log_establishment"} & set(wanted):
        raise ValueError(
            "simulate and log_establishment count extinction at 0, and take no target."
        )


def _print(given: dict[str, Any], data: Any, format: str) -> None:
    codes = {"regime": Regime, "status": Status}
    results = {k: names(x.values, codes[k]) if k in codes else x.values for k, x in data.items()}
    print_columns(given | results, format)


def run(
    model: str,
    values: list[str] | None,
    quantity: list[str] | None,
    n0: str | None,
    store: Path | None,
    runs: int,
    seed: int,
    chunk_size: int | None,
    format: str,
    plot: Path | None,
    changes: Changes,
) -> None:
    request = Request(
        model, values, changes, n0=n0, target=None, horizon=None, goal=None, t_max=None
    )
    wanted = listed(quantity) or ["log_mte"]
    _check_wanted(wanted, request.values)
    check_plot(plot, request.axes)
    if plot is not None and request.choices:
        raise ValueError(f"--plot needs one value for {', '.join(request.choices)}.")
    mesh = request.mesh(len(request.choices)) if store is None or plot is not None else {}
    labels = dict(zip(request.choices, np.ix_(*request.choices.values()), strict=True))
    record: dict[str, Any] = {"model": request.cls.__name__}
    record |= {name: str(x) for name, x in request.settings.items() if name not in labels}
    record |= changes.record()
    record |= {"runs": runs} if "simulate" in wanted else {}

    def fn(key: Any = None, **point: Any) -> dict[str, Any]:
        chosen = {name: point[name] for name in request.choices}
        point = {name: point[name] for name in request.values}
        own = {name: x for name, x in point.items() if name in request.own}
        return _quantities(request.model(point, **chosen), wanted, own, runs, key)

    key = jax.random.key(seed) if "simulate" in wanted else None
    axes = record | request.values | request.choices
    try:
        data = sweep(fn, axes, store=store, key=key, chunk_size=chunk_size)
    except OSError as error:
        if store is None or not store.is_dir():
            raise
        raise OSError(
            f"{store}: {error.strerror or error}. "
            "What is done is kept; the same command goes on from there."
        ) from None
    if store is None:
        _print((request.varying(mesh) if format == "table" else mesh) | labels, data, format)
    else:
        note(f"{store} holds {', '.join(map(str, data))} at {data['status'].size:,} points.")
    note_failures(_count_statuses(data["status"]), MOST_HELD if "log_cdf" in wanted else None)
    if "exhausted" in data and data["exhausted"].any():
        note("share_extinct is NaN where runs were out of budget, which `exhausted` counts.")
    if plot is not None:
        first = next(name for name in [*wanted, "share_extinct", "log_mte"] if name in data)
        _draw(plot, request.axes, first, data[first].values)


def _draw(path: Path, axes: dict[str, Any], name: str, values: np.ndarray) -> None:
    from .. import plot

    if name in ("log_mte", "wkb_log_mte"):
        return draw(path, axes, values, label="exact" if name == "log_mte" else "WKB")
    if name in _CHANCES:
        name, values = f"log₁₀ {_CHANCES[name]}", values / math.log(10)
    (xlabel, x), (ylabel, y) = [*axes.items(), (name, values)][:2]
    with panels(path) as [ax]:
        if len(axes) == 1:
            plot.curve(x, y, xlabel=xlabel, ylabel=ylabel, ax=ax)
            if name == "regime":
                ax.set_yticks(codes := np.unique(values), [Regime(x).name for x in codes])
        elif name == "regime":
            plot.regimes(x, y, values, xlabel=xlabel, ylabel=ylabel, ax=ax)
        else:
            plot.heat_map(x, y, values, xlabel=xlabel, ylabel=ylabel, label=name, ax=ax)
