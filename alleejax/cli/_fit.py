"""`alleejax fit`."""

import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._numerics.names import unknown
from ..data._headings import USUAL
from ..data._observations import Counts, Establishments, Extinctions
from ..inference._comparison import allee_test
from ..inference._fit import Fit, fit
from ..inference._summary import remarks
from ..models._mean_field import Regime, fixed_points, regime
from ._figures import check_plot, panels
from ._printing import note, print_columns, print_json, short
from ._request import Request, listed, pairs
from ._stored_fit import stored

_FLAGS = {
    "round_counts": "--round-counts",
    "day_first": "--day-first or --month-first",
    "time_unit": "--time-unit",
}


def _read(
    files: dict[Any, list[Path] | None], named: dict[str, Any], options: dict[str, Any]
) -> list[Any]:
    kinds = [kind for kind, paths in files.items() if paths]
    if not kinds:
        raise ValueError("Give data, with --extinctions, --establishments or --counts.")
    known = [role for kind in kinds for role in USUAL[kind._kind]]
    for role in named.keys() - set(known):
        raise ValueError(unknown("role for a column", role, known))
    try:
        return [
            kind.read(path, **{k: x for k, x in named.items() if k in USUAL[kind._kind]}, **options)
            for kind in kinds
            for path in files[kind] or ()
        ]
    except ValueError as error:  # the remedy, as the command line spells it
        text = re.sub(r"(Name (?:it|one)) as (\w+)", r"\1 with --column \2=HEADING", str(error))
        text = re.sub(r"(Give|with|give an) (decimal|sheet|encoding)", r"\1 --\2", text)
        text = text.replace("or give its value", "or give its value with --n0 or --goal")
        raise ValueError(re.sub("|".join(_FLAGS), lambda x: _FLAGS[x[0]], text)) from None


def _intervals(result: Fit, landmarks: dict[str, float]) -> dict[str, Any]:
    found = {name: result.interval(name) for name in result.free}
    if np.isfinite(landmarks["threshold"]):  # where it vanishes, it has fallen to 0
        found["threshold"] = result.interval(
            lambda model: jax.numpy.nan_to_num(fixed_points(model).threshold)
        )
    return found


def run(
    model: str,
    values: list[str] | None,
    free: list[str] | None,
    extinctions: list[Path] | None,
    establishments: list[Path] | None,
    counts: list[Path] | None,
    column: list[str] | None,
    where: list[str] | None,
    n0: str | None,
    goal: str | None,
    intervals: bool,
    null: list[str] | None,
    replicates: int,
    starts: int,
    seed: int,
    format: str,
    plot: Path | None,
    **options: Any,
) -> None:
    request = Request(model, values)
    if request.axes or request.by_scales:
        raise ValueError(
            "A fit starts from one number for each of the model's own rates, not a list or scales."
        )
    check_plot(plot)
    held = dict(pairs(null))
    kept = [f"{k}={x}" for k, x in (dict(pairs(values)) | held).items()]
    without = Request(model, kept)
    named = dict(pairs(column, "role=heading", str.partition)) | {
        k: x for k, x in {"n0": n0, "goal": goal}.items() if x
    }
    options["where"] = {}
    for heading, value in pairs(where, "heading=value", str.partition):
        options["where"].setdefault(heading, []).append(value)
    files = {Extinctions: extinctions, Establishments: establishments, Counts: counts}
    data, names = _read(files, named, options), listed(free) or list(request.values)
    if held and not (held.keys() < set(names)):
        raise ValueError(
            "--null must fix some of the free parameters, and leave at least one free."
        )

    result = fit(request.model(request.values), data, free=names, starts=starts)
    landmarks = {k: float(x) for k, x in fixed_points(result.model)._asdict().items()}
    more: dict[str, Any] = {"regime": Regime(int(regime(result.model))).name, **landmarks}
    said = remarks(result, result._errors, result._optimum.trouble)
    if intervals:
        more["intervals"] = _intervals(result, landmarks)
    if held:
        plain = fit(
            without.model(without.values),
            data,
            free=[x for x in names if x not in held],
            starts=starts,
        )
        test = allee_test(jax.random.key(seed), result, plain, replicates=replicates)
        more["allee_test"] = {
            "null": held,
            "null_log_likelihood": plain.log_likelihood,
            "null_aic": plain.aic,
        }
        more["allee_test"] |= {
            "statistic": test.statistic,
            "p_value": test.p_value,
            "replicates": replicates,
        }

    if format == "table":
        print(result)
        print(
            f"\nregime {more['regime']}",
            *(f"{k} {short(x, 4)}" for k, x in landmarks.items() if x == x),
            sep=", ",
        )
        for name, (low, high) in more.get("intervals", {}).items():
            print(f"95 % profile interval for {short(name)}: {short(low, 4)} to {short(high, 4)}")
    elif format == "json":
        print_json(stored(model, request, result) | more | {"remarks": said})
    else:
        columns = {
            "parameter": names,
            "estimate": [*result.estimates.values()],
            "stderr": [*result.stderr.values()],
        }
        if intervals:
            columns |= {
                end: [more["intervals"][k][i] for k in names]
                for i, end in enumerate(["low", "high"])
            }
        columns["undetermined"] = [name in result.undetermined for name in names]
        shared = {
            "log_likelihood": result.log_likelihood,
            "aic": result.aic,
            "converged": result.converged,
        }
        print_columns({k: np.array(x) for k, x in (columns | shared).items()}, format)
    for text in [] if format == "table" else [*(str(x.origin) for x in data), *said]:
        note(text)
    if held and format != "json":
        (print if format == "table" else note)(str(test))
    if plot is not None:
        from .. import plot as drawings

        with panels(plot, len(data)) as axes:
            for i, ax in enumerate(axes):
                drawings.fit(result, data_set=i, ax=ax)
