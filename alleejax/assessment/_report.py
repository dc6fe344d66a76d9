"""The report: one HTML file, which holds its charts and its style, and runs no script."""

import datetime
import importlib.metadata
import math
import os
import platform
from collections.abc import Sequence
from typing import NamedTuple

import jinja2
import pandas as pd

from .. import __version__
from .._output.files import local_path, replacing, require_writable
from .._output.progress import tell
from .._output.text import printable
from . import _charts, _words
from ._averaging import Ranking
from ._series import Series
from ._surface import Surface
from ._warnings import duration


class Section(NamedTuple):
    """Of one series. It has no `surface` where it had too few counts."""

    series: Series
    surface: Surface | None
    ranking: Ranking
    risk: pd.DataFrame
    models: pd.DataFrame
    warnings: list[str]
    statement: str
    target: float
    lifespan: float | None
    is_assumed: bool


def _drawn(section: Section) -> dict[str, str]:
    series, surface, ranking, risk = section[:4]
    if math.isnan(series.last):
        return {}
    charts = {"counts": _charts.counts_chart(series, surface, ranking, risk.horizon.max())}
    if surface is not None and ranking.models:
        charts["residuals"] = _charts.residual_chart(series, surface, ranking)
        if series.last > 0:
            charts["risk"] = _charts.risk_chart(series, surface, ranking, risk)
    return charts


def _content(section: Section) -> dict[str, object]:
    series, models = section.series, section.ranking.models
    tell(f"drawing the charts {series.name and 'of ' + printable(series.name)}".strip())
    return {
        "name": series.name,
        "statement": _words.unbroken(section.statement),
        "warnings": section.warnings,
        "best": models and models[0].estimate.candidate.name,
        "unit": series.unit,
        "lifespan": section.lifespan and duration(section.lifespan, series.unit),
        "risks": _words.risk_rows(section.risk),
        "models": _words.model_rows(section.models, section.risk),
        "estimates": _words.estimate_rows(section.models),
        "charts": _drawn(section),
    }


def _provenance(section: Section, command: str | None) -> dict[str, str]:
    origin, horizons = section.series.given.origin, section.risk.horizon.tolist()
    versions = [f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpy", "scipy")]
    found = {"File": "none: the counts were given in Python" if origin is None else origin.name}
    if origin is not None:
        found["Columns"] = ", ".join(f"{role}: {x}" for role, x in origin.columns.items())
        found |= {"Read as": "; ".join(origin.notes)} if origin.notes else {}
    lifespan = "" if section.is_assumed else f", lifespan={section.lifespan}"
    return found | {
        "Command": command
        or f"aj.assess(counts, {horizons}, target={section.target:.0f}{lifespan})",
        "Versions": ", ".join(
            [f"alleejax {__version__}", *versions, f"Python {platform.python_version()}"]
        ),
        "Date": datetime.date.today().isoformat(),
    }


def save(sections: Sequence[Section], path: str | os.PathLike, command: str | None) -> None:
    require_writable(path := local_path("path", path))
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    # Control characters could hide or reorder a user's text, even where it is escaped.
    templates.filters["printable"] = printable
    page = templates.get_template("report.html").render(
        sections=[*map(_content, sections)],
        event=_words.event(sections[0].target),
        provenance=_provenance(sections[0], command),
    )
    with replacing(path) as draft:
        draft.write_text(page, "utf-8")
