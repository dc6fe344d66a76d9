"""Establishment, and the two stationary laws."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy.special import gammaln

import alleejax as aj
from tests import oracle
from tests.support import assert_close, column, families


@pytest.mark.parametrize(("model", "cases"), families("log_establishment"))
def test_reference_establishment(model, cases):
    got = aj.log_establishment(model, column(cases, "n0"), column(cases, "goal"))
    assert_close(got, column(cases, "value"), 1e-12)


@pytest.mark.parametrize(("model", "cases"), families("quasi_stationary"))
def test_reference_decay_rates(model, cases):
    assert_close(aj.quasi_stationary(model).log_rate, column(cases, "log_rate"), 1e-10)


def test_establishment_is_steepest_at_the_threshold():
    model, n0 = aj.MateLimited(r=1, K=600, sigma=1.5, theta=100), np.arange(66, 82)
    threshold = 250 - np.sqrt(250**2 - 600 * 50)
    n0 += round(threshold) - 74
    steps = np.diff(np.exp(aj.log_establishment(model, n0, 400)))
    assert abs(n0[np.argmax(steps)] + 0.5 - threshold) <= 1


def test_establishment_and_its_gradient_also_at_a_zero_rate():
    def exact(d):
        return mp.log((1 - (d / 2) ** 1) / (1 - (d / 2) ** 3000))

    slope = jax.grad(lambda d: aj.log_establishment(aj.Linear(2, d), 1, 3000))
    for d in (0.0, 1.0, 3.0):
        assert_close(slope(d), mp.diff(exact, d), 1e-9)


def test_the_papers_stationary_law():
    n, got = np.arange(81), aj.stationary(aj.Cooperative(0, 7, 0, 1), 80).log_pmf
    want = np.where(n >= 2, n * np.log(21) - gammaln(n + 1) - np.log(np.exp(21) - 22), -np.inf)
    assert_close(got, want, 1e-12)
    assert np.isnan(aj.stationary(aj.Cooperative(0, 30, 0, 1), 80).log_pmf).all()


def test_the_quasi_stationary_law_solves_its_equation():
    law = aj.quasi_stationary(aj.Cooperative(0.5, 0.3, 1, 0.3, b=2))
    pmf, top = np.exp(law.log_pmf), len(law.log_pmf) - 1
    q = np.array(oracle.generator(oracle.cooperative(0.5, 0.3, 1, 0.3, b=2), top).tolist(), float)
    assert_close(pmf.sum(), 1, 1e-13)
    np.testing.assert_allclose((pmf @ q)[1:30], -np.exp(law.log_rate) * pmf[1:30], rtol=1e-8)


def test_the_quasi_stationary_distribution_of_one_variable_takes_no_start():
    with pytest.raises(ValueError, match="Only a structured model"):
        aj.quasi_stationary(aj.Linear(b=1, d=3), n0=4)


def test_a_stationary_distribution_past_the_largest_table_is_refused(monkeypatch):
    """No power of two lies between the sizes that matter here and the largest table."""
    monkeypatch.setattr("alleejax.exact.quantities._stationary.table_sizes", lambda _: [300])
    model = aj.Catastrophes(aj.Logistic(b=2, d=1, K=1000), frequency=0.1, survival=0.5)
    with pytest.raises(ValueError, match="states"):
        aj.quasi_stationary(model)
