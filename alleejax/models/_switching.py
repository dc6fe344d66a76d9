"""Environments that switch at random."""

from collections.abc import Iterator, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._numerics.arrays import concrete
from .._numerics.markov import long_run_laws
from ._base import Model, Rule
from ._factors import Factored
from ._lists import as_list, described, entries_by_name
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
            multiply all upward and all downward rates. As a parameter, the first is `K_factor`.
        transitions: a square matrix on the last two axes, whose diagonal is 0.
        start: the first environment. By default it has the stationary law.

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
        rates = as_list("transitions", transitions)
        if rates.ndim < 2 or rates.shape[-1] != rates.shape[-2] or not rates.shape[-1]:
            raise ValueError(
                f"transitions must be a square matrix, not of the shape {rates.shape}."
            )
        count = rates.shape[-1]
        if (total := count * structure(model).environments) > MOST_ENVIRONMENTS:
            raise ValueError(f"{total} environments pass the limit of {MOST_ENVIRONMENTS}.")
        if (known := concrete(rates)) is not None and np.any(np.diagonal(known, 0, -2, -1) != 0):
            raise ValueError("transitions must have 0 on its diagonal, and the rates beside it.")
        own = entries_by_name("transitions", rates, axes=2)
        own = {name: x for i, (name, x) in enumerate(own.items()) if i % (count + 1)}
        self._store(model, factors, count, "environment", own)
        self.start = None if start is None else static_count("start", start, most=count - 1)

    def __repr__(self) -> str:
        return described(self, ["factors", "transitions", "start"])

    def _matrix(self) -> Float[Array, "environments environments *grid"]:
        pairs = np.ndindex(self._count, self._count)
        entries = jnp.broadcast_arrays(
            *(self._numbers.get(f"transitions{list(x)}", 0.0) for x in pairs)
        )
        return jnp.stack(entries).reshape(self._count, self._count, *entries[0].shape)

    @property
    def transitions(self) -> Float[Array, "*grid environments environments"]:
        return jnp.moveaxis(self._matrix(), (0, 1), (-2, -1))

    @property
    def _structure(self) -> Structure:
        return Structure(self._count, switches=True, has_given_environment=self.start is not None)

    def _during(self, moment: Moment) -> Model:
        return self._under_entry(moment.environment)

    def _environments(self, inner: Environments) -> Environments:
        rates = self._matrix()
        long_run = long_run_laws(rates)  # from each environment
        if self.start is None:
            return inner.with_independent(Environments(rates, *[long_run.mean(axis=0)] * 2))
        first = jnp.zeros_like(long_run[0]).at[self.start].set(1)
        return inner.with_independent(Environments(rates, first, long_run[self.start]))

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if self.start is None:
            laws = long_run_laws(self._matrix())
            is_one = jnp.ptp(laws, axis=0).max(axis=0) < 1e-3
            text = "have a single stationary law, or else give start"
            yield Rule(is_one, "the environments of transitions", None, text)
