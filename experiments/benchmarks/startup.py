"""What a user waits for: the import, the help, and a command without and with its cache."""

import tempfile

import numpy as np
from harness import command_seconds, in_fresh_process, row, start

IMPORT = """
import time
began = time.perf_counter()
import jax, equinox
between = time.perf_counter()
import alleejax as aj
imported = time.perf_counter()
aj.Cooperative, aj.log_mte
print(between - began, imported - between, time.perf_counter() - between)
"""
COMMANDS = (
    "mte cooperative mu=5:50:10 lam=2 gamma=25 beta=0.06",
    "risk mate-limited r=1 K=30 sigma=1.2 theta=5 --n0 20 --horizon 100",
)


def main() -> None:
    start("Start-up")
    theirs, ours, loaded, *_ = np.median([in_fresh_process(IMPORT) for _ in range(5)], axis=0)
    row("`import jax, equinox`", f"{theirs:.2f} s")
    row("then `import alleejax`; with a model and `log_mte`", f"{ours:.3f} s; {loaded:.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        row(
            "`alleejax --help`",
            f"{np.median([command_seconds('--help', cache) for _ in range(5)]):.2f} s",
        )
        for line in COMMANDS:
            first, again = command_seconds(line, cache), command_seconds(line, cache)
            row(f"`alleejax {line}`", f"{first:.1f} s; again, {again:.1f} s")


if __name__ == "__main__":
    main()
