"""Gillespie's direct method: Cooperative(1.5, 1, 1, 0.3) from 12, to extinction or t = 200."""

import resource
import time

import jax
import jax.numpy as jnp
import numpy as np
from harness import peer, row, start, timed

import alleejax as aj

MU, LAM, GAMMA, BETA, N0, END = 1.5, 1.0, 1.0, 0.3, 12, 200.0
# Peers do not count their events, so each run is credited with the mean.
EVENTS_A_RUN = 14_909


def rebop_speed() -> float:
    import rebop

    system = rebop.Gillespie()
    for rate, before, after in [(MU, 1, 2), (LAM / 2, 2, 3), (GAMMA, 1, 0), (BETA / 6, 3, 2)]:
        system.add_reaction(rate, ["X"] * before, ["X"] * after)
    core = system.gillespie
    core.set_init({"X": N0})
    clock = timed(lambda: [core.run(END, 1, params={}, seed=i) for i in range(3000)], 3)
    return 3000 * EVENTS_A_RUN / clock.cpu


def jsmfsb_speed() -> float:
    import jsmfsb

    def hazards(x: jax.Array, t: float) -> jax.Array:
        n = x[0]
        return jnp.array(
            [MU * n, LAM * n * (n - 1) / 2, GAMMA * n, BETA * n * (n - 1) * (n - 2) / 6]
        )

    before, after = [[1], [2], [1], [3]], [[2], [3], [0], [2]]
    step = jsmfsb.Spn(["X"], list("abcd"), before, after, hazards, [N0]).step_gillespie()
    run = jax.jit(jax.vmap(lambda key: step(key, jnp.array([float(N0)]), 0.0, END)))
    return 500 * EVENTS_A_RUN / timed(lambda: run(jax.random.split(jax.random.key(0), 500)), 1).cpu


def gillespy2_speed() -> float:
    import gillespy2

    model, x = gillespy2.Model(), gillespy2.Species(name="X", initial_value=N0, mode="discrete")
    model.add_species(x)
    births, deaths = f"{MU}*X+{LAM}*X*(X-1)/2", f"{GAMMA}*X+{BETA}*X*(X-1)*(X-2)/6"
    model.add_reaction(gillespy2.Reaction("up", {}, {x: 1}, propensity_function=births))
    model.add_reaction(gillespy2.Reaction("down", {x: 1}, {}, propensity_function=deaths))
    model.timespan(np.array([0, END]))
    solver = gillespy2.SSACSolver(model=model)
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    solver.run(number_of_trajectories=1000, seed=1)
    return 1000 * EVENTS_A_RUN / (sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)


def birdepy_speed() -> float:
    import birdepy

    rates = {
        "b_rate": lambda n, p: MU * n + LAM * n * (n - 1) / 2,
        "d_rate": lambda n, p: GAMMA * n + BETA * n * (n - 1) * (n - 2) / 6,
    }
    began = time.process_time()
    jumps, _ = birdepy.simulate.continuous([], "custom", N0, END, k=20, seed=1, **rates)
    return sum(map(len, jumps)) / (time.process_time() - began)


def main() -> None:
    start("Simulation")
    model, key = aj.Cooperative(MU, LAM, GAMMA, BETA), jax.random.key(0)
    ours = timed(lambda: aj.simulate_extinction(key, model, N0, runs=20_000, t_max=END), 3)
    speed = int(ours.result.events.sum()) / ours.cpu
    row(
        "`simulate_extinction`, 20,000 runs",
        f"{speed / 1e6:.0f} million events a CPU-second, {ours.cpu / ours.wall:.1f} cores",
    )
    row("share extinct; exactly 0.786143", f"{ours.result.extinct.mean():.4f}")
    peers = {
        "rebop": rebop_speed,
        "jsmfsb": jsmfsb_speed,
        "gillespy2": gillespy2_speed,
        "birdepy": birdepy_speed,
    }
    for package, measure in peers.items():
        if name := peer(package):
            theirs = measure()
            row(
                f"against {name}",
                f"{speed / theirs:.1f} times faster (it does {theirs / 1e6:.2g} million)",
            )


if __name__ == "__main__":
    main()
