"""The choice between the schedule for CPUs and that for accelerators.

A CPU wants tiles that fit its cache, and loops that stop as early as they can. An accelerator wants
a point for each of its threads, and waits for the host at each trip of a loop of unknown count.
Results do not depend on the choice, beyond rounding.
"""

import contextlib
import enum
import functools
import os

import jax

from .._numerics.arrays import float_type

# The power of two above the 221,184 threads of an A100. A wider tile gains nothing, and takes as
# long as its slowest point.
WIDEST = 2**18
# Bytes of scratch memory that a tile may take on an accelerator.
_BUDGET = 7 * 10**9


class Schedule(enum.Enum):
    CPU = "cpu"
    ACCELERATOR = "accelerator"


# JAX keys its caches of traces by this, so no function is traced for one and run for the other.
_in_force = jax.make_user_context(None)


def overriding_schedule() -> Schedule | None:
    """What `ALLEEJAX_SCHEDULE` asks for."""
    name = os.environ.get("ALLEEJAX_SCHEDULE", "").strip().lower()
    if name and name not in ("cpu", "accelerator"):
        raise ValueError(f"ALLEEJAX_SCHEDULE must be cpu or accelerator, or unset, not {name!r}.")
    return Schedule(name) if name else None


def schedule_for(platform: str) -> Schedule:
    return Schedule.CPU if platform == "cpu" else Schedule.ACCELERATOR


def default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def current_schedule() -> Schedule:
    """The schedule of the kernel that is being traced, or else that of the default device."""
    return _in_force.value or overriding_schedule() or schedule_for(default_device().platform)


def on_accelerator() -> bool:
    return current_schedule() is Schedule.ACCELERATOR


def following(schedule: Schedule) -> contextlib.AbstractContextManager[None]:
    return _in_force(schedule)


@functools.cache
def _budget(device: jax.Device) -> int:
    """Bytes of scratch memory. A small device keeps half of its memory for inputs and results."""
    return min(_BUDGET, (device.memory_stats() or {}).get("bytes_limit", 2 * _BUDGET) // 2)


def affordable_width(footprint: float, queue: int = 1) -> int:
    """The most points that an accelerator takes at once, if each holds this many floats.

    Each thread may have a `queue` of points, which it takes one after another.
    """
    fitting = _budget(default_device()) / (footprint * float_type().itemsize)
    return int(min(max(fitting, 1), WIDEST * queue))
