"""What an eager call says when the filter has no result, or meets an impossible count."""

import math
from collections.abc import Sequence

import numpy as np

from ..._numerics.arrays import in_float64, is_traced
from ..._output.warning import warn
from ...data._checks import place
from ...data._observations import Observations
from ...data._tracks import Track
from ...models._base import Model
from ...models._status import Status, check, explain, report
from ...models._structure import MOST_DENSE_STATES
from ...models._wrappers import structure, title
from ..linear._thinning import MOST_STATES
from ._resolution import Solution

_OUT_OF_REACH = (Status.TOO_MANY_STATES, Status.UNRESOLVED)


def _remedy(model: Model, solution: Solution) -> str:
    if not in_float64():
        return 'Float32 counts only to eight million; run jax.config.update("jax_enable_x64", True)'
    if structure(model).seasons > 1 and len(solution.trial.variants.spacings.alpha) > 1:
        return f"A period allows {MOST_DENSE_STATES:,} for far horizons. Raise the tolerance"
    if structure(model).has_catastrophes or structure(model).environments > 1:
        most = MOST_STATES // structure(model).environments
        return (
            f"Under Switching and Catastrophes every size is kept, and the latter allows {most:,}"
        )
    if not structure(model).has_noise:
        return "Wrap the model in Fluctuating and give a tolerance: the cost then grows as log n"
    if len(solution.trial.variants.spacings.alpha) == 1:
        return "Give a tolerance: the cost then grows as log n"
    return "The variance is too small, or the counts too sharp, for this tolerance. Raise it"


def _why_not(status: Status, model: Model, solution: Solution) -> str:
    if status == Status.TOO_MANY_STATES:
        return f"the sizes that matter need too many states. {_remedy(model, solution)}"
    if status == Status.UNRESOLVED:
        return "these are too unlikely under the model to compute, so begin closer to the data"
    return explain(status)


def impossible_row(model: Model, track: Track, solution: Solution) -> tuple[int, str | None] | None:
    """The first row whose chance is 0, and the reason; which is None if it has only underflowed."""
    if (
        solution.table is None
        or solution.filtered is None
        or not np.any(solution.values == -np.inf)
    ):
        return None
    i, inputs = int(np.argmax(solution.values == -np.inf)), solution.table.chains.inputs
    row, count = int(track.row[i]), f"a count of {track.count[i]:g}"
    if not (np.any(np.asarray(inputs.weights)[0, i]) or np.any(np.asarray(inputs.blocks)[0, i])):
        return row, f"no size gives {count} under this observation model"
    if track.gap[i] == 0 and not track.begins[i]:
        return row, f"no one size gives both {count} and the other counts of that time"
    states = int(np.asarray(solution.table.chains.count)[0])
    first = structure(model).environments
    if not np.any(np.asarray(solution.filtered.distributions)[0, i, first:states]):
        return row, f"the population had died out, and {title(model)} has no immigration"
    down, into = (np.asarray(x)[0, :, :, 2:states, 0] for x in inputs.generators.rates)
    is_managed = solution.table.chains.jumps is not None
    if structure(model).is_plain and not is_managed and np.all(down > 0) and np.all(into > 0):
        return row, None
    others = ", and those that were added or taken," * is_managed
    return row, f"the jumps of {title(model)}{others} lead to no size that gives {count}"


def require_results(
    model: Model, data: Observations, tracks: Sequence[Track], solutions: Sequence[Solution]
) -> None:
    """Raises where a track has no result, unless the cause is `n_max` or a grid's bad point."""
    if any(x.status == Status.BAD_PARAMETER.value for x in solutions):
        report(check(model, {}), model, {})
    for track, solution in zip(tracks, solutions, strict=True):
        status = Status(int(solution.status))
        if status not in (Status.OK, Status.TRUNCATED, Status.BAD_PARAMETER):
            where = place(data, int(track.row[0]))
            raise ValueError(
                f"{where} and the counts after it: {_why_not(status, model, solution)}."
            )
        if (impossible := impossible_row(model, track, solution)) and impossible[1] is None:
            where = place(data, impossible[0])
            warn(f"{where}: its chance is below the range of floats, and reads 0.")


def refuse_impossible(model: Model, data: Observations, track: Track, solution: Solution) -> None:
    if (impossible := impossible_row(model, track, solution)) and impossible[1] is not None:
        row, reason = impossible
        raise ValueError(f"{place(data, row)}: this has probability 0, because {reason}.")


def require_possible(model: Model, data: Observations, track: Track, solution: Solution) -> None:
    """Raises unless a result can be conditioned on the counts. Under a trace, it is NaN instead."""
    if is_traced((model, data, track)):
        return
    refuse_impossible(model, data, track, solution)
    status, is_future = Status(int(solution.status)), track.row >= math.prod(data.shape)
    if status in _OUT_OF_REACH and np.isfinite(solution.values[is_future]).any():
        return warn(f"Some points give NaN, since {_why_not(status, model, solution)}.")
    require_results(model, data, [track], [solution])
