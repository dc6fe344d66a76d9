"""Populations of several variables: sexes, life stages, patches or species."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._numerics.arrays import Either, as_counts, as_floats, has_tracers, spans_hosts
from .._output.text import unknown
from ._base import Model
from ._structure import Structure

Sizes = Float[Array, " variables"]
# An array with the variables on its last axis, or a dict by their names.
ByVariable = ArrayLike | Sequence[float] | Mapping[str, ArrayLike]


class StructuredModel(Model):
    """Counts n of several `variables`, which jump to n + `jumps[i]` at the rate `rates(n)[i]`.

    Its fields are as a `Model`'s. `rates` and `size` get an entry for each variable. A variable
    that a jump would take past 0 ends at 0.

    >>> class Epidemic(aj.StructuredModel):
    ...     beta: jax.Array
    ...     gamma: jax.Array
    ...     variables = ("susceptible", "infected")
    ...     jumps = ((-1, 1), (0, -1))
    ...
    ...     def rates(self, n):
    ...         susceptible, infected = n
    ...         return self.beta * susceptible * infected, self.gamma * infected
    ...
    ...     def size(self, n):
    ...         return n[1]
    >>> round(float(aj.mte(Epidemic(beta=1, gamma=1), n0=[1, 1])), 6)
    1.25
    """

    variables: ClassVar[tuple[str, ...]]
    jumps: ClassVar[tuple[tuple[int, ...], ...]]  # type: ignore[assignment]

    def size(self, n: Sizes) -> jax.Array:
        """The size that `target` and `goal` refer to. The population is extinct when it is 0."""
        return sum(n)  # type: ignore[return-value]

    @property
    def _counted(self) -> tuple[bool, ...]:
        """The variables that are known to add to the size."""
        return (type(self).size is StructuredModel.size,) * len(self.variables)

    @property
    def _never_passes_zero(self) -> bool:
        """Whether a rate is sure to be 0 where its jump would take a variable past 0."""
        return False

    @property
    def _structure(self) -> Structure:
        return Structure(variables=len(self.variables))

    def _check_jumps(self) -> None:
        name, variables = type(self).__name__, getattr(self, "variables", None)
        are_names = isinstance(variables, tuple | list) and {*map(type, variables)} == {str}
        if not (variables and are_names and len({*variables}) == len(variables)):
            raise TypeError(
                f"{name}.variables must be a tuple of different names, such as "
                f"`variables = ('females', 'males')` without an annotation, not {variables!r}."
            )

        def is_jump(jump: object) -> bool:
            if not (isinstance(jump, tuple | list) and len(jump) == len(variables)):
                return False
            return all(isinstance(step, int) for step in jump) and any(jump)

        jumps = getattr(self, "jumps", None)
        if not (isinstance(jumps, tuple | list) and jumps and all(map(is_jump, jumps))):
            raise TypeError(
                f"{name}.jumps must be a tuple of tuples, each with a whole number for every one "
                f"of {tuple(variables)} and not all 0, not {jumps!r}."
            )


def size_at(model: StructuredModel, n: Sizes) -> Float[Array, ""]:
    """`size`, checked for its form."""
    if np.size(size := model.size(n)) != 1:
        raise TypeError(f"{type(model).__name__}.size must return one number.")
    return jnp.asarray(size, n.dtype).reshape(())


def named_in_order(given: Mapping[str, Any], variables: tuple[str, ...]) -> Mapping[str, Any]:
    """`given` by the variables' names, where data from a last axis has them as "0", "1", …."""
    numbers = [str(i) for i in range(len(variables))]
    if given.keys() == set(numbers) != set(variables):
        return {name: given[i] for i, name in zip(numbers, variables, strict=True)}
    return given


def by_variable(
    name: str, given: ByVariable | None, variables: tuple[str, ...], are_counts: bool = True
) -> list[Float[Array, "*#grid"]]:
    """An argument's entry for each variable, or an error that says how to give it."""
    convert = as_counts if are_counts else as_floats
    example = ", ".join(f"{x!r}: 5" for x in variables[:3]) + ", …" * (len(variables) > 3)
    if given is None:
        raise ValueError(f"A structured model has no default for {name}. Give it as {{{example}}}.")
    if isinstance(given, Mapping):
        given = named_in_order(given, variables)
        for key in given:
            if key not in variables:
                raise ValueError(f"{name}: " + unknown("variable", key, variables))
        if missing := [x for x in variables if x not in given]:
            raise ValueError(f"{name} lacks {missing[0]!r}. It needs each of {variables}.")
        return [convert(name, given[x]) for x in variables]
    array = convert(name, given)
    if array.shape[-1:] != (len(variables),):
        raise ValueError(
            f"{name} has the shape {array.shape}. Its last axis needs the length {len(variables)}: "
            f"one for each of {variables}. Or give it as {{{example}}}."
        )
    # NumPy does the indexing where it can, since JAX would compile for each entry.
    entries = array if has_tracers(array) or spans_hosts(array) else np.asarray(array)
    return [as_floats(name, entries[..., i]) for i in range(len(variables))]


def as_entries(name: str, entries: Sequence[Either]) -> dict[str, Any]:
    """The entries as `n0[0]`, `n0[1]`, …, since each input of a grid has one number at a point."""
    return {f"{name}[{i}]": x for i, x in enumerate(entries)}


def from_entries(name: str, named: Mapping[str, Array]) -> Float[Array, "*grid entries"]:
    """The entries `name[0]`, `name[1]`, … on a last axis. It is the inverse of `as_entries`."""
    count = sum(key.startswith(f"{name}[") for key in named)
    return jnp.stack(jnp.broadcast_arrays(*(named[f"{name}[{i}]"] for i in range(count))), axis=-1)
