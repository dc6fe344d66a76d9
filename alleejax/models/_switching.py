"""Environments that switch at random."""

from collections.abc import Iterator, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._numerics.arrays import concrete
from .._numerics.markov import long_run_distributions
from ._base import Model, Rule
from ._factors import Factored
from ._lists import described, matrix_entries, square_matrix, stacked_matrix
from ._status import static_count
from ._structure import Environments, Moment, Structure
from ._wrappers import structure

MOST_ENVIRONMENTS = 16


class Switching(Factored):
    """An environment that moves from i to j at the rate `transitions[i][j]`.

    Args:
        model: any model.
        factors: as `{"K": [1, 0.3], "births": [1, 0.6]}`, with an entry for each environment on the
            last axis. Each multiplies the inner parameter of its name; "births" and "deaths"
            multiply all upward and all downward rates. The factors on K are the parameters
            `K_factor[0]`, `K_factor[1]`, ….
        transitions: a square matrix on the last two axes, whose diagonal is 0.
        start: the first environment. By default it is drawn from the stationary distribution.

    >>> model = aj.Switching(aj.Linear(b=0, d=1), {"d": [0, 2]}, [[0, 1], [0, 0]], start=0)
    >>> round(float(aj.mte(model, n0=1)), 6)
    1.5
    """

    start: int | None = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        factors: Mapping[str, ArrayLike],
        transitions: ArrayLike,
        start: int | None = None,
    ):
        rates = square_matrix("transitions", transitions)
        count = rates.shape[-1]
        if (total := count * structure(model).environments) > MOST_ENVIRONMENTS:
            raise ValueError(f"{total} environments pass the limit of {MOST_ENVIRONMENTS}.")
        if (known := concrete(rates)) is not None and np.any(np.diagonal(known, 0, -2, -1) != 0):
            raise ValueError("transitions must have 0 on its diagonal, and the rates beside it.")
        own = matrix_entries("transitions", rates, with_diagonal=False)
        self._store(model, factors, count, "environment", own)
        self.start = None if start is None else static_count("start", start, most=count - 1)

    def __repr__(self) -> str:
        return described(self, ["factors", "transitions", "start"])

    def _matrix(self) -> Float[Array, "environments environments *grid"]:
        return jnp.moveaxis(self.transitions, (-2, -1), (0, 1))

    @property
    def transitions(self) -> Float[Array, "*grid environments environments"]:
        return stacked_matrix(self._numbers, "transitions", self._count)

    @property
    def _structure(self) -> Structure:
        return Structure(self._count, switches=True, has_given_environment=self.start is not None)

    def _during(self, moment: Moment) -> Model:
        return self._under_entry(moment.environment)

    def _environments(self, inner: Environments) -> Environments:
        rates = self._matrix()
        long_run = long_run_distributions(rates)  # from each environment
        if self.start is None:
            return inner.with_independent(Environments(rates, *[long_run.mean(axis=0)] * 2))
        first = jnp.zeros_like(long_run[0]).at[self.start].set(1)
        return inner.with_independent(Environments(rates, first, long_run[self.start]))

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if self.start is None:
            distributions = long_run_distributions(self._matrix())
            is_unique = jnp.ptp(distributions, axis=0).max(axis=0) < 1e-3
            text = "have a single stationary distribution, or else give start"
            yield Rule(is_unique, "the environments of transitions", None, text)
