"""Fits against BirDePy's, from the same near start, and a large likelihood.

The robin and the crane are read from the folder that ALLEEJAX_DATA names.
"""

import os
from pathlib import Path

import jax
import numpy as np
from harness import assert_agree, in_fresh_process, peer, row, start, timed

import alleejax as aj

STARTS = {"black_robin": [0.3, 0.2, 0.003], "whooping_crane": [0.2, 0.15, 0.001]}
OURS = """
import alleejax as aj
model, data = aj.Ricker(*{start}), aj.Counts.read({path!r})
print(aj.fit(model, data, free=("b", "d", "alpha"), starts={starts}).log_likelihood)
"""
LARGE = """
import alleejax as aj
data = aj.Counts([0, 1, 2, 3, 4], [5200, 6100, 4800, 5600, 7000])
print(aj.fit(aj.Linear(1, 1), data, free=("b", "d")).log_likelihood)
"""
THEIRS = """
import time, birdepy, numpy as np
years, counts = np.loadtxt({path!r}, delimiter=",", skiprows=1, dtype=int).T.tolist()
began = time.perf_counter()
fit = birdepy.estimate(years, counts, {start}, [[0, 10], [0, 10], [0, 1]],
                       model="Ricker", idx_known_p=[3], known_p=[1])
print(fit.val, time.perf_counter() - began)
"""


def against_birdepy(name: str, path: str) -> None:
    given = {"path": path, "start": STARTS[name]}
    data, model = aj.Counts.read(path), aj.Ricker(*STARTS[name])
    ours = timed(lambda: aj.fit(model, data, free=("b", "d", "alpha"), starts=1), 3)
    one, four = (in_fresh_process(OURS.format(**given, starts=k))[-1] for k in (1, 4))
    row(
        f"{name}, one start",
        f"{ours.wall:.2f} s; as a process {one:.0f} s, or {four:.0f} s with four starts",
    )
    if version := peer("birdepy"):
        value, seconds, _, whole = in_fresh_process(THEIRS.format(**given))
        assert_agree(ours.result.log_likelihood, value, rtol=1e-3 / abs(value))
        row(
            f"against {version}",
            f"{seconds / ours.wall:.0f} times faster; as a process {whole / one:.1f} times",
        )


def main() -> None:
    start("Fits")
    for name in STARTS:
        if "ALLEEJAX_DATA" in os.environ:
            against_birdepy(name, str(Path(os.environ["ALLEEJAX_DATA"]).resolve() / f"{name}.csv"))
        else:
            row(name, "ALLEEJAX_DATA is not set")
    row(
        "`Linear` on five counts of thousands, as a process", f"{in_fresh_process(LARGE)[-1]:.0f} s"
    )
    model, n0 = aj.MateLimited(1, 30, 1.2, 5), np.arange(100_000) % 20 + 1
    times = np.asarray(aj.ExtinctionTime(model, n0).sample(jax.random.key(0)))
    weeks = np.floor(times / 7) * 7
    sets = {
        "exact times": aj.Extinctions(n0, np.minimum(times, 500), times < 500),
        "weekly censuses": aj.Extinctions(
            n0, np.minimum(weeks + 7, 504), times < 504, np.minimum(weeks, 504)
        ),
    }
    for name, data in sets.items():
        value = timed(lambda data=data: aj.log_likelihood(model, data), 3)
        both = timed(lambda data=data: jax.grad(aj.log_likelihood)(model, data), 1)
        row(
            f"likelihood of 100,000 rows, {name}",
            f"{value.wall:.2f} s; its gradient {both.wall:.2f} s",
        )


if __name__ == "__main__":
    main()
