"""Compiling the programs of plain calls, once each, and keeping them from one command to the next.

JAX's own cache on disk is keyed by a program's text, so each run would still have to trace it. The
library's programs are known by their arguments, so a command that sets a folder skips that too.
"""

import contextlib
import enum
import functools
import hashlib
import io
import os
import pickle
import platform
import threading
import zlib
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from .._numerics.arrays import in_float64
from .._output.files import replacing
from .schedule import Schedule, current_schedule, default_device, following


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
Types = tuple[tuple[tuple[int, ...], np.dtype], ...]
# Threads that meet a new program together would each compile it.
_lock = threading.RLock()
_folders: list[Path] = []


def compiler_options(tuning: Tuning = Tuning.MOST) -> dict[str, Any] | None:
    """For a `jax.jit` that is the outermost one. The user's own flags go before the tuning."""
    if default_device().platform != "cpu":
        return None
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: x for name, x in _OPTIONS[tuning].items() if name not in flags} | _CPU_OPTIONS


@contextlib.contextmanager
def kept_in(folder: Path) -> Iterator[None]:
    _folders.append(folder)
    try:
        yield
    finally:
        _folders.pop()


class _OwnCode(pickle.Pickler):
    """Refuses a user's class or function, whose name would not show that its code has changed."""

    def reducer_override(self, x: Any) -> Any:
        package = (getattr(x, "__module__", None) or "builtins").partition(".")[0]
        if package not in ("alleejax", "builtins", "copyreg", "equinox", "jax", "jaxlib", "numpy"):
            raise pickle.PicklingError
        return NotImplemented


@functools.cache
def _surroundings() -> bytes:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    versions = jax.__version__, jax.lib.__version__, jax.devices()[0].device_kind, platform.node()
    settings = sorted((k, x) for k, x in os.environ.items() if k.startswith(("XLA_", "JAX_")))
    stamps = [(x.stat().st_size, x.stat().st_mtime_ns) for x in sources]
    return repr([stamps, versions, settings]).encode()


def _entry(name: str, identity: Hashable) -> Path | None:
    if not _folders:
        return None
    pickler = _OwnCode(text := io.BytesIO())
    pickler.fast = True  # the text then does not depend on which objects are one
    try:
        pickler.dump(identity)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return _folders[-1] / f"{name}-{hashlib.sha256(_surroundings() + text.getvalue()).hexdigest()}"


@contextlib.contextmanager
def _not_in_jaxs_cache() -> Iterator[None]:
    name = "jax_persistent_cache_min_compile_time_secs"
    before = getattr(jax.config, name)
    jax.config.update(name, float("inf"))
    try:
        yield
    finally:
        jax.config.update(name, before)


@functools.lru_cache(maxsize=512)
def _executable(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    types: Types,
    tuning: Tuning,
    x64: bool,
    schedule: Schedule,
    device: jax.Device,
) -> jax.stages.Compiled:
    def build(name: str) -> jax.stages.Compiled:
        bound = functools.partial(function, static)
        bound.__name__ = name  # type: ignore[attr-defined]
        shapes = [jax.ShapeDtypeStruct(*x) for x in types]
        with following(schedule):
            lowered = jax.jit(bound, compiler_options=compiler_options(tuning)).lower(shapes)
        return lowered.compile()

    name = getattr(static[0], "__name__", function.__name__)
    if (entry := _entry(name, (function, static, types, tuning, x64, schedule, device.id))) is None:
        return build(name)
    with contextlib.suppress(Exception):  # whatever is wrong with an entry, it is replaced
        code, inputs, outputs = pickle.loads(zlib.decompress(entry.read_bytes()))
        return deserialize_and_load(code, inputs, outputs, execution_devices=[device])
    with _not_in_jaxs_cache():
        # What JAX loads from its own cache cannot be saved again whole. Another name misses it.
        compiled = build(f"{name}_kept")
    with contextlib.suppress(Exception):  # the commands run as well without their cache
        entry.parent.mkdir(parents=True, exist_ok=True)
        with replacing(entry) as draft:
            draft.write_bytes(zlib.compress(pickle.dumps(serialize(compiled)), 1))
    return compiled


def executable(
    function: Callable[..., Any], static: tuple[Hashable, ...], types: Types, tuning: Tuning
) -> jax.stages.Compiled:
    """`function(static, arrays)`, compiled for such arrays. It takes the arrays."""
    settings = tuning, in_float64(), current_schedule(), default_device()
    with _lock:
        return _executable(function, static, types, *settings)
