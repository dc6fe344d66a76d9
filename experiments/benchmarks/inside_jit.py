"""Plans and `propagate` under a user's own `jit`, against a few lines of JAX that do one job."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from harness import row, start, timed
from jax import lax

import alleejax as aj


def surveys(sites: int, years: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Poisson counts of logistic populations, with each site's growth rate and capacity."""
    rng = np.random.default_rng(0)
    r, K = np.exp(rng.normal(np.log(0.4), 0.3, sites)), rng.uniform(30, 140, sites)
    n, sizes = K * rng.uniform(0.5, 1.1, sites), []
    for _ in range(years):
        sizes.append(n)
        for _ in range(50):
            noise = np.sqrt(((r + 0.6) * n + 0.02 * n * n) / 50) * rng.normal(size=sites)
            n = np.maximum(n + r * n * (1 - n / K) / 50 + noise, 8)
    return rng.poisson(np.transpose(sizes)), r, K


def dense_year(up: jax.Array, down: jax.Array, squarings: int = 7) -> jax.Array:
    """exp(Q) for single steps: a positive series for a short time, and then squaring."""
    fastest, step, same = lax.stop_gradient((up + down).max()), 2.0**-squarings, jnp.eye(len(up))

    def add_term(P: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        moved = up[:, None] * jnp.roll(P, -1, 0) + down[:, None] * jnp.roll(P, 1, 0)
        return same + ((fastest - up - down)[:, None] * P + moved) * step / k, None

    P = lax.scan(add_term, same, jnp.arange(8.0, 0, -1))[0] * jnp.exp(-fastest * step)
    return lax.scan(lambda P, _: (P @ P, None), P, None, squarings)[0]


def by_dense_years(counts: np.ndarray, r: jax.Array, K: jax.Array, variance: float) -> jax.Array:
    """On nodes that lie 0.4 and 0.6 standard deviations apart, extrapolated."""

    def on_nodes(fineness: float) -> jax.Array:
        nodes = [0.0]
        while (last := nodes[-1]) < 2 * counts.max():
            nodes.append(last + max(1, fineness * np.sqrt(last + 0.02 * last**2)))
        n = np.array(nodes)
        above, below = np.diff(n, append=2 * n[-1] - n[-2]), np.r_[1, np.diff(n)]

        def of_site(counts: jax.Array, r: jax.Array, K: jax.Array) -> jax.Array:
            drift = r * n * (1 - n / K)
            spread = (0.6 + r) * n + r * n * n / K + variance * n * (n - 1)
            spread = jnp.maximum(spread, jnp.maximum(drift * above, -drift * below))
            up = ((spread + drift * below) / (above * (above + below))).at[-1].set(0)
            P = dense_year(up, (spread - drift * above) / (below * (above + below)))
            chances = jax.scipy.stats.poisson.pmf(counts[:, None], n)

            def observe(sizes: jax.Array, chance: jax.Array) -> tuple[jax.Array, jax.Array]:
                joint = (sizes @ P) * chance
                return joint / joint.sum(), jnp.log(joint.sum())

            first = (above + below) * chances[0]
            return lax.scan(observe, first / first.sum(), chances[1:])[1].sum()

        return jax.vmap(of_site)(counts, r, K).sum()

    return (9 * on_nodes(0.4) - 4 * on_nodes(0.6)) / 5


class Harvested(aj.Model):
    harvest: jax.Array
    jumps = (1, -1)

    def rates(self, n: jax.Array) -> tuple[jax.Array, jax.Array]:
        return n * n / (n + 3), (0.3 + self.harvest) * n + 0.015 * n * n


def by_uniformisation(sizes: jax.Array, harvest: jax.Array) -> jax.Array:
    """One year. No state is left at a rate over 320."""
    up, down = (x / 320 for x in Harvested(harvest).rates(jnp.arange(101.0)))
    up = up.at[-1].set(0)

    def add_term(state: tuple, weight: jax.Array) -> tuple[tuple, None]:
        p, total = state
        moved = p * (1 - up - down) + jnp.roll(p * up, 1) + jnp.roll(p * down, -1)
        return (moved, total + weight * p), None

    weights = jax.scipy.stats.poisson.pmf(jnp.arange(450), 320.0)
    return lax.scan(add_term, (sizes, 0 * sizes), weights)[0][1]


def log_risk(over_year: Callable) -> Callable:
    first = jnp.zeros(101).at[30].set(1)
    return lambda x: jnp.log(lax.scan(lambda p, h: (over_year(p, h), None), first, x)[0][0])


def by_stages(harvests: jax.Array) -> jax.Array:
    model = aj.Stages(Harvested(1), np.arange(len(harvests)), {"harvest": harvests})
    return aj.ExtinctionTime(model, 30, n_max=128).log_cdf(len(harvests))


def at_a_hopeless_point() -> None:
    """Seventy counts that rise from 18 to 260, as the whooping crane's do."""
    counts = np.round(np.geomspace(18, 260, 70) * np.exp(0.06 * np.sin(2 * np.arange(70))))
    data, near, far = aj.Counts(np.arange(70), counts), (0.2, 0.15, 1e-4), (307.0, 6.5e-32, 0.0)
    ways = {"planned": {"plan": aj.plan(aj.Ricker(*near), data)}, "searched": {"n_max": 400}}
    for name, way in ways.items():
        score = jax.jit(
            jax.value_and_grad(lambda x, way=way: aj.log_likelihood(aj.Ricker(*x), data, **way))
        )
        usual, wild = (timed(lambda x=x, score=score: score(x), repeats=1) for x in (near, far))
        measured = f"{wild.cpu:.3f} s, or {wild.cpu / usual.cpu:.1f} usual calls"
        row(f"70 counts at `Ricker(307, 6.5e-32, 0)`, {name}", f"{measured}: {wild.result[0]:.3g}")


def compare(what: str, ours: Callable, theirs: Callable, x: object, allowed: float) -> Callable:
    seconds, calls = [], []
    for function in (theirs, ours):
        before = time.process_time()
        compiled = jax.jit(jax.value_and_grad(function)).lower(x).compile()
        seconds.append(time.process_time() - before)
        calls.append(timed(lambda compiled=compiled: compiled(x), repeats=15))
    assert abs(calls[0].result[0] - calls[1].result[0]) < allowed
    call = f"{1e3 * calls[1].cpu:.1f} ms, or {calls[1].cpu / calls[0].cpu:.1f} times the baseline"
    row(what, f"{call}; compiling {seconds[1]:.1f} s, or {seconds[1] / seconds[0]:.1f} times")
    return compiled


def of_surveys(sites: int, years: int) -> None:
    counts, r, K = surveys(sites, years)
    data, x = aj.Counts(np.arange(years), counts), (r, K, np.float64(0.02))

    def model(r: jax.Array, K: jax.Array, variance: jax.Array) -> aj.Model:
        growth = aj.Logistic(0.3 + r[:, None], 0.3, K[:, None])
        return aj.Observed(aj.Fluctuating(growth, variance), effort=1)

    plan = aj.plan(model(*x), data, tolerance=0.05)
    compiled = compare(
        f"{sites} series of {years} counts, planned to 0.05",
        lambda x: aj.log_likelihood(model(*x), data, plan=plan),
        lambda x: by_dense_years(counts, *x),
        x,
        allowed=0.05,
    )
    far = [timed(lambda k=k: compiled(jax.tree.map(lambda y: k * y, x))) for k in (1, 1e-4, 1e4)]
    assert not any(np.isnan(y).any() for x in far for y in jax.tree.leaves(x.result))
    row(
        "at parameters 10⁴ times off", f"{max(x.cpu for x in far[1:]) / far[0].cpu:.1f} usual calls"
    )


def main() -> None:
    start("Inside jit, with the gradient")
    of_surveys(1, 25)
    of_surveys(20, 15)
    ours = log_risk(lambda sizes, harvest: aj.propagate(Harvested(harvest), sizes, 1))
    harvests = jnp.full(50, 0.08)
    theirs = log_risk(by_uniformisation)
    compare("a risk under 50 harvests, by `propagate`", ours, theirs, harvests, allowed=1e-4)
    compare("the same under `Stages`", by_stages, theirs, harvests, allowed=1e-4)
    at_a_hopeless_point()


if __name__ == "__main__":
    main()
