"""Likelihoods under a plan, against dense matrices and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import alleejax as aj
from tests import dense
from tests.exact.test_filtering import COUNT, DATA, TIME
from tests.support import REFERENCE, assert_close, build

NAN = np.nan


def noisy(x):
    return aj.Observed(aj.Fluctuating(aj.Ricker(x[0], x[1], x[2]), x[3]), effort=x[4])


def by_dense_matrices(x):
    q = dense.generator(300, x[0], x[1], x[3], x[2])
    return dense.Chain(q, dense.poisson(x[4]), TIME, COUNT).log_likelihood


X = np.array([0.9, 0.4, 0.03, 0.02, 0.5])


@pytest.fixture(scope="module")
def plan():
    return pickle.loads(pickle.dumps(aj.plan([noisy(X), noisy(1.3 * X)], DATA, tolerance=1e-4)))


@pytest.fixture(scope="module")
def value_and_gradient(plan):
    return jax.jit(jax.value_and_grad(lambda x: aj.log_likelihood(noisy(x), DATA, plan=plan)))


def test_the_value_and_the_gradient_at_the_planned_models(value_and_gradient):
    for x in (X, 1.3 * X):
        value, gradient = value_and_gradient(x)
        assert abs(value - by_dense_matrices(x)) < 1e-4
    want = [by_dense_matrices(x + h) - by_dense_matrices(x - h) for h in np.diag(1e-4 * x)]
    assert_close(gradient * x, np.array(want) / 2e-4, 2e-3)


def test_far_parameters_give_no_nan(value_and_gradient):
    rng = np.random.default_rng(0)
    far = X * 10 ** (rng.uniform(-1, 1, (60, 5)) * np.repeat([4, 30, 300], 20)[:, None])
    for x in [*far, *(X * (1 - np.eye(5)))]:
        value, gradient = value_and_gradient(x)
        assert value < 1
        assert np.isfinite(gradient).all()
    assert np.isnan(value_and_gradient(-X)[0])


@pytest.mark.slow
def test_the_error_shows_where_the_plan_no_longer_serves(plan, value_and_gradient):
    draws = np.array([X, X * [1, 1, 1, 1, 0.05]])
    errors = jax.jit(jax.vmap(lambda x: plan.error(noisy(x))))(draws)
    assert errors[0] < 1e-4
    assert errors[1] > 0.1
    assert_close(plan.error([noisy(x) for x in draws]), errors, 1e-6)


@pytest.mark.slow
def test_a_hessian_and_traced_data(plan):
    def planned(b, data):
        return aj.log_likelihood(noisy(jnp.asarray(X).at[0].set(b)), data, plan=plan)

    below, at, above = (by_dense_matrices(X + k * np.eye(5)[0]) for k in (-1e-3, 0, 1e-3))
    assert_close(jax.jit(jax.hessian(planned))(X[0], DATA), (below - 2 * at + above) / 1e-6, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("case", REFERENCE["noisy_large_counts"], ids=lambda x: str(x["count"][0]))
def test_large_counts(case):
    model, data = build(case), aj.Counts(case["time"], np.array(case["count"], float))
    found = aj.log_likelihood(model, data, plan=aj.plan(model, data, tolerance=1e-2))
    assert abs(found - case["value"]) < 1e-2


@pytest.mark.slow
def test_all_three_kinds_of_data_in_a_changing_world():
    times, seen = [0, 0.7, 3, 3, 6, 9], [NAN, NAN, 1, 0, 5.5, NAN]
    deaths = aj.Extinctions([1, 3, 3, 3, 5, 5], times, [1, 1, 1, 1, 1, 0], seen)
    data = aj.Counts([0, 1, 3], [4, 6, 3]), deaths

    def model(b):
        return aj.Catastrophes(aj.Stages(aj.Ricker(b, 0.6, 0.1), [2], {"d": [1.5]}), 0.2, 0.5)

    def want(b):
        falls = dense.catastrophes(80, 0.2, 0.5)
        early, late = (dense.generator(80, b, d, alpha=0.1) + falls for d in (0.6, 0.9))

        def over(a, b):
            switch = np.clip(2, a, b)
            return linalg.expm(early * (switch - a)) @ linalg.expm(late * (b - switch))

        dead = {t: over(0, t)[:, 0] for t in (1, 3, 5.5, 6, 9)}
        chances = [over(0, 1)[4, 6], over(1, 3)[6, 3], early[1, 0], (over(0, 0.7) @ early)[3, 0]]
        chances += [dead[3][3] - dead[1][3], dead[3][3], dead[6][5] - dead[5.5][5], 1 - dead[9][5]]
        return np.log(chances).sum()

    plan = aj.plan(model(1), data, tolerance=1e-6)
    value, slope = jax.value_and_grad(lambda b: aj.log_likelihood(model(b), data, plan=plan))(1.0)
    assert abs(value - want(1)) < 1e-6
    assert_close(slope, (want(1.0001) - want(0.9999)) / 2e-4, 1e-4)


@pytest.mark.slow
def test_fields_that_vary_by_row_and_establishments():
    d, times = np.array([1.0, 1, 2]), np.array([0.5, 2, 1])
    data = aj.Extinctions(1, times, [1, 0, 1])
    plan = aj.plan(aj.Linear(0, d), data, tolerance=1e-8)
    found = jax.jit(lambda d, data: aj.log_likelihood(aj.Linear(0, d), data, plan=plan))
    for rates in (d, d + np.array([0, 0.1, 0.2])):
        want = np.log(rates[0] * rates[2]) - rates @ times
        assert_close(
            [found(rates, data), aj.log_likelihood(aj.Linear(0, rates), data, plan=plan)],
            want,
            1e-7,
        )
    data = aj.Establishments(1, [1, 1, 0], 2)
    plan = aj.plan(aj.Linear(1, 1), data)
    planned = jax.jit(
        jax.value_and_grad(lambda b: aj.log_likelihood(aj.Linear(b, 1), data, plan=plan))
    )
    assert_close(planned(3.0), [np.log(9 / 64), 2 / 3 - 3 / 4], 1e-10)
    assert_close(planned(0.0), [-np.inf, 0], 0)
    assert plan.error(aj.Linear(9, 1)) == 0


def test_other_data_give_nan_under_a_trace():
    model, data = aj.Linear(0, np.log(2)), aj.Counts([0, 1], [2, 1])
    plan = aj.plan(model, data)
    planned = jax.jit(lambda data: aj.log_likelihood(model, data, plan=plan))
    assert_close(planned(data), np.log(1 / 2), 1e-3)
    assert np.isnan(planned(aj.Counts([0, 1], [900, 400])))


def test_mistakes(plan):
    with pytest.raises(ValueError, match="for other data"):
        aj.log_likelihood(noisy(X), aj.Counts(TIME, np.array(COUNT) + 1), plan=plan)
    with pytest.raises(ValueError, match=r"is for Observed\(Fluctuating\(Ricker\)\), not Linear"):
        aj.log_likelihood(aj.Linear(1, 1), DATA, plan=plan)
    with pytest.raises(TypeError, match="without n_max or a tolerance"):
        aj.log_likelihood(noisy(X), DATA, plan=plan, n_max=50)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda x: aj.plan(noisy(x), DATA))(X)
    with pytest.raises(ValueError, match=r"b = -0\.9 must be"):
        aj.plan(noisy(-X), DATA)
