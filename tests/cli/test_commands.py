import csv
import io
import itertools
import json
import os
import re
import subprocess
import sys
import warnings
import zlib
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from alleejax._output.numbers import time_text
from alleejax.cli._values import parse_value
from tests import oracle
from tests.support import assert_close, public_data

PAPER = "lam=2 gamma=25 beta=0.06"
OWN = """
import alleejax as aj
class Decay(aj.Model):
    rate: float
    jumps = (-1,)
    def rates(self, n):
        return (self.rate * n,)
"""


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_mte_gives_the_papers_values_and_marks_wkb(command):
    status, out, _ = command(f"mte cooperative mu=5,25,50 {PAPER} --format json --plot a.png")
    rows = strict(out)
    assert status == 0
    assert [(x["n0"], x["regime"], x["wkb_trusted"]) for x in rows] == [
        (72, "STRONG", False),
        (100, "THRESHOLD", False),
        (120, "WEAK", True),
    ]
    assert_close(
        [x["log_mte"] for x in rows], [1.51858205627732, 26.2955044538977, 59.6700579449297], 1e-13
    )
    assert rows[1]["wkb_log_mte"] is None
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    _, out, errors = command(
        "mte cooperative mu=-1,50 lam=2 gamma=25 beta=0.06,0.0006 --plot b.svg"
    )
    assert "8.21e25" in out
    assert re.search(r"\de\d{4} ", out)
    assert "inf" not in out
    assert "2 of 4 points have no result (BAD_PARAMETER)" in errors


def test_wkb_is_not_trusted_where_the_exact_time_refutes_it(command):
    [row] = strict(command("mte mate-limited r=0.6 K=200 sigma=0.45 theta=1 --format json")[1])
    assert min(row["action"], row["validity"]) > 3
    assert row["wkb_log_mte"] - row["log_mte"] > 1
    assert not row["wkb_trusted"]


def test_times_read_as_a_person_writes_them():
    logs = [
        np.log(1.05e19),
        np.log(3.1) + 4321 * np.log(10),
        np.log(9.999e20),
        np.log(130),
        np.inf,
        -np.inf,
    ]
    assert [time_text(x) for x in logs] == ["1.05e19", "3.1e4321", "1e21", "130", "inf", "0"]


def test_models_prints_every_rate(command):
    out = command("models")[1]
    assert all(
        x in out for x in ["lam·n(n−1)/2", "sigma·theta·n/(theta + n)", "k·n(n−1)…(n−m+1)/m!"]
    )


def test_a_model_from_a_file_in_a_sweep(command):
    Path("own.py").write_text(OWN)
    status, out, errors = command("sweep own.py:Decay rate=-1,2 n0=2 --format csv")
    rows = list(csv.DictReader(io.StringIO(out)))
    assert (status, rows[0]["status"], rows[0]["log_mte"]) == (0, "BAD_PARAMETER", "")
    assert_close(float(rows[1]["log_mte"]), np.log(0.75), 1e-14)
    assert "1 of 2 points" in errors


def test_simulate_writes_what_fit_reads_and_risk_goes_on_from_the_fit(command):
    status, out, _ = command(
        "simulate linear b=0 d=2 n0=1 --runs 16 --t-max 1 -o runs.csv --format json --plot a.png"
    )
    [summary], runs = strict(out), np.genfromtxt("runs.csv", delimiter=",", names=True)
    rate, deaths = runs["extinct"].sum() / runs["time"].sum(), runs["extinct"].sum()
    assert (status, summary["alive"], summary["mte"]) == (0, 16 - deaths, 0.5)
    assert deaths < 16
    assert_close(summary["mte_estimate"], 1 / rate, 1e-12)

    status, out, errors = command(
        "fit linear b=0 d=1 --free d --extinctions runs.csv --format json"
    )
    assert "time = 'time'" in errors
    assert_close(strict(out)["estimates"]["d"], rate, 1e-4)
    Path("fit.json").write_text(out)
    [row] = strict(
        command("risk --fit fit.json --n0 1 --horizon 0.5 --format json --plot b.png")[1]
    )

    def fall(ratio):  # of the exponential log-likelihood, at this multiple of the rate
        return deaths * (ratio - 1 - np.log(ratio)) - 1.920729

    ratios = np.array([1, optimize.brentq(fall, 1, 9), optimize.brentq(fall, 0.1, 1)])
    got = [row[k] for k in ("risk", "median", "median_low", "median_high", "elasticity_d")]
    assert_close(
        got,
        [1 - np.exp(-rate / 2), *(np.log(2) / rate / ratios), -1],
        1e-4,
    )
    assert row["minimum_viable_population"] == np.ceil(np.log(0.05) / np.log(row["risk"]))


