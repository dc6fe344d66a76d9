"""Releases, takes and culls, against the references, dense matrices and the simulator."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import alleejax as aj
from tests import dense
from tests.support import REFERENCE, assert_close, build, column, families

R, TOP = aj.Ricker(1.0, 0.6, 0.06), 120
Q = dense.generator(TOP, 1.0, 0.6, alpha=0.06)
AT, ADD, SURVIVAL = [0.0, 1.5, 3.0, 4.0], [3, -2, 5, -4], [1.0, 0.6, 0.8, 0.9]
MANAGED = aj.Pulses(R, AT, add=ADD, survival=SURVIVAL)


def by_matrices(t, n0=2, target=1, q=Q, survival=SURVIVAL):
    """The distribution at t. The last release is at 3."""
    p, now = np.eye(len(q))[n0], 0
    for at, add, lives in zip(AT, ADD, survival, strict=True):
        if at < t:
            floor = target if at > 3 else -1
            p, now = p @ dense.over(q, at - now, floor) @ dense.pulse(TOP, add, lives, floor), at
    return p @ dense.over(q, t - now, target if t > 3 else -1)


def mean_by_matrices(**how):
    alive = by_matrices(3 + 1e-13, **how)[2:] @ linalg.solve(
        -Q[2:, 2:], 1 - linalg.expm(Q[2:, 2:]).sum(axis=1)
    )
    return 3 + alive + by_matrices(4 + 1e-13, **how) @ dense.mean_times(Q, 1)


@pytest.mark.parametrize(("model", "cases"), families("pulses"))
def test_reference_pulses(model, cases):
    n0, target = column(cases, "n0"), column(cases, "target")
    law = aj.ExtinctionTime(model, n0, target=target)
    assert_close(law.log_cdf(column(cases, "t")), column(cases, "log_cdf"), 1e-8)
    assert_close(aj.log_mte(model, n0, target=target), column(cases, "log_mte"), 1e-8)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(x, marks=[pytest.mark.slow] * (i != 4))
        for i, x in enumerate(REFERENCE["counts"])
    ],
    ids=lambda x: "-".join([x["model"], *x["wrappers"]]),
)
def test_reference_counts(case):
    data = aj.Counts(case["time"], np.array(case["count"], float), added=case.get("added"))
    assert_close(aj.log_likelihood(build(case), data), case["value"], 1e-8)


def test_nothing_is_lost_before_the_last_release_and_a_take_is_a_point_mass():
    law, ts = aj.ExtinctionTime(MANAGED, 2, target=1), np.array([0, 2, 3, 3.5, 4, 4.001, 9])
    risks = np.array([by_matrices(t)[:2].sum() * (t > 3) for t in ts])
    assert_close(np.exp(law.log_cdf(ts)), risks, 1e-9)
    assert_close(law.log_survival(ts), np.log1p(-risks), 1e-9)
    densities = [by_matrices(t)[2] * Q[2, 1] * (t > 3) for t in ts]
    assert_close(np.exp(law.log_prob(ts)), densities, 1e-9)
    levels = np.array([risks[3], (risks[4] + risks[5]) / 2, risks[6]])
    assert_close(law.quantile(levels), [3.5, 4, 9], 1e-6)


@pytest.mark.slow
def test_gradients_under_jit_also_at_a_survival_of_one():
    def results(survival):
        model = aj.Pulses(R, AT, add=ADD, survival=survival)
        risk = aj.ExtinctionTime(model, 2, target=1, n_max=100).log_cdf(9.0)
        return jnp.stack([risk, aj.log_mte(model, 2, target=1, n_max=100)])

    def expected(survival):
        return np.log(
            [by_matrices(9, survival=survival)[:2].sum(), mean_by_matrices(survival=survival)]
        )

    x, steps = np.array(SURVIVAL), 1e-5 * np.eye(4)
    slopes = [(3 * expected(x) - 4 * expected(x - h) + expected(x - 2 * h)) / 2e-5 for h in steps]
    assert_close(jax.jit(results)(x), expected(x), 1e-8)
    assert_close(jax.jit(jax.jacrev(results))(x), np.transpose(slopes), 1e-6)
    found = aj.elasticity(MANAGED, lambda model: aj.log_mte(model, 2, target=1))
    assert_close(found.survival, np.array(slopes)[:, 1] * x, 1e-6)
    assert (found.at.tolist(), found.add.tolist()) == (AT, ADD)


@pytest.mark.slow
def test_second_derivatives_of_a_cull():
    def risk(survival):
        model = aj.Pulses(aj.Linear(0, 0), [1], survival=survival)
        return aj.propagate(model, jnp.eye(5)[3], 2.0)[1]

    for s in (0.0, 0.4, 1.0):  # of 3s(1 − s)²
        assert_close(jax.jit(jax.hessian(risk))(s), 18 * s - 12, 1e-9)


def test_propagate_in_pieces_meets_each_pulse_once():
    p, times = np.eye(TOP + 1)[2], np.array([0, 0.1, 0.3, 1.5, 3, 4, 6])
    for start, end in itertools.pairwise(times):
        p = aj.propagate(MANAGED, p, end - start, time=start, target=1)
    assert_close(p, by_matrices(6), 1e-9)


@pytest.mark.slow
def test_transitions_establishment_and_the_spread():
    sizes = np.array([0, 3, 20])
    assert_close(
        aj.log_transition(MANAGED, 2, sizes, 5), np.log(by_matrices(5, target=-1)[sizes]), 1e-8
    )
    model, goal = aj.Pulses(aj.Linear(1, 1), [0, 1e-9], add=[2, 3]), np.array([4, 5, 10, 50])
    assert_close(aj.log_establishment(model, 0, goal), np.log(np.minimum(5 / goal, 1)), 1e-8)
    law = aj.ExtinctionTime(aj.Pulses(aj.Linear(0, 1), [3], add=2), 0)
    assert_close([law.log_mean(), law.log_std()], np.log([4.5, 1.25**0.5]), 1e-8)
    assert_close(aj.mte(aj.Pulses(aj.Linear(2, 1), [1e-9], survival=0), 5), 1e-9, 1e-12)


@pytest.mark.slow
def test_grids_of_releases_and_the_viable_size():
    add, d = np.arange(4.0)[:, None, None], np.array([1.0, 2.0])
    model = aj.Pulses(aj.Linear(0, d), [0], add=add)
    assert_close(aj.mte(model, 0), np.array([0, 1, 1.5, 11 / 6])[:, None] / d, 1e-9)
    of_one = jax.vmap(lambda k: aj.mte(aj.Pulses(aj.Linear(0, 1), [0], add=k), 0, n_max=20))
    assert_close(of_one(add.ravel()), [0, 1, 1.5, 11 / 6], 1e-9)
    # Each lasts to the time 1 with the chance 1/e, so 7 are needed. A release at 1 is too late.
    model = aj.Pulses(aj.Linear(0, 1), [0, 1], add=np.array([[0, 9], [3, 0], [8, 0]]))
    assert_close(aj.minimum_viable_population(model, 1.0), [7, 4, 0], 0)


@pytest.mark.slow
def test_pulses_nest_with_the_other_wrappers():
    transitions = [[0, 0.5], [0.5, 0]]
    inner = aj.Catastrophes(aj.Switching(R, {"b": [1, 0.5]}, transitions, start=0), 0.1, 0.5)
    model = aj.Stages(aj.Pulses(aj.Pulses(inner, [1], add=4), [1], survival=0.5), [2], {"d": [2]})
    falls, same = dense.catastrophes(60, 0.1, 0.5), np.eye(2)
    early, late = (
        dense.switching(
            [dense.generator(60, b, d, alpha=0.06) + falls for b in (1, 0.5)], transitions
        )
        for d in (0.6, 1.2)
    )
    p = linalg.expm(early)[2 * 3] @ np.kron(dense.pulse(60, 4) @ dense.pulse(60, 0, 0.5), same)
    p = p @ linalg.expm(early) @ linalg.expm(late * 2)
    assert_close(aj.ExtinctionTime(model, 3).log_cdf(4), np.log(p[:2].sum()), 1e-8)


def test_the_simulator_agrees():
    ts, key = [0, 1.5, 3, 3.5, 6], jax.random.key(0)
    counts = np.asarray(aj.simulate(key, MANAGED, 2, ts, runs=4000).count)
    for t, sample in zip(ts, counts.T, strict=True):
        p, n = by_matrices(t, target=-1), np.arange(TOP + 1)
        assert abs(sample.mean() - p @ n) <= 4 * np.sqrt((p @ n**2 - (p @ n) ** 2) / 4000)


@pytest.mark.slow
def test_simulated_extinction_times_and_exact_samples():
    key, ts = jax.random.key(1), np.array([3.5, 3.999, 4.001, 10, 30])
    risks = np.array([by_matrices(t, n0=0, target=0)[0] for t in ts])
    data = aj.simulate_extinction(key, MANAGED, 0, runs=4000)
    for times in (data.time, aj.ExtinctionTime(MANAGED, 0).sample(key, 300)):
        seen = (np.asarray(times)[:, None] <= ts).sum(axis=0)
        assert np.all(stats.binom(len(times), risks).cdf(seen) > 1e-4)
        assert np.all(stats.binom(len(times), risks).sf(seen - 1) > 1e-4)
    early = aj.simulate_extinction(key, aj.Pulses(R, [5], add=1), 0, runs=4, t_max=2.0)
    assert (early.extinct.any(), early.time.tolist()) == (False, [2] * 4)


@pytest.mark.slow
def test_extinction_times_as_data_with_and_without_a_plan():
    data = aj.Extinctions(0, [2, 3.5, 5, 8], [0, 1, 1, 0], [np.nan, np.nan, 1, np.nan])
    at = {t: by_matrices(t, n0=0, target=0) for t in (3.5, 5, 8)}
    want = np.log([at[3.5][1] * Q[1, 0], at[5][0], 1 - at[8][0]]).sum()
    assert_close(aj.log_likelihood(MANAGED, data), want, 1e-8)
    plan = aj.plan(MANAGED, data, tolerance=1e-6)
    assert abs(aj.log_likelihood(MANAGED, data, plan=plan) - want) < 1e-6


@pytest.mark.slow
def test_a_statement_leaves_out_the_pulses_past_each_horizon():
    model = aj.Pulses(R, [4, 10], add=5)
    found = aj.risk_statement(model, [3, 10, 30], n0=2, target=1, risk=0.9)
    once = dense.over(Q, 4)[2] @ dense.pulse(TOP, 5)
    twice = once @ dense.over(Q, 6) @ dense.pulse(TOP, 5)
    ends = dense.over(Q, 3, 1)[2], once @ dense.over(Q, 6, 1), twice @ dense.over(Q, 20, 1)
    assert_close(found.values["log_cdf"], np.log([p[:2].sum() for p in ends]), 1e-8)
    assert_close(found.values["log_mte"], np.log(10 + twice @ dense.mean_times(Q, 1)), 1e-8)
    assert not found.notes
    assert "pulse_survival[0]" in repr(found)
    assert "_origin" not in repr(found)
    late = aj.risk_statement(model, [3, 11, 30], n0=2, target=1, risk=0.9)
    assert "always looks good" in late.notes[0]


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: aj.Pulses(R, [1, 2], add=[1, 2, 3]), "needs the length 2"),
        (lambda: aj.Pulses(R, 1, add=1), "at must be a list"),
        (lambda: aj.Pulses(R, [1, 3, 2]), r"at\[2\] = 2 must be later than at\[1\]"),
        (lambda: aj.Pulses(R, [1, 2], add=[1, 2.5]), r"add\[1\] = 2.5 must be a whole"),
        (lambda: aj.Pulses(R, [1], survival=1.5), r"pulse_survival\[0\] = 1.5 must be"),
    ],
)
def test_mistakes(make, text):
    with pytest.raises(ValueError, match=text):
        aj.log_mte(make(), 5)


def test_what_has_no_meaning_says_so():
    for function in (aj.quasi_stationary, aj.stationary, aj.wkb.log_mte):
        with pytest.raises(ValueError, match="Pulses"):
            function(MANAGED)
    with pytest.raises(ValueError, match="no parameter 'add'"):
        aj.fit(MANAGED, aj.Counts([0, 1], [3, 4]), free="add")
