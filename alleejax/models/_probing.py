"""The landscape of any model, found by probing its drift on a geometric grid."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import epsilon, float_type, frozen, in_float64
from .._numerics.roots import Function, bisect, derivative, implicit
from ._base import Model, require_model
from ._chain import flows, net_flow
from ._landscape import Landscape, net
from ._wrappers import without_noise

# 0, then one probe an octave from 2⁻²⁰ to 2⁶⁰, and eight an octave from 2⁻⁴ to 2³².
_PROBES = np.append(0, 2 ** np.unique(np.r_[np.arange(-20, 61), np.arange(-32, 257) / 8]))
_REFINED_EXTREMA = 3


def landscape(model: Model, method: str = "leading_rates") -> Landscape:
    """The landscape of one point, from the closed form if there is one."""
    model = without_noise(model)
    closed_form = model._landscape()
    return _probe(model, method) if closed_form is None else closed_form


def is_probed(model: Model) -> bool:
    """Whether the landscape has no closed form."""
    require_model(model)
    return type(without_noise(model))._landscape is Model._landscape


def survey_tiles(model: Model) -> tuple[int, int]:
    """A `Method`'s width and footprint for landscapes. Probing holds a few numbers a probe."""
    return (256, 6 * len(_PROBES)) if is_probed(model) else (16384, 64)


def flows_near_zero(model: Model, method: str = "leading_rates") -> tuple[jax.Array, jax.Array]:
    """Per-capita gains and losses as n → 0. They are infinite where the flow at 0 is not 0."""

    def at(n: float) -> tuple[jax.Array, jax.Array]:
        x = jnp.asarray(n, float_type())
        return jax.jvp(lambda n: jnp.stack(flows(model, n, method)), (x,), (jnp.ones_like(x),))

    (constant, exact), (_, nearby) = at(0.0), at(epsilon() ** 2)
    gains, losses = jnp.where(constant > 0, jnp.inf, jnp.where(jnp.isfinite(exact), exact, nearby))
    return gains, losses


def _per_capita(model: Model, method: str) -> Function:
    return jax.vmap(lambda n: net_flow(model, n, method) / n)


def _probe(model: Model, method: str) -> Landscape:
    fixed = frozen(model)
    n = jnp.asarray(_PROBES, float_type())
    gains, losses = jax.vmap(lambda n: flows(fixed, n, method))(n)
    growth = jnp.where(jnp.isfinite(gains + losses), net(gains, losses) / n, jnp.nan)
    births, deaths = flows_near_zero(fixed, method)
    at_zero = jnp.where(jnp.isfinite(births + deaths), net(births, deaths), growth[1])
    n, growth = _refine_extrema(_per_capita(fixed, method), n, growth.at[0].set(at_zero))

    index = jnp.arange(len(n))
    up, down = growth > 0, growth < 0  # probes that overflow, or read 0, are neither

    def first(where: jax.Array) -> jax.Array:
        return jnp.min(jnp.where(where, index, len(n)))

    def last(where: jax.Array) -> jax.Array:
        return jnp.max(jnp.where(where, index, -1))

    above_threshold = first(up & (index > first(down)))
    below_capacity = last(up & (index < last(down)))
    exists = jnp.stack([above_threshold < len(n), below_capacity >= 0])
    falling = [last(down & (index < above_threshold)), first(down & (index > below_capacity))]
    rising = [above_threshold, below_capacity]
    roots = bisect(
        _per_capita(fixed, method),
        n[jnp.stack(falling)],
        n[jnp.stack(rising)],
        steps=54 if in_float64() else 25,
    )
    threshold, capacity = jnp.where(exists, implicit(_per_capita(model, method), roots), jnp.nan)

    far_drift = jnp.sign(last(up) - last(down)).astype(n.dtype)
    escape = jnp.where(jnp.any(down), n[first(up & (index > last(down)))], 0)
    peak = jnp.argmax(jnp.where(jnp.isnan(growth), -jnp.inf, growth))
    humped = growth[peak] - at_zero > 16 * epsilon() * (births + deaths)
    settles = growth[peak] - growth[last(up | down)] > 1e-3 * jnp.abs(growth[peak])
    return Landscape(
        threshold=threshold,
        capacity=capacity,
        growth=jnp.sign(at_zero),
        far_drift=far_drift,
        humped=humped,
        simple=~jnp.any(down & (index > first(up)) & (index < last(up))),
        horizon=jnp.where(far_drift > 0, escape, jnp.where(exists[1], roots[1], 0)),
        growth_peak=jnp.where(humped & settles, n[peak], 0),
    )


def _refine_extrema(f: Function, n: jax.Array, growth: jax.Array) -> tuple[Any, Any]:
    """Move probes onto the extrema that come closest to 0.

    Beside a saddle-node two roots lie between the same two probes, with an extremum between them.
    """
    before, here, after = growth[:-2], growth[1:-1], growth[2:]
    side = jnp.where(before + after < 0, -1, 1).astype(n.dtype)
    turning = (side * here >= 0) & (side * (before - here) > 0) & (side * (after - here) >= 0)
    distance = jnp.where(turning, here / (before + after - 2 * here), jnp.inf)
    nearest = []
    for _ in range(_REFINED_EXTREMA):
        nearest.append(jnp.argmin(distance))
        distance = distance.at[nearest[-1]].set(jnp.inf)
    i = jnp.stack(nearest)
    extrema = bisect(lambda x: side[i] * derivative(f)(x), n[i], n[i + 2], steps=32)
    values = f(extrema)
    better = turning[i] & (side[i] * values < side[i] * here[i])
    moved = jnp.where(better, i + 1, len(n))
    return n.at[moved].set(extrema, mode="drop"), growth.at[moved].set(values, mode="drop")
