"""Exact results for several variables, against dense matrices and against one variable."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm

import alleejax as aj
from tests.lattice import Chain, Groups, difference, groups, summed_pivots

CASES = json.loads(Path(__file__).with_name("structured.json").read_text())["structured"]
START, slow = [2, 1], pytest.mark.slow


def built(case):
    values = {k: built(x) if k == "model" else x for k, x in case["params"].items()}
    return getattr(aj, case["model"])(**values)


@slow
@pytest.mark.parametrize("case", CASES, ids=[x["model"] for x in CASES])
def test_reference_cases(case):
    model, n0, t = built(case), case["n0"], case["t"]
    law = aj.ExtinctionTime(model, n0, target=case["target"])
    answers = {
        "log_mte": aj.log_mte(model, n0, target=case["target"]),
        "log_cdf": law.log_cdf(t),
        "log_survival": law.log_survival(t),
        "log_prob": law.log_prob(t),
    }
    if case["target"] == 0:  # the others ignore it, and each compiles
        answers["log_transition"] = aj.log_transition(model, n0, case["n1"], case["dt"])
        answers["log_establishment"] = aj.log_establishment(model, n0, case["goal"])
    for name, answer in answers.items():
        assert abs(answer - case[name]) < 1e-8, name


def test_mean_times_over_a_grid_of_models_and_starts():
    betas, starts = [1.0, 3.0, 1e6], [[2, 1], [0, 0], [4, 5]]
    found = aj.log_mte(Groups(np.array(betas)[:, None], 1), starts)
    with np.errstate(divide="ignore"):
        expected = [
            [np.log((x := groups(b, 1)).mean_times()[x.at(n)]) for n in starts] for b in betas
        ]
    assert_allclose(found, np.array(expected, float), rtol=1e-11)


def test_the_distribution_of_the_extinction_time():
    chain, ts = groups(3, 1), np.array([0.01, 2.0, 40.0])
    law, alive = aj.ExtinctionTime(Groups(3, 1), {"b": 1, "a": 2}), chain.is_alive
    rows = np.array([chain.over(t)[chain.at(START)] for t in ts])
    assert_allclose(law.log_cdf(ts), np.log(rows[:, 0]), rtol=1e-9)
    assert_allclose(law.log_survival(ts), np.log1p(-rows[:, 0]), rtol=1e-8)
    assert_allclose(law.log_prob(ts), np.log(rows[:, alive] @ chain.q[alive, 0]), rtol=1e-9)
    assert law.log_cdf(np.array([0.0, -1, -2])).tolist() == [-np.inf] * 3


@slow
def test_far_tails_quantiles_and_the_spread():
    chain, law = groups(3, 1), aj.ExtinctionTime(Groups(3, 1), START)
    q, i = chain.q[1:, 1:], chain.at(START) - 1
    values, vectors = np.linalg.eig(q)
    k = np.argmax(values.real)
    weight, rate = (vectors[i, k] * np.linalg.inv(vectors)[k].sum()).real, values[k].real
    ts = np.array([3e3, 1e6, 1e12])
    assert_allclose(law.log_survival(ts), np.log(weight) + rate * ts, rtol=1e-9)
    assert_allclose(law.log_prob(ts), np.log(-rate * weight) + rate * ts, rtol=1e-9)
    assert law.log_cdf(np.inf) == 0
    assert_allclose(chain.over(float(law.quantile(0.3)))[i + 1, 0], 0.3, rtol=1e-7)
    first = np.linalg.solve(-q, np.ones(len(q)))
    variance = 2 * np.linalg.solve(-q, first)[i] - first[i] ** 2
    assert_allclose(law.log_std(), np.log(variance) / 2, rtol=1e-8)
    stationary = aj.quasi_stationary(Groups(3, 1))
    expected = np.append(0, (left := np.linalg.inv(vectors)[k].real) / left.sum())
    assert_allclose(np.exp(stationary.log_pmf[:5, :6]).ravel(), expected, rtol=1e-8)
    assert_allclose(stationary.log_rate, np.log(-rate), rtol=1e-9)


@slow
def test_a_long_life_is_exponential():
    chain, law = groups(3e3, 1), aj.ExtinctionTime(Groups(3e3, 1), [4, 5])
    mean, lives = float(chain.mean_times()[-1]), np.array([1e-9, 1.0, 500.0])
    assert mean > 1e20
    assert_allclose(law.log_survival(mean * lives), -lives, rtol=1e-8)


class Shared(aj.StructuredModel):
    """Its total is `SIS`."""

    beta: jax.Array
    N: jax.Array
    variables = ("x", "y")
    jumps = ((1, 0), (0, 1), (-1, 0), (0, -1))

    def rates(self, n):
        births = self.beta * sum(n) * (self.N - sum(n)) / self.N
        return 0.3 * births, 0.7 * births, n[0], n[1]


@slow
def test_a_total_that_is_a_chain_by_itself_at_a_mean_time_beyond_the_floats():
    def of_both(beta):
        return aj.log_mte(Shared(beta, 60), [20, 30])

    def of_total(beta):
        return aj.log_mte(aj.SIS(beta, 1, 60), 50)

    found, expected = (jax.value_and_grad(f)(1e9) for f in (of_both, of_total))
    assert expected[0] > 1100
    assert_allclose(found, expected, rtol=1e-10)


@slow
def test_patches_from_no_dispersal_to_very_fast_dispersal():
    def rates(rate):
        def at(x, y):
            own = {
                (1, 0): 30 * x * (6 - x) / 6,
                (-1, 0): x,
                (0, 1): 20 * y * (6 - y) / 6,
                (0, -1): y,
            }
            return {k: max(w, 0) for k, w in own.items()} | {(-1, 1): rate * x, (1, -1): rate * y}

        return at

    dispersal = np.array([0, 1e-12, 1e-4, 1e5])
    matrix = dispersal[:, None, None] * (1 - np.eye(2))
    model = aj.Patches(aj.SIS(1, 1, 6), matrix, {"beta": [30, 20]})
    expected = [(x := Chain(rates(m), (21, 21))).mean_times()[x.at([5, 0])] for m in dispersal]
    assert_allclose(aj.log_mte(model, [5, 0]), np.log(np.array(expected, float)), rtol=1e-9)
    apart, ts = aj.Patches(aj.SIS(1, 1, 6), matrix[0], {"beta": [30, 20]}), np.array([[3.0], [1e5]])
    each = aj.ExtinctionTime(aj.SIS([30, 20], 1, 6), [5, 2]).log_cdf(ts).sum(axis=1)
    assert_allclose(aj.ExtinctionTime(apart, [5, 2]).log_cdf(ts[:, 0]), each, rtol=1e-8)


def test_propagate_with_a_jump_that_would_pass_zero():
    class Clumsy(aj.StructuredModel):
        rate: jax.Array
        variables = ("x", "y")
        jumps = ((-2, 1), (1, -1))

        def rates(self, n):
            return self.rate + 0 * n[0], n[1]

    chain = Chain(lambda x, y: {(-2, 1): 0.3, (1, -1): y}, (14, 14))
    found = aj.propagate(Clumsy(0.3), chain.unit([3, 1]).reshape(15, 15), 1.5)
    assert_allclose(found.ravel(), chain.over(1.5)[chain.at([3, 1])], atol=1e-12)
    cut = aj.propagate(Clumsy(0.3), np.ones((1, 1)), 1.5)
    assert_allclose(cut, [[np.exp(-0.3 * 1.5)]])


@slow
@pytest.mark.parametrize("quantity", ["mean", "risk", "far risk"])
def test_derivatives_under_jit(quantity):
    t = {"risk": 2.0, "far risk": 3e4}.get(quantity)

    def ours(beta):
        law = aj.ExtinctionTime(Groups(beta, 1), START, n_max={"a": 4, "b": 5})
        return law.log_mean() if t is None else law.log_cdf(t)

    def dense(beta):
        chain = groups(beta, 1)
        return float(
            np.log((chain.mean_times() if t is None else chain.over(t)[:, 0])[chain.at(START)])
        )

    value, first = jax.jit(jax.value_and_grad(ours))(12.0)
    assert_allclose(value, dense(12.0), rtol=1e-8)
    assert_allclose(first, difference(dense, 12.0, 1e-3), rtol=1e-5)
    if quantity != "far risk":
        second = difference(lambda x: difference(dense, x, 1e-2), 12.0, 1e-2)
        assert_allclose(jax.jit(jax.hessian(ours))(12.0), second, rtol=1e-4)


@slow
def test_a_bound_that_is_too_low_gives_nan_and_only_there():
    def mean(beta):
        return aj.log_mte(Groups(beta, 1, A=40, B=50), START, n_max=12)

    low, high = jax.jit(jax.vmap(mean))(jnp.array([1e-3, 3.0]))
    assert np.isnan(high) and abs(low - np.log(11 / 6)) < 1e-2
    assert aj.diagnose(Groups(3.0, 1, A=40, B=50), START, n_max=12) == aj.Status.TRUNCATED
    with pytest.raises(ValueError, match="needs n_max"):
        jax.jit(lambda beta: aj.log_mte(Groups(beta, 1), START))(1.0)


@slow
def test_switching():
    rates = np.array([[0, 0.5], [2, 0]])
    model = aj.Switching(Groups(3, 1), {"deaths": [1, 2.5]}, rates)
    good, bad = groups(3, 1), groups(3, 2.5)
    q = block_diag(good.q, bad.q) + np.kron(rates - np.diag(rates.sum(axis=1)), np.eye(30))
    first, alive = np.kron([0.8, 0.2], good.unit(START)), np.tile(good.is_alive, 2)
    assert_allclose(aj.mte(model, START), float(first @ summed_pivots(q, alive)), rtol=1e-9)
    end = first @ expm(2 * q)
    assert_allclose(
        aj.ExtinctionTime(model, START).log_cdf(2), np.log(end[~alive].sum()), rtol=1e-9
    )
    as_given = first.reshape(2, 5, 6).transpose(1, 2, 0)
    assert_allclose(aj.propagate(model, as_given, 2).transpose(2, 0, 1).ravel(), end, atol=1e-12)


def time_alive(chain, duration):
    """From each state, within the duration."""
    bordered = np.block([[chain.q, chain.is_alive[:, None]], [np.zeros((1, len(chain.q) + 1))]])
    return expm(bordered * duration)[:-1, -1]


@slow
def test_stages_and_an_uncertain_start():
    model, first, second = (
        aj.Stages(Groups(3, 1), [1.5], {"beta": [0.5]}),
        groups(3, 1),
        groups(1.5, 1),
    )
    chances = (first.unit(START) + first.unit([0, 3])) / 2
    start = aj.InitialDistribution(chances.reshape(5, 6), time=0.5)
    expected = chances @ (time_alive(first, 1) + first.over(1) @ second.mean_times())
    assert_allclose(aj.mte(model, start), float(expected), rtol=1e-9)
    risk = (chances @ first.over(1) @ second.over(2))[0]
    assert_allclose(aj.ExtinctionTime(model, start).log_cdf(3), np.log(risk), rtol=1e-9)
    partly_lost = aj.InitialDistribution(np.full((5, 6), 1 / 30))
    assert aj.ExtinctionTime(model, partly_lost).quantile(0.03) == 0


@slow
def test_seasons():
    model = aj.Stages(Groups(6, 1), [0.7], {"births": [0.2]}, period=2)
    summer, winter = groups(6, 1), groups(1.2, 1)
    year, i = summer.over(0.7) @ winter.over(1.3), summer.at(START)
    within = time_alive(summer, 0.7) + summer.over(0.7) @ time_alive(winter, 1.3)
    expected = np.linalg.solve(np.eye(29) - year[1:, 1:], within[1:])[i - 1]
    assert_allclose(aj.mte(model, START), expected, rtol=1e-8)
    rows = [np.linalg.matrix_power(year, k) @ summer.over(0.7) @ winter.over(0.3) for k in (1, 900)]
    found = aj.ExtinctionTime(model, START).log_survival(np.array([3.0, 1801.0]))
    assert_allclose(found, np.log([x[i, 1:].sum() for x in rows]), rtol=1e-8)


@slow
def test_a_population_that_may_grow_for_ever():
    model = aj.LifeCycle([[0, 0], [0.6, 0.5]], [[0, 3], [0, 0]])
    # An adult's line dies with q = 0.5/(0.5 + 3 × 0.6 (1 − q)), whose least root is 0.5/1.8.
    assert_allclose(aj.log_establishment(model, [0, 1], np.inf), np.log(1 - 0.5 / 1.8))
    assert aj.log_mte(model, [0, 1]) == np.inf
    risks = aj.ExtinctionTime(model, [0, 1]).log_cdf(np.array([100, np.inf]))
    assert_allclose(risks, np.log(0.5 / 1.8), rtol=1e-8)


def test_the_branching_equation_for_the_killer_whale():
    """The matrix is Brault and Caswell's (1993), as in Caswell (2001)."""
    survival = np.diag([0, 0.9111, 0.9534, 0.9804]) + np.diag([0.9775, 0.0736, 0.0452], -1)
    fecundity = np.zeros((4, 4))
    fecundity[0] = 0, 0.0043, 0.1132, 0
    lives = np.exp(aj.log_establishment(aj.LifeCycle(survival, fecundity), np.eye(4), np.inf))
    assert_allclose(1 - lives, [0.579966078, 0.570297778, 0.494966215, 1], atol=1e-9)


