"""Running an eager call's tiles on all of the CPU's cores."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics.arrays import Either, aligned, is_float, placed, power_of_two_above
from .executables import Tuning, run_compiled
from .program import Arrays, Program
from .tiles import LONE_STEP, Tiling, filler, rank, run_tiles
from .workers import cores, in_parallel

# Steps that take about as long as compiling a kernel.
_COMPILATION = 1e9
# Steps that are over too soon to be worth a thread of their own.
_BRIEF = 1e4
# Tiles up to this width serve calls so small that compiling is all their cost.
_NARROW = 16


class _Job(NamedTuple):
    """One compiled call: `length` points from the `first` on, in tiles of this `width`."""

    first: int
    length: int
    width: int


def _chunk(x: np.ndarray, rows: slice | np.ndarray, size: int) -> np.ndarray:
    """Some rows of x, and then padding."""
    if isinstance(rows, slice) and len(part := x[rows]) == size and part.flags.c_contiguous:
        return part
    chunk = aligned((size, *x.shape[1:]), x.dtype)
    count = len(x[rows]) if isinstance(rows, slice) else len(rows)
    if not count:
        pass
    elif isinstance(rows, slice) or not x.strides[0]:
        chunk[:count] = x[rows] if x.strides[0] else x[0]
    else:
        np.take(x, rows, axis=0, out=chunk[:count], mode="clip")
    chunk[count:] = filler(x)
    return chunk


def _tiles(static: tuple[Program, int, int], arrays: Arrays) -> Any:
    program, width, shared = static
    return run_tiles(program, width, arrays[:shared], arrays[shared:])


def _stragglers(cost: np.ndarray, width: int) -> int:
    """How many of the first points, which cost most, are better run alone than in their tile."""
    cost = np.nan_to_num(cost[:width])
    total = width * cost + LONE_STEP * (np.cumsum(cost) - cost)
    return int(total.argmin()) if total[0] - total.min() > _COMPILATION else 0


def run_on_threads(
    program: Program, tiling: Tiling, shared: Arrays, points: Arrays, cost: Any
) -> Any:
    """The same tiles for an eager call on a CPU, where XLA would leave them all to one core."""
    size, width = math.prod(tiling.shape), tiling.tile_width(cost is not None)
    if cost is None:  # small grids of many sizes then share a compilation
        width = min(tiling.width, next((x for x in (16, 128) if x >= width), width))
    flat = [tiling.flatten(np, np.asarray(x)) for x in points]
    order, alone = None, 0
    is_brief = cost is not None and bool(np.max(cost, initial=0) * width < _BRIEF)
    if np.size(cost) > 1:
        cost = tiling.flatten(np, np.asarray(cost))
        order = np.argsort(rank(np, cost), kind="stable")
        alone = _stragglers(cost[order[:width]], width)
    # Several tiles to a call, but enough calls to keep the cores evenly loaded.
    length = width * min(power_of_two_above(size / width / (2 * cores())), 8)
    length = 1 if width == 1 and size <= 256 else length
    jobs = [_Job(i, 1, 1) for i in range(alone)]
    jobs += [_Job(i, length, width) for i in range(alone, size, length)]

    def rows_of(job: _Job) -> slice | np.ndarray:
        span = slice(job.first, job.first + job.length)
        return span if order is None else order[span]

    def work(job: _Job) -> Any:
        chunks = [_chunk(x, rows_of(job), job.length) for x in flat]
        tuning = Tuning.MOST if job.width > _NARROW else Tuning.USUAL
        static = program, job.width, len(shared)
        part = run_compiled(_tiles, static, [*shared, *chunks], tuning, is_brief)
        return jax.tree.map(lambda x: np.asarray(x)[: size - job.first], part)

    # The first job to end shows the results' types, and so allocates them. `setdefault` is atomic,
    # so threads that end together agree on one set of arrays.
    allotted: dict[None, Any] = {}

    def keep(job: _Job, part: Any) -> None:
        if not allotted:
            empty = jax.tree.map(lambda x: aligned((size, *x.shape[1:]), x.dtype), part)
            allotted.setdefault(None, empty)
        for result, x in zip(*map(jax.tree.leaves, (allotted[None], part)), strict=True):
            result[rows_of(job)] = x

    if len(jobs) == 1 and order is None:
        results = work(jobs[0])
    else:
        in_parallel(work, jobs, keep)
        results = allotted[None]
    return jax.tree.map(lambda x: _placed(tiling.unflatten(x)), results)


def _placed(x: np.ndarray) -> Either:
    """Floats go to the device. A status is mostly read on the host, and so stays there."""
    return placed(x) if is_float(x) else x


def run_in_stages(
    program: Program, tiling: Tiling, shared: Arrays, points: Arrays, cost: Any
) -> Any:
    """An eager call of a staged kernel. The results stay in NumPy.

    For derivatives, tiles have one of two widths, since JAX then runs the steps between the stages.
    """
    size = math.prod(tiling.shape)
    width = min(max(size, 1), tiling.width)
    if program.derivatives:
        width = _NARROW if size <= _NARROW else 8 * _NARROW
    flat = [tiling.flatten(np, np.asarray(x)) for x in points]
    order = np.arange(size)
    if cost is not None:
        order = np.argsort(rank(np, tiling.flatten(np, np.asarray(cost))), kind="stable")

    def work(first: int) -> Any:
        tile: list[Any] = [_chunk(x, order[first : first + width], width) for x in flat]
        return program(shared, tile)

    def gathered(*tiles: np.ndarray) -> np.ndarray:
        result = aligned((size, *tiles[0].shape[1:]), tiles[0].dtype)
        result[order] = np.concatenate(tiles)[:size]
        return tiling.unflatten(result)

    with jax.core.eval_context():  # under a `grad` outside jit, each stage would compile again
        return jax.tree.map(gathered, *in_parallel(work, range(0, max(size, 1), width)))
