"""A function over the product of named axes, chunk by chunk."""

import functools
import json
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray

from .. import __version__
from .._batching.schedule import WIDEST, on_accelerator
from .._batching.workers import in_parallel
from .._numerics.arrays import float_type
from .._numerics.debugging import shielded
from .._numerics.threefry import as_keys
from .._output.files import local_path
from .._output.progress import progress as progress_bar
from ..models._status import static_count
from ._chunks import Chunks, Grid
from ._export import export, is_single_file, rehearse
from ._processes import require_shared, wait_for
from ._runner import Results, Runner
from ._store import Store, dimensions

# On a CPU, a chunk's results stay small, and there are enough chunks for all cores and a bar.
_MOST_POINTS, _MOST_BYTES, _LEAST_CHUNKS = 2**18, 2**25, 32
# Even cuts may halve a chunk, so an accelerator's limit is twice the width that fills it.
_MOST_WIDE_POINTS, _MOST_WIDE_BYTES = 2 * WIDEST, 2**29
_MOST_IN_MEMORY = 4 * 10**9
_SAMPLED = 32


def _attributes(fn: Any, grid: Grid, key: Any) -> dict[str, Any]:
    """The attributes that identify a sweep. All are text, so that every format can hold them."""
    bound = fn.keywords if isinstance(fn, functools.partial) else {}
    bound = {k: x for k, x in bound.items() if isinstance(x, int | float | str)}
    return {
        "axes": json.dumps(list(grid.axes)),
        "fixed": json.dumps({k: x if x == x else "nan" for k, x in (bound | grid.fixed).items()}),
        "precision": float_type().name,
        "key": "none" if key is None else str(jax.random.key_data(key).tolist()),
        "alleejax_version": __version__,
    }


