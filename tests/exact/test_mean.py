"""The mean time from the tables of the law, which statements of risk and quantiles use."""

import jax
import mpmath as mp
import numpy as np
import pytest

import alleejax as aj
from alleejax.exact.quantities._mean import solve_mean
from alleejax.models._grid import numbers
from tests import oracle
from tests.support import Signed, assert_close, column, families


def mean(model, n0, target=0, derivatives_in=()):
    return solve_mean(model, numbers(n0=n0, target=target), derivatives_in)


@pytest.mark.parametrize(("model", "cases"), families("log_mte")[:4])
def test_known_means(model, cases):
    found = mean(model, column(cases, "n0"), column(cases, "target", 0))
    assert_close(found.log, column(cases, "value"), 1e-10)


@pytest.mark.parametrize(("beta", "top"), [(0.06, 300), (0.002, 4000)])
def test_slopes_of_an_enormous_mean(beta, top):
    given = {"mu": 20, "lam": 2, "gamma": 25, "beta": beta}
    found = mean(aj.Cooperative(**given), 40, target=3, derivatives_in=("gamma", "beta"))

    def log_mean(**moved):
        return mp.log(oracle.mean_time(oracle.cooperative(**given | moved), 40, top, target=3))

    step = mp.mpf("1e-20")
    slopes = [(log_mean(**{k: given[k] + step}) - log_mean()) / step for k in ("gamma", "beta")]
    assert_close(found.log, float(log_mean()), 1e-12)
    np.testing.assert_allclose(found.derivatives, np.array(slopes, float), rtol=1e-10)


def test_a_grid_on_both_sides_of_the_critical_point():
    b = np.array([0, 0.5, 1 - 1e-4, 1, 1.2, -1])  # the third needs too long a table
    found = mean(aj.Linear(b, 1), 1, derivatives_in=("b",))
    low, time = b[1:3], -np.log1p(-b[1:3]) / b[1:3]
    assert_close(found.log, [0, *np.log(time), np.inf, np.inf, np.nan], 1e-10)
    assert_close(found.derivatives[:3, 0], [0.5, *((1 / (1 - low) / time - 1) / low)], 1e-8)
    assert found.status.tolist() == [0] * 5 + [aj.Status.BAD_PARAMETER]


def test_a_start_that_cannot_grow_has_a_finite_mean():
    found = mean(aj.Cooperative(mu=0, lam=1, gamma=2, beta=0), [0, 1, 2])
    assert_close(found.log, [-np.inf, np.log(0.5), np.inf], 1e-12)


def test_a_rate_of_0_that_leads_to_an_enormous_mean():
    found = mean(
        aj.Cooperative(mu=0, lam=2, gamma=2, beta=0.001), 1, derivatives_in=("gamma", "mu")
    )
    assert_close([found.log, found.derivatives[0]], [np.log(0.5), -0.5], 1e-12)


def test_a_bad_rate_counts_only_within_reach():
    found = mean(Signed(0.5, [8, 8.5]), 3, derivatives_in=("K",))
    chain = oracle.single_step(lambda n: n / 2 * (1 - n / 8), lambda n: n)
    assert_close(found.log, [oracle.log_mte(chain, 3, top=8), np.nan], 1e-12)
    assert found.status.tolist() == [0, aj.Status.BAD_RATE]


def test_float32(float32):
    found = mean(aj.Cooperative(mu=50, lam=2, gamma=25, beta=0.06), 100, derivatives_in=("mu",))
    assert found.log.dtype == found.derivatives.dtype == np.float32
    assert_close(found.log, oracle.log_mte(oracle.cooperative(50, 2, 25, 0.06), 100, 300), 1e-5)


def test_the_elasticities_of_a_statement_are_those_of_the_closed_forms():
    b, d, t = 0.5, 1.5, 2.0
    found = aj.risk_statement(aj.Linear(b, d), t, n0=1).values
    quantities = {
        "elasticity": lambda b, d: -mp.log(1 - b / d) / b,
        "risk_elasticity": lambda b, d: oracle.linear_transition(b, d, 1, 0, t),
    }
    for prefix, f in quantities.items():
        step = mp.mpf("1e-20")
        for name, moved in {"b": (b + b * step, d), "d": (b, d + d * step)}.items():
            want = mp.log(f(*map(mp.mpf, moved)) / f(mp.mpf(b), mp.mpf(d))) / step
            assert_close(found[f"{prefix}_{name}"], float(want), 1e-9)
        assert found[f"{prefix}_immigration"] == 0


@pytest.mark.slow
def test_a_quantile_under_jit_of_a_law_from_outside_it():
    law = aj.ExtinctionTime(aj.Linear(0, 2), 1, n_max=8)
    assert_close(jax.jit(lambda q: law.quantile(q))(0.5), np.log(2) / 2, 1e-9)
