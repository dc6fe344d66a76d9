"""The distribution of the time to extinction."""

import math
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..._batching.derivatives import without_derivatives
from ..._batching.placement import entry_point
from ..._batching.stages import array_module, choose, lightly, on_host
from ..._numerics.arrays import float_type, frozen, has_tracers, on_device, placed
from ..._numerics.threefry import as_keys, words_of
from ...models._base import Model, broadcast_shape, parameters
from ...models._chain import is_single_step
from ...models._distribution import InitialDistribution, checked_chances, lost_already, started
from ...models._grid import Method, evaluate, numbers
from ...models._located import Located, bounds_of, located
from ...models._regimes import since
from ...models._start import survey
from ...models._status import Status, report, static_count
from ...models._structured import by_variable
from ...models._wrappers import structure, variables_of
from ..planning._reach import MOST_HELD
from ..time.contour._problem import Codes, Mask, Rows
from ..time.contour._window import Kind
from ._interpolation import solve_on_grid
from ._mean import solve_mean
from ._moments import log_std
from ._mte import Beginning, exp_of, log_mte
from ._quantile import Bracket, by_inversion, solve, tied
from ._sampling import MOST_LEVELS, log_sample
from ._time_distribution import LogProbability, Request


class ExtinctionTime(eqx.Module):
    """The exact distribution of the time T until the population is `target` or smaller.

    Both tails keep their relative accuracy, and the cost does not grow with t. Where extinction is
    not certain, T is `inf` with the remaining probability.

    Args:
        model: a model, or a grid of them.
        n0: the starting size, or an `InitialDistribution`. The default is the capacity,
            rounded down. A structured model needs it, by variable.
        target: the quasi-extinction threshold: this size, or a smaller one, counts as extinct.
        n_max: a bound on the states to look at. It is needed under `jit` and `vmap`.

    >>> lifetime = aj.ExtinctionTime(aj.Linear(b=0, d=2), n0=1)
    >>> lifetime.log_survival(jnp.array([1, 1000])).round(6).tolist()
    [-2.0, -2000.0]
    """

    model: Model
    n0: jax.Array | InitialDistribution | None
    target: jax.Array
    n_max: int | tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        n0: Beginning = None,
        *,
        target: ArrayLike = 0,
        n_max: int | None = None,
    ):
        is_size, variables = not isinstance(n0, InitialDistribution), variables_of(model)
        if variables and is_size and not isinstance(model, Located):
            n0 = jnp.stack(jnp.broadcast_arrays(*by_variable("n0", n0, variables)), axis=-1)  # type: ignore[arg-type]
        given = numbers(n0=n0 if is_size else None, target=target)
        given = {name: placed(x) for name, x in given.items()}
        self.model, self.target = model, given["target"]
        self.n0 = n0 if isinstance(n0, InitialDistribution) else given.get("n0")
        self.n_max = bounds_of(n_max, model)
        model, arguments = self._problem()
        broadcast_shape({**parameters(model), **arguments})

    @property
    def _bound(self) -> int | None:
        """`n_max` for the solvers. It is None for a structured model, which holds its own."""
        return self.n_max if isinstance(self.n_max, int) else None

    def _report(self, status: Codes, arguments: dict[str, jax.Array], limit: int) -> None:
        model = self._problem()[0] if variables_of(self.model) else self.model
        report(status, model, arguments, limit)

    def _problem(self, **more: ArrayLike) -> tuple[Model, dict[str, jax.Array]]:
        """The model and the arguments, as the solvers take them."""
        model, n0 = self.model, self.n0
        if variables_of(model):
            model, n0 = located(model, n0, self.n_max), None  # type: ignore[arg-type]
        elif isinstance(n0, InitialDistribution):
            model, n0 = started(since(model, n0.time), checked_chances(model, n0))
        return model, numbers(n0=n0, target=self.target, **more)

    @entry_point
    def _at(self, t: ArrayLike, kind: Kind | jax.Array) -> jax.Array:
        """An array of kinds asks for the density at some times, and the survival at the others."""
        model, arguments = self._problem(t=t)
        probability = solve_on_grid(model, arguments, kind, Request(self._bound))
        self._report(probability.status, arguments, MOST_HELD)
        return placed(probability.log)

    def log_prob(self, t: ArrayLike) -> jax.Array:
        """The log density at t, which broadcasts with the grid."""
        return self._at(t, Kind.DENSITY)

    def log_survival(self, t: ArrayLike) -> jax.Array:
        """log P(T > t)."""
        return self._at(t, Kind.SURVIVAL)

    def log_cdf(self, t: ArrayLike) -> jax.Array:
        """log P(T ≤ t), the risk of extinction by t."""
        return self._at(t, Kind.CDF)

    def log_mean(self) -> jax.Array:
        """The logarithm of the mean time, as from `log_mte`."""
        return log_mte(self.model, self.n0, target=self.target, n_max=self.n_max)

    @entry_point
    def log_std(self) -> jax.Array:
        """The logarithm of the standard deviation. It is `inf` where the mean is."""
        return log_std(*self._problem(), self._bound)

    @entry_point
    def quantile(self, q: ArrayLike) -> jax.Array:
        """The t with P(T ≤ t) = q. It is `inf` where there is none, or it overflows."""
        return exp_of(self.log_quantile(q))

    @entry_point
    def log_quantile(self, q: ArrayLike) -> jax.Array:
        """The logarithm of `quantile`, which stays finite where that overflows."""
        _, arguments = self._problem(q=q)
        log_time, status = self._log_quantile(arguments["q"])
        self._report(status, arguments, MOST_HELD)
        return log_time

    def _log_cdf_at(self, u: Rows, wanted: Mask) -> LogProbability:
        model, timeless = self._problem()
        arguments: dict[str, Rows] = {**timeless, "t": np.ones((), float_type())}
        return solve_on_grid(model, arguments, Kind.CDF, Request(self._bound), u, wanted)

    @np.errstate(all="ignore")
    def _log_quantile(self, q: Rows, start: Bracket | None = None) -> tuple[jax.Array, Codes]:
        fixed = frozen(self)
        model, arguments = fixed._problem()
        log_mean, *_, status = solve_mean(model, arguments, is_rough=True)
        if fixed.n0 is None:
            n0 = survey(model, arguments)[0].n0
            fixed = eqx.tree_at(lambda x: x.n0, fixed, n0, is_leaf=lambda x: x is None)
        log_mean, status, share = on_host((log_mean, status, frozen(q)))
        xp, level = array_module(log_mean, share), _level(q)
        status = xp.where((share >= 0) & (share <= 1), status, Status.BAD_ARGUMENT.value)
        chance_lost = Located.lost_already if isinstance(model, Located) else lost_already
        lost = chance_lost(model, fixed.target)  # type: ignore[arg-type]
        is_at_once = (share <= on_host(lost)) | (log_mean == -np.inf)
        inside = (status == 0) & ~is_at_once & (share < 1)
        # The guess is exact if T is exponential. An infinite guess asks whether T is ever finite.
        start = start or Bracket(log_mean + frozen(level), np.array(-np.inf), np.array(np.inf))
        u, search_status = solve(
            ExtinctionTime._log_cdf_at, fixed, frozen(level), inside, on_host(start)
        )
        edge = xp.where(is_at_once, -np.inf, np.inf).astype(u.dtype)
        status = xp.where(status == 0, search_status, status).astype(np.int32)
        u = on_device(choose(status == 0, choose(inside, u, edge), u * np.nan))
        if has_tracers(self, q):
            u = tied((self, level), u, log_cdf=ExtinctionTime._log_cdf_at)
        return u, status

    @entry_point
    def sample(self, key: jax.Array, shape: int | tuple[int, ...] = ()) -> jax.Array:
        """Exact draws of T, of shape `(*shape, *grid)`. No events are simulated."""
        return jnp.exp(self.sample_log(key, shape))

    @entry_point
    def sample_log(self, key: jax.Array, shape: int | tuple[int, ...] = ()) -> jax.Array:
        """The logarithms of the draws of `sample`, which stay finite where those overflow."""
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        self, key = without_derivatives("sample", self), as_keys(key)
        if key.shape:
            raise ValueError(f"sample takes one key, not an array of shape {key.shape}.")
        model, arguments = self._problem()
        grid = broadcast_shape({**parameters(model), **arguments})
        full = (*(static_count("shape", size) for size in sizes), *grid)
        static_count("the number of draws", float(math.prod(full)), most=2**32)
        single_step = structure(model).is_plain and is_single_step(model)
        draws, status = (
            self._by_levels(key, full)
            if single_step
            else by_inversion(self._log_quantile, key, full, len(grid))
        )
        status = status.reshape(math.prod(full[: len(sizes)]), *grid).max(axis=0, initial=0)
        self._report(status, arguments, MOST_LEVELS if single_step else MOST_HELD)
        return placed(draws)

    def _by_levels(self, key: jax.Array, shape: tuple[int, ...]) -> tuple[Rows, Codes]:
        start, status = survey(*self._problem())
        known = dict(zip(["key0", "key1"], words_of(key), strict=True))
        known |= {"n0": start.n0, "horizon": start.horizon, "far_drift": start.far_drift}
        known["index"] = jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
        given = {"target": self.target}
        return evaluate(Method(log_sample, 256), self.model, given, known=known, status=status)


@lightly
def _level(xp: ModuleType, q: Rows) -> Rows:
    """The logarithm of the cumulative hazard at the quantile q."""
    return xp.log(-xp.log1p(-xp.where((q > 0) & (q < 1), q, 0.5)))
