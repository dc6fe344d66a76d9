"""What a caller of the filter asks for and will pay, and what a model's tables cost."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._numerics.arrays import Either, float_type, power_of_two_above
from ...data._tracks import SHORTEST, Track
from ...models._base import Model
from ...models._chain import longest_jumps
from ...models._observed import observer
from ...models._wrappers import structure
from ..linear._thinning import MOST_STATES
from ._hidden import dynamics_vary

Number = Float[Either, ""]
# Nodes × steps × rows. That takes about half a minute.
MOST_WORK = 2**29
# Nodes × rows, of which each variant holds a few arrays.
MOST_ENTRIES = 2**24
_SMALLEST_TABLE = 2**9


class Demand(NamedTuple):
    """What a caller asks of the filter, and the limits on its cost.

    Attributes:
        tolerance: the error that is allowed. None keeps every size.
        n_max: the user's bound on the sizes.
        precision: the error that is allowed without a tolerance, for each row.
        is_summed: whether the sum of the rows' errors counts. Otherwise each one's does.
        most_work: a bound on nodes × steps × rows.
        least_nodes: the smallest table to use, which spares a fit from compiling for several.
        most_nodes: the largest table to use.
        rows: the length that tracks are padded to, if they fit into it.
        may_coarsen: whether a tolerance allows coarse nodes.
        is_for_a_plan: whether other parameters will use the result, so that its top must reflect.
        keeps_distributions: whether the distributions of the size are wanted.
    """

    tolerance: float | None
    n_max: int | None = None
    precision: float = 1e-10
    is_summed: bool = True
    most_work: int = MOST_WORK
    least_nodes: int = _SMALLEST_TABLE
    most_nodes: int = MOST_ENTRIES
    rows: int = SHORTEST
    may_coarsen: bool = True
    is_for_a_plan: bool = False
    keeps_distributions: bool = False

    @property
    def is_coarse(self) -> bool:
        return self.tolerance is not None and self.may_coarsen


class Layout(NamedTuple):
    """The shape of a model's tables, from which their cost follows.

    Attributes:
        is_dense: whether there are catastrophes.
        copies: the number of tables of rates.
        band: the entries of the front that the removal of a state works on.
    """

    is_dense: bool
    environments: int
    copies: int
    band: int

    @staticmethod
    def of(model: Model, track: Track) -> "Layout":
        own = structure(model)
        copies = own.stages * own.seasons * (len(track.row) if dynamics_vary(model) else 1)
        band = math.prod(longest_jumps(model)) * own.environments**2
        return Layout(own.has_catastrophes, own.environments, copies, band)

    def most_nodes(self, rows: int) -> int:
        states = MOST_ENTRIES // max(rows, self.copies * self.environments)
        return (min(states, MOST_STATES) if self.is_dense else states) // self.environments

    def work(self, nodes: Number) -> Number:
        """The cost of one step. The unit is the cost of one state of a single-step model.

        What catastrophes add counts for an eighth of its time, so they may take some minutes.
        """
        thinning = self.band + nodes / 1000 if self.is_dense else 0
        return nodes * self.environments * (1 + self.band / 8 + thinning)


def most_countable(model: Model) -> float:
    """Floats tell whole sizes apart up to here, which only lognormal counts do not need."""
    seen = observer(model)
    is_smooth = seen is not None and seen._count_distribution in ("error", "rounded")
    return math.inf if is_smooth else 2.0 ** np.finfo(float_type()).nmant


def table_size(nodes: float, least: int = _SMALLEST_TABLE) -> int:
    """The padded size for these nodes. Each size compiles once, and small ones pad cheaply."""
    small = (least * 4**k for k in range(4) if least * 4**k <= 2**15)
    return next((x for x in small if x >= nodes), power_of_two_above(nodes))
