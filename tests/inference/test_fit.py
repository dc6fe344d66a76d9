import jax
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import comb

import alleejax as aj
from tests.support import public_data

# With b > d and a far goal, one founder establishes with the chance 1 − d/b.
FOUNDED = aj.Establishments(1, np.arange(16) < 12, 200)
YEARS, COUNTS = np.arange(9), np.array([12, 15, 11, 14, 18, 17, 22, 19, 23])


def bailey(b, d):
    """The log-likelihood of COUNTS under Linear, from the closed form."""
    growth = np.exp(b - d)
    alpha, beta = (x * (growth - 1) / (b * growth - d) for x in (d, b))
    m, n, j = COUNTS[:-1, None], COUNTS[1:, None], np.arange(24)
    terms = comb(m, j) * comb(m + n - j - 1, m - 1) * alpha ** (m - j) * beta ** (n - j)
    return np.log(np.sum(terms * (1 - alpha - beta) ** j * (j <= n), axis=1)).sum()


def test_estimates_errors_and_intervals_match_the_binomial():
    fit = aj.fit(aj.Linear(40, 1), FOUNDED, free="b")

    def fall(b):
        return stats.binom.logpmf(12, 16, 0.75) - stats.binom.logpmf(12, 16, 1 - 1 / b) - 1.920729

    ends = np.array([optimize.brentq(fall, 1.1, 4), optimize.brentq(fall, 4, 99)])
    assert fit.converged
    assert not fit.undetermined
    np.testing.assert_allclose(
        [fit.model.b, fit.stderr["b"]], [4, 16 * np.sqrt(3 / 256)], rtol=1e-4
    )
    np.testing.assert_allclose(fit.aic, 2 - 2 * (12 * np.log(0.75) + 4 * np.log(0.25)))
    np.testing.assert_allclose(fit.interval("b"), ends, rtol=1e-3)
    np.testing.assert_allclose(fit.interval(lambda model: 1 - 1 / model.b), 1 - 1 / ends, rtol=1e-3)
    assert "converged" in str(fit)
    profile = aj.plot.profile(fit, "b")
    assert profile.get_xlabel() == "b"
    np.testing.assert_allclose(profile.lines[-1].get_xdata(), 4, rtol=1e-4)
    assert aj.plot.fit(fit).get_xlabel() == "founders"


def test_a_poor_start_reaches_the_optimum_and_profiles_match_scipy():
    best = optimize.minimize(lambda x: -bailey(*x), [0.4, 0.3], method="Nelder-Mead", tol=1e-9)
    for factors in ([10, 0.1], [0.1, 10]):
        fit = aj.fit(aj.Linear(*(best.x * factors)), aj.Counts(YEARS, COUNTS), free=("b", "d"))
        np.testing.assert_allclose(list(fit.estimates.values()), best.x, rtol=1e-3)
    bars = aj.plot.fit(fit).collections[0].get_segments()
    assert all(
        low <= seen <= high for ((_, low), (_, high)), seen in zip(bars, COUNTS[1:], strict=True)
    )
    for rate in fit.interval(lambda model: model.b - model.d):
        inner = optimize.minimize_scalar(
            lambda d, r=rate: -bailey(d + r, d), bounds=(0.1, 1), method="bounded"
        )
        assert abs(inner.fun - best.fun - 1.920729) < 5e-3


def test_what_the_data_cannot_determine_is_named():
    fit = aj.fit(aj.Linear(2, 1), aj.Establishments(1, np.ones(16), 200), free="b")
    assert fit.undetermined == ("b",)
    assert "runs off without limit" in " ".join(str(fit).split())
    low, high = fit.interval("b")
    np.testing.assert_allclose(low, 1 / -np.expm1(-1.920729 / 16), rtol=5e-3)
    assert high == np.inf
    fit = aj.fit(aj.Linear(2, 1), FOUNDED, free=("b", "d"))
    assert fit.undetermined == ("b", "d")
    assert fit.stderr == {"b": np.inf, "d": np.inf}
    np.testing.assert_allclose(fit.model.b / fit.model.d, 4, rtol=1e-4)


def test_extinction_times_and_no_deaths():
    time = np.linspace(0.1, 2, 16)
    fit = aj.fit(aj.Linear(0, 10), aj.Extinctions(1, time, time < 1.5), free="d")
    rate = np.sum(time < 1.5) / time.sum()
    np.testing.assert_allclose(
        [fit.model.d, fit.stderr["d"]], [rate, rate / np.sqrt(np.sum(time < 1.5))], rtol=1e-4
    )
    assert aj.plot.fit(fit).get_xlabel() == "time"
    fit = aj.fit(aj.Linear(0, 10), aj.Extinctions(1, time, time < 0), free="d")
    assert fit.undetermined == ("d",)
    assert "No population died" in str(fit)


def test_a_search_cut_short_says_so():
    fit = aj.fit(aj.Linear(4e15, 1), FOUNDED, free="b", starts=1, max_steps=1)
    assert not fit.converged
    assert "did not converge" in str(fit)


def test_constraints_are_kept_from_a_start_that_breaks_them():
    from alleejax.inference._coordinates import Coordinates

    model = aj.MateLimited(0.1, 30, 2, 5, acts_on="birth")
    for start, free in [
        (aj.Logistic(0.1, 3, 9), ("d", "b")),
        (aj.Logistic(1, 3, 9), "d"),
        (model, ("sigma", "theta")),
        (model, "theta"),
    ]:
        coordinates = Coordinates.of(start, (free,) if isinstance(free, str) else free)
        for x in np.random.default_rng(0).normal(0, 15, (20, coordinates.size)):
            m = coordinates.model(x)
            assert (
                m.b >= m.d
                if isinstance(m, aj.Logistic)
                else m.r * (1 + 1e-14) >= m.sigma * m.theta / (m.theta + 1)
            )


