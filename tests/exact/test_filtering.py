"""Counts with errors, and large counts: the likelihood, the true size, and forecasts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import alleejax as aj
from tests import dense
from tests.support import REFERENCE, assert_close, build

NAN = np.nan
RATES = {"b": 0.9, "d": 0.4, "alpha": 0.03}
NOISY = aj.Fluctuating(aj.Ricker(**RATES), 0.02)
Q = dense.generator(400, variance=0.02, **RATES)
TIME, COUNT = [0, 0, 1, 2.5, 3, 3, 4, 7], [9, 12, 6, NAN, 11, 8, 3, 14]
DATA = aj.Counts(TIME, COUNT)
LAWS = {"detection": dense.binomial, "effort": dense.poisson, "error": dense.lognormal}


def observed(name, value=0.5, initial=None):
    """The model, and the oracle's chain on the counts above."""
    model = aj.Observed(NOISY, **{name: value}, initial=initial)
    return model, dense.Chain(Q, LAWS[name](value), TIME, COUNT, initial)


def counts_of(case):
    return aj.Counts(case["time"], np.array(case["count"], float))


@pytest.mark.parametrize(
    "case", REFERENCE["noisy_log_likelihood"], ids=lambda x: str(x["wrappers"])
)
@pytest.mark.slow
def test_reference_likelihoods_and_last_sizes(case):
    model, data = build(case), counts_of(case)
    assert_close(aj.log_likelihood(model, data), case["value"], 1e-10)
    assert_close(aj.abundance(model, data).mean[-1], case["last_mean"], 1e-9)


@pytest.mark.parametrize("case", REFERENCE["noisy_large_counts"], ids=lambda x: str(x["count"][0]))
@pytest.mark.slow
def test_reference_likelihoods_of_large_counts_are_within_the_tolerance(case):
    for tolerance in (1e-2, 1e-4):
        found = aj.log_likelihood(build(case), counts_of(case), tolerance=tolerance)
        assert abs(found - case["value"]) < tolerance


@pytest.mark.parametrize(
    ("name", "initial"), [("detection", None), ("effort", 20), ("error", None)]
)
def test_likelihood_abundance_and_forecast_agree_with_dense_matrices(name, initial):
    model, chain = observed(name, 0.3 if name == "error" else 0.5, initial)
    assert_close(aj.log_likelihood(model, DATA), chain.log_likelihood, 1e-9)
    found, levels = aj.abundance(model, DATA), np.array([[0.025], [0.5], [0.99]])
    assert_close(found.mean, chain.smoothed @ chain.n, 1e-8)
    assert_close(found.quantile(levels), [dense.quantile(chain.smoothed, q) for q in levels], 0)
    ts = [5, 0, 0.5, 40]
    ahead = aj.forecast(model, DATA, ts, target=15)
    assert_close(ahead.log_risk, np.log([chain.risk(t, 15) for t in ts]), 1e-8)
    laws = [chain.ahead(t) for t in ts]
    assert_close(ahead.quantile(levels), [dense.quantile(laws, q) for q in levels], 0)


@pytest.mark.slow
def test_series_of_unequal_length_in_any_order():
    model, first = observed("detection")
    second = dense.Chain(Q, dense.binomial(0.5), [1, 2, 4], [2, 0, 5])
    order = np.random.default_rng(0).permutation(12)
    columns = [*TIME, 1, 2, 4, 9], [*COUNT, 2, 0, 5, NAN], [0] * 8 + [1] * 4
    data = aj.Counts(*np.array(columns)[:, order])
    assert_close(aj.log_likelihood(model, data), first.log_likelihood + second.log_likelihood, 1e-9)
    means = np.concatenate([first.smoothed, second.smoothed, [second.ahead(5)]]) @ first.n
    assert_close(aj.abundance(model, data).mean, means[order], 1e-8)
    risks = [[x.risk(t, 0) for t in (1, 10)] for x in (first, second)]
    assert_close(aj.forecast(model, data, [1, 10]).log_risk, np.log(risks), 1e-8)


