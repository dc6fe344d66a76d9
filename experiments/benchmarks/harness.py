"""Options, clocks and tables that the benchmarks share."""

import argparse
import importlib.metadata
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import alleejax as aj


class Timing(NamedTuple):
    wall: float
    cpu: float
    result: Any


def start(title: str) -> None:
    """Read the options, choose the device, and print the head of the table."""
    parser = argparse.ArgumentParser(description=title)
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda", "tpu"])
    parser.add_argument("--float32", action="store_true", help="as a TPU needs")
    options = parser.parse_args()
    device, x64 = options.device, not options.float32
    if device == "tpu" and x64:
        parser.error("A TPU needs --float32.")
    os.environ.update(JAX_PLATFORMS=device, JAX_ENABLE_X64=str(int(x64)))  # for child processes
    jax.config.update("jax_platforms", device)
    jax.config.update("jax_enable_x64", x64)
    try:
        kind = jax.devices()[0].device_kind
    except (RuntimeError, AssertionError):
        parser.error(f"JAX finds no {device} device. Install the JAX build for it.")
    print(f"\n## {title}\n")
    precision = "float64" if x64 else "float32"
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, on {kind}, in {precision}.\n"
    )
    print("| what | measured |\n| --- | --- |")


def row(what: str, measured: str) -> None:
    print(f"| {what} | {measured} |", flush=True)


def timed(function: Callable[[], Any], repeats: int = 7, warm: bool = True) -> Timing:
    """The median of some calls, after one that compiles.

    The CPU clock adds up all cores. It cannot see an accelerator, where it is the wall clock.
    """
    if warm:
        jax.block_until_ready(function())
    clocks = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        result = jax.block_until_ready(function())
        clocks.append((time.perf_counter() - wall, time.process_time() - cpu))
    wall, cpu = np.median(clocks, axis=0)
    return Timing(wall, cpu if jax.default_backend() == "cpu" else wall, result)


def assert_agree(ours: Any, theirs: Any, rtol: float = 1e-7) -> None:
    """Two programs must give one answer before their times are compared."""
    slack = 0 if jax.config.jax_enable_x64 else 1e-2
    np.testing.assert_allclose(ours, theirs, rtol=max(rtol, slack), atol=slack)


def peer(name: str) -> str | None:
    """A peer's name and version, or None, and a row that says so, where it is not installed."""
    if importlib.util.find_spec(name) is None:
        row(name, "not installed")
        return None
    return f"{name} {importlib.metadata.version(name)}"


def in_fresh_process(code: str) -> list[float]:
    """The numbers that a program prints, then its peak memory in MB, and its wall time."""
    memory = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "0"}
    began = time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, "-c", code + memory], cwd=os.path.dirname(__file__), env=environment
    )
    *numbers, kilobytes = map(float, printed.split())
    return [*numbers, kilobytes / 1000, time.perf_counter() - began]


def command_seconds(line: str, cache: str) -> float:
    """The wall time of `alleejax LINE`, with its cache in this folder."""
    command = [sys.executable, "-m", "alleejax", *shlex.split(line)]
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache}
    began = time.perf_counter()
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def even_grid(side: int = 256, scale: float = 1.0, **jumps: int) -> aj.Cooperative:
    """γ = 1, μ from 0.7 to 1.6, N from 50 to 100, β = 6/N² and λ = 2βN/3."""
    mu, size = np.meshgrid(np.linspace(0.7, 1.6, side), scale * np.linspace(50, 100, side))
    return cooperative(mu.ravel(), size.ravel(), **jumps)


def cooperative(mu: Any, size: Any, **jumps: int) -> aj.Cooperative:
    return aj.Cooperative(mu, 4 / size, np.ones_like(size), 6 / size**2, **jumps)


def banded_log_mte(model: aj.Cooperative, n0: np.ndarray, top: int) -> np.ndarray:
    """The backward equation on 1…top, solved by LAPACK point by point."""
    from scipy.linalg import solve_banded

    n, up, down = np.arange(1.0, top + 1), max(model.jumps), -min(model.jumps)
    shapes = [n, n * (n - 1) / 2, n, n * (n - 1) * (n - 2) / 6]
    times = []
    for *constants, first in zip(*map(np.asarray, jax.tree.leaves(model)), n0, strict=True):
        bands = np.zeros((up + down + 1, top))
        for jump, constant, shape in zip(model.jumps, constants, shapes, strict=True):
            rate = constant * shape
            if jump > 0:
                bands[up, :-jump] += rate[:-jump]
                bands[up - jump, jump:] -= rate[:-jump]
            else:
                bands[up] += rate
                bands[up - jump, :jump] -= rate[-jump:]
        times.append(solve_banded((down, up), bands, np.ones(top))[int(first) - 1])
    with np.errstate(invalid="ignore"):
        return np.log(times)


def against_banded(model: aj.Cooperative, ours: Timing, top: int) -> str:
    """The ratio to `solve_banded` on a sample of the grid, and where its answer goes wrong."""
    sample = jax.tree.map(lambda x: x[::31], model)
    n0, exact = np.floor(aj.fixed_points(sample).capacity + 1e-9), np.asarray(ours.result)[::31]
    theirs = timed(lambda: banded_log_mte(sample, np.asarray(n0), top), 3)
    error = np.nan_to_num(np.abs(theirs.result - exact), nan=np.inf)
    ratio = theirs.cpu / len(exact) / (ours.cpu / ours.result.size)
    return (
        f"{ratio:.0f} times faster; its MTE is over 1 % off, or negative, at "
        f"{np.mean(error > 0.01):.0%} of the points, from MTE "
        f"{np.exp(exact[error > 0.01].min()):.0e}"
    )
