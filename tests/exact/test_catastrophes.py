"""Catastrophes over many blocks of sizes: against dense matrices, and closed forms at 20,000."""

import jax
import numpy as np
import pytest
from scipy import linalg, special, stats

import alleejax as aj
from tests import dense
from tests.support import assert_close

pytestmark = pytest.mark.slow
TOP, T, FIRST = 420, np.array([[0, 0.3], [0.9, 0]]), np.array([0.75, 0.25])


class Broods(aj.Model):
    """Jumps of 3 cross the borders between blocks in both directions. Births stop at 400."""

    b: jax.Array
    jumps = (3, 1, -1, -3)

    def rates(self, n):
        births = self.b * n * (n < 400) * (1 - n / 400)
        return 0.2 * births, 0.4 * births, 0.3 * n, 0.02 * n


def broods(b):
    q = np.zeros((TOP + 1, TOP + 1))
    for n in range(1, TOP + 1):
        births = b * n * max(1 - n / 400, 0)
        for jump, rate in ((3, 0.2 * births), (1, 0.4 * births), (-1, 0.3 * n), (-3, 0.02 * n)):
            q[n, np.clip(n + jump, 0, TOP)] += rate
    return q - np.diag(q.sum(axis=1))


def nested(x=(0.3, 0.6)):
    """Two kinds of catastrophe, of which the second differs between two environments."""
    struck = aj.Catastrophes(aj.Catastrophes(Broods(1.0), 0.2, 0.97), *x)
    return aj.Switching(struck, {"b": [1.2, 0.7], "Catastrophes.survival": [1, 0.5]}, T)


def dense_nested(x=(0.3, 0.6)):
    each = [
        broods(b) + dense.catastrophes(TOP, 0.2, 0.97) + dense.catastrophes(TOP, x[0], x[1] * f)
        for b, f in ((1.2, 1), (0.7, 0.5))
    ]
    return dense.switching(each, T)


def test_times_with_long_jumps_two_kinds_and_two_environments():
    q, start = dense_nested(), slice(2 * 300, 2 * 301)
    for target in (0, 140):
        alive = q[2 * target + 2 :, 2 * target + 2 :]
        first = slice(start.start - 2 * target - 2, start.stop - 2 * target - 2)
        mean = FIRST @ linalg.solve(-alive, np.ones(len(alive)))[first]
        assert_close(aj.log_mte(nested(), 300, target=target), np.log(mean), 1e-10)
        risk = 1 - FIRST @ linalg.expm(4 * alive)[first].sum(axis=1)
        assert_close(
            aj.ExtinctionTime(nested(), 300, target=target).log_cdf(4.0), np.log(risk), 1e-9
        )


def test_counts_and_their_slopes_with_long_jumps_two_kinds_and_two_environments():
    time, count = [0, 0.5, 1.5], [300, 130, 170]

    def exact(x):
        steps = (linalg.expm(dense_nested(x) * t).reshape(TOP + 1, 2, -1, 2) for t in (0.5, 1))
        return np.log((FIRST @ next(steps)[300, :, 130] @ next(steps)[130, :, 170]).sum())

    x, data = np.array([0.3, 0.6]), aj.Counts(time, count)
    value, slopes = jax.value_and_grad(lambda x: aj.log_likelihood(nested(x), data))(x)
    assert_close(value, exact(x), 1e-9)
    assert_close(slopes, [(exact(x + h) - exact(x - h)) / 2e-5 for h in 1e-5 * np.eye(2)], 1e-6)


def counted(x):
    return aj.Observed(aj.Catastrophes(aj.Ricker(1.0, 0.4, 0.005), *x), detection=0.8)


def dense_counted(x, time, count):
    q = dense.generator(TOP, 1.0, 0.4, alpha=0.005) + dense.catastrophes(TOP, *x)
    return dense.Chain(q, dense.binomial(0.8), time, count)


def test_true_sizes_and_forecasts_from_counts_with_errors():
    time, count, x = [0, 1, 2.5, 3], [150, 160, 70, 90], (0.3, 0.4)
    want, data = dense_counted(x, time, count), aj.Counts(time, count)
    assert_close(aj.abundance(counted(x), data).mean, want.smoothed @ want.n, 1e-8)
    ahead = aj.forecast(counted(x), data, 3.0, target=30)
    assert_close(ahead.log_risk, np.log(want.risk(3, 30)), 1e-8)
    assert_close(ahead.quantile(0.3), dense.quantile(want.ahead(3), 0.3), 0)


