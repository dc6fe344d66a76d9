"""`alleejax assess` with its report: from an empty cache, and again.

The counts are read from the folder that ALLEEJAX_DATA names.
"""

import os
import shlex
import tempfile
from pathlib import Path

from harness import command_seconds, row, start

SERIES = "wild_dog", "black_robin", "grizzly", "whooping_crane", "great_tit", "gray_whale"


def main() -> None:
    start("Assessments")
    if "ALLEEJAX_DATA" not in os.environ:
        return row("all", "ALLEEJAX_DATA is not set")
    for name in SERIES:
        path = Path(os.environ["ALLEEJAX_DATA"], f"{name}.csv")
        with tempfile.TemporaryDirectory() as cache:
            line = shlex.join(["assess", str(path), "--report", f"{cache}/report.html"])
            first, again = command_seconds(line, cache), command_seconds(line, cache)
        row(name.replace("_", " "), f"{first:.0f} s; again, {again:.0f} s")


if __name__ == "__main__":
    main()
