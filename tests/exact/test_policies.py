"""Optimal policies, against the references, a search over all policies, and fixed schedules."""

import itertools

import jax
import numpy as np
import pytest

import alleejax as aj
from tests import dense
from tests.support import REFERENCE, assert_close, build

R = aj.Ricker(1.0, 0.7, 0.06)
LATE = pytest.mark.filterwarnings("ignore:.*always looks good")


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(x, marks=[pytest.mark.slow] * (i < 3))
        for i, x in enumerate(REFERENCE["policies"])
    ],
)
def test_reference_policies(case):
    options = {name: case[name] for name in ("choices", "price", "stock", "target")}
    policy, n0 = aj.optimal_policy(build(case), case["at"], case["horizon"], **options), case["n0"]
    assert abs(policy.value(n0) - case["value"]) < 1e-9
    assert_close(
        np.exp(policy.log_risk(n0)) + case["price"] * policy.added(n0), case["value"], 1e-9
    )
    assert policy.add.ndim == 2 + (case["stock"] is not None)


@pytest.mark.slow
def test_it_is_the_best_of_all_policies():
    """Three individuals die, and two decisions are made. Sizes stay under 6."""
    q, choices, price = dense.generator(6, 0, 0.5), [-1, 0, 1], 0.08
    n, first, second = np.arange(7), dense.over(q, 0.5), dense.over(q, 3)

    def value(early, late):
        p, added = first[3], 0
        for rule, gap in ((early, first), (late, second)):
            add = np.maximum(np.pad(rule, (0, 7 - len(rule))), -n)
            p, added = p @ np.eye(7)[n + add] @ gap, added + p @ add
        return p[0] + price * added

    rules = (itertools.product(choices, repeat=sizes) for sizes in (4, 5))
    best = min(itertools.starmap(value, itertools.product(*rules)))
    policy = aj.optimal_policy(aj.Linear(0, 0.5), [0.5, 1], 4, choices=choices, price=price)
    assert_close([policy.value(3), value(policy.add[0, :4], policy.add[1, :5])], best, 1e-11)
    assert policy.add[1, 0] >= 0  # taking from none is as good as doing nothing, and further from 0


@pytest.mark.slow
def test_no_schedule_beats_it_in_a_changing_world():
    seasons = aj.Stages(
        aj.Catastrophes(aj.Fluctuating(R, 0.01), 0.1, 0.6), [0.5], {"b": [0.6]}, period=1
    )
    model, at = aj.Pulses(seasons, [1.2, 6], add=[0, -2], survival=[0.8, 1]), [0, 1.5, 3]
    policy = aj.optimal_policy(model, at, 12, choices=[0, 2, 4], stock=6, target=1)
    # A last release gives each schedule the same time of grace.
    schedules = np.array(
        [x for x in itertools.product([0, 2, 4], repeat=3) if sum(x) <= 6 and x[-1]]
    )
    risks = aj.ExtinctionTime(aj.Pulses(model, at, add=schedules), 3, target=1).log_cdf(12)
    assert np.all(policy.log_risk(3) < risks + 1e-9)
    assert_close(np.log(policy._of_schedules(schedules.T, 3).risk), risks, 1e-8)
    assert np.all(policy.add <= np.arange(7))


@pytest.mark.slow
def test_gradients_grids_and_jit():
    def value(b, price=0.01, **more):
        return aj.optimal_policy(
            aj.Ricker(b, 0.7, 0.06), [0, 1, 2], 10, choices=[0, 3], price=price, **more
        ).value(4)

    slope = (value(1.00001) - value(0.99999)) / 2e-5
    assert_close(
        [jax.grad(value)(1.0), jax.jit(jax.grad(lambda b: value(b, n_max=90)))(1.0)], slope, 1e-7
    )
    with pytest.warns(RuntimeWarning, match="1 of 3 points"):
        assert_close(value(np.array([1, -1, 1.2])), [value(1.0), np.nan, value(1.2)], 1e-10)
    assert np.isnan(value(1.0, n_max=14))


@LATE
@pytest.mark.slow
def test_tiny_risks_keep_their_digits_and_any_start_is_served():
    policy = aj.optimal_policy(aj.Linear(0, 1), [0], 0.5, choices=[0, 10])
    starts = np.array([0, 30, 300])
    assert_close(policy.log_risk(starts), (starts + 10) * np.log(-np.expm1(-0.5)), 1e-9)
    ax = aj.plot.policy(policy, up_to=20)
    assert ax.collections[0].get_array().shape == (21, 1)


def test_a_late_release_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="always looks good"):
        aj.optimal_policy(aj.Linear(0, 1), [0.9], 1, choices=[0, 2])


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"model": aj.Switching(R, {"b": [1, 2]}, [[0, 1], [1, 0]])}, "environment is hidden"),
        ({"model": aj.Logistic(2, 1, 5000)}, "limit of 2,048"),
        ({"model": aj.Ricker(-1, 1, 1)}, "b = -1 must be"),
        ({"choices": [1, 2]}, "must include 0"),
        ({"choices": [0, 2.5]}, "no whole number"),
        ({"at": [2, 1]}, "times that rise"),
        ({"horizon": 2}, "after the last decision"),
        ({"stock": -1}, "stock = -1 must be"),
    ],
)
def test_mistakes(changes, text):
    with pytest.raises(ValueError, match=text):
        aj.optimal_policy(**{"model": R, "at": [1, 2], "horizon": 9, "choices": [0, 2]} | changes)
