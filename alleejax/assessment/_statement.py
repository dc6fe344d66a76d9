"""What a model, or a fit, says of a population's future: all that `alleejax risk` prints."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from .._numerics.arrays import concrete, in_working_precision, is_traced
from .._output.numbers import short, time_text
from .._output.text import table
from ..data._observations import Counts
from ..exact.filtering._census import as_census
from ..exact.filtering._future import Series
from ..exact.quantities._forecast import future_of
from ..exact.quantities._mean import solve_mean
from ..exact.quantities._mte import Beginning, checked_start
from ..exact.quantities._viability import minimum_viable_population
from ..inference._coordinates import is_absent_transition
from ..inference._fit import Fit
from ..models._base import Model, adjustable, parameters, require_model, with_parameters
from ..models._distribution import (
    InitialDistribution,
    checked_chances,
    in_environments_of,
    started,
)
from ..models._grid import numbers
from ..models._located import located
from ..models._observed import observer, unobserved
from ..models._regimes import caveats, since
from ..models._start import survey
from ..models._status import Status, check, report, report_first
from ..models._structure import Structure
from ..models._wrappers import Wrapper, structure, title, variables_of
from ._from_counts import Outlook
from ._of_variables import start_from, typical
from ._risk import VIABLE, statement
from ._uncertainty import Intervals, Question, by_delta_method, by_profile

_TIMES = {
    "log_median": "median time",
    "log_time_5": "90 % range, from",
    "log_time_95": "            to",
    "log_mte": "mean time",
}
_ELASTICITIES = "risk_elasticity", "elasticity"
# The delta method is not trusted where it leaves the mean time open by more than this factor.
_WIDEST_DELTA = 100
_START_LEVELS = 0.025, 0.5, 0.975


@dataclasses.dataclass(frozen=True, repr=False)
class RiskStatement:
    """What `risk_statement` found. For a single model it prints as a summary.

    Attributes:
        model: that it is about.
        n0: the starting size; or, where that is uncertain, its median. A structured model adds a
            last axis of variables, and has no minimum viable population, which is NaN.
        horizon, target, risk: as they were asked.
        values: arrays whose last axis is of the horizons, or has length 1: `log_cdf`, the log risk;
            `log_survival`; `log_mte`; the log times `log_time_5`, `log_median` and `log_time_95`;
            `minimum_viable_population`; and for each parameter such as K, `elasticity_K` of the
            mean time and `risk_elasticity_K`.
        intervals: the 95 % limits, (low, high), of those values that have any.
        n0_range: the 95 % range of the starting size, if it is uncertain.
        status: of each point of a grid.
        notes: what the reader should know.
    """

    model: Model
    n0: np.ndarray
    horizon: np.ndarray
    target: np.ndarray
    risk: float
    values: dict[str, np.ndarray]
    intervals: Intervals
    n0_range: tuple[float, float] | None
    status: np.ndarray
    notes: list[str]
    _outlook: Outlook | None

    def _text(self, name: str, i: int = 0) -> str:
        """One value, with its interval if it has one."""
        show = time_text if name.startswith("log_") else short
        value, *bounds = (
            np.ravel(x)[i] for x in (self.values[name], *self.intervals.get(name, ()))
        )
        if name == VIABLE and not np.isfinite(value):
            return "no size is enough" if value > 0 else "beyond the limit of states"
        if not bounds or np.isnan(bounds).any():
            return show(value)
        return f"{show(value)} ({show(bounds[0])} to {show(bounds[1])})"

    def _risks(self) -> list[str]:
        target = self.target.item()
        titles = {
            "log_cdf": f"risk of falling to {short(target)}" if target else "risk of extinction",
            VIABLE: f"minimum viable population, for a risk of {self.risk:g}",
        }
        if variables_of(self.model):
            del titles[VIABLE]
        rows = [[short(t), *(self._text(x, i) for x in titles)] for i, t in enumerate(self.horizon)]
        return table([["horizon", *titles.values()], *rows], names=0)

    def _elasticities(self) -> list[str]:
        derivatives = {
            name: [np.ravel(self.values[f"{kind}_{name}"])[-1] for kind in _ELASTICITIES]
            for name, x in adjustable(unobserved(self.model)).items()
            if not is_absent_transition(name, x)
        }
        order = sorted(derivatives, key=lambda name: -abs(np.nan_to_num(derivatives[name][0])))
        rows = [[short(name), *(short(x, 3) for x in derivatives[name])] for name in order]
        return table([["parameter", f"risk by {short(self.horizon[-1])}", "mean time"], *rows])

    def __repr__(self) -> str:
        if self.values["log_mte"].ndim > 1:
            return f"RiskStatement of {title(self.model)}, of shape {self.values['log_cdf'].shape}"
        if variables := variables_of(self.model):
            counts = zip(variables, self.n0.ravel(), strict=True)
            start = ", ".join(f"{short(name)} = {short(count)}" for name, count in counts)
        else:
            start = f"a size of {short(self.n0.item())}"
        if self.n0_range is not None:
            low, high = map(short, self.n0_range)
            start = f"a true size of about {short(self.n0.item())} ({low} to {high})"
        brackets = " In brackets: 95 % intervals from the fit." if self.intervals else ""
        times = table([[label, self._text(x)] for x, label in _TIMES.items()], names=2)
        if np.any(self.values["log_mte"] == np.inf):
            times.append("inf: the population may never die out, or its mean time diverges.")
        caption = "Elasticities: the change, in per cent, when a parameter rises by one per cent."
        opening = [f"{title(self.model)}, from {start}.{brackets}"]
        parts = opening, self._risks(), times, [caption, *self._elasticities()]
        return "\n\n".join(map("\n".join, parts))


def only_series(data: Sequence[object]) -> Counts | None:
    """The data, if they are one series of counts."""
    if len(data) != 1 or not isinstance(counts := data[0], Counts):
        return None
    return counts if len(Series.of(concrete(counts)._in_total()).last) == 1 else None


def _last_time(counts: Counts) -> float:
    """Of any count. The future begins there, on the clock of `Stages`."""
    times = counts.time[~np.isnan(counts._in_total().count)]
    return float(times.max()) if times.size else 0.0


def _start_from(model: Model, counts: Counts) -> float | None:
    """The last count; or None, if the population has surely died out."""
    if only_series([counts]) is None:
        raise ValueError("counts must be one series. For several, use `forecast` or a loop.")
    [last], seen = Series.of(counts).last, observer(model)
    count = counts.count.ravel()[last].item()
    may_miss_all = seen is not None and seen._count_distribution in ("detection", "effort", None)
    is_restocked = structure(future_of(model, counts)).has_pulses
    return count if count > 0 or may_miss_all or is_restocked else None


def _why_no_intervals(fit: Fit) -> str:
    if not fit.converged:
        return "the fit did not converge"
    return f"the data do not determine {', '.join(fit.undetermined)}" * bool(fit.undetermined)


def _before_horizons(x: ArrayLike) -> ArrayLike:
    return np.asarray(x)[..., None] if np.ndim(x) else x


def _exactly(
    model: Model, start: np.ndarray, horizons: np.ndarray, target: np.ndarray, risk: float
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Environmental noise gives the size a long tail, which the exact methods may not reach."""
    if start.ndim > 1 or structure(model) != Structure(has_noise=True):
        return statement(model, start, horizons, target, risk), []
    outlook = Outlook.from_size(start.item(), horizons, float(target), risk)
    values = statement(model, start, horizons, target, risk, outlook.viable_sizes(model, horizons))
    if not any(np.isnan(values[name]).any() for name in ("log_cdf", *_TIMES)):
        return values, []
    return outlook.statement(model), ["Large sizes were grouped, so the results have three digits."]


