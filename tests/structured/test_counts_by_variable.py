"""Likelihoods, plans, fits, statements, drawings and commands for several variables."""

import csv
import io
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from scipy.stats import binom

import alleejax as aj
from tests.lattice import Groups, difference, groups

slow = pytest.mark.slow
TIMES, A, B = [0, 0.5, 1.5, 2.0, 3.0], [2, 3, np.nan, 1, 3], [1, np.nan, np.nan, 4, 2]
COUNTS = aj.Counts(TIMES, {"b": B, "a": A})


def filtered(beta, detection=None, a=A, b=B):
    """The log-likelihood, and the last distribution."""
    chain, total = groups(beta, 1), 0.0
    p = np.ones(30)
    for gap, *counts in zip(np.diff(TIMES, prepend=np.nan), a, b, strict=True):
        p = p if np.isnan(gap) else p @ chain.over(gap)
        for sizes, count in zip(chain.states.T, counts, strict=True):
            if not np.isnan(count):
                p = p * (
                    sizes == count if detection is None else binom.pmf(count, sizes, detection)
                )
        total, p = total + (0 if np.isnan(gap) else np.log(p.sum())), p / p.sum()
    return total, p


def test_a_variable_that_was_not_counted_is_hidden():
    assert_allclose(aj.log_likelihood(Groups(3, 1), COUNTS), filtered(3)[0], rtol=1e-10)


def test_data_and_models_must_have_the_same_variables():
    with pytest.raises(ValueError, match="has one size"):
        aj.log_likelihood(aj.Linear(1, 1), COUNTS)
    with pytest.raises(ValueError, match="as a dict"):
        aj.log_likelihood(Groups(3, 1), aj.Counts([0, 1], [2, 3]))
    with pytest.raises(ValueError, match="Did you mean 'males'"):
        aj.log_likelihood(aj.TwoSexes(1, 1, 1, 1), aj.Counts([0, 1], {"male": [2, 3]}))
    with pytest.raises(ValueError, match=r"row 1: count\['a'\] = 1.5 is not a whole"):
        aj.log_likelihood(Groups(3, 1), aj.Counts([0, 1], {"a": [2, 1.5]}))


def test_the_readers_take_variables(tmp_path):
    (file := tmp_path / "counts.csv").write_text("Year,Hens,Cocks,Site\n2001,4,3,x\n2002,,5,x\n")
    counts = aj.Counts.read(file, variables={"females": "hens", "males": "Cocks"})
    assert_array_equal([counts.count["females"], counts.count["males"]], [[4, np.nan], [3, 5]])
    with pytest.raises(ValueError, match="Did you mean 'Cocks'"):
        aj.Counts.read(file, variables=["Hens", "Cock"])
    file.write_text("a,b,time,extinct\n2,1,3.5,1\n1,1,9,0\n")
    assert_array_equal(aj.Extinctions.read(file, variables=["a", "b"]).n0["a"], [2, 1])


@slow
def test_counts_with_errors_and_their_gradient():
    def ours(beta):
        return aj.log_likelihood(aj.Observed(Groups(beta, 1), detection=0.8), COUNTS)

    value, gradient = jax.value_and_grad(ours)(3.0)
    assert_allclose(value, filtered(3, 0.8)[0], rtol=1e-9)
    assert_allclose(gradient, difference(lambda x: filtered(x, 0.8)[0], 3.0), rtol=1e-6)


@slow
def test_a_patch_that_is_never_counted_and_sends_none_changes_nothing():
    each, counts = aj.Logistic(b=[[1.5], [1.2]], d=1, K=8), np.array([[4, 6, 3], [2, 2, 0]])
    found = aj.log_likelihood(
        aj.Patches(each, np.zeros((2, 2))), aj.Counts([0, 1, 3], {"patch_0": counts})
    )
    assert_allclose(found, aj.log_likelihood(each, aj.Counts([0, 1, 3], counts)), rtol=1e-8)


@slow
def test_extinctions_and_establishments():
    chain, n0 = groups(3, 1), {"a": [2, 0, 2], "b": [1, 1, 1]}
    ended = aj.Extinctions(n0, [1.0, 2.0, 4.0], [1, 0, 1], last_seen=[np.nan, np.nan, 4 - 1e-7])
    founded = aj.Establishments([[2, 1], [0, 1], [2, 1]], [1, 0, 1], goal=6)
    i, j, sizes = chain.at([2, 1]), chain.at([0, 1]), chain.states.sum(axis=1)
    densities = [(chain.over(t) @ chain.q)[i, 0] for t in (1, 4 - 5e-8)]
    expected = np.log([*densities, 1e-7, 1 - chain.over(2)[j, 0]]).sum()
    assert_allclose(aj.log_likelihood(Groups(3, 1), ended), expected, rtol=1e-8)
    inside = (sizes > 0) & (sizes < 6)
    wins = np.zeros(30)
    wins[inside] = np.linalg.solve(
        -chain.q[inside][:, inside], chain.q[inside][:, sizes >= 6].sum(1)
    )
    assert_allclose(aj.log_likelihood(Groups(3, 1), founded), np.log(wins[i] ** 2 * (1 - wins[j])))


