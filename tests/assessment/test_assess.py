"""`assess`, against dense matrices and closed forms. The counts are invented."""

import base64
import functools
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import alleejax as aj
from alleejax._numerics.constrained import Value
from alleejax.assessment._surface import Surface
from alleejax.assessment._warnings import rejection
from tests.support import assert_close, public_data

pytestmark = pytest.mark.usefixtures("optimised")
TIME = np.array([0, 1, 2, 3, 5, 6, 7, 8, 9, 10, 11, 12, 13.0])
COUNT = np.array([31, 19, 26, 12, 17, 9, 15, 21, 11, 16, 8, 14, 12.0])
HORIZONS, TARGET, DEATH = [10.0, 4.0], 2, 0.25


def generator(b, variance, crowding=0, theta=0, top=260):
    n = np.arange(top, dtype=float)
    noise = variance * n * (n - 1) / 2
    up, down = b * n**2 / np.maximum(n + theta, 1) + noise, DEATH * n + crowding * n**2 + noise
    up[-1] = 0  # what passed the top would come back, and must not be lost
    return np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)


def chances(count, error, top=260):
    n = np.arange(top)
    if not error or not count:
        return 1.0 * (count == n)
    low, high = special.ndtr(np.log((count + np.array([[-0.5], [0.5]])) / np.maximum(n, 1)) / error)
    return (high - low * (count > 1)) * (n > 0)


def dense(b, variance, crowding=0, theta=0, error=0, rows=slice(None), top=260):
    """The log-likelihood, and the risk by each horizon."""
    q, time, count = generator(b, variance, crowding, theta, top), TIME[rows], COUNT[rows]
    year, law, log = linalg.expm(q), chances(count[0], error, top), 0
    law = law / law.sum()
    for gap, seen in zip(np.diff(time), count[1:], strict=True):
        for _ in range(int(gap)):
            law = law @ year
        law = law * chances(seen, error, top)
        log, law = log + np.log(law.sum()), law / law.sum()
    q[: TARGET + 1] = 0
    year, risks = linalg.expm(q), []
    for _ in range(int(max(HORIZONS))):
        law = law @ year
        risks.append(law[: TARGET + 1].sum())
    return log, np.array(risks)[np.array(HORIZONS, int) - 1]


@functools.cache
def assessed(first=0):
    counts = aj.Counts(TIME[first:], COUNT[first:])
    return aj.assess(counts, HORIZONS, target=TARGET, lifespan=1 / DEATH)


@pytest.mark.slow
def test_the_fits_have_the_greatest_likelihoods():
    found, names = assessed(), ["b", "variance", "crowding", "theta", "error"]
    models = found.models
    assert sorted(models.parameters) == [2, 3, 3, 4, 4, 5]
    logs, risks = zip(*(dense(*row) for row in models[names].to_numpy()), strict=True)
    np.testing.assert_allclose(models.log_likelihood, logs, atol=0.02)
    k, n = models.parameters.to_numpy(), len(COUNT) - 1
    odds = np.exp(np.array(logs) - k - k * (k + 1) / (n - k - 1))
    np.testing.assert_allclose(models.weight, odds / odds.sum(), rtol=0.03)
    assert found.risk.horizon.tolist() == HORIZONS
    np.testing.assert_allclose(models.risk.tolist(), risks, rtol=0.03)
    # No step in a free parameter does better.
    for row, free in zip(models[names].to_numpy(), models.model, strict=True):
        steps = np.diag(
            [0.03, 0.01, 0.002 * ("no" not in free), "Allee" in free, 0.03 * ("error" in free)]
        )
        nearby = np.maximum(row + np.concatenate([steps, -steps]), 0)
        assert max(dense(*x)[0] for x in np.unique(nearby, axis=0)) < dense(*row)[0] + 0.02


@pytest.mark.slow
def test_the_diffusion_estimate_is_the_first_passage_of_a_brownian_motion():
    gaps, changes = np.diff(TIME), np.diff(np.log(COUNT))
    [drift], [squares], *_ = np.linalg.lstsq(np.sqrt(gaps)[:, None], changes / np.sqrt(gaps))
    variance, x = squares / (len(gaps) - 1), np.log(COUNT[-1] / TARGET)

    def density(t):
        return x / t * stats.norm.pdf(-x, drift * t, np.sqrt(variance * t))

    want = [integrate.quad(density, 0, t)[0] for t in HORIZONS]
    np.testing.assert_allclose(assessed().risk.diffusion, want, rtol=1e-7)


