"""How often the 95 % interval of `assess` covers the true risk, over 200 simulated series.

Each series has 25 yearly counts of its own population: a third without crowding, a third with it,
and a third with an Allee effect too. Half are counted with an error. `assess` is not told the
lifespan. The true risk is that of the true model, from the true size at the last count.
"""

import multiprocessing
import sys

import jax
import numpy as np
import pandas as pd

import alleejax as aj

jax.config.update("jax_enable_x64", True)
SERIES, YEARS, HORIZONS = 200, np.arange(25.0), np.array([20.0, 50.0])
KINDS = "no crowding", "crowding", "Allee effect"


class Population(aj.Model):
    b: jax.Array
    d: jax.Array
    crowding: jax.Array
    theta: jax.Array
    jumps = (1, -1)

    def rates(self, n):
        return self.b * n * n / (n + self.theta + 1e-12), self.d * n + self.crowding * n**2


def draw_model(rng: np.random.Generator, kind: str, size: float) -> aj.Model:
    d, variance = 1 / rng.uniform(2.5, 10), rng.uniform(0.005, 0.08)
    if kind == "no crowding":
        return aj.Fluctuating(Population(d + rng.uniform(-0.05, 0.05), d, 0, 0), variance)
    # Either way, `size` is about the capacity.
    growth, theta = rng.uniform(0.05, 0.3), size * rng.uniform(0.03, 0.15) * (kind != "crowding")
    b = (d + growth) * (1 + theta / size)
    return aj.Fluctuating(Population(b, d, growth / size, theta), variance)


def one_series(seed: int) -> list[dict]:
    """A population that dies out during the counts is drawn again, as no one would assess it."""
    rng, kind, has_error = np.random.default_rng(seed), KINDS[seed % 3], seed % 2 == 1
    sizes = np.zeros(1)
    while not sizes[-1] > 0:
        start = np.round(20 * 7.5 ** rng.uniform())
        model, key = draw_model(rng, kind, start), jax.random.key(rng.integers(2**31))
        sizes = np.ravel(aj.simulate(key, model, start, YEARS, runs=1).count)
    errors = rng.uniform(0.05, 0.3) * rng.normal(size=len(YEARS)) * has_error
    counts = aj.Counts(YEARS, np.maximum(np.round(sizes * np.exp(errors)), 1))
    truth = aj.forecast(model, aj.Counts([0], sizes[-1:]), HORIZONS, tolerance=1e-3).log_risk
    found = aj.assess(counts, HORIZONS)
    table = found.risk.assign(truth=np.exp(truth), kind=kind, error=has_error, seed=seed)
    return table.to_dict("records")


if __name__ == "__main__":
    rows = []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for found in pool.imap(one_series, range(SERIES)):
            rows += found
            print(*found, sep="\n", file=sys.stderr, flush=True)
    table = pd.DataFrame(rows)
    # `assess` gives a risk under 2e-9 as 0.
    table["too low"] = table.truth > table.high + 2.1e-9
    table["too high"] = table.truth < table.low
    table["covers"] = ~table["too low"] & ~table["too high"] & table.risk.notna()
    table["width"] = table.high - table.low
    shown = ["covers", "too low", "too high", "width"]
    for groups in (["horizon"], ["kind", "horizon"], ["error", "horizon"]):
        print(table.groupby(groups)[shown].mean().round(3), end="\n\n")
