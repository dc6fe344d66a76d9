"""Two sexes, against a few lines of JAX that are told their bounds, and against other tools."""

import jax
import jax.numpy as jnp
import numpy as np
from harness import assert_agree, in_fresh_process, peer, row, start, timed
from jax import lax
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

import alleejax as aj

CROWDING, START, TOP, HORIZON = 0.005, 56, 128, 50.0


def model(crowding: float = CROWDING) -> aj.TwoSexes:
    return aj.TwoSexes(2, 0.4, crowding, 4)


def rates(crowding: float, top: int) -> tuple[jax.Array, ...]:
    """Of a daughter, a son, and a death of either, on 1…top of each. The tops reflect."""
    females, males = jnp.meshgrid(*[jnp.arange(1.0, top + 1)] * 2, indexing="ij")
    births, death = females * males / (males + 4), 0.4 + crowding * (females + males)
    return births * (females < top), births * (males < top), death * females, death * males


@jax.jit
def baseline_log_mte(crowding: float) -> jax.Array:
    """The levels of females are removed from the top, each by one dense inverse."""

    def remove(above: tuple, level: tuple) -> tuple[tuple, None]:
        (landing, lost, time, chances, total), (females, rise, son, fall, widowing) = above, level
        links = rise[:, None] * landing + jnp.diag(son[:-1], 1) + jnp.diag(widowing[1:], -1)
        links, exits = links * (1 - jnp.eye(TOP)), (rise * lost).at[0].add(widowing[0])
        visits = jnp.linalg.inv(jnp.diag(links.sum(axis=1) + fall + exits) - links)
        landing, time = visits * fall, visits @ (1 + rise * time)
        chances = jnp.where(females == START, jnp.arange(1, TOP + 1) == START, chances)
        return (landing, visits @ exits, time, chances @ landing, total + chances @ time), None

    nothing = jnp.zeros((TOP, TOP)), *jnp.zeros((3, TOP)), 0.0
    levels = jnp.arange(1, TOP + 1), *rates(crowding, TOP)
    return jnp.log(lax.scan(remove, nothing, levels, reverse=True)[0][-1])


