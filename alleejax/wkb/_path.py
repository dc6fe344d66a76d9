"""The most likely path to extinction.

With leading rates w_r and subleading rates u_r, H(n, p) = Σ w_r(n) (e^{rp} − 1). The path p(n) is
the root of H other than 0, and so the root of G = H/(e^p − 1). The quasi-stationary distribution is
proportional to exp(−S − S₁), where S' = p and

    S₁' = (G_pn + G_pp p'/2 − G[u]) / G_p,    p' = −G_n / G_p.

G[u] is G with u in place of w. Written with H, the same expression is 0/0 at the fixed points.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.arrays import frozen
from .._numerics.roots import implicit
from .._numerics.scaled import vector_log
from ..models._base import Model, each_rate
from ..models._chain import is_single_step

_NEWTON_STEPS = 7


class Local(NamedTuple):
    """S', S'' and S₁' at one size, with z = e^p and the derivative of G in p there."""

    momentum: jax.Array
    curvature: jax.Array
    correction: jax.Array
    z: jax.Array
    g_p: jax.Array


def _halves(jumps: Any, rates: Any, z: jax.Array, order: int = 0) -> tuple[Any, Any]:
    """U and D, where G = U − D, each differentiated `order` times in p.

    (z^r − 1)/(z − 1) is 1 + z + … + z^(r−1) for r > 0, and −(1/z + … + z^r) for r < 0.
    """
    halves: list[Any] = [jnp.zeros_like(z), jnp.zeros_like(z)]
    for r, w in zip(jumps, rates, strict=True):
        powers = [k for k in range(min(r, 0), max(r, 0)) if k or not order]
        if len(powers) > 8:  # written out, they would take minutes to compile
            ks = jnp.array(powers, z.dtype)
            halves[r < 0] += w * jnp.sum(ks**order * z**ks)
        elif powers:
            halves[r < 0] += w * sum(k**order * z**k for k in powers)
    return halves[0], halves[1]


def root(model: Model, rates: Any) -> jax.Array:
    """z = e^p at the root of G, for the given leading rates."""
    jumps = model.jumps
    gains, losses = _halves(jumps, rates, jnp.ones_like(rates[0]))
    if is_single_step(model):
        return losses / gains

    def newton(_: int, p: jax.Array) -> jax.Array:
        # ln(U/D) is nearly straight in p: its slope lies between 1 and the span of the jumps.
        (up, down), (d_up, d_down) = (_halves(jumps, frozen(rates), jnp.exp(p), k) for k in (0, 1))
        return p - vector_log(up / down) / (d_up / up - d_down / down)

    guess = frozen(jnp.log(losses / gains)) * 2 / (max(jumps) - min(jumps))
    z = jnp.exp(lax.fori_loop(0, _NEWTON_STEPS, newton, guess))
    return implicit(lambda z: jnp.subtract(*_halves(jumps, rates, z)), z)


def local(model: Model, n: jax.Array) -> Local:
    """The path at size n."""
    w, w_n = jax.jvp(lambda n: each_rate(model, n, "leading_rates"), (n,), (jnp.ones_like(n),))
    z = root(model, w)

    def g(rates: Any, order: int = 0) -> jax.Array:
        return jnp.subtract(*_halves(model.jumps, rates, z, order))

    g_p, g_n, g_u = g(w, 1), g(w_n), g(each_rate(model, n, "subleading_rates"))
    curvature = -g_n / g_p
    correction = (g(w_n, 1) + g(w, 2) * curvature / 2 - g_u) / g_p
    return Local(vector_log(z), curvature, correction, z, g_p)
