"""The states of one size, made on demand for an elimination that streams through the sizes."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

Sizes = Float[Array, "*points"]
ByState = Float[Array, " environments *points"]


class Level(NamedTuple):
    """The rates at one size, in each environment.

    Attributes:
        down, into: as in a `Band`.
        exits: the rate of being lost.
        beyond: what is earned in a unit of time for jumps that would pass the top.
        sound: whether the rates are finite and not negative.
        source: the chance of starting here.
    """

    down: Float[Array, "environments falls *points"]
    into: Float[Array, "environments rises *points"]
    exits: ByState
    beyond: ByState
    sound: Bool[Array, " environments *points"]
    source: ByState
