"""The distribution of the extinction time, its samples, and the mean time for longer jumps."""

import jax
import numpy as np
from harness import against_banded, assert_agree, even_grid, in_fresh_process, row, start, timed
from scipy.linalg import expm

import alleejax as aj

LARGE = """
import time, jax, numpy as np, alleejax as aj
lifetime = aj.ExtinctionTime(aj.MateLimited(1, {size}, 1.5, {size} / 6), 5 * {size} // 6)
jax.block_until_ready(lifetime.log_cdf(100.0))
began = time.process_time()
for _ in range(5):
    jax.block_until_ready(lifetime.log_cdf(100.0))
print((time.process_time() - began) / 5)
"""


def by_expm(model: aj.SIS, n0: int, ts: np.ndarray) -> np.ndarray:
    n = np.arange(1.0, 201)
    births, deaths = map(np.asarray, model.rates(n))
    q = np.diag(births[:-1], 1) + np.diag(deaths[1:], -1) - np.diag(births + deaths)
    return np.log([expm(q * t)[n0 - 1, 0] * deaths[0] for t in ts])


def main() -> None:
    start("The distribution of the extinction time")
    model, ts = aj.SIS(1.3, 1, 200), np.geomspace(1, 1e4, 1000)
    ours = timed(lambda: aj.ExtinctionTime(model, 199).log_prob(ts))
    theirs = timed(lambda: by_expm(model, 199, ts[::10]), 1)
    assert_agree(ours.result[::10][20:], theirs.result[20:], rtol=1e-7)
    row("log density at 1,000 times, 200 states", f"{ours.wall * 1e3:.0f} ms")
    ratios = 10 * theirs.cpu / ours.cpu, 10 * theirs.wall / ours.wall
    row(
        "against one `expm` a time",
        "{:.0f} times faster in CPU time, {:.0f} on the clock".format(*ratios),
    )
    slopes = timed(
        lambda: jax.value_and_grad(lambda m: aj.ExtinctionTime(m, 199).log_prob(ts).sum())(model)
    )
    row("with its gradient in three parameters", f"{slopes.cpu / ours.cpu:.1f} times the value")
    for size in (2000, 20_000, 200_000, 2_000_000):
        seconds, memory, _ = in_fresh_process(LARGE.format(size=size))
        row(f"a risk at K = {size:,}", f"{seconds * 1e3:,.0f} ms, {memory:,.0f} MB at the peak")
    lifetimes = aj.ExtinctionTime(aj.MateLimited(1, np.linspace(80, 120, 1024), 1.5, 16), 70)
    row(
        "the risk of 1,024 models, K from 80 to 120",
        f"{timed(lambda: lifetimes.log_cdf(100.0)).cpu * 1e3:.0f} ms",
    )

    model, key = aj.Cooperative(1.5, 1, 1, 0.14), jax.random.key(0)
    draws = timed(lambda: aj.ExtinctionTime(model).sample(key, 10_000))
    runs = timed(lambda: aj.simulate_extinction(key, model, runs=1024, t_max=100), 1)
    # Runs are cut short, so their cost is scaled by the time that they covered.
    ratio = runs.cpu / runs.result.time.sum() * draws.result.sum() / draws.cpu
    row(f"10,000 samples at a mean time of {aj.mte(model):.1e}", f"{draws.wall * 1e3:.0f} ms")
    row("against `simulate_extinction`", f"{ratio:,.0f} times faster")

    grid = even_grid(128, a=2, b=2, c=2)
    ours = timed(lambda: aj.log_mte(grid))
    row("`log_mte` for (a, b, c) = (2, 2, 2), 16,384 points", f"{ours.wall * 1e3:.0f} ms")
    row("against `solve_banded`", against_banded(grid, ours, 512))


if __name__ == "__main__":
    main()
