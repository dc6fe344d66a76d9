"""The start of a structured population, kept in its model.

Grids, searches and fits carry one number for each argument at a point, and any number of
parameters. So a public function moves the entries of `n0` and `n1` into a wrapper, and all of
those then serve any number of variables.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import concrete, frozen
from ._base import Model, Rule, at_rows, broadcast_shape, datum, field, parameters
from ._distribution import InitialDistribution, checked_chances
from ._regimes import since
from ._status import Status, is_whole, static_count
from ._structured import ByVariable, Sizes, as_entries, by_variable, from_entries, size_at
from ._wrappers import Wrapper, layer_of, structure, structured, variables_of

Tops = tuple[int, ...]

_REASONS = {
    Status.TOO_MANY_STATES: (
        "more states matter than the exact methods take for several variables, which is about "
        "500 × 500 or 45 × 45 × 45 for a mean time, and four million for a risk. Use `simulate` "
        "or `simulate_extinction`, `wkb.action`, or `log_establishment` with goal=inf"
    ),
    Status.UNRESOLVED: (
        "no method reached its accuracy within its limits of work and of range; use float64, an "
        "earlier time or a smaller population, or else `simulate_extinction` or `wkb.action`"
    ),
}


class Located(Wrapper):
    """A structured model with its start, and the bounds of its lattice.

    Attributes:
        _entries: the entries of `n0` and `n1`. A start from a distribution has `_point` in place of
            `n0`, which is its index among the `chances`.
        bounds: the user's `n_max`.
        tops: the largest count of each variable and of their total, if a search or a plan has
            chosen the lattice.
        is_checked: whether a result is withheld where those are too low.
    """

    _entries: dict[str, jax.Array] = datum()
    chances: Float[Array, "points *sizes environments"] | None = field(shared=True)
    bounds: Tops | None = eqx.field(static=True, default=None)
    tops: Tops | None = eqx.field(static=True, default=None)
    is_checked: bool = eqx.field(static=True, default=True)

    _takes_variables: ClassVar[bool] = True
    _is_hidden: ClassVar[bool] = True
    _reasons: ClassVar[Mapping[Status, str]] = _REASONS

    @property
    def own_chances(self) -> Float[Array, "*sizes environments"] | None:
        """The distribution that one point starts from, or None if it starts from `n0`."""
        if self.chances is None:
            return None
        return self.chances[jnp.nan_to_num(frozen(self._entries["_point"])).astype(np.int32)]

    def sizes(self, name: str) -> Sizes | None:
        """`n0` or `n1` of one point, if it has that."""
        return frozen(from_entries(name, self._entries)) if f"{name}[0]" in self._entries else None

    def lost_already(self, target: Float[Array, "*#grid"]) -> Float[Array, "*grid"] | float:
        """The chance that it begins at or under the target, if it starts from a distribution."""
        if self.chances is None:
            return 0.0
        counts = jnp.indices(self.chances.shape[1:-1], self.chances.dtype)
        base = at_rows(structured(self), broadcast_shape(parameters(self)), 0)
        sizes = jax.vmap(functools.partial(size_at, base), 1)(counts.reshape(len(counts), -1))
        chances = self.chances.sum(axis=-1).reshape(len(self.chances), -1)
        own = chances[jnp.nan_to_num(self._entries["_point"]).astype(np.int32)]
        return jnp.sum(own * (sizes <= target[..., None]), axis=-1)

    def _rules(self) -> Iterator[Rule]:
        for key, x in self._entries.items():
            name, _, place = key.rstrip("]").partition("[")
            if place:
                text, variable = "be a whole number of at least 0", self.variables[int(place)]
                yield Rule(is_whole(x), f"{name}[{variable!r}]", x, text)
            else:
                yield Rule(x >= 0, "distribution", None, "hold chances with a total of 1")


def bounds_of(n_max: ByVariable | None, model: Model) -> Tops | int | None:
    """`n_max` for each variable, where one number stands for all. A model of one size has one."""
    if n_max is None:
        return None
    if not (variables := variables_of(model)):
        return static_count("n_max", n_max)
    if isinstance(n_max, jax.core.Tracer) or (n_max := concrete(n_max)) is None:
        raise TypeError("n_max must be plain whole numbers, which are static under jit.")
    if not isinstance(n_max, Mapping) and np.ndim(n_max) == 0:
        n_max = np.full(len(variables), n_max)
    with jax.ensure_compile_time_eval():
        return tuple(static_count("n_max", x) for x in by_variable("n_max", n_max, variables))


def located(
    model: Model,
    n0: ByVariable | InitialDistribution | None,
    n_max: ByVariable | None = None,
    n1: ByVariable | None = None,
) -> Located:
    """The model with its start inside it. One that has a start already stays as it is."""
    if isinstance(model, Located):
        return model
    variables, bounds = variables_of(model), bounds_of(n_max, model)
    assert not isinstance(bounds, int)
    entries = {} if n1 is None else as_entries("n1", by_variable("n1", n1, variables))
    if not isinstance(n0, InitialDistribution):
        return Located(
            model, entries | as_entries("n0", by_variable("n0", n0, variables)), None, bounds
        )
    chances = checked_chances(model, n0)
    own = chances.shape[-1 - structure(model).variables :]
    flat, grid = chances.reshape(-1, *own), chances.shape[: -len(own)]
    is_bad = jnp.isnan(frozen(flat)).reshape(len(flat), -1).any(axis=1)
    points = jnp.where(is_bad, np.nan, np.arange(len(flat))).reshape(grid)
    return Located(
        since(model, n0.time), entries | {"_point": points}, jnp.nan_to_num(flat), bounds
    )


def location(model: Model) -> Located:
    layer = layer_of(model, Located)
    assert layer is not None
    return layer