def test_a_fit_of_format_1_opens(command):
    status, out, _ = command(
        f"risk --fit {Path(__file__).with_name('fit_1.json')} --n0 1 --horizon 0.5"
    )
    assert status == 0
    assert "0.632 (0.458 to 0.805)" in out  # 1 − exp(−d/2), at d = 2·exp(±1.96/4)


def test_a_fit_of_format_2_opens_and_gives_profile_intervals(command):
    path = Path(__file__).with_name("fit_2.json")
    [row] = strict(command(f"risk --fit {path} --n0 1 --horizon 0.5 --format json")[1])
    # Four deaths in a total time of 2.
    ends = [
        optimize.brentq(lambda d: 2 * d - 4 - 4 * np.log(d / 2) - 1.920729, *x)
        for x in [(0.1, 2), (2, 9)]
    ]
    risks = -np.expm1(-np.array(ends) / 2)
    assert_close([row["risk_low"], row["risk_high"], 1 / row["mte_high"]], [*risks, ends[0]], 1e-4)
    viable = [row[f"minimum_viable_population_{side}"] for side in ("low", "high")]
    assert viable == np.ceil(np.log(0.05) / np.log(risks)).tolist()


@pytest.mark.slow
def test_a_time_whose_estimate_is_infinite_has_a_finite_low_end(command):
    counts = [6, 9, 7, 11, 10, 14]
    Path("n.csv").write_text("t,n\n" + "\n".join(f"{t},{n}" for t, n in enumerate(counts)))
    Path("fit.json").write_text(command("fit linear b=1 d=0.7 --counts n.csv --format json")[1])
    [row] = strict(command("risk --fit fit.json --horizon 5 --format json")[1])

    def log_likelihood(x):
        chances = (oracle.linear_transition(*x, *pair, 1) for pair in itertools.pairwise(counts))
        return float(sum(map(mp.log, chances)))

    def median(x):
        (b, d), each = x, 0.5 ** (1 / counts[-1])
        return np.log((d - each * b) / (d - each * d)) / (d - b)

    top = optimize.minimize(lambda x: -log_likelihood(x), [0.5, 0.3], method="Nelder-Mead")
    inside = {"type": "ineq", "fun": lambda x: log_likelihood(x) + top.fun + 1.920729}
    least = optimize.minimize(median, [0.7, 0.8], constraints=inside, tol=1e-9)
    assert float(row["median"]) == float(row["median_high"]) == np.inf
    np.testing.assert_allclose(row["median_low"], least.fun, rtol=2e-3)


@pytest.mark.parametrize(
    ("line", "most"),
    [
        ("risk mate-limited r=1 K=30 sigma=1.2 theta=5 --n0 20 --horizon 100", 8),
        ("fit ricker b=0.5 d=0.3 alpha=0.02 --counts counts.csv", 11),
    ],
)
def test_a_first_command_compiles_few_programs(line, most, tmp_path):
    counts = [12, 15, 11, 14, 18, 17, 22, 19, 23, 20, 24, 21]
    (tmp_path / "counts.csv").write_text(
        "t,n\n" + "\n".join(f"{t},{n}" for t, n in enumerate(counts))
    )
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", "alleejax", *line.split()]
    subprocess.run(
        command, cwd=tmp_path, env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, check=True
    )
    # The empty program that asks XLA which options it knows takes no time.
    programs = [x for x in (tmp_path / "alleejax").iterdir() if "_nothing-" not in x.name]
    assert len(programs) <= most


def test_intervals_from_a_loose_fit_are_called_unreliable(command):
    stored = json.loads(Path(__file__).with_name("fit_1.json").read_text())
    for variance, is_loose in [(0.25, False), (9, True)]:
        Path("fit.json").write_text(json.dumps(stored | {"covariance": [[variance]]}))
        assert ("unreliable" in command("risk --fit fit.json --n0 1 --horizon 0.5")[2]) == is_loose


def test_simulate_refuses_early_and_gives_no_estimate_out_of_budget(command):
    status, _, errors = command("simulate linear b=5 d=1 n0=30 --t-max 20")
    assert status == 2
    assert re.search(r"about [\d.]+e3\d events", errors)
    line = "simulate linear b=5 d=1 n0=30 --runs 16 --t-max 20 --max-events 99 --format json"
    [summary] = strict(command(line)[1])
    assert [summary[k] for k in ("exhausted", "mte_estimate", "share_extinct")] == [16, None, None]


