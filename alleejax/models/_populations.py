"""The built-in populations of two sexes, of life stages and of patches."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._numerics.arrays import epsilon
from ._base import Limit, Model, Rates, Rule, each_rate, field, inner_limits, require_model
from ._factors import Factored
from ._lists import described, matrix_entries, square_matrix, stacked_matrix
from ._observed import observer
from ._structure import Structure
from ._structured import Sizes, StructuredModel
from ._wrappers import layers, structure, title

Jump = tuple[int, ...]


def _step(count: int, gains: int | None = None, loses: int | None = None) -> Jump:
    """One individual more in a variable, or one fewer, or both."""
    return tuple((i == gains) - (i == loses) for i in range(count))


def _pairs(count: int) -> list[tuple[int, ...]]:
    return list(itertools.permutations(range(count), 2))


def _named(names: Sequence[str] | None, stem: str, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{stem}_{i}" for i in range(count))
    if isinstance(names, str) or len({*names}) != count or len(names) != count:
        raise ValueError(f"names must be {count} different names, one for each {stem}: {names!r}.")
    return tuple(map(str, names))


class TwoSexes(StructuredModel):
    """Females F and males M, which have to meet.

    births  b·F·M/(M + θ), of which `female_share` are female
    deaths  d + crowding·(F + M), for each individual

    The size is F + M, or 0 once either sex is gone.

    >>> model = aj.TwoSexes(b=0, d=1, crowding=0, theta=1)
    >>> round(float(aj.mte(model, n0={"females": 1, "males": 1})), 6)
    0.5
    """

    b: jax.Array
    d: jax.Array
    crowding: jax.Array
    theta: jax.Array
    female_share: jax.Array = field(upper=1.0, default=0.5)

    variables = ("females", "males")
    jumps = ((1, 0), (0, 1), (-1, 0), (0, -1))
    _rates_are_safe: ClassVar[bool] = True

    def rates(self, n: Sizes) -> Rates:
        females, males = n
        mated_share = males / jnp.where(males > 0, males + self.theta, 1 + self.theta)
        births, death = self.b * females * mated_share, self.d + self.crowding * (females + males)
        daughters = self.female_share * births
        return daughters, (1 - self.female_share) * births, death * females, death * males

    def size(self, n: Sizes) -> jax.Array:
        females, males = n
        return jnp.where((females > 0) & (males > 0), females + males, 0)

    @property
    def _counted(self) -> tuple[bool, ...]:
        return (type(self).size is TwoSexes.size,) * 2


class LifeCycle(StructuredModel):
    """A stage-structured population, from the survival and fecundity parts of a projection matrix.

    As in published matrices, `[i][j]` is from stage j to stage i.

    An individual of stage j moves to i ≠ j at the rate `survival[i][j]`, bears one of stage i at
    `fecundity[i][j]`, and dies at 1 − Σᵢ `survival[i][j]` + crowding × the total. So R0, the stable
    stages and the time in each stage are the matrix's, and the growth rate is λ − 1.

    Args:
        survival, fecundity: square matrices, on the last two axes. Each entry is a parameter, such
            as `survival[1, 0]`.
        crowding: how much each individual adds to the death rate of every individual.
        names: of the stages. By default they are `stage_0`, `stage_1`, ….

    >>> model = aj.LifeCycle(survival=[[0, 0], [0.5, 0.75]], fecundity=[[0, 0], [0, 0]])
    >>> round(float(aj.mte(model, n0=[1, 0])), 6)
    3.0
    """

    _survival: dict[str, jax.Array] = field(upper=1.0)
    _fecundity: dict[str, jax.Array] = field()
    crowding: jax.Array = field()
    names: tuple[str, ...] = field(static=True)

    _rates_are_safe: ClassVar[bool] = True

    def __init__(
        self,
        survival: ArrayLike,
        fecundity: ArrayLike,
        crowding: ArrayLike = 0,
        *,
        names: Sequence[str] | None = None,
    ):
        moves, births = square_matrix("survival", survival), square_matrix("fecundity", fecundity)
        if (count := moves.shape[-1]) != births.shape[-1]:
            raise ValueError(
                f"survival has {count} stages, and fecundity has {births.shape[-1]}. They are the "
                "two parts of one matrix, and need the same shape."
            )
        self._survival = matrix_entries("survival", moves)
        self._fecundity = matrix_entries("fecundity", births)
        self.crowding, self.names = crowding, _named(names, "stage", count)  # type: ignore[assignment]

    def __repr__(self) -> str:
        return described(self, ["survival", "fecundity", "crowding"])

    @property
    def survival(self) -> Float[Array, "*grid stages stages"]:
        return stacked_matrix(self._survival, "survival", len(self.names))

    @property
    def fecundity(self) -> Float[Array, "*grid stages stages"]:
        return stacked_matrix(self._fecundity, "fecundity", len(self.names))

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.names

    @property
    def jumps(self) -> tuple[Jump, ...]:  # type: ignore[override]
        count = len(self.names)
        moves = [_step(count, i, j) for i, j in _pairs(count)]
        births = [_step(count, gains=i) for i in range(count)]
        return *moves, *births, *(_step(count, loses=j) for j in range(count))

    @property
    def _never_passes_zero(self) -> bool:
        return self._rates_are_safe

    def _surviving(self, j: int) -> Float[Array, "*grid"]:
        return sum(self._survival[f"survival[{i}, {j}]"] for i in range(len(self.names)))  # type: ignore[return-value]

    def rates(self, n: Sizes) -> Rates:
        stages, crowded = range(len(self.names)), self.crowding * sum(n)
        moves = [self._survival[f"survival[{i}, {j}]"] * n[j] for i, j in _pairs(len(stages))]
        births = [
            sum(self._fecundity[f"fecundity[{i}, {j}]"] * n[j] for j in stages) for i in stages
        ]
        # Survivals that add up to 1 may do so only to rounding.
        dying = [jnp.where((x := 1 - self._surviving(j)) < 0, 0, x) for j in stages]
        return [*moves, *births, *((dying[j] + crowded) * n[j] for j in stages)]

    def _rules(self) -> Iterator[Rule]:
        for j, name in enumerate(self.names):
            total = self._surviving(j)
            text = "be at most 1. Births belong in fecundity, and [i][j] is from stage j to stage i"
            is_kept = total <= 1 + 4 * len(self.names) * epsilon()
            yield Rule(is_kept, f"the sum of survival out of {name} (column {j})", total, text)


class _InEachPatch(Factored):
    """The model of a patch, with an entry of the factors for each."""

    def __init__(self, model: Model, factors: Mapping[str, ArrayLike], count: int):
        self._store(model, factors, count, "patch", {})


class Patches(StructuredModel):
    """A model of one variable in each patch. Individuals move from i to j at `dispersal[i][j]`.

    Args:
        model: the model of one patch. Its parameters keep their names.
        dispersal: a square matrix on the last two axes. Its diagonal plays no part.
        factors: as for `Switching`, with an entry for each patch.
        names: of the patches. By default they are `patch_0`, `patch_1`, ….

    >>> model = aj.Patches(aj.Linear(b=0, d=1), [[0, 1], [0, 0]], factors={"d": [0, 2]})
    >>> round(float(aj.mte(model, n0=[1, 0])), 6)
    1.5
    """

    model: Model = field(metadata={"inner": True})
    _dispersal: dict[str, jax.Array] = field()
    _factors: dict[str, jax.Array] = field()
    _scaled: tuple[str, ...] = field(static=True)
    names: tuple[str, ...] = field(static=True)

    def __init__(
        self,
        model: Model,
        dispersal: ArrayLike,
        factors: Mapping[str, ArrayLike] | None = None,
        *,
        names: Sequence[str] | None = None,
    ):
        require_model(model)
        if not structure(model).is_plain or observer(model) is not None:
            raise TypeError(
                f"Patches takes a model of one variable with constant rates, not {title(model)}. "
                "Put Switching, Stages, Covariates or Observed around Patches instead."
            )
        count = (rates := square_matrix("dispersal", dispersal)).shape[-1]
        each = _InEachPatch(model, {} if factors is None else factors, count)
        self.model, self._factors, self._scaled = model, each._numbers, each._names
        self._dispersal = matrix_entries("dispersal", rates, with_diagonal=False)
        self.names = _named(names, "patch", count)

    def __repr__(self) -> str:
        return described(self, ["dispersal", "factors"])

    def _each(self) -> _InEachPatch:
        own = {"_numbers": self._factors, "_names": self._scaled, "_count": len(self.names)}
        return object.__new__(_InEachPatch)._with(model=self.model, **own)

    @property
    def dispersal(self) -> Float[Array, "*grid patches patches"]:
        return stacked_matrix(self._dispersal, "dispersal", len(self.names))

    @property
    def factors(self) -> dict[str, Float[Array, "*grid patches"]]:
        return self._each().factors

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.names

    @property
    def jumps(self) -> tuple[Jump, ...]:  # type: ignore[override]
        count = len(self.names)
        units = [_step(count, gains=i) for i in range(count)]
        local = [tuple(r * x for x in unit) for unit in units for r in self.model.jumps]
        return *local, *(_step(count, gains=j, loses=i) for i, j in _pairs(count))

    @property
    def _rates_are_safe(self) -> bool:  # type: ignore[override]
        return self.model._rates_are_safe

    @property
    def _structure(self) -> Structure:
        return structure(self.model)._replace(variables=len(self.names))

    def _local(self, n: Sizes, method: str) -> list[Array]:
        each, n = self._each(), jnp.asarray(n, float)
        patches = (each._scaled(each._entry(i)) for i in range(len(self.names)))
        return [w for i, patch in enumerate(patches) for w in each_rate(patch, n[i], method)]

    def _moves(self, n: Sizes) -> list[Array]:
        return [self._dispersal[f"dispersal[{i}, {j}]"] * n[i] for i, j in _pairs(len(self.names))]

    def rates(self, n: Sizes) -> Rates:
        return self._local(n, "rates") + self._moves(n)

    def leading_rates(self, n: Sizes) -> Rates:
        return self._local(n, "leading_rates") + self._moves(n)

    def _limits(self) -> tuple[Limit, ...]:
        return inner_limits(self)

    def _rules(self) -> Iterator[Rule]:
        for layer in layers(self._each()):
            yield from layer._rules()
