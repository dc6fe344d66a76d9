"""The exact mean time to extinction, its elasticities, and WKB."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from harness import (
    against_banded,
    assert_agree,
    cooperative,
    even_grid,
    in_fresh_process,
    peer,
    row,
    start,
    timed,
)
from scipy.integrate import quad

import alleejax as aj

STATES = 384


@jax.jit
def log_space_scan(model: aj.Cooperative, n0: jax.Array) -> jax.Array:
    def step(carry: tuple[jax.Array, jax.Array], n: jax.Array) -> tuple[tuple, None]:
        inflow, total = carry
        single, paired, natural, crowded = model.rates(n)
        v = jnp.logaddexp(inflow, jnp.where(n <= n0, 0, -jnp.inf)) - jnp.log(natural + crowded)
        return (v + jnp.log(single + paired), jnp.logaddexp(total, v)), None

    empty = jnp.full_like(n0, -jnp.inf)
    return jax.lax.scan(step, (empty, empty), jnp.arange(1.0, STATES + 1))[0][1]


def log_space_loop(rates: np.ndarray, n0: np.ndarray) -> np.ndarray:
    totals = np.full(len(n0), -np.inf)
    for i in range(len(n0)):
        mu, lam, gamma, beta = rates[i]
        inflow = -np.inf
        for n in range(1, STATES + 1):
            v = np.logaddexp(inflow, 0.0) if n <= n0[i] else inflow
            v -= math.log(gamma * n + beta * n * (n - 1) * (n - 2) / 6)
            inflow = v + math.log(mu * n + lam * n * (n - 1) / 2)
            totals[i] = np.logaddexp(totals[i], v)
    return totals


def wkb_by_quad(mu: float, lam: float, gamma: float, beta: float) -> float:
    """The two integrals by `quad`, with the single-step prefactors."""

    def births(n: float) -> float:
        return mu + lam * n / 2

    def deaths(n: float) -> float:
        return gamma + beta * n * n / 6

    def bend(n: float) -> float:
        return abs(beta * n / 3 / deaths(n) - lam / 2 / births(n))

    middle, half = 1.5 * lam / beta, math.sqrt((1.5 * lam / beta) ** 2 + 6 * (mu - gamma) / beta)
    low, high = max(middle - half, 0), middle + half
    action = quad(lambda n: math.log(births(n) / deaths(n)), low, high)[0]
    shift = quad(lambda n: beta * n / 2 / deaths(n) - lam / 2 / births(n), low, high)[0]
    if low > 0:
        prefactor = 2 * math.pi / math.sqrt(bend(low) * bend(high))
    else:
        prefactor = math.sqrt(2 * math.pi * mu * gamma / bend(high)) / (mu - gamma)
    return math.log(prefactor / (high * deaths(high))) + action + shift


def needed_states(model: aj.Cooperative) -> float:
    """Σ capacities. It leaves out the tails, which are a larger share at small N."""
    return float(aj.fixed_points(model).capacity.sum())


def main() -> None:
    start("Mean time to extinction")
    grid = even_grid()
    n0 = jnp.floor(aj.fixed_points(grid).capacity + 1e-9)
    ours, scan = timed(lambda: aj.log_mte(grid), 21), timed(lambda: log_space_scan(grid, n0), 3)
    assert_agree(ours.result, scan.result, rtol=1e-9)
    row("`log_mte`, 65,536 points", f"{ours.wall * 1e3:.0f} ms, {ours.cpu / ours.wall:.1f} cores")
    row("against a `lax.scan` of `logaddexp`", f"{scan.cpu / ours.cpu:.0f} times faster")
    rates = np.transpose(jax.tree.leaves(grid))
    if name := peer("numba"):
        import numba

        compiled = numba.njit(log_space_loop)
        loop = timed(lambda: compiled(rates, np.asarray(n0)), 1)
        row(f"against a log-space loop in {name}", f"{loop.cpu / ours.cpu:.0f} times faster")
    row("against `solve_banded`", against_banded(grid, ours, STATES))
    slopes = timed(lambda: aj.elasticity(grid))
    row("`elasticity`, four parameters", f"{slopes.cpu / ours.cpu:.1f} times the value")

    wkb, sample = timed(lambda: aj.wkb.log_mte(grid)), rates[1::31].tolist()
    sample = [point for point in sample if abs(point[0] - 1) > 1e-9]
    by_quad = timed(lambda: [wkb_by_quad(*point) for point in sample], 3)
    assert_agree(by_quad.result, aj.wkb.log_mte(aj.Cooperative(*np.transpose(sample))))
    ratio = by_quad.cpu / len(sample) / (wkb.cpu / len(rates))
    row("`wkb.log_mte` against `quad`", f"{ratio:.0f} times faster")

    rng = np.random.default_rng(0)
    mixed = cooperative(rng.uniform(0.7, 1.6, 65536), 10 ** rng.uniform(1, 4, 65536))
    per_state = timed(lambda: aj.log_mte(mixed)).cpu / needed_states(mixed)
    ratio = per_state / (ours.cpu / needed_states(grid))
    row("shuffled N from 10 to 10,000", f"{ratio:.2f} times the even grid's time per state")

    def with_gradient(model: aj.Cooperative) -> float:
        return timed(lambda: jax.grad(lambda m: aj.log_mte(m).sum())(model), 3).cpu

    base = with_gradient(even_grid(316))
    row("ten times the points, with gradient", f"{with_gradient(even_grid(1000)) / base:.1f} times")
    row("ten times N, with gradient", f"{with_gradient(even_grid(316, 10)) / base:.1f} times")
    head = "import time, jax, harness, alleejax as aj\n"
    code = "jax.value_and_grad(lambda m: aj.log_mte(m).sum())(harness.even_grid(1000))"
    row("10⁶ points, value and gradient", f"{in_fresh_process(head + code)[0]:.0f} MB at the peak")
    large = aj.Cooperative.from_scales(N=450_000, R0=1.5, B=6)
    row("one point with 10⁶ states", f"{timed(lambda: aj.log_mte(large)).wall * 1e3:.0f} ms")
    small = aj.Cooperative(1.5, 1, 1, 0.3)
    row("one small point", f"{timed(lambda: aj.log_mte(small), 51).wall * 1e3:.1f} ms")
    code = (
        "grids = harness.even_grid(), harness.even_grid(scale=1.01)\n"
        "for grid in grids:\n"
        "    began = time.perf_counter(); aj.log_mte(grid); print(time.perf_counter() - began)"
    )
    first, second, *_ = in_fresh_process(head + code)
    row("first call; second, with new values", f"{first:.1f} s; {second * 1e3:.0f} ms")


if __name__ == "__main__":
    main()
