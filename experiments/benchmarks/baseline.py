"""This checkout against another, such as a release: baseline.py FOLDER [CASE …].

Each case runs in fresh processes, first here and then there, on copies with bytecode, as pip leaves
them. Times are CPU seconds.
"""

import compileall
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parents[2]
PREAMBLE = """
import os, time, equinox as eqx, jax, jax.numpy as jnp, numpy as np, alleejax as aj
jax.config.update("jax_enable_x64", True)

def once(f):
    began = time.process_time()
    jax.block_until_ready(f())
    return time.process_time() - began

def compiled(f):
    once(f)
    first = once(f)
    return first if first > 2 else np.median([first, *(once(f) for _ in range(6))])

def risk(K):
    return aj.ExtinctionTime(aj.MateLimited(1, K, 1.5, K / 6), 5 * K // 6).log_cdf(100.0)

def counts(name):
    return aj.Counts.read(os.path.join(os.environ["ALLEEJAX_DATA"], name + ".csv"))
"""
# Each prints one or more times.
PROGRAMS = {
    "risk at K = 2,000": "print(compiled(lambda: risk(2000)))",
    "mean time of one small point": """
model = aj.Cooperative(1.5, 1, 1, 0.3)
print(compiled(lambda: [aj.log_mte(model) for _ in range(400)]) / 400)
""",
    "risk of 1,024 models": """
lifetime = aj.ExtinctionTime(aj.MateLimited(1, np.linspace(80, 120, 1024), 1.5, 16), 70)
print(compiled(lambda: lifetime.log_cdf(100.0)))
""",
    "100,000 extinction times, with the gradient": """
model, n0 = aj.MateLimited(1, 30, 1.2, 5), np.arange(100_000) % 20 + 1
data = aj.Extinctions(n0, aj.ExtinctionTime(model, n0).sample(jax.random.key(0)), True)
print(compiled(lambda: jax.value_and_grad(aj.log_likelihood)(model, data)))
""",
    "fits of a first and a second class": """
for kind in (aj.Ricker, aj.Hassell):
    model, data = kind(0.3, 0.2, 0.003), counts("whooping_crane")
    print(once(lambda: aj.fit(model, data, free=("b", "d", "alpha")).aic))
""",
    "grids: mean time, with litters, WKB, simulation": """
mu, size = np.meshgrid(np.linspace(0.7, 1.6, 256), np.linspace(50, 100, 256))
grid, litters = (aj.Cooperative(mu, 4 / size, 1, 6 / size**2, k, k, k) for k in (1, 2))
small, key = aj.Cooperative(1.5, 1, 1, 0.3), jax.random.key(0)
print(compiled(lambda: aj.log_mte(grid)), compiled(lambda: aj.log_mte(litters)))
print(compiled(lambda: aj.wkb.log_mte(grid)))
print(compiled(lambda: aj.simulate_extinction(key, small, 12, runs=4000, t_max=200.0)))
""",
}
RISK = "risk mate-limited r=1 K=30 sigma=1.2 theta=5 --n0 20 --horizon 100"
# Commands to prepare with, and then commands to time, from an empty cache.
COMMANDS = {
    "`risk`, and again": ([], [RISK, RISK]),
    "`fit` of the crane": (
        [],
        ["fit ricker b=0.3 d=0.2 alpha=0.003 --counts {}/whooping_crane.csv"],
    ),
    "`risk --fit` of the wild dog": (
        ["fit linear b=1 d=1 --counts {}/wild_dog.csv --format json"],
        ["risk --fit printed.json --horizon 20"],
    ),
}


def python(checkout: Path, folder: str, *arguments: str) -> tuple[str, float]:
    """What it prints, and its CPU time."""
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": folder}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    printed = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        check=True,
        capture_output=True,
        text=True,
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return printed.stdout, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def seconds(checkout: Path, case: str) -> list[float]:
    def command(line: str, folder: str) -> tuple[str, float]:
        words = [word.format(os.environ.get("ALLEEJAX_DATA")) for word in line.split()]
        return python(checkout, folder, "-m", "alleejax", *words)

    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as other:
        if case in PROGRAMS:
            return list(
                map(
                    json.loads, python(checkout, folder, "-c", PREAMBLE + PROGRAMS[case])[0].split()
                )
            )
        for line in COMMANDS[case][0]:
            Path(folder, "printed.json").write_text(command(line, other)[0])
        return [command(line, folder)[1] for line in COMMANDS[case][1]]


def installed(checkout: Path, folder: str) -> Path:
    shutil.copytree(checkout / "alleejax", Path(folder, "alleejax"))
    compileall.compile_dir(folder, quiet=1)
    return Path(folder)


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    print("| what | here | there | here over there |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        copies = installed(HERE, first), installed(Path(sys.argv[1]), second)
        for case in [*PROGRAMS, *COMMANDS]:
            if any(word in case for word in sys.argv[2:] or [""]):
                here, there = (seconds(x, case) for x in copies)
                columns = here, there, [a / b for a, b in zip(here, there, strict=True)]
                cells = ("; ".join(f"{x:.3g}" for x in column) for column in columns)
                print("", case, *cells, "", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
