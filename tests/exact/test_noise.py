"""Environmental noise in the methods that need no counts."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import linalg, stats

import alleejax as aj
from tests import dense
from tests.support import Predation, assert_close, column, families

RATES = {"b": 1.1, "d": 0.4, "alpha": 0.05}
MODEL = aj.Fluctuating(aj.Ricker(**RATES), 0.02)
Q = dense.generator(500, variance=0.02, **RATES)


@pytest.mark.parametrize(("model", "cases"), families("noisy_log_mte"))
def test_reference_mean_times(model, cases):
    assert_close(aj.log_mte(model, column(cases, "n0")), column(cases, "value"), 1e-10)


@pytest.mark.parametrize(("model", "cases"), families("noisy_extinction_time"))
@pytest.mark.slow
def test_reference_laws(model, cases):
    law = aj.ExtinctionTime(model, column(cases, "n0"))
    for name in ("log_prob", "log_survival", "log_cdf"):
        assert_close(getattr(law, name)(column(cases, "t")), column(cases, name), 1e-9)


def test_a_power_law_tail_gives_the_hypergeometric_mean_or_infinity():
    @mp.workdps(15)  # the series converges too slowly for more
    def log_mean(b, d=0.4, h=0.05):
        return mp.log(mp.hyp3f2(1, 1, b / h, 2, d / h + 1, 1) / d) if b - d < h else np.inf

    births = np.array([0.1, 0.4, 0.44, 0.449, 0.4501, 3])
    found = aj.log_mte(aj.Fluctuating(aj.Linear(births, 0.4), 0.1), 1)
    assert_close(found, [float(log_mean(b)) for b in births], 1e-9)


@pytest.mark.slow
def test_elasticities_keep_their_names_and_agree_with_dense_differences():
    def log_mean(**changed):
        q = dense.generator(500, **RATES | {"variance": 0.02} | changed)
        return np.log(linalg.solve(-q[1:, 1:], np.ones(500))[9])

    found = aj.elasticity(MODEL, lambda model: aj.log_mte(model, 10))
    for name, value, slope in [("variance", 0.02, found.variance), ("b", 1.1, found.model.b)]:
        above, below = (log_mean(**{name: value * np.exp(h)}) for h in (1e-4, -1e-4))
        assert_close(slope, (above - below) / 2e-4, 1e-5)


@pytest.mark.slow
def test_transitions_establishment_and_the_quasi_stationary_law():
    assert_close(
        aj.log_transition(MODEL, 5, [0, 9, 60], 2), np.log(linalg.expm(2 * Q)[5, [0, 9, 60]]), 1e-9
    )
    reached = linalg.solve(-Q[1:20, 1:20], Q[1:20, 20])
    assert_close(aj.log_establishment(MODEL, [1, 4], 20), np.log(reached[[0, 3]]), 1e-10)
    rates, laws = linalg.eig(Q[1:, 1:].T)
    law = laws[:, rates.real.argmax()].real
    found = aj.quasi_stationary(MODEL)
    assert_close(np.exp(found.log_pmf[1:60]), law[:59] / law.sum(), 1e-8)


def test_simulated_sizes_follow_the_dense_law():
    sizes = np.asarray(aj.simulate(jax.random.key(0), MODEL, 5, [2.0], runs=20_000).count).ravel()
    expected = linalg.expm(2 * Q)[5]
    expected = 20_000 * np.append(expected[:25], 1 - expected[:25].sum())
    seen = np.bincount(np.minimum(sizes, 25).astype(int))
    assert stats.chisquare(seen, expected).pvalue > 0.001


def test_the_simulator_says_what_the_noise_will_cost():
    whales = aj.Fluctuating(aj.Linear(0.05, 0.05), 0.01)
    with pytest.warns(RuntimeWarning, match=r"variance·n² .* up to 1e\+08 a run"):
        aj.simulate(jax.random.key(0), whales, 100_000, [1.0], runs=1)


def test_the_mean_field_is_the_inner_models_and_wkb_is_refused():
    inner = Predation(1.0, 80.0, 1.2)
    model = aj.Observed(aj.Fluctuating(inner, 0.1), detection=0.5)
    assert_close(aj.fixed_points(model), aj.fixed_points(inner), 0)
    assert_close(aj.log_mte(aj.Fluctuating(inner, 0.0)), aj.log_mte(inner), 1e-12)
    assert aj.wkb.log_mte(aj.Observed(inner, effort=1)) == aj.wkb.log_mte(inner)
    with pytest.raises(ValueError, match="WKB does not apply under Fluctuating"):
        aj.wkb.log_mte(model)


def test_bad_wrappers_are_refused():
    with pytest.raises(TypeError, match="exactly one of"):
        aj.Observed(MODEL, detection=0.5, error=0.1)
    with pytest.raises(TypeError, match="instance of a Model"):
        aj.Fluctuating(aj.Linear, 0.1)
    with pytest.raises(ValueError, match=r"variance = -0\.1 must be"):
        aj.log_mte(aj.Fluctuating(aj.Ricker(**RATES), -0.1), 5)
    with pytest.raises(ValueError, match="variance occurs more than once"):
        aj.fit(aj.Fluctuating(MODEL, 0.1), aj.Counts([0, 1], [3, 4]), free="variance")
