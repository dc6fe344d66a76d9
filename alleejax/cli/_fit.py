"""`alleejax fit`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._output.numbers import short
from .._output.progress import tell, waiting
from .._output.warning import ignoring
from ..data._observations import Counts, Establishments, Extinctions
from ..inference._comparison import allee_test
from ..inference._dispersion import REMEDY
from ..inference._fit import Fit, fit
from ..inference._starts import find_starts, has_starts
from ..inference._summary import remarks
from ..models._base import Model
from ..models._by_name import required_names, wrapping_names
from ..models._mean_field import Regime, fixed_points, regime
from ..models._observed import observer
from ..models._paper import Cooperative
from ..models._wrappers import variables_of
from ._changes import Changes
from ._data import conditions, named_columns, read_files, what_was_read
from ._figures import check_plot, panels
from ._printing import COMPILING, note, print_columns, print_json
from ._request import SCALES, Request, model_class
from ._stored_fit import stored
from ._values import listed, pairs

# This warning is ignored, since the fit's remarks repeat it.
_AMONG_THE_REMARKS = ".*" + REMEDY[:30]


def _threshold(model: Any) -> jax.Array:
    """The Allee threshold, continued as 0 where the effect is weak, so that it can be profiled.

    It stays NaN where it has met the capacity, and both have vanished.
    """
    threshold, capacity = fixed_points(model)
    return jax.numpy.where(jax.numpy.isnan(threshold) & (capacity > 0), 0, threshold)


def _intervals(result: Fit) -> dict[str, Any]:
    intervals = {}
    for name in result._coordinates.free:
        tell(f"the profile of {name}")
        intervals[name] = result.interval(name)
    if not variables_of(result.model) and np.isfinite(fixed_points(result.model).threshold):
        intervals["threshold"] = result.interval(_threshold)
    return intervals


def _test(
    result: Fit, without: Request, held: dict[str, str], seed: int, starts: int, replicates: int
) -> dict[str, Any]:
    free = [name for name in result.free if name not in held]
    null = fit(without.model(without.values), result.data, free=free, starts=starts)
    test = allee_test(jax.random.key(seed), result, null, replicates=replicates)
    of_null = {"null": held, "null_log_likelihood": null.log_likelihood, "null_aic": null.aic}
    return of_null | {"statistic": test.statistic, "p_value": test.p_value, "summary": str(test)}


def _print_table(result: Fit, more: dict[str, Any]) -> None:
    print(result)
    if "regime" in more:
        landmarks = [f"{k} {short(more[k], 4)}" for k in ("threshold", "capacity") if more[k] > 0]
        print(f"\nregime {more['regime']}", *landmarks, sep=", ")
    for name, (low, high) in more.get("intervals", {}).items():
        print(f"95 % profile interval for {short(name)}: {short(low, 4)} to {short(high, 4)}")


def _print_csv(result: Fit, more: dict[str, Any]) -> None:
    names, errors = result._coordinates.free, result._errors
    columns: dict[str, Any] = {
        "parameter": names,
        "estimate": errors.values,
        "stderr": errors.stderr,
    }
    if "intervals" in more:
        columns["low"], columns["high"] = np.transpose([more["intervals"][k] for k in names])
    columns["undetermined"] = errors.reasons != ""
    columns |= {name: getattr(result, name) for name in ("log_likelihood", "aic", "converged")}
    print_columns({name: np.array(x) for name, x in columns.items()}, "csv")


def _as_items(values: Mapping[str, object]) -> list[str]:
    return [f"{name}={x}" for name, x in values.items()]


def _lacking(cls: type[Model], given: dict[str, str], free: list[str]) -> list[str]:
    """The free parameters of a built-in model that have neither a value nor a default."""
    if not has_starts(cls) or (cls is Cooperative and SCALES & given.keys()):
        return []
    needed = [*required_names(cls), *wrapping_names(cls)]
    return [name for name in free or required_names(cls) if name in needed and name not in given]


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
    changes: Changes,
    **options: Any,
) -> None:
    values, held = values or [], dict(pairs(null))
    lacking = _lacking(model_class(model), dict(pairs(values)), listed(free))
    # With ones in place of the starts, the names are checked before the data are read.
    request = Request(model, values + _as_items(dict.fromkeys(lacking, 1)), changes)
    if request.axes or request.by_scales:
        raise ValueError(
            "A fit starts from one number for each of the model's own rates, not a list or scales."
        )
    check_plot(plot)
    named, variables = named_columns(column), variables_of(request.model(request.values))
    if variables and (held or plot is not None):
        raise ValueError("--null and --plot take a model of one variable.")
    named |= {role: x for role, x in {"n0": n0, "goal": goal}.items() if x}
    files = {Extinctions: extinctions, Establishments: establishments, Counts: counts}
    if options["repeat_visits"] and observer(request.model(request.values)) is None:
        raise ValueError("Repeat visits differ by errors, so add detection=, effort= or error=.")
    are_estimates = "error" in request.wrapping & request.values.keys()
    options |= {"where": conditions(where), "whole": not are_estimates}
    if changes.slopes:
        named["covariates"] = list(changes.values)
    data = read_files(files, named, options, variables)
    changes = changes.with_covariates_of(data)
    if lacking:
        given = {name: x for name, x in request.values.items() if name not in lacking}
        values = values + _as_items(find_starts(request.cls, data, lacking, given))
    request = Request(model, values, changes)
    start, names = request.model(request.values), listed(free) or list(request.values)
    # A slope is free, unless it is given a value and --free leaves it out.
    names += [x for x in changes.slope_names if x not in names and x not in request.values]
    without = Request(model, _as_items(dict(pairs(values)) | held), changes)
    if held and not (held.keys() < set(names)):
        raise ValueError(
            "--null must fix some of the free parameters, and leave at least one free."
        )

    for each in data:
        note(what_was_read(each))
    with waiting("Fitting"), ignoring(_AMONG_THE_REMARKS):
        tell(COMPILING)
        result = fit(start, data, free=names, starts=starts)
    more: dict[str, Any] = {}
    if not variables:
        more["regime"] = Regime(int(regime(result.model))).name
        more |= {name: float(x) for name, x in fixed_points(result.model)._asdict().items()}
    if held:
        note(
            f"The test fits {replicates:,} simulated data sets (--replicates). It can take minutes."
        )
    try:  # a failure here is no reason to lose the fit
        with waiting("Finding intervals, or testing"), ignoring(_AMONG_THE_REMARKS):
            if intervals:
                more["intervals"] = _intervals(result)
            if held:
                more["allee_test"] = _test(result, without, held, seed, starts, replicates)
    except ValueError as error:
        note(f"Only the fit is reported. {error}")

    said = remarks(result, result._errors, result._optimum.trouble)
    if format == "table":
        _print_table(result, more)
    elif format == "json":
        print_json(stored(model, request, result) | more | {"remarks": said})
    else:
        _print_csv(result, more)
    if format != "table":
        for text in said:
            note(text)
    if "allee_test" in more:
        (print if format == "table" else note)(more["allee_test"]["summary"])
    if plot is not None:
        from .. import plot as drawings

        with panels(plot, len(data)) as axes:
            for i, ax in enumerate(axes):
                drawings.fit(result, data_set=i, ax=ax)
