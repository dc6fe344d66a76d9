"""Maximum likelihood, and what can be said from it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np

from .._batching.placement import gathering
from .._numerics.arrays import in_float64, in_working_precision, is_traced
from .._numerics.debugging import shielded
from .._numerics.threefry import as_keys
from .._output.text import unknown
from .._output.warning import warn
from ..data._observations import Counts, Observations
from ..exact.filtering._census import past_missed_censuses
from ..models._base import Model
from ..models._status import allowed_error, static_count
from ._conditioning import conditioned
from ._coordinates import Coordinates, free_names
from ._dispersion import misfit
from ._intervals import Point, Profile
from ._objective import Objective
from ._optimum import Optimum, find_optimum
from ._profiles import Ends, curve, depth_of, ends_of, walk_function, walk_parameter
from ._residuals import residuals
from ._starts import start_of_class
from ._summary import Errors, errors_of, summary
from ._terms import data_sets, prepare

# Far below what moves an estimate or an interval, and still cheap.
_USUAL_TOLERANCE = 1e-3


class Fit:
    """What `fit` found. Printing it gives a summary in words.

    Attributes:
        model: with the estimates in place.
        data: the data sets, as a tuple.
        free: the names of the parameters that were estimated.
        estimates: their values, by name. `transitions` lists its rates that are not 0, row by row.
        log_likelihood: at the estimates. It is exact, unless there is a `tolerance`. Under
            `Observed` with `error`, counts that are all whole are scored as rounded.
        tolerance: the error that it was allowed, or None.
        log_likelihood_error: the estimate of the error that it has, or 0 without a tolerance.
        stderr: standard errors from the Hessian, by name; `inf` where it is flat.
        covariance: of the estimates, in the order of `free`, with arrays flattened.
        aic: Akaike's criterion. Lower is better.
        converged: whether the search ended where the likelihood rises no further.
        undetermined: the names of the parameters that these data do not pin down.
    """

    def __init__(
        self,
        optimum: Optimum,
        data: tuple[Observations, ...],
        tolerance: float | None = None,
        lists: dict[str, list[str]] | None = None,
    ):
        self._optimum, self._coordinates = optimum, optimum.objective.coordinates
        self._errors: Errors = errors_of(optimum)
        self._profiles: dict[tuple[int, float], tuple[Profile, Ends]] = {}
        self.model: Any = self._coordinates.model(optimum.x)
        self._lists = lists or {name: [name] for name in self._coordinates.free}
        self.data, self.free = data, tuple(self._lists)
        self.estimates = self._by_name(self._errors.values)
        self.log_likelihood = -optimum.value
        self.stderr = self._by_name(self._errors.stderr)
        self.covariance = self._errors.covariance
        self.aic = 2 * len(optimum.x) - 2 * self.log_likelihood
        self.converged = not optimum.trouble
        loose = self._split(self._errors.reasons != "")
        self.undetermined = tuple(name for name in self.free if loose[name].any())
        plans = optimum.objective.solutions(optimum.x) if tolerance else []
        self.tolerance = tolerance
        self.log_likelihood_error = float(sum(x.errors.sum() for each in plans for x in each))
        self._misfit = misfit(self.model, optimum.objective.samples[0], len(optimum.x))

    def _split(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """A list, such as `K_factor`, has its free entries on a last axis."""
        parts = self._coordinates.split(vector)
        return {
            name: parts[name] if name in parts else np.stack([parts[x] for x in entries], axis=-1)
            for name, entries in self._lists.items()
        }

    def _by_name(self, vector: np.ndarray) -> dict[str, Any]:
        return {k: x if x.ndim else float(x) for k, x in self._split(vector).items()}

    def __repr__(self) -> str:
        return summary(self, self._errors, self._optimum.trouble)

    @shielded
    def interval(
        self, name_or_function: str | Callable[[Any], Any], level: float = 0.95
    ) -> tuple[Any, Any]:
        """The profile-likelihood interval, (low, high). An open side is a bound, or infinite.

        Args:
            name_or_function: a free parameter, or a function from a model to one number, such as
                `log_mte`. It is called under `jax.grad` outside `jit`, so it needs no `n_max`.
            level: the confidence.
        """
        depth = depth_of(level)
        if callable(name_or_function):
            walk = walk_function(self._optimum, name_or_function)
            # The gradient vanishes on a bound, and between the steps of a step function. There the
            # search starts from points on the profiles of the parameters.
            stuck = (self._errors.reasons != "") | (walk.scale(walk.top) == 0)
            return ends_of(walk, depth, self._hints(depth, stuck), walk.by_newton(depth))
        index = self._index(name_or_function)
        ends = np.array([self._walk(i, depth)[1] for i in index.flat]).T
        low, high = (x.reshape(index.shape) if index.ndim else float(x[0]) for x in ends)
        return low, high

    @shielded
    def profile(self, name: str, level: float = 0.99) -> tuple[np.ndarray, np.ndarray]:
        """Values of one parameter across its interval, and the greatest log-likelihood at each."""
        index = self._index(name)
        if index.size > 1:
            first = self._errors.labels[index.flat[0]]
            raise ValueError(f"{name} is an array. Name one entry, as in {first!r}.")
        values, fall = curve(*self._walk(index.item(), depth_of(level)), index.item())
        return values, self.log_likelihood - fall

    @shielded
    def residuals(self, data_set: int = 0, *, key: jax.Array | None = None) -> np.ndarray:
        """The one-step-ahead quantile residual of each count, in the shape of the data.

        If the model is right, they are about independent and standard normal. They are NaN where a
        count is missing, or is taken as given.

        Args:
            data_set: the place of the counts in `data`.
            key: a whole count spans a range of quantiles, and gets the middle one. With a JAX key
                it gets a random one, which is exactly normal even for small counts.
        """
        count = len(self.data)
        data = self.data[static_count("data_set", data_set, -count, count - 1)]
        if not isinstance(data, Counts):
            raise TypeError(f"Only Counts have residuals, and these are {type(data).__name__}.")
        places = 0.5 if key is None else np.asarray(jax.random.uniform(as_keys(key), data.shape))
        return residuals(self.model, data, places)

    def _index(self, name: str) -> np.ndarray:
        labels = self._errors.labels
        places = {label: np.array(i) for i, label in enumerate(labels)}
        places |= self._split(np.arange(len(labels)))
        if not isinstance(name, str) or name not in places:
            raise ValueError(unknown("free parameter", name, places))
        return places[name]

    def _hints(self, depth: float, chosen: np.ndarray | bool = True) -> list[Point]:
        """The points on the profiles of the chosen coordinates."""
        places = np.flatnonzero(np.broadcast_to(chosen, self._optimum.x.shape))
        return [point for i in places for point in self._walk(int(i), depth)[0].visited]

    def _walk(self, i: int, depth: float) -> tuple[Profile, Ends]:
        if (i, depth) not in self._profiles:
            self._profiles[i, depth] = walk_parameter(self._optimum, i, depth)
        return self._profiles[i, depth]


@gathering
@shielded
def fit(
    model: Model | type[Model],
    data: Any,
    *,
    free: str | Sequence[str] | None = None,
    fixed: Mapping[str, Any] | None = None,
    starts: int = 4,
    max_steps: int = 300,
    tolerance: float | Literal["auto"] | None = "auto",
) -> Fit:
    """Estimate the `free` parameters by maximum likelihood. The others keep their values.

    Bounds and constraints are kept for you. It cannot be called under `jit`, `vmap` or `grad`.

    Args:
        model: the start. Each entry of a free array is a parameter of its own. Or else a built-in
            class, such as `aj.Ricker`, whose start is then taken from the data.
        data: as for `log_likelihood`.
        free: the names of the parameters to estimate. For a class, they are by default all that
            lack a value, and a wrapper's name, such as "variance" or "error", adds that wrapper.
        fixed: for a class, the values of the others.
        starts: how many searches to run: one from `model`, the others from the best points within
            a factor of 20 around it. One is enough from a start that is known to be near.
        max_steps: the most evaluations in a search.
        tolerance: as for `log_likelihood`. Under `Fluctuating` or `Observed` it is 1e-3 by default.

    >>> data = aj.Establishments(n0=1, established=[1, 1, 1, 0], goal=200)
    >>> round(aj.fit(aj.Linear(b=2, d=1), data, free="b").estimates["b"], 3)
    4.0
    >>> round(aj.fit(aj.Linear, data, fixed={"d": 1}).estimates["b"], 3)
    4.0
    """
    starts = static_count("starts", starts, least=1, most=1000)
    max_steps = static_count("max_steps", max_steps, least=1)
    if is_traced((model, data)):
        raise TypeError("fit cannot be traced. Under jit, vmap or grad, use log_likelihood.")
    if not in_float64():
        warn(
            'A fit in float32 has few digits. First run jax.config.update("jax_enable_x64", True).'
        )
    sets = data_sets(data)
    if isinstance(model, type) and issubclass(model, Model):
        model, free = start_of_class(model, sets, free, {} if fixed is None else fixed)
    elif fixed is not None:
        raise TypeError("fixed goes with a class of model. A model holds its own fixed values.")
    lists = free_names(model := in_working_precision(model), free)
    model = past_missed_censuses(model, sets)
    names = tuple(x for each in lists.values() for x in each)
    is_auto = isinstance(tolerance, str) and tolerance == "auto"
    tolerance = allowed_error(_USUAL_TOLERANCE if is_auto else tolerance)
    terms = [x for x in (prepare(model, x, names, tolerance) for x in sets) if x is not None]
    if not terms:
        raise ValueError("There is nothing to fit: no rows, or no series with two counts.")
    tolerance = tolerance if any(x.tracks for x in terms) else None
    coordinates = conditioned(Coordinates.of(model, names), terms)
    objective = Objective.frugal(coordinates, terms, tolerance)
    result = Fit(find_optimum(objective, starts, max_steps), sets, tolerance, lists)
    if result._misfit:
        warn(result._misfit)
    return result