@pytest.mark.slow
def test_without_noise_or_errors_it_is_the_plain_likelihood():
    inner, data = aj.Ricker(**RATES), aj.Counts([0, 1, 2, 4], [9, 12, NAN, 6])
    wrapped = aj.Observed(aj.Fluctuating(inner, 0.0), detection=1.0)
    assert_close(aj.log_likelihood(wrapped, data), aj.log_likelihood(inner, data), 1e-10)
    chain = dense.Chain(dense.generator(200, **RATES), None, [0, 1, 2, 4], [9, 12, NAN, 6])
    assert_close(aj.abundance(inner, data).mean, chain.smoothed @ chain.n, 1e-9)
    assert_close(aj.forecast(inner, data, 3, target=2).log_risk, np.log(chain.risk(3, 2)), 1e-9)


class Clumped(aj.Observed):
    """Negative binomial counts."""

    shape: jax.Array

    def log_chance(self, count, n):
        return jax.scipy.stats.nbinom.logpmf(count, self.shape, self.shape / (self.shape + n))


@pytest.mark.slow
def test_a_subclass_gives_its_own_law_of_counts():
    def exact(shape):
        def law(n):
            return stats.nbinom(shape, shape / (shape + n))

        return dense.Chain(Q, law, TIME, COUNT).log_likelihood

    value, slopes = jax.value_and_grad(aj.log_likelihood)(Clumped(NOISY, 30.0), DATA)
    assert_close(value, exact(30), 1e-9)
    assert_close(slopes.shape, (exact(30.01) - exact(29.99)) / 0.02, 1e-7)


def differences(function, x):
    steps = 1e-5 * np.diag(x)
    return np.transpose([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps])


def of_numbers(x):
    return aj.Observed(aj.Fluctuating(aj.Ricker(x[0], 0.4, 0.03), x[1]), detection=x[2])


def results(x, **options):
    return jnp.concatenate(
        [
            aj.log_likelihood(of_numbers(x), DATA, **options)[None],
            aj.forecast(of_numbers(x), DATA, [1, 10], target=4, **options).log_risk,
        ]
    )


def dense_chain(x):
    q = dense.generator(300, x[0], 0.4, x[1], 0.03)
    return dense.Chain(q, dense.binomial(x[2]), TIME, COUNT)


def dense_results(x):
    chain = dense_chain(x)
    return np.array([chain.log_likelihood, *np.log([chain.risk(t, 4) for t in (1, 10)])])


@pytest.mark.slow
def test_gradients_agree_with_dense_differences():
    x = np.array([0.9, 0.02, 0.5])
    value, linear = jax.linearize(results, x)
    assert_close(value, dense_results(x), 1e-8)
    assert_close(np.transpose([*map(linear, np.eye(3))]), differences(dense_results, x), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"n_max": 300}, {"tolerance": 1e-6}], ids=str)
def test_under_jit_and_vmap(options):
    xs = np.array([[0.9, 0.02, 0.5], [0.7, 0.03, 0.8], [0.7, -1, 0.8]])
    found = jax.jit(jax.vmap(lambda x: results(x, **options)))(xs)
    assert_close(found, [*map(dense_results, xs[:2]), [NAN] * 3], 1e-6)
    slopes = jax.jit(jax.jacrev(lambda x: results(x, **options)))(xs[0])
    assert_close(slopes, differences(dense_results, xs[0]), 1e-4)


@pytest.mark.slow
def test_hessians_and_the_slopes_of_the_true_size():
    x = np.array([0.9, 0.02, 0.5])

    def slopes(x):
        return np.asarray(jax.grad(lambda x: aj.log_likelihood(of_numbers(x), DATA))(x))

    hessian = jax.hessian(lambda x: aj.log_likelihood(of_numbers(x), DATA))(x)
    assert_close(hessian, differences(slopes, x), 1e-5)
    want = differences(lambda x: dense_chain(x).smoothed @ np.arange(301), x)
    assert_close(jax.jacrev(lambda x: aj.abundance(of_numbers(x), DATA).mean)(x), want, 1e-6)
    traced = jax.jit(lambda x, data: aj.abundance(of_numbers(x), data, n_max=300).quantile(0.9))
    assert_close(traced(x, DATA), dense.quantile(dense_chain(x).smoothed, 0.9), 0)


