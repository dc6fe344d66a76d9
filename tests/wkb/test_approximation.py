import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, optimize

import alleejax as aj
from tests.support import Predation, assert_close, column, families


@pytest.mark.parametrize(("model", "cases"), families("wkb"))
def test_the_papers_closed_forms(model, cases):
    assert_close(aj.wkb.log_mte(model), column(cases, "log_mte"), 1e-9)
    assert_close(aj.wkb.action(model), column(cases, "action"), 1e-9)
    threshold, capacity = aj.fixed_points(model)
    assert_close(threshold, column(cases, "threshold"), 1e-9)
    assert_close(capacity, column(cases, "capacity"), 1e-9)


def test_weak_and_strong_points_mix_and_the_threshold_has_none():
    model = aj.Cooperative([5, 25, 50], 2, 25, 0.06)
    assert_close(aj.wkb.log_mte(model), [1.28032329174, np.nan, 59.680850478], 1e-10)
    assert_close(aj.wkb.validity(model), np.array([0.8, 0, 1]) * np.sqrt(50), 1e-13)


class Scaled(aj.Model):
    """A user's own model, whose predators saturate at a tenth of K."""

    K: jax.Array
    attack: jax.Array
    jumps = (1, -1)

    def rates(self, n):
        return n, n**2 / self.K + self.attack * n / (1 + 10 * n / self.K)


SIZES = np.array([[1000.0], [4000.0]])


@pytest.mark.parametrize(
    "model",
    [
        aj.Cooperative.from_scales(N=SIZES, R0=[0.7, 1.6], B=6),
        aj.MateLimited(1, SIZES, [0.6, 1.3], SIZES / 6),
        Scaled(SIZES, [0.5, 1.6]),
        aj.Cooperative([0.35, 0.8], 2 / SIZES, 1, 2 / SIZES**2, 2, 2, 3),
    ],
    ids=["cooperative", "mate-limited", "own", "litters"],
)
def test_the_error_falls_like_one_over_n_weak_and_strong(model):
    small, large = np.abs(np.expm1(aj.wkb.log_mte(model) - aj.log_mte(model)))
    assert np.all(large < 0.01)
    np.testing.assert_allclose(small / large, 4, rtol=0.15)


def test_action_and_its_gradient_for_sis():
    def action(beta):
        return aj.wkb.action(aj.SIS(beta, 1, 100))

    value, slope = jax.value_and_grad(action)(2.5)
    assert_close(value, 100 * (np.log(2.5) - 1 + 1 / 2.5), 1e-12)
    assert_close(slope, 100 * (1 / 2.5 - 1 / 2.5**2), 1e-10)


def test_action_of_a_probed_model_matches_quadrature():
    def ratio(n):
        return n / 60 + mp.mpf(1.2) / (1 + n / 10)

    ends = [mp.findroot(lambda n: ratio(n) - 1, guess) for guess in (3, 45)]
    want = -mp.quad(lambda n: mp.log(ratio(n)), ends)
    assert_close(aj.wkb.action(Predation(1, 60, 1.2)), want, 1e-10)


def test_action_for_a_long_jump():
    def momentum(n):  # where 0.1 (z²⁰ − 1) + (1 + n/100)(1/z − 1) = 0
        def excess(z):
            return 0.1 * sum(z**k for k in range(1, 21)) - 1 - n / 100

        return np.log(optimize.brentq(excess, 0.5, 1.5, xtol=1e-15))

    model = aj.Reactions({"X -> 21X": 0.1, "X -> 0": 1, "2X -> X": 0.02})
    assert_close(aj.wkb.action(model), -integrate.quad(momentum, 0, 100)[0], 1e-10)


def test_outside_the_theory_it_is_nan():
    assert np.isnan(aj.wkb.log_mte(aj.Linear([0.5, 2, 0.5], 1, [0, 0, 9]))).all()
    assert np.isnan(aj.wkb.log_mte(aj.Reactions({"X -> 3X": 1.0, "2X -> 0": 0.02})))


def test_metastable_law_has_the_shape_of_detailed_balance():
    n = np.arange(200, 800)
    balance = np.cumsum(np.log(2 * (n - 1) * (1 - (n - 1) / 1000) / n))
    balance -= np.logaddexp.reduce(balance)
    got = aj.wkb.log_quasi_stationary(aj.SIS(2, 1, 1000), n)
    np.testing.assert_allclose(got, balance, atol=0.01)
