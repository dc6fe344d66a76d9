"""`risk_statement`, for individuals that only die."""

import numpy as np
import pytest
from scipy import optimize, stats

import alleejax as aj
from tests.support import assert_close


def test_a_grid_gets_the_horizons_on_a_last_axis():
    d, t = np.array([1.0, 2.0, 4.0]), np.array([0.5, 1.0])
    found = aj.risk_statement(aj.Linear(0, d), t, n0=2).values
    dead = -np.expm1(-np.outer(d, t))
    assert_close(found["log_cdf"], 2 * np.log(dead), 1e-8)
    assert_close(found["log_mte"], np.log(1.5 / d)[:, None], 1e-12)
    assert_close(found["elasticity_d"], -1, 1e-9)
    assert_close(found["minimum_viable_population"], np.ceil(np.log(0.05) / np.log(dead)), 0)


def test_a_fit_starts_from_its_last_count_and_gives_profile_intervals():
    fit = aj.fit(aj.Linear, aj.Counts([0, 1], [10, 4]), fixed={"b": 0})
    found = aj.risk_statement(fit, 2)

    def fall(p):
        return stats.binom.logpmf(4, 10, 0.4) - stats.binom.logpmf(4, 10, p) - 1.92073

    survivals = np.array([optimize.brentq(fall, 0.4, x) for x in (0.99, 0.01)])
    assert_close(np.ravel(found.intervals["log_cdf"]), 4 * np.log1p(-(survivals**2)), 5e-3)
    assert "from a size of 4. In brackets" in repr(found)


def test_several_series_are_no_start():
    with pytest.raises(ValueError, match="one series"):
        aj.risk_statement(aj.Linear(0, 1), 1, counts=aj.Counts([0, 1], [[3, 2], [4, 1]]))
