import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alleejax as aj
from tests.support import Predation, assert_close

R = aj.Regime


def test_drift_uses_the_leading_rates():
    n = np.array([0, 3.5, 80])
    want = 2 * 5 * n + 3 * n**2 - 25 * n - 4 * 0.01 * n**3
    assert_close(aj.drift(aj.Cooperative(5, 2, 25, 0.06, a=3, b=2, c=4), n), want, 1e-14)


def test_trajectories_match_the_logistic_curve():
    ts, n0 = np.array([0, 0.1, 3, 1e9]), np.array([[1.0], [250.0]])
    want = 100 / (1 + (100 / n0 - 1) * np.exp(-ts))
    assert_close(aj.mean_field(aj.Logistic(2, 1, 100), n0[:, 0], ts), want, 1e-9)


def test_a_trajectory_that_blows_up_is_infinite():
    got = aj.mean_field(aj.Cooperative(0, 2, 0, 0), 1, [0.5, 2])
    assert_close(got, [2, np.inf], 1e-8)


def test_probed_fixed_points_beside_the_saddle_node_and_their_gradient():
    def closed_form(attack):
        return 25 + jnp.array([-1, 1]) * jnp.sqrt(1225 - 600 * attack)

    attack = np.array([1.2, 1225 / 600 - 1e-9, 1225 / 600 + 1e-9])
    got = aj.fixed_points(Predation(1, 60, attack))
    assert_close(np.transpose(got), [closed_form(a) for a in attack], 1e-9)
    slopes = jax.jacrev(lambda a: jnp.stack(aj.fixed_points(Predation(1, 60, a))))(1.2)
    assert_close(slopes, jax.jacfwd(closed_form)(1.2), 1e-10)


def test_several_stable_states():
    class Stairs(aj.Model):
        jumps = (1, -1)

        def rates(self, n):
            x = n / 10
            return n * (10 * x**3 + 50 * x), n * (x**4 + 35 * x**2 + 24)

    assert_close(aj.fixed_points(Stairs()), [10, 40], 1e-10)
    assert np.isnan(aj.wkb.log_mte(Stairs()))


@pytest.mark.parametrize(
    ("model", "want"),
    [
        (
            aj.Cooperative([5, 25, 50, 50, 1, 1], [2, 2, 2, 0, 1, 1], 25, [0.06] * 5 + [0]),
            [R.STRONG, R.THRESHOLD, R.WEAK, R.NO_ALLEE, R.DOOMED, R.UNBOUNDED],
        ),
        (
            aj.MateLimited(1, 30, [0.1, 0.5, 1, 2.04, 2.05], 5),
            [R.NO_ALLEE, R.WEAK, R.THRESHOLD, R.STRONG, R.DOOMED],
        ),
        (
            Predation(1, 60, [0.1, 0.5, 1, 1.2, 3]),
            [R.NO_ALLEE, R.WEAK, R.THRESHOLD, R.STRONG, R.DOOMED],
        ),
        (aj.Linear([2, 1, 0.5, 0.5], 1, [0, 0, 0, 3]), [R.UNBOUNDED, *[R.DOOMED] * 2, R.NO_ALLEE]),
        (aj.Ricker([2, 0.5, 2], 1, [0.1, 0.1, 0]), [R.NO_ALLEE, R.DOOMED, R.UNBOUNDED]),
    ],
)
def test_regimes(model, want):
    assert aj.regime(model).tolist() == want


@pytest.mark.parametrize(
    ("model", "capacity"),
    [
        (aj.Ricker(2, 1, 0.01, 2), 100 * np.sqrt(np.log(2))),
        (aj.Hassell(4, 1, 0.01, 2), 100),
        (aj.SIS(4, 1, 80), 60),
        (aj.Linear(1, 3, 10), 5),
        (aj.Reactions({"X -> 2X": 1, "2X -> X": 0.1}), 20),
    ],
)
def test_capacities(model, capacity):
    assert_close(aj.fixed_points(model), [np.nan, capacity], 1e-12)


@pytest.mark.parametrize(("x64", "ts", "error"), [(False, [20, 60], 1e-3), (True, [50, 600], 1e-8)])
def test_a_decline_keeps_its_relative_accuracy(x64, ts, error):
    with jax.enable_x64(x64):
        got = aj.mean_field(aj.Linear(1, 2), 10, ts)
    np.testing.assert_allclose(got, 10 * np.exp(-np.array(ts, float)), rtol=error)