@slow
def test_a_plan_is_finite_at_any_parameters():
    plan = pickle.loads(pickle.dumps(aj.plan(Groups(3, 1), COUNTS)))
    planned = jax.jit(
        jax.value_and_grad(lambda x: aj.log_likelihood(Groups(x, 1), COUNTS, plan=plan))
    )
    assert_allclose(planned(2.0), [filtered(2)[0], difference(lambda x: filtered(x)[0], 2.0)], 1e-6)
    for beta in (0.0, 1e12):
        value, gradient = planned(beta)
        assert value < 0 and np.isfinite(gradient)
    assert plan.error(Groups(2, 1)) < 1e-3 < plan.error(Groups(1e12, 1))


@slow
def test_a_fit_and_its_statement_from_a_hidden_state():
    b = [*B[:-1], np.nan]
    best = minimize_scalar(lambda x: -filtered(x, b=b)[0], bounds=(1, 9), options={"xatol": 1e-8})
    result = aj.fit(Groups(2, 1), aj.Counts(TIMES, {"a": A, "b": b}), free="beta")
    assert_allclose([result.estimates["beta"], result.log_likelihood], [best.x, -best.fun], 1e-4)
    chain, last = groups(best.x, 1), filtered(best.x, b=b)[1]
    statement = aj.risk_statement(result, [5.0])
    risk = np.log(last @ chain.over(5)[:, 0])
    assert_allclose(statement.values["log_cdf"], risk, rtol=1e-3)
    assert_allclose(statement.values["log_mte"], np.log(float(last @ chain.mean_times())), 1e-3)
    low, high = statement.intervals["log_cdf"]
    assert low < risk < high and "from a = 3, b = " in str(statement)


@slow
def test_the_plague_at_eyam(optimised):
    """The counts are Raggett's (1982)."""
    counts = {"S": [254, 235, 201, 153, 121, 110, 97, 83], "I": [7, 14, 22, 29, 20, 8, 8, 0]}
    model = aj.ReactionNetwork({"S + I -> 2I": 0.0196, "I -> 0": 3.204}, counted="I")
    data = aj.Counts([0, 0.5, 1, 1.5, 2, 2.5, 3, 4], counts)
    assert_allclose(aj.log_likelihood(model, data), -40.517993, atol=1e-6)


@slow
def test_the_drawings_show_the_exact_values():
    chain = groups(3, 1)
    times, risks = (Figure().subplots() for _ in range(2))
    aj.plot.starts(Groups(3, 1), [4, 5], ax=times)
    aj.plot.starts(Groups(3, 1), [4, 5], horizon=60, ax=risks)
    drawn = [x.collections[0].get_array().T.ravel() for x in (times, risks)]
    assert_allclose(drawn[0][1:], np.log10(chain.mean_times()[1:].astype(float)), rtol=1e-8)
    assert_allclose(drawn[1], chain.over(60)[:, 0], rtol=1e-8)
    ax = aj.plot.quasi_stationary(Groups(3, 1), path=False, ax=Figure().subplots())
    assert_allclose(np.sum(10 ** ax.images[0].get_array()), 1)


SIR = "reactions 'S + I -> 2I=1' 'I -> 0=1' counted=I"


@slow
def test_the_commands(command):
    status, output, _ = command(f"mte {SIR} --n0 S=0,1,I=1 --format csv")
    rows = list(csv.DictReader(io.StringIO(output)))
    assert status == 0 and [row["n0_S"] for row in rows] == ["0", "1"]
    assert_allclose([float(row["mte"]) for row in rows], [1, 1.25])
    _, output, _ = command(f"sweep {SIR} --n0 S=0,1,I=1 --format json")
    assert_allclose(jnp.exp(jnp.array([row["log_mte"] for row in json.loads(output)])), [1, 1.25])
    _, _, errors = command("mte two-sexes b=2 d=1 crowding=0.1 theta=1 --n0 female=5,males=3")
    assert "Did you mean 'females'" in errors
    assert "--n0 females=5,males=5" in command("mte two-sexes b=2 d=1 crowding=0.1 theta=1")[2]


@slow
def test_simulated_counts_are_fitted_stored_and_assessed(command):
    command(f"simulate {SIR} --n0 S=0,I=6 --runs 8 --times 0,0.5 --output runs.csv")
    left = sum(
        int(x["I"])
        for x in csv.DictReader(io.StringIO(Path("runs.csv").read_text()))
        if x["time"] == "0.5"
    )
    status, output, _ = command(f"fit {SIR} --free 'I -> 0' --counts runs.csv --format json")
    assert status == 0
    rate = json.loads(output)["estimates"]["I -> 0"]
    assert_allclose(rate, -2 * np.log(left / 48), rtol=1e-4)
    Path("fit.json").write_text(output)
    _, output, _ = command("risk --fit fit.json --n0 S=0,I=2 --horizon 1 --format json")
    [row] = json.loads(output)
    assert_allclose(row["risk"], (1 - np.exp(-rate)) ** 2, rtol=1e-4)
    assert row["risk_low"] < row["risk"] < row["risk_high"]
