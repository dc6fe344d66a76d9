"""Fits with environmental noise and counting errors, and the checks of a fit."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, stats

import alleejax as aj
from alleejax.inference._replicates import replicates
from tests import dense
from tests.exact.test_filtering import COUNT, DATA, LAWS, NOISY, TIME, Clumped, Q
from tests.support import assert_close, public_data


def linear(d):
    def build(b, variance, **law):
        model = aj.Fluctuating(aj.Linear(b, d), variance)
        return aj.Observed(model, **law) if law else model

    return build


def great_tit(b, K, variance):
    model = aj.Fluctuating(aj.Logistic(b=b, d=0, K=K), variance)
    return aj.Observed(model, effort=1, initial=148.635)


def open_sites(d, immigration, detection, initial):
    return aj.Observed(
        aj.Linear(0, d, immigration), detection=min(detection, 0.99), initial=initial
    )


# By SciPy's banded solver and Nelder–Mead; the last are those of unmarked, in continuous time.
PUBLISHED = {
    "grizzly": (linear(0.05), {"b": 0.07713, "variance": 0.01055}, -118.0878),
    "wild_dog": (linear(0.3), {"b": 0.25482, "variance": 0.03807, "error": 0.21898}, -64.8166),
    "gray_whale": (linear(0.05), {"b": 0.10474, "variance": 0.01412, "error": 0.12404}, -217.6866),
    "great_tit": (great_tit, {"b": 3.14, "K": 210.16, "variance": 0.331}, -142.1981),
    "repeat_visits": (
        open_sites,
        {"d": 0.62123, "immigration": 0.94759, "detection": 0.87426, "initial": 2.06886},
        -28.31037,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("factor", [5, 0.2])
@pytest.mark.parametrize("name", PUBLISHED)
def test_public_fits_from_starts_five_times_off(name, factor, optimised):
    build, estimates, log_likelihood = PUBLISHED[name]
    data = aj.Counts.read(public_data(f"{name}.csv"), repeat_visits=True)
    found = aj.fit(build(**{k: factor * x for k, x in estimates.items()}), data, free=[*estimates])
    assert found.converged
    assert abs(found.log_likelihood - log_likelihood) < 0.002
    assert found.log_likelihood_error <= found.tolerance == 1e-3
    np.testing.assert_allclose([*found.estimates.values()], [*estimates.values()], rtol=0.01)


@pytest.mark.slow
def test_the_great_tit_at_pomps_estimates_and_the_grizzlys_risk():
    data = aj.Counts.read(public_data("great_tit.csv"))
    found = aj.log_likelihood(great_tit(4.5902, 209.359, 0.7347**2), data, tolerance=1e-3)
    assert abs(found + 142.2913) < 0.002
    data = aj.Counts.read(public_data("grizzly.csv"))
    ahead = aj.forecast(linear(0.05)(0.07713, 0.01055), data, 50, target=20)
    assert round(float(np.exp(ahead.log_risk)), 4) == 0.002


def test_a_fit_and_its_interval_agree_with_scipy_on_dense_matrices():
    def fall(b):
        q = dense.generator(200, b, 0.4, 0.02, 0.03)
        return -dense.Chain(q, dense.binomial(0.5), TIME, COUNT).log_likelihood

    best = optimize.minimize_scalar(fall, (0.5, 1), tol=1e-4)
    found = aj.fit(aj.Observed(NOISY, detection=0.5), DATA, free="b")
    assert abs(found.log_likelihood + best.fun) < 1e-4
    np.testing.assert_allclose(found.estimates["b"], best.x, rtol=0.01)
    assert "Observed(Fluctuating(Ricker))" in str(found)
    assert "numerical error" in str(found)
    assert_close([fall(x) - best.fun for x in found.interval("b")], 1.9207, 0.01)


@pytest.mark.slow
def test_whole_counts_without_errors_do_not_run_to_an_infinite_likelihood():
    data = aj.Counts(np.arange(8), [20, 22, 25, 27, 30, 32, 35, 38])
    found = aj.fit(aj.Observed(aj.Linear(0.3, 0.2), error=0.1), data, free=("b", "error"), starts=1)
    plain = aj.fit(aj.Linear(0.3, 0.2), data, free="b", starts=1)
    assert found.converged
    assert abs(found.log_likelihood - plain.log_likelihood) < 1
    assert found.undetermined == ("error",)


@pytest.mark.slow
def test_a_few_small_counts_do_not_hide_a_small_error():
    rng = np.random.default_rng(0)
    large = np.round(3000 * np.exp(0.03 * rng.normal(size=30)))
    data = aj.Counts(np.r_[0:30, 0:3], np.r_[large, 5, 5, 5], [0] * 30 + [1] * 3)
    model = aj.Observed(aj.Fluctuating(aj.Linear(0.002, 0.002), 1e-6), error=0.1)
    found = aj.fit(model, data, free="error", starts=1)
    np.testing.assert_allclose(found.estimates["error"], np.log(large).std(ddof=1), rtol=0.05)


@pytest.mark.slow
def test_whole_counts_are_scored_as_rounded():
    counts, model = [9, 17, 8, 19, 7, 15, 6, 14], aj.Observed(NOISY, error=0.01)
    time = np.arange(len(counts))

    def fall(error):
        return -dense.Chain(Q, lambda n: dense.Rounded(error, n), time, counts).log_likelihood

    best = optimize.minimize_scalar(fall, bounds=(0.05, 2))
    found = aj.fit(model, aj.Counts(time, counts), free="error", starts=1)
    assert_close([found.estimates["error"], found.log_likelihood], [best.x, -best.fun], 1e-3)
    density = dense.Chain(Q, dense.lognormal(found.estimates["error"]), time, counts)
    assert_close(aj.log_likelihood(found.model, found.data), density.log_likelihood, 1e-8)


@pytest.mark.parametrize("count", [1, 2, 30, 2000, 10**5, 10**13])
def test_the_chance_of_a_rounded_count(count):
    from alleejax.models._observed import rounded

    sizes = np.ceil(count * np.array([0.3, 1, 1.2, 4]))
    found = rounded(aj.Observed(NOISY, error=0.2)).log_chance(float(count), sizes)
    with mp.workdps(60):
        edges = mp.mpf(count) - 0.5 if count > 1 else mp.mpf("1e-99"), mp.mpf(count) + 0.5
        low, high = ([mp.ncdf(mp.log(x / n) / 0.2) for n in sizes] for x in edges)
        assert_close(found, [mp.log(b - a) for a, b in zip(low, high, strict=True)], 1e-10)


@pytest.mark.slow
def test_the_redstart_does_not_end_on_a_spike(optimised):
    data = aj.Counts.read(public_data("redstart.csv"))
    found = aj.fit(aj.Linear, data, free=["b", "variance", "error"], fixed={"d": 0.5})
    assert found.undetermined == ("variance",)
    assert_close(found.estimates["error"], 0.41, 0.01)


def test_a_fit_names_an_impossible_row():
    with pytest.raises(ValueError, match=r"row 2: this has probability 0, because .* died out"):
        aj.fit(aj.Observed(NOISY, error=0.2), aj.Counts([0, 1, 2], [3, 0, 2]), free="b")


def negative_binomial(shape):
    return lambda n: stats.nbinom(shape, shape / (shape + n))


@pytest.mark.parametrize("name", [*LAWS, "own"])
@pytest.mark.slow
def test_residuals_agree_with_dense_matrices(name):
    law = negative_binomial(30.0) if name == "own" else LAWS[name](0.5)
    model = (
        Clumped(NOISY, 30.0, initial=15)
        if name == "own"
        else aj.Observed(NOISY, **{name: 0.5}, initial=15)
    )
    found = aj.fit(model, DATA, free="initial", starts=1)
    chain = dense.Chain(Q, law, TIME, COUNT, found.estimates["initial"])
    counts, laws = np.array(COUNT)[:, None], law(chain.n[None])
    places = (laws.cdf(counts) + laws.cdf(counts - 1e-9)) / 2
    want = stats.norm.ppf(np.sum(places * chain.predicted, axis=1))
    assert_close(found.residuals(), want, 0.01)


@pytest.mark.parametrize("law", [{}, {"detection": 0.6}], ids=str)
@pytest.mark.slow
def test_replicates_follow_the_dense_law(law):
    model, data = (
        aj.Observed(NOISY, **law) if law else NOISY,
        aj.Counts([0, 1, 2, 4], [9, 5, np.nan, 7]),
    )
    drawn = np.array([x.count for x in replicates(jax.random.key(0), model, data, 400)])
    assert np.all(drawn[:, 0] == 9)
    assert np.isnan(drawn[:, 2]).all()
    sizes = dense.Chain(Q, dense.binomial(0.6) if law else None, [0], [9]).ahead(4)
    below = stats.binom(np.arange(401), law.get("detection", 1)).cdf(np.arange(60)[:, None]) @ sizes
    # Kolmogorov's bound, at the 0.1 % level.
    assert np.max(abs(np.mean(drawn[:, 3] <= np.arange(60)[:, None], axis=1) - below)) < 1.95 / 20


@pytest.mark.slow
def test_the_bootstrap_works_on_a_million_individuals(optimised):
    def model(alpha):
        return aj.Observed(aj.Fluctuating(aj.Ricker(0.5, 0.2, alpha), 0.01), error=0.05)

    # Growth that stops at a million, which a model without crowding cannot explain.
    logs = [10.5, 11, 11.4, 12, 12.4, 12.9, 13.3, 13.6, 13.7, 13.85, 13.8, 13.75, 13.85, 13.8]
    data = aj.Counts(np.arange(14), np.round(np.exp(logs)))
    crowded = aj.fit(model(1e-6), data, free=("b", "alpha"), starts=1)
    free = aj.fit(model(0), data, free="b", starts=1)
    test = aj.allee_test(jax.random.key(0), crowded, free, replicates=19)
    assert test.p_value == 0.05
    assert np.all(test.replicates < stats.chi2(1).ppf(0.9999))


WILD = aj.Counts(np.arange(12), [200, 290, 180, 260, 400, 310, 220, 350, 480, 300, 420, 330])


@pytest.mark.slow
def test_a_fit_warns_of_noise_that_it_lacks():
    with pytest.warns(RuntimeWarning, match=r"vary \d.* times as much .* Fluctuating"):
        found = aj.fit(aj.Linear(0.3, 0.2), WILD, free="b", starts=1)
    assert "Good and bad years" in str(found)
    with pytest.warns(RuntimeWarning, match=r"births a head .* Fluctuating"):
        aj.fit(aj.Linear(10, 10), WILD, free=("b", "d"), starts=1)
    mended = aj.fit(
        aj.Fluctuating(aj.Linear(0.3, 0.2), 0.1), WILD, free=("b", "variance"), starts=1
    )
    assert 0.8 < np.nanmean(mended.residuals() ** 2) < 1.2


@pytest.mark.slow
def test_drawings_of_counts_show_the_true_size_the_fan_and_the_residuals():
    from matplotlib.figure import Figure

    found = aj.fit(aj.Observed(NOISY, detection=0.5), DATA, free="b", starts=1)
    q = dense.generator(300, found.estimates["b"], 0.4, 0.02, 0.03)
    chain = dense.Chain(q, dense.binomial(0.5), TIME, COUNT)
    ax = aj.plot.forecast(found, [2, 10], target=3, ax=Figure().subplots())
    counts, size, median, _ = (line.get_xydata() for line in ax.lines)
    assert_close(np.sort(counts[:, 1]), np.sort(COUNT), 0)
    assert_close(size[:, 1], chain.smoothed @ chain.n, 3e-3)
    assert_close(median.T, [[7, 9, 17], dense.quantile([*map(chain.ahead, [0, 2, 10])], 0.5)], 0)
    ax = aj.plot.trajectory(found.model, DATA, ax=Figure().subplots())
    assert_close(ax.lines[1].get_xydata(), size, 0)
    ax = aj.plot.residuals(found, ax=Figure().subplots())
    assert_close(np.sort(ax.lines[-1].get_ydata()), np.sort(found.residuals()), 0)


@pytest.mark.slow
def test_an_interval_lets_another_parameter_leave_its_bound(optimised):
    """These counts zigzag, so the variance runs to 0. With a smaller error it is needed again."""
    counts = np.array([100, 125, 92, 110, 85, 118, 104, 88, 121, 97.5])
    data, start = aj.Counts(np.arange(10), counts), aj.Fluctuating(aj.Linear(0.01, 0.01), 0.01)
    found = aj.fit(aj.Observed(start, error=0.1), data, free=("variance", "error"), starts=1)
    low, _ = found.interval("error", level=0.99)

    def fall(log_variance):
        q = dense.generator(400, 0.01, 0.01, np.exp(log_variance))
        return (
            found.log_likelihood
            - dense.Chain(q, dense.lognormal(low), np.arange(10), counts).log_likelihood
        )

    assert found.undetermined == ("variance",)
    assert_close(min(map(fall, np.linspace(-12, -2, 21))), stats.chi2(1).ppf(0.99) / 2, 0.03)
