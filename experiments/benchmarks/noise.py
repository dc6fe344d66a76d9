"""The likelihood of counts under environmental noise and counting errors.

The counts are read from the folder that ALLEEJAX_DATA names.
"""

import os
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from harness import command_seconds, peer, row, start, timed

import alleejax as aj

B, K, SIGMA, FIRST = 4.5902, 209.359, 0.7347, 148.635
# The spread that the particle filter is to have, and the particles with which that is estimated.
SPREAD, TRIAL_PARTICLES = 0.05, 8000
FITS = (
    "fit ricker b=0.3 d=0.2 alpha=0.003 --counts {}/whooping_crane.csv",
    "fit linear b=0.1 d=0.05 variance=0.02 error=0.1 --free b,variance,error "
    "--counts {}/gray_whale.csv",
)


def read(name: str) -> aj.Counts:
    return aj.Counts.read(Path(os.environ["ALLEEJAX_DATA"], f"{name}.csv"))


def likelihood(model: aj.Model, data: aj.Counts) -> jax.Array:
    return aj.log_likelihood(model, data, tolerance=1e-3)


def against_particles(data: aj.Counts, ours: float, name: str) -> None:
    """The same model as a diffusion, in weekly Euler steps of log n."""
    import pandas as pd
    import pypomp

    def rinit(theta_, key, covars, t0):
        return {"x": jnp.log(jax.random.poisson(key, FIRST).astype(float))}

    def rproc(X_, theta_, key, covars, t, dt):
        b, n = theta_["b"], jnp.exp(X_["x"])
        variance = SIGMA**2 + b * (1 + n / K) / n
        shock = jnp.sqrt(variance * dt) * jax.random.normal(key)
        return {"x": X_["x"] + (b * (1 - n / K) - variance / 2) * dt + shock}

    def dmeas(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.poisson.logpmf(Y_["count"], jnp.exp(X_["x"]))

    time = np.asarray(data.time) - float(data.time[0])
    pomp = pypomp.Pomp(
        ys=pd.DataFrame({"count": np.asarray(data.count)}, index=time),
        theta=pypomp.PompParameters({"b": B}),
        statenames=["x"],
        t0=-1 / 52,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        dt=1 / 52,
    )

    def logs(particles: int, runs: int) -> np.ndarray:
        pomp.pfilter(J=particles, key=jax.random.key(0), reps=runs)
        return np.ravel(pomp.results_history[-1].logLiks)

    trial = logs(TRIAL_PARTICLES, 40)
    particles = int(round(TRIAL_PARTICLES * (trial.std(ddof=1) / SPREAD) ** 2, -3))
    theirs = timed(lambda: logs(particles, 1), 3)
    row(
        f"against {name}, with {particles:,} particles for a spread of {SPREAD}",
        f"{theirs.cpu / ours:.0f} times faster; it gives {theirs.result[0]:.2f}",
    )


def many_series(count: int) -> aj.Counts:
    rng = np.random.default_rng(0)
    sizes = rng.uniform(10, 90, (count, 1)) * np.exp(np.cumsum(rng.normal(0, 0.1, (count, 10)), 1))
    return aj.Counts(np.arange(10), np.minimum(np.round(sizes), 199))


def seconds_from_scratch(line: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return command_seconds(line.format(os.environ["ALLEEJAX_DATA"]), cache)


def main() -> None:
    start("Noise and counting errors")
    if "ALLEEJAX_DATA" not in os.environ:
        return row("all", "ALLEEJAX_DATA is not set")
    tits, noisy = read("great_tit"), aj.Fluctuating(aj.Logistic(b=B, d=0, K=K), SIGMA**2)
    model = aj.Observed(noisy, effort=1, initial=FIRST)
    value = timed(lambda: likelihood(model, tits), 21)
    row("the great tit's likelihood", f"{value.cpu * 1e3:.0f} ms; it is {value.result:.2f}")
    if name := peer("pypomp"):
        against_particles(tits, value.cpu, name)
    slopes = timed(lambda: jax.value_and_grad(likelihood)(model, tits), 21)
    row("with its gradient, over the value", f"{slopes.cpu / value.cpu:.1f}")

    whales = read("gray_whale")
    model = aj.Observed(aj.Fluctuating(aj.Linear(0.10474, 0.05), 0.01412), error=0.12404)
    base = timed(lambda: likelihood(model, whales), 21).cpu
    row("the gray whale's likelihood", f"{base * 1e3:.0f} ms")
    for factor in (1000, 30_000):
        more = aj.Counts(whales.time, factor * whales.count)
        ratio = timed(lambda more=more: likelihood(model, more), 21).cpu / base
        row(f"with all counts times {factor:,}, over that", f"{ratio:.1f}")

    model = aj.Observed(aj.Fluctuating(aj.Linear(0.3, 0.3), 0.01), detection=0.8)
    sets = [many_series(count) for count in (25, 100, 400)]
    times = [timed(lambda data=data: likelihood(model, data)).cpu for data in sets]
    row("25, 100 and 400 series of 10 counts under 200", ", ".join(f"{x:.2f} s" for x in times))

    crane, whale = map(seconds_from_scratch, FITS)
    row("`alleejax fit` of the whale, with an empty cache", f"{whale:.0f} s")
    row("over the whooping crane's plain fit", f"{whale / crane:.1f}")


if __name__ == "__main__":
    main()
