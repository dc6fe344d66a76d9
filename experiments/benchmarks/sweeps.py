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
import sweeps
sweeps.run(sweeps.exact, 20, f"{folder}/first-{count}.zarr")  # loads all, and gets them in step
began = time.perf_counter()
sweeps.run(sweeps.exact, sweeps.SIDE, f"{folder}/{count}.zarr")
print(time.perf_counter() - began)
"""


def exact(mu: Any, size: Any) -> dict[str, Any]:
    return {"log_mte": aj.log_mte(aj.Cooperative(mu, 4 / size, 1, 6 / size**2))}


def wkb(mu: Any, size: Any) -> dict[str, Any]:
    return {"log_mte": aj.wkb.log_mte(aj.Cooperative(mu, 4 / size, 1, 6 / size**2))}


def run(fn: Any, side: int, store: Any) -> None:
    axes = {"size": np.linspace(50, 100, side), "mu": np.linspace(0.7, 1.6, side)}
    aj.sweep(fn, axes, store=store, progress=False)


def on_processes(count: int, folder: str) -> float:
    """The seconds that the sweep takes, compilation included."""
    with socket.create_server(("127.0.0.1", 0)) as vacant:
        port = vacant.getsockname()[1]
    commands = [
        [sys.executable, "-c", WORKER, *map(str, (i, count, port, folder))] for i in range(count)
    ]
    workers = [
        subprocess.Popen(x, cwd=Path(__file__).parent, stdout=subprocess.PIPE) for x in commands
    ]
    return max(float(worker.communicate()[0]) for worker in workers)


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
            one, two = on_processes(1, folder), on_processes(2, folder)
            row(
                "64 million points, two processes against one, a core each",
                f"{one / two:.2f} times faster",
            )
        memory, seconds = in_fresh_process(
            f"import sweeps; sweeps.run(sweeps.wkb, 10_000, '{folder}/wkb.zarr')"
        )
        row("WKB, 10⁸ points, into a store", f"{seconds:.0f} s, {memory:.0f} MB at the peak")


if __name__ == "__main__":
    main()
