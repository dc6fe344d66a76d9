"""The tails of the distribution of a count, and draws from it.

A subclass of `Observed` gives only its chances, so those are summed over a table of counts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammainc, gammaincc, ndtr
from jaxtyping import Array, Float

from .._numerics.arrays import Either, float_type
from ._observed import Number, Observed, rounding_edges

# Counts in the table. Up to 10⁹ they are then under 1 % apart.
_COUNTS = 4096
# How far the table reaches past the counts that were seen, as a factor.
_BEYOND = 100.0
# The distributions whose tails and draws have no closed form.
_BY_TABLE = (None, "dispersed")


class CountTable(NamedTuple):
    """Counts that may be drawn, and how many of them each stands for."""

    counts: Float[Either, " counts"]
    widths: Float[Either, " counts"]

    @staticmethod
    def around(counted: Float[Either, "*rows"]) -> "CountTable":
        """A table that spans the observed counts. Its counts are whole if all of those are."""
        seen = np.asarray(counted)[counted > 0]
        lowest, highest = seen.min(initial=1) / _BEYOND, seen.max(initial=1) * _BEYOND
        if are_whole(seen):
            counts = np.maximum(np.round(np.geomspace(1, highest, _COUNTS)), np.arange(_COUNTS) + 1)
        else:
            counts = np.geomspace(lowest, highest, _COUNTS)
        columns = np.append(0, counts), np.append(1, np.gradient(counts))
        return CountTable(*(x.astype(float_type()) for x in columns))

    def chances(self, seen: Observed, n: Number) -> Float[Array, " counts"]:
        logs = jax.vmap(lambda count: jnp.reshape(seen.log_chance(count, n), ()))(self.counts)
        # `log_chance` may be NaN at the size 0, where only a count of 0 is possible.
        return jnp.where(
            jnp.isnan(logs), (self.counts == 0) & (n == 0), jnp.exp(logs) * self.widths
        )


def are_whole(counts: Float[Either, "*rows"]) -> bool:
    return bool(np.all((counts == np.round(counts)) | np.isnan(counts)))


def shares_beside(
    x: Number,
    centres: Float[Either, " cells"],
    widths: Float[Either, " cells"],
    own_width: Number | float = 1.0,
) -> tuple[Number, Number]:
    """The share of each cell that is below x, and the share that is above it."""
    offset, margin = (x - centres) / widths, (1 - own_width / widths) / 2
    return jnp.clip(margin + offset, 0, 1), jnp.clip(margin - offset, 0, 1)


def tails(seen: Observed, count: Number, n: Number, table: CountTable) -> tuple[Number, Number]:
    """The chances of a smaller count and of a larger one, where the true size is n."""
    if seen._count_distribution in _BY_TABLE:
        chances, is_whole = table.chances(seen, n), (table.counts[1] == 1) | (count == 0)
        below, above = shares_beside(count, table.counts, table.widths, 1.0 * is_whole)
        is_zero = table.counts == 0
        smaller = jnp.sum(chances * jnp.where(is_zero, 1, below))
        larger = jnp.sum(chances * jnp.where(is_zero, 0, jnp.where(count == 0, 1, above)))
    elif seen._count_distribution == "rounded":
        assert seen.error is not None
        low, high = rounding_edges(count, n, seen.error)
        smaller, larger = jnp.where(n > 0, ndtr(low), 1), jnp.where(count > 0, ndtr(-high), 1)
        larger = jnp.where(n > 0, larger, 0)
    elif seen.detection is not None:
        few, many = jnp.maximum(count, 1), jnp.maximum(n - count, 1e-9)
        smaller = jnp.where(n >= count, betainc(many + 1, few, 1 - seen.detection), 1)
        larger = jnp.where(n > count, betainc(count + 1, many, seen.detection), 0)
    elif seen.effort is not None:
        smaller = gammaincc(jnp.maximum(count, 1), seen.effort * n)
        larger = gammainc(count + 1, seen.effort * n)
    else:
        assert seen.error is not None
        score = (jnp.log(count) - jnp.log(n)) / seen.error
        smaller, larger = ndtr(score), jnp.where(n > 0, ndtr(-score), 0)
    return jnp.where(count > 0, smaller, 0), larger


def draw_count(seen: Observed, key: jax.Array, n: Number, table: CountTable) -> Number:
    if seen._count_distribution in _BY_TABLE:
        return jax.random.choice(key, jnp.asarray(table.counts), p=table.chances(seen, n))
    if seen.detection is not None:
        return jax.random.binomial(key, n, seen.detection, dtype=n.dtype)
    if seen.effort is not None:
        return jax.random.poisson(key, seen.effort * n).astype(n.dtype)
    assert seen.error is not None
    return n * jnp.exp(seen.error * jax.random.normal(key, dtype=n.dtype))
