"""Mass-action reactions, of one species or among several."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._output.text import unknown
from ._base import Model, Rates
from ._structured import Sizes, StructuredModel

_TERM = re.compile(r"([0-9]{1,4})?\s*\*?\s*([^\W\d]\w*)")
_MOST_REACTANTS = 12

# A reaction's text, how many of each species it needs, and its jump.
Reaction = tuple[str, tuple[int, ...], tuple[int, ...]]


def _side(side: str, text: str) -> Counter[str]:
    counts: Counter[str] = Counter()
    for term in [] if side.strip() in ("0", "∅", "") else side.split("+"):
        match = _TERM.fullmatch(term.strip())
        if match is None:
            raise ValueError(
                f"Cannot read {term.strip()!r} in the reaction {text!r}. "
                "Write each side as 0, X, 2X, 3X and so on."
            )
        counts[match[2]] += int(match[1] or 1)
    return counts


def _sides(text: object) -> tuple[Counter[str], Counter[str]]:
    """The reactants and the products of a reaction such as "S + I -> 2I"."""
    if not isinstance(text, str):
        raise TypeError(f"A reaction must be text, such as 'X -> 2X', not {text!r:.80}.")
    sides = re.split("->|→", text)
    if len(sides) != 2:
        raise ValueError(f"The reaction {text!r} needs exactly one arrow, as in 'X -> 2X'.")
    before, after = (_side(side, text) for side in sides)
    if before == after:
        raise ValueError(f"The reaction {text!r} does not change the count. Leave it out.")
    if before.total() > _MOST_REACTANTS:
        raise ValueError(f"The reaction {text!r} has more than {_MOST_REACTANTS} reactants.")
    return before, after


def parsed(constants: object) -> tuple[tuple[str, ...], tuple[Reaction, ...]]:
    """The species, in the order in which they first appear, and the reactions."""
    if not isinstance(constants, Mapping) or not constants:
        raise TypeError(
            "Reactions needs a dict of reactions and their constants, such as "
            f"{{'X -> 2X': 1.5, 'X -> 0': 1.0}}, not {constants!r:.80}."
        )
    sides = {text: _sides(text) for text in constants}
    species = tuple(dict.fromkeys(x for pair in sides.values() for side in pair for x in side))
    return species, tuple(
        (text, tuple(before[x] for x in species), tuple(after[x] - before[x] for x in species))
        for text, (before, after) in sides.items()
    )


class Reactions(Model):
    """Mass action on one species.

    mX -> jX jumps by j − m, at k·n(n−1)…(n−m+1)/m!

    Each constant k is named by its reaction's text, and found in `constants`.

    >>> aj.Reactions({"X -> 2X": 1.5, "3X -> 2X": 0.3, "X -> 0": 1.0}).jumps
    (1, -1, -1)
    """

    constants: dict[str, jax.Array]
    _scheme: tuple[tuple[str, int, int], ...] = eqx.field(static=True, repr=False)

    _rates_are_safe: ClassVar[bool] = True

    def __init__(self, constants: Mapping[str, Any]):
        species, scheme = parsed(constants)
        if len(species) > 1:
            text = next(text for text, *counts in scheme if any(any(x[1:]) for x in counts))
            raise ValueError(
                f"Reactions are of one species, but {text!r} brings {sorted(species)}. "
                "For several, use ReactionNetwork."
            )
        self._scheme = tuple((text, order, jump) for text, [order], [jump] in scheme)
        self.constants = dict(constants)

    @property
    def jumps(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(jump for _, _, jump in self._scheme)

    def _terms(self) -> list[tuple[jax.Array, int]]:
        """k/m! and m, for each reaction."""
        return [(self.constants[text] / math.factorial(m), m) for text, m, _ in self._scheme]

    def rates(self, n: jax.Array) -> Rates:
        one = jnp.ones_like(n)
        return [k * math.prod((n - i for i in range(m)), start=one) for k, m in self._terms()]

    def leading_rates(self, n: jax.Array) -> Rates:
        return [k * n**m for k, m in self._terms()]

    def subleading_rates(self, n: jax.Array) -> Rates:
        return [-k * math.comb(m, 2) * n ** max(m - 1, 0) for k, m in self._terms()]


class ReactionNetwork(StructuredModel):
    """Mass action among species, which are the variables in the order in which they first appear.

    A reaction that needs m of a species has the factor n(n−1)…(n−m+1)/m! for it.

    Args:
        reactions: as `{"S + I -> 2I": 0.02, "I -> 0": 3}`. Each constant is named by its
            reaction's text, and found in `constants`.
        counted: the species whose total is the size, as a name or a list. By default it is all.

    >>> model = aj.ReactionNetwork({"S + I -> 2I": 1, "I -> 0": 1}, counted="I")
    >>> model.variables, model.jumps
    (('S', 'I'), ((-1, 1), (0, -1)))
    """

    constants: dict[str, jax.Array]
    counted: tuple[str, ...] = eqx.field(static=True)
    _species: tuple[str, ...] = eqx.field(static=True, repr=False)
    _scheme: tuple[Reaction, ...] = eqx.field(static=True, repr=False)

    _rates_are_safe: ClassVar[bool] = True

    def __init__(self, reactions: Mapping[str, Any], counted: str | Sequence[str] | None = None):
        self._species, self._scheme = parsed(reactions)
        names = [counted] if isinstance(counted, str) else counted
        self.counted = self._species if names is None else tuple(dict.fromkeys(names))
        for name in self.counted:
            if name not in self._species:
                raise ValueError("counted: " + unknown("species", name, self._species))
        if not self.counted:
            raise ValueError(f"counted must name at least one of {self._species}.")
        self.constants = dict(reactions)

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._species

    @property
    def jumps(self) -> tuple[tuple[int, ...], ...]:  # type: ignore[override]
        return tuple(jump for _, _, jump in self._scheme)

    @property
    def _counted(self) -> tuple[bool, ...]:
        return tuple(x in self.counted for x in self._species)

    @property
    def _never_passes_zero(self) -> bool:
        return self._rates_are_safe

    def size(self, n: Sizes) -> jax.Array:
        return sum(n[i] for i, is_counted in enumerate(self._counted) if is_counted)  # type: ignore[return-value]

    def _mass_action(self, n: Sizes, taken: int) -> Rates:
        """The rates with factors n(n − taken)(n − 2·taken)…, which are n^m if `taken` is 0."""

        def rate(text: str, needs: tuple[int, ...]) -> jax.Array:
            factors = (n[i] - taken * j for i, m in enumerate(needs) for j in range(m))
            constant = self.constants[text] / math.prod(map(math.factorial, needs))
            return math.prod(factors, start=constant)

        return [rate(text, needs) for text, needs, _ in self._scheme]

    def rates(self, n: Sizes) -> Rates:
        return self._mass_action(n, taken=1)

    def leading_rates(self, n: Sizes) -> Rates:
        return self._mass_action(n, taken=0)
