"""Small Markov chains, side by side on a last axis of lanes, without a subtraction."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .arrays import in_float64, matmul, quotient

# Up to this many states, loops over them are written out.
_UNROLLED = 4
# The states that are eliminated together from a large chain.
PANEL = 16


def fundamental(
    links: Inexact[Array, "states states lanes"], exits: Inexact[Array, "states lanes"]
) -> tuple[Inexact[Array, "states states lanes"], Bool[Array, "states lanes"]]:
    """The mean time spent in each state before an exit, from each; and the states that had none.

    Each pivot is a sum of rates (Grassmann, Taksar and Heyman). The diagonal of `links` is ignored.
    One state of each closed class is given an exit at the rate 1.
    """
    count, index = len(exits), np.arange(len(exits), dtype=np.int32)[:, None]
    if count == 1:
        return quotient(jnp.ones_like(exits), jnp.where(exits == 0, 1, exits))[None], exits == 0

    def remove(k: int | Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        (links, exits, times, closed), is_k = state, index == k
        row, column = jnp.where(is_k, 0, links[k]), jnp.where(is_k, 0, links[:, k])
        pivot = row.sum(axis=0) + exits[k]
        is_closed = pivot == 0
        share = quotient(jnp.ones_like(pivot), jnp.where(is_closed, 1, pivot))[None]

        def passed_on(all_rows: Array, own: Array) -> Array:
            own = (own * share)[None]
            return jnp.where(is_k[:, None], own, all_rows + column[:, None] * own)

        links = jnp.where(is_k[None], 0, passed_on(links, row))
        exits = passed_on(exits[:, None], jnp.where(is_closed, 1, exits[k])[None])[:, 0]
        return links, exits, passed_on(times, times[k]), closed | (is_k & is_closed[None])

    shape = (count, *exits.shape)
    identity = jnp.broadcast_to(np.eye(count, dtype=exits.dtype)[..., None], shape)
    state = (
        jnp.broadcast_to(links, shape).astype(exits.dtype),
        exits,
        identity,
        jnp.zeros(exits.shape, bool),
    )
    if count > _UNROLLED:
        return lax.fori_loop(np.int32(0), np.int32(count), remove, state)[2:]
    for k in range(count):
        state = remove(k, state)  # type: ignore[assignment]
    return state[2:]


def fundamental_matrix(
    links: Inexact[Array, "states states"], exits: Inexact[Array, " states"]
) -> tuple[Inexact[Array, "states states"], Bool[Array, " states"]]:
    """`fundamental` for one large chain, whose states are a multiple of `PANEL`.

    It is Gauss-Jordan elimination in place, a panel at a time, so that nearly all of its work is in
    matrix products. The columns of removed states hold times, and the others still hold rates.
    """
    index = jnp.arange(len(exits), dtype=np.int32)

    def remove(state: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], Array]:
        (matrix, exits), is_own = state, (index >= first) & (index < first + PANEL)
        rows, own_exits = (lax.dynamic_slice_in_dim(x, first, PANEL) for x in state)
        onward = jnp.sum(rows, axis=1, where=(index >= first + PANEL)[None])
        own = lax.dynamic_slice_in_dim(rows, first, PANEL, axis=1)
        times, is_closed = (
            x[..., 0] for x in fundamental(own[..., None], (own_exits + onward)[:, None])
        )
        rows = lax.dynamic_update_slice_in_dim(matmul(times, rows), times, first, axis=1)
        own_exits = matmul(times, own_exits + is_closed)
        columns = lax.dynamic_slice_in_dim(matrix, first, PANEL, axis=1)
        matrix = jnp.where(is_own[None], 0, matrix) + matmul(columns, rows)
        matrix = lax.dynamic_update_slice_in_dim(matrix, rows, first, axis=0)
        return (matrix, exits + matmul(columns, own_exits)), is_closed

    (times, _), is_closed = lax.scan(remove, (links.astype(exits.dtype), exits), index[::PANEL])
    return times, is_closed.ravel()


def long_run_distributions(
    rates: Float[Array, "states states *lanes"],
) -> Float[Array, "states states *lanes"]:
    """The distribution long after a start in each state: s(s − Q)⁻¹, for s far under every rate."""
    flat = rates.reshape(*rates.shape[:2], -1)
    slowest = lax.stop_gradient(jnp.min(flat, axis=(0, 1), where=flat > 0, initial=1e9))
    s = (1e-30 if in_float64() else 1e-9) * slowest
    times, _ = fundamental(flat, jnp.broadcast_to(s, flat.shape[1:]))
    return (times * s[None, None]).reshape(rates.shape)
