"""Print every table: python experiments/benchmarks/run.py [--device cuda]"""

import subprocess
import sys
from pathlib import Path

for name in (
    "mte",
    "simulation",
    "distribution",
    "gradients",
    "inside_jit",
    "fits",
    "noise",
    "assessments",
    "environments",
    "management",
    "structured",
    "kernels",
    "sweeps",
    "startup",
):
    subprocess.run(
        [sys.executable, Path(__file__).with_name(f"{name}.py"), *sys.argv[1:]], check=True
    )
