"""Sudden losses, at random times."""

from typing import ClassVar

import jax
from jaxtyping import Array

from ._base import field
from ._structure import Structure
from ._wrappers import Wrapper


class Catastrophes(Wrapper):
    """Catastrophes that strike at random times, at the rate `frequency`.

    Each individual survives a catastrophe with the probability `survival`, independently.

    >>> model = aj.Catastrophes(aj.Linear(b=0, d=0, immigration=2), frequency=1, survival=0.5)
    >>> round(float(aj.mte(model, n0=1)), 6)
    6.652693
    """

    frequency: jax.Array
    survival: jax.Array = field(upper=1.0)
    _too_large: ClassVar[str] = "more states matter than the limit under Catastrophes, of 65,536"
    _needs_one_variable: ClassVar[str] = "a catastrophe leads to every lower state of the lattice"

    @property
    def _structure(self) -> Structure:
        return Structure(has_catastrophes=True)

    def _catastrophes(self) -> list[tuple[Array, Array]]:
        return [(self.frequency, self.survival)]
