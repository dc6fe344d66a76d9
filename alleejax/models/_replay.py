"""Calling a model's rates on plain numbers, for a user who is debugging them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import float_type
from .._numerics.debugging import as_the_user_set, user_is_debugging
from ._base import Model, at_rows
from ._chain import rates_by_jump
from ._wrappers import structure

# Every size up to 2¹⁶, and eight an octave from there to 2³².
_SEARCHED = np.r_[1 : 2**16, np.round(2 ** np.arange(16, 32, 1 / 8))]


def replay_rates(
    model: Model, bad: Bool[np.ndarray, "*grid"], n0: Float[Array, "*#grid"] | None
) -> None:
    """Under JAX's debugging switches, call `rates` once outside any trace.

    That is at the first bad rate if a point has one, so that `debug_nans` stops on the line that
    makes it. Otherwise it is at the first start, so that a `print` or a breakpoint sees numbers.
    """
    if not (user_is_debugging() and bad.size) or structure(model).variables:
        return
    point = at_rows(model, bad.shape, np.argmax(bad))
    start = 1.0 if n0 is None else np.ravel(n0)[0]
    if bad.any():
        sizes = jnp.asarray(_SEARCHED, float_type())
        start = _SEARCHED[np.argmin(jax.vmap(lambda n: rates_by_jump(point, n)[1])(sizes))]
    if not np.isnan([start, *(np.sum(x) for x in jax.tree.leaves(point) if eqx.is_array(x))]).any():
        with as_the_user_set():
            point.rates(jnp.asarray(start, float_type()))
