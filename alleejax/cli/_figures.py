"""The figures of `--plot`. Their paths are checked before the work is done."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._output.files import replacing, require_writable

_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")


def check_plot(
    path: Path | None, axes: Mapping[str, Any] | None = None, allowed: tuple[int, ...] = (1, 2)
) -> None:
    if path is None:
        return
    require_writable(path)
    if path.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot {path} must end in .png, .pdf or .svg.")
    if axes is not None and len(axes) not in allowed:
        counts = " or ".join(map(str, allowed))
        raise ValueError(
            f"--plot needs {counts} values to vary, as in mu=5:50:10, not {len(axes)}."
        )


@contextlib.contextmanager
def panels(path: Path, count: int = 1) -> Iterator[list[Any]]:
    """Gives axes to draw on, and then saves them. No window opens."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6 * count, 4), layout="constrained")
    yield list(np.ravel(figure.subplots(1, count)))
    with replacing(path) as draft:
        figure.savefig(draft, dpi=200)
