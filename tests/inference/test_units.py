"""A fit does not depend on a parameter's units or origin."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import alleejax as aj
from tests import dense
from tests.support import assert_close


class Trend(aj.Model):
    a: jax.Array = aj.field(lower=-jnp.inf)
    slope: jax.Array = aj.field(lower=-jnp.inf)
    year: jax.Array = aj.field(lower=-jnp.inf)
    jumps = (1, -1)

    def rates(self, n):
        return n * jnp.exp(self.a + self.slope * self.year), n


class Rising(Trend):
    slope: jax.Array = aj.field()


class Factor(Trend):
    a: jax.Array = aj.field()

    def rates(self, n):
        return n * self.a * jnp.exp(self.slope * self.year), n


def log_likelihood(log_b, successes):
    """The gambler's ruin, from 2 to 10."""
    return stats.binom.logpmf(successes, 150, np.expm1(-2 * log_b) / np.expm1(-10 * log_b))


def expected(years, successes):
    """a and the slope, and their intervals. Each is a weighted sum of the two log birth rates."""
    options = {"bounds": (0.01, 2), "method": "bounded", "options": {"xatol": 1e-10}}
    best = [
        optimize.minimize_scalar(lambda x, k=k: -log_likelihood(x, k), **options) for k in successes
    ]
    top = np.array([x.x for x in best])

    def on_the_contour(angle):
        def fall(radius):
            point = top + radius * np.array([np.cos(angle), np.sin(angle)])
            return -log_likelihood(point, successes).sum() - sum(x.fun for x in best) - 1.920729

        return top + optimize.brentq(fall, 0, 0.3) * np.array([np.cos(angle), np.sin(angle)])

    solve = np.linalg.inv(np.c_[[1, 1], years])
    contour = solve @ np.transpose([*map(on_the_contour, np.linspace(0, 2 * np.pi, 200))])
    return solve @ top, np.c_[contour.min(axis=1), contour.max(axis=1)]


def fitted(kind, start, years, successes):
    data = aj.Establishments(2, np.arange(150) < np.array(successes)[:, None], 10)
    return aj.fit(kind(*start, np.array(years)[:, None]), data, free=("a", "slope"))


@pytest.mark.parametrize(
    ("kind", "start", "years", "successes"),
    [
        (Trend, (0, 0), [2000, 2010], [50, 80]),
        (Trend, (0, 0), [2000, 2010], [50, 95]),
        (Trend, (0, 0), [9.5e8, 1.26e9], [50, 80]),
        (Trend, (1, 0), [-3e-7, 1e-7], [50, 80]),
        (Rising, (-20, 0.01), [2000, 2010], [50, 95]),
    ],
)
def test_estimates_and_intervals(kind, start, years, successes):
    fit, (estimates, ends) = fitted(kind, start, years, successes), expected(years, successes)
    assert fit.converged
    assert not fit.undetermined
    np.testing.assert_allclose([*fit.estimates.values()], estimates, rtol=1e-4)
    np.testing.assert_allclose([fit.interval("a"), fit.interval("slope")], ends, rtol=3e-3)


def test_a_factor_in_place_of_the_intercept_and_a_pickled_fit():
    fit, (estimates, ends) = (
        fitted(Factor, (1, 0), [2000, 2010], [50, 95]),
        expected([2000, 2010], [50, 95]),
    )
    np.testing.assert_allclose([np.log(fit.model.a), fit.model.slope], estimates, rtol=1e-4)
    np.testing.assert_allclose(fit.interval("slope"), ends[1], rtol=3e-3)
    copy = pickle.loads(pickle.dumps(aj.compare([fit]))).fits["Factor(a, slope)"]
    assert (str(copy), copy.interval("slope")) == (str(fit), fit.interval("slope"))
    np.testing.assert_allclose(np.log(copy.interval("a")), ends[0], rtol=3e-3)


def test_one_year_cannot_tell_a_trend():
    assert fitted(Trend, (0, 0), [2000, 2000], [50, 80]).undetermined == ("a", "slope")


@pytest.mark.slow
@pytest.mark.parametrize(("origin", "unit", "start"), [(2000, 1, 3.5), (0, 1, 9.7), (-9, 365, 0.2)])
def test_the_time_of_a_stage_is_found_on_any_clock_and_on_a_kink(origin, unit, start):
    counts = [22, 24, 23, 27, 21, 25, 14, 9, 6, 5, 3, 4]

    def fall(factor):
        before, after = (
            linalg.expm(dense.generator(150, 1.5 * x, 0.5, alpha=0.05)) for x in (1, factor)
        )
        steps = zip([before] * 5 + [after] * 6, counts, counts[1:], strict=False)
        return -sum(np.log(step[n, m]) for step, n, m in steps)

    best = optimize.minimize_scalar(fall, bounds=(0.01, 1))
    inner = aj.Ricker(1.5 / unit, 0.5 / unit, 0.05)
    model = aj.Stages(inner, [origin + unit * start], {"births": [0.3]})
    data = aj.Counts(origin + unit * np.arange(12), counts)
    found = aj.fit(model, data, free=["at", "births_factor"])
    assert found.converged
    assert "kink" in str(found)
    assert_close(found.log_likelihood, -best.fun, 1e-5)
    assert_close((found.estimates["at"] - origin) / unit, 5, 1e-4)
    assert 0.1 < found.stderr["at"] / unit < 1
