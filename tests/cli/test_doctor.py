import json
import math

import pytest

from alleejax.cli import _doctor


@pytest.mark.slow
def test_a_sound_machine_passes_every_check_in_both_precisions(command, optimised):
    status, output, errors = command("doctor --format json")
    report = json.loads(output)
    assert status == 0, (errors, [x for x in report["checks"] if not x["right"]])
    assert [x["right"] for x in report["checks"]] == [True] * 2 * len(_doctor.CHECKS)
    assert all(x["default"] == x["cpu"] > 0 for x in report["throughput"].values())


def test_a_wrong_value_or_a_failure_gives_the_status_1(command, monkeypatch):
    checks = {
        "sound": _doctor.Check(lambda: 2.0, 2.0),
        "a little off": _doctor.Check(lambda: 2.00001, 2.0),
        "broken": _doctor.Check(lambda: 1 / 0, 2.0),
    }
    monkeypatch.setattr(_doctor, "CHECKS", checks)
    status, output, errors = command("doctor")
    assert status == 1
    assert "cpu" in output
    assert output.count("WRONG") == 3
    assert "3 of 6 values are wrong" in errors


def test_a_command_computes_in_float32_on_request(command):
    status, output, _ = command("mte linear b=0.5 d=1 --n0 1 --format json --float32")
    error = abs(json.loads(output)[0]["log_mte"] - math.log(2 * math.log(2)))
    assert status == 0
    assert 1e-12 < error < 1e-6
