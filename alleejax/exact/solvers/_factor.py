"""Solving with −Q on all states at once, from what their removal left behind."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.arrays import quotient
from ..._numerics.banded import log_substitute
from ._elimination import Descent, Front, Moves, remove_for_time

ByState = Float[Array, " states"]
Links = Float[Array, "states offsets"]


def _from_above(weights: Links) -> Links:
    """[i, k] becomes what [i + 1 + k, k] was: the same link, seen from its lower end."""
    columns = [jnp.pad(w, (0, k + 1))[k + 1 :] for k, w in enumerate(weights.T)]
    return jnp.stack(columns, axis=1)


class Factor(NamedTuple):
    """The `Descent` from each of the states floor + 1, floor + 2, …, which factorises −Q."""

    descents: Descent

    @staticmethod
    def of(moves: Moves) -> "Factor":
        """From the moves of those states. Jumps past the top are left out."""

        def step(front: Front, move: Moves) -> tuple[Front, Descent]:
            return remove_for_time(front, move, jnp.array(True))

        front = Front.empty(moves.up.shape[1], moves.down.shape[1])
        return Factor(lax.scan(step, front, moves, reverse=True)[1])

    @property
    def pivots(self) -> ByState:
        return jnp.where(self.descents.pivot > 0, self.descents.pivot, 1)

    @property
    def ascents(self) -> Links:
        """[i, a] is the time spent in state i for each unit of time in state i − 1 − a."""
        return quotient(self.descents.arrivals, self.pivots[:, None])

    def earnings(self, log_rate: ByState) -> ByState:
        """log x, where −Q x = rate: what a population earns from each start until the floor."""
        weights = quotient(_from_above(self.descents.arrivals), self.pivots[:, None])
        descent = log_substitute(log_rate - jnp.log(self.pivots), weights, reverse=True)
        return log_substitute(descent, self.descents.landing)

    def occupancy(self, log_start: ByState) -> ByState:
        """log v, where −v Q = start: the mean time spent in each state."""
        lows = log_substitute(log_start, _from_above(self.descents.landing), reverse=True)
        return log_substitute(lows - jnp.log(self.pivots), self.ascents)
