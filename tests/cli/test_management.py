"""Pulses, seasons, covariates and policies on the command line, and in stored fits."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

from alleejax.cli._values import parse_times
from tests import dense
from tests.support import assert_close

MODEL, TOP = "ricker b=1 d=0.6 alpha=0.06", 120
Q = dense.generator(TOP, 1.0, 0.6, alpha=0.06)
HERD = (
    "year,count,Released,Shot,Rain\n2001,4,3,0,1\n2002,12,0,2,-1\n2003,,2,0,0.5\n2004,11,0,0,-0.5\n"
)
HERD += "2005,8,0,1,1\n2006,13,0,0,-1\n2007,,,,0\n"


def records(result):
    status, out, errors = result
    assert status == 0, errors
    return json.loads(out)


def test_times():
    for text in ("2:4", "2..4", "2-4", "2,3,4", "2:4:3"):
        assert parse_times("--at", text).tolist() == [2, 3, 4]
    assert parse_times("--choices", "-1:1").tolist() == [-1, 0, 1]


@pytest.mark.slow
def test_releases_takes_and_culls(command):
    line = f"mte {MODEL} --n0 0 --release 0:1:3 --take 1:1 --cull 1:0.25 --cull 1:0.2 --format json"
    p = dense.over(Q, 1)[3] @ dense.pulse(TOP, 2, 0.6)
    assert_close(records(command(line))[0]["mte"], 1 + p @ dense.mean_times(Q), 1e-8)


@pytest.mark.slow
def test_seasons(command):
    line = f"sweep {MODEL} horizon=3,4 --n0 4 --stage 0.5:b=0.2 --period 1"
    line += " --quantity log_cdf --format json"
    year = dense.over(Q, 0.5) @ dense.over(dense.generator(TOP, 0.2, 0.6, alpha=0.06), 0.5)
    assert_close(records(command(line))[0]["log_cdf"], np.log((year @ year @ year)[4, 0]), 1e-8)


def year(slope, rain):
    return dense.over(dense.generator(TOP, np.exp(slope * rain), 0.6, alpha=0.06), 1)


def herd_log_likelihood(x):
    gaps = [
        year(x, 1)[7, 12],
        (year(x, -1) @ dense.pulse(TOP, 2) @ year(x, 0.5))[10, 11],
        year(x, -0.5)[11, 8],
        year(x, 1)[7, 13],
    ]
    return np.log(gaps).sum()


@pytest.mark.slow
def test_a_fit_with_releases_and_a_covariate(command):
    Path("herd.csv").write_text(HERD)
    columns = "--column added=Released --column removed=Shot --covariate births=Rain"
    stored = records(
        command(f"fit {MODEL} --free births_Rain --counts herd.csv {columns} --format json")
    )
    best = optimize.minimize_scalar(lambda x: -herd_log_likelihood(x), (0, 1), tol=1e-8)
    assert_close(
        [stored["estimates"]["births_Rain"], stored["log_likelihood"]], [best.x, -best.fun], 1e-3
    )
    sample = json.loads(Path(__file__).with_name("fit_3.json").read_text())
    for name in ("format_version", "changes", "wrappers"):
        assert stored[name] == sample[name]
    assert stored["data"][0]["values"] == sample["data"][0]["values"]


@pytest.mark.slow
def test_a_fit_of_format_3_opens_and_takes_future_covariates_from_its_rows(command):
    path = Path(__file__).with_name("fit_3.json")
    x = json.loads(path.read_text())["estimates"]["births_Rain"]
    result = command(f"risk --fit {path} --horizon 2,10 --target 2 --take 2007:3 --format json")

    def absorbed(rain, time):
        return dense.over(dense.generator(TOP, np.exp(x * rain), 0.6, alpha=0.06), time, 2)

    taken = absorbed(-1, 1)[13] @ dense.pulse(TOP, -3, spared=2)
    risks = [(taken @ absorbed(0, t - 1))[:3].sum() for t in (2, 10)]
    rows = records(result)
    assert_close([row["log_cdf"] for row in rows], np.log(risks), 1e-3)
    assert all(row["risk_low"] < row["risk"] < row["risk_high"] for row in rows)
    assert "end at the time 2007, and the last are held" in result[2]


@pytest.mark.slow
def test_manage(command):
    line = f"manage {MODEL} --n0 2 --at 0:2 --choices 0,4 --stock 4 --horizon 10"
    found = records(command(f"{line} --format json"))
    step, rest, release = dense.over(Q, 1), dense.over(Q, 8)[:, 0], dense.pulse(TOP, 4)
    once = [
        (release @ step @ step @ rest)[2],
        (step @ release @ step @ rest)[2],
        (step @ step @ release @ rest)[2],
    ]
    value = release @ rest
    for spent in (step @ rest, step @ step @ rest):
        value = np.minimum(step @ value, release @ spent)
    nothing, single, best = found["options"]
    want = [(step @ step @ rest)[2], min(once), value[2]]
    assert_close(np.log([x["risk"] for x in (nothing, single, best)]), np.log(want), 1e-6)
    assert (single["time"], single["number"]) == (np.argmin(once), 4)
    status, out, _ = command(f"{line} --plot policy.png")
    assert (status, Path("policy.png").exists()) == (0, True)
    assert "release 4 at 0 to " in out


@pytest.mark.parametrize(
    ("line", "text"),
    [
        (f"mte {MODEL} --release 5", "Write TIME:N"),
        (f"mte {MODEL} --release 5:2.5", "N must be a whole number"),
        (f"mte {MODEL} --cull 5:20", "from 0 to 1"),
        (f"mte {MODEL} --period 1", "so give some"),
        (f"mte {MODEL} --stage 2:b=2 --period 1", "within the period"),
        (f"manage {MODEL} --at 0:60 --choices 0,2", "after the last decision"),
        (f"fit {MODEL} --counts herd.csv --covariate births=Rian", "'Rain'"),
        (
            f"fit {MODEL} --counts herd.csv --covariate births=count",
            "herd.csv, row 4: the covariate",
        ),
        (f"fit {MODEL} --counts herd.csv --added-before", "--added-before needs a column"),
    ],
)
def test_mistakes(command, line, text):
    Path("herd.csv").write_text(HERD)
    status, _, errors = command(line + " --column count=count" * line.startswith("fit"))
    assert (status, text in errors) == (2, True), errors