def test_the_branching_equation_for_one_variable():
    def log_chance(b):
        return aj.log_establishment(aj.Linear(b, 1), 1, np.inf)

    assert_allclose(log_chance(np.array([0.5, 1, 4])), [-np.inf, -np.inf, np.log(0.75)])
    assert_allclose(jax.grad(log_chance)(4.0), 1 / 12)
    with pytest.raises(ValueError, match="linear in the counts"):
        aj.log_establishment(aj.Logistic(2, 1, 50), 1, np.inf)


@slow
def test_a_population_past_the_limit_is_refused_with_what_would_serve():
    with pytest.raises(ValueError, match=r"simulate.*wkb.action"):
        aj.log_mte(aj.TwoSexes(2, 0.4, 1e-5, 4), [56, 56])


@slow
def test_float32(float32):
    chain, law = groups(3, 1), aj.ExtinctionTime(Groups(3, 1), START)
    assert_allclose(law.log_mean(), float(np.log(chain.mean_times()[chain.at(START)])), rtol=1e-4)
    assert_allclose(law.log_cdf(2), np.log(chain.over(2)[chain.at(START), 0]), rtol=1e-4)


@slow
def test_the_derivative_in_a_dispersal_of_zero_allows_for_the_empty_patch():
    def ours(rate):
        matrix = jnp.array([[0, rate], [0, 0]])
        return aj.mte(aj.Patches(aj.SIS(1.5, 1, 4), matrix, {"N": [1, 10]}), [3, 0])

    def dense(rate):
        def rates(x, y):
            births = {(1, 0): max(1.5 * x * (1 - x / 4), 0), (0, 1): max(1.5 * y * (1 - y / 40), 0)}
            return births | {(-1, 0): x, (0, -1): y, (-1, 1): rate * x}

        return (chain := Chain(rates, (4, 44))).mean_times()[chain.at([3, 0])]

    assert_allclose(jax.grad(ours)(0.0), float((dense(1e-8) - dense(0)) / 1e-8), rtol=1e-5)
