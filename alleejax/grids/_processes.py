"""Processes that share a sweep or a database. They hand one another nothing but files."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
from jax.experimental import multihost_utils

from .._output.text import printable

# Seconds of waiting before the first word about it, and between later ones.
_PATIENCE, _REMINDER = 3.0, 60.0
# Seconds that a network file system gets to show a file that is known to be written.
_PROPAGATION = 10.0
_POLL = 0.05


@contextlib.contextmanager
def _saying(reason: Callable[[], str]) -> Iterator[None]:
    """Say on standard error, terminal or not, what a long wait is for."""
    over = threading.Event()

    def remind() -> None:
        delay = _PATIENCE
        while not over.wait(delay):
            text = f"Process {jax.process_index()} is waiting for {reason()}."
            print(printable(text), file=sys.stderr, flush=True)
            delay = _REMINDER

    threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        over.set()


def _meet() -> None:
    """A barrier. It goes through the coordinator, and so needs no collective operations."""
    with multihost_utils.live_devices(jax.devices()):
        pass


def require_shared(store: Path, folder: Path) -> None:
    """Each process leaves a file in a folder of the store, and must then see the others' files."""
    if jax.process_count() == 1:
        return
    marks = [folder / f".process-{i}" for i in range(jax.process_count())]
    own = marks[jax.process_index()]
    own.touch()
    try:
        wait_for_all(f"the other processes to begin writing to {store}")
        deadline = time.monotonic() + _PROPAGATION
        while unseen := [i for i, mark in enumerate(marks) if mark not in folder.iterdir()]:
            if time.monotonic() > deadline:
                break
            time.sleep(_POLL)
        _meet()
    finally:
        own.unlink(missing_ok=True)
    if unseen:
        raise ValueError(
            f"{store} is not shared: process {jax.process_index()} cannot see what process "
            f"{unseen[0]} writes there. Give all processes one store on a shared file system."
        )


def wait_for_all(reason: str) -> None:
    if jax.process_count() > 1:
        with _saying(lambda: reason):
            _meet()


def wait_for(store: Path, chunks: list[int], is_done: Callable[[int], bool]) -> None:
    """Return once other processes have written these chunks."""
    left = chunks[::-1]

    def reason() -> str:
        missing = [number for number in list(left) if not is_done(number)]
        owners = sorted({number % jax.process_count() for number in missing})
        listed = ", ".join(map(str, owners))
        return f"process {listed} to write {len(missing):,} more chunks into {store}"

    with _saying(reason):
        while left:
            if is_done(left[-1]):
                left.pop()
            else:
                time.sleep(_POLL)
