"""Intervals and the Allee test under both noises, on 150 simulated series with no Allee effect.

python experiments/noisy_recovery.py

Each series begins with 8 individuals, and has 30 yearly counts with lognormal errors. For the
test's rate of rejection, each gives one bootstrap replicate, and all share the critical value of
those (the warp-speed method of Giacomini, Politis and White, 2013).
"""

import contextlib
import sys

import jax
import numpy as np

import alleejax as aj

DATA_SETS, YEARS = 150, 30
TRUTH = {"r": 0.4, "K": 60.0, "variance": 0.04, "error": 0.15}


def model(r: float, K: float, variance: float, error: float, sigma: float = 0.0) -> aj.Observed:
    return aj.Observed(
        aj.Fluctuating(aj.MateLimited(r, K, sigma, theta=5.0), variance), error=error
    )


def study(key: jax.Array, data: aj.Counts) -> tuple[list[bool], float, float]:
    """Which intervals cover the truth; the test's statistic; and that of one replicate."""
    null = aj.fit(model(0.3, 80.0, 0.02, 0.2), data, free=tuple(TRUTH), starts=1)
    ends = {name: null.interval(name) for name in TRUTH}
    covers = [low <= TRUTH[name] <= high for name, (low, high) in ends.items()]
    start = model(**null.estimates | {"r": 1.2 * null.estimates["r"]}, sigma=0.2)
    statistic = replicate = np.nan
    with contextlib.suppress(ValueError):
        allee = aj.fit(start, data, free=(*TRUTH, "sigma"), starts=1)
        statistic, _, [replicate] = aj.allee_test(key, allee, null, replicates=1)
    return covers, statistic, replicate


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    of_sizes, of_errors, of_tests = jax.random.split(jax.random.key(2025), 3)
    years = np.arange(YEARS)
    sizes = aj.simulate(of_sizes, model(**TRUTH), 8, years, runs=DATA_SETS).count
    counts = sizes * np.exp(TRUTH["error"] * jax.random.normal(of_errors, sizes.shape))
    found = []
    for key, series in zip(jax.random.split(of_tests, DATA_SETS), counts, strict=True):
        found.append(study(key, aj.Counts(years, series)))
        print(len(found), *found[-1], file=sys.stderr, flush=True)
    covers, statistics, replicates = map(np.array, zip(*found, strict=True))

    print("| parameter | 95 % profile intervals that cover it |\n| --- | --- |")
    for name, share in zip(TRUTH, covers.mean(axis=0), strict=True):
        print(f"| `{name}` | {share:.1%} |")
    tested = statistics[~np.isnan(statistics)]
    critical = np.nanquantile(replicates, 0.95)
    print(
        f"\nAt the 5 % level, the test rejects {np.mean(tested > critical):.1%} of {len(tested)}."
    )


if __name__ == "__main__":
    main()
