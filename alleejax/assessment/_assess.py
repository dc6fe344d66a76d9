"""From counts to a statement of risk, with no model to choose and no start to guess."""

import contextlib
import functools
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._batching.placement import gathering
from .._numerics.arrays import as_floats, is_traced
from .._numerics.debugging import shielded
from .._output.progress import tell, within
from .._output.text import printable, table
from ..data._observations import Counts
from ..data._trend import Steps
from ..inference._comparison import Comparison, CorrectedComparison
from ..inference._fit import Fit
from ..models._base import parameters
from ..models._status import static_count
from . import _warnings, _words
from ._averaging import Ranked, Ranking, average, rank
from ._candidates import CANDIDATES, Guide
from ._diffusion import diffusion_risk
from ._estimates import as_fit
from ._series import Series, each_series
from ._surface import Surface, Times

# Two changes are the fewest that give both a trend and a variance.
_FEWEST_CENSUSES = 3
# The lifespan that is assumed, in census intervals: that of most vertebrates in yearly counts.
# It is shortened until deaths are this many times as fast as the counts' decline.
_USUAL_LIFESPAN, _OVER_THE_DECLINE = 5.0, 2.0
_OF_A_MODEL = (
    *("model", "parameters", "log_likelihood", "aicc", "delta_aicc", "weight"),
    *_words.PARAMETERS,
    *("risk", "converged", "left_out"),
)


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """The searches need float64. A result that is out of reach is reported in other words."""
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some points give NaN|.* below the range of floats")
        yield


def _assumed_lifespan(steps: Steps) -> float:
    rate = max(1 / (_USUAL_LIFESPAN * np.median(steps.gap)), -_OVER_THE_DECLINE * steps.drift)
    return float(f"{1 / rate:.2g}")


class Assessment:
    """What `assess` found for one series. It prints as a summary.

    Attributes:
        name: of the series, or empty.
        counts: as they were fitted: whole, and without missed censuses.
        target: the quasi-extinction threshold.
        lifespan: as it was given, or assumed.
        risk: a table with a row for each horizon: `horizon`, `risk`, `low`, `high`, `diffusion`.
        models: a table with a row for each model, from the best: `model`, `parameters`,
            `log_likelihood`, `aicc`, `delta_aicc`, `weight`, the values of its parameters, its own
            `risk` by each horizon, whether it `converged`, and why it was `left_out`, if it was.
        warnings: what these counts cannot tell, in sentences.
    """

    def __init__(self, series: Series, horizons: Times, target: float, lifespan: float | None):
        self.name, self.counts, self.target = series.name, series.whole, target
        self.lifespan, self.warnings = lifespan, list(series.notes)
        self._series, self._ranking = series, Ranking([], {})
        self._surface: Surface | None = None
        self._is_assumed = lifespan is None
        rising, self._places = np.unique(horizons, return_inverse=True)
        columns = np.full((4, len(rising)), np.nan)
        steps = Steps.of(series.whole)
        if len(steps.gap) + 1 < _FEWEST_CENSUSES:
            self.warnings.append(
                f"There are too few counts: a trend and its variance need {_FEWEST_CENSUSES} "
                "censuses above 0. No risk is given."
            )
        else:
            columns[:3] = self._average(steps, rising)
            last = np.mean(series.given.count, where=series.given.time == series.given.time[-1])
            columns[3] = diffusion_risk(Steps.of(series.given), float(last), target, rising)
        named = zip(("risk", "low", "high", "diffusion"), columns[:, self._places], strict=True)
        self.risk = pd.DataFrame({"horizon": horizons, **dict(named)})
        self.models = pd.DataFrame(self._model_rows(), columns=_OF_A_MODEL)

    def _average(self, steps: Steps, horizons: Times) -> tuple[Times, Times, Times]:
        unit = self._series.unit
        self.lifespan = self.lifespan or _assumed_lifespan(steps)
        self._surface = surface = Surface(self.counts, Guide(steps, 1 / self.lifespan), self.target)
        self._ranking = rank(surface, horizons)
        risk, low, high, is_complete = average(surface, self._ranking, horizons)
        tell("checking the residuals")
        self.warnings += _warnings.of_the_counts(surface, horizons, unit)
        self.warnings += _warnings.of_the_models(surface, self._ranking, unit)
        self.warnings += [_warnings.INCOMPLETE] * (not is_complete)
        self.warnings += [_warnings.of_the_lifespan(self.lifespan, unit)] * self._is_assumed
        return risk, low, high

    def _model_row(self, model: Ranked) -> dict[str, object]:
        assert self._surface is not None
        found, best = model.estimate, self._ranking.models[0]
        return {
            "model": found.candidate.name,
            "parameters": len(found.candidate.free),
            "log_likelihood": found.log_likelihood,
            "aicc": model.aicc,
            "delta_aicc": 0.0 if model is best else model.aicc - best.aicc,
            "weight": model.weight,
            **{name: float(x) for name, x in parameters(self._surface.model(found.x)).items()},
            "risk": np.exp(model.log_risks[self._places]).tolist(),
            "converged": found.converged,
            "left_out": "",
        }

    def _model_rows(self) -> list[dict[str, object]]:
        sizes = {candidate.name: len(candidate.free) for candidate in CANDIDATES}
        left_out = [
            {"model": name, "parameters": sizes[name], "weight": 0.0, "left_out": reason}
            for name, reason in self._ranking.left_out.items()
        ]
        return [*map(self._model_row, self._ranking.models), *left_out]

    @functools.cached_property
    def fits(self) -> dict[str, Fit]:
        """Each model's `Fit`, from the best. Their standard errors take a moment to compute."""
        if (surface := self._surface) is None:
            return {}
        estimates = (model.estimate for model in self._ranking.models)
        with computing():
            return {x.candidate.name: as_fit(surface, x, self.counts) for x in estimates}

    @property
    def comparison(self) -> Comparison:
        """Of the `fits`, by AICc."""
        rows = {row["model"]: row for row in self._model_rows()}
        columns = (
            {name: rows[name][key] for name in self.fits} for key in ("delta_aicc", "weight")
        )
        return CorrectedComparison(self.fits, *columns)  # type: ignore[arg-type]

    def save_report(self, path: str | os.PathLike, *, command: str | None = None) -> None:
        """Write one HTML file that needs no network. It names the `command` that made it."""
        _save_report([self], path, command)

    @property
    def statement(self) -> str:
        """The risk by each horizon, in sentences."""
        return _words.statement(self._series, self.risk, self.target)

    def __repr__(self) -> str:
        title = [f"Series {printable(self.name)}", ""] * bool(self.name)
        tables = _words.risk_rows(self.risk), _words.model_rows(self.models, self.risk)
        lines = [line for rows in tables if len(rows) > 1 for line in ("", *table(rows))]
        notes = [_words.wrapped(f"- {x}", indent="  ") for x in self.warnings]
        limits = ["", "What these counts cannot tell:", *notes] * bool(notes)
        return "\n".join([*title, _words.wrapped(self.statement), *lines, *limits])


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
        _save_report(list(self.values()), path, command)

    def __repr__(self) -> str:
        return "\n\n\n".join(map(repr, self.values()))


def _save_report(each: list[Assessment], path: str | os.PathLike, command: str | None) -> None:
    from ._report import Section, save  # it loads Matplotlib

    sections = [
        Section(
            x._series,
            x._surface,
            x._ranking,
            x.risk,
            x.models,
            x.warnings,
            x.target,
            x.lifespan,
            x._is_assumed,
        )
        for x in each
    ]
    with computing():
        save(sections, path, command)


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
