"""The whole law of the time to extinction."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._numerics.arrays import concrete, frozen, is_traced, may_hold
from .._numerics.debugging import shielded
from .._numerics.threefry import as_keys, words_of
from ..models._base import Model, broadcast_shape, parameters
from ..models._chain import is_single_step
from ..models._grid import Method, evaluate, numbers
from ..models._start import survey
from ..models._status import check, first_failure, report, static_count
from ._establishment import log_fates
from ._evolve import Solution, evolve
from ._moments import Tail, log_moments, log_std, tail_quantile
from ._mte import MeanTime, exp_of, log_mte, solve_mte
from ._planning import MOST_STATES, plan_rows
from ._quantile import by_inversion, log_hazard, solve
from ._sampling import MOST_LEVELS, log_sample

_COLUMNS = np.arange(3)
_MANY_STATES = 200


class ExtinctionTime(eqx.Module):
    """The exact law of the time T until the population is `target` or smaller.

    Both tails keep their relative accuracy, and the cost does not grow with t. Where extinction is
    not certain, T is `inf` with the remaining probability.

    Args:
        model: a model, or a grid of them.
        n0: the starting size. The default is the capacity, rounded down.
        target: the quasi-extinction threshold: this size, or a smaller one, counts as extinct.
        n_max: a bound on the states to look at. It is needed under `jit` and `vmap`.

    >>> law = aj.ExtinctionTime(aj.Linear(b=0, d=2), n0=1)
    >>> law.log_survival(jnp.array([1, 1000])).round(6).tolist()
    [-2.0, -2000.0]
    """

    model: Model
    n0: jax.Array | None
    target: jax.Array
    n_max: int | None = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        n0: ArrayLike | None = None,
        *,
        target: ArrayLike = 0,
        n_max: int | None = None,
    ):
        given = numbers(n0=n0, target=target)
        broadcast_shape({**parameters(model), **given})
        self.model, self.n0, self.target = model, given.get("n0"), given["target"]
        self.n_max = None if n_max is None else static_count("n_max", n_max)

    def _arguments(self, **more: Any) -> dict[str, jax.Array]:
        return numbers(n0=self.n0, target=self.target, **more)

    @shielded
    def _at(self, t: ArrayLike, column: Any) -> jax.Array:
        """Of log (density, survival, CDF), the one that `column` picks for each t."""
        arguments = self._arguments(t=t)
        column = np.asarray(column) if isinstance(column, int) else column
        solution = evolve(self.model, arguments, self.n_max, needed=column[..., None] == _COLUMNS)
        value, status = _column(solution.logs, solution.status, arguments["t"], column)
        report(status, self.model, arguments, MOST_STATES)
        return value

    def log_prob(self, t: ArrayLike) -> jax.Array:
        """The log density at t, which broadcasts with the grid."""
        return self._at(t, 0)

    def log_survival(self, t: ArrayLike) -> jax.Array:
        """log P(T > t)."""
        return self._at(t, 1)

    def log_cdf(self, t: ArrayLike) -> jax.Array:
        """log P(T ≤ t), the risk of extinction by t."""
        return self._at(t, 2)

    def log_mean(self) -> jax.Array:
        """`log_mte`."""
        return log_mte(self.model, self.n0, target=self.target, n_max=self.n_max)

    @shielded
    def log_std(self) -> jax.Array:
        """The logarithm of the standard deviation. It is `inf` where the mean is."""
        return log_std(self.model, self._arguments(), self.n_max)

    @shielded
    def quantile(self, q: ArrayLike) -> jax.Array:
        """The t with P(T ≤ t) = q. It is `inf` where there is none, or it overflows."""
        return exp_of(self.log_quantile(q))

    @shielded
    def log_quantile(self, q: ArrayLike) -> jax.Array:
        """The logarithm of `quantile`, which stays finite where that overflows."""
        arguments = self._arguments(q=q)
        log_time, status = self._log_quantile(arguments["q"])
        report(status, self.model, arguments, MOST_STATES)
        return log_time

    def _law(self, log_t: jax.Array) -> Solution:
        arguments = self._arguments(t=jnp.where(log_t > -jnp.inf, exp_of(log_t), 0))
        return evolve(self.model, arguments, self.n_max, log_t=log_t, needed=_COLUMNS > 0)

    def _log_chance(self, doubtful: jax.Array) -> Any:
        """log P(T < inf). It is 0 for certain, except where `doubtful`."""
        log_chance: Any = 0.0
        if not may_hold(doubtful):
            return log_chance
        plan = plan_rows(self.model, self._arguments(t=math.inf), np.False_)[0]
        growing = doubtful & (plan.escape < jnp.inf)
        trapped = doubtful & (plan.enough < jnp.inf)
        if may_hold(trapped):
            limit = self._law(jnp.where(trapped, jnp.inf, -jnp.inf)).logs[..., 2]
            log_chance = jnp.where(trapped, jnp.nan_to_num(limit, neginf=-jnp.inf), 0)
        asked = {"n0": plan.n0, "goal": jnp.where(growing, plan.escape, 0), "target": self.target}
        return jnp.where(growing, log_fates(self.model, asked)[0][2], log_chance)

    def _tail(self, mean: MeanTime, q: jax.Array) -> Tail:
        """It is sought only by a plain call, and only where squaring would be slow."""
        span = concrete(mean.start.span)
        if self.n_max is not None or span is None or not np.any(span > _MANY_STATES):
            return Tail(mean.log, np.False_, np.False_)
        return tail_quantile(log_moments(self.model, mean, self.target)[0], q)

    def _log_quantile(self, q: jax.Array, start: Any = None) -> tuple[jax.Array, jax.Array]:
        fixed = frozen(self)
        log_mean, status, _ = mean = solve_mte(fixed.model, fixed._arguments())
        status = first_failure(check(None, {"q": frozen(q)}), status)
        inside = (status == 0) & (q > 0) & (q < 1) & (log_mean > -jnp.inf)
        inside &= fixed._log_chance(log_mean == jnp.inf) > jnp.log(frozen(q))
        edge = jnp.where((q == 0) | (log_mean == -jnp.inf), -jnp.inf, jnp.inf)
        q = jnp.where(inside, q, 0.5)
        tail = self._tail(mean, q)
        guess = jnp.where(jnp.isfinite(log_mean) & ~tail.early, log_mean, 0)
        u, found = self._invert(q, inside & ~tail.exact, start or (guess, -jnp.inf, jnp.inf))
        u = jnp.where(inside, jnp.where(tail.exact, tail.log_time, u), edge)
        status = first_failure(status, found)
        return jnp.where(status == 0, u, jnp.nan), status

    def _invert(self, q: jax.Array, wanted: jax.Array, start: Any) -> tuple[jax.Array, jax.Array]:
        """The u = log t where the log cumulative hazard y(u) is that of q, and the status."""
        level = jnp.log(-jnp.log1p(-q))
        u, slope, status = solve(
            frozen(self)._law, jnp.where(wanted, frozen(level), jnp.nan), *start
        )
        if is_traced((self, q)) and may_hold(wanted):
            for _ in range(2):  # y(u) = level gives u its derivatives, one order a step
                logs = self._law(jnp.where(wanted, u, -jnp.inf)).logs
                u -= jnp.where(wanted, log_hazard(logs) - level, 0) / jnp.where(wanted, slope, 1)
        return u, status

    @shielded
    def sample(self, key: jax.Array, shape: int | tuple[int, ...] = ()) -> jax.Array:
        """Exact draws of T, of shape `(*shape, *grid)`. No events are simulated."""
        return jnp.exp(self.sample_log(key, shape))

    @shielded
    def sample_log(self, key: jax.Array, shape: int | tuple[int, ...] = ()) -> jax.Array:
        """The logarithms of the draws of `sample`, which stay finite where those overflow."""
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        self, key = frozen(self), as_keys(key)
        if key.shape:
            raise ValueError(f"sample takes one key, not an array of shape {key.shape}.")
        arguments = self._arguments()
        grid = broadcast_shape({**parameters(self.model), **arguments})
        full = (*(static_count("shape", size) for size in sizes), *grid)
        static_count("the number of draws", float(math.prod(full)), most=2**32)
        single_step = is_single_step(self.model)
        if single_step:
            draws, status = self._by_levels(key, full)
        else:
            draws, status = by_inversion(self._log_quantile, key, full, len(grid))
        status = status.reshape(math.prod(full[: len(sizes)]), *grid).max(axis=0, initial=0)
        report(status, self.model, arguments, MOST_LEVELS if single_step else MOST_STATES)
        return draws

    def _by_levels(self, key: jax.Array, shape: tuple[int, ...]) -> tuple[Any, Any]:
        start, status = survey(self.model, self._arguments())
        known = dict(zip(["key0", "key1"], words_of(key), strict=True))
        known |= {"n0": start.n0, "horizon": start.horizon, "fate": start.fate}
        known["index"] = jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
        given = {"target": self.target}
        return evaluate(Method(log_sample, 256), self.model, given, known=known, status=status)


@jax.jit
def _column(logs: jax.Array, status: jax.Array, t: jax.Array, column: Any) -> tuple[Any, Any]:
    t, column = (jnp.broadcast_to(x, logs.shape[:-1]) for x in (t, column))
    value, status = (jnp.take_along_axis(x, column[..., None], -1)[..., 0] for x in (logs, status))
    value = jnp.where(t < 0, jnp.where(column == 1, 0, -jnp.inf), value)
    return jnp.where(status == 0, value, jnp.nan), status
