"""Stages with a period, and covariates, against the references and dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import alleejax as aj
from tests import dense
from tests.support import assert_close, column, families

R, TOP = aj.Ricker(1.0, 0.6, 0.06), 120


def seasonal(factor=2.0, model=R, period=1.0):
    return aj.Stages(model, np.array([0.25, 0.5]) * period, {"b": [factor, 0.2]}, period=period)


def ricker(b):
    return dense.generator(TOP, b, 0.6, alpha=0.06)


def over(start, end, factor=2.0, target=-1, more=0):
    """In quarters of the period, which the times are multiples of."""
    quarters = [dense.over(ricker(b) + more, 0.25, target) for b in (1, factor, 0.2, 0.2)]
    matrix = np.eye(TOP + 1)
    for i in range(round(4 * start), round(4 * end)):
        matrix = matrix @ quarters[i % 4]
    return matrix


def mean_times(start=0, factor=2.0, more=0):
    """τ = r + Pτ."""
    time, p = 0, np.eye(TOP)
    for i in range(4):
        q = (ricker([1, factor, 0.2, 0.2][(i + round(4 * start)) % 4]) + more)[1:, 1:]
        step = linalg.expm(q / 4)
        time, p = time + p @ linalg.solve(-q, 1 - step.sum(axis=1)), p @ step
    return np.r_[0, linalg.solve(np.eye(TOP) - p, time)]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "cases"), families("seasons"))
def test_reference_seasons(model, cases):
    n0 = column(cases, "n0")
    assert_close(
        aj.ExtinctionTime(model, n0).log_cdf(column(cases, "t")), column(cases, "log_cdf"), 1e-8
    )
    assert_close(aj.log_mte(model, n0), column(cases, "log_mte"), 1e-8)


@pytest.mark.slow
def test_near_and_far_horizons():
    law, ts = aj.ExtinctionTime(seasonal(), 5), np.array([0.25, 1, 2.75, 60.5])
    ends = np.array([over(0, t)[5] for t in ts])
    assert_close(law.log_survival(ts), np.log(ends[:, 1:].sum(axis=1)), 1e-8)
    assert_close(law.log_prob(ts), np.log(0.6 * ends[:, 1]), 1e-8)
    decay = np.log(abs(linalg.eigvals(over(0, 1)[1:, 1:])).max())
    far = np.array([1e5, 1e12])
    want = np.log(over(0, 200)[5, 1:].sum()) + decay * (far - 200)
    assert_close(law.log_survival(far), want, 1e-8)
    assert_close(law.log_cdf(np.array([1e18, np.inf])), 0, 1e-12)


@pytest.mark.slow
def test_gradients_under_jit():
    def results(factor):
        model = seasonal(factor)
        risks = aj.ExtinctionTime(model, 5, n_max=100).log_survival(jnp.array([2.75, 60.5]))
        return jnp.append(risks, aj.log_mte(model, 5, n_max=100))

    def expected(x):
        return np.log([*(over(0, t, x)[5, 1:].sum() for t in (2.75, 60.5)), mean_times(0, x)[5]])

    assert_close(
        jax.jit(jax.jacrev(results))(2.0), (expected(2.0001) - expected(1.9999)) / 2e-4, 1e-6
    )


@pytest.mark.slow
def test_fast_seasons_tend_to_the_averaged_model():
    periods = np.array([1e-2, 1e-4, 1e-6])
    model = aj.Stages(R, periods[:, None] * [0.25, 0.5], {"b": [2, 0.2]}, period=periods)
    averaged = ricker(0.85)
    errors = abs(aj.log_mte(model, 5) - np.log(dense.mean_times(averaged)[5]))
    assert np.all(errors < periods)
    errors = abs(aj.ExtinctionTime(model, 5).log_cdf(10) - np.log(dense.over(averaged, 10)[5, 0]))
    assert np.all(errors < periods)


@pytest.mark.slow
def test_a_mean_time_near_the_end_of_the_floats_and_one_past_it():
    model = aj.SIS(np.array([1e3, 1e6]), 1, 120)
    alike = aj.Stages(model, [0.001], {"births": [1]}, period=0.002)
    with pytest.warns(RuntimeWarning, match="1 of 2 points"):
        found = aj.log_mte(alike, 100)
    [want, too_long] = aj.log_mte(model, 100)
    assert 650 < want < 750 < 1000 < too_long
    assert_close(found, [want, np.nan], 1e-8)
    with pytest.raises(ValueError, match="limit of 2,048 that a period sets"):
        aj.log_mte(seasonal(model=aj.Ricker(2, 1, 1e-4)), 100)


@pytest.mark.slow
def test_with_pulses_catastrophes_and_a_start_in_the_middle_of_a_period():
    falls = dense.catastrophes(TOP, 0.1, 0.5)
    model = aj.Pulses(aj.Catastrophes(seasonal(), 0.1, 0.5), [2003.25], add=4)
    start = aj.InitialDistribution(np.eye(6)[3], time=2001.75)
    p = over(1.75, 3.25, more=falls)[3] @ dense.pulse(TOP, 4)
    assert_close(aj.mte(model, start), 1.5 + p @ mean_times(0.25, more=falls), 1e-8)
    want = np.log(p @ over(3.25, 41.75, more=falls)[:, 0])
    assert_close(aj.ExtinctionTime(model, start).log_cdf(40), want, 1e-8)


@pytest.mark.slow
def test_the_spread_establishment_and_propagate():
    alike = aj.Stages(aj.Linear(0, 1), [0.3], {"d": [1]}, period=0.7)
    assert_close(aj.ExtinctionTime(alike, 2).log_std(), np.log(1.25) / 2, 1e-8)
    scaled = aj.Stages(aj.Linear(1, 1), [0.3], {"births": [3], "deaths": [3]}, period=0.7)
    assert_close(aj.log_establishment(scaled, 2, 10), np.log(0.2), 1e-8)
    durations = np.array([2.5, 50.25])
    found = aj.propagate(seasonal(), np.eye(TOP + 1)[5], durations, time=0.75)
    assert_close(found, [over(0.75, 0.75 + x)[5] for x in durations], 1e-9)


@pytest.mark.slow
def test_counts_plans_and_a_forecast():
    times, sizes = [2000.25, 2001, 2003.5], [5, 8, 4]
    data = aj.Counts(times, sizes)

    def want(factor):
        return np.log(over(0.25, 1, factor)[5, 8] * over(1, 3.5, factor)[8, 4])

    assert_close(aj.log_likelihood(seasonal(), data), want(2.0), 1e-8)
    plan = aj.plan(seasonal(), data, tolerance=1e-6)
    slope = jax.jit(jax.grad(lambda x: aj.log_likelihood(seasonal(x), data, plan=plan)))(2.0)
    assert_close(slope, (want(2.0001) - want(1.9999)) / 2e-4, 1e-4)
    ahead = aj.forecast(seasonal(), data, [1.25, 400], target=1)
    assert_close(
        ahead.log_risk,
        np.log([over(3.5, 3.5 + t, target=1)[4, :2].sum() for t in (1.25, 400)]),
        1e-7,
    )


def test_the_simulator_agrees():
    ts, n = [0.25, 0.5, 3.75], np.arange(TOP + 1)
    counts = np.asarray(aj.simulate(jax.random.key(0), seasonal(), 10, ts, runs=4000).count)
    for t, sample in zip(ts, counts.T, strict=True):
        p = over(0, t)[10]
        assert abs(sample.mean() - p @ n) <= 4 * np.sqrt((p @ n**2 - (p @ n) ** 2) / 4000)


RAIN = {"rain": [1.0, -1.0, 0.5]}


def test_the_first_covariates_hold_before_their_time_and_the_last_for_ever():
    slopes = np.array([0.3, -0.2])
    model = aj.Covariates(R, [1, 2, 3], RAIN, {"births": {"rain": slopes}})
    for slope, found in zip(slopes, aj.ExtinctionTime(model, 4).log_cdf(6), strict=True):
        each = [
            dense.over(ricker(np.exp(slope * x)), t)
            for x, t in zip(RAIN["rain"], [2, 1, 3], strict=True)
        ]
        assert_close(found, np.log(np.linalg.multi_dot(each)[4, 0]), 1e-8)


@pytest.mark.slow
def test_a_slope_is_found_whatever_the_units_of_its_covariate():
    rng, years = np.random.default_rng(0), np.arange(1990, 2020)
    rain, sizes = rng.normal(size=len(years)), [12]
    for x in rain[:-1]:
        p = dense.over(ricker(1.5 * np.exp(0.4 * x)), 1)[sizes[-1]]
        sizes.append(rng.choice(TOP + 1, p=p / p.sum()))
    fits = [
        aj.fit(
            aj.Covariates(R, years, {"rain": values}, {"births": {"rain": 0}}),
            aj.Counts(years, sizes),
            free=["b", "births_rain"],
            starts=1,
        )
        for values in (rain, 800 + 150 * rain)
    ]
    assert abs(fits[0].estimates["births_rain"] - 0.4) < 3 * fits[0].stderr["births_rain"] < 0.4
    assert_close(fits[1].log_likelihood, fits[0].log_likelihood, 1e-5)
    assert_close(150 * fits[1].estimates["births_rain"], fits[0].estimates["births_rain"], 1e-3)
    with pytest.warns(RuntimeWarning, match="end at the time 2019, and the last are held"):
        aj.forecast(fits[0].model, fits[0].data[0], 5)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: aj.Stages(R, [0.5, 1], {"b": [1, 2]}, period=1), r"at\[1\] = 1 must lie within"),
        (
            lambda: aj.Stages(R, [-0.5], {"b": [1]}, period=1),
            r"at\[0\] = -0.5 must be .* at least 0",
        ),
        (lambda: aj.Stages(R, [0], {"b": [1]}, period=0), "period = 0 must be"),
        (lambda: seasonal(model=seasonal(), period=2), "common period"),
        (lambda: aj.Covariates(R, [1, 2], RAIN, {}), "needs the length 2"),
        (lambda: aj.Covariates(R, [1, 2, 3], RAIN, {"b": {"rian": 1}}), "'rain'"),
        (lambda: aj.Covariates(R, [1, 2, 3], RAIN, {"birth": {"rain": 1}}), "'births'"),
        (lambda: aj.Covariates(R, [1, 2], {"x": [0, np.nan]}, {"b": {"x": 1}}), "fill in row 1"),
        (
            lambda: aj.Covariates(
                aj.Catastrophes(R, 1, 0.9), [1, 2, 3], RAIN, {"survival": {"rain": 1}}
            ),
            "under each value of the covariates, survival must",
        ),
    ],
)
def test_mistakes(make, text):
    with pytest.raises(ValueError, match=text):
        aj.log_mte(make(), 5)
