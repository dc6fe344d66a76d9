"""From counts to a statement of risk, with no model to choose and no start to guess."""

import os
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._batching.placement import gathering
from .._numerics.arrays import as_floats, is_traced
from .._numerics.debugging import shielded
from .._output.progress import within
from ..data._observations import Counts
from ..models._status import static_count
from ._assessment import Assessment, computing, save_report
from ._series import each_series


class Assessments(Mapping[str, Assessment]):
    """The `Assessment` of each of several series, by its name. It prints as their summaries."""

    def __init__(self, each: Sequence[Assessment]):
        self._each = {x.name: x for x in each}

    def __getitem__(self, name: str) -> Assessment:
        return self._each[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._each)

    def __len__(self) -> int:
        return len(self._each)

    def _joined(self, attribute: str) -> pd.DataFrame:
        tables = {name: getattr(x, attribute) for name, x in self.items()}
        return pd.concat(tables, names=["series"]).reset_index("series").reset_index(drop=True)

    @property
    def risk(self) -> pd.DataFrame:
        """The tables of all series, with a first column `series`."""
        return self._joined("risk")

    @property
    def models(self) -> pd.DataFrame:
        """The same for their models."""
        return self._joined("models")

    @property
    def warnings(self) -> list[str]:
        """Each begins with the name of its series."""
        return [f"{name}: {text}" for name, x in self.items() for text in x.warnings]

    def save_report(self, path: str | os.PathLike, *, command: str | None = None) -> None:
        """One HTML file for all of them."""
        save_report(list(self.values()), path, command)

    def __repr__(self) -> str:
        return "\n\n\n".join(map(repr, self.values()))


def _positive(name: str, value: ArrayLike, most_axes: int) -> np.ndarray:
    found = np.asarray(as_floats(name, value))
    if found.ndim > most_axes or not found.size:
        wanted = "one number, or a list of them" if most_axes else "one number"
        raise ValueError(f"{name} must be {wanted}, not {value!r:.80}.")
    if np.any(wrong := ~((found > 0) & (found < np.inf))):
        raise ValueError(f"{name} = {found[wrong][0]:g} must be finite and above 0.")
    return found


@gathering
@shielded
def assess(
    counts: Counts, horizon: ArrayLike, *, target: int = 0, lifespan: float | None = None
) -> Assessment | Assessments:
    """The risk that a counted population falls to the target, averaged over six models.

    They are growth without crowding, with crowding, and with an Allee effect too; each with
    environmental noise, and with and without counting error. They are weighted by AICc. The 95 %
    interval covers both their parameters and the choice among them. It computes in float64.

    Args:
        counts: of individuals. Several series are assessed one by one, and give `Assessments`.
        horizon: one or more durations since the last count, in the unit of the counts' times.
        target: the quasi-extinction threshold: this size or less counts as extinct.
        lifespan: the mean life of an individual that is not crowded, which is 1 over the death
            rate. By default it is five census intervals, or less in a steep decline.
    """
    if not isinstance(counts, Counts):
        raise TypeError(f"counts must be Counts, as from Counts.read(file), not {counts!r:.80}.")
    if is_traced((counts, horizon, target, lifespan)):
        raise TypeError("assess cannot be traced. Under jit, vmap or grad, use forecast.")
    with computing():
        horizons = np.atleast_1d(_positive("horizon", horizon, most_axes=1))
        lifespan = None if lifespan is None else float(_positive("lifespan", lifespan, most_axes=0))
        target = static_count("target", target, most=2**53)
        if not (series := list(each_series(counts))):
            raise ValueError("There is no count to assess.")
        found = []
        for i, one in enumerate(series):
            with within(f"series {i + 1} of {len(series)}, " * (len(series) > 1)):
                found.append(Assessment(one, horizons, target, lifespan))
    return found[0] if len(found) == 1 else Assessments(found)