@pytest.mark.parametrize("error", [None, 0.1])
@pytest.mark.slow
def test_a_billion_individuals_follow_the_lognormal_limit(error):
    """There, log n is a Brownian motion, and the Kalman filter is exact."""
    logs = np.log(1e9) + np.array([0, 0.2, 0.1, -0.2, 0.05])
    counts, drift, variance, noise = np.round(np.exp(logs)), 0.03, 0.02, (error or 0) ** 2
    # A flat prior on n is e^x on x = log n.
    mean, spread, want = logs[0] + noise, noise, 0
    for x in logs[1:]:
        mean, spread = mean + drift, spread + variance
        want += stats.norm(mean, np.sqrt(spread + noise)).logpdf(x) - x
        gain = spread / (spread + noise)
        mean, spread = mean + gain * (x - mean), spread * (1 - gain)
    model = aj.Fluctuating(aj.Linear(0.1 + drift + variance / 2, 0.1), variance)
    model = model if error is None else aj.Observed(model, error=error)
    data = aj.Counts(np.arange(5), counts)
    assert abs(aj.log_likelihood(model, data, tolerance=1e-3) - want) < 1e-3
    last = aj.abundance(model, data, tolerance=1e-3).mean[-1]
    assert abs(np.log(last) - mean - spread / 2) < 1e-3

    ahead = aj.forecast(model, data, [10, 50], target=4e8, tolerance=1e-3)
    ts, starts = np.array([[10], [50]]), mean + np.sqrt(spread) * np.linspace(-6, 6, 241)
    x, root = starts - np.log(4e8), np.sqrt(variance * ts)
    risks = stats.norm.cdf((-x - drift * ts) / root)
    risks += np.exp(-2 * drift * x / variance) * stats.norm.cdf((-x + drift * ts) / root)
    weights = stats.norm.pdf(np.linspace(-6, 6, 241))
    assert np.all(abs(ahead.log_risk - np.log(risks @ weights / weights.sum())) < 1e-3)
    high = stats.norm(mean + drift * ts[:, 0], np.sqrt(spread + variance * ts[:, 0])).ppf(0.95)
    assert np.all(abs(np.log(ahead.quantile(0.95)) - high) < 1e-3)


@settings(max_examples=12)
@given(
    size=st.integers(30, 400),
    variance=st.floats(0.002, 0.05),
    law=st.sampled_from([{"error": 0.2}, {"error": 0.02}, {"effort": 0.7}, {"detection": 0.9}]),
    seed=st.integers(0, 99),
)
@pytest.mark.slow
def test_the_tolerance_holds(size, variance, law, seed):
    """Against every size, which the tests above hold against dense matrices."""
    rng = np.random.default_rng(seed)
    gaps = rng.choice([0.5, 1, 2], 6)
    counts = np.round(size * np.exp(np.cumsum(np.sqrt(variance * gaps) * rng.normal(size=6))))
    model = aj.Observed(aj.Fluctuating(aj.Ricker(0.5, 0.4, 2e-4), variance), **law)
    data = aj.Counts(np.cumsum(gaps), counts)
    found, exact = (aj.log_likelihood(model, data, tolerance=x) for x in (1e-2, None))
    assert abs(found - exact) < 1e-2


def test_float32(float32):
    model, chain = observed("detection")
    assert_close(aj.log_likelihood(model, DATA), chain.log_likelihood, 1e-4)


