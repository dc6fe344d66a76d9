"""WKB's mean time to extinction, its action, its validity and its metastable law."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._batching.placement import entry_point
from .._numerics.arrays import epsilon
from .._numerics.quadrature import integrate
from ..models._base import Model, each_rate
from ..models._chain import flows
from ..models._grid import Method, compute
from ..models._probing import flows_near_zero, landscape
from ..models._wrappers import structure
from ._path import path

# A point holds some numbers at each node of the quadrature, or at each probe of its landscape.
_TILES = 256, 3000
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


def _compute(function: Callable[..., Any], model: Model, **arguments: ArrayLike) -> jax.Array:
    if structure(model).has_noise:
        raise ValueError(
            "WKB does not apply under Fluctuating: it needs noise that fades as the population "
            "grows, and environmental noise does not. Use log_mte, which is exact."
        )
    if not structure(model).is_plain:
        raise ValueError(
            "WKB does not apply under Catastrophes, Switching, Stages, Covariates or Pulses: it "
            "needs short jumps at rates that do not change. Use log_mte, which is exact."
        )
    return compute(Method(function, *_TILES), model, **arguments)


def _climb(model: Model, n: jax.Array, capacity: jax.Array) -> tuple[jax.Array, jax.Array]:
    """S(n) − S(capacity), and the same for S₁ − ln n, which has a limit at 0."""

    def slopes(n: jax.Array) -> tuple[jax.Array, jax.Array]:
        here = path(model, n)
        return -here.momentum, 1 / n - here.correction

    return integrate(slopes, n, capacity)


def _only_single_deaths_are_linear(model: Model, small: jax.Array) -> jax.Array:
    rates = zip(model.jumps, each_rate(model, small, "leading_rates"), strict=True)
    mass_deaths = sum((w for r, w in rates if r < -1), jnp.zeros_like(small))
    gains, losses = flows_near_zero(model)
    return (losses > 0) & (gains + losses < jnp.inf) & (mass_deaths < 1e-3 * losses * small)


def _escape(model: Model) -> _Escape:
    found = landscape(model)
    capacity, strong = found.capacity, found.growth < 0
    threshold = jnp.where(strong, found.threshold, 0)
    small = jax.lax.stop_gradient(capacity) * epsilon() ** 1.25
    action, correction = _climb(model, threshold, capacity)
    stable, end = path(model, capacity), path(model, jnp.where(strong, threshold, small))

    # At a fixed point H_pp = 2 G_p, and on the path H_pn = z G_n + (z − 1) G_pn.
    over_threshold = 2 * jnp.pi * threshold / (end.g_p * jnp.sqrt(jnp.abs(end.curvature)))
    to_zero = math.sqrt(2 * math.pi) * small / jnp.abs((end.z - 1) * end.g_p)
    prefactor = jnp.where(strong, over_threshold, to_zero) / (capacity * jnp.sqrt(stable.curvature))

    weak = (found.growth > 0) & _only_single_deaths_are_linear(model, small)
    applies = (strong | weak) & found.simple & (found.far_drift < 0) & (math.gcd(*model.jumps) == 1)
    result = _Escape(jnp.log(prefactor) + action + correction, action, threshold, capacity)
    return jax.tree.map(lambda x: jnp.where(applies, x, jnp.nan), result)


def _log_mte(model: Model, ok: jax.Array) -> tuple[jax.Array, None]:
    return _escape(model).log_time, None


@entry_point
def log_mte(model: Model) -> jax.Array:
    """WKB's log mean time to extinction from the capacity n_s, weak or strong point by point.

    With H, S and S₁ as in the manual, and n_u the threshold:

        strong  τ = 4π / (H_pp(n_u, 0) √(|S''(n_u)| S''(n_s))) · exp([S + S₁] from n_s to n_u)
        weak    τ = √(2π / S''(n_s)) / (n_s |H_pn(0, p(0))|) · exp([S + S₁ − ln n] from n_s to 0)

    It is NaN where neither applies: without a capacity, at R0 = 1, with several stable states, with
    jumps that share a factor, and in the weak case with immigration or unless single deaths, and
    no other losses, are linear in n.

    >>> round(float(aj.wkb.log_mte(aj.Cooperative(mu=50, lam=2, gamma=25, beta=0.06))), 3)
    59.681
    """
    return _compute(_log_mte, model)


def _action(model: Model, ok: jax.Array) -> tuple[jax.Array, None]:
    return _escape(model).action, None


@entry_point
def action(model: Model) -> jax.Array:
    """The barrier N·ΔS = −∫ p(n) dn, from the threshold or from 0 up to the capacity.

    For single steps −p = ln(b/d). WKB needs the action to be large. NaN where `log_mte` is.

    >>> round(float(aj.wkb.action(aj.SIS(beta=2, gamma=1, N=100))), 3)
    19.315
    """
    return _compute(_action, model)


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
    height = jnp.log(path(model, capacity).curvature / (2 * jnp.pi)) / 2
    climbing = height - sum(_climb(model, above, capacity)) - jnp.log(above / capacity)
    gains, losses = flows(model, n, "leading_rates")
    sliding = jnp.fmin(-log_time - jnp.log(losses - gains), climbing)
    log_pmf = jnp.where(n < threshold, sliding, climbing)
    return jnp.where((n == 0) & ~jnp.isnan(log_time), -jnp.inf, log_pmf), None


@entry_point
def log_quasi_stationary(model: Model, n: ArrayLike) -> jax.Array:
    """WKB's metastable law at size n: log of √(S''(n_s)/2π) · exp(−[S + S₁] from n_s to n).

    Below an Allee threshold the population slides to 0 with the drift, and the law is
    1/(τ |drift|), up to its value at the threshold. NaN where `log_mte` is.

    >>> log_pmf = aj.wkb.log_quasi_stationary(aj.SIS(beta=2, gamma=1, N=1000), jnp.arange(1000))
    >>> round(float(jnp.exp(log_pmf).sum()), 2)
    1.0
    """
    return _compute(_log_quasi_stationary, model, n=n)