@jax.jit
def baseline_log_risk(crowding: float) -> jax.Array:
    """Uniformisation of the backward equation, with a number of terms that is known to do."""
    terms, each = 35_200, jnp.stack(rates(crowding, TOP))
    fastest = each.sum(axis=0).max()
    chances, stay = each / fastest, 1 - each.sum(axis=0) / fastest

    def step(risk: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        x = jnp.pad(risk, 1, constant_values=1.0)
        around = x[2:, 1:-1], x[1:-1, 2:], x[:-2, 1:-1], x[1:-1, :-2]
        risk = stay * risk + sum(p * y for p, y in zip(chances, around, strict=True))
        return risk, risk[START - 1, START - 1]

    weights = jax.scipy.stats.poisson.pmf(jnp.arange(1, terms + 1), fastest * HORIZON)
    return jnp.log(weights @ lax.scan(step, 0 * stay, length=terms)[1])


def generator(crowding: float, top: int) -> tuple[sparse.csr_array, int]:
    """With a last state for extinction; and the place of the start."""
    places = np.pad(np.arange(top**2).reshape(top, top), 1, constant_values=top**2)
    ends = np.ravel([places[2:, 1:-1], places[1:-1, 2:], places[:-2, 1:-1], places[1:-1, :-2]])
    entries = np.ravel(rates(crowding, top)), (np.tile(np.arange(top**2), 4), ends)
    links = sparse.csr_array(entries, shape=(top**2 + 1,) * 2)
    return (links - sparse.diags_array(links.sum(axis=1))).tocsr(), places[START, START]


def by_spsolve(crowding: float, top: int) -> float:
    q, first = generator(crowding, top)
    return spsolve(-q[:-1, :-1].tocsc(), np.ones(top**2))[first]


def by_expm_multiply() -> float:
    q, first = generator(CROWDING, TOP)
    return np.log(expm_multiply(q * HORIZON, np.arange(q.shape[0]) == TOP**2)[first])


def against_storm(name: str, ours: float, value: float) -> None:
    """Only its solution is timed, and not the building of its chain."""
    import stormpy

    q, first = generator(CROWDING, TOP)
    links = sparse.lil_array(q.maximum(0))
    links[-1, -1] = 1
    builder, entries = stormpy.SparseMatrixBuilder(), links.tocsr().sorted_indices().tocoo()
    for i, j, rate in zip(entries.row, entries.col, entries.data, strict=True):
        builder.add_next_value(int(i), int(j), rate)
    labels = stormpy.storage.StateLabeling(q.shape[0])
    for label, state in {"init": first, "lost": TOP**2}.items():
        labels.add_label(label)
        labels.add_label_to_state(label, int(state))
    parts = stormpy.SparseModelComponents(builder.build(), labels, rate_transitions=True)
    chain = stormpy.storage.SparseCtmc(parts)
    [question] = stormpy.parse_properties(f'P=? [F<={HORIZON} "lost"]')
    theirs = timed(lambda: stormpy.model_checking(chain, question).at(int(first)), 1, warm=False)
    assert_agree(value, np.log(theirs.result), 1e-4)
    row(f"against {name}", f"{theirs.cpu / ours:.1f} times faster")


def predator_and_prey() -> None:
    """The prey is logistic, so that both settle near 300 and 175."""
    scheme = {"R -> 2R": 1.0, "2R -> R": 0.002, "R + F -> 2F": 0.004, "F -> 0": 1.2}
    network, runs, end = aj.ReactionNetwork(scheme), 4000, 10.0
    key = jax.random.key(0)
    ours = timed(lambda: aj.simulate(key, network, [300, 175], [end], runs=runs), 3)
    events = float(ours.result.events.sum())
    row("a predator and its prey", f"{events / ours.cpu / 1e6:.0f} million events a CPU-second")
    if name := peer("rebop"):
        import rebop

        system = rebop.Gillespie()
        sides = [("R", "RR"), ("RR", "R"), ("RF", "FF"), ("F", "")]
        for rate, (before, after) in zip([1.0, 0.001, 0.004, 1.2], sides, strict=True):
            system.add_reaction(rate, list(before), list(after))
        system.gillespie.set_init({"R": 300, "F": 175})
        run = system.gillespie.run
        theirs = timed(lambda: [run(end, 1, params={}, seed=i) for i in range(runs)], 3)
        row(f"against {name}", f"{theirs.cpu / ours.cpu:.1f} times faster")


def reach() -> None:
    head = "import jax, alleejax as aj; jax.config.update('jax_enable_x64', True)\n"
    for what, call in {
        "a mean time on 90,000 states": "aj.log_mte(aj.TwoSexes(2, .4, .0016, 4), [180, 180])",
        "a risk on a million": "aj.ExtinctionTime(aj.TwoSexes(2, .4, .0004, 4), [770, 770], "
        "target=1400).log_cdf(1.0)",
    }.items():
        log, megabytes, seconds = in_fresh_process(f"{head}print({call})")
        row(f"{what}, with compilation", f"{seconds:.0f} s and {megabytes:.0f} MB; e^{log:.1f}")


def main() -> None:
    start("Structured populations")

    def mean(model: aj.Model) -> jax.Array:
        return aj.log_mte(model, [START] * 2)

    def risk(model: aj.Model, horizon: float = HORIZON) -> jax.Array:
        return aj.ExtinctionTime(model, [START] * 2).log_cdf(horizon)

    clocks = {}
    for name, ours, baseline in [
        ("the mean time", mean, baseline_log_mte),
        ("the risk by 50", risk, baseline_log_risk),
    ]:
        own, base = (
            timed(x, 3) for x in (lambda f=ours: f(model()), lambda f=baseline: f(CROWDING))
        )
        assert_agree(own.result, base.result)
        gradient = timed(lambda f=ours: jax.grad(f)(model()), 1)
        row(name, f"{own.cpu:.2f} s, or {own.cpu / base.cpu:.1f} times the baseline")
        row("its gradient, over the value", f"{gradient.cpu / own.cpu:.1f}")
        clocks[ours] = own
    far = timed(lambda: risk(model(), 1e6), 1)
    row("the risk by 10⁶, over that by 50", f"{far.cpu / clocks[risk].cpu:.1f}")
    if name := peer("stormpy"):
        against_storm(name, clocks[risk].cpu, clocks[risk].result)
    theirs = timed(by_expm_multiply, 1, warm=False)
    assert_agree(clocks[risk].result, theirs.result)
    row("against `expm_multiply`", f"{theirs.cpu / clocks[risk].cpu:.1f} times faster")
    theirs = timed(lambda: by_spsolve(CROWDING, TOP), 3)
    row("the mean time, over that of `spsolve`", f"{clocks[mean].cpu / theirs.cpu:.1f}")
    for crowding in (CROWDING, 0.003, 0.002):
        exact = float(jnp.exp(mean(model(crowding))))
        error = by_spsolve(crowding, 256) / exact - 1
        row(f"the error of `spsolve` at an MTE of {exact:.0e}", f"{error:.0e}")
    predator_and_prey()
    reach()


if __name__ == "__main__":
    main()
