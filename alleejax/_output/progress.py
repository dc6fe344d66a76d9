"""Progress, on standard error."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

# Seconds between two lines of progress, where standard error is a file or a pipe.
_QUIET = 5.0
_listener: contextvars.ContextVar[Callable[[str], None]] = contextvars.ContextVar("listener")


def _on_a_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def tell(step: str) -> None:
    """Report a step of the work to the enclosing `waiting`. Outside one, this does nothing."""
    _listener.get(lambda _: None)(step)


@contextlib.contextmanager
def within(part: str) -> Iterator[None]:
    """Put `part` before each step that `tell` reports in this context."""
    outer = _listener.get(lambda _: None)
    token = _listener.set(lambda step: outer(part + step))
    try:
        yield
    finally:
        _listener.reset(token)


@contextlib.contextmanager
def waiting(text: str) -> Iterator[None]:
    """For work of unknown length: a spinner on a terminal, and elsewhere a line now and then."""
    last_line = -_QUIET

    def log(step: str) -> None:
        nonlocal last_line
        if time.monotonic() - last_line > _QUIET:
            print(f"{text}: {step}", file=sys.stderr, flush=True)
            last_line = time.monotonic()

    with contextlib.ExitStack() as stack:
        show: Callable[[str], None] = log
        if _on_a_terminal():
            from rich import console, live, markup, spinner

            shown, terminal = spinner.Spinner("dots", text), console.Console(stderr=True)
            stack.enter_context(
                live.Live(shown, console=terminal, transient=True, redirect_stdout=False)
            )

            def show(step: str) -> None:
                shown.update(text=markup.escape(f"{text}: {step}"))

        stack.callback(_listener.reset, _listener.set(show))
        yield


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
