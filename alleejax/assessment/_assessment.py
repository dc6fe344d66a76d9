"""The assessment of one series: its computation, and its results."""

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence

import jax
import numpy as np
import pandas as pd

from .._output.progress import tell
from .._output.text import printable, table
from .._output.warning import ignoring
from ..data._trend import Steps
from ..inference._comparison import Comparison, CorrectedComparison
from ..inference._fit import Fit
from ..models._base import parameters
from . import _warnings, _words
from ._averaging import Ranked, Ranking, average, rank
from ._candidates import CANDIDATES, Guide
from ._diffusion import diffusion_risk
from ._estimates import as_fit
from ._series import Series
from ._surface import Surface, Times

# Two changes are the fewest that give both a trend and a variance.
_FEWEST_CENSUSES = 3
# The lifespan that is assumed, in census intervals, which suits many vertebrates in yearly counts.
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
    with jax.enable_x64(True), ignoring("Some points give NaN|.* below the range of floats"):
        yield


def _assumed_lifespan(steps: Steps) -> float:
    rate = max(1 / (_USUAL_LIFESPAN * steps.interval), -_OVER_THE_DECLINE * steps.drift)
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
        self._is_assumed, self._is_doubtful = lifespan is None, False
        rising, self._places = np.unique(horizons, return_inverse=True)
        # The risk, its two limits, and the diffusion estimate.
        columns = np.full((4, len(rising)), 1.0 if series.last == 0 else np.nan)
        self.warnings += [_warnings.DIED_OUT] * (series.last == 0)
        if len((steps := Steps.of(series.whole)).gap) + 1 < _FEWEST_CENSUSES:
            self.warnings.append(
                f"There are too few counts: a trend and its variance need {_FEWEST_CENSUSES} "
                "censuses above 0."
            )
        else:
            surface = self._fit(steps, rising)
            columns[3] = diffusion_risk(Steps.of(series.given), series.last, target, rising)
            if self._ranking.models and series.last > 0:
                found = average(surface, self._ranking, rising)
                columns[:3] = found.risk, found.low, found.high
                self.warnings += _warnings.of_the_interval(found)
        named = zip(("risk", "low", "high", "diffusion"), columns[:, self._places], strict=True)
        self.risk = pd.DataFrame({"horizon": horizons, **dict(named)})
        self.models = pd.DataFrame(self._model_rows(), columns=_OF_A_MODEL)

    def _fit(self, steps: Steps, horizons: Times) -> Surface:
        self.lifespan, unit = self.lifespan or _assumed_lifespan(steps), self._series.unit
        self._surface = surface = Surface(self.counts, Guide(steps, 1 / self.lifespan), self.target)
        self._ranking = rank(surface, horizons, self._series.may_be_exact)
        tell("checking the residuals")
        doubts = list(_warnings.doubts(surface, self._ranking))
        self._is_doubtful, self.warnings = bool(doubts), doubts + self.warnings
        self.warnings += _warnings.of_the_counts(surface, horizons, unit)
        self.warnings += _warnings.of_the_models(surface, self._ranking, unit)
        self.warnings += [_warnings.of_the_lifespan(self.lifespan, unit)] * self._is_assumed
        return surface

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
            return {x.candidate.name: as_fit(surface, x) for x in estimates}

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
        save_report([self], path, command)

    @property
    def statement(self) -> str:
        """The risk by each horizon, in sentences."""
        return _words.statement(self._series, self.risk, self.target, self._is_doubtful)

    def __repr__(self) -> str:
        title = [f"Series {printable(self.name)}", ""] * bool(self.name)
        tables = _words.risk_rows(self.risk), _words.model_rows(self.models, self.risk)
        lines = [line for rows in tables if len(rows) > 1 for line in ("", *table(rows))]
        notes = [_words.wrapped(f"- {x}", indent="  ") for x in self.warnings]
        limits = ["", "What these counts cannot tell:", *notes] * bool(notes)
        return "\n".join([*title, _words.wrapped(self.statement), *lines, *limits])


def save_report(each: Sequence[Assessment], path: str | os.PathLike, command: str | None) -> None:
    from ._report import Section, save  # it loads Matplotlib

    def section(x: Assessment) -> Section:
        found = x.risk, x.models, x.warnings, x.statement, x.target, x.lifespan
        return Section(x._series, x._surface, x._ranking, *found, x._is_assumed)

    with computing():
        save([*map(section, each)], path, command)
