"""`assess` on counts as they come from the field, and for decisions. The counts are invented."""

import functools
import re
import types

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import alleejax as aj
from alleejax._numerics.arrays import concrete
from alleejax.assessment import _futures
from alleejax.assessment._series import series_at
from alleejax.assessment._warnings import of_criterion_e
from alleejax.models._dispersed import Dispersed
from tests.support import assert_close

pytestmark = pytest.mark.usefixtures("optimised")
YEARS = np.arange(2012.0, 2024)
FALLING = np.array([41, 35, 48, 30, 33, 24, 29, 31, 19, 22, 15, 18.0])


def assess(time=YEARS, count=FALLING, columns=None, **options):
    return aj.assess(aj.Counts(time, count, **columns or {}), [20, 50], **options)


usual = functools.cache(assess)


def assert_alike(first, second):
    errors = np.hypot(first.monte_carlo_error, second.monte_carlo_error)
    assert np.all(abs(first.risk.risk - second.risk.risk) < 3 * errors)


@pytest.mark.slow
def test_a_seed_fixes_the_answer_and_another_stays_within_its_error():
    assert assess().draws.equals(usual().draws)
    other = assess(seed=5)
    assert not other.draws.equals(usual().draws)
    assert_alike(other, usual())
    assert "every animal was counted" in usual().statement
    assert usual().draws.d.std() > 0.1


@pytest.mark.slow
def test_the_unit_of_time_plays_no_part():
    in_months = aj.assess(aj.Counts(12 * (YEARS - 2000), FALLING), [240, 600])
    assert_alike(in_months, usual())


@pytest.mark.slow
def test_counts_some_days_apart_are_visits_to_one_census():
    counts = np.append(FALLING, np.round(FALLING * np.resize([1.1, 0.9], 12)))
    assert_alike(*(assess(np.append(YEARS, YEARS + days / 365), counts) for days in (0, 2)))


@pytest.mark.slow
def test_a_few_small_counts_leave_a_wide_interval():
    risk = assess([2012, 2013, 2014, 2015, 2021, 2022, 2023], [9, 6, 4, 2, 1, 3, 5]).risk
    assert risk.high[0] > risk.risk[0] + 0.25 > risk.low[0] + 0.5


@pytest.mark.slow
def test_zeros_are_data():
    found = assess(YEARS[:8], [12, 0, 9, 14, 0, 11, 13, 0])
    assert len(found.counts.count) == 8
    assert found.risk.risk.max() < 0.95
    assert "died out" not in found.statement


@pytest.mark.parametrize(("count", "n", "error"), [(0, 12, 1.0), (3, 2, 0.3), (500, 420, 0.1)])
def test_a_dispersed_count_is_poisson_around_a_lognormal(count, n, error):
    def integrand(z):
        return stats.poisson.pmf(count, n * np.exp(error * z)) * stats.norm.pdf(z)

    model = Dispersed(aj.Linear(1, 1), error=error)
    want = integrate.quad(integrand, -9, 9, points=[-2, 0, 2])[0]
    assert_close(np.exp(model.log_chance(np.float64(count), np.float64(n))), want, 1e-3)


@pytest.mark.slow
def test_a_typing_error_is_named_with_the_risk_without_it():
    count = np.where(YEARS == 2020, 190, FALLING)
    [text] = [x for x in assess(count=count).warnings if "190 at 2020" in x]
    without = assess(count=np.where(YEARS == 2020, np.nan, FALLING)).risk.risk
    np.testing.assert_allclose([*map(float, re.findall(r"([\d.]+) %", text))], 100 * without, 0.05)
    assert not any("far from the others" in x for x in usual().warnings)


@pytest.mark.slow
def test_an_index_has_no_scale(tmp_path):
    small, large = (assess(count=x * FALLING, index=True, decline=0.8) for x in (0.0013, 700))
    assert_close(small.risk.to_numpy(), large.risk.to_numpy(), 1e-6)
    assert_close(small.target / 0.0013, 0.2 * small.draws.n0.median() / 0.0013, 1e-3)
    assert set(small.draws.theta) == {0}
    assert "a fall by 80 %" in small.statement
    assert "every animal" not in small.statement
    small.save_report(tmp_path / "r.html")
    assert ", index=True" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.slow
def test_releases_are_no_births_and_known_errors_are_no_noise():
    stocked = assess(columns={"added": np.append(np.full(11, 8), 0)})
    # Eight a year among about 30 had passed for a growth of about 0.25.
    growth = [x.draws.eval("b * 30 / (30 + theta) - d - 30 * crowding") for x in (usual(), stocked)]
    assert 0.15 < growth[0].mean() - growth[1].mean() < 0.4
    rough = assess(columns={"se": 0.3 * FALLING})
    assert rough.draws.n0[rough.draws.error == 0].std() > 2
    assert rough.draws.variance.mean() < usual().draws.variance.mean()


@pytest.mark.slow
def test_a_covariate_is_found_and_its_future_is_used():
    rain = np.random.default_rng(3).normal(size=16)
    counts = np.round(60 * np.exp(np.append(0, np.cumsum(0.3 * rain[:-1]))))
    time, counts = np.arange(19), np.append(counts, [np.nan] * 3)
    dry, wet = (
        aj.assess(aj.Counts(time, counts), 4, covariates={"rain": np.append(rain, [x] * 3)})
        for x in (-1, 1)
    )
    assert dry.draws.births_rain.quantile(0.025) > 0
    assert wet.forecast(4).quantile(0.5) > 2 * dry.forecast(4).quantile(0.5)
    assert "rain is taken to return to its mean" in dry.statement


