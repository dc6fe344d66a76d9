"""Counts with known releases, removals and standard errors, against dense matrices."""

import jax
import numpy as np
import pytest
from scipy import stats

import alleejax as aj
from tests import dense
from tests.support import assert_close

R, TOP, NAN = aj.Ricker(1.0, 0.6, 0.06), 120, np.nan
Q = dense.generator(TOP, 1.0, 0.6, alpha=0.06)
YEAR = dense.over(Q, 1)


def shift(add, spared=-1):
    return dense.pulse(TOP, add, spared=spared)


def test_before_and_after_the_count_and_at_a_missed_census():
    given = [2003, 2000, 2001, 2002], [9, 0, 4, NAN], None, [2, 5, -1, 6]
    after = (shift(5) @ YEAR)[0, 4] * (shift(-1) @ YEAR @ shift(6) @ YEAR)[4, 9]
    assert_close(aj.log_likelihood(R, aj.Counts(*given)), np.log(after), 1e-8)
    data = aj.Counts(
        [2000, 2001, 2002, 2003], [3, 4, NAN, 9], added=[5, -1, 6, 2], added_before=True
    )
    before = (YEAR @ shift(-1))[3, 4] * (YEAR @ shift(6) @ YEAR @ shift(2))[4, 9]
    assert_close(aj.log_likelihood(R, data), np.log(before), 1e-8)


@pytest.mark.slow
def test_traced_data_with_several_series_and_repeat_visits():
    data = aj.Counts([0, 0, 1, 0, 2], [3, 4, 6, 5, 2], [0, 0, 0, 1, 1], added=[2, 1, 0, -3, 7])
    n = np.arange(TOP + 1)
    seen = {x: stats.poisson(n).pmf(x) for x in range(7)}
    first, second = seen[3] * seen[4], seen[5]
    want = (
        first
        @ shift(3)
        @ YEAR
        @ seen[6]
        / first.sum()
        * (second @ shift(-3) @ YEAR @ YEAR @ seen[2])
    )
    traced = jax.jit(lambda data: aj.log_likelihood(aj.Observed(R, effort=1), data, n_max=100))
    assert_close(traced(data), np.log(want / second.sum()), 1e-8)


@pytest.mark.slow
def test_a_forecast_applies_the_last_rows_and_hides_no_risk():
    data = aj.Counts([0, 1, 3, 5], [6, 2, NAN, NAN], added=[0, -1, 4, -2])
    ts = np.array([0, 1, 2, 4.5, 6])
    ahead, taken = aj.forecast(R, data, ts, target=1), np.eye(TOP + 1)[1]
    released = taken @ YEAR @ YEAR @ shift(4)
    later = released @ dense.over(Q, 2, 1) @ shift(-2, 1)
    risks = [0, 1, 1, *((later @ dense.over(Q, t, 1))[:2].sum() for t in (0.5, 2))]
    assert_close(np.exp(ahead.log_risk), risks, 1e-8)
    sizes = [np.eye(TOP + 1)[2], taken @ YEAR, taken @ YEAR @ YEAR]
    sizes += [released @ YEAR @ YEAR @ shift(-2) @ dense.over(Q, t) for t in (0.5, 2)]
    assert_close(ahead.quantile(0.8), dense.quantile(np.array(sizes), 0.8), 0)
    with pytest.warns(RuntimeWarning, match="always looks good"):
        aj.forecast(R, data, 3)

    found = aj.risk_statement(R, [4.5, 6], counts=data, target=1).values
    assert_close(found["log_cdf"], np.log(risks[-2:]), 2e-3)
    times = dense.mean_times(Q, 1)
    until_the_take = released @ (times - dense.over(Q, 2, 1) @ times)
    assert_close(found["log_mte"], np.log(2 + until_the_take + later @ times), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("law", [{}, {"error": 0.05}], ids=str)
def test_grouped_sizes_keep_to_the_tolerance(law):
    growth = aj.Pulses(
        aj.Fluctuating(aj.Linear(0.4, 0.3), 0.01), [1.5, 3], add=[0, 300], survival=[0.7, 1]
    )
    model = aj.Observed(growth, **law) if law else growth
    data = aj.Counts([0, 1, 2, 3, 4], [2000, 1900, 1500, 1700, 2300], added=[-250, 0, 40, 0, 0])
    exact = aj.log_likelihood(model, data, n_max=9000)
    assert abs(aj.log_likelihood(model, data, tolerance=1e-3) - exact) < 1e-3
    plan = aj.plan(model, data, tolerance=1e-2)
    assert abs(aj.log_likelihood(model, data, plan=plan) - exact) < 1e-2
    assert plan._parts[0].size < 1000


@pytest.mark.slow
def test_known_standard_errors_add_to_the_counting_error():
    counts, se, n = np.array([12.0, 9.5, 14]), np.array([3, NAN, 1]), np.arange(TOP + 1)
    errors = np.sqrt(0.2**2 + np.log1p(np.nan_to_num(se / counts) ** 2))
    first, second, third = (
        dense.lognormal(s)(n).pdf(x) for s, x in zip(errors, counts, strict=True)
    )
    want = np.log((first @ YEAR * second) @ YEAR @ third / first.sum())
    data = aj.Counts([0, 1, 2], counts, se=se)
    assert_close(aj.log_likelihood(aj.Observed(R, error=0.2), data), want, 1e-8)


def test_impossible_rows():
    for more, text in [
        ({"added": [0.5, 0]}, r"row 0: added = 0\.5 is not a whole"),
        ({"added": [0, NAN]}, "row 1: added is missing"),
        ({"se": [1, -1]}, "row 1: se = -1 is no standard error"),
    ]:
        with pytest.raises(ValueError, match=text):
            aj.log_likelihood(R, aj.Counts([0, 1], [3, 4], **more))


def test_the_readers_take_the_columns_that_are_named(tmp_path):
    path = tmp_path / "wolves.csv"
    path.write_text(
        "year;pop;Released;Moved;Shot;SE;Rain\n1998;4;13;3;6;1,5;0,2\n1999;;2;;0;;-1\n2000;22;0;0;4;2;3\n"
    )
    named = {"added": ["Released", "Moved"], "removed": "Shot", "se": "SE", "covariates": "Rain"}
    data = aj.Counts.read(path, **named, added_before=True)
    assert (data.added.tolist(), data.added_before) == ([10, 2, -4], True)
    assert_close([data.se, data.covariates["Rain"]], [[1.5, NAN, 2], [0.2, -1, 3]], 0)
    assert "not read" not in repr(data.origin)
    assert aj.Counts.read(path).added is None
    with pytest.raises(ValueError, match="row 3: -1 under 'Rain' is no number that was removed"):
        aj.Counts.read(path, removed="Rain")
    path.write_text("site,2000,2001,Released\na,4,5,2\n")
    with pytest.raises(ValueError, match="needs one row for each count"):
        aj.Counts.read(path, added="Released")
