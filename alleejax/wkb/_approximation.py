"""WKB's mean time to extinction, its action, its validity and its quasi-stationary distribution."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._batching.placement import entry_point
from .._numerics.arrays import epsilon
from .._numerics.quadrature import integrate
from ..models._base import Model, each_rate
from ..models._chain import conserves_a_total, flows
from ..models._grid import Method, compute
from ..models._probing import flows_near_zero, landscape
from ..models._structured import ByVariable, as_entries, by_variable, from_entries
from ..models._wrappers import structure, variables_of
from ._path import Local, local
from ._wells import MOST_GATES, escape, route

# A point holds some numbers at each node of the quadrature, or at each probe of its landscape.
_TILES = 256, 3000
# Of a path of one variable, up to its threshold.
_PATH_POINTS = 129

# Above both, WKB is within about 20 % for the paper's models.
LEAST_VALIDITY, LEAST_ACTION = 2.5, 5
# Neither criterion sees long jumps, or rates that change within a few individuals.
WORST_FACTOR = 1.5


class _Escape(NamedTuple):
    """The way out of the metastable state. `threshold` is 0 where the Allee effect is weak."""

    log_time: jax.Array
    action: jax.Array
    threshold: jax.Array
    capacity: jax.Array


class Path(NamedTuple):
    """The likeliest way to extinction. A structured model adds a last axis of variables.

    Attributes:
        sizes: from the stable state, over any saddles, to extinction. The last may be repeated.
        momenta: at each size. They are 0 where the population slides down with the mean field.
        action: as from `action`.
    """

    sizes: Float[Array, "..."]
    momenta: Float[Array, "..."]
    action: Float[Array, "*grid"]


def _require_demographic(model: Model) -> None:
    if structure(model).has_noise:
        raise ValueError(
            "WKB does not apply under Fluctuating: it needs noise that fades as the population "
            "grows, and environmental noise does not. Use log_mte, which is exact."
        )
    if not structure(model)._replace(variables=0).is_plain:
        raise ValueError(
            "WKB does not apply under Catastrophes, Switching, Stages, Covariates or Pulses: it "
            "needs short jumps at rates that do not change. Use log_mte, which is exact."
        )


def _compute(function: Callable[..., Any], model: Model, **arguments: ArrayLike) -> Any:
    if variables_of(model):
        raise TypeError(
            "For several variables, WKB gives `wkb.action` and `wkb.path`, and no prefactor. "
            "Use log_mte, which is exact."
        )
    _require_demographic(model)
    return compute(Method(function, *_TILES), model, **arguments)


def _of_variables(function: Callable[..., Any], model: Model, n0: ByVariable | None) -> Any:
    _require_demographic(model)
    if len(variables := variables_of(model)) not in MOST_GATES:
        raise ValueError(f"WKB takes up to {max(MOST_GATES)} variables, and not {len(variables)}.")
    if conserves_a_total(model):
        raise ValueError(
            "These jumps conserve a total, so there is no single stable state for WKB. Leave a "
            "variable out, and make that total a parameter."
        )
    start = as_entries("mean-field n0", by_variable("n0", n0, variables, are_counts=False))
    return compute(Method(function, 1, 2**22), model, **start)


def _climb(model: Model, n: jax.Array, capacity: jax.Array) -> tuple[jax.Array, jax.Array]:
    """S(n) − S(capacity), and the same for S₁ − ln n, which has a limit at 0."""

    def derivatives(n: jax.Array) -> tuple[jax.Array, jax.Array]:
        here = local(model, n)
        return -here.momentum, 1 / n - here.correction

    return integrate(derivatives, n, capacity)


def _only_single_deaths_are_linear(model: Model, small: jax.Array) -> jax.Array:
    rates = zip(model.jumps, each_rate(model, small, "leading_rates"), strict=True)
    mass_deaths = sum((w for r, w in rates if r < -1), jnp.zeros_like(small))
    gains, losses = flows_near_zero(model)
    return (losses > 0) & (gains + losses < jnp.inf) & (mass_deaths < 1e-3 * losses * small)


def _dying_together(model: Model, small: jax.Array, end: Local) -> jax.Array:
    """m, where births are linear and the last m individuals die in one event; and else 0.

    The sizes m, 2m, 3m, … then have a recursion of their own. Matching that to the path gives the
    weak case's prefactor a factor √m (for pairs, Kessler and Shnerb, 2007).
    """
    rates, derivatives = jax.jvp(
        lambda n: jnp.stack(each_rate(model, n, "leading_rates")), (small,), (small,)
    )
    jumps = np.array(model.jumps, small.dtype)
    shares = jnp.where(jumps < 0, end.z ** np.minimum(jumps, 0), 0)
    length, order = (
        jnp.sum(x * shares) / jnp.sum(rates * shares) for x in (-jumps * rates, derivatives)
    )
    m = jax.lax.stop_gradient(jnp.round(length))
    # The subleading rates must be those of mass action, or S₁ − ln n has no limit.
    misses = jnp.stack([length - m, order - m, small * end.correction - 1])
    return jnp.where(
        (m > 1) & (abs(misses).max() < 1e-2) & (flows_near_zero(model)[0] < jnp.inf), m, 0
    )


def _escape(model: Model) -> _Escape:
    mean_field = landscape(model)
    capacity, strong = mean_field.capacity, mean_field.growth < 0
    threshold = jnp.where(strong, mean_field.threshold, 0)
    small = jax.lax.stop_gradient(capacity) * epsilon() ** 1.25
    action, correction = _climb(model, threshold, capacity)
    stable, end = local(model, capacity), local(model, jnp.where(strong, threshold, small))

    # At a fixed point H_pp = 2 G_p, and on the path H_pn = z G_n + (z − 1) G_pn.
    over_threshold = 2 * jnp.pi * threshold / (end.g_p * jnp.sqrt(jnp.abs(end.curvature)))
    to_zero = math.sqrt(2 * math.pi) * small / jnp.abs((end.z - 1) * end.g_p)
    weak = _only_single_deaths_are_linear(model, small)
    if min(model.jumps) < -1:
        together = _dying_together(model, small, end)
        weak, to_zero = weak | (together > 0), to_zero * jnp.sqrt(jnp.maximum(together, 1))
    prefactor = jnp.where(strong, over_threshold, to_zero) / (capacity * jnp.sqrt(stable.curvature))

    weak &= mean_field.growth > 0
    applies = (strong | weak) & mean_field.simple & (mean_field.far_drift < 0)
    applies &= math.gcd(*model.jumps) == 1
    result = _Escape(jnp.log(prefactor) + action + correction, action, threshold, capacity)
    return jax.tree.map(lambda x: jnp.where(applies, x, jnp.nan), result)


def _log_mte(model: Model, ok: jax.Array) -> tuple[jax.Array, None]:
    return _escape(model).log_time, None


@entry_point
def log_mte(model: Model) -> jax.Array:
    """WKB's log mean time to extinction from the capacity n_s, weak or strong point by point.

    With the Hamiltonian H, the action S and its correction S₁ as in the manual's "Methods", and
    n_u the threshold:

        strong  τ = 4π / (H_pp(n_u, 0) √(|S''(n_u)| S''(n_s))) · exp([S + S₁] from n_s to n_u)
        weak    τ = √(2π / S''(n_s)) / (n_s |H_pn(0, p(0))|) · exp([S + S₁ − ln n] from n_s to 0)

    It is NaN where neither applies: without a capacity, at R0 = 1, with several stable states, with
    jumps that share a factor, and in the weak case with immigration. There, either single deaths
    and no other losses must be linear in n, or the last individuals must die together by mass
    action, as in 2X -> 0.

    >>> round(float(aj.wkb.log_mte(aj.Cooperative(mu=50, lam=2, gamma=25, beta=0.06))), 3)
    59.681
    """
    return _compute(_log_mte, model)


def _action(model: Model, ok: jax.Array) -> tuple[jax.Array, None]:
    return _escape(model).action, None


def _action_of_variables(model: Model, ok: jax.Array, **n0: jax.Array) -> tuple[jax.Array, None]:
    return escape(model, from_entries("n0", n0), ok).action, None


@entry_point
def action(model: Model, n0: ByVariable | None = None) -> jax.Array:
    """The barrier N·ΔS = −∫ p(n) dn, from the threshold or from 0 up to the capacity.

    For single steps −p = ln(b/d). WKB needs the action to be large. NaN where `log_mte` is.

    A structured model begins at the stable state that the mean field reaches from `n0`. Its action
    is the exponent of the mean time. Where there are several stable states, as in patches, that
    allows for the ways back, and may be less than the sum of the barriers. It is NaN without a
    stable state, and where the path winds too often around that to be resolved.

    >>> round(float(aj.wkb.action(aj.SIS(beta=2, gamma=1, N=100))), 3)
    19.315
    """
    if variables_of(model):
        return _of_variables(_action_of_variables, model, n0)
    return _compute(_action, model)


def _path(model: Model, ok: jax.Array) -> tuple[Path, None]:
    _, action, threshold, capacity = _escape(model)
    shares = jnp.linspace(1, 0, _PATH_POINTS, dtype=capacity.dtype) ** 2
    climbing = threshold + (capacity - threshold) * shares
    least = jax.lax.stop_gradient(capacity) * epsilon() ** 1.25
    momenta = jax.vmap(lambda n: local(model, n).momentum)(jnp.maximum(climbing, least))
    sliding = threshold * shares[8::8]
    momenta = jnp.append(momenta, jnp.where(threshold > 0, 0 * sliding, momenta[-1]))
    return Path(jnp.append(climbing, sliding), momenta, action), None


def _path_of_variables(model: Model, ok: jax.Array, **n0: jax.Array) -> tuple[Path, None]:
    way_out = escape(model, from_entries("n0", n0), ok)
    return Path(*route(model, way_out), way_out.action), None


@entry_point
def path(model: Model, n0: ByVariable | None = None) -> Path:
    """The likeliest way to extinction, for up to three variables. `n0` is as for `action`.

    >>> way = aj.wkb.path(aj.SIS(beta=2, gamma=1, N=100))
    >>> float(way.sizes[0]), round(float(jnp.exp(way.momenta[-1])), 6)
    (50.0, 0.5)
    """
    if variables_of(model):
        return _of_variables(_path_of_variables, model, n0)
    return _compute(_path, model)


def _validity(model: Model, ok: jax.Array) -> tuple[jax.Array, None]:
    half = landscape(model).capacity / 2
    ratio, size = model._paper_scales() or (jnp.divide(*flows_near_zero(model)), half)
    return jnp.abs(1 - ratio) * jnp.sqrt(jnp.where((size > 0) & (size < jnp.inf), size, half)), None


@entry_point
def validity(model: Model) -> jax.Array:
    """The paper's criterion |1 − R0|√N. WKB needs it to be large, and the `action` as well.

    R0 is the ratio of per-capita gains to losses near 0. N is the paper's scale, and half the
    capacity where the paper defines no positive one.

    >>> round(float(aj.wkb.validity(aj.Cooperative.from_scales(N=100, R0=1.5, B=6))), 3)
    5.0
    """
    return _compute(_validity, model)


def is_trusted(action: Any, validity: Any, error: Any, points: Any, n0: Any, target: Any) -> Any:
    """WKB is the time from the capacity to 0, so a low start or a target is another question.

    `error` is that of the logarithm, and NaN where the exact time is out of reach.
    """
    threshold, capacity = map(np.asarray, points)
    asked = (2 * n0 >= np.nan_to_num(threshold) + capacity) & (target == 0)
    refuted = np.abs(error) > math.log(WORST_FACTOR)
    return asked & (action >= LEAST_ACTION) & (validity >= LEAST_VALIDITY) & ~refuted


def _log_quasi_stationary(model: Model, ok: jax.Array, n: jax.Array) -> tuple[Any, None]:
    log_time, _, threshold, capacity = _escape(model)
    above = jnp.where(n > threshold, n, threshold)
    height = jnp.log(local(model, capacity).curvature / (2 * jnp.pi)) / 2
    climbing = height - sum(_climb(model, above, capacity)) - jnp.log(above / capacity)
    gains, losses = flows(model, n, "leading_rates")
    sliding = jnp.fmin(-log_time - jnp.log(losses - gains), climbing)
    log_pmf = jnp.where(n < threshold, sliding, climbing)
    return jnp.where((n == 0) & ~jnp.isnan(log_time), -jnp.inf, log_pmf), None


@entry_point
def log_quasi_stationary(model: Model, n: ArrayLike) -> jax.Array:
    """WKB's log probability of the size n, given that the population is not extinct.

    That probability is √(S''(n_s)/2π) · exp(−[S + S₁] from n_s to n), with n_s the capacity.
    Below an Allee threshold the population slides to 0 with the drift, and it is 1/(τ |drift|).
    That diverges near 0 and near the threshold, so it is capped at the first formula's value at
    the threshold, and is unreliable there. It is not normalised, and is NaN where `log_mte` is.

    >>> log_pmf = aj.wkb.log_quasi_stationary(aj.SIS(beta=2, gamma=1, N=1000), jnp.arange(1000))
    >>> round(float(jnp.exp(log_pmf).sum()), 2)
    1.0
    """
    return _compute(_log_quasi_stationary, model, n=n)