@pytest.mark.slow
def test_each_draw_has_the_risk_of_its_own_model_and_size():
    found = assessed()
    draws, columns = found.draws, ["risk_10", "risk_4"]
    assert set(draws.d) == {DEATH}
    assert set(draws.n0[draws.error == 0]) == {COUNT[-1]}
    for _, x in draws[5::32].iterrows():
        q = generator(x.b, x.variance, x.crowding, x.theta)
        q[: TARGET + 1] = 0
        want = [linalg.expm(q * t)[int(x.n0), : TARGET + 1].sum() for t in HORIZONS]
        np.testing.assert_allclose(x[columns].to_numpy(float), want, rtol=0.05, atol=1e-8)
    assert_close(found.risk.risk, draws[columns].mean(), 1e-12)
    assert_close(found.risk[["low", "high"]].T, draws[columns].quantile([0.025, 0.975]), 1e-12)
    assert np.all(found.monte_carlo_error < 0.05 * (found.risk.high - found.risk.low))
    assert not found.warnings


@pytest.mark.slow
def test_the_posterior_is_that_of_the_stated_priors():
    """Against draws from the manual's priors, weighed by dense matrices."""
    rows, rng, size = slice(-6, None), np.random.default_rng(1), 2400
    found = assessed(rows.start)

    def lognormal(median, spread):
        return median * np.exp(spread * rng.normal(size=size))

    kind, has_error = rng.choice([0, 0, 1, 2], size), rng.integers(2, size=size)
    typical = stats.gmean(COUNT[rows])
    variance, error = lognormal(0.15, 1) ** 2, lognormal(0.1, 1.2) * has_error
    capacity, theta = lognormal(typical, 1.5), lognormal(5, 1.2) * (kind == 2)
    crowding = lognormal(0.2, 1) / capacity * (kind > 0)
    trend = 0.05 * rng.standard_t(4, size) * (kind == 0)
    b = (DEATH + variance / 2 + trend + crowding * capacity) * (1 + theta / capacity)
    possible = (b > 0) & (theta < np.minimum(capacity, COUNT[rows].max())) & (variance < 5)
    points = np.transpose([b, variance, crowding, theta, error])[possible & (error < 2)]
    with np.errstate(all="ignore"):
        logs, risks = map(np.array, zip(*(dense(*x, rows, 90) for x in points), strict=True))
    weights = np.nan_to_num(np.exp(logs - np.nanmax(logs)))
    weights, risks = weights / weights.sum(), np.nan_to_num(risks)
    mean = weights @ risks
    own_error = np.sqrt(weights**2 @ (risks - mean) ** 2)
    assert np.all(abs(found.risk.risk - mean) < 3 * np.hypot(own_error, found.monte_carlo_error))
    with_error = sum(x for name, x in found.probabilities.items() if "error" in name)
    assert abs(with_error - weights @ (points[:, -1] > 0)) < 0.08


@pytest.mark.slow
def test_the_forecast_and_the_predictive_mix_the_draws():
    found, t = assessed(), 4.0
    draws = found.draws
    laws = np.array(
        [
            linalg.expm(generator(x.b, x.variance, x.crowding, x.theta, 150) * t)[int(x.n0)]
            for x in draws.itertuples()
        ]
    )
    levels, forecast = np.array([0.1, 0.5, 0.9]), found.forecast(t)
    want = np.searchsorted(laws.mean(axis=0).cumsum(), levels)
    np.testing.assert_allclose(forecast.quantile(levels), want, atol=1)
    np.testing.assert_allclose(np.exp(forecast.log_risk), found.risk.risk[1], rtol=0.02)
    seen = [0, 3, 12, 40]
    each = [[p @ chances(y, x, 150) for y in seen] for p, x in zip(laws, draws.error, strict=True)]
    np.testing.assert_allclose(found.log_predictive(t, seen), np.log(np.mean(each, 0)), atol=0.05)
    with pytest.raises(ValueError, match="whole number"):
        found.log_predictive(t, 2.5)


@pytest.mark.slow
def test_the_fits_are_fits(float32):
    found = assessed.__wrapped__()
    name, best = next(iter(found.fits.items()))
    assert list(found.comparison.weight) == found.models.model.tolist()
    assert f"{found.models.aicc[0]:.2f}" in repr(found.comparison)
    assert name == found.models.model[0]
    assert all(fit.converged and fit.stderr["b"] > 0 for fit in found.fits.values())
    assert_close(dense(**best.estimates)[0], best.log_likelihood, 1e-3)


