"""Masks, counts that are whole to rounding, JAX's debugging switches, and pickles."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import alleejax as aj
from tests.support import assert_close

KEY = jax.random.key(0)
DEATH = aj.Linear(0, 0.5)


class Rooted(aj.Model):
    K: jax.Array
    jumps = (1, -1)

    def rates(self, n):
        SEEN.append(n)
        return n * jnp.sqrt(self.K - n), n


SEEN = []


@pytest.mark.parametrize(
    "count",
    [
        np.ma.array([9, 7, 6, 2], mask=[0, 0, 1, 0]),
        [np.ma.array([9, 7, 6, 2], mask=[0, 0, 1, 0])],
        [9, 7, np.ma.masked, 2],
        [9, 7, pd.NA, 2],
        pd.DataFrame([[9, 7, None, 2]], dtype="Int64"),
        pd.Series([9, 7, None, 2], dtype="Int64"),
    ],
)
def test_a_masked_count_is_a_missed_census(count):
    want = stats.binom.logpmf([7, 2], [9, 7], np.exp([-0.5, -1])).sum()
    assert_close(aj.log_likelihood(DEATH, aj.Counts([0, 1, 2, 3], count)), want, 1e-10)


def test_masked_means_missing_everywhere():
    masked = np.ma.array([1, 2], mask=[0, 1])
    for call in (lambda: aj.mte(DEATH, masked), lambda: aj.mte(aj.Linear(0, masked / 2), 1)):
        with pytest.warns(RuntimeWarning, match="1 of 2 points give NaN"):
            assert_close(call(), [2, np.nan], 1e-12)
    with pytest.raises(ValueError, match="extinct is missing"):
        aj.Extinctions(1, [1, 2], np.ma.array([1, 1], mask=[0, 1]))
    for series in (masked, np.ma.array(["a", "b"], mask=[0, 1]), ["a", None], ["a", np.nan]):
        with pytest.raises(ValueError, match="row 1: series is missing"):
            aj.log_likelihood(DEATH, aj.Counts([0, 1], [2, 1], series))
    np.testing.assert_array_equal(aj.plot.curve([0, 1], masked).lines[0].get_ydata(), [1, np.nan])


def test_a_survivor_without_a_time_was_alive_when_last_seen():
    data = aj.Extinctions(3, time=[np.inf], extinct=[0], last_seen=[2.0])
    assert_close(aj.log_likelihood(DEATH, data), np.log1p(-((1 - np.exp(-1)) ** 3)), 1e-10)


def test_what_is_whole_to_rounding_is_whole():
    n, want = 0.29 * 100, 2 * np.sum(1 / np.arange(1, 30))
    assert n != 29
    for mte in (aj.mte, jax.jit(aj.mte)):
        assert_close(mte(DEATH, n), want, 1e-12)
    assert_close(aj.mte(DEATH, np.nextafter(np.float32(29), 0)), want, 1e-12)
    assert aj.log_mte_profile(DEATH, n).shape == (30,)
    assert aj.Counts([0], [n]).count == aj.Cooperative(1, 1, 1, 1, c=n).c == 29
    with pytest.raises(ValueError, match=r"n0 = 29\.000001 must be a whole"):
        aj.mte(DEATH, 29.000001)


@pytest.mark.parametrize("switch", [jax.debug_nans, jax.debug_infs, jax.disable_jit])
def test_valid_calls_under_the_debugging_switches(switch):
    with switch(True):
        assert_close(aj.mte(DEATH, 2), 3, 1e-12)
        assert_close(aj.mte(DEATH, np.ones(99)), 2, 1e-12)
        assert_close(jax.grad(lambda d: aj.log_mte(aj.Linear(0, d), 2))(0.5), -2, 1e-12)
        assert_close(aj.ExtinctionTime(DEATH, 1).log_survival(2), -1, 1e-10)
        assert np.isnan(np.asarray(aj.fixed_points(DEATH).capacity))


def test_the_switches_reach_the_users_own_rates():
    with jax.disable_jit():
        aj.log_mte(Rooted(9.0), 4)
    assert float(SEEN[-1]) == 4
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt"):
        aj.log_mte(Rooted(9.5), 4)
    assert float(SEEN[-1]) == 10


def test_every_result_pickles(tmp_path):
    model = aj.Cooperative(1.5, 1, 1, 0.3)
    (path := tmp_path / "a.csv").write_text("site,year,count\na,1,2\n")
    for result in (
        aj.Reactions({"X -> 0": 1}),
        aj.ExtinctionTime(model, 3),
        aj.fixed_points(model),
        aj.quasi_stationary(model),
        aj.elasticity(model),
        aj.simulate(KEY, model, 3, [1], runs=2, max_events=99),
        aj.simulate_extinction(KEY, model, 3, runs=2, t_max=1),
        aj.Counts.read(path),
    ):
        jax.tree.map(np.testing.assert_array_equal, pickle.loads(pickle.dumps(result)), result)
    swept = aj.sweep(lambda x: {"y": x}, {"x": [1, 2]}, store=tmp_path / "a.zarr")
    assert pickle.loads(pickle.dumps(swept)).y.values.tolist() == [1, 2]
