"""Many states, many times, and what they compile."""

import jax
import numpy as np
import pytest
from scipy import stats

import alleejax as aj
from tests.support import Predation, assert_close, column, families

DEATH = aj.Linear(0, 1)


LAWS = [
    pytest.param(*x.values, id=x.id, marks=[pytest.mark.slow] * (min(x.values[0].jumps) < -24))
    for x in families("large_law")
]


@pytest.mark.parametrize(("model", "cases"), LAWS)
def test_reference_laws(model, cases):
    law = aj.ExtinctionTime(model, column(cases, "n0"))
    for name in ("log_prob", "log_survival", "log_cdf"):
        assert_close(getattr(law, name)(column(cases, "t")), column(cases, name), 1e-8)


@pytest.mark.slow
def test_a_million_states(optimised):
    n0, ts = 10**6, np.array([1.0, 14.0, 40.0])
    law, log_cdf = aj.ExtinctionTime(DEATH, n0), n0 * np.log1p(-np.exp(-ts))
    assert_close(law.log_cdf(ts), log_cdf, 1e-8)  # as the manual promises
    assert_close(law.log_prob(14), log_cdf[1] + np.log(n0 / np.expm1(14)), 1e-8)
    assert_close(law.quantile(0.5), -np.log(-np.expm1(np.log(0.5) / n0)), 1e-10)
    data = aj.Counts([0, 1], [2 * n0, 736_000])
    assert_close(
        aj.log_likelihood(DEATH, data), stats.binom.logpmf(736_000, 2 * n0, np.exp(-1)), 1e-9
    )


@pytest.mark.slow
@pytest.mark.xfail(
    raises=AssertionError,
    reason="s rounds alike against each whole rate, so the errors add up, to 1e-9",
)
def test_a_million_states_meet_the_solvers_own_tolerance(optimised):
    law, log_cdf = aj.ExtinctionTime(DEATH, 10**6), 10**6 * np.log1p(-np.exp(-14))
    got = law.log_cdf(14), law.log_prob(14)
    assert_close(got, [log_cdf, log_cdf + np.log(10**6 / np.expm1(14))], 1e-10)


@pytest.mark.slow
def test_a_viable_size_of_a_million(optimised):
    want = np.ceil(np.log(0.05) / np.log1p(-np.exp(-12.8)))
    assert want > 10**6
    assert aj.minimum_viable_population(DEATH, 12.8) == want


def test_sharp_fronts():
    n0, ts = 3000, np.array([0.01, 0.3, 1, 3])
    assert_close(aj.ExtinctionTime(DEATH, n0).log_cdf(ts), n0 * np.log(-np.expm1(-ts)), 1e-10)
    n1, d = np.array([100, 1000, 1104, 1300, 2000]), 1.0
    logs, slopes = jax.jvp(lambda d: aj.log_transition(aj.Linear(0, d), n0, n1, 1), (d,), (1.0,))
    assert_close(logs, stats.binom.logpmf(n1, n0, np.exp(-d)), 1e-10)
    assert_close(slopes, (n0 - n1) / np.expm1(d) - n1, 1e-8)


def test_a_narrow_window_serves_any_size():
    n0, dt = 10**9, 1e-7
    assert_close(
        aj.log_transition(DEATH, n0, n0 - 90, dt), stats.binom.logpmf(90, n0, -np.expm1(-dt)), 1e-6
    )


def test_past_the_limit_is_a_refusal():
    for call in (
        lambda: aj.ExtinctionTime(DEATH, 10**7).log_cdf(1),
        lambda: aj.minimum_viable_population(DEATH, 25),
    ):
        with pytest.raises(ValueError, match="limit of 4,194,304"):
            call()


def test_extreme_times():
    law, ts = aj.ExtinctionTime(DEATH, 3), np.array([1e9, 1e15, 1e250])
    np.testing.assert_allclose(law.log_survival(ts), np.log(3) - ts, rtol=1e-9)
    assert_close(law.log_cdf([1e-300, np.inf]), [-900 * np.log(10), 0], 1e-12)
    assert_close(law.log_prob([-1, 0, np.inf]), -np.inf, 0)
    poisson = aj.log_transition(aj.Linear(0, 1, 4), 9, [0, 7], np.inf)
    assert_close(poisson, stats.poisson.logpmf([0, 7], 4), 1e-10)


def test_many_times_are_as_accurate_as_few():
    n0, ts = np.array([[1], [40]]), np.r_[0, np.geomspace(1e-9, 60, 2000), np.inf]
    law = aj.ExtinctionTime(DEATH, n0)
    with np.errstate(divide="ignore"):
        log_cdf = n0 * np.where(ts < 1, np.log(-np.expm1(-ts)), np.log1p(-np.exp(-ts)))
    np.testing.assert_allclose(law.log_cdf(ts), log_cdf, rtol=1e-8)
    inner = ts[1:-1]
    assert_close(law.log_prob(inner), log_cdf[:, 1:-1] + np.log(n0 / np.expm1(inner)), 1e-10)
    data = aj.Extinctions(1, inner, True)
    slope = jax.grad(lambda d: aj.log_likelihood(aj.Linear(0, d), data))(2.0)
    assert_close(slope, len(inner) / 2 - inner.sum(), 1e-9)


def test_float32(float32):
    law, ts = aj.ExtinctionTime(DEATH, 50), np.array([0.1, 4, 300])
    got = law.log_cdf(ts[:2]), law.log_survival(ts[2]), law.log_quantile(0.5)
    assert got[0].dtype == np.float32
    want = [*(50 * np.log1p(-np.exp(-ts[:2]))), np.log(50) - 300, np.log(-np.log1p(-(0.5**0.02)))]
    assert_close(np.hstack(got), want, 1e-3)


def test_a_second_class_of_model_compiles_no_solver(compilations):
    aj.ExtinctionTime(aj.Logistic(2, 1, 9), 3).log_cdf(5)
    compilations.clear()

    class Fresh(Predation):
        pass

    aj.ExtinctionTime(Fresh(1, 20, 0.5), 3).log_cdf(5)
    assert len(compilations) == 3  # its checks, its survey and its rates
