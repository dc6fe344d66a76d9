"""What XLA would launch on an NVIDIA A100, found without one: plans.py [--check] [--loops] [WORD …]

    pip install --no-deps jax-cuda13-pjrt==V jax-cuda13-plugin==V    # V is jaxlib's version

XLA's whole GPU compiler runs, which needs `ptxas`, and its optimised programs are read. Nothing is
executed, so this gives structure and memory, and never a time. With --check, the exit status is 1
if a plan misses what the manual states.
"""

import argparse
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import alleejax as aj

A100 = """
gpu_device_info {
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41  cuda_compute_capability { major: 8 }
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 42331013120  memory_bandwidth: 1555200000000
}
platform_name: "CUDA"  dnn_version_info { major: 9 minor: 10 }
device_description_str: "NVIDIA A100-SXM4-40GB"
"""
MILLION = 10**6
LEAST_WIDTH, MOST_TILES, MOST_BYTES, EVENTS_A_TRIP = 100_000, 8, 8e9, 64
# A trip has some kernels for each of its 64 states. More shows that rows have fallen out of step.
MOST_LAUNCHES = 1000
# There a trip is a whole solution and its checks, with some kernels for each of 4,000 states.
MOST_LAUNCHES_ON_A_LATTICE = 150_000
# These save time on the kernels' own code, and change no loop.
UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}
LAUNCH = re.compile(r" (?:fusion|copy|sort|custom-call)\(")
CALLED = re.compile(r"(?:(?:true|false)_computation=|to_apply=|branch_computations=\{)([^}=]*)")


class Block(NamedTuple):
    """A loop's body or a branch. `trips` is None where the count is unknown, and 0 for a branch."""

    trips: int | None
    widths: list[int]  # of each kernel's largest result
    inner: list["Block"]

    def loops(self, in_branches: bool = False) -> Iterator["Block"]:
        for block in self.inner:
            if block.trips not in (0, 1):
                yield block
            if in_branches or block.trips != 0:
                yield from block.loops(in_branches)

    def launches(self) -> int:
        """In one trip, without its branches, and with one trip of each loop of unknown count."""
        counts = (1 if x.trips is None else x.trips for x in self.inner)
        return len(self.widths) + sum(
            k * x.launches() for k, x in zip(counts, self.inner, strict=True)
        )

    def lines(self, depth: int = 0) -> Iterator[str]:
        kinds = {None: "loop of unknown count", 0: "branch", 1: "once"}
        kind, width = kinds.get(self.trips, f"loop x{self.trips}"), max(self.widths, default=0)
        yield f"{'  ' * depth}{kind}: {len(self.widths)} kernels, up to {width:,} wide"
        for block in self.inner:
            yield from block.lines(depth + 1)


def width_of(line: str, trips: int | None) -> int:
    """A kernel that fills an array in place writes only one trip's share of it."""
    result = LAUNCH.split(line)[0]
    shapes = (filter(None, x.split(",")) for x in re.findall(r"\w\[([\d,]*)\]", result))
    size = max((math.prod(map(int, shape)) for shape in shapes), default=1)
    return size // trips if trips and re.search("dynamic.update.slice", result) else size


def block_of(bodies: dict[str, list[str]], name: str, trips: int | None) -> Block:
    inner = []
    for line in bodies[name]:
        if " while(" in line:
            count = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            body = re.search(r"body=%?([\w.\-]+)", line)[1]
            inner.append(block_of(bodies, body, count and int(count[1])))
        elif " conditional(" in line or " call(" in line:
            called = re.findall(r"%([\w.\-]+)", " ".join(CALLED.findall(line)))
            inner += [block_of(bodies, x, int(" call(" in line)) for x in called]
    return Block(trips, [width_of(x, trips) for x in bodies[name] if LAUNCH.search(x)], inner)


def plan(function: Callable, shape: tuple[int, ...]) -> tuple[Block, int]:
    """The loops of `function` of a float array of this shape, and its bytes of scratch memory."""
    gpus = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(gpus.devices[0])
    argument = jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float), sharding=place)
    compiled = jax.jit(function).lower(argument).compile(UNOPTIMISED)
    pattern = r"^(ENTRY )?%?([\w.\-]+) \([^\n]*\{\n(.*?)^\}"
    found = re.finditer(pattern, compiled.as_text(), re.S | re.M)
    bodies = {"ENTRY" if x[1] else x[2]: x[3].splitlines() for x in found}
    return block_of(bodies, "ENTRY", 1), compiled.memory_analysis().temp_size_in_bytes


def model(mu: jax.Array, jump: int = 1) -> aj.Cooperative:
    return aj.Cooperative(mu, 0.05, 1, 1e-3, jump, jump, jump)


def risk(mu: jax.Array) -> jax.Array:
    return aj.ExtinctionTime(model(mu), 70, n_max=400).log_cdf(100.0)


def gradient(function: Callable) -> Callable:
    return jax.grad(lambda mu: function(mu).sum())


def in_four_parameters(mu: jax.Array) -> aj.Cooperative:
    return aj.elasticity(model(mu))


def of_two_sexes(mu: jax.Array) -> jax.Array:
    return aj.log_mte(aj.TwoSexes(2 * mu, 0.4, 0.03, 2), [10, 10], n_max=61)