def test_users_text_stays_text_in_csv():
    from alleejax.cli._printing import write_csv

    write_csv({"=name": np.array(["=1+1", "@x"]), "x": np.array([-1.5, 2])}, file := io.StringIO())
    assert file.getvalue() == "'=name,x\n'=1+1,-1.5\n'@x,2\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mte coperative mu=1", "Did you mean 'cooperative'"),
        ("mte cooperative mu=1 lamb=2", "Did you mean 'lam'"),
        ("mte cooperative mu=1", "needs a value for lam, gamma, beta"),
        (f"mte cooperative mu=-1 {PAPER}", "mu = -1 must be"),
        (f"mte cooperative mu=1:2 {PAPER}", "Cannot read mu=1:2"),
        (f"mte cooperative mu=1 mu=2 {PAPER}", "given twice"),
        (f"mte cooperative mu=1 {PAPER} --plot a.png", "--plot needs 1 or 2"),
        (f"mte cooperative mu=1,2 {PAPER} --plot no/a.png", "Cannot write"),
        ("mte cooperative mu=1:2:1e6 lam=1:2:1e6 gamma=1 beta=1", "alleejax sweep"),
        ("mte cooperative --formt csv", "--format"),
        ("mte reactions 'X -> Y=1'", "Give the start, as --n0 X=5,Y=5"),
        ("mte none.py:Model", "no Python file"),
        ("fit linear b=1 d=1 --counts none.csv", "none.csv: No such file"),
        (f"risk --fit {__file__}", "is not what"),
        ("sweep linear b=1,2 d=1 --quantity log_mt", "Did you mean 'log_mte'"),
    ],
)
def test_a_mistake_gives_one_message(command, line, message):
    status, out, errors = command(line)
    assert (status, out) == (2, "")
    assert message in errors
    assert "Traceback" not in errors


@given(st.text("0123456789:,.-eloginfa ", max_size=12) | st.text())
def test_any_value_gives_numbers_or_a_message(text):
    try:
        assert parse_value("mu", text).dtype == float
    except ValueError as error:
        assert f"mu={text}" in str(error)


def test_ranges():
    assert parse_value("N", "10:1000:3:log").tolist() == [10, 100, 1000]
    assert parse_value("N", "1:2:3").tolist() == [1, 1.5, 2]


def test_help_has_examples_and_loads_no_jax(command):
    for name in ("models", "mte", "risk", "simulate", "fit", "sweep"):
        assert f"\n  alleejax {name}" in command(f"{name} --help")[1]
    printed = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "alleejax", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert not re.search(r"\| +(jax|numpy)$", printed.stderr, re.MULTILINE)


@pytest.mark.parametrize(
    "line",
    [
        "risk mate-limited r=1 K=30 sigma=1.2 theta=5 --n0 20",
        "risk linear b=2 d=1 --n0 2 --horizon 0,1,inf --format csv",
        "mte mate-limited r=0,1 K=30 sigma=0,9 theta=5 --n0 0,20",
        "simulate linear b=0 d=0,2 n0=1 --runs 16 --t-max 1",
        "sweep linear b=0,2 d=1 --n0 2 --quantity log_mte,elasticity",
    ],
)
def test_commands_print_no_stray_warning(command, line):
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        status, _, errors = command(line)
    assert status == 0
    assert not re.search("encountered|[Ww]arning|[Dd]eprecat|overflow|empty slice", errors)


def test_risk_gives_the_viable_size_for_its_target(command):
    [row] = strict(command("risk linear b=0 d=0.1 --n0 9 --horizon 10 --target 5 --format json")[1])
    safe = stats.binom.cdf(5, np.arange(99), np.exp(-1)) <= 0.05
    assert row["minimum_viable_population"] == np.argmax(safe) == 26


def test_a_sweep_over_a_setting(command):
    line = "sweep mate-limited r=2 K=9 sigma=1 theta=1 acts_on=death,birth --n0 3 --format json"
    rows = strict(command(line)[1])
    chains = {
        "death": oracle.single_step(lambda n: 2 * n, lambda n: 2 * n * n / 9 + n / (1 + n)),
        "birth": oracle.single_step(lambda n: 2 * n - n / (1 + n), lambda n: 2 * n * n / 9),
    }
    assert [row["acts_on"] for row in rows] == list(chains)
    want = [oracle.log_mte(chain, 3, 90) for chain in chains.values()]
    assert_close([row["log_mte"] for row in rows], want, 1e-12)


def test_fit_says_what_it_read_before_it_starts(command, monkeypatch):
    from alleejax.cli import _fit

    def stop(*_, **__):
        raise ValueError("started")

    monkeypatch.setattr(_fit, "fit", stop)
    Path("a.csv").write_text("Year,North,South\n2001,4,5\n2002,3,NA\n2003,2,6\n")
    errors = command("fit linear b=1 d=1 --counts a.csv --column count=North,South")[2]
    read, progress, _ = errors.splitlines()
    assert "3 rows of counts, in 2 series, from row 2 to row 4" in read
    assert "time = 'Year', count = 'North, South'" in read
    assert progress.startswith("Fitting")