@pytest.mark.slow
def test_scenarios_and_criterion_e(tmp_path):
    scenarios = {
        "nothing": lambda model: model,
        "release": lambda model: aj.Pulses(model, [0, 3], add=10),
        "<b>poaching": lambda model: aj.Stages(model, [0], {"deaths": [1.3]}),
    }
    found = assess(scenarios=scenarios, generation_length=4)
    table = found.scenarios.set_index(["scenario", "horizon"])
    assert_close(table.risk["nothing"], usual().risk.risk, 1e-9)
    assert not table.loc["nothing", ["change", "change_low", "change_high"]].any(axis=None)
    assert np.all(table.change_high["release"] < 1e-6)
    assert np.all(table.change_low["<b>poaching"] > 0)

    n, risks = np.arange(220), []
    for x in found.draws.itertuples():
        noise = x.variance * n * (n - 1) / 2
        up = np.append((x.b * n**2 / np.maximum(n + x.theta, 1) + noise)[:-1], 0)
        down = x.d * n + x.crowding * n**2 + noise
        year = linalg.expm(np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down))
        after = np.append(np.zeros(10), np.linalg.matrix_power(year, 3)[int(x.n0) + 10, :-10])
        risks.append(after @ np.linalg.matrix_power(year, 17)[:, 0])
    np.testing.assert_allclose(table.risk["release", 20], np.mean(risks), rtol=0.03)

    screened = found.red_list
    assert screened.horizon.tolist() == [12, 20, 100]
    assert screened.threshold.tolist() == [0.5, 0.2, 0.1]
    np.testing.assert_allclose(screened.risk[1], found.risk.risk[0], rtol=0.02)
    assert screened.met.tolist() == (screened.risk >= screened.threshold).tolist()
    assert "no listing" in repr(found)
    found.save_report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "&lt;b&gt;poaching" in page
    assert "<b>" not in page
    with pytest.raises(TypeError, match="must return a model"):
        assess(scenarios={"x": lambda model: 3})


def test_what_is_made_of_the_rows(tmp_path):
    def series(counts, is_index=False):
        return series_at("", concrete(counts), np.arange(len(counts.time)), {}, is_index)

    time, count = [0, 1, 2, 3, 3.02], [12, 11, 13, 10, 50]
    assert series(aj.Counts(time, count)).rows.time.tolist() == [0, 1, 2, 3.02, 3.02]
    for added, is_before in [([0, 0, 0, 40, 0], False), ([0, 0, 0, 0, 40], True)]:
        stocked = aj.Counts(time, count, added=added, added_before=is_before)
        assert series(stocked).rows.time.tolist() == time
    index = series(aj.Counts([0, 1, 2], [1.2, 0.4, 0]), is_index=True)
    assert not index.has_died_out
    assert_close(index.last, 0.2, 1e-4)
    (path := tmp_path / "c.csv").write_text("date,count\n2012-05-01,9\n2013-05-01,7\n2020-05-01,8")
    dated = series(aj.Counts.read(path, time_unit="years"))
    assert str(dated.date(dated.now)) == "2020-05-01"


@pytest.mark.slow
def test_a_lifespan_far_under_the_gap():
    counts = [4100, 3500, 4800, 3000, 3300, 3900, 4100, 3600, 4200, 3500, 3800, 4000]
    assert assess(count=counts, lifespan=0.04).risk.risk[0] < 0.05


@pytest.mark.slow
def test_a_reintroduction_and_a_scenario_on_the_wrong_clock():
    scenarios = {
        "soon": lambda model: aj.Pulses(model, [0, 3], add=50),
        "dated": lambda model: aj.Pulses(model, [2025, 2026], add=50),
    }
    found = assess(YEARS[:6], [20, 14, 9, 6, 3, 0], scenarios=scenarios)
    assert found.risk.risk.tolist() == [1, 1]
    assert found.scenarios.change[0] < -0.1
    assert any("'dated': it begins at 2025" in x for x in found.warnings)


@pytest.mark.slow
def test_draws_that_are_out_of_reach_are_never_left_out_silently(monkeypatch):
    filter_each = _futures.filter_each

    def without_the_first_quarter(*arguments):
        results = filter_each(*arguments)
        lost = len(results) // 4
        return [x._replace(values=np.nan * x.values) for x in results[:lost]] + results[lost:]

    monkeypatch.setattr(_futures, "filter_each", without_the_first_quarter)
    assessed = assess(generation_length=4)
    assert any(x.startswith("Criterion E: For 25 % of the draws") for x in assessed.warnings)
    with pytest.warns(RuntimeWarning, match="25 % of the draws the future size"):
        assessed.forecast([5]).quantile(0.5)
    with pytest.warns(RuntimeWarning, match="25 % of the draws the risk"):
        assert assessed.forecast([20]).log_risk < 0


def test_criterion_e_is_neither_met_nor_missed_without_a_risk():
    assert assess([0, 1], [9, 7], generation_length=4).red_list.met.isna().all()


def test_a_verdict_near_its_threshold_gets_a_warning():
    risks = np.tile([[0.0, 0.0, 0.0], [0.2, 0.42, 1.0]], (50, 1))  # errors of 0.014, 0.03, 0.07
    table = pd.DataFrame({"category": list("ABC"), "threshold": [0.5, 0.2, 0.1]})
    table["risk"] = risks.mean(axis=0)
    [warning] = of_criterion_e(types.SimpleNamespace(effective=100), table, risks)
    assert "the risk for B is so near" in warning
