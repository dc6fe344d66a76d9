"""How a changing world bends the paper's exponential law into a power law.

python experiments/environments.py [file]
"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import alleejax as aj

DECADE, YLABEL = np.log(10), "log₁₀ mean time to extinction"


def allee(capacity: np.ndarray | float) -> aj.MateLimited:
    """A strong Allee effect, with a threshold of a few individuals at every K."""
    return aj.MateLimited(r=1.0, K=capacity, sigma=1.5, theta=6.0)


def against_capacity(ax: Axes) -> None:
    capacity = np.geomspace(25, 2500, 41)
    worlds = {
        "demographic noise alone": allee(capacity),
        "environmental noise, σ² = 0.4": aj.Fluctuating(allee(capacity), 0.4),
        "catastrophes: half die, at the rate 0.4": aj.Catastrophes(allee(capacity), 0.4, 0.5),
    }
    for label, model in worlds.items():
        aj.plot.curve(
            capacity, aj.log_mte(model) / DECADE, xlabel="K", ylabel=YLABEL, label=label, ax=ax
        )
    ax.legend(frameon=False, fontsize="small", loc="upper right")
    ax.set_ylim(0, 18)


def against_correlation(ax: Axes) -> None:
    """Two environments that each last 2τ on average have the correlation time τ."""
    times = np.geomspace(1e-3, 1e3, 61)
    transitions = (1 - np.eye(2)) / (2 * times[:, None, None])
    for swing in (0.1, 0.2, 0.3):
        model = aj.Switching(allee(100.0), {"deaths": [1 - swing, 1 + swing]}, transitions)
        label, xlabel = f"deaths ± {100 * swing:.0f} %", "correlation time of the environment"
        aj.plot.curve(
            times, aj.log_mte(model) / DECADE, xlabel=xlabel, ylabel=YLABEL, label=label, ax=ax
        )
    ax.axhline(aj.log_mte(allee(100.0)) / DECADE, color="0.4", linestyle=":", label="constant")
    ax.legend(frameon=False, fontsize="small")


def main(path: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    figure = Figure(figsize=(9.2, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    against_capacity(left)
    against_correlation(right)
    left.set_title("(a) a strong Allee effect", loc="left")
    right.set_title("(b) the same at K = 100, in two environments", loc="left")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "output/environments.pdf")