@pytest.mark.slow
def test_a_model_that_fails_does_not_stop_the_others(monkeypatch):
    own = Surface.log_likelihood
    monkeypatch.setattr(
        Surface,
        "log_likelihood",
        lambda self, x: Value(np.nan, lambda: 0 * x) if x[-1] else own(self, x),
    )
    found = assessed.__wrapped__()
    assert found.models.left_out.str.contains("could not be computed").sum() == 3
    assert_close(found.models.weight.sum(), 1, 1e-12)
    assert np.isfinite(found.risk.to_numpy()).all()


def test_residuals_reject_what_they_should():
    normal = stats.norm.ppf((np.random.default_rng(0).permutation(40) + 0.5) / 40)
    assert not rejection(normal)
    assert "vary less" in rejection(normal / 2)
    assert "vary more" in rejection(np.where(normal > 0, 1.7, -1.7))
    assert "catastrophe" in rejection(np.append(0.8 * normal, -4.6))
    assert "changes over time" in rejection(normal / 2 + np.linspace(1.4, -1.4, 40))
    assert "correlated" in rejection(normal / 3 + 1.3 * np.cos(np.linspace(0, 4 * np.pi, 40)))


@pytest.mark.slow
def test_what_the_counts_cannot_tell(tmp_path):
    series = {
        "smooth": [60, 60, 61, 61, 61, 60, 60, 61, 61, 60, 60, 60, 61, 61],
        "gone": [9, 7.5, 3, 4, 0, 0],
        "short": [5, 6],
        "short and gone": [5, 0],
        "never counted": [np.nan],
    }
    names = [name for name, counts in series.items() for _ in counts]
    time = np.concatenate([np.arange(len(counts)) for counts in series.values()])
    found = aj.assess(aj.Counts(time, np.concatenate([*series.values()]), names), 30, lifespan=5)
    said = {name: " ".join(x.warnings) for name, x in found.items()}
    assert "reject every model" in said["smooth"]
    for words in ("already died out", "rounded"):
        assert words in said["gone"]
    assert "too few counts" in said["short"]
    assert "Do not rely" in found["smooth"].statement
    assert "cannot be estimated" in found["short"].statement
    assert found.risk.series.tolist() == list(series)
    np.testing.assert_array_equal(found.risk.risk[1:], [1, np.nan, 1, np.nan])
    found.save_report(tmp_path / "all.html")
    assert "There is no count." in (tmp_path / "all.html").read_text("utf-8")


