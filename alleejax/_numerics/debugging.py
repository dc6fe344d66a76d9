"""Working under `jax.debug_nans`, `jax.debug_infs` and `jax.disable_jit`.

The kernels use NaN and infinity on purpose, and would take hours without compilation. So the
switches are off inside the library, and `as_the_user_set` puts them back for the user's own code.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, ParamSpec, TypeVar

import jax

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Switches(NamedTuple):
    debug_nans: bool = False
    debug_infs: bool = False
    disable_jit: bool = False


_OFF = Switches()
_of_the_user = contextvars.ContextVar("debugging switches", default=_OFF)


def debugging_switches() -> Switches:
    return Switches(*(getattr(jax.config, f"jax_{name}") for name in Switches._fields))


@contextlib.contextmanager
def switched(to: Switches) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, now, wanted in zip(to._fields, debugging_switches(), to, strict=True):
            if now != wanted:
                stack.enter_context(getattr(jax, name)(wanted))
        yield


def shielded(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`function`, run with the switches off."""

    @functools.wraps(function)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if not any(switches := debugging_switches()):
            return function(*arguments, **options)
        token = _of_the_user.set(switches)
        try:
            with switched(_OFF):
                return function(*arguments, **options)
        finally:
            _of_the_user.reset(token)

    return run


def user_is_debugging() -> bool:
    return any(_of_the_user.get())


def as_the_user_set() -> contextlib.AbstractContextManager[None]:
    return switched(_of_the_user.get())