def _delta_intervals(
    model: Model, free: Sequence[str], covariance: ArrayLike, asked: Question
) -> tuple[Intervals, list[str]]:
    matrix = np.asarray(covariance, float)
    if matrix.shape != (len(free),) * 2 or not set(free) <= parameters(model).keys():
        raise ValueError("covariance must have a row and a column for each parameter in `free`.")
    ends = by_delta_method(model, list(free), matrix, asked)
    note = (
        f"The fit leaves the mean time open by a factor of over {_WIDEST_DELTA}, so these "
        "intervals, by the delta method, are unreliable. Fit again to get profile intervals."
    )
    low, high = ends["log_mte"]
    return ends, [note] * bool(np.any(high > low + np.log(_WIDEST_DELTA)))


def _with_horizons(model: Model) -> Model:
    return with_parameters(model, {k: _before_horizons(x) for k, x in parameters(model).items()})


def _from_distribution(
    model: Model, n0: InitialDistribution, horizons: np.ndarray, target: ArrayLike, risk: float
) -> RiskStatement:
    report_first(model)
    chances = checked_chances(model, n0)[..., None, :, :]
    floor = np.asarray(_before_horizons(numbers(target=target)["target"]))
    future, highest = started(_with_horizons(since(model, n0.time)), chances)
    viable = minimum_viable_population(in_environments_of(future), horizons, risk, target=floor)
    values = statement(future, highest, horizons, floor, risk, np.asarray(viable))
    passed = np.cumsum(np.asarray(chances).sum(axis=-1), axis=-1)
    low, median, high = (np.sum(passed < q, axis=-1, dtype=float) for q in _START_LEVELS)
    spread = (low.item(), high.item()) if low.size == 1 and low < high else None
    status = np.asarray(check(future, numbers(n0=highest, target=floor)))
    return RiskStatement(model, median, horizons, floor, risk, values, {}, spread, status, [], None)


