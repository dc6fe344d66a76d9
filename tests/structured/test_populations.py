"""The structured models themselves, their mean field, their simulation, and WKB."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import chisquare

import alleejax as aj
from tests.lattice import Groups, difference, groups

KEY, SEXES, slow = jax.random.key(0), aj.TwoSexes(2, 0.4, 0.04, 2), pytest.mark.slow
CLOSED = aj.ReactionNetwork({"S + I -> 2I": 0.1, "I -> S": 1}, counted="I")
SURVIVAL, FECUNDITY = np.array([[0.1, 0], [0.5, 0.8]]), np.array([[0, 0.9], [0, 0]])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: aj.log_mte(SEXES), "no default for n0"),
        (lambda: aj.log_mte(SEXES, [1, 2, 3]), "needs the length 2"),
        (lambda: aj.log_mte(SEXES, {"female": 1, "males": 2}), "Did you mean 'females'"),
        (lambda: aj.log_mte(SEXES, {"males": 2}), "lacks 'females'"),
        (lambda: aj.simulate(KEY, SEXES, [1, -2], [0], runs=1), r"n0\['males'\] = -2 must be"),
        (lambda: aj.LifeCycle([[0, 0.1]], [[0, 1]]), "square"),
        (lambda: aj.LifeCycle([[0, 0.1], [0]], FECUNDITY), "square"),
        (lambda: aj.LifeCycle(SURVIVAL, np.eye(3)), "same shape"),
        (lambda: aj.drift(aj.LifeCycle(SURVIVAL.T, FECUNDITY), [1, 1]), "stage_1.* = 1.3 must"),
        (lambda: aj.Patches(aj.Linear(1, 1), 0.1), "square"),
        (lambda: aj.Patches(aj.Linear(1, 1), np.eye(2), {"b": [1]}), "one for each patch"),
        (lambda: aj.Patches(SEXES, np.eye(2)), "one variable"),
        (lambda: aj.ReactionNetwork({"Hare -> 2Hare": 1}, counted="hares"), "mean 'Hare'"),
        (lambda: aj.Reactions({"S + I -> 2I": 1}), "ReactionNetwork"),
        (lambda: aj.Fluctuating(SEXES, 0.1), "cannot wrap a structured model, because"),
        (lambda: aj.Catastrophes(SEXES, 0.1, 0.5), "cannot wrap"),
        (lambda: aj.Pulses(SEXES, [1], add=1), "cannot wrap"),
        (lambda: aj.fixed_points(SEXES), "one variable"),
        (lambda: aj.stationary(SEXES), "one variable"),
        (lambda: aj.log_mte_profile(SEXES, 10), "one variable"),
        (lambda: aj.elasticity(SEXES), "fn=lambda"),
        (lambda: aj.quasi_stationary(CLOSED), "give n0"),
        (lambda: aj.wkb.action(CLOSED, [5, 5]), "Leave a variable out"),
        (lambda: aj.minimum_viable_population(SEXES, 10), "one variable"),
        (lambda: aj.optimal_policy(SEXES, [0], 5, choices=[0, 1]), "one variable"),
        (lambda: aj.forecast(SEXES, aj.Counts([0], {"females": [3]}), [1]), "one variable"),
        (lambda: aj.wkb.log_mte(SEXES), "no prefactor"),
    ],
)
def test_bad_input_gets_a_clear_error(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_a_class_needs_a_whole_number_for_each_variable():
    class Short(Groups):
        jumps = ((1, 0), (0, 1), (-1,), (0, -1))

    with pytest.raises(TypeError, match="tuple of tuples"):
        Short(1, 1)


def test_a_life_cycle_grows_as_its_matrix_says():
    model, ts = aj.LifeCycle(SURVIVAL, FECUNDITY, names=["young", "old"]), [0.0, 1, 30]
    expected = [expm((SURVIVAL + FECUNDITY - np.eye(2)) * t) @ [3, 0] for t in ts]
    assert_allclose(aj.mean_field(model, {"young": 3, "old": 0}, ts), expected, rtol=1e-8)
    assert_array_equal(model.survival, SURVIVAL)
    halved = aj.Stages(model, [0], {"fecundity": [0.5]}).final
    assert_allclose(halved.fecundity, FECUNDITY / 2)


def test_the_rates_of_the_built_in_models():
    assert_allclose(SEXES.rates(jnp.array([3.0, 2])), [1.5, 1.5, 1.8, 1.2])
    network = aj.ReactionNetwork({"2A + B -> 3B": 0.5, "B -> 0": 2}, counted="B")
    assert network.jumps == ((-2, 2), (0, -1)) and network.size([4, 3]) == 3
    assert_allclose(network.rates(jnp.array([4.0, 3])), [9, 6])
    patches = aj.Patches(aj.Linear(1, 2), [[0, 0.5], [0, 0]], {"births": [1, 3]})
    assert_allclose(aj.drift(patches, [10, 4]), [-15, 9])


@pytest.mark.parametrize("has_stages", [False, pytest.param(True, marks=slow)])
def test_simulated_counts_follow_the_master_equation(has_stages):
    model, chain, runs = Groups(3, 1), groups(3, 1), 20_000
    chances = chain.over(0.8)[chain.at([2, 1])]
    if has_stages:
        model = aj.Stages(model, [0.5], {"deaths": [2]})
        chances = (chain.over(0.5) @ groups(3, 2).over(0.3))[chain.at([2, 1])]
    count = aj.simulate(KEY, model, [2, 1], [0.8, 0], runs=runs).count
    assert count.shape == (runs, 2, 2) and (count[:, 1] == jnp.array([[2, 1]])).all()
    seen = np.bincount(chain.at(np.asarray(count[:, 0], int).T), minlength=30)
    assert chisquare(seen, runs * chances / chances.sum()).pvalue > 1e-3


@slow
def test_a_run_depends_on_its_key_and_index_alone():
    whole = aj.simulate_extinction(KEY, SEXES, [5, 3], runs=40)
    part = aj.simulate_extinction(KEY, SEXES, {"females": 5, "males": 3}, runs=3, first_run=37)
    assert_array_equal(whole.time[37:], part.time)
    count = aj.simulate(
        KEY, SEXES, [5, 3], whole.time[:1] * jnp.array([0.9999, 1.0001]), runs=1
    ).count
    assert count[0, 0].min() > 0 and count[0, 1].min() == 0


@slow
def test_many_variables_under_switching():
    """Each of 12 individuals lives for a time that is exponential in the hazard that it meets."""
    patches = aj.Patches(aj.Linear(0, 1), 1 - np.eye(6))
    model = aj.Switching(patches, {"d": [0, 2]}, [[0, 1], [0, 0]], start=0)
    paths = aj.simulate(KEY, model, [2] * 6, [1.0], runs=4000, environment=True)
    assert_allclose(paths.count.sum(axis=-1).mean(), 12 * (2 / np.e - np.exp(-2)), rtol=0.03)
    assert_allclose(paths.environment.mean(), 1 - 1 / np.e, rtol=0.04)


def test_pairs_as_the_only_loss():
    """Kessler and Shnerb (2007)."""
    model, action = aj.Reactions({"X -> 2X": 1, "2X -> 0": 0.01}), 200 * (1 - np.log(2))
    assert_allclose(aj.wkb.action(model), action, rtol=1e-8)
    assert_allclose(aj.wkb.log_mte(model), action + np.log(2 * np.sqrt(np.pi / 100)), rtol=1e-8)


def test_the_path_of_one_variable():
    model = aj.MateLimited(r=1, K=100, sigma=1.2, theta=5)
    (sizes, momenta, action), (threshold, capacity) = aj.wkb.path(model), aj.fixed_points(model)
    births, deaths = model.leading_rates(sizes[:-1])
    assert_allclose(momenta[:-1], np.minimum(np.log(deaths / births), 0), atol=1e-10)
    assert_allclose(
        [sizes[0], sizes[-1], sizes[momenta < -1e-9].min()], [capacity, 0, threshold], 1e-2
    )
    assert_allclose(np.trapezoid(momenta, sizes), action, rtol=1e-3)


def clancy(beta):
    """The action for each member, of SIS in two groups (Clancy, 2018)."""
    shares, infectivities = np.array([0.4, 0.6]), np.array([2, 1 / 3])
    d = brentq(
        lambda d: beta * shares @ (infectivities / (1 + infectivities * d)) - 1, 0, 99, xtol=1e-14
    )
    return shares @ np.log1p(infectivities * d) - d / beta


@slow
def test_the_action_of_two_groups_and_its_gradient():
    def action(beta):
        return aj.wkb.action(Groups(beta, 1, A=40, B=60), [5, 5]) / 100

    value, gradient = jax.jit(jax.value_and_grad(action))(1.8)
    assert_allclose([value, gradient], [clancy(1.8), difference(clancy, 1.8)], rtol=1e-5)


@slow
def test_a_path_over_a_saddle():
    """With equal sexes it runs along the diagonal, where the total is a chain of one variable."""

    class Total(aj.Model):
        jumps = (1, -1)

        def rates(self, n):
            return n * n / (n + 8), 0.4 * n + 0.005 * n * n

    model = aj.TwoSexes(2, 0.4, 0.005, 4)
    sizes, momenta, action = aj.wkb.path(model, [56, 56])
    assert action < aj.wkb.action(Total()) and sizes[-1].max() < 1e-6
    assert_allclose(sizes[0].sum(), aj.fixed_points(Total()).capacity)
    rates = np.array([model.rates(n) for n in sizes])
    assert_allclose(
        (rates * np.expm1(momenta @ np.transpose(model.jumps))).sum(axis=1), 0, atol=1e-6
    )
    assert_allclose(np.trapezoid(momenta, sizes, axis=0).sum(), action, rtol=2e-3)


@slow
def test_the_action_of_allee_patches_is_the_slope_of_the_exact_mean_time():
    def patches(size):
        each = aj.Cooperative(mu=0.2, lam=16 / size, gamma=1, beta=36 / size**2)
        return aj.Patches(each, [[0, 0.05], [0.05, 0]])

    # The prefactor is a power of the size.
    sizes = np.array([30, 45, 60])
    exact = aj.log_mte(patches(sizes), np.column_stack([sizes, sizes]))
    slope = np.linalg.solve(np.column_stack([sizes, np.log(sizes), [1] * 3]), exact)[0]
    assert_allclose(aj.wkb.action(patches(1), [1, 1]), slope, rtol=0.02)


@slow
def test_a_closed_epidemic_is_one_of_a_single_variable():
    both, one = aj.quasi_stationary(CLOSED, n0=[19, 1]), aj.quasi_stationary(aj.SIS(2, 1, 20))
    assert_allclose(both.log_rate, one.log_rate, rtol=1e-10)
    assert_allclose(both.log_pmf[np.arange(20), 20 - np.arange(20)], one.log_pmf[20:0:-1], 1e-9)


@slow
def test_patches_that_cannot_be_colonised_again_are_lost_one_by_one():
    """Each by itself has the action 50 (1 − ln 2). Only migrants both ways add those up."""
    each = aj.Reactions({"X -> 2X": 2, "X -> 0": 1, "2X -> X": 0.04})
    dispersal = [[[0, 0], [0, 0]], [[0, 0.1], [0, 0]], [[0, 2], [0, 0]], [[0, 0.1], [0.1, 0]]]
    actions = aj.wkb.action(aj.Patches(each, dispersal), [50, 50])
    assert_allclose(actions, 50 * (1 - np.log(2)) * np.array([1, 1, 1, 2]), rtol=1e-4)
