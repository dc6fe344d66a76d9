"""Mass-action reactions of one species."""

import math
import re
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ._base import Model, Rates

_TERM = re.compile(r"([0-9]{1,4})?\s*\*?\s*([^\W\d]\w*)")
_MOST_REACTANTS = 12


def _count(side: str, text: str, species: set[str]) -> int:
    if side.strip() in ("0", "∅", ""):
        return 0
    total = 0
    for term in side.split("+"):
        match = _TERM.fullmatch(term.strip())
        if match is None:
            raise ValueError(
                f"Cannot read {term.strip()!r} in the reaction {text!r}. "
                "Write each side as 0, X, 2X, 3X and so on."
            )
        total += int(match[1] or 1)
        species.add(match[2])
    return total


def _parse(text: Any, species: set[str]) -> tuple[int, int]:
    """The order and the jump of a reaction such as "3X -> 2X"."""
    if not isinstance(text, str):
        raise TypeError(f"A reaction must be text, such as 'X -> 2X', not {text!r:.80}.")
    sides = re.split("->|→", text)
    if len(sides) != 2:
        raise ValueError(f"The reaction {text!r} needs exactly one arrow, as in 'X -> 2X'.")
    before, after = (_count(side, text, species) for side in sides)
    if len(species) > 1:
        raise ValueError(f"Reactions are of one species, but {text!r} brings {sorted(species)}.")
    if before == after:
        raise ValueError(f"The reaction {text!r} does not change the count. Leave it out.")
    if before > _MOST_REACTANTS:
        raise ValueError(f"The reaction {text!r} has more than {_MOST_REACTANTS} reactants.")
    return before, after - before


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
        if not isinstance(constants, Mapping) or not constants:
            raise TypeError(
                "Reactions needs a dict of reactions and their constants, such as "
                f"{{'X -> 2X': 1.5, 'X -> 0': 1.0}}, not {constants!r:.80}."
            )
        species: set[str] = set()
        self._scheme = tuple((text, *_parse(text, species)) for text in constants)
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
