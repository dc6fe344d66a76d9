"""`alleejax assess`."""

import functools
from pathlib import Path
from typing import Any

from .._output.files import local_path, require_writable
from .._output.progress import tell, waiting
from ..assessment._assess import Assessments, assess
from ..assessment._assessment import Assessment
from ..data._observations import Counts
from ._data import conditions, named_columns, read_files, what_was_read
from ._printing import note, print_columns, print_json
from ._values import parse_value


def _print(found: Assessment | Assessments, format: str) -> None:
    if format == "table":
        print(found, flush=True)
    elif format == "json":
        tables = {name: getattr(found, name).to_dict("records") for name in ("risk", "models")}
        print_json(tables | {"warnings": found.warnings})
    else:
        print_columns({name: x.to_numpy() for name, x in found.risk.items()}, format)
        for text in found.warnings:
            note(text)


def run(
    file: Path,
    horizon: str,
    target: int,
    lifespan: float | None,
    report: Path | None,
    column: list[str] | None,
    where: list[str] | None,
    format: str,
    command: str,
    **options: Any,
) -> None:
    horizons = parse_value("horizon", horizon)
    if report is not None:
        require_writable(local_path("--report", report))
        if report.exists() and file.exists() and report.samefile(file):
            raise ValueError(f"--report {report} would replace the counts. Name another file.")
    options |= {"where": conditions(where), "whole": False}
    read = functools.partial(read_files, {Counts: [file]}, named_columns(column))
    [counts] = read(options)
    # A horizon of 20 days, taken for 20 years, would look far too safe.
    if options["time_unit"] is None and counts.origin.clock_notes:
        [counts] = read(options | {"time_unit": "years"})
    note(what_was_read(counts))
    with waiting("Assessing"):
        tell("the first run compiles, which takes some seconds")
        found = assess(counts, horizons, target=target, lifespan=lifespan)
    try:
        _print(found, format)
    finally:  # a pipe that was closed early is no reason to lose the report
        if report is not None:
            with waiting("Writing the report"):
                found.save_report(report, command=command)
            note(f"Wrote {report}.")
