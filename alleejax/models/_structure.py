"""What the wrappers of a model add to its Markov chain. Methods ask this, and never for a class."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.arrays import Either

Instants = Float[Either, "*#grid"] | float


class Structure(NamedTuple):
    """The static form of a chain. The defaults are those of a model without wrappers.

    Attributes:
        environments: the states that each size has.
        stages: the spans of time, between known changes.
        switches: whether a distribution has an axis for the environment.
        has_catastrophes: whether a jump can lead to any lower size.
        has_noise: whether the variance of the size grows as its square.
        has_given_environment: whether the first environment is not drawn from the long run's.
        has_given_sizes: whether the start is a distribution of sizes.
    """

    environments: int = 1
    stages: int = 1
    switches: bool = False
    has_catastrophes: bool = False
    has_noise: bool = False
    has_given_environment: bool = False
    has_given_sizes: bool = False

    def around(self, inner: "Structure") -> "Structure":
        return Structure(*map(max, self, inner))._replace(
            environments=self.environments * inner.environments,
            stages=self.stages + inner.stages - 1,
        )

    @property
    def regimes(self) -> int:
        """How many sets of rates there are."""
        return self.stages * self.environments

    @property
    def is_plain(self) -> bool:
        """Whether the model's `rates` are the whole of it, as the special methods need."""
        return self._replace(has_noise=False) == Structure()

    @property
    def is_demographic(self) -> bool:
        """Whether the chance of births and deaths is all that varies."""
        return self == Structure()


class Moment(NamedTuple):
    """All that the rates depend on, beside the size. They hold just after the `time`."""

    time: Float[Array, ""] | float = 0.0
    environment: Int[Array, ""] | int = 0


class Environments(NamedTuple):
    """Of one point: the rates between them, and their chances at the start and in the long run."""

    rates: Float[Array, "environments environments"]
    first: Float[Array, " environments"]
    last: Float[Array, " environments"]

    def with_independent(self, other: "Environments") -> "Environments":
        """Each pair is an environment, numbered with the `other` as its higher digit."""
        own, its = (np.eye(len(x.first), dtype=x.first.dtype) for x in (self, other))
        rates = jnp.kron(other.rates, own) + jnp.kron(its, self.rates)
        return Environments(rates, *map(jnp.kron, other[1:], self[1:]))
