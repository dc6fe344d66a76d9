"""What the wrappers of a model add to its Markov chain. Methods ask this, and never for a class."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.arrays import Either

Instants = Float[Either, "*#grid"] | float

# The most states of a dense propagator, which seasons and policies need. A product takes 0.3 s.
MOST_DENSE_STATES = 2**11


class Structure(NamedTuple):
    """The static form of a chain. The defaults are those of a model without wrappers.

    Attributes:
        environments: the states that each size has.
        stages: the spans of time, between known changes.
        seasons: the parts of a period, which come round within each stage.
        has_pulses: whether a stage may begin with a sudden change in the size.
        switches: whether a distribution has an axis for the environment.
        has_catastrophes: whether a jump can lead to any lower size.
        has_noise: whether the variance of the size grows as its square.
        has_given_environment: whether the first environment is not drawn from the long run's.
        has_given_sizes: whether the start is a distribution of sizes.
        variables: how many a structured model has. Other models have 0.
    """

    environments: int = 1
    stages: int = 1
    seasons: int = 1
    has_pulses: bool = False
    switches: bool = False
    has_catastrophes: bool = False
    has_noise: bool = False
    has_given_environment: bool = False
    has_given_sizes: bool = False
    variables: int = 0

    def around(self, inner: "Structure") -> "Structure":
        return Structure._make(map(max, self, inner))._replace(
            environments=self.environments * inner.environments,
            stages=self.stages + inner.stages - 1,
            seasons=self.seasons + inner.seasons - 1,
        )

    @property
    def regimes(self) -> int:
        """How many sets of rates there are."""
        return self.stages * self.seasons * self.environments

    @property
    def has_clock(self) -> bool:
        """Whether the chain depends on the time."""
        return self.stages * self.seasons > 1

    @property
    def is_plain(self) -> bool:
        """Whether the model's `rates` are the whole of it, as the special methods need."""
        return self._replace(has_noise=False) == Structure()

    @property
    def is_demographic(self) -> bool:
        """Whether the chance of births and deaths is all that varies."""
        return self == Structure()


class Moment(NamedTuple):
    """All that the rates depend on, beside the size. They hold just after the `time`.

    The `phase` is the time since the period began, if there is one.
    """

    time: Float[Array, ""] | float = 0.0
    phase: Float[Array, ""] | float = 0.0
    environment: Int[Array, ""] | int = 0


class Seasons(NamedTuple):
    """The parts of a period.

    Attributes:
        starts: the phase at which each season begins. The first is 0.
        phase: the phase at the time 0 of the clock.
    """

    period: Float[Array, ""]
    starts: Float[Array, " seasons"]
    phase: Float[Array, ""]

    def phase_at(self, time: Float[Array, "*times"]) -> Float[Array, "*times"]:
        return jnp.mod(self.phase + time, self.period)

    @property
    def lengths(self) -> Float[Array, " seasons"]:
        return jnp.diff(self.starts, append=self.period[None])


class Pulse(NamedTuple):
    """Each individual lives with the chance `survival`, and then `add` are added, or taken.

    Its `time` is later than its stage's start by a few roundings, so that it comes after a count
    or a horizon of that time. It is `inf` where a stage begins without a pulse.
    """

    time: Float[Array, "*pulses"]
    survival: Float[Array, "*pulses"]
    add: Float[Array, "*pulses"]

    @staticmethod
    def none(like: Float[Array, "*pulses"]) -> "Pulse":
        return Pulse(*(jnp.full_like(like, x) for x in (np.inf, 1, 0)))


class Environments(NamedTuple):
    """The rates between one point's environments, and their distribution at first and at last."""

    rates: Float[Array, "environments environments"]
    first: Float[Array, " environments"]
    last: Float[Array, " environments"]

    def with_independent(self, other: "Environments") -> "Environments":
        """Each pair is an environment, numbered with the `other` as its higher digit."""
        own, its = (np.eye(len(x.first), dtype=x.first.dtype) for x in (self, other))
        rates = jnp.kron(other.rates, own) + jnp.kron(its, self.rates)
        return Environments(rates, *map(jnp.kron, other[1:], self[1:]))
