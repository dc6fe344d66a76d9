"""Switching environments, catastrophes and stages, against SciPy and against simulation."""

import jax
import numpy as np
from harness import assert_agree, even_grid, in_fresh_process, row, start, timed
from scipy import linalg, sparse, stats

import alleejax as aj

DEATHS, RATE, STATES = [0.9, 1.1], 0.5, 384
TRANSITIONS = RATE * (1 - np.eye(2))
LARGE = """
import time, harness, alleejax as aj
model, began = aj.Catastrophes(aj.Logistic(2, 1, 20_000), 0.5, 0.3), time.process_time()
assert {} < 1e9
print(time.process_time() - began)
"""
AT_20_000 = {
    "the same": "aj.log_mte(model)",
    "a risk by t = 20": "aj.ExtinctionTime(model).log_cdf(20.0)",
    "two counts with errors": (
        "aj.log_likelihood(aj.Observed(model, error=0.1), aj.Counts([0, 1], [2e4, 1e4]))"
    ),
}


def generator(births: np.ndarray, deaths: np.ndarray) -> sparse.dia_array:
    """On the sizes from 1 up, with no births from the last."""
    births = np.append(births[:-1], 0)
    return sparse.diags_array([births[:-1], -births - deaths, deaths[1:]], offsets=[1, 0, -1])


def by_spsolve(constants: np.ndarray, n0: float) -> float:
    (mu, lam, gamma, beta), n = constants, np.arange(1.0, STATES + 1)
    births, deaths = mu * n + lam * n * (n - 1) / 2, gamma * n + beta * n * (n - 1) * (n - 2) / 6
    switching = sparse.kron(TRANSITIONS - RATE * np.eye(2), sparse.eye_array(STATES))
    q = sparse.block_diag([generator(births, x * deaths) for x in DEATHS]) + switching
    return sparse.linalg.spsolve(-q.tocsc(), np.ones(2 * STATES))[int(n0) - 1 :: STATES].mean()


def grids() -> None:
    plain = even_grid()
    model = aj.Switching(plain, {"deaths": DEATHS}, TRANSITIONS)
    one, two = timed(lambda: aj.log_mte(plain), 11), timed(lambda: aj.log_mte(model), 3)
    row("65,536 mean times with two environments", f"{two.cpu:.2f} CPU-seconds")
    row("over the same grid with one", f"{two.cpu / one.cpu:.0f} times")
    constants = np.transpose(jax.tree.leaves(plain))[::97]
    n0, exact = np.floor(aj.fixed_points(plain).capacity + 1e-9)[::97], np.asarray(two.result)[::97]
    theirs = timed(lambda: np.array([*map(by_spsolve, constants, n0)]), 1)
    is_wrong = ~(abs(theirs.result / np.exp(exact) - 1) < 0.01)
    row(
        "against `spsolve`, point by point",
        f"{theirs.cpu / len(n0) / (two.cpu / two.result.size):.0f} times faster; it is over 1 % "
        f"off at {is_wrong.mean():.0%} of the points, from MTE {np.exp(exact[is_wrong].min()):.0e}",
    )


def by_dense_solve(capacity: int) -> float:
    n = np.arange(1.0, 1.4 * capacity)
    falls = stats.binom.pmf(n[None], n[:, None], 0.3) - np.eye(len(n))
    q = generator(2 * n, n + n**2 / capacity).toarray() + 0.5 * falls
    return np.log(linalg.solve(-q, np.ones(len(n)))[capacity - 1])


def sizes() -> None:
    for capacity in (500, 3000):
        model = aj.Catastrophes(aj.Logistic(2, 1, capacity), 0.5, 0.3)
        ours, theirs = (
            timed(lambda x=model: aj.log_mte(x), 3),
            timed(lambda k=capacity: by_dense_solve(k), 1),
        )
        assert_agree(ours.result, theirs.result, rtol=1e-6)
        row(
            f"catastrophes at K = {capacity:,}, against a dense solve",
            f"{ours.cpu:.2g} s; {theirs.cpu / ours.cpu:.1f} times faster",
        )
    for name, call in AT_20_000.items():
        seconds, megabytes, _ = in_fresh_process(LARGE.format(call))
        row(f"{name} at K = 20,000, with compilation", f"{seconds:.0f} s, and {megabytes:.0f} MB")
    models = [
        aj.Switching(aj.Logistic(2, 1, k), {"deaths": DEATHS}, TRANSITIONS) for k in (1e4, 1e5)
    ]
    small, large = (timed(lambda x=x: aj.log_mte(x), 3).cpu for x in models)
    row("two environments at K = 10,000 and 100,000", f"{small:.3f} s and {large:.3f} s")


def risks() -> None:
    inner, key = aj.MateLimited(1, 40, 1.2, 5), jax.random.key(0)
    models = {
        "two environments": aj.Switching(inner, {"deaths": [0.8, 1.3]}, TRANSITIONS),
        "catastrophes": aj.Catastrophes(inner, 0.1, 0.5),
        "three stages": aj.Stages(inner, [2, 5, 9], {"K": [0.9, 0.8, 0.7]}),
    }
    for name, model in models.items():
        exact = timed(lambda x=model: aj.ExtinctionTime(x, 30).log_cdf(20.0))
        runs = timed(lambda x=model: aj.simulate_extinction(key, x, 30, runs=4000, t_max=20.0), 1)
        risk = float(np.exp(exact.result))
        assert abs(runs.result.extinct.mean() - risk) < 4 * (risk / 4000) ** 0.5
        needed = (1 - risk) / risk / 0.01**2
        row(
            f"a risk of {risk:.2g} under {name}",
            f"{exact.cpu * 1e3:.0f} ms; {runs.cpu * needed / 4000 / exact.cpu:,.0f} times faster "
            "than the runs for a standard error of 1 %",
        )


if __name__ == "__main__":
    start("Changing environments")
    grids()
    sizes()
    risks()