def _largest_chunk(points: int) -> tuple[int, int]:
    """The most points in a chunk, and the most bytes of its results."""
    if on_accelerator():
        return min(math.ceil(points / jax.device_count()), _MOST_WIDE_POINTS), _MOST_WIDE_BYTES
    return min(max(points // _LEAST_CHUNKS, 1), _MOST_POINTS), _MOST_BYTES


def _plan(fn: Any, grid: Grid, key: Any, chunk_size: int | None) -> tuple[Chunks, Runner]:
    most, most_bytes = _largest_chunk(math.prod(grid.shape))
    chunks = Chunks.of(grid, most if chunk_size is None else chunk_size)
    runner = Runner(fn, grid, key, chunks.box)
    if chunk_size is None and runner.bytes_a_point() * most > most_bytes:
        return _plan(fn, grid, key, max(int(most_bytes // runner.bytes_a_point()), 1))
    return chunks, runner


def _sample(runner: Runner) -> Results:
    """The function at two corners of the grid, and at points spread between them.

    A store's fingerprint holds these values, so the choice of points must never change.
    """
    size = math.prod(runner.box)
    count = min(_SAMPLED, max(size, 4))
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])
    shares = [
        np.r_[0, 0.999999999999, np.arange(1, count - 1) * steps[i % 8] % 1]
        for i in range(len(runner.box))
    ]
    indices = [
        (x * length).astype(int) for x, length in zip(shares, runner.grid.shape, strict=True)
    ]
    if runner.grid.texts:  # a box has one label of each, so each point takes a box
        boxes = ([tuple(np.full(runner.box, x[i]) for x in indices)] for i in range(count))
        parts = [runner(box)[0] for box in boxes]
        return {name: np.concatenate([x[name][:1] for x in parts]) for name in parts[0]}
    parts = []
    for first in range(0, count, size):
        parts += runner([tuple(np.resize(i[first:], runner.box) for i in indices)])
    return {name: np.concatenate([x[name][:count] for x in parts])[:count] for name in parts[0]}


def _run(
    runner: Runner,
    chunks: Chunks,
    numbers: list[int],
    keep: Callable[[int, Results], None],
    advance: Any,
) -> None:
    def work(batch: list[int]) -> list[Results]:
        return runner([chunks.indices(i) for i in batch])

    def keep_all(batch: list[int], computed: list[Results]) -> None:
        for number, results in zip(batch, computed, strict=True):
            keep(number, results)
        advance(len(batch))

    batches = [numbers[i : i + runner.batch] for i in range(0, len(numbers), runner.batch)]
    if not runner.is_thread_safe:
        for batch in batches:
            keep_all(batch, work(batch))
    elif batches:
        _ = runner.compiled  # before the threads can each compile it
        in_parallel(work, batches, keep_all)


def _in_memory(
    runner: Runner, chunks: Chunks, attributes: dict[str, Any], show: bool, path: Path | None
) -> xarray.Dataset:
    grid, count = runner.grid, math.prod(chunks.counts)
    if math.prod(grid.shape) * max(runner.bytes_a_point(), 8) > _MOST_IN_MEMORY:
        raise ValueError(
            f"The results would take over {_MOST_IN_MEMORY // 10**9} GB. Give a Zarr store."
        )
    arrays: dict[str, tuple[list[str], np.ndarray]] = {}

    def keep(number: int, results: Results) -> None:
        for name, x in results.items():
            blank = dimensions(grid, name, x), np.empty(grid.shape + x.shape[1:], x.dtype)
            arrays.setdefault(name, blank)[1][chunks.region(number)] = chunks.trimmed(number, x)

    def dataset() -> xarray.Dataset:
        return xarray.Dataset(arrays, grid.axes, attributes)

    with progress_bar("sweep", count, show=show) as advance:
        # What the axes make impossible shows before the first chunk, and the rest right after it.
        for numbers in (range(1), range(1, count)):
            if path is not None:
                rehearse(dataset(), path)
            _run(runner, chunks, list(numbers), keep, advance)
    return dataset()


def _open(
    path: Path, fn: Any, grid: Grid, key: Any, chunk_size: int | None
) -> tuple[Store, Runner]:
    """This sweep's store, which is made if there is none, and a runner for its chunks."""
    attributes, store = _attributes(fn, grid, key), Store.find(path)
    if store is None:
        chunks, runner = _plan(fn, grid, key, chunk_size)
        sample = _sample(runner)
        store = Store.create(path, grid, chunks, attributes, sample)
    else:
        store.require_grid(grid, attributes)
        runner = Runner(fn, grid, key, store.chunks.box)
        sample = _sample(runner)
    # Another process may have made the store first.
    store.require_grid(grid, attributes)
    if store.chunks.box != runner.box:
        return _open(path, fn, grid, key, chunk_size)
    store.require_function(sample)
    return store, runner


def _into_store(store: Store, runner: Runner, show: bool) -> xarray.Dataset:
    me, processes = jax.process_index(), jax.process_count()
    numbers = range(math.prod(store.chunks.counts))
    missing = [number for number in numbers if not store.is_done(number)]
    mine, share = [x for x in missing if x % processes == me], len(numbers[me::processes])
    if missing:
        require_shared(store.path, store.progress)
    if mine:
        store.mark(complete=False)
    with progress_bar("sweep", share, share - len(mine), show) as advance:
        _run(runner, store.chunks, mine, store.write, advance)
    wait_for(store.path, [x for x in missing if x % processes != me], store.is_done)
    store.mark(complete=True)
    return store.dataset()


@shielded
def sweep(
    fn: Callable[..., Mapping[str, Any]],
    axes: Mapping[str, Any],
    *,
    store: str | os.PathLike | None = None,
    key: jax.Array | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
) -> xarray.Dataset:
    """`fn(**point)` over the product of `axes`, on all local devices, as a labelled data set.

    Args:
        fn: gets an array for each axis, with one entry a point, and returns a dict of arrays with
            the points on their first axis. It is compiled if it can be traced.
        axes: a list of numbers for each name. A single value is passed to `fn` as it is, and so
            is each entry of a list of texts.
        store: a Zarr folder. The same call then finishes what an earlier one left, and processes
            joined by `jax.distributed` share the work. A path that ends in `.csv` or `.nc` gets
            the result at the end, in that format.
        key: with it, `fn` also gets `key=`, an array with an independent key for each point.
        chunk_size: the most points to compute at once.
        progress: whether to draw a bar, if standard error is a terminal.

    >>> def fn(b, d):
    ...     return {"log_mte": aj.log_mte(aj.Linear(b, d), n0=5)}
    >>> dict(aj.sweep(fn, {"b": [0, 0.5], "d": [1, 2, 3]}).sizes)
    {'b': 2, 'd': 3}
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, not {fn!r:.80}.")
    grid, key = Grid.of(axes), None if key is None else as_keys(key)
    if key is not None and key.shape:
        raise ValueError("sweep takes one key, and derives a key for each point from it.")
    chunk_size = None if chunk_size is None else static_count("chunk_size", chunk_size, least=1)
    path = None if store is None else local_path("store", store).expanduser()
    if path is None or is_single_file(path):
        chunks, runner = _plan(fn, grid, key, chunk_size)
        data = _in_memory(runner, chunks, _attributes(fn, grid, key), progress, path)
        if path is not None:
            export(data, path)
        return data

    return _into_store(*_open(path.resolve(), fn, grid, key, chunk_size), progress)
