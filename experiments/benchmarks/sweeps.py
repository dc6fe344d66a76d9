"""Sweeps into a store: against the bare kernel, on two processes, and on 10⁸ points."""

import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from harness import even_grid, in_fresh_process, row, start, timed

import alleejax as aj

SIDE = 8000
WORKER = """
import os, sys, time
rank, count, port, folder = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3], sys.argv[4]
os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[rank]])
import jax
if count > 1:
    jax.config.update("jax_cpu_collectives_implementation", None)  # sweeps need none
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, count, rank, cluster_detection_method="deactivate",
        coordinator_bind_address=address
    )
import harness, sweeps
sweeps.run(sweeps.exact, sweeps.SIDE, f"{folder}/first-{port}.zarr", rows=32)  # it compiles
grid = harness.even_grid(500)
bare = harness.timed(lambda: sweeps.aj.log_mte(grid), 15).wall
sweeps.run(sweeps.exact, sweeps.SIDE, f"{folder}/second-{port}.zarr", rows=32)  # all get in step
began = time.perf_counter()
sweeps.run(sweeps.exact, sweeps.SIDE, f"{folder}/{port}.zarr", rows=4096)
print(time.perf_counter() - began, bare / count)
"""


def exact(mu: Any, size: Any) -> dict[str, Any]:
    return {"log_mte": aj.log_mte(aj.Cooperative(mu, 4 / size, 1, 6 / size**2))}


def wkb(mu: Any, size: Any) -> dict[str, Any]:
    return {"log_mte": aj.wkb.log_mte(aj.Cooperative(mu, 4 / size, 1, 6 / size**2))}


def run(fn: Any, side: int, store: Any, rows: int | None = None) -> None:
    axes = {"size": np.linspace(50, 100, rows or side), "mu": np.linspace(0.7, 1.6, side)}
    aj.sweep(fn, axes, store=store, chunk_size=32 * SIDE, progress=False)


def on_processes(count: int, folder: str) -> np.ndarray:
    """The seconds for a sweep, after compilation, and for the bare kernel on the same cores."""
    with socket.create_server(("127.0.0.1", 0)) as vacant:
        port = vacant.getsockname()[1]
    commands = [
        [sys.executable, "-c", WORKER, *map(str, (i, count, port, folder))] for i in range(count)
    ]
    workers = [
        subprocess.Popen(x, cwd=Path(__file__).parent, stdout=subprocess.PIPE) for x in commands
    ]
    return np.max([[*map(float, worker.communicate()[0].split())] for worker in workers], axis=0)


def main() -> None:
    start("Sweeps")
    with tempfile.TemporaryDirectory() as folder:
        grid = even_grid(1000)
        bare = 10**6 / timed(lambda: aj.log_mte(grid)).wall
        stored = (
            SIDE**2
            / timed(lambda: run(exact, SIDE, tempfile.mkdtemp(dir=folder)), 1, warm=False).wall
        )
        row(
            "exact MTE, 64 million points, into a store",
            f"{stored / 1e6:.1f} million a second, {stored / bare:.0%} of the bare kernel",
        )
        if jax.default_backend() == "cpu":
            ratios = [on_processes(1, folder) / on_processes(2, folder) for _ in range(3)]
            row(
                "33 million points, two processes against one, a core each",
                "{:.2f} times faster; the bare kernel, {:.2f}".format(*np.median(ratios, axis=0)),
            )
        memory, seconds = in_fresh_process(
            f"import sweeps; sweeps.run(sweeps.wkb, 10_000, '{folder}/wkb.zarr')"
        )
        row("WKB, 10⁸ points, into a store", f"{seconds:.0f} s, {memory:.0f} MB at the peak")


if __name__ == "__main__":
    main()
