"""The master equation in time."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import linalg, stats

import alleejax as aj
from tests import oracle
from tests.support import assert_close, column, families

KEY = jax.random.key(0)


def linear_cdf(b, d, n0, t):
    growth = mp.exp((mp.mpf(b) - d) * t)
    return (d * (growth - 1) / (b * growth - d)) ** n0


@pytest.mark.parametrize(("model", "cases"), families("extinction_time"))
def test_reference_laws(model, cases):
    law = aj.ExtinctionTime(model, column(cases, "n0"))
    for name in ("log_prob", "log_survival", "log_cdf"):
        assert_close(getattr(law, name)(column(cases, "t")), column(cases, name), 1e-8)


@pytest.mark.parametrize(("model", "cases"), families("log_transition"))
def test_reference_transitions(model, cases):
    got = aj.log_transition(model, *(column(cases, name) for name in ("n0", "n1", "dt")))
    assert_close(got, column(cases, "value"), 1e-8)


def test_both_tails_hold_beyond_the_range_of_floats():
    law, ts = aj.ExtinctionTime(aj.Linear(0, 2), 20), [1e-45, 0.5, 1000]
    with mp.workdps(2000):
        cdf = [linear_cdf(0, 2, 20, mp.mpf(t)) for t in ts]
        assert mp.log(cdf[0]) < -2000
        assert_close(law.log_cdf(ts), [mp.log(x) for x in cdf], 1e-10)
        assert_close(law.log_survival(ts), [mp.log(1 - x) for x in cdf], 1e-10)
    assert_close(law.log_survival([-1, 0, np.inf]), [0, 0, -np.inf], 0)


def test_a_huge_mean_time_gives_the_exponential_law():
    for gamma in (1e-7, 1e-148):
        model = aj.Cooperative(1.5, 1, gamma, 0.3)
        mean = float(oracle.mean_time(oracle.cooperative(1.5, 1, gamma, 0.3), 12, 100))
        assert_close(
            aj.ExtinctionTime(model, 12).log_survival(mean * np.array([1e-3, 1, 25])),
            [-1e-3, -1, -25],
            1e-9,
        )
    law = aj.ExtinctionTime(model, 12)
    np.testing.assert_allclose(
        law.quantile([0.05, 0.5, 0.95]), -mean * np.log([0.95, 0.5, 0.05]), rtol=1e-8
    )
    assert stats.kstest(np.exp(law.sample_log(KEY, 2000) - np.log(mean)), "expon").pvalue > 1e-3


def test_quantiles_beyond_the_limit_of_states_and_among_the_early_deaths():
    values = (1.5, 4 / 2500, 1, 6 / 2500**2)  # the capacity is 5,561
    chain = oracle.cooperative(*values)
    few, many = (oracle.mean_time(chain, n0, 7500) for n0 in (1, 5561))
    # One founder establishes with the chance few/many, and then lasts an exponential time.
    q = np.array([0.7, 0.9])
    want = [mp.log(many * mp.log(few / many / (1 - x))) for x in q]
    law = aj.ExtinctionTime(aj.Cooperative(*values), 1)
    assert_close(law.log_quantile(q), want, 1e-12)
    early = linalg.expm(0.2 * np.array(oracle.generator(chain, 30).tolist(), float))[1, 0]
    assert_close(law.quantile(early), 0.2, 1e-8)


def test_a_growing_population_may_never_die():
    law = aj.ExtinctionTime(aj.Linear(2, 1), 1)
    assert_close(law.quantile([0, 1 / 3, 0.6]), [0, np.log(2), np.inf], 1e-9)
    assert_close(
        law.log_cdf([1, 50, 1e9]), [mp.log(linear_cdf(2, 1, 1, t)) for t in (1, 50, 1e9)], 1e-10
    )
    assert stats.binomtest(int(np.isinf(law.sample(KEY, 2000)).sum()), 2000).pvalue > 1e-3


def test_samples_follow_the_cdf_below_the_threshold():
    values = (0.2, 0.5, 1, 0.15)
    draws = np.sort(aj.ExtinctionTime(aj.Cooperative(*values), 3).sample(KEY, 2000))
    rates, vectors = linalg.eig(
        np.array(oracle.generator(oracle.cooperative(*values), 40).tolist(), float)
    )
    weights = vectors[3] * linalg.solve(vectors, np.eye(41)[0])
    assert stats.kstest(draws, lambda t: (np.exp(np.outer(t, rates)) @ weights).real).pvalue > 1e-3
    assert stats.kstest(draws / draws.mean(), "expon").pvalue < 1e-9


def test_standard_deviation():
    first, second = oracle.moments(oracle.cooperative(0.2, 0.5, 1, 0.15), 60, target=1)
    law = aj.ExtinctionTime(aj.Cooperative(0.2, 0.5, 1, 0.15), [2, 9], target=1)
    assert_close(law.log_std(), [mp.log(second[i] - first[i] ** 2) / 2 for i in (0, 7)], 1e-11)


def test_gradient_under_jit_and_a_bound_that_is_too_low():
    def log_cdf(b, n_max=60):
        return aj.ExtinctionTime(aj.Linear(b, 2), 3, n_max=n_max).log_cdf(1.5)

    slope = jax.jit(jax.grad(log_cdf))
    for b in (0.0, 0.7):
        assert_close(slope(b), mp.diff(lambda b: mp.log(linear_cdf(b, 2, 3, 1.5)), b), 1e-9)
    assert np.isnan(log_cdf(1.9, n_max=8))
    with pytest.raises(ValueError, match="needs n_max"):
        jax.jit(lambda b: log_cdf(b, None))(0.5)


def test_a_generous_bound_under_jit_changes_nothing():
    got = jax.jit(lambda t: aj.ExtinctionTime(aj.Linear(0, 2), 1, n_max=600).log_survival(t))
    assert_close(got(jnp.array([1.0, 200.0])), [-2, -400], 1e-12)


def test_tiny_transitions_and_long_gaps():
    cases = [(5, 50, 1e-9), (40, 3, 0.01), (10, 10, 3000), (10, 0, 3000)]
    want = [mp.log(oracle.linear_transition(0.5, 1, *case)) for case in cases]
    assert_close(aj.log_transition(aj.Linear(0.5, 1), *np.transpose(cases)), want, 1e-9)


def test_minimum_viable_population():
    horizons = jnp.array([1.0, 2.0, 3.0])
    want = [mp.ceil(mp.log(0.05) / mp.log(linear_cdf(0, 1, 1, float(t)))) for t in horizons]
    assert max(want) > 50
    assert_close(aj.minimum_viable_population(aj.Linear(0, 1), horizons), want, 0)
    assert aj.minimum_viable_population(aj.Cooperative(1.5, 1, 1, 0.3), 200) == np.inf


def test_the_viable_size_above_a_target():
    targets, sizes = np.array([5, 20, 300]), np.arange(999)[:, None]
    want = np.argmax(stats.binom.cdf(targets, sizes, np.exp(-0.01)) <= 0.05, axis=0)
    assert_close(aj.minimum_viable_population(aj.Linear(0, 0.01), 1, target=targets), want, 0)


def test_a_bad_rate_beyond_a_ceiling_does_not_count():
    class Capped(aj.Model):
        ceiling: jax.Array
        jumps = (1, -1)

        def rates(self, n):
            return n / 2 * (n != self.ceiling), n - 1e-4 * n**3

    n, ts = np.arange(31.0), np.array([1.0, 8, 20])
    births, deaths = n / 2 * (n < 30), n - 1e-4 * n**3
    q = np.diag(births[:-1], 1) + np.diag(deaths[1:], -1) - np.diag(births + deaths)
    want = [np.log(linalg.expm(q * t)[5, 1:].sum()) for t in ts]
    assert_close(aj.ExtinctionTime(Capped(30), 5).log_survival(ts), want, 1e-9)
    with pytest.raises(ValueError, match="negative"):
        aj.ExtinctionTime(Capped(150), 90).log_survival(8)
