"""Compiling the programs of eager calls.

Each is a `jax.jit`, so that JAX decides when a compilation still holds: it sees the arguments'
types, the settings that affect a trace, and `jax.clear_caches`.
"""

import enum
import functools
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jaxtyping import PyTree

from .._numerics.arrays import Either
from .._numerics.debugging import user_is_debugging
from .schedule import current_schedule, default_device, following
from .workers import interruptibly


class Tuning(enum.Enum):
    """What a CPU's compiler spends on a program, by how long the program will run."""

    LEAST = enum.auto()
    USUAL = enum.auto()
    MOST = enum.auto()


# XLA otherwise leaves half of an AVX-512 register idle, and splits tiles that threads share out.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_LEVEL = "xla_backend_optimization_level"
# The older emitters compile small loops in half the time. Later versions have only the newer ones,
# where LLVM's second level saves a sixth, and the loops run as fast.
_QUICKLY = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {_LEVEL: 2}
_OPTIONS = {Tuning.LEAST: _QUICKLY | {_LEVEL: 0}, Tuning.USUAL: _QUICKLY, Tuning.MOST: {}}

# XLA's runtime spends far longer on a step of a loop than a step on a few numbers takes. From JAX
# 0.12 on, it can compile such a loop as one function. Before, that takes this flag of the process.
_NATIVE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=65536"


def ask_for_native_loops() -> None:
    """Set `_NATIVE_LOOPS`. It is for a program that owns its process, before JAX first runs."""
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__ < (0, 12) and "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_NATIVE_LOOPS}".strip()


def _nothing() -> None:
    return None


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this version of XLA takes an option. Leaving one out never changes a result."""
    try:
        with jax.core.eval_context():
            jax.jit(_nothing).lower().compile({option: value})
    except (jax.errors.JaxRuntimeError, ValueError, TypeError):
        return False
    return True


def compiler_options(tuning: Tuning = Tuning.MOST) -> dict[str, Any] | None:
    """XLA's options for an outermost `jax.jit`. The user's own flags override the tuning."""
    if default_device().platform != "cpu":
        return None
    flags = os.environ.get("XLA_FLAGS", "")
    wanted = {name: x for name, x in _OPTIONS[tuning].items() if name not in flags} | _CPU_OPTIONS
    return {name: x for name, x in wanted.items() if _is_known(name, x)}


# Threads that share a `jax.jit` wait for one compilation. Without this lock, those that miss the
# cache together would each get their own, and each compile it.
_finding_jit = threading.Lock()


@functools.lru_cache(maxsize=512)
def _jitted(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], tuning: Tuning, platform: str
) -> Callable[..., PyTree]:
    """The `jax.jit` of a function. `platform` keys the cache, as the options depend on it."""
    bound = functools.partial(function, static)
    bound.__name__ = getattr(static[0], "__name__", function.__name__)  # type: ignore[attr-defined]
    return jax.jit(bound, compiler_options=compiler_options(tuning))


def run_compiled(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    arrays: Sequence[Either],
    tuning: Tuning,
    is_brief: bool = False,
) -> PyTree:
    """`function(static, arrays)`, at once, also where the caller is being traced.

    Unless it `is_brief`, or is not tuned at all, Ctrl-C is heard while it runs.
    """
    with _finding_jit:
        jitted = _jitted(function, static, tuning, default_device().platform)
    schedule = current_schedule()

    def run() -> PyTree:
        with jax.core.eval_context(), following(schedule):
            return jitted(arrays)

    is_direct = is_brief or tuning is Tuning.LEAST or user_is_debugging()
    return run() if is_direct else interruptibly(run)
