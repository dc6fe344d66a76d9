"""The JSON that `alleejax fit` writes and `alleejax risk` reads."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import __version__
from ..data._observations import Counts, Establishments, Extinctions
from ..data._origin import CLOCKS
from ..models._base import adjustable
from ..models._wrappers import layers, variables_of
from ._changes import Changes
from ._request import Request

FORMAT, FORMAT_VERSION = "alleejax fit", 3
_OF_THE_FIT = "free estimates stderr covariance log_likelihood aic converged undetermined"
_OF_THE_FIT += " tolerance log_likelihood_error"
_KINDS = {x._kind: x for x in (Counts, Establishments, Extinctions)}
_COLUMNS = {
    "counts": ("time", "count", "series"),
    "establishments": ("n0", "established", "goal"),
    "extinctions": ("n0", "time", "extinct", "last_seen"),
}
# From version 3 on, and only where there are any.
_OPTIONAL = ("added", "se", "added_before")
# The data are embedded. As text, 10⁷ rows take about this much.
_MOST_BYTES = 10**9


def _last_count(data: tuple[Any, ...]) -> float | None:
    """The latest count, where the data are one series that is still alive."""
    if len(data) != 1 or not isinstance(data[0], Counts) or len(data[0].names or ()) > 1:
        return None
    if isinstance(data[0].count, dict):
        return None
    time, count = np.asarray(data[0].time), np.asarray(data[0].count)
    return float(count[np.argmax(np.where(np.isnan(count), -np.inf, time))]) or None


def _values(data: Any) -> dict[str, Any]:
    columns = {name: getattr(data, name) for name in _COLUMNS[data._kind]}
    return columns | {
        name: x
        for name in _OPTIONAL
        if (x := getattr(data, name, None)) is not None and x is not False
    }


def stored(model: str, request: Request, result: Any) -> dict[str, Any]:
    sources = [
        {
            "kind": x._kind,
            "file": x.origin.name,
            "rows": x.shape[0],
            "columns": x.origin.columns,
            "notes": x.origin.notes,
            "values": _values(x),
        }
        for x in result.data
    ]
    changes = Changes.of(result.model)
    values = adjustable(result.model)
    values = {k: x for k, x in values.items() if k in changes.slope_names or not k.endswith("]")}
    newer = {name: x for name, x in changes._asdict().items() if x and name != "stages"}
    # What version 2 can hold is written so, and opens in the releases that read only that.
    is_newer = newer or any(x["values"].keys() & _OPTIONAL for x in sources)
    is_newer = is_newer or bool(variables_of(result.model))
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION if is_newer else 2,
        "alleejax_version": __version__,
        "model": model,
        "wrappers": [type(x).__name__ for x in layers(result.model)][-2::-1],
        "parameters": {**values, **request.settings},
        "stages": changes.stages,
        **({"changes": newer} if is_newer else {}),
        **{name: getattr(result, name) for name in _OF_THE_FIT.split()},
        "data": sources,
        "last_count": _last_count(result.data),
    }


class StoredFit(NamedTuple):
    """A fit as it is read back. `doubt` says why its covariance cannot be used, or is empty.

    Version 1 holds no `data`. The wrappers follow from the names of the `parameters`.
    """

    model: str
    parameters: dict[str, Any]
    free: list[str]
    covariance: np.ndarray
    last_count: float | None
    doubt: str
    units: list[str]
    data: tuple[Any, ...]
    changes: Changes


def _embedded(source: dict[str, Any]) -> Any:
    """The observations in a stored fit, where NaN is null and an infinity is text."""

    def column(x: Any) -> Any:
        return {k: column(y) for k, y in x.items()} if isinstance(x, dict) else np.array(x, float)

    given = source["values"].items()
    columns = {k: x if x is None or k == "added_before" else column(x) for k, x in given}
    return _KINDS[source["kind"]](**columns)


def _parsed(record: dict[str, Any]) -> StoredFit:
    values, free = dict(record["parameters"]), list(record["free"])
    changes = Changes([str(x) for x in record.get("stages", ())], **record.get("changes", {}))
    has_lists = changes.stages or changes.pulses
    values |= {name: float(values[name]) for name in free if name in values or not has_lists}
    size = sum(np.size(record["estimates"][name]) for name in free) if has_lists else len(free)
    covariance = np.array(record["covariance"], float).reshape(size, size)
    loose = ", ".join(record["undetermined"])
    doubt = f"the data do not determine {loose}" * bool(loose)
    doubt = doubt if record["converged"] else "the fit did not converge"
    units = sorted({x for data in record["data"] for x in data["notes"] if x.startswith(CLOCKS)})
    data = tuple(map(_embedded, record["data"])) if record["format_version"] > 1 else ()
    model, last_count = str(record["model"]), record["last_count"]
    return StoredFit(model, values, free, covariance, last_count, doubt, units, data, changes)


def load(path: Path) -> StoredFit:
    with open(path, "rb") as file:
        content = file.read(min(path.stat().st_size or _MOST_BYTES, _MOST_BYTES))
    try:
        record = json.loads(content)
        if record["format"] != FORMAT:
            raise KeyError
        if record["format_version"] <= FORMAT_VERSION:
            return _parsed(record)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError(f"{path} is not what `alleejax fit --format json` writes.") from None
    raise ValueError(f"{path} is from a newer alleejax. Upgrade to read it.")
