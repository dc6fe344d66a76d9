"""The product of named axes, cut into boxes of one shape."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics.arrays import unmasked


class Grid(NamedTuple):
    """`axes` vary, and `fixed` values go to the function as they are.

    An axis of text goes to the function one label at a time, as a fixed value does.
    """

    axes: dict[str, np.ndarray]
    fixed: dict[str, Any]

    @staticmethod
    def of(given: Mapping[str, Any]) -> "Grid":
        if not isinstance(given, Mapping):
            raise TypeError(
                f"axes must be a dict of names and lists of numbers, not {given!r:.80}."
            )
        grid = Grid({}, {})
        for name, values in given.items():
            check_name(name)
            try:
                array = np.asarray(unmasked(values))
            except ValueError:  # lists of unequal lengths
                array = np.asarray(values, object)
            if array.dtype.kind in "OUT" and array.ndim == 1:
                is_text = all(isinstance(x, str) for x in values)
                array = np.array(list(values), str if is_text else object)
            if array.ndim == 0 and array.dtype.kind in "biufU":
                grid.fixed[name] = array.item()
            elif array.ndim != 1 or not array.size or array.dtype.kind not in "biufU":
                raise ValueError(
                    f"The axis {name!r} must be one value, or a list of at least one number "
                    "or text."
                )
            else:
                grid.axes[name] = array
        if not grid.axes:
            raise ValueError("There is nothing to sweep. Give at least one axis a list of values.")
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(x) for x in self.axes.values())

    @property
    def texts(self) -> list[int]:
        """The places of the axes of text."""
        return [i for i, x in enumerate(self.axes.values()) if x.dtype.kind == "U"]

    def labels(self, choice: tuple[int, ...]) -> dict[str, str]:
        """The labels that `choice` picks, which has an index along each axis of text."""
        axes = [list(self.axes.items())[i] for i in self.texts]
        return {name: str(x[i]) for (name, x), i in zip(axes, choice, strict=True)}

    def points(
        self, indices: tuple[np.ndarray, ...], shape: tuple[int, ...]
    ) -> dict[str, np.ndarray]:
        """The numbers at these indices, which broadcast to `shape`, as flat arrays."""
        pairs = zip(self.axes.items(), indices, strict=True)
        numbers = {name: x[i] for (name, x), i in pairs if x.dtype.kind != "U"}
        wrapping = [name for name in numbers if _would_wrap(self.axes[name])]
        numbers |= {name: numbers[name].astype(float) for name in wrapping}
        return {name: np.broadcast_to(x, shape).ravel() for name, x in numbers.items()}


def _would_wrap(axis: np.ndarray) -> bool:
    """Whether JAX, without its 64-bit mode, would turn these integers into others."""
    narrow = jax.dtypes.canonicalize_dtype(axis.dtype)
    return (
        axis.dtype.kind in "iu"
        and narrow != axis.dtype
        and bool(np.any(axis.astype(narrow) != axis))
    )


def check_name(name: Any) -> None:
    """Refuse a name that cannot become a folder of a store."""
    usable = isinstance(name, str) and name.isprintable() and 0 < len(name) < 200
    if not usable or name[0] in "._" or name == "zarr.json" or "/" in name or "\\" in name:
        raise ValueError(
            f"{name!r} cannot be a name. Use text without a slash, or a leading '.' or '_'."
        )


class Chunks(NamedTuple):
    """Boxes of the shape `box` that cover a grid, numbered in row-major order."""

    shape: tuple[int, ...]
    box: tuple[int, ...]

    @staticmethod
    def of(grid: Grid, most: int) -> "Chunks":
        """Last axes are taken whole. One that must be cut is cut evenly, to pad little."""
        box: list[int] = []
        for i, length in reversed(list(enumerate(grid.shape))):
            room = 1 if i in grid.texts else max(most // math.prod(box), 1)
            box.insert(0, math.ceil(length / math.ceil(length / room)))
        return Chunks(grid.shape, tuple(box))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(math.ceil(a / b) for a, b in zip(self.shape, self.box, strict=True))

    def place(self, number: int) -> tuple[int, ...]:
        return tuple(int(i) for i in np.unravel_index(number, self.counts))

    def region(self, number: int) -> tuple[slice, ...]:
        sides = zip(self.place(number), self.box, self.shape, strict=True)
        return tuple(slice(i * side, min((i + 1) * side, end)) for i, side, end in sides)

    def indices(self, number: int) -> tuple[np.ndarray, ...]:
        """An open mesh over the whole box. Past the grid's edge it repeats the last point."""
        sides = zip(self.region(number), self.box, strict=True)
        return np.ix_(*(np.minimum(x.start + np.arange(side), x.stop - 1) for x, side in sides))

    def trimmed(self, number: int, values: np.ndarray) -> np.ndarray:
        """A box's flat results, in the shape of its region."""
        inside = tuple(slice(x.stop - x.start) for x in self.region(number))
        return values.reshape(self.box + values.shape[1:])[inside]
