"""The generator Q of a Markov chain, as arrays.

A state is a size and an environment. States are in the order of size, and then of environment, so
that Q is banded but for its catastrophes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.binomial import binomial

State = Int[Array, ""]


class Band(NamedTuple):
    """The rates between nearby states, in the row of the higher one.

    Attributes:
        down: [n, c] is the rate from n to n − 1 − c.
        into: [n, a] is the rate from n − 1 − a to n.
    """

    down: Float[Array, "*tables states falls"]
    into: Float[Array, "*tables states rises"]


class Generator(NamedTuple):
    """Q, without its diagonal.

    Attributes:
        rates: of the jumps and the switches.
        catastrophes: the frequency and the survival of each kind.
        killing: the rate at which any state is lost, if there is one.
    """

    rates: Band
    catastrophes: Float[Array, "*tables environments kinds 2"]
    killing: Float[Array, "*tables"] | None = None

    @property
    def environments(self) -> int:
        return self.catastrophes.shape[-3]

    def _states(self) -> Int[Array, "states 1"]:
        return jnp.arange(self.rates.down.shape[-2], dtype=np.int32)[:, None]

    def times(self, duration: Float[Array, ""]) -> "Generator":
        """Q · duration."""
        factors = jnp.stack([duration, jnp.ones_like(duration)])[None, None]
        rates, killing = jax.tree.map(lambda x: duration * x, (self.rates, self.killing))
        return Generator(rates, self.catastrophes * factors, killing)

    def absorbing(self, floor: State, ceiling: State) -> "Generator":
        """No jump leaves a state that is at or under the floor, or at or above the ceiling."""
        sources = self._states() - 1 - np.arange(self.rates.into.shape[-1], dtype=np.int32)[None]
        moves = [(n > floor) & (n < ceiling) for n in (self._states(), sources)]
        return self._replace(rates=Band(*map(jnp.where, moves, self.rates, (0, 0))))

    def reflecting(self, count: State, where: Bool[Array, ""] | bool = True) -> "Generator":
        """No jump leaves the first `count` states."""
        is_left_out = jnp.broadcast_to(where & (self._states() >= count), self.rates.into.shape)
        into = jnp.where(is_left_out, 0, self.rates.into)
        return self._replace(rates=self.rates._replace(into=into))

    def rising_rates(self, count: State) -> Float[Array, " states"]:
        """The rate from each of the first `count` states to the states past those."""
        into = jnp.where(self._states() >= count, self.rates.into, 0)
        by_source = (jnp.pad(x[a + 1 :], (0, a + 1))[: len(x)] for a, x in enumerate(into.T))
        return jnp.where(self._states()[:, 0] < count, sum(by_source), 0)

    def falling_rates(self, target: State | int = 0) -> Float[Array, " states"]:
        """From each state above the size `target`, to that size or under. Sizes must be whole."""
        down, each = self.rates.down, self.environments
        ends = self._states() - 1 - np.arange(down.shape[-1], dtype=np.int32)[None]
        total = jnp.sum(down, axis=1, where=ends < each * (target + 1))
        if self.catastrophes.size:
            frequency, survival = jnp.moveaxis(self.catastrophes, -1, 0)
            chances = _binomial_tails(len(down) // each, jnp.asarray(target, np.int32), survival)
            total += jnp.sum(frequency[None] * chances, axis=-1).ravel()
        return jnp.where(self._states()[:, 0] // each > target, total, 0)


def _binomial_tails(
    sizes: int, most: State, p: Float[Array, "*shape"]
) -> Float[Array, " sizes *shape"]:
    """F(n) = P(at most `most` of n survive), by F(n) = F(n + 1) + p P(just `most` of n survive)."""
    n = jnp.arange(sizes, dtype=np.int32)
    of_last = jax.vmap(lambda m: jnp.where(m <= most, binomial(n[-1] + 1, m, p), 0))(n).sum(axis=0)
    steps = jax.vmap(lambda n: p * binomial(n, most, p))(n)
    return of_last[None] + jax.lax.cumsum(steps, reverse=True)


def interleaved(
    jumps: Float[Array, "environments jumps *rest"],
    switches: Float[Array, "environments environments *#rest"],
) -> Float[Array, "environments offsets *rest"]:
    """The rates of jumps and switches together, by the distance between the two states.

    `switches[e, j]` is between e and a lower environment j.
    """
    count, longest, *rest = jumps.shape
    if count == 1:
        return jumps
    spaced = jnp.pad(jumps[:, :, None], [(0, 0), (0, 0), (count - 1, 0), *[(0, 0)] * len(rest)])
    e, offset = np.indices((count, count * longest))
    is_switch = (offset < e).reshape(*e.shape, *[1] * len(rest))
    beside = jnp.where(is_switch, switches[e, np.maximum(e - 1 - offset, 0)], 0)
    return spaced.reshape(count, -1, *rest) + beside
