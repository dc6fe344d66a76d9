"""Roots of scalar functions, differentiated implicitly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

Function = Callable[[jax.Array], jax.Array]


def derivative(f: Function) -> Function:
    """The derivative of a function that acts element by element."""
    return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1]


def bisect(f: Function, below: jax.Array, above: jax.Array, steps: int) -> jax.Array:
    """Where f changes sign, given f(below) < 0 < f(above), element by element."""

    def halve(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        below, above = bracket
        middle = (below + above) / 2
        negative = f(middle) < 0
        return jnp.where(negative, middle, below), jnp.where(negative, above, middle)

    below, above = lax.fori_loop(0, steps, halve, (below, above))
    return (below + above) / 2


def implicit(f: Function, root: jax.Array) -> jax.Array:
    """`root`, with the derivatives that f(root) = 0 gives it in whatever f closes over."""
    return lax.custom_root(
        f, lax.stop_gradient(root), lambda _, x: x, lambda line, y: y / line(jnp.ones_like(y))
    )
