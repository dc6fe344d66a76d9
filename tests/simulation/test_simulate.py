import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import alleejax as aj
from alleejax.simulation._events import picked
from tests import oracle
from tests.support import Signed, public_data

KEY = jax.random.key(0)


def test_immigration_and_death_give_a_poisson_law():
    paths = aj.simulate(KEY, aj.Linear(0, 0.5, 4), 0, [3, 0, 1], runs=4000)
    mean = 8 * -np.expm1(-0.5 * np.array([3, 1]))
    counts = np.asarray(paths.count)
    assert np.all(counts[:, 1] == 0)
    assert np.all(np.abs(counts[:, ::2].mean(axis=0) - mean) < 4 * np.sqrt(mean / 4000))
    np.testing.assert_allclose(counts[:, ::2].var(axis=0), mean, rtol=0.1)


def test_extinction_times_follow_the_closed_form_and_are_censored():
    data = aj.simulate_extinction(KEY, aj.Linear(0.8, 1), 3, runs=4000, t_max=6)

    def cdf(t):
        return (np.expm1(-0.2 * t) / (0.8 * np.exp(-0.2 * t) - 1)) ** 3

    assert np.all(data.time[~data.extinct] == 6)
    assert stats.binomtest(int(data.extinct.sum()), 4000, cdf(6)).pvalue > 1e-3
    assert stats.kstest(data.time[data.extinct], lambda t: cdf(t) / cdf(6)).pvalue > 1e-3


def test_longer_jumps_match_the_dense_mean_and_the_exact_samples():
    model = aj.Cooperative(0.5, 0.3, 1, 0.3, b=2)
    want = float(oracle.moments(oracle.cooperative(0.5, 0.3, 1, 0.3, b=2), 40)[0][4])
    times = np.asarray(aj.simulate_extinction(KEY, model, 5, runs=4000).time)
    assert abs(times.mean() - want) < 4 * stats.sem(times)
    assert stats.ks_2samp(times, aj.ExtinctionTime(model, 5).sample(KEY, 128)).pvalue > 1e-3


def test_a_run_depends_on_its_key_and_index_alone(optimised):
    # As users compile it. Unoptimised code fuses a multiply and an add for some lane counts only.
    model = aj.Logistic(1.2, 1, 2)
    many = aj.simulate_extinction(KEY, model, 3, runs=4000, t_max=6)
    few = aj.simulate_extinction(KEY, model, 3, runs=100, t_max=2)
    np.testing.assert_array_equal(few.time, np.minimum(many.time[:100], 2))
    later = aj.simulate_extinction(KEY, model, 3, runs=100, t_max=6, first_run=700)
    np.testing.assert_array_equal(later.time, many.time[700:800])
    first = aj.simulate(KEY, model, 3, [1, 2, 5], runs=4000).count
    np.testing.assert_array_equal(
        first[:, 1], aj.simulate(KEY, model, 3, [0.1, 0.3, 2], runs=4000).count[:, 2]
    )
    np.testing.assert_array_equal(first[:, 2] == 0, many.extinct & (many.time <= 5))


def test_jit_and_vmap_give_the_runs_of_an_array_of_keys():
    keys, b = jax.random.split(KEY, 2), jnp.array([0.3, 0.8])
    mapped = jax.jit(
        jax.vmap(lambda k, b: aj.simulate_extinction(k, aj.Linear(b, 1), 3, runs=50, t_max=6))
    )
    plain = aj.simulate_extinction(keys, aj.Linear(b, 1), 3, runs=50, t_max=6)
    np.testing.assert_allclose(mapped(keys, b).time, plain.time, rtol=1e-14)


def test_runs_out_of_budget_are_marked_and_refused_by_the_likelihood():
    model = aj.Linear([0.1, 5], 1)
    data = aj.simulate_extinction(KEY, model, 30, runs=50, t_max=1e9, max_events=1000)
    assert data.extinct[0].all()
    assert not data.exhausted[0].any()
    assert data.exhausted[1].all()
    assert not data.extinct[1].any()
    assert np.all(data.events[1] == 1000)
    with pytest.raises(ValueError, match="not fair censoring"):
        aj.log_likelihood(aj.Linear(1, 1), data)


def test_a_negative_rate_is_refused():
    with pytest.raises(ValueError, match="negative"):
        aj.simulate(KEY, Signed(9, 3.5), 3, [50], runs=8)


class Waiting(aj.Model):
    """It waits at 1 for about 2²⁶, and then hops between 2 and 3 at the rate 8."""

    jumps = (1, -1)

    def rates(self, n):
        return jnp.select([n == 1, n == 2], [2.0**-26, 8.0]), jnp.where(n == 3, 8.0, 0.0)


def test_the_float32_clock_keeps_advancing(float32):
    keyed = aj.simulate_extinction(
        jnp.stack([KEY, KEY]), Waiting(), 1, runs=1, max_events=[64, 64 + 40_000]
    )
    assert keyed.time[0, 0] > 2**22  # where float32 cannot add one wait to the clock
    np.testing.assert_allclose(keyed.time[1] - keyed.time[0], 5000, rtol=0.03)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_rare_jump_gets_its_share_of_32_bits(dtype):
    with jax.enable_x64(dtype == np.float64):
        rates = {1: jnp.array(1, dtype), -1: jnp.array(2.0**-28, dtype)}
        words = np.r_[:64, 2**32 - 4096 : 2**32].astype(np.uint32)
        jumps = jax.jit(jax.vmap(lambda word: picked(rates, rates[1] + rates[-1], word)))(words)
    assert np.sum(jumps == -1) == 16


@pytest.mark.slow
def test_the_discrete_stochastic_model_test_suite():
    folder, failures = public_data("dsmts"), np.zeros(2, int)
    for number, case in enumerate(json.loads((folder / "cases.json").read_text())["cases"]):
        key = jax.random.fold_in(KEY, number)  # like cases would fail together on one key

        class Chain(aj.Model):
            jumps = tuple(x["step"] for x in case["reactions"])

            def rates(self, n, case=case):
                return [
                    eval(x["propensity"], {"n": n, **case["parameters"]}) for x in case["reactions"]
                ]

        runs = 1000 if case["id"] in ("dsmts-001-05", "dsmts-002-04") else 10_000
        x = np.asarray(
            aj.simulate(key, Chain(), case["initial_count"], np.arange(1, 51), runs=runs).count
        )
        mean, sd = (
            np.genfromtxt(folder / case[k], delimiter=",", names=True)[case["column"]][1:]
            for k in ("mean_file", "sd_file")
        )
        z = np.sqrt(runs) * (x.mean(axis=0) - mean) / sd
        y = np.sqrt(runs / 2) * (np.mean((x - mean) ** 2, axis=0) / sd**2 - 1)
        failures += np.sum(np.abs(z) >= 3), np.sum(np.abs(y) >= 5)
    print("failures of Z and of Y:", failures)
    assert np.all(failures <= [3, 6])
