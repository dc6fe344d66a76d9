"""A 1000 × 1000 atlas over (R0, N) at B = 6: the exact time, WKB's error, and the elasticities.

python experiments/atlas.py [folder]

Stop it at any time; it goes on from where it was.
"""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

import alleejax as aj

RATES = {"mu": "μ", "lam": "λ", "gamma": "γ", "beta": "β"}


def quantities(R0: Any, N: Any, B: float) -> dict[str, Any]:
    model = aj.Cooperative.from_scales(N=N, R0=R0, B=B)
    exact, slopes = aj.log_mte(model), aj.elasticity(model)
    return {
        "log_mte": exact,
        "wkb_error": jax.numpy.expm1(aj.wkb.log_mte(model) - exact),
        "validity": aj.wkb.validity(model),
        "action": aj.wkb.action(model),
        **{f"elasticity_{name}": getattr(slopes, name) for name in RATES},
    }


def label_along(lines: ContourSet, R0: list[float]) -> None:
    """Each line gets its label where it is nearest to its R₀, and so away from the frame."""
    paths = (path.vertices for path in lines.get_paths())
    places = [points[np.argmin(abs(points[:, 0] - x))] for points, x in zip(paths, R0, strict=True)]
    lines.clabel(fmt="%g", fontsize="small", manual=places)


def main(folder: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    folder.mkdir(parents=True, exist_ok=True)
    R0, N = np.linspace(0.05, 2, 1000), np.geomspace(5, 1000, 1000)
    atlas = aj.sweep(quantities, {"R0": R0, "N": N, "B": 6}, store=folder / "atlas.zarr")

    figure = Figure(figsize=(12, 6.6), layout="constrained")
    axes, labels = figure.subplots(2, 3).ravel(), {"xlabel": "R₀", "ylabel": "N"}
    aj.plot.mte_map(R0, N, atlas.log_mte, ax=axes[0], **labels)
    lines = axes[0].contour(
        R0, N, atlas.log_mte.T / np.log(10), [3, 10, 30, 100], colors="white", linewidths=1
    )
    label_along(lines, R0=[1.3] * 4)
    error = np.clip(np.log10(np.abs(atlas.wkb_error)), -3, 1)
    aj.plot.heat_map(R0, N, error, label="log₁₀ of WKB's relative error", ax=axes[1], **labels)
    lines = axes[1].contour(R0, N, atlas.validity.T, [1, 2.5, 10], colors="white", linewidths=1)
    label_along(lines, R0=[0.68, 0.4, 0.4])
    axes[1].contour(R0, N, atlas.action.T, [5], colors="black", linewidths=1, linestyles="--")
    axes[1].set_title("white: |1 − R₀|√N; dashed: action 5", fontsize="medium")
    for ax, (name, letter) in zip(axes[2:], RATES.items(), strict=True):
        label = f"elasticity to {letter}, divided by N"
        aj.plot.heat_map(
            R0, N, atlas[f"elasticity_{name}"] / N, label=label, signed=True, ax=ax, **labels
        )
    figure.savefig(folder / "atlas.png", dpi=100)

    trusted = (atlas.validity >= 2.5) & (atlas.action >= 5)
    for name, region in {
        "|1 − R0|√N ≥ 2.5": atlas.validity >= 2.5,
        "the action is at least 5 too": trusted,
    }.items():
        print(f"WKB's largest error where {name}: {abs(atlas.wkb_error).where(region).max():.1%}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "output")
