"""A file of scenarios, with a row for each thing that one of them does at one time."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._output.text import unknown
from ..data import _cells
from ..data._files import load
from ..data._headings import SUMMARIES, key
from ..data._reading import naming
from ..data._table import Options, Table
from ..models._base import Model
from ..models._pulses import Pulses
from ..models._stages import Stages

# Each column of numbers: its least and its greatest value, and what it must be, in words.
_NUMBERS = {
    "time": (0, math.inf, "a time since the last census, which is 0 or more"),
    "add": (-math.inf, math.inf, "a whole number of individuals"),
    "survival": (0, 1, "a share, from 0 to 1"),
    "births": (0, math.inf, "a factor of 0 or more"),
    "deaths": (0, math.inf, "a factor of 0 or more"),
}
_COLUMNS = ("scenario", *_NUMBERS)


def _in_force(factors: list[tuple[float, float]], now: float) -> float:
    return [1, *(value for time, value in factors if time <= now)][-1]


class Scenario(NamedTuple):
    """Each list has pairs of a time and a value, in the order of time."""

    add: list[tuple[float, float]]
    survival: list[tuple[float, float]]
    births: list[tuple[float, float]]
    deaths: list[tuple[float, float]]

    def __call__(self, model: Model) -> Model:
        """A factor holds until the next one in its column."""
        rates = {name: x for name in ("births", "deaths") if (x := getattr(self, name))}
        if at := sorted({time for x in rates.values() for time, _ in x}):
            factors = {name: np.array([_in_force(x, t) for t in at]) for name, x in rates.items()}
            model = Stages(model, np.array(at), factors)
        if at := sorted({time for time, _ in self.add + self.survival}):
            add = np.array([dict(self.add).get(t, 0) for t in at])
            survival = np.array([dict(self.survival).get(t, 1) for t in at])
            model = Pulses(model, np.array(at), add=add, survival=survival)
        return model


def _numbers(table: Table, name: str) -> np.ndarray:
    """NaN for an empty cell."""
    if name != "time" and not table.matching(name):
        return np.full(len(table.rows), np.nan)
    column, (least, most, wanted) = table.column(name), _NUMBERS[name]
    number = table.number_reader(table.cells(column), whole=name == "add")

    def read(cell: object) -> float:
        value = number(cell)
        is_whole = name != "add" or value.is_integer()
        if math.isnan(value) or (least <= value <= most and math.isfinite(value) and is_whole):
            return value
        raise ValueError(f"must be {wanted}")

    return table.parse(column, read)


def _scenarios(table: Table) -> dict[str, Scenario]:
    for i, heading in enumerate(table.header):
        # A column of remarks is passed over. One of numbers may be a misspelling.
        if key(heading) not in _COLUMNS and any(map(_cells.readings, table.cells(i))):
            raise ValueError(unknown("column of scenarios", heading, _COLUMNS))
    names, times = table.cells(table.column("scenario")), _numbers(table, "time")
    values = {name: _numbers(table, name) for name in Scenario._fields}
    scenarios: dict[str, Scenario] = {}
    spellings: dict[str, str] = {}  # 'Release' and 'release' are one scenario
    for i, (row, _) in enumerate(table.rows):
        if not (name := str(names[i]).strip()):
            raise ValueError(f"row {row}: the scenario has no name.")
        if key(name) in SUMMARIES:
            raise ValueError(f"row {row}: {name!r} is no scenario. Delete the row.")
        name = spellings.setdefault(_cells.label(name), name)
        scenario = scenarios.setdefault(name, Scenario([], [], [], []))
        for column in (x for x in values if not np.isnan(values[x][i])):
            if np.isnan(times[i]):
                raise ValueError(f"row {row}: there is no time. The last census is at 0.")
            if times[i] in dict(earlier := getattr(scenario, column)):
                raise ValueError(f"row {row}: a second value of {column} at the time {times[i]:g}.")
            earlier.append((float(times[i]), float(values[column][i])))
    return {name: Scenario(*map(sorted, x)) for name, x in scenarios.items()}


def read_scenarios(path: Path) -> dict[str, Scenario]:
    def merit(cells: list[object]) -> int:
        return sum(key(x) in _COLUMNS for x in cells)

    with naming(str(path)):
        sheet = load(path, lambda rows: max((merit(x) for _, x in rows), default=0), None, None)
        return _scenarios(Table(sheet, merit, Options()))
