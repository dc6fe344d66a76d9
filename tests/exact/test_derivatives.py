"""The adjoint, and the orders and modes that stand on it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy.linalg import expm

import alleejax as aj
from tests import oracle
from tests.support import assert_close

SIZES = np.arange(61)


class Weighted(aj.Model):
    """Births of n·exp(Σ w_k cos(k ln n)), which are NaN at 0 but for the mask."""

    weights: jax.Array = aj.field(shared=True)
    K: jax.Array
    jumps = (1, -1)

    def rates(self, n):
        births = n * jnp.exp(self.weights @ jnp.cos(jnp.arange(20) * jnp.log(n)))
        return jnp.where(n > 0, births, 0), n * n / self.K


def generator(x):
    """Of `Weighted`, at the weights x[:20] and K = x[20]. Complex x give derivatives."""
    n = SIZES[1:]
    births = np.r_[0, n * np.exp(np.cos(np.outer(np.log(n), np.arange(20))) @ x[:20])]
    q = np.diag(births[:-1], 1) + np.diag(n * n / x[20], -1)
    return q - np.diag(q.sum(axis=1))


def reaching(q, goal):
    return np.linalg.solve(-q[1:goal, 1:goal], q[1:goal, goal])


DATA = aj.Counts([0, 1, 3], [3, 6, 2]), aj.Extinctions(2, [4, 9], [1, 1], [np.nan, 7])
QUANTITIES = {
    "log_mte": (lambda m: aj.log_mte(m, 3), lambda q: np.linalg.solve(-q[1:, 1:], np.ones(60))[2]),
    "log_establishment": (lambda m: aj.log_establishment(m, 2, 9), lambda q: reaching(q, 9)[1]),
    "log_likelihood": (
        lambda m: aj.log_likelihood(m, DATA),
        lambda q: (
            expm(q)[3, 6]
            * expm(2 * q)[6, 2]
            * (q @ expm(4 * q))[2, 0]
            * (expm(9 * q) - expm(7 * q))[2, 0]
        ),
    ),
}


@pytest.mark.parametrize("name", QUANTITIES)
def test_reverse_mode_in_many_weights(name):
    (ours, dense), x = QUANTITIES[name], np.r_[np.sin(np.arange(20)) / 9, 5.0]
    value, gradient = eqx.filter_value_and_grad(ours)(Weighted(x[:20], x[20]))
    want = np.log([dense(generator(x + 1e-20j * step)) for step in np.eye(21)])
    assert_close(value, want[0].real, 1e-10)
    assert_close(np.r_[gradient.weights, gradient.K], want.imag * 1e20, 1e-9)


def linear_cdf(b, d, t):
    growth = mp.exp((b - d) * t)
    return (d * (growth - 1) / (b * growth - d)) ** 3


@pytest.mark.slow
def test_forward_mode_and_the_hessian_of_a_risk():
    def log_cdf(x):
        return aj.ExtinctionTime(aj.Linear(x[0], x[1]), 3).log_cdf(x[2])

    def exact(*orders):
        return mp.diff(lambda *x: mp.log(linear_cdf(*x)), tuple(x), tuple(sum(orders)))

    x, unit = np.array([0.7, 2.0, 1.5]), np.eye(3, dtype=int)
    assert_close(jax.jacfwd(log_cdf)(x), [exact(i) for i in unit], 1e-10)
    assert_close(jax.hessian(log_cdf)(x), [[exact(i, j) for i in unit] for j in unit], 1e-8)


def test_the_gradient_of_a_quantile():
    slopes = jax.grad(lambda x: aj.ExtinctionTime(aj.Linear(0, x[0]), 3).quantile(x[1]))(
        np.array([2, 0.3])
    )
    want = [
        mp.diff(lambda d, q: -mp.log(1 - mp.cbrt(q)) / d, (2, 0.3), k) for k in [(1, 0), (0, 1)]
    ]
    assert_close(slopes, want, 1e-9)


def test_the_fallbacks_gradient_after_the_early_deaths():
    def exact(mu):
        chain = oracle.cooperative(mu, 0.25, 1, 0.02)
        few, many = (oracle.mean_time(chain, n0, 150) for n0 in (1, 35))
        return mp.log(few / many**2)  # the chance to establish, times the rate of dying then

    def log_prob(mu):
        return aj.ExtinctionTime(aj.Cooperative(mu, 0.25, 1, 0.02), 1).log_prob(500.0)

    value, slope = jax.value_and_grad(log_prob)(3.0)
    assert value < -25
    assert_close([value, slope], [exact(3), mp.diff(exact, 3)], 1e-8)


@pytest.mark.slow
def test_an_interval_on_a_plateau_and_its_gradient_under_jit():
    def exact(b):
        early, late = ((mp.exp((b - 1) * t) - 1) / (b * mp.exp((b - 1) * t) - 1) for t in (20, 43))
        return mp.log(late - early)

    data = aj.Extinctions(1, [43], True, [20])
    got = jax.jit(
        jax.value_and_grad(lambda b: aj.log_likelihood(aj.Linear(b, 1), data, n_max=200))
    )(2.0)
    assert_close(got, [exact(mp.mpf(2)), mp.diff(exact, 2)], 1e-9)


@pytest.mark.slow
def test_searches_and_hessians_under_jit():
    def everything(d):
        law = aj.ExtinctionTime(aj.Linear(0, d), 3, n_max=80)
        return law.quantile(0.3), aj.minimum_viable_population(aj.Linear(0, d), 1.5, n_max=80)

    viable = np.ceil(np.log(0.05) / np.log1p(-np.exp(-3)))
    assert_close(jax.jit(everything)(2.0), [-np.log1p(-(0.3 ** (1 / 3))) / 2, viable], 1e-9)
    curvature = jax.jit(
        jax.grad(jax.grad(lambda d: aj.ExtinctionTime(aj.Linear(0.7, d), 3, n_max=60).log_cdf(1.5)))
    )
    assert_close(curvature(2.0), mp.diff(lambda d: mp.log(linear_cdf(0.7, d, 1.5)), 2, 2), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("t", [600.0, 3000.0])
def test_a_slope_that_overflows_spares_the_value_and_the_other_slopes(t):
    """A lone individual can only die. Any births at all would let it found a lasting population."""
    model = aj.Cooperative(mu=0, lam=2, gamma=2, beta=0.01)
    log, slopes = jax.value_and_grad(lambda m: aj.ExtinctionTime(m, 1).log_survival(t))(model)
    assert_close([log, slopes.gamma, slopes.lam], [-2 * t, -t, 0], 1e-9)
    assert not slopes.mu < 1e100


def test_the_slope_in_a_rare_arrival_counts_all_that_follows_it():
    """log P(0 → 0) is −immigration · ∫ P(one arrival's line is alive) dt."""
    b, t = np.array([[0.9], [1.5], [0.5]]), np.array([[30], [4], [1e6]])
    arrivals = np.array([0, 1e-30, 1e-12, 1e-8, 1e-5, 1e-3]) + 0 * b
    slopes = jax.grad(lambda x: aj.log_transition(aj.Linear(b, 1, x), 0, 0, t).sum())(arrivals)
    assert_close(slopes, -np.log((b * np.exp((b - 1) * t) - 1) / (b - 1)) / b, 1e-8)


def test_the_survival_has_a_slope_where_nothing_dies():
    b, t = np.array([0.5, 2.0]), 4.0
    log, slopes = jax.value_and_grad(
        lambda d: aj.ExtinctionTime(aj.Linear(b, d), 1).log_survival(t).sum()
    )(np.zeros(2))
    assert_close([log, *slopes], [0, *(np.expm1(-b * t) / b)], 1e-9)
