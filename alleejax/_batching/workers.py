"""Work on other threads, under the caller's settings. Compiled code runs outside Python's lock.

Python hears Ctrl-C only between calls of compiled code, so the main thread leaves those to workers.
After Ctrl-C, the calls that have begun end in the background, and their results are dropped.
"""

import atexit
import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from .schedule import on_accelerator

_Result = TypeVar("_Result")
# JAX's settings that have a context, as `default_matmul_precision` has. Each thread has its own.
_SETTINGS = [x for x in vars(jax).values() if isinstance(x, type(jax.debug_nans))]
# The share of its time by which a result may be noticed late; and the most, in seconds.
_DELAY, _LONGEST_SLEEP = 0.05, 0.005


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _callers_settings() -> Callable[[], contextlib.ExitStack]:
    """Gives another thread JAX's settings as they are in this one, such as `enable_x64`."""
    wanted = [(setting, setting.value) for setting in _SETTINGS]

    def applied() -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        for setting, value in wanted:
            if setting.value != value:
                stack.enter_context(setting(value))
        return stack

    return applied


def _wait_for(workers: Sequence[threading.Thread]) -> None:
    """Join the workers at exit, since XLA cannot be unloaded while it runs.

    A process that dies of Ctrl-C unloads nothing, and so need not wait.
    """
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        for worker in workers:
            if worker.is_alive():
                worker.join()


def _on_workers(
    work: Callable[[Any], Any], jobs: Sequence[Any], keep: Callable[[Any, Any], Any], count: int
) -> list[Any]:
    settings, waiting = _callers_settings(), iter(list(enumerate(jobs)))
    device = threading.Lock() if on_accelerator() else contextlib.nullcontext()
    results: list[Any] = [None] * len(jobs)
    errors: list[BaseException] = []

    def run(keeping: threading.Lock) -> None:
        try:
            with settings():
                for i, job in waiting:
                    with device:
                        result = jax.block_until_ready(work(job))
                    with keeping:
                        if errors:
                            return
                        results[i] = keep(job, result)
        except BaseException as error:  # the caller raises it
            errors.append(error)

    locks = [threading.Lock() for _ in range(count)]
    workers = [threading.Thread(target=run, args=[x], daemon=True) for x in locks]
    try:
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
    except BaseException as interruption:
        errors.insert(0, interruption)
        atexit.register(_wait_for, workers)
        for lock in locks:  # a result that is being written is finished first
            with lock:
                pass
    if errors:
        raise errors[0]
    return results


def _as_it_is(_: Any, result: _Result) -> _Result:
    return result


def in_parallel(
    work: Callable[[Any], Any], jobs: Sequence[Any], keep: Callable[[Any, Any], Any] = _as_it_is
) -> list[Any]:
    """`keep(job, work(job))` of each job, on all cores.

    An accelerator does one job's `work` at a time, since each may take half of its memory. A second
    thread meanwhile keeps the result before.
    """
    count = min(cores(), len(jobs), 2 if on_accelerator() else len(jobs))
    if count < 2:
        return [keep(job, work(job)) for job in jobs]
    return _on_workers(work, jobs, keep, count)


def _once_ready(result: _Result) -> _Result:
    """Poll for a result. A thread in `block_until_ready` at Python's exit aborts the process."""
    arrays = [x for x in jax.tree.leaves(result) if isinstance(x, jax.Array)]
    began = time.monotonic()
    while not all(x.is_ready() for x in arrays):  # type: ignore[attr-defined]
        time.sleep(min(_DELAY * (time.monotonic() - began), _LONGEST_SLEEP))
    return result


def interruptibly(work: Callable[[], _Result]) -> _Result:
    """`work()`, on a worker so that Ctrl-C is heard. An accelerator's calls return at once."""
    if threading.current_thread() is not threading.main_thread() or on_accelerator():
        return work()
    return _on_workers(lambda _: _once_ready(work()), [None], _as_it_is, 1)[0]
