"""The wrappers on the command line, and in stored fits."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, optimize

from tests import dense
from tests.support import REFERENCE, assert_close

TIME, COUNT = [0, 1, 2, 4, 5, 6, 7, 8], [14.5, 22, 9.5, 17, 30, 12.5, 21, 16]
FIT = "fit ricker b=1 d=0.4 alpha=0.05 variance=0.05 error=0.2 --free b --counts c.csv --starts 1"


def chain_of(b, **changed):
    rates = {"b": b, "d": 0.4, "variance": 0.05, "alpha": 0.05} | changed
    return dense.Chain(dense.generator(300, **rates), dense.lognormal(0.2), TIME, COUNT)


def write_counts(time=TIME, count=COUNT):
    Path("c.csv").write_text(
        "year,count\n" + "".join(f"{t},{n}\n" for t, n in zip(time, count, strict=True))
    )


def test_variance_adds_the_wrapper_and_leaves_wkb_out(command):
    case = REFERENCE["noisy_log_mte"][1]
    values = " ".join(
        f"{k}={x}" for k, x in (case["params"] | case["wrappers"]["Fluctuating"]).items()
    )
    for name in ("mte", "sweep"):
        status, out, _ = command(f"{name} mate-limited {values} --n0 {case['n0']},1 --format json")
        row, _ = json.loads(out)
        assert status == 0
        assert_close(row["log_mte"], case["value"], 1e-10)
        assert row.get("wkb_log_mte") is None
    status, _, errors = command("simulate linear b=1 d=1 variance=0.1 --n0 1e5 --t-max 10")
    assert status == 2
    assert "variance·n² events" in errors


def test_a_models_own_field_wins_over_a_wrappers(command):
    Path("own.py").write_text(
        "import alleejax as aj\n"
        "class Decay(aj.Model):\n"
        "    variance: float\n"
        "    jumps = (-1,)\n"
        "    def rates(self, n):\n"
        "        return (self.variance * n,)\n"
    )
    _, out, _ = command("mte own.py:Decay variance=2 --n0 2 --format json")
    assert_close(json.loads(out)[0]["mte"], 0.75, 1e-12)


def test_estimates_and_repeat_visits_need_a_law_of_counts(command):
    write_counts()
    assert "fitted with error=0.1" in command("fit linear b=1 d=1 --counts c.csv")[2]
    write_counts([0, 0, 1], [3, 4, 5])
    assert "--repeat-visits" in command("fit linear b=1 d=1 effort=1 --counts c.csv")[2]
    assert "add detection=" in command("fit linear b=1 d=1 --counts c.csv --repeat-visits")[2]


@pytest.mark.slow
def test_a_stored_fit_holds_its_wrappers(command):
    write_counts()
    stored = json.loads(command(f"{FIT} --format json")[1])
    best = optimize.minimize_scalar(lambda b: -chain_of(b).log_likelihood, (0.8, 1.2), tol=1e-5)
    assert stored["wrappers"] == ["Fluctuating", "Observed"]
    assert stored["data"][0]["values"]["count"] == COUNT
    assert_close([stored["estimates"]["b"], stored["log_likelihood"]], [best.x, -best.fun], 1e-3)


@pytest.mark.slow
def test_risk_starts_from_the_law_of_the_last_true_size(command):
    path = Path(__file__).with_name("fit_2_wrapped.json")
    b = json.loads(path.read_text())["estimates"]["b"]
    status, out, errors = command(
        f"risk --fit {path} --horizon 20 --target 3 --format json --plot r.png"
    )
    assert status == 0, errors
    [row], chain = json.loads(out), chain_of(b)
    assert_close(row["log_cdf"], np.log(chain.risk(20, 3)), 1e-3)
    assert_close(chain.risk(row["median"], 3), 0.5, 2e-3)
    times = linalg.solve(-chain.q[4:, 4:], np.ones(297))
    np.testing.assert_allclose(row["mte"], chain.filtered[-1][4:] @ times, rtol=2e-3)

    def fall(x):
        return chain.log_likelihood - chain_of(x).log_likelihood - 1.9207

    ends = [optimize.brentq(fall, b, x, xtol=1e-4) for x in (4 * b, b / 4)]
    want = [chain_of(x).risk(20, 3) for x in ends]
    np.testing.assert_allclose([row["risk_low"], row["risk_high"]], want, rtol=0.03)
    # An elasticity changes the future, and leaves the law of the start as it is.
    risks = []
    for h in (1e-4, -1e-4):
        chain.q = dense.generator(300, b * np.exp(h), 0.4, 0.05, 0.05)
        risks.append(np.log(chain.risk(20, 3)))
    assert_close(row["risk_elasticity_b"], (risks[0] - risks[1]) / 2e-4, 0.01)


@pytest.mark.slow
def test_stages_and_catastrophes_on_the_command_line(command):
    """One individual dies at the rate 1 + 0.5·(1 − 0.2), and from the time 2 on at 2 more."""
    line = "mte linear b=0 d=1 frequency=0.5 survival=0.2 --n0 1 --format json"
    [row] = json.loads(command(f"{line} --stage 2:d=3 --stage 5:b=2")[1])
    assert_close(row["mte"], -np.expm1(-2.8) / 1.4 + np.exp(-2.8) / 3.4, 1e-9)
    assert "times must rise" in command(f"{line} --stage 2:d=3 --stage 1:d=2")[2]
    assert "needs a value for survival" in command("mte linear b=0 d=1 frequency=1 --n0 1")[2]


@pytest.mark.slow
def test_a_stored_fit_holds_its_stages(command):
    write_counts([2000, 2002, 2003], [40, 20, 5])
    line = "fit linear b=0 d=0.1 --stage 2000:d=1 --stage 2002:d=1 --free d_factor --counts c.csv"
    Path("fit.json").write_text(command(f"{line} --format json")[1])
    status, out, errors = command("risk --fit fit.json --horizon 1 --format json")
    assert status == 0, errors
    [row] = json.loads(out)
    # In the last stage, each of the 5 dies within a year with the chance 3/4.
    assert_close([row["risk"], row["mte"]], [0.75**5, 137 / 60 / np.log(4)], 2e-3)
    assert row["risk_low"] < row["risk"] < row["risk_high"]