@pytest.mark.parametrize("law", [{"detection": 0.99}, {"effort": 1.0}], ids=str)
@pytest.mark.slow
def test_float32_keeps_its_tolerance_at_large_counts_or_refuses(law):
    model, counts = (
        aj.Observed(aj.Fluctuating(aj.Linear(0.1, 0.05), 0.014), **law),
        np.array([10, 11, 13]),
    )
    steps = np.diff(np.log(counts))
    want = np.sum(stats.norm(0.043, np.sqrt(0.014)).logpdf(steps) - np.log(3e5 * counts[1:]))
    with jax.enable_x64(False):
        found = aj.log_likelihood(model, aj.Counts([0, 1, 2], 3e5 * counts), tolerance=1e-2)
        assert abs(float(found) - want) < 1e-2
        with pytest.raises(ValueError, match="jax_enable_x64"):
            aj.log_likelihood(model, aj.Counts([0, 1, 2], 1e7 * counts), tolerance=1e-2)


def test_what_is_impossible_or_too_large_is_named():
    model = aj.Observed(NOISY, error=0.2)
    back = aj.Counts([0, 1, 2], [3, 0, 2])
    assert aj.log_likelihood(model, back) == -np.inf
    assert np.isfinite(aj.log_likelihood(aj.Observed(NOISY, detection=0.5), back))
    with pytest.raises(ValueError, match=r"row 2: .* had died out, and .* has no immigration"):
        aj.abundance(model, back)
    with pytest.raises(ValueError, match=r"row 1: .* no one size gives both"):
        aj.forecast(model, aj.Counts([0, 0], [0, 4]), 1).quantile(0.5)
    with pytest.raises(ValueError, match="Give a tolerance"):
        aj.log_likelihood(model, aj.Counts([0, 1], [1e9, 1e9]))
    with pytest.raises(ValueError, match=r"count = 2\.5 is not a whole number"):
        aj.log_likelihood(aj.Observed(NOISY, effort=1), aj.Counts([0, 1], [2.5, 3]))
    with pytest.raises(ValueError, match="ts = -1 must be"):
        aj.forecast(model, DATA, -1)
    with pytest.raises(ValueError, match="tolerance = 0 must be above 0"):
        aj.log_likelihood(model, DATA, tolerance=0)


@pytest.mark.slow
def test_a_tiny_risk_ends_its_search_for_a_plan(optimised):
    """Its allowed error is over that at which the steps' check hides the others."""
    model, t = aj.Fluctuating(aj.Linear(b=0.3, d=0.2), 0.005), 50
    got = aj.forecast(model, aj.Counts([0], [3000]), t, tolerance=0.02).log_risk
    want = aj.ExtinctionTime(model, 3000, n_max=2**15).log_cdf(t)
    assert_close(got, want, 0.01)


@pytest.mark.slow
def test_the_quantiles_of_a_population_that_outgrows_the_first_table():
    """Without deaths, the births from n are negative binomial."""
    ahead = aj.forecast(aj.Linear(b=0.05, d=0), aj.Counts([0], [60]), [10, 50], tolerance=0.01)
    want = 60 + stats.nbinom.ppf(0.975, 60, np.exp(-0.05 * np.array([10, 50])))
    np.testing.assert_allclose(ahead.quantile(0.975), want, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_a_missed_census_needs_no_error_of_its_own(name):
    chain, own = observed(name)[1], np.where(np.isnan(COUNT), NAN, 0.5)

    def log_likelihood(own):
        return aj.log_likelihood(aj.Observed(NOISY, **{name: own}), DATA, n_max=400)

    model = aj.Observed(NOISY, **{name: own})
    assert_close(aj.log_likelihood(model, DATA), chain.log_likelihood, 1e-8)
    assert_close(aj.abundance(model, DATA).mean, chain.smoothed @ chain.n, 1e-6)
    assert_close(aj.forecast(model, DATA, 2).log_risk, np.log(chain.risk(2, 0)), 1e-6)
    assert np.all((jax.grad(log_likelihood)(own) != 0) == ~np.isnan(COUNT))
    with pytest.warns(RuntimeWarning, match="must be finite"):
        assert np.isnan(log_likelihood(np.roll(own, 1)))
