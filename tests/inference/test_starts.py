"""Fits that are given no start."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import alleejax as aj
from alleejax.inference._starts import start_of_class
from tests.support import assert_close, public_data

TRUTHS = [
    aj.Logistic(1, 0.4, 40),
    aj.Ricker(1, 0.4, 0.02),
    aj.Hassell(1, 0.4, 0.04),
    aj.SIS(1, 0.4, 70),
    aj.MateLimited(1, 50, 0.8, 5),
    aj.Cooperative(0.6, 0.04, 0.5, 0.003),
]


@pytest.mark.parametrize("truth", TRUTHS, ids=lambda x: type(x).__name__)
def test_a_start_is_near_the_truth_in_any_unit_of_time(truth):
    """Each parameter is within the factor of 20 that `fit` searches."""
    rng, n, counts = np.random.default_rng(1), 12.0, []
    for _ in range(30):  # a crude path of the model, by steps of a tenth
        counts.append(n)
        for _ in range(10):
            n += rng.poisson(np.array(truth.rates(np.float64(n))) / 10) @ truth.jumps
    years, days = (
        start_of_class(type(truth), [aj.Counts(unit * np.arange(30), counts)], None, {})[0]
        for unit in (1, 365)
    )
    ratios = np.array(jax.tree.leaves(years)) / (np.array(jax.tree.leaves(truth)) + 1e-300)
    assert np.all(abs(np.log(ratios)) < np.log(20))
    assert_close(365 * np.array(days.rates(np.float64(20))), years.rates(np.float64(20)), 1e-9)


def test_the_command_needs_no_values(command):
    """Lone individuals die at the rate deaths over time watched, whatever its scale."""
    Path("e.csv").write_text("n0,time,extinct\n1,2e5,1\n1,5e5,1\n1,1e5,1\n1,4e5,0\n")
    status, out, errors = command("fit linear b=0 --free d --extinctions e.csv --format json")
    assert status == 0, errors
    np.testing.assert_allclose(json.loads(out)["estimates"]["d"], 3 / 12e5, rtol=1e-3)
    assert "needs a value for b" in command("fit linear --free d --extinctions e.csv")[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": "b"}, "d must be either free, or given"),
        ({"free": ["b", "d"], "fixed": {"d": 1}}, "not both"),
        ({"fixed": {"varience": 1}}, "Did you mean 'variance'"),
    ],
)
def test_bad_names(options, message):
    with pytest.raises(ValueError, match=message):
        aj.fit(aj.Linear, aj.Counts([0, 1], [3, 2]), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind", "options", "want"),
    [
        ("black_robin", aj.Linear, {}, -48.9364),
        ("black_robin", aj.Ricker, {}, -48.3552),
        ("black_robin", aj.Hassell, {}, -48.3380),
        (
            "gray_whale",
            aj.Linear,
            {"free": ("b", "variance", "error"), "fixed": {"d": 0.05}},
            -217.6866,
        ),
    ],
)
def test_published_fits(name, kind, options, want, optimised):
    found = aj.fit(kind, aj.Counts.read(public_data(f"{name}.csv")), **options)
    assert abs(found.log_likelihood - want) < 2e-3
