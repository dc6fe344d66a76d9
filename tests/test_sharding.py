import ipaddress
import os
import socket
import subprocess
import sys

import pytest

from tests.grids.test_sweep import finish, launch
from tests.support import ROOT


@pytest.mark.slow
def test_on_four_cpu_devices():
    command = [sys.executable, "-m", "pytest", "tests/on_four_devices.py", "--tb=short"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    ended = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout


@pytest.mark.slow
def test_on_two_hosts():
    # The processes' collective operations use the address of this machine's name.
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("this machine's name is not a loopback address")
    with socket.create_server(("127.0.0.1", 0)) as vacant:
        port = vacant.getsockname()[1]
    jobs = [launch(rank, port, script=ROOT / "tests" / "on_two_hosts.py") for rank in range(2)]
    for status, _, errors in [finish(job, seconds=900) for job in jobs]:
        assert status == 0, errors