def _of_variables(
    model: Model,
    n0: Beginning,
    counts: Counts | None,
    horizons: np.ndarray,
    target: ArrayLike,
    risk: float,
    free: Sequence[str],
    covariance: ArrayLike | None,
) -> RiskStatement:
    """Its intervals are by the delta method, as each step of a profile would take seconds."""
    notes = []
    if n0 is None and counts is not None:
        if only_series([counts]) is None:
            raise ValueError("counts must be one series. For several, use a loop.")
        if isinstance(n0 := start_from(model, counts), InitialDistribution):
            notes.append("The start is uncertain. Its medians are shown, and all of it is used.")
    now = 0.0 if counts is None else _last_time(concrete(counts))
    future = _with_horizons(located(since(model, now), n0))
    floor = np.asarray(_before_horizons(numbers(target=target)["target"]))
    mean = solve_mean(future, arguments := numbers(target=floor))
    if (status := np.asarray(mean.status)).ndim == 0 and status != Status.TOO_MANY_STATES:
        report(status, future, arguments)
    start, notes = np.zeros(1), notes + caveats(future, horizons)
    values = statement(future, start, horizons, floor, risk, np.full(len(horizons), np.nan))
    ends: Intervals = {}
    if covariance is not None and status.ndim == 0:
        question = Question(0.0, horizons, float(floor), risk)
        ends, _ = _delta_intervals(future, free, covariance, question)
        notes.append("The intervals are by the delta method, and are rough where they are wide.")
    start = typical(model, n0)[..., None, :]  # type: ignore[arg-type]
    return RiskStatement(
        model, start, horizons, floor, risk, values, ends, None, status, notes, None
    )


