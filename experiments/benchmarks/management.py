"""Pulses, seasons and policies: how their cost grows."""

import time

import numpy as np
from harness import assert_agree, row, start, timed

import alleejax as aj

MODEL = aj.MateLimited(1.0, 60.0, 1.2, 5.0)


def of_pulses() -> None:
    seconds = []
    for count in (20, 200):
        lifetime = aj.ExtinctionTime(aj.Pulses(MODEL, np.arange(count), add=-1, survival=0.95), 30)
        first = timed(
            lambda lifetime=lifetime, count=count: lifetime.log_cdf(count), repeats=1, warm=False
        )
        seconds.append(
            (first.cpu, timed(lambda lifetime=lifetime, count=count: lifetime.log_cdf(count)).cpu)
        )
    (first, few), (compiling, many) = seconds
    row(
        "a risk under 20 and 200 yearly culls with takes",
        f"{1e3 * few:.0f} and {1e3 * many:.0f} ms; at first {first:.0f} and {compiling:.0f} s",
    )


def of_seasons() -> None:
    lifetime = aj.ExtinctionTime(
        aj.Stages(MODEL, [0.25, 0.5], {"births": [2.4, 0.3]}, period=1), 30
    )
    times = [timed(lambda t=t: lifetime.log_cdf(t)).cpu for t in (1e2, 1e4, 1e8, 1e16)]
    row(
        "a risk under three seasons, by 10², 10⁴, 10⁸ and 10¹⁶ periods",
        ", ".join(f"{1e3 * x:.0f}" for x in times) + " ms",
    )
    large = aj.Logistic(3.5, 1, 1100)
    alike = timed(lambda: aj.log_mte(aj.Stages(large, [0.5], {"b": [1]}, period=1)), 1, warm=False)
    assert_agree(alike.result, aj.log_mte(large), 1e-9)
    row(
        f"a mean time of e^{alike.result:.0f} at a capacity of 1,100, with compilation",
        f"{alike.wall:.0f} s on the wall clock",
    )


def of_a_policy() -> None:
    model, options = aj.MateLimited(1.0, 350.0, 1.4, 30.0), {"choices": np.arange(20), "stock": 100}
    for name, at in [
        ("even", np.arange(50.0)),
        ("all different", 50 * np.linspace(0, 1, 50) ** 1.5),
    ]:
        began = time.perf_counter()
        aj.optimal_policy(model, at, 120, **options, n_max=499).value(20).block_until_ready()
        first = time.perf_counter() - began
        later = timed(
            lambda at=at: aj.optimal_policy(model, at, 120, **options, n_max=499).add, 1, False
        )
        row(
            f"50 decisions among 20 choices, with 500 sizes and a stock of 100; gaps {name}",
            f"{later.wall:.1f} s on the wall clock; at first {first:.1f} s",
        )


if __name__ == "__main__":
    start("Pulses, seasons and policies")
    of_pulses()
    of_seasons()
    of_a_policy()