def test_the_grizzly_as_r_saves_it(command):
    rows = np.loadtxt(public_data("grizzly.csv"), int, delimiter=",", skiprows=1)
    lines = [f'"{i + 1}",{year},{count}' for i, (year, count) in enumerate(rows)]
    Path("bears.csv").write_text("\n".join(['"","year","count"', *lines]))
    out = command("fit linear b=0.3 d=0.2 --counts bears.csv --format json")[1]
    Path("fit.json").write_text(out)
    # For yearly counts, the estimate of e^(b − d) is the ratio of the two totals.
    estimates = strict(out)["estimates"]
    assert_close(
        estimates["b"] - estimates["d"], np.log(rows[1:, 1].sum() / rows[:-1, 1].sum()), 1e-5
    )
    [row] = strict(command("risk --fit fit.json --horizon 50 --format json")[1])
    want = oracle.linear_transition(estimates["b"], estimates["d"], 99, 0, 50)
    assert_close(row["log_cdf"], mp.log(want), 1e-8)


def test_the_cache_is_trimmed_from_its_oldest_entries(tmp_path, monkeypatch):
    from alleejax.cli import _cache

    monkeypatch.setattr(_cache, "MOST_BYTES", 25)
    for age in range(4):
        (entry := tmp_path / f"jit_f-{age}-cache").write_bytes(bytes(10))
        os.utime(entry, (1e9 - age, 1e9 - age))
    _cache._trim(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["jit_f-0-cache", "jit_f-1-cache"]


def test_a_repeated_command_compiles_nothing_but_a_damaged_entry(tmp_path):
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    line = [sys.executable, "-m", "alleejax", "sweep", "linear", "d=1", "--quantity", "regime"]
    stored = []
    for values in ("b=0,2", "b=3,0.5"):
        subprocess.run(
            [*line, values], env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, check=True
        )
        stored.append(set((tmp_path / "alleejax").iterdir()))
    assert stored[0]
    assert stored[0] == stored[1]
    damaged = max(stored[0], key=lambda entry: entry.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:99])
    subprocess.run([*line, values], env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, check=True)
    assert zlib.decompress(damaged.read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [
        {"JAX_COMPILATION_CACHE_DIR": ""},
        {"JAX_COMPILATION_CACHE_DIR": "unknown://bucket/cache"},
        {"JAX_ENABLE_COMPILATION_CACHE": "false"},
    ],
    ids=str,
)
def test_a_cache_that_is_off_or_remote_leaves_no_file(tmp_path, setting):
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    line = [sys.executable, "-m", "alleejax", "sweep", "linear", "d=1", "b=0,2"]
    environment |= {"XDG_CACHE_HOME": str(tmp_path)} | setting
    subprocess.run([*line, "--quantity", "regime"], cwd=tmp_path, env=environment, check=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("is_a_terminal", [False, True])
def test_output_under_windows_1252(monkeypatch, is_a_terminal):
    from alleejax._output.text import keep_every_character
    from alleejax.cli._printing import write_csv

    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(stream, "isatty", lambda: is_a_terminal)
    keep_every_character(stream)
    write_csv({"n − 1": np.array(["Łódź\x1b[2J"])}, stream)
    shown = "n - 1\n\\u0141ód\\u017a\\x1b[2J\n".encode("cp1252")
    assert stream.buffer.getvalue() == (shown if is_a_terminal else "n − 1\nŁódź\x1b[2J\n".encode())


def test_a_name_that_spells_an_option_is_not_made_a_flag(command):
    Path("log_base.csv").write_text("year,time_unit\n2000,5\n2001,x\n2002,4\n")
    status, _, errors = command("assess log_base.csv --column count=time_unit")
    assert status == 2
    assert " log_base.csv" in errors and "'time_unit'" in errors


def test_the_readers_remedies_are_flags_that_work(command):
    Path("a.csv").write_text("Year,Males,Females\n2001,4,5\n2002,-1,3\n2003,2,1\n")
    line = "fit linear b=0 --free d --format json --counts a.csv"
    assert "--column count='Males,Females' and --sum-counts" in command(line)[2]
    assert "give --missing=-1" in command(f"{line} --sum-counts")[2]
    status, out, _ = command(f"{line} --column count='Males,Females' --sum-counts --missing -1")
    assert status == 0
    assert_close(strict(out)["estimates"]["d"], np.log(9 / 3) / 2, 1e-4)


@pytest.mark.slow
def test_assess_reads_the_living_planet_layout(command, optimised):
    years, counts = range(1990, 1998), "40,35,NULL,30,33,24,26,19"
    header = f"ID,Binomial,Units,Method,{','.join(map(str, years))}"
    Path("a.csv").write_text(f"{header}\n11,Aus_bus,Individuals,Census,{counts}\n")
    status, out, errors = command("assess a.csv --horizon 20 --format json")
    assert (status, "count = '1990 … 1997'" in errors) == (0, True)
    assert 0 < strict(out)["risk"][0]["risk"] < 1