@pytest.mark.parametrize("x", [(0.0, 0.6), (0.2, 1.0), (0.2, 0.0)], ids=str)
def test_slopes_of_a_likelihood_on_the_bounds(x):
    time, count = [0, 1, 2.5, 3], [150, 160, 140, 130]

    def exact(x):
        return dense_counted(x, time, count).log_likelihood

    slopes = jax.grad(lambda x: aj.log_likelihood(counted(x), aj.Counts(time, count)))(np.array(x))
    steps = np.diag(np.where(np.array(x) == 1, -1e-6, 1e-6))
    want = [(4 * exact(x + h) - exact(x + 2 * h) - 3 * exact(x)) / (2 * h.sum()) for h in steps]
    assert_close(slopes, want, 1e-5)


def test_a_time_beyond_the_range_of_floats_when_catastrophes_are_harmless():
    inner = aj.Ricker(1.0, 0.4, 2e-4)
    found = aj.log_mte(aj.Catastrophes(inner, [0.0, 0.5], [0.5, 1.0]), 4000)
    assert_close(found, aj.log_mte(inner, 4000), 1e-11)


# Each individual lives through the time, and through each of k catastrophes, independently.
DOOMED, K = aj.Catastrophes(aj.Linear(b=0, d=0.01), frequency=0.3, survival=0.5), np.arange(120)


def log_doomed(t, n0, n1):
    each = stats.binom.logpmf(n1, n0, np.exp(-0.01 * t) * 0.5**K)
    return special.logsumexp(stats.poisson.logpmf(K, 0.3 * t) + each)


@pytest.mark.parametrize("t", [0.5, 20.0])
def test_a_risk_from_twenty_thousand(t, optimised):
    assert_close(aj.ExtinctionTime(DOOMED, 20_000).log_cdf(t), log_doomed(t, 20_000, 0), 1e-9)


def test_a_count_from_twenty_thousand(optimised):
    found = aj.log_likelihood(DOOMED, aj.Counts([0, 1], [20_000, 5000]))
    assert_close(found, log_doomed(1, 20_000, 5000), 1e-9)


def test_a_viable_size_of_thousands(optimised):
    least = int(aj.minimum_viable_population(DOOMED, 17.0, 0.01))
    assert least > 2048
    assert log_doomed(17, least, 0) <= np.log(0.01) < log_doomed(17, least - 1, 0)


def test_a_tail_that_falls_as_a_power_is_solved_or_refused(optimised):
    """The powers are 2.4 and 0.1. Dense chains converge as slowly, so Aitken's rule ends them."""

    def up_to(top):
        q = dense.generator(top, 1.0, 0.9) + dense.catastrophes(top, 0.3, 0.5)
        return np.log(linalg.solve(-q[1:, 1:], np.ones(top))[4])

    a, b, c = map(up_to, (500, 1000, 2000))
    want = c - (c - b) ** 2 / (c - 2 * b + a)
    assert_close(aj.log_mte(aj.Catastrophes(aj.Linear(1, 0.9), 0.3, 0.5), 5), want, 1e-5)
    with pytest.raises(ValueError, match="limit under Catastrophes"):
        aj.log_mte(aj.Catastrophes(aj.Linear(1, 0.8), 0.3, 0.5), 5)


@pytest.mark.skipif(np.finfo(np.longdouble).maxexp < 2**14, reason="it needs a wider float")
@pytest.mark.parametrize("frequency", [0.0, 1e-3])
def test_mild_catastrophes_where_times_span_more_than_floats_do(frequency):
    """A second kind, which is all but absent, reaches each block from far higher sizes."""
    n, wide = np.arange(701), np.longdouble
    births, rates = 3000 * n * np.exp(-0.016 * n) * (n < 700), np.zeros((701, 701), wide)
    for each, survival in ((100, 0.9999), (frequency, 0.3)):
        rates += each * np.exp(stats.binom.logpmf(n[None], n[:, None], survival).astype(wide))
    rates[n[1:], n[:-1]] += n[1:]
    earned = np.ones(701, wide)
    for i in n[:1:-1]:
        share = births[i - 1] / rates[i, :i].sum()
        rates[i - 1, :i] += share * rates[i, :i]
        earned[i - 1] += share * earned[i]
    model = aj.Catastrophes(aj.Catastrophes(aj.Ricker(3000, 1, 0.016), 100, 0.9999), frequency, 0.3)
    assert_close(aj.log_mte(model, 1), np.log(earned[1] / rates[1, 0]), 1e-11)
