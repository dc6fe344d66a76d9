"""The assessments of many series, in a CSV file that grows as each one ends.

A series' rows end with a fingerprint of the options and of its counts. A run resumes from those
series whose rows are all there. Each further process of `jax.distributed` writes a file of its own,
which the first takes in at the end.
"""

import csv
import hashlib
import io
import os
import threading
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import pandas as pd

from .._batching.workers import in_parallel
from .._output.files import replacing
from .._output.progress import progress
from .._output.text import inert, printable
from ..assessment._assess import Assessments
from ..assessment._assessment import Assessment
from ..assessment._summaries import computing
from ..grids._processes import require_shared, wait_for_all
from ._printing import note, write_csv

_OF_RISKS = ("horizon", "risk", "low", "high", "diffusion")
_OF_SCENARIOS = ("scenario", "change", "change_low", "change_high")
_LAST = ("warnings", "error", "fingerprint")
_DIGITS = 10


class Job(NamedTuple):
    """`content` is all that the result depends on, beside the options."""

    content: object
    assess: Callable[[], Assessment]


def all_risks(assessed: Assessment | Assessments) -> pd.DataFrame:
    """One table of risks. Those of doing nothing come first, as a scenario with an empty name."""
    if isinstance(assessed, Assessments):
        tables = {name: all_risks(x) for name, x in assessed.items()}
        return pd.concat(tables, names=["series"]).reset_index("series")
    table = assessed.risk
    if len(assessed.scenarios):
        table = pd.concat([table.assign(scenario=""), assessed.scenarios], ignore_index=True)
    if assessed.red_list is not None and assessed.red_list.risk.notna().all():
        table = table.assign(
            criterion_e=next(iter(assessed.red_list.query("met").category), "not met")
        )
    return table


def _digest(value: object) -> str:
    # The letter keeps a spreadsheet from reading it as a number.
    return "f" + hashlib.sha256(repr(value).encode()).hexdigest()[:_DIGITS]


def _as_text(table: pd.DataFrame) -> list[str]:
    """Its header, and its rows."""
    write_csv({name: x.to_numpy(object) for name, x in table.items()}, text := io.StringIO())
    return text.getvalue().splitlines(keepends=True)


def _cells(line: str) -> list[str]:
    return next(csv.reader([line]), [""])


class Results:
    """The file. In memory, it is the lines of each series, by the name that they begin with."""

    def __init__(
        self,
        path: Path,
        options: object,
        horizons: list[float],
        scenarios: list[str],
        has_category: bool,
    ):
        self.path, self._options = path, _digest(options)
        self._blank = pd.DataFrame(
            [(printable(x), t) for x in ("", *scenarios) for t in horizons],
            columns=["scenario", "horizon"],
        )
        more = _OF_SCENARIOS * bool(scenarios) + ("criterion_e",) * has_category
        self._columns = ["series", *_OF_RISKS, *more, *_LAST]
        self._header = ",".join(self._columns) + "\n"

    def fingerprint(self, job: Job) -> str:
        return self._options + _digest(job.content)

    def part(self, process: int | str) -> Path:
        return self.path.with_name(f".{self.path.name}.process-{process}") if process else self.path

    def parts(self) -> list[Path]:
        start = self.part("0").name[:-1]
        return sorted(x for x in self.path.parent.iterdir() if x.name.startswith(start))

    def read(self, path: Path) -> dict[str, list[str]]:
        """The lines of each complete series. One that a killed run cut short is left out."""
        text = path.read_text("utf-8", "replace") if path.exists() else ""
        header, *lines = [f"{x}\n" for x in text.split("\n")[:-1]] or [text]
        marks = [_cells(x)[-1] for x in lines]
        if (text and header != self._header) or any(not x.startswith(self._options) for x in marks):
            raise ValueError(
                f"{path} holds something other than results for these options, and is left as it "
                "is. Name another file, or delete it."
            )
        by_series: dict[str, list[str]] = {}
        for line in lines:
            by_series.setdefault(_cells(line)[0], []).append(line)
        return {name: x for name, x in by_series.items() if len(x) == len(self._blank)}

    def write(self, path: Path, rows: Iterable[list[str]]) -> None:
        with replacing(path) as draft:
            draft.write_text("".join([self._header, *map("".join, rows)]), "utf-8", newline="")

    def of(self, name: str, job: Job) -> list[str]:
        """Assess a series, and give its lines. If it fails, the reason replaces its risks."""
        try:
            with computing():
                assessment = job.assess()
            # A series that has no draws has no risks under the scenarios.
            table = all_risks(assessment).reindex(self._blank.index).assign(**self._blank)
            table["warnings"] = printable(" ".join(assessment.warnings))
            if assessment.risk.risk.isna().all():
                table["error"] = "The risk cannot be estimated."
        except Exception as error:
            table = self._blank.assign(error=printable(error) or type(error).__name__)
        table = table.assign(series=printable(name), fingerprint=self.fingerprint(job))
        return _as_text(table.reindex(columns=self._columns))[1:]


def _key(name: str) -> str:
    return inert(printable(name))


def assess_into(results: Results, jobs: Mapping[str, Job]) -> None:
    def is_current(name: str, rows: list[str]) -> bool:
        return name not in marks or _cells(rows[0])[-1] == marks[name]

    def current(paths: Iterable[Path]) -> dict[str, list[str]]:
        each = (item for path in paths for item in results.read(path).items())
        return {name: rows for name, rows in each if is_current(name, rows)}

    marks = {_key(name): results.fingerprint(job) for name, job in jobs.items()}
    path, me, processes = results.path, jax.process_index(), jax.process_count()
    done = current([path, *results.parts()])
    missing = [name for name in jobs if _key(name) not in done]
    if changed := results.read(path).keys() - done.keys():
        note(f"The counts of {len(changed):,} series have changed, so they are assessed again.")
    require_shared(path, path.parent)
    results.write(own := results.part(me), current([own]).values())
    mine, writing = missing[me::processes], threading.Lock()
    note(f"Assessing {len(missing):,} series into {path}; {len(jobs) - len(missing):,} are done.")
    with own.open("a", encoding="utf-8", newline="") as file, progress("assess", len(mine)) as step:

        def keep(_: str, rows: list[str]) -> None:
            with writing:
                file.write("".join(rows))
                file.flush()
                os.fsync(file.fileno())
                step(1)

        in_parallel(lambda name: results.of(name, jobs[name]), mine, keep)
    wait_for_all(f"the other processes to finish their series of {path}")
    if me == 0:
        done = current([path, *(parts := results.parts())])
        results.write(path, ({name: done[name] for name in marks if name in done} | done).values())
        for part in parts:
            part.unlink()
        if left := marks.keys() - done.keys():
            raise ValueError(f"{len(left):,} series are still missing. Run the command again.")
        failed = sum(bool(_cells(done[name][0])[-2]) for name in marks)
        why = f" {failed:,} have no risk, and the column error says why." * bool(failed)
        note(f"Wrote {path}, with {len(marks):,} series.{why}")
    wait_for_all(f"process 0 to put {path} together")
