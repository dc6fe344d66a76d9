"""The states of a structured model.

They lie on a lattice, with an axis for each variable and one for the environment. Arrays hold it
flat, so that a jump is a shift by a fixed offset.
"""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from ..._numerics.arrays import float_type

Jump = tuple[int, ...]
States = Bool[Array, " states"]
JumpRates = Float[Array, "jumps states"]
# The highest count of each variable, and then of their total.
Tops = Float[Array, " variables+1"]


def shifted(x: Shaped[Array, " states"], offset: int) -> Shaped[Array, " states"]:
    """Entry n is x[n − offset], and 0 where there is none."""
    return lax.pad(x, np.zeros((), x.dtype), [(offset, -offset, 0)])


@dataclasses.dataclass(frozen=True)
class Lattice:
    """The static form of the arrays. Past each top they have room for one more jump.

    Attributes:
        tops: as `Tops`.
        jumps: those of the variables, each once.
        counted: the variables that add to the size.
    """

    tops: tuple[int, ...]
    jumps: tuple[Jump, ...]
    environments: int
    counted: tuple[bool, ...]

    @functools.cached_property
    def rises(self) -> tuple[int, ...]:
        """The longest jump up in each variable, and in their total."""
        steps = np.array([(*jump, sum(jump)) for jump in self.jumps])
        return tuple(steps.max(axis=0, initial=0).tolist())

    @property
    def shape(self) -> tuple[int, ...]:
        *sides, _ = (top + 1 + rise for top, rise in zip(self.tops, self.rises, strict=True))
        return *sides, self.environments

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def switches(self) -> list[int]:
        """The changes that the number of the environment can make."""
        return [d for d in range(1 - self.environments, self.environments) if d]

    @property
    def moves(self) -> list[Jump]:
        """The jumps and the switches, along all axes."""
        still = (0,) * (len(self.tops) - 1)
        return [*((*jump, 0) for jump in self.jumps), *((*still, d) for d in self.switches)]

    @functools.cached_property
    def offsets(self) -> list[int]:
        strides = [math.prod(self.shape[i + 1 :]) for i in range(len(self.shape))]
        return [int(np.dot(move, strides)) for move in self.moves]

    def counts(self) -> Float[Array, "states variables+1"]:
        """At each state, the count of each variable and then their total."""
        axes = range(len(self.shape) - 1)
        each = [lax.broadcasted_iota(float_type(), self.shape, axis).ravel() for axis in axes]
        return jnp.stack([*each, sum(each[1:], each[0])], axis=1)
