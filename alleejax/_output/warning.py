"""Warnings that point at the user's own line, and ignoring some of them in one thread only.

`warnings.catch_warnings` saves and restores the filters of the whole process. Two threads that do
so at once restore each other's, and leave the warnings switched off.
"""

import contextlib
import inspect
import os
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path


class _Ignored(threading.local):
    """Stands where a filter's regular expression would, with another one for each thread."""

    patterns: tuple[str, ...] = ()
    match: Callable[[str], object] = re.compile("(?!)").match

    def set(self, patterns: tuple[str, ...]) -> None:
        self.patterns = patterns
        self.match = re.compile("|".join(["(?!)", *patterns])).match


_ignored = _Ignored()
# This stays among Python's filters while any thread is inside `ignoring`, which `_users` counts.
_FILTER = "ignore", _ignored, Warning, None, 0
_users: list[None] = []
_lock = threading.Lock()


@contextlib.contextmanager
def ignoring(pattern: str = "") -> Iterator[None]:
    """Ignore this thread's warnings whose messages begin with the regular expression `pattern`."""
    before = _ignored.patterns
    _ignored.set((*before, pattern))
    with _lock:
        _users.append(None)
        if _FILTER not in warnings.filters:
            warnings.filters.insert(0, _FILTER)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        _ignored.set(before)
        with _lock:
            _users.pop()
            if not _users and _FILTER in warnings.filters:
                warnings.filters.remove(_FILTER)  # type: ignore[attr-defined]


def warn(message: str) -> None:
    """Warn at the line that called into this package."""
    package = f"{Path(__file__).parents[1]}{os.sep}"
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
