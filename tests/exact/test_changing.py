"""Catastrophes, switching environments and stages."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import alleejax as aj
from tests import dense
from tests.support import REFERENCE, assert_close, build

TOP, T = 110, np.array([[0, 0.3], [0.9, 0]])
FIRST = np.array([0.75, 0.25])
INNER = aj.Ricker(1.0, 0.4, 0.06)


def ricker(births=1.0, d=0.4):
    return dense.generator(TOP, births, d, alpha=0.06)


def switching(x=(0.5, 0.3)):
    return aj.Switching(INNER, {"births": jnp.stack([1.2, x[0]])}, jnp.array([[0, x[1]], [0.9, 0]]))


def dense_switching(x=(0.5, 0.3)):
    return dense.switching([ricker(1.2), ricker(x[0])], [[0, x[1]], [0.9, 0]])


def catastrophes(x=(0.2, 0.6)):
    return aj.Catastrophes(INNER, *x)


def dense_catastrophes(x=(0.2, 0.6)):
    return ricker() + dense.catastrophes(TOP, *x)


def stages(x=(4.0, 2.0)):
    return aj.Stages(INNER, jnp.stack([1.5, x[0]]), {"d": jnp.stack([0.5, x[1]])})


def through_stages(t, x=(4.0, 2.0), start=0.0):
    gaps = np.diff(np.clip([start, 1.5, x[0], t], start, t))
    steps = [
        linalg.expm(ricker(d=0.4 * f) * gap) for f, gap in zip([1, 0.5, x[1]], gaps, strict=True)
    ]
    return np.linalg.multi_dot(steps)


def reference(name):
    """Each set of wrappers compiles, so all but the first case of the simplest ones are slow."""
    cases, seen = REFERENCE[f"changing_{name}"], {}
    for i, case in enumerate(cases):
        kind = jax.tree.structure(build(case))
        is_first = seen.setdefault(tuple(case["wrappers"]), kind) == kind
        marks = [] if is_first and len(case["wrappers"]) == 1 else [pytest.mark.slow]
        yield pytest.param(case, id=f"{'-'.join(case['wrappers'])}-{i}", marks=marks)


@pytest.mark.parametrize("case", [*reference("log_mte")])
def test_reference_mean_times(case):
    assert_close(aj.log_mte(build(case), case["n0"]), case["value"], 1e-10)


@pytest.mark.parametrize("case", [*reference("extinction_time")])
@pytest.mark.slow
def test_reference_laws(case):
    law = aj.ExtinctionTime(build(case), case["n0"])
    for name in ("log_prob", "log_survival", "log_cdf"):
        assert_close(getattr(law, name)(case["t"]), case[name], 1e-9)


@pytest.mark.parametrize("case", [*reference("log_likelihood")])
@pytest.mark.slow
def test_reference_likelihoods(case):
    data = aj.Counts(case["time"], np.array(case["count"], float))
    assert_close(aj.log_likelihood(build(case), data), case["value"], 1e-10)
    assert_close(aj.abundance(build(case), data).mean[-1], case["last_mean"], 1e-9)


@pytest.mark.slow
def test_two_closed_forms_under_catastrophes():
    arrivals = aj.Catastrophes(aj.Linear(0, 0, 2), 1, 0.5)
    assert_close(aj.mte(arrivals, 1), (np.prod(1 + 2 * 0.5 ** np.arange(60)) - 1) / 2, 1e-10)
    line = aj.Catastrophes(aj.Linear(1, 0.2), 0.3, 0.5)
    assert_close(np.exp(aj.log_establishment(line, 1, 500)), 0.8 + 0.3 * np.log(0.5), 1e-7)
    assert aj.log_mte(line, 1) == np.inf


@pytest.mark.slow
def test_very_fast_switching_averages_and_very_slow_switching_mixes():
    def model(speed):
        return aj.Switching(INNER, {"births": [1.2, 0.5]}, speed * T)

    averaged, each = aj.Ricker(FIRST @ [1.2, 0.5], 0.4, 0.06), aj.Ricker([1.2, 0.5], 0.4, 0.06)
    assert_close(aj.log_mte(model(1e12), 5), aj.log_mte(averaged, 5), 1e-9)
    assert_close(aj.log_mte(model(1e-16), 5), np.log(FIRST @ aj.mte(each, 5)), 1e-9)


@pytest.mark.slow
def test_a_large_population_keeps_its_accuracy_beyond_the_range_of_floats():
    """With two environments that are alike, it is the plain model."""
    inner = aj.Ricker(1.0, 0.4, 2e-4)
    model = aj.Switching(inner, {"births": [1, 1]}, T)
    want = aj.log_mte(inner, 4000)
    assert want > 1000
    assert_close(aj.log_mte(model, 4000), want, 1e-11)


def lifetimes(q, first):
    """From 5: the mean time, its spread, and the chance to reach 20."""
    count = len(first)
    start, alive = slice(4 * count, 5 * count), -q[count:, count:]
    means = linalg.solve(alive, np.ones(len(alive)))
    mean, square = first @ means[start], 2 * first @ linalg.solve(alive, means)[start]
    below = slice(count, 20 * count)
    reached = linalg.solve(-q[below, below], q[below, 20 * count :].sum(axis=1))
    return np.log([mean, np.sqrt(square - mean**2), first @ reached[start]])


WORLDS = {
    "switching": (switching, dense_switching, FIRST),
    "catastrophes": (catastrophes, dense_catastrophes, np.ones(1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WORLDS)
def test_every_quantity_agrees_with_dense_matrices(name, optimised):
    model, q, first = WORLDS[name][0](), WORLDS[name][1](), WORLDS[name][2]
    law, count = aj.ExtinctionTime(model, 5), len(first)
    found = [law.log_mean(), law.log_std(), aj.log_establishment(model, 5, 20)]
    assert_close(found, lifetimes(q, first), 1e-8)

    def sizes(t, n0=5, q=q):
        return (first @ linalg.expm(q * t)[n0 * count : (n0 + 1) * count]).reshape(-1, count).sum(1)

    assert_close(aj.log_transition(model, 5, [0, 3, 30], 2.0), np.log(sizes(2)[[0, 3, 30]]), 1e-9)
    assert_close(
        [sizes(float(t))[0] for t in law.quantile(np.array([0.01, 0.9]))], [0.01, 0.9], 1e-7
    )
    held = np.where(np.arange(len(q))[:, None] >= 3 * count, q, 0)
    found = aj.ExtinctionTime(model, 5, target=2).log_cdf(np.array([0, 3, np.inf]))
    assert_close(found, [-np.inf, np.log(sizes(3, q=held)[:3].sum()), 0], 1e-9)
    at_once = first @ q[count : 2 * count, :count].sum(axis=1)
    assert_close(aj.ExtinctionTime(model, 1).log_prob(0), np.log(at_once), 1e-10)
    least = next(n for n in range(1, 30) if sizes(5, n)[0] <= 0.05)
    assert aj.minimum_viable_population(model, 5.0, 0.05) == least

    rates, laws = linalg.eig(q[count:, count:].T)
    want = laws[:, rates.real.argmax()].real.reshape(-1, count).sum(axis=1)
    found = aj.quasi_stationary(model)
    assert_close(np.exp(found.log_pmf[1:40]), want[:39] / want.sum(), 1e-9)
    assert_close(found.log_rate, np.log(-rates.real.max()), 1e-8)
    draws = np.asarray(law.sample(jax.random.key(0), 60))
    assert stats.kstest([sizes(t)[0] for t in draws], "uniform").pvalue > 0.001


def dense_stage_mean(x):
    early = integrate.quad(lambda t: through_stages(t, x)[5, 1:].sum(), 0, x[0], points=[1.5])[0]
    later = linalg.solve(-ricker(d=0.4 * x[1])[1:, 1:], np.ones(TOP))
    return early + through_stages(x[0], x)[5, 1:] @ later


@pytest.mark.slow
def test_the_mean_time_under_stages():
    assert_close(aj.log_mte(stages(), 5), np.log(dense_stage_mean((4, 2))), 1e-9)


def dense_results(name, x):
    """The mean time from 5, the risk by 6, and the likelihood of 5, 8 and 3 at 0, 2 and 6."""
    if name == "stages":
        chance = through_stages(2, x)[5, 8] * through_stages(6, x, start=2)[8, 3]
        return np.log([dense_stage_mean(x), through_stages(6, x)[5, 0], chance])
    q = WORLDS[name][1](x)
    first = np.array([0.9, x[1]]) / (0.9 + x[1]) if name == "switching" else np.ones(1)

    def step(t, n0, n1):
        return linalg.expm(q * t).reshape(TOP + 1, len(first), TOP + 1, -1)[n0, :, n1]

    chances = first @ step(6, 5, 0), first @ step(2, 5, 8) @ step(4, 8, 3)
    return np.array([lifetimes(q, first)[0], *(np.log(x.sum()) for x in chances)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "x"), [(switching, [0.5, 0.3]), (catastrophes, [0.2, 0.6]), (stages, [4.0, 2.0])]
)
def test_gradients_under_jit_agree_with_dense_differences(model, x):
    data = aj.Counts([0, 2, 6], [5, 8, 3])

    def results(x):
        bound = None if model is switching else 120
        found = aj.log_mte(model(x), 5, n_max=bound)
        risk = aj.ExtinctionTime(model(x), 5, n_max=120).log_cdf(6.0)
        return (jnp.stack([found, risk, aj.log_likelihood(model(x), data, n_max=100)]),) * 2

    x, name = np.array(x), model.__name__
    slopes, values = jax.jit(jax.jacfwd(results, has_aux=True))(x)
    assert_close(values, dense_results(name, x), 1e-8)
    want = [dense_results(name, x + h) - dense_results(name, x - h) for h in 1e-4 * np.eye(2)]
    assert_close(slopes, np.transpose(want) / 2e-4, 1e-5)


@pytest.mark.slow
def test_grids_broadcast_and_a_bad_point_is_nan():
    factors = np.stack([np.full(300, 1.2), np.linspace(0.5, 0.9, 300)], axis=1)
    factors[1, 1] = -1
    with pytest.warns(RuntimeWarning, match=r"1 of 300 points .* births_factor\[1\] = -1"):
        found = aj.log_mte(aj.Switching(INNER, {"births": factors}, T), 5)
    want = [lifetimes(dense_switching((x, 0.3)), FIRST)[0] for x in (0.5, 0.9)]
    assert_close(found[np.array([0, -1, 1])], [*want, np.nan], 1e-10)


@pytest.mark.slow
def test_elasticities_have_the_structure_of_the_model():
    found = aj.elasticity(switching(), lambda model: aj.log_mte(model, 5))
    logs = [
        dense_results("switching", [0.5, 0.3] * np.exp(h))[0]
        for h in 1e-5 * np.r_[np.eye(2), -np.eye(2)]
    ]
    want = np.subtract(logs[:2], logs[2:]) / 2e-5
    assert_close([found.factors["births"][1], found.transitions[0, 1]], want, 1e-6)


@pytest.mark.slow
def test_a_forecast_keeps_the_clock_of_the_counts():
    ahead = aj.forecast(stages(), aj.Counts([0, 1], [3, 5]), [0.25, 5])
    assert_close(
        ahead.log_risk, np.log([through_stages(t, start=1)[5, 0] for t in (1.25, 6)]), 1e-8
    )


@pytest.mark.slow
def test_a_fit_frees_a_list_of_factors():
    """With deaths alone, each stage's rate has the estimate log(before/after)/time."""
    model = aj.Stages(aj.Linear(0, 0.1), [2, 4], {"d": [1, 1]})
    found = aj.fit(model, aj.Counts([2, 4, 5], [40, 20, 5]), free="d_factor", starts=1)
    want = np.log([2, 4]) / [0.2, 0.1]
    np.testing.assert_allclose(found.estimates["d_factor"], want, rtol=1e-3)
    np.testing.assert_allclose(found.model.factors["d"], want, rtol=1e-3)