LATTICE = "`log_mte` of `TwoSexes`, with `n_max=61`"
GRIDS = {
    "`log_mte`, single steps": lambda mu: aj.log_mte(model(mu)),
    "`log_mte`, litters": lambda mu: aj.log_mte(model(mu, 2)),
    "its elasticity in four parameters": in_four_parameters,
    "`wkb.log_mte`": lambda mu: aj.wkb.log_mte(model(mu)),
    "`mean_field`": lambda mu: aj.mean_field(model(mu), 30, 10.0),
    "`log_establishment`": lambda mu: aj.log_establishment(model(mu), 5, 100),
    "a risk, with `n_max=400`": risk,
    "the gradient of that risk": gradient(risk),
    "`sample`": lambda mu: aj.ExtinctionTime(model(mu), 70).sample(jax.random.key(0)),
    LATTICE: of_two_sexes,
}
# For mu from 0.7 to 1.6.
MOST_WAITS = {"`log_mte`, single steps": 200, "`log_mte`, litters": 500}
RUNS = {
    "`simulate_extinction`": lambda mu: aj.simulate_extinction(
        jax.random.key(0), model(mu), 12, runs=MILLION, t_max=200.0
    ),
    "`simulate` at 20 times": lambda mu: aj.simulate(
        jax.random.key(0), model(mu), 12, jnp.arange(20.0), runs=MILLION
    ),
}
# Its adjoint holds some hundred numbers for each state and node. A lattice holds its factors.
NARROWER = {"the gradient of that risk", LATTICE}
SINGLE = {
    "`log_mte` of one point": lambda mu: aj.log_mte(model(mu)),
    "`log_mte_profile` to 10⁶": lambda mu: aj.log_mte_profile(model(mu), MILLION),
}


def tiles_of(program: Block) -> int:
    """The most trips of an outermost loop of known count."""
    return max((x.trips or 1 for x in program.inner if x.trips and x.widths), default=1)


def waits_in_a_tile(function: Callable) -> int:
    """Trips of the loops of unknown count, by running the accelerator's schedule on the CPU."""
    waits, while_loop = [], jax.lax.while_loop

    def counted(going: Callable, step: Callable, start: object) -> object:
        def noted(state: object) -> object:
            jax.debug.callback(lambda: waits.append(1))
            return state

        return noted(while_loop(going, lambda state: noted(step(state)), start))

    jax.clear_caches()
    with (
        mock.patch("jax.lax.while_loop", counted),
        mock.patch.dict(os.environ, ALLEEJAX_SCHEDULE="accelerator"),
    ):
        jax.block_until_ready(jax.jit(function)(jnp.linspace(0.7, 1.6, 512)))
    jax.effects_barrier()
    jax.clear_caches()
    return len(waits)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", default=[""], help="of the cases to compile")
    parser.add_argument("--check", action="store_true")
    parser.add_argument("--loops", action="store_true", help="print each plan's loops")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", not options.float32)

    print(f"JAX {jax.__version__}, compiled for an A100 and not timed.\n")
    print(
        "| 10⁶ points, runs or states | tiles | narrowest loop | launches a trip | waits | memory |"
    )
    print("| --- " * 6 + "|")
    misses = []
    for name, function in (GRIDS | RUNS | SINGLE).items():
        if not any(word in name for word in options.words):
            continue
        program, memory = plan(function, (MILLION,) if name in GRIDS else ())
        loops = list(program.loops(in_branches=name in SINGLE))
        waiting = [x for x in loops if x.trips is None]
        innermost = [x for x in waiting if not any(y.trips is None for y in x.loops())]
        launches = max((x.launches() for x in innermost), default=0)
        narrowest = min((max(x.widths, default=0) for x in loops), default=MILLION)
        if name in NARROWER:
            kept, cells = {}, (tiles_of(program), f"{narrowest:,}", launches)
        elif name in SINGLE:
            kept = {"depth": all((x.trips or 0) <= 64 for x in program.loops())}
            cells = "", "", launches
        else:
            kept = {"width": narrowest >= LEAST_WIDTH, "tiles": tiles_of(program) <= MOST_TILES}
            cells = tiles_of(program), f"{narrowest:,}", launches or ""
        if name in RUNS:
            kept |= {"launches": launches <= EVENTS_A_TRIP, "waits": len(waiting) == 1}
        waits = ""
        if name in MOST_WAITS:
            # One more in each tile, for the test of whether it needs the fallback.
            waits = tiles_of(program) * (waits_in_a_tile(function) + 1)
            kept["waits"] = waits <= MOST_WAITS[name]
        most = MOST_LAUNCHES_ON_A_LATTICE if name == LATTICE else MOST_LAUNCHES
        kept.setdefault("launches", launches <= most)
        kept["memory"] = memory < MOST_BYTES
        misses += [f"{name} misses its {limit}" for limit, holds in kept.items() if not holds]
        print("", name, *cells, waits, f"{memory / 1e9:.2f} GB", "", sep=" | ", flush=True)
        if options.loops:
            print(*program.lines(1), sep="\n")
    if options.check and misses:
        sys.exit("\n".join(misses))


if __name__ == "__main__":
    main()
