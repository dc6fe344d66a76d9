"""Bringing an eager call's chains, of any number and length, into a few compiled shapes.

On a CPU they are packed end to end, so one program serves every call of up to 65,536 states in
all. An accelerator, and a solver that keeps something for each state, get tables of a few sizes.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from ...._batching.schedule import on_accelerator
from ...._batching.stages import array_module, in_pieces, wrapped_stage
from ...._numerics.arrays import aligned, widened
from ._problem import Chain, Mask, Table

# A table's states, and the rows that share a call. Each compiles once, and padding costs little.
TABLES = {2**9: 128, 2**12: 16, 2**15: 2, 2**18: 1, 2**21: 1, 2**22 + 2**17: 1}
# Rows that are packed together. Each call costs some milliseconds in Python.
MOST_ROWS = 512
_PACKED = sorted({size * rows for size, rows in TABLES.items()})
Solver = Callable[..., PyTree]


def table_size(states: int, rows: int) -> int:
    """A few rows start at the second size, which then serves most first questions."""
    return next(x for x in TABLES if x >= states and TABLES[x] <= max(4 * rows, 16))


def rows_together(states: int) -> int:
    """How many chains of this length a solver is given at once."""
    return min(max(_PACKED[0] // states, 1), MOST_ROWS)


def _filled(x: np.ndarray, length: int) -> np.ndarray:
    """x, padded with zeros to this length."""
    filled = aligned((length, *x.shape[1:]), x.dtype)
    filled[: len(x)], filled[len(x) :] = x, 0
    return filled


def _packed(x: np.ndarray, capacity: int) -> np.ndarray:
    """The rows of a table, end to end. What comes after them is never read, and is left unset."""
    packed = aligned((capacity, *x.shape[2:]), x.dtype)
    packed[: x.shape[0] * x.shape[1]] = x.reshape(-1, *x.shape[2:])
    return packed


def _resized(x: np.ndarray, states: int) -> np.ndarray:
    """Each row cut, or filled with zeros."""
    return widened(x[:, :states], states, axis=1)


def _converted(of_table: Callable, of_rows: Callable, tree: PyTree) -> PyTree:
    """The arrays that are in a `Table`, and the others."""

    def convert(x: PyTree) -> PyTree:
        if isinstance(x, Table):
            return Table(*(of_table(np.asarray(y)) for y in x))
        return of_rows(np.asarray(x))

    return jax.tree.map(convert, tree, is_leaf=lambda x: isinstance(x, Table))


def _scattered(chosen: np.ndarray, rows: int, x: np.ndarray) -> np.ndarray:
    scattered = np.zeros((rows, *x.shape[1:]), x.dtype)
    scattered[chosen] = x[: len(chosen)]
    return scattered


def _in_tables(solver: Solver, active: Mask, chains: Chain, *rows: PyTree, **flags: bool) -> PyTree:
    if array_module(active, chains, rows) is not np:
        return solver(active, chains, *rows, **flags)
    chosen = np.flatnonzero(active)
    size = table_size(int(chains.count[chosen].max(initial=0)), len(chosen))

    def solve(is_real: Mask, *given: PyTree) -> PyTree:
        given = _converted(lambda x: _resized(x, size), np.asarray, given)
        results = solver(is_real & bool(len(chosen)), *given, **flags)
        return _converted(lambda x: _resized(x, chains.size), np.asarray, results)

    results = in_pieces(solve, TABLES[size], chosen if len(chosen) else np.arange(1), chains, *rows)
    return jax.tree.map(functools.partial(_scattered, chosen, len(active)), results)


def _end_to_end(solver: Solver, active: Mask, chains: Chain, *rows: PyTree) -> PyTree:
    if on_accelerator() or array_module(active, chains, rows) is not np:
        return _in_tables(solver, active, chains, *rows)
    chosen, states = np.flatnonzero(active), len(active) * chains.size
    capacity = next(x for x in _PACKED if x >= states)
    first = np.arange(0, states, chains.size, dtype=np.int32)
    given = _converted(
        lambda x: _packed(x, capacity),
        lambda x: _filled(x[chosen], MOST_ROWS),
        (active, dataclasses.replace(chains, first=first), *rows),
    )
    return _converted(
        lambda x: x[:states].reshape(len(active), -1, *x.shape[1:]),
        functools.partial(_scattered, chosen, len(active)),
        solver(*given),
    )


def on_tables(solver: Solver) -> Solver:
    """A stage `solver(active, chains, *rows)`, all of whose results have a first axis of rows."""
    return wrapped_stage(_in_tables, solver)


def on_packed_chains(solver: Solver) -> Solver:
    """The same, for one that reaches its chains only through `each_row` and `place`."""
    return wrapped_stage(_end_to_end, solver)