@pytest.mark.slow
def test_simulated_sizes_and_environments_follow_the_dense_law():
    staged = aj.Stages(INNER, [1.5], {"d": [2.0]})
    model = aj.Catastrophes(aj.Switching(staged, {"births": [1.2, 0.5]}, T, start=1), 0.2, 0.6)

    def generator(d):
        each = [ricker(b, d) + dense.catastrophes(TOP, 0.2, 0.6) for b in (1.2, 0.5)]
        return dense.switching(each, T)

    law = (linalg.expm(1.5 * generator(0.4)) @ linalg.expm(generator(0.8)))[2 * 8 + 1]
    key, runs = jax.random.key(0), 4000
    paths = aj.simulate(key, model, 8, [0, 2.5], runs=runs, environment=True)
    assert np.all((paths.count[:, 0] == 8) & (paths.environment[:, 0] == 1))
    states = np.minimum(2 * paths.count[:, 1] + paths.environment[:, 1], 24).astype(int)
    expected = runs * np.append(law[:24], 1 - law[:24].sum())
    assert stats.chisquare(np.bincount(states), expected).pvalue > 0.001
    later = aj.simulate(key, model, 8, [2.5], runs=5, first_run=3)
    assert_close(later.count[:, 0], paths.count[3:8, 1], 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aj.Switching(INNER, {"alpah": [1, 2]}, T), "Did you mean 'alpha'"),
        (lambda: aj.Switching(INNER, {"b": [1, 2, 3]}, T), "needs the length 2"),
        (lambda: aj.Switching(INNER, {"b": [1, 2]}, np.ones((2, 2))), "0 on its diagonal"),
        (lambda: aj.Switching(INNER, {}, np.zeros((17, 17))), "limit of 16"),
        (lambda: aj.log_mte(aj.Stages(INNER, [2, 1], {"b": [1, 2]}), 5), "must be later than"),
        (lambda: aj.log_mte(aj.Switching(INNER, {"b": [1, 2]}, 0 * T), 5), "single stationary"),
        (
            lambda: aj.log_mte(aj.Stages(aj.Logistic(2, 1, 9), [1], {"b": [0.1]}), 5),
            r"under entry 0 of the factors, b = 0\.2",
        ),
        (lambda: aj.quasi_stationary(stages()), "the chain changes with time"),
        (lambda: aj.wkb.log_mte(catastrophes()), "WKB does not apply"),
        (lambda: aj.log_mte(catastrophes(), 1e6), "limit under Catastrophes"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_viable_size_under_stages_is_exact_or_infinite(optimised):
    least = next(n for n in range(1, 60) if through_stages(5)[n, 0] <= 0.01)
    assert_close(aj.minimum_viable_population(stages(), [5.0, 300.0], 0.01), [least, np.inf], 0)


@pytest.mark.slow
def test_a_fit_to_extinction_times_under_stages(optimised):
    """Lone individuals die at d·factor from the time 1 on: deaths over the time at risk."""
    model = aj.Stages(aj.Linear(0, 0.5), [1], {"d": [1]})
    data = aj.Extinctions(
        1, [0.5, 1.5, 2, 3, 4], [1, 1, 1, 1, 0], [0.4, np.nan, np.nan, np.nan, np.nan]
    )
    found = aj.fit(model, data, free="d_factor", starts=1)
    np.testing.assert_allclose(found.estimates["d_factor"], [3 / 6.5 / 0.5], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x", [(0.0, 0.6), (0.2, 1.0), (0.2, 0.0)], ids=str)
def test_values_and_slopes_on_the_bounds_of_a_catastrophe(x):
    value, slopes = jax.value_and_grad(lambda x: aj.log_mte(catastrophes(x), 5))(np.array(x))

    def exact(x):
        return lifetimes(dense_catastrophes(x), np.ones(1))[0]

    steps = np.diag(np.where(np.array(x) == 1, -1e-6, 1e-6))
    want = [(4 * exact(x + h) - exact(x + 2 * h) - 3 * exact(x)) / (2 * h.sum()) for h in steps]
    assert_close(value, exact(x), 1e-10)
    assert_close(slopes, want, 1e-4)


@pytest.mark.slow
def test_a_line_that_may_last_for_ever(optimised):
    law = aj.ExtinctionTime(aj.Catastrophes(aj.Linear(1, 0.2), 0.3, 0.5), 1)
    assert_close(law.log_survival(np.inf), np.log(0.8 + 0.3 * np.log(0.5)), 1e-9)


@pytest.mark.slow
def test_float32(float32):
    found = [aj.log_mte(switching(), 5), aj.ExtinctionTime(stages(), 5).log_cdf(6.0)]
    want = lifetimes(dense_switching(), FIRST)[0], np.log(through_stages(6)[5, 0])
    assert_close(found, want, 1e-3)


@pytest.mark.slow
def test_noise_nests_inside_and_outside_and_a_sweep_needs_no_bound():
    """A factor on the births leaves the noise alone, wherever the noise is."""
    generators = [dense.generator(200, b, 0.4, 0.01, 0.06) for b in (1.2, 0.5)]
    want = lifetimes(dense.switching(generators, T), FIRST)[0]
    inside = aj.Switching(aj.Fluctuating(INNER, 0.01), {"births": [1.2, 0.5]}, T)
    assert_close(
        [aj.log_mte(x, 5) for x in (inside, aj.Fluctuating(switching(), 0.01))], want, 1e-9
    )
    found = aj.sweep(lambda p: {"log": aj.log_mte(catastrophes((0.2, p)), 5)}, {"p": [0.3, 0.6]})
    want = [lifetimes(dense_catastrophes((0.2, p)), np.ones(1))[0] for p in (0.3, 0.6)]
    assert_close(found["log"].values, want, 1e-10)


@pytest.mark.slow
def test_slopes_in_rates_of_0_are_those_of_the_closed_forms():
    def unchanged(*values):
        return aj.Stages(aj.Linear(*values), [1.0], {"births": [1.0]})

    b, t = 0.5, 4.0
    in_arrivals = jax.grad(lambda x: aj.log_transition(unchanged(b, 1, x), 0, 0, t))(0.0)
    assert_close(in_arrivals, -np.log((b * np.exp((b - 1) * t) - 1) / (b - 1)) / b, 1e-8)
    in_deaths = jax.grad(lambda d: aj.ExtinctionTime(unchanged(b, d), 1).log_survival(t))(0.0)
    assert_close(in_deaths, np.expm1(-b * t) / b, 1e-8)
    # From 1, the mean time is −log(1 − b)/b, and the chance of reaching 2 is b/(b + d).
    assert_close(jax.grad(lambda b: aj.log_mte(unchanged(b, 1), 1))(0.0), 0.5, 1e-9)
    assert_close(jax.grad(lambda d: aj.log_establishment(unchanged(b, d), 1, 2))(0.0), -1 / b, 1e-9)
