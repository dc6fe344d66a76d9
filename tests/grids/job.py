"""A sweep as a process of its own: job.py STORE [devices N | rank R PORT | slow | full]."""

import resource
import signal
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import alleejax as aj

AXES = {"x": np.linspace(-1, 3, 23), "y": np.arange(1, 12), "shift": 0.5}


def cheap(x, y, shift, key):
    return {
        "root": jnp.sqrt(x) * y + shift,
        "odd": y % 2 == 1,
        "noise": jax.vmap(jax.random.uniform)(key),
    }


def library(x, y, shift, key):
    model = aj.Linear(x / 4, y)
    runs = aj.simulate_extinction(key, model, 3, runs=2).time
    return {"log_mte": aj.log_mte(model, 3), "runs": runs}


def slow(**point):
    np.asarray(point["x"])  # it cannot be traced, and so pauses in every chunk
    print("chunk", flush=True)
    time.sleep(0.03)
    return cheap(**point)


if __name__ == "__main__":
    store, mode, *rest = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if mode == "devices":
        jax.config.update("jax_num_cpu_devices", int(rest[0]))
    if mode == "rank":
        address = f"127.0.0.1:{rest[1]}"
        jax.config.update("jax_cpu_collectives_implementation", None)
        jax.distributed.initialize(
            address,
            2,
            int(rest[0]),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    if mode == "full":  # no file can grow past a few bytes, as on a full disk
        jax.config.update("jax_enable_compilation_cache", False)
        resource.setrlimit(resource.RLIMIT_FSIZE, (40, 40))
    data = aj.sweep(
        library if mode == "devices" else slow,
        AXES,
        store=store,
        key=jax.random.key(1),
        chunk_size=7,
    )
    assert data.attrs["complete"]
