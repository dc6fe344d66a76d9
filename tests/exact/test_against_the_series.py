"""The law in time against uniformisation in long doubles, over random models of each hard kind."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import alleejax as aj
from alleejax.exact.time._pade import APPROXIMANTS
from tests import oracle
from tests.support import assert_close

SIZES = np.arange(121.0)


class Tabled(aj.Model):
    """Any rates on 0…120, of single steps and of one more jump."""

    table: jax.Array = aj.field(shared=True)
    jumps: tuple = aj.field(static=True)

    def rates(self, n):
        return jnp.where(
            n <= SIZES[-1],
            self.table[:, jnp.minimum(n, SIZES[-1]).astype(int)],
            n * (np.array(self.jumps) < 0),
        )


def small_start(x, y):
    return {1: SIZES, -1: SIZES**2 / (40 + 30 * x) + (1 + y) * 8 * SIZES / (8 + SIZES)}


def sharp_front(x, y):
    return {1: 0.3 * x * SIZES**y, -1: 3 * SIZES**y}


def two_wells(x, y):
    return {1: SIZES * np.exp((0.4 + x) * np.sin(SIZES / (7 + y))) * (SIZES < 80), -1: SIZES}


def litters(x, y):
    return {1: 0.3 * x * SIZES, -1: SIZES + SIZES**2 / 40, 3: (0.2 + y) * SIZES * (SIZES < 60)}


def long_crashes(x, y):
    return {1: (1 + x) * SIZES, -1: 0.1 * SIZES, -30: (0.5 + y) * (SIZES / 35) ** 4}


# A far smaller rate would give chances below the range of long doubles.
SHARES = st.just(0.0) | st.floats(1e-12, 1)
KINDS = (
    small_start,
    sharp_front,
    two_wells,
    litters,
    pytest.param(long_crashes, marks=pytest.mark.slow),
)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=15)
@given(SHARES, SHARES, st.integers(1, 100), st.integers(1, 100), st.floats(-7, 3))
def test_both_tails_and_transitions(kind, x, y, n0, n1, log_t):
    by_jump, t = kind(x, y), np.exp(log_t)
    n0 = 1 + n0 % 4 if kind is small_start else n0
    jumps, rates = tuple(by_jump), np.array([*by_jump.values()])
    rates *= (SIZES + np.array(jumps)[:, None] <= SIZES[-1]) & (SIZES > 0)
    model, want = Tabled(table=rates, jumps=jumps), oracle.log_series(jumps, rates, n0, t, True)
    dying = np.sum(rates * (SIZES + np.array(jumps)[:, None] <= 0), axis=0)
    law = aj.ExtinctionTime(model, n0)
    got = [
        law.log_cdf(t),
        law.log_survival(t),
        law.log_prob(t),
        aj.log_transition(model, n0, n1, t),
    ]
    assert_close(got, [want[0], logsumexp(want[1:]), logsumexp(want, b=dying), want[n1]], 1e-9)


@pytest.mark.parametrize("degree", APPROXIMANTS)
def test_the_fallbacks_constants_are_pades(degree):
    above, below = mp.pade([1 / mp.factorial(k) for k in range(2 * degree)], degree - 1, degree)
    for z in (0, 1, -30):
        got = 2 * sum(r / (p - z) for p, r in zip(*APPROXIMANTS[degree], strict=True)).real
        top, bottom = (sum(c * z**k for k, c in enumerate(x)) for x in (above, below))
        assert_close(got, top / bottom, 1e-11)
