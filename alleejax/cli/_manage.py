"""`alleejax manage`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from .._numerics.arrays import concrete
from .._output.numbers import short
from .._output.progress import tell, waiting
from .._output.text import table
from ..data._observations import Counts
from ..exact.quantities._forecast import forecast, future_of
from ..exact.quantities._policy import Policy, optimal_policy
from ..models._base import Model
from ..models._grid import numbers
from ..models._regimes import caveats
from ..models._start import survey
from ..models._status import report
from ..models._wrappers import title
from ._changes import Changes
from ._figures import check_plot, panels
from ._from_fit import last_time, on_the_counts_clock, requested
from ._printing import COMPILING, note, print_columns, print_json
from ._values import parse_times

# A policy's risk is printed to three digits, and its sizes may have a long tail.
_TOLERANCE = 1e-4


def _single_releases(policy: Policy, n0: int) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """Doing nothing; and the best of the schedules that act once, if any choice is available."""
    problem = policy._problem
    times, choices = np.asarray(policy.at), np.asarray(problem.decisions.choices)
    amounts = choices[
        (choices != 0) & (choices <= (np.inf if problem.stock is None else problem.stock))
    ]
    schedules = np.column_stack([0 * times, np.kron(np.eye(len(times)), amounts)])
    risk, added, _ = policy._of_schedules(schedules, n0)
    value = risk + float(problem.named["price"]) * added
    nothing = {"risk": risk[0], "added": 0.0, "value": value[0], "time": np.nan, "number": np.nan}
    if not len(amounts):
        return nothing, None
    best = int(np.argmin(value[1:]))
    when, amount = divmod(best, len(amounts))
    once = {"risk": risk[best + 1], "added": added[best + 1], "value": value[best + 1]}
    return nothing, once | {"time": times[when], "number": amounts[amount]}


def _rules(add: np.ndarray) -> Iterator[str]:
    """One decision's choices in words, for each run of sizes that share one."""
    firsts = np.flatnonzero(np.diff(add, prepend=np.nan))
    for first, end in zip(firsts, [*firsts[1:], len(add)], strict=True):
        sizes = f"{first}" + f" to {end - 1}" * int(end > first + 1)
        if add[first]:
            yield f"{'release' if add[first] > 0 else 'take'} {abs(add[first])} at {sizes}"


def _print_table(options: dict[str, dict[str, Any]], policy: Policy, n0: int, now: float) -> None:
    problem = policy._problem
    target, horizon = (float(problem.named[name]) for name in ("target", "horizon"))
    loss = f"falling to {short(target)}" if target else "extinction"
    rows = [["", f"risk of {loss} within {short(horizon)}", "mean number added", "value"]]
    for name, x in options.items():
        when = "" if np.isnan(x["time"]) else f": {abs(x['number']):g} at the time {x['time']:g}"
        rows.append([name + when, *(short(x[k], 3) for k in ("risk", "added", "value"))])
    has_price = float(problem.named["price"]) != 0
    print(f"{title(problem.model)}, from a size of {n0}.\n")
    print(*table([row if has_price else row[:-1] for row in rows]), sep="\n")
    add, left = np.asarray(policy.add), ""
    if problem.stock is not None:
        add = add[..., -1]
        left = f", while all {problem.stock} are in stock (--format json has the rest)"
    # The upper half of the sizes only keeps the truncation away from the lower half.
    largest = max(int(policy._usual), n0, add.shape[1] // 2)
    print(f"\nThe best policy, by the size that is seen, up to {largest}{left}:")
    usual = add[:, : largest + 1]
    lines = [
        [f"{now + t:g}", "; ".join(_rules(x)) or "do nothing"]
        for t, x in zip(policy.at.tolist(), usual, strict=True)
    ]
    print(*table([["time", "what to do"], *lines], names=2), sep="\n")


def _draw(path: Path, options: dict[str, dict[str, Any]], policy: Policy, now: float) -> None:
    from .. import plot
    from ..plot._style import COLOURS, GREY, axes

    with panels(path, 2) as [left, right]:
        plot.policy(policy, start=now, ax=left)
        risks = [x["risk"] for x in options.values()]
        bars = axes(right, "", "risk by the horizon").bar(
            list(options), risks, color=[GREY] * (len(risks) - 1) + [COLOURS[0]]
        )
        right.bar_label(bars, [short(x, 3) for x in risks], padding=2)


def _start(model: Model, given: ArrayLike | None, series: Counts | None, target: ArrayLike) -> int:
    if given is None and series is not None:
        given = float(np.ravel(forecast(model, series, 0.0, tolerance=1e-2).quantile(0.5))[0])
    start, status = survey(model, arguments := numbers(n0=given, target=target))
    report(status, model, arguments)
    return int(start.n0)


def run(
    model: str | None,
    values: list[str] | None,
    at: str,
    choices: str,
    horizon: float,
    stock: int | None,
    price: float,
    fit: Path | None,
    n0: str | None,
    target: str | None,
    format: str,
    plot: Path | None,
    changes: Changes,
) -> None:
    request, stored, series = requested(model, values, fit, changes, n0=n0, target=target)
    if request.axes:
        raise ValueError(f"manage takes one value for {', '.join(request.axes)}, not a list.")
    check_plot(plot)
    population, floor = request.model(request.values), request.values.get("target", 0)
    start = _start(population, request.values.get("n0"), series, floor)
    now = 0.0 if series is None else last_time(series)
    times = on_the_counts_clock(parse_times("--at", at).tolist(), series) - now
    if times.min() < 0:
        raise ValueError(f"--at {at} begins before the start, which is at the time {now:g}.")
    future = population if series is None else future_of(population, concrete(series))
    if stored is not None:
        note("The estimates, and the size at the start, are taken as known.")
    for text in caveats(future, [horizon]):
        note(text)

    with waiting("Finding the best policy"):
        tell(COMPILING)
        numbers_to_add = np.append(parse_times("--choices", choices), 0)
        policy = optimal_policy(
            future,
            times,
            horizon,
            choices=numbers_to_add,
            price=price,
            stock=stock,
            target=floor,
            tolerance=_TOLERANCE,
        )
        risk, added = map(float, policy._prospect(start))
        nothing, once = _single_releases(policy, start)
    options = {"doing nothing": nothing}
    if once is not None:
        kind = "release" if once["number"] > 0 else "take"
        options[f"the best single {kind}"] = once | {"time": now + once["time"]}
    best = {"risk": risk, "added": added, "value": risk + price * added}
    options["the best policy"] = nothing | best
    if numbers_to_add.max() > 0:
        note(
            "Under each option, the population is not lost before the last decision, at "
            f"{now + times[-1]:g}."
        )

    if format == "table":
        _print_table(options, policy, start, now)
    elif format == "csv":
        columns = {k: np.array([x[k] for x in options.values()]) for k in nothing}
        print_columns({"option": np.array(list(options)), **columns}, format)
    else:
        listed = [{"option": name, **x} for name, x in options.items()]
        print_json(
            {
                "n0": start,
                "horizon": horizon,
                "options": listed,
                "at": now + times,
                "add": policy.add,
            }
        )
    if plot is not None:
        _draw(plot, options, policy, now)