def risk_statement(
    model: Model | Fit,
    horizon: ArrayLike,
    *,
    n0: Beginning = None,
    counts: Counts | None = None,
    target: ArrayLike = 0,
    risk: float = 0.05,
    free: Sequence[str] = (),
    covariance: ArrayLike | None = None,
) -> RiskStatement:
    """The risk by each horizon, the times, the minimum viable population, and the elasticities.

    Args:
        model: a model or a grid of them; or the result of `fit`, which adds profile intervals.
        horizon: one time, or a list of them. They go on a last axis, after those of a grid.
        n0: the start: a size, or an `InitialDistribution`. By default it comes from `counts`,
            or else is the capacity.
        counts: one series, to start from the true size at its last count. A fit to one series
            gives its own. The clock of `Stages` is then that of the counts.
        target: the quasi-extinction threshold.
        risk: the highest risk at which a population counts as viable.
        free, covariance: where `model` is no fit, the names of its estimated parameters and their
            covariance. They give intervals by the delta method.

    >>> statement = aj.risk_statement(aj.Linear(b=0, d=1), horizon=[1, 2], n0=1)
    >>> jnp.exp(statement.values["log_cdf"]).round(4).tolist()
    [0.6321, 0.8647]
    """
    fit, notes = model if isinstance(model, Fit) else None, []
    require_model(given := in_working_precision(model.model if isinstance(model, Fit) else model))
    if is_traced((given, horizon, n0, counts, target)):
        raise TypeError("risk_statement cannot be traced. Use ExtinctionTime or forecast there.")
    horizons = np.atleast_1d(numbers(horizon=horizon)["horizon"])
    if horizons.ndim > 1 or not horizons.size or not np.all(horizons >= 0):
        raise ValueError("A horizon must be at least 0; give one, or a list of them.")
    if variables_of(given):
        if fit is not None:
            counts = only_series(fit.data) if counts is None else counts
            doubt = _why_no_intervals(fit)
            notes = [f"There are no intervals, because {doubt}."] * bool(doubt)
            free, covariance = fit._coordinates.free, None if doubt else fit.covariance
        result = _of_variables(given, n0, counts, horizons, target, risk, free, covariance)
        return dataclasses.replace(result, notes=notes + result.notes)
    if isinstance(n0, InitialDistribution):
        notes = ["There are no intervals, because the start is given."] * (fit is not None)
        notes += caveats(since(given, n0.time), horizons)
        result = _from_distribution(given, n0, horizons, target, risk)
        return dataclasses.replace(result, notes=notes)
    arguments = {k: _before_horizons(x) for k, x in numbers(n0=n0, target=target).items()}
    grid = _with_horizons(given)
    is_grid = any(map(np.ndim, [*parameters(grid).values(), *arguments.values()]))

    counts = only_series(fit.data) if counts is None and fit is not None else counts
    series = None if counts is None or n0 is not None else as_census(given, counts)[0]
    now = 0.0 if counts is None else _last_time(concrete(counts))
    if series is not None and (last := _start_from(given, series)) is None:
        series, notes = None, ["The series ended at 0, so the start is not its last count."]
    elif series is not None and last is not None:
        if is_grid and observer(grid) is not None:
            raise ValueError("The true size is uncertain. To vary a value, also give n0.")
        arguments["n0"] = 0 if observer(grid) is not None else last
    future = since(grid, now) if series is None else future_of(grid, series)
    notes += caveats(future, horizons)
    # Such a statement comes from forecasts, and gets its mean time later.
    is_wrapped = isinstance(grid, Wrapper) or isinstance(future, Wrapper)
    is_forecast = is_wrapped and not is_grid and (series is not None or fit is not None)
    asked_of = future, numbers(**arguments)
    status = np.asarray(survey(*asked_of)[1] if is_forecast else solve_mean(*asked_of).status)
    start, status = checked_start(future, arguments, status)
    start = np.atleast_1d(start)  # so that what is out of reach is NaN, and no error
    floor = np.asarray(arguments["target"])

    if fit is not None and (doubt := "values vary" if is_grid else _why_no_intervals(fit)):
        fit, notes = None, [*notes, f"There are no intervals, because {doubt}."]
    outlook, n0_range, ends = None, None, {}
    if is_forecast and (series is not None or fit is not None):
        outlook = Outlook.from_size(start.item(), horizons, float(floor), risk, now)
        outlook = outlook if series is None else outlook._replace(counts=series, is_exact=False)
        low, median, high = outlook.starts(grid, np.array(_START_LEVELS)).tolist()
        start, n0_range = np.array([median]), (low, high) if low < high else None
        values = outlook.statement(grid)
        ends = {} if fit is None else outlook.intervals(fit, values["log_cdf"])
    else:
        values, more = _exactly(future, start, horizons, floor, risk)
        notes += more
        asked = None if is_grid else Question(start.item(), horizons, float(floor), risk)
        if asked is not None and fit is not None:
            ends = by_profile(fit, asked)
        elif asked is not None and covariance is not None:
            ends, more = _delta_intervals(future, free, covariance, asked)
            notes += more
    return RiskStatement(
        given, start, horizons, floor, risk, values, ends, n0_range, status, notes, outlook
    )
