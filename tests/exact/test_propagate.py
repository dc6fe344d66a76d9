"""`propagate` and its derivatives, against dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import alleejax as aj
from tests import dense
from tests.support import Signed, assert_close

TOP = 40
START = stats.poisson(25).pmf(np.arange(TOP + 1))
SWITCHES = [[0, 0.3], [0.9, 0]]


def ricker(b, d=0.4):
    return dense.generator(TOP, b, d, 0.02, 0.03, 0)


def held(q, states):
    return np.where(np.arange(len(q))[:, None] < states, 0, q)


def test_a_grid_of_models_durations_and_targets():
    b, duration, target = np.array([0.5, 3]), np.array([0, 1e-3, 2, 1e6]), np.array([0, 5])
    model = aj.Fluctuating(aj.Ricker(b[:, None, None], 0.4, 0.03), 0.02)
    found = aj.propagate(model, START, duration[:, None], target=target)
    assert found.shape == (2, 4, 2, TOP + 1)
    assert found.min() >= 0
    for i, j, k in np.ndindex(2, 4, 2):
        want = START @ linalg.expm(held(ricker(b[i]), target[k] + 1) * min(duration[j], 1e5))
        assert_close(found[i, j, k], want, 1e-10)


def test_a_strong_drift_takes_more_steps_up_to_the_bound():
    start, deaths = np.eye(2001)[-1], aj.Linear(0, 1)
    want = stats.binom(2000, np.exp(-1)).pmf(np.arange(2001))
    assert_close(aj.propagate(deaths, start, 1), want, 1e-10)
    assert np.isnan(aj.propagate(deaths, start, 1, max_steps=8)).all()


def test_jumps_of_several_lengths_and_their_losses_at_the_top():
    def dense_one(x):
        n, q = np.arange(13.0), np.zeros((13, 16))
        q[np.arange(13), np.arange(13) + 3] = x * n
        q[np.arange(2, 13), np.arange(11)] = 0.2 * n[2:] * (n[2:] - 1) / 2
        return np.eye(13)[5] @ linalg.expm(q[:, :13] - np.diag(q.sum(axis=1)))

    def own(x):
        return aj.propagate(aj.Reactions({"X -> 4X": x, "2X -> 0": 0.2}), np.eye(13)[5], 1)

    assert_close(own(0.3), dense_one(0.3), 1e-10)
    assert_close(jax.jacrev(own)(0.3), (dense_one(0.30001) - dense_one(0.29999)) / 2e-5, 1e-7)


def in_every_wrapper(x, start, time=0.5):
    """x has the births, a factor on deaths, its time, a frequency, a survival and the duration."""
    model = aj.Switching(aj.Ricker(x[0], 0.4, 0.03), {"births": [1, 0.5]}, SWITCHES)
    model = aj.Stages(model, x[2][None], {"d": x[1][None]})
    model = aj.Catastrophes(aj.Fluctuating(model, 0.02), x[3], x[4])
    return aj.propagate(model, start, x[5], time=time, target=2)


def in_dense_matrices(x, start):
    def exponential(d, duration):
        falls = dense.catastrophes(TOP, x[3], x[4])
        q = dense.switching([ricker(k * x[0], d) + falls for k in (1, 0.5)], SWITCHES)
        return linalg.expm(held(q, 6) * duration)

    before, after = exponential(0.4, x[2] - 0.5), exponential(0.4 * x[1], 0.5 + x[5] - x[2])
    return (start.ravel() @ before @ after).reshape(start.shape)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_every_wrapper_with_its_derivatives(mode):
    x, start = np.array([1.5, 2, 1.2, 0.3, 0.6, 2]), np.outer(START, [0.3, 0.7])
    assert_close(in_every_wrapper(x, start), in_dense_matrices(x, start), 1e-10)
    in_x, in_start = jax.jit(mode(in_every_wrapper, (0, 1)))(x, start)
    for i, h in enumerate(1e-5 * np.eye(6)):
        want = (in_dense_matrices(x + h, start) - in_dense_matrices(x - h, start)) / 2e-5
        assert_close(in_x[..., i], want, 1e-8)
    unit = np.eye(2 * TOP + 2)[21].reshape(start.shape)
    assert_close(in_start[..., 10, 1], in_dense_matrices(x, unit), 1e-10)


@pytest.mark.slow
def test_a_scan_has_a_hessian_and_a_batch():
    """One individual lives through the years with the chance exp(−Σ d)."""

    def alive(rates):
        def over_year(p, d):
            return aj.propagate(aj.Linear(0, d), p, 1), None

        return jax.lax.scan(over_year, jnp.array([0.0, 1]), rates)[0][1]

    rates = np.array([0.1, 0, 0.5])
    assert_close(jax.jit(jax.hessian(alive))(rates), np.full((3, 3), np.exp(-0.6)), 1e-9)
    gradients = jax.jit(jax.vmap(jax.grad(alive)))(np.stack([rates, 2 * rates]))
    assert_close(gradients, -np.exp([[-0.6], [-1.2]]), 1e-9)
    assert_close(jax.grad(lambda t: aj.propagate(aj.Linear(0, 2), [0, 1], t)[1])(0.0), -2, 1e-9)


def test_float32(float32):
    found = aj.propagate(aj.Fluctuating(aj.Ricker(1.5, 0.4, 0.03), 0.02), START, 3)
    assert found.dtype == np.float32
    assert_close(found, START @ linalg.expm(3 * ricker(1.5)), 1e-5)


@pytest.mark.slow
def test_bad_input():
    deaths = aj.Linear(0, 1)
    for model, arguments, message in [
        (deaths, ([0.5, -0.5], 1), "entry -0.5, which is no chance"),
        (deaths, ([0, 1], -1), "duration = -1 must be"),
        (deaths, (1, 1), "axis for the sizes"),
        (aj.Linear(0, -1), ([0, 1], 1), "d = -1 must be"),
        (Signed(1, 2.5), ([0, 1, 0, 0, 0], 1), "a rate is negative"),
        (aj.Switching(deaths, {"d": [1, 2]}, SWITCHES), ([0, 0, 1], 1), "for the environment"),
    ]:
        with pytest.raises(ValueError, match=message):
            aj.propagate(model, *arguments)
    with pytest.warns(RuntimeWarning, match="1 of 2 points"):
        found = aj.propagate(aj.Linear(0, [1, np.nan]), [0, 1], 1)
    assert_close(found[:, 1], [np.exp(-1), np.nan], 1e-10)
    slope = jax.grad(lambda t: aj.propagate(aj.Linear(0, [1, np.nan]), [0, 1], t)[0, 1])(1.0)
    assert_close(slope, -np.exp(-1), 1e-9)
