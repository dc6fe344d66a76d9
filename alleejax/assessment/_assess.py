"""From counts to a statement of risk, with no model to choose and no start to guess."""

import os
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._batching.placement import gathering
from .._numerics.arrays import as_floats, concrete, is_traced
from .._numerics.debugging import shielded
from .._output.progress import within
from ..data._checks import Leniency, check_rows
from ..data._observations import Counts
from ._assessment import Assessment, save_report
from ._question import Asked, Change
from ._series import Series, rows_of_each, series_at
from ._summaries import computing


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
        """The `risk` tables of all series, joined, with a first column `series`."""
        return self._joined("risk")

    @property
    def models(self) -> pd.DataFrame:
        """Their `models` tables, joined like `risk`."""
        return self._joined("models")

    @property
    def draws(self) -> pd.DataFrame:
        """Their `draws` tables, joined like `risk`."""
        return self._joined("draws")

    @property
    def scenarios(self) -> pd.DataFrame:
        """Their `scenarios` tables, joined like `risk`."""
        return self._joined("scenarios")

    @property
    def red_list(self) -> pd.DataFrame | None:
        """Their `red_list` tables, joined like `risk`; or None if none has a generation length."""
        has_any = any(x.red_list is not None for x in self.values())
        return self._joined("red_list") if has_any else None

    @property
    def warnings(self) -> list[str]:
        """Each begins with the name of its series."""
        return [f"{name}: {text}" for name, x in self.items() for text in x.warnings]

    def save_report(self, path: str | os.PathLike, *, command: str | None = None) -> None:
        """One HTML file for all of them."""
        save_report(list(self.values()), path, command)

    def __repr__(self) -> str:
        return "\n\n\n".join(map(repr, self.values()))


def _covariate_columns(covariates: object, counts: Counts) -> dict[str, np.ndarray]:
    """By default, those that the counts were read with."""
    given = counts.covariates if covariates is None else covariates
    if not (isinstance(given, Mapping) and all(isinstance(x, str) for x in given)):
        raise TypeError(f"covariates must be a dict, such as {{'rain': […]}}, not {given!r:.80}.")
    columns = {name: np.asarray(as_floats(name, x), float) for name, x in given.items()}
    for name, x in columns.items():
        if x.shape not in (counts.shape, counts.shape[-1:]):
            raise ValueError(
                f"The covariate {name!r} has the shape {x.shape}, and the counts {counts.shape}. "
                "It needs a value for each row. For its future, add rows without a count."
            )
    return {name: np.broadcast_to(x, counts.shape) for name, x in columns.items()}


@gathering
@shielded
def assess(
    counts: Counts,
    horizon: ArrayLike,
    *,
    target: int = 0,
    lifespan: float | None = None,
    decline: float | None = None,
    index: bool = False,
    generation_length: float | None = None,
    covariates: Mapping[str, ArrayLike] | None = None,
    scenarios: Mapping[str, Change] | None = None,
    seed: int = 0,
) -> Assessment | Assessments:
    """The risk that a counted population falls to the target, averaged over a posterior.

    The posterior is over six models and their parameters: growth without crowding, with crowding,
    and with an Allee effect too; each with environmental noise, and with and without counting
    error. The counts' `added` and `se` are used. It computes in float64.

    Args:
        counts: of individuals. Several series are assessed one by one, and give `Assessments`.
            Where a zero is followed by animals, counts are Poisson around a lognormal multiple of
            the size, and no zero is certain extinction.
        horizon: one or more durations since the last count, in the unit of the counts' times.
        target: the quasi-extinction threshold: this size or less counts as extinct.
        lifespan: the mean life of an individual that is not crowded. Without it, it is uncertain.
        decline: in place of `target`, a fall by this share from the median of the present size.
        index: whether the counts are only proportional to the size. It needs a `decline`.
        generation_length: for a screening by IUCN criterion E, in `.red_list`.
        covariates: for each name, a value for each row of the counts, which acts on the births from
            that row's time on. Rows after the last count give its future. Past them it returns to
            its mean.
        scenarios: for each name, a function that changes a model, such as
            `lambda model: aj.Pulses(model, [0, 1], add=10)`. Its clock is 0 at the last census.
            It is given all the draws at once, as a grid.
        seed: of the draws. The same input gives the same answer.
    """
    if not isinstance(counts, Counts):
        raise TypeError(f"counts must be Counts, as from Counts.read(file), not {counts!r:.80}.")
    if isinstance(counts.count, dict):
        raise TypeError("assess takes one count a row. Add the variables up, or use `fit`.")
    if is_traced((counts, horizon, target, lifespan, decline, generation_length, covariates)):
        raise TypeError("assess cannot be traced. Under jit, vmap or grad, use forecast.")
    with computing():
        options = target, lifespan, decline, index, generation_length, scenarios, seed
        asked = Asked(horizon, *options).checked()  # type: ignore[arg-type]
        columns, counts = _covariate_columns(covariates, counts), concrete(counts)
        check_rows(counts, allowed=Leniency(whole=False, repeat_visits=True))
        each = [
            series_at(name, counts, rows, columns, asked.is_index)
            for name, rows in rows_of_each(counts).items()
        ]
        return assess_each([(series, asked) for series in each])


def assess_each(jobs: Sequence[tuple[Series, Asked]]) -> Assessment | Assessments:
    if not jobs:
        raise ValueError("There is no count to assess.")
    results = []
    for i, job in enumerate(jobs):
        with within(f"series {i + 1} of {len(jobs)}, " * (len(jobs) > 1)):
            results.append(Assessment(*job))
    return results[0] if len(results) == 1 else Assessments(results)