def test_the_bootstrap_follows_the_null_law_and_finds_an_effect():
    n0 = np.repeat([1, 2, 4, 8], 4)[:, None] * np.ones(5)
    data = aj.Establishments(n0, np.arange(5) < np.repeat([0, 0, 3, 5], 4)[:, None], 60)
    fit = aj.fit(aj.MateLimited(1, 1e9, 1, 3), data, free=("r", "theta"), starts=1)
    null = aj.fit(aj.Linear(1.3, 1), data, free="b", starts=1)
    test = aj.allee_test(jax.random.key(0), fit, null, replicates=19)
    assert test.p_value == 0.05
    assert np.all(test.replicates < stats.chi2(1).isf(1e-3))
    assert test.replicates.max() > 0.3
    assert list(aj.compare({"plain": null, "Allee": fit}).fits) == ["Allee", "plain"]


def test_simulated_replicates_keep_the_design():
    from alleejax.inference._replicates import replicates

    key, model = jax.random.key(0), aj.Linear(0, 1)
    counts = replicates(
        key, model, aj.Counts([0, 1, 2, 0, 0.5], [100, np.nan, 3, 50, 9], [0, 0, 0, 1, 1]), 200
    )
    means = np.mean([x.count for x in counts], axis=0)
    np.testing.assert_allclose(
        means, [100, np.nan, 100 * np.exp(-2), 50, 50 * np.exp(-0.5)], rtol=0.07
    )
    [times] = replicates(
        key, model, aj.Extinctions(1, np.r_[2, np.ones(1999)], np.r_[0, np.ones(1999)], 0.5), 1
    )
    assert set(np.asarray(times.time)) == {0.5, 1, 1.5, 2}
    assert stats.binomtest(int(times.extinct.sum()), 2000, 1 - np.exp(-2)).pvalue > 1e-3


def test_mistakes():
    with pytest.raises(ValueError, match="Did you mean 'sigma'"):
        aj.fit(aj.MateLimited(1, 9, 1, 1), FOUNDED, free="sigm")
    with pytest.raises(ValueError, match="b = -1"):
        aj.fit(aj.Linear(-1, 1), FOUNDED, free="b")
    with pytest.raises(ValueError, match="row 2: the count rises again after a zero"):
        aj.fit(aj.Linear(1, 1), aj.Counts([0, 1, 2], [3, 0, 2]), free="b")
    with jax.enable_x64(False), pytest.raises(RuntimeWarning, match="jax_enable_x64"):
        aj.fit(aj.Linear(1, 1), FOUNDED, free="b")


def treatment(name):
    return {"where": {"treatment": name}}


@pytest.mark.parametrize(
    ("model", "want", "errors", "log_likelihood"),
    [
        (aj.Linear(3, 0.02), {"b": 0.2845, "d": 0.2350}, [0.0957, 0.0956], -48.9364),
        (
            aj.Ricker(0.03, 2, 0.03),
            {"b": 0.3587, "d": 0.2380, "alpha": 0.0029},
            [0.1365, 0.1002, 0.0027],
            -48.3552,
        ),
        (
            aj.Hassell(4, 2, 4e-4),
            {"b": 0.3690, "d": 0.2367, "alpha": 0.0038},
            [0.1475, 0.0998, 0.0045],
            -48.3380,
        ),
    ],
)
def test_the_published_fits_to_the_black_robin(model, want, errors, log_likelihood):
    fit = aj.fit(model, aj.Counts.read(public_data("black_robin.csv")), free=tuple(want))
    got = [*fit.estimates.values(), *fit.stderr.values(), fit.log_likelihood]
    np.testing.assert_allclose(got, [*want.values(), *errors, log_likelihood], atol=2e-4)
    assert not fit.undetermined


def test_vibrio():
    path, start = public_data("vibrio_establishment.csv"), aj.MateLimited(9, 1e9, 1, 3)
    data = aj.Establishments.read(path, goal=4096, **treatment("low carbon with predator"))
    fit, null = aj.fit(start, data, free=("r", "theta")), aj.fit(aj.Linear(11, 1), data, free="b")
    got = [*fit.estimates.values(), fit.log_likelihood, null.model.b, null.log_likelihood]
    np.testing.assert_allclose(got, [0.8785, 34.55, -26.6432, 1.1242, -28.1226], rtol=1e-4)
    fit = aj.fit(
        start,
        aj.Establishments.read(path, goal=4096, **treatment("low carbon")),
        free=("r", "theta"),
    )
    assert fit.undetermined == ("r", "theta")
    np.testing.assert_allclose(fit.log_likelihood, -12.4849, atol=1e-4)


@pytest.mark.slow
def test_daphnia():
    data = aj.Extinctions.read(public_data("daphnia_extinctions.csv"), **treatment("control"))
    np.testing.assert_allclose(
        aj.log_likelihood(aj.Logistic(0.3, 0.2, 50), data), -44.1583, atol=1e-4
    )
    assert aj.fit(aj.Logistic(0.185, 0.135, 50), data, free=("b", "d")).log_likelihood >= -36.165


@pytest.mark.slow
def test_a_profile_does_not_stick_where_another_parameter_is_on_its_bound():
    data = aj.Counts.read(public_data("black_robin.csv"))
    fit = aj.fit(aj.Ricker(0.3, 0.2, 0.003), data, free=("b", "d", "alpha"), starts=1)
    values, logs = fit.profile("b")
    # With alpha stuck at 0, it could not pass the published optimum of Linear, at b = 0.2845.
    assert np.interp(0.2845, values, logs) > -48.9364 + 0.2
