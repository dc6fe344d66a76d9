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
from .._output.files import replacing
from .._output.progress import tell
from .._output.text import printable
from . import _charts, _words
from ._futures import Futures
from ._priors import DESCRIPTION
from ._question import Asked
from ._ranking import Ranking
from ._series import Series
from ._surface import Surface, Times
from ._words import duration


class Section(NamedTuple):
    """Of one series. It has no `surface` where it had too few counts, and then no `futures`."""

    series: Series
    asked: Asked
    futures: Futures | None
    surface: Surface | None
    ranking: Ranking
    risk: pd.DataFrame
    scenarios: pd.DataFrame
    models: pd.DataFrame
    tables: dict[str, _words.Rows]
    warnings: list[str]
    statement: str
    lifespan: float | None
    monte_carlo_error: Times


def _drawn(section: Section) -> dict[str, str]:
    series, futures, risk = section.series, section.futures, section.risk
    if math.isnan(series.last):
        return {}
    charts = {"counts": _charts.counts_chart(series, futures, risk.horizon.max())}
    if futures is not None:
        charts["risk"] = _charts.risk_chart(futures, section.asked, risk)
    if len(section.scenarios):
        charts["scenarios"] = _charts.scenario_chart(section.scenarios, series.unit)
    if section.surface is not None and section.ranking.models:
        charts["residuals"] = _charts.residual_chart(section.surface, section.ranking)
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
        "error": f"{100 * section.monte_carlo_error.max():.1g}",
        "has_zeros": series.misses_animals,
        "tables": section.tables,
        "estimates": _words.estimate_rows(section.models),
        "charts": _drawn(section),
    }


def _provenance(section: Section, command: str | None) -> dict[str, str]:
    origin, horizons = section.series.given.origin, section.risk.horizon.tolist()
    versions = [f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpy", "scipy")]
    source = {"File": "none: the counts were given in Python" if origin is None else origin.name}
    if origin is not None:
        source["Columns"] = ", ".join(f"{role}: {x}" for role, x in origin.columns.items())
        source |= {"Read as": "; ".join(origin.notes)} if origin.notes else {}
    options = (("index" if k == "is_index" else k, x) for k, x in section.asked._asdict().items())
    given = "".join(f", {k}={x}" for k, x in options if k not in ("horizons", "scenarios") and x)
    return source | {
        "Command": command or f"aj.assess(counts, {horizons}{given})",
        "Versions": ", ".join(
            [f"alleejax {__version__}", *versions, f"Python {platform.python_version()}"]
        ),
        "Date": datetime.date.today().isoformat(),
    }


def save(sections: Sequence[Section], path: str | os.PathLike, command: str | None) -> None:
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
        event=_words.event(sections[0].asked),
        priors=DESCRIPTION,
        screening=_words.SCREENING,
        provenance=_provenance(sections[0], command),
    )
    with replacing(path) as draft:
        draft.write_text(page, "utf-8")
