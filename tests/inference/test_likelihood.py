import jax
import mpmath as mp
import numpy as np
import pytest
from scipy.linalg import expm

import alleejax as aj
from tests import oracle
from tests.support import assert_close

NAN = np.nan


def law(values, t):
    return expm(t * np.array(oracle.generator(oracle.cooperative(*values), 50).tolist(), float))


def test_exact_interval_and_censored_rows_mix_and_fields_vary_by_row():
    gamma = np.array([1, 1, 2, 2, 1, 1])
    data = aj.Extinctions(
        [3, 5, 3, 8, 3, 3], [2, 9, 4, 6, 2, 2], [1, 1, 1, 0, 1, 1], [NAN, 5, 0, NAN, NAN, 2]
    )
    one, two = (1.5, 1, 1, 0.3), (1.5, 1, 2, 0.3)
    chances = [
        law(one, 2)[3, 1] ** 3,
        law(one, 9)[5, 0] - law(one, 5)[5, 0],
        law(two, 4)[3, 0],
        1 - law(two, 6)[8, 0],
    ]
    assert_close(
        aj.log_likelihood(aj.Cooperative(1.5, 1, gamma, 0.3), data), np.log(chances).sum(), 1e-10
    )


def test_intervals_that_are_narrow_far_out_or_on_a_plateau():
    data = aj.Extinctions(1, [1 + 2**-40, 501], True, [1, 500])
    assert_close(
        aj.log_likelihood(aj.Linear(0, 1), data),
        -1 - 40 * np.log(2) - 500 + np.log1p(-np.exp(-1)),
        1e-11,
    )
    # Half of these die early, and the others hardly ever: the CDF is flat to 1e-9 here.
    with mp.workdps(50):
        cdf = [(mp.exp(t) - 1) / (2 * mp.exp(t) - 1) for t in (20, 23)]
    got = aj.log_likelihood(aj.Linear(2, 1), aj.Extinctions(1, [23], True, [20]))
    assert_close(got, mp.log(cdf[1] - cdf[0]), 1e-9)


def test_counts_in_any_order_with_gaps_and_a_tuple_of_data_sets():
    counts = aj.Counts([3, 0, 1, 0, 2, 2.5], [4, 5, NAN, 2, 0, 0], ["a", "a", "a", "b", "b", "b"])
    b = np.array([9, 0.5, 9, 0.2, 9, 9])
    want = mp.log(
        oracle.linear_transition(0.5, 1, 5, 4, 3) * oracle.linear_transition(0.2, 1, 2, 0, 2)
    )
    assert_close(aj.log_likelihood(aj.Linear(b, 1), counts), want, 1e-10)
    founded = aj.Establishments([1, 2, 1], [1, 0, 1], 5)
    alone = np.log(16 / 31) * 2 + np.log(7 / 31)
    pair = aj.Counts([0, 3], [5, 4])
    assert_close(
        aj.log_likelihood(aj.Linear(2, 1), (founded, pair)),
        alone + mp.log(oracle.linear_transition(2, 1, 5, 4, 3)),
        1e-10,
    )


@pytest.mark.slow
def test_traced_data_and_a_gradient_for_each_row():
    data = aj.Counts([0, 1, 2, 4], [5, 5, 5, NAN])
    got = jax.jit(jax.grad(lambda b, data: aj.log_likelihood(aj.Linear(b, 1), data, n_max=60)))(
        np.full(4, 0.5), data
    )
    want = mp.diff(lambda b: mp.log(oracle.linear_transition(b, 1, 5, 5, 1)), 0.5)
    assert_close(got, [want, want, 0, 0], 1e-9)


def test_mistakes():
    with pytest.raises(ValueError, match="as many axes"):
        aj.log_likelihood(aj.Linear([[1], [2]], 1), aj.Counts([0, 1], [2, 3]))
    with pytest.raises(ValueError, match=r"row 1: last_seen = 5 is later"):
        aj.log_likelihood(aj.Linear(1, 1), aj.Extinctions(2, [9, 3], True, 5))
    with pytest.raises(ValueError, match="b = -1"):
        aj.log_likelihood(aj.Linear(-1, 1), aj.Counts([0, 1], [2, 3]))
    with pytest.raises(TypeError, match="data must be"):
        aj.log_likelihood(aj.Linear(1, 1), [1, 2])
    assert aj.log_likelihood(aj.Linear(1, 1), aj.Counts([0], [2])) == 0
