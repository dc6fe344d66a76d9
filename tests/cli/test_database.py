"""`alleejax assess` with a file of scenarios, and on a database. The counts are invented."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import alleejax as aj
from alleejax.cli._scenarios import read_scenarios
from tests.support import assert_close

pytestmark = pytest.mark.usefixtures("optimised")
FALLING = [41, 35, 48, 30, 33, 24, 29, 31, 19, 22, 15, 18]
# None of these needs a computation.
QUICK = {
    "=gone": [5, 0],
    "short": [5, 6],
    "negative": [4, -3, 5],
    'a "word",': [4, "many", 5],
    "gone too": [3, 0],
}


def write(series, lifespans=None):
    rows = [
        (name, 2000 + i, x, (lifespans or {}).get(name, ""), 6)
        for name, counts in series.items()
        for i, x in enumerate(counts)
    ]
    columns = ["series", "year", "count", "Life", "Generation"]
    pd.DataFrame(rows, columns=columns).to_csv("c.csv", index=False)


def test_a_bad_series_stops_no_other(command):
    write(QUICK)
    status, _, errors = command("assess c.csv --output r.csv --generation-length Generation")
    assert status == 0, errors
    assert "3 have no risk" in errors
    table = pd.read_csv("r.csv").set_index("series")
    assert table.horizon.tolist() == [20, 50] * 5
    assert table.risk["'=gone"].tolist() == [1, 1]
    assert set(table.criterion_e["gone too"]) == {"Critically Endangered"}
    assert "row 7" in table.error["negative"].iloc[0]
    assert "row 10: the count is no number" in table.error['a "word",'].iloc[0]
    assert "too few counts" in table.warnings["short"].iloc[0]
    assert "row 10" in command("assess c.csv")[2]


def test_a_run_resumes_wherever_it_was_cut(command):
    write(QUICK)
    line = "assess c.csv --output r.csv"
    command(line)
    whole = Path("r.csv").read_bytes()
    for end in range(whole.index(b"\n") + 1, len(whole), 173):
        Path("r.csv").write_bytes(whole[:end])
        done = (whole[:end].count(b"\n") - 1) // 2
        assert f"; {done} are done" in command(line)[2]
        assert Path("r.csv").read_bytes() == whole
    assert "other than results for these options" in command(f"{line} --target 2")[2]
    assert Path("r.csv").read_bytes() == whole
    write(QUICK | {"negative": [4, 0]})
    assert "The counts of 1 series have changed" in command(line)[2]
    assert pd.read_csv("r.csv").set_index("series").risk["negative"].tolist() == [1, 1]
    Path("other.csv").write_text("precious")
    assert "left as it is" in command("assess c.csv --output other.csv")[2]
    assert "would replace the counts" in command("assess c.csv --output c.csv")[2]
    assert "cannot go with --report" in command(f"{line} --report r.html")[2]


RANK = """
import sys, jax
from alleejax.cli import main
address = f"127.0.0.1:{sys.argv[2]}"
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(
    address, 2, int(sys.argv[1]), cluster_detection_method="deactivate",
    coordinator_bind_address=address,
)
main(["assess", "c.csv", "--output", "shared.csv"])
"""


@pytest.mark.slow
def test_two_processes_share_the_work(command):
    write(QUICK)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    ranks = [subprocess.Popen([sys.executable, "-c", RANK, str(i), port]) for i in range(2)]
    try:
        assert [x.wait(240) for x in ranks] == [0, 0]
    finally:
        for x in ranks:
            x.kill()
    command("assess c.csv --output alone.csv")
    assert Path("shared.csv").read_bytes() == Path("alone.csv").read_bytes()
    assert not list(Path().glob(".*process*"))


@pytest.mark.slow
def test_lifespans_come_from_a_column_in_either_layout(command):
    write({"a": FALLING, "b": FALLING}, {"a": 2})
    assert command("assess c.csv --lifespan life --output r.csv")[0] == 0
    got = pd.read_csv("r.csv").set_index("series").risk
    counts = aj.Counts(2000 + np.arange(12), FALLING)
    assert_close(got["a"], aj.assess(counts, [20, 50], lifespan=2).risk.risk, 1e-9)
    assert_close(got["b"], aj.assess(counts, [20, 50]).risk.risk, 1e-9)
    wide = [["Life", "Binomial", *range(2000, 2012)], [2, "a", *FALLING]]
    Path("w.csv").write_text("\n".join(",".join(map(str, row)) for row in wide))
    assert command("assess w.csv --column lifespan=Life --output v.csv")[0] == 0
    assert_close(pd.read_csv("v.csv").set_index("series").risk["a"], got["a"], 1e-9)


SCENARIOS = """scenario,time,add,survival,births,deaths,remark
mixed,4,,0.5,,,a cull
mixed,0,10,,1.2,,
Mixed,2,,,,0.9,
mixed,6,,,1,,
"""


def test_a_file_of_scenarios(tmp_path):
    (path := tmp_path / "s.csv").write_text(SCENARIOS)
    model = read_scenarios(path)["mixed"](aj.Linear(1, 1))
    stages = aj.Stages(
        aj.Linear(1, 1), [0, 2, 6], {"births": [1.2, 1.2, 1], "deaths": [1, 0.9, 0.9]}
    )
    assert repr(model) == repr(aj.Pulses(stages, [0, 4], add=[10, 0], survival=[1, 0.5]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenario,time,add\na,0,2.5", "row 2: .* must be a whole number"),
        ("scenario,time,survival\na,0,50", "must be a share"),
        ("scenario,time,add\na,-1,2", "since the last census"),
        ("scenario,time,add\na,,2", "row 2: there is no time"),
        ("scenario,time,add\n,1,2", "has no name"),
        ("scenario,time,add\na,1,2\na,1,3", "row 3: a second value of add"),
        ("scenario,time,brths\na,1,2", "births"),
        ("scenario,time,add\na,1,2\nTotal,1,2", "is no scenario"),
        ("scenario,add\na,1", "column 'time'"),
    ],
)
def test_mistakes_in_a_file_of_scenarios(tmp_path, text, message):
    (path := tmp_path / "s.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_scenarios(path)


@pytest.mark.slow
def test_the_command_compares_scenarios(command):
    write({"a": FALLING})
    Path("s.csv").write_text("scenario;time;add\nrelease;0;10\nrelease;3;10\n")
    status, out, errors = command(
        "assess c.csv --scenarios s.csv --generation-length 4 --format json"
    )
    assert status == 0, errors
    release = {"release": lambda model: aj.Pulses(model, [0, 3], add=10)}
    want = aj.assess(
        aj.Counts(2000 + np.arange(12), FALLING), [20, 50], scenarios=release
    ).scenarios
    found = json.loads(out)
    assert_close([x["change"] for x in found["scenarios"]], want.change, 1e-6)
    assert [x["horizon"] for x in found["red_list"]] == [12, 20, 100]
    assert command("assess c.csv --scenarios s.csv --output r.csv")[0] == 0
    table = pd.read_csv("r.csv")
    assert table.scenario.fillna("").tolist() == ["", "", "release", "release"]
    assert_close(table.change[2:], want.change, 1e-6)
