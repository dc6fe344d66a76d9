"""How often do 95 % intervals cover the truth? 200 simulated data sets, of a strong Allee effect.

python experiments/recovery.py

Each has 8 populations, started on both sides of the threshold and counted 9 times.
"""

import jax
import numpy as np

import alleejax as aj

DATA_SETS = 200
TRUTH = {"r": 1.0, "K": 40.0, "sigma": 1.5}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    truth, ts = aj.MateLimited(**TRUTH, theta=5.0), np.arange(9) / 2
    n0 = np.array([3, 4, 6, 8, 12, 20, 35, 50])
    counts = aj.simulate(jax.random.key(2024), truth, n0, ts, runs=DATA_SETS).count
    start = aj.MateLimited(r=0.7, K=60.0, sigma=1.0, theta=5.0)
    covered, troubled = [], 0
    for i in range(DATA_SETS):
        fit = aj.fit(start, aj.Counts(ts[None], counts[:, i]), free=tuple(TRUTH), starts=1)
        troubled += not fit.converged or bool(fit.undetermined)
        profiles = [fit.interval(name) for name in TRUTH]
        wald = [abs(fit.estimates[k] - x) <= 1.96 * fit.stderr[k] for k, x in TRUTH.items()]
        covered.append(
            [wald, [a <= x <= b for (a, b), x in zip(profiles, TRUTH.values(), strict=True)]]
        )
    wald, profile = np.mean(covered, axis=0)
    print("| parameter | profile interval | estimate ± 1.96 standard errors |\n| --- | --- | --- |")
    for name, a, b in zip(TRUTH, profile, wald, strict=True):
        print(f"| `{name}` | {a:.1%} | {b:.1%} |")
    print(f"\n{troubled} of {DATA_SETS} fits did not converge, or left a parameter undetermined.")
    assert np.all((profile >= 0.9) & (profile <= 0.99))


if __name__ == "__main__":
    main()
