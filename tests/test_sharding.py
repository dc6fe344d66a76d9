import os
import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.slow
def test_on_four_cpu_devices():
    command = [sys.executable, "-m", "pytest", "tests/on_four_devices.py", "--tb=short"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    ended = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout
