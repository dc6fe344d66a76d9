"""A distribution as the start, given by the user or by the filter, against dense matrices."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import linalg, optimize

import alleejax as aj
from tests import dense
from tests.support import assert_close

pytestmark = pytest.mark.slow
R, TOP = aj.Ricker(1.5, 0.5, 0.05), 150
SLOW = [[0, 0.02], [0.02, 0]]


def ricker(factor=1.0):
    return dense.generator(TOP, 1.5 * factor, 0.5, alpha=0.05)


def mean_times(q, lost):
    return np.r_[np.zeros(lost), linalg.solve(-q[lost:, lost:], np.ones(len(q) - lost))]


def test_a_mixture_of_pure_deaths():
    chances, d = np.array([0.1, 0.2, 0, 0.7]), np.array([1.0, 3.0])
    start, t = aj.InitialDistribution(chances), np.array([0, 0.5, 4])[:, None]
    means, law = np.array([0, 1, 1.5, 11 / 6]), aj.ExtinctionTime(aj.Linear(0, d), start)
    dead = -np.expm1(-d * t)
    cdf = 0.1 + 0.2 * dead + 0.7 * dead**3
    assert_close(aj.mte(aj.Linear(0, d), start), chances @ means / d, 1e-12)
    assert_close([law.log_cdf(t), law.log_survival(t)], np.log([cdf, 1 - cdf]), 1e-8)
    assert_close(law.log_prob(t), np.log((0.2 + 2.1 * dead**2) * d) - d * t, 1e-8)
    assert_close(law.quantile(np.array([[0.05], [cdf[1, 0]]]))[:, 0], [0, 0.5], 1e-6)
    squares = chances @ (means**2 + np.array([0, 1, 1.25, 1.25 + 1 / 9]))
    assert_close(law.log_std(), np.log(np.sqrt(squares - (chances @ means) ** 2) / d), 1e-8)

    def mean(chances):
        return aj.mte(aj.Linear(0, 1), aj.InitialDistribution(chances), target=1)

    assert_close(jax.jit(jax.grad(mean))(chances), [0, 0, 0.5, 5 / 6], 1e-12)


def test_from_propagate_on_the_clock_of_stages_and_in_two_environments():
    model = aj.Stages(aj.Switching(R, {"births": [1, 0.1]}, SLOW), [3], {"births": [0.5]})
    early, late = (dense.switching([ricker(x), ricker(0.1 * x)], SLOW) for x in (1, 0.5))
    first = np.zeros((TOP + 1, 2))
    first[6] = 0.4, 0.6
    start = aj.InitialDistribution(aj.propagate(model, first, 2), time=2)
    at_3 = first.ravel() @ linalg.expm(3 * early)
    at_2 = first.ravel() @ linalg.expm(2 * early)
    alive = linalg.solve(-early[2:, 2:].T, (at_2 - at_3)[2:]).sum()
    assert_close(aj.mte(model, start), alive + at_3 @ mean_times(late, 2), 1e-8)

    def log_risk(start):
        return aj.ExtinctionTime(model, start, n_max=TOP + 60).log_cdf(5)

    risk = (at_3 @ linalg.expm(4 * late))[:2].sum()
    assert_close(jax.jit(log_risk)(start), np.log(risk), 1e-8)
    found = aj.risk_statement(model, 5, n0=start)
    assert_close(found.values["log_cdf"], np.log(risk), 1e-8)
    assert "from a true size of about" in repr(found)


def test_a_grid_of_starts_and_bad_ones():
    starts = aj.InitialDistribution([[0, 1, 0], [0, 0.5, 0.5], [0, 0.5, 0.4]])
    with pytest.warns(RuntimeWarning, match="1 of 3 points"):
        assert_close(aj.mte(aj.Linear(0, 1), starts), [1, 1.25, np.nan], 1e-12)
    with pytest.warns(RuntimeWarning, match="1 of 3 points"):
        found = aj.ExtinctionTime(aj.Linear(0, 1), starts).log_cdf(np.log(2))
    assert_close(found, np.log([0.5, 0.375, np.nan]), 1e-8)
    with pytest.raises(ValueError, match=r"total 0\.9, and must have 1"):
        aj.log_mte(R, aj.InitialDistribution([0, 0.5, 0.4]))


def test_a_given_size_keeps_the_clock_of_the_counts():
    model = aj.Stages(R, [2002.5], {"births": [0.1]})
    counts = aj.Counts(np.arange(2000, 2006), [22, 24, 23, 14, 9, 6])
    found = aj.risk_statement(model, [5, 20], counts=counts, n0=6).values
    want = [linalg.expm(ricker(0.1) * t)[6, 0] for t in (5, 20)]
    assert_close(found["log_cdf"], np.log(want), 1e-8)


def test_the_counts_tell_the_environment():
    model, sizes = aj.Switching(R, {"births": [1, 0.1]}, SLOW, start=0), [22, 24, 15, 9, 6, 4]
    q = dense.switching([ricker(), ricker(0.1)], SLOW)
    here, step = np.eye(len(q))[2 * sizes[0]], linalg.expm(q)
    for n in sizes[1:]:
        here = here @ step * (np.arange(len(q)) // 2 == n)
    here /= here.sum()
    found = aj.risk_statement(model, 2, counts=aj.Counts(np.arange(6), sizes)).values
    assert_close(found["log_mte"], np.log(here @ mean_times(q, 2)), 1e-4)
    risks = linalg.expm(2 * q)[:, :2].sum(axis=1).reshape(-1, 2) @ here[8:10]
    assert found["minimum_viable_population"] == np.argmax(risks <= 0.05)


def mate_limited(r, K, sigma, theta, top):
    """The generator up to `top`, and the log mean times by the sum for single steps."""
    model = aj.MateLimited(r, K, sigma, theta)
    n = np.arange(2.0 * K)
    rates = dict(zip(model.jumps, map(np.asarray, model.rates(n)), strict=True))
    up, down = rates[1], rates[-1]
    q = np.diag(up[:top], 1) + np.diag(down[1 : top + 1], -1) - np.diag((up + down)[: top + 1])
    descents = [mp.mpf(0)]
    for b, d in zip(up[:0:-1], down[:0:-1], strict=True):
        descents.append((1 + b * descents[-1]) / d)
    return model, q, np.cumsum([0, *descents[:0:-1]])[: top + 1]


@pytest.mark.parametrize(
    ("rates", "detection", "counts"),
    [((1, 1500, 2, 20), 0.5, [6, 4, 2]), ((1, 400, 2.5, 20), 0.15, [2, 1, 1])],
)
def test_a_few_escapes_set_the_mean_and_not_the_median(rates, detection, counts):
    model, q, means = mate_limited(*rates, top=300)
    chain = dense.Chain(q, dense.binomial(detection), [0, 1, 2], counts)
    seen = aj.Observed(model, detection=detection)
    found = aj.risk_statement(seen, [5, 20], counts=aj.Counts([0, 1, 2], counts)).values
    assert abs(found["log_mte"] - float(mp.log(chain.filtered[-1] @ means))) < 0.01
    median = optimize.brentq(lambda t: chain.risk(t, 0) - 0.5, 0.1, 20)
    assert_close(found["log_median"], np.log(median), 3e-3)


def test_the_viable_size_without_environmental_noise():
    model = aj.Observed(aj.Logistic(1, 0.5, 60), detection=0.5)
    found = aj.risk_statement(model, [5, 20], counts=aj.Counts([0, 1, 2], [20, 24, 22])).values
    n = np.arange(200.0)
    up, down = n, 0.5 * n + 0.5 * n * n / 60
    q = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    want = [np.argmax(linalg.expm(q * t)[:, 0] <= 0.05) for t in (5, 20)]
    assert_close(found["minimum_viable_population"], want, 0)


@pytest.mark.parametrize("factors", [{"d": [1.2]}, {"deaths": [1.2]}], ids=str)
def test_a_stage_that_has_begun_is_the_changed_model(factors):
    staged = aj.Fluctuating(aj.Stages(aj.Linear(0.266, 0.25), [0], factors), 0.041)
    counts = aj.Counts([2010, 2011], [19, 16])
    found = aj.risk_statement(staged, 20, counts=counts).values
    q = dense.generator(1500, 0.266, 0.3, 0.041)
    assert_close(found["log_cdf"], np.log(linalg.expm(20 * q)[16, 0]), 2e-3)
    assert_close(found["log_mte"], np.log(mean_times(q, 1)[16]), 1e-4)


def test_the_derivative_in_births_that_a_stage_has_stopped():
    def generator(x):
        return dense.generator(11, x, 0.4, alpha=0.06)[1:, 1:]

    def chance(x):
        """Of passing the top, from 3."""
        here, total = np.eye(11)[2], 0
        for factor, duration in [(1, 1), (1.2, 1.5), (x, None)]:
            q = generator(factor)
            after = 0 * here if duration is None else here @ linalg.expm(q * duration)
            total += linalg.solve(-q.T, here - after)[-1] * factor * 11 * np.exp(-0.66)
            here = after
        return total

    def own(x):
        model = aj.Stages(aj.Ricker(1, 0.4, 0.06), [1, 2.5], {"births": [1.2, x]})
        return aj.log_establishment(model, 3, 12)

    assert_close(jax.grad(own)(0.0), np.log(chance(1e-6) / chance(-1e-6)) / 2e-6, 1e-7)