@pytest.mark.slow
def test_censuses_in_clusters_and_visits_that_saw_nothing():
    time = np.append(np.ravel([[t, t + 0.003] for t in range(3)]), 2.003)
    counts = aj.Counts(time, [50, 52, 48, 47, 51, 53, 0])
    found = aj.assess(counts, 0.5)
    assert found.lifespan == 5
    assert "The last count was 53" in found.statement
    assert "Check the unit of time" in " ".join(found.warnings)
    assert "visits to one census" in " ".join(found.warnings)
    assert np.all(found.risk.risk < 0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": [5, -1]}, "horizon = -1 must"),
        ({"horizon": np.inf}, "must be finite"),
        ({"horizon": []}, "one number, or a list"),
        ({"horizon": 5, "lifespan": 0}, "lifespan = 0 must"),
        ({"horizon": 5, "target": 2.5}, "whole number"),
        ({"horizon": 5, "decline": 80}, "a share under 1"),
        ({"horizon": 5, "decline": 0.8, "target": 3}, "not both"),
        ({"horizon": 5, "index": True}, "no risk of extinction"),
        ({"horizon": 5, "generation_length": -1}, "generation_length = -1 must"),
        ({"horizon": 5, "covariates": {"rain": [1, 2]}}, "a value for each row"),
        ({"horizon": 5, "covariates": {"rain": 0 * TIME}}, "does not vary"),
        ({"horizon": 5, "covariates": {"rain": np.where(TIME == 2, np.nan, TIME)}}, "no value"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        aj.assess(aj.Counts(TIME, COUNT), **arguments)


HOSTILE = "<script>document.title='x'</script><img src=x onerror=alert(1)> $\\bad{$"


@pytest.fixture
def report(command):
    """The JSON of a file with hostile text. The report is in r.html."""
    rows = [f"{2000 + t:g},{n:g},{HOSTILE}\x1b[2J" for t, n in zip(TIME, COUNT, strict=True)]
    Path("<b>.csv").write_text("\n".join([f"year,{HOSTILE},site", *rows, "2000,5,other"]))
    line = f'assess "<b>.csv" --column "count={HOSTILE}" --horizon 10,4 --target 2 --lifespan 4'
    status, out, errors = command(f"{line} --report r.html --format json")
    assert status == 0, errors
    assert "Assessing" in errors
    assert "\x1b" not in out + errors + command(line)[1]
    return json.loads(out)


@pytest.mark.slow
def test_the_command_gives_json_and_text_stays_text(report, command):
    assert report.keys() == {"models", "warnings", "risk"}
    assert list(report["risk"][0]) == ["series", "horizon", "risk", "low", "high", "diffusion"]
    assert_close([row["risk"] for row in report["risk"][:2]], assessed().risk.risk, 1e-9)
    page = Path("r.html").read_text("utf-8")
    assert not re.search("<script|<b>|<img src=x|\x1b", page)
    assert html.unescape(page).count(HOSTILE) == 3  # in the list, a heading, and the columns
    for chart in re.findall('base64,([^"]*)', page):
        assert b"<script" not in base64.b64decode(chart)
    assert "would replace the counts" in command('assess "<b>.csv" --report "<b>.csv"')[2]
    assert "Cannot write" in command('assess "<b>.csv" --report no/r.html')[2]


@pytest.mark.slow
def test_the_command_counts_dates_in_years(command):
    Path("c.csv").write_text("date,count\n2010-06-01,9\n2011-06-01,7\n2012-06-01,8\n")
    assert "within 20 years" in command("assess c.csv --horizon 20")[1].replace("\n", " ")


# It shows the report in a frame as wide as a phone, and then writes down what it finds there.
PROBE = """<iframe src="r.html" width="360" height="800" onload="
const page = this.contentDocument, all = (x) => [...page.querySelectorAll(x)];
document.body.textContent = JSON.stringify({
  title: page.title, text: page.body.innerText, scripts: all('script, [onerror]').length,
  headings: all('#series-1 h3, main > h2').map(x => x.innerText),
  images: all('img').map(x => x.naturalWidth),
  links: all('[src], [href]').map(x => x.getAttribute('src') || x.getAttribute('href')),
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth})"></iframe>"""


@pytest.mark.slow
def test_the_report_opens_in_a_browser(report, tmp_path):
    browser = os.environ.get("ALLEEJAX_BROWSER") or shutil.which("chromium")
    if browser is None:
        pytest.skip("install Chromium, or name a browser of its kind in ALLEEJAX_BROWSER")
    (probe := tmp_path / "probe.html").write_text(PROBE)
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-background-networking"]
    options = ["--headless", "--no-sandbox", "--allow-file-access-from-files", "--dump-dom"]
    line = [browser, *options, *offline, f"--user-data-dir={tmp_path / 'profile'}", probe.as_uri()]
    shown = subprocess.run(line, capture_output=True, text=True, timeout=120, check=True).stdout
    page = json.loads(html.unescape(re.search("<body>(.*)</body>", shown, re.DOTALL)[1]))
    assert page["title"] == "Risk of falling to 2 or fewer"
    assert page["headings"] == [
        "Counts and forecast",
        "Risk against time",
        "Models",
        "Residuals",
        "Priors",
        "How this report was made",
    ]
    assert len(page["images"]) == 4 and min(page["images"]) > 0
    assert all(x.startswith(("data:", "#")) for x in page["links"])
    assert page["scripts"] == page["overflow"] == 0
    assert HOSTILE in page["text"] and "alleejax assess '<b>.csv'" in page["text"]


@pytest.mark.slow
def test_the_grizzly_has_the_published_diffusion_estimate():
    found = aj.assess(aj.Counts.read(public_data("grizzly.csv")), 50, target=20, lifespan=20)
    np.testing.assert_allclose(found.risk.diffusion, 0.00185, rtol=0.005)
    plain = found.models.set_index("model").loc["no crowding"]
    np.testing.assert_allclose(plain.log_likelihood, -118.0878, atol=0.02)
    np.testing.assert_allclose(plain.risk, 0.0020, rtol=0.1)
