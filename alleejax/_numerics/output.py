"""Progress on a terminal, and files that appear whole or not at all."""

import contextlib
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any


def _on_a_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def waiting(text: str) -> contextlib.AbstractContextManager:
    """A spinner on a terminal, for work of unknown length."""
    if not _on_a_terminal():
        return contextlib.nullcontext()
    from rich import console, live, spinner

    terminal = console.Console(stderr=True)
    shown = spinner.Spinner("dots", text)
    return live.Live(shown, console=terminal, transient=True, redirect_stdout=False)


@contextlib.contextmanager
def progress(
    title: str, total: int, done: int = 0, show: bool = True
) -> Iterator[Callable[[int], None]]:
    """Gives a function to report finished work to. It draws only on a terminal."""
    if not (show and _on_a_terminal()):
        yield lambda _: None
        return
    from rich import console, progress

    columns: Any = (*progress.Progress.get_default_columns(), "left")
    terminal = console.Console(stderr=True)
    with progress.Progress(
        *columns, console=terminal, transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(title, total=total, completed=done)
        yield lambda count: bar.advance(task, count)


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[Path]:
    """Gives a path to write to, which takes the place of `path` only if all goes well."""
    target = Path(path)
    if target.exists() and not target.is_file():  # such as a pipe
        yield target
        return
    target = target.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
