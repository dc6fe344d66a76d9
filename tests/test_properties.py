"""The methods against one another, over random models. Shapes are fixed, so each compiles once."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import alleejax as aj
from tests.support import assert_close

# Rates for which 64 states are enough.
RATES = st.tuples(st.floats(0, 2), st.floats(0.05, 0.6), st.floats(0.2, 3), st.floats(0.3, 1))
STARTS = st.integers(1, 4)
few = settings(max_examples=12)


@few
@given(RATES, STARTS)
def test_the_mean_is_the_integral_of_survival(rates, n0):
    law = aj.ExtinctionTime(aj.Cooperative(*rates), n0)
    u = np.linspace(-24, law.log_mean() + 7, 128)
    assert_close(
        np.log(np.trapezoid(np.exp(u + law.log_survival(np.exp(u))), u)), law.log_mean(), 1e-8
    )


@few
@given(RATES, STARTS, st.floats(0.01, 30))
def test_profile_point_transition_and_cdf_agree(rates, n0, t):
    model = aj.Cooperative(*rates)
    assert_close(aj.log_mte_profile(model, 4)[n0], aj.log_mte(model, n0), 1e-12)
    assert_close(aj.log_transition(model, n0, 0, t), aj.ExtinctionTime(model, n0).log_cdf(t), 1e-10)


@few
@given(RATES, STARTS, st.floats(-27, 27))
def test_rescaling_time(rates, n0, log_factor):
    factor = np.exp(log_factor)
    slow, fast = (
        aj.ExtinctionTime(aj.Cooperative(*(k * np.array(rates))), n0) for k in (1, factor)
    )
    assert_close(fast.log_mean() + log_factor, slow.log_mean(), 1e-12)
    assert_close(fast.log_prob(3 / factor) - log_factor, slow.log_prob(3), 1e-10)


@few
@given(RATES, STARTS, st.floats(-60, 60))
def test_gradients_match_finite_differences_in_any_unit_of_time(rates, n0, log_factor):
    rates = np.exp(log_factor) * np.array(rates)
    steps = 1e-5 * np.concatenate([np.eye(4), -np.eye(4)])
    up, down = np.split(aj.log_mte(aj.Cooperative(*(rates * np.exp(steps)).T), n0), 2)
    slopes = aj.elasticity(aj.Cooperative(*rates), lambda model: aj.log_mte(model, n0))
    assert_close(jax.tree.leaves(slopes), (up - down) / 2e-5, 1e-7)


@few
@given(RATES, STARTS)
def test_longer_jumps_obey_the_backward_equation(rates, n0):
    model = aj.Cooperative(*rates, a=2, b=2, c=2)
    times, states = np.exp(aj.log_mte_profile(model, 6)), n0 + np.array(model.jumps)
    flows = np.array(model.rates(float(n0)))
    assert_close(np.log(1 + flows @ times[states]), np.log(flows.sum() * times[n0]), 1e-12)
    assert_close(aj.log_mte(model, n0), np.log(times[n0]), 1e-12)


@few
@given(st.lists(RATES, min_size=3, max_size=3))
def test_vmap_is_broadcasting_and_float32_is_close(rates):
    rates = np.transpose(rates)
    exact = aj.log_mte(aj.Cooperative(*rates), 9)
    assert_close(jax.vmap(lambda *x: aj.log_mte(aj.Cooperative(*x), 9))(*rates), exact, 1e-13)
    with jax.enable_x64(False):
        assert_close(aj.log_mte(aj.Cooperative(*rates), 9), exact, 1e-3)


@few
@given(st.lists(st.floats(-9, 9), min_size=4, max_size=4))
def test_over_wide_priors_a_finite_value_has_a_finite_gradient(logs):
    model = aj.Cooperative(*np.exp([*logs[:3], max(logs[3], logs[1] - 6, logs[0] - 12)]))
    value, gradient = jax.value_and_grad(lambda model: aj.log_mte(model, 3))(model)
    assert np.all(np.isfinite([value, *jax.tree.leaves(gradient)]))
