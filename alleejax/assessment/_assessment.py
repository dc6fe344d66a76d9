"""The assessment of one series: its computation, and its results."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from .._output.files import local_path, require_writable
from .._output.progress import tell
from .._output.text import printable, table
from ..data._trend import Steps
from ..inference._comparison import Comparison, CorrectedComparison
from ..inference._fit import Fit
from . import _warnings, _words
from ._candidates import VARIABLES, Guide, candidates_for, variable_names
from ._diffusion import diffusion_risk
from ._estimates import as_fit
from ._forecast import PosteriorForecast
from ._futures import ByDraw, Futures
from ._posterior import sample_posterior
from ._priors import Prior
from ._question import Asked
from ._ranking import Ranked, Ranking, rank
from ._series import Series
from ._summaries import SCENARIO_COLUMNS, compared, computing, red_list, summarised
from ._surface import Surface

# Two changes are the fewest that give both a trend and a variance.
_FEWEST_CENSUSES = 3
# Draws are put in the order of a rough risk within this many census intervals.
_FOR_THE_ORDER = 30
# The lifespan that the fits assume, in census intervals, as for many vertebrates in yearly counts.
# It is shortened until deaths are this many times as fast as the counts' decline.
_USUAL_LIFESPAN, _OVER_THE_DECLINE = 5.0, 2.0
_OF_A_FIT = "model", "parameters", "log_likelihood", "aicc", "delta_aicc", "weight"


def _assumed_lifespan(steps: Steps) -> float:
    rate = max(1 / (_USUAL_LIFESPAN * steps.interval), -_OVER_THE_DECLINE * steps.drift)
    return float(f"{1 / rate:.2g}")


def _has_enough(series: Series) -> bool:
    return len(Steps.of(series.rows).gap) + 1 >= _FEWEST_CENSUSES


class Assessment:
    """What `assess` found for one series. It prints as a summary.

    Attributes:
        name: of the series, or empty.
        counts: as they were fitted: whole, and without missed censuses. An index is scaled up.
        target: the quasi-extinction threshold, or the size that a `decline` leads to.
        lifespan: as it was given; or else the one that the maximum-likelihood fits assume.
        risk: a table with a row for each horizon: `horizon`, `risk`, `low`, `high`, `diffusion`.
            `risk` is the posterior mean, and the limits are the central 95 %, widened to hold it.
        monte_carlo_error: the standard error of each `risk` that is due to the draws.
        probabilities: of the models, by name, given the counts.
        draws: a table of equally weighted posterior draws: the `model`, its parameters, the true
            size `n0` at the last census, and the risk by each horizon, as `risk_20`.
        scenarios: a table of `scenario`, `horizon`, `risk`, `low` and `high`; and of `change`,
            `change_low` and `change_high`, against doing nothing in the same draws.
        red_list: with a generation length, a table for IUCN criterion E: `category`, `horizon`,
            `threshold`, `risk` and `met`. It screens that criterion, and is no listing.
            Where a risk is unknown, `met` is NaN too.
        warnings: those that bear on this answer, in sentences.
    """

    def __init__(self, series: Series, asked: Asked):
        self.name, self.counts, self.warnings = series.name, series.whole, list(series.notes)
        self.lifespan = asked.lifespan
        self.target: float = asked.target
        self._series, self._asked, self._is_doubtful = series, asked, False
        self._surface: Surface | None = None
        self._futures: Futures | None = None
        horizons = asked.horizons
        risks, diffusion = np.full((2, 1, len(horizons)), 1.0 if series.has_died_out else np.nan)
        self.warnings += [_warnings.DIED_OUT] * series.has_died_out
        if _has_enough(series):
            self._sample()
            last, target = series.last * series.scale, self.target * series.scale
            diffusion[0] = diffusion_risk(Steps.of(series.rows), last, target, horizons)
        else:
            self.warnings.append(
                f"There are too few counts: a trend and its variance need {_FEWEST_CENSUSES} "
                "censuses above 0."
            )

        self.scenarios = pd.DataFrame(columns=SCENARIO_COLUMNS)
        self.monte_carlo_error = 0 * risks[0]
        self.probabilities: dict[str, float] = {}
        if (futures := self._futures) is not None:
            tell("the risk under each draw")
            risks, posterior = futures.risks(horizons), futures.posterior
            names = (x.name for x in posterior.candidates)
            self.probabilities = dict(zip(names, posterior.probabilities.tolist(), strict=True))
            self.monte_carlo_error = _warnings.monte_carlo_error(posterior, risks)
            self.scenarios, of_scenarios = compared(futures, asked, risks)
            if series.has_died_out:
                risks = np.ones_like(risks)
            else:
                self._warn(futures, risks)
            self.warnings += of_scenarios
        mean, low, high = summarised(risks)
        columns = {"risk": mean, "low": low, "high": high, "diffusion": diffusion[0]}
        self.risk, self.draws = pd.DataFrame({"horizon": horizons, **columns}), self._draws(risks)
        self.red_list: pd.DataFrame | None = None
        if asked.generation_length is not None:
            self.red_list, by_draw = red_list(futures, series, asked.generation_length)
            if futures is not None:
                self.warnings += _warnings.of_criterion_e(futures.posterior, self.red_list, by_draw)

    def _futures_of(self, series: Series) -> Futures | None:
        asked = self._asked
        # To the priors, the guide gives only the steps and the bounds.
        prior = Prior(Guide.of(series, 1 / (self.lifespan or 1)), asked.lifespan)
        horizon = _FOR_THE_ORDER * prior.guide.steps.interval
        if (posterior := sample_posterior(series, prior, horizon, asked.seed)) is None:
            return None
        if asked.decline is None:
            return Futures(series, posterior, asked.target)
        left = (1 - asked.decline) * np.median(posterior.size)
        return Futures(series, posterior, float(np.floor(np.round(left, 9))))

    def _sample(self) -> None:
        series = self._series
        self.lifespan = self.lifespan or _assumed_lifespan(Steps.of(series.rows))
        self._surface = Surface(series, Guide.of(series, 1 / self.lifespan))
        if series.has_died_out and not self._asked.scenarios:  # which may be reintroductions
            return
        self._futures = self._futures_of(series)
        if self._futures is None:
            self.warnings.append(
                "No model could be fitted, so only the diffusion estimate is given."
            )
            return
        if self._asked.decline is not None:
            self.target = self._futures.target / series.scale

    def _warn(self, futures: Futures, risks: ByDraw) -> None:
        assert self._surface is not None
        series, horizons, lifespan = self._series, self._asked.horizons, self._asked.lifespan
        tell("checking the counts")
        first = list(_warnings.doubts(self._surface, futures.posterior, lifespan))
        self._is_doubtful = bool(first)
        row = _warnings.outlier(series)
        if row is not None and _has_enough(rest := series.without(row)):
            others = np.nan * horizons
            if (without := self._futures_of(rest)) is not None:
                others = summarised(without.risks(horizons + series.now - rest.now)).mean
            first.insert(0, _warnings.of_an_outlier(series, row, horizons, others))
        self.warnings[:0] = first
        self.warnings += _warnings.of_the_counts(series, horizons, futures.target)
        self.warnings += _warnings.of_the_draws(futures.posterior, risks, lifespan, series.unit)

    def _in_the_datas_units(self, x: np.ndarray, death_rate: np.ndarray | float) -> dict[str, Any]:
        series = self._series
        values = dict(zip(variable_names(series), x, strict=True)) | {"d": death_rate}
        values |= {"error": np.sqrt(values["error"]), "crowding": values["crowding"] * series.scale}
        slopes = {
            f"births_{k}": values[f"births_{k}"] / y.deviation for k, y in series.covariates.items()
        }
        return {name: values[name] for name in _words.PARAMETERS} | slopes

    def _draws(self, risks: ByDraw) -> pd.DataFrame:
        names = [_words.risk_column(t) for t in self._asked.horizons]
        if self._futures is None:
            return pd.DataFrame(columns=["model", *_words.PARAMETERS, "n0", *dict.fromkeys(names)])
        posterior = self._futures.posterior
        columns = {"model": [posterior.candidates[i].name for i in posterior.model]}
        columns |= self._in_the_datas_units(*posterior.parameters)
        columns |= {"n0": posterior.size / self._series.scale}
        return pd.DataFrame(columns | dict(zip(names, risks.T, strict=True)))

    def forecast(self, ts: ArrayLike) -> PosteriorForecast:
        """As `aj.forecast`, averaged over the posterior: it has `.log_risk` and `.quantile(q)`."""
        if self._futures is None:
            raise ValueError(f"There is no forecast for this series. {' '.join(self.warnings)}")
        with computing():
            return PosteriorForecast(self._futures, ts)

    def log_predictive(self, ts: ArrayLike, counts: ArrayLike) -> np.ndarray:
        """The log probability of each whole count, by itself, that long after the last census.

        The two broadcast, and the target plays no part. For an index it is the log density.
        """
        with computing():
            return self.forecast(ts)._log_predictive(counts)

    @functools.cached_property
    def _ranking(self) -> Ranking:
        if self._surface is None:
            return Ranking([], {})
        target = round(self.target * self._series.scale)
        with computing():
            return rank(self._surface, self._asked.horizons, target)

    def _model_row(self, model: Ranked) -> dict[str, object]:
        assert self._surface is not None
        estimate, best = model.estimate, self._ranking.models[0]
        return {
            "model": estimate.candidate.name,
            "parameters": len(estimate.candidate.free),
            "log_likelihood": estimate.log_likelihood,
            "aicc": model.aicc,
            "delta_aicc": 0.0 if model is best else model.aicc - best.aicc,
            "weight": model.weight,
            **self._in_the_datas_units(estimate.x, self._surface.guide.death_rate),
            "risk": np.exp(model.log_risks).tolist(),
            "converged": estimate.converged,
            "left_out": "",
        }

    @functools.cached_property
    def models(self) -> pd.DataFrame:
        """The maximum-likelihood fits, from the best by AICc. They take a moment to compute.

        The columns are `model`, `parameters`, `log_likelihood`, `aicc`, `delta_aicc`, Akaike's
        `weight`, the values of the parameters, the fit's own `risk` by each horizon, whether it
        `converged`, and why it was `left_out`, if it was.
        """
        sizes = {x.name: len(x.free) for x in candidates_for(self._series)}
        left_out = [
            {"model": name, "parameters": sizes[name], "weight": 0.0, "left_out": reason}
            for name, reason in self._ranking.left_out.items()
        ]
        slopes = variable_names(self._series)[len(VARIABLES) :]
        columns = *_OF_A_FIT, *_words.PARAMETERS, *slopes, "risk", "converged", "left_out"
        fitted = map(self._model_row, self._ranking.models)
        return pd.DataFrame([*fitted, *left_out], columns=columns)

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
        rows = self.models.set_index("model").loc[list(self.fits)]
        return CorrectedComparison(self.fits, rows.delta_aicc.to_dict(), rows.weight.to_dict())

    def save_report(self, path: str | os.PathLike, *, command: str | None = None) -> None:
        """Write one HTML file that needs no network. It names the `command` that made it."""
        save_report([self], path, command)

    @property
    def statement(self) -> str:
        """The risk by each horizon, in sentences."""
        return _words.statement(self._series, self.risk, self._asked, self._is_doubtful)

    def _tables(self) -> dict[str, _words.Rows]:
        """Those that have any rows under their header."""
        horizon = float(self._asked.horizons.max())
        tables = {
            "risks": _words.risk_rows(self.risk),
            "scenarios": _words.scenario_rows(self.scenarios),
            "red_list": _words.red_list_rows(self.red_list),
            "models": _words.posterior_rows(self.probabilities, self.draws, horizon),
        }
        return {name: rows for name, rows in tables.items() if len(rows) > 1}

    def __repr__(self) -> str:
        lines = [f"Series {printable(self.name)}", ""] if self.name else []
        lines.append(_words.wrapped(self.statement))
        for name, rows in self._tables().items():
            lines += ["", *table(rows), *[_words.SCREENING] * (name == "red_list")]
        notes = [_words.wrapped(f"- {printable(x)}", indent="  ") for x in self.warnings]
        return "\n".join(lines + ["", "Warnings:", *notes] * bool(notes))


def save_report(each: Sequence[Assessment], path: str | os.PathLike, command: str | None) -> None:
    from ._report import Section, save  # it loads Matplotlib

    def section(x: Assessment) -> Section:
        sources = x._series, x._asked, x._futures, x._surface, x._ranking
        return Section(
            *sources,
            x.risk,
            x.scenarios,
            x.models,
            x._tables(),
            x.warnings,
            x.statement,
            x.lifespan,
            x.monte_carlo_error,
        )

    with computing():
        require_writable(local_path("path", path))
        save([*map(section, each)], path, command)
