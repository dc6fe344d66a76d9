"""The model of a command that may take it from a stored fit."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..assessment._statement import only_series
from ..data._observations import Counts
from ..models._by_name import WRAPPERS
from ._changes import Changes
from ._printing import note
from ._request import Request, model_class
from ._stored_fit import StoredFit, load
from ._values import pairs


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
    if given.keys() & fit.parameters.keys():
        fit = fit._replace(data=())
    absent = {name for names in WRAPPERS.values() for name in names} - fit.parameters.keys()
    if added := sorted(absent & given.keys()):
        fit = fit._replace(doubt=f"the fit was made without {', '.join(added)}")
    return fit, model or fit.model, [f"{k}={x}" for k, x in (fit.parameters | given).items()]


def last_time(series: Counts) -> float:
    return float(
        np.max(np.asarray(series.time), where=~np.isnan(series._in_total().count), initial=-np.inf)
    )


def on_the_counts_clock(times: Sequence[float], series: Counts | None) -> np.ndarray:
    """If all the times precede the first count, they are taken as times since the last one."""
    if series is None or not len(times) or max(times) >= np.nanmin(series.time):
        return np.array(times)
    note(
        "Those times are before the first count, so they are counted from the last, at "
        f"{last_time(series):g}."
    )
    return np.add(times, last_time(series))


def _with_changes(stored: StoredFit, given: Changes, series: Counts | None) -> StoredFit:
    own = stored.changes
    if given.stages or given.period is not None:
        if own.stages:
            raise ValueError(
                "The fit has stages of its own, so --stage and --period cannot be given."
            )
        own = own._replace(stages=given.stages, period=given.period)
        stored = stored._replace(doubt="the fit was made without stages")
    if given.pulses:
        times = on_the_counts_clock([x[0] for x in given.pulses], series)
        more = [(t, *x[1:]) for t, x in zip(times.tolist(), given.pulses, strict=True)]
        own = own._replace(pulses=[*own.pulses, *more])
        # Pulses after the data change neither the likelihood nor the estimates.
        is_past = series is None or times.min() < last_time(series)
        if series is not None and is_past:
            note(f"A pulse at {times.min():g} is before the last count, at {last_time(series):g}.")
        if is_past or any(name.startswith("pulse_survival") for name in stored.free):
            stored = stored._replace(doubt="the fit was made without these pulses")
    return stored._replace(changes=own)


def requested(
    model: str | None,
    values: list[str] | None,
    fit: Path | None,
    changes: Changes,
    **own: str | None,
) -> tuple[Request, StoredFit | None, Counts | None]:
    """The request; the stored fit, if there is one; and its counts, if they are one series."""
    stored = series = None
    if fit is None and model is not None and model.lower().endswith(".json"):
        fit, model = Path(model), None
    if fit is not None:
        series = only_series((stored := load(fit)).data)
        stored = _with_changes(stored, changes, series)
        has_start = own["n0"] is not None or any(
            x.startswith("n0=") for x in [model or "", *(values or [])]
        )
        if not has_start and series is None:
            own["n0"] = str(stored.last_count or "") or None
        stored, model, values = _from_fit(fit, stored, model, values or [])
        changes = stored.changes
    if model is None:
        raise ValueError("Give a MODEL with its values, or --fit FILE.")
    return Request(model, values, changes, **own), stored, series
