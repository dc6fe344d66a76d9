"""`alleejax assess`."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import concrete
from .._output.files import local_path, require_writable
from .._output.progress import tell, waiting
from ..assessment._assess import Assessments, assess_each
from ..assessment._assessment import Assessment
from ..assessment._question import Asked
from ..assessment._series import Series, rows_of_each, series_at
from ..assessment._summaries import computing
from ..data._checks import place
from ..data._headings import key
from ..data._observations import Counts
from ._data import conditions, named_columns, read_files, what_was_read, with_flags
from ._database import Job, Results, all_risks, assess_into
from ._printing import note, print_columns, print_json
from ._scenarios import read_scenarios
from ._values import parse_value

_TRAITS = ("lifespan", "generation_length")


def _print(assessed: Assessment | Assessments, format: str) -> None:
    if format == "table":
        print(assessed, flush=True)
    elif format == "json":
        more = {"scenarios": assessed.scenarios, "red_list": assessed.red_list}
        tables = {"risk": assessed.risk, "models": assessed.models}
        tables |= {name: x for name, x in more.items() if x is not None and len(x)}
        records = {name: x.to_dict("records") for name, x in tables.items()}
        print_json(records | {"warnings": assessed.warnings})
    else:
        table = all_risks(assessed)
        print_columns({name: x.to_numpy() for name, x in table.items()}, format)
        for text in assessed.warnings:
            note(text)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _covariate_heading(text: str) -> str:
    """`births=Rain`, as `fit` takes it, is the same as `Rain`."""
    if text.startswith("deaths="):
        raise ValueError("In an assessment, a covariate acts on the births.")
    return text.removeprefix("births=")


class _Questions(NamedTuple):
    """What is asked of each series. `traits` has columns of lifespans and generation lengths."""

    counts: Counts
    asked: Asked
    covariates: Mapping[str, np.ndarray]
    traits: Mapping[str, np.ndarray]
    repeat_visits: bool

    def _trait(self, name: str, rows: np.ndarray) -> float | None:
        values = self.traits[name][rows]
        known = values[~np.isnan(values)]
        if not len(known):
            return None
        if np.any(is_other := ~np.isnan(values) & (values != known[0])):
            raise ValueError(
                f"{place(self.counts, rows[np.argmax(is_other)])}: the "
                f"{name.replace('_', ' ')} differs from that in an earlier row of this series."
            )
        return float(known[0])

    def of(self, name: str, rows: np.ndarray) -> tuple[Series, Asked]:
        own: dict[str, Any] = {x: self._trait(x, rows) for x in self.traits}
        given = self.counts, rows, self.covariates, self.asked.is_index, self.repeat_visits
        try:
            return series_at(name, *given), self.asked._replace(**own).checked()
        except ValueError as error:
            raise ValueError(with_flags(str(error))) from None

    def job(self, name: str, rows: np.ndarray) -> Job:
        columns = [self.counts.time, self.counts.count, self.counts.added, self.counts.se]
        columns += [*self.covariates.values(), *self.traits.values()]  # type: ignore[list-item]
        content = [None if x is None else x[rows].tolist() for x in columns]
        has_repeats = len(np.unique(self.counts.time[rows])) < len(rows)
        return Job(
            (content, has_repeats and self.repeat_visits), lambda: Assessment(*self.of(name, rows))
        )


def _read(file: Path, named: dict[str, Any], options: dict[str, Any]) -> Counts:
    read = functools.partial(read_files, {Counts: [file]}, named)
    [counts] = read(options)
    # The reader counts dates in days. A horizon of 20 would then be 20 days, and look far too safe.
    if options["time_unit"] is None and counts.origin.clock_notes:
        [counts] = read(options | {"time_unit": "years"})
    note(what_was_read(counts))
    return concrete(counts)


def _require_new(flag: str, path: Path | None, inputs: list[Path | None]) -> None:
    if path is not None:
        require_writable(local_path(flag, path))
        for what, x in zip(("counts", "scenarios"), inputs, strict=True):
            if x is not None and path.exists() and x.exists() and path.samefile(x):
                raise ValueError(f"{flag} {path} would replace the {what}. Name another file.")


def run(
    file: Path,
    horizon: str,
    covariate: list[str] | None,
    scenarios: Path | None,
    report: Path | None,
    output: Path | None,
    column: list[str] | None,
    where: list[str] | None,
    format: str,
    command: str,
    **options: Any,
) -> None:
    for flag, path in {"--report": report, "--output": output}.items():
        _require_new(flag, path, [file, scenarios])
    if report is not None and output is not None:
        raise ValueError(
            "--output keeps only the table, so it cannot go with --report. For the report of some "
            "series, choose them with --where."
        )
    named = named_columns(column)
    traits = {x: named.pop(x, options.pop(x)) for x in _TRAITS}
    numbers = {k: float(x) for k, x in traits.items() if isinstance(x, str) and _is_number(x)}
    headings = {k: str(x) for k, x in traits.items() if x is not None and k not in numbers}
    settings: dict[str, Any] = {x: options.pop(x) for x in ("target", "decline", "seed")}
    settings |= {"is_index": options.pop("index"), **numbers}
    settings["scenarios"] = {} if scenarios is None else read_scenarios(scenarios)
    asked = Asked(parse_value("horizon", horizon), **settings).checked()

    acting = np.atleast_1d(named.pop("covariates", [])).tolist()
    acting += map(_covariate_heading, covariate or ())
    named["covariates"] = [*dict.fromkeys([*acting, *headings.values()])] or None
    options |= {"where": conditions(where), "whole": False, "_keep_faults": output is not None}
    counts = _read(file, named, options)
    columns = counts.covariates
    by_key = {key(x): x for x in columns}
    headings = {k: x if x in columns else by_key[key(x)] for k, x in headings.items()}
    questions = _Questions(
        counts,
        asked,
        {heading: x for heading, x in columns.items() if heading not in headings.values()},
        {name: columns[heading] for name, heading in headings.items()},
        options["repeat_visits"],
    )
    each = rows_of_each(counts).items()
    if output is not None:
        horizons = asked.horizons.tolist()
        given = horizons, asked[1:], acting, headings, counts.added_before
        has_category = traits["generation_length"] is not None
        results = Results(output, given, horizons, [*asked.scenarios], has_category)
        return assess_into(results, {name: questions.job(name, rows) for name, rows in each})

    with computing(), waiting("Assessing"):
        tell("the first run compiles, which takes some seconds")
        assessed = assess_each([questions.of(name, rows) for name, rows in each])
    try:
        _print(assessed, format)
    finally:  # a pipe that was closed early is no reason to lose the report
        if report is not None:
            with waiting("Writing the report"):
                assessed.save_report(report, command=command)
            note(f"Wrote {report}.")
